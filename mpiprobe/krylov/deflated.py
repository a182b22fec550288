"""Lanczos runs on the deflated matrix B' of an incomplete factor, and their derivative.

Calls are collective.
"""

import math

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.deflated import Deflated
from mpiprobe.factors.incomplete.derivative import Images, Pair
from mpiprobe.krylov.gauss import Gauss

# A lane whose space is exhausted goes on with a zero vector. It is tied to the steps before by a link that
# changes no value, and to the later ones by one that a derivative can be divided by.
FAINT_LINK, IDLE_LINK = 1e-8, 0.1
ROOT_ERROR = {4: 1e-6, 8: 1e-10}  # relative, by the bytes of a number
MOST_ROOT_STEPS = 1000
NEGLIGIBLE_STEP = 1e-9  # a step that adds less to f(B)z than this is left out of a derivative


def inverse_root(matrix: Deflated, block: Array) -> Array:
    """Return B'^(-1/2)·block in a scratch block.

    The recurrence runs twice, so that its vectors need no room.
    """
    width, squares = block.shape[1], matrix.combine(matrix.scratch(0, block.shape[1]), [block], [1.0])
    run, steps = Run(matrix, width, squares), 2
    while True:
        weights = matrix.comm.bcast(run.rule(steps).inverse_root())
        if steps >= MOST_ROOT_STEPS or np.abs(weights[:, -1]).max() <= ROOT_ERROR[matrix.dtype.itemsize]:
            break
        steps = math.ceil(1.1 * steps)
    matrix.combine(matrix.scratch(0, width), [block], [1.0])
    run, total = Run(matrix, width, squares), matrix.scratch(4, width)
    for k in range(steps):
        if k:
            run.step()
        weight = np.sqrt(squares) * weights[:, k] * run.unit(k)
        matrix.combine(total, [run.vectors[k], total][: 1 + bool(k)], [weight, 1.0][: 1 + bool(k)])
    return total


class Run:
    """The recurrence from the scratch block 0 of `matrix`, which the caller has filled.

    It overwrites that block, unless it is to `keep` all its vectors and their images.
    """

    def __init__(self, matrix: Deflated, width: int, squares: Array | float, keep: bool = False) -> None:
        self.matrix, self._width, self._keep, self._taken = matrix, width, keep, 0
        self.vectors, self.lengths = [self._block()], [np.sqrt(np.broadcast_to(squares, width))]
        self._images: list[Images] = []
        self._alpha: list[Array] = []
        self._beta: list[Array] = []

    def _block(self) -> Array:
        self._taken += 1
        return self.matrix.scratch(self._taken - 1, self._width)

    def unit(self, k: int) -> Array:
        """Return what turns `vectors[k]` into unit vectors. Not collective."""
        return np.divide(1, self.lengths[k], out=np.zeros(self._width), where=self.lengths[k] > 0)

    def step(self) -> None:
        k, vectors = len(self._alpha), self.vectors
        if self._keep or not k:
            self._images.append(Images(self._block(), self._block()))
        following = self._block() if self._keep or not k else vectors[k - 1]
        whole = following if self._keep and self.matrix.modes is not None else self._images[-1].product
        unit, is_idle = self.unit(k), self.lengths[k] == 0
        alpha = self.matrix.apply(vectors[k], self._images[-1], whole) * unit**2 + is_idle
        terms, weights = [whole, vectors[k]], [unit, -alpha * unit]
        if k:
            terms, weights = (
                [*terms, vectors[k - 1]],
                [*weights, -self._beta[-1] * self.unit(k - 1) * ~is_idle],
            )
        length = np.sqrt(self.matrix.combine(following, terms, weights))
        length[length <= FAINT_LINK] = 0.0
        self._alpha.append(alpha)
        self._beta.append(np.where(is_idle, IDLE_LINK, np.maximum(length, FAINT_LINK)))
        self.vectors.append(following)
        self.lengths.append(length)

    def growth(self) -> float:
        """Return ‖Gᵀz‖²/‖z‖², just after the first step."""
        solved = self._images[0].solved
        return float(self.matrix.combine(solved, [solved], [1.0]).sum() / np.sum(self.lengths[0] ** 2))

    def rule(self, steps: int) -> Gauss:
        """Return the rules after `steps` steps, for vectors of signs."""
        while len(self._alpha) < steps:
            self.step()
        return Gauss(self.matrix.factor.n, np.array(self._alpha[:steps]).T, np.array(self._beta[:steps]).T)

    def pairs(self, steps: int, of_remainder: float, of_linear: float) -> list[Pair]:
        """Return pairs (a, v) whose aᵀ dB v add up to the derivative of the rule's two weighted terms.

        With the Lanczos vectors vₖ, and W and c from `Gauss.derivative`, they follow from the recurrence run
        backward: βₖ₋₁aₖ₋₁ = (B' − αₖ)aₖ − βₖaₖ₊₁ + cₖv₀ + βₘ₋₁Wₖ,ₘ₋₁vₘ, and aₘ₋₁ = Σ Wₘ₋₁,ₖvₖ.
        """
        matrix, n, rule = self.matrix, self.matrix.factor.n, self.rule(steps)
        sizes = np.abs(rule.derivative(1.0, 1.0)[1]).max(axis=0)
        rule = rule.head(
            m := matrix.comm.bcast(1 + int(np.max(np.flatnonzero(sizes > NEGLIGIBLE_STEP), initial=0)))
        )
        by_entry, first_row = rule.derivative(of_remainder, of_linear)
        # A block holds aₖ times scales[k], so that its pair needs no weights of its own.
        scales = [n / np.where(length > 0, length, 1.0) for length in self.lengths]
        later, block, whole, pairs = self._block(), self._block(), self._block(), []
        weights = [by_entry[:, m - 1, k] * self.unit(k) * scales[m - 1] for k in range(m)]
        matrix.combine(block, self.vectors[:m], weights)
        for k in reversed(range(m)):
            images = Images(self._block(), self._block())
            product = images.product if matrix.modes is None else whole
            matrix.apply(block, images, product)
            pairs.append((images, self._images[k]))
            if k:
                terms = [product, block, self.vectors[0], self.vectors[m], later][: 4 + (k + 1 < m)]
                weights = [
                    1 / scales[k],
                    -rule.alpha[:, k] / scales[k],
                    first_row[:, k] * self.unit(0),
                    rule.beta[:, -1] * by_entry[:, k, m - 1] * self.unit(m),
                    -rule.beta[:, k] / scales[k + 1],
                ][: len(terms)]
                matrix.combine(later, terms, [w * scales[k - 1] / rule.beta[:, k - 1] for w in weights])
                block, later = later, block
        return pairs
