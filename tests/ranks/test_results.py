"""A result as a number, an array, a few lines, and a pickle."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from truth import WORLD, dense_function, distribute, need_complex, random_matrix, whole

import mpiprobe as mp

pytestmark = pytest.mark.ranks(1, 3)

MATRIX = random_matrix(24, 0)
INVERSE = dense_function(MATRIX, "inv")


def restored(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.complex
@pytest.mark.parametrize("lopsided", [False, True])
def test_arrays_are_whole_on_every_rank(lopsided):
    A = distribute(MATRIX, counts=[0] * (WORLD.size - 1) + [24] if lopsided else None)
    diagonal, entries = mp.diag(A, "inv"), mp.approx(A, "inv", pattern=A)
    assert diagonal.to_numpy().dtype == entries.to_scipy().dtype == float
    assert diagonal.to_numpy() == pytest.approx(INVERSE.diagonal())
    assert np.array_equal(diagonal.to_numpy(errors=True), whole(diagonal.entry_errors))
    assert entries.to_scipy().toarray() == pytest.approx(INVERSE * (MATRIX.toarray() != 0))
    assert (entries.to_scipy(errors=True) != whole(entries.entry_errors)).nnz == 0
    diagonal.to_numpy()[:] = entries.to_scipy().data[:] = 0  # they are copies
    assert whole(diagonal.vector).all() and whole(entries.matrix).data.all()


@pytest.mark.complex
def test_entries_that_are_complex_on_one_rank_only():
    need_complex()
    values = np.array([2, 4, 5, 8, 10, 1j])
    result = mp.diag(distribute(sp.diags(values)), "inv", distance=1, steps=6)
    assert result.to_numpy() == pytest.approx(1 / values)
    assert restored(result.gathered()).to_numpy() == pytest.approx(1 / values)


def test_pickles():
    A = distribute(MATRIX)
    for result in mp.logdet(A), mp.plan(A, distance=1), mp.fit(A, np.arange(24.0) / 50):
        assert restored(result) == result
    assert restored(mp.logdet_gradient(A, [A])).values == pytest.approx([24])
    truth = np.linalg.slogdet(MATRIX.toarray() + 0.5 * np.eye(24))[1]
    for method in ("direct", "probing"):
        assert restored(mp.sweep(A, [0, 1], method=method, atol=1e-6))(0.5) == pytest.approx(truth)
    diagonal, entries = mp.diag(A, "inv").gathered(), mp.approx(A, "inv", pattern=A).gathered()
    if WORLD.rank == 0:  # the others are not waited for
        assert restored(diagonal).vector.array == pytest.approx(INVERSE.diagonal())
        assert np.array_equal(restored(diagonal).entry_errors.array, diagonal.entry_errors.array)
        assert restored(entries).matrix[0, 0] == pytest.approx(INVERSE[0, 0])
        assert restored(entries).to_dict() == entries.to_dict()


@pytest.mark.ranks(2)
def test_a_result_on_several_ranks_is_copied_but_never_pickled_in_part():
    result = mp.diag(distribute(MATRIX), "inv")
    with pytest.raises(pickle.PicklingError, match="gathered"):
        pickle.dumps(result)
    assert copy.copy(result).vector is result.vector
    twin = copy.deepcopy(result)
    result.vector.destroy(), result.entry_errors.destroy()
    assert twin.to_numpy() == pytest.approx(INVERSE.diagonal())
    assert restored(result).value == result.value
    with pytest.raises(mp.InputError, match="destroyed"):
        result.to_numpy()


@pytest.mark.ranks(1)
def test_what_a_result_does_not_have():
    for ask, cause in [
        (mp.logdet(MATRIX).to_numpy, r"use float\(result\)"),
        (mp.diag(MATRIX, "inv").to_scipy, r"use to_numpy\(\)"),
        (lambda: mp.diag(MATRIX, "inv", distance=1).to_numpy(errors=True), "need an accuracy"),
    ]:
        with pytest.raises(mp.InputError, match=cause):
            ask()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("f", "shift"), [("sqrt", 1), ("log", 0), ("entropy", 1)])
def test_a_time_limit_is_named_as_the_cause(f, shift):
    A = mp.load("matern:shape=40x40")
    with pytest.warns(mp.AccuracyWarning, match="time ran out") as caught:
        mp.trace(A, f, shift=shift, method="probing", rtol=1e-8, max_time=0)
    assert "slowly" not in str(caught[0].message)


@pytest.mark.ranks(1, 2)
def test_a_time_limit_is_no_fault_of_the_matrix():
    A, hurried = mp.load("matern:shape=40x40"), {"method": "probing", "max_time": 0}
    with pytest.raises(mp.Stopped, match="time limit"):
        mp.sweep(A, [0.0], **hurried)
    with pytest.raises(mp.Stopped, match="time limit"):
        mp.fit(A, 1e-3 * np.cos(np.arange(1600)), **hurried)


@pytest.mark.ranks(1)
def test_numbers_and_lines():
    result = mp.logdet(sp.diags([2.0, 4.0]))
    assert float(result) == pytest.approx(np.log(8))
    assert str(result).startswith("log det A = 2.07944154") and "2 x 2, 2 nonzeros" in str(result)
    assert repr(result) == f"<Result: {str(result).splitlines()[0]}>"
    assert f"{result:.3f}" == "2.079" and f"{result}" == str(result)
    assert f"{mp.logdet(sp.diags([2.0, -4.0]), method='direct'):.2f}" == "2.08+3.14j"
    with pytest.raises(TypeError, match="not real"):
        float(mp.logdet(sp.diags([2.0, -4.0]), method="direct"))
    result.converged = False
    assert "accuracy not reached" in repr(result)
    for result, words in [
        (mp.diag(MATRIX, "inv"), "2-norm of diag inv(A) = "),
        (mp.approx(MATRIX, "exp", distance=1), "Frobenius norm of exp(A) = "),
        (mp.logdet_gradient(MATRIX, [MATRIX]), "tr(inv(A) dA[0]) = 2"),
        (mp.logdet_gradient(MATRIX, [MATRIX], distance=1), "tr(inv(A) dA[0]) = 2"),
        (mp.sweep(MATRIX, [0, 1]), "derivative error"),
        (mp.plan(MATRIX, distance=1), "colors"),
        (mp.fit(MATRIX, np.arange(24.0) / 50), "phi = "),
    ]:
        assert words in str(result) and "-o" not in str(result)
        assert len(repr(result)) < 150 and "\n" not in repr(result)


@pytest.mark.ranks(1)
def test_which_keys_are_attributes():
    for result in mp.diag(MATRIX, "inv"), mp.sweep(MATRIX, [0, 1]), mp.plan(MATRIX, distance=1):
        assert [key for key in result.to_dict() if not hasattr(result, key)] == ["format_version"]


@pytest.mark.ranks(2)
def test_a_program_on_several_ranks_starts_no_more():
    assert mp.logdet(distribute(MATRIX), ranks=2).ranks == 2
    with pytest.raises(mp.InputError, match="already runs on 2"):
        mp.logdet(MATRIX, ranks=2)
