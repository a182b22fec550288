"""What a run would cost at each distance, and what it would give."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from mpiprobe.accuracy.apriori import AprioriBound, Target
from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.columns import Profile
from mpiprobe.estimators.diagonal import Diagonal
from mpiprobe.estimators.pattern import COPIES, REAL_BYTES, Balls, Pattern
from mpiprobe.estimators.reductions import Reduction, Trace
from mpiprobe.functions import Function
from mpiprobe.krylov.engine import Job
from mpiprobe.krylov.groups import layout
from mpiprobe.options import FixedDistance
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum
from mpiprobe.planning import factored
from mpiprobe.planning.adaptive import Controller
from mpiprobe.planning.choice import CLOSE_CALL, direct_methods
from mpiprobe.planning.costs import PILOT_STEPS, UNNOTICED_WORK, WORK_PER_SECOND
from mpiprobe.planning.drop_tolerance import most_parts
from mpiprobe.planning.factored import factored_way
from mpiprobe.planning.factored_way import Factored
from mpiprobe.planning.fixed_distance import apriori_bound
from mpiprobe.planning.moves import BAR, TRUNCATION_SHARE
from mpiprobe.planning.runs import finished
from mpiprobe.planning.setup import set_up
from mpiprobe.problem import Problem
from mpiprobe.results import Report
from mpiprobe.runtime.context import Context, report

DISTANCES = 8
MOST_COLORS = 4000
TIMED_STEPS = 6
MEASURED_COLUMNS = 8
ANALYSIS_SECONDS = 10  # a factorization that may take less is analyzed, however fast probing is
INTERPRETER_BYTES = 1.2e8
INPUT_ENTRY_BYTES = 40  # the caller's Mat, our copy, and what making it takes


class PlanRow(TypedDict):
    """docs/commands.md explains the keys."""

    distance: int
    coloring: str
    colors: int
    replicates: int
    steps: int
    matvecs: int
    bound: float | None
    bound_kind: str | None
    expected_error: float | None
    group_size: int
    memory_bytes: int
    seconds: float


class DirectRow(TypedDict):
    """If not `analyzed`, the figures are rough, and usually too low."""

    seconds: float
    memory_bytes: float
    fits: bool
    analyzed: bool


@dataclass(kw_only=True, repr=False)
class Plan(Report):
    """`rows` has an entry for each distance."""

    _command = "plan"
    target: str
    planned_ranks: int
    rows: list[PlanRow]
    recommended_distance: int | None
    direct: DirectRow | None = None
    recommended_method: str | None = None


def _direct_row(reduction: Reduction, problem: Problem, seconds: float) -> DirectRow | None:
    """Forecast the better direct method on the ranks that run the plan, against `seconds` of probing."""
    limit = max(seconds, ANALYSIS_SECONDS) * WORK_PER_SECOND * reduction.comm.size
    for method in direct_methods(reduction, problem)[:1]:
        with suppress(DoesNotFit):
            method.cost(limit)
        seen = method.outlook
        return DirectRow(
            seconds=seen.work / WORK_PER_SECOND,
            memory_bytes=seen.bytes,
            fits=seen.fits,
            analyzed=not seen.least,
        )
    return None


def _seconds_per_product(context: Context, problem: Problem) -> float:
    """Return the time on one core of this machine, from a few steps of a full batch."""
    groups = start.pilot_groups(context, problem, True)
    worker = groups.recurrence

    def fill(block: Array) -> None:
        block[:] = np.cos(groups.group.ids.astype(float) ** 2)[:, None]

    fastest = math.inf
    for _ in range(2):  # the first also touches the memory
        began = time.perf_counter()
        steps = next(worker.grow(fill, worker.width, [TIMED_STEPS])).steps.max()
        fastest = min(fastest, (time.perf_counter() - began) / (steps * worker.width))
    context.engines.count_matvecs()
    return all_max(context.comm, fastest * groups.group.comm.size)


@dataclass(frozen=True)
class _Pass:
    """The probing that a row describes. Its `output` takes this many bytes on all ranks together."""

    distance: int
    coloring: str
    colors: int
    replicates: int
    steps: int
    bound: float = math.inf
    expected_error: float | None = None
    output: float = 0.0


def _piloted(controller: Controller) -> _Pass:
    """Return the pass that the run would plan after its own first one."""
    now, move = controller.piloted()
    passes = controller.passes
    tolerance, name = float(passes.tolerance[passes.binding]), passes.plan.coloring.method
    if move is None:
        return _Pass(
            now.distance, name, now.colors, now.replicates, round(now.steps), math.inf, now.error * tolerance
        )
    colors, steps = round(move.colors), math.ceil(move.steps)
    replicates = math.ceil(move.work / (colors * controller.costs.vector(move.steps)))
    replicates += now.replicates * move.stay
    name = "exact" if move.distance is None else name
    return _Pass(move.distance or 0, name, colors, replicates, steps, math.inf, tolerance)


def _by_distance(
    reduction: Reduction, problem: Problem, known: AprioriBound, seen: Profile | None, tolerance: float
) -> Iterator[_Pass]:
    """Yield a pass for each distance: of the paper's method, or with random signs if a decay was `seen`."""
    context, target, n = reduction.context, reduction.target, problem.n
    colorist = start.colorist_for(context, problem.graph)
    fixed = context.goal if isinstance(context.goal, FixedDistance) else None
    for distance in range(1, ((fixed and fixed.distance) or DISTANCES) + 1):
        context.notes.progress(f"coloring at distance {distance}")
        with context.clock.timing("color"):
            coloring = colorist.color(distance * reduction.reach, MOST_COLORS)
        if coloring is None:
            context.notes.add(
                f"from distance {distance} on, it takes more than {MOST_COLORS} colors, or more memory"
            )
            return
        steps, replicates, expected, output = fixed.steps_at(distance) if fixed else 0, 1, None, 0.0
        is_exact = coloring.colors == n and target != "approx"
        if seen is not None:
            steps = seen.steps if reduction.products or not problem.matrix.hermitian else seen.steps // 2 + 2
            # Of the entries beyond the distance, about one in `colors` joins two rows of one color.
            share = {"trace": 2 / coloring.colors, "diag": 1 / coloring.colors, "approx": 2}[target]
            error = 0.0 if is_exact else BAR * seen.tail(distance) * math.sqrt(share)
            if target != "approx" and not is_exact:
                replicates = max(2, math.ceil(min(error / (1 - TRUNCATION_SHARE) / tolerance, 1e9) ** 2))
            expected = error / math.sqrt(replicates)
        if target == "approx":
            entries = all_sum(context.comm, Balls(problem.graph, distance).entries(distance))
            output = COPIES * REAL_BYTES * float(entries)
        bound = known.probing(target, distance, coloring) + known.krylov(target, steps)
        yield _Pass(distance, coloring.method, coloring.colors, replicates, steps, bound, expected, output)
        if is_exact:
            return


