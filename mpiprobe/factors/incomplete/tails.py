"""What one round of the elimination passes to the later ones.

A panel's tail is its rows in later pieces. Each piece that has one of those rows gets the tail, and updates
its own columns with it as it would with an own panel. The rows of other pieces in that piece's round are left
out, so the fill between pieces of one round is dropped.
"""

from typing import NamedTuple

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.kernels.blocks import add_rows
from mpiprobe.parallel.exchange import offsets, swap, swap_counts


class Tails(NamedTuple):
    """For each row of a tail: the position of its panel, its own position, and whether it is major."""

    panels: Array
    positions: Array
    major: Array


def run_starts(*keys: Array) -> Array:
    """Return where each run of equal keys begins, and the end."""
    changes = np.ones(len(keys[0]) + 1, bool)
    changes[1:-1] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(changes)


class Shipment:
    """The way of one round's `tails` to the pieces that need them. Calls are collective.

    What `arrived` on this rank is for the `pieces`; each panel's major rows come first, and its minor rows
    then. With `cautious`, rows in several pieces of one round become minor. The dropped products between
    those pieces are then part of a positive semidefinite matrix, which cannot cause a breakdown.
    """

    def __init__(self, order: Arrangement, tails: Tails, cautious: bool) -> None:
        self._comm, self._count, parts = order.comm, len(tails.panels), order.parts
        pieces = order.pieces_of(tails.positions)
        rising = np.lexsort((pieces, tails.panels))
        runs = run_starts(tails.panels[rising], pieces[rising])
        panels, targets = tails.panels[rising[runs[:-1]]], pieces[rising[runs[:-1]]]
        if cautious:
            shared = np.diff(run_starts(panels, targets // parts))
            tails.major[rising[np.repeat(np.repeat(shared > 1, shared), np.diff(runs))]] = False

        # Each target gets a run of the panel's rows from its own on, less the rest of its round.
        by_part = np.lexsort((targets, targets % parts))
        firsts, targets = runs[:-1][by_part], targets[by_part]
        lengths = np.searchsorted(tails.panels, panels[by_part], side="right") - firsts
        parcels = np.repeat(np.arange(len(targets)), lengths)
        rows = rising[np.arange(len(parcels)) + (firsts - offsets(lengths)[:-1])[parcels]]
        wanted = (pieces[rows] == targets[parcels]) | (pieces[rows] // parts > targets[parcels] // parts)
        wanted &= np.bincount(parcels, wanted & tails.major[rows], len(targets))[parcels] > 0
        rows, parcels = rows[wanted], parcels[wanted]
        majors_first = np.lexsort((tails.positions[rows], ~tails.major[rows], parcels))
        self._rows, targets = rows[majors_first], targets[parcels]

        self._counts = np.diff(np.searchsorted(targets % parts, order.dealt))
        self._incoming = swap_counts(self._comm, self._counts)
        self.pieces = swap(self._comm, targets, self._counts, self._incoming)
        self.arrived = Tails(*map(self.send, tails))

    def send(self, values: Array) -> Array:
        """Return the values of the rows that arrive, from those of the tails."""
        return swap(self._comm, np.take(values, self._rows, axis=0), self._counts, self._incoming)

    def send_back(self, values: Array) -> Array:
        """Apply the transpose of `send`, to values in two axes."""
        sums = np.zeros((self._count, values.shape[1]), values.dtype)
        add_rows(sums, self._rows, swap(self._comm, values, self._incoming, self._counts))
        return sums
