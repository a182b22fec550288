"""The paper's method: one coloring, one vector a color, a set number of steps. All calls are collective."""

from dataclasses import dataclass, replace

import numpy as np

from mpiprobe import bounds
from mpiprobe.accuracy.apriori import AprioriBound
from mpiprobe.coloring.choose import Colorist
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.functions import Function
from mpiprobe.krylov.stopping import Steps
from mpiprobe.options import DEFAULT_RTOL, FixedDistance
from mpiprobe.parallel.collective import all_max
from mpiprobe.planning import ends
from mpiprobe.planning.runs import finished
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.schema import Attempt

FITTED_COLUMN_ACCURACY = 1e-11  # well under the smallest entries that bounds.fit_decay uses
MOST_STEPS_A_ROW = 10  # even in floating point, Lanczos has converged by then
NO_PRECONDITIONER = "a fixed distance probes the matrix as given, and takes no preconditioner"


def apriori_bound(context: Context, problem: Problem, f: Function, colorist: Colorist) -> AprioriBound:
    """Return what the entries and the caller tell of the decay of f(A)."""
    asked = context.goal.decay if isinstance(context.goal, FixedDistance) else None
    decay, dimensions = None, None
    if asked == "fit":
        column = columns.profile(
            context, finished(ends.checked(context, problem, f, True)), f, 1, FITTED_COLUMN_ACCURACY
        )
        if (decay := bounds.fit_decay(column.peaks.tolist())) is None:
            raise InputError(
                "no decay can be fitted: the column of f(A) does not fall off over two distances"
            )
    elif asked is not None:
        decay = bounds.Decay(*asked)
    if decay and colorist.method == "lattice" and colorist.lattice and not any(colorist.lattice.periodic):
        dimensions = len(colorist.lattice.shape)
    return AprioriBound(f, problem.region(), problem.n, problem.matrix.hermitian, decay, dimensions)


def probe_once(
    reduction: Reduction,
    problem: Problem,
    coloring: Coloring,
    steps: Steps,
    resume: bool,
    state: Attempt | None,
) -> ProbingPass:
    """Run one vector of each color."""
    probing = start.begin_pass(reduction, problem, coloring, steps, 1, resume)
    start.register_checkpoint_state(probing, reduction, state)
    if not probing.advance(coloring.colors, f"probing with {coloring.colors} colors", final=True):
        raise reduction.context.stop.out_of_time()
    reduction.context.checkpoint.save()
    return probing


@dataclass(frozen=True)
class FixedDistanceProbing:
    """Its errors are a priori, and may be infinite."""

    reduction: Reduction
    goal: FixedDistance

    def solve(self, problem: Problem) -> Solution:
        reduction, context, distance = self.reduction, self.reduction.context, self.goal.distance
        reduction.reserve(problem, distance)
        colorist, stored = start.colorist_for(context, problem.graph), context.checkpoint.stored
        known = [apriori_bound(context, problem, f, colorist) for f in reduction.functions]
        if stored is None:
            coloring = start.asked_coloring(context, colorist, reduction.reach * distance)
        else:
            coloring = start.stored_coloring(stored, problem)
        steps = Steps(min(self.goal.steps_at(distance), MOST_STEPS_A_ROW * problem.n))
        probing = probe_once(reduction, problem, coloring, steps, stored is not None, None)
        sampling, truncation = reduction.apriori_errors(known, distance, steps.most)
        estimate = reduction.finish(
            replace(reduction.estimate(probing), sampling=sampling, truncation=truncation)
        )
        summary = ProbingSummary(distance, coloring.method, coloring.colors, 1, self.goal.steps_at(distance))
        if not np.isfinite(estimate.error).any():
            context.notes.add(
                "no error bound is known: it needs a region around the spectrum in which f is analytic. "
                "Give --spectrum A:B or --decay fit, or ask for an accuracy"
            )
            if (share := all_max(context.comm, probing.unsettled)) > DEFAULT_RTOL:
                context.notes.add(
                    f"{steps.most} steps are too few: the last of them still changed a vector's result by "
                    f"{share:.1e} of its size. That is a bias which all seeds share, and it may be many "
                    "times larger; take more steps, ask for an accuracy, or use mpiprobe.factor"
                )
            return Solution(estimate, summary)
        decay = known[0].at(distance)
        return Solution(
            estimate, summary, known[0].kind, decay=(decay.K * decay.C, decay.q) if decay else None
        )
