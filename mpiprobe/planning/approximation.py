"""A sparse approximation of f(A) to an accuracy. All calls are collective."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from mpiprobe import randomness
from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.coloring.choose import Colorist
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import DoesNotFit, InputError, Stopped
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.pattern import Balls, Pattern
from mpiprobe.estimators.vectors import Probes
from mpiprobe.krylov.stopping import Steps
from mpiprobe.parallel.collective import all_norm, all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.costs import BEYOND_PILOT, TYPICAL_STEPS, WORK_PER_SECOND, Costs
from mpiprobe.planning.fixed_distance import apriori_bound, probe_once
from mpiprobe.planning.runs import Run
from mpiprobe.planning.setup import set_up
from mpiprobe.planning.verdict import warn_if_unfounded
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution
from mpiprobe.runtime.schema import Attempt, Snapshot

MEASURED_COLUMNS = 16
CHECK_VECTORS = 8
# ‖Ez‖² is least sure of ‖E‖²_F when E has rank one, and is then χ² distributed.
CHECK_FACTOR = math.sqrt(CHECK_VECTORS / chdtri(CHECK_VECTORS, 0.95))
ALIASING = 1.5  # each dropped entry also lands on a kept one
STEP_SHARE = 0.03  # of the tolerance
SPARE_STEPS = 20  # a vector may take this many beyond twice the typical steps
COLORS_PER_ENTRY = 1.5  # a coloring has about this many colors for each entry in a row of the result
PROBING_TIME_SHARE = 0.2  # of the time left; assembly, the check and the next attempt take the rest


@dataclass(frozen=True)
class _Trial:
    """What an attempt gave. `entries` counts those that were kept, and `steps_wanted` is for the next one."""

    estimate: Estimate
    summary: ProbingSummary
    entries: int
    steps_wanted: int


@dataclass(frozen=True)
class ApproximationSearch:
    """Guesses a distance, measures the error of the finished matrix, and goes farther if it must."""

    pattern: Pattern

    def _checked_error(self, problem: Problem, rows: Rows, steps: Steps) -> tuple[float, float, bool]:
        """Return a 95% limit on the Frobenius error, the check's own error, and whether it fell short."""
        context, f = self.pattern.context, self.pattern.functions[0]
        probes = Probes(np.zeros(rows.count, np.int32), 1, context.options.seed, purpose=randomness.CHECK)
        exact, outcome = columns.apply(
            context, problem, f, probes, CHECK_VECTORS, steps, "checking the approximation"
        )
        local, ghosts = rows.localized()
        ids = np.concatenate([rows.ids, ghosts])
        vectors = np.column_stack([randomness.signs(probes.stream(k), ids) for k in range(CHECK_VECTORS)])
        factor = CHECK_FACTOR / math.sqrt(CHECK_VECTORS)
        unsure = float(np.hypot.reduce(outcome.errors + outcome.rounding, axis=None))
        return (
            factor * all_norm(context.comm, local @ vectors - exact),
            factor * unsure,
            bool(outcome.short.any()),
        )

    def _affordable(self, problem: Problem, distance: int, steps: int) -> int:
        """Return the largest distance, up to this one, that the work budget or the time limit allows."""
        context = self.pattern.context
        balls = Balls(problem.graph, distance)
        costs = Costs(problem.operator, True)
        budget = costs.default_budget()
        if (seconds := context.stop.usable_seconds()) is not None:
            budget = PROBING_TIME_SHARE * seconds * WORK_PER_SECOND * context.comm.size
        while distance:
            colors = min(
                COLORS_PER_ENTRY * all_sum(context.comm, balls.entries(distance)) / problem.n, problem.n
            )
            if colors * costs.vector(steps) + costs.coloring(colors) <= budget:
                break
            distance -= 1 + distance // 16
        return distance

    def _first_attempt(self, problem: Problem) -> Attempt:
        """Start at the distance that the bound, the measured decay or a given coloring asks for."""
        context, f = self.pattern.context, self.pattern.functions[0]
        given = context.options.coloring
        seen = columns.profile(
            context, problem, f, MEASURED_COLUMNS, STEP_SHARE * (context.accuracy.rtol or 1e-8)
        )
        tolerance = float(context.accuracy.tolerance(seen.norm))
        if isinstance(given, Coloring):
            return Attempt(given.distance // 2, tolerance, seen.steps)
        distance = int(np.argmax(CHECK_FACTOR * ALIASING * seen.tails <= tolerance))
        known = apriori_bound(context, problem, f, start.colorist_for(context, problem.graph))
        factor = CHECK_FACTOR * problem.heaviest()
        while distance and factor * known.probing("approx", distance - 1) <= tolerance:
            distance -= 1
        return Attempt(self._affordable(problem, distance, seen.steps), tolerance, seen.steps)

    def _try(self, problem: Problem, colorist: Colorist, attempt: Attempt, stored: Snapshot | None) -> _Trial:
        pattern, context, typical = self.pattern, self.pattern.context, attempt.typical_steps
        pattern.reserve(problem, attempt.distance)
        if stored is None:
            coloring = start.asked_coloring(context, colorist, 2 * attempt.distance)
        else:
            coloring = start.stored_coloring(stored, problem)
        limit = min(columns.MOST_STEPS, problem.operator.most_steps)
        tolerances = pattern.step_tolerances(np.array([STEP_SHARE * attempt.tolerance]), problem)
        steps = Steps(min(2 * typical + SPARE_STEPS, limit), typical // 2, tolerances.tolist())
        probing = probe_once(pattern, problem, coloring, steps, stored is not None, attempt)
        estimate = pattern.finish(pattern.estimate(probing))
        entries = estimate.entries
        assert entries is not None
        seen, unsure, short = self._checked_error(problem, entries, steps)
        estimate = replace(estimate, sampling=np.array([seen]), truncation=np.array([unsure]))
        taken = int(probing.outcome.steps.max())
        summary = ProbingSummary(
            attempt.distance, coloring.method, coloring.colors, 1, taken, problem.preconditioner
        )
        short = (short or bool(probing.outcome.short.any())) and steps.most < limit
        return _Trial(estimate, summary, entries.nonzeros, steps.most if short else typical)

    def _next_attempt(self, problem: Problem, attempt: Attempt, now: _Trial, grew: bool) -> Attempt | None:
        """Go farther while that adds entries and the error comes from them; take more steps if short."""
        context, distance, estimate = self.pattern.context, attempt.distance, now.estimate
        tolerance = min(attempt.tolerance, float(context.accuracy.tolerance(estimate.value[0])))
        wider = (
            grew
            and context.options.coloring_name is not None
            and estimate.sampling[0] >= estimate.truncation[0]
        )
        if context.comm.bcast(wider):
            distance += 1 + distance // 4
        distance = self._affordable(problem, distance, now.steps_wanted)
        if (distance, now.steps_wanted) <= (attempt.distance, attempt.typical_steps):
            return None
        return Attempt(distance, tolerance, now.steps_wanted)

    def solve(self, problem: Problem) -> Run[Solution]:
        # Measuring and checking are the least that it takes.
        yield (
            BEYOND_PILOT
            * (MEASURED_COLUMNS + CHECK_VECTORS)
            * Costs(problem.operator, True).vector(TYPICAL_STEPS)
        )
        context = self.pattern.context
        colorist, stored = start.colorist_for(context, problem.graph), context.checkpoint.stored
        if not context.options.coloring_name and not isinstance(context.options.coloring, Coloring):
            raise InputError("approx needs the distance that goes with a coloring from a file or an array")
        problem = yield from set_up(self.pattern, problem)
        attempt = (
            stored.state if stored and isinstance(stored.state, Attempt) else self._first_attempt(problem)
        )
        now, grew = self._try(problem, colorist, attempt, stored), True
        history = [now.summary.in_history(context.engines.matvecs, now.estimate, 0)]
        remedy = "lower the drop tolerance, allow more time" if self.pattern.drop else "allow more time"
        while not (met := self._meets(now.estimate)) and not context.stop.pause():
            context.notes.estimate(history[-1]["value"], history[-1]["error"])
            if (following := self._next_attempt(problem, attempt, now, grew)) is None:
                break
            try:
                later = self._try(problem, colorist, following, None)
            except DoesNotFit:
                remedy = "use more memory"
                break
            except Stopped:
                if context.checkpoint.folder is not None:
                    raise
                break
            grew = later.entries > now.entries or following.distance == attempt.distance
            now, attempt = later, following
            history.append(now.summary.in_history(context.engines.matvecs, now.estimate, 0))
        if warn_if_unfounded(self.pattern, problem, now.estimate, np.array([attempt.tolerance])):
            return Solution(now.estimate, now.summary, "estimate", False, history)
        if not met:
            context.notes.warn(
                f"the accuracy was not reached at distance {attempt.distance}: {remedy}, give a distance, "
                "or ask for less"
            )
        return Solution(now.estimate, now.summary, "confidence95", met, history)

    def _meets(self, estimate: Estimate) -> bool:
        context = self.pattern.context
        return context.comm.bcast(bool(estimate.error[0] <= context.accuracy.tolerance(estimate.value[0])))
