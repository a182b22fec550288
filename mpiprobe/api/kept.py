"""The factor that a caller keeps."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mpiprobe.aliases import Array, Mat
from mpiprobe.api.calling import public
from mpiprobe.io import operands
from mpiprobe.kept import intake
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.intake import Given, Intake, OutsidePattern
from mpiprobe.kept.series import Series
from mpiprobe.options import MethodName, Progress, goal_of
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import private
from mpiprobe.results import Result


class Factor:
    """The factor of a positive definite matrix, which `mpiprobe.factor` makes."""

    def __init__(self, A: Mat, settings: Settings, progress: Progress | None) -> None:
        self._cleanup = ExitStack()
        self._comm = self._cleanup.enter_context(private(petsc.comm_of(A)))
        matrix = intake.given(A, self._comm, "the matrix")
        self._intake, self._series = Intake.of(self._comm, matrix.structure), Series(settings, progress)
        values, self._origin = self._intake.values(matrix, True)
        self._series.refactor(values, None, self._intake.pattern)
        self._latest, self._starts = self._origin, self._intake.pattern.rows.starts

    def _refactor(self, matrix: Given, replan: bool | None, must_be_symmetric: bool) -> None:
        try:
            values, structure = self._intake.values(matrix, must_be_symmetric)
        except OutsidePattern:
            if replan is False:
                raise
            wider = self._intake.widened(matrix.structure)
            values, structure = wider.values(matrix, must_be_symmetric)
            self._series.refactor(values, replan, wider.pattern)
            self._intake = wider
        else:
            self._series.refactor(values, replan)
        self._latest = structure

    def refactor(self, A: Mat, replan: bool | None = None) -> None:
        """Factor new values on the kept plan."""
        self._refactor(intake.given(A, self._comm, "the matrix", self._starts), replan, True)

    def _refactor_data(self, data: Array, replan: bool | None = False) -> None:
        """Factor the symmetric part of the first matrix with `data` in place of its own."""
        self._refactor(Given(self._origin, np.asarray(data).ravel(), "the matrix"), replan, False)

    def _gradient_data(self) -> Array:
        """Return the derivative of the log-determinant by each number that `_refactor_data` takes."""
        return self._intake.picked(self._origin, self._series.inverse())

    def _coordinates(self) -> tuple[Array, Array]:
        """Return the row and the column of each number that `_refactor_data` takes."""
        return self._origin.coordinates()

    def solve(self, b: Any, rtol: float = 1e-10, guess: Any = None) -> Any:
        """Return A⁻¹b."""
        b = np.asarray(b, float)
        return self._series.solve(b.reshape(len(b), -1), rtol, None).reshape(b.shape)

    def logdet(self) -> Result:
        """Return the log-determinant."""
        return self._series.logdet()

    def gradient(self, dA: Sequence[Mat] | None = None) -> Any:
        """Return the derivatives of `logdet`."""
        if dA is None:
            return self._latest.holding(self._intake.picked(self._latest, self._series.inverse()))
        changes = [intake.given(change, self._comm, f"dA[{k}]", self._starts) for k, change in enumerate(dA)]
        return self._series.gradient([self._intake.values(change, False)[0] for change in changes])

    def variances(self, entry_rtol: float = 0.05, combinations: Any = None, exact: Any = None) -> Result:
        """Return the diagonal of A⁻¹."""
        wanted = (
            None if combinations is None else operands.combinations(self._intake.pattern.rows, combinations)
        )
        result, values, errors = self._series.variances(entry_rtol, wanted, exact)
        return replace(result, vector=petsc.on_one_rank(values), entry_errors=petsc.on_one_rank(errors))

    def sample(self, size: int | None = None, seed: int = 0) -> Any:
        """Return draws with precision A."""
        draws = self._series.sample(seed, size or 1).T
        return draws[0] if size is None else draws

    def preconditioner(self) -> Any:
        """Return an operator that is close to A⁻¹."""
        n = self._intake.pattern.n
        return LinearOperator((n, n), lambda x: self._series.precondition(x.reshape(n, -1)), dtype=float)

    @property
    def method(self) -> str:
        return self._series.state()[0]

    @property
    def plans(self) -> int:
        return self._series.state()[1]

    def __str__(self) -> str:
        return self._series.state()[2]

    def close(self) -> None:
        self._series.close()
        self._cleanup.close()

    def __enter__(self) -> "Factor":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


@public
def factor(
    A: Mat,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodName = "auto",
    seed: int = 0,
    progress: Progress | None = None,
) -> Factor:
    """Factor a real positive definite matrix, and keep the plan for others with its pattern."""
    return Factor(A, Settings(goal_of(None, rtol, atol), method, seed), progress)
