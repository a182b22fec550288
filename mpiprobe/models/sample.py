"""A draw from the Gaussian with a given precision matrix."""

import math
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from mpiprobe import randomness
from mpiprobe.accuracy.spectrum import MOST_STEPS
from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit, OutsideDomain
from mpiprobe.estimators import columns
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import INV, INVSQRT
from mpiprobe.kept.exact import Exact
from mpiprobe.kept.intake import Intake, given_rows
from mpiprobe.krylov.stopping import Outcome, Steps
from mpiprobe.planning import ends, factoring
from mpiprobe.planning.costs import TRIVIAL_WORK, WORK_PER_SECOND, Costs
from mpiprobe.planning.exact_costs import Analysis
from mpiprobe.planning.incomplete_costs import Forecast
from mpiprobe.planning.runs import Run, finished
from mpiprobe.planning.setup import is_badly_scaled, require_applicable, scaled
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

Draw = tuple[Problem, Array, Outcome]  # the problem has the scaling that the block still lacks
DRAW_VECTORS = 20  # a draw takes about as long as so many probing vectors in a wide block
PLAIN_DRAW_VECTORS = 7  # the same, without a factor


def _inverse_root(context: Context, problem: Problem) -> tuple[Array, Outcome]:
    """B^(−1/2)z, for the problem's operator B."""
    rows = problem.graph
    noise = randomness.normal(randomness.stream(context.options.seed, randomness.SAMPLE), rows.ids)
    probes = Probes(np.zeros(rows.count, np.int32), 1, weights=noise)
    steps = Steps(columns.MOST_STEPS, tolerances=[0.0], relative=context.accuracy.rtol)
    bare = replace(problem, scaling=None, stretch=None)
    return columns.apply(context, bare, INVSQRT, probes, 1, steps, "sampling")


def _plain(context: Context, problem: Problem, most_steps: int) -> Run[Draw | None]:
    """A^(−1/2)z, or if need be S(SAS)^(−1/2)z. None if fewer steps than usual leave the spectrum open."""
    if is_badly_scaled(problem, INVSQRT):
        problem = scaled(context, problem)
    problem = yield from ends.checked(context, problem, INVSQRT, True, most_steps)
    if (spectrum := problem.spectrum) is not None:
        condition = spectrum.high / spectrum.low if spectrum.low > 0 else math.inf
        steps = math.sqrt(condition) * math.log(2 / context.accuracy.rtol) / 2  # as for conjugate gradients
        yield PLAIN_DRAW_VECTORS * Costs(problem.operator, True).vector(
            min(steps, columns.MOST_STEPS, problem.n)
        )
        if most_steps < MOST_STEPS and spectrum.is_open([INVSQRT]):
            return None
    return problem, *_inverse_root(context, problem)


def _exact(context: Context, problem: Problem, analysis: Analysis) -> Draw:
    """L⁻ᵀz, for the Cholesky factor L."""
    order = analysis.cholesky.order if context.comm.rank == 0 else None
    analysis.release()
    matrix = given_rows(problem.matrix.rows, "the matrix")
    intake = Intake.of(context.comm, matrix.structure)
    factor = Exact(intake.pattern, order)
    factor.refactor(intake.values(matrix, False)[0])
    return problem, factor.sample(context.options.seed, 1), Outcome.empty(1, 1)


def _fastest(context: Context, problem: Problem) -> Draw | None:
    """A plain draw, unless that fails or is forecast to take over a second, and an exact factor is faster."""
    analysis, has_failed, work = Analysis(context, problem.matrix), False, 0.0

    def exact_if_faster(least_work: float) -> Draw | None:
        nonlocal has_failed
        limit = work / context.comm.size
        if not has_failed and work > least_work and analysis.work(limit) < limit:
            with suppress(OutsideDomain, DoesNotFit):  # the plain way has the better words for a refusal
                return _exact(context, problem, analysis)
            has_failed = True
        return None

    with closing(_plain(context, problem, columns.MOST_STEPS)) as run:
        while True:
            try:
                work = context.comm.bcast(next(run))
            except StopIteration as end:
                is_done = end.value is not None and not end.value[2].short.any()
                return end.value if is_done else exact_if_faster(TRIVIAL_WORK) or end.value
            if draw := exact_if_faster(WORK_PER_SECOND):
                return draw


def _factored(context: Context, problem: Problem) -> Draw:
    """Gᵀ(GAGᵀ)^(−1/2)z, whose covariance is A⁻¹ for any G."""
    demand = replace(factoring.demand_for(context, problem, math.inf), vectors=DRAW_VECTORS)
    guess = Forecast.typical(problem.n, problem.matrix.nonzeros)
    problem = ends.from_entries(problem, [INV])
    problem = finished(factoring.resolved(context, problem, INV, INVSQRT, demand, guess, MOST_STEPS))
    block, outcome = _inverse_root(context, problem)
    factor = problem.factor
    origin = pilot_groups(context, problem, products=True).group.origin
    block[origin.served] = origin.scatter(factor.apply_transpose(origin.gather(block)))
    return problem, block, outcome


def _drawn(context: Context, problem: Problem) -> Draw:
    """An incomplete factor serves only if it is asked for, or where the other ways fail."""
    asked = context.options.preconditioner
    require_applicable(asked, problem, INV, may_factor=True)
    if asked == "cholesky":
        return _factored(context, problem)
    draw = None
    if asked == "auto" and factoring.applies(problem):
        draw = _fastest(context, problem)
        if draw is None or draw[2].short.any():
            with suppress(DoesNotFit):
                draw = _factored(context, problem)
    draw = draw or finished(_plain(context, problem, MOST_STEPS))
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
