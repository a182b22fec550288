"""The small projected matrices of a batch of Krylov runs, and what f makes of them.

A "lane" is one vector of the batch. Nothing here communicates. A value is NaN where a Ritz value is
outside the domain of f.
"""

import warnings
from abc import ABC, abstractmethod
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal, funm, hessenberg, solve_banded

from mpiprobe.aliases import Array
from mpiprobe.errors import Indefinite, InputError, Singular, StrayRitzValue
from mpiprobe.functions import EPSILON, NEGATIVE, Box, Function
from mpiprobe.kernels.dense import gauss_rules, pivots
from mpiprobe.krylov.features import features, sample
from mpiprobe.krylov.interval import UNSEEN_WEIGHT, Rule, christoffel, remainder_error, staircase_error
from mpiprobe.krylov.logarithm import first_column_of_log
from mpiprobe.krylov.region import Column, arnoldi_error

BREAKDOWN = 1e-14  # of the largest coefficient so far
RITZ_DRIFT = 1e-13  # of the norm: how far rounding may carry a Ritz value in a long run
WEIGHT_DRIFT = 5e-14  # and the first entry of its unit eigenvector
ARNOLDI_DRIFT = 64 * EPSILON  # of the largest entry of H; Ritz values were seen to move a fifth as far
SCHUR_ERROR = 1e-8  # SciPy's own estimate for a callable's value, beyond which it is not used


@dataclass
class Projection(ABC):
    """`squares`: ‖v‖². `steps`: the order of each lane's matrix. `exact`: its space is invariant.

    A `spectrum` surrounds the eigenvalues of a Hermitian matrix, or the numerical range of any other.
    An error is infinite where it cannot be judged.
    """

    squares: Array
    steps: Array
    exact: Array

    def __getstate__(self) -> dict[str, object]:
        """Leave out the latest function, which may not pickle."""
        return {**vars(self), "_latest": None}

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """Return the Ritz values."""

    @abstractmethod
    def head(self, steps: Array | int, lanes: Array | slice = slice(None)) -> "Projection":
        """Return these `lanes` as they were after at most `steps` steps."""

    @abstractmethod
    def coefficients(self, f: Function) -> Array:
        """Return f(A)v in the orthonormal Krylov basis, a row for each lane."""

    @abstractmethod
    def forms(self, f: Function) -> Array:
        """Return v*f(A)v."""

    @abstractmethod
    def magnitudes(self, f: Function, products: bool) -> tuple[Array, Array]:
        """Return the size of v*f(A)v before cancellation, or of f(A)v, and an allowance for its rounding."""

    @abstractmethod
    def require_domain(self, f: Function) -> None:
        """Raise InputError if a Ritz value is outside the domain of f."""

    @abstractmethod
    def form_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        """Return c and e, such that the true v*f(A)v is within e of the computed one plus c."""

    @abstractmethod
    def product_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        """Return s and e, such that f(A)v is within e of its approximation from s steps."""


def _times(lengths: Array, errors: Array) -> Array:
    """A projection may leave a vector of zeros, which has no error."""
    return lengths * np.where(lengths > 0, errors, 0.0)


def bracketing_end(f: Function, spectrum: Box | None) -> float | None:
    """Return the end of the spectrum where f is least like a polynomial, if quadrature brackets v*f(A)v."""
    if spectrum is None or spectrum.bottom or spectrum.top or not f.monotone:
        return None
    ends = np.array([spectrum.left, spectrum.right])
    arguments = f.argument(ends).real
    # A little outside, so that rounding cannot carry a Ritz value across it.
    margin = 1e-10 * np.abs(ends).max()
    if f.domain == "all":
        side = int(np.argmax(arguments))
    elif f.domain == "nonnegative":
        return max(spectrum.left, 0.0) - margin
    elif arguments[0] * arguments[1] <= 0:
        return None
    else:
        side = int(np.argmin(np.abs(arguments)))
        margin = min(margin, 0.5 * abs(arguments[side] / f.slope)) if f.slope else margin
    return float(ends[side] + (margin if side else -margin))


