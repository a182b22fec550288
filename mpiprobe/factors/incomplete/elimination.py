"""The elimination of an arranged matrix, round by round: for the first time, again, and backward."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.arrangement import Arrangement, Span
from mpiprobe.factors.incomplete.tails import Shipment, Tails, run_starts
from mpiprobe.kernels.incomplete import BATCHES, PANEL_WIDTH, Piece
from mpiprobe.parallel.collective import all_max, all_sum, fail_together
from mpiprobe.parallel.rows import distinct

HEAD_START = 0.2  # of the updates allowed, for the first rows may be the dearest

Report = Callable[[int, int], None]  # takes this rank's rows that are done, and all of them


class BadPivot(Exception):
    """A pivot was not positive. Its argument tells whether it was within rounding of zero."""


class TooLarge(Exception):
    """A factor was given up, when its fullest part was on course for these bytes and updates."""


@dataclass
class Task:
    """A piece with its place: `ghosts` are positions, and the matrix's `links` to them have the `places`.

    `imports` has the piece's share of what arrived from each earlier round.
    """

    span: Span
    piece: Piece
    ghosts: Array
    links: Array
    places: Array
    imports: list[Array]
    tail_rows: int = 0


def _joined(parts: list[Array], *row_shape: int, dtype: Any = np.int64) -> Array:
    return np.concatenate([np.empty((0, *row_shape), dtype), *parts])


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
        inbox: list[Array] = []
        for spans in order.rounds:
            self.rounds.append(tasks := [self._task(span, retain, bits) for span in spans])
            found = self._run(tasks, inbox, limits, replay=False)
            tails = Tails(
                _joined(
                    [
                        order.positions[t.span.first + PANEL_WIDTH * f[0]]
                        for t, f in zip(tasks, found, strict=True)
                    ]
                ),
                _joined([task.ghosts[f[1] - task.span.size] for task, f in zip(tasks, found, strict=True)]),
                _joined([f[2] for f in found], dtype=bool),
            )
            self._shipments.append(Shipment(order, tails, cautious=rule["safety"] > 0))
            inbox.append(self._shipments[-1].send(self._tail_values(found)))
        for shipment in self._shipments:
            del shipment.arrived
        if not retain:
            self._shipments.clear()

    @property
    def tasks(self) -> Iterator[Task]:
        return (task for tasks in self.rounds for task in tasks)

    def _tail_values(self, found: list[tuple[Array, ...]]) -> Array:
        return _joined([tails[3] for tails in found], PANEL_WIDTH, dtype=self.dtype)

    def _task(self, span: Span, retain: bool, bits: int) -> Task:
        """Number the piece's rows: its own, and then the later ones that the matrix or a tail links to it."""
        order, (indptr, indices, _) = self.order, self.order.matrix
        imports = [np.flatnonzero(shipment.pieces == span.number) for shipment in self._shipments]
        pairs = list(zip(self._shipments, imports, strict=True))
        panels, positions, major = (_joined([s.arrived[k][at] for s, at in pairs]) for k in range(3))
        rows = positions - order.piece_starts[span.number]

        links = order.positions >= order.piece_starts[(span.number // order.parts + 1) * order.parts]
        if links.any():
            used = np.zeros(order.columns, bool)
            used[indices[indptr[span.first] : indptr[span.first + span.size]]] = True
            links &= used
        links, beyond = np.flatnonzero(links), rows >= span.size
        ghosts, places = distinct(np.concatenate([order.positions[links], positions[beyond]]))
        rows[beyond] = span.size + places[len(links) :]

        starts = run_starts(panels) if len(panels) else np.zeros(1, np.int64)
        bounds = np.repeat(starts, 2)[:-1]
        bounds[1::2] += np.diff(np.append(0, np.cumsum(major))[starts])
        piece = Piece(span.size, span.size + len(ghosts), bounds, rows, self.dtype, retain, bits)
        return Task(span, piece, ghosts, links, span.size + places[: len(links)], imports)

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
        self, tasks: list[Task], inbox: list[Array], limits: tuple[float, float], replay: bool
    ) -> list[tuple[Array, ...]]:
        """Eliminate this rank's pieces of one round, and return what `Piece.finish` does for each."""
        comm, found, amounts = self.order.comm, [], []
        failures, course = np.zeros(2, int), np.zeros(2)
        with fail_together(comm):
            for task in tasks:
                piece, (matrix, places, added) = task.piece, self._inputs(task)
                arrived = [values[at] for values, at in zip(inbox, task.imports, strict=True)]
                piece.begin(
                    matrix, places, added, _joined(arrived, PANEL_WIDTH, dtype=self.dtype), self._rule, replay
                )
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
        inbox: list[Array] = []
        for tasks, shipment in zip(self.rounds, self._shipments, strict=True):
            found = self._run(tasks, inbox, (math.inf, math.inf), replay=True)
            inbox.append(shipment.send(self._tail_values(found)))

    def reverse(self, seeds: list[Array], entries: Array) -> None:
        """Add the derivative of log det LLᵀ and of what gave the tasks' `seeds` to `entries`, by batches.

        The elimination reads one of each two mirrored entries, and that one gets the derivative by both.
        """
        seeds = list(seeds)
        inbox = [np.zeros((len(s.pieces), BATCHES * PANEL_WIDTH), self.dtype) for s in self._shipments]
        for tasks, shipment in zip(self.rounds[::-1], self._shipments[::-1], strict=True):
            tails = shipment.send_back(inbox.pop())
            with fail_together(self.order.comm):
                for task in reversed(tasks):
                    tails, own = np.split(tails, [len(tails) - task.tail_rows])
                    found = task.piece.reverse(*self._inputs(task), seeds.pop(), own, entries)
                    for values, at in zip(inbox, task.imports, strict=True):
                        values[at], found = np.split(found, [len(at)])
