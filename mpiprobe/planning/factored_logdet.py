"""A log-determinant from an incomplete factor on all ranks. Calls are collective."""

from contextlib import suppress
from dataclasses import astuple, replace

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.estimators.remainder import Design, Remainder
from mpiprobe.factors.incomplete.elimination import TooLarge
from mpiprobe.factors.incomplete.factor import Settings
from mpiprobe.functions import EPSILON
from mpiprobe.planning import verdict
from mpiprobe.planning.costs import FALLBACK_BUDGET_SHARE, WORK_PER_SECOND
from mpiprobe.planning.factored_way import Factored, Outline
from mpiprobe.planning.incomplete_costs import EXACT_STEPS, Forecast, SplitDemand
from mpiprobe.planning.runs import Run, finished
from mpiprobe.planning.signs import afforded, following, settle, work_of
from mpiprobe.results import ProbingSummary, Solution
from mpiprobe.runtime.schema import FactoredState, Snapshot
from mpiprobe.runtime.stop import SETUP_SHARE

TRUNCATION_SHARE = 0.08  # of the tolerance; a step more of the few deep vectors costs less than more samples
FEW_VECTORS = 1000  # these take no time on a matrix that has fewer rows
FASTEST_PACE = 10  # no machine does this many times the work that the forecasts expect in a second
SAME_FACTOR = 1e-3  # of the tolerance; what the ranks' rounding may change in the known part of a value


class FactoredLogdet(Factored):
    """It adds vectors until the error is small enough, and a checkpoint holds their samples."""

    demand_kind = SplitDemand

    def _first_vectors(self) -> Run[Remainder]:
        preparation = self._preparation()
        self.context.notes.progress("factoring")
        samples = yield from preparation.run(self.demand, self.guess)
        with self.context.clock.timing("probe"):
            settle(samples, TRUNCATION_SHARE * preparation.tolerance(samples.matrix.factor.offset))
        return samples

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

    def solved(self) -> Run[Solution | None]:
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

    def outline(self) -> Outline:
        samples = finished(self._first_vectors())
        found, known = self._estimate(samples)[0], Forecast.of(samples.matrix.factor)
        error = float(self.context.accuracy.tolerance(found.value[0]))
        design = following(samples, error) or samples.design
        vectors, matvecs = design.deep + design.linear, design.deep * design.steps + design.linear
        work = work_of(samples, design)
        return Outline(vectors, design.steps, matvecs, work, self._bytes(known), error, self.parts)
