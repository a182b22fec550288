"""The entries of a diagonal, one by one, against dense answers."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, mesh, path, power_law, shifted_laplacian
from truth import WORLD, dense_function, distribute, whole

import mpiprobe as mp
from mpiprobe.accuracy import entries
from mpiprobe.planning.plan import RunPlan

pytestmark = pytest.mark.ranks(1, 2)


def with_clique(size):
    links = lattice(30, 30).tolil()
    members = np.random.default_rng(0).choice(900, size, replace=False)
    links[np.ix_(members, members)] = 1 - np.eye(size)
    return links.tocsr()


def map_with_islands():
    """A mainland, hamlets of three rows, and one island whose variance is nearly all of the 2-norm."""
    parts = [shifted_laplacian(mesh(1200, np.random.default_rng(0)), 3.0)]
    return sp.block_diag([*parts, *[shifted_laplacian(path(3), 0.1)] * 20, [[1e-6]]], "csr")


CASES = {
    "islands": (map_with_islands, "inv"),
    "clique": (lambda: with_clique(20), "exp"),
    "hubs": (lambda: power_law(1000, np.random.default_rng(1)), "exp:t=-0.5"),
    "grid": (lambda: shifted_laplacian(lattice(40, 30), 1.0), "invsqrt"),
}


@cache
def case(name):
    make, f = CASES[name]
    matrix = make()
    return matrix, f, dense_function(matrix, f).diagonal()


def assert_entries_hold(result, truth, tolerance):
    misses, bars = abs(whole(result.vector) - truth), whole(result.entry_errors).real
    assert result.converged
    assert result.entry_relative_error <= tolerance
    assert np.mean(misses <= tolerance * abs(truth)) >= 0.93
    assert np.mean(misses <= bars + 1e-13 * abs(truth)) >= 0.93
    assert np.mean(misses <= (result.entry_relative_error + 1e-13) * abs(truth)) >= 0.93
    return misses, bars


@pytest.mark.parametrize("name", CASES)
def test_entries_meet_their_tolerance_and_their_bars(name):
    matrix, f, truth = case(name)
    result = mp.diag(distribute(matrix), f, entry_rtol=0.1, coloring="greedy")
    misses, bars = assert_entries_hold(result, truth, 0.1)
    if result.coloring != "exact":
        assert np.median(bars) < 10 * np.median(misses)
    assert result.history[-1]["value"] == pytest.approx(result.value)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("method", ["auto", "probing"])
@pytest.mark.parametrize("name", ["islands", "clique"])
def test_by_default_a_large_entry_does_not_drown_the_others(name, method):
    matrix, f, truth = case(name)
    assert_entries_hold(mp.diag(matrix, f, method=method), truth, 0.01)


def test_bars_from_few_replicates_cover():
    side = 80
    A = distribute(shifted_laplacian(lattice(side, side, periodic=True), 3.0))
    result = mp.diag(A, "inv", rtol=1e-7, method=RunPlan(as_if_large=True), grid=[side] * 2)
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    assert 1 < result.replicates < entries.FEWEST_REPLICATES
    assert_entries_hold(result, np.full(side**2, np.mean(1 / (3 + waves + waves[:, None]))), 0.01)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 0.01, "method": "probing", "preconditioner": "diagonal"},
        {"distance": 0, "signs": True, "steps": 40},
    ],
)
def test_a_negative_variance_is_reported(options):
    matrix = sp.block_diag([shifted_laplacian(lattice(40, 40), 0.02), [[1e-6]]], "csr")
    with pytest.warns(mp.AccuracyWarning, match="negative"):
        result = mp.diag(distribute(matrix), "inv", **options)
    negative = np.count_nonzero(whole(result.vector).real < 0)
    assert any(note.startswith(f"{negative} of the entries") for note in result.notes)


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("f", "shift"), [("log", 0.1), ("inv", -7.3)])
def test_entries_that_may_be_negative_are_left_alone(f, shift):
    matrix = shifted_laplacian(0.2 * lattice(12, 12), shift) + sp.diags(np.tile([0.0, 15 * (shift < 0)], 72))
    with warnings.catch_warnings():
        warnings.simplefilter("error", mp.AccuracyWarning)
        result = mp.diag(matrix, f, method="probing")
    assert result.converged
    assert result.vector.array.real.min() < 0


@pytest.mark.ranks(1)
@pytest.mark.parametrize(
    "options", [{"entry_rtol": 5}, {"entry_rtol": 0}, {"entry_rtol": 0.1, "distance": 2}]
)
def test_a_senseless_entry_rtol_is_refused(options):
    with pytest.raises(mp.InputError, match="entry_rtol"):
        mp.diag(sp.eye(3, format="csr"), "inv", **options)


@pytest.mark.parametrize("seed", range(3))
def test_quantile_is_just_above_the_true_one(seed):
    values = np.exp(20 * np.random.default_rng(seed).normal(size=1000))
    values[:30], values[30:40] = 0, np.nan
    true = np.sort(values)[949]
    assert true <= entries.quantile(WORLD, np.array_split(values, WORLD.size)[WORLD.rank]) <= 1.01 * true


@pytest.mark.parametrize("weight", [1, 10])
def test_centralities_beside_a_large_clique(weight):
    """With the greater weight, the shift is one that overflow calls for, and the others underflow."""
    size, grid = 80, lattice(20, 20)
    top, links = weight * (size - 1), sp.block_diag([weight * (1 - np.eye(size)), grid], "csr")
    truth = np.append(np.full(size, 1 / size), dense_function(grid, "exp").diagonal() * np.exp(-top))
    A = distribute(links)
    result = mp.diag(A, "exp", shift=-top)
    assert result.converged
    assert np.all(abs(whole(result.vector) - truth) <= whole(result.entry_errors).real)
    assert result.entry_relative_error < 1e-10
    assert ("400 of the entries are too small to be told from zero" in result.notes) == (weight == 10)
    picked = mp.diag(A, "exp", shift=-top, combinations=2 * sp.eye(len(truth)), entry_rtol=1e-9)
    assert picked.converged
    assert whole(picked.vector) == pytest.approx(4 * truth, rel=1e-9, abs=0)
