"""How long a batch of Krylov runs goes on."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.polynomial.chebyshev import chebvander

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import Overflow
from mpiprobe.functions import Box, Function
from mpiprobe.krylov.engine import Fill, Recurrence
from mpiprobe.krylov.quadrature import Projection, Tridiagonal, bracketing_end
from mpiprobe.parallel.collective import all_reduce, all_sum, fail_together

FEWEST_UNBRACKETED = 12  # a check costs more than these steps, and would seldom pass before
RITZ_OVERSHOOT = 50  # drifts; in a long run in single precision, a Ritz value may lie so far outside
UNJUDGED = (
    "the Krylov truncation error could not be judged, so the value may be far off: the steps ran out, or f "
    "is not analytic on the numerical range of this matrix"
)


@dataclass
class Outcome:
    """For each lane and function: v*f(A)v, its truncation error, its size and its rounding.

    With products, all but `values` refer to f(A)v. `short` lanes stopped before their tolerance.
    `moments` has v*Tⱼ(A)v for the Chebyshev polynomials on the spectrum, and NaN if the steps were too few.
    """

    values: Array
    errors: Array
    sizes: Array
    rounding: Array
    steps: Array
    short: Array
    moments: Array

    @classmethod
    def empty(cls, lanes: int, functions: int, moments: int = 0) -> "Outcome":
        errors, sizes, rounding = np.zeros((3, lanes, functions))
        values = np.zeros((lanes, functions), complex)
        steps, short = np.zeros(lanes, np.int64), np.zeros(lanes, bool)
        return cls(values, errors, sizes, rounding, steps, short, np.zeros((lanes, moments)))


@dataclass(frozen=True)
class Steps:
    """Exactly `most` steps, or with `tolerances` from `first` on until each vector meets them.

    A function's tolerance is per unit of ‖v‖² (of ‖v‖ for products), or `relative` to the vector's own
    value plus `offset` per unit. A vector's steps do not depend on its batch, and so not on the ranks.
    With a `drift`, they run in single precision, whose rounding may move an eigenvalue that far.
    """

    most: int
    first: int = 0
    tolerances: Sequence[float] | None = None
    relative: float = 0.0
    offset: float = 0.0
    growth: float = 1.4
    drift: float = 0.0

    def schedule(self, bracketed: bool) -> Iterator[int]:
        steps = (
            self.most if self.tolerances is None else max(self.first, 2 if bracketed else FEWEST_UNBRACKETED)
        )
        while steps < self.most:
            yield steps if bracketed else steps - steps % 2
            steps = max(steps + (1 if bracketed else 2), round(steps * self.growth))
        yield self.most


@dataclass(frozen=True)
class Solver:
    """Runs batches for the `functions`. `spectrum` is as for a Projection. `moments` counts those kept."""

    functions: Sequence[Function]
    products: bool
    steps: Steps
    spectrum: Box | None = None
    moments: int = 0

    @cached_property
    def _ritz_range(self) -> Box | None:
        if self.spectrum is None or not (margin := RITZ_OVERSHOOT * self.steps.drift):
            return self.spectrum
        return Box(self.spectrum.left - margin, self.spectrum.right + margin)

    def solve(
        self, engine: Recurrence, comm: Comm, fill: Fill, lanes: int, must_stop: Callable[[], bool]
    ) -> tuple[Outcome, Projection, bool]:
        """Collective on the group. Return the outcome, the projection, and whether `must_stop` ended it."""
        outcome, active = Outcome.empty(lanes, len(self.functions), self.moments), np.arange(lanes)
        bracketed = all(bracketing_end(f, self.spectrum) is not None for f in self.functions)
        order, cut_short = list(range(len(self.functions))), False
        for whole in engine.grow(fill, lanes, self.steps.schedule(bracketed)):
            reached = int(whole.steps.max())
            cut_short = self.steps.tolerances is not None and bool(all_sum(comm, int(must_stop())))
            last = cut_short or reached >= self.steps.most or bool(whole.exact.all())
            with fail_together(comm):
                done = self._read(whole.head(reached, active), active, outcome, order, last)
            # Ranks may round differently, and must still stop together.
            active = active[~all_reduce(comm, done.astype(int), MPI.MIN).astype(bool)]
            if last or not len(active):
                break
        final = whole.head(outcome.steps)
        if self.moments:
            assert isinstance(final, Tridiagonal)
            outcome.moments[:] = self._moments(final.head(self.moments // 2))
        return outcome, final, cut_short

    def _moments(self, run: Tridiagonal) -> Array:
        assert self.spectrum is not None
        left, right = self.spectrum[:2]
        nodes = np.where(run.weights > 0, (2 * run.nodes - left - right) / (right - left), 0.0)
        moments = np.einsum("ln,lnj->lj", run.weights, chebvander(nodes, self.moments - 1))
        # A Gauss rule of s nodes is exact to the degree 2s − 1.
        return np.where(
            (np.arange(self.moments) < 2 * run.steps[:, None]) | run.exact[:, None], moments, np.nan
        )

    def _read(self, now: Projection, lanes: Array, outcome: Outcome, order: list[int], last: bool) -> Array:
        """Record the active lanes' values, and return which of them are final."""
        met, steps = np.ones(len(lanes), bool), now.steps
        for k in list(order):
            f = self.functions[k]
            # A Ritz value of a Hermitian matrix on the wrong side is a proof; any other may yet move on.
            proof = isinstance(now, Tridiagonal) and f.domain != "nonzero"
            if last or proof:
                now.require_domain(f)
            values, (sizes, rounding) = now.forms(f), now.magnitudes(f, self.products)
            if self.steps.drift:
                assert isinstance(now, Tridiagonal)
                rounding = rounding + now.sensitivity(f, self.steps.drift)
            if not np.isfinite(values).all() and (last or (proof and f.domain == "all")):
                raise Overflow(f"{f.name} is not finite at a Ritz value of the matrix; scale or shift it")
            errors = np.zeros(len(lanes))
            if self.steps.tolerances is not None:
                if self.products:
                    steps, errors = now.product_error(f, self.spectrum)
                    units, own = np.sqrt(now.squares), sizes
                else:
                    middle, errors = now.form_error(f, self._ritz_range)
                    units = now.squares
                    own = np.maximum(np.abs(values + self.steps.offset * units), 0.01 * sizes)
                tolerance = self.steps.tolerances[k]
                allowed = (
                    np.maximum(tolerance * units, self.steps.relative * own)
                    if tolerance < math.inf
                    else np.inf
                )
                good = (errors <= np.maximum(allowed, rounding)) & np.isfinite(values)
                if not self.products:
                    # The middle of a narrow bracket is the best guess; in a wide one, the Gauss end is.
                    values = values + np.where(good, middle, 0)
                    errors = errors + np.where(good, 0, np.abs(middle))
                met &= good
            outcome.values[lanes, k], outcome.errors[lanes, k] = values, errors
            outcome.sizes[lanes, k], outcome.rounding[lanes, k] = sizes, rounding
            if not last and not met.any():
                order.insert(0, order.pop(order.index(k)))  # likely to fail first next time, too
                break
        outcome.steps[lanes], outcome.short[lanes] = steps, ~met
        return met | last
