"""The search for an incomplete factor's drop tolerance. It is collective, and no clock steers it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from mpiprobe.errors import DoesNotFit
from mpiprobe.factors.incomplete.elimination import TooLarge
from mpiprobe.factors.incomplete.factor import RESCUES, IncompleteFactor, Settings
from mpiprobe.parallel import memory
from mpiprobe.planning.costs import UNNOTICED_WORK
from mpiprobe.planning.incomplete_costs import UPDATE_WORK, Demand, Forecast
from mpiprobe.planning.runs import Run

T = TypeVar("T")

PART_ENTRIES, PART_ROWS = 200_000, 2000  # of A; a smaller part gains less time than its messages cost
SLACK = 4  # a factor may take this many times its forecast before it is given up
TRIVIAL_UPDATES = UNNOTICED_WORK / UPDATE_WORK  # so few are not worth giving up
LATE_GROWTH = 2  # the last rows tend to be the dearest, so the course of one given up is an underestimate
REFACTORING_GAIN = 1.5  # a smaller gain is within the forecast's error
MOST_FACTORS = 8
UNSTABLE = 2.0  # a row's variance; a factor whose solves do not blow up stays far below this
NO_ROOM = "an incomplete factor does not fit in the memory or the time; use more nodes, or larger groups"


def most_parts(n: int, nonzeros: int) -> int:
    """Return how many ranks a matrix can keep busy. Not collective."""
    return max(min(nonzeros // PART_ENTRIES, n // PART_ROWS), 1)


def searched(
    make: Callable[[Settings], tuple[T, IncompleteFactor]],
    parts: int,
    demand: Demand,
    known: Forecast,
    has_time: Callable[[], bool],
    tolerance: Callable[[float], float] | None = None,
) -> Run[T]:
    """Return what `make` gives for the best settings. It factors again while the measures promise a gain.

    `tolerance` gives the demand's error anew from each factor's offset.
    """
    plan, level, left = demand.cheapest(known), 0, demand.most_bytes / parts
    best: Settings | None = None
    least_work, found = math.inf, None  # of probing with the best, and its result if that is at hand
    for _ in range(MOST_FACTORS if left > 0 else 0):
        yield demand.work(plan)
        found = None
        size = min(left, SLACK * demand.bytes(plan) / parts + memory.NEGLIGIBLE)
        updates = min(SLACK * plan.updates, demand.most_work / demand.groups / UPDATE_WORK) / parts
        settings = Settings(plan.tolerance, parts, level, size, updates + TRIVIAL_UPDATES)
        try:
            found, factor = make(settings)
        except TooLarge as large:
            size, updates = (LATE_GROWTH * parts * rate for rate in large.args)
            known = replace(plan, entries=plan.entries * size / demand.bytes(plan), updates=updates)
            plan, tried = demand.cheapest(known), plan.tolerance
            hopeless = demand.bytes(plan) > demand.most_bytes or plan.setup_work > demand.most_work
            if demand.work(plan) > least_work or (tried == demand.coarsest and hopeless):
                break
            continue
        variance, level = factor.comm.bcast(factor.measures.variance), factor.rescue_level + 1
        known = replace(plan, entries=factor.entries, updates=factor.updates, variance=variance)
        demand = demand if tolerance is None else replace(demand, error=tolerance(factor.offset))
        del factor
        if not variance < UNSTABLE * known.n and level < len(RESCUES):
            continue
        if best is None or demand.probing_work(known) < least_work:
            best, least_work = replace(settings, rescue_level=level - 1), demand.probing_work(known)
        else:
            found = None
        # A finer factor is less likely to need a rescue, and gains much from doing without.
        plan, level = demand.cheapest(known), 0
        if found is None or REFACTORING_GAIN * demand.work(plan) > least_work or not has_time():
            break
    if best is None:
        raise DoesNotFit(NO_ROOM)
    return make(best)[0] if found is None else found
