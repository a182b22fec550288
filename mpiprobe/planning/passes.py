"""Running the passes that a run to an accuracy plans, and recording what they give. Calls are collective."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring
from mpiprobe.estimators import start
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.krylov.stopping import Steps
from mpiprobe.planning.costs import FALLBACK_BUDGET_SHARE, TYPICAL_STEPS, WORK_PER_SECOND
from mpiprobe.planning.moves import ErrorState, Observed, Planner
from mpiprobe.problem import Problem
from mpiprobe.results import HistoryEntry, ProbingSummary
from mpiprobe.runtime.schema import SamplingState

PLANNED_TIME_SHARE = 0.85  # of the time left, since a pass that is cut off is worth nothing


@dataclass(frozen=True)
class PassPlan:
    """A coloring, and how far to go with it. Fewer than `fewest` replicates give no error bar."""

    coloring: Coloring
    steps: Steps
    replicates: int
    fewest: int


class Passes:
    """`probing` is the present pass, and `plan` its plan. Rank 0 has the last word where ranks could differ.

    `best` is the best estimate so far. `binding` is the quantity that is farthest from its `tolerance`.
    `spent` is the work of earlier passes, and `rate` the work done in a second.
    """

    plan: PassPlan
    probing: ProbingPass

    def __init__(self, reduction: Reduction, problem: Problem, planner: Planner, with_moments: bool) -> None:
        self._reduction, self._problem, self._planner = reduction, problem, planner
        self._context, self._comm, self._with_moments = reduction.context, reduction.comm, with_moments
        self.best: tuple[Estimate, ProbingSummary] | None = None
        self.best_coloring: Coloring | None = None
        self.history: list[HistoryEntry] = []
        self.spent, self.rate = 0.0, WORK_PER_SECOND * self._comm.size
        self.tolerance, self.binding = np.zeros(1), 0
        self.typical_steps = float(TYPICAL_STEPS)
        self.wanted_replicates = 0  # the fewest that the reduction asks for

    def restored_plan(self) -> PassPlan | None:
        """Take over what the checkpoint records, and return the plan of its pass, if it has one."""
        stored, planner = self._context.checkpoint.stored, self._planner
        if stored is None or not isinstance(state := stored.state, SamplingState):
            return None
        self.history, self.spent = list(state.history), state.spent
        if state.best is not None:
            self.best = self._reduction.completed(state.best[0], self._problem.n), state.best[1]
        planner.observed, planner.color_counts = list(state.observed), list(state.color_counts)
        if state.polynomial is not None and self._with_moments and stored.is_of(self._problem):
            self._reduction.polynomial, planner.distance_helps = state.polynomial, False
        coloring = start.stored_coloring(stored, self._problem)
        steps = state.steps if self._with_moments else replace(state.steps, drift=0.0)
        return PassPlan(coloring, steps, state.replicates, state.fewest_replicates)

    def begin(self, plan: PassPlan, resume: bool = False) -> None:
        """Start a new pass; with `resume`, where the checkpoint left it."""
        self.plan = plan
        self.probing = start.begin_pass(
            self._reduction,
            self._problem,
            plan.coloring,
            plan.steps,
            plan.replicates,
            resume,
            self._with_moments,
        )

    def continues(self, plan: PassPlan) -> bool:
        """Return whether `plan` keeps the vectors of the present pass."""
        return plan.coloring is self.plan.coloring and plan.steps is self.probing.solver.steps

    def work_of(self, probing: ProbingPass) -> float:
        return float(np.sum(self._planner.costs.vector(probing.outcome.steps.astype(float))))

    def _show_best(self) -> None:
        """Progress shows the best estimate, unless the result is many numbers with none to stand for them."""
        value = error = math.nan
        shown = self._reduction.shown
        if self.best is not None and (shown is not None or len(self.best[0].value) == 1):
            value, error = float(self.best[0].value[shown or 0].real), float(self.best[0].error[shown or 0])
        self._context.notes.estimate(value, error)

    def advance(self) -> bool:
        """Probe as far as the plan goes, and return False if time ran out first."""
        plan, probing, coloring = self.plan, self.probing, self.plan.coloring
        self._show_best()
        past = tuple(self.history), tuple(self._planner.observed), tuple(self._planner.color_counts)
        state = SamplingState(
            plan.steps, plan.replicates, plan.fewest, self.spent, *past, self.best, self._reduction.polynomial
        )
        start.register_checkpoint_state(probing, self._reduction, state)
        began, before = time.perf_counter(), self.work_of(probing)
        what = f"distance {coloring.distance}, {coloring.colors} colors"
        what = "one color a row" if coloring.method == "exact" else what
        # Without a checkpoint, a first result matters more than the time limit.
        finish = self.best is None and self._context.checkpoint.folder is None
        finished = probing.advance(plan.replicates * coloring.colors, f"probing with {what}", finish)
        if (work := self.work_of(probing) - before) > 0:
            self.rate = work / (time.perf_counter() - began)
        return finished

    def _in_tolerances(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(np.isinf(self.tolerance), 0.0, errors / self.tolerance)

    def judge(self) -> ErrorState:
        """Record where the present pass has got to, and return its errors."""
        reduction, probing, coloring, planner = (
            self._reduction,
            self.probing,
            self.plan.coloring,
            self._planner,
        )
        now, outcome = reduction.estimate(probing), probing.outcome
        # While the value is within its error of zero, it says nothing of the tolerance.
        likely = np.maximum(np.abs(now.value), 0.5 * np.minimum(now.error, now.size))
        self.tolerance = np.maximum(reduction.tolerance(likely), np.finfo(float).tiny)
        errors = self._in_tolerances(now.error)
        self.binding = int(np.argmax(errors))
        self.wanted_replicates = self._comm.bcast(reduction.fewest_replicates(errors))
        self.typical_steps = float(np.percentile(outcome.steps, 90))
        distance = None if coloring.method == "exact" else coloring.distance
        replicates, steps = probing.done // coloring.colors, int(outcome.steps.max())
        summary = ProbingSummary(
            distance,
            coloring.method,
            coloring.colors,
            replicates,
            steps,
            self._problem.preconditioner,
            self._problem.factor_nonzeros,
        )
        best = self.best
        # More replicates of one coloring are the better estimate, even where their bar came out wider.
        if self._comm.bcast(
            best is None
            or (best[1].colors == coloring.colors and (best[1].replicates or 0) < replicates)
            or errors.max() <= self._in_tolerances(best[0].error).max()
        ):
            self.best, self.best_coloring = (now, summary), coloring
        shown = self.binding if reduction.shown is None else reduction.shown
        self.history.append(summary.in_history(self._context.engines.matvecs, now, shown))
        if not coloring.is_exact and reduction.polynomial is None:
            others = [seen for seen in planner.observed if seen.distance != coloring.distance]
            latest = Observed(coloring.distance, coloring.colors, float(now.deviation[self.binding]))
            planner.observed = [*others, latest]
        parts = now.sampling, now.deviation, now.truncation, now.rounding
        worst = [float(self._in_tolerances(part).max()) for part in parts]
        short = bool(outcome.short.any())
        state = ErrorState(coloring.distance, coloring.colors, replicates, self.typical_steps, short, *worst)
        return self._comm.bcast(state)

    def budgets(self) -> tuple[float, float]:
        """Return the work left for reaching the tolerance, and for coming closer if that is out of reach."""
        if (seconds := self._context.stop.usable_seconds()) is not None:
            left = self._comm.bcast(PLANNED_TIME_SHARE * seconds * self.rate)
            return left, left
        budget, spent = self._planner.costs.default_budget(), self.spent + self.work_of(self.probing)
        return budget - spent, FALLBACK_BUDGET_SHARE * budget - spent
