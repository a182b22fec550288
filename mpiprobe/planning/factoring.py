"""Whether an incomplete factor pays, and with what drop tolerance. All calls are collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np

from mpiprobe.accuracy.spectrum import Spectrum, random_run
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.start import pilot_job
from mpiprobe.factors.incomplete.factor import IncompleteFactor, Settings
from mpiprobe.functions import LOG, Function
from mpiprobe.krylov.engine import Job
from mpiprobe.krylov.preconditioned import WIDTHS, PlannedEngine, PreconditionedEngine
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_min
from mpiprobe.planning import ends
from mpiprobe.planning import preconditioning as cholesky
from mpiprobe.planning.costs import HOPEFUL, PILOT_VECTORS, WORK_PER_SECOND, Costs
from mpiprobe.planning.drop_tolerance import NO_ROOM, most_parts, searched
from mpiprobe.planning.factored import factored_way
from mpiprobe.planning.incomplete_costs import FINEST, Demand, Forecast, vectors_needed
from mpiprobe.planning.moves import TRUNCATION_SHARE
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.preparation import TINY_EIGENVALUE, Unresolved
from mpiprobe.planning.runs import Run
from mpiprobe.planning.transforms import Normalize
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.stop import SETUP_SHARE

WELL_CONDITIONED = 40  # up to this condition number, colorings gain more than a factor would
SHORTCUTS_GAIN = 22  # and then the colorings and the polynomial may be this many times as fast as forecast
TRIAL_STEPS = 12  # they show a condition number of about 100, if it is that large
STEPS_AHEAD = 3  # a run that has not converged is forecast to take at most this many times its steps
PROVING_STEPS = 5  # times the root of the condition number, to prove that a matrix is definite
PROVING_VECTORS = 12  # a step of that narrow run costs as much as this many in a wide block
COLORING_POWER = 0.6  # colorings do the work of v random vectors with about 2·v^0.6
RESUMING_MARGIN = 1.2  # another processor rounds differently, and may keep other entries
FINER_DEMANDS = (1e-2, 1e-4)  # of the error, for which to factor then
RESOLVING_TOLERANCES = (1e-6, FINEST)  # the first is fine enough to be factored in double precision
RESOLVED = 100  # rounding units of B; Ritz values were seen to stray by a quarter of this
LEFT_OUT = "an incomplete factor would have helped, but did not fit in the memory or the time"


def applies(problem: Problem) -> bool:
    """The factor is real, has the block engine's recurrence, and needs a positive diagonal."""
    matrix = problem.matrix
    kind = matrix.hermitian and not matrix.rows.is_complex and not problem.operator.keeps_basis
    return kind and all_min(matrix.comm, matrix.diagonal) > 0


def _parts(context: Context, problem: Problem) -> int:
    """Return one for each rank of a group. The groups are as large as the matrix can keep busy."""
    ranks, most = context.comm.size, most_parts(problem.n, problem.matrix.nonzeros)
    size = context.options.group_size or max(k for k in range(1, min(ranks, most) + 1) if ranks % k == 0)
    return min(size, problem.n)


def demand_for(context: Context, problem: Problem, error: float) -> Demand:
    """Return the demand of a log-determinant with this `error`, in the time that there is."""
    parts, seconds = _parts(context, problem), context.stop.usable_seconds()
    allowed = Costs(problem.operator, False).default_budget()
    if seconds is not None:
        allowed = context.comm.bcast(seconds) * WORK_PER_SECOND * context.comm.size
    return Demand(error, groups=context.comm.size / parts, most_work=SETUP_SHARE * allowed)


def moments(run: Tridiagonal, f: Function) -> tuple[float, float]:
    """Not collective. Return the mean and the variance of f over the eigenvalues."""
    square = Function("square", lambda x: f(x) ** 2)
    mean, second = (float(run.forms(g).real.sum() / run.squares.sum()) for g in (f, square))
    return mean, max(second - mean**2, 0.0)


@dataclass(frozen=True)
class Trial:
    """What a short run without a factor tells: what one is for, its forecast, and whether it `pays`.

    If the run has `settled`, more steps would not change that. A factor is `gain` times as fast. If it
    `is_apart`, it is left to factored.py.
    """

    demand: Demand
    guess: Forecast
    pays: bool
    settled: bool
    gain: float = 1.0
    is_apart: bool = False


