"""The parallel order of elimination: the parts' interiors, and then their interface in a few rounds."""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.ordering import Local, elimination_order
from mpiprobe.factors.incomplete.partition import partition
from mpiprobe.kernels.clusters import Numbering
from mpiprobe.parallel.collective import all_any
from mpiprobe.parallel.exchange import even_starts, route
from mpiprobe.parallel.rows import Rows, entry_rows

COLORS = 8


def _ordered(rows: Rows, parts: int, ids: Array, labels: Array) -> list[Array]:
    """Collective. For each of this rank's parts, the `ids` with its label, in the order of elimination."""
    dealt = even_starts(parts, rows.comm.size)
    arrived, ids = route(rows.comm, dealt, labels, ids)
    pieces = []
    for part in range(dealt[rows.comm.rank], dealt[rows.comm.rank] + dealt[1]):
        own = np.sort(ids[arrived == part])
        numbering, csr = Numbering(len(own)), rows.fetch(own)
        numbering.add(own)
        matrix = Local(csr.indptr.astype(np.int64), numbering.add(csr.indices), csr.data)
        pieces.append(own[elimination_order(matrix)])
    return pieces[: dealt[rows.comm.rank + 1] - dealt[rows.comm.rank]]


def lay_out(rows: Rows, parts: int) -> list[list[Array]]:
    """Collective. For each round, the global rows of each of this rank's parts, in the order of elimination.

    No entry links two pieces of one round. The pieces do not depend on the ranks.
    """
    labels = partition(rows, np.ones(parts))
    if parts == 1:
        return [_ordered(rows, parts, rows.ids, labels)]
    near = entry_rows(rows.csr)
    higher = rows.at_columns(labels) > labels[near]
    rounds = np.zeros(rows.count, np.int64)
    interface = np.unique(near[higher])
    rounds[interface] = 1 + (rows.ids[interface] * COLORS * parts // max(rows.n, 1)) % COLORS
    rounds[near[higher & (rows.at_columns(rounds) == rounds[near])]] = COLORS + 1
    labels[rounds > COLORS] = 0
    return [
        _ordered(rows, parts, rows.ids[rounds == k], labels[rounds == k])
        for k in range(COLORS + 2)
        if all_any(rows.comm, np.any(rounds == k))
    ]
