"""What a run would cost at each distance, and what it would give."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from mpiprobe.accuracy.apriori import Target
from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.diagonal import Diagonal
from mpiprobe.estimators.pattern import COPIES, REAL_BYTES, Balls, Pattern
from mpiprobe.estimators.reductions import Trace
from mpiprobe.functions import Function
from mpiprobe.krylov.engine import Job
from mpiprobe.krylov.groups import layout
from mpiprobe.options import Accuracy, FixedDistance
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum
from mpiprobe.planning.balance import balanced
from mpiprobe.planning.choice import direct_methods
from mpiprobe.planning.costs import PILOT_STEPS, UNNOTICED_WORK, WORK_PER_SECOND
from mpiprobe.planning.fixed_distance import apriori_bound
from mpiprobe.planning.moves import BAR, TRUNCATION_SHARE
from mpiprobe.planning.runs import finished
from mpiprobe.planning.setup import prepare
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


def _direct_row(
    context: Context, problem: Problem, f: Function, target: Target, seconds: float
) -> DirectRow | None:
    """On the ranks that run the plan, against so many seconds of probing."""
    reduction = (
        Pattern(context, f, False, 0.0)
        if target == "approx"
        else (Diagonal if target == "diag" else Trace)(context, [f])
    )
    limit = max(seconds, ANALYSIS_SECONDS) * WORK_PER_SECOND * context.comm.size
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


def _seconds_a_product(context: Context, problem: Problem) -> float:
    """On one core of this machine, from a few steps of a full batch."""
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


def plan(
    context: Context, problem: Problem, f: Function, target: Target, ranks: int, group_size: int | None
) -> Plan:
    """Collective. With an accuracy the rows are for random signs; with a distance, for the paper's method."""
    matrix, goal, products = problem.matrix, context.goal, target != "trace"
    colorist, seen, tolerance = start.colorist_for(context, problem.graph), None, math.inf
    posed, known = problem, apriori_bound(context, problem, f, colorist)
    fixed = goal if isinstance(goal, FixedDistance) else None
    if isinstance(goal, Accuracy):
        problem = finished(prepare(context, problem, f, products, deflate=False, most_steps=2 * PILOT_STEPS))
        if target != "approx":
            problem = finished(balanced((Diagonal if products else Trace)(context, [f]), problem))
        most = max(PILOT_STEPS, 2 * problem.operator.steps_seen)
        seen = columns.profile(context, problem, f, MEASURED_COLUMNS, min(goal.rtol or 1e-6, 1e-3), most)
        value = problem.offset + seen.trace if target == "trace" else seen.norm
        tolerance = max(float(goal.tolerance(value)), 1e-300)
    engine, pace, room = problem.operator, _seconds_a_product(context, problem), memory.room(context.comm)
    rows: list[PlanRow] = []
    for distance in range(1, ((fixed and fixed.distance) or DISTANCES) + 1):
        context.notes.progress(f"coloring at distance {distance}")
        with context.clock.timing("color"):
            coloring = colorist.color(distance * (2 if target == "approx" else 1), MOST_COLORS)
        if coloring is None:
            context.notes.add(
                f"from distance {distance} on, it takes more than {MOST_COLORS} colors, or more memory"
            )
            break
        steps, replicates, expected, output = fixed.steps_at(distance) if fixed else 0, 1, None, 0.0
        if seen is not None:
            steps = seen.steps if products or not matrix.hermitian else seen.steps // 2 + 2
            # Of the entries beyond the distance, about one in `colors` joins two rows of one color.
            share = {"trace": 2 / coloring.colors, "diag": 1 / coloring.colors, "approx": 2}[target]
            deviation = (
                seen.tail(distance) * math.sqrt(share) * (target == "approx" or coloring.colors < matrix.n)
            )
            if target != "approx" and coloring.colors < matrix.n:
                replicates = max(
                    2, math.ceil(min(BAR * deviation / (1 - TRUNCATION_SHARE) / tolerance, 1e9) ** 2)
                )
            expected = BAR * deviation / math.sqrt(replicates)
        if target == "approx":
            output = (
                COPIES
                * REAL_BYTES
                * float(all_sum(context.comm, Balls(problem.graph, distance).entries(distance)))
                / ranks
            )
        vectors = replicates * coloring.colors
        job = Job(
            vectors, steps, products, output + INTERPRETER_BYTES + INPUT_ENTRY_BYTES * matrix.nonzeros / ranks
        )
        size, width = layout(engine, job, ranks, room, group_size) or (min(ranks, matrix.n), 1)
        matvecs = vectors * engine.matvecs(steps, products)
        growth = engine.step_work(steps) / engine.step_work(TIMED_STEPS)
        busy = min(ranks // size, vectors) * size
        bound = known.probing(target, distance, coloring) + known.krylov(target, steps)
        rows.append(
            {
                "distance": distance,
                "coloring": coloring.method,
                "colors": coloring.colors,
                "replicates": replicates,
                "steps": steps,
                "matvecs": matvecs,
                "bound": bound if math.isfinite(bound) else None,
                "bound_kind": known.kind if math.isfinite(bound) else None,
                "expected_error": expected,
                "group_size": size,
                "memory_bytes": int(
                    engine.bytes_on_rank(job, size, min(width, math.ceil(vectors * size / ranks)))
                ),
                "seconds": matvecs * pace * growth / busy,
            }
        )
        if coloring.colors == matrix.n and target != "approx":
            break
    enough = [row for row in rows if seen is not None and (row["expected_error"] or 0) <= tolerance]
    best = min(enough, key=lambda row: row["matvecs"], default=None)
    direct, method = None, None
    if fixed is None:
        context.engines.release()
        probing = best["seconds"] if best else math.inf
        direct = _direct_row(context, posed, f, target, probing if best else 0.0)
        is_ready = direct is not None and direct["analyzed"] and direct["fits"]
        faster = direct is not None and direct["seconds"] <= max(probing, UNNOTICED_WORK / WORK_PER_SECOND)
        method = "direct" if is_ready and faster else "probing"
    return Plan(
        target=target,
        planned_ranks=ranks,
        rows=rows,
        recommended_distance=best["distance"] if best else None,
        direct=direct,
        recommended_method=method,
        **vars(report(context, matrix, f.name, None)),
    )
