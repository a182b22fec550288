"""An interval around the spectrum of a Hermitian matrix, which the truncation error needs.

Ritz values lie inside the spectrum and prove nothing about its ends. But a Lanczos run also bounds the
weight that its start vector can have beyond any point (Chebyshev, Markov and Stieltjes), and a random
vector gives every eigenvector some weight. Where the bound is smaller still, no eigenvalue lies.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import logsumexp

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.errors import Indefinite, OutsideDomain, Singular
from mpiprobe.functions import NEGATIVE, Box, Function
from mpiprobe.kernels.dense import pivots
from mpiprobe.krylov.features import sample
from mpiprobe.krylov.groups import EngineGroups
from mpiprobe.krylov.quadrature import Tridiagonal

LANES = 4
MOST_STEPS = 20_000
# With entries uniform on [-1, 1], an eigenvector has less weight in 4 vectors with probability under 5e-4.
LEAST_WEIGHT = 0.02
SINGULAR = 1e-14  # of the norm
POLISH_STEPS = 200  # for narrowing an interval that would already do
LOOSE_INTERVAL = 1.1  # times the width of the spectrum

Verdict = Literal["clear", "open", "singular", "indefinite"]


@dataclass(frozen=True)
class Spectrum:
    """low ≤ λ_min ≤ inner_low and inner_high ≤ λ_max ≤ high.

    `gap` says what is known of a singularity of f between the inner ends.
    """

    low: float
    high: float
    inner_low: float
    inner_high: float
    steps: int = 0
    gap: Verdict = "open"

    def _arguments(self, f: Function) -> tuple[Array, Array, float]:
        """Return the outer and inner ends of f's argument, each sorted, and the size of its rounding."""
        outer, inner = np.sort(np.real(f.argument(np.array([[self.low, self.high], self.inner]))), axis=1)
        scale = abs(f.offset) + abs(f.slope) * max(abs(self.inner_low), abs(self.inner_high))
        if f.domain == "nonzero" and inner.sum() < 0:
            outer, inner = -outer[::-1], -inner[::-1]
        return outer, inner, scale

    @property
    def inner(self) -> list[float]:
        return [self.inner_low, self.inner_high]

    def pole(self, f: Function) -> tuple[float, float]:
        """Return where f's argument is zero, and how near to that an eigenvalue counts as singular."""
        return -np.real(f.offset) / f.slope, SINGULAR * self._arguments(f)[2] / abs(f.slope)

    def surrounds_pole(self, f: Function) -> bool:
        """An inner end at the pole counts: it may be a diagonal entry, with eigenvalues on both sides."""
        _, inner, scale = self._arguments(f)
        return f.domain == "nonzero" and not complex(f.offset).imag and inner[0] <= SINGULAR * scale

    def verdict(self, f: Function) -> Verdict:
        """Return whether f is defined on the spectrum."""
        outer, inner, scale = self._arguments(f)
        if f.domain == "all" or complex(f.offset).imag:
            return "clear"
        if self.surrounds_pole(f):
            return self.gap
        if inner[0] < -NEGATIVE * scale:
            return "indefinite"
        if f.domain == "nonnegative" or outer[0] > SINGULAR * scale:
            return "clear"
        return "singular" if inner[0] <= SINGULAR * scale else "open"

    def is_open(self, functions: Sequence[Function]) -> bool:
        return any(self.verdict(f) == "open" for f in functions)

    def is_tight(self, f: Function) -> bool:
        """Return whether a narrower interval would save few steps."""
        outer, inner, _ = self._arguments(f)
        if not f.monotone:
            # f is judged on all of the interval, and a callable is most often singular at zero.
            if self.low < 0.1 * self.inner_low > 0 and not np.isfinite(sample(f, np.zeros(1))).all():
                return False
            return self.high - self.low <= LOOSE_INTERVAL * (self.inner_high - self.inner_low)
        if f.domain == "nonnegative" or self.verdict(f) != "clear" or self.surrounds_pole(f):
            return True
        if f.domain == "all":
            return bool(self.steps and outer[1] - inner[1] <= 1)
        return bool(outer[0] >= min(0.1 * inner[0], 1e-4 * outer[1]))

    def box(self, functions: Sequence[Function]) -> Box:
        """Return the interval.

        Where a singularity is not ruled out, it stops at what rounding could tell apart.
        """
        low, high = self.low, self.high
        for f in functions:
            if self.verdict(f) == "open" and not self.surrounds_pole(f):
                pole, margin = self.pole(f)
                low, high = (pole + margin, high) if pole < self.inner_low else (low, pole - margin)
        return Box(low, high)

    def require_defined(self, f: Function) -> None:
        verdict = self.verdict(f)
        if verdict == "indefinite":
            raise Indefinite(
                f"the matrix is indefinite: it has a negative eigenvalue, outside the domain of {f.name}; "
                "a shift may help, and logdet's method direct takes any nonsingular matrix"
            )
        if verdict == "singular":
            where = f" after the shift by {-f.offset:g}" if f.offset else ""
            raise (OutsideDomain if f.offset else Singular)(
                f"the matrix is singular to working precision{where}, so {f.name} is not defined on it; "
                "a shift may help"
            )


