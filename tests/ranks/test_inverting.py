"""Inverses with an incomplete factor, as a solver and as a source of samples, against dense answers."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import lattice, shifted_laplacian
from test_checkpoints import stop_when
from truth import WORLD, distribute, plan_of, whole

import mpiprobe as mp
from mpiprobe.factors.incomplete.sampling import Sampler
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.sampling import Sample
from mpiprobe.planning.transforms import Normalize

pytestmark = pytest.mark.usefixtures("probing")
HARD = ["matern3d(11)", "spacetime(14, 6)", "elastic(8)", "matern2d(36)", "rough3d(11)", "cloud3d(1300)"]


@cache
def case(name):
    matrix = hard.build(name)
    return matrix, np.linalg.inv(matrix.toarray())


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", HARD)
def test_variances_meet_their_tolerance_and_their_bars(name):
    """One rank chooses the backward pass by itself, and two are told to take plain samples."""
    method = plan_of(Normalize(), Cholesky(1e-3, WORLD.size, most_bytes=1e7), Sample(0.02))
    method = method if WORLD.size > 1 else "probing"
    matrix, inverse = case(name)
    truth = inverse.diagonal()
    result = mp.diag(distribute(matrix), "inv", entry_rtol=0.2, group_size=WORLD.size, method=method)
    misses = abs(whole(result.vector) - truth)
    assert result.converged
    assert result.preconditioner == "cholesky"
    assert result.colors == 1
    assert np.mean(misses <= 0.2 * truth) >= 0.93
    assert np.mean(misses <= whole(result.entry_errors).real) >= 0.93
    assert np.linalg.norm(misses) <= result.error


@pytest.mark.ranks(1, 3)
def test_samples_of_an_intrinsic_model_with_an_island():
    matrix = sp.block_diag([shifted_laplacian(lattice(40, 30), 0.0), [[0.0]]], "csr")
    truth = np.linalg.pinv(matrix.toarray(), hermitian=True).diagonal()
    result = mp.diag(distribute(matrix), "inv", entry_rtol=0.2, nullspace="constant")
    assert (result.preconditioner, result.colors) == ("cholesky", 1)
    assert np.mean(abs(whole(result.vector) - truth) <= whole(result.entry_errors).real) >= 0.93
    assert whole(result.vector)[-1] == 0


@pytest.mark.ranks(1, 2)
def test_samples_mend_a_coarse_factor():
    """The factor's own variances are a third too small here, so leaving out a term would show."""
    plan = plan_of(Normalize(), Cholesky(1e-2, most_bytes=1e7), Sample(0.02))
    matrix, inverse = case("matern3d(11)")
    result = mp.diag(distribute(matrix), "inv", entry_rtol=0.2, method=plan)
    assert result.colors == 1
    assert np.mean(whole(result.vector).real / inverse.diagonal()) == pytest.approx(1, abs=0.03)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", range(5))
def test_the_polynomials_keep_to_their_bias(seed):
    rng = np.random.default_rng(seed)
    low, high, goal = 10 ** rng.uniform([-3, 0, -9], [0, 1, 0])
    sampler = Sampler.around(low, high, goal)
    eigenvalues = np.geomspace(low, high, 5000)
    a, b, c = (
        np.polynomial.Chebyshev(row, [sampler.low, sampler.high])(eigenvalues) for row in sampler.coefficients
    )
    assert abs(1 / (eigenvalues * (1 + a**2 + b**2 - c**2)) - 1).max() <= sampler.bias <= 1.05 * goal


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ["matern3d(11)", "rough3d(11)"])
def test_a_trace_takes_few_steps(name):
    matrix, inverse = case(name)
    result = mp.trace(distribute(matrix), "inv", rtol=0.05, group_size=WORLD.size)
    assert result.converged
    assert result.preconditioner == "cholesky"
    assert result.steps <= 20
    assert abs(result.value - np.trace(inverse)) <= 1.5 * result.error


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_a_gradient_s_bar_covers_truncation(rtol):
    matrix, inverse = case("rough3d(11)")
    change = sp.lil_matrix(matrix.shape)
    change[:40, :40] = np.random.default_rng(0).uniform(size=(40, 40))
    result = mp.logdet_gradient(
        distribute(matrix), [distribute(change.tocsr())], rtol=rtol, preconditioner="cholesky"
    )
    assert result.converged
    assert abs(result.values[0] - change.multiply(inverse).sum()) <= result.errors[0]


