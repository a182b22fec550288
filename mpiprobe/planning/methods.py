"""Choosing the method for a problem, and running it. All calls are collective."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mpiprobe.aliases import Array, Json
from mpiprobe.coloring import given
from mpiprobe.errors import DoesNotFit, InputError, StrayRitzValue
from mpiprobe.estimators.dense import Dense
from mpiprobe.estimators.direct import SparseDirect
from mpiprobe.estimators.pattern import Pattern
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.functions import Function
from mpiprobe.kernels.entries import random_words
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.collective import all_sum, fail_together
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.adaptive import AdaptiveProbing
from mpiprobe.planning.approximation import ApproximationSearch
from mpiprobe.planning.costs import TRIVIAL_WORK, WORK_PER_SECOND, Costs
from mpiprobe.planning.exact_costs import affordable, show_work
from mpiprobe.planning.fixed_distance import FixedDistanceProbing
from mpiprobe.planning.fixed_factor import FixedFactorProbing
from mpiprobe.planning.method import Declined, DirectMethod, Method, is_met
from mpiprobe.planning.verdict import direct_advice
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution
from mpiprobe.runtime.context import Context

T = TypeVar("T")
CLOSE_CALL = 1.2  # a direct method may take so many times as long, since its result is exact
BEYOND_PILOT = 2  # the work of an easy run over that of its pilot
ADVICE_SHARE = 0.3  # of the time spent
UNNOTICED_WORK = TRIVIAL_WORK / 2  # of one core; for so little, an exact result is the better one


def _identity(context: Context, problem: Problem, command: str, f: Function) -> Json:
    """What must agree for a checkpoint to be this run's. The keys are part of its format."""
    matrix, options, goal, name = problem.matrix, context.options, context.goal, f.name
    if name.startswith("callable"):  # its name does not tell one from another
        with fail_together(context.comm):
            name += f" {f(matrix.norm * np.array([0.3, 0.7])).astype(np.complex64)}"
    if (coloring := options.coloring_name) is None:
        labels = given.accept(problem.graph, options.coloring, 0).labels
        words = random_words(0, matrix.rows.ids * (matrix.n + 1) + labels)
        coloring = f"given, {all_sum(context.comm, words.sum()):016x}"
    nullspace = options.nullspace
    if nullspace is not None and not (isinstance(nullspace, str) and nullspace == "constant"):
        # It is all of the null space, so any other basis gives the same.
        nullspace = "a basis" if problem.nullspace is None else f"a basis of {problem.nullspace.count}"
    asked: Json = {"distance": None, "rtol": None, "atol": None, "steps": None, "signs": True}
    if isinstance(goal, FixedDistance):
        asked |= {"distance": goal.distance, "steps": goal.steps, "signs": goal.signs}
    else:
        asked |= {"rtol": goal.rtol, "atol": goal.atol, "entry_rtol": goal.entry_rtol}
    return {
        "command": command,
        "matrix": [matrix.n, matrix.nonzeros, f"{matrix.fingerprint:016x}"],
        "function": name,
        "coloring": coloring,
        **asked,
        "seed": options.seed,
        "grid": options.grid,
        "spectrum": options.spectrum,
        "nullspace": nullspace,
    }


class _Outdone(Exception):
    """A direct method has taken over from probing. The arguments are its result, and why it ran."""


def _first_able(problem: Problem, direct: Sequence[DirectMethod[T]]) -> T:
    reasons = []
    for method in direct:
        try:
            return method.solve(problem)
        except Declined as declined:
            reasons.append(str(declined))
    raise InputError(
        "; and ".join(reasons) or "the method direct does not serve this matrix and task; use probing"
    )


def _fastest(
    context: Context, problem: Problem, least: float, probe: Callable[[], T], rivals: list[DirectMethod[T]]
) -> tuple[T, str]:
    """Probes, unless a direct method is forecast to be faster: at first, or as probing learns its cost."""
    ranks, applicable = context.comm.size, bool(rivals)
    # Without a time limit, probing gives up at its budget, and so no other method may take longer.
    budget = Costs(problem.operator, False).default_budget() if context.clock.limit is None else math.inf

    def challenge(work: float) -> None:
        limit = min(max(CLOSE_CALL * work, UNNOTICED_WORK * ranks), affordable(context) * ranks, budget)
        for rival in list(rivals):
            try:
                if (cost := rival.cost(problem, limit)) > limit or math.isinf(cost):
                    continue
                reason = f"it was forecast to take {rival.outlook}"
                if math.isinf(work):
                    reason += ", and probing would not reach the accuracy"
                elif work > UNNOTICED_WORK * ranks:
                    reason += f", and probing about {show_work(work / ranks)}"
                raise _Outdone(rival.solve(problem), reason)
            except (Declined, DoesNotFit):
                rivals.remove(rival)

    try:
        challenge(BEYOND_PILOT * least)
        context.stop.rival = challenge
        try:
            found = probe()
        except StrayRitzValue:
            challenge(math.inf)
            raise
    except _Outdone as outdone:
        return outdone.args[0], outdone.args[1]
    finally:
        context.stop.rival = None
    if rivals:
        return found, f"a direct method would take {rivals[0].outlook}"
    return found, f"no direct method {'could take' if applicable else 'applies to'} this matrix"


