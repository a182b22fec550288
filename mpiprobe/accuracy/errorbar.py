"""The sampling error of a sum over colors, from replicates of each. Nothing here communicates."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import fdtri, ndtri

from mpiprobe.aliases import Array
from mpiprobe.krylov.quadrature import Projection
from mpiprobe.parallel.rows import Rows

ErrorKind = Literal["confidence95", "bound", "estimate"]

# A run stops when its error first looks small enough, which biases that error low. A 97% interval makes
# up for it.
CONFIDENCE = 0.97
MOST_SKEWNESS = 8**0.5  # of a quadratic form in random signs, where one eigenvector carries the variance
SKEWNESS_WEIGHT = 0.8  # (2z² + 1)/6z at the normal quantile z of CONFIDENCE: Cornish and Fisher's first term
HARMLESS_PAIR = 0.25  # of the error: so little may a pair of rows add, for two replicates to do
SAFE_REPLICATES = 20  # this many agree on a pair of rows twice in a million runs


@dataclass(frozen=True)
class Estimate:
    """One entry for each quantity: its value, and the three parts of its error.

    `size` is the value before cancellation, and `deviation` the standard deviation of a single replicate.
    The quantity may be the norm of a `vector` or of `entries`, which hold this rank's rows.
    `entry_errors` has the error of each of those numbers.
    """

    value: Array
    sampling: Array
    truncation: Array
    rounding: Array
    size: Array
    deviation: Array
    vector: Array | None = None
    entries: Rows | None = None
    projections: list[Projection] | None = None
    entry_errors: Array | None = None

    @property
    def error(self) -> Array:
        return self.sampling + self.truncation + self.rounding


def half_width(
    variances: Array, counts: Array, norms: Array | float = 0.0, of_norm: bool = False
) -> tuple[Array, Array]:
    """Return the half-width for the sum of the colors' means, and the deviation of one replicate of that sum.

    `variances` has a row for each color c: the sample variance s²_c of its r_c = `counts` replicates. With
    u_c = s²_c/r_c, the half-width is t·√(Σ u_c), where t is Student's quantile for

        ν = (Σ u_c)² / Σ [u_c²/(r_c + 1)] − 2

    degrees of freedom. That is Satterthwaite's formula (doi:10.2307/3002019) in Welch's form, which stays
    fair when r_c is small. Where few colors carry the variance it is poorly known, and a small ν widens the
    bar to match.

    Skewed replicates tend to have a small mean and a small spread together. A replicate's error is zᵀEz for
    signs z, and its skewness is at most 4‖E‖/σ, where σ² = Σ s²_c and `norms` stands for ‖E‖. So t is
    multiplied by 1 + SKEWNESS_WEIGHT·γ, with the mean's skewness γ = min(4‖E‖/(σ√r), √(8/(ν + 1))).

    With `of_norm`, the colors are parts of one vector, whose errors may be fully correlated within a color.
    The squared error over Σ u_c then follows Fisher's F with ν/(r − 1) and ν degrees of freedom.
    """
    freedom = counts[:, None] - 1.0
    if not freedom.all():
        return np.full(variances.shape[1], np.inf), np.full(variances.shape[1], np.inf)
    shares = variances / counts[:, None]
    total = shares.sum(axis=0)
    with np.errstate(all="ignore"):
        effective = 1 / ((shares / total) ** 2 / (freedom + 2)).sum(axis=0) - 2
    effective = np.clip(np.nan_to_num(effective), freedom.min(), freedom.sum())
    terms = np.maximum(effective / freedom.max(), 1) if of_norm else 1
    deviation = np.sqrt(variances.sum(axis=0))
    with np.errstate(all="ignore"):
        skewness = np.fmin(
            4 * norms / (deviation * counts.min() ** 0.5), MOST_SKEWNESS / np.sqrt(effective + 1)
        )
    return np.sqrt(fdtri(terms, effective, CONFIDENCE) * total) * (1 + SKEWNESS_WEIGHT * skewness), deviation


def pair_margin(replicates: int) -> float:
    """Return what replicates that agree by chance may hide, in units of the largest entry of a pair.

    A pair adds two entries; and the fewer the replicates, the more pairs may hide at once.
    """
    return 2 * replicates / max(replicates - 1, 1)


def by_color(values: Array, colors: int) -> tuple[Array, Array]:
    """Return the mean for each color of rows that run through the colors again and again, and the counts."""
    counts = len(values) // colors + (np.arange(colors) < len(values) % colors)
    padded = np.pad(values, ((0, -len(values) % colors), (0, 0)))
    return padded.reshape(-1, colors, values.shape[1]).sum(axis=0) / counts[:, None], counts


def sampling_error(
    values: Array, colors: int, norms: Array | float = 0.0, least_deviation: float = 0.0
) -> tuple[Array, Array]:
    """`half_width` for rows as in `by_color`. A replicate is known to have the `least_deviation` or more."""
    means, counts = by_color(values, colors)
    deviations = np.abs(values - means[np.arange(len(values)) % colors])
    scale = np.maximum(deviations.max(axis=0), 1e-300)  # squares must neither overflow nor vanish
    squares, _ = by_color((deviations / scale) ** 2, colors)
    with np.errstate(over="ignore"):
        norms = norms / scale
    width, deviation = half_width(squares * (counts / np.maximum(counts - 1, 1))[:, None], counts, norms)
    least_width = ndtri((1 + CONFIDENCE) / 2) * least_deviation / np.sqrt(max(counts.min(), 1))
    return np.maximum(width * scale, least_width), np.maximum(deviation * scale, least_deviation)
