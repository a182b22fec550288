"""The determinant of any nonsingular matrix: by MUMPS, or by SuperLU on one rank where PETSc lacks it."""

import cmath
import math
import sys
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError, Singular
from mpiprobe.factors.node import Node
from mpiprobe.factors.rounding import DENSE_ROW, SINGULAR, Factors, equilibrated, measured
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any, all_max
from mpiprobe.parallel.rows import Rows, entry_rows, make_csr

LARGEST_SCALED_ENTRY = 1e4  # beside a unit diagonal; a larger one shows that the diagonal is no measure
MUMPS_SINGULAR, MUMPS_MEMORY = (-6, -10), (-5, -7, -13, -19)
MUMPS_WORK_SPACE = (-8, -9, -11, -14, -15, -17, -20)  # those for which its manual says to raise ICNTL(14)
MOST_SPARE = 10**6  # percent
QAMD = 6


def _has_mumps(rows: Rows) -> bool:
    if not petsc.is_installed():
        return False
    PETSc, _ = petsc.start(rows.comm, rows.is_complex)
    return PETSc.Sys.hasExternalPackage("mumps") and (
        not rows.is_complex or petsc.has_complex_scalars(rows.comm)
    )


def has_mumps_options() -> bool:
    """Not collective. Return whether the user has given MUMPS an option, and so expects it to run."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    names = [*petsc.arguments, *(PETSc.Options().getAll() if PETSc else ())]
    return any(name.lstrip("-").startswith("mpiprobe_mat_mumps_") for name in names)


def _by_mumps(rows: Rows, symmetric: bool) -> Factors:
    """Pivoting can need more work space than the analysis foresaw, and only another try tells how much."""
    spare = 100
    while (found := _try_mumps(rows, symmetric, spare)) is None:
        spare *= 4
        if spare > MOST_SPARE:
            raise InputError("MUMPS needs too much work space for its pivoting; use more nodes, or probing")
    return found


def _try_mumps(rows: Rows, symmetric: bool, spare: int) -> Factors | None:
    """Factor with `spare` percent of extra work space. Return None if that was too little."""
    PETSc, _ = petsc.start(rows.comm)
    with (
        petsc.destroying(petsc.to_mat(rows)) as matrix,
        petsc.destroying(PETSc.PC().create(rows.comm)) as solver,
        petsc.destroying(matrix.createVecLeft()) as right,
        petsc.destroying(matrix.createVecLeft()) as left,
    ):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        solver.setOptionsPrefix("mpiprobe_")
        solver.setOperators(matrix)
        solver.setType("cholesky" if symmetric else "lu")
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        with petsc.destroying(solver.getFactorMatrix()) as factor:
            factor.setOptionsPrefix("mpiprobe_")  # made before set-up, it does not inherit the solver's
            # The determinant, room for pivoting, and a count of negative pivots that covers the root node.
            for control, value in ((33, 1), (14, spare), (13, 1)):
                factor.setMumpsIcntl(control, value)
            if all_max(rows.comm, np.diff(rows.csr.indptr), 0) > DENSE_ROW * math.sqrt(rows.n):
                factor.setMumpsIcntl(7, QAMD)  # its other orderings take quadratic time on a dense row
            solver.setFromOptions()
            solver.setUp()
            if (status := factor.getMumpsInfog(1)) in MUMPS_SINGULAR:
                raise Singular(SINGULAR)
            if status in MUMPS_WORK_SPACE:
                if factor.getMumpsIcntl(14) == spare:
                    return None
                raise InputError(
                    f"MUMPS needs more work space (INFOG(1) = {status}) than "
                    "-mpiprobe_mat_mumps_icntl_14 gives it; raise that, or leave it out"
                )
            if status < 0:
                cause = "ran out of memory" if status in MUMPS_MEMORY else "failed"
                raise InputError(f"MUMPS {cause} (INFOG(1) = {status}); use more nodes, or probing")
            mantissa = complex(factor.getMumpsRinfog(12), factor.getMumpsRinfog(13) if rows.is_complex else 0)
            exponent, negative = factor.getMumpsInfog(34), factor.getMumpsInfog(12)
            entries = factor.getMumpsInfog(29)
            entries = entries if entries >= 0 else -(10**6) * entries  # a negative count is in millions
        if not mantissa:
            raise Singular(SINGULAR)

        def solve(block: Array) -> Array:
            solved = np.empty(block.shape, PETSc.ScalarType)
            for column in range(block.shape[1]):
                right.array[:] = block[:, column]
                solver.apply(right, left)
                solved[:, column] = left.array
            return solved if rows.is_complex else solved.real

        logarithm = cmath.log(mantissa) + exponent * math.log(2)
        return Factors("mumps", logarithm, symmetric and negative > 0, *measured(rows, solve), entries)


def _is_odd(permutation: Array) -> bool:
    n = len(permutation)
    return bool((n - connected_components(make_csr(np.arange(n + 1), permutation, np.ones(n), n))[0]) % 2)


def _by_superlu(whole: Rows, hermitian: bool) -> Factors:
    matrix, definite = whole.csr.tocsc(), False
    try:
        if hermitian:  # without pivoting, the signs of the pivots tell definiteness
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            definite = (
                np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal().real > 0).all()
            )
        if not definite:
            factors = splu(matrix)
    except RuntimeError as error:
        if "singular" in str(error):  # SciPy has no class for it
            raise Singular(SINGULAR) from error
        raise InputError(f"SuperLU failed: {error}") from error
    logarithm = np.log(factors.U.diagonal().astype(complex)).sum()
    logarithm += 1j * math.pi * (_is_odd(factors.perm_r) != _is_odd(factors.perm_c))

    def solve(values: Array) -> Array:
        return factors.solve(values.astype(matrix.dtype))

    return Factors("superlu", logarithm, hermitian and not definite, *measured(whole, solve), factors.nnz)


def _without_units(matrix: Matrix) -> tuple[Rows, float]:
    """Collective. Return S·A·S, which is much the same for any D·A·D, and what log det loses by it.

    The diagonal gives each row's unit, and a row with a zero there takes it from its neighbors. If the
    diagonal is too small to tell, the matrix is returned as it is.
    """
    rows, roots = matrix.rows, np.sqrt(np.abs(matrix.diagonal))
    with np.errstate(all="ignore"):
        if all_any(rows.comm, not roots.all()):
            ratios = np.abs(rows.csr.data) / rows.at_columns(np.where(roots > 0, roots, np.inf))
            roots = np.where(roots > 0, roots, np.bincount(entry_rows(rows.csr), ratios, rows.count))
        scaled, _, lost = equilibrated(rows, roots**2, True)
    is_sound = roots.all() and np.all(np.abs(scaled.csr.data) <= LARGEST_SCALED_ENTRY)
    return (rows, 0.0) if all_any(rows.comm, not is_sound) else (scaled, lost)


def factor(matrix: Matrix, node: Node) -> Factors:
    """Collective."""
    if all_any(matrix.comm, np.any((matrix.diagonal == 0) & (matrix.radii == 0))):
        raise Singular(SINGULAR)
    rows, units = _without_units(matrix)
    sums = np.bincount(entry_rows(rows.csr), np.abs(rows.csr.data), rows.count)
    rows, _, lost = equilibrated(rows, sums, matrix.hermitian)
    # MUMPS counts negative pivots only in real arithmetic.
    if _has_mumps(rows) and not (matrix.hermitian and petsc.has_complex_scalars(matrix.comm)):
        found = _by_mumps(rows, matrix.hermitian and not rows.is_complex)
    else:
        whole = rows.gathered()
        found = node.share(lambda: _by_superlu(whole, matrix.hermitian))
    if found.is_singular:
        raise Singular(SINGULAR)
    return replace(found, logarithm=found.logarithm + units + lost)
