"""The colorings that a run to an accuracy may take. All calls are collective."""

import math

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring, from_labels, one_color_a_row
from mpiprobe.estimators import start
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.graph import Graph
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.planning.costs import PILOT_VECTORS

FARTHEST_PILOT = 3


class Colorings:
    """They leave out the rows that would add only noise. `n` is the number of rows that remain."""

    def __init__(self, reduction: Reduction, graph: Graph) -> None:
        self._reduction, self._context, self._graph = reduction, reduction.context, graph
        self.colorist = start.colorist_for(reduction.context, graph, sampling=True)
        self.n = reduction.probed_rows or graph.n

    def adapted(self, coloring: Coloring, isolated: Array | None = None) -> Coloring:
        """Return `coloring` on the rows that matter, with a color for each of the `isolated` rows."""
        comm, labels, support = self._graph.comm, coloring.labels, self._reduction.support
        if isolated is not None and not coloring.is_exact:
            first = coloring.colors + starts_of(comm, int(isolated.sum()))[comm.rank]
            labels = np.where(isolated, first + np.cumsum(isolated) - 1, labels)
        if support is not None:
            labels = np.where(support, labels, -1)
        if labels is coloring.labels:
            return coloring
        return from_labels(self._graph, labels, coloring.distance, coloring.method)

    def exact(self) -> Coloring:
        """Return one color for each row, which leaves no sampling error."""
        graph, support = self._graph, self._reduction.exact_support
        if support is not None:
            return from_labels(graph, np.where(support, graph.ids, -1), graph.n, "exact")
        return self.adapted(one_color_a_row(graph, graph.n, "exact"))

    def first(self, distance_helps: bool) -> Coloring:
        """Return that of distance 1, or the farthest by a formula that the pilot can afford twice.

        Unless `distance_helps`, it is the caller's coloring, or else has one color.
        """
        given = self._context.options.coloring
        distance = 1 if distance_helps else given.distance if isinstance(given, Coloring) else 0
        with self._context.clock.timing("color"):
            while distance_helps and distance < FARTHEST_PILOT:
                if 2 * (self.colorist.predicted_colors(distance + 1) or math.inf) > PILOT_VECTORS:
                    break
                distance += 1
        coloring = self.adapted(start.asked_coloring(self._context, self.colorist, distance))
        return self.exact() if coloring.colors >= self.n and not coloring.is_exact else coloring

    def at(self, distance: int, limit: int, isolated: Array | None) -> Coloring | None:
        """Return the coloring at this distance, or None if it has more than `limit` colors."""
        self._context.notes.progress(f"coloring at distance {distance}")
        with self._context.clock.timing("color"):
            coloring = self.colorist.color(distance, limit)
        return coloring and self.adapted(coloring, isolated)
