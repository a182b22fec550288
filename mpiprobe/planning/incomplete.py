"""The choices for an incomplete factor: its drop tolerance, its precision and modes, and its vectors.

All calls are collective. Nothing here depends on a clock, so a plan is repeatable.
"""

import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mpiprobe.accuracy.spectrum import Spectrum
from mpiprobe.errors import DoesNotFit, OutsideDomain
from mpiprobe.estimators.remainder import FEWEST_VECTORS, Design, Remainder
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.deflated import Deflated, Multiply
from mpiprobe.factors.incomplete.elimination import Report, TooLarge
from mpiprobe.factors.incomplete.factor import RESCUES, IncompleteFactor, Settings
from mpiprobe.functions import LOG
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.krylov.modes import find_modes
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_min
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.costs import TRIVIAL_WORK
from mpiprobe.planning.incomplete_costs import (
    FINEST,
    LINEAR_STEPS,
    UPDATE_WORK,
    Demand,
    Forecast,
    vectors_needed,
)
from mpiprobe.planning.runs import Run

T = TypeVar("T")

PART_ENTRIES, PART_ROWS = 200_000, 2000  # of A; a smaller part gains less time than its messages cost
SLACK = 4  # a factor may take this many times its forecast before it is given up
TRIVIAL_UPDATES = TRIVIAL_WORK / UPDATE_WORK
LATE_GROWTH = 2  # the last rows tend to be the dearest, so the course of one given up is an underestimate
REFACTORING_GAIN = 1.5  # a smaller gain is within the forecast's error
MOST_FACTORS = 8
UNSTABLE = 2.0  # a row's variance; a factor whose solves do not blow up stays far below this
REFINEMENT = 30  # of the tolerance, if a factor leaves B too ill conditioned

LEEWAY = 0.1  # entries that cancel in one matrix need not in the next; see `leeway` in the kernel

MODES, FEWEST_MODE_ROWS = 32, 256  # one block of them takes out most of the remainder's variance
LOOKING_STEPS = 4  # they show a low end that is worth deflating
LOW_END, LOW_END_IF_DEAR = 0.15, 0.35  # the second, if the remainder needs more vectors than there are modes
LEAST_IN_SINGLE = 1e-4  # of B's eigenvalues; floats tell a smaller one poorly
TINY_EIGENVALUE = 1e-3  # of B; with a larger one, a finer factor would not lower the rounding by much
ROUNDING_SHARE = 0.1  # of the error, above which the solves are in double precision
MOST_STEPS = 100  # with more, a finer factor costs less
MARGIN = 1.1  # on the vectors that are forecast to be enough, so that one addition usually is
NO_ROOM = "an incomplete factor does not fit in the memory or the time; use more nodes, or larger groups"


class Unresolved(OutsideDomain):
    """An eigenvalue of B is lost in its rounding, though none of A is. A better factor would lift it."""

    def __str__(self) -> str:
        return (
            "the matrix is too ill conditioned for this incomplete factor, whose rounding hides the sign of "
            "an eigenvalue; a shift, a smaller group size or the method direct may help"
        )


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


def require_definite(matrix: Deflated, norm: float) -> None:
    """Refuse a matrix that the Rayleigh quotients of its modes show to be singular or indefinite."""
    with np.errstate(all="ignore"):
        least = float(np.nan_to_num(matrix.mode_values / matrix.mode_squares, nan=1.0).min(initial=1.0))
    Spectrum(-math.inf, norm, least, norm).require_defined(LOG)


def proved(samples: Remainder, most_steps: int = MOST_STEPS) -> bool:
    """Look further until the low end is known, and return whether that came about."""
    samples.look(1)
    while samples.rule.steps < most_steps and not samples.low and samples.least > 0:
        samples.look(math.ceil(1.1 * samples.rule.steps))
    return samples.low > 0


