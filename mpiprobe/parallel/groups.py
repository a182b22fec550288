"""Process groups: each holds the matrix once, and works on probing vectors of its own."""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.parallel.collective import all_min
from mpiprobe.parallel.exchange import Halo
from mpiprobe.parallel.rows import Rows


class Group:
    """This rank's group of `size` consecutive ranks; the last group takes what is left over.

    `rows` is the matrix on the group's communicator, with at least one row on each rank. `ids` gives
    those rows' numbers in the input, and `origin` moves data between the two layouts. `bits` is the
    widest vector that every rank's processor runs: it decides the width of a block and the rounding of
    a factor, on which all ranks must agree.
    Construction and `destroy` are collective on the input's communicator.
    """

    def __init__(self, source: Rows, size: int, order: Array | None) -> None:
        self.world = world = source.comm
        self.size = size
        self.bits = int(all_min(world, vector_bits()[0]))
        self.count = -(-world.size // size)
        self.index = world.rank // size
        self.comm = world.Split(self.index, world.rank)
        rows = source if order is None else source.permuted(order)
        cuts = {members: rows.cuts(members) for members in sorted({size, world.size % size} - {0})}
        starts = cuts[self.comm.size]
        mine = np.arange(starts[self.comm.rank], starts[self.comm.rank + 1])
        self.rows = Rows(
            self.comm,
            starts,
            rows.resliced(starts).csr if self.count == 1 else rows.span(mine[0], mine[-1] + 1),
        )
        self.ids = mine if order is None else rows.halo(mine).gather(order)
        self.origin, self._source_starts = source.halo(self.ids), source.starts

    def rearrange(self, mine: Array) -> None:
        """Collective on the input's communicator. Hold the vectors' rows `mine` of `rows`, and drop those."""
        self.ids = self.rows.halo(mine).gather(self.ids)
        self.origin = Halo(self.world, self._source_starts, self.ids)
        del self.rows

    def destroy(self) -> None:
        self.comm.Free()
