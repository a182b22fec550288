"""A caller's matrix as a list of stored entries, in the caller's order. Nothing here communicates."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError


@dataclass(frozen=True)
class Structure:
    """Where a SciPy or NumPy matrix stores its numbers. `kind` is its class, and `index` its index arrays."""

    kind: type
    format: str
    shape: tuple[int, int]
    data_shape: tuple[int, ...]
    index: tuple[Array, ...]

    def matches(self, other: "Structure") -> bool:
        return (
            self.kind is other.kind
            and (self.shape, self.data_shape) == (other.shape, other.data_shape)
            and all(map(np.array_equal, self.index, other.index))
        )

    def frozen(self) -> "Structure":
        """Return a copy that outlasts changes to the caller's matrix."""
        return copy.deepcopy(self)

    def coordinates(self) -> tuple[Array, Array]:
        """Return the row and column of each number. The padding of the DIA format has the row -1."""
        if self.format == "dense":
            row, column = np.indices(self.shape).reshape(2, -1)
        elif self.format == "dia":
            column = np.broadcast_to(np.arange(self.data_shape[1]), self.data_shape)
            row = column - self.index[0][:, None]
            row[(row < 0) | (row >= self.shape[0]) | (column >= self.shape[1])] = -1
        elif self.format in ("csr", "csc", "bsr"):
            indices, indptr = self.index
            outer = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
            row, column = (indices, outer) if self.format == "csc" else (outer, indices)
            if self.format == "bsr":
                down, across = np.indices(self.data_shape[1:])
                row = row[:, None, None] * len(down) + down
                column = column[:, None, None].astype(np.int64) * down.shape[1] + across
        else:
            row, column = self.index
        return row.ravel(), column.ravel()

    def holding(self, data: Array) -> Any:
        """Return a new matrix of this structure with these numbers."""
        data, index = data.reshape(self.data_shape), [part.copy() for part in self.index]
        if self.format == "dense":
            return data
        if self.format in ("csr", "csc", "bsr", "dia"):
            return self.kind((data, *index), shape=self.shape)
        listed = sp.coo_matrix((data, tuple(index)), shape=self.shape)
        return self.kind(listed)


def taken_apart(matrix: Any, what: str) -> tuple[Structure, Array]:
    """Return the structure of `matrix` and its numbers, both without a copy if its format allows."""
    is_dense = isinstance(matrix, np.ndarray)
    if not (is_dense or sp.issparse(matrix)):
        raise InputError(
            f"{what} must be a SciPy sparse matrix, a NumPy array or a PETSc Mat, not {type(matrix).__name__}"
        )
    if matrix.ndim != 2:
        raise InputError(f"{what} must have two axes, and has the shape {matrix.shape}")
    index: tuple[Array, ...]
    form = "dense" if is_dense else matrix.format
    if is_dense:
        data, index = np.asarray(matrix), ()
    elif form in ("csr", "csc", "bsr"):
        count = matrix.indptr[-1]
        data, index = matrix.data[:count], (matrix.indices[:count], matrix.indptr)
    elif form == "dia":
        data, index = matrix.data, (matrix.offsets,)
    else:
        listed = matrix.tocoo(copy=False)
        data, index = listed.data, (listed.row, listed.col)
    return Structure(type(matrix), form, matrix.shape, data.shape, index), data.ravel()
