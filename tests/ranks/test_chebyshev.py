"""The Chebyshev engine, for matrices that are not Hermitian, against dense answers."""

import os
import signal

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from benchmarks import directed
from truth import WORLD, distribute, need_complex, random_matrix, whole

import mpiprobe as mp
from mpiprobe.errors import StrayRitzValue
from mpiprobe.functions import lookup
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.krylov.chebyshev import ChebyshevRecurrence, Tuning
from mpiprobe.krylov.expansion import Basis
from mpiprobe.parallel import petsc
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.plan import RunPlan

pytestmark = pytest.mark.usefixtures("probing")

DENSE = {
    "log": la.logm,
    "inv": la.inv,
    "sqrt": la.sqrtm,
    "resolvent:z=-1+2j": lambda a: la.inv(a - (-1 + 2j) * np.eye(len(a))),
}


@pytest.fixture
def as_if_large(probing, default_method):
    """A small matrix gets one color a row, since that costs nothing."""
    default_method(RunPlan(as_if_large=True))


def family(name, n):
    return directed.FAMILIES[name](n, np.random.default_rng(1))


@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", range(8))
def test_the_truncation_error_is_a_bound_for_any_ellipse(seed):
    rng, n = np.random.default_rng(seed), 12
    links = np.eye(n, k=1) if seed < 2 else rng.normal(size=(n, n)) + (1j if seed % 2 else 0) * np.eye(n, k=2)
    basis = Basis(1.0 + 0.2j * (seed == 3), 0.9, rng.uniform(-0.3, 0.3), rng.uniform(-0.7, 0.7))
    dense = basis.center * np.eye(n) + basis.radius * links / la.norm(links, 2)
    dense = dense if dense.imag.any() else dense.real
    lanes, bits = [1, 2, 3, 4, 7, 8, 13, 16][seed], vector_bits()[seed % len(vector_bits())]
    recurrence = ChebyshevRecurrence(Rows.stacked(WORLD, sp.csr_matrix(dense)), Tuning(basis), 16, bits)
    vectors = rng.normal(size=(n, lanes))

    def fill(block):
        block[:, :lanes], block[:, lanes:] = vectors, 0.0

    for name, of_matrix in DENSE.items():
        f, truth = lookup(name), of_matrix(dense) @ vectors
        for steps in (2, 5, 14):
            run = next(recurrence.grow(fill, lanes, [steps]))
            forms = np.abs(run.forms(f) - (vectors * truth).sum(axis=0))
            assert np.all(forms <= run.form_error(f, None)[1] + run.magnitudes(f, False)[1])
            misses = la.norm(recurrence.combine(run.coefficients(f))[:, :lanes] - truth, axis=0)
            assert np.all(misses <= run.product_error(f, None)[1] + run.magnitudes(f, True)[1])
        assert np.all(np.isfinite(run.product_error(f, None)[1]))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", directed.FAMILIES)
def test_a_matrix_that_is_far_from_normal(name):
    matrix = family(name, 48)
    A, dense = distribute(matrix), matrix.toarray()
    result = mp.logdet(A, atol=1e-7, group_size=WORLD.size)
    assert result.engine == "chebyshev" and result.converged
    assert abs(result.value - np.linalg.slogdet(dense)[1]) <= result.error <= 1e-7
    result = mp.diag(A, "inv", rtol=1e-7)
    assert result.engine == "chebyshev" and result.converged
    assert la.norm(whole(result.vector) - la.inv(dense).diagonal()) <= result.error


@pytest.mark.ranks(2)
@pytest.mark.usefixtures("as_if_large")
def test_sampled_bars_cover_the_truth():
    misses = []
    for seed, name in enumerate(directed.FAMILIES):
        matrix = family(name, 400)
        result = mp.logdet(distribute(matrix), atol=2, seed=seed)
        assert result.engine == "chebyshev" and result.converged and result.colors < 200
        misses.append(abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) / result.error)
    assert 0 < max(misses) <= 1


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@pytest.mark.parametrize("turn", [1, np.exp(0.7j)])
def test_complex_entries(turn):
    need_complex()
    matrix = turn * random_matrix(16, 0, hermitian=False, is_complex=True)
    for f, of_matrix in DENSE.items():
        truth = of_matrix(matrix.toarray()).diagonal()
        trace, diagonal = (command(distribute(matrix), f, rtol=1e-7) for command in (mp.trace, mp.diag))
        assert trace.converged and abs(complex(trace) - truth.sum()) <= trace.error
        assert diagonal.converged and la.norm(whole(diagonal.vector) - truth) <= diagonal.error
        assert f != "log" or trace.engine == diagonal.engine == "chebyshev"


