"""Unbiased samples of the diagonal of A⁻¹ = GᵀB⁻¹G, most of which take one triangular solve.

For random signs z and a polynomial h, the squares of Gᵀh(B)z have the mean diag(Gᵀh(B)²G). Their relative
variance is at most 2, however far the entries of A⁻¹ reach. On the spectrum of B,

    1/λ ≈ 1 + a(λ)² + b(λ)² − c(λ)²,    with  c(λ) = (λ − 1 + η)/√(4η).

The 1 is nearly all of it, and gets many samples. The other terms are small, and so is their variance.
They get few samples, which take a product with B for each degree.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from mpiprobe import randomness
from mpiprobe.accuracy.errorbar import MOST_SKEWNESS
from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.factor import LANES, IncompleteFactor
from mpiprobe.kernels.blocks import combine
from mpiprobe.kernels.incomplete import zero_block
from mpiprobe.kernels.recurrence import blend
from mpiprobe.parallel.collective import all_sum

SAMPLED_VECTORS = 48
TANGENT = 0.1  # η: c² touches λ − 1 at 1 + η, and is small where most eigenvalues of B are
LARGEST_BIAS = 0.006  # from 0.007 on, a² + b² would have to be negative somewhere
# A cheap sample splits the rows among 16 vectors, so that neighbors add no noise. Three for each dear sample
# balance their variances and costs, at fine and coarse factors.
CHEAP_SAMPLES = 3
CHEAP_SOLVES = SAMPLED_VECTORS // 3  # in the time of other solves, since their kernel is so much faster
FEWEST_SAMPLES = 32  # squares are skewed, and a mean of fewer is too far from normal
FILTERED = 8  # times the low end; the search for modes damps what lies above, by about a thousand
FAINTEST = 1e-6  # of the strongest mode's square; so the modes are orthonormal to about 1e-10
MOST_DEGREE = 400  # finding roots costs its cube
CHECK_POINTS = 16  # for each degree, which finds the greatest bias to within 2%


def degree_for(low: float, high: float, bias: float) -> int:
    """Of a and b, on this interval and with this relative error."""
    rate = 2 * math.atanh(math.sqrt(low / high))
    return max(math.ceil((math.acosh(1 / bias) / rate - 1) / 2), 1)


def tangent(eigenvalues: Any) -> Any:
    """c, of numbers or of a polynomial."""
    return (eigenvalues - 1 + TANGENT) / math.sqrt(4 * TANGENT)


def skewness(variances: Array) -> Array:
    """A limit for that of a sample of each entry, from its variance over its square.

    What exceeds the variance of the cheap samples may be that of a single square.
    """
    cheap = 2 / SAMPLED_VECTORS
    return MOST_SKEWNESS * (1 - cheap / np.fmax(variances, cheap)) ** 1.5


@dataclass(frozen=True)
class Sampler:
    """For a B with its spectrum between `low` and `high`, with a relative error of about `goal`."""

    low: float
    high: float
    goal: float
    single: bool = False  # whether the cheap samples are in single precision

    @classmethod
    def around(cls, low: float, high: float, goal: float) -> "Sampler":
        return cls(min(low, 1 - TANGENT), max(high, 1 + TANGENT), min(goal, LARGEST_BIAS))

    @property
    def degree(self) -> int:
        return degree_for(self.low, self.high, self.goal)

    @cached_property
    def coefficients(self) -> Array:
        """Of a, b and c, in rows, in the interval's Chebyshev polynomials.

        With Chebyshev's approximation q of 1/λ, q − 1 + c² is positive on the whole real line. So it is
        |a + ib|², where a + ib has its roots in the upper half-plane.
        """
        ends, degree = [self.low, self.high], self.degree
        residual, c = Chebyshev.basis(2 * degree + 1, ends), tangent(Chebyshev.identity(ends))
        squares = Chebyshev.interpolate(
            lambda x: (1 - residual(x) / residual(0.0)) / x - 1 + c(x) ** 2, 2 * degree, ends
        )
        roots = chebyshev.chebroots(squares.coef).astype(complex)
        roots = roots[roots.imag > 0]

        def root(x: Array) -> Array:
            phases = np.angle(x[:, None] - roots).sum(axis=1)
            return np.sqrt(chebyshev.chebval(x, squares.coef)) * np.exp(1j * phases)

        both = chebyshev.chebinterpolate(root, degree)
        return np.array([both.real, both.imag, np.pad(c.coef, (0, degree - 1))])

    @cached_property
    def bias(self) -> float:
        """The greatest relative error in 1/λ, and so in the mean of any entry, as a share of that mean."""
        x = np.cos(np.linspace(0, np.pi, CHECK_POINTS * (2 * self.degree + 1)))
        a, b, c = chebyshev.chebval(x, self.coefficients.T)
        eigenvalues = (self.high + self.low + x * (self.high - self.low)) / 2
        return 1.02 * float(np.abs(1 / (eigenvalues * (1 + a**2 + b**2 - c**2)) - 1).max())

    @property
    def solves(self) -> int:
        """The triangular solves for one sample, counted by the vector."""
        return CHEAP_SOLVES + 2 * self.degree + 1


class Samples:
    """The sampler at work with one group's factor. All calls are collective on the group.

    Before vectors are squared, `project` changes them in place, and `combine` gives those to square instead.
    """

    def __init__(
        self,
        sampler: Sampler,
        factor: IncompleteFactor,
        seed: int,
        project: Callable[[Array], None] | None,
        combine: Callable[[Array], Array] | None,
    ) -> None:
        self.sampler, self.factor, self._seed = sampler, factor, seed
        self._project, self._combine = project, combine

    def _chebyshev(self, start: Array, low: float) -> Iterator[tuple[Array, Array]]:
        """Tₖ(B) times a block, and Gᵀ times that as a work array, for the interval from `low` up."""
        factor, width = self.factor, start.shape[1]
        x, y, u, v = factor.slotted(start), *(factor.block(width) for _ in range(3))
        middle, radius = (self.sampler.high + low) / 2, (self.sampler.high - low) / 2
        for k in range(self.sampler.degree + 1):
            if k:
                factor.multiply(u, v)
                factor.forward(v)
                factors = np.outer([min(k, 2) / radius, -min(k, 2) * middle / radius, -1.0], np.ones(width))
                combine(y, [v, x, y], factors, factor.order.count, factor.bits)
                x, y = y, x
            factor.backward(x, u)
            yield x, u

    @cached_property
    def _modes(self) -> Array:
        """Orthonormal vectors near the lowest eigenvectors of B, which the factor misses most."""
        cut = min(FILTERED * self.sampler.low, 1.0)
        *_, (x, _) = self._chebyshev(self.factor.apply(self.factor.noise()), cut)
        x = self.factor.unslotted(x, LANES)
        squares, directions = self.factor.comm.bcast(np.linalg.eigh(all_sum(self.factor.comm, x.T @ x)))
        kept = squares > FAINTEST * squares[-1]
        return x @ (directions[:, kept] / np.sqrt(squares[kept]))

    def _signs(self, batch: range, width: int) -> Array:
        """Random signs, but for their parts along the `_modes`, which are ±1 and not normal numbers.

        E zzᵀ is still I. A mode that would add the same noise to all entries now adds none.
        """
        ids, modes = self.factor.ids, self._modes
        z, wanted = np.zeros((len(ids), width)), np.zeros((modes.shape[1], width))
        for lane, number in enumerate(batch):
            key = randomness.stream(self._seed, randomness.SIGNS, number)
            z[:, lane] = randomness.signs(key, ids)
            wanted[:, lane] = randomness.signs(key, self.factor.n + np.arange(len(wanted)))
        z += modes @ (wanted - all_sum(self.factor.comm, modes.T @ z))
        return z

    def _own_rows(self, work: Array) -> Array:
        rows = self.factor.unslotted(work, work.shape[1])
        if self._project is not None:
            self._project(rows)
        return rows if self._combine is None else self._combine(rows)

    def _dear(self, batch: range) -> Array:
        """The squares of Gᵀa(B)z and Gᵀb(B)z, less those of Gᵀc(B)z."""
        width = len(batch) + -len(batch) % LANES
        terms, ones = [zero_block(self.factor.size, width) for _ in range(3)], np.ones(width)
        steps = self._chebyshev(self._signs(batch, width), self.sampler.low)
        for (_, u), weights in zip(steps, self.sampler.coefficients.T, strict=True):
            for term, weight in zip(terms, weights, strict=True):
                if weight:
                    blend(term, ones, term, weight * ones, u)
        a, b, c = (np.square(rows, out=rows) for rows in map(self._own_rows, terms))
        a += b
        a -= c
        return a

    def draw(self, batch: range) -> Array:
        """A column for each sample of the batch."""
        samples, precision = self._dear(batch), np.dtype(np.float32 if self.sampler.single else float)
        work = zero_block(self.factor.size, SAMPLED_VECTORS * precision.itemsize // 8).view(precision)
        for k, number in enumerate(batch):
            key, ids = randomness.stream(self._seed, randomness.SIGNS, number, 0), self.factor.order.slot_ids
            slots, work[:] = np.flatnonzero(ids >= 0), 0.0
            for group in range(CHEAP_SAMPLES):
                work[slots, 16 * group + (slots + group * (slots // 16)) % 16] = randomness.signs(
                    key, 3 * ids[slots] + group
                )
            self.factor.backward(work, work)
            rows = self._own_rows(work)
            samples[:, k] += np.einsum("ij,ij->i", rows, rows) / CHEAP_SAMPLES
        return samples
