"""Any backend, on the subspace Qᵀx = 0. With an orthonormal basis N of that, Σ = N(NᵀAN)⁻¹Nᵀ stands for A⁻¹.

The backend factors B = A + EDEᵀ, where E has the unit vectors of a few anchor rows, and D doubles their
diagonal. So B is positive definite where A is singular. It also lacks the huge variances that A has along
the directions which a constraint is there to remove, and whose correction would cancel. With

    W = B⁻¹Q,    S = QᵀW,    Σ_B = B⁻¹ − WS⁻¹Wᵀ,    K = D⁻¹ − EᵀΣ_B·E,

conditioning by kriging (Rue and Held, doi:10.1201/9780203492024) and Woodbury's identity give

    log det NᵀAN = log det B + log det S + log det DK,    Σ = B⁻¹ − VVᵀ + YYᵀ,

where VVᵀ = WS⁻¹Wᵀ and YYᵀ = Σ_B·E·K⁻¹·EᵀΣ_B.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import OutsideDomain
from mpiprobe.factors.rounding import ROUNDING, WORST_CONDITION
from mpiprobe.kept.backend import Backend, relative_residuals, white_noise
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.subspace import Subspace
from mpiprobe.kept.variances import with_known
from mpiprobe.parallel.collective import all_sum, on_root
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.parallel.rows import Rows, entry_rows
from mpiprobe.results import ProbingSummary

SOLVE_RTOL = 1e-10  # S and K have the square of this error, so that the value stays smooth
PRECONDITIONER_SAFETY = 100  # rᵀB⁻¹r over what one application of an incomplete factor makes of it
REFINEMENTS = 4
ANCHOR_NOISE = -1  # a part of `white_noise` that no backend uses
FAILURE = (
    "the matrix is not positive definite, or is singular to working precision, on what the constraints or "
    "the null space leave"
)


def anchored(pattern: Pattern, subspace: Subspace, values: Array) -> Array:
    """Return the values of B. Not collective."""
    places, values = pattern.diagonal[subspace.anchors], values.copy()
    values[places] += _weights(values[places])
    return values


def _weights(diagonal: Array) -> Array:
    """Return D. A row without entries, such as an island's, may have any weight."""
    return np.where(diagonal > 0, diagonal, 1.0)


def _whitening(stack: Array) -> tuple[Array, float]:
    """Return L⁻ᵀ for each matrix LLᵀ of the `stack`, and the sum of their log-determinants."""
    try:
        roots = np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        raise OutsideDomain(FAILURE) from None
    return np.linalg.inv(roots).swapaxes(1, 2), 2 * float(np.log(roots.diagonal(0, 1, 2)).sum())


def _mixing(forms: Array, weights: Array) -> tuple[Array, float]:
    """Return what turns B⁻¹[Q, E] into [V, Y], and log det S + log det DK, from [Q, E]ᵀB⁻¹[Q, E] and D."""
    mix, count = np.zeros_like(forms), weights.shape[1]
    q, e = slice(None, -count), slice(-count, None)
    mix[:, q, q], of_constraints = _whitening(forms[:, q, q])
    cross = mix[:, q, q].swapaxes(1, 2) @ forms[:, q, e]
    capacity = np.eye(count) / weights - forms[:, e, e] + cross.swapaxes(1, 2) @ cross
    mix[:, e, e], of_anchors = _whitening(capacity)
    mix[:, q, e] = -mix[:, q, q] @ cross @ mix[:, e, e]
    return mix, of_constraints + of_anchors + float(np.log(weights).sum())


