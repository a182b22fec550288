"""A coarse picture of a distributed graph: cells of strongly linked rows, and the links between them."""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.kernels.cells import links, spread
from mpiprobe.kernels.entries import random_words
from mpiprobe.parallel.collective import all_any, all_sum
from mpiprobe.parallel.exchange import even_starts, route
from mpiprobe.parallel.rows import Rows, distinct

# A row's key is its distance from a seed times UNIT, plus that seed's cell.
UNIT, UNREACHED = 1 << 31, 1 << 62


class Cells:
    """The Voronoi cells of `count` random rows, where a weak link is a long one. Collective.

    The entries of `rows` should be at most about 1, on a symmetric pattern. `labels` has each owned row's
    cell, or `count` for one of the `hubs`, which would be a short cut between all cells. A component with no
    seed joins a random cell. The ranks do not affect the result.
    """

    def __init__(self, rows: Rows, count: int, hubs: Array) -> None:
        self.rows, self.count = rows, count
        local, self._ghosts = rows.localized()
        self._arrays = rows.indptr, local.indices, local.data

        ranges = even_starts(rows.n, count)
        seeds = ranges[:-1] + random_numbers(np.arange(count)) % np.diff(ranges)
        own = np.flatnonzero((seeds >= rows.first) & (seeds < rows.first + rows.count))
        keys = np.full(rows.count, UNREACHED)
        keys[seeds[own] - rows.first] = own
        keys = self._spread(np.where(hubs, -1, keys), UNIT)
        labels = keys % UNIT
        if all_any(rows.comm, np.any(unreached := keys == UNREACHED)):
            least = self._spread(np.where(unreached, random_numbers(rows.ids), -1), 0)
            labels[unreached] = least[unreached] % count
        self.labels = np.where(hubs, count, labels).astype(np.int32)

    def _spread(self, owned: Array, unit: int) -> Array:
        """Collective. Each row's least key over all paths, where a path adds `unit` times its length."""
        rows = self.rows
        keys = np.concatenate([owned, np.full(len(self._ghosts), UNREACHED)])
        changed, ghost_keys = np.flatnonzero((owned >= 0) & (owned < UNREACHED)), keys[rows.count :]
        while all_any(rows.comm, len(changed)):
            before = ghost_keys.copy()
            spread(*self._arrays, keys, changed, unit)
            fallen = np.flatnonzero(ghost_keys < before)
            ids, offers = route(rows.comm, rows.starts, self._ghosts[fallen], ghost_keys[fallen])
            better = offers < keys[ids - rows.first]
            np.minimum.at(keys, ids[better] - rows.first, offers[better])
            changed = distinct(ids[better] - rows.first)[0]
        return keys[: rows.count]

    def totals(self, values: Array) -> Array:
        """Collective. The sum over each cell of the rows' `values`, which are whole numbers."""
        return all_sum(self.rows.comm, np.bincount(self.labels, values, self.count + 1)[:-1].astype(float))

    def graph(self) -> Rows:
        """Collective. The weights between the cells, spread over the ranks."""
        rows, count = self.rows, self.count
        labels = np.concatenate([self.labels, rows.halo(self._ghosts).gather(self.labels)])
        entries = links(*self._arrays, labels, count)
        return Rows.from_entries(rows.comm, even_starts(count, rows.comm.size), count, *entries)


def random_numbers(ids: Array) -> Array:
    """Whole numbers below UNREACHED that depend on `ids` alone."""
    return (random_words(0, ids) >> np.uint64(2)).view(np.int64)
