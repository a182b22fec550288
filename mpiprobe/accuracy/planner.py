"""The cost model, and the choice between more replicates, more distance and one color a row.

Work is counted, not timed, so that a run is repeatable. Its unit is about a nanosecond of one core.
Errors are in units of the tolerance. Nothing here communicates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

TRIVIAL_WORK = 2e8
TRUNCATION_SHARE = 0.2  # of the tolerance; steps are cheap beside samples
BAR = 2.4  # a typical ratio of the half-width to the standard deviation
FIRST_EXPONENT = 2.5  # the variance falls like colors^-p; this p stands until two colorings are measured
FEWEST_VECTORS = 8  # a narrower block takes nearly as long
SCOUTING = 0.15  # of the work that it might save
FARTHEST_LEAP = 20  # in colors, beyond what has been measured


@dataclass(frozen=True)
class Costs:
    n: int
    nonzeros: int
    engine: str
    products: bool
    hermitian: bool = True

    def step(self) -> float:
        if self.engine == "mfn":
            return 2.0 * self.nonzeros + 4 * self.n + 3e4
        return 0.4 * self.n + 0.1 * self.nonzeros + 2e3

    def vector(self, steps: Any) -> Any:
        """Of a run to so many steps, with its checks; `steps` may be an array."""
        small = 30.0 * steps**2 * (1 if self.hermitian else 60 + steps)
        if self.engine == "mfn":  # it starts over for each check, and orthogonalizes fully
            return 2 * steps * (self.step() + self.n * steps / 2) + small + 1e6
        return steps * self.step() * (2.3 if self.products else 1) + small + 1e5

    def growth(self) -> float:
        """The ratio between the step counts at which a run is checked; small matrices check seldom."""
        if self.engine == "mfn":
            return 2.0
        return 1.05 if self.step() > 5e5 else 1.2 if self.step() > 5e4 else 1.4

    def coloring(self, colors: float) -> float:
        return 3.0 * colors * self.n + self.nonzeros

    def default_budget(self) -> float:
        return max(1.5e11, 1e6 * self.step())


@dataclass(frozen=True)
class Standing:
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
    """`measured`: [distance, colors, deviation] of the colorings run; `counts`: colors known or exceeded."""

    costs: Costs
    most_steps: int
    formula: Callable[[int], float | None]
    fewest_replicates: Callable[[int, float, float], int]
    may_recolor: bool
    measured: list[list[float]] = field(default_factory=list)
    counts: list[list[float]] = field(default_factory=list)

    def _colors(self, distance: int) -> float:
        known = sorted([(0.0, 1.0), *((d, m) for d, m, _ in self.measured)])
        floor = max((m for d, m in self.counts if d <= distance), default=0)
        if (exact := self.formula(distance)) is not None:
            return max(exact, floor)
        (near_d, near_m), (far_d, far_m) = known[-2:]
        dimension = math.log(far_m / near_m) / math.log((far_d + 1) / (near_d + 1)) if far_d > near_d else 1
        dimension = min(max(dimension, 1), 6) if len(known) > 2 else 2.3
        return max(far_m * ((distance + 1) / (far_d + 1)) ** dimension, floor)

    def _gain(self, now: Standing, distance: int, colors: float) -> float:
        """The variance with that coloring, as a share of the present one."""
        if len(self.measured) < 2:
            return (now.colors / colors) ** FIRST_EXPONENT
        (near, few, large), (far, many, small) = self.measured[-2:]
        if not (many > few and far > near and large > 0 and small > 0):
            return now.colors / colors
        # What goes beyond the 1/colors of plain sampling falls with distance: exponentially for a good
        # matrix, and like a power for a bad one. This is midway between the two.
        decay = max(2 * math.log(large / small) - math.log(many / few), 0.0)
        # A pilot's variance is rough, and too little faith in distance would never be put right.
        decay = max(decay, (decay + (FIRST_EXPONENT - 1) * math.log(many / few)) / 2)
        onward = (distance - now.distance) / (far - near) + math.log(colors / now.colors) / math.log(
            many / few
        )
        return now.colors / colors * math.exp(-decay * onward / 2)

    def _steps(self, now: Standing, goal: float) -> float | None:
        excess = now.truncation / (TRUNCATION_SHARE * goal)
        if excess <= 2.5:
            return now.steps
        if not now.short:
            return min(now.steps * (1 + 0.25 * math.log10(excess)), self.most_steps)
        steps = now.steps * min(math.sqrt(excess), 3)
        return min(steps, self.most_steps) if 1.3 * now.steps < self.most_steps else None

    def cheapest(self, now: Standing, goal: float) -> Move | None:
        """The cheapest way to an error of `goal`, if there is one."""
        steps, n = self._steps(now, goal), self.costs.n
        if steps is None or goal <= 1.5 * now.rounding:
            return None
        each, moves = self.costs.vector(steps), []
        left = goal - now.rounding - now.truncation
        if left >= 0.4 * goal and now.colors < n:
            total = now.replicates * 1.1 * min(now.sampling / left, 1e100) ** 2
            total = max(total, now.replicates + 1, self.fewest_replicates(now.distance, now.colors, goal))
            total = max(total, now.replicates + FEWEST_VECTORS / now.colors)
            first = math.ceil(min(total, 4 * now.replicates))
            work = (total - now.replicates) * now.colors * each
            moves.append(Move(True, now.distance, now.colors, first, steps, goal, work))
        distance = now.distance
        while now.colors < n:
            colors = now.colors if distance == now.distance else max(self._colors(distance), now.colors + 1)
            if 2 * colors >= n or (colors > FARTHEST_LEAP * now.colors and distance > now.distance + 1):
                break
            variance = min(now.deviation / goal, 1e100) ** 2 * self._gain(now, distance, colors)
            first_error = goal * max(1.0, math.sqrt(variance))
            first = self.fewest_replicates(distance, colors, first_error)
            total = max(first, 1.2 * variance * (BAR / (1 - TRUNCATION_SHARE)) ** 2)
            recoloring = 0 if self.formula(distance) else self.costs.coloring(colors)
            if distance > now.distance or not moves:
                work = total * colors * each + recoloring
                moves.append(Move(False, distance, colors, first, steps, goal, work, first_error))
            if not self.may_recolor:
                break
            distance += 1 + distance // 8
        best, exact = min(moves, key=lambda move: move.work, default=None), self.exact(steps, goal)
        # One color a row ends the uncertainty for good, which is worth something.
        if (self.may_recolor or now.colors == n) and (best is None or exact.work <= 1.3 * best.work):
            best = exact
        # Before a dear move, a cheap look at a farther coloring may find a better one.
        for scout in reversed(moves):
            farther = not scout.stay and scout.colors > 2 * now.colors
            if (
                best
                and farther
                and best.work > TRIVIAL_WORK
                and self._first_part(now, scout) <= SCOUTING * best.work
            ):
                return (
                    best
                    if best.colors >= scout.colors and best is not exact
                    else replace(scout, work=best.work)
                )
        return best

    def exact(self, steps: float, goal: float) -> Move:
        return Move(False, None, self.costs.n, 1, steps, goal, self.costs.n * self.costs.vector(steps))

    def _first_part(self, now: Standing, move: Move) -> float:
        return (move.replicates - now.replicates * move.stay) * move.colors * self.costs.vector(move.steps)

    def next_move(self, now: Standing, budget: float, consolation: float) -> Move | None:
        """The next move within `budget`; if the tolerance is out of reach, within `consolation`."""
        move = self.cheapest(now, 1.0)
        if move is not None:
            # A forecast from afar is poor, so a modest step toward a far goal is worth its cost.
            exploring = (
                not move.stay and move.distance != now.distance and self._first_part(now, move) <= consolation
            )
            if move.work <= budget or exploring:
                return move
        error = now.sampling + now.truncation + now.rounding
        goal, best = 0.7 * min(error, 1e300), None
        while goal > 1 and (move := self.cheapest(now, goal)) is not None and move.work <= consolation:
            best, goal = move, goal * (0.7 if goal < 1e8 else 1e-3)
        return best
