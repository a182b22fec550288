"""The row-normalized neighbor matrix of a spatial autoregression."""

import numpy as np

from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_any, refuse_any
from mpiprobe.parallel.graph import components, spread
from mpiprobe.parallel.rows import Rows, entry_rows


def _symmetric_twin(weights: Rows) -> Rows | None:
    """Return the symmetric matrix that is diagonally similar to these positive weights, if there is one."""
    comm, csr, mirror = weights.comm, weights.csr, weights.transposed().csr
    if all_any(
        comm, not (np.array_equal(csr.indptr, mirror.indptr) and np.array_equal(csr.indices, mirror.indices))
    ):
        return None
    # It exists if log(wᵢⱼ/wⱼᵢ) is a difference of potentials, which a spanning forest fixes.
    ratios = weights.with_data(np.log(csr.data / mirror.data))
    potentials = spread(ratios, np.flatnonzero(components(weights) == weights.ids), weighted=True)
    misfit = weights.at_columns(potentials) - potentials[entry_rows(csr)] - ratios.csr.data
    return (
        None
        if all_any(comm, np.any(np.abs(misfit) > 1e-10))
        else weights.with_data(np.sqrt(csr.data * mirror.data))
    )


def row_normalized(neighbors: Matrix) -> tuple[Matrix, bool]:
    """Collective. Return a matrix similar to W, symmetric if possible, and whether 1 is surely an eigenvalue.

    A row without neighbors stays zero.
    """
    rows, comm = neighbors.rows, neighbors.comm
    bad = np.flatnonzero((rows.csr.data.real < 0) | (rows.csr.data.imag != 0))
    refuse_any(
        comm,
        f"the form sar needs weights from 0, and row {rows.first + entry_rows(rows.csr)[bad[0]]}, counted "
        f"from 0, has {rows.csr.data[bad[0]]:g}; for a matrix to be taken as it is, use the form scale"
        if len(bad)
        else None,
    )
    sums = neighbors.diagonal + neighbors.radii
    inverse = 1 / np.where(sums > 0, sums, 1.0)
    if neighbors.hermitian:
        return Matrix(rows.scaled(np.sqrt(inverse), np.sqrt(inverse)), like=neighbors), neighbors.nonzeros > 0
    weights = rows.scaled(inverse, np.ones(rows.count))
    twin = _symmetric_twin(weights)
    leaks = all_any(comm, np.any(rows.at_columns(sums) == 0))
    return Matrix(twin or weights, like=neighbors), not leaks
