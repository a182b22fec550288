"""Dense, slow and independent answers; and moving matrices between SciPy and PETSc."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.csgraph import shortest_path

from mpiprobe.parallel import petsc
from mpiprobe.planning.plan import RunPlan

WORLD = MPI.COMM_WORLD
SCALARS = {
    "log": np.log,
    "inv": lambda x: 1 / x,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "invsqrt": lambda x: x**-0.5,
    "sign": np.sign,
    "entropy": lambda x: -x * np.log(x),
    "exp:t=-0.5": lambda x: np.exp(-0.5 * x),
    "power:p=-0.25": lambda x: x**-0.25,
    "resolvent:z=-2": lambda x: 1 / (x + 2),
}


def need_complex():
    if not petsc.has_complex_scalars(WORLD):
        pytest.skip("this PETSc is real")


def distribute(matrix, comm=WORLD, counts=None):
    """A Mat from a matrix that every rank has."""
    PETSc, _ = petsc.start(comm)
    csr, n = sp.csr_matrix(matrix), matrix.shape[0]
    csr.sort_indices()
    starts = np.cumsum([0, *(counts or map(len, np.array_split(range(n), comm.size)))])
    mine = csr[starts[comm.rank] : starts[comm.rank + 1]]
    arrays = (
        mine.indptr.astype(PETSc.IntType),
        mine.indices.astype(PETSc.IntType),
        mine.data.astype(PETSc.ScalarType),
    )
    return PETSc.Mat().createAIJ(((mine.shape[0], n), (mine.shape[0], n)), csr=arrays, comm=comm)


def whole(thing):
    """A Mat as a SciPy matrix, or a Vec as an array, on every rank."""
    comm = thing.getComm().tompi4py()
    if not hasattr(thing, "getValuesCSR"):
        return np.concatenate(comm.allgather(thing.array.copy()))
    indptr, indices, data = thing.getValuesCSR()
    mine = sp.csr_matrix((data, indices, indptr), shape=(len(indptr) - 1, thing.getSize()[1]))
    return sp.vstack(comm.allgather(mine)).tocsr()


def labels_of(coloring):
    return np.concatenate(WORLD.allgather(coloring.labels))


def dense_function(matrix, f):
    dense = matrix.toarray()
    if f != "inv" and np.array_equal(dense, dense.conj().T):  # an inverse is faster than eigenvectors
        values, vectors = np.linalg.eigh(dense)
        return (vectors * SCALARS.get(f, f)(values)) @ vectors.conj().T
    return {"log": la.logm, "inv": la.inv, "exp": la.expm, "sqrt": la.sqrtm}[f](dense)


def distances(matrix):
    return shortest_path(abs(sp.csr_matrix(matrix)).sign(), directed=False, unweighted=True)


def is_valid(matrix, labels, distance):
    apart = distances(matrix)
    return not np.any((labels[:, None] == labels) & (apart > 0) & (apart <= distance))


def first_fit(matrix, distance):
    near, labels = distances(matrix) <= distance, []
    for i in range(len(near)):
        taken = {labels[j] for j in np.flatnonzero(near[i, :i])}
        labels.append(min(set(range(i + 1)) - taken))
    return np.array(labels)


def random_matrix(n, seed, hermitian=True, is_complex=False, degree=3, margin=1.0):
    """Diagonally dominant by `margin`, with entries near the diagonal."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, n, n * degree // 2 + 1)
    columns = np.clip(rows + rng.integers(-6, 7, len(rows)), 0, n - 1)
    values = rng.normal(size=len(rows)) + (1j * rng.normal(size=len(rows)) if is_complex else 0)
    links = sp.coo_matrix((values * (rows != columns), (rows, columns)), shape=(n, n)).tocsr()
    sums = np.asarray((abs(links) + abs(links.T)).sum(axis=1)).ravel()
    matrix = (links + (links.conj().T if hermitian else 0 * links) + sp.diags(sums + margin)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def plan_of(*transforms):
    """A method that applies these transforms, and no others."""
    return RunPlan(tuple(transform.applied for transform in transforms))
