"""Taking a few dominant eigenvalues out of the sampling, with SLEPc EPS."""

from dataclasses import dataclass

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.functions import Function
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory, petsc
from mpiprobe.parallel.collective import all_sum

MOST_VECTORS = 24
RESIDUAL = 1e-13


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


def eigenpairs(matrix: Matrix, f: Function, end: int, seed: int) -> Eigenpairs | None:
    """Collective. Return the eigenpairs at that end that converge, or None if none does."""
    comm, wanted = matrix.comm, min(MOST_VECTORS, matrix.n // 8)
    if matrix.n < 8 * comm.size or 8 * 12 * wanted * matrix.n + 24 * matrix.nonzeros > memory.room(comm):
        return None
    _, SLEPc = petsc.start(comm, matrix.rows.is_complex)
    start = randomness.uniform(randomness.stream(seed, randomness.SPECTRUM, 0), matrix.rows.ids)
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
        solver.setTolerances(RESIDUAL, 30)
        solver.setInitialSpace([vector])
        solver.setFromOptions()
        solver.solve()
        count = min(solver.getConverged(), wanted)
        values, basis = np.empty(count), np.empty((matrix.rows.count, count), vector.array.dtype)
        for k in range(count):
            values[k] = solver.getEigenpair(k, vector).real
            basis[:, k] = vector.array
    if basis.dtype.kind == "c" and not matrix.rows.is_complex:
        basis = np.ascontiguousarray(basis.real)
    # A complex build may turn a real eigenvector by a phase, and its real part is then short.
    if not count or np.abs(all_sum(comm, basis.conj().T @ basis) - np.eye(count)).max() > 1e-10:
        return None
    return Eigenpairs(basis, f(values))
