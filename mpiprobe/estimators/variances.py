"""Variances as derivatives of the estimated log-determinant: (A⁻¹)ᵢᵢ = ∂ log det A / ∂aᵢᵢ.

A backward pass gives them all at once, for four batches of vectors. All calls are collective.
"""

from typing import Protocol

import numpy as np
from scipy.special import stdtrit

from mpiprobe.accuracy import entries
from mpiprobe.accuracy.errorbar import CONFIDENCE, Estimate, half_width
from mpiprobe.aliases import Array, Comm
from mpiprobe.factors.incomplete.derivative import Derivative, Images, Pair
from mpiprobe.kernels.incomplete import BATCHES
from mpiprobe.parallel.collective import all_norm, all_sum
from mpiprobe.parallel.rows import Rows, distinct, make_csr

# Differences of the batches, which are distributed as the error of their mean is.
CONTRASTS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]).T / BATCHES
ORTHOGONAL = 0.9  # of the contrasts' effective number; errors with about 40 directions reach it
CONCENTRATED = 2.0  # times its usual size; the norm of an error with several directions is seldom larger


class Readout(Protocol):
    """Turns a backward pass into the numbers that are wanted."""

    def begin(self, derivative: Derivative) -> None: ...

    def take(self, pairs: list[Pair], weight: float, pooled: bool) -> None:
        """As `Derivative.add`."""

    def read(self) -> Array:
        """Return this rank's numbers, with a column for each batch."""


class DiagonalReadout:
    """The diagonal of S·A⁻¹·S in the matrix's own layout, where S has the `scales` on its diagonal."""

    def __init__(self, scales: Array) -> None:
        self._scales = scales

    def begin(self, derivative: Derivative) -> None:
        self._derivative = derivative

    def take(self, pairs: list[Pair], weight: float, pooled: bool) -> None:
        self._derivative.add(pairs, weight, pooled)

    def read(self) -> Array:
        order, sums = self._derivative.factor.order, self._derivative.finish()
        del self._derivative
        return order.at_origin(sums[order.diagonal()]) * self._scales[:, None] ** 2


def by_batch(products: Array, pooled: bool) -> Array:
    """Add up the lanes of each batch in the last axis; or with `pooled`, all lanes for each.

    Not collective.
    """
    sums = products.reshape(*products.shape[:-1], products.shape[-1] // BATCHES, BATCHES).sum(
        axis=-2, dtype=float
    )
    return sums.sum(axis=-1, keepdims=True) * np.ones(BATCHES) if pooled else sums


class CombinationReadout:
    """cᵀA⁻¹c for each row c of `combinations`, where A has the pattern of `rows`.

    The products with the vectors count all pairs of a row's entries. The backward pass, which only lowers
    their variance, counts the pairs that A's pattern has.
    """

    def __init__(self, rows: Rows, combinations: Rows) -> None:
        self._rows, self._whole = rows, combinations.csr
        self._used, places = distinct(combinations.csr.indices)
        self._halo = rows.halo(self._used)
        self._own = make_csr(self._whole.indptr, places, self._whole.data, len(self._used))

    def begin(self, derivative: Derivative) -> None:
        self._derivative, self._sums = derivative, np.zeros((self._own.shape[0], BATCHES))

    def take(self, pairs: list[Pair], weight: float, pooled: bool) -> None:
        self._derivative.add(pairs, weight, pooled, direct=False)

        def combined(images: Images) -> Array:
            block = self._derivative.factor.returned(images.solved, images.solved.shape[1])
            return self._own @ self._halo.gather(block)

        for a, v in pairs:
            left = combined(a)
            self._sums += weight * by_batch(left * (left if a is v else combined(v)), pooled)

    def read(self) -> Array:
        sums = self._derivative.factor.order.entry_halo(self._rows).collected(self._derivative.finish())
        del self._derivative
        for batch in range(BATCHES):
            near = self._rows.with_data(sums[:, batch].astype(float)).fetch(self._used)
            self._sums[:, batch] += np.ravel((self._own @ near).multiply(self._whole).sum(axis=1))
        return self._sums


def _is_spread(comm: Comm, contrasts: Array) -> bool:
    """Return whether the errors have many directions, so that the contrasts are nearly orthogonal."""
    gram = all_sum(comm, contrasts.T @ contrasts)
    return comm.bcast(bool(np.trace(gram) ** 2 >= ORTHOGONAL * len(gram) * np.sum(gram**2)))


class Batches:
    """The passes so far for this rank's numbers.

    A pass counts as much as its `weight`, the number of its vectors.
    """

    def __init__(self, comm: Comm) -> None:
        self.comm, self.weight, self.bias = comm, 0.0, 0.0
        self._sums: Array | float = 0.0
        self._contrasts: list[Array] = []

    def add(self, batches: Array, weight: float, bias: float) -> None:
        """Take a column for each batch. Their expectation may be off by the share `bias`."""
        self._sums = self._sums + weight * batches.mean(axis=1, dtype=float)
        self._contrasts.append(np.sqrt(weight) * (batches @ CONTRASTS))
        self.weight, self.bias = self.weight + weight, max(self.bias, bias)

    def estimate(self, correction: Array | float, rounding: float) -> Estimate:
        """Return the estimate of `accuracy.entries.with_entries`, after adding `correction`.

        `rounding` is relative. Few batches tell one entry's variance poorly, so its own error is wide. But
        the contrasts of all entries tell well what error most of them are within, unless those err together.
        """
        comm, means = self.comm, np.asarray(self._sums) / self.weight
        values, contrasts = means + correction, np.hstack(self._contrasts) / np.sqrt(self.weight)
        freedom = contrasts.shape[1]
        deviations = np.sqrt(np.mean(contrasts**2, axis=1))
        parts = (
            stdtrit(freedom, (1 + CONFIDENCE) / 2) * deviations,
            self.bias * abs(means),
            rounding * abs(means),
        )
        norm, (spread, bias, rounded) = (
            all_norm(comm, values),
            (np.array([all_norm(comm, x)]) for x in (deviations, *parts[1:])),
        )

        whole = half_width(np.ones((1, 1)) * (freedom + 1), np.array([freedom + 1]))[0] * spread
        if _is_spread(comm, contrasts / (spread[0] or 1.0)):
            whole = np.minimum(whole, CONCENTRATED * spread)
        alike = contrasts if _is_spread(comm, np.sign(contrasts)) else None
        estimate = Estimate(np.array([norm]), whole, bias, rounded, np.array([norm]), spread, values)
        return entries.with_entries(comm, estimate, abs(values), parts, deviations, alike)
