"""What one round of the elimination passes to the later ones.

A panel's tail is its rows in later pieces. Each piece that has one of those rows gets the tail, and updates
its own columns with it as it would with an own panel. The rows of other pieces in that piece's round are left
out, so the fill between pieces of one round is dropped.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.kernels.blocks import add_rows
from mpiprobe.kernels.tails import parcels
from mpiprobe.parallel.exchange import offsets, swap, swap_counts


class Tails(NamedTuple):
    """For each row of a tail: a number for its panel, its position and piece, and whether it is major.

    The panels rise. Each has its major rows first and its minor rows then, both in rising order.
    """

    panels: Array
    positions: Array
    pieces: Array
    major: Array


class Share(NamedTuple):
    """What one rank has sent to one piece: a run of the `parcels` that arrived, and of their `rows`."""

    parcels: slice
    rows: slice


def _run_starts(keys: Array) -> Array:
    """Return where each run of equal keys begins, and the end."""
    changes = np.ones(len(keys) + 1, bool)
    changes[1:-1] = keys[1:] != keys[:-1]
    return np.flatnonzero(changes)


def _demoted(tails: Tails, parts: int, rounds: int) -> tuple[Tails, Array]:
    """Make a panel's rows minor where they are in several pieces of a round. Also returns their new order."""
    keys = tails.panels * rounds + tails.pieces // parts
    rising = np.argsort(keys, kind="stable")
    runs, pieces, major = _run_starts(keys[rising]), tails.pieces[rising], tails.major.copy()
    shared = np.minimum.reduceat(pieces, runs[:-1]) < np.maximum.reduceat(pieces, runs[:-1])
    major[rising[np.repeat(shared, np.diff(runs))]] = False
    order = np.lexsort((tails.positions, ~major, tails.panels))
    return Tails(*(array[order] for array in tails._replace(major=major))), order


class Shipment:
    """The way of one round's `tails` to the pieces that need them. Calls are collective.

    A parcel is what one piece gets of one tail. Those that arrive on this rank have `sizes` major and minor
    rows, with the `positions`, and `shares` says which piece they are for. With `cautious`, rows in several
    pieces of one round become minor. The dropped products between those pieces are then part of a positive
    semidefinite matrix, which cannot cause a breakdown.
    """

    def __init__(self, order: Arrangement, tails: Tails, cautious: bool) -> None:
        self._comm, self._count, parts = order.comm, len(tails.panels), order.parts
        rounds, moved = len(order.rounds), None
        if cautious and self._count:
            tails, moved = _demoted(tails, parts, rounds)
        arrays = _run_starts(tails.panels), tails.pieces, tails.major.view(np.uint8), parts
        parcels(*arrays, amounts := np.zeros((rounds * parts, 2), np.int64))

        targets = np.flatnonzero(amounts[:, 0])
        targets = targets[np.argsort(targets % parts, kind="stable")]
        firsts = np.cumsum(np.vstack([[0, 0], amounts[targets]]), axis=0)
        ends = np.zeros_like(amounts)
        ends[targets] = firsts[:-1]
        sizes, rows = np.empty((firsts[-1, 0], 2), np.int32), np.empty(firsts[-1, 1], np.int64)
        parcels(*arrays, ends, rows, sizes)
        self._rows = rows if moved is None else moved[rows]

        cuts = np.searchsorted(targets % parts, order.dealt)
        self._counts = np.diff(firsts[cuts, 1])
        self._incoming = swap_counts(self._comm, self._counts)
        self.count = int(self._incoming.sum())
        self.positions = self._swap(tails.positions[rows], self._counts)
        self.sizes = self._swap(sizes, np.diff(firsts[cuts, 0]))
        arrived = self._swap(np.column_stack([targets, amounts[targets]]), np.diff(cuts))
        self.shares: dict[int, list[Share]] = {}
        bounds = zip(offsets(arrived[:, 1]).tolist(), offsets(arrived[:, 2]).tolist(), strict=True)
        for piece, (first, end) in zip(arrived[:, 0].tolist(), pairwise(bounds), strict=True):
            self.shares.setdefault(piece, []).append(Share(*map(slice, first, end)))

    def _swap(self, values: Array, counts: Array) -> Array:
        return swap(self._comm, values, counts, swap_counts(self._comm, counts))

    def send(self, values: Array) -> Array:
        """Return the values of the rows that arrive, from those of the tails."""
        return swap(self._comm, np.take(values, self._rows, axis=0), self._counts, self._incoming)

    def send_back(self, values: Array) -> Array:
        """Apply the transpose of `send`, to values in two axes."""
        sums = np.zeros((self._count, values.shape[1]), values.dtype)
        add_rows(sums, self._rows, swap(self._comm, values, self._incoming, self._counts))
        return sums
