"""The log-determinants of a family c·I + s·A, and their derivatives, over many values of a parameter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, Literal, TypedDict, get_args

import numpy as np
import scipy.linalg as la

from mpiprobe import randomness
from mpiprobe.accuracy.errorbar import Estimate, by_color, sampling_error
from mpiprobe.accuracy.spectrum import Verdict
from mpiprobe.aliases import Array
from mpiprobe.errors import Indefinite, InputError, OutsideDomain, StrayRitzValue
from mpiprobe.estimators import start
from mpiprobe.estimators.direct import INVERSION_REPEATS
from mpiprobe.estimators.reductions import Trace
from mpiprobe.functions import EPSILON, INV, LOG, Box, Function
from mpiprobe.krylov.expansion import Moments
from mpiprobe.krylov.quadrature import Hessenberg, Projection
from mpiprobe.models.curves import Curve, Form, Point, coefficients, dealt, direct_curves
from mpiprobe.operators.singularity import null_components
from mpiprobe.operators.stored import Matrix
from mpiprobe.options import Accuracy
from mpiprobe.parallel.collective import all_any, all_max, all_min
from mpiprobe.planning import ends
from mpiprobe.planning.adaptive import pilot_work
from mpiprobe.planning.balance import clear_of_a_disc
from mpiprobe.planning.choice import advise, by_method, concluded, probed
from mpiprobe.planning.costs import BEYOND_PILOT
from mpiprobe.planning.factoring import WELL_CONDITIONED
from mpiprobe.planning.fixed_distance import NO_PRECONDITIONER
from mpiprobe.planning.method import DirectMethod, rounded
from mpiprobe.planning.runs import Run
from mpiprobe.planning.setup import is_badly_scaled, require_applicable
from mpiprobe.problem import Problem
from mpiprobe.results import NOT_IN_JSON, ProbingSummary, Report, Solution
from mpiprobe.runtime.context import Context, report

Status = Literal["ok", "singular", "indefinite", "undecided"]
FORMS = get_args(Form)
FLOOR = 0.05  # rtol is of a value, or of this share of the largest: a curve may pass through zero
ARNOLDI_STEPS = 80
DERIVATIVE_RTOL = 1e-3  # for a value probed alone, whose derivative takes a run of its own
_STATUSES: dict[Verdict, Status] = {
    "clear": "ok",
    "open": "undecided",
    "singular": "singular",
    "indefinite": "indefinite",
}
Tolerance = Callable[[Array | None], Array]
Probed = tuple[list[Status], Solution | None, Curve | None]


def family(form: Form, t: float) -> tuple[Function, Function]:
    """Return log(c + s·x) for this t, and its derivative in t."""
    offset, slope = coefficients(form, t)
    sign = -1 if form == "sar" else 1

    def moved(box: Box) -> Box:
        return Box(*sorted(offset + slope * x for x in box[:2]), *sorted(slope * y for y in box[2:]))

    def majorant(box: Box, of: Function) -> float:
        assert of.majorant is not None
        return of.majorant(moved(box)) * (box.farthest() if of.kind == "inverse" and form != "shift" else 1)

    def argument(h: Array) -> Array:
        return offset * np.eye(len(h)) + slope * h

    function = partial(Function, domain="positive", offset=offset, slope=slope, monotone=True)
    value = function(
        "log",
        (lambda x: np.log(t + x)) if form == "shift" else (lambda x: np.log1p(slope * x)),
        stieltjes=True,
        majorant=lambda box: majorant(box, LOG),
        dense=lambda h: la.logm(argument(h)),
        kind="shifted log",
    )
    derivative = function(
        "the derivative of log",
        lambda x: (1 if form == "shift" else sign * x) / (offset + slope * x),
        stieltjes=bool(slope),
        majorant=lambda box: majorant(box, INV),
        dense=lambda h: np.linalg.solve(argument(h), np.eye(len(h)) if form == "shift" else sign * h),
    )
    return value, derivative


@dataclass
class ProbedCurve(Curve):
    """The quadrature rules of one set of Krylov runs, which give the trace of any function.

    The errors that its replicates show take a `widening` for what a pair of rows could hide from them.
    """

    projections: list[Projection]
    colors: int
    exact: bool
    box: Box | None
    widening: float = 1.0

    def point(self, t: float) -> Point:
        return Point(*self.trace(family(self.form, t)[0]), *self.derivative(t))

    def logdet(self, t: float) -> float:
        return self.trace(family(self.form, t)[0])[0]

    def derivative(self, t: float) -> tuple[float, float]:
        return self.trace(family(self.form, t)[1])

    def curvature(self, t: float) -> float:
        slope = family(self.form, t)[1]
        return self.trace(Function("curvature", lambda x: slope(x) ** 2))[0]

    def trace(self, f: Function) -> tuple[float, float]:
        """Return the real part, and its error."""
        parts = []
        for projection in self.projections:
            middle, truncation = projection.form_error(f, self.box)
            parts.append([projection.forms(f).real + middle, truncation + projection.magnitudes(f, False)[1]])
        table = np.hstack(parts).T
        value, error = by_color(table, self.colors)[0].sum(axis=0)
        sampling = 0.0 if self.exact else sampling_error(table[:, :1], self.colors)[0][0]
        return float(value), float(self.widening * (error + sampling))

    def widened_to(self, f: Function, estimate: Estimate, k: int) -> "ProbedCurve":
        """Widen the curve's errors as the estimate's quantity `k`, the trace of `f`, was widened."""
        own = self.trace(f)[1]
        return (
            replace(self, widening=float(estimate.error[k] / own)) if estimate.sampling[k] > own > 0 else self
        )


class SweepRow(TypedDict):
    t: float
    value: float | None
    error: float | None
    derivative: float | None
    derivative_error: float | None
    status: Status


@dataclass(kw_only=True, repr=False)
class Sweep(Report):
    """`rows` has an entry for each value asked.

    Where the status is not "ok", the numbers are None. Calling the result gives the log-determinant at
    any t between the valid values that shared a run, and `at` gives a whole row; neither communicates.
    After a sweep by CHOLMOD or SuperLU, each new t takes a factorization.
    """

    _command = "sweep"
    form: Form
    rows: list[SweepRow]
    error_kind: str | None
    _curve: Curve | None = field(default=None, repr=False, metadata=NOT_IN_JSON)
    _covered: Sequence[float] = field(default=(), repr=False, metadata=NOT_IN_JSON)

    def _covers(self, t: float) -> bool:
        return bool(self._curve and self._covered) and min(self._covered) <= t <= max(self._covered)

    def at(self, t: float) -> SweepRow:
        if self._curve is None or not self._covers(t):
            for row in self.rows:
                if row["t"] == t and row["status"] == "ok":
                    return row
            valid = self._covered
            covered = f"from {min(valid):g} to {max(valid):g}" if valid else "only the values that it lists"
            raise InputError(f"t = {t:g} is outside the sweep, which covers {covered}")
        row = _row_at(t, self._curve.point(t))
        if self.converged is None:  # a fixed distance has bounds, and only at the values asked
            row["error"] = row["derivative_error"] = None
        return row

    def __call__(self, t: Any) -> Any:
        values = [
            self._curve.logdet(one) if self._curve and self._covers(one) else self.at(one)["value"]
            for one in map(float, np.ravel(t))
        ]
        return np.array(values).reshape(np.shape(t)) if np.ndim(t) else values[0]


def _row_at(t: float, point: Point | Status) -> SweepRow:
    return _row(t, "ok", *point) if isinstance(point, Point) else _row(t, point)


def _row(t: float, status: Status, *numbers: float) -> SweepRow:
    value, error, slope, slope_error = [float(x) if np.isfinite(x) else None for x in numbers] or [None] * 4
    return SweepRow(
        t=float(t), value=value, error=error, derivative=slope, derivative_error=slope_error, status=status
    )


def _allowed(context: Context, values: Array) -> Array:
    """Return the tolerance of each log-determinant."""
    return context.accuracy.tolerance(np.maximum(np.abs(values), FLOOR * np.abs(values).max()))


class _Family(Trace):
    """The functions alternate: a value, and its derivative."""

    keeps_projections = True

    def __init__(self, context: Context, functions: Sequence[Function], tolerance: Tolerance | None) -> None:
        super().__init__(context, functions)
        self._tolerance = tolerance

    def tolerance(self, value: Array | None) -> Array:
        if self._tolerance is not None:
            return self._tolerance(value)
        allowed = _allowed(self.context, np.zeros(len(self.functions) // 2) if value is None else value[::2])
        return np.column_stack([allowed, np.full(len(allowed), np.inf)]).ravel()


def _hermitian_statuses(
    context: Context, problem: Problem, functions: list[Function], stochastic: bool
) -> Run[tuple[list[Status], Problem]]:
    """Return the status of each function, and the problem with its spectrum."""
    known = ends.from_entries(problem, functions).spectrum
    assert known is not None
    if stochastic:  # similar to a row-normalized matrix
        known = replace(known, low=max(known.low, -1.0), high=1.0, inner_high=1.0)
    if known.is_open(functions) and all_any(context.comm, null_components(problem.matrix).any()):
        known = replace(known, inner_low=min(known.inner_low, 0.0), inner_high=max(known.inner_high, 0.0))
    problem = replace(problem, spectrum=known)
    if not context.is_fixed or known.is_open(functions):
        problem = yield from ends.by_lanczos(context, problem, functions, False)
    assert problem.spectrum is not None
    return [_STATUSES[problem.spectrum.verdict(f)] for f in functions], problem


def _dominant(matrix: Matrix, functions: list[Function]) -> list[bool]:
    """Return whether Gershgorin's discs keep each argument's eigenvalues in the right half-plane."""
    centers = matrix.diagonal.real
    discs = np.array(
        [all_min(matrix.comm, centers - matrix.radii), all_max(matrix.comm, centers + matrix.radii)]
    )
    return [f.argument(discs).min() > 1e-13 * (abs(f.offset) + abs(f.slope) * matrix.norm) for f in functions]


def _proved(context: Context, matrix: Matrix, functions: list[Function]) -> Run[list[bool]]:
    """Return which functions are proved defined, by Gershgorin's discs or that of the Chebyshev engine."""
    proved = _dominant(matrix, functions)
    if all(proved) or context.is_fixed or context.options.engine is not None:
        return proved
    clear = iter(
        (yield from clear_of_a_disc(context, matrix, list(compress(functions, np.logical_not(proved)))))
    )
    return [sure or next(clear) for sure in proved]


