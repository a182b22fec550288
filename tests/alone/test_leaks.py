import gc

import numpy as np
import pytest
from mpi4py import MPI
from truth import distribute, random_matrix

import mpiprobe as mp
from mpiprobe.parallel import petsc

pytestmark = pytest.mark.usefixtures("probing")


def next_handle():
    """MPI hands out the lowest free one."""
    comm = MPI.COMM_WORLD.Dup()
    handle = comm.py2f()
    comm.Free()
    return handle


def test_calls_leave_nothing_behind():
    """The census is exact, so one object that a call leaves would show."""
    PETSc, _ = petsc.start(MPI.COMM_WORLD)
    A = distribute(random_matrix(12, 0))
    operator = PETSc.Mat().createNormal(A)

    def calls():
        mp.logdet(A, distance=1)
        mp.logdet(A, method="direct")
        mp.logdet(A, preconditioner="cholesky")
        mp.logdet(operator, near=A, preconditioner="cholesky")
        mp.diag(A, "exp").vector.destroy()
        mp.approx(A, "inv", distance=0).matrix.destroy()
        with pytest.raises(mp.InputError):
            mp.trace(A, lambda x: x * np.nan, distance=1)

    def census():
        gc.collect()
        alive = [thing for thing in gc.get_objects() if isinstance(thing, PETSc.Object) and thing.handle]
        return next_handle(), len(alive), A.getRefCount(), PETSc.Options().getAll()

    calls()
    before = census()
    for _ in range(5):
        calls()
    assert census() == before
