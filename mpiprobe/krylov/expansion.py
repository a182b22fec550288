"""Chebyshev expansions of f(A), for a matrix with ‖A − center·I‖₂ ≤ radius. Nothing here communicates.

With B = (A − center·I)/radius and B = shift + scale·(u + κ/u), the polynomials are Pₖ = uᵏ + (κ/u)ᵏ. They are
small inside the ellipse |u| = 1. Let p of degree s agree with f at the zeros of Pₛ. Then f − p = g·Pₛ for an
analytic g, and von Neumann's inequality gives

    ‖f(A)v − p(A)v‖ ≤ ‖Pₛv‖ · (the largest |g| on the edge of the disc).

That holds for any ellipse, so a poor one costs steps and no accuracy.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.functions import EPSILON, Box, Function
from mpiprobe.krylov.quadrature import Projection

ALIASING = 40  # e⁻⁴⁰ is below rounding
HIGHEST_POWER = 2  # the terms of a higher one fall late, so they would be aliased, and cancel
WIDEST_CONTOUR = 16.0  # on a wider one, the size of f would add rounding to the first terms
POINTS_A_STEP = 8  # on the contour; the last term's rounding is then within e⁵ of the least possible
VISIBLE = 25  # e⁻²⁵ is well above rounding
BETWEEN_SAMPLES = 1.05  # g is smooth on the edge, and the samples crowd where it peaks
STEP_ROUNDING = 16 * EPSILON  # of a step, or of a Fourier transform
_LADDER = np.outer([-1, 1], 2.0 ** -np.arange(4, 17)).ravel()
_ANGLES = np.append(np.linspace(0, 2 * np.pi, 64, endpoint=False), _LADDER)


def singularity(f: Function, z: complex) -> complex:
    """Return the point nearest to z of the pole or the cut of f; infinitely far if it has neither."""
    if not f.slope:
        return complex(math.inf)
    pole = complex(-f.offset / f.slope)
    return complex(z.real, pole.imag) if f.domain != "nonzero" and f.argument(z).real < 0 else pole


def is_expandable(f: Function) -> bool:
    """Return whether f is analytic but for what `singularity` finds. An entire f would cancel too much."""
    is_mild = f.domain != "all" and abs(f.exponent) <= HIGHEST_POWER
    return is_mild and f.kind != "sign" and f.majorant is not None


@dataclass(frozen=True)
class Basis:
    """The disc, and an ellipse inside it. κ is 0 for a circle and ±1 for a segment.

    Its center is `shift` radii from that of the disc, and its farthest point `reach` radii.
    """

    center: complex
    radius: float
    shift: float = 0.0
    kappa: float = 0.0
    reach: float = 1.0

    @property
    def scale(self) -> float:
        return (self.reach - abs(self.shift)) / (1 + abs(self.kappa))

    @property
    def box(self) -> Box:
        x, y = self.center.real, self.center.imag
        return Box(x - self.radius, x + self.radius, y - self.radius, y + self.radius)

    def point(self, u: Array) -> Array:
        return self.center + self.radius * (self.shift + self.scale * (u + self.kappa / u))

    def root(self, z: Array) -> Array:
        """Return the larger u of the two that `point` takes to z."""
        half = ((z - self.center) / self.radius - self.shift) / (2 * self.scale) + 0j
        return half * (1 + np.sqrt(1 - self.kappa / half / half))

    def rate(self, f: Function) -> float:
        """Return the least factor by which the coefficients of f fall from one degree to the next."""
        nearest = singularity(f, self.center + self.radius * self.shift)
        if abs(nearest - self.center) > 2 * WIDEST_CONTOUR * self.radius:
            return WIDEST_CONTOUR
        return min(float(np.abs(self.root(np.array(nearest)))), WIDEST_CONTOUR)

    def distance_from_polynomials(self, f: Function, degree: int) -> float:
        """Return a bound on ‖f(A) − p(A)‖, for Taylor's p of this degree."""
        terms, noise = _series(Basis(self.center, self.radius), f)
        return float(np.abs(terms[degree + 1 :]).sum() + (degree < 0) * abs(terms[0]) + noise[0])


