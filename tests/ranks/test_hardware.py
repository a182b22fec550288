"""Ranks on different processors, and the memory of results that are dropped."""

import weakref

import numpy as np
import pytest
from truth import WORLD, dense_function, distribute, random_matrix

import mpiprobe as mp
from mpiprobe.kernels.recurrence import vector_bits


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("preconditioner", ["none", "cholesky"])
@pytest.mark.parametrize("together", [False, True])
def test_one_rank_has_an_older_processor(monkeypatch, preconditioner, together):
    if WORLD.rank == 1:
        for module in ("parallel.groups", "krylov.block", "krylov.chebyshev", "factors.incomplete.factor"):
            monkeypatch.setattr(f"mpiprobe.{module}.vector_bits", lambda: vector_bits()[-1:])
    matrix = random_matrix(400, 3, degree=6, margin=0.1)
    result = mp.logdet(
        distribute(matrix),
        method="probing",
        rtol=1e-8,
        preconditioner=preconditioner,
        group_size=WORLD.size if together else 1,
    )
    assert result.value == pytest.approx(np.linalg.slogdet(matrix.toarray())[1], rel=1e-7)


class Token:
    """A PETSc object holds its attributes until it is really freed."""


@pytest.mark.parametrize("call", [mp.diag, mp.approx])
def test_a_dropped_result_is_freed_once_all_ranks_drop_it(call):
    matrix = random_matrix(20, 1)
    A, token = distribute(matrix), Token()
    result, alive = call(A, "inv"), weakref.ref(token)
    (result.vector or result.matrix).setAttr("token", token)
    del token
    if WORLD.rank:
        result = None
    call(A, "inv")
    assert alive() is not None
    result = None
    later = call(A, "inv")
    assert alive() is None
    found = later.to_numpy() if call is mp.diag else later.to_scipy().diagonal()
    assert found == pytest.approx(dense_function(matrix, "inv").diagonal(), abs=1e-3)
