"""The incomplete Cholesky factor as a transform. All calls are collective.

With G from incomplete/factor.py and B = G A Gᵀ, log det A = log det B − 2 Σ log gᵢᵢ, and A⁻¹ = Gᵀ B⁻¹ G.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.accuracy.spectrum import LEAST_WEIGHT, SINGULAR, Spectrum
from mpiprobe.errors import OutsideDomain
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.factors.diagonal import SUM_ROUNDING
from mpiprobe.functions import EPSILON, Function
from mpiprobe.incomplete.factor import Factor, Settings
from mpiprobe.krylov.preconditioned import PreconditionedEngine, PreconditionedRecurrence
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.collective import all_max, all_norm
from mpiprobe.planning import ends
from mpiprobe.planning.runs import Run
from mpiprobe.planning.transforms import Transform
from mpiprobe.problem import Problem, Stretch
from mpiprobe.runtime.context import Context

FEWEST_SOLVING_STEPS, MOST_SOLVING_STEPS = 25, 400  # of an inverse iteration; more would show a poor factor
POWER_STEPS = 3  # they bound ‖G‖ within a factor of about five, which costs a solve less than one step


class Unresolved(OutsideDomain):
    """An eigenvalue of B is lost in its rounding, though none of A is. A better factor would lift it."""


@dataclass(frozen=True)
class Cholesky(Settings, Transform):
    """For the log-determinant or the inverse of a real symmetric matrix with a unit diagonal."""

    name = label = "cholesky"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        if all_max(context.comm, np.abs(problem.matrix.diagonal - 1)) > SUM_ROUNDING:
            return None
        return started(context, problem, f, PreconditionedEngine(problem.matrix, self))


def started(context: Context, problem: Problem, f: Function, engine: PreconditionedEngine) -> Problem:
    """With this engine as its operator, which makes the factor."""
    context.notes.progress("factoring")
    problem = replace(problem, operator=engine, promised=None)
    factor = recurrence_of(context, problem).factor
    if not isinstance(context.goal, FixedDistance):
        factor.forget_structure()
    reach = problem.matrix.norm * factor.measures.norm_squared  # ‖B‖ ≤ ‖A‖·‖G‖²
    rayleigh = factor.measures.rayleigh
    spectrum = Spectrum(-reach, reach, rayleigh, rayleigh)
    if f.kind == "inverse":
        return replace(problem, spectrum=spectrum, stretch=context.comm.bcast(_stretch(factor)))
    return replace(problem, offset=problem.offset + factor.offset, spectrum=spectrum)


def _stretch(factor: Factor) -> Stretch:
    """By the power method on GᵀG. Its start has LEAST_WEIGHT or more in the top eigenvector."""
    x = factor.noise()
    norms = [all_norm(factor.comm, x.ravel())]
    for _ in range(POWER_STEPS):
        x = factor.transposed_times(factor.times(x / norms[-1]))
        norms.append(all_norm(factor.comm, x.ravel()))
    most = math.exp((np.log(norms).sum() - math.log(LEAST_WEIGHT) / 2) / (2 * POWER_STEPS))
    growth = factor.measures.growth
    return Stretch(math.sqrt(growth), most, max((norms[1] / growth) ** 2 - 1, 0.0))


def recurrence_of(context: Context, problem: Problem) -> PreconditionedRecurrence:
    recurrence = pilot_groups(context, problem, products=False).lanczos
    assert isinstance(recurrence, PreconditionedRecurrence)
    return recurrence


def checked(context: Context, problem: Problem, f: Function, most_steps: int) -> Run[Problem]:
    """With the spectrum of B, unless A is indefinite or singular, which a factor does not rule out.

    B has the inertia of A, but may magnify its rounding. Since λ_min(A) ≥ λ_min(B)/‖G‖², a large enough
    λ_min(B) settles the matter. Otherwise inverse iteration looks for a vector that shows A to be singular.
    """
    problem = yield from ends.by_lanczos(context, problem, [f], False, most_steps)
    spectrum, recurrence, norm = problem.spectrum, recurrence_of(context, problem), problem.matrix.norm
    assert spectrum is not None
    reach = norm * recurrence.factor.measures.norm_squared
    if not spectrum.low > SINGULAR * reach:
        steps = min(max(2 * spectrum.steps, FEWEST_SOLVING_STEPS), MOST_SOLVING_STEPS)
        least = context.comm.bcast(recurrence.least_rayleigh_quotient(steps))
        context.engines.count_matvecs()
        Spectrum(-math.inf, norm, float(np.fmin(least, 1.0)), norm).require_defined(f)
    if -EPSILON * reach <= spectrum.inner_low <= SINGULAR * spectrum.inner_high:
        raise Unresolved(
            "the matrix is too ill conditioned for this incomplete factor, whose rounding hides the sign of "
            "an eigenvalue; a shift, a smaller group size or the method direct may help"
        )
    spectrum.require_defined(f)
    # The vectors that Gᵀ lengthens most may be those that B shortens most.
    return replace(problem, growth=problem.growth * max(1 / spectrum.inner_low, 1.0))
