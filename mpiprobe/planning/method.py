"""What every method is."""

import math
from typing import Protocol, TypeVar

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.planning.exact_costs import Outlook
from mpiprobe.problem import Problem
from mpiprobe.results import Solution

ZERO_ERROR = 1e-12  # of the size before cancellation: a value under this is zero to rounding
T_co = TypeVar("T_co", covariant=True)


class Method(Protocol):
    """A way to compute the quantities of the reduction that it was made for. Calls are collective."""

    def cost(self, problem: Problem) -> float:
        """The forecast work, in the units of planning/costs.py; infinite if the method would not fit."""

    def solve(self, problem: Problem) -> Solution: ...


class DirectMethod(Protocol[T_co]):
    """A method that is exact up to rounding. After `cost`, its `outlook` says what it would take."""

    @property
    def outlook(self) -> Outlook: ...

    def cost(self, problem: Problem, limit: float = math.inf) -> float:
        """As in Method; but it may be infinite if learning it is not worthwhile against `limit`."""

    def solve(self, problem: Problem) -> T_co:
        """Raises Declined, on every rank, if it turns out not to apply."""


class Declined(InputError):
    """This method cannot give the result, though another may."""


def rounded(value: Array, error: Array, size: Array) -> Estimate:
    """An estimate whose only error is rounding."""
    none = np.zeros(len(value))
    return Estimate(value, none, none, error, size, none)


def is_met(estimate: Estimate, tolerance: Array, n: int) -> bool:
    """For a direct method. As in probing, a value that is zero to rounding is as accurate as it can be."""
    zero = (np.abs(estimate.value) <= estimate.error) & (estimate.error <= ZERO_ERROR * (estimate.size + n))
    return bool(np.all((estimate.error <= tolerance) | zero))
