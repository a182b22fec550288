"""Single calls that run on a kept factor, as those with constraints do. All calls are collective."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit, InputError, OutsideDomain
from mpiprobe.kept.backend import Backend
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.intake import Intake, given_rows
from mpiprobe.kept.plans import Plans
from mpiprobe.kept.subspace import Restriction
from mpiprobe.operators.stored import Matrix
from mpiprobe.options import Accuracy
from mpiprobe.parallel.collective import all_any
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.costs import TRIVIAL_WORK
from mpiprobe.planning.method import is_met
from mpiprobe.planning.runs import Run
from mpiprobe.results import Solution
from mpiprobe.runtime.context import Context

DEFAULT_ENTRY_RTOL, LOOSEST_ENTRY_RTOL = 0.01, 0.1
ATOL_PER_SQRT_N = 0.2  # times entry_rtol: a plan for this error of the log-determinant suits such variances
ROUNDS, MARGIN = 3, 0.8  # each round aims at this share of the accuracy that the last one missed
FAR_OFF = 0.3  # to bring an error down to this share, vectors alone would have to grow tenfold
GRADIENT_ENTRY_WORK = 2500  # for each entry of A; what a gradient to 1% took on 3-D fields
LEAST_SHARE = 1e-3  # a value near zero must not ask for endless work

Tolerance = Callable[[Array], Array]


def obstacle(context: Context, matrix: Matrix) -> str | None:
    """Return what keeps this call from running on a kept factor, if anything does."""
    options = context.options
    obstacles = {
        "a matrix that is not real and symmetric": not matrix.hermitian or matrix.rows.is_complex,
        "a fixed distance": context.is_fixed,
        "a checkpoint": context.checkpoint.folder is not None,
        "a time limit": context.clock.limit is not None,
        f"the preconditioner {options.preconditioner}": options.preconditioner not in ("auto", "cholesky"),
        "the option coloring": options.coloring_name != "auto",
        "the option group_size": options.group_size not in (None, context.comm.size),
        **{
            f"the option {name}": getattr(options, name) is not None
            for name in ("engine", "grid", "spectrum")
        },
    }
    return next((what for what, is_there in obstacles.items() if is_there), None)


@contextmanager
def _factored(
    context: Context, matrix: Matrix, accuracy: Accuracy, changes: Sequence[Rows] = ()
) -> Iterator[tuple[Plans, list[Array]]]:
    """Yield a plan for this `accuracy` of the log-determinant, and the `changes` on its pattern."""
    options = context.options
    if what := obstacle(context, matrix):
        name = "nullspace" if options.constraints is None else "constraints"
        raise InputError(f"in this call, the option {name} cannot be used with {what}")
    given = [
        given_rows(matrix.rows, "the matrix"),
        *(given_rows(rows, f"dA[{k}]") for k, rows in enumerate(changes)),
    ]
    restriction = Restriction(options.constraints, options.nullspace, matrix.input_rounding > 0)
    with closing(
        Plans(Settings(accuracy, options.method, options.seed, evaluations=1), restriction, context.notes)
    ) as plans:
        with context.clock.timing("factor"):
            intake = Intake.of(context.comm, *(each.structure for each in given))
            values, *others = (intake.values(each, False)[0] for each in given)
            plans.refactor(values, False, intake.pattern)
        with context.clock.timing("probe"):
            yield plans, others


def solution(context: Context, plans: Plans, estimate: Estimate) -> Solution:
    """Return what the plan has found, and tell the `context` what ran."""
    plan, engines = plans.factored(), context.engines
    engines.matvecs += plans.take_matvecs()
    engines.engine_name, engines.group_size = plan.library, context.comm.size
    summary = replace(plan.summary, factor_nonzeros=plan.nonzeros)
    if plan.method == "direct":
        reason = (
            "it was forecast to be faster than an incomplete factor"
            if context.options.method == "auto"
            else None
        )
        return Solution(estimate, summary, "estimate", library=plan.library, reason=reason)
    return Solution(estimate, summary, "confidence95")


def _share(estimate: Estimate, tolerance: Tolerance) -> float:
    """Return the share of its error that the worst quantity may keep, or 1 if all meet their `tolerance`."""
    allowed, error = tolerance(estimate.value), estimate.error
    if is_met(estimate, allowed, 0):
        return 1.0
    with np.errstate(all="ignore"):
        return max(float(np.nan_to_num(np.where(error <= allowed, 1.0, allowed / error)).min()), LEAST_SHARE)


def _judged(context: Context, found: Solution, tolerance: Tolerance) -> Solution:
    if not (converged := _share(found.estimate, tolerance) == 1):
        context.notes.warn("the accuracy was not reached; see the result's error")
    return replace(found, converged=converged)


def _accuracy(context: Context) -> Accuracy:
    return Accuracy() if context.is_fixed else context.accuracy  # `_factored` refuses a fixed distance


def logdet(context: Context, matrix: Matrix) -> Solution:
    accuracy = _accuracy(context)
    with _factored(context, matrix, accuracy) as (plans, _):
        estimate = _sharpened(plans.factored(), plans.factored().logdet, accuracy.tolerance)
        return _judged(context, solution(context, plans, estimate), accuracy.tolerance)


def _sharpened(plan: Backend, find: Callable[[], Estimate], tolerance: Tolerance) -> Estimate:
    """Return what `find` gives, after the vectors that its `tolerance` needs."""
    estimate = find()
    for _ in range(ROUNDS):
        before = plan.summary
        if (share := _share(estimate, tolerance)) < 1:
            plan.sharpen(MARGIN * share)
        if plan.summary == before:
            break
        estimate = find()
    return estimate


def gradient(context: Context, matrix: Matrix, changes: Sequence[Rows]) -> Solution:
    """The first plan takes each derivative to be like that along A itself, which is n.

    If that is far off, a second plan has a finer factor. It does not help where A has zeros, and vectors do.
    """
    tolerance = _accuracy(context).tolerance
    atol, may_replan = float(tolerance(matrix.n)), True
    while True:
        with _factored(context, matrix, Accuracy(0.0, atol), changes) as (plans, values):
            plan = plans.factored()
            find = partial(plan.gradient, values)
            if may_replan and plan.method != "direct" and (share := _share(find(), tolerance)) < FAR_OFF:
                atol, may_replan = share * min(atol, float(plan.logdet().error[0])), False
                context.engines.matvecs += plans.take_matvecs()
                continue
            return _judged(context, solution(context, plans, _sharpened(plan, find, tolerance)), tolerance)


def gradient_if_faster(
    context: Context, matrix: Matrix, changes: Sequence[Rows], plain: Run[Solution]
) -> Run[Solution]:
    """Go on with the `plain` probing of the inverse, unless it forecasts more work than a factor would take.

    The factor helps only along changes on the pattern of a positive definite matrix.
    """
    allowed = matrix.rows.with_data(np.ones(matrix.rows.csr.nnz)).csr
    is_foreign = any(rows.is_complex or rows.csr.multiply(allowed).nnz < rows.csr.nnz for rows in changes)
    if obstacle(context, matrix) or all_any(context.comm, is_foreign):
        return (yield from plain)
    typical = max(GRADIENT_ENTRY_WORK * matrix.nonzeros, TRIVIAL_WORK)
    try:
        while (work := context.comm.bcast(next(plain))) <= typical:
            yield work
    except StopIteration as end:
        return end.value
    yield typical
    with suppress(OutsideDomain, DoesNotFit):
        return gradient(context, matrix, changes)
    return (yield from plain)


def _for_entries(matrix: Matrix, entry_rtol: float) -> Accuracy:
    return Accuracy(0.0, ATOL_PER_SQRT_N * entry_rtol * math.sqrt(matrix.n))


def variances(context: Context, matrix: Matrix, combinations: Rows | None) -> Solution:
    """Without an accuracy, only the entries are held to one."""
    accuracy = _accuracy(context) if _accuracy(context).is_given else Accuracy(0.0, 0.0, DEFAULT_ENTRY_RTOL)

    def tolerance(values: Array) -> Array:
        return np.array([accuracy.tolerance(values[0]), accuracy.entry_rtol or np.inf])

    aims = accuracy.entry_rtol, 0.0 if accuracy.atol else accuracy.rtol, LOOSEST_ENTRY_RTOL
    aim = min(filter(None, aims))
    with _factored(context, matrix, _for_entries(matrix, aim)) as (plans, _):
        plan = plans.factored()
        estimate = plan.variances(aim, combinations, 0.0)
        for _round in range(ROUNDS if plan.method != "direct" else 0):
            if (share := _share(estimate, tolerance)) == 1 or estimate.error[-1] > aim:
                break
            aim = MARGIN * share * float(estimate.error[-1])  # the norm needs more than the entries did
            estimate = plan.variances(aim, combinations, 0.0)
        return _judged(context, solution(context, plans, estimate), tolerance)


def sample(context: Context, matrix: Matrix) -> Array:
    """Return this rank's rows of a draw."""
    if context.options.preconditioner == "auto":  # the call's group size must not decide the method
        context = replace(context, options=replace(context.options, method="auto", group_size=None))
    with _factored(context, matrix, _for_entries(matrix, LOOSEST_ENTRY_RTOL)) as (plans, _):
        return plans.factored().sample(context.options.seed, 1)[:, 0]
