"""A matrix that is known only by its products: a SciPy LinearOperator, or a PETSc Mat without entries."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import refuse_any
from mpiprobe.parallel.exchange import starts_of


def is_operator(matrix: Any) -> bool:
    return isinstance(matrix, LinearOperator) or (petsc.is_mat(matrix) and not petsc.has_entries(matrix))


def comm_of(operator: Any) -> Comm:
    return MPI.COMM_SELF if isinstance(operator, LinearOperator) else operator.getComm().tompi4py()


def _has_matmat(operator: LinearOperator) -> bool:
    """SciPy's stand-in hands `matvec` columns of two axes, which a function such as d * x gets wrong."""
    is_default = type(operator)._matmat is LinearOperator._matmat
    if is_default or getattr(operator, "_CustomLinearOperator__matmat_impl", True) is None:
        return False
    parts = [part for part in getattr(operator, "args", ()) if isinstance(part, LinearOperator)]
    return all(map(_has_matmat, parts))


class Shell:
    """The caller's operator plus `shift`·I. It counts its `products`. All calls are collective on `comm`."""

    def __init__(self, source: Any, comm: Comm, shift: float = 0.0) -> None:
        self._source, self.comm, self._shift, self.products = source, comm, shift, 0
        is_mat = petsc.is_mat(source)
        self.n, columns = source.getSize() if is_mat else source.shape
        count, own_columns = source.getLocalSize() if is_mat else source.shape
        if self.n != columns or not self.n:
            raise InputError(f"the operator is {self.n} x {columns}, and f(A) needs a square one with rows")
        uneven = "the operator's rows and columns must be divided among the ranks alike"
        refuse_any(comm, uneven if count != own_columns else None)
        self.starts = starts_of(comm, count)
        self.ids = np.arange(count) + self.starts[comm.rank]

    def _of_mat(self, block: Array) -> Array:
        right, left = self._source.createVecs()
        with petsc.destroying(right), petsc.destroying(left):
            products = np.empty(block.shape, left.array.dtype)
            for lane, vector in enumerate(block.T):
                right.array[:] = vector
                self._source.mult(right, left)
                products[:, lane] = left.array
        return products

    def _of_scipy(self, block: Array) -> Array:
        """The operator gets copies, since it may overwrite them."""
        if _has_matmat(self._source):
            return np.array(self._source.matmat(block.copy()))
        products = [np.array(self._source.matvec(vector.copy())) for vector in block.T]
        return np.column_stack(products)

    def times(self, block: Array) -> Array:
        self.products += block.shape[1]
        products = self._of_mat(block) if petsc.is_mat(self._source) else self._of_scipy(block)
        fault = None
        if products.shape != block.shape:
            fault = f"the operator's matmat gave the shape {products.shape} for a block of {block.shape}"
        elif products.dtype.kind == "c" and products.imag.any():
            fault = "the operator gave complex numbers, and must be real; only a stored matrix may be complex"
        elif not np.isfinite(products).all():
            fault = "the operator gave NaN or infinity for a finite vector"
        refuse_any(self.comm, fault)
        products = np.ascontiguousarray(products.real, float)
        return products + self._shift * block if self._shift else products
