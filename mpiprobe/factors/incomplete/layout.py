"""The parallel order of elimination: a few rounds, in each of which every part has one piece."""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.ordering import Local, elimination_order
from mpiprobe.factors.incomplete.partition import LAST_ROUND, partition
from mpiprobe.kernels.clusters import Numbering
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import even_starts, route
from mpiprobe.parallel.rows import Rows


def _ordered(rows: Rows, ids: Array) -> Array:
    """Collective. The rising rows `ids`, in the order of elimination."""
    numbering, csr = Numbering(len(ids)), rows.fetch(ids)
    numbering.add(ids)
    return ids[elimination_order(Local(csr.indptr.astype(np.int64), numbering.add(csr.indices), csr.data))]


def lay_out(rows: Rows, parts: int) -> list[list[Array]]:
    """Collective. For each round, the global rows of each of this rank's parts, in the order of elimination.

    No entry links two pieces of one round. The pieces do not depend on the ranks.
    """
    comm, dealt = rows.comm, even_starts(parts, rows.comm.size)
    first, end = dealt[comm.rank : comm.rank + 2]
    rounds, labels = partition(rows, parts) if parts > 1 else np.zeros((2, rows.count), np.int32)
    used = np.flatnonzero(all_sum(comm, np.bincount(rounds, minlength=LAST_ROUND + 1)))
    labels, ids, rounds = route(comm, dealt, labels, rows.ids, rounds)
    result = []
    for turn in used:
        turn_ids, turn_labels = ids[rounds == turn], labels[rounds == turn]
        # A rank with a part less than the first takes part in each fetch all the same.
        pieces = [_ordered(rows, turn_ids[turn_labels == first + k]) for k in range(dealt[1])]
        result.append(pieces[: end - first])
    return result
