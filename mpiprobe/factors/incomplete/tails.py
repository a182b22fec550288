"""What the rounds of the elimination pass to the later ones.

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
from mpiprobe.kernels.incomplete import PANEL_WIDTH
from mpiprobe.kernels.tails import parcels
from mpiprobe.parallel.exchange import offsets, swap, swap_counts
from mpiprobe.parallel.rows import index_type


class Tails(NamedTuple):
    """For each row of a tail: its panel among the slots, its position and piece, and whether it is major.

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


def _in_shared_rounds(tails: Tails, parts: int, rounds: int) -> Array:
    """Return the rows of each panel that are in a round of which it has several pieces."""
    keys = tails.panels * np.int64(rounds) + tails.pieces // parts
    rising = np.argsort(keys, kind="stable")
    runs, pieces = _run_starts(keys[rising]), tails.pieces[rising]
    shared = np.minimum.reduceat(pieces, runs[:-1]) < np.maximum.reduceat(pieces, runs[:-1])
    return rising[np.repeat(shared, np.diff(runs))]


def _in_lesser_pieces(tails: Tails, parts: int, rounds: int) -> Array:
    """Return the major rows of each panel in those pieces that have fewer than another of their round."""
    rows = np.flatnonzero(tails.major)
    keys = tails.panels[rows] * np.int64(rounds * parts) + tails.pieces[rows]
    counts, runs = np.diff(_run_starts(keys)), _run_starts(keys // parts)
    counts = np.repeat(counts, counts)
    return rows[counts < np.repeat(np.maximum.reduceat(counts, runs[:-1]), np.diff(runs))]


def demoted(tails: Tails, parts: int, rounds: int, wholly: bool) -> tuple[Tails, Array]:
    """Make a panel's rows minor where they are in several pieces of a round. Also returns their new order.

    If that is done `wholly`, the dropped products between those pieces are part of a positive semidefinite
    matrix, which cannot cause a breakdown. Otherwise the fullest piece is spared, which loses far less.
    """
    major = tails.major.copy()
    major[(_in_shared_rounds if wholly else _in_lesser_pieces)(tails, parts, rounds)] = False
    order = np.lexsort((tails.positions, ~major, tails.panels))
    return Tails(*(array[order] for array in tails._replace(major=major))), order


class Shipment:
    """The way of the earlier rounds' `tails` to the pieces of the round `turn`. Calls are collective.

    A parcel is what one piece gets of one tail. Those that arrive on this rank have `sizes` major and minor
    rows, with the `positions`, and `shares` has each piece's, in the order of their panels. The tails' rows
    in still later rounds are `kept`. Several pieces get each, so sending them sooner would take more memory.
    """

    def __init__(self, order: Arrangement, tails: Tails, turn: int) -> None:
        self._comm, parts = order.comm, order.parts
        self.kept = tails.pieces >= (turn + 1) * parts
        starts = _run_starts(tails.panels)
        panel_counts = [sum(span.size for span in spans) // PANEL_WIDTH for spans in order.rounds[:turn]]
        by_round = np.searchsorted(tails.panels[starts[:-1]], offsets(panel_counts))

        def walk(ends: Array, *listed: Array) -> None:
            for (first, end), own in zip(pairwise(by_round), ends, strict=True):
                parcels(
                    starts[first : end + 1],
                    tails.pieces,
                    tails.major.view(np.uint8),
                    turn * parts,
                    own,
                    *listed,
                )

        # These count the parcels and their rows, for each earlier round and each part.
        walk(amounts := np.zeros((turn, parts, 2), np.int64))
        targets, sources = np.nonzero(amounts[..., 0].T)
        firsts, ends = (
            np.cumsum(np.vstack([[0, 0], amounts[sources, targets]]), axis=0),
            np.zeros_like(amounts),
        )
        ends[sources, targets] = firsts[:-1]
        sizes, rows = np.empty((firsts[-1, 0], 2), np.int32), np.empty(firsts[-1, 1], np.int64)
        walk(ends, rows, sizes)
        self._rows = rows.astype(index_type(len(self.kept)))

        cuts = np.searchsorted(targets, order.dealt)
        self._counts = np.diff(firsts[cuts, 1])
        self._incoming = swap_counts(self._comm, self._counts)
        self.count, self.positions = int(self._incoming.sum()), self.send(tails.positions)
        self.sizes = self._swap(sizes, np.diff(firsts[cuts, 0]))
        runs = self._swap(np.column_stack([targets, sources, amounts[sources, targets]]), np.diff(cuts))
        bounds = np.cumsum(np.vstack([[0, 0], runs[:, 2:]]), axis=0).tolist()
        self.shares: dict[int, list[Share]] = {}
        for k in np.argsort(runs[:, 1], kind="stable"):
            share = Share(*map(slice, bounds[k], bounds[k + 1]))
            self.shares.setdefault(turn * parts + int(runs[k, 0]), []).append(share)

    def _swap(self, values: Array, counts: Array) -> Array:
        return swap(self._comm, values, counts, swap_counts(self._comm, counts))

    def send(self, values: Array) -> Array:
        """Return the values of the rows that arrive, from those of the tails."""
        return swap(self._comm, np.take(values, self._rows, axis=0), self._counts, self._incoming)

    def send_back(self, values: Array, of_kept: Array) -> Array:
        """Apply the transposes of `send` to `values` and of keeping to `of_kept`, and return their sum."""
        sums = np.zeros((len(self.kept), values.shape[1]), values.dtype)
        sums[self.kept] = of_kept
        add_rows(sums, self._rows.astype(np.int64), swap(self._comm, values, self._incoming, self._counts))
        return sums