def by_method(
    context: Context, problem: Problem, least: float, probe: Callable[[], T], direct: list[DirectMethod[T]]
) -> tuple[T, str | None]:
    """The result of the method asked for; or of the fastest, and why. Probing takes at `least` so much work.

    The `direct` methods are those that apply, the better one first. Any that declines is taken off the list.
    """
    if context.options.method == "direct":
        return _first_able(problem, direct), None
    if context.options.method == "probing":
        return probe(), None
    return _fastest(context, problem, least, probe, direct)


def only_probing(context: Context) -> Context:
    """For the runs within a larger one, whose method has been chosen."""
    return replace(context, options=replace(context.options, method="probing"))


def advise(context: Context, problem: Problem, found: Solution, direct: Sequence[DirectMethod[T]]) -> None:
    """If probing fell short. The forecast may take a little of the time that was spent."""
    if found.method == "direct" or found.converged is not False:
        return
    if not direct or context.checkpoint.folder is not None or context.stop.rival is not None:
        return
    spent = context.comm.bcast(context.clock.elapsed()) * WORK_PER_SECOND * context.comm.size
    with suppress(DoesNotFit):
        direct[0].cost(problem, ADVICE_SHARE * spent)
        if (outlook := direct[0].outlook).fits:
            doubt = "; plan says whether it fits" if outlook.least else ""
            context.notes.add(f"--method direct is exact up to rounding, and would take {outlook}{doubt}")


def concluded(context: Context, problem: Problem, found: Solution, tolerance: Array) -> Solution:
    """A direct method's result, with its verdict. Under auto, it fills the fields that probing would have."""
    estimate = found.estimate
    if not (met := is_met(estimate, tolerance, problem.n)):
        context.notes.warn(f"the accuracy was not reached: {direct_advice(estimate, tolerance)}")
    if context.options.method == "direct":
        return replace(found, converged=met)
    summary = ProbingSummary(found.summary.distance or 0, "none", 0, 0, 0, "none")
    history = [summary.in_history(context.engines.matvecs, estimate, 0)]
    return replace(found, summary=summary, converged=met, history=history)


def direct_methods(
    reduction: Reduction, problem: Problem, changes: Sequence[Rows] = ()
) -> list[DirectMethod[Solution]]:
    kinds = SparseDirect, Dense
    return [kind(reduction, problem, changes) for kind in kinds if kind.applies(reduction, problem)]


def solve(reduction: Reduction, problem: Problem, changes: Sequence[Rows] = ()) -> Solution:
    """At a fixed distance by the paper's method, and otherwise by the method asked for, or the fastest.

    With `changes`, the reduction's quantities are the traces of f(A) times each.
    """
    context, f = reduction.context, reduction.functions[0]
    if context.checkpoint.folder is not None:
        identity = _identity(context, problem, reduction.name, f)
        context.checkpoint.open(problem.matrix.rows, identity, reduction.span)
        if context.checkpoint.stored is not None:
            context.notes.add(f"resumed from the checkpoint in {context.checkpoint.folder}")
    reduction.adopt(problem)
    if isinstance(context.goal, FixedDistance):
        if context.options.preconditioner not in ("auto", "none"):
            return FixedFactorProbing(reduction, context.goal).solve(problem)
        return FixedDistanceProbing(reduction, context.goal).solve(problem)
    probing: Method
    probing = ApproximationSearch(reduction) if isinstance(reduction, Pattern) else AdaptiveProbing(reduction)
    direct = direct_methods(reduction, problem, changes)
    found, reason = by_method(context, problem, probing.cost(problem), lambda: probing.solve(problem), direct)
    if found.method == "direct":
        found = concluded(context, problem, found, reduction.tolerance(found.estimate.value))
    advise(context, problem, found, direct)
    return replace(found, reason=reason)