@dataclass
class Tridiagonal(Projection):
    """Of a Hermitian matrix. beta[:, k] joins alpha[:, k] and alpha[:, k + 1]."""

    alpha: Array
    beta: Array
    _lobatto_rules: dict[tuple[float, Box], tuple[Array, Array]] = field(default_factory=dict, repr=False)
    _latest: tuple[Function, Array] | None = field(default=None, repr=False)

    def head(self, steps: Array | int, lanes: Array | slice = slice(None)) -> "Tridiagonal":
        kept = np.minimum(self.steps[lanes], steps)
        exact, size = self.exact[lanes] & (kept == self.steps[lanes]), kept.max()
        return Tridiagonal(
            self.squares[lanes], kept, exact, self.alpha[lanes, :size], self.beta[lanes, :size]
        )

    @cached_property
    def _rule(self) -> tuple[Array, Array, Array]:
        return gauss_rules(self.alpha, self.beta, self.steps)

    @property
    def nodes(self) -> Array:
        return self._rule[0]

    @cached_property
    def weights(self) -> Array:
        return self.squares[:, None] * self._rule[1] ** 2

    @cached_property
    def _scale(self) -> Array:
        return np.abs(self.nodes).max(axis=1, keepdims=True)

    def _at_nodes(self, f: Function) -> Array:
        if not self._latest or self._latest[0] is not f:
            values = np.where(f.outside(self.nodes, self._scale), np.nan, f(self.nodes))
            self._latest = f, np.where(self.squares[:, None] > 0, values, 0.0)
        return self._latest[1]

    def forms(self, f: Function) -> Array:
        with np.errstate(all="ignore"):
            return (self.weights * self._at_nodes(f)).sum(axis=1)

    def coefficients(self, f: Function) -> Array:
        result = np.zeros(self.alpha.shape, complex if f.is_complex else float)
        at_nodes = self._at_nodes(f)
        for lane in np.flatnonzero(self.squares):
            size = self.steps[lane]
            alpha, beta = self.alpha[lane, :size], self.beta[lane, : size - 1]
            if f.is_resolvent and size > 2 and np.isfinite(at_nodes[lane]).all():  # far cheaper, when long
                bands = np.array([np.append(0, beta), alpha + f.offset, np.append(beta, 0)])
                first = np.sqrt(self.squares[lane]) * (np.arange(size) == 0)
                result[lane, :size] = solve_banded((1, 1), bands, first, check_finite=False)
                continue
            nodes, vectors = eigh_tridiagonal(alpha, beta)
            values = np.where(f.outside(nodes, np.abs(nodes).max()), np.nan, f(nodes))
            if values.dtype.kind == "c" and not f.is_complex:
                raise InputError(
                    f"{f.name} returns complex values for some arguments only; return them for all"
                )
            with np.errstate(all="ignore"):
                result[lane, :size] = np.sqrt(self.squares[lane]) * (vectors @ (values * vectors[0]))
        return result

    def magnitudes(self, f: Function, products: bool) -> tuple[Array, Array]:
        values = self._at_nodes(f)
        nudge = 4 * EPSILON * self._scale * np.where(np.real(f.argument(self.nodes)) * f.slope < 0, -1, 1)
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(np.abs(f(self.nodes + nudge) - values), posinf=0)
            noise += 16 * EPSILON * np.abs(values)
            if not f.monotone:
                # An eigenvalue at a jump of f may be on either side. A smooth f has no such bend.
                below, above = (sample(f, self.nodes + side * RITZ_DRIFT * self._scale) for side in (-1, 1))
                bend = np.abs(below + above - 2 * values)
                # The root of a weight has an absolute error, which shows where f picks out a few nodes.
                blur = WEIGHT_DRIFT / np.maximum(np.abs(self._rule[1]), WEIGHT_DRIFT)
                noise += np.nan_to_num(bend, posinf=0) + blur * np.abs(values)
            if products:
                roots = np.sqrt(self.weights)
                return np.hypot.reduce(roots * np.abs(values), axis=1), np.hypot.reduce(roots * noise, axis=1)
            return (self.weights * np.abs(values)).sum(axis=1), (self.weights * noise).sum(axis=1)

    def sensitivity(self, f: Function, drift: float) -> Array:
        """Return how much v*f(A)v changes if each eigenvalue moves by `drift`, the worst way."""
        with np.errstate(all="ignore"):
            return (self.weights * np.abs(f(self.nodes + drift) - f(self.nodes - drift)) / 2).sum(axis=1)

    def require_domain(self, f: Function) -> None:
        if not np.isnan(self._at_nodes(f)).any():
            return
        strays = f.outside(self.nodes, self._scale) & (self.squares[:, None] > 0)
        if not strays.any():
            return
        ritz = self.nodes[strays][np.argmin(np.real(f.argument(self.nodes[strays])))]
        refusal = f"the Ritz value {ritz:.6g} is outside the domain of {f.name}: the matrix is"
        if f.domain == "nonzero":
            raise InputError(
                f"{refusal} singular there, or indefinite and in need of another number of steps"
            )
        if np.real(f.argument(ritz)) < -NEGATIVE * self._scale.max():
            raise Indefinite(f"{refusal} indefinite, not positive definite; a shift may help")
        raise Singular(f"{refusal} singular to working precision; a shift may help")

    def _lobatto(self, end: float, spectrum: Box) -> tuple[Array, Array]:
        """Return a rule of the Gauss rule's degree, with a node at `end` and one beyond the other end."""
        if (end, spectrum) not in self._lobatto_rules:
            lanes, last = np.arange(len(self.steps)), self.steps - 1
            reach = 1.05 * max(spectrum.left - end, spectrum.right - end, key=abs)
            if np.abs(self.nodes - end).max() > abs(reach) / 1.01:  # that end is wrong, so do without it
                reach *= 1e3
            alpha, beta = (np.pad(array, ((0, 0), (0, 1))) for array in (self.alpha, self.beta))
            with np.errstate(all="ignore"):
                near, far = (pivots(self.alpha, self.beta, x)[lanes, last] for x in (end, end + reach))
                share = np.clip(np.nan_to_num(far / (far - near)), 0, 1)
                link = np.sqrt(np.abs(reach * share)) * np.sqrt(np.abs(near))
            alpha[lanes, self.steps], beta[lanes, last] = end + reach * share, np.nan_to_num(link, posinf=0)
            nodes, top, _ = gauss_rules(alpha, beta, self.steps + 1)
            nodes = nodes.clip(end + min(reach, 0), end + max(reach, 0))
            self._lobatto_rules[end, spectrum] = nodes, self.squares[:, None] * top**2
        return self._lobatto_rules[end, spectrum]

    def _straddles(self, end: float) -> Array:
        """Return the lanes whose Ritz values show that `end` is no end of the spectrum."""
        return (self.nodes.min(axis=1) < end) & (end < self.nodes.max(axis=1))

    def _hole(self, f: Function) -> Array:
        """Return how far from a real pole of f each lane has shown that there is no eigenvalue."""
        if f.domain != "nonzero" or f.kind == "sign" or f.is_complex:
            return np.zeros(len(self.steps))
        pole = -f.offset.real
        clear = christoffel(self.alpha, self.beta, self.steps, pole) < UNSEEN_WEIGHT
        return clear * 0.25 * np.abs(self.nodes - pole).min(axis=1)

    def _unbracketed_error(self, f: Function, spectrum: Box | None, products: bool) -> Array:
        if spectrum is None or self.exact.all() or self.steps.max() < 4:
            return np.where(self.exact, 0.0, np.inf)
        jumps = features(f, spectrum.left, spectrum.right).jumps
        # The last β is not known, and half the width of the spectrum bounds it.
        rules = [Rule(*self._rule, np.full(len(self.steps), (spectrum.right - spectrum.left) / 2))]
        if products:
            error = _times(np.sqrt(self.squares), remainder_error(f, spectrum, rules, self._hole(f)))
        elif jumps is not None:
            error = self.squares * staircase_error(self.alpha, self.beta, self.steps, jumps)
        elif (self.steps % 2 > self.exact).any():
            # On a symmetric spectrum, an odd rule has a node at the center, where f is often singular.
            even = self.head(np.maximum(self.steps - self.steps % 2, 1))
            error = even._unbracketed_error(f, spectrum, False) + np.abs(self.forms(f) - even.forms(f))
        else:
            earlier = np.maximum(self.steps - 2, 1)
            rules.append(Rule(*self.head(earlier)._rule, self.beta[np.arange(len(earlier)), earlier - 1]))
            error = _times(self.squares, remainder_error(f, spectrum, rules, self._hole(f)))
        return np.where(self.exact, 0.0, np.where((self.steps < 4) | np.isnan(error), np.inf, error))

    def form_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        if spectrum is None or (end := bracketing_end(f, spectrum)) is None:
            return np.zeros(len(self.steps)), self._unbracketed_error(f, spectrum, products=False)
        nodes, weights = self._lobatto(end, spectrum)
        with np.errstate(all="ignore"):
            half = 0.5 * (np.where(weights > 0, weights * f(nodes), 0).sum(axis=1) - self.forms(f))
        known = np.isfinite(half) & ~self._straddles(end)
        half = np.where(self.exact | ~known, 0.0, half)
        return half, np.where(self.exact | known, np.abs(half), np.inf)

    def product_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        if (end := bracketing_end(f, spectrum)) is None:
            return self.steps, self._unbracketed_error(f, spectrum, products=True)
        # The error is β·g(A) times the next basis vector, where g is a divided difference of f that is
        # largest at `end`. The last β is not known, so this bounds the step before.
        steps = np.where(self.exact, self.steps, np.maximum(self.steps - 1, 1))
        nodes, top, bottom = self.head(steps)._rule
        with np.errstate(all="ignore"):
            terms = top * bottom * (f(nodes) - f(end)) / (nodes - end)
            size = (
                np.abs(terms.sum(axis=1))
                * np.sqrt(self.squares)
                * self.beta[np.arange(len(steps)), steps - 1]
            )
        known = np.isfinite(size) & (self.steps > 1) & ~self._straddles(end)
        return steps, np.where(self.exact, 0.0, np.where(known, size, np.inf))

    def lost_orthogonality(self) -> Array:
        """Return which lanes' bases are no longer orthogonal to 1e-6, by Simon's recurrence."""
        lanes, size = self.alpha.shape
        before, now = np.zeros((2, lanes, size + 1))
        now[:, 0], lost = 1.0, np.zeros(lanes, bool)
        for k in range(size - 1):
            live = (k + 1 < self.steps) & ~lost
            after = (
                self.beta[:, :k] * now[:, 1 : k + 1]
                + (self.alpha[:, :k] - self.alpha[:, k, None]) * now[:, :k]
            )
            after -= self.beta[:, k - 1, None] * before[:, :k]
            after[:, 1:] += self.beta[:, : max(k - 1, 0)] * now[:, : max(k - 1, 0)]
            after = np.pad(after, ((0, 0), (0, 1)))
            after += np.copysign(EPSILON * self._scale, after)
            before, now = now, np.zeros_like(now)
            now[live, : k + 1] = after[live] / self.beta[live, k, None]
            lost |= np.abs(now).max(axis=1) > 1e-6
            now[:, k + 1] = 1.0
        return lost


