"""What a Krylov method needs of a matrix, and the wrappers that make one operator of another."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.parallel.exchange import Halo


class Operator(Protocol):
    def times(self, block: Array) -> Array:
        """Collective. Return the products, as a new block. A block has this rank's rows of some vectors."""


class Triangular(Protocol):
    """A factor G, such that G·A·Gᵀ is close to the identity."""

    def apply(self, block: Array) -> Array: ...

    def apply_transpose(self, block: Array) -> Array: ...


@dataclass(frozen=True)
class Scaled:
    """S·A·S, where S has the `factors` on its diagonal."""

    inner: Operator
    factors: Array

    def times(self, block: Array) -> Array:
        return self.factors[:, None] * self.inner.times(self.factors[:, None] * block)


@dataclass(frozen=True)
class Congruent:
    """G·A·Gᵀ, for a `factor` G in the layout of A."""

    inner: Operator
    factor: Triangular

    def times(self, block: Array) -> Array:
        return self.factor.apply(self.inner.times(self.factor.apply_transpose(block)))


@dataclass(frozen=True)
class Moved:
    """A in another layout, to which the `halo` brings each row once."""

    inner: Operator
    halo: Halo

    def times(self, block: Array) -> Array:
        at_home = np.empty((len(self.halo.served), block.shape[1]))
        at_home[self.halo.served] = self.halo.scatter(block)
        return self.halo.gather(self.inner.times(at_home))
