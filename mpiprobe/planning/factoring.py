"""Whether an incomplete factor pays, and with what drop tolerance. All calls are collective."""

import math
from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np

from mpiprobe.accuracy.spectrum import Spectrum, random_run
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.factors.diagonal import Normalize
from mpiprobe.functions import LOG, Function
from mpiprobe.incomplete.factor import RESCUES, Measures, Settings, TooLarge
from mpiprobe.incomplete.layout import LEAST_OVERLAP
from mpiprobe.krylov.engine import Job
from mpiprobe.krylov.preconditioned import WIDTHS, PreconditionedEngine
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_min
from mpiprobe.planning import ends
from mpiprobe.planning import preconditioning as cholesky
from mpiprobe.planning.costs import PILOT_VECTORS, TRIVIAL_WORK, WORK_PER_SECOND, Costs
from mpiprobe.planning.incomplete_costs import (
    FILL_BYTES,
    FINEST,
    UPDATE_WORK,
    Demand,
    Forecast,
    vectors_needed,
)
from mpiprobe.planning.moves import TRUNCATION_SHARE
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.runs import Run
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.stop import SETUP_SHARE

WELL_CONDITIONED = 40  # up to this condition number, colorings gain more than a factor would
TRIAL_STEPS = 12  # they show a condition number of about 100, if it is that large
STEPS_AHEAD = 3  # a run that has not converged is forecast to take at most so many times its steps
PROVING_STEPS = 5  # times the root of the condition number, to prove that a matrix is definite
PROVING_VECTORS = 12  # a step of that narrow run costs as much as so many in a wide block
COLORING_POWER = 0.6  # colorings do the work of v random vectors with about 2·v^0.6
BLOCK_ENTRIES = 200_000  # of A; a smaller block gains less time than its overlap and messages cost
SLACK = 4  # a factor may take so many times its forecast before it is given up
TRIVIAL_UPDATES = TRIVIAL_WORK / UPDATE_WORK
LATE_GROWTH = 2  # the last rows tend to be the dearest, so the course of one given up is an underestimate
REFACTORING_GAIN = 1.5  # a smaller gain is within the forecast's error
MOST_FACTORS = 8
RESUMING_MARGIN = 1.2  # another processor rounds differently, and may keep other entries
UNSTABLE = 2.0  # a row's variance; a factor whose solves do not blow up stays far below this
TINY_EIGENVALUE = 1e-3  # of B; with a larger one, a finer factor would not lower the rounding by much
FINER_DEMANDS = (1e-2, 1e-4)  # of the error, for which to factor then
RESOLVING_TOLERANCES = (1e-6, FINEST)  # the first is fine enough to be factored in double precision
RESOLVED = 100  # rounding units of B; Ritz values were seen to stray by a quarter of this
LEFT_OUT = "an incomplete factor would have helped, but did not fit in the memory or the time"
NO_ROOM = "an incomplete factor does not fit in the memory or the time; use more nodes, or larger groups"


def applies(problem: Problem) -> bool:
    """The factor is real, has the block engine's recurrence, and needs a positive diagonal."""
    matrix = problem.matrix
    kind = matrix.hermitian and not matrix.rows.is_complex and not problem.operator.keeps_basis
    return kind and all_min(matrix.comm, matrix.diagonal) > 0


