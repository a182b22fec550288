"""Single calls that run on a kept factor, as those with constraints do. All calls are collective."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.intake import Intake, given_rows
from mpiprobe.kept.plans import Plans
from mpiprobe.kept.subspace import Restriction
from mpiprobe.operators.stored import Matrix
from mpiprobe.options import Accuracy
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.method import is_met
from mpiprobe.results import Solution
from mpiprobe.runtime.context import Context

DEFAULT_ENTRY_RTOL, LOOSEST_ENTRY_RTOL = 0.01, 0.1
ATOL_PER_SQRT_N = 0.2  # times entry_rtol: a plan for this error of the log-determinant suits such variances
ATTEMPTS, MARGIN = 4, 0.7  # each attempt aims at this share of the accuracy that the last one missed

Attempt = tuple[Solution, float]  # with the aim that it has reached, which may be finer than it was given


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
        return Solution(estimate, summary, "estimate", library=plan.library)
    return Solution(estimate, summary, "confidence95")


def _to_accuracy(
    context: Context, attempt: Callable[[float], Attempt], aim: float, tolerance: Callable[[Array], Array]
) -> Solution:
    """Repeat the `attempt` with a finer `aim`, which its errors follow, until they meet their `tolerance`."""
    for _ in range(ATTEMPTS):
        found, reached = attempt(aim)
        allowed, error = tolerance(found.estimate.value), found.estimate.error
        if is_met(found.estimate, allowed, 0):
            return replace(found, converged=True)
        share = float(np.min(allowed[error > allowed] / error[error > allowed], initial=1.0))
        if found.method == "direct" or not 0 < share < 1:
            break
        aim = MARGIN * share * min(aim, reached)
    context.notes.warn("the accuracy was not reached; see the result's error")
    return replace(found, converged=False)


def _accuracy(context: Context) -> Accuracy:
    return Accuracy() if context.is_fixed else context.accuracy  # `_factored` refuses a fixed distance


def logdet(context: Context, matrix: Matrix) -> Solution:
    accuracy = _accuracy(context)

    def attempt(share: float) -> Attempt:
        with _factored(context, matrix, Accuracy(share * accuracy.rtol, share * accuracy.atol)) as (plans, _):
            return solution(context, plans, plans.factored().logdet()), share

    return _to_accuracy(context, attempt, 1.0, accuracy.tolerance)


def gradient(context: Context, matrix: Matrix, changes: Sequence[Rows]) -> Solution:
    """The first attempt takes each derivative to be like that along A itself, which is n."""
    accuracy = _accuracy(context)

    def attempt(atol: float) -> Attempt:
        with _factored(context, matrix, Accuracy(0.0, atol), changes) as (plans, values):
            plan = plans.factored()
            return solution(context, plans, plan.gradient(values)), float(plan.logdet().error[0])

    return _to_accuracy(context, attempt, float(accuracy.tolerance(matrix.n)), accuracy.tolerance)


def _for_entries(matrix: Matrix, entry_rtol: float) -> Accuracy:
    return Accuracy(0.0, ATOL_PER_SQRT_N * entry_rtol * math.sqrt(matrix.n))


def variances(context: Context, matrix: Matrix, combinations: Rows | None) -> Solution:
    """Without an accuracy, only the entries are held to one."""
    accuracy = _accuracy(context) if _accuracy(context).is_given else Accuracy(0.0, 0.0, DEFAULT_ENTRY_RTOL)

    def attempt(entry_rtol: float) -> Attempt:
        with _factored(context, matrix, _for_entries(matrix, entry_rtol)) as (plans, _):
            estimate = plans.factored().variances(entry_rtol, combinations, 0.0)
            return solution(context, plans, estimate), float(estimate.error[-1])

    def tolerance(values: Array) -> Array:
        return np.array([accuracy.tolerance(values[0]), accuracy.entry_rtol or np.inf])

    aims = accuracy.entry_rtol, 0.0 if accuracy.atol else accuracy.rtol, LOOSEST_ENTRY_RTOL
    return _to_accuracy(context, attempt, min(filter(None, aims)), tolerance)


def sample(context: Context, matrix: Matrix) -> Array:
    """Return this rank's rows of a draw."""
    if context.options.preconditioner == "auto":  # the call's group size must not decide the method
        context = replace(context, options=replace(context.options, method="auto", group_size=None))
    with _factored(context, matrix, _for_entries(matrix, LOOSEST_ENTRY_RTOL)) as (plans, _):
        return plans.factored().sample(context.options.seed, 1)[:, 0]
