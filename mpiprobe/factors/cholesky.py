"""Factoring without pivoting, in an order whose fill is known beforehand. Nothing here communicates.

That is stable for a positive definite matrix, and for one whose diagonal dominates its rows.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors import cholmod
from mpiprobe.factors.rounding import (
    DENSE_ROW,
    ROUNDING,
    WORST_CONDITION,
    Factors,
    Solve,
    equilibrated,
    measured,
)
from mpiprobe.factors.supernodal import Supernodal
from mpiprobe.parallel.rows import Rows, entry_rows
from mpiprobe.planning.costs import WORK_PER_SECOND

# In the units of planning/costs.py, for each row and each nonzero of the matrix; fitted to meshes and graphs.
MINIMUM_DEGREE_WORK = 400, 60
DISSECTION_WORK = 3500, 280
LAYOUT_WORK = 1200, 60  # scaling, the supernodes, the calls of the BLAS, and the checks' random vectors
FILL_WORK = 20  # for each entry of L: its page, its updates, and the checks' solves
FLOP_WORK = 0.03
SUPERLU_SLOWER = 10  # it computes U too, and multiplies by vectors and not by blocks

ANALYSIS_BYTES = 250, 100  # the copies of the matrix, and the work space of METIS
SUPERNODE_PADDING = 1.4  # a supernode stores some zeros, and the square around its diagonal
SUPERLU_BYTES = 80  # for each entry of L: U, the indices, room to grow, and SciPy's copies
SUPERLU_MOST_FILL = 2e8  # its indices have 32 bits
THIN_FLOPS = 40  # for each entry of L; with fewer, supernodes only cost time, by CHOLMOD's own rule
# The square of a band's width over the nonzeros. Meshes stay below this. Above it, SuperLU's minimum degree
# can take longer than probing, and so waits until a factorization has a chance.
WIDE_FRONT = 100
TIMED_ORDER = 1000
NORM_SAMPLES, NORM_SAFETY = 4, 4
# Power steps on the factor's error. On smoothers and meshes they found 0.7 to 15 times an entry's worst.
ERROR_SAMPLES, ERROR_STEPS, ERROR_SAFETY = 6, 3, 3

Failure = Literal["singular", "indefinite"]


@dataclass(frozen=True)
class Size:
    n: int
    nonzeros: int

    def times(self, prices: tuple[int, int]) -> float:
        return float(prices[0] * self.n + prices[1] * self.nonzeros)


@dataclass(frozen=True)
class Forecast:
    """Of one factorization. `fill` counts the entries of L; threads share only the `dense_work`."""

    fill: float
    bytes: float
    serial_work: float
    dense_work: float

    def work(self, threads: int) -> float:
        return self.serial_work + self.dense_work / threads


@dataclass(frozen=True)
class Inverse:
    """The diagonal of A⁻¹ with its `relative` error; and tr(A⁻¹C), its error and its size, for some C."""

    diagonal: Array
    relative: float
    traces: Array
    errors: Array
    sizes: Array


def on_joint_pattern(matrix: Csr, others: Sequence[Csr] = (), symmetric: bool = True) -> Csr:
    """Return the matrix, with zeros stored where `Cholesky` needs an entry, or the others have one."""
    if symmetric and not others and matrix.diagonal().all():
        return matrix
    union = sum((abs(part) for part in (matrix, *others)), sp.identity(matrix.shape[0], format="csr"))
    if symmetric and union.nnz == matrix.nnz:
        return matrix
    row, column = (union + union.T).nonzero()
    own = matrix.tocoo()
    places = np.concatenate([row, own.row]), np.concatenate([column, own.col])
    return sp.csr_matrix((np.concatenate([np.zeros(len(row)), own.data]), places), matrix.shape)


def _envelope_counts(pattern: Csr, order: Array) -> Array:
    """Bounds on the column counts of L: no row fills in before its first entry."""
    n = len(order)
    places = np.argsort(order)
    first = np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    return np.cumsum(np.bincount(first, minlength=n)) - np.arange(n)


def has_supernodes(hermitian: bool, is_complex: bool) -> bool:
    """Our own kernel takes only real matrices."""
    return hermitian and (not is_complex or cholmod.library() is not None)


def slowness() -> float:
    """Return the time that CHOLMOD's dense work takes on a core here, over its forecast."""
    matrix = sp.csr_matrix(np.eye(TIMED_ORDER) + 1)
    factor, fastest = cholmod.Cholmod(matrix), math.inf
    factor.analyze(np.arange(TIMED_ORDER))
    with cholmod.threads(1):
        for _ in range(2):  # the first also touches the memory
            began = time.perf_counter()
            factor.factor(matrix.data)
            fastest = min(fastest, time.perf_counter() - began)
    return fastest * WORK_PER_SECOND / (FLOP_WORK * TIMED_ORDER**3 / 3 + FILL_WORK * TIMED_ORDER**2 / 2)


