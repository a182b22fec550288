"""Choosing the ellipse of the Chebyshev engine, by a trial with one random vector. Calls are collective."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.functions import Function
from mpiprobe.krylov.chebyshev import ChebyshevEngine, ChebyshevRecurrence
from mpiprobe.krylov.expansion import Basis
from mpiprobe.krylov.groups import EngineGroups
from mpiprobe.krylov.mfn import MfnEngine
from mpiprobe.parallel.collective import all_sum
from mpiprobe.planning.costs import PILOT_VECTORS, Costs
from mpiprobe.planning.runs import Run
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

# A normal vector has about 1 along each eigenvector. So a trial that gets down to this has no eigenvalue on
# which it diverges, except once in a thousand; and then the truncation error shows it.
TRIAL_GOAL = 1e-3
CLOCK_STEPS = 32  # between looks at the clock
ARNOLDI_STEPS = 48  # enough for a spectrum that is easy but for a few outliers
# A basis is ruled out if a vector grows by the first factor, since a longer run would overflow; or if its
# terms grow by the second, since they cancel.
MOST_GROWTH, MOST_CANCELLATION = 1e12, 1e2
# The ellipses that are tried beside the disc itself, which is never ruled out:
# the shift toward the dominant eigenvalue, and the height over the width.
SHAPES = (
    *((0.0, height) for height in (0.6, 0.35, 0.15, 0.0, 2.0, 1e9)),
    *((0.15, height) for height in (0.6, 0.35, 0.2, 0.08)),
    *((0.28, height) for height in (0.6, 0.4, 0.25, 0.12)),
    (0.45, 0.3),
)


def _candidates(engine: ChebyshevEngine) -> list[Basis]:
    """Links that are mostly of one sign put the dominant eigenvalue on that side."""
    matrix, disc = engine.matrix, engine.tuning.basis
    links = all_sum(matrix.comm, (matrix.rows.csr.data.real / disc.radius).sum())
    side = matrix.comm.bcast(math.copysign(disc.reach, links - matrix.n * disc.center.real / disc.radius))
    others = [
        replace(disc, shift=side * shift, kappa=(1 - height) / (1 + height)) for shift, height in SHAPES
    ]
    return [replace(disc, reach=1.0), *others]


def _arnoldi_converges(groups: EngineGroups, start: Array, f: Function) -> bool:
    """Return whether Arnoldi reaches TRIAL_GOAL within ARNOLDI_STEPS."""

    def fill(block: Array) -> None:
        block[:, 0] = start

    matrix = groups.engine.matrix
    box, run = matrix.box, next(groups.arnoldi.grow(fill, 1, [ARNOLDI_STEPS]))
    size = run.magnitudes(f, True)[0][0] / math.sqrt(run.squares[0])
    return matrix.comm.bcast(bool(run.product_error(f, box)[1][0] <= TRIAL_GOAL * size))


def tune(
    context: Context, problem: Problem, functions: Sequence[Function], may_use_arnoldi: bool
) -> Run[bool]:
    """Run many bases at once, and keep the first to converge. Returns False if Arnoldi costs less."""
    engine, groups = problem.operator, pilot_groups(context, problem, False)
    recurrence = groups.recurrence
    assert isinstance(engine, ChebyshevEngine) and isinstance(recurrence, ChebyshevRecurrence)
    bases, hardest = _candidates(engine), min(functions, key=engine.tuning.basis.rate)
    rates = context.comm.bcast(np.array([min(map(basis.rate, functions)) for basis in bases]))
    start = randomness.normal(randomness.stream(context.options.seed, randomness.SPECTRUM), groups.group.ids)
    # The trial asks for more digits than most runs do, so their vectors would stop one check sooner.
    arnoldi_work = Costs(MfnEngine(engine.matrix), False).vector(ARNOLDI_STEPS // 2)
    may_use_arnoldi &= context.comm.bcast(groups.arnoldi_fits)
    best, late, beaten = (engine.most_steps, math.inf), False, False
    for first in range(0, len(bases), recurrence.width):
        batch = slice(first, first + recurrence.width)
        fit = np.ones(len(rates[batch]), bool)
        for steps, own in enumerate(recurrence.trial(start, bases[batch], rates[batch]), 1):
            lengths = context.comm.bcast(own)  # every group ran the same
            growth = lengths / math.sqrt(problem.n)
            fit &= growth <= np.minimum(MOST_CANCELLATION, MOST_GROWTH * rates[batch] ** -steps)
            lengths[~fit] = math.inf
            if steps % CLOCK_STEPS == 0:
                yield PILOT_VECTORS * min(engine.vector_work(steps, False), arnoldi_work)
                late = not context.stop.has_time_to_factor()
                if may_use_arnoldi and not late and engine.vector_work(steps, False) > arnoldi_work:
                    may_use_arnoldi, beaten = False, _arnoldi_converges(groups, start, hardest)
            if late or beaten or not fit.any() or steps >= best[0] or lengths.min() <= TRIAL_GOAL:
                break
        if fit.any() and (steps, lengths.min()) < best:
            best = steps, lengths.min()
            engine.tuning.basis, engine.tuning.steps = bases[first + lengths.argmin()], steps
        if late or beaten:
            break
    context.engines.count_matvecs()
    return not beaten
