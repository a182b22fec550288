"""The MFN engine: SLEPc's Arnoldi solver, for exactly the steps asked, one vector at a time.

SLEPc builds the basis V, and f is applied here to H = V*AV. SLEPc's own functions lack several of
ours, never check the domain, and crash on the logarithm of a small non-Hermitian H.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpiprobe.aliases import Array, Mat, Vec
from mpiprobe.krylov.engine import Engine, Fill, Job, scale_of
from mpiprobe.krylov.quadrature import BREAKDOWN, Hessenberg, Projection, Tridiagonal
from mpiprobe.parallel import petsc
from mpiprobe.parallel.groups import Group
from mpiprobe.parallel.rows import Rows

ROW_WORK, ENTRY_WORK, CALL_WORK = 4.0, 2.0, 3e4  # of a step, before orthogonalization
VECTOR_WORK = 1e6  # setting up SLEPc's solver for each check
SPARE_COLUMNS = 8  # SLEPc's work vectors, and ours


class _Recorder:
    """A shell around A that keeps each product, so that H costs no further ones."""

    def __init__(self, matrix: Mat) -> None:
        self.matrix, self.count = matrix, 0
        self.products: Any = None

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.matrix.mult(x, y)
        self.products.insertVec(self.count, y)
        self.count += 1


class MfnRecurrence:
    width = 1

    def __init__(self, rows: Rows, norm: float, hermitian: bool) -> None:
        petsc.require("the engine mfn", "ask for the engine block" if hermitian else "try the method direct")
        self._rows, self._hermitian, self.matvecs = rows, hermitian, 0
        self._scale = scale_of(norm)
        self._matrix = petsc.to_mat(rows)
        self._matrix.scale(1 / self._scale)
        self._vector, self._result = self._matrix.createVecs()
        self._recorder = _Recorder(self._matrix)
        self._solver, self._steps = ExitStack(), 0

    def _prepare(self, steps: int) -> None:
        if steps == self._steps:
            return
        self._solver.close()
        comm = self._rows.comm
        PETSc, SLEPc = petsc.start(comm)

        def keep(petsc_object: Any) -> Any:
            return self._solver.enter_context(petsc.destroying(petsc_object))

        shell = keep(PETSc.Mat().createPython(self._matrix.getSizes(), self._recorder, comm=comm))
        shell.setUp()
        self._mfn = mfn = keep(SLEPc.MFN().create(comm))
        mfn.setOptionsPrefix("mpiprobe_")
        mfn.setOperator(shell)
        mfn.setDimensions(steps)
        mfn.setFromOptions()
        # The caller's options hold, except where they would take away the one Arnoldi basis of these steps.
        mfn.setDimensions(min(max(mfn.getDimensions(), steps), self._rows.n))
        mfn.setType(SLEPc.MFN.Type.KRYLOV)
        harmless = keep(mfn.getFN())
        harmless.setType(SLEPc.FN.Type.RATIONAL)
        harmless.setRationalNumerator([1.0])
        mfn.setTolerances(max_it=1)
        mfn.setUp()
        self._basis = keep(mfn.getBV())
        self._recorder.products = keep(self._basis.duplicate())
        self._steps = steps

    def _project(self, steps: int, square: float) -> Projection:
        self._prepare(min(steps, self._rows.n))
        self._recorder.count = 0
        self._mfn.solve(self._vector, self._result)
        self.matvecs += self._recorder.count
        taken = min(self._recorder.count, steps)
        self._basis.setActiveColumns(0, taken + 1)
        self._recorder.products.setActiveColumns(0, taken)
        with petsc.destroying(self._recorder.products.dot(self._basis)) as dense:
            matrix = np.triu(dense.getDenseArray()[: taken + 1, :taken], -1) * self._scale
        if not self._rows.is_complex:
            matrix = matrix.real
        peaks = np.maximum.accumulate(np.abs(np.triu(matrix)).max(axis=0))
        broken = np.flatnonzero(np.abs(np.diagonal(matrix, -1)) <= BREAKDOWN * peaks)
        size = broken[0] + 1 if len(broken) else taken
        exact = len(broken) > 0 or taken < steps or taken == self._rows.n
        common = np.array([square]), np.array([size], np.int64), np.array([exact])
        if self._hermitian:
            alpha, beta = (np.diagonal(matrix, k).real[None, :size].copy() for k in (0, -1))
            return Tridiagonal(*common, alpha, beta)
        return Hessenberg(*common, matrix[: size + 1, :size])

    def grow(self, fill: Fill, lanes: int, schedule: Iterable[int]) -> Iterator[Projection]:
        column = np.empty((self._rows.count, 1), self._rows.csr.dtype)
        fill(column)
        self._vector.array[:] = column[:, 0]
        self._square = self._vector.norm() ** 2
        for steps in schedule:
            if self._square:
                yield self._project(steps, self._square)
            else:  # deflation can leave nothing, and MFN refuses a zero vector
                yield Tridiagonal(np.zeros(1), np.ones(1, np.int64), np.ones(1, bool), *np.zeros((2, 1, 1)))

    def combine(self, coefficients: Array) -> Array:
        if coefficients.dtype.kind == "c" and not petsc.has_complex_scalars(self._rows.comm):
            return self.combine(coefficients.real) + 1j * self.combine(coefficients.imag)
        if not self._square:
            return np.zeros((self._rows.count, 1), coefficients.dtype)
        self._basis.setActiveColumns(0, coefficients.shape[1])
        self._basis.multVec(1.0, 0.0, self._result, coefficients[0])
        result = self._result.getArray(readonly=True)[:, None]
        return (result if self._rows.is_complex or coefficients.dtype.kind == "c" else result.real).copy()

    def release(self) -> None:
        self._solver.close()
        self._steps = 0

    def destroy(self) -> None:
        self.release()
        for petsc_object in (self._vector, self._result, self._matrix):
            petsc_object.destroy()


class MfnEngine(Engine):
    """It starts over for each check, so it doubles the steps between checks, and does all work twice."""

    name, most_steps, keeps_basis = "mfn", 512, True

    def start(self, group: Group, width: int) -> MfnRecurrence:
        return MfnRecurrence(group.rows, self.matrix.norm, self.matrix.hermitian)

    def step_work(self, steps: Any = 0) -> Any:
        return (ROW_WORK + steps / 2) * self.matrix.n + ENTRY_WORK * self.matrix.nonzeros + CALL_WORK

    def vector_work(self, steps: Any, products: bool) -> Any:
        return 2 * steps * self.step_work(steps) + VECTOR_WORK

    def check_growth(self) -> float:
        return 2.0

    def columns(self, job: Job, width: int) -> int:
        return 2 * job.steps + SPARE_COLUMNS
