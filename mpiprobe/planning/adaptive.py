"""Probing with random signs until an accuracy is reached, or found to be out of reach.

`Controller.converge` is the loop. It runs a pass, judges it, and plans the next from what it has seen.
"""

import math
import weakref
from contextlib import closing
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy import entries
from mpiprobe.accuracy.errorbar import HARMLESS_PAIR, SAFE_REPLICATES, ErrorKind
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring, from_labels
from mpiprobe.errors import DoesNotFit, OutsideDomain
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.pairs import PairGuard
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.factors.incomplete.sampling import FEWEST_SAMPLES
from mpiprobe.krylov.features import features
from mpiprobe.krylov.stopping import Steps
from mpiprobe.parallel.collective import all_sum
from mpiprobe.planning import factored, factoring, verdict
from mpiprobe.planning.balance import likely_engine
from mpiprobe.planning.colorings import Colorings
from mpiprobe.planning.costs import (
    BEYOND_PILOT,
    HOPEFUL,
    PILOT_STEPS,
    PILOT_VECTORS,
    TRIVIAL_WORK,
    TYPICAL_STEPS,
    Costs,
)
from mpiprobe.planning.factored import factored_way
from mpiprobe.planning.factored_way import Factored
from mpiprobe.planning.incomplete_costs import Forecast
from mpiprobe.planning.moves import TRIAL_SHARE, TRUNCATION_SHARE, WORTHWHILE_GAIN, ErrorState, Move, Planner
from mpiprobe.planning.passes import Passes, PassPlan
from mpiprobe.planning.runs import Run
from mpiprobe.planning.setup import costs_for, excusing_rounding, set_up
from mpiprobe.planning.shortcuts import SINGLE_SHARE, Shortcuts
from mpiprobe.problem import Problem
from mpiprobe.results import Solution

LONGEST_PILOT = 1000  # steps; the planner decides whether more are worth their cost
FORECAST_SLACK = 3  # a coloring or a vector is given up at this many times its forecast
FIRST_CHECK, FIRST_LOOSE_CHECK = 0.9, 0.5  # of the last pass's steps; the second if the goal was loosened
MANY_COLORS = 50  # from this number on, three replicates give the variance well enough
CHEAP_REPLICATES = 8  # if they cost next to nothing, a pass has at least these, for a narrower bar
DOMINANT_ENTRY_FRACTION = 0.3  # of one replicate's deviation: a row with such an entry may carry the variance
MOST_WIDENING = 3  # of the error by a pair; beyond this, a tight bar is worth doubling the work


