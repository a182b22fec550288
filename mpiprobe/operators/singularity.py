"""Singularity and indefiniteness that the entries alone reveal. All calls are collective."""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import KnownNullSpace
from mpiprobe.functions import Function
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_any, all_min, all_sum, refuse_any
from mpiprobe.parallel.graph import components, sum_by_root
from mpiprobe.parallel.rows import make_csr

ZERO_SUM = 1e-13  # of the row's absolute sum
DIRECTED_REMEDY = (
    "delete the row and the column of one node in each component, and the determinant of the rest counts "
    "the spanning trees with those roots"
)


def null_components(matrix: Matrix, roots: Array | None = None) -> Array:
    """Return the size of each connected component whose rows all sum to zero, at its lowest row."""
    csr, diagonal = matrix.rows.csr, np.abs(matrix.diagonal)
    tolerance = ZERO_SUM * (diagonal + matrix.radii)
    if not all_any(matrix.comm, np.any(diagonal - matrix.radii <= tolerance)):
        return np.zeros(csr.shape[0])
    sums = make_csr(csr.indptr, np.zeros(csr.nnz, csr.indices.dtype), csr.data, 1) @ np.ones(1)
    balanced = np.abs(sums) <= tolerance
    if not all_any(matrix.comm, balanced.any()):
        return np.zeros(csr.shape[0])
    roots = components(matrix.graph) if roots is None else roots
    sizes = sum_by_root(matrix.rows, roots, np.ones(len(roots)))
    return sizes * (sum_by_root(matrix.rows, roots, ~balanced) == 0)


def is_dominant(matrix: Matrix) -> bool:
    """Return whether the diagonal dominates each row to rounding, which rules out negative eigenvalues."""
    diagonal = matrix.diagonal.real
    return not all_any(matrix.comm, np.any(diagonal - matrix.radii < -ZERO_SUM * diagonal))


def dominance_floor(matrix: Matrix) -> float:
    """Return a lower bound on the eigenvalues of a Hermitian matrix whose diagonal dominates only weakly.

    If a path joins every row to one that dominates by w or more, through entries of at least w, then
    x*Ax ≥ w·xᵢ²/n for each i. Otherwise the result is -inf.
    """
    comm, diagonal = matrix.comm, matrix.diagonal.real
    if not is_dominant(matrix):
        return -np.inf
    excess = diagonal - matrix.radii
    strict = excess > 1e-8 * diagonal
    roots = components(matrix.graph)
    if all_any(comm, np.any((roots == matrix.rows.ids) & (sum_by_root(matrix.rows, roots, strict) == 0))):
        return -np.inf
    weakest = min(all_min(comm, excess[strict]), all_min(comm, np.abs(matrix.rows.csr.data)))
    return weakest / float(matrix.n) ** 2 + min(matrix.box.left, 0.0)


def _sums_to_zero(matrix: Matrix) -> bool:
    """Return whether all entries sum to zero. Only then are the sums of the columns worth a transpose."""
    total = all_sum(matrix.comm, complex(matrix.rows.csr.data.sum()))
    size = all_sum(matrix.comm, (np.abs(matrix.diagonal) + matrix.radii).sum())
    return bool(abs(total) <= ZERO_SUM * size)


def require_plausible(matrix: Matrix, f: Function, may_be_singular: bool = False) -> None:
    """Refuse a matrix that its diagonal or the sums of its rows or columns put outside the domain of f."""
    if f.domain in ("positive", "nonzero") and not f.offset and not may_be_singular:
        sizes, lines = null_components(matrix), "rows"
        if not matrix.hermitian and not all_any(matrix.comm, sizes.any()) and _sums_to_zero(matrix):
            sizes, lines = null_components(Matrix(matrix.rows.transposed())), "columns"
        if count := int(all_sum(matrix.comm, np.count_nonzero(sizes))):
            remedy = (
                "for logdet, trace, diag and sample, leave the zero eigenvalues out with --nullspace constant"
                if matrix.hermitian
                else f"since the graph is directed, {DIRECTED_REMEDY}"
            )
            zero = "zero in single precision" if matrix.input_rounding else "zero"
            raise KnownNullSpace(
                f"the matrix is singular, so {f.name} is not defined on it: the {lines} of {count} connected "
                f"component(s) sum to {zero}, as a graph Laplacian's do. Add a shift; or {remedy}"
            )
    if matrix.hermitian and f.domain in ("positive", "nonnegative"):
        diagonal = matrix.diagonal.real
        bad = np.flatnonzero((diagonal < 0) | ((diagonal == 0) & (matrix.radii > 0)))
        refuse_any(
            matrix.comm,
            f"the matrix is indefinite, with Ritz values outside the domain of {f.name}: row "
            f"{matrix.rows.first + bad[0]}, counted from 0, has {diagonal[bad[0]]:g} on the diagonal; "
            "a shift may help"
            if len(bad)
            else None,
        )
