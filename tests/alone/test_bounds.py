import math

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice
from truth import SCALARS, dense_function, distances, random_matrix, whole

import mpiprobe as mp
from mpiprobe import bounds


@pytest.mark.parametrize("seed", range(120))
def test_no_bound_is_below_the_error(seed):
    rng = np.random.default_rng(seed)
    hermitian = seed % 4 > 0
    matrix = random_matrix(
        int(rng.integers(2, 70)),
        seed,
        hermitian,
        degree=int(rng.integers(1, 5)),
        margin=10 ** rng.uniform(-1, 1.5),
    )
    matrix = matrix / rng.uniform(1, 20)
    f = str(rng.choice(list(SCALARS) if hermitian else ["log", "inv", "exp", "sqrt"]))
    options = {"distance": int(rng.integers(0, 7)), "signs": bool(rng.integers(2)), "seed": seed}
    options |= {"steps": int(rng.integers(1, 12))} if seed % 3 == 0 else {}
    options |= {"engine": str(rng.choice(["mfn", "block"]))} if hermitian else {}
    if hermitian and seed % 2:
        options["spectrum"] = np.linalg.eigvalsh(matrix.toarray())[[0, -1]] * [1 - 1e-12, 1 + 1e-12]
    truth, traced = dense_function(matrix, f), mp.trace(matrix, f, **options)
    diagonal, sparse = mp.diag(matrix, f, **options), mp.approx(matrix, f, **options)
    assert traced.error_kind == diagonal.error_kind == sparse.error_kind == "bound"
    assert abs(traced.value - truth.trace()) <= traced.error
    assert np.linalg.norm(whole(diagonal.vector) - truth.diagonal()) <= diagonal.error
    assert np.linalg.norm(whole(sparse.matrix) - truth) <= sparse.error


def test_what_is_not_proved_is_not_called_a_bound():
    A = mp.load("gmrf:n=300")
    for decay in ("fit", (1, 0.5)):
        assert mp.logdet(A, distance=3, decay=decay).error_kind == "estimate"
    for result in (mp.logdet(mp.load("laplace:shape=9x9"), distance=2), mp.trace(A, np.sqrt, distance=2)):
        assert result.error is result.error_kind is None


def test_the_formulas_by_hand():
    decay, exact = bounds.Decay(3, 0.5), bounds.Decay(3, 0.5, polynomial=True, K=2)
    assert bounds.trace_generic(decay, 2, [3, 2]) == 8 * 0.75
    assert bounds.trace_banded(decay, 2, 10) == 20
    assert bounds.trace_lattice(decay, 2, 10, 3) == pytest.approx(180 * sum(k**2 / 4**k for k in range(60)))
    assert bounds.trace_polynomial(exact, 2, 10) == 30
    assert (bounds.trace_krylov(exact, 2, 10, True), bounds.trace_krylov(exact, 2, 10, False)) == (15, 30)
    assert (bounds.entry(decay, 2, 5, True), bounds.entry(decay, 2, 5, False)) == (3, 0.75)
    assert (bounds.norm_generic(decay, 2, 10, 3), bounds.norm_generic(decay, 2, 10, 1)) == (15, 7.5)
    assert bounds.one_norm_banded(decay, 2, 1) == 9
    assert bounds.frobenius_polynomial(exact, 2, 4) == bounds.frobenius_krylov(exact, 3, 4) == 6
    assert bounds.polynomial_decay("inv", (2, 6)).q == pytest.approx((math.sqrt(3) - 1) / (math.sqrt(3) + 1))
    fitted = bounds.fit_decay([7, 1.5, 0.75, 0.375])
    assert (fitted.C, fitted.q) == pytest.approx((3, 0.5))


def test_the_bounds_from_decay_hold_on_a_lattice():
    matrix = 6 * sp.eye(144) - lattice(12, 12)
    truth, apart = dense_function(matrix, "inv"), distances(matrix)
    decay = bounds.Decay(float(np.max(np.abs(truth) / 0.3**apart)), 0.3)
    options = {"distance": 2, "steps": 40, "coloring": "lattice"}
    assert abs(mp.trace(matrix, "inv", **options).value - truth.trace()) <= bounds.trace_lattice(
        decay, 2, 144, 2
    )
    error = whole(mp.approx(matrix, "inv", **options).matrix).toarray() - truth
    assert np.linalg.norm(error, 1) <= bounds.one_norm_level_sets(decay, 2, [1, *range(4, 92, 4)])
    assert np.abs(error).max() <= bounds.entry(decay, 2, 9, True)
