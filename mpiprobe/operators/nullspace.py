"""A null space, and the orthogonal projection P = I − QQ* that takes it out of vectors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from mpiprobe.aliases import Array, Comm, Csr
from mpiprobe.parallel.collective import all_max, all_sum
from mpiprobe.parallel.exchange import Halo, even_starts
from mpiprobe.parallel.rows import Rows, distinct, make_csr


def _one_a_row(columns: Array, values: Array, count: int) -> Csr:
    return make_csr(np.arange(len(columns) + 1), columns, values, count)


def _row_products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left.conj(), right).real


@dataclass(frozen=True, eq=False)
class NullSpace:
    """This rank's rows of `count` orthonormal vectors Q of length n. Methods are collective on `comm`.

    Q is `basis`. Or else each row has the `root` of its connected component, and the one column of `basis`
    holds the vectors of all components. `islands` marks the rows in which the matrix has no entry, and
    `anchors` is what has been added to its diagonal to make it nonsingular.
    """

    comm: Comm
    n: int
    count: int
    basis: Array
    roots: Array | None
    islands: Array
    anchors: Array
    is_complete: bool = False  # whether the entries prove that there is no other null vector
    growth: float = 1.0  # as in Problem: Q is the exact null space of a matrix this many roundings away

    @property
    def leverages(self) -> Array:
        """Return the diagonal of QQ*. Not collective."""
        return _row_products(self.basis, self.basis)

    def moved(self, comm: Comm, halo: Halo) -> "NullSpace":
        """Return it on `comm`, with the rows that the `halo` brings. Collective on the old ranks."""
        basis, islands, anchors = map(halo.gather, (self.basis, self.islands, self.anchors))
        roots = None if self.roots is None else halo.gather(self.roots)
        return replace(self, comm=comm, basis=basis, roots=roots, islands=islands, anchors=anchors)

    def gathered(self, layout: Rows) -> "NullSpace":
        """Return the whole on rank 0, and no rows elsewhere."""
        return self.moved(MPI.COMM_SELF, layout.halo(np.arange(0 if self.comm.rank else self.n)))

    @cached_property
    def _components(self) -> tuple[Csr, Halo, Csr]:
        """Return the vectors that reach this rank, the halo to the ranks that add them up, and that sum."""
        assert self.roots is not None
        own, places = distinct(self.roots)
        halo = Halo(self.comm, even_starts(self.n, self.comm.size), own)
        served, halo.served = distinct(halo.served)  # so that only roots take room
        adder = _one_a_row(halo.served, np.ones(len(halo.served)), len(served)).T
        return _one_a_row(places, self.basis[:, 0], len(own)), halo, adder

    def along(self, block: Array) -> Array:
        """QQ* times a block of columns."""
        if self.roots is None:
            return self.basis @ all_sum(self.comm, self.basis.conj().T @ block)
        vectors, halo, adder = self._components
        return vectors @ halo.gather(adder @ halo.scatter(vectors.T @ block))

    def project(self, block: Array, scaling: Array | None = None) -> None:
        """Replace the block by P·block, or by S⁻¹PS·block for a diagonal `scaling` S."""
        if scaling is None:
            block -= self.along(block)
        else:
            block -= self.along(scaling[:, None] * block) / scaling[:, None]
        block[self.islands] = 0.0

    def stretch(self, scaling: Array) -> float:
        """Return ‖S⁻¹PS‖, which is also the norm of SPS⁻¹."""
        up, down = (self.basis * scaling[:, None] ** power for power in (2, -2))
        if self.roots is None:
            up, down = (all_sum(self.comm, self.basis.conj().T @ part) for part in (up, down))
            return float(self.comm.bcast(np.abs(np.linalg.eigvals(up @ down)).max()) ** 0.5)
        squares = _row_products(self.along(up), self.along(down))
        return all_max(self.comm, squares[squares > 0] / self.leverages[squares > 0], 1.0) ** 0.5

    def diagonal_terms(self, products: Array) -> tuple[Array, Array]:
        """Return the diagonals of M·QQ* and QQ*·M·QQ* from the `products` of a Hermitian M with Q."""
        return _row_products(self.basis, products), _row_products(self.basis, self.along(products))
