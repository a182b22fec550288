"""log det B for the preconditioned matrix of an incomplete factor, and its derivative. Calls are collective.

    tr log B = tr (B − I) + tr (log B − B + I).

The linear term has most of the variance and takes half a step, so many vectors of signs sample it alone.
A few deep vectors run Lanczos, and sample both terms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiprobe import randomness
from mpiprobe.accuracy.errorbar import Estimate, half_width, sampling_error
from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.deflated import Deflated
from mpiprobe.factors.incomplete.derivative import Images, Pair
from mpiprobe.functions import EPSILON
from mpiprobe.kernels.incomplete import BATCHES
from mpiprobe.krylov.deflated import Run
from mpiprobe.krylov.gauss import Gauss

FEWEST_VECTORS = 16  # of the first block; they prove the matrix definite, and tell a variance well enough
# The lowest mode is mixed with all the others, so its eigenvalue is known to about this many rounding units.
MODE_ROUNDING = 2
LINEAR_AT_ONCE = 4  # blocks in one pass over the factor's seeds, which take longer to read than a block does


@dataclass(frozen=True)
class Design:
    """The numbers of `deep` and of `linear` vectors, and the `steps` of a deep one."""

    deep: int
    linear: int
    steps: int


class Remainder:
    """The samples so far of `matrix`, whose A has a unit diagonal and about this `norm`.

    The vectors depend on `seed` alone. Construction starts the first block, which `look`
    extends. After `settle`, the eigenvalues are known to be above `low`, and `add` takes more vectors.
    """

    def __init__(self, matrix: Deflated, norm: float, seed: int) -> None:
        self.matrix, self.norm, self.seed, self._series = matrix, norm, seed, 0
        self.n, self.low, self.steps = matrix.factor.n, 0.0, 0
        self.deep, self.linear = np.empty((0, 3)), np.empty(0)  # linear terms, remainders, truncation errors
        # A derivative keeps five blocks for each step, so its deep blocks are narrow.
        self._deep_width = FEWEST_VECTORS if matrix.factor.retains else matrix.width
        self._first = self._run(0, FEWEST_VECTORS)
        self.rule = matrix.comm.bcast(self._first.rule(1))
        self.growth = self._first.growth()

    def _signs(self, block: Array, is_deep: bool, first: int) -> None:
        self.matrix.signs(block, randomness.stream(self.seed, randomness.SIGNS, self._series, is_deep, first))

    def _run(self, first: int, width: int, keep: bool = False) -> Run:
        self._signs(self.matrix.scratch(0, width), True, first)
        return Run(self.matrix, width, self.n, keep)

    def _blocks(self, is_deep: bool, first: int, end: int) -> list[tuple[int, int]]:
        """Return the first vector and the width of each block.

        They are the same however the vectors were added.
        """
        width, start = self._deep_width if is_deep else self.matrix.width, FEWEST_VECTORS * is_deep
        blocks = [(0, FEWEST_VECTORS)] * is_deep + [(at, width) for at in range(start, end, width)]
        return [block for block in blocks if block[0] >= first]

    def rounded(self, design: Design) -> Design:
        """Return a design with whole blocks, and no fewer vectors than there are. Not collective."""
        deep, linear = max(design.deep, len(self.deep), FEWEST_VECTORS), max(design.linear, len(self.linear))
        width = self.matrix.width
        return Design(
            deep + -(deep - FEWEST_VECTORS) % self._deep_width, linear + -linear % width, design.steps
        )

    @property
    def design(self) -> Design:
        return Design(len(self.deep), len(self.linear), self.steps)

    def look(self, steps: int) -> Gauss:
        """Extend the first block's `rule` to `steps` steps, and its proof of the `low` end."""
        self.rule = self.matrix.comm.bcast(self._first.rule(max(steps, self.rule.steps)))
        self.low = self.matrix.comm.bcast(self.rule.lower_end()) if self.least > 0 else 0.0
        return self.rule

    @property
    def least(self) -> float:
        """The least Ritz value so far, or NaN if the solves have overflowed."""
        return (
            float(self.rule.nodes.min()) if np.isfinite(self.rule.alpha + self.rule.beta).all() else math.nan
        )

    def variances(self) -> tuple[float, float]:
        """Return about those of a vector's linear term and remainder, from the first block's spectrum."""
        rule, nodes = self.rule, self.rule.nodes
        linear = 2 * self.n * float(np.mean((rule.alpha[:, 0] - 1) ** 2 + rule.beta[:, 0] ** 2))
        remainder = 2 * rule.mean((np.log(nodes) - nodes + 1) ** 2)
        return linear, remainder

    def truncation(self, rule: Gauss) -> Array:
        """Return how much too large each of the rule's remainders may be. Not collective."""
        least = rule.nodes.min()
        if not (self.low > 0 and least > 0):
            return np.full(len(rule.alpha), np.inf)
        return np.maximum(
            rule.remainder - rule.least_remainder(self.low if self.low < least else least / 2), 0.0
        )

    def _record(self, rule: Gauss) -> None:
        with np.errstate(invalid="ignore"):
            found = np.column_stack([rule.linear, rule.remainder, self.truncation(rule)])
        self.deep = np.vstack([self.deep, self.matrix.comm.bcast(found)])

    def settle(self, steps: int) -> None:
        """Take the first block's samples after `steps` steps, which all later ones take too."""
        self.steps = steps
        self._record(self.look(steps).head(steps))
        del self._first

    def add(self, design: Design, go_on: Callable[[int, int], bool] = lambda done, total: True) -> None:
        """Run the vectors of a `rounded` design that have not run, while `go_on` says so of the counts."""
        matrix = self.matrix
        blocks = [
            (at / design.deep, True, at, width)
            for at, width in self._blocks(True, len(self.deep), design.deep)
        ]
        blocks += [
            (at / design.linear, False, at, w)
            for at, w in self._blocks(False, len(self.linear), design.linear)
        ]
        for _, is_deep, first, width in sorted(blocks):
            if not go_on(len(self.deep) + len(self.linear), design.deep + design.linear):
                return
            if is_deep:
                self._record(self._run(first, width).rule(self.steps))
            else:
                self._signs(block := matrix.scratch(0, width), False, first)
                forms = matrix.apply(block, Images(block, block), None)
                self.linear = np.append(self.linear, matrix.comm.bcast(forms) - self.n)

    @property
    def inverse_trace(self) -> float:
        """About tr A⁻¹, and no less."""
        matrix, least = self.matrix, self.low or self.least
        return float(
            self.n * self.growth / min(least, 1.0) + np.sum(matrix.mode_squares / matrix.mode_values)
        )

    def rounding(self) -> float:
        """Return what rounding may add to the estimate. Not collective.

        Rounding A's entries moves log det A by ε‖A‖·tr A⁻¹. The solves' own rounding is random but for that
        of the scalings, and its square adds to each form.
        """
        unit, trace = float(np.finfo(self.matrix.dtype).eps), abs(self.inverse_trace)
        return (2 * EPSILON + unit**2) * self.norm * trace + unit * (self.n / 4 + 2 * math.sqrt(trace))

    def mode_rounding(self) -> float:
        """Return what rounding may add to a derivative through the modes, relative to it. Not collective."""
        matrix = self.matrix
        return MODE_ROUNDING * float(np.finfo(matrix.dtype).eps / matrix.mode_values.min(initial=1.0))

    @property
    def known(self) -> float:
        """The part of log det A that is not sampled."""
        return self.matrix.factor.offset + float(np.log(self.matrix.mode_values).sum())

    def estimate(self) -> Estimate:
        """Return log det A. Not collective."""
        linear, remainder, truncation = self.deep.T
        counts = np.array([len(linear), len(self.linear)])
        shares = counts / counts.sum()
        groups = [remainder + shares[0] * linear, shares[1] * self.linear][: 1 + bool(counts[1])]
        value = self.known + sum(map(np.mean, groups))

        # An eigenvalue far from 1 skews the samples, and gives them a variance that a few can all miss.
        ends = self.rule.nodes.min(), self.rule.nodes.max()
        far = float(np.max(np.abs(np.log(ends) - shares[1] * (np.array(ends) - 1))))
        variances = np.array([[np.var(group, ddof=1)] for group in groups])
        width, deviation = half_width(variances, counts[: len(groups)], far)
        width = np.maximum(width, sampling_error(np.zeros((counts[0], 1)), 1, 0.0, math.sqrt(2) * far)[0])
        size = abs(value) + self.n
        parts = np.array([[value], [truncation.mean()], [self.rounding() + 4 * EPSILON * size], [size]])
        return Estimate(parts[0], width, parts[1], parts[2], parts[3], deviation)

    def differentiate(
        self,
        design: Design,
        take: Callable[[list[Pair], float, bool], None],
        go_on: Callable[[int, int], object],
        series: int = 0,
    ) -> None:
        """Pass all pairs of the estimate with this `design` to `take`, as `Derivative.add` takes them.

        Each batch of lanes has the derivative of an estimate of its own. `go_on` learns of the counts.
        Each `series` has vectors of its own, and the first has those of the estimate.
        """
        matrix, total, self._series = self.matrix, design.deep + design.linear, series
        if matrix.modes is not None:
            take([matrix.mode_pair()], 1.0, True)
        for first, width in self._blocks(True, 0, design.deep):
            go_on(first, total)
            pairs = self._run(first, width, keep=True).pairs(design.steps, 1 / design.deep, 1 / total)
            take(pairs, BATCHES, False)
        blocks = self._blocks(False, 0, design.linear)
        for at in range(0, len(blocks), LINEAR_AT_ONCE):
            go_on(design.deep + blocks[at][0], total)
            pairs = []
            for k, (first, width) in enumerate(blocks[at : at + LINEAR_AT_ONCE]):
                images = Images(matrix.scratch(2 * k, width), matrix.scratch(2 * k + 1, width))
                self._signs(images.solved, False, first)
                matrix.apply(images.solved, images, None, with_product=True)
                pairs.append((images, images))
            take(pairs, BATCHES / total, False)
