"""Single precision and the exactly traced polynomial, on matrices that are small enough to check."""

import os
import signal
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, mesh, shifted_laplacian
from benchmarks.trials import trial
from truth import SCALARS, WORLD, distribute, need_complex, random_matrix

import mpiprobe as mp
from mpiprobe.accuracy.polynomial import Density
from mpiprobe.functions import Box, lookup
from mpiprobe.planning.plan import RunPlan
from mpiprobe.planning.shortcuts import Shortcuts

pytestmark = pytest.mark.ranks(1, 2)

SIDE = 150
LEVELS = 2 * np.cos(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1))
GRID = (5 * sp.eye(SIDE**2) - lattice(SIDE, SIDE)).tocsr()
EIGENVALUES = 5 - np.add.outer(LEVELS, LEVELS)


@pytest.fixture(autouse=True)
def at_any_size(default_method):
    default_method(RunPlan(shortcuts="single"))


def taken(result):
    notes = " ".join(result.notes)
    return {name for name in ("single", "polynomial") if name in notes}


def check(result, truth, rtol):
    assert result.converged
    assert abs(result.value - truth) <= result.error <= rtol * abs(result.value)


@pytest.mark.parametrize(("f", "scale"), [("log", 1), ("log", 1e150), ("inv", 1e-150), ("exp", -0.5)])
def test_both_shortcuts(f, scale):
    result = mp.trace(distribute(scale * GRID), f, rtol=2e-5)
    assert "single" in taken(result)
    assert "polynomial" in taken(result) or scale == 1e150  # whose logarithm is nearly all in the scale
    check(result, SCALARS[f](scale * EIGENVALUES).sum(), 2e-5)


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("f", "scale"), [("inv", 1e200), ("sqrt", 1e300), ("sqrt", 1e-300)])
def test_a_scale_whose_square_is_out_of_range_changes_nothing(f, scale):
    options = {"rtol": 2e-5, "preconditioner": "none"}
    plain, scaled = (mp.trace(distribute(factor * GRID), f, **options) for factor in (1, scale))
    assert taken(scaled) == taken(plain) == {"single", "polynomial"}
    assert scaled.error / scaled.value == pytest.approx(plain.error / plain.value, rel=1e-2)
    check(scaled, SCALARS[f](scale * EIGENVALUES).sum(), 2e-5)


@pytest.mark.parametrize("engine", ["block", "mfn"])
def test_the_ends_of_double_precision(engine):
    with pytest.raises(mp.InputError, match="scale it up"):
        mp.trace(distribute(1e-312 * GRID), "sqrt", rtol=1e-3, engine=engine)
    with pytest.raises(mp.InputError, match="scale it down"):
        mp.logdet(distribute(1.5e307 * GRID), engine=engine, preconditioner="none")


@pytest.mark.ranks(1)
def test_the_root_of_a_singular_matrix_whose_discs_reach_below_zero():
    column = np.array([0.1, 0.7, 1 / 3, 2.0])
    result = mp.trace(distribute(sp.kron(sp.eye(2000), np.outer(column, column))), "sqrt", rtol=1e-3)
    assert "single" not in taken(result)
    assert result.value == pytest.approx(2000 * np.linalg.norm(column), rel=1e-6)


@pytest.mark.ranks(1)
def test_no_polynomial_is_exact_once_fsai_has_filled_in_a_few_rows():
    levels = 2 * np.cos(np.pi * np.arange(1, 31) / 31)
    matrix = sp.block_diag([4.5 * sp.eye(900) - lattice(30, 30), sp.eye(12_000)])
    result = mp.logdet(distribute(matrix), atol=0.005, preconditioner="fsai", seed=2)
    assert "polynomial" not in taken(result)
    assert abs(result.value - np.log(4.5 - np.add.outer(levels, levels)).sum()) <= result.error


@pytest.mark.ranks(1)
def test_a_tight_tolerance_stays_in_double():
    result = mp.logdet(distribute(GRID + 5 * sp.eye(SIDE**2)), rtol=1e-10)
    assert taken(result) == {"polynomial"}
    check(result, np.log(EIGENVALUES + 5).sum(), 1e-10)