class Purpose(ABC):
    """What differs between the uses of a factor. `f` is the function for which the problem is transformed."""

    f: Function

    def __init__(self, reduction: Reduction, problem: Problem, is_apart: bool) -> None:
        """With `is_apart`, the factor may be left to factored.py."""
        self.reduction, self.context, self.problem = reduction, reduction.context, problem
        self.is_apart = is_apart

    @abstractmethod
    def weigh(self, run: Tridiagonal, condition: float) -> Trial:
        """Judge a Lanczos `run` without a factor, which has seen this `condition` number so far."""

    @abstractmethod
    def finer(self, problem: Problem) -> tuple[Demand, Forecast] | None:
        """Return what to factor for next, if the problem's factor is worth replacing."""

    def completed(self, problem: Problem) -> Problem:
        """Add to the problem what goes with its final factor."""
        return problem


class Determinant(Purpose):
    """The factor lowers both the variance and the steps. Without it, A must also be proved definite."""

    f = LOG
    _trial: Trial

    def __init__(self, reduction: Reduction, problem: Problem, is_apart: bool) -> None:
        super().__init__(reduction, problem, is_apart)
        self._shares = iter(FINER_DEMANDS)

    def weigh(self, run: Tridiagonal, condition: float) -> Trial:
        context, problem, n = self.context, self.problem, self.problem.n
        steps = int(run.steps.max())
        mean, spread = context.comm.bcast(moments(run, LOG))
        earlier = context.comm.bcast(moments(run.head(math.ceil(2 * steps / 3)), LOG)[0])
        variance = 2 * n * spread
        demand = demand_for(context, problem, float(context.accuracy.tolerance(problem.offset + n * mean)))
        guess = Forecast.guess(n, problem.matrix.nonzeros, variance, condition)
        vectors = min(PILOT_VECTORS + 2 * vectors_needed(variance, demand.error) ** COLORING_POWER, n)
        excess = n * abs(mean - earlier) / max(TRUNCATION_SHARE * demand.error, np.finfo(float).tiny)
        unproved = problem.spectrum is None or problem.spectrum.is_open([LOG])
        proof = PROVING_STEPS * math.sqrt(condition) * unproved
        likely_steps = steps * np.clip(math.sqrt(excess), 1, STEPS_AHEAD)
        plain = vectors * Costs(problem.operator, False).vector(likely_steps)
        plain += PROVING_VECTORS * proof * problem.operator.step_work()
        if self.is_apart:
            gain = float(HOPEFUL * plain / factored_way(self.reduction, problem, demand, guess).work())
        else:
            gain = float(plain / demand.work(demand.cheapest(guess)))
        self._trial = Trial(demand, guess, gain > 1, excess <= 1 and 2 * steps >= proof, gain, self.is_apart)
        return self._trial

    def finer(self, problem: Problem) -> tuple[Demand, Forecast] | None:
        """An eigenvalue that was left tiny may magnify the rounding beyond the error that is allowed."""
        assert problem.spectrum is not None
        least, demand = problem.spectrum.inner_low, self._trial.demand
        rounding = 4 * problem.operator.rounding_unit * problem.growth * (problem.n + 1 / least)
        if least > TINY_EIGENVALUE or rounding < demand.error / 4 or not (share := next(self._shares, 0)):
            return None
        return replace(demand, error=share * demand.error), self._trial.guess


def _tried(purpose: Purpose, asked: bool) -> Trial:
    """Run Lanczos without a factor, until it has settled or its steps make that the dearer way.

    It refuses a matrix that the run shows not to be positive definite.
    """
    context, problem = purpose.context, purpose.problem
    job = pilot_job(context, problem.n, purpose.reduction.products)
    schedule = (round(TRIAL_STEPS * 1.5**k) for k in range(20))
    with context.engines.in_place(problem.operator, job) as groups:
        for own in random_run(groups, context.options.seed, schedule):
            problem.require_promise(own.nodes, "Ritz value")
            run = context.comm.bcast(own)
            least, most = float(run.nodes.min()), float(run.nodes.max())
            Spectrum(-math.inf, most, least, most).require_defined(LOG)
            trial, is_easy = purpose.weigh(run, most / least), most <= WELL_CONDITIONED * least
            is_decided = (asked and trial.is_apart) or trial.pays or trial.settled
            if context.comm.bcast(is_decided or is_easy or run.exact.all()):
                break
        context.engines.count_matvecs()
    return replace(trial, pays=trial.pays and (not is_easy or trial.gain > SHORTCUTS_GAIN))


