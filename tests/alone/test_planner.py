"""The planner and the sampling error, on numbers alone."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from mpiprobe.accuracy.errorbar import CONFIDENCE, by_color, sampling_error
from mpiprobe.planning.costs import TRIVIAL_WORK
from mpiprobe.planning.moves import ErrorState, Observed, Planner


@dataclass
class FlatCosts:
    n: int = 10**6
    trivial: float = TRIVIAL_WORK

    def vector(self, steps):
        return 1e6 * steps

    def coloring(self, colors):
        return 0.0


def planner(n=10**6, may_recolor=True, observed=((1, 2, 10.0),)):
    def plane(distance):
        return math.ceil((distance + 1) ** 2 / 2)

    return Planner(FlatCosts(n), 1000, plane, lambda *_: 2, may_recolor, [Observed(*o) for o in observed])


def state(sampling, **changes):
    """Eight replicates of two colors."""
    return replace(ErrorState(1, 2, 8, 10, False, sampling, sampling * 8**0.5 / 2.4, 0.1, 0.0), **changes)


def test_a_near_miss_gets_more_replicates():
    move = planner().cheapest(state(0.95), 1.0)
    assert move.stay
    assert 8 * (0.95 / 0.9) ** 2 <= move.replicates <= 16


def test_a_far_miss_gets_a_farther_coloring_if_that_is_allowed():
    move = planner().cheapest(state(100.0), 1.0)
    assert not move.stay
    assert move.distance > 1
    assert planner(may_recolor=False).cheapest(state(100.0), 1.0).work > 10 * move.work


def test_a_small_matrix_gets_one_color_a_row():
    move = planner(n=200).cheapest(state(1e4, distance=11, colors=72), 1.0)
    assert (move.distance, move.colors, move.replicates) == (None, 200, 1)


def test_distances_that_were_ruled_out_are_not_tried():
    stuck = planner()
    stuck.color_counts.append((2, stuck.costs.n))
    assert stuck.cheapest(state(100.0), 1.0).stay


def test_colors_are_forecast_from_the_present_ones_if_no_others_were_observed():
    forgetful, informed = (replace(planner(observed=o), formula=lambda _: None) for o in ([], [(1, 2, 10.0)]))
    move = forgetful.cheapest(state(100.0), 1.0)
    assert move.distance > 1
    assert move == informed.cheapest(state(100.0), 1.0)


def test_a_run_that_was_cut_off_gets_more_steps():
    move = planner().cheapest(state(0.1, truncation=5.0, short=True), 1.0)
    assert not move.stay
    assert move.steps > 20
    assert planner().cheapest(state(0.1, truncation=5.0, short=True, steps=1000), 1.0) is None


def test_a_goal_under_the_rounding_is_out_of_reach():
    assert planner().cheapest(state(5.0, rounding=0.9), 1.0) is None


@pytest.mark.parametrize("budget", [1e9, 1e10, 1e11])
def test_a_move_keeps_to_its_budget(budget):
    move = planner(may_recolor=False).next_move(state(1e3), budget, budget)
    assert move.work <= budget
    assert 1 < move.goal < 700


def test_the_gain_continues_a_measured_decay():
    """From 2 colors to 8 the variance fell by 4·e⁶, and distances 3 and 7 have 8 and 32 colors."""
    measured = planner(observed=[(1, 2, 2 * math.exp(3)), (3, 8, 1.0)])
    gain = measured._gain(state(1.0, distance=3, colors=8), 7, 32)
    assert gain == pytest.approx(math.exp(-6 * (2 + 1) / 2) / 4)


def test_one_color_gets_students_interval():
    values = np.random.default_rng(0).normal(size=(7, 1))
    width, deviation = sampling_error(values, 1)
    assert deviation[0] == pytest.approx(values.std(ddof=1))
    assert width[0] == pytest.approx(stats.t.ppf((1 + CONFIDENCE) / 2, 6) * stats.sem(values[:, 0]))


def test_one_replicate_gives_no_interval():
    assert np.isinf(sampling_error(np.ones((5, 1)), 5)[0]).all()


@pytest.mark.parametrize(("colors", "replicates"), [(1, 20), (2, 10), (8, 6), (50, 3)])
@pytest.mark.parametrize("skewed", [False, True])
def test_the_interval_covers(colors, replicates, skewed):
    """Skewed replicates are those of a matrix of rank one and norm 1."""
    normal = np.random.default_rng(1).normal(size=(colors * replicates, 5000))
    values = normal**2 - 1 if skewed else normal
    misses = np.abs(by_color(values, colors)[0].sum(axis=0))
    widths = sampling_error(values, colors, float(skewed))[0]
    assert 0.955 < np.mean(misses <= widths) < 0.995
    assert np.mean(misses > 3 * widths) < 1e-3
