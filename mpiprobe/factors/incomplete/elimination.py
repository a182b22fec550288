"""The elimination of an arranged matrix, round by round: for the first time, again, and backward."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.arrangement import Arrangement, Span
from mpiprobe.factors.incomplete.tails import Shipment, Tails, demoted
from mpiprobe.kernels.clusters import Numbering
from mpiprobe.kernels.incomplete import BATCHES, PANEL_WIDTH, Piece
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum, fail_together
from mpiprobe.parallel.exchange import offsets
from mpiprobe.parallel.rows import index_type

HEAD_START = 0.2  # of the updates allowed, for the first rows may be the dearest
WHOLLY_CAUTIOUS = 0.2  # the safety of a rule from which no dropped fill may cause a breakdown

Report = Callable[[int, int], None]  # takes this rank's rows that are done, and all of them


class BadPivot(Exception):
    """A pivot was not positive. Its argument tells whether it was within rounding of zero."""


class TooLarge(Exception):
    """A factor was given up, when its fullest part was on course for these bytes and updates."""


@dataclass
class Task:
    """A piece with its place: `ghosts` are positions, and the matrix's `links` to them have the `places`.

    `imports` has the piece's runs of the rows that arrive from earlier rounds.
    """

    span: Span
    piece: Piece
    ghosts: Array
    links: Array
    places: Array
    imports: list[slice]
    tail_rows: int = 0


def _joined(parts: list[Array], *row_shape: int, dtype: Any = np.int64) -> Array:
    return np.concatenate([np.empty((0, *row_shape), dtype), *parts])


def _carried(old: Array, kept: Array, new: list[Array]) -> Array:
    """Return the rows of `old` that are `kept`, and then the `new` ones."""
    count = np.count_nonzero(kept)
    result = np.empty((count + sum(map(len, new)), *old.shape[1:]), old.dtype)
    np.take(old, np.flatnonzero(kept), axis=0, out=result[:count], mode="clip")  # "raise" would make a copy
    np.concatenate([old[:0], *new], out=result[count:])
    return result


class Elimination:
    """The pieces of the factor of `order.matrix`, with sums of `dtype`. All calls are collective.

    `rule` has the kernel's thresholds. No part may take more than the `limits` in bytes and in updates.
    Only with `retain` can it `replay` and `reverse`. It raises BadPivot or TooLarge.
    """

    def __init__(
        self,
        order: Arrangement,
        rule: dict[str, float],
        dtype: Any,
        limits: tuple[float, float],
        retain: bool,
        bits: int,
        report: Report,
    ) -> None:
        self.order, self.dtype, self._rule, self._report = order, np.dtype(dtype), rule, report
        self.added = (order.slot_ids < 0).astype(float)  # the identity fills the padding
        self.rounds: list[list[Task]] = []
        self._shipments: list[Shipment] = []
        self._orders: list[Array | None] = []  # of each round's new tails, as they join the earlier ones
        tails, values = self._tails([], []), self._tail_values([])
        for turn, spans in enumerate(order.rounds):
            shipment = Shipment(order, tails, turn)
            self.rounds.append(tasks := [self._task(span, shipment, retain, bits) for span in spans])
            del shipment.positions, shipment.sizes
            found = self._run(tasks, shipment.send(values), limits, replay=False)
            new, is_cautious = self._tails(tasks, found), rule["safety"] > 0 and order.parts > 2
            new, moved = (
                demoted(new, order.parts, len(order.rounds), rule["safety"] >= WHOLLY_CAUTIOUS)
                if is_cautious and len(new.panels)
                else (new, None)
            )
            tails = Tails(
                *(_carried(old, shipment.kept, [more]) for old, more in zip(tails, new, strict=True))
            )
            values = self._carried_values(values, shipment.kept, found, moved)
            del found, new
            if values.nbytes > memory.NEGLIGIBLE and not retain:
                memory.give_back()  # the panels that made these tails are freed, and sending them takes room
            if retain:
                self._shipments.append(shipment)
                self._orders.append(moved)

    @property
    def tasks(self) -> Iterator[Task]:
        return (task for tasks in self.rounds for task in tasks)

    def _tails(self, tasks: list[Task], found: list[tuple[Array, ...]]) -> Tails:
        panels, positions, pieces, kind = [], [], [], index_type(self.order.piece_starts[-1])
        for task, (panel, row, *_) in zip(tasks, found, strict=True):
            ghost = row - task.span.size
            panels.append(panel + task.span.first // PANEL_WIDTH)
            positions.append(task.ghosts.astype(kind)[ghost])
            pieces.append(self.order.pieces_of(task.ghosts).astype(np.int32)[ghost])
        major = _joined([tails[2] for tails in found], dtype=bool)
        return Tails(
            _joined(panels, dtype=np.int32),
            _joined(positions, dtype=kind),
            _joined(pieces, dtype=np.int32),
            major,
        )

    def _tail_values(self, found: list[tuple[Array, ...]]) -> Array:
        return _joined([tails[3] for tails in found], PANEL_WIDTH, dtype=self.dtype)

    def _carried_values(
        self, old: Array, kept: Array, found: list[tuple[Array, ...]], moved: Array | None
    ) -> Array:
        new = [tails[3] for tails in found]
        return _carried(old, kept, new if moved is None else [self._tail_values(found)[moved]])

    def _task(self, span: Span, shipment: Shipment, retain: bool, bits: int) -> Task:
        """Number the piece's rows: its own, and then the later ones that the matrix or a tail links to it."""
        order, (indptr, indices, _) = self.order, self.order.matrix
        shares = shipment.shares.get(span.number, [])
        sizes = _joined([shipment.sizes[share.parcels] for share in shares], 2)
        positions = _joined([shipment.positions[share.rows] for share in shares])

        links = order.positions >= order.piece_starts[(span.number // order.parts + 1) * order.parts]
        if links.any():
            used = np.zeros(order.columns, bool)
            used[indices[indptr[span.first] : indptr[span.first + span.size]]] = True
            links &= used
        links, numbering = np.flatnonzero(links), Numbering(span.size)
        numbering.add(order.positions[span.slots])
        places, rows = numbering.add(order.positions[links]), numbering.add(positions)
        rising = np.argsort(numbering.ids).astype(np.int32)
        ranks = np.empty_like(rising)
        ranks[rising] = np.arange(len(rising))

        piece = Piece(span.size, len(ranks), offsets(sizes.ravel()), ranks[rows], self.dtype, retain, bits)
        imports = [share.rows for share in shares]
        return Task(span, piece, numbering.ids[rising[span.size :]], links, ranks[places], imports)

    def _inputs(self, task: Task) -> tuple[tuple[Array, ...], Array, Array]:
        """Return the piece's rows of the matrix, its number for each column, and what its diagonal gets."""
        span, (indptr, indices, data) = task.span, self.order.matrix
        places = np.full(self.order.columns, -1, np.int32)
        places[span.slots], places[task.links] = np.arange(span.size), task.places
        added = np.concatenate([self.added[span.slots], np.zeros(len(task.ghosts))])
        return (indptr[span.first :], indices, data), places, added

    def _course(self, running: Piece) -> Array:
        """Return the share of this rank's rows that is done, and a part's bytes and updates so far."""
        order, pieces = self.order, [task.piece for task in self.tasks]
        done = sum(piece.done for piece in pieces)
        self._report(done, order.count)
        used = sum(piece.peak_bytes if piece is running else piece.bytes for piece in pieces)
        parts = np.diff(order.dealt)[order.comm.rank]
        return np.array([done / order.count, used / parts, sum(piece.updates for piece in pieces) / parts])

    def _run(
        self, tasks: list[Task], inbox: Array, limits: tuple[float, float], replay: bool
    ) -> list[tuple[Array, ...]]:
        """Eliminate this rank's pieces of one round, and return what `Piece.finish` does for each."""
        comm, found, amounts = self.order.comm, [], []
        failures, course = np.zeros(2, int), np.zeros(2)
        with fail_together(comm):
            for task in tasks:
                piece, (matrix, places, added) = task.piece, self._inputs(task)
                piece.begin(matrix, places, added, [inbox[at] for at in task.imports], self._rule, replay)
                if task is tasks[-1]:
                    del inbox
                is_running = True
                while is_running and not course.any():
                    is_running = piece.advance()
                    if not replay:
                        done, size, updates = self._course(piece)
                        if size > limits[0] or updates > limits[1] * min(done + HEAD_START, 1):
                            course = np.array([size, updates]) / done
                if piece.broke_down or course.any():
                    failures += piece.broke_down, piece.imprecise
                    break
                found.append(piece.finish())
                task.tail_rows = len(found[-1][0])
                self.added[task.span.slots] = added[: task.span.size]
                amounts.append(added[task.span.size :])
        broken, imprecise, too_large = all_sum(comm, [*failures, int(course.any())])
        if broken:
            raise BadPivot(imprecise == broken)
        if too_large:
            raise TooLarge(*(all_max(comm, rate) for rate in course))
        if self._rule["safety"] and not replay:
            halo = self.order.halo(_joined([task.ghosts for task in tasks]))
            np.add.at(self.added, halo.served, halo.scatter(_joined(amounts, dtype=float)))
        return found

    def replay(self) -> None:
        """Eliminate the present values of `order.matrix` on the kept rows, with the same additions."""
        values = self._tail_values([])
        for tasks, shipment, moved in zip(self.rounds, self._shipments, self._orders, strict=True):
            found = self._run(tasks, shipment.send(values), (math.inf, math.inf), replay=True)
            values = self._carried_values(values, shipment.kept, found, moved)

    def reverse(self, seeds: list[Array], entries: Array) -> None:
        """Add the derivative of log det LLᵀ and of what gave the tasks' `seeds` to `entries`, by batches.

        The elimination reads one of each two mirrored entries, and that one gets the derivative by both.
        """
        seeds = list(seeds)
        carried = np.zeros((0, BATCHES * PANEL_WIDTH), self.dtype)
        for tasks, shipment, moved in [*zip(self.rounds, self._shipments, self._orders, strict=True)][::-1]:
            kept, tails = np.split(carried, [np.count_nonzero(shipment.kept)])
            if moved is not None:
                tails[moved] = tails.copy()
            inbox = np.empty((shipment.count, BATCHES * PANEL_WIDTH), self.dtype)
            with fail_together(self.order.comm):
                for task in reversed(tasks):
                    tails, own = np.split(tails, [len(tails) - task.tail_rows])
                    found = task.piece.reverse(*self._inputs(task), seeds.pop(), own, entries)
                    for at in task.imports:
                        inbox[at], found = np.split(found, [at.stop - at.start])
            carried = shipment.send_back(inbox, kept)
