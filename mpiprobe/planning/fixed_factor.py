"""A log-determinant with a coloring, a seed and a factor's pattern held fixed. All calls are collective.

Nothing is decided anew from one matrix to the next, so the estimate is a smooth function of the entries.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from mpiprobe.accuracy.spectrum import MOST_STEPS
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.estimators import start
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.factors.incomplete.factor import Breakdown, IncompleteFactor
from mpiprobe.functions import LOG
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.krylov.stopping import Steps
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.collective import all_any, all_sum
from mpiprobe.planning import ends, factoring
from mpiprobe.planning import preconditioning as cholesky
from mpiprobe.planning.fixed_distance import NO_PRECONDITIONER, probe_once
from mpiprobe.planning.incomplete_costs import Forecast
from mpiprobe.planning.runs import finished
from mpiprobe.planning.setup import require_applicable
from mpiprobe.planning.transforms import Normalize
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution
from mpiprobe.runtime.context import Context

DEFAULT_STEPS = 12  # after a factor, they leave far less error than sampling does
ERROR_A_ROOT = 0.01  # the first factor is chosen as for an error of this times √n, which is a medium one

# For each coloring in use, the row order and the factor that it was first used with.
_kept: WeakKeyDictionary[Coloring, tuple[Array | None, IncompleteFactor]] = WeakKeyDictionary()


def _factored(context: Context, problem: Problem, coloring: Coloring) -> Problem:
    if not all_any(context.comm, coloring not in _kept):
        problem.matrix.graph.order, kept = _kept[coloring]
        unit = Normalize().apply(context, problem, LOG)
        is_same = (context.options.group_size or kept.comm.size) == kept.comm.size
        with suppress(Breakdown):
            if is_same and all_sum(kept.comm, len(kept.order.matrix.data)) == unit.matrix.nonzeros:
                factored = cholesky.preconditioned(context, unit, LOG, kept.settings, kept)
                return replace(factored, preconditioner="cholesky")
        context.notes.add("the earlier factor's pattern did not serve, so the estimate jumps to a new one's")
    demand = factoring.demand_for(context, problem, ERROR_A_ROOT * math.sqrt(problem.n))
    guess = Forecast.typical(problem.n, problem.matrix.nonzeros)
    problem = finished(factoring.factored(context, problem, LOG, demand, guess))
    _kept[coloring] = problem.matrix.graph.order, problem.factor
    return problem


@dataclass(frozen=True)
class FixedFactorProbing:
    """One vector of each color, which tells no error."""

    reduction: Reduction
    goal: FixedDistance

    def solve(self, problem: Problem) -> Solution:
        reduction, context, goal = self.reduction, self.reduction.context, self.goal
        options, is_logdet = context.options, reduction.functions[0].kind == "log" and not reduction.products
        if not (is_logdet and options.preconditioner == "cholesky"):
            raise InputError(NO_PRECONDITIONER)
        if not isinstance(options.coloring, Coloring) or not goal.signs or context.checkpoint.folder:
            raise InputError(
                "at a fixed distance, the preconditioner cholesky needs the library's Coloring, signs and no "
                "checkpoint; ask for an accuracy instead"
            )
        if options.engine is None:
            problem = replace(problem, operator=BlockEngine(problem.matrix))
        require_applicable("cholesky", problem, LOG, may_factor=True)
        coloring = start.asked_coloring(context, start.colorist_for(context, problem.graph), goal.distance)
        with context.clock.timing("prepare"):
            problem = _factored(context, ends.from_entries(problem, [LOG]), options.coloring)
            problem = finished(cholesky.checked(context, problem, LOG, MOST_STEPS))
        steps = goal.steps or DEFAULT_STEPS
        probing = probe_once(reduction, problem, coloring, Steps(steps, steps, [0.0]), False, None)
        estimate = replace(reduction.estimate(probing), sampling=np.array([np.inf]))
        context.notes.add("one vector a color tells no error; compare two seeds, or ask for an accuracy")
        summary = ProbingSummary(
            goal.distance, coloring.method, coloring.colors, 1, steps, "cholesky", problem.factor_nonzeros
        )
        return Solution(reduction.finish(estimate), summary)