@dataclass
class Hessenberg(Projection):
    """Of any matrix, for one lane. `matrix` has a last row with the length of the residual."""

    matrix: Array
    _latest: tuple[Function, Array] | None = field(default=None, repr=False)

    def head(self, steps: Array | int, lanes: Array | slice = slice(None)) -> "Hessenberg":
        kept = np.minimum(self.steps, steps)
        exact = self.exact & (kept == self.steps)
        return Hessenberg(self.squares, kept, exact, self.matrix[: kept[0] + 1, : kept[0]])

    @cached_property
    def _eigen(self) -> tuple[Array, Array, Array | None]:
        """Eigenvalues, eigenvectors, and e₁ in their basis unless that is ill-conditioned."""
        nodes, vectors = np.linalg.eig(self.matrix[:-1])
        good = np.linalg.cond(vectors) < 1e4
        return (
            nodes.astype(complex),
            vectors,
            np.linalg.solve(vectors, np.eye(len(nodes))[0]) if good else None,
        )

    @property
    def nodes(self) -> Array:
        return self._eigen[0]

    def _strays(self, f: Function) -> Array:
        return self._eigen[0][f.outside(self._eigen[0], np.abs(self.matrix).max())]

    def coefficients(self, f: Function) -> Array:
        if not self._latest or self._latest[0] is not f:
            self._latest = f, self._coefficients(f)
        return self._latest[1]

    def _coefficients(self, f: Function) -> Array:
        nodes, vectors, first = self._eigen
        if len(self._strays(f)):
            return np.full((1, len(nodes)), np.nan)
        with np.errstate(all="ignore"):
            column = (
                _first_column(f, self.matrix[:-1], nodes) if first is None else vectors @ (f(nodes) * first)
            )
        if self.matrix.dtype.kind != "c" and not f.is_complex:
            column = column.real
        return np.sqrt(self.squares) * column[None]

    def forms(self, f: Function) -> Array:
        return np.sqrt(self.squares) * self.coefficients(f)[:, 0]

    def _evaluation(self, f: Function, products: bool) -> tuple[Array, Array]:
        """Return the size, and the rounding in taking f of this very matrix."""
        size = np.linalg.norm(self.coefficients(f), axis=1) * (1 if products else np.sqrt(self.squares))
        # log(1 + ε) is small, and its rounding is not.
        floor = (f.kind in ("log", "shifted log")) * (np.sqrt(self.squares) if products else self.squares)
        return size, 1e3 * EPSILON * (size + floor)

    @cached_property
    def _perturbed(self) -> tuple[Array, Array]:
        """H and Q, where QHQ* is this matrix with other rounding errors, and Qe₁ = e₁."""
        noise = np.random.default_rng(0).uniform(-1, 1, self.matrix[:-1].shape)
        return hessenberg(self.matrix[:-1] + ARNOLDI_DRIFT * np.abs(self.matrix).max() * noise, calc_q=True)

    @np.errstate(all="ignore")
    def _drift(self, f: Function, products: bool) -> float:
        """Return how far the rounding in the steps may move the result, for a unit vector."""
        nodes, vectors, first = self._eigen
        if first is None:  # far from normal, it matters more than the Ritz values show
            (other, turn), column = self._perturbed, self.coefficients(f)[0] / np.sqrt(self.squares)
            change = np.linalg.norm(turn @ _first_column(f, other, nodes) - column)
            return float(change if np.isfinite(change) else np.linalg.norm(column))
        away = np.where(np.real(f.argument(nodes)) * f.slope < 0, -1, 1)
        moved = sample(f, nodes + away * ARNOLDI_DRIFT * np.abs(self.matrix).max()) - sample(f, nodes)
        return float(np.nan_to_num(np.abs(moved), posinf=0) @ np.abs(first * (1 if products else vectors[0])))

    def magnitudes(self, f: Function, products: bool) -> tuple[Array, Array]:
        size, rounding = self._evaluation(f, products)
        return size, rounding + self._drift(f, products) * (
            np.sqrt(self.squares) if products else self.squares
        )

    def require_domain(self, f: Function) -> None:
        if len(strays := self._strays(f)):
            other = "; logdet --method direct takes any nonsingular matrix" if f.kind == "log" else ""
            raise StrayRitzValue(
                f"the Ritz value {strays[0].real:.6g} is outside the domain of {f.name}: the numerical range "
                "of the matrix reaches a singularity or the branch cut of f; a shift or more steps may help"
                + other
            )
        if f.dense is None and self._eigen[2] is None and np.isnan(self.coefficients(f)).all():
            raise InputError(
                f"{f.name} cannot be evaluated reliably on this matrix, whose projection is too far from "
                "normal; the named functions can"
            )

    def form_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        return np.zeros(1), np.sqrt(self.squares) * self.product_error(f, spectrum)[1]

    def product_error(self, f: Function, spectrum: Box | None) -> tuple[Array, Array]:
        if self.exact[0] or spectrum is None:
            return self.steps, np.where(self.exact, 0.0, np.inf)
        length, rounding = np.sqrt(self.squares), self._evaluation(f, products=True)[1]
        result = Column(self.matrix, self.coefficients(f)[0] / length, (rounding / length)[0])
        return self.steps, length * arnoldi_error(f, result, spectrum)


def _first_column(f: Function, matrix: Array, nodes: Array) -> Array:
    """Return the first column of f of a Hessenberg matrix without good eigenvectors, or else NaN."""
    # SciPy prints some of its doubts, which would spoil JSON on standard output.
    with np.errstate(all="ignore"), warnings.catch_warnings(), redirect_stdout(None):
        warnings.simplefilter("ignore")
        if f.kind in ("log", "shifted log"):
            return first_column_of_log(f.offset * np.eye(len(nodes)) + f.slope * matrix, f.argument(nodes))
        try:
            return (f.dense(matrix) if f.dense else _by_schur(f, matrix))[:, 0]
        except (np.linalg.LinAlgError, ValueError):
            return np.full(len(nodes), np.nan)


def _by_schur(f: Function, matrix: Array) -> Array:
    result, error = funm(matrix.astype(complex), f, disp=False)
    return result if error < SCHUR_ERROR else np.full(result.shape, np.nan)
