"""What every direct method is, and when its result will do."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.planning.exact_costs import Outlook

ZERO_ERROR = 1e-12  # of the size before cancellation: a value under this is zero to rounding
T_co = TypeVar("T_co", covariant=True)


class Forecaster(Protocol):
    """What a direct method would take. After `work`, the `outlook` has the figures."""

    outlook: Outlook

    def work(self, limit: float = math.inf) -> float:
        """Return the work of one core. It is infinite if it would not fit, or clearly exceeds `limit`."""


@dataclass(frozen=True)
class DirectMethod(Generic[T_co]):
    """An exact factor, which leaves nothing to probe. Calls are collective, and `ranks` counts the ranks.

    `solve` makes the factor and reads the result from it. It raises Declined, on every rank, if the method
    turns out not to apply.
    """

    forecaster: Forecaster
    solve: Callable[[], T_co]
    ranks: int
    only_if_asked: bool = False

    @property
    def outlook(self) -> Outlook:
        return self.forecaster.outlook

    def cost(self, limit: float = math.inf) -> float:
        """Return the forecast in the units of probing, which counts the ranks that would wait."""
        work = self.forecaster.work(limit / self.ranks)
        return math.inf if self.only_if_asked else work * self.ranks


def rounded(value: Array, error: Array, size: Array) -> Estimate:
    """Return an estimate whose only error is rounding."""
    none = np.zeros(len(value))
    return Estimate(value, none, none, error, size, none)


def is_met(estimate: Estimate, tolerance: Array, n: int) -> bool:
    """Judge a direct result. As in probing, a value that is zero to rounding is as accurate as it can be."""
    zero = (np.abs(estimate.value) <= estimate.error) & (estimate.error <= ZERO_ERROR * (estimate.size + n))
    return bool(np.all((estimate.error <= tolerance) | zero))