class Constrained:
    """See `Backend`. The `inner` backend must have factored the `anchored` form of `values`."""

    def __init__(self, inner: Backend, pattern: Pattern, subspace: Subspace, values: Array) -> None:
        self._inner, self._pattern, self._comm = inner, pattern, pattern.comm
        self._subspace = subspace = subspace.on(pattern)
        self._places, self._count = pattern.diagonal[subspace.anchors], subspace.basis.shape[1]
        starts = starts_of(self._comm, len(subspace.anchors))
        columns = starts[-1] // subspace.parts
        self._numbers = (
            np.arange(*starts[self._comm.rank : self._comm.rank + 2]) % columns
        )  # anchors' columns
        units = np.zeros((pattern.rows.count, columns))
        units[subspace.anchors, self._numbers] = 1.0
        self._sides = np.hstack([subspace.basis, units])
        self._signs = np.where(np.arange(self._sides.shape[1]) < self._count, -1.0, 1.0)
        self._condition(values, anchored(pattern, subspace, values))

    @property
    def method(self) -> str:
        return self._inner.method

    @property
    def library(self) -> str | None:
        return self._inner.library

    @property
    def nonzeros(self) -> int:
        return self._inner.nonzeros

    @property
    def summary(self) -> ProbingSummary:
        return self._inner.summary

    @property
    def matvecs(self) -> int:
        return self._inner.matvecs

    def __str__(self) -> str:
        return f"{self._inner}\n  subspace orthogonal to {self._subspace.description}"

    def refactor(self, values: Array, product: object = None) -> None:
        raised = anchored(self._pattern, self._subspace, values)
        self._inner.refactor(raised)
        self._condition(values, raised)

    def _condition(self, values: Array, raised: Array) -> None:
        """Find V and Y, side by side in `_modes`, and their errors."""
        comm, k, sides, subspace = self._comm, self._count, self._sides, self._subspace
        solved = self._inner.solve(sides, SOLVE_RTOL, None)[0]
        residual = sides - self._pattern.times(raised, solved)
        forms = subspace.dots(sides, solved) + subspace.dots(solved, residual)
        weights = subspace.dots(sides[:, k:], _weights(values[self._pattern.diagonal])[:, None])
        # Ranks with different processors could round differently, and then disagree on a failure.
        mixing = partial(_mixing, forms, weights)
        mix, self._logarithm = mixing() if comm.size == 1 else on_root(comm, mixing)
        self._values, self._modes, residual = (
            values,
            subspace.mixed(solved, mix),
            subspace.mixed(residual, mix),
        )
        self._dual = subspace.mixed(subspace.basis, mix[:, :k, :k])  # V = B⁻¹·dual
        self._anchor_variances = forms.diagonal(0, 1, 2)[subspace.labels[subspace.anchors], k + self._numbers]
        self._squares = np.einsum("ij,ij->i", self._modes, self._modes)
        sums = (
            raised[self._pattern.diagonal] @ self._squares,
            np.vdot(residual, self._inner.precondition(residual)),
        )
        condition, energy = all_sum(comm, sums)
        self._rounding, self._energy = (
            ROUNDING * (sides.shape[1] + condition),
            PRECONDITIONER_SAFETY * abs(energy),
        )
        if not self._rounding + self._energy < ROUNDING * WORST_CONDITION:
            raise OutsideDomain(FAILURE)
        self._relative = self._rounding + 2 * math.sqrt(self._energy)  # of the terms VVᵀ and YYᵀ
        self._terms: tuple[Array, Array] | None = None

    def logdet(self) -> Estimate:
        estimate = self._inner.logdet()
        return replace(
            estimate,
            value=estimate.value + self._logarithm,
            rounding=estimate.rounding + self._rounding + ROUNDING * abs(self._logarithm),
            truncation=estimate.truncation + self._energy,
        )

    def _kriged(self, block: Array) -> Array:
        """Return (I − WS⁻¹Qᵀ)·block."""
        return block - self._subspace.mixed(
            self._modes[:, : self._count], self._subspace.dots(self._dual, block)
        )

    def _covariance_times(self, block: Array, rtol: float | None) -> Array:
        """Return Σ·block, by B's solve or else its preconditioner, in a form that stays semidefinite."""
        k, mixed, along = self._count, self._subspace.mixed, self._subspace.dots(self._modes, block)
        block = block - mixed(self._dual, along[:, :k])
        solved = self._inner.precondition(block) if rtol is None else self._inner.solve(block, rtol, None)[0]
        return self._subspace.projected(self._kriged(solved) + mixed(self._modes[:, k:], along[:, k:]))

    def precondition(self, block: Array) -> Array:
        return self._covariance_times(self._subspace.projected(block), None)

    def solve(self, block: Array, rtol: float, guess: Array | None) -> tuple[Array, Array]:
        """The residual is the part of b − Ax that lies in the subspace."""
        projected, before = self._subspace.projected, math.inf
        solution = np.zeros_like(block) if guess is None else projected(guess)
        solution[:, all_sum(self._comm, np.count_nonzero(block, axis=0)) == 0] = 0.0
        for refinement in range(REFINEMENTS + 1):
            residual = projected(block - self._pattern.times(self._values, solution))
            missed = relative_residuals(self._comm, residual, block)
            worst = missed.max()
            if refinement == REFINEMENTS or (refinement and worst <= rtol) or not 0 < worst < before / 2:
                break
            solution += self._covariance_times(residual, min(rtol / worst, 1.0) / 2)
            before = worst
        return solution, missed

    def _corrections(self) -> tuple[Array, Array]:
        """Return what the derivative of `logdet` has on the pattern beside B's own, and the sizes of that.

        D follows A. So B's derivative counts twice at an anchor, and the true (B⁻¹)ᵢᵢ is taken off again.
        """
        if self._terms is None:
            pattern, row = self._pattern, entry_rows(self._pattern.rows.csr)
            terms, roots = np.zeros(pattern.size), np.sqrt(self._squares)
            for sign, mode in zip(self._signs, pattern.with_ghosts(self._modes).T, strict=True):
                terms += sign * mode[row] * mode[pattern.columns]
            terms[self._places] -= self._anchor_variances * (self._values[self._places] > 0)
            self._terms = terms, roots[row] * pattern.with_ghosts(roots)[pattern.columns]
        return self._terms

    def _doubled(self, values: Array) -> Array:
        values = values.copy()
        values[..., self._places[self._values[self._places] > 0]] *= 2
        return values

    def inverse(self) -> Array:
        return self._doubled(self._inner.inverse()) + self._corrections()[0]

    def gradient(self, changes: list[Array]) -> Estimate:
        estimate, (terms, sizes) = self._inner.gradient([*map(self._doubled, changes)]), self._corrections()
        added, size = all_sum(self._comm, [(change @ terms, np.abs(change) @ sizes) for change in changes]).T
        return replace(
            estimate, value=estimate.value + added, rounding=estimate.rounding + self._relative * size
        )

    def sharpen(self, share: float) -> None:
        self._inner.sharpen(share)

    def variances(self, entry_rtol: float, combinations: Rows | None, correction: Array | float) -> Estimate:
        """A combination of the constraints has no variance, which no estimate could find to 5%."""
        modes, basis = (
            self._subspace.squares(combinations, block) for block in (self._modes, self._subspace.basis)
        )
        lengths = 1.0 if combinations is None else np.asarray(combinations.csr.power(2).sum(axis=1)).ravel()
        is_fixed = basis.sum(axis=1) >= (1 - ROUNDING * self._count) * lengths
        squares = np.where(is_fixed[:, None], 0.0, modes)
        estimate = self._inner.variances(entry_rtol, combinations, correction + squares @ self._signs)
        assert estimate.vector is not None and estimate.entry_errors is not None
        values = np.where(is_fixed, correction, np.maximum(estimate.vector, 0.0))
        errors = np.where(is_fixed, 0.0, estimate.entry_errors + self._relative * squares.sum(axis=1))
        return with_known(self._comm, estimate, values, errors)

    def sample(self, seed: int, count: int) -> Array:
        subspace, anchors = self._subspace, self._modes[:, self._count :]
        noise = white_noise(seed, np.arange(subspace.parts * anchors.shape[1]), count, ANCHOR_NOISE)
        freed = subspace.mixed(anchors, noise.reshape(subspace.parts, -1, count))
        return subspace.projected(self._kriged(self._inner.sample(seed, count)) + freed)

    def close(self) -> None:
        self._inner.close()
