"""A log-determinant, or the diagonal of an inverse, from an incomplete factor on all ranks.

Calls are collective.

This is the fast way with a factor. A call that names a coloring or smaller groups, or wants variances with a
checkpoint, has its factor in the probing loop instead.
"""

import math
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.estimators.diagonal import Diagonal
from mpiprobe.estimators.reductions import Reduction, Trace
from mpiprobe.estimators.remainder import FEWEST_VECTORS, Design, Remainder
from mpiprobe.estimators.variances import DiagonalReadout
from mpiprobe.factors.incomplete.elimination import TooLarge
from mpiprobe.factors.incomplete.factor import Settings
from mpiprobe.functions import EPSILON
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max
from mpiprobe.planning import verdict
from mpiprobe.planning.costs import FALLBACK_BUDGET_SHARE, WORK_PER_SECOND
from mpiprobe.planning.drop_tolerance import most_parts
from mpiprobe.planning.incomplete_costs import (
    DEEP_STEPS,
    EXACT_STEPS,
    LINEAR_STEPS,
    Demand,
    Forecast,
    SplitDemand,
    VarianceDemand,
)
from mpiprobe.planning.preparation import FEWEST_MODE_ROWS, Preparation
from mpiprobe.planning.runs import Run, finished
from mpiprobe.planning.signs import afforded, following, settle, work_of
from mpiprobe.planning.transforms import SUM_ROUNDING, Normalize
from mpiprobe.planning.variances import Variances
from mpiprobe.problem import Problem
from mpiprobe.results import HistoryEntry, ProbingSummary, Solution
from mpiprobe.runtime.schema import FactoredState, Snapshot
from mpiprobe.runtime.stop import SETUP_SHARE

TRUNCATION_SHARE = 0.08  # of the tolerance; a step more of the few deep vectors costs less than more samples
FEW_VECTORS = 1000  # these take no time on a matrix that has fewer rows
FASTEST_PACE = 10  # no machine does this many times the work that the forecasts expect in a second
BLOCK_BYTES, ENTRY_BYTES = 900, 30  # beside the factor: a row's vectors and modes, and an entry of A
SAME_FACTOR = 1e-3  # of the tolerance; what the ranks' rounding may change in the known part of a value


def applies(reduction: Reduction, problem: Problem) -> bool:
    """Return whether the call and its problem allow this way. Not collective."""
    context, options = reduction.context, reduction.context.options
    kind = type(reduction), reduction.functions[0].kind
    if (stored := context.checkpoint.stored) is not None and isinstance(stored.state, FactoredState):
        return True  # whatever groups are asked for now, since the stored vectors are this way's
    return (
        kind in ((Trace, "log"), (Diagonal, "inverse"))
        and len(reduction.functions) == 1
        and problem.n >= FEWEST_MODE_ROWS
        and not problem.is_shell
        and problem.nullspace is None
        and options.coloring_name == "auto"
        and options.group_size in (None, context.comm.size)
        and options.plan.recipe is None
        and (context.checkpoint.folder is None or kind[0] is Trace)
    )


@dataclass(frozen=True)
class Outline:
    """What a run would take. The `work` is what is left after the factor, and `bytes` are of all ranks."""

    vectors: int
    steps: int
    matvecs: int
    work: float
    bytes: float
    error: float
    parts: int


