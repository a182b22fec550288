"""The block engine: many Lanczos recurrences in one pass over a Hermitian matrix."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mpiprobe.aliases import Array, Csr
from mpiprobe.functions import Box
from mpiprobe.kernels.recurrence import Operator, aligned_zeros, blend, vector_bits, widths
from mpiprobe.krylov.engine import Engine, Fill, Job, real_form, scale_of
from mpiprobe.krylov.lanczos import LanczosRecurrence
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import offsets
from mpiprobe.parallel.groups import Group
from mpiprobe.parallel.rows import Rows, entry_rows

TILE = 2048  # rows whose neighbors stay in a core's own cache
ROW_WORK, ENTRY_WORK, CALL_WORK = 0.4, 0.1, 2e3  # of a step, for each vector of a full block
VECTOR_WORK = 1e5  # Python's share of a vector's set-up and checks
PRODUCT_FACTOR = 2.3  # f(A)v runs the recurrence twice, and adds up its vectors
FULL_BLOCK = 12  # vectors; a narrower block wastes its pass over A
FEWEST_SINGLES = 8  # the narrowest block of floats
LINE_OF_SINGLES = 16  # a cache line; on many rows, a wider block gains less than its fresh pages cost
MANY_ROWS = 100_000  # on a rank; with fewer, the messages of a step take a noticeable time
THIN_HALO = 20  # bandwidths of rows on a rank


def _visit(csr: Csr) -> tuple[Array, Array]:
    """Return runs of rows in the order of the visit, and each column's tile.

    A stencil whose planes outgrow the cache is swept in strips across the planes.
    """
    rows = csr.shape[0]
    sample = csr[np.linspace(0, rows - 1, min(rows, 256)).astype(int)]
    centers = np.linspace(0, rows - 1, sample.shape[0]).astype(int)[entry_rows(sample)]
    spans, counts = np.unique(np.abs(sample.indices - centers), return_counts=True)
    common = spans[counts > sample.shape[0]]
    plane = int(np.median(common[common > 0.9 * common.max()])) if len(common) else 0
    tile = np.zeros(csr.shape[1], np.int32)
    if plane < 2 * TILE:
        begins = np.arange(0, rows, TILE)
        ends = begins + TILE
    else:
        length = math.ceil(plane / round(plane / TILE))
        tile[:rows] = np.resize(np.arange(plane, dtype=np.int32) // length, rows)
        planes = np.arange(0, rows, plane)
        begins = np.arange(0, plane, length)[:, None] + planes
        ends = np.minimum(begins + length, planes + plane)
    tile[rows:] = np.iinfo(np.int32).max  # ghosts arrive after the pass
    return np.minimum(np.column_stack([begins.ravel(), ends.ravel()]), rows), tile


def _ghost_operator(csr: Csr, bits: int) -> Operator | None:
    """Return the entries in ghost columns, arranged so that `form` adds their part of y'Ay."""
    rows = csr.shape[0]
    at = np.flatnonzero(csr.indices >= rows) if csr.shape[1] > rows else np.empty(0, int)
    if not len(at):
        return None
    lengths = np.bincount(np.searchsorted(csr.indptr, at, side="right") - 1, minlength=rows)
    runs = np.flatnonzero(lengths)[:, None] + [0, 1]
    tile = (np.arange(csr.shape[1]) < rows).astype(np.int32)
    # `form` counts each entry twice, for its mirror image; here that is another rank's.
    return Operator(offsets(lengths), csr.indices[at].astype(np.int32), 0.5 * csr.data[at], runs, tile, bits)