class Cholesky:
    """For matrices on one `pattern`, which is symmetric, sorted, and has the whole diagonal."""

    def __init__(self, pattern: Csr, hermitian: bool, order: Array | None = None) -> None:
        self.pattern, self.hermitian = pattern, hermitian
        self.size, self.may_dissect = Size(pattern.shape[0], pattern.nnz), cholmod.library() is not None
        self.library = "superlu"
        if has_supernodes(hermitian, pattern.dtype.kind == "c"):
            self.library = "cholmod" if self.may_dissect else "supernodal"
        self._diagonal = np.flatnonzero(pattern.indices == entry_rows(pattern))
        self._is_counted = self.may_dissect  # whether CHOLMOD's last column counts were of `order`
        if self.may_dissect:
            self._solver: Any = cholmod.Cholmod(pattern)
            self.order = self._solver.minimum_degree() if order is None else order
            self.forecast = self._forecast(self._solver.column_counts(self.order))
            return
        self.order = reverse_cuthill_mckee(pattern, symmetric_mode=True) if order is None else order
        counts = _envelope_counts(pattern, self.order)
        if self.library == "supernodal":
            self._solver = Supernodal(pattern)
            self.may_dissect = order is None and float(counts.max()) ** 2 > WIDE_FRONT * pattern.nnz
            if order is None and not self.may_dissect:
                self.order = self._solver.minimum_degree()
            counts = self._solver.column_counts(self.order)
        self.forecast = self._forecast(counts)

    def _forecast(self, counts: Array) -> Forecast:
        """A column of c entries takes c² flops, and the largest update is at most c × c."""
        counts, parts = counts.astype(float), self.pattern.dtype.itemsize // 8
        fill, flops = float(counts.sum()), float(counts @ counts) * parts**2
        serial = self.size.times(LAYOUT_WORK) + FILL_WORK * parts * fill
        if self.library == "superlu":
            needed = SUPERLU_BYTES * parts * fill if fill <= SUPERLU_MOST_FILL else math.inf
            return Forecast(fill, needed, 2 * serial + SUPERLU_SLOWER * FLOP_WORK * flops, 0.0)
        needed = 8 * parts * (SUPERNODE_PADDING * fill + counts.max() ** 2)
        if self.library == "supernodal":  # SciPy's BLAS is not lent the other ranks' cores
            return Forecast(fill, needed + self.size.times(ANALYSIS_BYTES), serial + FLOP_WORK * flops, 0.0)
        return Forecast(fill, needed + self.size.times(ANALYSIS_BYTES), serial, FLOP_WORK * flops)

    def dissect(self) -> None:
        """Take the order of nested dissection if it is better; or without CHOLMOD, a dear minimum degree."""
        if not self.may_dissect:
            return
        self.may_dissect = False
        if self.library == "supernodal":
            self.order = self._solver.minimum_degree()
            self.forecast = self._forecast(self._solver.column_counts(self.order))
            return
        # A dense row joins all parts of the graph, so it is set aside and comes last.
        dense = np.diff(self.pattern.indptr) > DENSE_ROW * math.sqrt(self.size.n)
        kept = np.flatnonzero(~dense)
        rest = cholmod.Cholmod(self.pattern[kept][:, kept]) if dense.any() else self._solver
        if len(kept) and (order := rest.nested_dissection()) is not None:
            order = np.concatenate([kept[order], np.flatnonzero(dense)])
            forecast = self._forecast(self._solver.column_counts(order))
            self._is_counted = forecast.work(1) < self.forecast.work(1)
            if self._is_counted:
                self.order, self.forecast = order, forecast

    def lay_out(self, inverts: bool = True) -> float:
        """Call it before the first `factor`. It returns the bytes needed, which are exact for CHOLMOD."""
        forecast = self.forecast
        is_thin = forecast.dense_work <= THIN_FLOPS * FLOP_WORK * forecast.fill
        if self.library != "cholmod" or (is_thin and self._is_counted and not inverts):
            return forecast.bytes
        numbers = self._solver.analyze(self.order)
        return self.pattern.dtype.itemsize * numbers + self.size.times(ANALYSIS_BYTES)

    def _pivots(self, matrix: Csr) -> tuple[Array, Solve, int] | None:
        """Return the pivots, a solver and the factor's entries, or None unless all pivots are positive."""
        if self.library != "superlu":
            definite = self._solver.factor(matrix.data)
            entries = round(self.forecast.fill)
            return (self._solver.diagonal() ** 2, self._solver.solve, entries) if definite else None
        order, places = self.order, np.argsort(self.order)
        try:
            lu = splu(matrix[order][:, order].tocsc(), "NATURAL", 0, options={"SymmetricMode": True})
        except RuntimeError:  # a column of zeros
            return None
        pivots = lu.U.diagonal().real
        if not (np.array_equal(lu.perm_r, lu.perm_c) and (pivots > 0).all()):
            return None
        return pivots, lambda block: lu.solve(block[order].astype(matrix.dtype))[places], lu.nnz

    def factor(self, values: Array) -> Factors | Failure:
        """Factor the matrix that has these `values` on the pattern."""
        whole = Rows.stacked(MPI.COMM_SELF, self.pattern).with_data(values)
        rows, self._scaling, lost = equilibrated(whole, np.abs(values[self._diagonal]), self.hermitian)
        if (found := self._pivots(rows.csr)) is None:
            # If a shift of the size of rounding mends it, the failure was at an eigenvalue of zero.
            rows.csr.data[self._diagonal] += abs(rows.csr).sum(axis=1).max() / WORST_CONDITION or 1.0
            return "singular" if not self.hermitian or self._pivots(rows.csr) else "indefinite"
        pivots, solve, entries = found
        factors = Factors(
            self.library, float(np.log(pivots).sum()) + lost, False, *measured(rows, solve), entries
        )
        return "singular" if factors.is_singular else factors

    def solve(self, block: Array) -> Array:
        """Return A⁻¹ times columns, after `factor` and before `invert`."""
        scaling = self._scaling[:, None]
        return scaling * self._solver.solve((scaling * block).astype(self.pattern.dtype))

    def with_inverse_errors(self, factors: Factors, entry_error: float) -> Factors:
        """Measure the error of the inverse, after `factor` and before `invert`, on the pattern's own values.

        The worst case is often a thousand times the truth. With F = LL*, a step x ← x − F⁻¹Ax leaves only
        the error of F⁻¹, and its norm in A's inner product is `inverse_error`. The first x has the
        covariance F⁻¹, so the first step also samples the error of the trace. The diagonal of A may itself
        be off by the relative `entry_error`, which no residual shows.
        """
        scaling = self._scaling[:, None]
        x = self._solver.colored(np.random.default_rng(0).standard_normal((self.size.n, ERROR_SAMPLES)))
        weights, norms = (scaling / scaling.max()) ** 2, []
        for step in range(ERROR_STEPS + 1):
            product = scaling * (self.pattern @ (scaling * x))
            norms.append(np.sqrt(np.abs(np.sum(x.conj() * product, axis=0))))
            if step == ERROR_STEPS:
                break
            error = x - self._solver.solve(product)
            if step == 0:
                of_trace = np.abs(np.sum(weights * x.conj() * error, 0) / np.sum(weights * np.abs(x) ** 2, 0))
            x = error
        before, after = np.array(norms[:-1]), np.array(norms[1:])
        of_forms = np.max(after / np.where(before > 0, before, 1.0))
        unseen = ROUNDING + entry_error * factors.inverse_norm
        errors = ERROR_SAFETY * np.array([of_forms, min(of_trace.max(), of_forms)]) + unseen
        return replace(factors, inverse_errors=tuple(errors.tolist()))

    def _congruent_norm(self, change: Csr, x: Array) -> float:
        """Return ‖L⁻¹·C·L⁻*‖ in the Frobenius norm, from the columns x = L⁻*z of white noise z."""
        y = self._scaling[:, None] * (change @ (self._scaling[:, None] * x))
        parts = np.hstack([y.real, y.imag]) if y.dtype.kind == "c" and x.dtype.kind != "c" else y
        return math.sqrt(abs(np.vdot(parts, self._solver.solve(parts))) / x.shape[1])

    def inverse_forms(self, block: Array) -> Array:
        """Return x*A⁻¹x for each column x, after `factor` and before `invert`."""
        return np.linalg.norm(self._solver.whitened(self._scaling[:, None] * block), axis=0) ** 2

    def inverse_at(self, row: Array, column: Array) -> Array:
        """Return these entries of A⁻¹, which must be on the pattern. Call `invert` first."""
        return self._solver.inverse_at(row, column) * self._scaling[row] * self._scaling[column]

    def invert(self, factors: Factors, changes: Sequence[Csr] = ()) -> Inverse:
        """Invert on the pattern, which uses the factor up. The `changes` must be on the pattern.

        The computed inverse is that of A + E, where ‖L⁻¹EL⁻*‖ is ρ, the `inverse_error`. That moves a
        diagonal entry by ρ of itself, and tr(A⁻¹C) by ρ times the nuclear norm of L⁻¹CL⁻*. This norm is at
        most √n times the Frobenius norm, and at most Σ |cᵢⱼ|·√(zᵢᵢ·zⱼⱼ), which also scales the recursion's
        rounding.
        """
        n, ids = self.size.n, np.arange(self.size.n)
        relative, nuclear = factors.inverse_error, []
        if changes:
            x = self._solver.colored(np.random.default_rng(0).standard_normal((n, NORM_SAMPLES)))
            nuclear = [NORM_SAFETY * math.sqrt(n) * self._congruent_norm(change, x) for change in changes]
        self._solver.invert()
        diagonal = self.inverse_at(ids, ids).real
        traces, errors, sizes = [], [], []
        for change, norm in zip(changes, nuclear, strict=True):
            traces.append(np.sum(self.inverse_at(change.indices, entry_rows(change)) * change.data))
            sizes.append(np.sqrt(diagonal) @ (abs(change) @ np.sqrt(diagonal)))
            errors.append(relative * np.fmin(norm, sizes[-1]) + ROUNDING * sizes[-1])
        return Inverse(diagonal, relative, np.array(traces), np.array(errors), np.array(sizes))
