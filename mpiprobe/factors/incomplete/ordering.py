"""The order of elimination within a piece. Nothing here is collective."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mpiprobe.aliases import Array
from mpiprobe.kernels.clusters import clusters, contract, members
from mpiprobe.kernels.incomplete import PANEL_WIDTH

HUB = 5  # times the mean length of a row; meshes stay below this


class Local(NamedTuple):
    """Rows as the kernels take them. Columns beyond the last row stand for rows that are elsewhere."""

    indptr: Array
    indices: Array
    data: Array

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    def coarsened(self) -> tuple[Array, "Local"]:
        """Each node's cluster, and the clusters' graph. The data must be weights, in single precision."""
        labels = clusters(*self, PANEL_WIDTH)
        return labels, Local(*contract(*self, labels, -(-self.size // PANEL_WIDTH)))


def link_weights(matrix: Local) -> Local:
    """The root of each entry's size. Unlike the size itself, it makes round clusters on wide stencils."""
    weights = np.abs(matrix.data, dtype=np.float32, casting="same_kind")
    return matrix._replace(data=np.sqrt(weights, out=weights))


def elimination_order(matrix: Local) -> Array:
    """Strongly linked rows share a panel, and the panels follow a front through the graph.

    Rows that are close have much the same pattern, so a panel holds few zeros, and a front keeps the
    elimination in cache. Hubs stay out of the front and come last, where they cause no fill.
    """
    if matrix.size <= PANEL_WIDTH:
        return np.arange(matrix.size)
    lengths = np.diff(matrix.indptr)
    hubs = lengths > HUB * lengths.mean()
    if hubs.any():
        rest, last = np.flatnonzero(~hubs), np.flatnonzero(hubs)
        last = last[np.argsort(lengths[last], kind="stable")]
        return np.concatenate([rest[_front_order(submatrix(matrix, rest))], last])
    return _front_order(matrix)


def submatrix(matrix: Local, nodes: Array) -> Local:
    """The rows and columns `nodes`, in that order."""
    columns = max(matrix.size, int(matrix.indices.max(initial=0)) + 1)
    part = sp.csr_matrix(matrix[::-1], shape=(matrix.size, columns))[nodes]
    places = np.full(columns, len(nodes), np.int32)
    places[nodes] = np.arange(len(nodes))
    return Local(part.indptr.astype(np.int64), places[part.indices], part.data)


def _along_front(graph: Local) -> Array:
    return reverse_cuthill_mckee(sp.csr_matrix(graph[::-1], shape=(graph.size,) * 2), symmetric_mode=True)


def _front_order(matrix: Local) -> Array:
    labels, graph = link_weights(matrix).coarsened()
    panels = _along_front(graph)
    # A flat front causes the least fill. But with positive entries beside the diagonal, it can magnify what
    # is dropped until a pivot fails. A front of bricks, each of several panels, was not seen to do so.
    if np.count_nonzero(matrix.data > 0) > matrix.size:
        bricks, coarser = graph.coarsened()
        panels = panels[np.argsort(np.argsort(_along_front(coarser))[bricks[panels]], kind="stable")]
    places = np.empty(graph.size, np.int32)
    places[panels] = np.arange(graph.size)
    places[-1] = graph.size  # the one cluster that may be short would shift all that follow it
    return members(places[labels], graph.size + 1)
