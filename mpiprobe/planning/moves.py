"""The choice between more replicates, more distance and one color a row. Nothing here communicates.

Errors are in units of the tolerance, and work is in those of costs.py.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from mpiprobe.planning.costs import Costs

TRUNCATION_SHARE = 0.2  # of the tolerance; steps are cheap beside samples
TRUNCATION_SLACK = 2.5  # beyond this many times that share, more steps are worth starting over
LEAST_SAMPLING_SHARE = 0.4  # of the goal; if truncation leaves less, more replicates are the wrong cure
ROUNDING_MARGIN = 1.5  # a goal closer than this to the rounding error is out of reach
STEPS_A_DIGIT = 0.25  # of the steps so far: a run that converged has gained about four digits
MOST_STEP_GROWTH = 3  # in one move, since the rate of a run that was cut off is unknown
WORTHWHILE_GAIN = 1.3  # a smaller difference in work or steps is within a forecast's error
BAR = 2.4  # a typical ratio of the half-width to the standard deviation
MEASURED_MARGIN, FORECAST_MARGIN = 1.1, 1.2  # on the replicates, so that one move is usually enough
FIRST_EXPONENT = 2.5  # the variance falls like colors^-p; this p stands until two colorings are measured
FIRST_DIMENSION = 2.3  # the colors grow like distance^D; this D, between a plane's and space's, likewise
MOST_DIMENSION = 6  # faster growth does not last, since the graph is finite
FEWEST_VECTORS = 8  # a narrower block takes nearly as long
MOST_REPLICATE_GROWTH = 4  # before the variance is looked at again
TRIAL_SHARE = 0.15  # of the work that a trial coloring might save
FARTHEST_LEAP = 20  # in colors, beyond what has been measured
DISTANCE_STRIDE = 8  # distances that differ by under an eighth are much alike
FALLBACK_STRIDE = 0.7  # between the looser goals that are tried; a smaller gain is not worth a pass
HOPELESS, HOPELESS_STRIDE = 1e8, 1e-3  # an error this far from the goal is lowered in longer strides
HUGE = 1e100  # stands for an infinite error, and can be squared


@dataclass(frozen=True)
class Observed:
    """The standard deviation of one replicate, as measured with one coloring."""

    distance: int
    colors: int
    deviation: float


@dataclass(frozen=True)
class ErrorState:
    """Where the present coloring has got to. `short`: some vector was cut off at the step limit."""

    distance: int
    colors: int
    replicates: int
    steps: float
    short: bool
    sampling: float
    deviation: float
    truncation: float
    rounding: float

    @property
    def error(self) -> float:
        return self.sampling + self.truncation + self.rounding


@dataclass(frozen=True)
class Move:
    """More replicates (`stay`), or a new coloring; with no distance, one color a row.

    It aims at an error of `goal`, and costs `work` in all. Its first part has `replicates`, and should
    leave an error of `first_error`.
    """

    stay: bool
    distance: int | None
    colors: float
    replicates: int
    steps: float
    goal: float
    work: float
    first_error: float = 1.0


@dataclass
class Planner:
    """`formula` gives the colors at a distance, where they are known without coloring.

    `color_counts` has (distance, colors) for the colorings made, or given up at that many colors.
    """

    costs: Costs
    most_steps: int
    formula: Callable[[int], float | None]
    fewest_replicates: Callable[[int, float, float], int]
    may_recolor: bool
    observed: list[Observed] = field(default_factory=list)
    color_counts: list[tuple[int, int]] = field(default_factory=list)
    distance_helps: bool = True

    def _colors(self, now: ErrorState, distance: int) -> float:
        """Return the colors at a distance d, as c·(d + 1)^D through the two farthest colorings run."""
        # Isolating rows forgets those observed, and an exact coloring is never among them.
        run = [(seen.distance, seen.colors) for seen in self.observed] or [(now.distance, now.colors)]
        known = sorted([(0, 1), *run])
        floor = max((colors for at, colors in self.color_counts if at <= distance), default=0)
        if (exact := self.formula(distance)) is not None:
            return max(exact, floor)
        (near, few), (far, many) = known[-2:]
        dimension = math.log(many / few) / math.log((far + 1) / (near + 1)) if far > near else 1
        dimension = min(max(dimension, 1), MOST_DIMENSION) if len(known) > 2 else FIRST_DIMENSION
        return max(many * ((distance + 1) / (far + 1)) ** dimension, floor)

    def coloring_at(self, now: ErrorState, distance: int) -> tuple[float, float]:
        """Return the colors that are forecast at a distance, and the work of finding them."""
        colors = max(self._colors(now, distance), now.colors + 1)
        return colors, 0 if self.formula(distance) else self.costs.coloring(colors)

    def _gain(self, now: ErrorState, distance: int, colors: float) -> float:
        """Return the variance with that coloring, as a share of the present one.

        The variance with m colors at distance d is modelled as g/m: 1/m is what plain sampling gains, and g
        measures the entries of f(A) beyond d. Between the last two colorings, 1 and 2, log g fell by

            δ = log(σ₁²/σ₂²) − log(m₂/m₁).

        For a well-conditioned matrix it goes on falling in proportion to d, and for a bad one in proportion
        to log m. The forecast is midway: from the present d₀ and m₀, the share is (m₀/m)·exp(−δ·s) with

            s = ½ [(d − d₀)/(d₂ − d₁) + log(m/m₀)/log(m₂/m₁)].
        """
        plain = now.colors / colors
        if len(self.observed) < 2:
            return plain**FIRST_EXPONENT
        near, far = self.observed[-2:]
        if not (far.colors > near.colors and far.distance > near.distance and near.deviation * far.deviation):
            return plain
        color_growth = math.log(far.colors / near.colors)
        fall = max(2 * math.log(near.deviation / far.deviation) - color_growth, 0.0)
        # A pilot's variance is rough, and too little faith in distance would never be put right.
        fall = max(fall, (fall + (FIRST_EXPONENT - 1) * color_growth) / 2)
        by_distance = (distance - now.distance) / (far.distance - near.distance)
        by_colors = -math.log(plain) / color_growth
        return plain * math.exp(-fall * (by_distance + by_colors) / 2)

    def _steps(self, now: ErrorState, goal: float) -> float | None:
        """Return the steps that bring truncation to its share of the goal, if they are allowed."""
        excess = now.truncation / (TRUNCATION_SHARE * goal)
        if excess <= TRUNCATION_SLACK:
            return now.steps
        if not now.short:
            return min(now.steps * (1 + STEPS_A_DIGIT * math.log10(excess)), self.most_steps)
        steps = now.steps * min(math.sqrt(excess), MOST_STEP_GROWTH)
        return min(steps, self.most_steps) if WORTHWHILE_GAIN * now.steps < self.most_steps else None

    def _more_replicates(self, now: ErrorState, goal: float, steps: float) -> Move | None:
        left = goal - now.rounding - now.truncation
        if left < LEAST_SAMPLING_SHARE * goal or now.colors == self.costs.n:
            return None
        total = max(
            now.replicates * MEASURED_MARGIN * min(now.sampling / left, HUGE) ** 2,
            now.replicates + max(1, FEWEST_VECTORS / now.colors),
            self.fewest_replicates(now.distance, now.colors, goal),
        )
        first = math.ceil(min(total, MOST_REPLICATE_GROWTH * now.replicates))
        work = (total - now.replicates) * now.colors * self.costs.vector(steps)
        return Move(True, now.distance, now.colors, first, steps, goal, work)

    def _fresh_starts(self, now: ErrorState, goal: float, steps: float) -> Iterator[Move]:
        """Yield a new pass with the present coloring, and then with ever farther ones."""
        distance, colors = now.distance, float(now.colors)
        while 2 * colors < self.costs.n and (
            colors <= FARTHEST_LEAP * now.colors or distance <= now.distance + 1
        ):
            variance = min(now.deviation / goal, HUGE) ** 2 * self._gain(now, distance, colors)
            first_error = goal * max(1.0, math.sqrt(variance))
            first = self.fewest_replicates(distance, colors, first_error)
            total = max(first, FORECAST_MARGIN * variance * (BAR / (1 - TRUNCATION_SHARE)) ** 2)
            recoloring = 0 if self.formula(distance) else self.costs.coloring(colors)
            work = total * colors * self.costs.vector(steps) + recoloring
            yield Move(False, distance, colors, first, steps, goal, work, first_error)
            if not (self.may_recolor and self.distance_helps):
                return
            distance += 1 + distance // DISTANCE_STRIDE
            colors = max(self._colors(now, distance), now.colors + 1)

    def cheapest(self, now: ErrorState, goal: float) -> Move | None:
        """Return the cheapest way to an error of `goal`, if there is one."""
        steps, n = self._steps(now, goal), self.costs.n
        if steps is None or goal <= ROUNDING_MARGIN * now.rounding:
            return None
        stay, fresh = self._more_replicates(now, goal, steps), list(self._fresh_starts(now, goal, steps))
        best = min([stay, *fresh[1:]] if stay else fresh, key=lambda move: move.work, default=None)
        # One color a row ends the uncertainty for good, which is worth something.
        exact = Move(False, None, n, 1, steps, goal, n * self.costs.vector(steps))
        if (self.may_recolor or now.colors == n) and (not best or exact.work <= WORTHWHILE_GAIN * best.work):
            best = exact
        if best is None or best.work <= self.costs.trivial:
            return best
        # Before an expensive pass, sample a larger distance: its variance may be low enough to cost less.
        for trial in reversed(fresh):
            if trial.colors > 2 * now.colors and self._first_part(now, trial) <= TRIAL_SHARE * best.work:
                as_far = best.colors >= trial.colors and best is not exact
                return best if as_far else replace(trial, work=best.work)
        return best

    def _first_part(self, now: ErrorState, move: Move) -> float:
        return (move.replicates - now.replicates * move.stay) * move.colors * self.costs.vector(move.steps)

    def next_move(self, now: ErrorState, budget: float, fallback_budget: float) -> Move | None:
        """Return the next move within `budget`, or within `fallback_budget` if the goal is out of reach."""
        if (move := self.cheapest(now, 1.0)) is not None:
            # A forecast from afar is poor, so a modest step toward a far goal is worth its cost.
            explores = move.distance != now.distance and self._first_part(now, move) <= fallback_budget
            if move.work <= budget or explores:
                return move
        goal, best = FALLBACK_STRIDE * min(now.error, HUGE**3), None
        while goal > 1 and (move := self.cheapest(now, goal)) is not None and move.work <= fallback_budget:
            best, goal = move, goal * (FALLBACK_STRIDE if goal < HOPELESS else HOPELESS_STRIDE)
        return best
