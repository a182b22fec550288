"""A draw from the Gaussian with a given precision matrix."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpiprobe import randomness
from mpiprobe.accuracy.spectrum import MOST_STEPS
from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators import columns
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import INV, INVSQRT
from mpiprobe.krylov.stopping import Outcome, Steps
from mpiprobe.planning import ends, factoring
from mpiprobe.planning.incomplete_costs import Forecast
from mpiprobe.planning.runs import finished
from mpiprobe.planning.setup import is_badly_scaled, require_applicable, scaled
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

Draw = tuple[Problem, Array, Outcome]  # the problem has the scaling that the block still lacks
DRAW_VECTORS = 20  # a draw takes about as long as so many probing vectors in a wide block


def _inverse_root(context: Context, problem: Problem) -> tuple[Array, Outcome]:
    """B^(−1/2)z, for the problem's operator B."""
    rows = problem.graph
    noise = randomness.normal(randomness.stream(context.options.seed, randomness.SAMPLE), rows.ids)
    probes = Probes(np.zeros(rows.count, np.int32), 1, weights=noise)
    steps = Steps(columns.MOST_STEPS, tolerances=[0.0], relative=context.accuracy.rtol)
    bare = replace(problem, scaling=None, stretch=None)
    return columns.apply(context, bare, INVSQRT, probes, 1, steps, "sampling")


def _plain(context: Context, problem: Problem, most_steps: int) -> Draw | None:
    """A^(−1/2)z, or if need be S(SAS)^(−1/2)z. None if fewer steps than usual leave the spectrum open."""
    if is_badly_scaled(problem, INVSQRT):
        problem = scaled(context, problem)
    problem = finished(ends.checked(context, problem, INVSQRT, True, most_steps))
    if most_steps < MOST_STEPS and problem.spectrum is not None and problem.spectrum.is_open([INVSQRT]):
        return None
    return problem, *_inverse_root(context, problem)


def _factored(context: Context, problem: Problem) -> Draw:
    """Gᵀ(GAGᵀ)^(−1/2)z, whose covariance is A⁻¹ for any G."""
    demand = replace(factoring.demand_for(context, problem, math.inf), vectors=DRAW_VECTORS)
    guess = Forecast.typical(problem.n, problem.matrix.nonzeros)
    problem = ends.from_entries(problem, [INV])
    problem = finished(factoring.resolved(context, problem, INV, INVSQRT, demand, guess, MOST_STEPS))
    block, outcome = _inverse_root(context, problem)
    factor = problem.factor
    origin = pilot_groups(context, problem, products=True).group.origin
    block[origin.served] = origin.scatter(factor.transposed_times(origin.gather(block)))
    return problem, block, outcome


def _drawn(context: Context, problem: Problem) -> Draw:
    """A factor changes the draw, so unless one is asked for, it serves only where the plain way fails."""
    asked = context.options.preconditioner
    require_applicable(asked, problem, INV, may_factor=True)
    if asked == "cholesky":
        return _factored(context, problem)
    draw = None
    if asked == "auto" and factoring.applies(problem):
        draw = _plain(context, problem, columns.MOST_STEPS)
        if draw is None or draw[2].short.any():
            with suppress(DoesNotFit):
                draw = _factored(context, problem)
    draw = draw or _plain(context, problem, MOST_STEPS)
    assert draw is not None
    return draw


def sample(context: Context, problem: Problem) -> Array:
    """Collective. This rank's rows of a draw, on one group of all ranks.

    With a null space, A is grounded, and the covariance of the projected draw is the pseudo-inverse.
    """
    null = problem.nullspace
    problem, block, outcome = _drawn(context, replace(problem, nullspace=None))
    if outcome.short.any():
        error = outcome.errors[0, 0] / outcome.sizes[0, 0]
        context.notes.warn(
            f"after {outcome.steps[0]} steps the sample's relative error may still be {error:.1g}"
        )
    if problem.scaling is not None:
        block *= problem.scaling[:, None]
    if null is not None:
        null.project(block)
    return block[:, 0]
