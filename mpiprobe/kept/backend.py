"""What an exact factor, an incomplete one, and the constraints around either have in common."""

import sys
from typing import Any, Protocol

import numpy as np

from mpiprobe import randomness
from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import OutsideDomain
from mpiprobe.krylov.cg import Product
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import ProbingSummary


class Breakdown(OutsideDomain):
    """The kept plan cannot factor these values, though a new plan may."""


class Backend(Protocol):
    """One plan for the positive definite matrices on a `Pattern`, and the factor of the latest of them.

    All calls are collective, and so are their errors. A block has this rank's rows and a column for each
    vector. Values have a number for each of this rank's entries of the pattern, and are finite and exactly
    symmetric. Neither side changes an array that it has passed or received, except that the caller may
    change a block that it gets.
    """

    @property
    def method(self) -> str:
        """Either "direct" or "probing"."""

    @property
    def library(self) -> str | None:
        """The engine that a result names."""

    @property
    def nonzeros(self) -> int:
        """The entries of the factor over all ranks."""

    @property
    def summary(self) -> ProbingSummary: ...

    @property
    def matvecs(self) -> int:
        """The products with A since the plan was made."""

    def __str__(self) -> str:
        """Describe the plan in lines like those of `summary.py`. Not collective."""

    def refactor(self, values: Array, product: Product | None = None) -> None:
        """Raise OutsideDomain unless the matrix is positive definite. The plan stays usable after that.

        Only a plan that was made with a `product` takes one. That is then A, and the `values` are near it.
        """

    def logdet(self) -> Estimate:
        """Return the log-determinant, which is cached until `refactor`."""

    def solve(self, block: Array, rtol: float, guess: Array | None) -> tuple[Array, Array]:
        """Return A⁻¹·block, and ‖b − Ax‖/‖b‖ for each column, which is 0 for a column of zeros."""

    def precondition(self, block: Array) -> Array:
        """Apply the inverse of the factored matrix once. That is linear, symmetric and close to A⁻¹."""

    def inverse(self) -> Array:
        """Return the derivative of `logdet` by each entry, symmetric, with a row for each batch of vectors.

        The mean of the rows estimates A⁻¹ on the pattern.
        """

    def gradient(self, changes: list[Any]) -> Estimate:
        """Return the derivative of `logdet` along each of these values, or products if A is one."""

    def sharpen(self, share: float) -> None:
        """Plan more vectors, as far as the budget goes, so that sampling errors fall to this `share`."""

    def variances(self, entry_rtol: float, combinations: Rows | None, correction: Array | float) -> Estimate:
        """Return `correction` plus the diagonal of A⁻¹, or of B·A⁻¹·Bᵀ in the layout of the combinations B.

        The sums are the `vector`, and `entry_rtol` is judged on them. The first quantity is their 2-norm,
        and the second is that of `accuracy.entries.with_entries`, which also sets `entry_errors`.
        """

    def sample(self, seed: int, count: int) -> Array:
        """Return a block of `count` draws with precision A, made from `white_noise`."""

    def close(self) -> None: ...


def white_noise(seed: int, ids: Array, count: int, part: int = 0) -> Array:
    """Return standard normal numbers for the rows `ids` of `count` draws. Not collective.

    A draw depends neither on the ranks nor on how many follow it. Each `part` is independent of the others.
    """
    noise = np.empty((len(ids), count))
    for draw in range(count):
        noise[:, draw] = randomness.normal(randomness.stream(seed, randomness.SAMPLE, part, draw), ids)
    return noise


def relative_residuals(comm: Comm, residual: Array, block: Array) -> Array:
    """Return ‖r‖/‖b‖ for each column, or 0 where both are zero."""
    squares = all_sum(comm, [np.einsum("ij,ij->j", part, part) for part in (residual, block)])
    return np.sqrt(squares[0] / np.maximum(squares[1], sys.float_info.min))