def _weight_bound(run: Tridiagonal, x: float) -> float:
    """Return the most weight that the start vectors have at x, or beyond it if x is outside the Ritz values.

    For one vector v, that weight is at most the Christoffel function ‖v‖² / Σₖ pₖ(x)², where p₀ = 1, p₁, …
    are the orthonormal polynomials of its Lanczos run. With dₖ the pivots of T − xI, they satisfy
    |pₖ(x)| = |pₖ₋₁(x)|·|dₖ|/βₖ. They grow exponentially away from the spectrum, so logarithms are summed.
    """
    total = 0.0
    factors = pivots(run.alpha, run.beta, x)
    for lane in np.flatnonzero(~run.exact):
        size = run.steps[lane] - 1
        with np.errstate(all="ignore"):
            logs = np.cumsum(np.log(np.abs(factors[lane, :size] / run.beta[lane, :size])))
        total += run.squares[lane] * math.exp(-logsumexp(2 * np.append(logs[np.isfinite(logs)], 0.0)))
    return total


def _ritz(run: Tridiagonal, which: int | tuple[float, float]) -> Array:
    """Return each lane's lowest (0) or highest (-1) Ritz value, or those in an interval, by bisection."""
    found = []
    for lane, size in enumerate(run.steps):
        alpha, beta = run.alpha[lane, :size], run.beta[lane, : size - 1]
        scale = max(np.abs(alpha).max(), np.abs(beta).max(initial=1e-300))
        select, ends = ("i", [which % size] * 2) if isinstance(which, int) else ("v", np.array(which) / scale)
        found.append(scale * eigvalsh_tridiagonal(alpha / scale, beta / scale, select, ends, tol=1e-17))
    return np.concatenate(found)


def _certified_end(run: Tridiagonal, inner: float, outer: float) -> float:
    """Return the point nearest to `inner`, on the way to `outer`, that has no eigenvalue beyond it."""
    good, bad = 0.0, 56.0  # in halvings of the way
    for _ in range(8):
        middle = (good + bad) / 2
        clear = _weight_bound(run, inner + (outer - inner) * 2**-middle) < LEAST_WEIGHT
        good, bad = (middle, bad) if clear else (good, middle)
    return inner + (outer - inner) * 2**-good


def _schedule(most: int) -> Iterator[int]:
    steps = 8
    while steps < most:
        yield steps
        steps += steps // 3
    yield most


def random_run(groups: EngineGroups, seed: int, schedule: Iterator[int]) -> Iterator[Tridiagonal]:
    """Collective on the group. Lanczos from LANES random vectors, or as many as a block holds."""
    lanes, ids = min(LANES, groups.lanczos.width), groups.group.ids

    def fill(block: Array) -> None:
        for lane in range(lanes):
            block[:, lane] = (
                2 * randomness.uniform(randomness.stream(seed, randomness.SPECTRUM, lane), ids) - 1
            )
        if lanes < LANES:  # fewer vectors miss an eigenvector more often, so ask for a smaller weight
            block *= 400.0

    return cast(Iterator[Tridiagonal], groups.lanczos.grow(fill, lanes, schedule))


def narrow(
    known: Spectrum,
    groups: EngineGroups,
    functions: Sequence[Function],
    seed: int,
    most: int,
    closeness: float = 0.0,
) -> Iterator[Spectrum]:
    """Collective. Yield ever narrower intervals, until each function is known to be defined there or not.

    For a positive spectrum, it goes on until each outer end is within the ratio `closeness` of the inner.
    """
    world = groups.group.world

    def settled(spectrum: Spectrum) -> bool:
        decided = not spectrum.is_open(functions)
        close = not closeness or (
            spectrum.low >= closeness * spectrum.inner_low
            and spectrum.inner_high >= closeness * spectrum.high
        )
        tight = close and all(map(spectrum.is_tight, functions))
        return decided and (spectrum.steps >= POLISH_STEPS or tight)

    if settled(known):
        return
    for run in random_run(groups, seed, _schedule(most)):
        inner_low = min(known.inner_low, _ritz(run, 0).min())
        inner_high = max(known.inner_high, _ritz(run, -1).max())
        margin = 0.25 * SINGULAR * max(abs(inner_low), abs(inner_high))
        low = max(known.low, _certified_end(run, inner_low, known.low) - margin)
        high = min(known.high, _certified_end(run, inner_high, known.high) + margin)
        spectrum = Spectrum(
            float(low), float(high), float(inner_low), float(inner_high), int(run.steps.max())
        )
        for f in filter(spectrum.surrounds_pole, functions):
            pole, rounding = spectrum.pole(f)
            if len(_ritz(run, (pole - rounding, pole + rounding))):
                spectrum = replace(spectrum, gap="singular")
            elif _weight_bound(run, pole) < LEAST_WEIGHT:
                spectrum = replace(spectrum, gap="clear")
        # Every group ran the same vectors; one speaks for all.
        spectrum, exact = world.bcast((spectrum, bool(run.exact.all())))
        yield spectrum
        if exact or settled(spectrum):
            return
