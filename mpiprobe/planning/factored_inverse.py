"""Numbers of an inverse from backward passes through an incomplete factor. Calls are collective."""

import math
from contextlib import closing
from dataclasses import replace

from mpiprobe.estimators.remainder import FEWEST_VECTORS
from mpiprobe.planning.factored_way import Factored, Outline
from mpiprobe.planning.incomplete_costs import DEEP_STEPS, LINEAR_STEPS, Forecast, VarianceDemand
from mpiprobe.planning.runs import Run, finished
from mpiprobe.planning.variances import Variances
from mpiprobe.results import Solution

SOLVE_EXTRA = 4  # times the work of a logarithm's form; a solve has more steps, and runs them twice


class FactoredInverse(Factored):
    """For a reduction whose numbers are derivatives of the log-determinant."""

    demand_kind = VarianceDemand
    demand: VarianceDemand

    def is_beaten(self, work: float) -> bool:
        """Return whether a solve for each row takes less than `work`, and surely fits the time.

        Not collective.

        That is so if few rows are wanted, or many digits.
        """
        solves = replace(self.allowed, error=math.inf, vectors=self.reduction.probed_rows or self.problem.n)
        factor = solves.cheapest(self.guess)
        return solves.work(factor) + SOLVE_EXTRA * solves.probing_work(factor) < min(
            work, self.allowed.most_work
        )

    def solved(self) -> Run[Solution | None]:
        preparation, reduction = self._preparation(), self.reduction
        if not reduction.is_derivative(self.problem):  # scaling may have rounded an entry to zero
            return None
        readout = reduction.readout(self.problem)
        run = Variances(preparation, self.demand, readout, 0.0, self.context.notes, reduction.tolerance)
        with closing(run.run(self.guess)) as passes:
            while True:
                try:
                    work = next(passes)
                except StopIteration as end:
                    found = end.value
                    break
                if self.context.comm.bcast(self.is_beaten(work * self.context.comm.size / self.parts)):
                    return None
                yield work
        self.context.engines.count_elsewhere(run.matvecs, self.parts)
        summary = self._summary(run.vectors, run.steps, run.nonzeros)
        self._history.append(summary.in_history(self.context.engines.matvecs, found, 0))
        return (yield from self._concluded(found, summary, 0.0))

    def outline(self) -> Outline:
        preparation = replace(self._preparation(), tolerance=lambda _: math.inf, retain=True)
        demand = self.demand
        samples = finished(preparation.run(demand, self.guess, is_determinant=False))
        known = Forecast.measured(samples.matrix.factor)
        vectors = math.ceil(demand.count(known)) + FEWEST_VECTORS
        matvecs, work = math.ceil(demand.steps(known) / LINEAR_STEPS), demand.probing_work(known)
        return Outline(vectors, DEEP_STEPS, matvecs, work, self._bytes(known), demand.error, self.parts)
