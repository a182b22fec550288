"""Numbers of A⁻¹ from a backward pass: (A⁻¹)ᵢⱼ = ∂ log det A / ∂aⱼᵢ. All calls are collective.

A has a unit diagonal, and the numbers are those of S·A⁻¹·S, where S has the `scales` on its diagonal.
"""

from abc import ABC, abstractmethod

import numpy as np

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.derivative import Derivative, Images, Pair
from mpiprobe.kernels.incomplete import BATCHES
from mpiprobe.parallel.collective import all_any
from mpiprobe.parallel.exchange import Halo, starts_of
from mpiprobe.parallel.rows import Rows, distinct, entry_rows, make_csr


class Readout(ABC):
    """Turns a backward pass into the numbers that are wanted.

    After `read`, each is judged against its `sizes`, or against itself if there are none.
    """

    sizes: Array | None = None

    def begin(self, derivative: Derivative) -> None:
        self._derivative = derivative

    def take(self, pairs: list[Pair], weight: float, pooled: bool) -> None:
        """As `Derivative.add`."""
        self._derivative.add(pairs, weight, pooled)

    def _finished(self) -> tuple[Arrangement, Array]:
        """Run the pass, and let go of its memory."""
        derivative = vars(self).pop("_derivative")
        return derivative.factor.order, derivative.finish()

    @abstractmethod
    def read(self) -> Array:
        """Return this rank's numbers, with a column for each batch."""


class DiagonalReadout(Readout):
    """The diagonal, in the matrix's own layout."""

    def __init__(self, scales: Array) -> None:
        self._scales = scales

    def read(self) -> Array:
        order, sums = self._finished()
        return order.at_origin(sums[order.diagonal()]) * self._scales[:, None] ** 2


def _ones(rows: Rows) -> Csr:
    return rows.with_data(np.ones(rows.csr.nnz, np.int64)).csr


def is_within(wanted: Rows, rows: Rows) -> bool:
    """Return whether `rows` has an entry wherever `wanted` has one."""
    return not all_any(rows.comm, _ones(wanted).multiply(_ones(rows)).nnz < wanted.csr.nnz)


class PatternReadout(Readout):
    """The `wanted` entries, which are among those of `rows`. An entry is judged against √(fᵢᵢ·fⱼⱼ)."""

    def __init__(self, rows: Rows, wanted: Rows, scales: Array) -> None:
        self._rows, self._wanted, self._scales = rows, wanted, scales
        starts = starts_of(rows.comm, rows.csr.nnz)
        # The numbers count from 1, since a product leaves out zeros.
        numbers = rows.with_data(1 + starts[rows.comm.rank] + np.arange(rows.csr.nnz))
        self._own, self._mirrored = (
            Halo(rows.comm, starts, each.csr.multiply(_ones(wanted)).sorted_indices().data - 1)
            for each in (numbers, numbers.transposed())
        )

    def _outer(self, factors: Array) -> Array:
        return factors[entry_rows(self._wanted.csr)] * self._wanted.at_columns(factors)

    def read(self) -> Array:
        order, sums = self._finished()
        diagonal = order.at_origin(sums[order.diagonal()]).mean(axis=1, dtype=float)
        self.sizes = self._outer(np.sqrt(np.abs(diagonal)) * self._scales)
        sums = order.entry_halo(self._rows).collected(sums)
        return (self._own.gather(sums) + self._mirrored.gather(sums)) * (
            self._outer(self._scales)[:, None] / 2
        )


def by_batch(products: Array, pooled: bool) -> Array:
    """Add up the lanes of each batch in the last axis; or with `pooled`, all lanes for each.

    Not collective.
    """
    sums = products.reshape(*products.shape[:-1], products.shape[-1] // BATCHES, BATCHES).sum(
        axis=-2, dtype=float
    )
    return sums.sum(axis=-1, keepdims=True) * np.ones(BATCHES) if pooled else sums


def _forms(rows: Rows, combinations: Rows) -> Array:
    """Return cᵀMc for each row c of `combinations`, where M has these `rows`."""
    whole, (used, places) = combinations.csr, distinct(combinations.csr.indices)
    products = make_csr(whole.indptr, places, whole.data, len(used)) @ rows.fetch(used)
    return np.ravel(products.multiply(whole).sum(axis=1))


def gain_from_pass(rows: Rows, combinations: Rows) -> Array:
    """Return whether the backward pass serves each of this rank's combinations.

    It corrects only the pairs of entries that `rows` link. If the terms cancel, as those of a second
    difference do, then correcting some and not the others adds far more noise than it takes away.
    """
    csr = combinations.csr
    lengths = np.diff(csr.indptr).astype(np.int64)
    positive = np.bincount(entry_rows(csr), csr.data > 0, len(lengths))
    linked = _forms(rows.holding(_ones(rows)), combinations.holding(_ones(combinations)))
    return (linked == lengths**2) | (positive == lengths) | (positive == 0)


class CombinationReadout(Readout):
    """cᵀA⁻¹c for each row c of `combinations`, where A has the pattern of `rows`.

    The products with the vectors count all pairs of a row's entries. What the backward pass adds has a mean
    of zero, and only lowers their variance.
    """

    def __init__(self, rows: Rows, combinations: Rows, scales: Array) -> None:
        used, places = distinct(combinations.csr.indices)
        self._rows, self._halo, self._gains = rows, rows.halo(used), gain_from_pass(rows, combinations)
        data = combinations.csr.data * self._halo.gather(scales)[places]
        self._combinations = combinations.with_data(data)
        self._own = make_csr(combinations.csr.indptr, places, data, len(used))

    def begin(self, derivative: Derivative) -> None:
        self._derivative, self._sums = derivative, np.zeros((self._own.shape[0], BATCHES))

    def take(self, pairs: list[Pair], weight: float, pooled: bool) -> None:
        self._derivative.add(pairs, weight, pooled, direct=False)

        def combined(images: Images) -> Array:
            block = self._derivative.factor.returned(images.solved, images.solved.shape[1])
            return self._own @ self._halo.gather(block)

        for a, v in pairs:
            left = combined(a)
            self._sums += weight * by_batch(left * (left if a is v else combined(v)), pooled)

    def read(self) -> Array:
        order, sums = self._finished()
        sums = order.entry_halo(self._rows).collected(sums)
        for batch in range(BATCHES):
            derivative = self._rows.with_data(sums[:, batch].astype(float))
            self._sums[self._gains, batch] += _forms(derivative, self._combinations)[self._gains]
        return self._sums
