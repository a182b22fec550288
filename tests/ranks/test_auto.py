"""The choice of a method, and the direct methods that it can choose."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from benchmarks import hard
from truth import SCALARS, WORLD, dense_function, distances, distribute, need_complex, random_matrix, whole

import mpiprobe as mp
from mpiprobe.factors import cholesky, cholmod
from mpiprobe.factors.node import Node
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory, petsc
from mpiprobe.planning import extrapolation

pytestmark = pytest.mark.ranks(1)
needs_cholmod = pytest.mark.skipif(cholmod.library() is None, reason="there is no CHOLMOD")


def laplace_eigenvalues(*shape):
    lines = [2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1)) for m in shape]
    return sum(np.meshgrid(*lines)).ravel()


def ar1(n, rho=0.99):
    """Every variance is 1."""
    return hard.ar1(n, rho).tocsr()


@pytest.fixture
def no_cholmod(monkeypatch):
    monkeypatch.setattr(cholmod, "library", lambda: None)


@pytest.mark.ranks(1, 3)
def test_a_small_matrix_is_factored_and_keeps_the_keys_of_probing():
    A = distribute(ar1(2500))
    result, probed = mp.logdet(A), mp.logdet(A, method="probing", rtol=0.1)
    assert (result.method, probed.method, result.converged) == ("direct", "probing", True)
    assert abs(result.value + 2499 * np.log(1 - 0.99**2)) <= result.error < 1e-7
    assert (result.colors, len(result.history), result.notes) == (0, 1, [])
    assert result.history[0]["value"] == result.value and "forecast" in result.method_reason
    ours = result.to_dict()
    for key, value in probed.to_dict().items():
        assert value is None or type(ours[key]) is type(value), key


def test_an_easy_large_matrix_is_probed_without_an_analysis():
    result = mp.logdet(mp.load("laplace:shape=50x50x50,shift=1"))
    assert result.method == "probing" and "analyze" not in result.seconds


@pytest.mark.ranks(1, 3)
@needs_cholmod
@pytest.mark.parametrize("name", ["matern2d(150)", "cloud3d(30000)", "social(20000)"])
def test_a_ball_tells_the_work_of_a_mesh_only(name):
    matrix = hard.build(name)
    near = extrapolation.ball(Matrix(petsc.to_rows(distribute(matrix), WORLD)).graph)
    if WORLD.rank == 0 and name.startswith("social"):
        assert near is None
    elif WORLD.rank == 0:
        analysis = cholesky.Cholesky(matrix, True)
        analysis.dissect()
        truth = analysis.forecast.dense_work + cholesky.FILL_WORK * analysis.forecast.fill
        assert 0.2 < extrapolation.work(near, matrix.shape[0], 1) / truth < 2


@pytest.mark.parametrize(
    "option",
    [
        {"distance": 2},
        {"engine": "block"},
        {"coloring": "greedy"},
        {"grid": (30,)},
        {"signs": True},
        {"group_size": 1},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_of_probing_means_probing(option):
    assert mp.logdet(mp.load("laplace:shape=30,shift=1"), **option).method == "probing"


def test_a_checkpoint_means_probing(folder):
    assert mp.logdet(mp.load("laplace:shape=30,shift=1"), checkpoint=folder / "run").method == "probing"


@pytest.mark.parametrize("library", ["cholmod", "supernodal"])
def test_a_matrix_without_a_logarithm_is_refused_by_name(library, request):
    if library == "supernodal":
        request.getfixturevalue("no_cholmod")
    matrix, values = hard.poisson(7), np.sort(laplace_eigenvalues(7, 7, 7))
    for shift, name in ((-values[0], "singular"), (-values[0] - 1e-6, "indefinite"), (-1.0, "indefinite")):
        with pytest.raises(mp.InputError, match=f"the matrix is {name}"):
            mp.logdet(distribute(matrix), shift=shift)
    assert mp.logdet(distribute(matrix), shift=1e-9 - values[0]).converged
    with pytest.raises(mp.InputError, match="singular"):
        mp.diag(distribute(matrix), "inv", shift=-values[0])


@pytest.mark.ranks(1, 3)
def test_a_chain_without_a_logarithm_is_refused_by_name():
    A, values = mp.load("laplace:shape=900"), laplace_eigenvalues(900)
    for shift, name in ((-values[0], "singular"), (-values[2] + 1e-6, "indefinite")):
        with pytest.raises(mp.InputError, match=f"the matrix is {name}"):
            mp.logdet(A, shift=shift)
    with pytest.raises(mp.InputError, match="singular, so log is not"):
        mp.logdet(distribute(np.array([[1.0, -1], [-1, 1]])), method="direct")


def test_the_advice_below_the_rounding_error_works():
    A = distribute(ar1(2500, 1 - 2.0**-24))
    with pytest.warns(mp.AccuracyWarning, match="by a factor of"):
        times = int(mp.logdet(A, rtol=1e-14).notes[0].split()[-1])
    assert mp.logdet(A, rtol=1e-14 * times).converged


@pytest.mark.ranks(1, 3)
def test_without_cholmod_our_kernel_factors(no_cholmod):
    matrix = hard.shuffled(hard.poisson(8))
    result, variances = mp.logdet(distribute(matrix)), mp.diag(distribute(matrix), "inv", method="direct")
    assert result.engine == variances.engine == "supernodal"
    assert np.allclose(variances.to_numpy(), np.linalg.inv(matrix.toarray()).diagonal(), rtol=1e-12)
    assert abs(result.value - np.log(laplace_eigenvalues(8, 8, 8)).sum()) <= result.error < 1e-9


def test_the_envelope_bounds_the_fill(no_cholmod):
    matrix = hard.shuffled(hard.cloud3d(200)).tocsr()
    matrix.sort_indices()
    analysis = cholesky.Cholesky(matrix, False)
    fill = np.count_nonzero(la.cholesky(matrix[analysis.order][:, analysis.order].toarray()))
    assert fill <= analysis.forecast.fill <= 1.5 * fill


@pytest.mark.ranks(1, 3)
def test_a_dominant_matrix_that_is_not_symmetric_is_factored():
    matrix = random_matrix(400, 3, hermitian=False)
    result = mp.logdet(distribute(matrix))
    assert (result.engine, result.value_imag) == ("superlu", None)
    assert abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) <= result.error < 1e-9


def test_two_negative_eigenvalues_are_refused_though_the_determinant_is_positive():
    with pytest.raises(mp.InputError):
        mp.logdet(distribute(np.triu(np.ones((4, 4)), 1) + np.diag([1.0, -1, -2, 3])))


@pytest.mark.ranks(1, 3)
def test_the_pseudo_determinant_counts_spanning_trees():
    complete = 12 * np.eye(12) - np.ones((12, 12))
    result = mp.logdet(distribute(sp.block_diag([complete, complete, [[0]]])), nullspace="constant")
    assert result.method == "direct" and abs(result.value - 22 * np.log(12)) <= result.error < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
def test_an_arrow_matrix(sign):
    n = 30_000 if sign > 0 else 5000  # with pivoting, the time grows like n²
    diagonal = np.append(n + 1.0, sign * (2 + np.arange(1, n) / n))
    edge = sp.coo_matrix((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    result = mp.logdet(distribute(sp.diags(diagonal) + edge + edge.T), method="direct")
    truth = np.log(np.abs(diagonal[1:])).sum() + np.log(diagonal[0] - np.sum(1 / diagonal[1:]))
    assert abs(result.value - truth) <= result.error < 1e-7


@needs_cholmod
def test_dissection_puts_a_dense_row_last():
    matrix = sp.bmat([[[[1e4]], np.ones((1, 4096))], [np.ones((4096, 1)), hard.poisson(16)]], "csr")
    analysis = cholesky.Cholesky(matrix, True, order=np.arange(4097))
    analysis.dissect()
    assert analysis.order[-1] == 0 and analysis.forecast.fill < 0.05 * 4097**2 / 2


@pytest.mark.ranks(1, 3)
@needs_cholmod
def test_a_factor_that_does_not_fit_is_not_chosen(monkeypatch):
    A = distribute(hard.poisson(16, shift=1.0))
    assert mp.logdet(A).method == "direct"
    monkeypatch.setattr(memory, "room_here", lambda sharers=1: 7e6)
    result = mp.logdet(A)
    assert (result.method, result.converged) == ("probing", True) and "is free" in result.method_reason
    with pytest.raises(mp.InputError, match=r"would take .* is free"):
        mp.logdet(A, method="direct")


@needs_cholmod
def test_an_address_space_without_room_for_the_blas_means_probing(monkeypatch):
    monkeypatch.setattr(memory, "address_room", lambda: 1.2e8)
    assert mp.logdet(distribute(hard.poisson(16, shift=1.0))).method == "probing"


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@pytest.mark.parametrize("name", ["matern2d(24)", "elastic(7)", "social(900)", "crossed(300, 40)", "complex"])
@needs_cholmod
def test_selected_inversion(name):
    if name == "complex":
        need_complex()
    matrix = random_matrix(300, 1, is_complex=True, degree=12) if name == "complex" else hard.build(name)
    scales = sp.diags(10.0 ** np.random.default_rng(0).uniform(-3, 3, matrix.shape[0]))
    truth = la.inv(matrix.toarray()).diagonal().real / scales.diagonal() ** 2
    A = distribute(scales @ matrix @ scales)
    result, total = mp.diag(A, "inv", method="direct"), mp.trace(A, "inv", method="direct")
    assert (result.engine, result.converged) == ("cholmod", True)
    assert np.abs(whole(result.vector) / truth - 1).max() <= 2 * result.error / result.value < 1e-6
    assert abs(total.value - truth.sum()) <= 2 * total.error


@needs_cholmod
def test_the_variances_of_an_autoregression_are_exact():
    for rho in (0.99, 1 - 2.0**-24):
        result = mp.diag(distribute(ar1(2500, rho)), "inv", rtol=1e-2)
        assert result.method == "direct" and la.norm(whole(result.vector) - 1) <= result.error


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("f", [*SCALARS, np.cos], ids=lambda f: getattr(f, "__name__", f))
def test_a_tiny_matrix_goes_dense(f):
    matrix = random_matrix(40, 2) - (2.5 * sp.identity(40) if f in ("sign", "inv") else 0)
    A, truth = distribute(matrix), dense_function(matrix, f)
    total, diagonal, entries = (
        mp.trace(A, f, rtol=1e-10),
        mp.diag(A, f, rtol=1e-9),
        mp.approx(A, f, rtol=1e-3),
    )
    for result in (total, diagonal, entries):
        assert (result.method, result.converged) == ("direct", True)
    assert abs(total.value - truth.trace()) <= total.error
    assert la.norm(whole(diagonal.vector) - truth.diagonal()) <= diagonal.error
    assert la.norm(whole(entries.matrix) - truth) <= entries.error
    nearer = distances(matrix) < entries.distance
    assert la.norm(truth[~nearer]) > 1e-3 * la.norm(truth[nearer])
    assert not whole(entries.matrix).toarray()[distances(matrix) > entries.distance].any()


@pytest.mark.ranks(1, 3)
def test_a_jordan_block_goes_dense():
    A = distribute(2 * np.eye(8) + np.eye(8, k=1))
    result = mp.approx(A, "exp", rtol=1e-9)
    truth = np.exp(2) * la.toeplitz(np.eye(8)[0], 1 / np.cumprod([1, 1, 2, 3, 4, 5, 6, 7]))
    assert result.engine == "lapack" and la.norm(whole(result.matrix) - truth) <= result.error


@pytest.mark.ranks(1, 3)
def test_more_ranks_than_rows():
    A = distribute(np.array([[2.0, 1.0], [1.0, 2.0]]))
    assert mp.logdet(A).value == pytest.approx(np.log(3), rel=1e-14)
    assert whole(mp.diag(A, "inv").vector) == pytest.approx([2 / 3, 2 / 3], rel=1e-14)
    assert mp.logdet(distribute(sp.identity(WORLD.size))).converged


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@pytest.mark.parametrize("kind", ["definite", "complex", "indefinite", "general"])
def test_gradients_by_a_direct_method(kind):
    if kind == "complex":
        need_complex()
    matrix = random_matrix(120, 4, kind != "general", kind == "complex", degree=6)
    matrix = matrix - 3.3 * (kind == "indefinite") * sp.identity(120)
    anywhere = sp.random(120, 120, 0.02, "csr", random_state=1) * (1 + 2j if kind == "complex" else 1)
    changes = [sp.identity(120), matrix, anywhere, 0 * matrix]
    result = mp.logdet_gradient(distribute(matrix), [distribute(change) for change in changes], rtol=1e-7)
    truth = [np.trace(la.solve(matrix.toarray(), change.toarray())) for change in changes]
    assert (result.method, result.converged) == ("direct", True)
    assert np.all(np.abs(result.values - truth) <= result.errors)


@needs_cholmod
def test_the_gradient_along_an_ill_conditioned_matrix_is_its_order():
    A = distribute(hard.matern_prior((30, 30), 300))
    result = mp.logdet_gradient(A, [A], rtol=1e-3)
    assert result.converged and abs(result.values[0] - 900) <= result.errors[0]


@pytest.mark.ranks(1, 3)
@needs_cholmod
def test_a_factorization_takes_over_when_probing_turns_out_dear():
    A, truth = (
        mp.load("laplace:shape=28x28x28,shift=0.1"),
        np.log(laplace_eigenvalues(28, 28, 28) + 0.1).sum(),
    )
    assert mp.logdet(A, rtol=1e-2).method == "probing"
    result = mp.logdet(A, rtol=1e-12)
    assert (result.method, result.converged) == ("direct", True) and result.matvecs > 0
    assert abs(result.value - truth) <= result.error


@needs_cholmod
def test_a_factorization_that_would_overrun_the_time_limit_is_not_chosen():
    with pytest.warns(mp.AccuracyWarning):
        result = mp.logdet(mp.load("laplace:shape=50x50x50"), rtol=1e-12, max_time=1)
    assert result.method == "probing"


@needs_cholmod
def test_probing_that_falls_short_names_the_direct_method():
    with pytest.warns(mp.AccuracyWarning):
        result = mp.trace(distribute(ar1(20_000, 0.9999)), "inv", method="probing", rtol=1e-9, max_time=0.5)
    assert result.notes[-1].startswith('method="direct" is exact up to rounding, and would take about')


@pytest.mark.parametrize(
    ("f", "target", "accuracy"),
    [("log", "trace", {"atol": 0.3}), ("inv", "trace", {"rtol": 0.03}), ("inv", "diag", {"rtol": 0.05})],
)
def test_plan_forecasts_the_factor_that_runs(f, target, accuracy):
    A = hard.build("matern3d(14)")
    plan = mp.plan(A, f, target=target, **accuracy)
    run = getattr(mp, target)(A, f, method="probing", **accuracy)
    assert plan.preconditioner == run.preconditioner == "cholesky"
    row = next(row for row in plan.rows if row["distance"] == plan.recommended_distance)
    assert 1 / 4 < row["colors"] * row["replicates"] / (run.colors * run.replicates) < 4
    assert 1 / 2 <= row["steps"] / run.steps <= 2


@pytest.mark.ranks(1, 3)
@needs_cholmod
def test_plan_forecasts_both_methods(monkeypatch):
    A = mp.load("laplace:shape=50x50,shift=0.1")
    plan = mp.plan(A, rtol=1e-8)
    assert plan.recommended_method == "direct" and plan.direct["analyzed"] and plan.direct["fits"]
    assert 12 * plan.nonzeros < plan.direct["memory_bytes"] < 8 * 2500 * 50 * 4
    assert mp.plan(A, distance=2).direct is None
    monkeypatch.setattr(Node, "room", lambda node: 1e5)
    plan = mp.plan(A, rtol=1e-8)
    assert plan.recommended_method == "probing" and not plan.direct["fits"]
