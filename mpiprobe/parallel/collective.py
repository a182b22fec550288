"""Agreeing on results and on failures, so that no rank is left waiting."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
from mpi4py import MPI

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import DoesNotFit, InputError
from mpiprobe.parallel.environment import forget_own_job

T = TypeVar("T")
_DUPLICATING = threading.Lock()

forget_own_job()  # importing MPI has started it, and whatever uses MPI imports this module


@contextmanager
def fail_together(comm: Comm, kind: type[Exception] = Exception) -> Iterator[None]:
    """Collective. If the body raises `kind` on any rank, every rank raises the lowest rank's error.

    The body must not communicate with ranks that could miss the error.
    """
    error: Exception | None = None
    try:
        yield
    except kind as caught:
        error = caught
    first = int(all_reduce(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if first == comm.size:
        return
    if isinstance(error, MemoryError):
        error = DoesNotFit(f"rank {comm.rank} ran out of memory; use more nodes, or fewer ranks on each")
    foreseen, message = comm.bcast(
        (type(error) if isinstance(error, InputError) else None, str(error)), first
    )
    if error is not None and comm.rank == first:
        raise error
    raise foreseen(message) if foreseen else RuntimeError(f"rank {first} failed: {message}")


def on_root(comm: Comm, step: Callable[[], T]) -> T:
    """Collective. Run `step` on rank 0 alone, and share its small result or its error."""
    with fail_together(comm):
        value = step() if comm.rank == 0 else None
    return comm.bcast(value)


def refuse_any(comm: Comm, message: str | None) -> None:
    """Collective. Raise InputError everywhere if any rank has a message."""
    with fail_together(comm):
        if message is not None:
            raise InputError(message)


def all_reduce(comm: Comm, values: Any, op: MPI.Op) -> Any:
    """Collective. The allreduce of a number or a small array."""
    result = np.array(values)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), op)
    return result[()]


def all_sum(comm: Comm, values: Any) -> Any:
    """Collective. The sum over all ranks of a number or a small array."""
    return all_reduce(comm, values, MPI.SUM)


def all_max(comm: Comm, values: Array | float, initial: float = -np.inf) -> float:
    """Collective. The maximum over all ranks."""
    return float(all_reduce(comm, np.max(np.asarray(values, float), initial=initial), MPI.MAX))


def all_min(comm: Comm, values: Array | float) -> float:
    """Collective. The minimum over all ranks."""
    return float(all_reduce(comm, np.min(np.asarray(values, float), initial=np.inf), MPI.MIN))


def all_any(comm: Comm, condition: Any) -> bool:
    """Collective. Whether the condition holds on any rank."""
    return bool(all_sum(comm, int(bool(condition))))


def first_found(comm: Comm, value: T | None) -> T | None:
    """Collective. The value of the lowest rank that has one."""
    first = int(all_reduce(comm, comm.size if value is None else comm.rank, MPI.MIN))
    return None if first == comm.size else comm.bcast(value, root=first)


@contextmanager
def private(comm: Comm) -> Iterator[Comm]:
    """Collective. A duplicate of `comm`, so that our messages cannot meet the caller's."""
    # Threads with SciPy matrices share COMM_SELF, and MPI allows one collective call on it at a time.
    with _DUPLICATING if comm.size == 1 else nullcontext():
        duplicate = comm.Dup()
    try:
        yield duplicate
    finally:
        duplicate.Free()


def all_norm(comm: Comm, values: Array) -> float:
    """Collective. The 2-norm of the ranks' values, safe from overflow."""
    own = math.sqrt(np.vdot(values, values).real)
    if values.size and not 1e-140 < own < 1e140:
        own = float(scipy.linalg.norm(values.reshape(-1), check_finite=False))
    scale = all_max(comm, own)
    return scale * float(np.sqrt(all_sum(comm, (own / scale) ** 2))) if 0 < scale < np.inf else scale
