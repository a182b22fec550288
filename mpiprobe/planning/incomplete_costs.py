"""What a factor will cost and gain at each drop tolerance. Nothing here communicates.

Work is in the units of planning/costs.py. The laws were fitted to diffusion, Matérn, space-time and
elasticity matrices, on which they hold within a factor of two or three. On a network they can be off by ten.
A factor that has been made replaces the guess, so a poor guess costs time but no accuracy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.factors.incomplete.factor import SINGLE_TOLERANCE, IncompleteFactor
from mpiprobe.planning.costs import PILOT_VECTORS
from mpiprobe.planning.moves import BAR, TRUNCATION_SHARE

COARSEST, FINEST = 1e-2, 1e-9  # a coarser factor is hardly cheaper, and a finer is lost in single precision
TOLERANCES = np.geomspace(COARSEST, FINEST, 43)
# When the tolerance is divided by r, each of these is multiplied by r to the power given.
ENTRIES_POWER, UPDATES_POWER, VARIANCE_POWER = 0.42, 0.84, -1.15
TYPICAL_TOLERANCE = 1e-3  # at which the following hold
FILL, FILL_AN_ENTRY = 50, 3  # a row's entries in the factor, from those in A
UPDATES_A_SQUARE = 0.055  # a row's updates, over the square of its entries
VARIANCE_LEFT = 4e-4  # of that without a factor
ILL_CONDITIONED = 70  # below this condition number, a factor leaves far less variance
TYPICAL_PLAIN_VARIANCE = 2.0  # a row's, without a factor
FEWEST_STEPS, STEPS_A_ROOT = 2.0, 80.0  # a vector takes the first, plus the second times √(a row's variance)
DENSE_UPDATES = 6 * 64  # a dense factor takes n³/6 products, and an update has 64
USELESS, USELESS_STEPS = 0.1, 1e4  # a row's variance beyond which B may be as ill conditioned as A
SPECTRUM_VECTORS = 25  # the search for the spectrum costs as much as these
LOGARITHM_GAIN = 1.5  # log B varies more than B does, since its least eigenvalues count for more

UPDATE_WORK, LAYOUT_ROW_WORK, LAYOUT_ENTRY_WORK, SETUP_WORK = 5.0, 1500.0, 50.0, 5e6
STEP_ROW_WORK, STEP_ENTRY_WORK, STEP_FILL_WORK, STEP_CALL_WORK = 10.0, 0.2, 0.2, 6e3  # for each vector
SINGLE_WORK = 0.3  # of a step in double precision and a narrow block
LINEAR_STEPS, DEEP_STEPS = 0.6, 4  # the cost of a vector for the linear term, and typically for both terms
ROUGH = 5e-3  # a row's variance at which the steps have doubled
EXACT_STEPS = 10  # the cost of a row's own vector, with which there is no sampling error
REMAINDER_SHARE = 0.08  # of the variance, after the linear term and the lowest modes are taken out
FIXED_STEPS = 200  # of one vector: the first block, and half of a search for modes
REPLAY_WORK, REVERSE_WORK = 3.0, 14.0  # for each update
TYPICAL_SPREAD = (
    20.0  # see VarianceDemand; diffusion has 6, a Matérn field 50, and a space-time field thousands
)
DEEP_SHARE, BIAS_SHARE = 0.08, 0.15  # of the vectors for variances, and of their error
DERIVATIVE_FACTOR = 6  # a vector's work with its derivative, over that without
FILL_BYTES = 6.0  # an entry in single precision, and its share of the panels in use
RETAINED_BYTES, DERIVATIVE_BYTES = 18.0, 25.0  # an entry with the rows that only updated; and its seeds


def vectors_needed(variance: float, error: float, truncation_share: float = TRUNCATION_SHARE) -> float:
    """Return how many vectors of random signs, each with this `variance`, reach the `error`."""
    return variance * min(BAR / (1 - truncation_share) / max(error, 1e-100), 1e100) ** 2


def step_work(n: int, nonzeros: int, entries: float) -> float:
    """Return the work of two solves and a product for one vector. The factor has `entries` entries."""
    return STEP_ROW_WORK * n + STEP_ENTRY_WORK * nonzeros + STEP_FILL_WORK * entries + STEP_CALL_WORK


@dataclass(frozen=True)
class Forecast:
    """For the factor with this `tolerance`: its entries and updates, and a vector's variance."""

    n: int
    nonzeros: int
    tolerance: float
    entries: float
    updates: float
    variance: float

    @classmethod
    def guess(cls, n: int, nonzeros: int, plain_variance: float, condition: float = math.inf) -> "Forecast":
        """Forecast from the variance of zᵀ log(A) z for random signs z, where A has a unit diagonal."""
        fill = min(FILL + FILL_AN_ENTRY * nonzeros / n, n)
        variance = VARIANCE_LEFT * plain_variance * min(condition / ILL_CONDITIONED, 1.0) ** 2
        updates = n * UPDATES_A_SQUARE * fill**2
        return cls(n, nonzeros, TYPICAL_TOLERANCE, n * fill, updates, variance)

    @classmethod
    def of(cls, factor: IncompleteFactor) -> "Forecast":
        """Return the size of a factor that has been made, without its variance."""
        return cls(
            factor.n, factor.order.nonzeros, factor.settings.tolerance, factor.entries, factor.updates, 0.0
        )

    @classmethod
    def measured(cls, factor: IncompleteFactor) -> "Forecast":
        """Collective. Return what a factor that has been made is like."""
        return replace(cls.of(factor), variance=factor.comm.bcast(factor.measures.variance))

    @classmethod
    def conditioned(cls, n: int, nonzeros: int, condition: float) -> "Forecast":
        """Forecast from the `condition` number alone, for a matrix that colorings serve well."""
        return cls.guess(n, nonzeros, n * math.log(condition) ** 2 / 8, condition)

    @classmethod
    def typical(cls, n: int, nonzeros: int) -> "Forecast":
        """Forecast for an ill-conditioned matrix of which nothing was measured."""
        return cls.guess(n, nonzeros, TYPICAL_PLAIN_VARIANCE * n)

    def at(self, tolerance: float) -> "Forecast":
        ratio = self.tolerance / tolerance
        return replace(
            self,
            tolerance=tolerance,
            entries=min(self.entries * ratio**ENTRIES_POWER, self.n**2 / 2),
            updates=min(self.updates * ratio**UPDATES_POWER, self.n**2 + self.n**3 / DENSE_UPDATES),
            variance=self.variance * ratio**VARIANCE_POWER,
        )

    @property
    def steps(self) -> float:
        share = self.variance / self.n
        return FEWEST_STEPS + STEPS_A_ROOT * math.sqrt(share) if share < USELESS else USELESS_STEPS * share

    @property
    def roughness(self) -> float:
        """How many times the usual steps it needs, since a rough factor spreads B's eigenvalues both ways."""
        return 1 + min(self.variance / self.n / ROUGH, 1e100) ** 2

    def step_work(self, single: bool = True) -> float:
        return (
            step_work(self.n, self.nonzeros, self.entries) * (SINGLE_WORK if single else 1) + STEP_CALL_WORK
        )

    @property
    def setup_work(self) -> float:
        layout = LAYOUT_ROW_WORK * self.n + LAYOUT_ENTRY_WORK * self.nonzeros
        return UPDATE_WORK * self.updates + layout + SETUP_WORK

    @property
    def reverse_work(self) -> float:
        """That of a backward pass, which is bound by the memory's speed and so by the precision."""
        return REVERSE_WORK * self.updates * (1 if self.tolerance >= SINGLE_TOLERANCE else 2)

    def probing_work(self, vectors: float) -> float:
        vectors = min(max(vectors, PILOT_VECTORS), self.n) + SPECTRUM_VECTORS
        return vectors * self.steps * step_work(self.n, self.nonzeros, self.entries)


