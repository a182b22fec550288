"""The cost model. Each engine prices its own steps in the same unit. Nothing here communicates.

Work is counted, not timed, so that a run is repeatable. Its unit is about a nanosecond of one core.
"""

from dataclasses import dataclass
from typing import Any

from mpiprobe.krylov.engine import Engine

WORK_PER_SECOND = 1e9  # of one core
TRIVIAL_WORK = 0.2 * WORK_PER_SECOND  # too little for a user to notice
UNNOTICED_WORK = TRIVIAL_WORK / 2  # of one core; for so little, an exact result is the better one
LEAST_BUDGET = 150 * WORK_PER_SECOND  # without a time limit, even a small matrix gets this
BUDGET_STEPS = 1e6  # and a large one gets the work of this many products
FALLBACK_BUDGET_SHARE = 0.1  # of the default budget, for a tolerance that the whole of it would not reach
PILOT_VECTORS = 16  # enough for a variance, and one block
BEYOND_PILOT = 2  # the work of an easy run over that of its pilot
HOPEFUL = 1.5  # the forecasts for colorings that have not been tried tend to be this many times too low
PILOT_STEPS = 100  # a matrix that needs more counts as ill conditioned
TYPICAL_STEPS = 30  # stands in until a pilot has run
GAUSS_RULE_WORK = 30.0  # times the steps squared, over all the checks of one vector
DENSE_OVERHEAD = 60  # f of a Hessenberg matrix of order s costs this plus s times as much as a Gauss rule
COLORING_WORK = 3.0  # for each row and color


@dataclass(frozen=True)
class Costs:
    """The work of probing with this engine, for v*f(A)v alone or with the `products` f(A)v."""

    engine: Engine
    products: bool
    probed_rows: int | None = None  # if not all
    solves: int = 0  # for each sample, if samples take the place of runs
    trivial: float = TRIVIAL_WORK

    @property
    def n(self) -> int:
        """Return the vectors that one color a row takes."""
        return self.probed_rows or self.engine.matrix.n

    def vector(self, steps: Any) -> Any:
        """Return the work of one vector's run, with its checks. `steps` may be an array."""
        if self.solves:
            return self.solves * self.engine.step_work() / 2 + 0 * steps
        projected = GAUSS_RULE_WORK * steps**2
        if not self.engine.matrix.hermitian:  # only Arnoldi has a projected matrix then
            projected = projected * (DENSE_OVERHEAD + steps) * self.engine.keeps_basis
        return self.engine.vector_work(steps, self.products) + projected

    def coloring(self, colors: float) -> float:
        return COLORING_WORK * colors * self.engine.matrix.n + self.engine.matrix.nonzeros

    def default_budget(self) -> float:
        return max(LEAST_BUDGET, BUDGET_STEPS * self.engine.step_work())

    def is_trivial(self, steps: int = 0) -> bool:
        """Return whether one color a row costs next to nothing."""
        return self.n * self.vector(max(min(TYPICAL_STEPS, self.engine.matrix.n), steps)) <= self.trivial
