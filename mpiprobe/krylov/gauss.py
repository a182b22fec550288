"""What a few Lanczos steps tell of zᵀ log(B) z for random signs z, if B is near the identity.

No communication.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpiprobe.aliases import Array

# An eigenvector's mean square in 16 vectors of signs is below this twice in a million times.
LEAST_MEAN_WEIGHT = 0.1
TRIED_ENDS = 1 - np.geomspace(0.02, 0.999, 24)  # shares of the least Ritz value
SHIFTS = np.geomspace(1e-4, 1e3, 57)  # for log λ as an integral of resolvents, relative to the least node


def _tridiagonal(alpha: Array, beta: Array) -> Array:
    matrices, k = np.zeros((*alpha.shape, alpha.shape[1])), np.arange(alpha.shape[1])
    matrices[:, k, k], matrices[:, k[1:], k[:-1]] = alpha, beta
    return matrices


@dataclass(frozen=True)
class Gauss:
    """The Gauss rules of vectors of `n` signs.

    Each has a row of the diagonal `alpha`, and of `beta` below it.
    """

    n: int
    alpha: Array
    beta: Array

    @property
    def steps(self) -> int:
        return self.alpha.shape[1]

    def head(self, steps: int) -> "Gauss":
        return self if steps == self.steps else Gauss(self.n, self.alpha[:, :steps], self.beta[:, :steps])

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        return np.linalg.eigh(_tridiagonal(self.alpha, self.beta[:, :-1]))

    @property
    def nodes(self) -> Array:
        return self._eigenpairs[0]

    @property
    def weights(self) -> Array:
        return self.n * self._eigenpairs[1][:, 0] ** 2

    @property
    def linear(self) -> Array:
        """zᵀ(B − I)z."""
        return self.n * (self.alpha[:, 0] - 1)

    @property
    def remainder(self) -> Array:
        """zᵀ(log B − B + I)z, from above."""
        return np.sum(self.weights * (np.log(self.nodes) - self.nodes + 1), axis=1)

    def mean(self, values: Array) -> float:
        """Return the estimate of a function's trace, from its `values` at the nodes."""
        return float(np.sum(self.weights * values) / len(values))

    def lower_end(self) -> float:
        """Return a number below all eigenvalues, unless the signs all but miss one; or 0 if none is found.

        The weight below a point is at most the Christoffel function there, 1/Σ pₖ².
        """
        ends = TRIED_ENDS * self.nodes.min()
        before, value, squares = 0.0, np.ones((len(self.alpha), len(ends))), 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            for alpha, beta in zip(self.alpha.T[:, :, None], self.beta.T[:, :, None], strict=True):
                before, value = beta * value, ((ends - alpha) * value - before) / beta
                squares = squares + value**2
        proved = (
            np.mean(self.n / np.nan_to_num(squares, nan=np.inf, posinf=np.inf), axis=0) < LEAST_MEAN_WEIGHT
        )
        return float(np.max(ends[proved], initial=0.0))

    def least_remainder(self, low: float) -> Array:
        """Return `remainder` from below, by Radau's rule with a node at `low`, below all eigenvalues."""
        nodes, vectors = self._eigenpairs
        last = low + self.beta[:, -1] ** 2 * np.sum(vectors[:, -1] ** 2 / (nodes - low), axis=1)
        nodes, vectors = np.linalg.eigh(_tridiagonal(np.column_stack([self.alpha, last]), self.beta))
        nodes = np.maximum(nodes, low)
        return self.n * np.sum(vectors[:, 0] ** 2 * (np.log(nodes) - nodes + 1), axis=1)

    def inverse_root(self) -> Array:
        """Return the first row of each T^(-1/2)."""
        nodes, vectors = self._eigenpairs
        return np.einsum("lij,lj->li", vectors, vectors[:, 0] / np.sqrt(nodes))

    def derivative(self, of_remainder: float, of_linear: float) -> tuple[Array, Array]:
        """Return the derivative of f(T)₀₀ by T, and f(T)'s first row.

        f has the two terms with these weights.
        """
        nodes, vectors = self._eigenpairs
        ratios = nodes[:, :, None] / nodes[:, None, :] - 1
        slopes = (
            np.divide(np.log1p(ratios), ratios, out=np.ones_like(ratios), where=ratios != 0)
            / nodes[:, None, :]
        )
        weighted = vectors * vectors[:, :1]
        values = of_remainder * (np.log(nodes) - nodes + 1) + of_linear * (nodes - 1)
        by_entry = weighted @ (of_remainder * (slopes - 1) + of_linear) @ weighted.transpose(0, 2, 1)
        return by_entry, np.einsum("lij,lj->li", weighted, values)

    def slope_error(self, low: float, high: float) -> float:
        """Return the most by which the rules' derivative misses 1/λ between `low` and `high`, relative to it.

        A rule is exact for the polynomial h that touches log at its nodes. With π zero at those nodes,
        log λ − h(λ) = −∫ π(λ)²/(π(−t)²(λ + t)) dt over all positive t.
        """
        points, shifts = np.geomspace(low, high, 8 * self.steps), SHIFTS * self.nodes.min()
        worst = np.zeros(len(points))
        for nodes in self.nodes[:4]:
            apart = points[:, None] - nodes + np.finfo(float).eps
            logs = np.log(np.abs(apart)).sum(axis=1)[:, None] - np.log(shifts[:, None] + nodes).sum(axis=1)
            sums = points[:, None] + shifts
            integrand = np.exp(2 * logs) / sums * (2 * np.sum(1 / apart, axis=1)[:, None] - 1 / sums)
            worst = np.maximum(worst, np.abs(points * (integrand @ shifts)) * np.log(SHIFTS[1] / SHIFTS[0]))
        return float(worst.max())
