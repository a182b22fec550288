"""The second matrix of a call: a pattern, or combinations of the rows. All calls are collective."""

import os
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.io import copies, reading
from mpiprobe.io.entries import Loaded
from mpiprobe.io.labels import is_text
from mpiprobe.io.source import Reading
from mpiprobe.io.vectors import is_matrix_file, own_columns
from mpiprobe.operators.stored import require_finite
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any, all_min, fail_together, on_root
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.parallel.rows import Rows

SHAPED_FORMATS = "a Matrix Market, .npz, .npy, .mat or PETSc file"


def _loaded(layout: Rows, given: Any, what: str) -> Loaded:
    """From a file, a Mat on the ranks of A, or a SciPy or NumPy matrix that each of them has whole."""
    comm = layout.comm
    if isinstance(given, str | os.PathLike):
        return reading.read(given, comm, Reading(is_operand=True))
    with fail_together(comm):
        ranks = petsc.comm_of(given).size
        whole = None if petsc.is_mat(given) else petsc.canonical(given)
        if whole is None and ranks != comm.size:
            raise InputError(f"{what} must be on the communicator of A")
    if whole is None:
        return Loaded(petsc.to_rows(given, comm), {})
    if len(set(comm.allgather((whole.shape, whole.nnz)))) > 1:
        raise InputError(f"every rank must give the whole of {what}, unless it is a PETSc Mat")
    starts = even_starts(whole.shape[0], comm.size)
    return Loaded(Rows(comm, starts, whole[starts[comm.rank] : starts[comm.rank + 1]]), {})


def _has_nodes_of(layout: Rows, labels: Array | None, graph: Loaded) -> bool:
    """Whether the graph's rows are those of A: by A's `labels`, or else by number."""
    assert graph.labels is not None
    if graph.rows.n != layout.n:
        return False
    if labels is None:
        if is_text(graph.labels):
            return False
        labels = graph.rows.ids + (all_min(layout.comm, graph.labels.astype(float)) > 0)
    return not all_any(layout.comm, labels.tolist() != graph.labels.tolist())


def pattern(layout: Rows, labels: Array | None, given: Any, mirrored: bool) -> Rows:
    """In the layout of A, with a one for each stored entry, and if `mirrored` for its mirror image."""
    loaded = _loaded(layout, given, "the pattern")
    rows, n = loaded.rows, layout.n
    if loaded.labels is not None and not _has_nodes_of(layout, labels, loaded):
        raise InputError(
            f"the pattern {given} is a graph whose nodes are not those of A, in the same order; "
            f"give the entries by their rows and columns, in {SHAPED_FORMATS}"
        )
    if (rows.n, rows.csr.shape[1]) != (n, n):
        raise InputError(f"the pattern is {rows.n} x {rows.csr.shape[1]}, and A is {n} x {n}")
    if not rows.nonzeros:
        raise InputError("the pattern has no entries")
    ones = rows.with_data(np.ones(rows.csr.nnz)).resliced(layout.starts)
    return ones.holding((ones.csr + ones.transposed().csr).sign()) if mirrored else ones


def combinations(layout: Rows, given: Any) -> Rows:
    """In their own layout."""
    loaded = _loaded(layout, given, "the combinations")
    if loaded.description.get("format") in ("edges", "triplets"):
        raise InputError(
            f"{given} is a table, which does not give the shape of the combinations; use {SHAPED_FORMATS}"
        )
    rows = loaded.rows
    if rows.csr.shape[1] != layout.n:
        raise InputError(
            f"the combinations are {rows.n} x {rows.csr.shape[1]}, and need a column for each of the "
            f"{layout.n} rows of A"
        )
    require_finite(rows, "the matrix of combinations")
    rows = rows.without_zeros()
    if rows.is_complex or not rows.nonzeros:
        raise InputError(f"the combinations {'must be real' if rows.is_complex else 'are all zero'}")
    return rows


def constraints(layout: Rows, given: Any) -> Array:
    """Return this rank's rows of Cᵀ, from anything that holds vectors or a matrix C."""
    comm, is_path = layout.comm, isinstance(given, str | os.PathLike)
    if is_path:
        copies.is_there(comm, given)
    if not (petsc.is_mat(given) or (is_path and on_root(comm, lambda: is_matrix_file(given)))):
        return own_columns(layout, given, "constraint", real=True)
    rows = _loaded(layout, given, "the constraints").rows
    if rows.csr.shape[1] != layout.n:
        raise InputError(
            f"the constraints are {rows.n} x {rows.csr.shape[1]}, and need a column for each of the "
            f"{layout.n} rows of A"
        )
    require_finite(rows, "the matrix of constraints")
    if (rows := rows.without_zeros()).is_complex:
        raise InputError("the constraints must be real")
    listed = rows.csr.tocoo()
    entries = listed.col.astype(np.int64), listed.row.astype(np.int64) + rows.first, listed.data
    return Rows.from_entries(comm, layout.starts, rows.n, *entries).csr.toarray()
