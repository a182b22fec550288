"""Constraints in single calls, and what optimizers met in them."""

import numpy as np
import pytest
import scipy.sparse as sp
from fields import METHODS, bym2, gaussian, lattice, matern
from truth import WORLD, distribute, whole

import mpiprobe as mp
from mpiprobe.krylov import mfn
from mpiprobe.models import sample

H, SUM = bym2(12, np.random.default_rng(0))
LOGDET, COVARIANCE = gaussian(H, SUM)


@pytest.mark.parametrize("method", METHODS)
def test_a_disease_map_that_sums_to_zero(method):
    A, given = distribute(H), {"constraints": SUM, "method": method}
    result = mp.logdet(A, atol=0.1, **given)
    assert result.converged and abs(result.value - LOGDET) <= 2 * result.error <= 0.2
    result = mp.diag(A, "inv", entry_rtol=0.05, **given)
    shares = result.to_numpy() / COVARIANCE.diagonal()
    assert result.converged and shares.min() > 0.5 and np.mean(np.abs(shares - 1) < 0.05) >= 0.93
    rows = sp.eye(H.shape[0], format="csr")[140:150]
    result = mp.diag(A, "inv", rtol=0.02, combinations=rows, **given)
    assert (
        np.linalg.norm(result.to_numpy() - COVARIANCE.diagonal()[140:150])
        <= 2 * result.error
        <= 0.04 * result.value
    )
    change = sp.triu(H) / 100
    result = mp.logdet_gradient(A, [distribute(change)], rtol=0.01, **given)
    assert result.converged and abs(result.values - change.multiply(COVARIANCE).sum()) <= 2 * result.errors


@pytest.mark.parametrize("preconditioner", ["auto", "cholesky"])
def test_a_constrained_draw(preconditioner):
    x = whole(mp.sample(distribute(H), constraints=SUM, preconditioner=preconditioner)).real
    assert SUM @ x == pytest.approx(0, abs=1e-9) and x @ H @ x == pytest.approx(len(x) - 1, rel=0.3)


@pytest.mark.ranks(1, 2)
def test_the_gradient_of_a_smooth_field_takes_the_factor():
    L, sides = lattice(14, 14, 14), 2 - 2 * np.cos(np.pi * np.arange(14) / 14)
    K = L + 0.01 * sp.eye(14**3)
    result = mp.logdet_gradient(distribute(K @ K), [distribute(2 * K)], rtol=1e-3, method="probing")
    expected = np.sum(2 / (0.01 + sides[:, None, None] + sides[:, None] + sides))
    assert result.converged and abs(result.values - expected) <= 2 * result.errors and result.matvecs < 30_000


def test_the_gradient_of_a_pseudo_determinant():
    R = distribute(lattice(9, 8))
    assert mp.logdet_gradient(R, [R], nullspace="constant").values == pytest.approx([71])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ["C.txt", "C.npz"])
def test_constraints_from_a_file_and_a_shift(folder, name):
    if WORLD.rank == 0:
        np.savetxt(folder / "C.txt", SUM)
        sp.save_npz(folder / "C.npz", sp.csr_matrix(SUM))
    WORLD.Barrier()
    result = mp.logdet(distribute(H), constraints=folder / name, shift=1, atol=1e-8)
    assert result.value == pytest.approx(gaussian(H + sp.eye(H.shape[0]), SUM)[0], abs=1e-8)


def test_what_constraints_do_not_go_with():
    for matrix, f, keywords, cause in [
        (H, "exp", {}, "must be inv"),
        (H, "inv", {"distance": 2}, "a fixed distance"),
        (H, "inv", {"max_time": 5}, "a time limit"),
        (H + sp.eye(H.shape[0], k=1), "inv", {}, "real and symmetric"),
    ]:
        with pytest.raises(mp.InputError, match=cause):
            mp.diag(distribute(matrix), f, constraints=SUM, **keywords)


@pytest.mark.ranks(1, 2)
def test_a_draw_of_a_smooth_field_is_exact(monkeypatch):
    root = lattice(60, 60) + 1e-3 * sp.eye(3600)
    Q = root @ root @ root
    monkeypatch.delattr(sample, "_inverse_root")
    x, z = (whole(mp.sample(distribute(Q), seed=2)).real for _ in range(2))
    assert np.array_equal(x, z) and x @ Q @ x == pytest.approx(3600, rel=0.1)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("is_speck", [True, False])
def test_a_kept_coloring_follows_the_pattern(is_speck):
    links = sp.csr_matrix(sp.diags(lattice(20, 20).diagonal()) - lattice(20, 20))
    speck = sp.coo_matrix(([3e-32] * 2, ([250, 229], [229, 250])), links.shape)
    first, later = 4 * sp.eye(400) - 0.5 * is_speck * links, 4 * sp.eye(400) - 0.5 * links + speck
    fixed = {"coloring": mp.color(distribute(first), 6), "signs": True, "steps": 30}
    once, again = (mp.logdet(distribute(later), **fixed) for _ in range(2))
    assert once.value == again.value == pytest.approx(gaussian(later)[0], abs=1e-2)
    assert "stale" in " ".join(once.notes) and "stale" not in " ".join(again.notes)


@pytest.mark.ranks(1)
def test_a_gradient_tells_of_too_few_steps_and_keeps_no_basis(monkeypatch):
    Q = matern(0.1, 12, 12, 12)
    fixed = {"coloring": mp.color(Q, 2), "signs": True, "engine": "block"}
    monkeypatch.delattr(mfn.MfnEngine, "start")
    few, some, many = (
        mp.logdet_gradient(Q, [sp.eye(1728)], steps=steps, **fixed) for steps in (30, 100, 400)
    )
    assert few.values < 0.9 * many.values and "steps are too few" in " ".join(few.notes)
    assert "too few" not in " ".join(many.notes) and some.matvecs < 2.1 * 100 * some.colors
