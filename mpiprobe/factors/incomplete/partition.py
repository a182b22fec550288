"""Giving each row a part and a round, so that no entry links two parts within a round.

Two parts are eliminated side by side, and then their separator, which loses no fill. More parts are each cut
into pieces, which take turns (Iwashita, Nakashima and Takahashi's block multicolor order). Fill between the
pieces of a round is lost, so they are kept far apart. PT-Scotch's pieces were tried in place of ours, and
docs/clusters.md has the comparison.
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
THIN = 0.05  # of the load; one part eliminates a separator alone, so a larger one is worth a search
FEWEST_CELLS, CELLS_PER_PIECE = 4096, 16  # with more cells, the cuts are smoother and the loads more even
CELL_ROWS = 16  # at least
MOST_CELL_LINKS = 100  # on average; a graph with more has no small cuts, and its cells' graph is not small


class _Links:
    """The links between rows of different parts, apart from those of `hubs`. All is collective."""

    def __init__(self, rows: Rows, labels: Array, hubs: Array) -> None:
        local, ghosts = rows.localized()
        self._halo = rows.halo(ghosts)
        marks = self.with_ghosts(np.where(hubs, -1, labels).astype(np.int32))
        across = np.flatnonzero(marks[local.indices] != np.repeat(marks[: rows.count], np.diff(local.indptr)))
        near, far = np.searchsorted(local.indptr, across, side="right") - 1, local.indices[across]
        kept = (marks[near] >= 0) & (marks[far] >= 0)
        self.comm, self.near, self.far = rows.comm, near[kept], far[kept]

    def with_ghosts(self, owned: Array) -> Array:
        return np.concatenate([owned, self._halo.gather(owned)])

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


def _halves(rows: Rows, loads: Array, hubs: Array) -> tuple[Array, Array]:
    """Collective. Each row's part of two, and whether it is in their separator, which the second part has."""

    def separated(labels: Array) -> tuple[Array, Array, float]:
        links, separator = _Links(rows, labels, hubs), np.zeros(rows.count, bool)
        separator[links.near[labels[links.near] == 1]] = True
        return labels, separator, all_sum(rows.comm, int(loads[separator].sum()))

    # The given order costs nothing, and on a lattice its flat cut causes less fill than a rough one.
    labels, separator, size = separated(_in_given_order(rows, loads, 2))
    if size > THIN * all_sum(rows.comm, int(loads.sum())):
        other = separated(_by_cells(rows, loads, hubs, 2, 1)[0])
        if other[2] < size / 2:
            return other[:2]
    return labels, separator


def partition(rows: Rows, parts: int) -> tuple[Array, Array]:
    """Collective. Return the round and the part of each owned row, which do not depend on the ranks."""
    lengths = np.diff(rows.indptr)
    hubs = lengths > HUB * max(rows.nonzeros / rows.n, 1)
    loads = np.where(hubs, 0, lengths + 1)
    if parts == 2:
        labels, rounds = _halves(rows, loads, hubs)
    else:
        labels, rounds = _by_cells(rows, loads, hubs, parts, PIECES)
        # Short rows go first, since they cause less fill.
        precedence = (np.minimum(lengths, 255) << 54) + (random_numbers(rows.ids) >> 8)
        rounds = _Links(rows, labels, hubs).separate(rounds, precedence)
    rounds = np.where(hubs, LAST_ROUND, rounds).astype(np.int8)
    return rounds, np.where(rounds == LAST_ROUND, 0, labels)
