"""Variances to an accuracy, by backward passes through an incomplete factor. All calls are collective."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.estimators.readouts import Readout
from mpiprobe.estimators.remainder import FEWEST_VECTORS, MODE_ROUNDING, Design, Remainder
from mpiprobe.estimators.variances import Batches
from mpiprobe.factors.incomplete.derivative import Derivative
from mpiprobe.factors.incomplete.factor import IncompleteFactor
from mpiprobe.functions import EPSILON
from mpiprobe.planning.drop_tolerance import REFACTORING_GAIN
from mpiprobe.planning.incomplete_costs import BIAS_SHARE, DEEP_SHARE, Forecast, VarianceDemand
from mpiprobe.planning.preparation import LEAST_IN_SINGLE, ROUNDING_SHARE, Preparation
from mpiprobe.planning.runs import Run
from mpiprobe.planning.signs import MARGIN, MOST_STEPS
from mpiprobe.runtime.notes import Notes

FIRST_PASS = 3  # its vectors take at most this many times the rest of its work, since their number is a guess
MOST_PASSES = 6
BEYOND_MODES = 2  # times the variance that the modes leave; a first pass that falls short costs a second
PASS_ROUNDING = 30  # units of the elimination's precision


def _steps(samples: Remainder, bias: float) -> tuple[int, float]:
    """Return the fewest steps that leave at most this relative `bias`, and the bias that they do leave."""
    for steps in range(1, MOST_STEPS + 1):
        rule = samples.look(steps + 2)
        left = samples.matrix.comm.bcast(rule.head(steps).slope_error(samples.least, float(rule.nodes.max())))
        if left <= bias:
            break
    return steps, left


class Variances:
    """A run for the `readout`'s numbers plus a `correction`, to the `demand`'s error or a `tolerance`.

    It counts its `vectors` and `matvecs`, and has the `steps` and `nonzeros` of its last factor.
    """

    def __init__(
        self,
        preparation: Preparation,
        demand: VarianceDemand,
        readout: Readout,
        correction: Array | float,
        notes: Notes,
        tolerance: Callable[[Array], Array] | None = None,
    ) -> None:
        # Only the variances' own rounding matters, which is checked here.
        least = MODE_ROUNDING * float(np.finfo(np.float32).eps) / (ROUNDING_SHARE * demand.error)
        self._preparation = replace(
            preparation,
            tolerance=lambda _: math.inf,
            retain=True,
            least_in_single=max(least, LEAST_IN_SINGLE),
        )
        self._demand, self._readout, self._correction, self._notes = demand, readout, correction, notes
        self._tolerance = tolerance or (lambda _: np.array([math.inf, demand.error]))
        self.vectors = self.matvecs = self.steps = self.nonzeros = self._passes = 0

    def _begin(self, samples: Remainder) -> Forecast:
        factor = samples.matrix.factor
        self._samples, self._derivative, self._batches = samples, Derivative(factor), Batches(factor.comm)
        self.steps, self._bias = _steps(samples, BIAS_SHARE * self._demand.error)
        self.nonzeros = factor.entries
        known = Forecast.measured(factor)
        # What a fine factor misses may lie almost wholly in the modes.
        return replace(known, variance=min(known.variance, BEYOND_MODES * sum(samples.variances())))

    def _pass(self, count: float) -> Estimate:
        samples, readout, derivative = self._samples, self._readout, self._derivative
        deep = max(math.ceil(DEEP_SHARE * count / MARGIN), FEWEST_VECTORS)
        design = samples.rounded(Design(deep, max(math.ceil(count) - deep, 0), self.steps))
        self._passes, vectors = self._passes + 1, design.deep + design.linear
        derivative.restart()
        with self._preparation.timing("probe"):
            readout.begin(derivative)
            samples.differentiate(design, readout.take, self._progress, self._passes)
            samples.matrix.release()  # the backward pass needs about as much room as the vectors had
            self._batches.add(readout.read(), vectors, self._bias)
        self.vectors += vectors
        self.matvecs, samples.matrix.matvecs = self.matvecs + samples.matrix.matvecs, 0
        unit = float(np.finfo(samples.matrix.factor.elimination.dtype).eps)
        rounding = (
            PASS_ROUNDING * unit
            + 2 * EPSILON * samples.norm * samples.inverse_trace
            + samples.mode_rounding()
        )
        return self._batches.estimate(self._correction, rounding, readout.sizes)

    def _progress(self, done: int, total: int) -> None:
        self._notes.progress("probing for variances", done, total)

    def run(self, known: Forecast, factor: IncompleteFactor | None = None) -> Run[Estimate]:
        """Return the best estimate that the demand's work allows.

        A `factor` at hand is used if it is good enough.
        """
        demand, preparation, samples = self._demand, self._preparation, None
        if factor is not None and demand.probing_work(known) <= REFACTORING_GAIN * demand.work(
            demand.cheapest(known)
        ):
            samples = preparation.examined(factor, needs_modes=True)
        known = self._begin(samples or (yield from preparation.run(demand, known, is_determinant=False)))
        del samples
        count = min(
            MARGIN * demand.count(known),
            min(FIRST_PASS * known.reverse_work, demand.most_work / 2) / demand.vector_work(known),
        )
        while True:
            estimate, done = self._pass(count), self._batches.weight
            tolerance = self._tolerance(estimate.value)
            binding = int(np.argmax(estimate.error / tolerance))
            errors = estimate.error[binding], estimate.sampling[binding]
            error, sampling = self._batches.comm.bcast(np.array(errors) / tolerance[binding]).tolist()
            goal = max(1 - (error - sampling), 0.5)
            if error <= 1 or not goal < sampling < math.inf or self._passes == MOST_PASSES:
                return estimate
            needed = MARGIN * done * (sampling / goal) ** 2
            demand = replace(
                demand, spread=demand.spread * needed / max(demand.count(known), sys.float_info.min)
            )
            plan, work = demand.cheapest(known), demand.probing_work(known) * (1 - done / needed)
            is_finer = self._passes == 1 and plan.tolerance < known.tolerance
            refactors = is_finer and work > REFACTORING_GAIN * demand.work(plan)
            yield demand.work(plan) if refactors else work
            if not preparation.has_time():
                return estimate
            if refactors:
                del self._samples, self._derivative
                known = self._begin((yield from preparation.run(demand, known, is_determinant=False)))
                count, work = demand.count(known), demand.probing_work(known)
            else:
                count = needed - done
            count *= min(demand.most_work / work, 1.0)