class Factored:
    """The way for `problem`, with the error and the limits of `allowed`, and a `guess` of the factor."""

    def __init__(self, reduction: Reduction, problem: Problem, allowed: Demand, guess: Forecast) -> None:
        self.reduction, self.context, self.problem, self.guess = reduction, reduction.context, problem, guess
        ranks, asked = self.context.comm.size, self.context.options.group_size
        self.parts = min(asked or min(ranks, most_parts(problem.n, problem.matrix.nonzeros)), problem.n)
        kind = SplitDemand if isinstance(reduction, Trace) else VarianceDemand
        self.demand = kind(allowed.error, most_work=allowed.most_work * self.parts / ranks)
        self._history: list[HistoryEntry] = []

    def work(self) -> float:
        """Return the forecast, in which the ranks without a part count too. Not collective."""
        return self.demand.work(self.demand.cheapest(self.guess)) * self.context.comm.size / self.parts

    def _preparation(self) -> Preparation:
        context, f = self.context, self.reduction.functions[0]
        context.engines.release()
        self.problem = problem = Normalize().apply(context, self.problem, f)
        matrix, room = problem.matrix, memory.USABLE * memory.room(context.comm)
        beside = BLOCK_BYTES * matrix.n + ENTRY_BYTES * matrix.nonzeros
        if room * self.parts < beside + self.demand.bytes(self.demand.cheapest(self.guess)):
            self.parts = min(context.comm.size, problem.n)
        is_unit = all_max(context.comm, np.abs(matrix.diagonal - 1)) <= SUM_ROUNDING
        self.demand = replace(self.demand, most_bytes=(room * self.parts - beside) * is_unit)
        return Preparation(
            matrix.rows,
            matrix.norm * problem.growth,
            self.parts,
            context.options.seed,
            lambda value: float(context.accuracy.tolerance(problem.offset + value)),
            report=partial(context.notes.progress, "factoring"),
            timing=context.clock.timing,
            has_time=context.stop.has_time_to_factor,
        )

    def _first_vectors(self) -> Run[Remainder]:
        preparation = self._preparation()
        self.context.notes.progress("factoring")
        samples = yield from preparation.run(self.demand, self.guess)
        with self.context.clock.timing("probe"):
            settle(samples, TRUNCATION_SHARE * preparation.tolerance(samples.matrix.factor.offset))
        return samples

    def _summary(self, vectors: int, steps: int, nonzeros: int) -> ProbingSummary:
        return ProbingSummary(0, "none", 1, vectors, steps, "cholesky", nonzeros)

    def _estimate(self, samples: Remainder) -> tuple[Estimate, ProbingSummary]:
        offset, found, design = self.problem.offset, samples.estimate(), samples.design
        found = replace(
            found, value=found.value + offset, rounding=found.rounding + 4 * EPSILON * abs(offset)
        )
        summary = self._summary(design.deep + design.linear, design.steps, samples.matrix.factor.entries)
        self.context.engines.count_elsewhere(samples.matrix.matvecs, self.parts)
        samples.matrix.matvecs = 0
        self._history.append(summary.in_history(self.context.engines.matvecs, found, 0))
        self.context.notes.estimate(float(found.value[0]), float(found.error[0]))
        return found, summary

    def _go_on(self, done: int, total: int) -> bool:
        self.context.notes.progress("probing with the factor", done, total)
        return not self.context.stop.pause()

    def _determinant(self) -> Run[Solution | None]:
        context, samples = self.context, self._resumed() or (yield from self._first_vectors())
        self._register(samples, samples.design)
        left, shortfall = self.demand.most_work / SETUP_SHARE, 0.0
        while True:
            found, summary = self._estimate(samples)
            # While the value is within its error of zero, it says nothing of the tolerance.
            likely = max(abs(found.value[0]), found.error[0] / 2)
            design = following(samples, float(context.accuracy.tolerance(likely)))
            is_near_zero = verdict.judge(self.reduction, samples.n, found)[1]
            if design is None or is_near_zero or shortfall or context.stop.pause():
                context.checkpoint.save()
                solution = yield from self._concluded(found, summary, shortfall)
                inverse_norm = np.max(samples.matrix.mode_squares / samples.matrix.mode_values, initial=0.0)
                is_doubtful = verdict.rests_on_rounding(context, self.problem, float(inverse_norm))
                return replace(solution, converged=False) if is_doubtful else solution
            yield (work := work_of(samples, design)) * context.comm.size / self.parts
            if design.deep * design.steps + design.linear > max(EXACT_STEPS * samples.n, FEW_VECTORS):
                context.checkpoint.source = None
                return None
            allowed = left if work <= left else FALLBACK_BUDGET_SHARE * left
            if (seconds := context.stop.usable_seconds()) is not None:  # then the clock ends it
                allowed = FASTEST_PACE * seconds * WORK_PER_SECOND * self.parts
            design, spent = afforded(samples, design, allowed)
            left, shortfall = left - spent, work if spent < work else 0.0
            self._add(samples, design)

    def _add(self, samples: Remainder, design: Design) -> None:
        self._register(samples, design)
        with self.context.clock.timing("probe"):
            samples.add(design, self._go_on)
        self._go_on(len(samples.deep) + len(samples.linear), design.deep + design.linear)

    def _register(self, samples: Remainder, design: Design) -> None:
        """From now on, checkpoints hold these samples."""
        factor, labels = samples.matrix.factor, np.zeros(self.problem.graph.count, np.int32)
        settings = factor.settings.tolerance, factor.settings.parts, factor.rescue_level

        def source() -> tuple[Snapshot, dict[str, Array]]:
            state = FactoredState(settings, samples.known, astuple(design), samples.deep, samples.linear)
            return Snapshot(self.problem.recipe, None, None, None, labels, 0, "none", state), {}

        if self.context.checkpoint.folder is not None:
            self.context.checkpoint.source = source

    def _resumed(self) -> Remainder | None:
        """Return the samples of the checkpoint with their factor, once they have reached their design."""
        context = self.context
        if (stored := context.checkpoint.stored) is None or not isinstance(
            state := stored.state, FactoredState
        ):
            return None
        preparation, design = replace(self._preparation(), parts=state.settings[1]), Design(*state.design)
        context.notes.progress("factoring")
        settings = Settings(*state.settings, self.demand.most_bytes / min(self.parts, state.settings[1]))
        with suppress(TooLarge):
            samples = preparation.examined(preparation.made(settings)[0])
            if samples and abs(samples.known - state.known) <= SAME_FACTOR * preparation.tolerance(
                state.known
            ):
                samples.settle(design.steps)
                if samples.rounded(design) == design:
                    samples.deep, samples.linear = state.deep, state.linear
                    self._add(samples, design)
                    return samples
        context.notes.add(
            "the checkpoint's preconditioner came out differently, so its vectors are run again"
        )
        return None

    def _variances(self) -> Run[Solution]:
        assert isinstance(self.demand, VarianceDemand)
        preparation, reduction = self._preparation(), self.reduction
        readout = DiagonalReadout(self.problem.scales())
        run = Variances(preparation, self.demand, readout, 0.0, self.context.notes, reduction.tolerance)
        found = yield from run.run(self.guess)
        self.context.engines.count_elsewhere(run.matvecs, self.parts)
        summary = self._summary(run.vectors, run.steps, run.nonzeros)
        self._history.append(summary.in_history(self.context.engines.matvecs, found, 0))
        return (yield from self._concluded(found, summary, 0.0))

    def _concluded(self, found: Estimate, summary: ProbingSummary, shortfall: float) -> Run[Solution]:
        """`shortfall` is the work that the accuracy would have needed, if that is known."""
        context = self.context
        met, near_zero = verdict.judge(self.reduction, self.problem.n, found)
        if not met:
            yield math.inf
            seconds = shortfall / self.parts / WORK_PER_SECOND
            advice = verdict.factored_advice(context, near_zero, found, seconds)
            context.notes.warn(f"the accuracy was not reached: {advice}")
        return Solution(self.reduction.finish(found), summary, "confidence95", met, self._history)

    def solved(self) -> Run[Solution | None]:
        """Return the result; or None if a vector for each row would cost less."""
        return self._determinant() if isinstance(self.reduction, Trace) else self._variances()

    def outline(self) -> Outline:
        """Make the factor, and forecast the rest of the run."""
        if isinstance(self.demand, VarianceDemand):
            preparation = replace(self._preparation(), tolerance=lambda _: math.inf, retain=True)
            samples = finished(preparation.run(self.demand, self.guess, is_determinant=False))
            known = Forecast.measured(samples.matrix.factor)
            vectors, steps, error = (
                math.ceil(self.demand.count(known)) + FEWEST_VECTORS,
                DEEP_STEPS,
                self.demand.error,
            )
            matvecs, work = (
                math.ceil(self.demand.steps(known) / LINEAR_STEPS),
                self.demand.probing_work(known),
            )
        else:
            samples = finished(self._first_vectors())
            found, known = self._estimate(samples)[0], Forecast.of(samples.matrix.factor)
            error = float(self.context.accuracy.tolerance(found.value[0]))
            design = following(samples, error) or samples.design
            vectors, steps, work = (
                design.deep + design.linear,
                design.steps,
                work_of(samples, design),
            )
            matvecs = design.deep * steps + design.linear
        size = self.demand.bytes(known) + BLOCK_BYTES * known.n + ENTRY_BYTES * known.nonzeros
        return Outline(vectors, steps, matvecs, work, size, error, self.parts)
