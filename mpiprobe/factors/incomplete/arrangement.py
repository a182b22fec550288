"""A matrix in the order of a parallel elimination, and the numbers that its rows have there.

The rows are eliminated in rounds, in each of which every part has one piece. A piece is padded to whole
panels. A row's position counts through all pieces in that order. Its slot is its row in the blocks of vectors
of the rank that has its part.
"""

from typing import NamedTuple

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.layout import lay_out
from mpiprobe.factors.incomplete.ordering import Local
from mpiprobe.kernels.clusters import Numbering
from mpiprobe.kernels.incomplete import PANEL_WIDTH
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import Halo, even_starts, offsets, starts_of
from mpiprobe.parallel.rows import Rows, make_csr


class Span(NamedTuple):
    """One of this rank's pieces: its `number` among all, its slots, and the `rows` among them."""

    number: int
    first: int
    size: int
    rows: int

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + self.size)


class Arrangement:
    """The order for `rows`, which have a unit diagonal, in `parts`. Calls are collective unless they say not.

    This rank has the rows `ids`, and `count` slots, with the rows `slot_ids`, or -1 for padding. The columns
    of its `matrix` are those slots, and then other ranks' rows, up to `columns`.
    """

    positions: Array  # of each column

    def __init__(self, rows: Rows, parts: int) -> None:
        self.comm, self.n, self.nonzeros, self.parts = rows.comm, rows.n, rows.nonzeros, parts
        self.dealt = even_starts(parts, self.comm.size)
        self._number_rows(lay_out(rows, parts))
        self.ids = self.slot_ids[self.slot_ids >= 0]
        spans = [span for spans in self.rounds for span in spans]
        firsts = offsets([span.rows for span in spans]).tolist()
        # Each piece's rows: in a block, and among `ids`.
        self.slices = [
            (slice(s.first, s.first + s.rows), slice(*firsts[k : k + 2])) for k, s in enumerate(spans)
        ]
        numbering, csr = Numbering(self.count), rows.fetch(self.ids)
        numbering.add(np.where(self.slot_ids >= 0, self.slot_ids, -1 - np.arange(self.count)))
        lengths = np.zeros(self.count, np.int64)
        lengths[self.slot_ids >= 0] = np.diff(csr.indptr)
        self.matrix = Local(offsets(lengths), numbering.add(csr.indices), csr.data)
        self.columns = numbering.count

        self.origin, positions = rows.halo(self.ids), np.empty(rows.count, np.int64)
        positions[self.origin.served] = self.origin.scatter(self.positions[self.slot_ids >= 0])
        ghosts = rows.halo(numbering.ids[self.count :]).gather(positions)
        self.positions = np.concatenate([self.positions, ghosts])
        self.neighbors = self.halo(ghosts)

    def _number_rows(self, rounds: list[list[Array]]) -> None:
        comm, parts, first_part = self.comm, self.parts, self.dealt[self.comm.rank]
        self.rounds: list[list[Span]] = [[] for _ in rounds]
        self.count, table = 0, np.zeros((2, len(rounds) * parts), np.int64)
        for turn, pieces in enumerate(rounds):
            for number, ids in enumerate(pieces, turn * parts + first_part):
                span = Span(int(number), self.count, len(ids) + -len(ids) % PANEL_WIDTH, len(ids))
                table[:, number] = span.size, span.first
                self.count += span.size
                self.rounds[turn] += [span] * bool(len(ids))
        sizes, firsts = all_sum(comm, table)
        self.slot_starts, self.piece_starts = starts_of(comm, self.count), offsets(sizes)
        owners = np.repeat(np.arange(comm.size), np.diff(self.dealt))
        self._shifts = np.tile(self.slot_starts[owners], len(rounds)) + firsts - self.piece_starts[:-1]
        self.slot_ids, self.positions = np.full(self.count, -1), np.empty(self.count, np.int64)
        for turn, spans in enumerate(self.rounds):
            for span in spans:
                self.slot_ids[span.slots][: span.rows] = rounds[turn][span.number % parts - first_part]
                self.positions[span.slots] = self.piece_starts[span.number] + np.arange(span.size)

    def pieces_of(self, positions: Array) -> Array:
        """Return the number of each position's piece. Not collective."""
        return np.searchsorted(self.piece_starts, positions, side="right") - 1

    def slots_of(self, positions: Array) -> Array:
        """Return each position's slot, counted from this rank's first through all ranks. Not collective."""
        return positions + self._shifts[self.pieces_of(positions)] - self.slot_starts[self.comm.rank]

    def halo(self, positions: Array) -> Halo:
        return Halo(self.comm, self.slot_starts, self.slots_of(positions) + self.slot_starts[self.comm.rank])

    def diagonal(self) -> Array:
        """Return the place of each row's diagonal entry among the entries of `matrix`. Not collective."""
        indptr, indices, _ = self.matrix
        return np.flatnonzero(indices == np.repeat(np.arange(self.count, dtype=np.int32), np.diff(indptr)))

    def at_origin(self, values: Array) -> Array:
        """Return `values`, which have the rows `ids`, in the matrix's own layout."""
        return self.origin.collected(values)

    def arranged(self, rows: Rows) -> Array:
        """Return the values for `matrix` of `rows`, which have the pattern and layout of the first."""
        return rows.fetch(self.ids).data

    def entry_halo(self, rows: Rows) -> Halo:
        """Return the exchange between the entries of `matrix` and those of `rows`, as in `arranged`."""
        starts = starts_of(self.comm, rows.csr.nnz)
        numbers = np.arange(*starts[self.comm.rank : self.comm.rank + 2])
        listed = make_csr(rows.csr.indptr, rows.csr.indices, numbers, rows.n)
        return Halo(self.comm, starts, self.arranged(rows.holding(listed)))
