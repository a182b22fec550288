import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, mesh, nearest_neighbors, shifted_laplacian
from scipy.optimize import brentq, minimize_scalar
from truth import WORLD, dense_function, distribute, random_matrix, whole

import mpiprobe as mp
from mpiprobe import randomness
from mpiprobe.factors import cholmod

pytestmark = [pytest.mark.ranks(1, 2), pytest.mark.usefixtures("probing")]


def exact_row(eigenvalues, form, t):
    arguments = {"shift": eigenvalues + t, "scale": 1 + t * eigenvalues, "sar": 1 - t * eigenvalues}[form]
    slopes = {"shift": 1, "scale": eigenvalues, "sar": -eigenvalues}[form]
    return np.log(arguments).sum().real, (slopes / arguments).sum().real


def normalized_eigenvalues(links):
    dense = links.toarray()
    return np.linalg.eigvals(dense / np.maximum(dense.sum(axis=1, keepdims=True), 1e-300))


def assert_rows_hold(rows, eigenvalues, form, slack=1.5):
    assert rows
    for row in rows:
        value, derivative = exact_row(eigenvalues, form, row["t"])
        assert np.isfinite([row["error"], row["derivative_error"]]).all()
        assert abs(row["value"] - value) <= slack * row["error"] + 1e-11
        assert abs(row["derivative"] - derivative) <= slack * row["derivative_error"] + 1e-11


@pytest.mark.parametrize("form", ["shift", "scale"])
def test_sweep(form):
    matrix = shifted_laplacian(mesh(1500, np.random.default_rng(0)), 0.1)
    result = mp.sweep(distribute(matrix), np.linspace(0, 3, 13), form=form, rtol=1e-3)
    assert result.converged
    assert result.colors < 1500
    assert_rows_hold([*result.rows, result.at(0.123)], np.linalg.eigvalsh(matrix.toarray()), form)
    assert result([0.25, 3]) == pytest.approx([result.rows[1]["value"], result.rows[-1]["value"]], rel=1e-12)
    with pytest.raises(mp.InputError, match="outside the sweep"):
        result(3.5)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("side", "library"), [(9, "lapack"), (45, "cholmod")])
@pytest.mark.parametrize("form", ["shift", "scale", "sar"])
def test_sweep_by_a_direct_method(form, side, library):
    if library == "cholmod" and cholmod.library() is None:
        pytest.skip("there is no CHOLMOD")
    ring = sp.csr_matrix(np.roll(np.eye(side), 1, axis=1))
    torus, waves = sp.kronsum(ring + ring.T, ring + ring.T), 2 * np.cos(2 * np.pi * np.arange(side) / side)
    eigenvalues = np.add.outer(waves, waves).ravel()
    matrix, eigenvalues, values = {
        "shift": (4 * sp.eye(side**2) - torus, 4 - eigenvalues, [0, -1e-6, 1e-6, 0.5, 7, 0.5]),
        "scale": (torus, eigenvalues, [-0.25, 0.3, -0.2499, 0, 0.2, 0.1]),
        "sar": (3 * torus, eigenvalues / 4, [1, 1.000001, -0.9, 0, 0.999999, 0.5]),
    }[form]
    result = mp.sweep(distribute(matrix), values, form=form, rtol=1e-7, method="auto")
    assert (result.method, result.engine, result.converged, result.colors) == ("direct", library, True, 0)
    assert [row["status"] for row in result.rows] == ["singular", "indefinite"] + 4 * ["ok"]
    assert_rows_hold([*result.rows[2:], result.at(0.123)], eigenvalues, form, slack=1)
    assert all(row["derivative_error"] < 1e-6 * (1 + abs(row["derivative"])) for row in result.rows[2:])
    copy = pickle.loads(pickle.dumps(result))
    assert result(0.123) == copy(0.123) == pytest.approx(exact_row(eigenvalues, form, 0.123)[0], rel=1e-10)
    with pytest.raises(mp.InputError, match="outside the sweep"):
        result(values[0])


@pytest.mark.ranks(1)
def test_many_values_of_an_easy_matrix_are_probed():
    A = mp.load("laplace:shape=20x20x20,shift=1")
    assert mp.sweep(A, np.linspace(0, 1, 100), method="auto").method == "probing"
    with pytest.raises(mp.InputError, match="direct takes no distance"):
        mp.sweep(A, [1], method="direct", distance=2)


