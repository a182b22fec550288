"""The pattern that a factor keeps. A matrix on it is an array of values, one for each entry."""

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.parallel.exchange import Halo, starts_of
from mpiprobe.parallel.rows import Rows, entry_rows, make_csr


class Pattern:
    """This rank's `rows` of a sorted, symmetric pattern that has the whole diagonal.

    Construction and methods are collective, unless they say otherwise. `size` counts this rank's entries,
    and `diagonal` has the place among them of each row's diagonal entry.
    """

    def __init__(self, rows: Rows) -> None:
        self.comm, self.n, self.size = rows.comm, rows.n, rows.csr.nnz
        self.rows = rows.with_data(np.ones(self.size, np.int8))
        self.nonzeros = self.rows.nonzeros
        self.diagonal = np.flatnonzero(rows.csr.indices - rows.first == entry_rows(rows.csr))
        starts = starts_of(self.comm, self.size)
        numbers = rows.with_data(starts[self.comm.rank] + np.arange(self.size))
        self._mirror = Halo(self.comm, starts, numbers.transposed().csr.data)
        self._local, ghosts = self.rows.localized()
        self._ghosts = rows.halo(ghosts)
        self._product = make_csr(
            self._local.indptr, self._local.indices, self._local.data, self._local.shape[1]
        )

    @classmethod
    def covering(cls, *parts: Rows) -> "Pattern":
        """Return the least pattern with the stored entries of all `parts`, which share one layout of rows."""
        layout = parts[0]
        union = make_csr(np.arange(layout.count + 1), layout.ids, np.ones(layout.count, bool), layout.n)
        for part in parts:
            union = union + part.with_data(np.ones(part.csr.nnz, bool)).csr
        union = union + layout.holding(union).transposed().csr
        union.sum_duplicates()
        return cls(layout.holding(union))

    def matrix(self, values: Array) -> Rows:
        """Return the matrix with these values, stored zeros included. Not collective."""
        return self.rows.with_data(values)

    def mirrored(self, values: Array) -> Array:
        """Return the values of the transpose."""
        return self._mirror.gather(values)

    def with_ghosts(self, block: Array) -> Array:
        """Return the rows of `block` that `columns` refers to: this rank's own, and then its neighbors'."""
        return block if self.comm.size == 1 else np.concatenate([block, self._ghosts.gather(block)])

    @property
    def columns(self) -> Array:
        """For each entry, the place of its column in a result of `with_ghosts`."""
        return self._local.indices

    def times(self, values: Array, block: Array) -> Array:
        """Return the product of the matrix that has these values with `block`."""
        self._product.data = values  # making a new SciPy matrix would take longer than a small product
        return self._product @ self.with_ghosts(block)

    def places(self, row: Array, column: Array) -> Array:
        """Return where these entries are, or `size` for those outside. Rows are local. Not collective."""
        keys = entry_rows(self.rows.csr).astype(np.int64) * self.n + self.rows.csr.indices
        wanted = row.astype(np.int64) * self.n + column
        places = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[places] == wanted, places, self.size)
