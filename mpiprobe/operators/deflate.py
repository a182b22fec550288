"""Taking a few dominant eigenvalues out of the sampling, with SLEPc's EPS, or else SciPy's ARPACK."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, eigsh

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.functions import Function
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory, petsc
from mpiprobe.parallel.collective import all_sum, fail_together
from mpiprobe.parallel.exchange import swap, swap_counts

MOST_VECTORS = 24
RESIDUAL, MOST_RESTARTS = 1e-13, 30


@dataclass(frozen=True)
class Eigenpairs:
    """This rank's rows of orthonormal eigenvectors, and f at their eigenvalues."""

    basis: Array
    values: Array


def dominant_end(run: Tridiagonal, f: Function, n: int) -> int:
    """Return ±1 if the few highest or lowest eigenvalues carry most of ‖f(A)‖²_F, and otherwise 0."""
    nodes = run.nodes
    ends = np.abs(f(np.array([nodes.min(), nodes.max()])))
    if not np.isfinite(ends).all() or not ends.max():
        return 0
    relative = Function("share", lambda x: np.abs(f(x) / ends.max()) ** 2)
    effective_count = n * run.forms(relative).sum() / run.squares.sum()
    return (1 if ends[1] > ends[0] else -1) if effective_count < min(MOST_VECTORS, n / 20) else 0


def _by_slepc(matrix: Matrix, end: int, wanted: int, start: Array) -> tuple[Array, Array]:
    comm = matrix.comm
    _, SLEPc = petsc.start(comm, matrix.rows.is_complex)
    with (
        petsc.destroying(petsc.to_mat(matrix.rows)) as operator,
        petsc.destroying(petsc.to_vec(start, comm)) as vector,
        petsc.destroying(SLEPc.EPS().create(comm)) as solver,
    ):
        solver.setOptionsPrefix("mpiprobe_")
        solver.setOperators(operator)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL if end > 0 else SLEPc.EPS.Which.SMALLEST_REAL)
        solver.setDimensions(wanted, min(3 * wanted + 8, matrix.n))
        solver.setTolerances(RESIDUAL, MOST_RESTARTS)
        solver.setInitialSpace([vector])
        solver.setFromOptions()
        solver.solve()
        count = min(solver.getConverged(), wanted)
        values, basis = np.empty(count), np.empty((matrix.rows.count, count), vector.array.dtype)
        for k in range(count):
            values[k] = solver.getEigenpair(k, vector).real
            basis[:, k] = vector.array
    return values, basis


def _by_arpack(matrix: Matrix, end: int, wanted: int, start: Array) -> tuple[Array, Array]:
    """Rank 0 does the work, on the whole matrix."""
    comm, whole = matrix.comm, matrix.rows.gathered().csr
    counts = np.diff(matrix.rows.starts) * (comm.rank == 0)
    own = swap_counts(comm, counts)
    start, values, basis = swap(comm, start, own, counts), np.empty(0), np.empty((len(start), 0))
    with fail_together(comm):
        if comm.rank == 0:
            which, width = "LA" if end > 0 else "SA", min(3 * wanted + 8, matrix.n)
            try:
                values, basis = eigsh(
                    whole, wanted, which=which, v0=start, ncv=width, maxiter=MOST_RESTARTS, tol=RESIDUAL
                )
            except ArpackNoConvergence as partly:
                values, basis = partly.eigenvalues.real, partly.eigenvectors
            except ArpackError:
                pass  # sampling can do without
    values = comm.bcast(values)
    basis = np.asarray(
        basis if comm.rank == 0 and len(values) else np.empty((counts.sum(), len(values))), whole.dtype
    )
    return values, swap(comm, np.ascontiguousarray(basis), counts, own) if len(values) else basis


def eigenpairs(matrix: Matrix, f: Function, end: int, seed: int) -> Eigenpairs | None:
    """Collective. Return the eigenpairs at that end that converge, or None if none does."""
    comm, wanted = matrix.comm, min(MOST_VECTORS, matrix.n // 8)
    if matrix.n < 8 * comm.size or 8 * 12 * wanted * matrix.n + 24 * matrix.nonzeros > memory.room(comm):
        return None
    start = randomness.uniform(randomness.stream(seed, randomness.SPECTRUM, 0), matrix.rows.ids)
    values, basis = (_by_slepc if petsc.is_installed() else _by_arpack)(matrix, end, wanted, start)
    if basis.dtype.kind == "c" and not matrix.rows.is_complex:
        basis = np.ascontiguousarray(basis.real)
    # A complex build may turn a real eigenvector by a phase, and its real part is then short.
    if not len(values) or np.abs(all_sum(comm, basis.conj().T @ basis) - np.eye(len(values))).max() > 1e-10:
        return None
    return Eigenpairs(basis, f(values))
