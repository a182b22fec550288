"""Starting a pass: its coloring, its groups, and its place in the checkpoint. All calls are collective."""

import math
from collections.abc import Sequence
from contextlib import suppress

from mpiprobe.accuracy.polynomial import MOMENTS
from mpiprobe.coloring import given
from mpiprobe.coloring.choose import Colorist
from mpiprobe.coloring.result import Coloring, from_labels
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.functions import Function
from mpiprobe.graph import Graph
from mpiprobe.krylov.engine import Job
from mpiprobe.krylov.groups import EngineGroups
from mpiprobe.krylov.preconditioned import PreconditionedEngine
from mpiprobe.krylov.stopping import Solver, Steps
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.collective import all_any
from mpiprobe.planning.costs import PILOT_STEPS, PILOT_VECTORS
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.schema import Attempt, SamplingState, Snapshot


def colorist_for(context: Context, graph: Graph, sampling: bool = False) -> Colorist:
    options = context.options
    grid = None if options.grid is None else tuple(options.grid)
    return Colorist(graph, options.coloring_name or "auto", grid, sampling)


def _brought(context: Context, colorist: Colorist, distance: int) -> Coloring:
    """With signs, a Coloring is being kept for many matrices, and gives way to another if they outgrow it."""
    brought, goal = context.options.coloring, context.goal
    if not (isinstance(brought, Coloring) and isinstance(goal, FixedDistance) and goal.signs):
        return given.accept(colorist.graph, brought, distance)
    later, key = brought._companions, ("coloring", distance)
    with suppress(given.Conflict):
        is_first = all_any(context.comm, key not in later)
        return given.accept(colorist.graph, brought if is_first else later[key], distance)
    context.notes.add("the coloring's pattern is stale, so the estimate jumps to that of a new coloring")
    later[key] = colorist.color(distance)
    return later[key]


def asked_coloring(context: Context, colorist: Colorist, distance: int) -> Coloring:
    """Return the coloring that the options name or bring."""
    context.notes.progress(f"coloring at distance {distance}")
    with context.clock.timing("color"):
        if context.options.coloring_name is None:
            return _brought(context, colorist, distance)
        coloring = colorist.color(distance)
    assert coloring is not None
    return coloring


def stored_coloring(stored: Snapshot, problem: Problem) -> Coloring:
    return from_labels(problem.graph, stored.labels, stored.distance, stored.coloring)


def pilot_job(context: Context, n: int, products: bool) -> Job:
    """Not collective. Return the job of the first few vectors, for a matrix of `n` rows."""
    return Job(max(PILOT_VECTORS, 2 * context.comm.size), min(PILOT_STEPS, n), products)


def pilot_groups(context: Context, problem: Problem, products: bool) -> EngineGroups:
    """Return the groups for the first few vectors, unless the problem has groups already."""
    return context.engines.groups(problem.operator, pilot_job(context, problem.n, products))


def solver_for(
    problem: Problem, functions: Sequence[Function], products: bool, steps: Steps, with_moments: bool = False
) -> Solver:
    box = problem.spectrum.box(functions) if problem.spectrum else problem.region()
    return Solver(functions, products, steps, box, MOMENTS * with_moments)


def _shift_of_samples(stored: Snapshot, problem: Problem) -> float | None:
    """Return what makes a replicate with the checkpoint's incomplete factor one with the problem's, if known.

    Any factor gives unbiased samples. Those of a log-determinant differ by the offset, of which the
    checkpoint has only the size.
    """
    if not isinstance(problem.operator, PreconditionedEngine) or stored.fingerprint is None:
        return None
    if problem.stretch is not None:
        return 0.0
    measures, size = problem.operator.measures, stored.fingerprint[0] - problem.n
    rough = problem.offset + problem.n * (measures.rayleigh - 1)
    if abs(size - abs(rough)) + measures.variance > size / 2:
        return None
    return math.copysign(size, rough) - problem.offset


def begin_pass(
    reduction: Reduction,
    problem: Problem,
    coloring: Coloring,
    steps: Steps,
    replicates: int,
    resume: bool,
    with_moments: bool = False,
) -> ProbingPass:
    """Start a pass for about `replicates` replicates; with `resume`, as the checkpoint left it."""
    context, products = reduction.context, reduction.products
    context.checkpoint.source = None
    job = Job(replicates * coloring.colors, min(steps.most, problem.n), products, reduction.spare)
    groups = context.engines.groups(problem.operator, job)
    signs = not isinstance(context.goal, FixedDistance) or context.goal.signs
    probes = reduction.begin(problem, coloring, context.options.seed if signs else None)
    solver = solver_for(problem, reduction.functions, products, steps, with_moments)
    sink = reduction if products else None
    with context.clock.timing("distribute"):
        probing = ProbingPass(context, problem, groups, probes, solver, sink, reduction.keeps_projections)
    if resume and (stored := context.checkpoint.stored) and stored.is_of(problem):
        probing.restore()
        reduction.restore()
    elif resume and stored and (shift := _shift_of_samples(stored, problem)) is not None:
        probing.restore(shift)
        reduction.restore()
    elif resume:
        context.notes.add(
            "the checkpoint's preconditioner came out differently, so its last pass is run again"
        )
    return probing


def register_checkpoint_state(
    probing: ProbingPass, reduction: Reduction, state: SamplingState | Attempt | None
) -> None:
    """From now on, checkpoints hold this pass, and the state of the method that drives it."""
    checkpoint, problem, coloring = probing.context.checkpoint, probing.problem, reduction.coloring
    if checkpoint.folder is not None:
        probed = problem.recipe, problem.fingerprint(), problem.spectrum, problem.deflated
        snapshot = Snapshot(*probed, coloring.labels, coloring.distance, coloring.method, state)
        checkpoint.source = lambda: (snapshot, {**probing.arrays(), **reduction.arrays()})
