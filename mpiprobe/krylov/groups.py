"""Groups of ranks with an engine at work on each, sized to the work and to the memory that is free."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property

from mpiprobe.errors import InputError
from mpiprobe.functions import Box
from mpiprobe.krylov.block import BlockEngine, BlockRecurrence, SingleRecurrence
from mpiprobe.krylov.engine import Engine, Job, Recurrence
from mpiprobe.krylov.mfn import MfnEngine
from mpiprobe.parallel import memory, petsc
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.groups import Group
from mpiprobe.units import show_bytes

WIDEST = 32
WIDE_BLOCK_BYTES = 1 << 27  # beyond this, 32 vectors a block gain too little over 16 for their memory
MOST_ROWS = 2**30  # on a rank, with its ghosts, in 32-bit local numbers
MOST_ENTRIES = 2**31 - 1


def layout(engine: Engine, job: Job, ranks: int, room: float, asked: int | None) -> tuple[int, int] | None:
    """Return the smallest group size that gives every group work and fits, and the block width."""
    matrix = engine.matrix
    sizes = [size for size in range(1, min(ranks, matrix.n) + 1) if ranks % size == 0]
    sizes = [size for size in sizes if job.vectors >= ranks // size * engine.fewest_lanes(size)] or sizes[-1:]
    if asked is not None:
        sizes = [min(asked, matrix.n)]
    for widths in ((WIDEST, 16, 8), (4, 2, 1)):  # larger groups are better than very narrow blocks
        for size in sizes:
            least = ranks % size or size
            if matrix.n / least > MOST_ROWS or matrix.nonzeros / least > MOST_ENTRIES:
                continue
            for width in widths:
                block_bytes = engine.precision.itemsize * width * matrix.n / size
                modest = width < WIDEST or block_bytes <= WIDE_BLOCK_BYTES
                if modest and engine.bytes_on_rank(job, least, width) <= memory.USABLE * room:
                    return size, width
    return None


def _fitting(engine: Engine, job: Job, asked: int | None) -> tuple[int, int, float]:
    """Collective. Return the `layout` for the memory that is free, and the bytes that it leaves."""
    comm = engine.matrix.comm
    small = engine.bytes_on_rank(job, 1, WIDEST) < memory.NEGLIGIBLE
    room = float("inf") if small else memory.room(comm)
    if (found := layout(engine, job, comm.size, room, asked)) is None:
        size = asked or comm.size
        raise InputError(
            f"in groups of {size}, a rank needs about {show_bytes(engine.bytes_on_rank(job, size, 1))} "
            f"more memory and at most {MOST_ENTRIES:,} entries, and {show_bytes(room)} is free; use "
            + ("larger groups" if size < comm.size else "more nodes")
            + (", fewer steps, or the block engine" if engine.keeps_basis else "")
        )
    return *found, room - engine.bytes_on_rank(job, *found)


class EngineGroups:
    """All ranks, in groups that each hold the engine's operator. Making and destroying it is collective.

    `lanczos` and `arnoldi` are the engine's own recurrence if that is of their kind. Otherwise their first
    use is collective on the group.
    """

    def __init__(self, engine: Engine, group: Group, width: int, arnoldi_fits: bool) -> None:
        self.engine, self.group, self._width, self.arnoldi_fits = engine, group, width, arnoldi_fits
        self._started: list[Recurrence] = []
        self._single: SingleRecurrence | None = None
        self.recurrence = self._start(engine)

    def _start(self, engine: Engine) -> Recurrence:
        self._started.append(engine.start(self.group, self._width))
        return self._started[-1]

    @cached_property
    def lanczos(self) -> Recurrence:
        return self._start(BlockEngine(self.engine.matrix)) if self.engine.keeps_basis else self.recurrence

    @cached_property
    def arnoldi(self) -> Recurrence:
        return self.recurrence if self.engine.keeps_basis else self._start(MfnEngine(self.engine.matrix))

    def in_single(self, spectrum: Box) -> Recurrence:
        """Return the block engine's recurrence in single precision. Not collective."""
        if self._single is None:
            assert type(self.recurrence) is BlockRecurrence
            self._single = SingleRecurrence(self.recurrence, spectrum)
            self._started.append(self._single)
        return self._single

    def take_matvecs(self) -> int:
        """Return the products of all groups since the last call."""
        count = sum(recurrence.matvecs for recurrence in self._started)
        for recurrence in self._started:
            recurrence.matvecs = 0
        return int(all_sum(self.group.world, count * (self.group.comm.rank == 0)))

    def destroy(self) -> None:
        for recurrence in self._started:
            recurrence.destroy()
        if self.engine.group is None:
            self.group.destroy()
        vars(self).clear()


