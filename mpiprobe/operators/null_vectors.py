"""The null space that the caller names, checked against the matrix. All calls are collective."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la
from mpi4py import MPI

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.factors.rounding import ROUNDING
from mpiprobe.io.vectors import own_columns
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.operators.singularity import DIRECTED_REMEDY, is_dominant, null_components
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_any, all_max, all_reduce, all_sum, first_found
from mpiprobe.parallel.graph import components

# Residuals are relative to the matrix scaled by its row sums, so that light rows count too.
NULL_RESIDUAL = 1e-12  # admits an eigensolver's vectors; a long walk has true eigenvalues not far above
ORTHONORMAL_RESIDUAL = 1e-9  # making columns orthogonal magnifies their rounding
FEW_DIGITS = 1e-5  # a residual under this may come from single precision, or a short format
DEPENDENT = 1e-12  # a singular value of columns of length one
WHOLE_ROW = 1 - 1e-8  # the leverage of a row whose unit vector is in the null space
BASIS_COPIES = 5


def _null_space(matrix: Matrix, count: int, basis: Array, roots: Array | None) -> NullSpace:
    islands = np.diff(matrix.rows.csr.indptr) == 0
    return NullSpace(matrix.comm, matrix.n, count, basis, roots, islands, np.zeros(len(islands)))


def _constants(matrix: Matrix) -> NullSpace:
    """Return one vector for each connected component whose rows sum to zero."""
    comm, roots = matrix.comm, components(matrix.graph)
    sizes = null_components(matrix, roots)
    if not (count := int(all_sum(comm, np.count_nonzero(sizes)))):
        raise InputError(
            "no connected component has rows that sum to zero, so no constant vector is in the null "
            "space; leave out the option nullspace, or give it a basis"
        )
    sizes = matrix.rows.halo(roots).gather(sizes)
    null = _null_space(matrix, count, ((sizes > 0) / np.sqrt(np.maximum(sizes, 1)))[:, None], roots)
    # Then it is a graph Laplacian, with positive weights.
    return replace(null, is_complete=not all_any(comm, not sizes.all()) and is_dominant(matrix))


def _lengths(comm: Comm, columns: Array) -> Array:
    return np.sqrt(all_sum(comm, np.einsum("ij,ij->j", columns, columns.conj()).real))


def normalized(comm: Comm, columns: Array) -> Array:
    """Scale the columns to length one. A column of zeros stays as it is."""
    peaks = all_reduce(comm, np.abs(columns).max(axis=0, initial=0.0), MPI.MAX)
    columns = columns / np.where(peaks > 0, peaks, 1.0)
    return columns / np.maximum(_lengths(comm, columns), 1.0)


def _residuals(matrix: Matrix, columns: Array) -> Array:
    """Return ‖D^(−1/2)·A·x‖ / ‖D^(1/2)·x‖ for each column x, where D has the absolute row sums."""
    comm, products = matrix.comm, matrix.rows.times(columns)
    sums, norm = np.abs(matrix.diagonal) + matrix.radii, matrix.norm or 1.0
    roots = np.sqrt(np.where(sums > 0, sums / norm, 1.0))[:, None]
    return _lengths(comm, products / norm / roots) / np.maximum(_lengths(comm, columns * roots), 1e-300)


def orthonormal(comm: Comm, columns: Array) -> Array:
    """Orthonormalize columns of length one, by QR on each rank and an SVD of the stacked factors."""

    def merged(upper: Array, lower: Array) -> Any:
        return np.linalg.qr(np.vstack([upper, lower]), "r")

    for _ in range(2):  # the second round mends the orthogonality that an ill-conditioned first one loses
        own = np.linalg.qr(columns, "r") if len(columns) else columns
        factor = comm.reduce(own, merged)
        _, values, turn = comm.bcast(None if factor is None else la.svd(factor, False, lapack_driver="gesvd"))
        kept = values > DEPENDENT
        columns = columns @ (turn[kept].conj().T / values[kept])
    return columns


def _spanned(matrix: Matrix, given: Any) -> NullSpace:
    comm, columns = matrix.comm, own_columns(matrix.rows, given, "null vector")
    memory.require(comm, BASIS_COPIES * all_max(comm, columns.nbytes), "the basis of the null space")
    if columns.dtype.kind == "c" and not matrix.rows.is_complex:
        columns = np.hstack([columns.real, columns.imag])
    columns = normalized(comm, columns)
    if not _lengths(comm, columns).any():
        raise InputError("the basis given as the null space is all zeros")
    allowed = max(NULL_RESIDUAL, matrix.input_rounding)
    if len(bad := np.flatnonzero((residuals := _residuals(matrix, columns)) > allowed)):
        raise InputError(
            f"the basis is not a null space of the matrix: A times its vector {bad[0]}, counted from 0, is "
            f"{residuals[bad[0]]:.1e} in relative size, and rounding explains only {allowed:.2g}"
            + "; were the numbers stored with all their digits?"
            * bool(residuals[bad[0]] < FEW_DIGITS)
        )
    basis = orthonormal(comm, columns)
    if (residual := float(_residuals(matrix, basis).max())) > max(ORTHONORMAL_RESIDUAL, allowed):
        raise InputError(
            "the vectors of the basis are so nearly dependent that their span is not a null space of the "
            "matrix; leave out a redundant one, or center and scale them"
        )
    null = _null_space(matrix, basis.shape[1], basis, None)
    missed = matrix.rows.ids[null.islands & (null.leverages < WHOLE_ROW)]
    if (row := first_found(comm, int(missed[0]) if len(missed) else None)) is not None:
        raise InputError(
            f"the basis is not all of the null space: row {row}, counted from 0, has no entries, and so "
            "needs a null vector of its own"
        )
    return replace(null, growth=max(residual / ROUNDING, 1.0))


def null_space(matrix: Matrix, given: Any) -> NullSpace:
    """Return the null space that the option names: "constant", or a basis."""
    if not matrix.hermitian:
        raise InputError(
            "the option nullspace needs a symmetric matrix, such as an undirected graph's Laplacian. If "
            f"this is a directed graph's, {DIRECTED_REMEDY}"
        )
    return _constants(matrix) if isinstance(given, str) and given == "constant" else _spanned(matrix, given)