def _general_statuses(
    context: Context, problem: Problem, functions: list[Function], proved: list[bool], stochastic: bool
) -> list[Status]:
    """A value is valid if discs, or failing that Ritz values, keep the spectrum in the right half-plane."""
    matrix = problem.matrix
    if all(proved):
        return ["ok"] * len(functions)
    groups = start.pilot_groups(context, problem, False)

    def fill(block: Array) -> None:
        block[:, 0] = randomness.uniform(
            randomness.stream(context.options.seed, randomness.SPECTRUM), groups.group.ids
        )

    arnoldi = next(groups.arnoldi.grow(fill, 1, [ARNOLDI_STEPS]))
    context.engines.count_matvecs()
    assert isinstance(arnoldi, Hessenberg)
    ritz = context.comm.bcast(np.append(np.linalg.eigvals(arnoldi.matrix[:-1]).real, [1.0] * stochastic))
    statuses: list[Status] = []
    for f, sure in zip(functions, proved, strict=True):
        least = f.argument(ritz).min() / (abs(f.offset) + abs(f.slope) * matrix.norm)
        statuses.append("ok" if sure or least > 1e-8 else "singular" if least > -1e-8 else "indefinite")
    return statuses


def is_cut_short(context: Context, statuses: Sequence[Status]) -> bool:
    """Collective. Return whether a value is undecided for lack of time, which is no fault of the matrix."""
    return context.stop.setup_deadline_passed() and "undecided" in statuses


