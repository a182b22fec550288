"""Row orders that keep neighbors close: on one rank, and in cache."""

import ctypes
from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mpiprobe.aliases import Array
from mpiprobe.parallel import memory, petsc
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import even_starts, offsets, route, swap, swap_counts
from mpiprobe.parallel.rows import Rows, entry_rows

GATHER_ENTRIES = 20_000_000  # a graph up to this size may be ordered on one rank
IN_CACHE_ROWS = 20_000  # below this, the order makes no difference
PARTITIONERS = ("parmetis", "ptscotch")


def is_scattered(graph: Rows) -> bool:
    """Collective. Whether a good share of the edges join rows that are far apart."""
    if graph.n < IN_CACHE_ROWS:
        return False
    picked = np.arange(-graph.first % 101, graph.count, 101)
    sample = graph.csr[picked] if len(picked) else graph.csr[:0]
    spans = np.abs(sample.indices - (graph.first + picked[entry_rows(sample)]))
    far, edges = all_sum(graph.comm, [np.sum(spans > graph.n / 8), np.count_nonzero(spans)])
    return bool(far > 0.5 * edges)


def cuthill_mckee(graph: Rows) -> Array:
    """Collective. This rank's share of the reverse Cuthill–McKee order, which rank 0 computes."""
    comm = graph.comm
    memory.require(comm, 24 * graph.nonzeros, "the Cuthill-McKee ordering, which runs on one rank,")
    whole = graph.with_data(np.ones(graph.csr.nnz, np.int8)).gathered()
    order = reverse_cuthill_mckee(whole.csr, symmetric_mode=True) if comm.rank == 0 else np.empty(0)
    counts = np.diff(even_starts(graph.n, comm.size)) * (comm.rank == 0)
    return swap(comm, order.astype(np.int64), counts, swap_counts(comm, counts))


def _is_usable(PETSc: Any, package: str) -> bool:
    """PETSc hands Scotch its indices as they are, and Debian links its 64-bit build to a 32-bit Scotch."""
    if not PETSc.Sys.hasExternalPackage(package):
        return False
    if package != "ptscotch":
        return True
    width = getattr(ctypes.CDLL(PETSc.__file__), "SCOTCH_numSizeof", None)
    return bool((width() if width else 4) == np.dtype(PETSc.IntType).itemsize)


def _partitioned(graph: Rows, package: str) -> Array:
    PETSc, _ = petsc.start(graph.comm)
    with (
        petsc.destroying(petsc.to_mat(graph.with_data(np.ones(graph.csr.nnz)))) as adjacency,
        petsc.destroying(PETSc.MatPartitioning().create(graph.comm)) as partitioning,
        petsc.destroying(PETSc.IS()) as result,
    ):
        partitioning.setAdjacency(adjacency)
        partitioning.setType(package)
        partitioning.apply(result)
        parts = result.getIndices().astype(np.int64)
    _, ids = route(graph.comm, offsets([1] * graph.comm.size), parts, graph.ids)
    own, _ = graph.permuted(ids).localized()
    if not len(ids):
        return ids
    return ids[reverse_cuthill_mckee(own[:, : len(ids)], symmetric_mode=True)]


def compact_order(graph: Rows) -> Array | None:
    """Collective. This rank's rows in a better order, or None if the given order will do."""
    if not is_scattered(graph):
        return None
    if graph.comm.size > 1 and graph.nonzeros > GATHER_ENTRIES:
        for package in PARTITIONERS:
            if petsc.is_installed() and _is_usable(petsc.start(graph.comm)[0], package):
                return _partitioned(graph, package)
        if 48 * graph.nonzeros > memory.room(graph.comm):
            return None
    return cuthill_mckee(graph)
