"""Matrices on which a few rows, or one eigenvector, carry the variance."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from truth import distribute, whole

import mpiprobe as mp
from mpiprobe.estimators import pairs
from mpiprobe.planning.plan import RunPlan

pytestmark = pytest.mark.ranks(1)

TOWNS, TOWN_ROWS = 8, 400


@pytest.fixture(autouse=True)
def as_if_large(default_method):
    """A small matrix gets many replicates, since they cost nothing."""
    default_method(RunPlan(as_if_large=True))


def conditional_precision(links, rho):
    return sp.diags(links @ np.ones(links.shape[0])) - rho * links


def path(n, width=1):
    return sum(sp.eye(n, k=k) + sp.eye(n, k=-k) for k in range(1, width + 1))


def map_with_hamlet(weak=0.9999):
    """The precision, and its inverse's diagonal. The hamlet's two ends get one color at distance 1."""
    town, hamlet = conditional_precision(path(TOWN_ROWS, 50), 0.5), conditional_precision(path(3), weak)
    variances = [np.linalg.inv(part.toarray()).diagonal() for part in (town, hamlet)]
    return sp.block_diag([town] * TOWNS + [hamlet], "csr"), np.hstack([variances[0]] * TOWNS + [variances[1]])


@pytest.mark.ranks(1, 2)
def test_replicates_that_agree_on_a_pair_do_not_hide_it():
    matrix, variances = map_with_hamlet()
    A, hidden = distribute(matrix), 0
    for seed in range(6):
        result = mp.trace(A, "inv", rtol=1e-3, seed=seed, coloring="greedy")
        first = result.history[0]
        hidden += abs(first["value"] - variances.sum()) > 100 * first["error"]
        assert result.converged
        assert abs(result.value - variances.sum()) <= 2 * result.error
        assert result.colors < 80  # the hamlet's rows got colors, and the towns kept theirs
    assert hidden


def test_without_the_guard_the_same_runs_miss(monkeypatch):
    matrix, variances = map_with_hamlet()
    monkeypatch.setattr(pairs.PairGuard, "is_harmless", lambda *_: True)
    runs = (mp.trace(matrix, "inv", rtol=1e-3, seed=seed, coloring="greedy") for seed in range(6))
    assert any(run.converged and abs(run.value - variances.sum()) > 100 * run.error for run in runs)


@pytest.mark.ranks(2)
def test_a_pair_in_a_diagonal():
    matrix, variances = map_with_hamlet()
    for seed in range(4):
        result = mp.diag(distribute(matrix), "inv", rtol=1e-2, seed=seed, coloring="greedy")
        assert result.converged
        assert np.linalg.norm(whole(result.vector) - variances) <= 2 * result.error


def test_a_pair_in_a_diagonal_whose_rows_have_unlike_units():
    matrix, variances = map_with_hamlet(0.99)
    units = np.append(np.ones(len(variances) - 1), 1e6)
    matrix, variances = sp.diags(units) @ matrix @ sp.diags(units), variances / units**2
    result = mp.diag(matrix, "inv", rtol=1e-2, seed=2, coloring="greedy", preconditioner="diagonal")
    first = result.history[0]
    assert abs(first["value"] - np.linalg.norm(variances)) > 100 * first["error"]
    assert result.converged
    assert np.linalg.norm(whole(result.vector) - variances) <= 2 * result.error


def test_a_pair_in_the_callers_coloring_gets_more_replicates():
    matrix, variances = map_with_hamlet(0.9)
    labels = np.append(np.arange(TOWNS * TOWN_ROWS) % 50, [0, 1, 0])
    for seed in range(2):
        result = mp.trace(distribute(matrix), "inv", rtol=2e-2, seed=seed, coloring=labels)
        assert (result.colors, result.converged) == (50, True)
        assert abs(result.value - variances.sum()) <= 2 * result.error


def test_a_run_that_is_out_of_time_still_covers_a_pair():
    matrix, variances = map_with_hamlet()
    for seed in range(4):
        with pytest.warns(mp.AccuracyWarning):
            result = mp.trace(matrix, "inv", seed=seed, coloring="greedy", max_time=0)
        assert abs(result.value - variances.sum()) <= 2 * result.error


def test_a_pair_in_a_one_way_cycle():
    """The inverse of I − ρP on a cycle of k rows has the diagonal 1/(1 − ρᵏ)."""
    cycle = sp.eye(4) - 0.999 * (sp.eye(4, k=1) + sp.eye(4, k=-3))
    matrix = sp.block_diag([sp.eye(3000) - 0.01 * sp.eye(3000, k=1), cycle], "csr")
    for seed in range(4):
        result = mp.trace(matrix, "inv", rtol=1e-2, seed=seed, coloring="greedy")
        assert abs(result.value - 3000 - 4 / (1 - 0.999**4)) <= 2 * result.error


def unit(n, row, column, value=1.0):
    return sp.csr_matrix(([value], ([row], [column])), (n, n))


@pytest.mark.ranks(1, 2)
def test_a_gradient_of_few_entries_is_solved_exactly():
    matrix = whole(mp.load("laplace:shape=80x80,shift=4"))
    n, k = matrix.shape[0], 3240
    column = spsolve(matrix.tocsc(), 1.0 * (np.arange(n) == k))
    changes = [distribute(unit(n, k, k)), distribute(unit(n, k, k + 2, 1e4))]
    result = mp.logdet_gradient(distribute(matrix), changes, engine="block")
    assert (result.converged, result.colors) == (True, 1)
    assert np.all(np.abs(result.values - [column[k], 1e4 * column[k + 2]]) <= result.errors)
    assert np.all(result.errors <= 1e-4 * np.abs(result.values))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.ranks(2)
def test_a_gradient_of_one_entry_beside_one_of_all(seed):
    """The corner of the inverse of tridiag(−1, 2.5, −1) is ½, and tr(A⁻¹A) = n."""
    n = 20_000
    matrix = 1e4 * (2.5 * sp.eye(n) - path(n))
    changes = [distribute(unit(n, 0, 0, 1e4)), distribute(matrix)]
    result = mp.logdet_gradient(distribute(matrix), changes, atol=0.02, seed=seed, engine="block")
    assert result.converged
    assert np.all(np.abs(result.values - [0.5, n]) <= 2 * result.errors)


def mixed_model(groups):
    """An intercept and a random effect for each group; and the closed forms of log det and the variances."""
    counts = 1.0 + np.arange(groups) % 9
    matrix = sp.bmat([[[[counts.sum()]], counts[None]], [counts[:, None], sp.diags(counts + 1)]], "csr")
    shrunk = counts / (counts + 1)
    variances = np.append(1, shrunk**2) / shrunk.sum() + np.append(0, 1 / (counts + 1))
    return matrix, np.log(counts + 1).sum() + np.log(shrunk.sum()), variances


def test_the_distance_stops_growing_on_an_arrow():
    matrix, logdet, variances = mixed_model(1500)
    result = mp.logdet(distribute(matrix), atol=0.1, engine="block")
    assert result.converged
    assert abs(result.value - logdet) <= 1.5 * result.error
    result = mp.diag(distribute(matrix), "inv", rtol=2e-2, engine="block")
    assert result.converged
    assert np.linalg.norm(whole(result.vector) - variances) <= 1.5 * result.error
    assert max(entry["distance"] or 0 for entry in result.history) <= 3
