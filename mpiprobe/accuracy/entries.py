"""An accuracy for each entry of a result, as one quantity that a run can be steered by.

That quantity has the value 1, and its error is the relative error that most entries are within.
"""

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from mpiprobe.accuracy.errorbar import CONFIDENCE, Estimate
from mpiprobe.aliases import Array, Comm
from mpiprobe.parallel.collective import all_sum

SHARE = 0.95  # of the entries must meet the tolerance
EXPECTED_MISSES = 0.02  # well under the 5% allowed, since neighbors tend to miss together
PEAK = 10.0  # at most one entry in a hundred is over ten times the root mean square (Markov's inequality)
FEWEST_REPLICATES = 10  # an entry's error may be a single term ±x, and ten signs seldom agree
DROPPED_BITS = 16  # of a float32; the rest tell numbers apart to 1%


def _histogram(comm: Comm, values: Array) -> tuple[Array, Array]:
    """Collective. Return the numbers, which are not negative, each rounded up by under 1%; and their counts.

    NaN counts as infinite.
    """
    with np.errstate(over="ignore"):
        single = np.abs(np.nan_to_num(values, nan=np.inf, posinf=np.inf), dtype=np.float32)
    bins = (single.view(np.uint32) + np.uint32(2**DROPPED_BITS - 1)) >> np.uint32(DROPPED_BITS)
    counts = all_sum(comm, np.bincount(bins, minlength=2 ** (31 - DROPPED_BITS)))
    used = np.flatnonzero(counts)
    return (used << DROPPED_BITS).astype(np.uint32).view(np.float32).astype(float), counts[used]


def quantile(comm: Comm, values: Array, share: float = SHARE) -> float:
    """Collective. That of numbers that are not negative, rounded up by under 1%."""
    edges, counts = _histogram(comm, values)
    return float(edges[np.searchsorted(np.cumsum(counts), share * counts.sum())]) if len(edges) else 0.0


def _seldom_exceeded(comm: Comm, widths: Array) -> float:
    """Collective. Return the error that all but EXPECTED_MISSES of the entries are within.

    Where those differ, it is less than their quantile, since a wide interval is seldom used up.
    """
    edges, counts = _histogram(comm, widths)
    deviations = edges[edges > 0] / ndtri((1 + CONFIDENCE) / 2)
    errors = edges[(edges > 0) & np.isfinite(edges)]

    def is_enough(error: float) -> bool:
        return bool(2 * counts[edges > 0] @ ndtr(-error / deviations) <= EXPECTED_MISSES * counts.sum())

    return comm.bcast(float(np.append(errors, np.inf)[bisect_left(errors.tolist(), True, key=is_enough)]))


def share_of_norm(count: Array | int) -> Array:
    """Return the share of the 2-norm of some errors to allow for each. It holds for 99% of them."""
    return np.minimum(1.0, PEAK / np.sqrt(np.maximum(count, 1)))


def half_widths(deviations: Array, replicates: Array | int, freedom: Array | int) -> Array:
    """Return the half-widths of means, whose deviations are known to `freedom` degrees of freedom."""
    distinct, places = np.unique(freedom, return_inverse=True)
    factors = np.where(distinct > 0, stdtrit(np.maximum(distinct, 1), (1 + CONFIDENCE) / 2), np.inf)[places]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(deviations * factors / np.sqrt(replicates), nan=np.inf, posinf=np.inf)


def with_entries(
    comm: Comm,
    estimate: Estimate,
    sizes: Array,
    parts: tuple[Array, Array, Array],
    deviations: Array,
    errors_alike: Array | None = None,
) -> Estimate:
    """Collective. Add the entries' errors to the estimate, and their quantity after its own.

    `parts` are this rank's errors from sampling, truncation and rounding, and `deviations` the standard
    deviations of one replicate. Each entry is judged against its `sizes`. The columns of `errors_alike`, if
    there are any, are distributed as the sampling errors are. An entry that is known to be zero, as that of
    an empty combination is, does not count toward the share that must meet a tolerance.
    """
    errors = parts[0] + parts[1] + parts[2] + np.zeros(len(sizes))
    counts = (errors != 0) | (sizes != 0)

    def shares(errors: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(errors == 0, 0.0, errors / sizes)[..., counts]

    def relative(errors: Array) -> float:
        return quantile(comm, shares(errors))

    whole, each = relative(errors), np.array([relative(part) for part in parts])
    if errors_alike is None:
        seldom = _seldom_exceeded(comm, shares(parts[0]))
    else:
        seldom = quantile(comm, shares(abs(errors_alike).T).ravel(), 1 - EXPECTED_MISSES)
    whole = min(whole, seldom + relative(parts[1] + parts[2]))
    if math.isfinite(whole):  # quantiles do not add up, so the parts only divide the whole
        each = whole * each / each.sum() if each.any() else np.full(3, whole / 3)
    elif np.isfinite(each).all():
        each[0] = whole
    more = dict(zip(("sampling", "truncation", "rounding"), each, strict=True))
    more |= {"value": 1.0, "size": 1.0, "deviation": relative(deviations)}
    longer = {name: np.append(getattr(estimate, name), value) for name, value in more.items()}
    return replace(estimate, entry_errors=errors, **longer)  # type: ignore[arg-type]
