"""A guess at the work of factoring a mesh, from a small part of it, for far less than ordering the whole."""

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Csr
from mpiprobe.factors.cholesky import FILL_WORK, Cholesky, on_joint_pattern
from mpiprobe.parallel.rows import Rows

# The sampled ball holds at most 1/PART of the rows, and the inner ball 1/INNER_PART of the ball.
PART, INNER_PART = 27, 8
FEWEST_ROWS = 400  # a smaller ball shows no trend
MOST_LEVELS = 200  # a graph that takes more is thin, and cheap to order
MESH_GROWTH = 1.6  # from one level to the next; faster growth leads to hubs, which are no fair sample
MOST_POWERS = 4 / 3, 2  # of the rows, for fill and flops in 3-D; a higher one on a small ball does not last


def ball(graph: Rows) -> Csr | None:
    """Collective. Give rank 0 the graph near one row, nearest rows first, if it grows as a mesh does."""
    comm, most = graph.comm, graph.n // PART
    levels, parts = [np.full(int(comm.rank == 0), graph.n // 2)], []
    for _ in range(MOST_LEVELS):
        parts.append(graph.fetch(levels[-1]))
        following = np.setdiff1d(parts[-1].indices, np.concatenate(levels[-2:])).astype(np.int64)
        size = sum(map(len, levels))
        if comm.bcast(not len(following) or size + len(following) > most):
            break
        levels.append(following)
    else:
        return None
    if not 0 < len(following) <= MESH_GROWTH * len(levels[-1]):
        return None
    return sp.vstack(parts, "csr", float)[:, np.concatenate(levels)]


def work(near: Csr | None, n: int, threads: int) -> float:
    """Not collective. Return the work of a factor of `n` rows, if the whole mesh is like the ball `near`."""
    if near is None or near.shape[0] < FEWEST_ROWS:
        return 0.0
    works = []
    for size in (near.shape[0] // INNER_PART, near.shape[0]):
        part = Cholesky(on_joint_pattern(near[:size, :size], symmetric=False), True)
        part.dissect()
        works.append(np.array([FILL_WORK * part.forecast.fill, part.forecast.dense_work / threads]))
    powers = np.minimum(np.log(works[1] / works[0]) / np.log(INNER_PART), MOST_POWERS)
    return float(works[1] @ (n / near.shape[0]) ** powers)