def probe_family(
    context: Context,
    problem: Problem,
    form: Form,
    values: Array,
    stochastic: bool = False,
    tolerance: Tolerance | None = None,
) -> Run[Probed]:
    """Collective. Return each value's status, and the results for those that are "ok"."""
    if problem.matrix.rows.is_complex and not problem.matrix.hermitian:
        raise InputError("sweep needs a real or a Hermitian matrix; use logdet for each value")
    pairs = [family(form, float(t)) for t in values]
    logs = [pair[0] for pair in pairs]

    def run(statuses: list[Status], problem: Problem) -> Run[Probed]:
        functions = [f for pair, status in zip(pairs, statuses, strict=True) if status == "ok" for f in pair]
        if not functions or (tolerance is not None and len(functions) < 2 * len(values)):
            return statuses, None, None
        return statuses, *(yield from _shared_run(context, problem, form, functions, tolerance))

    if problem.matrix.hermitian:
        statuses, problem = yield from _hermitian_statuses(context, problem, logs, stochastic)
        return (yield from run(statuses, problem))
    proved = yield from _proved(context, problem.matrix, logs)
    statuses = _general_statuses(context, problem, logs, proved, stochastic)
    try:
        return (yield from run(statuses, problem))
    except StrayRitzValue:  # the first Ritz values missed something, which need not cost the proved values
        if all(proved) or not any(proved):
            raise
    pending = zip(statuses, proved, strict=True)
    statuses = [status if sure or status != "ok" else "undecided" for status, sure in pending]
    return (yield from run(statuses, problem))


