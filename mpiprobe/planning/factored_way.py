"""What the runs with an incomplete factor on all ranks have in common. Calls are collective."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum
from mpiprobe.planning import verdict
from mpiprobe.planning.costs import WORK_PER_SECOND
from mpiprobe.planning.drop_tolerance import most_parts
from mpiprobe.planning.incomplete_costs import Demand, Forecast, SplitDemand
from mpiprobe.planning.preparation import Preparation
from mpiprobe.planning.runs import Run
from mpiprobe.planning.transforms import SUM_ROUNDING, Normalize
from mpiprobe.problem import Problem
from mpiprobe.results import HistoryEntry, ProbingSummary, Solution

BLOCK_BYTES, ENTRY_BYTES = 900, 30  # beside the factor: a row's vectors and modes, and an entry of A
NUMBER_BYTES = 200  # a chosen entry or a combination: its batches, their contrasts, and its errors


@dataclass(frozen=True)
class Outline:
    """What a run would take. The `work` is what is left after the factor, and `bytes` are of all ranks."""

    vectors: int
    steps: int
    matvecs: int
    work: float
    bytes: float
    error: float
    parts: int


class Factored(ABC):
    """The way for `problem`, with the error and the limits of `allowed`, and a `guess` of the factor."""

    demand_kind: type[SplitDemand]

    def __init__(self, reduction: Reduction, problem: Problem, allowed: Demand, guess: Forecast) -> None:
        self.reduction, self.context, self.problem, self.guess = reduction, reduction.context, problem, guess
        ranks, asked = self.context.comm.size, self.context.options.group_size
        self.parts = min(asked or min(ranks, most_parts(problem.n, problem.matrix.nonzeros)), problem.n)
        self.demand = self.demand_kind(allowed.error, most_work=allowed.most_work * self.parts / ranks)
        self.allowed = allowed
        self._history: list[HistoryEntry] = []

    def work(self) -> float:
        """Return the forecast, in which the ranks without a part count too. Not collective."""
        return self.demand.work(self.demand.cheapest(self.guess)) * self.context.comm.size / self.parts

    def _preparation(self) -> Preparation:
        context, f = self.context, self.reduction.functions[0]
        context.engines.release()
        self.problem = problem = Normalize().apply(context, self.problem, f)
        matrix, room = problem.matrix, memory.USABLE * memory.room(context.comm)
        beside = BLOCK_BYTES * matrix.n + ENTRY_BYTES * matrix.nonzeros
        if (span := self.reduction.span) is not None:
            beside += NUMBER_BYTES * int(all_sum(context.comm, span[1]))
        if room * self.parts < beside + self.demand.bytes(self.demand.cheapest(self.guess)):
            self.parts = min(context.comm.size, problem.n)
        is_unit = all_max(context.comm, np.abs(matrix.diagonal - 1)) <= SUM_ROUNDING
        self.demand = replace(self.demand, most_bytes=(room * self.parts - beside) * is_unit)
        return Preparation(
            matrix.rows,
            matrix.norm * problem.growth,
            self.parts,
            context.options.seed,
            lambda value: float(context.accuracy.tolerance(problem.offset + value)),
            report=partial(context.notes.progress, "factoring"),
            timing=context.clock.timing,
            has_time=context.stop.has_time_to_factor,
        )

    def _summary(self, vectors: int, steps: int, nonzeros: int) -> ProbingSummary:
        return ProbingSummary(0, "none", 1, vectors, steps, "cholesky", nonzeros)

    def _concluded(self, found: Estimate, summary: ProbingSummary, shortfall: float) -> Run[Solution]:
        """`shortfall` is the work that the accuracy would have needed, if that is known."""
        context = self.context
        met, near_zero = verdict.judge(self.reduction, self.problem.n, found)
        if not met:
            yield math.inf
            seconds = shortfall / self.parts / WORK_PER_SECOND
            advice = verdict.factored_advice(context, near_zero, found, seconds)
            context.notes.warn(f"the accuracy was not reached: {advice}")
        return Solution(self.reduction.finish(found), summary, "confidence95", met, self._history)

    def _bytes(self, known: Forecast) -> float:
        return self.demand.bytes(known) + BLOCK_BYTES * known.n + ENTRY_BYTES * known.nonzeros

    @abstractmethod
    def solved(self) -> Run[Solution | None]:
        """Return the result; or None if the probing loop had better take over."""

    @abstractmethod
    def outline(self) -> Outline:
        """Make the factor, and forecast the rest of the run."""
