"""The loop that chooses a method, on forecasts that are made up, and the plan that set-up yields."""

import math
from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import hard

import mpiprobe as mp
from mpiprobe.errors import Declined, StrayRitzValue
from mpiprobe.estimators.reductions import Trace
from mpiprobe.functions import INV
from mpiprobe.options import Accuracy, Control, Options
from mpiprobe.planning.choice import by_method
from mpiprobe.planning.costs import WORK_PER_SECOND
from mpiprobe.planning.exact_costs import Outlook
from mpiprobe.planning.method import DirectMethod
from mpiprobe.planning.plan import RunPlan
from mpiprobe.planning.runs import finished
from mpiprobe.planning.setup import pose, set_up
from mpiprobe.runtime.context import opened


@dataclass
class Known:
    outlook: Outlook

    def work(self, limit=math.inf):
        return self.outlook.work


def direct(name, seconds, declines=False):
    def solve():
        if declines:
            raise Declined(name)
        return name

    return DirectMethod(Known(Outlook(seconds * WORK_PER_SECOND)), solve, ranks=1)


@dataclass
class Probing:
    """It forecasts these seconds one after another, and records how far it was let go."""

    forecasts: list
    strays: bool = False
    made: list = field(default_factory=list)

    def run(self):
        for seconds in self.forecasts:
            self.made.append(seconds)
            yield seconds * WORK_PER_SECOND
        if self.strays:
            raise StrayRitzValue("strayed")
        return "probing"


def chosen(probing, *methods):
    with opened(sp.eye(3), Accuracy(), Options(method="auto"), Control()) as (context, matrix):
        return by_method(context, pose(context, matrix), probing.run(), list(methods))


def test_probing_goes_on_while_it_is_forecast_to_be_faster():
    found, reason = chosen(Probing([1, 5, 2]), direct("sparse", 10))
    assert found == "probing" and "a direct method would take about 10 s" in reason


def test_a_direct_method_takes_over_at_the_first_forecast_that_it_beats():
    probing = Probing([1, 20, 30])
    found, reason = chosen(probing, direct("sparse", 10))
    assert (found, probing.made) == ("sparse", [1, 20]) and "probing about 20 s" in reason


def test_the_next_method_runs_if_one_declines():
    declining = direct("sparse", 1, declines=True)
    assert chosen(Probing([2, 20]), declining, direct("dense", 10))[0] == "dense"
    assert chosen(Probing([2, 20]), declining) == ("probing", "no direct method could take this matrix")


def test_a_direct_method_takes_over_where_arnoldi_strays():
    assert chosen(Probing([1], strays=True), direct("dense", 10))[0] == "dense"
    with pytest.raises(StrayRitzValue):
        chosen(Probing([1], strays=True), direct("dense", 1e6))


def test_the_recipe_of_set_up_repeats_the_run_without_its_trial():
    matrix, rtol = hard.build("matern3d(10)"), 0.05
    options = Options(preconditioner="cholesky")
    with opened(matrix, Accuracy(rtol), options, Control()) as (context, stored):
        recipe = finished(set_up(Trace(context, [INV]), pose(context, stored))).recipe
    straight = mp.trace(matrix, "inv", rtol=rtol, preconditioner="cholesky")
    repeated = mp.trace(matrix, "inv", rtol=rtol, method=RunPlan(recipe))
    assert repeated.factor_nonzeros == straight.factor_nonzeros > 0
    assert repeated.value == straight.value and repeated.matvecs < straight.matvecs
    assert abs(repeated.value - np.linalg.inv(matrix.toarray()).trace()) <= 1.5 * repeated.error