class BlockRecurrence(LanczosRecurrence):
    """Keeps two blocks, whatever the steps.

    A complex Hermitian matrix runs as the real symmetric one of twice its order.
    """

    def __init__(self, rows: Rows, norm: float, width: int, bits: int | None = None) -> None:
        self._bits = bits = bits or vector_bits()[0]
        self._widths = [w for w in widths(bits) if w <= width]
        super().__init__(self._widths[-1])
        self._comm, self._count, self._parts = rows.comm, rows.count, 2 if rows.is_complex else 1
        self._order = rows.n
        csr, ghosts = rows.localized()
        self._halo = rows.halo(ghosts)
        if rows.is_complex:
            csr = real_form(csr)
        self._owned, self._size = csr.shape
        self._scale = scale_of(norm)
        indices = csr.indices.astype(np.int32, copy=False)
        self._operator = Operator(csr.indptr.astype(np.int64), indices, csr.data, *_visit(csr), bits)
        self._ghost_operator = _ghost_operator(csr, bits)

    def _block(self, name: str, width: int) -> Array:
        # The bits that another precision left may read as NaN, which even a factor of zero would keep.
        if name not in self._storage or self._storage[name].dtype != self._dtype:
            self._storage.pop(name, None)
            self._storage[name] = aligned_zeros(self._size + 1, self.width, self._dtype).reshape(-1)
        return self._storage[name][: self._size * width].reshape(self._size, width)

    def _exchange(self, block: Array) -> None:
        if self._comm.size > 1:
            whole_rows = block.reshape(-1, self._parts * block.shape[1])
            self._halo.gather(whole_rows[: self._count], out=whole_rows[self._count :])

    def _start(self) -> tuple[Array, Array]:
        width = next(w for w in self._widths if w >= self._lanes)
        x, y = self._block("x", width), self._block("y", width)
        if self._parts == 1:
            self._fill(x[: self._owned])
        else:
            vectors = np.empty((self._count, width), complex)
            self._fill(vectors)
            x[: self._owned : 2], x[1 : self._owned : 2] = vectors.real, vectors.imag
        self._exchange(x)
        return x, y

    def _finish_sums(self, block: Array, sums: Array) -> tuple[Array, Array]:
        """Return the squared lengths and Rayleigh quotients of a block whose ghosts are current."""
        if self._ghost_operator is not None:
            across = aligned_zeros(2, block.shape[1])
            self._ghost_operator.form(block, across)
            sums[1] += across[1]
        squares, forms = all_sum(self._comm, sums)
        sums[:] = 0.0
        return squares, forms / np.where(squares > 0, squares, 1.0)

    def _first_sums(self, x: Array) -> tuple[Array, Array]:
        self._sums = aligned_zeros(2, x.shape[1])
        self._operator.form(x, self._sums)
        return self._finish_sums(x, self._sums)

    def _step(self, x: Array, y: Array, factors: Array) -> tuple[Array, Array]:
        self._operator.step(x, y, factors, self._sums)
        self._exchange(y)
        return self._finish_sums(y, self._sums)

    def _total(self, width: int) -> Array:
        return self._block("total", width)

    def _add_first(self, total: Array, weights: Array) -> None:
        """Two at a time, which halves the passes over `total`."""
        (x, y), width = self._start(), total.shape[1]
        sums, factors = aligned_zeros(2, width), aligned_zeros(5, width)
        if len(weights) == 1:
            blend(total, np.ones(width), total, weights[0], x)
        for k in range(1, len(weights)):
            factors[:3], factors[3], factors[4] = self._factors[k - 1], k % 2 * weights[k - 1], weights[k]
            self._operator.step(x, y, factors, sums, total if k % 2 or k + 1 == len(weights) else None)
            self._exchange(y)
            self.matvecs += self._lanes
            x, y = y, x

    def _as_vectors(self, total: Array) -> Array:
        total = total[: self._owned]
        return total if self._parts == 1 else total[::2] + 1j * total[1::2]


class SingleRecurrence(BlockRecurrence):
    """Runs on the pattern of another, with blocks of floats and sums in double. It gives no f(A)v.

    The `interval` of the eigenvalues is moved to within [−1, 1], so the rounding follows its width, and not
    the norm. The two share their memory, so one must finish its batch before the other starts.
    """

    _dtype = np.float32

    def __init__(self, double: BlockRecurrence, interval: Box) -> None:
        vars(self).update(vars(double), matvecs=0, _scale=1.0)
        widest = max(2 * double.width, FEWEST_SINGLES)
        if self._order > MANY_ROWS:  # the same in every group
            widest = min(widest, LINE_OF_SINGLES)
        self._widths = [w for w in widths(self._bits, True) if w <= widest]
        self.width = self._widths[-1]
        self._center = (interval.left + interval.right) / 2
        self._unit = scale_of(interval.right - self._center)
        self._operator = self._operator.in_single(self._center, self._unit)
        if self._ghost_operator is not None:
            self._ghost_operator = self._ghost_operator.in_single(0.0, self._unit)

    def grow(self, fill: Fill, lanes: int, schedule: Iterable[int]) -> Iterator[Tridiagonal]:
        for run in super().grow(fill, lanes, schedule):
            yield replace(run, alpha=self._center + self._unit * run.alpha, beta=self._unit * run.beta)


class BlockEngine(Engine):
    name, most_steps, keeps_basis = "block", 20_000, False

    def start(self, group: Group, width: int) -> BlockRecurrence:
        return BlockRecurrence(group.rows, self.matrix.norm, width, group.bits)

    def step_work(self, steps: Any = 0) -> float:
        return ROW_WORK * self.matrix.n + ENTRY_WORK * self.matrix.nonzeros + CALL_WORK

    def vector_work(self, steps: Any, products: bool) -> Any:
        return steps * self.step_work() * (PRODUCT_FACTOR if products else 1) + VECTOR_WORK

    def check_growth(self) -> float:
        """A check costs about VECTOR_WORK, so cheap steps are checked seldom."""
        return (
            1.05 if self.step_work() > 5 * VECTOR_WORK else 1.2 if self.step_work() > VECTOR_WORK / 2 else 1.4
        )

    def columns(self, job: Job, width: int) -> int:
        return width * (2 + 2 * job.products + self.matrix.rows.is_complex)

    def matvecs(self, steps: int, products: bool) -> int:
        return steps + max(steps - 3, 0) * products

    def fewest_lanes(self, group_size: int) -> int:
        cheap_halo = self.matrix.n / (2 * group_size) >= max(MANY_ROWS, THIN_HALO * self.matrix.bandwidth)
        return FULL_BLOCK if cheap_halo else 1
