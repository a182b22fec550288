"""A log-determinant or its gradient on the factor that a Coloring keeps. All calls are collective."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.functions import LOG
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.intake import Intake, OutsidePattern, given_rows
from mpiprobe.kept.plans import Plans
from mpiprobe.kept.subspace import Restriction
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.options import Accuracy, FixedDistance
from mpiprobe.parallel.collective import all_any, private, refuse_any
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning import one_factor
from mpiprobe.planning.fixed_distance import NO_PRECONDITIONER
from mpiprobe.planning.setup import require_applicable
from mpiprobe.problem import Problem
from mpiprobe.results import Solution
from mpiprobe.runtime.context import Context

ATOL_PER_SQRT_CLASS = 0.03  # times √(n/colors), so that a greater distance is more accurate
KEPT_SEEDS = 3  # a caller may compare a few seeds in turn, and each has a factor


class _Kept:
    """The factors for each seed, on a communicator that lasts as long as they do."""

    def __init__(self, context: Context, rows: Rows, coloring: Coloring) -> None:
        self._cleanup = ExitStack()
        comm = self._cleanup.enter_context(private(context.comm))
        self.intake = Intake.of(comm, given_rows(rows, "the matrix").structure)
        self._accuracy = Accuracy(0.0, ATOL_PER_SQRT_CLASS * math.sqrt(rows.n / coloring.colors))
        self._plans: dict[int, Plans] = {}

    def solve(self, context: Context, problem: Problem, changes: Sequence[Rows]) -> Solution:
        given, seed = (
            [given_rows(rows, "dA") for rows in (problem.matrix.rows, *changes)],
            context.options.seed,
        )
        try:
            values = [self.intake.values(each, False)[0] for each in given]
        except OutsidePattern:
            context.notes.add("the kept pattern is stale, so the estimate jumps to that of a new factor")
            self.intake, self._plans = self.intake.widened(*(each.structure for each in given)), {}
            values = [self.intake.values(each, False)[0] for each in given]
        if (plans := self._plans.get(seed)) is None:
            plans = Plans(Settings(self._accuracy, "probing", seed), Restriction(None, None), context.notes)
        plans.notes = context.notes
        with context.clock.timing("factor"):
            plans.refactor(values[0], None, None if seed in self._plans else self.intake.pattern)
        self._plans = dict([*(self._plans | {seed: plans}).items()][-KEPT_SEEDS:])
        with context.clock.timing("probe"):
            plan = plans.sound()
            estimate = plan.gradient(values[1:]) if changes else plan.logdet()
        offset = 0.0 if changes else problem.offset
        return one_factor.solution(context, plans, replace(estimate, value=estimate.value + offset))


def on_kept_factor(reduction: Reduction, problem: Problem, changes: Sequence[Rows]) -> Solution:
    """Return the log-determinant, or its derivatives along the `changes` if there are any."""
    context, rows = reduction.context, problem.matrix.rows
    options, goal, coloring = context.options, context.goal, context.options.coloring
    is_logdet = reduction.functions[0].kind == "log" and not reduction.products
    if not ((is_logdet or changes) and options.preconditioner == "cholesky"):
        raise InputError(NO_PRECONDITIONER)
    assert isinstance(goal, FixedDistance)
    if not isinstance(coloring, Coloring) or not goal.signs or context.checkpoint.folder:
        raise InputError(
            "at a fixed distance, the preconditioner cholesky needs the library's Coloring, signs and no "
            "checkpoint; ask for an accuracy instead"
        )
    if options.engine is None:
        problem = replace(problem, operator=BlockEngine(problem.matrix))
    require_applicable("cholesky", problem, LOG, may_factor=True)
    fits = len(coloring.labels) == rows.count
    refuse_any(context.comm, None if fits else "the coloring is for a matrix of another size or layout")
    if all_any(context.comm, "factors" not in coloring._companions):
        coloring._companions["factors"] = _Kept(context, rows, coloring)
    found: Solution = coloring._companions["factors"].solve(context, problem, changes)
    return replace(found, summary=replace(found.summary, distance=goal.distance))
