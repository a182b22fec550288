"""Work that rank 0 does alone, with the cores and the memory of the ranks beside it."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

from mpiprobe.aliases import Comm
from mpiprobe.factors import cholmod
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import fail_together, on_root
from mpiprobe.parallel.environment import own_cores

T = TypeVar("T")
THREAD_ADDRESSES = 1.6e8  # bytes; OpenBLAS maps a buffer for each thread, and hangs if it cannot
NAP_SHARE, LONGEST_NAP = 0.05, 0.01  # of the time waited so far; and in seconds


@contextmanager
def asleep_until_all_are_done(comm: Comm) -> Iterator[None]:
    """Collective. In a blocking call the ranks would spin, on cores that are lent."""
    try:
        yield
    finally:
        request, began = comm.Ibarrier(), time.perf_counter()
        while not request.Test():
            time.sleep(min(NAP_SHARE * (time.perf_counter() - began), LONGEST_NAP))


def usable(room: float, threads: int) -> float:
    """Not collective. Return the part of `room` that a factorization with `threads` threads may take."""
    return memory.USABLE * max(min(room, memory.address_room() - threads * THREAD_ADDRESSES), 0.0)


@dataclass(frozen=True)
class Node:
    """The `ranks` of `comm` that share rank 0's node, and the `cores` that they have. All is collective."""

    comm: Comm
    ranks: int
    cores: set[int]

    @classmethod
    def of(cls, comm: Comm) -> "Node":
        shared = comm.Split_type(MPI.COMM_TYPE_SHARED)
        cores = shared.allgather(own_cores())
        shared.Free()
        return cls(comm, *comm.bcast((len(cores), set().union(*cores))))

    @property
    def threads(self) -> int:
        return min(self.ranks, len(self.cores))

    def room(self) -> float:
        """Return the bytes that rank 0 may take.

        Ranks outside `comm` may be factoring too, and keep their share.
        """
        everyone = self.ranks + max(MPI.COMM_WORLD.size - self.comm.size, 0)
        sharers = math.ceil(min(everyone, max(os.cpu_count() or 1, self.ranks)) / self.ranks)
        left = memory.job_room(self.comm)[0] / sharers
        return on_root(self.comm, lambda: usable(min(memory.room_here(sharers), left), self.threads))

    def run(self, step: Callable[[], T]) -> T | None:
        """Run `step` on rank 0, and return None elsewhere. An error is raised everywhere."""
        with fail_together(self.comm), asleep_until_all_are_done(self.comm), ExitStack() as undo:
            if self.comm.rank:
                return None
            if self.ranks > 1:
                with suppress(AttributeError, OSError):  # a launcher often binds each rank to one core
                    own = own_cores()
                    os.sched_setaffinity(0, self.cores)
                    undo.callback(os.sched_setaffinity, 0, own)
            undo.enter_context(cholmod.threads(self.threads if self.ranks > 1 else None))
            return step()

    def share(self, step: Callable[[], T]) -> T:
        """Do as `run`, for a small result that every rank gets."""
        return self.comm.bcast(self.run(step))