@dataclass
class Preparation:
    """Makes and examines factors of `rows`, which have a unit diagonal and about this `norm`.

    `tolerance` gives the error that their log-determinant may have, from about its value. With `retain` a
    factor can be differentiated, and `multiplier` gives the product with A if that is only near the rows.
    """

    rows: Rows
    norm: float
    parts: int
    seed: int
    tolerance: Callable[[float], float]
    retain: bool = False
    report: Report = lambda done, total: None
    timing: Callable[[str], AbstractContextManager[object]] = nullcontext
    has_time: Callable[[], bool] = lambda: True
    multiplier: Callable[[IncompleteFactor], Multiply] | None = None
    order: Arrangement | None = None

    def made(self, settings: Settings) -> tuple[IncompleteFactor, IncompleteFactor]:
        with self.timing("factor"):
            bits = int(all_min(self.rows.comm, vector_bits()[0]))
            self.order = self.order or Arrangement(self.rows, self.parts)
            settings = replace(settings, leeway=LEEWAY * self.retain)
            return (factor := IncompleteFactor(self.order, settings, self.retain, bits, self.report)), factor

    def _examined_in(self, matrix: Deflated, needs_modes: bool) -> Remainder | None:
        """Return the first vectors, with modes if they pay; or None if the precision will not do."""
        samples, is_single = Remainder(matrix, self.norm, self.seed), matrix.dtype == np.float32
        error, floor = self.tolerance(matrix.factor.offset), LEAST_IN_SINGLE * is_single
        while samples.rule.steps < LOOKING_STEPS and not samples.low and samples.least > 0:
            samples.look(samples.rule.steps + 1)

        def is_too_rough() -> bool:
            return is_single and not (samples.least > floor and samples.rounding() <= ROUNDING_SHARE * error)

        if np.isnan(samples.least) or is_too_rough():
            return None
        is_dear = samples.least < LOW_END_IF_DEAR and vectors_needed(samples.variances()[1], error) > MODES
        wants_modes = needs_modes or is_dear or samples.least < LOW_END
        if samples.n >= FEWEST_MODE_ROWS and (wants_modes or not proved(samples, LOOKING_STEPS * 2)):
            find_modes(matrix, MODES, samples.least, float(samples.rule.nodes.max()), self.seed, floor)
            if not is_single:
                require_definite(matrix, self.norm)
            if not matrix.mode_values[0] > floor:
                return None
            samples = Remainder(matrix, self.norm, self.seed)
        return samples if proved(samples) and not is_too_rough() else None

    def examined(self, factor: IncompleteFactor, needs_modes: bool = False) -> Remainder | None:
        """Return the first vectors with this factor, in the least precision that will do, if one will.

        An inverse `needs_modes` however good the factor is, since the lowest would add one noise to all
        entries.
        """
        multiply = None if self.multiplier is None else self.multiplier(factor)
        for dtype in (np.float32, np.float64)[int(factor.elimination.dtype == np.float64) :]:
            with np.errstate(all="ignore"), self.timing("probe"):
                samples = self._examined_in(Deflated(factor, dtype, multiply), needs_modes)
            if samples is not None:
                require_definite(samples.matrix, self.norm)
                return samples
        return None

    def _magnifies(self, samples: Remainder) -> bool:
        """Return whether an eigenvalue that the factor has left tiny makes the rounding too large."""
        error = self.tolerance(samples.matrix.factor.offset)
        return samples.low < TINY_EIGENVALUE and samples.rounding() > error / 4

    def run(self, demand: Demand, known: Forecast, is_determinant: bool = True) -> Run[Remainder]:
        """Return the first vectors of the best factor; or of a finer one, while B is too ill conditioned."""
        while True:
            tolerance = self.tolerance if is_determinant else None
            factor = yield from searched(self.made, self.parts, demand, known, self.has_time, tolerance)
            samples, finest = self.examined(factor, not is_determinant), factor.settings.tolerance
            if samples is not None and (
                finest <= FINEST or not self._magnifies(samples) or not self.has_time()
            ):
                return samples
            if finest <= FINEST:
                raise Unresolved
            del factor, samples
            demand = replace(demand, coarsest=max(finest / REFINEMENT, FINEST))


def settle(samples: Remainder, truncation: float) -> None:
    """Give all vectors the fewest steps that leave at most this `truncation` error."""
    for steps in range(1, MOST_STEPS + 1):
        rule = samples.look(steps).head(steps)
        if samples.matrix.comm.bcast(samples.truncation(rule).mean() <= truncation):
            break
    samples.settle(steps)


def allotted(variances: tuple[float, float], scale: float, steps: int) -> Design:
    """Return the cheapest vectors that bring the linear term's and the remainder's variances to 1/`scale`.

    Not collective. The counts are in proportion to the root of a variance over a cost (Neyman 1934).
    """
    costs = np.array([LINEAR_STEPS, steps])
    roots = np.sqrt(np.array(variances))
    total, deep = np.minimum(scale * roots / np.sqrt(costs) * (roots @ np.sqrt(costs)), 1e15)
    if deep < FEWEST_VECTORS:  # these are run anyway, and leave more of the error to the linear term
        total = variances[0] / (1 / scale - variances[1] / FEWEST_VECTORS) if scale else 0.0
    if total < deep:
        total = deep = min(scale * sum(variances), 1e15)
    return Design(math.ceil(deep), max(math.ceil(total - max(deep, FEWEST_VECTORS)), 0), steps)


def work_of(samples: Remainder, design: Design) -> float:
    """Return the work of the vectors of `design` that have not run. Not collective."""
    steps = (design.deep - len(samples.deep)) * design.steps + (
        design.linear - len(samples.linear)
    ) * LINEAR_STEPS
    return steps * Forecast.of(samples.matrix.factor).step_work(samples.matrix.dtype == np.float32)


def afforded(samples: Remainder, design: Design, allowed: float) -> tuple[Design, float]:
    """Return `design`, or as much of it as the `allowed` work buys, and its work. Not collective."""
    done, work = samples.design, work_of(samples, design)
    if work > allowed:
        width, share = samples.matrix.width, max(allowed, 0.0) / work
        deep, linear = (
            width * int(share * more / width)
            for more in (design.deep - done.deep, design.linear - done.linear)
        )
        design = Design(done.deep + deep, done.linear + linear, done.steps)
    return design, work_of(samples, design)


def following(samples: Remainder, tolerance: float) -> Design | None:
    """Return the vectors that should reach the `tolerance`, or None if it is reached or out of reach.

    A forecast from the spectrum comes first, and later ones scale it to the error that was found.
    """
    now = samples.estimate()
    fixed = float(now.truncation[0] + now.rounding[0])
    goal = max(tolerance - fixed, fixed / 4, tolerance / 4)
    if now.error[0] <= tolerance or not now.sampling[0] > goal:
        return None
    variances, done = samples.variances(), samples.design
    scale = vectors_needed(1.0, goal, 0.0)
    if done.deep + done.linear > FEWEST_VECTORS:
        reached = variances[0] / (done.deep + done.linear) + variances[1] / done.deep
        scale = MARGIN * (float(now.sampling[0]) / goal) ** 2 / max(reached, sys.float_info.min)
    design = samples.rounded(allotted(variances, scale, done.steps))
    return samples.matrix.comm.bcast(
        design if design != done else samples.rounded(replace(done, deep=done.deep + 1))
    )
