"""Runs that are asked for an accuracy."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import FAMILIES, graph, lattice, mesh, power_law, shifted_laplacian
from truth import WORLD, dense_function, distances, distribute, random_matrix, whole

import mpiprobe as mp

pytestmark = [pytest.mark.ranks(1), pytest.mark.usefixtures("probing")]


def laplace_eigenvalues(*shape):
    return sum(np.meshgrid(*[2 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)) for n in shape])).ravel()


def assert_meets(result, truth, rtol):
    assert result.converged
    assert result.error_kind == "confidence95"
    assert result.error <= rtol * abs(result.value)
    # What the two parts leave of the error is rounding. Only sampling may exceed its share, by chance.
    rounding = result.error - result.sampling_error - result.truncation_error
    assert 0 <= rounding <= 1e-10 * abs(truth)
    assert abs(result.value - truth) <= 1.5 * result.sampling_error + result.truncation_error + rounding


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("rtol", [None, 1e-7])
def test_a_grid(rtol):
    result = mp.logdet(mp.load("laplace:shape=120x100,shift=1"), rtol=rtol)
    assert_meets(result, np.log(laplace_eigenvalues(120, 100) + 1).sum(), rtol or 1e-4)
    assert result.engine == "block"
    assert result.colors < 200


@pytest.mark.ranks(1, 3)
def test_the_result_does_not_depend_on_the_groups():
    A = mp.load("laplace:shape=70x60,shift=0.5")
    alone = mp.logdet(whole(A), rtol=1e-5, seed=3).value
    for size in range(1, WORLD.size + 1):
        assert mp.logdet(A, rtol=1e-5, seed=3, group_size=size).value == pytest.approx(alone, rel=1e-12)
    assert mp.logdet(A, rtol=1e-5, seed=4).value != alone


def test_a_small_matrix_has_no_sampling_error():
    matrix = random_matrix(120, 0)
    result = mp.logdet(distribute(matrix), rtol=1e-10)
    assert_meets(result, dense_function(matrix, "log").trace(), 1e-10)
    assert (result.colors, result.sampling_error) == (120, 0)


def test_the_sampling_error_is_the_scatter_over_seeds():
    A = mp.load("laplace:shape=60x50,shift=0.5")
    results = [mp.logdet(A, rtol=1e-3, seed=seed, engine="block") for seed in range(20)]
    scatter = np.std([result.value for result in results], ddof=1)
    assert 1.3 * scatter < np.mean([result.sampling_error for result in results]) < 5 * scatter


def test_the_truncation_error_is_what_remains_without_sampling():
    A, truth = mp.load("laplace:shape=12x10,shift=0.1"), np.log(laplace_eigenvalues(12, 10) + 0.1).sum()
    result = mp.logdet(A, rtol=1e-3, coloring=np.arange(120))
    assert result.sampling_error == 0
    assert result.truncation_error / 100 < abs(result.value - truth) <= result.truncation_error


@pytest.mark.ranks(1, 2)
def test_an_arrow_matrix():
    n = 100_000
    matrix = graph(n, np.zeros(n - 1, int), np.arange(1, n)) + sp.diags([float(n)] + [2.0] * (n - 1))
    result = mp.logdet(distribute(matrix), rtol=2e-6)
    assert_meets(result, (n - 1) * np.log(2) + np.log(n - (n - 1) / 2), 2e-6)
    assert result.colors < 50


@pytest.mark.ranks(1, 2)
def test_preconditioning():
    matrix = FAMILIES["jumping coefficients"](1600, np.random.default_rng(0)) - 0.49 * sp.eye(1600)
    result = mp.logdet(distribute(matrix), rtol=1e-3, preconditioner="fsai")
    assert result.preconditioner == "fsai"
    assert_meets(result, np.linalg.slogdet(matrix.toarray())[1], 1e-3)


@pytest.mark.ranks(1, 2)
def test_deflation():
    matrix = power_law(1500, np.random.default_rng(0))
    truth = dense_function(matrix, "exp")
    result = mp.trace(distribute(matrix), "exp", rtol=1e-3)
    assert result.preconditioner.startswith("deflation")
    assert_meets(result, truth.trace(), 1e-3)
    result = mp.diag(distribute(matrix), "exp", rtol=1e-3)
    assert np.linalg.norm(whole(result.vector) - truth.diagonal()) <= result.error <= 1e-3 * result.value


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("family", ["2-D grid", "3-D GMRF"])
def test_a_diagonal(family):
    matrix = FAMILIES[family](1600, np.random.default_rng(0))
    result, truth = mp.diag(distribute(matrix), "inv", rtol=0.03), np.linalg.inv(matrix.toarray()).diagonal()
    assert result.converged
    assert (
        result.error / 20
        < np.linalg.norm(whole(result.vector) - truth)
        <= result.error
        <= 0.03 * result.value
    )


@pytest.mark.ranks(1, 3)
def test_an_approximation():
    matrix = shifted_laplacian(mesh(400, np.random.default_rng(0)), 6)
    result = mp.approx(distribute(matrix), "invsqrt", rtol=1e-3)
    found = whole(result.matrix).toarray()
    assert result.converged
    assert result.error / 5 < np.linalg.norm(found - dense_function(matrix, "invsqrt")) <= result.error
    assert np.array_equal(found != 0, distances(matrix) <= result.distance)


@pytest.mark.ranks(1, 2)
def test_hermitian_output_and_dropping():
    matrix = random_matrix(90, 2, margin=6)
    result = mp.approx(distribute(matrix), "inv", distance=4, hermitian=True, drop=1e-4)
    found = whole(result.matrix)
    assert (found != found.T).nnz == 0
    assert abs(found.data).min() >= 1e-4
    assert 1e-4 < np.linalg.norm(found - dense_function(matrix, "inv")) <= result.error


@pytest.mark.ranks(1, 3)
def test_an_approximation_that_cannot_fit(monkeypatch):
    A = mp.load("laplace:shape=400x400,shift=1")
    monkeypatch.setattr("mpiprobe.parallel.memory.room_here", lambda sharers=1: 2e8 / WORLD.size)
    with pytest.raises(mp.InputError, match="largest distance that fits is 4"):
        mp.approx(A, "inv", distance=30)


@pytest.mark.ranks(1, 3)
def test_the_group_grows_when_memory_is_short(monkeypatch):
    A = mp.load("laplace:shape=400x400,shift=1")
    assert mp.logdet(A, distance=2, engine="block").group_size == 1
    monkeypatch.setattr("mpiprobe.parallel.memory.room_here", lambda sharers=1: 7e7 / WORLD.size)
    assert mp.logdet(A, distance=2, engine="block").group_size == WORLD.size
    monkeypatch.setattr("mpiprobe.parallel.memory.room_here", lambda sharers=1: 1e6)
    with pytest.raises(mp.InputError, match="memory"):
        mp.logdet(A, distance=2, engine="block")


@pytest.mark.ranks(1, 2)
def test_non_hermitian_and_indefinite_matrices():
    matrix = random_matrix(200, 1, hermitian=False)
    assert_meets(mp.logdet(distribute(matrix), rtol=1e-3), dense_function(matrix, "log").trace().real, 1e-3)
    gapped = lattice(200) + sp.diags([2.5, -1.5, 2.5, 2.5] * 50)
    assert_meets(
        mp.trace(distribute(gapped), "sign", rtol=1e-5), dense_function(gapped, "sign").trace(), 1e-5
    )


def test_out_of_reach():
    with pytest.warns(mp.AccuracyWarning, match="not reached"):
        result = mp.logdet(mp.load("laplace:shape=200x200,shift=0.001"), rtol=1e-11, max_time=1)
    assert result.converged is False
    assert abs(result.value - np.log(laplace_eigenvalues(200, 200) + 0.001).sum()) < 2.5 * result.error
    assert result.error < result.value


def test_a_value_near_zero_ends():
    eigenvalues = laplace_eigenvalues(150, 150) + 4
    matrix = whole(mp.load("laplace:shape=150x150,shift=4")) / np.exp(np.log(eigenvalues).mean())
    with pytest.warns(mp.AccuracyWarning, match="atol"):
        result = mp.logdet(distribute(matrix))
    assert abs(result.value) <= result.error
    assert mp.logdet(distribute(matrix), atol=0.01).converged


@pytest.mark.ranks(1, 2)
def test_singular_and_indefinite_matrices_are_named():
    links = mesh(500, np.random.default_rng(0))
    laplacian, roots = shifted_laplacian(links, 0), sp.diags(np.asarray(links.sum(axis=1)).ravel() ** -0.5)
    for matrix, cause in (
        (laplacian, "singular.*nullspace"),
        (roots @ laplacian @ roots, "singular"),
        (laplacian - 1e-3 * sp.eye(500), "indefinite"),
    ):
        with pytest.raises(mp.InputError, match=cause):
            mp.logdet(distribute(matrix))
    with pytest.raises(mp.InputError, match="singular"):
        mp.logdet(distribute(roots @ laplacian @ roots), method="direct")


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["probing", "direct"])
def test_pseudo_determinant(method):
    links = sp.block_diag([lattice(6, 5), sp.csr_matrix((2, 2)), 3 * mesh(50, np.random.default_rng(0))])
    laplacian = shifted_laplacian(links, 0)
    result = mp.logdet(distribute(laplacian), nullspace="constant", rtol=1e-9, method=method)
    assert result.value == pytest.approx(np.log(np.linalg.eigvalsh(laplacian.toarray())[4:]).sum(), rel=1e-9)
    assert "4 component" in result.notes[0]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("mumps", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_direct(monkeypatch, seed, mumps):
    if not mumps:
        monkeypatch.setattr("mpiprobe.factors.pivoting._has_mumps", lambda rows: False)
    for hermitian, margin in ((True, 1), (True, -2.1), (False, -2.1)):
        matrix = random_matrix(61, seed, hermitian, margin=margin)
        sign, logarithm = np.linalg.slogdet(matrix.toarray())
        result = mp.logdet(distribute(matrix), method="direct")
        assert abs(result.value - logarithm) <= result.error < 1e-8
        assert result.value_imag == (None if sign > 0 else pytest.approx(np.pi))
        assert result.hermitian == hermitian
        if hermitian:
            assert ("indefinite" in "".join(result.notes)) == (np.linalg.eigvalsh(matrix.toarray())[0] < 0)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("engine", ["mfn", "block"])
def test_plan_tells_what_the_run_does(engine):
    A = mp.load("laplace:shape=40x40,shift=2")
    rows = mp.plan(A, "inv", target="approx", distance=3, engine=engine).rows
    assert 3 in [row["distance"] for row in rows]
    for row in rows:
        result = mp.approx(A, "inv", distance=row["distance"], engine=engine)
        assert (row["colors"], row["matvecs"]) == (result.colors, result.matvecs)
        assert row["bound"] == pytest.approx(result.error, rel=1e-6)
    plan = mp.plan(A, rtol=1e-6, ranks=64)
    assert 3 <= plan.recommended_distance <= 8
    assert all(row["seconds"] > 0 and row["memory_bytes"] > 0 for row in plan.rows)
