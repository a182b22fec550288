"""The errors of variances from backward passes, each of which has four batches of vectors.

All calls are collective.
"""

import numpy as np
from scipy.special import stdtrit

from mpiprobe.accuracy import entries
from mpiprobe.accuracy.errorbar import CONFIDENCE, Estimate, half_width
from mpiprobe.aliases import Array, Comm
from mpiprobe.kernels.incomplete import BATCHES
from mpiprobe.parallel.collective import all_norm, all_sum

# Differences of the batches, which are distributed as the error of their mean is.
CONTRASTS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]).T / BATCHES
ORTHOGONAL = 0.9  # of the contrasts' effective number; errors with about 40 directions reach it
CONCENTRATED = 2.0  # times its usual size; the norm of an error with several directions is seldom larger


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

    def estimate(self, correction: Array | float, rounding: float, sizes: Array | None = None) -> Estimate:
        """Return the estimate of `accuracy.entries.with_entries`, after adding `correction`.

        `rounding` is relative, to the `sizes` or else to the numbers. Few batches tell one entry's variance
        poorly, so its own error is wide. But the contrasts of all entries tell well what error most of them
        are within, unless those err together.
        """
        comm, means = self.comm, np.asarray(self._sums) / self.weight
        values, contrasts = means + correction, np.hstack(self._contrasts) / np.sqrt(self.weight)
        freedom = contrasts.shape[1]
        deviations = np.hypot.reduce(contrasts, axis=1) / np.sqrt(freedom)  # squares may be out of range
        parts = (
            stdtrit(freedom, (1 + CONFIDENCE) / 2) * deviations,
            *(share * (abs(means) if sizes is None else sizes) for share in (self.bias, rounding)),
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
        return entries.with_entries(
            comm, estimate, abs(values) if sizes is None else sizes, parts, deviations, alike
        )
