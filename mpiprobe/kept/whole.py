"""The Cholesky factor of a matrix that one process holds whole, kept for many values. Not collective.

CHOLMOD would permute and transpose the matrix in each factorization, and may be missing. So the numbers are
the work of our own kernel, and CHOLMOD, if it is there, lends its orders and its BLAS.
"""

import ctypes
import math
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cython_blas, cython_lapack
from scipy.sparse.linalg import spilu

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors import cholesky, cholmod
from mpiprobe.factors.cholesky import Failure, Forecast, Size
from mpiprobe.factors.rounding import DENSE_ROW, ROUNDING, WORST_CONDITION
from mpiprobe.kernels import inverse, supernodes
from mpiprobe.parallel.exchange import offsets
from mpiprobe.parallel.rows import entry_rows

TRACE_SAMPLES = 4  # their mean is fifty times too small in under one case of a thousand
SOLVED_AT_ONCE = 32
EVALUATIONS = 30  # an order is worth seeking if this many factorizations would repay it
DISSECTION_GAIN = 0.3  # of the work that minimum degree leaves; about what a 2-D mesh gains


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


def _minimum_degree(pattern: Csr) -> Array:
    """Return SuperLU's order (Liu, doi:10.1145/214392.214398), with the dense rows last.

    SciPy gives it only with a factor, so this asks for one that drops everything.
    """
    n = pattern.shape[0]
    dense = np.diff(pattern.indptr) > DENSE_ROW * math.sqrt(n)
    kept = np.flatnonzero(~dense)
    if len(kept):
        dominant = (pattern[kept][:, kept] + n * sp.identity(len(kept))).tocsc()
        places = spilu(dominant, 1, 1, "basic", "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).perm_c
        kept = kept[np.argsort(places)]
    return np.concatenate([kept, np.flatnonzero(dense)])


def _order(pattern: Csr) -> Array:
    if cholmod.library() is None:
        return _minimum_degree(pattern)
    ordered = cholesky.Cholesky(pattern, True)
    if EVALUATIONS * DISSECTION_GAIN * ordered.forecast.work(1) > ordered.size.times(
        cholesky.DISSECTION_WORK
    ):
        ordered.dissect()
    return ordered.order


class Whole:
    """Construction orders the rows and gives the `forecast`. Its bytes include those of `inverse`."""

    library = "supernodal"

    def __init__(self, pattern: Csr, order: Array | None = None) -> None:
        self._pattern, n = pattern, pattern.shape[0]
        graph = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        order = _order(pattern.astype(float)) if order is None else order
        self._order, self._parent = supernodes.tree(*graph, order.astype(np.int64))
        counts = supernodes.column_counts(*graph, self._order, self._parent)
        self._first = supernodes.first_columns(self._parent, counts)
        widths = np.diff(self._first)
        heights = widths - 1 + counts[self._first[1:] - 1]
        self._row_starts, self._value_starts = offsets(heights), offsets(widths * heights)
        size, fill = Size(n, pattern.nnz), float(counts.sum())
        self.forecast = Forecast(
            fill,
            8.0 * (2 * self._value_starts[-1] + self._row_starts[-1]) + size.times(cholesky.ANALYSIS_BYTES),
            cholesky.FILL_WORK * fill,
            cholesky.FLOP_WORK * float(np.square(counts, dtype=float).sum()),
        )
        self._is_laid_out = False

    def _lay_out(self) -> None:
        pattern, order = self._pattern, self._order
        graph = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        rows = supernodes.supernode_rows(*graph, order, self._parent, self._first, self._row_starts)
        self._layout = self._first, self._row_starts, self._value_starts, rows
        self._values = np.empty(self._value_starts[-1])
        routines = _routines("dgemm dgemv dsyrk dtrsm dtrsv dpotrf")
        self._factor = supernodes.Factor(*self._layout, self._values, routines)
        self._places = np.argsort(order)
        row, column = self._places[entry_rows(pattern)], self._places[pattern.indices]
        self._stored = inverse.locate(*self._layout, np.maximum(row, column), np.minimum(row, column))
        lower = np.flatnonzero(row >= column)
        self._sources = lower[np.argsort(self._stored[lower])]
        self._targets = self._stored[self._sources]
        self._diagonal = np.flatnonzero(row == column)[order]
        self._pivots = self._stored[self._diagonal]
        self._noise = np.random.default_rng(0).standard_normal((len(order), TRACE_SAMPLES))
        self._is_laid_out = True

    def factor(self, values: Array) -> tuple[float, float] | Failure:
        """Return the log-determinant, and about the trace of the inverse after scaling to a unit diagonal."""
        if not self._is_laid_out:
            self._lay_out()
        if not self._factor.factor(values, self._sources, self._targets):
            return "indefinite"
        roots, pivots = np.sqrt(values[self._diagonal]), self._values[self._pivots]
        probes = roots[:, None] * self._noise
        self._factor.forward(probes)
        # A pivot gives a lower bound, which keeps unlucky samples from hiding a singular matrix.
        self._trace = float(max(np.vdot(probes, probes) / TRACE_SAMPLES, (roots / pivots).max() ** 2))
        if not self._trace < WORST_CONDITION:
            return "singular"
        return 2 * float(np.log(pivots).sum()), self._trace

    def _whitened(self, block: Array) -> Array:
        """Return L⁻¹·block, in the order of elimination."""
        block = np.take(block, self._order, axis=0)
        self._factor.forward(block)
        return block

    def colored(self, noise: Array) -> Array:
        """Return L⁻ᵀ·noise in the matrix's order, and overwrite `noise`. White noise becomes a draw."""
        self._factor.backward(noise)
        return np.take(noise, self._places, axis=0)

    def solve(self, block: Array) -> Array:
        return self.colored(self._whitened(block))

    def inverse_error(self) -> float:
        """Return the relative error of x'A⁻¹x, for any x."""
        return ROUNDING * (1 + self._trace)

    def inverse(self) -> Array:
        """Return A⁻¹ on the pattern. This takes the factor's memory once more."""
        values = self._values.copy()
        inverse.invert(*self._layout, values, _routines("dgemm dsymm dtrsm"))
        return values[self._stored]

    def forms(self, combinations: Csr) -> Array:
        """Return b'A⁻¹b and its error, for each row b."""
        parts = [
            np.sum(self._whitened(combinations[at : at + SOLVED_AT_ONCE].T.toarray("C")) ** 2, axis=0)
            for at in range(0, combinations.shape[0], SOLVED_AT_ONCE)
        ]
        return np.concatenate(parts)[:, None] * [1, self.inverse_error()]
