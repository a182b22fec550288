"""A supernodal Cholesky factorization of real matrices by our own kernel. Nothing here communicates.

It serves a kept factor, and takes CHOLMOD's place where that is missing, so it has the methods of `Cholmod`.
"""

import ctypes
import math
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cython_blas, cython_lapack
from scipy.sparse.linalg import spilu

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors import cholmod
from mpiprobe.factors.rounding import DENSE_ROW
from mpiprobe.kernels import inverse, supernodes
from mpiprobe.parallel.exchange import offsets
from mpiprobe.parallel.rows import entry_rows


@cache
def _routines(names: str) -> list[int]:
    """Return the addresses of these routines of the BLAS or LAPACK."""
    library = cholmod.library()
    if all(hasattr(library, f"{name}_") for name in names.split()):
        return [
            ctypes.cast(getattr(library, f"{name}_"), ctypes.c_void_p).value or 0 for name in names.split()
        ]
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    return [supernodes.address(exported[name]) for name in names.split()]


class Supernodal:
    """The factors LLᵀ of symmetric matrices on one `pattern`, which is sorted and has the whole diagonal."""

    def __init__(self, pattern: Csr) -> None:
        self._pattern = pattern

    def minimum_degree(self) -> Array:
        """Return SuperLU's order (Liu, doi:10.1145/214392.214398), with the dense rows last.

        SciPy gives it only with a factor, so this asks for one that drops everything.
        """
        pattern, n = self._pattern.astype(float), self._pattern.shape[0]
        dense = np.diff(pattern.indptr) > DENSE_ROW * math.sqrt(n)
        kept = np.flatnonzero(~dense)
        if len(kept):
            dominant = (pattern[kept][:, kept] + n * sp.identity(len(kept))).tocsc()
            places = spilu(
                dominant, 1, 1, "basic", "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
            ).perm_c
            kept = kept[np.argsort(places)]
        return np.concatenate([kept, np.flatnonzero(dense)])

    def _graph(self) -> tuple[Array, Array]:
        return self._pattern.indptr.astype(np.int64), self._pattern.indices.astype(np.int64)

    def column_counts(self, order: Array) -> Array:
        """Return those of L, and find its supernodes. That sets `order` to one with the same fill."""
        graph = self._graph()
        self.order, self._parent = supernodes.tree(*graph, order.astype(np.int64))
        counts = supernodes.column_counts(*graph, self.order, self._parent)
        self._first = supernodes.first_columns(self._parent, counts)
        widths = np.diff(self._first)
        heights = widths - 1 + counts[self._first[1:] - 1]
        self._row_starts, self._value_starts = offsets(heights), offsets(widths * heights)
        self.stored_rows, self.stored_values = int(self._row_starts[-1]), int(self._value_starts[-1])
        self._is_laid_out = False
        return counts

    def _lay_out(self) -> None:
        pattern, order = self._pattern, self.order
        rows = supernodes.supernode_rows(*self._graph(), order, self._parent, self._first, self._row_starts)
        self._layout = self._first, self._row_starts, self._value_starts, rows
        self._values = np.empty(self.stored_values)
        routines = _routines("dgemm dgemv dsyrk dtrsm dtrsv dpotrf")
        self._factor = supernodes.Factor(*self._layout, self._values, routines)
        self._places = np.argsort(order)
        row, column = self._places[entry_rows(pattern)], self._places[pattern.indices]
        self._stored = inverse.locate(*self._layout, np.maximum(row, column), np.minimum(row, column))
        lower = np.flatnonzero(row >= column)
        self._sources = lower[np.argsort(self._stored[lower])]
        self._targets = self._stored[self._sources]
        self._pivots = self._stored[np.flatnonzero(row == column)[order]]
        self._is_laid_out = True

    def factor(self, values: Array) -> bool:
        """Factor the matrix with these values on the pattern. Returns whether all pivots were positive."""
        if not self._is_laid_out:
            self._lay_out()
        return self._factor.factor(values, self._sources, self._targets)

    def diagonal(self) -> Array:
        """Return that of L, in the order of elimination."""
        return self._values[self._pivots]

    def forward(self, block: Array) -> Array:
        """Overwrite a block in the order of elimination with L⁻¹ times it, and return it."""
        self._factor.forward(block)
        return block

    def whitened(self, block: Array) -> Array:
        """Return L⁻¹·block, in the order of elimination."""
        return self.forward(np.ascontiguousarray(np.take(block, self.order, axis=0), float))

    def colored(self, noise: Array) -> Array:
        """Return L⁻ᵀ·noise in the matrix's order, and overwrite `noise`. White noise becomes a draw."""
        self._factor.backward(noise)
        return np.take(noise, self._places, axis=0)

    def solve(self, block: Array) -> Array:
        return self.colored(self.whitened(block))

    def inverse_on_pattern(self) -> Array:
        """Return A⁻¹ on the pattern, and keep the factor. This takes its memory once more."""
        values = self._values.copy()
        inverse.invert(*self._layout, values, _routines("dgemm dsymm dtrsm"))
        return values[self._stored]

    def invert(self) -> None:
        """Overwrite the factor with the inverse, on the factor's pattern."""
        inverse.invert(*self._layout, self._values, _routines("dgemm dsymm dtrsm"))

    def inverse_at(self, row: Array, column: Array) -> Array:
        """After `invert`, return these entries, which must be on the pattern of the matrix."""
        i, j = self._places[row], self._places[column]
        return self._values[inverse.locate(*self._layout, np.maximum(i, j), np.minimum(i, j))]