def _blocks(context: Context, problem: Problem) -> int:
    """One for each rank of a group. The groups are as large as the matrix can keep busy."""
    ranks, most = context.comm.size, max(problem.matrix.nonzeros // BLOCK_ENTRIES, 1)
    size = context.options.group_size or max(k for k in range(1, min(ranks, most) + 1) if ranks % k == 0)
    return min(size, problem.n)


def demand_for(context: Context, problem: Problem, error: float) -> Demand:
    """For a log-determinant with this error, in the time that there is."""
    blocks, seconds = _blocks(context, problem), context.stop.usable_seconds()
    allowed = Costs(problem.operator, False).default_budget()
    if seconds is not None:
        allowed = context.comm.bcast(seconds) * WORK_PER_SECOND * context.comm.size
    return Demand(error, groups=context.comm.size / blocks, most_work=SETUP_SHARE * allowed)


def may_pay(context: Context, problem: Problem) -> bool:
    """Not if the entries prove the matrix well conditioned, or time is short."""
    spectrum = problem.spectrum
    assert spectrum is not None
    return not spectrum.high <= WELL_CONDITIONED * spectrum.low and context.stop.has_time_to_factor()


def trial_runs(context: Context, problem: Problem, products: bool) -> Iterator[tuple[Tridiagonal, float]]:
    """Rank 0's Lanczos run without a factor as it grows, and the condition number that it has seen so far.

    It refuses a matrix that the run shows not to be positive definite.
    """
    schedule = (round(TRIAL_STEPS * 1.5**k) for k in range(20))
    for own in random_run(pilot_groups(context, problem, products), context.options.seed, schedule):
        problem.require_promise(own.nodes, "Ritz value")
        run = context.comm.bcast(own)
        least, most = float(run.nodes.min()), float(run.nodes.max())
        Spectrum(-math.inf, most, least, most).require_defined(LOG)
        yield run, most / least


def moments(run: Tridiagonal, f: Function) -> tuple[float, float]:
    """Not collective. The mean and the variance of f over the eigenvalues."""
    square = Function("square", lambda x: f(x) ** 2)
    mean, second = (float(run.forms(g).real.sum() / run.squares.sum()) for g in (f, square))
    return mean, max(second - mean**2, 0.0)


def _trial(context: Context, problem: Problem) -> tuple[Demand, Forecast, bool]:
    """From a short run without a factor: what one is for, its forecast, and whether it would pay.

    The run goes on until it has converged, or its steps make plain probing the dearer way. That includes
    proving A definite, unless its entries do.
    """
    n, costs = problem.n, Costs(problem.operator, False)
    unproved = problem.spectrum is None or problem.spectrum.is_open([LOG])
    for run, condition in trial_runs(context, problem, products=False):
        steps = int(run.steps.max())
        mean, spread = context.comm.bcast(moments(run, LOG))
        earlier = context.comm.bcast(moments(run.head(math.ceil(2 * steps / 3)), LOG)[0])
        variance = 2 * n * spread
        demand = demand_for(context, problem, float(context.accuracy.tolerance(problem.offset + n * mean)))
        guess = Forecast.guess(n, problem.matrix.nonzeros, variance)
        vectors = min(PILOT_VECTORS + 2 * vectors_needed(variance, demand.error) ** COLORING_POWER, n)
        excess = n * abs(mean - earlier) / max(TRUNCATION_SHARE * demand.error, np.finfo(float).tiny)
        proof = PROVING_STEPS * math.sqrt(condition) * unproved
        plain = vectors * costs.vector(steps * np.clip(math.sqrt(excess), 1, STEPS_AHEAD))
        plain += PROVING_VECTORS * proof * problem.operator.step_work()
        pays = condition > WELL_CONDITIONED and bool(plain > demand.work(demand.cheapest(guess)))
        converged = (excess <= 1 and 2 * steps >= proof) or run.exact.all()
        if context.comm.bcast(pays or converged or condition <= WELL_CONDITIONED):
            break
    context.engines.count_matvecs()
    return demand, guess, pays


def _bytes_left(context: Context, problem: Problem, blocks: int) -> float:
    """For the factor on a rank, beside the engine's matrix and blocks of vectors."""
    bare = PreconditionedEngine(problem.matrix, Settings(0.0, blocks, most_bytes=0.0))
    return memory.USABLE * memory.room(context.comm) - bare.bytes_on_rank(Job(0, 0, False), blocks, WIDTHS[1])


def _with_true_size(problem: Problem, made: Measures) -> Problem:
    """So that a resumed run asks for the memory that the factor took, and not for all that it was allowed."""
    *earlier, last = problem.recipe
    step = Cholesky(*last.parameters)  # type: ignore[arg-type]
    step = replace(step, most_bytes=RESUMING_MARGIN * made.bytes + memory.NEGLIGIBLE)
    return replace(problem, recipe=(*earlier, replace(last, parameters=astuple(step))))


def factored(
    context: Context, problem: Problem, f: Function, demand: Demand, known: Forecast
) -> Run[Problem]:
    """Factor, and again with another tolerance while what was measured promises a gain."""
    yield demand.work(demand.cheapest(known))
    context.engines.release()
    problem, blocks = Normalize().apply(context, problem, f), _blocks(context, problem)
    if _bytes_left(context, problem, blocks) * blocks < demand.cheapest(known).bytes:
        blocks = min(context.options.group_size or context.comm.size, problem.n)
    left, share = _bytes_left(context, problem, blocks), (1 + LEAST_OVERLAP * (blocks > 1)) / blocks
    demand = replace(demand, groups=context.comm.size / blocks, most_bytes=left / share)
    plan, best, caution = demand.cheapest(known), None, 0
    for _ in range(MOST_FACTORS if left > 0 else 0):
        updates = min(SLACK * plan.updates, demand.most_work / demand.groups / UPDATE_WORK)
        limits = min(left, SLACK * plan.bytes * share + memory.NEGLIGIBLE), updates * share + TRIVIAL_UPDATES
        try:
            attempt = Cholesky(plan.tolerance, blocks, caution, *limits).apply(context, problem, f)
        except TooLarge as large:
            size, updates = (LATE_GROWTH * part / share for part in large.args)
            known = replace(plan, entries=size / FILL_BYTES, updates=updates)
            plan, tried = demand.cheapest(known), plan.tolerance
            hopeless = plan.bytes > demand.most_bytes or plan.setup_work > demand.most_work
            if (best is not None and demand.work(plan) > best[1]) or (tried == demand.coarsest and hopeless):
                break
            continue
        if not isinstance(attempt.operator, PreconditionedEngine):
            break
        made = attempt.operator.measures
        if not made.variance < UNSTABLE * problem.n and made.caution + 1 < len(RESCUES):
            caution = made.caution + 1
            continue
        known = replace(plan, entries=made.entries, updates=made.updates, variance=made.variance)
        if best is None or demand.probing_work(known) < best[1]:
            best = _with_true_size(attempt, made), demand.probing_work(known)
        # A finer factor is less likely to need a rescue, and gains much from doing without.
        plan, caution = demand.cheapest(known), 0
        if REFACTORING_GAIN * demand.work(plan) > best[1] or not context.stop.has_time_to_factor():
            break
        yield demand.work(plan)
    if best is None:
        raise DoesNotFit(NO_ROOM)
    return best[0]


def resolved(
    context: Context,
    problem: Problem,
    f: Function,
    asked: Function,
    demand: Demand,
    guess: Forecast,
    most_steps: int,
) -> Run[Problem]:
    """Factor for `f`, and more finely while the least eigenvalue of B is lost in its rounding.

    It refuses a matrix that is not positive definite, and names the function `asked` in doing so.
    """
    found, failure = None, None
    for coarsest in (demand.coarsest, *RESOLVING_TOLERANCES):
        try:
            attempt = yield from factored(context, problem, f, replace(demand, coarsest=coarsest), guess)
            found = yield from cholesky.checked(context, attempt, asked, most_steps)
        except cholesky.Unresolved as caught:
            failure = caught.with_traceback(None)
            continue
        except DoesNotFit:
            if found is None:
                raise
            break
        assert found.spectrum is not None
        is_clear = found.spectrum.inner_low > min(RESOLVED * found.operator.rounding_unit, TINY_EIGENVALUE)
        if is_clear or not context.stop.has_time_to_factor():
            break
    if found is None:
        assert failure is not None
        raise failure
    return found


def _precise_enough(
    context: Context, problem: Problem, f: Function, demand: Demand, guess: Forecast, most_steps: int
) -> Run[Problem]:
    """Factored and checked; and more finely, if an eigenvalue that was left tiny magnifies the rounding."""
    found = yield from resolved(context, problem, f, f, demand, guess, most_steps)
    for finer in FINER_DEMANDS:
        assert found.spectrum is not None
        least = found.spectrum.inner_low
        rounding = 4 * found.operator.rounding_unit * found.growth * (problem.n + 1 / least)
        if least > TINY_EIGENVALUE or rounding < demand.error / 4 or not context.stop.has_time_to_factor():
            break
        try:
            finely = replace(demand, error=finer * demand.error)
            found = yield from resolved(context, problem, f, f, finely, guess, most_steps)
        except (DoesNotFit, cholesky.Unresolved):
            break
    return found


def with_factor(
    context: Context, problem: Problem, f: Function, asked: bool, most_steps: int
) -> Run[Problem]:
    """With a factor and its spectrum, if one is `asked` for or pays; otherwise without."""
    if not (asked or may_pay(context, problem)):
        return problem
    demand, guess, pays = _trial(context, problem)
    if not (asked or pays):
        # Proving definiteness may take far more steps than the quadrature.
        affordable = guess.setup_work / (PROVING_VECTORS * problem.operator.step_work())
        problem = yield from ends.checked(context, problem, f, False, min(math.ceil(affordable), most_steps))
        if problem.spectrum is None or not problem.spectrum.is_open([f]) or affordable > most_steps:
            return problem
    try:
        return (yield from _precise_enough(context, problem, f, demand, guess, most_steps))
    except DoesNotFit:
        if asked:
            raise
        context.notes.add(LEFT_OUT)
        return problem
