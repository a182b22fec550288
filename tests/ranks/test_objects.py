"""PETSc's and MPI's objects, as callers bring them."""

import numpy as np
import pytest
import scipy.sparse as sp
from truth import WORLD, dense_function, distribute, random_matrix, whole

import mpiprobe as mp
from mpiprobe.parallel import petsc

pytestmark = [pytest.mark.ranks(1, 3), pytest.mark.usefixtures("probing")]

MATRIX = random_matrix(24, 0)
TRUTH = dense_function(MATRIX, "log").trace()


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_mat_types(kind):
    PETSc, _ = petsc.start(WORLD)
    A = PETSc.Mat().create(WORLD)
    A.setSizes((24, 24), bsize=2)
    A.setType(kind)
    A.setUp()
    if kind == "sbaij":
        A.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    first, end = A.getOwnershipRange()
    A.setValues(range(first, end), range(24), MATRIX.toarray()[first:end])
    A.assemble()
    assert mp.logdet(A, rtol=1e-10).value == pytest.approx(TRUTH, rel=1e-10)


def test_any_communicator():
    comm = WORLD.Split(WORLD.rank % 2)
    if WORLD.rank % 2 == 0:  # the others make no call at all
        result = mp.logdet(distribute(MATRIX, comm), distance=24)
        assert (result.value, result.ranks) == (pytest.approx(TRUTH), comm.size)
        assert mp.load("tridiag:n=5", comm).getComm().size == comm.size


def test_results_are_laid_out_like_the_matrix_which_stays_unchanged():
    A = distribute(MATRIX, counts=[0] * (WORLD.size - 1) + [24])
    vector, matrix = mp.diag(A, "inv", shift=2).vector, mp.approx(A, "inv", distance=1, shift=2).matrix
    assert vector.getOwnershipRange() == matrix.getOwnershipRange() == A.getOwnershipRange()
    assert whole(vector) == pytest.approx(dense_function(MATRIX + 2 * sp.eye(24), "inv").diagonal(), rel=1e-3)
    assert whole(matrix * vector) == pytest.approx(whole(matrix) @ whole(vector))
    assert (whole(A) != MATRIX).nnz == 0


def test_an_approximation_is_an_ordinary_mat():
    F = mp.approx(distribute(MATRIX), "inv", distance=2).matrix
    before, twin = whole(F).toarray(), F.copy()
    assert whole(F.matMult(twin.transpose())).toarray() == pytest.approx(before @ before.T)
    F.shift(2.0)
    F.axpy(1.0, distribute(np.ones((24, 24))))
    assert whole(F).toarray() == pytest.approx(before + 2 * np.eye(24) + 1)
    hollow = mp.approx(distribute(MATRIX), "inv", distance=2, drop=1e9).matrix
    hollow.shift(2.0)
    assert np.array_equal(whole(hollow).toarray(), 2 * np.eye(24))


def test_rounding_asymmetry_counts_as_hermitian():
    matrix = MATRIX.copy()
    matrix.data *= 1 + 2e-16 * np.random.default_rng(0).integers(-2, 3, matrix.nnz)
    result = mp.logdet(distribute(matrix))
    assert result.hermitian
    assert "rounding" in result.notes[0]
    matrix.data *= 1 + 1e-9 * np.arange(matrix.nnz)
    assert not mp.logdet(distribute(matrix), distance=1).hermitian


@pytest.mark.parametrize(
    ("matrix", "cause"), [("A.mtx", "mpiprobe.load"), (sp.eye(3, 4), "3 x 4"), (np.ones(3), "two axes")]
)
def test_what_is_no_square_matrix(matrix, cause):
    with pytest.raises(mp.InputError, match=cause):
        mp.logdet(matrix)