def _bytes_left(context: Context, problem: Problem, parts: int) -> float:
    """Return the room for the factor on a rank, beside the engine's matrix and blocks of vectors."""
    bare = PlannedEngine(problem.matrix, problem.operator, Settings(0.0, parts, most_bytes=0.0))
    return memory.USABLE * memory.room(context.comm) - bare.bytes_on_rank(Job(0, 0, False), parts, WIDTHS[1])


def _with_true_size(problem: Problem, made: IncompleteFactor) -> Problem:
    """Record the memory that the factor took, so that a resumed run does not ask for all that was allowed."""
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
    problem, parts = Normalize().apply(context, problem, f), _parts(context, problem)
    if _bytes_left(context, problem, parts) * parts < demand.bytes(demand.cheapest(known)):
        parts = min(context.options.group_size or context.comm.size, problem.n)
    room = _bytes_left(context, problem, parts) * parts

    def make(settings: Settings) -> tuple[Problem, IncompleteFactor]:
        made = Cholesky(*astuple(settings)).apply(context, problem, f)
        if not isinstance(made.operator, PreconditionedEngine):
            raise DoesNotFit(NO_ROOM)
        return _with_true_size(made, made.factor), made.factor

    demand = replace(demand, groups=context.comm.size / parts, most_bytes=room)
    return (yield from searched(make, parts, demand, known, context.stop.has_time_to_factor))


def resolved(
    context: Context,
    problem: Problem,
    f: Function,
    asked: Function,
    demand: Demand,
    guess: Forecast,
    most_steps: int,
    finer: Callable[[Problem], tuple[Demand, Forecast] | None] = lambda _: None,
) -> Run[Problem]:
    """Factor for `f`; and again while the least eigenvalue of B is lost in its rounding, or `finer` asks to.

    It refuses a matrix that is not positive definite, and names the function `asked` in doing so.
    """
    found: Problem | None = None
    failure, tolerances = None, iter(RESOLVING_TOLERANCES)
    while True:
        found, wanted = found and cholesky.without_factor(context, found), None
        try:
            found = yield from cholesky.checked(
                context, (yield from factored(context, problem, f, demand, guess)), asked, most_steps
            )
        except Unresolved as caught:
            failure, is_resolved = caught.with_traceback(None), False
        except DoesNotFit:
            if found is None:
                raise
            break
        else:
            assert found.spectrum is not None
            noise = min(RESOLVED * found.operator.rounding_unit, TINY_EIGENVALUE)
            is_resolved, wanted = found.spectrum.inner_low > noise, finer(found)
        if not is_resolved and (coarsest := next(tolerances, 0.0)):
            demand = replace(demand, coarsest=coarsest)
        elif wanted is not None:
            demand, guess = replace(wanted[0], coarsest=demand.coarsest), wanted[1]
        else:
            break
        if found is not None and not context.stop.has_time_to_factor():
            break
    if found is None:
        assert failure is not None
        raise failure
    return cholesky.remade(context, found)


def with_factor(purpose: Purpose, asked: bool, most_steps: int) -> Run[Problem]:
    """Return the purpose's problem with a factor and its spectrum, if one is `asked` for or pays."""
    context, problem = purpose.context, purpose.problem
    assert problem.spectrum is not None
    is_easy = problem.spectrum.high <= WELL_CONDITIONED * problem.spectrum.low
    if not asked and (is_easy or not context.stop.has_time_to_factor()):
        return problem
    trial = _tried(purpose, asked)
    if trial.is_apart and (asked or trial.pays):
        return replace(problem, awaited=(trial.demand, trial.guess))
    if not (asked or trial.pays):
        if purpose.f is not LOG:
            return problem
        # Proving definiteness may take far more steps than the quadrature.
        affordable = trial.guess.setup_work / (PROVING_VECTORS * problem.operator.step_work())
        problem = yield from ends.checked(
            context, problem, LOG, False, min(math.ceil(affordable), most_steps)
        )
        if problem.spectrum is None or not problem.spectrum.is_open([LOG]) or affordable > most_steps:
            return problem
        if trial.is_apart:
            return replace(problem, awaited=(trial.demand, trial.guess))
    try:
        found = yield from resolved(
            context, problem, purpose.f, LOG, trial.demand, trial.guess, most_steps, purpose.finer
        )
    except DoesNotFit:
        if asked:
            raise
        context.notes.add(LEFT_OUT)
        return problem
    return purpose.completed(found)
