"""How many vectors of signs follow an incomplete factor, and with how many steps. Calls are collective."""

import math
import sys
from dataclasses import replace

import numpy as np

from mpiprobe.estimators.remainder import FEWEST_VECTORS, Design, Remainder
from mpiprobe.planning.incomplete_costs import LINEAR_STEPS, Forecast, vectors_needed

MOST_STEPS = 100  # with more, a finer factor costs less
MARGIN = 1.1  # on the vectors that are forecast to be enough, so that one addition usually is


def proved(samples: Remainder, most_steps: int = MOST_STEPS) -> bool:
    """Look further until the low end is known, and return whether that came about."""
    samples.look(1)
    while samples.rule.steps < most_steps and not samples.low and samples.least > 0:
        samples.look(math.ceil(1.1 * samples.rule.steps))
    return samples.low > 0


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
