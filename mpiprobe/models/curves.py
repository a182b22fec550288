"""The log-determinant of c·I + s·A as a curve, and the direct methods that give it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mpiprobe.accuracy.spectrum import SINGULAR
from mpiprobe.aliases import Array, Csr
from mpiprobe.errors import Declined
from mpiprobe.factors import cholmod
from mpiprobe.factors.cholesky import Cholesky, Failure, has_supernodes, on_joint_pattern
from mpiprobe.factors.rounding import ROUNDING, Factors
from mpiprobe.functions import EPSILON, NEGATIVE
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import fail_together
from mpiprobe.parallel.rows import entry_rows
from mpiprobe.planning.costs import UNNOTICED_WORK
from mpiprobe.planning.exact_costs import Analysis, DenseForecast
from mpiprobe.planning.method import DirectMethod
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

Form = Literal["shift", "scale", "sar"]
T = TypeVar("T")
COMPLEX_STEP = 1e-20  # relative; its square is far below rounding
DIFFERENCE_STEP = 1e-4  # relative; the curvature serves only a standard error


def coefficients(form: Form, t: float) -> tuple[float, float]:
    """Return the c and s of c·I + s·A."""
    return (t, 1.0) if form == "shift" else (1.0, t if form == "scale" else -t)


class Point(NamedTuple):
    value: float
    error: float
    derivative: float
    derivative_error: float


@dataclass
class Curve(ABC):
    """Nothing here communicates. `library` names what factors the matrix, if anything does."""

    form: Form
    library: ClassVar[str | None] = None
    factor_nonzeros = 0  # of the factor for one t

    @abstractmethod
    def point(self, t: float) -> Point | Failure: ...

    @abstractmethod
    def curvature(self, t: float) -> float:
        """Minus the second derivative. Like `logdet` and `derivative`, it is for a valid t."""

    def logdet(self, t: float) -> float:
        return point.value if isinstance(point := self.point(t), Point) else math.nan

    def derivative(self, t: float) -> tuple[float, float]:
        """Return the derivative and its error."""
        return point[2:] if isinstance(point := self.point(t), Point) else (math.nan, math.nan)

    def release(self) -> None:  # noqa: B027
        """Give back the memory that a later call can take again."""

    def _along(self, identity: Any, matrix: Any) -> Any:
        """Return the family's derivative in t."""
        return identity if self.form == "shift" else matrix if self.form == "scale" else -matrix


@dataclass
class EigenvalueCurve(Curve):
    eigenvalues: Array
    library = "lapack"

    def point(self, t: float) -> Point | Failure:
        (offset, slope), values = coefficients(self.form, t), self.eigenvalues
        norm = np.abs(values).max()
        moved, scale = offset + slope * values, abs(offset) + abs(slope) * norm
        if moved.min() <= SINGULAR * scale:
            return "indefinite" if moved.min() < -NEGATIVE * scale else "singular"
        logs = np.log(moved) if self.form == "shift" else np.log1p(slope * values)
        slopes, relative = self._along(1.0, values) / moved, ROUNDING * scale / moved
        error = relative.sum() + ROUNDING * np.abs(logs).sum()
        slope_error = np.abs(slopes) @ relative + abs(self._along(0.0, norm)) * ROUNDING * np.sum(1 / moved)
        return Point(logs.sum(), error, slopes.sum(), slope_error)

    def curvature(self, t: float) -> float:
        offset, slope = coefficients(self.form, t)
        return float(np.sum((self._along(1.0, self.eigenvalues) / (offset + slope * self.eigenvalues)) ** 2))


@dataclass
class _SparseCurve(Curve):
    matrix: Csr

    def curvature(self, t: float) -> float:
        step = DIFFERENCE_STEP * max(abs(t), 1 / np.abs(self.matrix.data).max())
        return (self.derivative(t)[0] - self.derivative(t + step)[0]) / step


@dataclass
class FactoredCurve(_SparseCurve):
    """Each t takes a factorization, and all share one analysis. `matrix` stores its whole diagonal."""

    order: Array

    @property
    def library(self) -> str:  # type: ignore[override]
        return "supernodal" if cholmod.library() is None else "cholmod"

    @cached_property
    def _cholesky(self) -> Cholesky:
        cholesky = Cholesky(self.matrix, True, self.order)
        cholesky.lay_out()
        return cholesky

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle leaves the factor behind."""
        return FactoredCurve, (self.form, self.matrix, self.order)

    def release(self) -> None:
        vars(self).pop("_cholesky", None)

    def _factor(self, t: float) -> tuple[Factors | Failure, Array]:
        """Factor, and return also the size of each diagonal entry's two terms, which may have cancelled."""
        offset, slope = coefficients(self.form, t)
        values, diagonal = slope * self.matrix.data, self.matrix.indices == entry_rows(self.matrix)
        terms = abs(offset) + np.abs(values[diagonal])
        values[diagonal] += offset
        if isinstance(found := self._cholesky.factor(values), Factors):
            found = replace(found, inverse_norm=found.inverse_norm * np.max(terms / values[diagonal].real))
            return "singular" if found.is_singular else found, terms
        return found, terms

    def logdet(self, t: float) -> float:
        with cholmod.threads(None):
            return found.logarithm.real if isinstance(found := self._factor(t)[0], Factors) else math.nan

    def point(self, t: float) -> Point | Failure:
        n = len(self.order)
        with cholmod.threads(None):
            found, terms = self._factor(t)
            if not isinstance(found, Factors):
                return found
            inverse = self._cholesky.invert(found, [self._along(sp.identity(n, format="csr"), self.matrix)])
        value = found.logarithm.real
        error = found.error(n, value) + EPSILON * float(terms @ inverse.diagonal)
        return Point(value, error, inverse.traces[0].real, inverse.errors[0])