def test_bad_values_are_marked_and_the_others_stand():
    matrix = shifted_laplacian(lattice(12, 9), 0)
    for options in ({}, {"distance": 4}):
        rows = mp.sweep(distribute(matrix), [1, -0.5, 0, 2], **options).rows
        assert [row["status"] for row in rows] == ["ok", "indefinite", "singular", "ok"]
        assert rows[1]["value"] is rows[2]["value"] is None
        assert_rows_hold(rows[::3], np.linalg.eigvalsh(matrix.toarray()), "shift", slack=1)


@pytest.mark.parametrize("kind", ["symmetric", "normalized", "directed"])
def test_sar(kind):
    links = sp.block_diag([mesh(60, np.random.default_rng(0)), sp.csr_matrix((1, 1))]).tocsr()
    if kind == "normalized":
        links = sp.diags(1 / np.maximum(links.sum(axis=1).A1, 1)) @ links
    if kind == "directed":
        links.data = np.random.default_rng(0).random(links.nnz)
    result = mp.sweep(distribute(links), [-0.9, 0, 0.5, 0.9, 1, 1.2], form="sar", rtol=1e-3)
    assert result.hermitian == (kind != "directed")
    assert [row["status"] for row in result.rows[4:]] == ["singular", "indefinite"]
    assert_rows_hold(result.rows[:4], normalized_eigenvalues(links), "sar")


@pytest.mark.ranks(1)
@pytest.mark.parametrize("name", ["columbus.gal", "germany.graph"])
def test_sar_on_real_regions(data, name):
    W = mp.load(data / "graphs" / name)
    result = mp.sweep(W, np.linspace(0, 0.99, 20), form="sar")
    assert_rows_hold(result.rows, normalized_eigenvalues(whole(W)), "sar")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("n", "hermitian", "options"),
    [(1500, True, {"rtol": 1e-2}), (60, False, {"rtol": 1e-6}), (300, True, {"distance": 5})],
)
def test_gradient(n, hermitian, options):
    matrix = random_matrix(n, 0, hermitian, margin=3)
    changes = [sp.eye(n), sp.triu(matrix, 1), 0 * matrix, matrix]
    result = mp.logdet_gradient(distribute(matrix), [distribute(change) for change in changes], **options)
    inverse = np.linalg.inv(matrix.toarray())
    truths = [(change @ inverse).trace() for change in changes]
    assert np.all(np.abs(result.values - truths) <= 1.5 * result.errors)
    assert np.isfinite(result.errors).all()
    assert result.values == pytest.approx(truths, rel=2e-2)
    with pytest.raises(mp.InputError, match=r"dA\[0\] is 5 x 5"):
        mp.logdet_gradient(distribute(matrix), [distribute(sp.eye(5))])


@pytest.mark.ranks(1)
def test_a_fixed_coloring_skips_the_set_up_and_is_smooth(monkeypatch):
    L, eye = shifted_laplacian(mesh(200, np.random.default_rng(0)), 0), sp.eye(200)
    coloring = mp.color(distribute(L), 3)
    for name in ("greedy.first_fit", "given.find_conflict"):
        monkeypatch.setattr(f"mpiprobe.coloring.{name}", None)

    def logdet(phi):
        return mp.logdet(
            distribute(eye + phi * L), coloring=coloring, signs=True, steps=20, engine="block"
        ).value

    slope = mp.logdet_gradient(
        distribute(eye + 0.5 * L), [distribute(L)], coloring=coloring, signs=True, steps=20
    )
    assert (logdet(0.5 + 1e-5) - logdet(0.5 - 1e-5)) / 2e-5 == pytest.approx(slope.values[0], rel=1e-7)


@pytest.mark.ranks(1, 3)
def test_sample():
    matrix = random_matrix(150, 0)
    noise = randomness.normal(randomness.stream(7, randomness.SAMPLE), np.arange(150))
    assert whole(mp.sample(distribute(matrix), seed=7)) == pytest.approx(
        dense_function(matrix, "invsqrt") @ noise, abs=1e-7
    )
    white = whole(mp.sample(distribute(4 * sp.eye(20_000))))
    assert [white.mean(), white.var(), np.mean(white**4)] == pytest.approx([0, 1 / 4, 3 / 16], abs=0.012)


