"""Cutting a matrix into blocks through few and weak links."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors.incomplete.ordering import Local, link_weights
from mpiprobe.parallel.collective import all_sum, on_root
from mpiprobe.parallel.exchange import even_starts, offsets
from mpiprobe.parallel.rows import Rows, entry_rows

COARSE_NODES = 4096  # at most, in the graph that is cut, unless there are very many blocks
FEWEST_CLUSTERS = 64  # a piece with more than so many may be coarsened again
SMOOTHINGS = 20  # inverse iterations toward the Fiedler vector; a rough one cuts as well


def _fiedler(graph: Csr, sizes: Array) -> Array:
    degrees = np.ravel(graph.sum(axis=1))
    # The shift makes the Laplacian definite, and leaves separate components as its smoothest vectors.
    solve = splu(
        (sp.diags(degrees + 1e-9 * (degrees.mean() + 1) * sizes / sizes.mean()) - graph).tocsc()
    ).solve
    vector = np.linspace(-1, 1, len(sizes)) + 0.1 * np.cos(np.arange(len(sizes)) ** 2.0)
    for _ in range(SMOOTHINGS):
        vector = solve(sizes * (vector - np.average(vector, weights=sizes)))
        vector /= np.abs(vector).max() or 1.0
    return vector


def _bisect(graph: Csr, sizes: Array, shares: Array) -> Array:
    """Each node's part. Each cut follows the given order or the Fiedler vector, whichever cuts less."""
    if len(shares) == 1 or len(sizes) < 2:
        return np.zeros(len(sizes), np.int32)
    half = len(shares) // 2
    sides = []
    for order in (np.arange(len(sizes)), np.argsort(_fiedler(graph, sizes), kind="stable")):
        middles = np.cumsum(sizes[order]) - sizes[order] / 2
        side = np.empty(len(sizes), bool)
        side[order] = middles > sizes.sum() * shares[:half].sum() / shares.sum()
        sides.append(side)
    later = min(sides, key=lambda side: (graph @ side.astype(float))[~side].sum())
    parts = np.empty(len(sizes), np.int32)
    for side, first, own in ((~later, 0, shares[:half]), (later, half, shares[half:])):
        parts[side] = first + _bisect(graph[side][:, side], sizes[side], own)
    return parts


def _coarse_labels(piece: Csr, first: int, most: int) -> Array:
    """At most `most` clusters of the rows of a piece, which begin at the global row `first`."""
    size = piece.shape[0]
    inside = (piece.indices >= first) & (piece.indices < first + size)
    columns = np.where(inside, piece.indices - first, size).astype(np.int32, copy=False)
    graph = link_weights(Local(piece.indptr.astype(np.int64), columns, piece.data))
    labels = np.arange(size, dtype=np.int32)
    while graph.size > most:
        coarser, graph = graph.coarsened()
        labels = coarser[labels]
    return labels


def partition(rows: Rows, shares: Array) -> Array:
    """Collective. The block of each owned row, where the blocks' sizes are in proportion to `shares`.

    Consecutive rows are clustered, and rank 0 cuts the small graph of the clusters. So neighbors should
    mostly be near in the given order, as `compact_order` makes them. The ranks do not affect the result.
    """
    comm, blocks = rows.comm, len(shares)
    if blocks == 1:
        return np.zeros(rows.count, np.int32)
    cuts = np.rint(np.append(0, np.cumsum(shares)) * (rows.n / shares.sum())).astype(np.int64)
    dealt = even_starts(blocks, comm.size)
    pieces = rows.resliced(cuts[dealt])
    mine = range(dealt[comm.rank], dealt[comm.rank + 1])
    most = max(FEWEST_CLUSTERS, COARSE_NODES // blocks)
    own = [
        _coarse_labels(
            pieces.csr if len(mine) == 1 else pieces.csr[cuts[k] - pieces.first : cuts[k + 1] - pieces.first],
            int(cuts[k]),
            most,
        )
        for k in mine
    ]
    counts = np.zeros(blocks, np.int64)
    counts[mine] = [labels.max(initial=-1) + 1 for labels in own]
    firsts = offsets(all_sum(comm, counts))
    labels = np.concatenate([np.empty(0, int), *(own[k - mine[0]] + firsts[k] for k in mine)]).astype(
        np.int32
    )

    far, near = pieces.at_columns(labels), labels[entry_rows(pieces.csr)]
    across = np.flatnonzero(far != near)
    # Whole numbers add up to the same in any order.
    weights = np.ceil(np.minimum(np.abs(pieces.csr.data[across]), 1.0) * 2.0**20)
    links = sp.csr_matrix((weights, (near[across], far[across])), shape=(firsts[-1],) * 2).tocoo()
    gathered = comm.gather((links.data, links.row, links.col, np.unique(labels, return_counts=True)[1]))

    def cut() -> Array:
        data, row, column, sizes = map(np.concatenate, zip(*(gathered or ()), strict=True))
        return _bisect(sp.csr_matrix((data, (row, column)), shape=links.shape), sizes, shares)

    return pieces.halo(rows.ids).gather(on_root(comm, cut)[labels])