def _to_accuracy(reduction: Reduction, problem: Problem, known: AprioriBound) -> tuple[list[_Pass], float]:
    """Return the passes that could reach the accuracy on a problem that is set up, and the tolerance."""
    context, goal = reduction.context, reduction.context.accuracy
    if problem.preconditioner == "cholesky":  # then a few columns say little of the variance or the steps
        controller = Controller(reduction, problem)
        return [_piloted(controller)], float(controller.passes.tolerance[controller.passes.binding])
    most, accuracy = max(PILOT_STEPS, 2 * problem.operator.steps_seen), min(goal.rtol or 1e-6, 1e-3)
    seen = columns.profile(context, problem, reduction.functions[0], MEASURED_COLUMNS, accuracy, most)
    value = seen.norm if reduction.products else problem.offset + seen.trace
    tolerance = max(float(goal.tolerance(value)), 1e-300)
    return list(_by_distance(reduction, problem, known, seen, tolerance)), tolerance


def _rows(
    reduction: Reduction, problem: Problem, passes: list[_Pass], kind: str, ranks: int, group_size: int | None
) -> Iterator[PlanRow]:
    """Yield the products, memory and time of each pass on `ranks` ranks. `kind` is that of the bounds."""
    engine, matrix, products = problem.operator, problem.matrix, reduction.products
    pace, room = _seconds_per_product(reduction.context, problem), memory.room(reduction.comm)
    for one in passes:
        vectors = one.replicates * one.colors
        spare = INTERPRETER_BYTES + (one.output + INPUT_ENTRY_BYTES * matrix.nonzeros) / ranks
        job = Job(vectors, one.steps, products, spare)
        size, width = layout(engine, job, ranks, room, group_size) or (min(ranks, matrix.n), 1)
        matvecs = vectors * engine.matvecs(one.steps, products and problem.sampler is None)
        growth = engine.step_work(one.steps) / engine.step_work(TIMED_STEPS)
        busy = min(ranks // size, vectors) * size
        yield PlanRow(
            distance=one.distance,
            coloring=one.coloring,
            colors=one.colors,
            replicates=one.replicates,
            steps=one.steps,
            matvecs=matvecs,
            bound=one.bound if math.isfinite(one.bound) else None,
            bound_kind=kind if math.isfinite(one.bound) else None,
            expected_error=one.expected_error,
            group_size=size,
            memory_bytes=int(engine.bytes_on_rank(job, size, min(width, math.ceil(vectors * size / ranks)))),
            seconds=matvecs * pace * growth / busy,
        )


def _factored_row(way: Factored, ranks: int) -> PlanRow:
    """Make the factor, and return the row of the vectors that would follow on `ranks` ranks."""
    outline, matrix = way.outline(), way.problem.matrix
    size = max(min(ranks, most_parts(matrix.n, matrix.nonzeros)), min(outline.parts, ranks))
    return PlanRow(
        distance=0,
        coloring="none",
        colors=1,
        replicates=outline.vectors,
        steps=outline.steps,
        matvecs=outline.matvecs,
        bound=None,
        bound_kind=None,
        expected_error=outline.error,
        group_size=size,
        memory_bytes=int(INTERPRETER_BYTES + (outline.bytes + INPUT_ENTRY_BYTES * matrix.nonzeros) / size),
        seconds=outline.work / WORK_PER_SECOND / size,
    )


def plan(
    context: Context, posed: Problem, f: Function, target: Target, ranks: int, group_size: int | None
) -> Plan:
    """Collective. With an accuracy the rows are for random signs; with a distance, for the paper's method."""
    reduction: Reduction
    if target == "approx":
        reduction = Pattern(context, f, False, 0.0)
    else:
        reduction = (Diagonal if target == "diag" else Trace)(context, [f])
    known = apriori_bound(context, posed, f, start.colorist_for(context, posed.graph))
    if context.is_fixed:
        problem, tolerance = posed, math.inf
        passes = list(_by_distance(reduction, posed, known, None, tolerance))
    else:
        reduction.adopt(posed)
        began = time.perf_counter()
        problem = finished(set_up(reduction, posed, 2 * PILOT_STEPS, factored.applies(reduction, posed)))
        if problem.awaited:
            rows = [_factored_row(factored_way(reduction, problem, *problem.awaited), ranks)]
            problem, tolerance = replace(problem, preconditioner="cholesky"), math.inf
        setting_up = time.perf_counter() - began
        if not problem.awaited:
            passes, tolerance = _to_accuracy(reduction, problem, known)
    if not problem.awaited:
        rows = list(_rows(reduction, problem, passes, known.kind, ranks, group_size))
    enough = [row for row in rows if row["expected_error"] is not None and row["expected_error"] <= tolerance]
    best = min(enough, key=lambda row: row["matvecs"], default=None)
    direct, method, preconditioner = None, None, problem.preconditioner
    if not context.is_fixed:
        del problem
        context.engines.release()
        # A run would set up again, which may take longer than its probing.
        probing = best["seconds"] + context.comm.bcast(setting_up) if best else math.inf
        direct = _direct_row(reduction, posed, probing if best else 0.0)
        limit = max(CLOSE_CALL * probing, UNNOTICED_WORK / WORK_PER_SECOND)
        is_faster = (
            direct is not None and direct["analyzed"] and direct["fits"] and direct["seconds"] <= limit
        )
        method = "direct" if is_faster else "probing"
    return Plan(
        target=target,
        planned_ranks=ranks,
        rows=rows,
        recommended_distance=best["distance"] if best else None,
        direct=direct,
        recommended_method=method,
        **vars(report(context, posed.matrix, f.name, None)) | {"preconditioner": preconditioner},
    )
