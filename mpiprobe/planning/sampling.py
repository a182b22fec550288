"""How an incomplete factor serves an inverse: as a solver, or for samples. All calls are collective.

As a solver, the factor shortens the run of each probing vector, and leaves their number as it was. For a
diagonal it can also give samples, whose number does not grow with the reach of the inverse's entries.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpiprobe.accuracy.spectrum import LANES
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.factors.incomplete import sampling
from mpiprobe.factors.incomplete.sampling import FEWEST_SAMPLES, Sampler
from mpiprobe.functions import INV, LOG, Function
from mpiprobe.krylov.block import PRODUCT_FACTOR
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.parallel.collective import all_norm
from mpiprobe.planning import ends
from mpiprobe.planning.costs import PILOT_VECTORS, TRIVIAL_WORK, Costs
from mpiprobe.planning.drop_tolerance import REFACTORING_GAIN
from mpiprobe.planning.factored_inverse import FactoredInverse
from mpiprobe.planning.factoring import COLORING_POWER, Purpose, Trial, demand_for, moments
from mpiprobe.planning.incomplete_costs import TYPICAL_TOLERANCE, Demand, Forecast, step_work
from mpiprobe.planning.moves import BAR
from mpiprobe.planning.runs import finished
from mpiprobe.planning.transforms import Transform
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.stop import SETUP_SHARE

SETTLING_STEPS = 2.5  # times the root of the condition number seen; a run that long has found the low end
CHEAP_VARIANCE = 0.03  # of a sample of an entry, over the entry's square, if the factor is exact
SHARED_WEIGHT = 6  # a square's 2, and more since these errors are skewed, uneven, and common to many entries
QUALITY_POWER = 0.7  # what a factor misses falls like this power of its tolerance
MOST_REFINEMENTS = 3
BIAS_SHARE = 0.1  # of the accuracy asked
LEAST_BIAS = 1e-10  # sampling never gets near it
CLOSE_ENDS = 0.5  # a polynomial's degree follows the certified ends, so these are brought so near the true
TANGENT = Function("tangent", sampling.tangent)


@dataclass(frozen=True)
class Sample(Transform):
    """For the diagonal of the inverse, after Cholesky. `bias` is the relative error of its polynomials."""

    bias: float

    name, label = "sample", "cholesky"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        spectrum = finished(ends.by_lanczos(context, problem, [LOG], False, closeness=CLOSE_ENDS)).spectrum
        assert spectrum is not None
        sampler = Sampler.around(spectrum.low, spectrum.high, self.bias)
        if spectrum.is_open([LOG]) or sampler.degree > sampling.MOST_DEGREE:
            return None
        problem = replace(problem, spectrum=spectrum, sampler=replace(sampler, single=True))
        precise = problem.inverse_rounding() <= sampler.goal / 2
        return problem if precise else replace(problem, sampler=sampler)


@dataclass(frozen=True)
class _SamplingDemand(Demand):
    """For entries of this relative `error`.

    With the drop `tolerance`, B has the least eigenvalue 1/(1 + `excess`), and the trace of the inverse
    exceeds that of GᵀG by the share `missing`. The eigenvalues far from 1 add `scatter` to the mean of the
    sampler's c². The defaults are those of a Matérn field.
    """

    tolerance: float = TYPICAL_TOLERANCE
    excess: float = 1.0
    missing: float = 0.05
    scatter: float = 0.02

    def _ratio(self, forecast: Forecast) -> float:
        return (forecast.tolerance / self.tolerance) ** QUALITY_POWER

    def samples(self, forecast: Forecast) -> float:
        missing, scatter = (part * self._ratio(forecast) for part in (self.missing, self.scatter))
        dear = SHARED_WEIGHT * ((missing + scatter) ** 2 + scatter**2) / (1 + missing) ** 2
        return (CHEAP_VARIANCE + dear) * (BAR / self.error) ** 2

    def sample_work(self, forecast: Forecast) -> float:
        sampler = Sampler.around(CLOSE_ENDS / (1 + self.excess * self._ratio(forecast)), 1.0, self.bias)
        return sampler.solves * step_work(forecast.n, forecast.nonzeros, forecast.entries) / 2

    @property
    def bias(self) -> float:
        return max(BIAS_SHARE * self.error, LEAST_BIAS)

    def probing_work(self, forecast: Forecast) -> float:
        return max(self.samples(forecast), FEWEST_SAMPLES) * self.sample_work(forecast)


@dataclass(frozen=True)
class _Task:
    """The `accuracy` is relative, and for one entry. So is `spread`, the variance that a vector leaves."""

    accuracy: float
    spread: float
    rows: int
    budget: float
    may_sample: bool

    def vectors(self, accuracy: float) -> float:
        random = self.spread * (BAR / accuracy) ** 2
        return min(PILOT_VECTORS + 2 * random**COLORING_POWER, self.rows)

    def sampling(self, allowed: Demand) -> _SamplingDemand:
        return _SamplingDemand(self.accuracy, groups=allowed.groups, most_work=allowed.most_work)

    def prefers_samples(self, vector_work: float, sampling_work: float) -> bool:
        """If neither way reaches the accuracy, they are compared at what sampling does reach."""
        if not self.may_sample:
            return False
        if min(sampling_work, self.vectors(self.accuracy) * vector_work) <= self.budget:
            return sampling_work < self.vectors(self.accuracy) * vector_work
        reached = self.accuracy * math.sqrt(sampling_work / self.budget)
        return self.budget < self.vectors(reached) * vector_work


def _task(reduction: Reduction, problem: Problem, mean: float, variance: float, budget: float) -> _Task:
    """Return the task for an inverse whose eigenvalues have this mean and variance, before its scaling."""
    comm = reduction.comm
    weights = problem.scales()
    rows = reduction.probed_rows or problem.n
    if reduction.is_entrywise:
        value, gain = np.array([mean * all_norm(comm, weights**2), 1.0]), 1.0
    else:  # a sum over the rows has less relative error than one of them, by this gain
        value, gain = np.array([mean * all_norm(comm, weights) ** 2]), math.sqrt(rows / 2)
    accuracy = max(gain * float(np.min(reduction.tolerance(value) / value)), LEAST_BIAS)
    may_sample = (
        reduction.may_sample and reduction.context.options.coloring_name == "auto" and not problem.is_shell
    )
    return comm.bcast(_Task(accuracy, variance / mean**2, rows, budget, may_sample))


class Inverse(Purpose):
    """A factor shows how far the inverse reaches and what it misses of it, which the trial can only guess."""

    f = INV
    _task: _Task

    def __init__(self, reduction: Reduction, problem: Problem, is_apart: bool) -> None:
        super().__init__(reduction, problem, is_apart)
        self._allowed = demand_for(self.context, problem, math.inf)
        self._works: list[float] = []  # of sampling, with each factor so far

    def weigh(self, run: Tridiagonal, condition: float) -> Trial:
        problem, products, allowed = self.problem, self.reduction.products, self._allowed
        steps = int(run.steps.max())
        vector_work = Costs(problem.operator, products).vector(steps)
        budget = max(allowed.most_work / SETUP_SHARE, TRIVIAL_WORK)  # the time may have run out
        self._task = task = _task(self.reduction, problem, *moments(run, INV), budget)
        guess = Forecast.guess(
            problem.n, problem.matrix.nonzeros, 2 * problem.n * moments(run, LOG)[1], condition
        )
        vectors = min(task.vectors(task.accuracy), budget / vector_work)
        demand = replace(allowed, vectors=vectors * (PRODUCT_FACTOR if products else 1))
        plain, solving = vectors * vector_work, demand.work(demand.cheapest(guess))
        pays = solving < plain
        samples = task.sampling(allowed)
        if task.prefers_samples(min(plain, solving) / vectors, work := samples.work(samples.cheapest(guess))):
            demand, pays = samples, pays or work < task.vectors(task.accuracy) * vector_work
        trial = Trial(demand, guess, pays, steps >= SETTLING_STEPS * math.sqrt(condition))
        if not self.is_apart:
            return trial
        demand = replace(allowed, error=task.accuracy)
        way = FactoredInverse(self.reduction, problem, demand, guess)
        if way.is_beaten(work := way.work()):
            return trial
        gain = task.vectors(task.accuracy) * vector_work / work
        return replace(trial, demand=demand, pays=pays or gain > 1, gain=gain, is_apart=True)

    def _measured(self, problem: Problem) -> tuple[_SamplingDemand, Forecast]:
        """Return the demand of sampling with the quality of the problem's factor, and that factor's size."""
        context, factor, spectrum = self.context, problem.factor, problem.spectrum
        assert spectrum is not None
        fill = partial(np.copyto, src=factor.apply(factor.noise()))
        run = next(
            pilot_groups(context, problem, False).recurrence.grow(fill, LANES, [spectrum.steps // 2 + 1])
        )
        assert isinstance(run, Tridiagonal)
        missing, scatter = context.comm.bcast((abs(moments(run, INV)[0] - 1), moments(run, TANGENT)[1]))
        context.engines.count_matvecs()
        made, tolerance = factor.measures, factor.settings.tolerance
        excess = max(spectrum.inner_high / spectrum.inner_low - 1, 0.0)
        known = Forecast(
            problem.n, problem.matrix.nonzeros, tolerance, factor.entries, factor.updates, made.variance
        )
        demand = self._task.sampling(self._allowed)
        return replace(demand, tolerance=tolerance, excess=excess, missing=missing, scatter=scatter), known

    def finer(self, problem: Problem) -> tuple[Demand, Forecast] | None:
        if not self._task.may_sample:
            return None
        demand, known = self._measured(problem)
        work, plan = demand.probing_work(known), demand.cheapest(known)
        # The memory may have kept the last factor from gaining.
        gained = not self._works or REFACTORING_GAIN * work <= self._works[-1]
        self._works.append(work)
        promising = plan.tolerance < known.tolerance and work >= REFACTORING_GAIN * demand.work(plan)
        return (demand, known) if gained and promising and len(self._works) <= MOST_REFINEMENTS else None

    def completed(self, problem: Problem) -> Problem:
        """Add a sampler, if that beats solves."""
        if not self._works:
            return problem
        assert problem.stretch is not None and problem.spectrum is not None
        task = replace(self._task, spread=max(self._task.spread, problem.stretch.spread))
        vector_work = Costs(problem.operator, True).vector(problem.spectrum.steps / 2)
        if not task.prefers_samples(vector_work, self._works[-1]):
            return problem
        return Sample(task.sampling(self._allowed).bias).apply(self.context, problem, INV)
