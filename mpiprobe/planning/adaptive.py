"""Probing with random signs until an accuracy is reached, or found to be out of reach."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.accuracy import entries
from mpiprobe.accuracy.errorbar import HARMLESS_PAIR, SAFE_REPLICATES, ErrorKind, Estimate
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring, from_labels, one_color_a_row
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.pairs import PairGuard
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.factors.incomplete.sampling import FEWEST_SAMPLES
from mpiprobe.krylov.features import features
from mpiprobe.krylov.stopping import Steps
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.planning import verdict
from mpiprobe.planning.balance import likely_engine
from mpiprobe.planning.costs import (
    BEYOND_PILOT,
    PILOT_STEPS,
    PILOT_VECTORS,
    TYPICAL_STEPS,
    WORK_PER_SECOND,
    Costs,
)
from mpiprobe.planning.moves import (
    TRIAL_SHARE,
    TRUNCATION_SHARE,
    WORTHWHILE_GAIN,
    ErrorState,
    Move,
    Observed,
    Planner,
)
from mpiprobe.planning.runs import Run
from mpiprobe.planning.setup import costs_for, set_up
from mpiprobe.planning.shortcuts import SINGLE_SHARE, Shortcuts
from mpiprobe.problem import Problem
from mpiprobe.results import HistoryEntry, ProbingSummary, Solution
from mpiprobe.runtime.schema import SamplingState

FALLBACK_BUDGET_SHARE = 0.1  # of the default budget, for a tolerance that the whole of it would not reach
PLANNED_TIME_SHARE = 0.85  # of the time left, since a pass that is cut off is worth nothing
FARTHEST_PILOT = 3
LONGEST_PILOT = 1000  # steps; the planner decides whether more are worth their cost
FORECAST_SLACK = 3  # a coloring or a vector may take so many times its forecast before it is given up
FIRST_CHECK, FIRST_LOOSE_CHECK = 0.9, 0.5  # of the last pass's steps; the second if the goal was loosened
MANY_COLORS = 50  # with so many, three replicates give the variance well enough
TELLING_PAIR = 0.3  # of one replicate's deviation: a row with such a pair may carry the variance
MOST_WIDENING = 3  # of the error by a pair; beyond this, a tight bar is worth doubling the work


@dataclass(frozen=True)
class SamplingPlan:
    """A coloring, and how far to go with it. Fewer than `fewest` replicates give no error bar."""

    coloring: Coloring
    steps: Steps
    replicates: int
    fewest: int


class Controller:
    """All methods are collective; rank 0 has the last word wherever ranks could differ.

    `binding` is the quantity that is farthest from its `tolerance`, and `rate` the work done in a second.
    """

    def __init__(self, reduction: Reduction, problem: Problem) -> None:
        self.context = context = reduction.context
        self.reduction, self.problem, self.comm = reduction, problem, context.comm
        reduction.adopt(problem)
        self.colorist = start.colorist_for(context, problem.graph, sampling=True)
        self.costs = costs_for(reduction, problem)
        start.pilot_groups(context, problem, reduction.products)
        most_steps = min(problem.operator.most_steps, columns.MOST_STEPS if reduction.products else math.inf)
        may_recolor = context.options.coloring_name is not None and problem.sampler is None
        self.planner = Planner(
            self.costs, int(most_steps), self._predicted_colors, self._fewest_replicates, may_recolor
        )
        # What a factor leaves of a logarithm lies among distant rows, so plain random signs do as well.
        factored = problem.preconditioner == "cholesky" and reduction.functions[0].kind == "log"
        self._is_factored_log = factored and context.options.coloring_name == "auto"
        has_graph = not problem.is_shell or problem.matrix.nonzeros > 0
        self.planner.distance_helps = has_graph and not self._is_factored_log
        self.guard = PairGuard(reduction, problem)
        self.shortcuts = Shortcuts.of(reduction, problem)
        self.may_split = self.shortcuts is not None and context.options.coloring_name == "auto"
        self.best: tuple[Estimate, ProbingSummary] | None = None
        self.best_coloring: Coloring | None = None
        self.history: list[HistoryEntry] = []
        self.spent, self.rate = 0.0, WORK_PER_SECOND * self.comm.size
        self.tolerance, self.binding, self.typical_steps = np.zeros(1), 0, float(TYPICAL_STEPS)
        self.own_replicates = 0  # the fewest that the reduction asks for

    def _predicted_colors(self, distance: int) -> float | None:
        wanted = self.planner.may_recolor and (self.planner.distance_helps or self.may_split)
        return self.colorist.predicted_colors(distance) if wanted else None

    def _fewest_replicates(self, distance: int, colors: float, goal: float) -> int:
        """Two replicates do only if no pair of rows can matter, since they tell its variance poorly.

        `goal` is the error that the result will have, in tolerances.
        """
        if colors >= self.costs.n:
            return 1
        affordable = self.costs.trivial / (colors * self.costs.vector(self.typical_steps))
        pair = 2 * self.guard.residuals(distance)[self.binding]
        harmless = pair <= HARMLESS_PAIR * goal * self.tolerance[self.binding]
        fewest = 2 if harmless else 3 if colors >= MANY_COLORS else 6
        if not harmless and self.reduction.polynomial is not None:  # its pairs are not measured
            fewest = SAFE_REPLICATES
        return max(fewest, round(PILOT_VECTORS / colors), 8 * (affordable >= 8), self.own_replicates)

    def _adapted(self, coloring: Coloring) -> Coloring:
        """Without the rows that would add only noise, and with a color for each isolated row."""
        graph, labels, isolated = self.problem.graph, coloring.labels, self.guard.isolated
        if isolated is not None and not coloring.is_exact:
            new = coloring.colors + starts_of(self.comm, int(isolated.sum()))[self.comm.rank]
            labels = np.where(isolated, new + np.cumsum(isolated) - 1, labels)
        if self.reduction.support is not None:
            labels = np.where(self.reduction.support, labels, -1)
        changed = labels is not coloring.labels
        return from_labels(graph, labels, coloring.distance, coloring.method) if changed else coloring

    def _exact_coloring(self) -> Coloring:
        graph, support = self.problem.graph, self.reduction.exact_support
        if support is not None:
            return from_labels(graph, np.where(support, graph.ids, -1), graph.n, "exact")
        return self._adapted(one_color_a_row(graph, graph.n, "exact"))

    def _steps_seen(self) -> int:
        """How long the search for the spectrum ran, or the degree that an unbracketed f needs, if more."""
        if (spectrum := self.problem.spectrum) is None:
            return self.problem.operator.steps_seen
        ends = spectrum.low, spectrum.high
        degrees = [features(f, *ends).degree for f in self.reduction.functions if not f.monotone]
        return self.comm.bcast(max(spectrum.steps, min(max(degrees, default=0), self.costs.n)))

    def _pilot_coloring(self) -> Coloring:
        """At distance 1; or where a formula gives the colors, the farthest that two replicates can afford."""
        options, distance = self.context.options, 1
        few = self.costs.n <= PILOT_VECTORS or self.costs.is_trivial(self._steps_seen() // 2)
        if options.coloring_name == "auto" and few and self.planner.may_recolor:
            return self._exact_coloring()
        if self.keeps_one_color:
            distance = options.coloring.distance if isinstance(options.coloring, Coloring) else 0
        with self.context.clock.timing("color"):
            while (
                distance < FARTHEST_PILOT
                and 2 * (self._predicted_colors(distance + 1) or math.inf) <= PILOT_VECTORS
            ):
                distance += 1
        coloring = self._adapted(start.asked_coloring(self.context, self.colorist, distance))
        needless = coloring.colors >= self.costs.n and not coloring.is_exact
        return self._exact_coloring() if needless else coloring

    def _pilot(self) -> SamplingPlan:
        problem, reduction, coloring = self.problem, self.reduction, self._pilot_coloring()
        accuracy = self.context.accuracy
        most = max(PILOT_STEPS, 2 * self._steps_seen())
        steps = Steps(
            most=min(most, LONGEST_PILOT, self.planner.most_steps),
            tolerances=reduction.step_tolerances(
                TRUNCATION_SHARE * reduction.tolerance(None), problem
            ).tolist(),
            relative=TRUNCATION_SHARE * (accuracy.rtol or (accuracy.entry_rtol or 0.0) / entries.PEAK),
            offset=problem.offset / problem.n,
            growth=problem.operator.check_growth(),
            drift=self.shortcuts.drift() if self.shortcuts else 0.0,
        )
        # A pilot that will end the run is topped up afterward; and every group should have work.
        replicates = max(
            2, round(PILOT_VECTORS / coloring.colors), math.ceil(self.comm.size / coloring.colors)
        )
        replicates = max(replicates, FEWEST_SAMPLES * (problem.sampler is not None))
        replicates = 1 if coloring.is_exact else replicates
        return SamplingPlan(coloring, steps, replicates, replicates)

    def _work(self, probing: ProbingPass) -> float:
        return float(np.sum(self.costs.vector(probing.outcome.steps.astype(float))))

    def _in_tolerances(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(np.isinf(self.tolerance), 0.0, errors / self.tolerance)

    def _judge(self, probing: ProbingPass, coloring: Coloring) -> ErrorState:
        """Record where this pass has got to."""
        now, outcome = self.reduction.estimate(probing), probing.outcome
        # While the value is within its error of zero, it says nothing of the tolerance.
        likely = np.maximum(np.abs(now.value), 0.5 * np.minimum(now.error, now.size))
        self.tolerance = np.maximum(self.reduction.tolerance(likely), np.finfo(float).tiny)
        self.binding = int(np.argmax(self._in_tolerances(now.error)))
        wanted = self.reduction.fewest_replicates(self._in_tolerances(now.error))
        self.own_replicates = self.comm.bcast(wanted)
        self.typical_steps = float(np.percentile(outcome.steps, 90))
        distance = None if coloring.method == "exact" else coloring.distance
        replicates, steps = probing.done // coloring.colors, int(outcome.steps.max())
        summary = ProbingSummary(
            distance,
            coloring.method,
            coloring.colors,
            replicates,
            steps,
            self.problem.preconditioner,
            self.problem.factor_nonzeros,
        )
        best = self.best
        # More replicates of one coloring are the better estimate, even where their bar came out wider.
        if self.comm.bcast(
            best is None
            or (best[1].colors == coloring.colors and (best[1].replicates or 0) < replicates)
            or self._in_tolerances(now.error).max() <= self._in_tolerances(best[0].error).max()
        ):
            self.best, self.best_coloring = (now, summary), coloring
        shown = self.binding if self.reduction.shown is None else self.reduction.shown
        self.history.append(summary.in_history(self.context.engines.matvecs, now, shown))
        if not coloring.is_exact and self.reduction.polynomial is None:
            others = [seen for seen in self.planner.observed if seen.distance != coloring.distance]
            latest = Observed(coloring.distance, coloring.colors, float(now.deviation[self.binding]))
            self.planner.observed = [*others, latest]
        parts = now.sampling, now.deviation, now.truncation, now.rounding
        worst = [float(self._in_tolerances(part).max()) for part in parts]
        short = bool(outcome.short.any())
        state = ErrorState(coloring.distance, coloring.colors, replicates, self.typical_steps, short, *worst)
        return self.comm.bcast(state)

    def _budgets(self, probing: ProbingPass) -> tuple[float, float]:
        """The work left for reaching the tolerance, and for coming closer if that is out of reach."""
        if (seconds := self.context.stop.usable_seconds()) is not None:
            left = self.comm.bcast(PLANNED_TIME_SHARE * seconds * self.rate)
            return left, left
        budget, spent = self.costs.default_budget(), self.spent + self._work(probing)
        return budget - spent, FALLBACK_BUDGET_SHARE * budget - spent

    def _steps(self, move: Move, now: ErrorState, before: Steps) -> Steps:
        most = max(before.most, math.ceil(move.steps * (1 if now.short else FORECAST_SLACK)))
        tolerances = self.reduction.step_tolerances(
            TRUNCATION_SHARE * move.goal * self.tolerance, self.problem
        )
        first = int(now.steps * (FIRST_CHECK if move.goal <= 1 else FIRST_LOOSE_CHECK))
        first = max(first, self.reduction.polynomial.steps if self.reduction.polynomial else 0)
        most = min(most, self.planner.most_steps)
        return Steps(most, first, tolerances.tolist(), growth=before.growth, drift=before.drift)

    def _trial_coloring(self, distance: int, forecast: float, present: Coloring) -> Coloring | None:
        """None if it has far more colors than forecast, or is no better than the present one."""
        limit = int(min(FORECAST_SLACK * forecast + PILOT_VECTORS, self.costs.n // 2))
        self.context.notes.progress(f"coloring at distance {distance}")
        with self.context.clock.timing("color"):
            coloring = self.colorist.color(distance, limit)
        coloring = coloring and self._adapted(coloring)
        if coloring and coloring.has_classes_of(present):
            # Distance separates no more rows, as around a hub: rule out all farther colorings.
            self.planner.color_counts.append((present.distance + 1, self.costs.n))
            return None
        self.planner.color_counts.append((distance, coloring.colors if coloring else FORECAST_SLACK * limit))
        return coloring

    def _isolating(
        self, plan: SamplingPlan, replicates: int, heavy: Array, work: float
    ) -> SamplingPlan | None:
        """The pass again, with a color for each heavy row, if that takes no more than so much work."""
        count = int(all_sum(self.comm, heavy.sum()))
        needed = (plan.coloring.colors + count) * replicates * self.costs.vector(self.typical_steps)
        if not count or not self.planner.may_recolor or needed > work:
            return None
        self.guard.isolate(heavy)
        self.planner.observed = []  # they included the pairs
        return SamplingPlan(self._adapted(plan.coloring), plan.steps, replicates, replicates)

    def _look_for_pairs(
        self, probing: ProbingPass, plan: SamplingPlan, now: ErrorState, work: float
    ) -> SamplingPlan | None:
        """Before an expensive move, spend this much work on whether a few rows carry the variance."""
        coloring = plan.coloring
        if coloring.is_exact or not self.planner.may_recolor or now.sampling < now.truncation:
            return None
        if self.reduction.polynomial is not None or self.guard.work(self.typical_steps) > work:
            return None
        estimate = self.reduction.estimate(probing)
        estimate = replace(estimate, sampling=TELLING_PAIR * estimate.deviation)
        if self.guard.is_harmless(coloring, now.replicates, estimate):
            return None
        heavy = self.guard.measure(coloring, now.replicates, estimate, math.ceil(now.steps))[1]
        return self._isolating(plan, min(now.replicates, plan.fewest), heavy, work)

    def _next_move(self, probing: ProbingPass, now: ErrorState) -> Run[Move | None]:
        whole = self.planner.cheapest(now, 1.0)
        yield whole.work if whole else math.inf
        return self.planner.next_move(now, *self._budgets(probing))

    def _filling_the_time(
        self, probing: ProbingPass, plan: SamplingPlan, now: ErrorState
    ) -> SamplingPlan | None:
        """With a time limit and no move that fits it, as many more replicates as do."""
        if self.context.stop.usable_seconds() is None or now.sampling <= now.truncation + now.rounding:
            return None
        more = int(self._budgets(probing)[0] / (now.colors * self.costs.vector(now.steps)))
        return replace(plan, replicates=now.replicates + more) if more > 0 else None

    def _topping_up(self, plan: SamplingPlan, now: ErrorState, replicates: int) -> SamplingPlan:
        """With so many replicates; and with more steps, if they cost next to nothing and narrow the bar.

        Without a bracket, the truncation error is a worst case, about ten times the true one.
        """
        sampling, most = now.sampling * math.sqrt(now.replicates / replicates), FORECAST_SLACK * now.steps
        work = replicates * now.colors * self.costs.vector(most)
        bracketed = all(f.monotone for f in self.reduction.functions)
        if bracketed or work > self.costs.trivial or not now.rounding < sampling < 2 * now.truncation:
            return replace(plan, replicates=replicates)
        move = Move(False, now.distance, now.colors, replicates, now.steps, min(sampling, 1.0), work)
        steps = self._steps(move, now, plan.steps)
        steps = replace(steps, most=min(steps.most, math.ceil(most)))
        return SamplingPlan(plan.coloring, steps, replicates, replicates)

    def _splitting(
        self, probing: ProbingPass, plan: SamplingPlan, now: ErrorState
    ) -> Run[SamplingPlan | None]:
        """The same plan, once a polynomial has been taken out of f, if no other move costs less."""
        made: dict[int, Coloring] = {}
        while self.shortcuts is not None and self.may_split and not plan.coloring.is_exact:
            split = self.shortcuts.cheapest_split(probing, now, self.tolerance[0], self.planner)
            move = self.planner.cheapest(now, 1.0)
            if split is None or split.work > min(move.work if move else 0.0, self._budgets(probing)[0]):
                break
            yield split.work
            degree = split.polynomial.degree
            if (coloring := made.get(degree)) is None:
                if (coloring := self._trial_coloring(degree, split.colors, plan.coloring)) is None:
                    continue
                made[degree] = coloring
                self.may_split = coloring.method != "greedy+hubs"  # which keeps no distance
                if coloring.colors > WORTHWHILE_GAIN * split.colors or not self.may_split:
                    continue
            self.spent += self._work(self.shortcuts.take_exactly(split, coloring))
            if (polynomial := self.reduction.polynomial) is None or polynomial.degree < degree:
                return plan  # time is up
            # The bound on pairs now speaks of the remainder, so no earlier estimate may stay the best.
            self.best, self.planner.distance_helps = None, False
            self._judge(probing, plan.coloring)
            steps = replace(plan.steps, first=max(plan.steps.first, polynomial.steps))
            probing.solver = replace(probing.solver, steps=steps)
            fewest = self._fewest_replicates(now.distance, now.colors, 1.0)
            return replace(plan, steps=steps, replicates=max(plan.replicates, fewest))
        return None

    def _next_plan(
        self, probing: ProbingPass, plan: SamplingPlan, now: ErrorState
    ) -> Run[SamplingPlan | None]:
        if plan.steps.drift and (now.rounding > 2 * SINGLE_SHARE or math.isinf(now.truncation)):
            if self.reduction.polynomial is not None:  # its trace may be as rough
                self.reduction.polynomial, self.planner.distance_helps = None, True
            return replace(plan, steps=replace(plan.steps, drift=0.0))
        if (splitting := (yield from self._splitting(probing, plan, now))) is not None:
            return splitting
        made = {plan.coloring.distance: plan.coloring}
        while (move := (yield from self._next_move(probing, now))) is not None:
            if (isolating := self._look_for_pairs(probing, plan, now, TRIAL_SHARE * move.work)) is not None:
                return isolating
            if move.stay:
                return replace(plan, replicates=move.replicates)
            if move.distance is None:
                return SamplingPlan(self._exact_coloring(), self._steps(move, now, plan.steps), 1, 1)
            if (coloring := made.get(move.distance)) is None:
                if (coloring := self._trial_coloring(move.distance, move.colors, plan.coloring)) is None:
                    continue
                made[move.distance] = coloring
                if coloring.colors > WORTHWHILE_GAIN * move.colors:  # the forecast was off, so choose again
                    continue
            replicates = self._fewest_replicates(move.distance, coloring.colors, move.first_error)
            return SamplingPlan(coloring, self._steps(move, now, plan.steps), replicates, replicates)
        return self._filling_the_time(probing, plan, now)

    def _guard_pairs(self, plan: SamplingPlan, may_go_on: bool) -> SamplingPlan | None:
        """Widen the best error to what a pair of rows could hide; and plan on, if that is too wide."""
        assert self.best is not None
        (best, summary), coloring = self.best, self.best_coloring
        replicates = summary.replicates or 1
        if replicates >= SAFE_REPLICATES or summary.colors == self.costs.n:
            return None
        if coloring is None:  # an earlier run made it, and any two rows may have shared a color
            labels = np.zeros(self.problem.graph.count, np.int32)
            coloring = from_labels(self.problem.graph, labels, summary.distance or 0, summary.coloring or "")
        if self.guard.is_harmless(coloring, replicates, best):
            return None
        top_up = replace(plan, replicates=SAFE_REPLICATES)
        work = (SAFE_REPLICATES - replicates) * coloring.colors * self.costs.vector(self.typical_steps)
        may_go_on &= coloring is plan.coloring
        if may_go_on and work <= self.guard.work(self.typical_steps):
            return top_up
        sampling, heavy = self.guard.measure(coloring, replicates, best, summary.steps or 1)
        widened = replace(best, sampling=sampling)
        self.best = widened, summary
        if not may_go_on or self.comm.bcast(np.array_equal(sampling, best.sampling)):
            return None
        if not verdict.judge(self.reduction, self.costs.n, widened)[1]:
            return self._isolating(plan, replicates, heavy, work) or top_up
        if self.comm.bcast(bool(np.all(widened.error <= MOST_WIDENING * best.error))):
            return None
        spare = max(2 * work * replicates / SAFE_REPLICATES, self.costs.trivial)
        return self._isolating(plan, replicates, heavy, spare) or (top_up if work <= spare else None)

    def _or_exact(self, following: SamplingPlan, probing: ProbingPass, plan: SamplingPlan) -> SamplingPlan:
        """One color a row instead, if that takes fewer vectors."""
        kept = probing.done * (
            following.coloring is plan.coloring and following.steps is probing.solver.steps
        )
        if (
            self.planner.may_recolor
            and following.replicates * following.coloring.colors - kept > self.costs.n
        ):
            return SamplingPlan(self._exact_coloring(), following.steps, 1, 1)
        return following

    def _restore(self) -> SamplingPlan | None:
        stored = self.context.checkpoint.stored
        if stored is None or not isinstance(state := stored.state, SamplingState):
            return None
        self.history, self.spent = list(state.history), state.spent
        if state.best is not None:
            self.best = self.reduction.completed(state.best[0], self.problem.n), state.best[1]
        self.planner.observed, self.planner.color_counts = list(state.observed), list(state.color_counts)
        if state.polynomial is not None and self.shortcuts is not None and stored.is_of(self.problem):
            self.reduction.polynomial, self.planner.distance_helps = state.polynomial, False
        coloring = start.stored_coloring(stored, self.problem)
        steps = state.steps if self.shortcuts else replace(state.steps, drift=0.0)
        return SamplingPlan(coloring, steps, state.replicates, state.fewest_replicates)

    def _least_deviation(self, coloring: Coloring) -> float:
        """A factor may leave one eigenvalue λ far from 1, which a few vectors can all happen to miss.

        Its eigenvector is spread over many rows, and so gives a vector the variance 2·log²λ.
        """
        if not self._is_factored_log or coloring.colors > 1 or self.problem.spectrum is None:
            return 0.0
        return math.sqrt(2) * float(np.abs(np.log(self.problem.spectrum.inner)).max())

    def _begin(self, plan: SamplingPlan, resume: bool = False) -> ProbingPass:
        self.reduction.residuals = self.guard.residuals(plan.coloring.distance, plan.coloring.method)
        self.reduction.least_deviation = self._least_deviation(plan.coloring)
        return start.begin_pass(
            self.reduction,
            self.problem,
            plan.coloring,
            plan.steps,
            plan.replicates,
            resume,
            self.shortcuts is not None,
        )

    def _announce(self) -> None:
        """Progress shows the best estimate, unless the result is many numbers with none to stand for them."""
        value = error = math.nan
        if self.best is not None and (self.reduction.shown is not None or len(self.best[0].value) == 1):
            shown = self.reduction.shown or 0
            value, error = float(self.best[0].value[shown].real), float(self.best[0].error[shown])
        self.context.notes.estimate(value, error)

    def _advance(self, probing: ProbingPass, plan: SamplingPlan) -> bool:
        self._announce()
        past = tuple(self.history), tuple(self.planner.observed), tuple(self.planner.color_counts)
        state = SamplingState(
            plan.steps, plan.replicates, plan.fewest, self.spent, *past, self.best, self.reduction.polynomial
        )
        start.register_checkpoint_state(probing, self.reduction, state)
        coloring, began, before = plan.coloring, time.perf_counter(), self._work(probing)
        what = f"distance {coloring.distance}, {coloring.colors} colors"
        what = "one color a row" if coloring.method == "exact" else what
        # Without a checkpoint, a first result matters more than the time limit.
        finish = self.best is None and self.context.checkpoint.folder is None
        finished = probing.advance(plan.replicates * coloring.colors, f"probing with {what}", finish)
        if (work := self._work(probing) - before) > 0:
            self.rate = work / (time.perf_counter() - began)
        return finished

    @property
    def keeps_one_color(self) -> bool:
        """Whether a coloring would gain nothing, as with samples, or for a logarithm after a factor."""
        return not (self.planner.may_recolor and self.planner.distance_helps)

    def piloted(self) -> tuple[ErrorState, Move | None]:
        """Run the first pass alone. Return its errors, and the cheapest way on if they are too large."""
        plan = self._pilot()
        probing = self._begin(plan)
        self._advance(probing, plan)
        now = self._judge(probing, plan.coloring)
        return now, None if now.error <= 1 else self.planner.cheapest(now, 1.0)

    def converge(self) -> Run[Solution]:
        stop, restored = self.context.stop, self._restore()
        plan = restored or self._pilot()
        probing, now = self._begin(plan, resume=restored is not None), None
        while True:
            finished = self._advance(probing, plan)
            if probing.done >= plan.fewest * plan.coloring.colors:
                now = self._judge(probing, plan.coloring)
            if self.best is None:
                raise stop.out_of_time()
            met, near_zero = verdict.judge(self.reduction, self.costs.n, self.best[0])
            may_go_on = finished and now is not None and (near_zero or not stop.pause())
            following = None
            if may_go_on and now is not None:
                following = None if met or near_zero else (yield from self._next_plan(probing, plan, now))
                # The pass began before it was known how many replicates its error bar needs.
                needed = self._fewest_replicates(now.distance, now.colors, max(now.sampling, 1.0))
                if following is None and now.replicates < needed:
                    following = self._topping_up(plan, now, needed)
            if (following := following or self._guard_pairs(plan, may_go_on and near_zero)) is None:
                break
            following = self._or_exact(following, probing, plan)
            if following.coloring is not plan.coloring or following.steps is not probing.solver.steps:
                self.spent += self._work(probing)
                probing = self._begin(following)
            plan = following
        self.context.checkpoint.save()
        met, near_zero = verdict.judge(self.reduction, self.costs.n, self.best[0])
        spectrum = self.problem.spectrum
        if not met or (spectrum is not None and spectrum.is_open(self.reduction.functions)):
            yield math.inf
        kind: ErrorKind = "confidence95"
        if verdict.warn_if_unfounded(self.reduction, self.problem, self.best[0], self.tolerance):
            kind, met = "estimate", False
        elif not met:
            advice = verdict.advice(self.context, near_zero, now, self.planner, self.rate)
            self.context.notes.warn(f"the accuracy was not reached: {advice}")
        if self.shortcuts is not None:
            self.shortcuts.note(plan.steps)
        return Solution(self.reduction.finish(self.best[0]), self.best[1], kind, met, self.history)


def pilot_work(reduction: Reduction, problem: Problem) -> float:
    """Not collective. Return the work of the first pass, which is the least that a run takes."""
    engine = likely_engine(reduction, problem)
    return PILOT_VECTORS * Costs(engine, reduction.products).vector(TYPICAL_STEPS)


def to_accuracy(reduction: Reduction, problem: Problem) -> Run[Solution]:
    """Set the problem up, unless it comes with its spectrum, and probe it until the accuracy is met."""
    yield BEYOND_PILOT * pilot_work(reduction, problem)
    if problem.spectrum is None:
        problem = yield from set_up(reduction, problem)
    return (yield from Controller(reduction, problem).converge())