@pytest.mark.ranks(1, 3)
@pytest.mark.usefixtures("as_if_large")
def test_a_sweep_of_nearest_neighbors():
    links = directed.nearest(500, np.random.default_rng(0), 3, 7)
    result = mp.sweep(distribute(links), [-0.5, 0, 0.4, 0.9], form="sar", atol=1)
    assert result.engine == "chebyshev" and result.converged and result.colors < 250
    assert result.at(0.9)["error"] == pytest.approx(result.rows[-1]["error"], rel=0.1)
    weights = links.toarray() / 7
    for row in [*result.rows, result.at(0.7)]:
        lagged = np.eye(500) - row["t"] * weights
        assert abs(row["value"] - np.linalg.slogdet(lagged)[1]) <= row["error"] <= 1
        assert abs(row["derivative"] + la.solve(lagged, weights).trace()) <= row["derivative_error"]


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("form", "values"), [("sar", [-0.9, 0, 0.99]), ("shift", [4.5, 9]), ("scale", [0.1, 0.24])]
)
def test_a_sweep_by_factoring(form, values):
    links = directed.nearest(60, np.random.default_rng(0), 2, 4)
    result = mp.sweep(distribute(links), values, form=form, method="direct")
    assert result.engine == "superlu" and result.converged
    dense, identity = links.toarray() * (-0.25 if form == "sar" else 1), np.eye(60)
    for row in [*result.rows, result.at(np.mean(values))]:
        t, along = row["t"], identity if form == "shift" else dense
        member = t * identity + dense if form == "shift" else identity + t * dense
        assert abs(row["value"] - np.linalg.slogdet(member)[1]) <= row["error"] < 1e-9
        assert abs(row["derivative"] - la.solve(member, along).trace()) <= row["derivative_error"] < 1e-7
    with pytest.raises(mp.InputError, match="use probing"):
        mp.sweep(distribute(links), [1.5], form=form, method="direct")


@pytest.mark.ranks(1)
@pytest.mark.parametrize("rho", [0.5, 0.96, 0.99])
def test_eigenvalues_all_around_the_disc(rho):
    cycle = sp.eye(18, k=1) + sp.eye(18, k=-17)
    result = mp.logdet(distribute(sp.eye(18) - rho * cycle), atol=1e-9)
    assert abs(result.value - np.log1p(-(rho**18))) <= result.error <= 1e-9


@pytest.mark.ranks(2)
def test_arnoldi_keeps_what_no_disc_holds():
    central = sp.diags([-4.0, 2.0, 2.0], [-1, 0, 1], (12, 12))
    for matrix, options in ((central, {}), (family("upwind stencil", 16), {"engine": "mfn"})):
        result = mp.logdet(distribute(matrix), atol=1e-6, **options)
        assert result.engine == "mfn"
        assert abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) <= result.error <= 1e-6
    assert mp.logdet(distribute(matrix), distance=2).engine == "mfn"


@pytest.mark.ranks(1, 2)
def test_arnoldi_keeps_a_lone_eigenvalue_near_the_singularity():
    matrix = directed.lagged(sp.csr_matrix(np.random.default_rng(0).random((30, 30))), 0.999)
    matrix = matrix - 3 * (sp.eye(30, k=1) + sp.eye(30, k=-29) - sp.eye(30))
    result = mp.logdet(distribute(matrix), atol=1e-6)
    assert result.engine == "mfn"
    assert abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) <= result.error <= 1e-6


@pytest.mark.ranks(2)
@pytest.mark.usefixtures("as_if_large")
def test_a_stopped_run_resumes(folder):
    A = distribute(family("rows in unlike units", 400))

    def stop(what, done, total):
        if "probing" in what and 0 < done < total:
            os.kill(os.getpid(), signal.SIGUSR1)

    straight = mp.logdet(A, atol=0.1)
    with pytest.raises(mp.Stopped):
        mp.logdet(A, atol=0.1, checkpoint=folder, progress=stop)
    resumed = mp.logdet(A, atol=0.1, checkpoint=folder, group_size=2)
    assert resumed.engine == "chebyshev" and resumed.matvecs < straight.matvecs
    assert not any("run again" in note for note in resumed.notes)
    assert resumed.value == pytest.approx(straight.value, abs=1e-9)


@pytest.mark.ranks(1)
def test_plan_forecasts_the_engine_that_runs():
    A = distribute(family("nearest neighbors", 200))
    assert mp.plan(A, atol=1).engine == "chebyshev"


