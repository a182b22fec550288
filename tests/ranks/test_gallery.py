"""The gallery's Matérn fields, against Kronecker products and against what their parameters mean."""

import numpy as np
import pytest
from benchmarks import hard
from scipy.sparse.linalg import spsolve
from truth import whole

import mpiprobe as mp

FIELDS = {
    "matern:shape=9x9x9": hard.matern3d(9),
    "matern:shape=20x20,range=40,observed=0.3,seed=5": hard.matern2d(20, observed=0.3, seed=5),
    "matern:shape=5x2x3,range=2,observed=0": hard.matern_prior((5, 2, 3), 2),
    "matern:shape=7x1,observed=1,precision=0": hard.matern_prior((7, 1), 15),
    "matern:shape=2,observed=0": hard.matern_prior((2,), 15),
    "spacetime:shape=8x8,times=5": hard.spacetime(8, 5),
    "spacetime:shape=3x3,times=2,rho=-0.5,observed=0.5": hard.spacetime(3, 2, -0.5, observed=0.5),
    "spacetime:shape=4x4,times=3,rho=0": hard.spacetime(4, 3, 0),
    "spacetime:shape=4x4,times=1": hard.spacetime(4, 1),
}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", FIELDS)
def test_a_field(monkeypatch, name):
    monkeypatch.setattr("mpiprobe.gallery.CHUNK_ENTRIES", 2000)
    ours, theirs = whole(mp.load(name)), FIELDS[name]
    assert ours.nnz == theirs.count_nonzero()
    np.testing.assert_allclose(ours.toarray(), theirs.toarray(), rtol=1e-14)
    assert (ours != ours.T).nnz == 0


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("shape", "middle"), [("201", 100), ("61x61", 30 * 62)])
def test_the_prior_has_unit_variance_and_little_correlation_at_its_range(shape, middle):
    prior = whole(mp.load(f"matern:shape={shape},range=12,observed=0"))
    covariances = spsolve(prior, 1.0 * (np.arange(prior.shape[0]) == middle))
    assert covariances[middle] == pytest.approx(1, abs=0.04)
    assert covariances[middle + 12] == pytest.approx(0.14, abs=0.01)


@pytest.mark.ranks(1)
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("matern:shape=3x3x3x3", "over 3 dimensions"),
        ("matern:range=0", "range"),
        ("matern:range=1e200", "range"),
        ("matern:observed=2", "observed"),
        ("matern:precision=-1", "precision"),
        ("matern:times=2", "no parameter 'times'"),
        ("spacetime:rho=1", "rho"),
        ("spacetime:shape=100000x100000,times=1000", "indexes|memory"),
    ],
)
def test_a_bad_field(name, cause):
    with pytest.raises(mp.InputError, match=cause):
        mp.load(name)
