"""The block engine on the complement of a null space."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.krylov.block import BlockEngine, BlockRecurrence
from mpiprobe.krylov.engine import Fill, Job
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.groups import Group

PROJECTION_WORK, BASIS_WORK = 3.0, 0.1  # for each row of a vector, and for each entry of the basis
SHORT = 1e-4  # of the norm of the matrix
VANISHED = 1e-13  # of its length; so little is left of a null vector, and it is only rounding


class ProjectedRecurrence(BlockRecurrence):
    """Projects each new vector, since Lanczos would soon magnify its rounding into a Ritz value of zero.

    That changes a vector by rounding only, so the sums that the step took of it hold, unless it is short.
    """

    def __init__(self, group: Group, norm: float, width: int, null: NullSpace) -> None:
        super().__init__(group.rows, norm, width)
        self._null = null

    def _exchange(self, block: Array) -> None:
        own = block[: self._owned]
        if self._parts == 1:
            self._null.project(own)
        else:
            vectors = own[::2] + 1j * own[1::2]
            self._null.project(vectors)
            own[::2], own[1::2] = vectors.real, vectors.imag
        super()._exchange(block)

    def _finish_sums(self, block: Array, sums: Array) -> tuple[Array, Array]:
        squares, quotients = super()._finish_sums(block, sums)
        if not ((squares > 0) & (squares < SHORT**2)).any():
            return squares, quotients
        self._operator.form(block, sums)
        return super()._finish_sums(block, sums)

    def grow(self, fill: Fill, lanes: int, schedule: Iterable[int]) -> Iterator[Tridiagonal]:
        def projected(block: Array) -> None:
            fill(block)
            before = np.linalg.norm(block, axis=0) ** 2
            self._null.project(block)
            before, after = all_sum(self._comm, [before, np.linalg.norm(block, axis=0) ** 2])
            block[:, after <= VANISHED**2 * before] = 0.0

        return super().grow(projected, lanes, schedule)


@dataclass(frozen=True, eq=False)
class ProjectedEngine(BlockEngine):
    """The operator is `matrix` restricted to the complement, and so has none of the zero eigenvalues."""

    null: NullSpace

    @property
    def entries(self) -> None:
        return None

    def inner_ends(self) -> Array:
        """A diagonal entry is no Rayleigh quotient on the complement, but the mean eigenvalue is one."""
        trace = all_sum(self.matrix.comm, self.matrix.diagonal.real.sum())
        return np.full(2, trace / (self.matrix.n - self.null.count))

    def start(self, group: Group, width: int) -> BlockRecurrence:
        """Collective on all groups."""
        return ProjectedRecurrence(group, self.matrix.norm, width, self.null.moved(group.comm, group.origin))

    def step_work(self, steps: Any = 0) -> float:
        return (
            super().step_work(steps)
            + (PROJECTION_WORK + BASIS_WORK * self.null.basis.shape[1]) * self.matrix.n
        )

    def columns(self, job: Job, width: int) -> int:
        return super().columns(job, width) + width + self.null.basis.shape[1]