def _shared_run(
    context: Context, problem: Problem, form: Form, functions: list[Function], tolerance: Tolerance | None
) -> Run[tuple[Solution, Curve]]:
    reduction = _Family(context, functions, tolerance)
    found = yield from probed(reduction, problem)
    projections, colors = found.estimate.projections, found.summary.colors
    assert projections is not None and colors is not None
    curve = ProbedCurve(form, projections, colors, colors == problem.n, None)
    if context.is_fixed:
        return found, curve
    if not isinstance(projections[0], Moments):  # these bring their own disc
        curve.box = problem.spectrum.box(functions) if problem.spectrum else problem.region()
    allowed = np.maximum(reduction.tolerance(found.estimate.value), EPSILON)
    hardest = int(np.argmax(found.estimate.sampling / allowed))
    return found, curve.widened_to(functions[hardest], found.estimate, hardest)


def _unasked(context: Context) -> Context:
    """Return the context for runs that the preconditioner asked for does not concern."""
    return replace(context, options=replace(context.options, preconditioner="auto"))


def _goes_alone(context: Context, problem: Problem, f: Function) -> bool:
    """A shared run cannot be scaled or preconditioned, since that would differ from value to value."""
    if context.options.preconditioner in ("auto", "none"):
        return not context.is_fixed and is_badly_scaled(problem, f)
    if context.is_fixed:
        raise InputError(NO_PRECONDITIONER)
    if not problem.matrix.hermitian:
        require_applicable(context.options.preconditioner, problem, LOG, may_factor=True)
    low, high = np.sort(f.argument(np.array(problem.region()[:2])))
    return bool(high > WELL_CONDITIONED * low)


def _probe_alone(
    context: Context, problem: Problem, form: Form, t: float
) -> Run[tuple[SweepRow, Solution | None]]:
    """Return the row for one value, from M = c·I + s·A itself, which can be scaled and preconditioned."""
    f, rows = family(form, t)[0], problem.matrix.rows
    member = rows.with_data(f.slope * rows.csr.data).plus_diagonal(f.offset)
    problem = problem.on(Matrix(member, like=problem.matrix))
    diagonal = problem.matrix.diagonal.real
    if all_min(context.comm, diagonal) <= 0:
        linked = all_any(context.comm, np.any((diagonal < 0) | (diagonal == 0) & (problem.matrix.radii > 0)))
        return _row(t, "indefinite" if linked else "singular"), None
    try:
        found = yield from probed(Trace(context, [LOG]), problem)
    except OutsideDomain as refusal:
        return _row(t, "indefinite" if isinstance(refusal, Indefinite) else "singular"), None
    if found.kind == "estimate":
        return _row(t, "undecided"), None
    loose = Accuracy(max(context.accuracy.rtol, DERIVATIVE_RTOL))
    trace = (yield from probed(Trace(replace(_unasked(context), goal=loose), [INV]), problem)).estimate
    slope, slope_error = trace.value[0].real, trace.error[0]
    if form != "shift":  # then dM/dt = (M − I)/t
        slope, slope_error = (problem.n - slope) / t, slope_error / abs(t)
    return _row(t, "ok", found.estimate.value[0].real, found.estimate.error[0], slope, slope_error), found


@dataclass
class _Swept:
    """A row for each value, what each run found, and the curve with the values that it covers."""

    rows: dict[float, SweepRow]
    solutions: list[Solution | None]
    curve: Curve | None
    covered: list[float]


def _may_be_singular(context: Context, problem: Problem, form: Form, t: float) -> bool:
    """Return whether a value whose error Arnoldi could not judge may make the matrix singular."""
    if context.is_fixed or problem.matrix.hermitian:
        return False
    return not _dominant(problem.matrix, [family(form, t)[0]])[0]