@pytest.mark.parametrize(("phi", "count"), [(20, 1), (0.3, 3)])
def test_fit(phi, count):
    n = 1500
    L = shifted_laplacian(nearest_neighbors(n, np.random.default_rng(0), 2), 0)
    samples = [mp.sample(distribute(sp.eye(n) + phi * L), seed=seed) for seed in range(count)]
    result, eigenvalues = mp.fit(distribute(L), samples), np.linalg.eigvalsh(L.toarray())
    arrays = np.array([whole(sample) for sample in samples])
    roughness = np.mean([x @ L @ x for x in arrays])
    best = minimize_scalar(
        lambda t: t * roughness - np.log1p(t * eigenvalues).sum(), bounds=(0, 100), options={"xatol": 1e-9}
    ).x
    assert result.phi == pytest.approx(best, rel=5e-3)
    assert result.phi_error == pytest.approx(
        (count / 2 * np.sum((eigenvalues / (1 + best * eigenvalues)) ** 2)) ** -0.5, rel=0.02
    )
    assert result.probing_error < 0.15 * result.phi_error
    assert abs(result.phi - phi) < 4 * result.phi_error
    assert mp.fit(distribute(L), arrays).phi == result.phi


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("n", [200, 3000])
def test_fit_by_a_direct_method(n):
    L, eigenvalues = shifted_laplacian(lattice(n), 0), 2 - 2 * np.cos(np.pi * np.arange(n) / n)
    x = whole(mp.sample(distribute(sp.eye(n) + 5 * L)))
    result = mp.fit(distribute(L), x, method="direct")
    best = brentq(lambda t: np.sum(eigenvalues / (1 + t * eigenvalues)) - x @ L @ x, 0, 100, xtol=1e-13)
    assert (result.method, result.converged) == ("direct", True)
    assert abs(result.phi - best) <= result.probing_error < 1e-8
    information = np.sum((eigenvalues / (1 + best * eigenvalues)) ** 2) / 2
    assert result.phi_error == pytest.approx(information**-0.5, rel=1e-3)
    for phi, value in map(dict.values, result.likelihood):
        twice = np.log1p(phi * eigenvalues).sum() - x @ x - phi * (x @ L @ x) - n * np.log(2 * np.pi)
        assert value == pytest.approx(twice / 2, rel=1e-12)
    with pytest.raises(mp.InputError, match="L is indefinite"):
        mp.fit(distribute(L - 0.2 * sp.eye(n)), x, method="direct")


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.ones(29), "length 29"),
        (np.r_[np.ones(29), np.nan], "nan at row 29"),
        (np.ones(30), "not constant"),
        ([], "length 0"),
        (np.c_[np.arange(30), np.cos(np.arange(30))], "row numbers from 0"),
        (np.c_[np.arange(1, 31), np.cos(np.arange(30))], "row numbers from 1"),
    ],
)
def test_bad_samples(samples, cause):
    with pytest.raises(mp.InputError, match=cause):
        mp.fit(distribute(shifted_laplacian(lattice(30), 0)), samples)


@pytest.mark.ranks(1, 3)
def test_samples_from_files(folder):
    L, x = distribute(shifted_laplacian(lattice(30), 0)), np.random.default_rng(0).normal(size=(30, 2)) / 2
    if WORLD.rank == 0:
        np.save(folder / "x.npy", x)
        np.savetxt(folder / "x.csv", x, delimiter=",", header="a,b", comments="")
    WORLD.Barrier()
    assert mp.fit(L, folder / "x.npy").phi == mp.fit(L, folder / "x.csv").phi == mp.fit(L, x).phi > 0


@pytest.mark.ranks(1)
def test_the_error_of_a_probed_fit_covers_the_search():
    # With L = I, the maximum is where 1 + φ = n/x'x.
    result = mp.fit(distribute(sp.identity(30, format="csr")), np.full(30, 0.5), method="probing")
    assert abs(result.phi - 3) <= result.probing_error
    assert result.probing_error > 2e-10
