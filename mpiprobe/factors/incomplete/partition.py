"""Giving each row a part and a round, so that no entry links two parts within a round.

Where thin separators will do, the parts' interiors make the first round and the separators the second.
Otherwise each part is cut into pieces, which take turns (Iwashita, Nakashima and Takahashi's block
multicolor order). Fill between the pieces of a round is lost, so they are kept far apart.
"""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.cells import Cells, random_numbers
from mpiprobe.factors.incomplete.ordering import HUB
from mpiprobe.factors.incomplete.pieces import cut, schedule
from mpiprobe.parallel.collective import all_any, all_sum, on_root
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.parallel.rows import Rows

PIECES = 12  # of a part; a lattice needs 8 rounds in three dimensions, and a less regular cut needs more
LAST_ROUND = 23  # it has one piece: the hubs, and any rows that fit no other round
THIN = 0.1  # of a part; a larger separator leaves too short a way to the next one
FEWEST_CELLS, CELLS_PER_PIECE = 4096, 16  # with more cells, the cuts are smoother and the loads more even
CELL_ROWS = 16  # at least
MOST_CELL_LINKS = 100  # on average; a graph with more has no small cuts, and its cells' graph is not small


class _Links:
    """The links between rows of different parts, apart from those of `hubs`. All is collective."""

    def __init__(self, rows: Rows, labels: Array, hubs: Array) -> None:
        local, ghosts = rows.localized()
        self.labels, self._halo = labels, rows.halo(ghosts)
        marks = self.with_ghosts(np.where(hubs, -1, labels).astype(np.int32))
        across = np.flatnonzero(marks[local.indices] != np.repeat(marks[: rows.count], np.diff(local.indptr)))
        near, far = np.searchsorted(local.indptr, across, side="right") - 1, local.indices[across]
        kept = (marks[near] >= 0) & (marks[far] >= 0)
        self.comm, self.near, self.far = rows.comm, near[kept], far[kept]

    def with_ghosts(self, owned: Array) -> Array:
        return np.concatenate([owned, self._halo.gather(owned)])

    def to_earlier(self) -> Array:
        """Return whether each row is linked to an earlier part."""
        earlier = self.with_ghosts(self.labels)[self.far] < self.labels[self.near]
        return np.bincount(self.near[earlier], minlength=len(self.labels)) > 0

    def separate(self, rounds: Array, precedence: Array) -> Array:
        """Return `rounds`, but where linked rows share one, the later by `precedence` takes a free one."""
        near, far, rounds = self.near, self.far, rounds.copy()
        precedence = self.with_ghosts(precedence)
        yields = precedence[near] > precedence[far]
        for attempt in range(1, 2 * LAST_ROUND + 1):
            theirs = self.with_ghosts(rounds)[far]
            moving = np.zeros(len(rounds), bool)
            moving[near[yields & (rounds[near] == theirs) & (theirs != LAST_ROUND)]] = True
            if not all_any(self.comm, moving.any()):
                break
            taken, at = np.zeros((len(rounds), LAST_ROUND + 1), bool), moving[near]
            taken[near[at], theirs[at]] = True
            taken[:, LAST_ROUND] = False
            rounds[moving] = taken[moving].argmin(axis=1) if attempt < 2 * LAST_ROUND else LAST_ROUND
        return rounds


def _in_given_order(rows: Rows, loads: Array, count: int) -> Array:
    """Collective. Each row's slab, of `count` that have consecutive rows and equal loads."""
    starts = starts_of(rows.comm, int(loads.sum()))
    middles = starts[rows.comm.rank] + np.cumsum(loads) - loads / 2
    return np.minimum(middles * (count / max(starts[-1], 1)), count - 1).astype(np.int32)


def _by_cells(rows: Rows, loads: Array, hubs: Array, parts: int, each: int) -> tuple[Array, Array]:
    """Collective. Each row's part and round, for `each` pieces a part. Few rows of one round are linked."""
    count = max(min(rows.n // CELL_ROWS, max(FEWEST_CELLS, CELLS_PER_PIECE * parts * each)), 1)
    cells = Cells(rows, count, hubs)
    graph, totals = cells.graph(), cells.totals(loads)
    if graph.nonzeros > MOST_CELL_LINKS * count or count < parts * each:
        return _in_given_order(rows, loads, parts), np.zeros(rows.count, np.int8)
    whole = graph.gathered().csr

    def decide() -> Array:
        pieces = np.append(cut(whole, totals, parts, each), 0)  # the last is for the hubs
        return np.array([pieces // each, schedule(whole, pieces[:-1], parts, each)[pieces]], np.int32)

    labels, rounds = on_root(rows.comm, decide)[:, cells.labels]
    return labels, rounds


def partition(rows: Rows, parts: int) -> tuple[Array, Array]:
    """Collective. Return the round and the part of each owned row, which do not depend on the ranks."""
    lengths = np.diff(rows.indptr)
    hubs = lengths > HUB * max(rows.nonzeros / rows.n, 1)
    loads, start = np.where(hubs, 0, lengths + 1), np.where(hubs, LAST_ROUND, 0).astype(np.int8)

    labels = _in_given_order(rows, loads, parts)
    links = _Links(rows, labels, hubs)
    separators = all_sum(rows.comm, np.bincount(labels, loads * links.to_earlier(), parts).astype(float))
    if separators.max() <= THIN * all_sum(rows.comm, int(loads.sum())) / parts:
        rounds = links.separate(start, labels)
    elif parts == 2:  # there is one separator, and so no fill to lose
        labels = _by_cells(rows, loads, hubs, parts, 1)[0]
        rounds = _Links(rows, labels, hubs).separate(start, labels)
    else:
        labels, rounds = _by_cells(rows, loads, hubs, parts, PIECES)
        # Short rows go first, since they cause less fill.
        precedence = (np.minimum(lengths, 255) << 54) + (random_numbers(rows.ids) >> 8)
        rounds = _Links(rows, labels, hubs).separate(np.maximum(start, rounds), precedence)
    return rounds, np.where(rounds == LAST_ROUND, 0, labels)