@pytest.mark.ranks(1)
def test_a_value_that_cancels_goes_back_to_double():
    scale = np.exp(-np.log(EIGENVALUES + 5).mean() + 1e-5)
    result = mp.logdet(distribute(scale * (GRID + 5 * sp.eye(SIDE**2))), rtol=1e-3)
    assert "single" not in taken(result)
    check(result, 1e-5 * SIDE**2, 1e-3)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("options", [{"distance": 3}, {"rtol": 1e-3, "engine": "mfn"}])
def test_the_papers_method_and_mfn_take_neither(options):
    assert not taken(mp.logdet(distribute(GRID), **options))


@pytest.mark.ranks(1, 3)
def test_a_scaled_mesh():
    rng = np.random.default_rng(0)
    layer = shifted_laplacian(mesh(200, rng), 4.0)
    scaling = sp.diags(10 ** rng.uniform(-3, 3, 200 * SIDE))
    matrix = scaling @ sp.kronsum(layer, 2 * sp.eye(SIDE) - lattice(SIDE)) @ scaling
    eigenvalues = np.add.outer(np.linalg.eigvalsh(layer.toarray()), 2 - LEVELS)
    truth = np.log(eigenvalues).sum() + 2 * np.log(scaling.diagonal()).sum()
    result = mp.logdet(distribute(matrix.tocsr()), atol=0.3)
    assert taken(result) == {"single", "polynomial"}
    check(result, truth, 0.3 / abs(truth))


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
def test_complex_entries():
    need_complex()
    layer = random_matrix(150, 0, is_complex=True, margin=6.0)
    matrix = sp.kronsum(layer, 2 * sp.eye(SIDE) - lattice(SIDE), "csr")
    eigenvalues = np.add.outer(np.linalg.eigvalsh(layer.toarray()), 2 - LEVELS)
    result = mp.logdet(distribute(matrix), rtol=3e-6, engine="block")
    assert taken(result) == {"single", "polynomial"}
    check(result, np.log(eigenvalues).sum(), 3e-6)


def test_a_stop_after_each_pass_resumes_to_the_same_result(folder):
    A, stops = distribute(GRID), 0
    straight = mp.logdet(A, rtol=1e-6)

    def progress(what, done, total):
        if WORLD.rank == 0 and what.startswith("probing") and done == total and stops < 4:
            os.kill(os.getpid(), signal.SIGUSR1)

    while True:
        try:
            resumed = mp.logdet(A, rtol=1e-6, checkpoint=folder, progress=progress)
            break
        except mp.Stopped:
            stops += 1
    assert stops > 1
    assert taken(resumed) == {"single", "polynomial"}
    assert abs(resumed.value - straight.value) < 0.01 * straight.error
    check(resumed, np.log(EIGENVALUES).sum(), 1e-6)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("mean", [1.2, 5.0, 8.5])
def test_a_fit_knows_its_greatest_residual(mean):
    points = np.linspace(1, 9, 100_001)
    for fit in Density(Box(1.0, 9.0), mean, 0.55).fits(lookup("log"))[1:20]:
        residual = np.abs(
            np.log(points) - np.polynomial.chebyshev.chebval((points - 5) / 4, fit.coefficients)
        )
        assert fit.residual == pytest.approx(residual.max(), rel=1e-2)


@pytest.mark.ranks(1)
def test_a_steep_remainder_has_its_polynomial_traced_in_double(monkeypatch):
    splits, take_exactly = [], Shortcuts.take_exactly
    monkeypatch.setattr(
        Shortcuts, "take_exactly", lambda *given: splits.append(given[1]) or take_exactly(*given)
    )
    problem = trial("layers of a mesh", 39)
    result = mp.trace(distribute(problem.matrix), problem.f, **problem.options)
    assert taken(result) == {"single", "polynomial"}
    assert splits[-1].drift == 0
    check(result, problem.truth, 1.5e-5)


@pytest.mark.ranks(1)
def test_the_roundings_of_equal_rows_do_not_add_up():
    block = 1.6003 * np.eye(16) - 0.1
    small, large = (Fraction(block[0, 0]) + times * Fraction(block[0, 1]) for times in (15, -1))
    matrix = sp.kron(sp.eye(187), block, "csr")
    check(
        mp.trace(distribute(matrix), "power:p=-3", rtol=1e-9), float(187 * (small**-3 + 15 * large**-3)), 1e-9
    )