@dataclass(frozen=True)
class Demand:
    """What a factor is for, and what it may take.

    A log-determinant is wanted to this `error`. Other quantities keep their variance, and the factor only
    shortens the runs of their `vectors`. Each of the `groups` of ranks makes a factor of its own.
    """

    error: float = math.inf
    vectors: float = 0.0
    groups: float = 1.0
    most_bytes: float = math.inf
    most_work: float = math.inf
    coarsest: float = COARSEST
    thrift: float = 1.0  # a coarser factor takes less memory, and may take this many times the work for it

    def bytes(self, forecast: Forecast) -> float:
        """Return the most that the elimination holds."""
        return FILL_BYTES * forecast.entries

    def probing_work(self, forecast: Forecast) -> float:
        return forecast.probing_work(
            self.vectors + vectors_needed(LOGARITHM_GAIN * forecast.variance, self.error)
        )

    def work(self, forecast: Forecast) -> float:
        return self.groups * forecast.setup_work + self.probing_work(forecast)

    def fits_time(self, forecast: Forecast) -> bool:
        return self.groups * forecast.setup_work <= self.most_work

    def cheapest(self, known: Forecast) -> Forecast:
        """Return the factor with about the least work among those that fit, or else the coarsest."""
        coarsest, *finer = map(known.at, np.unique(np.minimum(TOLERANCES, self.coarsest))[::-1].tolist())
        fitting = [
            factor for factor in finer if self.bytes(factor) <= self.most_bytes and self.fits_time(factor)
        ]
        allowed = self.thrift * min(map(self.work, [coarsest, *fitting]))
        return next(factor for factor in (coarsest, *fitting) if not self.work(factor) > allowed)


