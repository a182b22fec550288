"""Choosing the method for a problem, and running it. All calls are collective."""

import math
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import TypeVar

from mpiprobe.aliases import Array
from mpiprobe.errors import Declined, DoesNotFit, InputError, Singular, StrayRitzValue
from mpiprobe.estimators.dense import Dense
from mpiprobe.estimators.direct import SparseDirect
from mpiprobe.estimators.pattern import Pattern
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.factors.rounding import ROUNDING
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.adaptive import to_accuracy
from mpiprobe.planning.approximation import ApproximationSearch
from mpiprobe.planning.costs import UNNOTICED_WORK, WORK_PER_SECOND, Costs
from mpiprobe.planning.exact_costs import affordable, show_work
from mpiprobe.planning.fixed_distance import FixedDistanceProbing
from mpiprobe.planning.fixed_factor import on_kept_factor
from mpiprobe.planning.method import DirectMethod, is_met
from mpiprobe.planning.one_factor import gradient_if_faster
from mpiprobe.planning.runs import Run, finished
from mpiprobe.planning.verdict import direct_advice, rests_on_rounding
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.identity import identity_of

T = TypeVar("T")
CLOSE_CALL = 1.2  # a direct method may take this many times as long as probing, since its result is exact
SIZES = 10  # of a direct result: the most that its sums add to its error, in units of ROUNDING
ADVICE_SHARE = 0.3  # of the time spent


def _first_able(direct: Sequence[DirectMethod[T]]) -> T:
    """Return the result of the first method that does not decline."""
    refusals: list[Declined] = []
    for method in direct:
        try:
            return method.solve()
        except Declined as declined:
            refusals.append(declined)
    kind = Singular if any(isinstance(refusal, Singular) for refusal in refusals) else InputError
    reasons = "; and ".join(map(str, refusals))
    raise kind(reasons or "the method direct does not serve this matrix and task; use probing")


def _if_faster(
    context: Context, problem: Problem, direct: list[DirectMethod[T]], probing_work: float
) -> tuple[T, str] | None:
    """Run the first direct method that is forecast to beat `probing_work`, and return its result and why.

    A method that declines is taken off the list.
    """
    ranks = context.comm.size
    limit = min(max(CLOSE_CALL * probing_work, UNNOTICED_WORK * ranks), affordable(context) * ranks)
    if context.clock.limit is None:  # probing gives up at its budget, so no other method may take longer
        limit = min(limit, Costs(problem.operator, False).default_budget())
    for method in list(direct):
        try:
            if (cost := method.cost(limit)) > limit or math.isinf(cost):
                continue
            reason = f"it was forecast to take {method.outlook}"
            if math.isinf(probing_work):
                reason += ", and probing would not reach the accuracy"
            elif probing_work > UNNOTICED_WORK * ranks:
                reason += f", and probing about {show_work(probing_work / ranks)}"
            return method.solve(), reason
        except (Declined, DoesNotFit):
            direct.remove(method)
    return None


def by_method(
    context: Context, problem: Problem, probing: Run[T], direct: list[DirectMethod[T]]
) -> tuple[T, str | None]:
    """Return the result of the method that was asked for; or that of the fastest, and why it ran.

    `direct` has the direct methods that apply, the better one first. Each new forecast of `probing` is
    compared with theirs.
    """
    if context.options.method == "direct":
        return _first_able(direct), None
    if context.options.method == "probing":
        return finished(probing), None
    excuse = f"no direct method {'could take' if direct else 'applies to'} this matrix"
    with closing(probing):
        while True:
            try:
                work = context.comm.bcast(next(probing))
            except StopIteration as end:
                return end.value, f"a direct method would take {direct[0].outlook}" if direct else excuse
            except StrayRitzValue:  # Arnoldi has failed, though the eigenvalues may be sound
                if exact := _if_faster(context, problem, direct, math.inf):
                    return exact
                raise
            if exact := _if_faster(context, problem, direct, work):
                return exact


