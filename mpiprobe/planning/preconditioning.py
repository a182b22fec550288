"""The incomplete Cholesky factor as a transform. All calls are collective.

With G from factors/incomplete/factor.py and B = G A Gᵀ, log det A = log det B − 2 Σ log gᵢᵢ, and A⁻¹ = Gᵀ B⁻¹
G.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpiprobe.accuracy.spectrum import LEAST_WEIGHT, SINGULAR, Spectrum
from mpiprobe.estimators.start import pilot_groups, pilot_job
from mpiprobe.factors.incomplete.factor import IncompleteFactor, Settings
from mpiprobe.functions import EPSILON, Function
from mpiprobe.krylov.preconditioned import PlannedEngine, PreconditionedEngine, least_rayleigh_quotient
from mpiprobe.parallel.collective import all_max, all_norm
from mpiprobe.planning import ends
from mpiprobe.planning.preparation import Unresolved
from mpiprobe.planning.runs import Run
from mpiprobe.planning.transforms import SUM_ROUNDING, Transform
from mpiprobe.problem import Problem, Stretch
from mpiprobe.runtime.context import Context

FEWEST_SOLVING_STEPS, MOST_SOLVING_STEPS = 25, 400  # of an inverse iteration; more would show a poor factor
POWER_STEPS = 3  # they bound ‖G‖ within a factor of about five, which costs a solve less than one step


@dataclass(frozen=True)
class Cholesky(Settings, Transform):
    """Makes a factor, for the log-determinant or the inverse of a real matrix with a unit diagonal."""

    name = label = "cholesky"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        if all_max(context.comm, np.abs(problem.matrix.diagonal - 1)) > SUM_ROUNDING:
            return None
        return preconditioned(context, problem, f, self)


def _made(context: Context, planned: PlannedEngine) -> PreconditionedEngine:
    context.notes.progress("factoring")
    group = context.engines.group_for(planned, pilot_job(context, planned.matrix.n, products=False))
    with context.clock.timing("factor"):
        return planned.factored(group, partial(context.notes.progress, "factoring"))


def preconditioned(context: Context, problem: Problem, f: Function, settings: Settings) -> Problem:
    """Make a factor, and return the problem on B."""
    engine = _made(context, PlannedEngine(problem.matrix, problem.operator, settings))
    problem = replace(problem, operator=engine, promised=None)
    problem = replace(problem, spectrum=context.comm.bcast(problem.known_spectrum()))
    if f.kind == "inverse":
        return replace(problem, stretch=context.comm.bcast(_stretch(engine.factor)))
    return replace(problem, offset=problem.offset + engine.factor.offset)


def without_factor(context: Context, problem: Problem) -> Problem:
    """Return the problem with only the plan of its factor, so that another has room. `remade` undoes it."""
    engine = problem.operator
    assert isinstance(engine, PlannedEngine)
    context.engines.release()
    return replace(problem, operator=PlannedEngine(engine.matrix, engine.inner, engine.settings))


def remade(context: Context, problem: Problem) -> Problem:
    """Return the problem with its factor, which is made again if it was given up."""
    engine = problem.operator
    assert isinstance(engine, PlannedEngine)
    return problem if engine.group is not None else replace(problem, operator=_made(context, engine))


def _stretch(factor: IncompleteFactor) -> Stretch:
    """Run the power method on GᵀG. Its start has LEAST_WEIGHT or more in the top eigenvector."""
    x = factor.noise()
    norms = [all_norm(factor.comm, x.ravel())]
    for _ in range(POWER_STEPS):
        x = factor.apply_transpose(factor.apply(x / norms[-1]))
        norms.append(all_norm(factor.comm, x.ravel()))
    most = math.exp((np.log(norms).sum() - math.log(LEAST_WEIGHT) / 2) / (2 * POWER_STEPS))
    growth = factor.measures.growth
    return Stretch(math.sqrt(growth), most, max((norms[1] / growth) ** 2 - 1, 0.0))


def checked(context: Context, problem: Problem, f: Function, most_steps: int) -> Run[Problem]:
    """Find the spectrum of B, and refuse an indefinite or singular A, which a factor does not rule out.

    B has the inertia of A, but may magnify its rounding. Since λ_min(A) ≥ λ_min(B)/‖G‖², a large enough
    λ_min(B) settles the matter. Otherwise inverse iteration looks for a vector that shows A to be singular.
    """
    problem = yield from ends.by_lanczos(context, problem, [f], False, most_steps)
    spectrum, norm, reach = problem.spectrum, problem.operator.norm, problem.operator.box.right
    assert spectrum is not None
    if not spectrum.low > SINGULAR * reach:
        steps = min(max(2 * spectrum.steps, FEWEST_SOLVING_STEPS), MOST_SOLVING_STEPS)
        recurrence = pilot_groups(context, problem, products=False).recurrence
        least = context.comm.bcast(least_rayleigh_quotient(recurrence, problem.factor, steps))
        context.engines.count_matvecs()
        Spectrum(-math.inf, norm, float(np.fmin(least, 1.0)), norm).require_defined(f)
    if -EPSILON * reach <= spectrum.inner_low <= SINGULAR * spectrum.inner_high:
        raise Unresolved
    spectrum.require_defined(f)
    # The vectors that Gᵀ lengthens most may be those that B shortens most.
    return replace(problem, growth=problem.growth * max(1 / spectrum.inner_low, 1.0))