@dataclass
class DominantCurve(_SparseCurve):
    """For a real A, and a t at which the diagonal dominates each row, so that LU needs no pivoting.

    A tiny imaginary part in t carries the derivative through the factorization (Squire and Trapp).
    """

    library = "superlu"

    def point(self, t: float) -> Point | Failure:
        (offset, slope), n = coefficients(self.form, t), self.matrix.shape[0]
        identity, sums = sp.identity(n, format="csr"), abs(self.matrix) @ np.ones(n)
        member, diagonal = offset * identity + slope * self.matrix, self.matrix.diagonal()
        margins = member.diagonal() - abs(slope) * (sums - np.abs(diagonal))
        # Varah's bound gives the condition number, and the norm of the inverse times the derivative.
        condition = np.max((abs(offset) + abs(slope) * sums) / margins)
        speed = np.max(np.abs(self._along(1.0, sums)) / margins)
        step = COMPLEX_STEP / speed
        moved = sp.diags(1 / margins) @ (member + 1j * step * self._along(identity, self.matrix))
        pivots = splu(moved.tocsc(), "NATURAL", 0, options={"SymmetricMode": True}).U.diagonal()
        logs = np.log(pivots.real * margins)
        error = ROUNDING * (n * condition + np.abs(logs).sum())
        return Point(
            logs.sum(), error, np.sum(pivots.imag / pivots.real) / step, ROUNDING * n * condition * speed
        )


def dealt(context: Context, evaluate: Callable[[float], T], values: Sequence[float]) -> list[T]:
    """Collective. Evaluate at each of the `values`, which the ranks take in turn."""
    comm, own = context.comm, []
    with fail_together(comm):
        for k in range(comm.rank, len(values), comm.size):
            context.notes.progress("factoring", k, len(values))
            own.append(evaluate(values[k]))
    parts = comm.allgather(own)
    return [parts[k % comm.size][k // comm.size] for k in range(len(values))]


def _by_factors(context: Context, form: Form, analysis: Analysis) -> Curve:
    """Give every rank the matrix and its order, so that each can factor on its own."""
    matrix = analysis.matrix
    if context.options.method == "direct":
        analysis.work()
    try:
        if not analysis.lay_out():
            raise Declined(f"a factorization on each rank would take {analysis.outlook}; use probing")
        order = analysis.node.share(lambda: analysis.cholesky.order)
        assert analysis.forecast is not None
        fill = round(analysis.forecast.fill)
    finally:
        analysis.release()
    context.engines.release()
    whole = matrix.rows.span(0, matrix.n)
    curve: Curve
    if matrix.hermitian:
        curve = FactoredCurve(form, on_joint_pattern(whole), order)
    else:
        curve, fill = DominantCurve(form, whole[order][:, order]), 2 * fill  # for L and U
    curve.factor_nonzeros = fill
    return curve


def _by_eigenvalues(context: Context, form: Form, matrix: Matrix, forecast: DenseForecast) -> Curve:
    forecast.require_room()
    with context.clock.timing("factor"):
        whole = matrix.rows.gathered().csr
        return EigenvalueCurve(form, forecast.node.share(lambda: la.eigvalsh(whole.toarray())))


def direct_curves(
    context: Context,
    problem: Problem,
    form: Form,
    repeats: float,
    badly_scaled: bool = False,
    dominant: bool = False,
) -> list[DirectMethod[Curve]]:
    """Collective. Return the methods that apply, the better first. A rank factors `repeats` times.

    Eigenvalues make every later t free, but lose the small ones of a badly scaled matrix. A matrix that is
    not Hermitian must be real, and `dominant` in its rows at every t.
    """
    matrix, ranks = problem.matrix, context.comm.size
    analysis = Analysis(context, matrix, repeats, everywhere=True)
    sparse = DirectMethod(analysis, partial(_by_factors, context, form, analysis), ranks)
    if not matrix.hermitian:
        return [sparse] if dominant else []
    forecast = DenseForecast(matrix, whole=False)
    dense = DirectMethod(forecast, partial(_by_eigenvalues, context, form, matrix, forecast), ranks)
    if not has_supernodes(True, problem.matrix.rows.is_complex):
        return [] if badly_scaled else [dense]
    if badly_scaled:
        return [sparse]
    return [dense] if forecast.work() <= UNNOTICED_WORK else [sparse, dense]