@lru_cache(maxsize=512)
def _series(basis: Basis, f: Function, fewest: int = 64) -> tuple[Array, Array]:
    """Return the aₖ of f = Σ aₖPₖ until they vanish, and their rounding, from samples on the ellipse.

    More points allow a contour nearer the singularity, which keeps the small ones accurate.
    """
    rate = basis.rate(f)
    count = max(2 ** math.ceil(math.log2(4 * ALIASING / math.log(rate))), fewest)
    level = rate * math.exp(-ALIASING / count)
    values = f(basis.point(level * np.exp(2j * np.pi * np.arange(count) / count)))
    falling = level ** -np.arange(count // 2)
    terms = np.fft.fft(values)[: count // 2] / count * falling
    terms[0] /= 2  # P₀ is 2
    # log(1 + ε) is small, and its rounding is not.
    size = np.abs(values).mean() + (f.kind in ("log", "shifted log") and f.slope != 0)
    return terms if f.is_complex or basis.center.imag else terms.real, STEP_ROUNDING * size * falling


def _edge(basis: Basis, steps: int, angle: float, level: float) -> tuple[Array, Array, Array]:
    """Points around the disc that crowd toward this angle; and there 1/Pₛ, and Pₖ/Pₛ in column k.

    Where Pₛ is small, f − p is lost in rounding. So those points move out to the ellipse |u| = level, which
    can only raise the largest |g|.
    """
    u = basis.root(basis.center + basis.radius * np.exp(1j * (angle + _ANGLES)))
    u, degrees = u * np.maximum(level / np.abs(u), 1.0), np.arange(steps + 1)
    falling = np.exp(-np.log(u)[:, None] * degrees)
    mirrored = 1 + np.sign(basis.kappa) ** degrees * abs(basis.kappa) ** degrees * falling**2
    return basis.point(u), falling[:, -1] / mirrored[:, -1], falling[:, ::-1] * mirrored / mirrored[:, -1:]


class Interpolant(NamedTuple):
    """p = Σ terms[k]·Pₖ, the largest |g|, and what rounding adds for each unit of ‖Pₖv‖."""

    terms: Array
    remainder: float
    rounding: Array


@lru_cache(maxsize=2048)
def interpolant(basis: Basis, f: Function, steps: int) -> Interpolant:
    series, noise = _series(basis, f, POINTS_A_STEP << steps.bit_length())
    # At the zeros of Pₛ, Pₖ₊₂ₛ = −κˢPₖ and Pₛ₊ₖ = −κᵏPₛ₋ₖ.
    periods = np.append(series, np.zeros(-len(series) % (2 * steps))).reshape(-1, 2 * steps)
    folded = (-(basis.kappa**steps)) ** np.arange(len(periods)) @ periods
    terms, degrees = folded[: steps + 1], np.arange(steps + 1)
    terms[1:-1] -= basis.kappa ** degrees[-2:0:-1] * folded[:steps:-1]
    nearest = singularity(f, basis.center) - basis.center
    level = basis.rate(f) * math.exp(-VISIBLE / steps)
    z, inverse, ratios = _edge(basis, steps, float(np.angle(nearest)), level)
    remainder = BETWEEN_SAMPLES * float(np.abs(f(z) * inverse - ratios @ terms).max())
    # The later steps carry a step's error along as a resolvent would.
    growth = 1 + (abs(basis.center) + basis.radius) / (abs(nearest) - basis.radius)
    rounding = STEP_ROUNDING * growth * np.abs(terms) + noise[: steps + 1]
    rounding[0] = noise[0]
    return Interpolant(terms, remainder, rounding)


@dataclass
class Moments(Projection):
    """v*Pₖv and ‖Pₖv‖, in column k. The disc stands in for the `spectrum`, and avoids f's singularities."""

    basis: Basis
    moments: Array
    lengths: Array
    _latest: tuple[Function, tuple[Array, Array, Array]] | None = field(default=None, repr=False)

    @property
    def nodes(self) -> Array:
        return np.empty((len(self.steps), 0))

    def head(self, steps: Array | int, lanes: Array | slice = slice(None)) -> "Moments":
        kept = np.minimum(self.steps[lanes], steps)
        moments, lengths = (array[lanes, : kept.max() + 1] for array in (self.moments, self.lengths))
        return Moments(self.squares[lanes], kept, self.exact[lanes], self.basis, moments, lengths)

    @cached_property
    def _step_counts(self) -> tuple[Array, Array]:
        return np.unique(self.steps, return_inverse=True)

    def _by_lane(self, f: Function) -> tuple[Array, Array, Array]:
        """Return the fields of the interpolants, with a row for each lane."""
        if not self._latest or self._latest[0] is not f:
            counts, which = self._step_counts
            found = [interpolant(self.basis, f, count) for count in counts.tolist()]
            terms = np.zeros((len(found), counts[-1] + 1), found[0].terms.dtype)
            rounding, remainders = np.zeros(terms.shape), np.array([one.remainder for one in found])
            for k, one in enumerate(found):
                terms[k, : counts[k] + 1], rounding[k, : counts[k] + 1] = one.terms, one.rounding
            self._latest = f, (terms[which], remainders[which], rounding[which])
        return self._latest[1]

    def of_polynomial(self, f: Function, degree: int) -> Array:
        """Return the coefficients, for every lane, of a polynomial of this degree that is near f."""
        terms = interpolant(self.basis, f, degree + 1).terms[: min(degree + 1, self.moments.shape[1])]
        return np.pad(terms, (0, self.moments.shape[1] - len(terms)))

    def coefficients(self, f: Function) -> Array:
        """Return the coefficients of the Pₖv, which are not orthonormal."""
        return self._by_lane(f)[0]

    def forms(self, f: Function) -> Array:
        return (self.coefficients(f) * self.moments).sum(axis=1)

    def magnitudes(self, f: Function, products: bool) -> tuple[Array, Array]:
        terms, _, rounding = self._by_lane(f)
        lengths = self.lengths if products else self.lengths * np.sqrt(self.squares)[:, None]
        return (np.abs(terms) * lengths).sum(axis=1), (rounding * lengths).sum(axis=1)

    def require_domain(self, f: Function) -> None:
        return

    def form_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        return np.zeros(len(self.steps)), np.sqrt(self.squares) * self.product_error(f, spectrum)[1]

    def product_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        return self.steps, self._by_lane(f)[1] * self.lengths[np.arange(len(self.steps)), self.steps]