class Controller:
    """Plans the passes for a problem that is set up. All methods are collective."""

    def __init__(self, reduction: Reduction, problem: Problem) -> None:
        self.context, self.comm = reduction.context, reduction.comm
        self.reduction, self.problem = reduction, problem
        reduction.adopt(problem)
        self.colorings, self.costs = Colorings(reduction, problem.graph), costs_for(reduction, problem)
        start.pilot_groups(self.context, problem, reduction.products)
        named = self.context.options.coloring_name
        most_steps = min(problem.operator.most_steps, columns.MOST_STEPS if reduction.products else math.inf)
        may_recolor = named is not None and problem.sampler is None
        # A cycle would keep the matrix until the garbage collector's next full pass.
        weak = weakref.proxy(self)
        self.planner = Planner(
            self.costs,
            int(most_steps),
            lambda distance: weak._predicted_colors(distance),
            lambda distance, colors, goal: weak._fewest_replicates(distance, colors, goal),
            may_recolor,
        )
        # What a factor leaves of a logarithm lies among distant rows, so plain random signs do as well.
        is_logarithm = reduction.functions[0].kind == "log"
        self._is_factored_log = problem.preconditioner == "cholesky" and is_logarithm and named == "auto"
        has_graph = not problem.is_shell or problem.matrix.nonzeros > 0
        self.planner.distance_helps = has_graph and not self._is_factored_log
        self.guard = PairGuard(reduction, problem)
        self.shortcuts = Shortcuts.of(reduction, problem)
        self._may_split = self.shortcuts is not None and named == "auto"
        self.passes = Passes(reduction, problem, self.planner, with_moments=self.shortcuts is not None)

    @property
    def keeps_one_color(self) -> bool:
        """A coloring gains nothing with samples, or for a logarithm after a factor."""
        return not (self.planner.may_recolor and self.planner.distance_helps)

    def _predicted_colors(self, distance: int) -> float | None:
        wanted = self.planner.may_recolor and (self.planner.distance_helps or self._may_split)
        return self.colorings.colorist.predicted_colors(distance) if wanted else None

    def _vector_work(self) -> float:
        return self.costs.vector(self.passes.typical_steps)

    def _fewest_replicates(self, distance: int, colors: float, goal: float) -> int:
        """Two replicates do only if no pair of rows can matter, since they tell its variance poorly.

        `goal` is the error that the result will have, in tolerances.
        """
        if colors >= self.costs.n:
            return 1
        passes = self.passes
        pair = 2 * self.guard.residuals(distance)[passes.binding]
        if pair <= HARMLESS_PAIR * goal * passes.tolerance[passes.binding]:
            fewest = 2
        elif self.reduction.polynomial is not None:  # its pairs are not measured
            fewest = SAFE_REPLICATES
        else:
            fewest = 3 if colors >= MANY_COLORS else 6
        if CHEAP_REPLICATES * colors * self._vector_work() <= self.costs.trivial:
            fewest = max(fewest, CHEAP_REPLICATES)
        return max(fewest, round(PILOT_VECTORS / colors), passes.wanted_replicates)

    def _steps_seen(self) -> int:
        """Return how long the search for the spectrum ran, or the degree that an unbracketed f needs."""
        if (spectrum := self.problem.spectrum) is None:
            return self.problem.operator.steps_seen
        ends = spectrum.low, spectrum.high
        degrees = [features(f, *ends).degree for f in self.reduction.functions if not f.monotone]
        return self.comm.bcast(max(spectrum.steps, min(max(degrees, default=0), self.costs.n)))

    def _pilot(self) -> PassPlan:
        """Plan the first pass, of about PILOT_VECTORS vectors."""
        problem, reduction, accuracy = self.problem, self.reduction, self.context.accuracy
        seen = self._steps_seen()
        is_small = self.costs.n <= PILOT_VECTORS or self.costs.is_trivial(seen // 2)
        if is_small and self.context.options.coloring_name == "auto" and self.planner.may_recolor:
            coloring = self.colorings.exact()
        else:
            coloring = self.colorings.first(distance_helps=not self.keeps_one_color)
        tolerances = reduction.step_tolerances(TRUNCATION_SHARE * reduction.tolerance(None), problem)
        steps = Steps(
            most=min(max(PILOT_STEPS, 2 * seen), LONGEST_PILOT, self.planner.most_steps),
            tolerances=tolerances.tolist(),
            relative=TRUNCATION_SHARE * (accuracy.rtol or (accuracy.entry_rtol or 0.0) / entries.PEAK),
            offset=problem.offset / problem.n,
            growth=problem.operator.check_growth(),
            drift=self.shortcuts.drift() if self.shortcuts else 0.0,
        )
        if coloring.is_exact:
            return PassPlan(coloring, steps, 1, 1)
        # A pilot that will end the run is topped up afterward; and every group should have work.
        wanted = 2, round(PILOT_VECTORS / coloring.colors), math.ceil(self.comm.size / coloring.colors)
        replicates = max(*wanted, FEWEST_SAMPLES * (problem.sampler is not None))
        return PassPlan(coloring, steps, replicates, replicates)

    def _steps(self, move: Move, now: ErrorState) -> Steps:
        before, polynomial = self.passes.plan.steps, self.reduction.polynomial
        allowed = TRUNCATION_SHARE * move.goal * self.passes.tolerance
        most = max(before.most, math.ceil(move.steps * (1 if now.short else FORECAST_SLACK)))
        first = int(now.steps * (FIRST_CHECK if move.goal <= 1 else FIRST_LOOSE_CHECK))
        return Steps(
            most=min(most, self.planner.most_steps),
            first=max(first, polynomial.steps if polynomial else 0),
            tolerances=self.reduction.step_tolerances(allowed, self.problem).tolist(),
            growth=before.growth,
            drift=before.drift,
        )

    def _trial_coloring(self, distance: int, forecast: float) -> Coloring | None:
        """Return None if it has far more colors than the `forecast`, or is no better than the present one."""
        limit = int(min(FORECAST_SLACK * forecast + PILOT_VECTORS, self.costs.n // 2))
        coloring, present = self.colorings.at(distance, limit, self.guard.isolated), self.passes.plan.coloring
        if coloring and coloring.has_classes_of(present):
            # Distance separates no more rows, as around a hub: rule out all farther colorings.
            self.planner.color_counts.append((present.distance + 1, self.costs.n))
            return None
        self.planner.color_counts.append((distance, coloring.colors if coloring else FORECAST_SLACK * limit))
        return coloring

    def _isolating(self, replicates: int, heavy: Array, work: float) -> PassPlan | None:
        """Plan the pass again with a color for each `heavy` row, if that takes no more than `work`."""
        plan, count = self.passes.plan, int(all_sum(self.comm, heavy.sum()))
        needed = (plan.coloring.colors + count) * replicates * self._vector_work()
        if not count or not self.planner.may_recolor or needed > work:
            return None
        self.guard.isolate(heavy)
        self.planner.observed = []  # they included the pairs
        coloring = self.colorings.adapted(plan.coloring, self.guard.isolated)
        return PassPlan(coloring, plan.steps, replicates, replicates)

    def _look_for_pairs(self, now: ErrorState, work: float) -> PassPlan | None:
        """Before an expensive move, spend up to `work` on whether a few rows carry the variance."""
        plan, coloring = self.passes.plan, self.passes.plan.coloring
        if coloring.is_exact or not self.planner.may_recolor or now.sampling < now.truncation:
            return None
        if self.reduction.polynomial is not None or self.guard.work(self.passes.typical_steps) > work:
            return None
        estimate = self.reduction.estimate(self.passes.probing)
        estimate = replace(estimate, sampling=DOMINANT_ENTRY_FRACTION * estimate.deviation)
        if self.guard.is_harmless(coloring, now.replicates, estimate):
            return None
        heavy = self.guard.measure(coloring, now.replicates, estimate, math.ceil(now.steps))[1]
        return self._isolating(min(now.replicates, plan.fewest), heavy, work)

    def _filling_the_time(self, now: ErrorState) -> PassPlan | None:
        """If no move fits a time limit, plan as many more replicates as do."""
        if self.context.stop.usable_seconds() is None or now.sampling <= now.truncation + now.rounding:
            return None
        more = int(self.passes.budgets()[0] / (now.colors * self.costs.vector(now.steps)))
        return replace(self.passes.plan, replicates=now.replicates + more) if more > 0 else None

    def _topping_up(self, now: ErrorState) -> PassPlan | None:
        """Plan the replicates that the error bar still needs, which was not known when the pass began.

        They get more steps if those cost next to nothing and narrow the bar. Without a bracket, the
        truncation error is a worst case, about ten times the true one.
        """
        plan = self.passes.plan
        replicates = self._fewest_replicates(now.distance, now.colors, max(now.sampling, 1.0))
        if now.replicates >= replicates:
            return None
        sampling, most = now.sampling * math.sqrt(now.replicates / replicates), FORECAST_SLACK * now.steps
        work = replicates * now.colors * self.costs.vector(most)
        bracketed = all(f.monotone for f in self.reduction.functions)
        if bracketed or work > self.costs.trivial or not now.rounding < sampling < 2 * now.truncation:
            return replace(plan, replicates=replicates)
        move = Move(False, now.distance, now.colors, replicates, now.steps, min(sampling, 1.0), work)
        steps = self._steps(move, now)
        steps = replace(steps, most=min(steps.most, math.ceil(most)))
        return PassPlan(plan.coloring, steps, replicates, replicates)

    def _splitting(self, now: ErrorState) -> Run[PassPlan | None]:
        """If no other move costs less, take a polynomial out of f, and go on with the same pass."""
        passes, plan, probing = self.passes, self.passes.plan, self.passes.probing
        made: dict[int, Coloring] = {}
        while self.shortcuts is not None and self._may_split and not plan.coloring.is_exact:
            split = self.shortcuts.cheapest_split(probing, now, passes.tolerance[0], self.planner)
            move = self.planner.cheapest(now, 1.0)
            if split is None or split.work > min(move.work if move else 0.0, passes.budgets()[0]):
                break
            yield split.work
            degree = split.polynomial.degree
            if (coloring := made.get(degree)) is None:
                if (coloring := self._trial_coloring(degree, split.colors)) is None:
                    continue
                made[degree] = coloring
                self._may_split = coloring.method != "greedy+hubs"  # which keeps no distance
                if coloring.colors > WORTHWHILE_GAIN * split.colors or not self._may_split:
                    continue
            passes.spent += passes.work_of(self.shortcuts.take_exactly(split, coloring))
            if (polynomial := self.reduction.polynomial) is None or polynomial.degree < degree:
                return plan  # time is up
            # The bound on pairs now speaks of the remainder, so no earlier estimate may stay the best.
            passes.best, self.planner.distance_helps = None, False
            passes.judge()
            steps = replace(plan.steps, first=max(plan.steps.first, polynomial.steps))
            probing.solver = replace(probing.solver, steps=steps)
            fewest = self._fewest_replicates(now.distance, now.colors, 1.0)
            return replace(plan, steps=steps, replicates=max(plan.replicates, fewest))
        return None

    def _next_plan(self, now: ErrorState) -> Run[PassPlan | None]:
        """Plan the cheapest way on from errors that are too large, if there is one."""
        plan = self.passes.plan
        if plan.steps.drift and (now.rounding > 2 * SINGLE_SHARE or math.isinf(now.truncation)):
            if self.reduction.polynomial is not None:  # its trace may be as rough
                self.reduction.polynomial, self.planner.distance_helps = None, True
            return replace(plan, steps=replace(plan.steps, drift=0.0))
        if splitting := (yield from self._splitting(now)):
            return splitting
        made = {plan.coloring.distance: plan.coloring}
        while True:
            whole = self.planner.cheapest(now, 1.0)
            yield whole.work if whole else math.inf
            if (move := self.planner.next_move(now, *self.passes.budgets())) is None:
                return self._filling_the_time(now)
            if isolating := self._look_for_pairs(now, TRIAL_SHARE * move.work):
                return isolating
            if move.stay:
                return replace(plan, replicates=move.replicates)
            if move.distance is None:
                return PassPlan(self.colorings.exact(), self._steps(move, now), 1, 1)
            if (coloring := made.get(move.distance)) is None:
                if (coloring := self._trial_coloring(move.distance, move.colors)) is None:
                    continue
                made[move.distance] = coloring
                if coloring.colors > WORTHWHILE_GAIN * move.colors:  # the forecast was off, so choose again
                    continue
            replicates = self._fewest_replicates(move.distance, coloring.colors, move.first_error)
            return PassPlan(coloring, self._steps(move, now), replicates, replicates)

    def _guard_pairs(self, may_go_on: bool) -> PassPlan | None:
        """Widen the best error to what a pair of rows could hide; and plan on, if that is too wide."""
        passes, graph = self.passes, self.problem.graph
        assert passes.best is not None
        (best, summary), coloring = passes.best, passes.best_coloring
        replicates = summary.replicates or 1
        if replicates >= SAFE_REPLICATES or summary.colors == self.costs.n:
            return None
        if coloring is None:  # an earlier run made it, and any two rows may have shared a color
            labels = np.zeros(graph.count, np.int32)
            coloring = from_labels(graph, labels, summary.distance or 0, summary.coloring or "")
        if self.guard.is_harmless(coloring, replicates, best):
            return None
        top_up = replace(passes.plan, replicates=SAFE_REPLICATES)
        work = (SAFE_REPLICATES - replicates) * coloring.colors * self._vector_work()
        may_go_on &= coloring is passes.plan.coloring
        if may_go_on and work <= self.guard.work(passes.typical_steps):
            return top_up
        sampling, heavy = self.guard.measure(coloring, replicates, best, summary.steps or 1)
        widened = replace(best, sampling=sampling)
        passes.best = widened, summary
        if not may_go_on or self.comm.bcast(np.array_equal(sampling, best.sampling)):
            return None
        if not verdict.judge(self.reduction, self.costs.n, widened)[1]:
            return self._isolating(replicates, heavy, work) or top_up
        if self.comm.bcast(bool(np.all(widened.error <= MOST_WIDENING * best.error))):
            return None
        spare = max(2 * work * replicates / SAFE_REPLICATES, self.costs.trivial)
        return self._isolating(replicates, heavy, spare) or (top_up if work <= spare else None)

    def _begin(self, plan: PassPlan, resume: bool = False) -> None:
        """Tell the reduction what its replicates could miss, and start the pass.

        A factor may leave one eigenvalue λ far from 1, which a few vectors can all happen to miss. Its
        eigenvector is spread over many rows, and so gives a vector the variance 2·log²λ.
        """
        reduction, coloring, spectrum = self.reduction, plan.coloring, self.problem.spectrum
        reduction.residuals = self.guard.residuals(coloring.distance, coloring.method)
        reduction.least_deviation = 0.0
        if self._is_factored_log and coloring.colors == 1 and spectrum is not None:
            reduction.least_deviation = math.sqrt(2) * float(np.abs(np.log(spectrum.inner)).max())
        self.passes.begin(plan, resume)

    def _follow(self, plan: PassPlan) -> None:
        """Take up `plan`; or one color a row, if that needs fewer vectors."""
        passes = self.passes
        kept = passes.probing.done * passes.continues(plan)
        if self.planner.may_recolor and plan.replicates * plan.coloring.colors - kept > self.costs.n:
            plan = PassPlan(self.colorings.exact(), plan.steps, 1, 1)
        if passes.continues(plan):
            passes.plan = plan
        else:
            passes.spent += passes.work_of(passes.probing)
            self._begin(plan)

    def piloted(self) -> tuple[ErrorState, Move | None]:
        """Run the first pass alone. Return its errors, and the cheapest way on if they are too large."""
        self._begin(self._pilot())
        self.passes.advance()
        now = self.passes.judge()
        return now, None if now.error <= 1 else self.planner.cheapest(now, 1.0)

    def converge(self) -> Run[Solution]:
        passes, stop, now = self.passes, self.context.stop, None
        restored = passes.restored_plan()
        self._begin(restored or self._pilot(), resume=restored is not None)
        while True:
            finished = passes.advance()
            if passes.probing.done >= passes.plan.fewest * passes.plan.coloring.colors:
                now = passes.judge()
            if passes.best is None:
                raise stop.out_of_time()
            _, is_final = verdict.judge(self.reduction, self.costs.n, passes.best[0])
            may_go_on = finished and now is not None and (is_final or not stop.pause())
            following = None
            if may_go_on and now is not None:
                following = None if is_final else (yield from self._next_plan(now))
                following = following or self._topping_up(now)
            if (following := following or self._guard_pairs(may_go_on and is_final)) is None:
                return (yield from self._concluded(now))
            self._follow(following)

    def _concluded(self, now: ErrorState | None) -> Run[Solution]:
        """Return the best estimate, with a warning if it falls short."""
        context, reduction, passes, spectrum = (
            self.context,
            self.reduction,
            self.passes,
            self.problem.spectrum,
        )
        assert passes.best is not None
        best, summary = passes.best
        context.checkpoint.save()
        met, near_zero = verdict.judge(reduction, self.costs.n, best)
        if not met or (spectrum is not None and spectrum.is_open(reduction.functions)):
            yield math.inf  # a direct method may still do better
        kind: ErrorKind = "confidence95"
        if verdict.warn_if_unfounded(reduction, self.problem, best, passes.tolerance):
            kind, met = "estimate", False
        elif not met:
            advice = verdict.advice(context, near_zero, now, self.planner, passes.rate)
            context.notes.warn(f"the accuracy was not reached: {advice}")
        if self.shortcuts is not None:
            self.shortcuts.note(passes.plan.steps)
        return Solution(reduction.finish(best), summary, kind, met, passes.history)


def pilot_work(reduction: Reduction, problem: Problem) -> float:
    """Not collective. Return the work of the first pass, which is the least that a run takes."""
    engine = likely_engine(reduction, problem)
    return PILOT_VECTORS * Costs(engine, reduction.products).vector(TYPICAL_STEPS)


def _with_factor(reduction: Reduction, posed: Problem, way: Factored) -> Run[Solution]:
    """Return the result of the `way` with a factor. What that cannot do is left to the probing loop."""
    is_determinant = reduction.functions[0].kind == "log"
    try:
        with excusing_rounding(posed.operator.entries, reduction.functions[0]):
            if (found := (yield from way.solved())) is not None:
                return found
    except DoesNotFit:
        pass
    except OutsideDomain:
        if is_determinant:
            raise
    del way
    return (yield from Controller(reduction, (yield from set_up(reduction, posed))).converge())


def _in_place_of(controller: Controller) -> Factored | None:
    """Return the way with a factor, for a well-conditioned problem whose first pass has run."""
    reduction, problem, passes = controller.reduction, controller.problem, controller.passes
    context, spectrum = reduction.context, problem.spectrum
    if (
        passes.best is None
        or spectrum is None
        or not spectrum.inner_low > 0
        or not context.stop.has_time_to_factor()
    ):
        return None
    errors = passes.tolerance / (passes.best[0].value if reduction.is_entrywise else 1)
    guess = Forecast.conditioned(
        problem.n, problem.matrix.nonzeros, spectrum.high / max(spectrum.low, spectrum.inner_low / 2)
    )
    allowed = factoring.demand_for(context, problem, float(np.min(errors)))
    return factored_way(reduction, problem, *context.comm.bcast((allowed, guess)))


def to_accuracy(reduction: Reduction, problem: Problem) -> Run[Solution]:
    """Set the problem up, unless it comes with its spectrum, and probe it until the accuracy is met.

    A factor takes over as soon as it is forecast to be faster.
    """
    yield BEYOND_PILOT * pilot_work(reduction, problem)
    posed, is_apart = problem, problem.spectrum is None and factored.applies(reduction, problem)
    if problem.spectrum is None:
        problem = yield from set_up(reduction, problem, is_apart=is_apart)
    if problem.awaited:
        return (yield from _with_factor(reduction, posed, factored_way(reduction, problem, *problem.awaited)))
    controller, way = Controller(reduction, problem), None
    is_open = reduction.context.options.preconditioner == "auto" and problem.operator.entries is not None
    may_switch = is_apart and is_open and factoring.applies(problem)
    with closing(controller.converge()) as run:
        while True:
            try:
                work = reduction.comm.bcast(next(run))
            except StopIteration as end:
                return end.value
            if (
                may_switch
                and (way := _in_place_of(controller))
                and work > max(way.work() / HOPEFUL, TRIVIAL_WORK)
            ):
                break
            yield work
    del controller, run
    return (yield from _with_factor(reduction, posed, way))
