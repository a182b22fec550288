"""Polynomials near f on the spectrum, whose traces a coloring gives exactly. Nothing here communicates.

With colors at distance d, one replicate has no error for a polynomial p of degree d, and v*p(B)v takes only
⌊d/2⌋ + 1 Lanczos steps. So in

    tr f(B) = tr p(B) + tr (f − p)(B),

the many vectors of a far coloring take a few steps each, and few vectors run to the end, for the small
remainder. A statistician would call p a control variate. Only its degree depends on the random signs, as
the number of replicates does.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular

from mpiprobe.aliases import Array
from mpiprobe.functions import EPSILON, Box, Function

MOMENTS = 32  # of each vector; a coloring for a higher degree is seldom worth making
POINTS = 256  # on the interval; several for each turn of the highest degree
# The sum of a beta density's two parameters. The least is Chebyshev's weight. With more than the most, a
# fit would stray far from f near the ends, where a few eigenvalues may still lie.
LEAST_CONCENTRATION, MOST_CONCENTRATION = 1.0, 6.0
MOMENT_ROUNDING = 64 * EPSILON  # of a Chebyshev polynomial, times its degree


@dataclass(frozen=True)
class Polynomial:
    """p = Σ cⱼTⱼ on an interval, with its `trace` once that is known.

    `residual` is the greatest |f − p| on the interval, and `slope` the greatest |f′ − p′|. Slopes and drifts
    take the interval's width as their unit, so that they stay in range at any scale.
    """

    coefficients: Array
    residual: float
    slope: float
    trace: Array | None = None
    rounding: float = 0.0

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def steps(self) -> int:
        """Return the steps after which the Gauss rule is exact for p."""
        return self.degree // 2 + 1

    def forms(self, moments: Array) -> Array:
        """Return a column of v*p(B)v, from a row of v*Tⱼ(B)v for each vector."""
        return moments[:, : self.degree + 1] @ self.coefficients[:, None]

    def rounding_of(self, mass: float, drift: float) -> float:
        """Return the rounding for vectors whose squares add up to `mass`, if eigenvalues move by `drift`.

        That moves tr p by no more than it moves tr f and tr (f − p), and the remainder has the latter too.
        """
        noise = MOMENT_ROUNDING * np.abs(self.coefficients) @ np.arange(1, self.degree + 2)
        return float(2 * mass * (drift * self.slope + noise))

    def with_trace(self, moments: Array, drift: float) -> "Polynomial":
        """Return it with its trace, from the vectors of one replicate."""
        rounding = self.rounding_of(moments[:, 0].sum(), drift)
        return replace(self, trace=self.forms(moments).sum(axis=0), rounding=rounding)


@dataclass(frozen=True)
class Density:
    """A rough guess at how the eigenvalues lie in an interval: a beta density of their mean and spread."""

    interval: Box
    mean: float
    deviation: float

    @property
    def width(self) -> float:
        return self.interval.right - self.interval.left

    @cached_property
    def _unit_points(self) -> Array:
        return chebyshev.chebpts1(POINTS)

    def _from_unit(self, points: Array) -> Array:
        return self.interval.left + self.width * ((points + 1) / 2)

    @cached_property
    def points(self) -> Array:
        return self._from_unit(self._unit_points)

    @cached_property
    def weights(self) -> Array:
        """Return the weights of the points, which have Chebyshev's density already."""
        place = (self.mean - self.interval.left) / self.width
        concentration = place * (1 - place) / max((self.deviation / self.width) ** 2, EPSILON) - 1
        concentration = np.clip(concentration, LEAST_CONCENTRATION, MOST_CONCENTRATION)
        left, right = np.maximum(concentration * np.array([place, 1 - place]) - 0.5, 0.0)
        weights = (1 + self._unit_points) ** left * (1 - self._unit_points) ** right
        return weights / weights.sum()

    def fits(self, f: Function) -> list[Polynomial]:
        """Return the least-squares fit of each degree below MOMENTS."""
        roots = np.sqrt(self.weights)
        q, r = np.linalg.qr(roots[:, None] * chebyshev.chebvander(self._unit_points, MOMENTS - 1))
        # Column d keeps the first d + 1 terms of the expansion in orthogonal polynomials.
        terms = np.triu(np.ones((MOMENTS, MOMENTS))) * (q.T @ (roots * f(self.points)))[:, None]
        coefficients = solve_triangular(r, terms, check_finite=False)
        ends = chebyshev.chebpts2(4 * POINTS)
        points = self._from_unit(ends)
        with np.errstate(all="ignore"):
            misses = f(points)[:, None] - chebyshev.chebvander(ends, MOMENTS - 1) @ coefficients
            slopes = np.abs(np.diff(misses, axis=0) / np.diff(ends / 2)[:, None]).max(axis=0)
        residuals = np.abs(misses).max(axis=0)
        return [Polynomial(coefficients[: d + 1, d], residuals[d], slopes[d]) for d in range(MOMENTS)]