class EnginePool:
    """The groups of a call. Only one set lives at a time, since each holds a copy. Calls are collective.

    `matvecs` counts their products, and `engine_name` and `group_size` tell what ran last.
    """

    def __init__(self, asked_size: int | None, timing: Callable[[str], AbstractContextManager[None]]) -> None:
        self._asked_size, self._timing = asked_size, timing
        self._groups: EngineGroups | None = None
        self._factor_group: Group | None = None
        self._factor_width = 1
        self.matvecs = 0
        self.engine_name: str | None = None
        self.group_size: int | None = None

    def group_for(self, engine: Engine, job: Job) -> Group:
        """Return a new group, in which to make the factor that `engine` plans. The last factor's is freed."""
        self.close()
        size, self._factor_width, _ = _fitting(engine, job, self._asked_size)
        with self._timing("distribute"):
            self._factor_group = Group(engine.matrix.rows, size, engine.matrix.graph.order)
        return self._factor_group

    def _started(self, engine: Engine, job: Job, in_place: bool = False) -> EngineGroups:
        if engine.group is not None:
            assert engine.group is self._factor_group
            return EngineGroups(engine, engine.group, self._factor_width, arnoldi_fits=False)
        size, width, left = _fitting(engine, job, engine.matrix.comm.size if in_place else self._asked_size)
        basis_bytes = MfnEngine(engine.matrix).bytes_on_rank(replace(job, spare=0.0), size, 1)
        group = Group(engine.matrix.rows, size, None if in_place else engine.matrix.graph.order)
        try:
            arnoldi_fits = petsc.is_installed() and basis_bytes < memory.USABLE * left
            return EngineGroups(engine, group, width, arnoldi_fits)
        except Exception:
            group.destroy()
            raise

    def groups(self, engine: Engine, job: Job) -> EngineGroups:
        """Return the engine at work, in groups that suit the `job` unless it is at work already."""
        if self._groups is None or self._groups.engine is not engine:
            self.release()
            with self._timing("distribute"):
                self._groups = self._started(engine, job)
            self.engine_name, self.group_size = engine.name, self._groups.group.size
        return self._groups

    @contextmanager
    def in_place(self, engine: Engine, job: Job) -> Iterator[EngineGroups]:
        """Put the engine to work on all ranks, for too few steps to repay a copy for each or a new order."""
        self.release()
        with self._timing("distribute"):
            self._groups = self._started(engine, job, in_place=True)
        try:
            yield self._groups
        finally:
            self.release()

    def count_matvecs(self) -> None:
        assert self._groups is not None
        self.matvecs += self._groups.take_matvecs()

    def count_elsewhere(self, matvecs: int, size: int) -> None:
        """Count products that the block kernels made on `size` ranks, outside these groups."""
        self.matvecs, self.engine_name, self.group_size = self.matvecs + matvecs, "block", size

    def release(self) -> None:
        if self._groups is not None:
            self._groups.destroy()
            self._groups = None

    def close(self) -> None:
        """Release the engine, and free the group of a factor too, which outlives that."""
        self.release()
        if self._factor_group is not None:
            self._factor_group.destroy()
            self._factor_group = None
