"""A square matrix, checked, and what one pass over it tells."""

from functools import cached_property

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.functions import EPSILON, Box
from mpiprobe.graph import Graph
from mpiprobe.kernels.entries import survey
from mpiprobe.parallel.collective import all_any, all_max, all_min, all_sum, refuse_any
from mpiprobe.parallel.rows import Rows, entry_rows

ROUNDING_ASYMMETRY = 1e-13  # of a row's absolute sum, once the diagonal is scaled to 1
SINGLE_ROUNDING = 8 * float(np.finfo(np.float32).eps)  # of an entry that a few float32 operations have formed
DISC_ROUNDS, DISC_GAIN = 30, 1e-3  # a round that moves an end by less, in radii, is the last


def require_finite(rows: Rows, what: str = "the matrix") -> None:
    """Collective. Refuse NaN and infinity, naming the entry."""
    message = None
    if not np.isfinite(rows.csr.data).all():
        at = np.flatnonzero(~np.isfinite(rows.csr.data))[0]
        row, column = rows.first + entry_rows(rows.csr)[at], rows.csr.indices[at]
        message = (
            f"{what} has {rows.csr.data[at]} at ({row}, {column}), counted from 0; entries must be finite"
        )
    refuse_any(rows.comm, message)


def require_square(rows: Rows) -> None:
    if rows.n != rows.csr.shape[1]:
        raise InputError(f"the matrix is {rows.n} x {rows.csr.shape[1]}, and f(A) needs a square one")
    if not rows.n:
        raise InputError("the matrix is empty: it has no rows")


class Matrix:
    """Construction and the cached properties are collective.

    `like` is a matrix with much the same graph, whose row order this one shares. `input_rounding` is
    the relative error of entries that came in less than double precision, and otherwise 0.
    """

    def __init__(self, rows: Rows, like: "Matrix | None" = None, input_rounding: float = 0.0) -> None:
        require_square(rows)
        require_finite(rows)
        self.comm, self.n = rows.comm, rows.n
        self.input_rounding: float = input_rounding if like is None else like.input_rounding
        self._like = None if like is None else like.graph
        self._survey(rows.without_zeros())
        if not np.isfinite(self.norm):
            raise InputError("the row sums of the matrix overflow; scale it down")
        self.symmetrized = not self.hermitian and self._is_hermitian_to_rounding(input_rounding)
        if self.symmetrized:
            self._survey(self.rows.hermitian_part())

    def _survey(self, rows: Rows) -> None:
        self.rows, self.nonzeros = rows, rows.nonzeros
        self.diagonal, self.radii, band, hashes = survey(
            rows.indptr, rows.csr.indices, rows.csr.data, rows.first
        )
        self.pattern, self.fingerprint, flipped = all_sum(self.comm, np.array(hashes, np.uint64)).tolist()
        self.hermitian = self.fingerprint == flipped
        self.bandwidth = int(all_max(self.comm, band))
        self.norm = all_max(self.comm, np.abs(self.diagonal) + self.radii)

    def _is_hermitian_to_rounding(self, input_rounding: float) -> bool:
        """Compare each gap aᵢⱼ − āⱼᵢ with sizes that D·A·D scales alike, so that units do not decide.

        One is the entry itself. The other is √|aᵢᵢaⱼⱼ|, since an entry may be what cancellation has left.
        """
        rows, roots = self.rows, np.sqrt(np.abs(self.diagonal))
        gaps = abs(rows.csr - rows.transposed().csr.conj())
        gaps = gaps - max(ROUNDING_ASYMMETRY, input_rounding) * abs(rows.csr)
        gaps.data[gaps.data < 0] = 0.0
        gaps.eliminate_zeros()
        if not all_any(self.comm, gaps.nnz > 0):
            return True
        # A large diagonal entry must not excuse asymmetry among small neighbors, nor a tiny one any at all.
        links = rows.off_diagonal()
        owners = entry_rows(links.csr)
        with np.errstate(all="ignore"):
            couplings = np.abs(links.csr.data) / roots[owners] / links.at_columns(roots)
        sums = np.bincount(owners, np.fmin(couplings, 1.0), rows.count)
        shares = ROUNDING_ASYMMETRY * sums + input_rounding * np.minimum(sums, 1.0)
        allowed = (shares * roots)[entry_rows(gaps)] * rows.holding(gaps).at_columns(roots)
        return not all_any(self.comm, np.any(gaps.data > allowed))

    @cached_property
    def graph(self) -> Graph:
        rows = self.rows
        if not self.hermitian:
            ones = rows.with_data(np.ones(rows.csr.nnz, np.int8))
            rows = ones.holding(ones.csr + ones.transposed().csr)
        loops = self.diagonal != 0
        return Graph(self.comm, rows.starts, rows.csr, loops, self.bandwidth, self.pattern, self._like)

    @cached_property
    def box(self) -> Box:
        """Return a rectangle around the numerical range, by Gershgorin's theorem."""
        if self.hermitian:
            return Box(*self._interval(self.diagonal.real, self.radii))
        adjoint = self.rows.transposed().csr.conj()
        sides = []
        for sign, centers in ((1, self.diagonal.real), (-1, self.diagonal.imag)):
            part = self.rows.holding(0.5 * self.rows.csr + 0.5 * sign * adjoint)
            sides += self._scaled_interval(centers, part)
        return Box(*sides)

    @cached_property
    def diagonal_range(self) -> Array:
        """Collective on first use. Return the least and the greatest real part on the diagonal."""
        return np.array([all_min(self.comm, self.diagonal.real), all_max(self.comm, self.diagonal.real)])

    def _scaled_interval(self, centers: Array, part: Rows) -> list[float]:
        """Bound by the discs of X⁻¹·part·X. A few rounds find a diagonal X that shrinks those of hubs."""
        local, ghosts = part.localized()
        links, halo, ends = abs(local), part.halo(ghosts), []
        links.data[links.indices == entry_rows(links)] = 0.0
        for side in range(2):
            x, end = np.ones(part.count), np.inf
            for _ in range(DISC_ROUNDS):
                radii = links @ np.concatenate([x, halo.gather(x)]) / x
                before, end = end, self._interval(centers, radii)[side]
                if abs(end - before) <= DISC_GAIN * all_max(self.comm, radii):
                    break
                # A disc with room to spare grows, and so lets its neighbors' shrink.
                room = np.maximum(np.abs(end - centers), np.finfo(float).tiny)
                x *= np.sqrt(np.clip(radii / room, DISC_GAIN, 1.0))
            ends.append(end)
        return ends

    def _interval(self, centers: Array, radii: Array) -> list[float]:
        # The sums were rounded, and the interval must not come out too small.
        radii = radii * (1 + EPSILON * (np.diff(self.graph.csr.indptr) + 2))
        radii += EPSILON * np.abs(centers) * (radii > 0)
        return [all_min(self.comm, centers - radii), all_max(self.comm, centers + radii)]