@pytest.mark.ranks(3)
@pytest.mark.complex
def test_ranks_without_rows_or_links():
    cases = [np.array([[2.0, 1.0], [0.0, 3.0]]), np.eye(7) + 0.5 * np.eye(7, k=6)]
    for dense in cases + [np.diag([1 + 1j, 1.5 + 1j, 2 + 1j])] * petsc.has_complex_scalars(WORLD):
        A = distribute(dense, counts=[len(dense), 0, 0])
        for size in (1, 3):
            result = mp.diag(A, "log", atol=1e-9, group_size=size)
            assert result.engine == "chebyshev"
            assert la.norm(whole(result.vector) - np.log(dense.diagonal())) <= result.error <= 1e-9


@pytest.mark.ranks(1)
@pytest.mark.parametrize("power", [-2, -7, -20])
def test_high_powers(power):
    dense = np.eye(8) + 0.48 * (np.eye(8, k=1) - np.eye(8, k=-1))
    result = mp.trace(distribute(dense), f"power:p={power}", rtol=1e-6)
    assert result.converged and abs(result.value - (la.eigvals(dense) ** power).sum()) <= result.error


@pytest.mark.ranks(1)
def test_arnoldi_counts_the_rounding_of_an_eigenvalue_near_zero():
    rho = 1 - 2.0**-36
    A = distribute(np.eye(12) - rho * np.roll(np.eye(12), 1, axis=1))
    gap = -np.expm1(12 * np.log(rho))
    for result, truth in (mp.logdet(A, rtol=0.01), np.log(gap)), (mp.trace(A, "inv", rtol=0.01), 12 / gap):
        assert result.converged and abs(result.value - truth) <= result.error


def far_from_normal(eigenvalues, link):
    n = len(eigenvalues)
    turn = la.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    return turn @ (np.diag(eigenvalues) + link * np.eye(n, k=1)) @ turn.T


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("f", "truth"), [("log", np.log(720)), ("inv", 2.45), ("sign", 0)])
def test_arnoldi_counts_the_rounding_of_a_matrix_far_from_normal(f, truth):
    eigenvalues = np.arange(1, 7) * (-1.0 if f == "sign" else 1) ** np.arange(6)
    result = mp.trace(distribute(far_from_normal(eigenvalues, 100)), f, atol=1e3)
    assert abs(result.value - truth) <= result.error


@pytest.mark.ranks(1)
@pytest.mark.filterwarnings("ignore::mpiprobe.AccuracyWarning")
def test_scipy_prints_nothing(capsys):
    mp.trace(distribute(far_from_normal(np.linspace(1, 2, 6) * (-1.0) ** np.arange(6), 3000)), "sign")
    assert not capsys.readouterr().out


@pytest.mark.ranks(1)
def test_a_sweep_of_a_graph_without_cycles_has_every_value():
    result = mp.sweep(distribute(1.5 * np.eye(40, k=1)), [-1, 0.5, 2], atol=1e-6)
    assert [row["status"] for row in result.rows] == ["indefinite", "ok", "ok"]
    for row in result.rows[1:]:
        assert abs(row["value"] - 40 * np.log(row["t"])) <= row["error"] <= 1e-6


@pytest.mark.ranks(2)
def test_a_value_that_fails_late_spares_the_others(monkeypatch):
    monkeypatch.setattr("mpiprobe.models.sweep.ARNOLDI_STEPS", 2)
    dense = la.block_diag(0.3 * np.roll(np.eye(30), 1, axis=1), np.roll(np.eye(3), 1, axis=1))
    failed, kept = mp.sweep(distribute(dense), [-1.02, 0.5], form="scale", atol=1e-6).rows
    assert failed["status"] == "undecided" and failed["value"] is None
    assert abs(kept["value"] - np.log(1.125)) <= kept["error"] <= 1e-6


@pytest.mark.ranks(2)
def test_a_stray_ritz_value_is_refused_as_such(monkeypatch):
    """The class of the error is what lets a direct method take over."""
    monkeypatch.setattr("mpiprobe.krylov.mfn.MfnEngine.most_steps", 2)
    with pytest.raises(StrayRitzValue, match="Ritz value"):
        mp.logdet(distribute(far_from_normal(np.linspace(1, 2, 6), 4)))


@pytest.mark.ranks(1)
@pytest.mark.filterwarnings("ignore::mpiprobe.AccuracyWarning")
def test_a_singular_value_that_the_ritz_values_miss_gets_no_number(monkeypatch):
    monkeypatch.setattr("mpiprobe.models.sweep.ARNOLDI_STEPS", 2)
    monkeypatch.setattr("mpiprobe.krylov.mfn.MfnEngine.most_steps", 4)
    result = mp.sweep(distribute(np.roll(np.eye(12), 1, axis=1)), [-1.0], form="scale")
    assert (result.rows[0]["status"], result.rows[0]["value"]) == ("undecided", None)
    with pytest.raises(mp.InputError, match="outside the sweep"):
        result(-1.0)