@pytest.mark.ranks(1)
def test_the_bar_covers_the_rounding_of_a_nearly_singular_matrix():
    shift, side = 2.0**-33, 20
    waves = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    with pytest.warns(mp.AccuracyWarning, match="rounding"):
        result = mp.trace(
            shifted_laplacian(lattice(side, side), shift),
            "inv",
            rtol=1e-9,
            preconditioner="cholesky",
            coloring=np.arange(side**2),
        )
    assert (
        abs(result.value - np.sum(1 / (shift + waves + waves[:, None]))) <= result.error < 0.1 * result.value
    )


@pytest.mark.ranks(1)
def test_a_gradient_of_a_nearly_singular_matrix():
    shift, side = 2.0**-30, 20
    waves = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    matrix = shifted_laplacian(lattice(side, side), shift)
    result = mp.logdet_gradient(matrix, [sp.eye(side**2, format="csr")], rtol=0.01, preconditioner="cholesky")
    assert result.converged
    assert abs(result.values[0] - np.sum(1 / (shift + waves + waves[:, None]))) <= result.errors[0]


@pytest.mark.ranks(1)
def test_a_checkpoint_begun_with_no_time_still_gets_a_factor(folder):
    matrix, inverse = case("matern3d(11)")
    with pytest.raises(mp.Stopped):
        mp.trace(matrix, "inv", rtol=0.02, checkpoint=folder, max_time=1e-6)
    result = mp.trace(matrix, "inv", rtol=0.02, checkpoint=folder)
    assert (result.converged, result.preconditioner) == (True, "cholesky")
    assert abs(result.value - np.trace(inverse)) <= 1.5 * result.error


@pytest.mark.ranks(1, 2)
def test_an_indefinite_matrix_is_inverted_without_a_factor():
    matrix = shifted_laplacian(lattice(14, 13), -0.01)
    result = mp.trace(distribute(matrix), "inv", rtol=1e-4)
    assert result.preconditioner != "cholesky"
    assert abs(result.value - np.trace(np.linalg.inv(matrix.toarray()))) <= result.error
    with pytest.raises(mp.InputError, match="positive definite"):
        mp.trace(distribute(matrix), "inv", preconditioner="cholesky")


@pytest.mark.ranks(1, 2)
def test_a_singular_matrix_is_refused():
    with pytest.raises(mp.InputError, match="singular"):
        mp.diag(distribute(shifted_laplacian(lattice(30, 30), 0.0)), "inv", entry_rtol=0.1)


@pytest.mark.ranks(1)
def test_samples_outlive_a_resumed_run_with_no_time(folder):
    matrix, inverse = case("matern3d(11)")
    options = {"entry_rtol": 0.2, "checkpoint": folder}
    with pytest.raises(mp.Stopped):
        mp.diag(matrix, "inv", progress=stop_when(lambda *_: True), **options)
    with pytest.raises(mp.Stopped, match="time limit"):
        mp.diag(matrix, "inv", max_time=1e-6, **options)
    result = mp.diag(matrix, "inv", **options)
    assert (result.converged, result.colors) == (True, 1)
    assert np.linalg.norm(result.vector.array - inverse.diagonal()) <= result.error


@pytest.mark.ranks(1, 3)
def test_samples_resume_on_other_ranks(folder):
    matrix, options = case("matern3d(11)")[0], {"entry_rtol": 0.2, "group_size": WORLD.size}
    with pytest.raises(mp.Stopped):
        progress = stop_when(lambda *_: True)
        mp.diag(distribute(matrix), "inv", checkpoint=folder, progress=progress, **options)
    if WORLD.rank == 0:
        resumed, straight = (
            mp.diag(matrix, "inv", checkpoint=where, entry_rtol=0.2) for where in (folder, None)
        )
        assert resumed.colors == straight.colors == 1
        assert not any("run again" in note for note in resumed.notes)
        misses = abs(resumed.vector.array - case("matern3d(11)")[1].diagonal())
        assert np.mean(misses <= resumed.entry_errors.array.real) >= 0.93
