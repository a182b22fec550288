"""The reduction to a sparse approximation of f(A), and the size that it will have."""

from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.apriori import Target
from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import Function
from mpiprobe.kernels.entries import fill
from mpiprobe.kernels.walks import Walker
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_norm, fail_together
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.parallel.graph import neighborhood
from mpiprobe.parallel.rows import Rows, index_type, make_csr
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.units import show_bytes

SAMPLED_ROWS = 200
COPIES = 2.2  # the Mat, and the copy that is written to a file
REAL_BYTES, COMPLEX_BYTES = 12, 20  # of an entry with its column
HERMITIAN_COPIES = 3  # the entries, their mirror image, and the sum
MOST_ENTRIES = 2**31 - 1
RENUMBER_CHUNK = 1 << 16


class Balls:
    """The rows within `distance` of each of this rank's rows. All calls are collective."""

    def __init__(self, graph: Rows, distance: int) -> None:
        self.graph, self.distance = graph, min(distance, graph.n)
        near = neighborhood(graph, self.distance)
        self.walker, self.ghosts = Walker(near.indptr, near.indices), near.ghosts

    def entries(self, distance: int) -> float:
        """Not collective. Estimate this rank's entries from a sample of rows."""
        count = self.graph.count
        centers = np.random.default_rng(0).choice(count, min(count, SAMPLED_ROWS), replace=False)
        sizes = self.walker.sizes(centers.astype(np.int32), min(distance, self.distance))
        return float(sizes.mean()) * count if count else 0.0

    def require_room(self, entry_bytes: int) -> float:
        """Return the bytes that the busiest rank needs."""
        comm = self.graph.comm
        entries = all_max(comm, self.entries(self.distance))
        if COPIES * entry_bytes * entries < memory.NEGLIGIBLE:
            return 0.0
        room = memory.room(comm)
        most = min(memory.USABLE * room / (COPIES * entry_bytes), MOST_ENTRIES)
        if entries <= most:
            return COPIES * entry_bytes * entries
        fits, fails = 0, self.distance
        while fails - fits > 1:
            middle = (fits + fails) // 2
            fits, fails = (middle, fails) if all_max(comm, self.entries(middle)) <= most else (fits, middle)
        raise DoesNotFit(
            f"at distance {self.distance} a rank would hold about {entries:,.0f} entries of the "
            f"approximation, in {show_bytes(COPIES * entry_bytes * entries)} of memory, and "
            f"{show_bytes(room)} is free; the largest distance that fits is {fits}, or use more nodes"
        )


class Pattern(Reduction):
    """The entries of f(A) within a distance. Its one quantity is the Frobenius norm.

    After probing it may take the `hermitian` part, `drop` the entries smaller than a limit, and keep
    `only` those on a pattern of ones.
    """

    target: Target = "approx"
    needs_decay = True
    reach = 2

    def __init__(
        self, context: Context, f: Function, hermitian: bool, drop: float, only: Rows | None = None
    ) -> None:
        super().__init__(context, [f])
        self.hermitian, self.drop, self._only = hermitian, drop, only

    def reserve(self, problem: Problem, distance: int) -> None:
        self._is_complex = problem.matrix.rows.is_complex or self.functions[0].is_complex
        entry_bytes = COMPLEX_BYTES if self._is_complex else REAL_BYTES
        with self.context.clock.timing("assemble"):
            self._balls = Balls(problem.graph, distance)
            self.spare = self._balls.require_room(entry_bytes * (HERMITIAN_COPIES if self.hermitian else 1))

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        self._layout = rows = problem.graph
        self._scaling = problem.scaling
        balls, probes = self._balls, super().begin(problem, coloring, seed)
        with self.context.clock.timing("assemble"):
            self._ids = np.concatenate([rows.ids, balls.ghosts])
            self._labels = np.concatenate([coloring.labels, rows.halo(balls.ghosts).gather(coloring.labels)])
            self._signs = probes.signs(0, self._ids)
            with fail_together(self.comm):
                expected = int(1.05 * balls.entries(balls.distance))
                self._indptr, self._indices = balls.walker.balls(
                    rows.count, balls.distance, self._ids, expected
                )
                # Probing sets every entry; only a checkpoint sees them before that.
                allocate = np.empty if self.context.checkpoint.folder is None else np.zeros
                self._data = allocate(len(self._indices), complex if self._is_complex else float)
        del self._balls
        return probes

    def add(self, batch: range, rows: Array, block: Array) -> None:
        ((_, lanes),) = self.probes.lanes(batch)
        fill(self._indptr, self._indices, self._data, rows, block, lanes[self._labels], self._signs)

    def arrays(self) -> dict[str, Array]:
        return {"entries": self._data}

    def restore(self) -> None:
        first = starts_of(self.comm, len(self._data))[self.comm.rank]
        self._data = self.context.checkpoint.read("entries", int(first), len(self._data))

    def estimate(self, probing: ProbingPass) -> Estimate:
        """Its value is left to `finish`."""
        outcome, none = probing.outcome, np.zeros(1)
        errors = np.hypot.reduce([outcome.errors, outcome.rounding], axis=1)
        truncation, rounding = probing.problem.heaviest() * errors
        return Estimate(none, none, truncation, rounding, none, none)

    def _take(self) -> Rows:
        """Hand over the approximation. After this, a checkpoint can only hold what it held before."""
        rows, ids = self._layout, self._ids.astype(index_type(self._layout.n))
        indices = self._indices.astype(ids.dtype, copy=False)
        if rows.count < rows.n:
            for begin in range(0, len(indices), RENUMBER_CHUNK):
                piece = indices[begin : begin + RENUMBER_CHUNK]
                piece[:] = ids.take(piece) if piece.max() >= rows.count else piece + rows.first
        result = rows.holding(make_csr(self._indptr, indices, self._data, rows.n))
        self.context.checkpoint.source = None
        del self._indices, self._data
        return result

    def finish(self, estimate: Estimate) -> Estimate:
        """Taking the Hermitian part adds no error to that of a Hermitian f(A); dropping adds its norm."""
        with self.context.clock.timing("assemble"):
            rows = self._take()
            if self._scaling is not None:
                rows = rows.scaled(self._scaling, self._scaling)
            if self.hermitian:
                rows = rows.hermitian_part()
            if self._only is not None:
                rows = rows.holding(rows.csr.multiply(self._only.csr))
            if self.drop:
                small = np.abs(rows.csr.data) < self.drop
                dropped = all_norm(self.comm, rows.csr.data[small])
                estimate = replace(estimate, truncation=estimate.truncation + dropped)
                rows.csr.data[small] = 0
                rows.csr.eliminate_zeros()
        return replace(estimate, value=np.array([all_norm(self.comm, rows.csr.data)]), entries=rows)