@dataclass(frozen=True)
class SplitDemand(Demand):
    """For one log-determinant whose linear term is sampled apart."""

    coarsest: float = 3e-3  # a coarser factor leaves more low modes than the coarse level takes
    thrift: float = 1.1  # the work is flat around its least, and the forecasts are rougher than this

    def steps(self, forecast: Forecast) -> float:
        """Return the steps of all vectors."""
        roots = math.sqrt(LINEAR_STEPS) + math.sqrt(REMAINDER_SHARE * DEEP_STEPS)
        sampled = min(roots**2 * vectors_needed(forecast.variance, self.error), EXACT_STEPS * forecast.n)
        return (FIXED_STEPS + sampled) * forecast.roughness

    def probing_work(self, forecast: Forecast) -> float:
        return self.steps(forecast) * forecast.step_work()


@dataclass(frozen=True)
class FitDemand(SplitDemand):
    """For this many `evaluations` of a log-determinant with its gradient."""

    evaluations: int = 1
    thrift: float = 1.0

    def bytes(self, forecast: Forecast) -> float:
        return (RETAINED_BYTES + DERIVATIVE_BYTES) * forecast.entries

    def probing_work(self, forecast: Forecast) -> float:
        steps = FIXED_STEPS + DERIVATIVE_FACTOR * (self.steps(forecast) - FIXED_STEPS / 2)
        return self.evaluations * (
            REPLAY_WORK * forecast.updates + forecast.reverse_work + steps * forecast.step_work()
        )


@dataclass(frozen=True)
class VarianceDemand(FitDemand):
    """For variances of this relative `error`.

    One vector gives each a relative variance of `spread` times a row's.
    """

    coarsest: float = 1.5e-3  # the steps for the derivative grow fast beyond this
    thrift: float = SplitDemand.thrift
    spread: float = TYPICAL_SPREAD

    def fits_time(self, forecast: Forecast) -> bool:
        """A backward pass cannot be cut short, so it must fit as the factor must."""
        return max(forecast.setup_work, forecast.reverse_work) <= self.most_work

    def count(self, forecast: Forecast) -> float:
        """Return the vectors needed."""
        return vectors_needed(self.spread * forecast.variance / forecast.n, self.error, BIAS_SHARE)

    def vector_work(self, forecast: Forecast) -> float:
        return DERIVATIVE_FACTOR * (LINEAR_STEPS + DEEP_STEPS * DEEP_SHARE) * forecast.step_work()

    def steps(self, forecast: Forecast) -> float:
        sampled = self.count(forecast) * (LINEAR_STEPS + DEEP_STEPS * DEEP_SHARE)
        return (2 * FIXED_STEPS + sampled) * forecast.roughness
