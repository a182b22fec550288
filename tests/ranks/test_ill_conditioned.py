"""Matrices near the limit of double precision, against answers in 60 digits."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import banded
from truth import distribute, whole

import mpiprobe as mp
from mpiprobe.factors import cholmod

pytestmark = pytest.mark.ranks(1, 2)

needs_cholmod = pytest.mark.skipif(cholmod.library() is None, reason="there is no CHOLMOD")


@needs_cholmod
@pytest.mark.parametrize(("order", "penalty"), [(2, 3e10), (5, 2e9), (7, 1e8)])
def test_selected_inversion_of_a_smoother(order, penalty):
    n = 400
    matrix = banded.smoother(np.ones(n), order, penalty)
    A, truth, options = distribute(matrix), banded.inverse_on_band(matrix), {"method": "direct", "rtol": 1e-3}
    variances = truth.diagonal()

    trace = mp.trace(A, "inv", **options)
    assert abs(trace.value - variances.sum()) <= trace.error < 1e-4 * trace.value

    diagonal = mp.diag(A, "inv", **options)
    assert np.all(abs(whole(diagonal.vector) - variances) <= whole(diagonal.entry_errors).real)

    entries = mp.approx(A, "inv", pattern=A, **options)
    assert sp.linalg.norm(whole(entries.matrix) - truth) <= entries.error

    slopes = (sp.eye(n, k=1) - sp.eye(n)).tocsr()[:-1]
    combined = mp.diag(A, "inv", combinations=slopes, **options)
    misses = abs(whole(combined.vector) - (slopes @ truth @ slopes.T).diagonal())
    assert np.all(misses <= whole(combined.entry_errors).real)

    gradient = mp.logdet_gradient(A, [distribute(sp.eye(n))], rtol=1e-3)
    assert abs(gradient.values[0] - variances.sum()) <= gradient.errors[0]
    assert all(result.converged for result in (trace, diagonal, entries, combined, gradient))


@pytest.mark.filterwarnings("ignore::mpiprobe.AccuracyWarning")
@pytest.mark.ranks(1)
def test_the_error_of_a_smoother_holds_without_cholmod(monkeypatch):
    monkeypatch.setattr(cholmod, "library", lambda: None)
    matrix = banded.smoother(np.ones(200), 5, 1e8)
    result, truth = (
        mp.trace(distribute(matrix), "inv", method="direct"),
        banded.inverse_on_band(matrix).trace(),
    )
    assert abs(result.value - truth) <= min(result.error, 1e-4 * truth)


@needs_cholmod
@pytest.mark.ranks(1)
def test_the_error_allows_for_the_rounding_of_a_shift():
    n, shift = 300, 1.2345e-11
    result = mp.trace(distribute(banded.smoother(np.zeros(n), 1, 1.0)), "inv", shift=shift, rtol=1e-3)
    truth = np.sum(1 / (shift + 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2))
    assert result.converged and abs(result.value - truth) <= result.error


@pytest.mark.parametrize("nugget", [3e-11, 4e-12])
def test_an_incomplete_factor_does_not_call_a_definite_matrix_indefinite(nugget):
    n = 2500
    matrix = banded.smoother(np.full(n, nugget), 2, 1.0)
    A, options = distribute(matrix), {"preconditioner": "cholesky"}
    result, exact = mp.logdet(A, atol=2, **options), mp.logdet(A, method="direct", atol=0.1)
    assert result.converged and abs(result.value - exact.value) <= result.error + exact.error
    draw = whole(mp.sample(A, **options)).real
    assert draw @ (matrix @ draw) == pytest.approx(n, abs=4 * np.sqrt(2 * n))


def test_an_incomplete_factor_refuses_a_barely_indefinite_matrix():
    A = distribute(banded.smoother(np.full(1000, -1e-10), 2, 1.0))
    with pytest.raises(mp.InputError, match="indefinite"):
        mp.logdet(A, atol=2, preconditioner="cholesky")
