"""The three-term recurrence on a block of vectors, for any Hermitian operator. Collective on a group."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.kernels.recurrence import aligned_zeros, blend
from mpiprobe.krylov.engine import TOO_SMALL, Fill
from mpiprobe.krylov.quadrature import BREAKDOWN, Tridiagonal


class LanczosRecurrence(ABC):
    """It stores no basis: for f(A)v, most of the recurrence runs a second time with the same factors.

    A subclass applies the operator, and shapes the blocks. Each column of a block is a lane.
    """

    _dtype: type = np.float64
    _scale = 1.0  # each step divides by it

    def __init__(self, width: int) -> None:
        self.width, self.matvecs = width, 0
        # Pages cost nothing until touched, and so are touched once for all batches.
        self._storage: dict[str, Array] = {}
        self._last_two: tuple[Array, Array] | None = None

    @abstractmethod
    def _start(self) -> tuple[Array, Array]:
        """Return the block x of the batch's own vectors, and a block y for the next ones."""

    @abstractmethod
    def _first_sums(self, x: Array) -> tuple[Array, Array]:
        """Return the squared lengths and Rayleigh quotients of x."""

    @abstractmethod
    def _step(self, x: Array, y: Array, factors: Array) -> tuple[Array, Array]:
        """Set y ← a·Ax + b·x + c·y for the first three rows of `factors`, and return the same sums of y."""

    @abstractmethod
    def _total(self, width: int) -> Array:
        """Return a block to add basis vectors up in."""

    @abstractmethod
    def _add_first(self, total: Array, weights: Array) -> None:
        """Make the first basis vectors again, and add them to `total`; each has a row of `weights`."""

    def _as_vectors(self, total: Array) -> Array:
        return total

    def grow(self, fill: Fill, lanes: int, schedule: Iterable[int]) -> Iterator[Tridiagonal]:
        self._fill, self._lanes = fill, lanes
        x, y = self._start()
        width, scale = x.shape[1], self._scale
        factors = aligned_zeros(4, width, self._dtype)
        first_squares, alpha = self._first_sums(x)
        self.matvecs += lanes

        # The blocks hold the basis vectors times lengths; `inverse` undoes those, and is 0 in idle lanes.
        live, steps, peak = first_squares > 0, np.ones(width, np.int64), np.abs(alpha)
        inverse, inverse_before = live / np.sqrt(first_squares + ~live), np.zeros(width)
        alphas, betas, beta = [alpha], [], np.zeros(width)
        self._factors: list[Array] = []
        self._inverses = [inverse]
        self._last_two = None
        for target in schedule:
            while len(alphas) < target and live.any():
                # An infinite factor would give NaN, which passes for an invariant space.
                if np.isinf(float(inverse.max()) / scale):
                    raise InputError(TOO_SMALL)
                factors[0] = inverse / scale
                factors[1] = -alpha * factors[0]
                factors[2] = -(beta / scale) * inverse_before
                squares, alpha = self._step(x, y, factors)
                self.matvecs += int(live.sum())
                lengths = np.sqrt(squares)
                live &= lengths * scale > BREAKDOWN * peak
                beta = np.where(live, lengths * scale, 0.0)
                peak = np.maximum(peak, np.maximum(beta, np.abs(alpha)))
                inverse, inverse_before = live / (lengths + ~live), inverse
                steps += live
                alphas.append(alpha)
                betas.append(beta)
                self._factors.append(factors[:3].copy())
                self._inverses.append(inverse)
                self._last_two = x, y
                x, y = y, x
            diagonal, beside = np.array(alphas).T, np.array([*betas, np.zeros(width)]).T
            yield Tridiagonal(first_squares, steps, ~live, diagonal, beside).head(target, slice(lanes))

    def combine(self, coefficients: Array) -> Array:
        if coefficients.dtype.kind == "c":
            return self.combine(coefficients.real).copy() + 1j * self.combine(coefficients.imag)
        (count, width), left = np.shape(self._inverses), coefficients.shape[1]
        weights = np.pad(coefficients.T, ((0, count - left), (0, width - self._lanes))) * self._inverses
        total = self._total(width)
        if self._last_two is None:
            total[:] = 0.0
        else:  # they are still in the blocks, and need not be made again
            blend(total, weights[-2], self._last_two[0], weights[-1], self._last_two[1])
            left, self._last_two = min(left, count - 2), None
        if left:
            self._add_first(total, weights[:left])
        return self._as_vectors(total)

    def release(self) -> None:
        self._storage.clear()
        self._last_two = None

    def destroy(self) -> None:
        self.release()
        vars(self).pop("_fill", None)  # it refers to its pass, and the cycle would keep the matrix's copy