def _probed(
    context: Context, problem: Problem, form: Form, shared: Array, alone: Array, stochastic: bool
) -> Run[_Swept]:
    runs = 2 * len(alone) + bool(len(shared))
    yield BEYOND_PILOT * runs * pilot_work(Trace(context, [LOG]), problem)
    rows: dict[float, SweepRow] = {}
    found, curve = None, None
    if len(shared):
        statuses, found, curve = yield from probe_family(context, problem, form, shared, stochastic)
        pairs = np.column_stack([found.estimate.value.real, found.estimate.error]) if found else np.empty(0)
        numbers = iter(pairs.reshape(-1, 4))
        for t, status in zip(shared, statuses, strict=True):
            rows[t] = _row(t, status, *(next(numbers) if status == "ok" else ()))
            if status == "ok" and rows[t]["error"] is None and _may_be_singular(context, problem, form, t):
                rows[t] = _row(t, "undecided")
        if found and found.converged is False and problem.matrix.hermitian:
            context.notes.add(
                "--preconditioner cholesky gives each ill-conditioned value a factor of its own"
            )
    covered, solutions = [t for t, row in rows.items() if row["status"] == "ok"], [found]
    for t in alone:
        rows[t], found = yield from _probe_alone(context, problem, form, t)
        solutions.append(found)
    if any(row["status"] == "undecided" for row in rows.values()):
        yield math.inf
    if len(alone):
        context.notes.add(
            f"{len(alone)} of the values were scaled or preconditioned, and so probed one by one"
        )
    return _Swept(rows, solutions, curve, covered)


def _exact(context: Context, problem: Problem, curve: Curve, values: list[float]) -> _Swept:
    with context.clock.timing("factor"):
        points = dict(zip(values, dealt(context, curve.point, values), strict=True))
    curve.release()
    valid, found = {t: point for t, point in points.items() if isinstance(point, Point)}, None
    if valid:
        value, error = np.array(list(valid.values())).T[:2]
        found = Solution(
            rounded(value, error, np.abs(value)),
            ProbingSummary(factor_nonzeros=curve.factor_nonzeros),
            "estimate",
            library=curve.library,
        )
        found = concluded(context, problem, found, _allowed(context, value))
    return _Swept({t: _row_at(t, point) for t, point in points.items()}, [found], curve, list(valid))


def sweep(context: Context, problem: Problem, form: Form, values: Array, stochastic: bool) -> Sweep:
    """Collective. A `stochastic` matrix has its largest eigenvalue, in modulus too, at 1."""
    alone = np.array([_goes_alone(context, problem, family(form, t)[0]) for t in values])
    distinct = np.unique(values).tolist()
    repeats = INVERSION_REPEATS * math.ceil(len(distinct) / context.comm.size)
    direct: list[DirectMethod[_Swept | Curve]] = []
    if not context.is_fixed:
        functions = [family(form, t)[0] for t in distinct]
        dominant = not problem.matrix.rows.is_complex and all(_dominant(problem.matrix, functions))
        direct += direct_curves(context, problem, form, repeats, bool(alone.any()), dominant)
    probing = _probed(context, problem, form, values[~alone], values[alone], stochastic)
    swept, reason = by_method(context, problem, probing, direct)
    if isinstance(swept, Curve):
        swept = _exact(context, problem, swept, distinct)
    rows = [swept.rows[t] for t in values]
    if is_cut_short(context, [row["status"] for row in rows]):
        if not any(swept.solutions):
            raise context.stop.out_of_time()
        context.notes.add("time ran out before every value was decided; allow more time (--max-time)")
    if not any(swept.solutions):
        causes = " or ".join(sorted({row["status"] for row in rows}))
        raise InputError(f"every value makes the matrix {causes}, so it has no log-determinant")
    if invalid := sum(row["status"] != "ok" for row in rows):
        context.notes.add(f"{invalid} of the values have no log-determinant; their status says why")
    solutions = filter(None, swept.solutions)
    worst = min(solutions, key=lambda found: (bool(found.converged), found.kind != "estimate"))
    advise(context, worst, direct)
    return Sweep(
        form=form,
        rows=rows,
        error_kind=worst.kind,
        _curve=swept.curve,
        _covered=swept.covered,
        **vars(report(context, problem.matrix, "log", replace(worst, reason=reason))),
    )
