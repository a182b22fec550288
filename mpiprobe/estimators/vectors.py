"""The probing vectors. Vector k has color k mod m and replicate k // m, of m colors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.kernels.recurrence import probing_block
from mpiprobe.krylov.engine import Fill
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import Halo
from mpiprobe.parallel.groups import Group


@dataclass(frozen=True)
class Probes:
    """The probing vectors on this rank's rows: `weights` (or 1) on a color, with signs given a `seed`.

    A row with a negative label is in no vector. The vectors are made orthogonal to `basis`.
    """

    labels: Array
    colors: int
    seed: int | None = None
    weights: Array | None = None
    basis: Array | None = None
    purpose: int = randomness.SIGNS

    def stream(self, replicate: int) -> int:
        assert self.seed is not None
        return randomness.stream(self.seed, self.purpose, replicate)

    def signs(self, replicate: int, ids: Array) -> Array | None:
        return None if self.seed is None else randomness.signs(self.stream(replicate), ids)

    def lanes(self, batch: range) -> list[tuple[int, Array]]:
        """Return the lane of each color, or -1, for each replicate in a batch of vectors."""
        found = []
        for replicate in range(batch.start // self.colors, (batch.stop - 1) // self.colors + 1):
            lanes = replicate * self.colors + np.arange(self.colors) - batch.start
            inside = (lanes >= 0) & (lanes < len(batch))
            found.append((replicate, np.where(inside, lanes, -1).astype(np.int32)))
        return found

    def held_by(self, group: Group) -> "Probes":
        """Collective. Return the same vectors, on this rank's rows of its group."""
        gather = group.origin.gather
        weights, basis = (None if array is None else gather(array) for array in (self.weights, self.basis))
        return replace(self, labels=gather(self.labels), weights=weights, basis=basis)

    def sampled_by(self, group: Group) -> tuple[Callable[[Array], Array] | None, Halo]:
        """Collective. Return what combines the rows of samples, if anything, and the halo to the owners."""
        return None, group.origin

    def fill(self, group: Group, batch: range) -> Fill:
        """Return what writes a batch of the vectors held by this group.

        Calling it is collective on the group.
        """
        numbers = np.arange(batch.start, batch.stop)
        first_lane = np.full(self.colors, -1, np.int32)
        first_lane[numbers[: self.colors] % self.colors] = np.arange(min(len(batch), self.colors))
        next_lane = np.arange(len(batch), dtype=np.int32) + self.colors
        next_lane[next_lane >= len(batch)] = -1
        streams = None
        if self.seed is not None:
            replicates, places = np.unique(numbers // self.colors, return_inverse=True)
            streams = np.array([self.stream(replicate) for replicate in replicates], np.uint64)[places]

        def fill(block: Array) -> None:
            real = block if block.dtype.kind == "f" else np.empty(block.shape)
            probing_block(real, self.labels, group.ids, first_lane, next_lane, streams, self.weights)
            if real is not block:
                block[:] = real
            self.deflate(group, block)

        return fill

    def deflate(self, group: Group, block: Array) -> None:
        if self.basis is not None:
            block -= self.basis @ all_sum(group.comm, self.basis.conj().T @ block)