def advise(context: Context, found: Solution, direct: Sequence[DirectMethod[T]]) -> None:
    """If probing fell short, note what a direct method would take. Finding out may cost a little time."""
    if found.method == "direct" or found.converged is not False:
        return
    if not direct or context.checkpoint.folder is not None:
        return
    spent = context.comm.bcast(context.clock.elapsed()) * WORK_PER_SECOND * context.comm.size
    with suppress(DoesNotFit):
        direct[0].cost(ADVICE_SHARE * spent)
        if (outlook := direct[0].outlook).fits:
            doubt = "; plan says whether it fits" if outlook.least else ""
            context.notes.add(f"--method direct is exact up to rounding, and would take {outlook}{doubt}")


def concluded(context: Context, problem: Problem, found: Solution, tolerance: Array) -> Solution:
    """Return a direct method's result with its verdict, and under auto with the fields that probing has."""
    estimate = found.estimate
    if not (met := is_met(estimate, tolerance, problem.n)):
        context.notes.warn(f"the accuracy was not reached: {direct_advice(estimate, tolerance)}")
    if context.options.method == "direct":
        return replace(found, converged=met)
    summary = ProbingSummary(
        found.summary.distance or 0, "none", 0, 0, 0, "none", found.summary.factor_nonzeros
    )
    history = [summary.in_history(context.engines.matvecs, estimate, 0)]
    return replace(found, summary=summary, converged=met, history=history)


def direct_methods(
    reduction: Reduction, problem: Problem, changes: Sequence[Rows] = ()
) -> list[DirectMethod[Solution]]:
    """Return the direct methods that apply, the better one first."""
    kinds = [kind for kind in (SparseDirect, Dense) if kind.applies(reduction, problem)]
    methods = [kind(reduction, problem, changes) for kind in kinds]
    return [
        DirectMethod(one.forecaster, one.solve, reduction.comm.size, one.only_if_asked) for one in methods
    ]


def probed(reduction: Reduction, problem: Problem, changes: Sequence[Rows] = ()) -> Run[Solution]:
    """Probe at a fixed distance by the paper's method, or else until the accuracy is met."""
    context = reduction.context
    if isinstance(context.goal, FixedDistance):
        if context.options.preconditioner not in ("auto", "none"):
            return on_kept_factor(reduction, problem, changes)
        return FixedDistanceProbing(reduction, context.goal).solve(problem)
    if isinstance(reduction, Pattern):
        return (yield from ApproximationSearch(reduction).solve(problem))
    run = to_accuracy(reduction, problem)
    return (yield from gradient_if_faster(context, problem.matrix, changes, run) if changes else run)


def solve(reduction: Reduction, problem: Problem, changes: Sequence[Rows] = ()) -> Solution:
    """Compute the reduction's quantities by the method that was asked for, or else by the fastest.

    With `changes`, the quantities are the traces of f(A) times each.
    """
    context = reduction.context
    if context.checkpoint.folder is not None:
        identity = identity_of(context, problem, reduction.name, reduction.functions[0])
        context.checkpoint.open(problem.matrix.rows, identity, reduction.span)
        if context.checkpoint.stored is not None:
            context.notes.add(f"resumed from the checkpoint in {context.checkpoint.folder}")
    reduction.adopt(problem)
    direct = [] if context.is_fixed or problem.is_shell else direct_methods(reduction, problem, changes)
    found, reason = by_method(context, problem, probed(reduction, problem, changes), direct)
    if found.method == "direct":
        found = concluded(context, problem, found, reduction.tolerance(found.estimate.value))
        if reduction.functions[0].kind == "log" and not reduction.products:
            # The rest of a direct method's error is ROUNDING times the norm of the inverse.
            inverse_norm = found.estimate.error[0] / ROUNDING - SIZES * (problem.n + found.estimate.size[0])
            if rests_on_rounding(context, problem, float(inverse_norm)):
                found = replace(found, converged=False)
    advise(context, found, direct)
    return replace(found, reason=found.reason or reason)
