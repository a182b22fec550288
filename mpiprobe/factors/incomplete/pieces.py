"""Cutting the small graph of the cells into pieces, and giving each a round. Nothing here is collective."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors.incomplete.cells import UNREACHED
from mpiprobe.kernels.cells import spread
from mpiprobe.parallel.rows import entry_rows

SMOOTHINGS = 10  # Jacobi steps, which straighten a cut and move it to weaker links
SWEEPS = 4  # over the parts, each of which chooses its rounds given those of the others
TOUCHING = 1000  # times worse than being near: two pieces of one round that are linked


def _distances(graph: Csr, sources: Array) -> Array:
    keys = np.full(graph.shape[0], UNREACHED)
    keys[sources] = 0
    spread(graph.indptr.astype(np.int64), graph.indices, graph.data, keys, sources, 1)
    return keys


def _long_axis(graph: Csr) -> tuple[Array, Array]:
    """Return each node's component, and a smooth coordinate that runs between two far ends of it."""
    components = connected_components(graph, directed=False)[1]
    lasts = np.cumsum(np.bincount(components)) - 1
    to_one = to_other = np.zeros(len(components))
    for _ in range(3):  # the first search starts anywhere, and each later one where the last ended
        to_one, to_other = to_other, _distances(graph, np.lexsort((to_other, components))[lasts])
    coordinate, degrees = (to_one - to_other).astype(float), graph @ np.ones(len(components))
    for _ in range(SMOOTHINGS):
        coordinate = (coordinate + graph @ coordinate / np.maximum(degrees, 1e-300)) / 2
    return components, coordinate


def cut(graph: Csr, loads: Array, parts: int, each: int) -> Array:
    """Return each cell's piece, for `parts` parts of `each` consecutive pieces that have equal loads.

    This is recursive bisection, with all the regions of one level halved at once.
    """
    graph = graph / (graph.data.mean() if graph.nnz else 1.0)
    first, count = np.zeros(len(loads), np.int64), np.full(len(loads), parts * each)
    while count.max() > 1:
        graph.data[first[entry_rows(graph)] != first[graph.indices]] = 0
        graph.eliminate_zeros()
        components, coordinate = _long_axis(graph)
        order, totals = np.lexsort((coordinate, components, first)), np.bincount(first, loads)
        middles = np.empty(len(loads))
        middles[order] = np.cumsum(loads[order]) - loads[order] / 2
        middles -= (np.cumsum(totals) - totals)[first]
        half = np.where(count > each, count // each // 2 * each, count // 2)
        later = middles * count >= totals[first] * half
        first, count = first + later * half, np.where(later, count - half, half)
    return first


def schedule(graph: Csr, pieces: Array, parts: int, each: int) -> Array:
    """Return each piece's round. A part has one piece in each round, and those of one round are far apart."""
    if each == 1:
        return np.zeros(parts, int)
    from scipy.optimize import linear_sum_assignment  # slow to import, and few calls need it

    cells = len(pieces)
    member = sp.csr_matrix((np.ones(cells), (pieces, np.arange(cells))), (parts * each, cells))
    reach = member @ graph / (graph.data.mean() if graph.nnz else 1.0)
    nearness = (reach @ reach.T + TOUCHING * reach @ member.T).tocsr()
    taken = np.zeros((parts * each, each))
    for part in np.tile(np.arange(parts), SWEEPS):
        own = slice(part * each, (part + 1) * each)
        taken[own] = 0
        taken[own] = np.eye(each)[linear_sum_assignment(nearness[own] @ taken)[1]]
    return taken.argmax(axis=1)
