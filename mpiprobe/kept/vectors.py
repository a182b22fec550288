"""The caller's vectors as blocks of this rank's rows, and back. All calls are collective."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.io.vectors import own_columns
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import fail_together
from mpiprobe.parallel.exchange import by_rank, transfer
from mpiprobe.parallel.rows import Rows


def _vecs(given: Any) -> list[Any]:
    """Return the Vecs that `given` is or lists, if any."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    return listed if listed and all(map(petsc.is_vec, listed)) else []


def _checked(given: Any, n: int, name: str) -> Array:
    try:
        whole = given.toarray() if sp.issparse(given) else np.asarray(given)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if whole.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {whole.dtype}")
    if whole.ndim not in (1, 2) or len(whole) != n:
        raise InputError(f"{name} must have the shape ({n},) or ({n}, k), and has {whole.shape}")
    if not np.isfinite(whole).all():
        at = np.argwhere(~np.isfinite(whole))[0].tolist()
        raise InputError(f"{name} has {whole[tuple(at)]} at {at}; entries must be finite")
    return whole if whole.ndim == 2 else whole[:, None]


def block_of(layout: Rows, given: Any, name: str) -> Array:
    """Return this rank's rows of a Vec, a list of them, or an array that every rank has whole."""
    if vecs := _vecs(given):
        return own_columns(layout, vecs, "vector", real=True)
    with fail_together(layout.comm) if layout.comm.size > 1 else nullcontext():
        whole = _checked(given, layout.n, name)
    if layout.comm.size > 1:
        if len(set(layout.comm.allgather(whole.shape))) > 1:
            raise InputError(f"every rank must give the whole of {name}, unless it is a PETSc Vec")
        whole = whole[layout.first : layout.first + layout.count]
    return np.ascontiguousarray(whole, float)


def _whole(comm: Comm, starts: Array, block: Array) -> Array:
    if comm.size == 1:
        return block
    whole, own = np.empty((starts[-1], block.shape[1])), np.ascontiguousarray(block)
    transfer(comm, [(rank, own) for rank in range(comm.size) if len(own)], by_rank(whole, np.diff(starts)))
    return whole


def like(layout: Rows, given: Any, block: Array) -> Any:
    """Return `block` in the form that `given` has."""
    if vecs := _vecs(given):
        made = [petsc.to_vec(column, vecs[0].getComm().tompi4py()) for column in block.T]
        return made[0] if petsc.is_vec(given) else made
    whole = _whole(layout.comm, layout.starts, block)
    return whole[:, 0] if np.ndim(given) == 1 else whole
