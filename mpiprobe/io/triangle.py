"""Telling half of a symmetric matrix from a triangular one, where the input does not say."""

import numpy as np

from mpiprobe.operators.stored import SINGLE_ROUNDING
from mpiprobe.parallel.collective import all_any, all_sum
from mpiprobe.parallel.rows import Rows, entry_rows


def could_be_definite(rows: Rows) -> bool:
    """Collective. Whether the triangle `rows` with its mirror image passes cheap tests for a definite matrix.

    The diagonal must have one sign. Scaled to a unit diagonal, which takes the units of the rows out, no
    entry may exceed 1 and the sum of all may not be negative. Rows with a zero on the diagonal are left
    out, since half of an adjacency or saddle-point matrix is likelier than a singular triangular one.
    """
    comm, diagonal = rows.comm, rows.csr.diagonal(rows.first).real
    is_negative = all_any(comm, np.any(diagonal < 0))
    if is_negative and all_any(comm, np.any(diagonal > 0)):
        return False
    with np.errstate(all="ignore"):
        factors = np.where(diagonal != 0, 1 / np.sqrt(np.abs(diagonal)), 0.0)
        scaled = rows.scaled(factors, factors).csr.data * (-1 if is_negative else 1)
    if all_any(comm, not np.all(np.abs(scaled) <= 1 + SINGLE_ROUNDING)):
        return False
    total, trace = all_sum(comm, [scaled.real.sum(), np.count_nonzero(diagonal)])
    return bool(2 * total - trace >= -SINGLE_ROUNDING * trace)


def lone_triangle(rows: Rows) -> str | None:
    """Collective. Return "lower" or "upper" if `rows` looks like that half of a symmetric matrix."""
    if rows.n != rows.csr.shape[1]:
        return None
    filled = np.flatnonzero(np.diff(rows.csr.indptr))
    if rows.csr.data.all():  # then the ends of each row decide, and a full matrix costs no pass
        ids, columns = rows.first + filled, rows.csr.indices
        sides = columns[rows.csr.indptr[filled]] < ids, columns[rows.csr.indptr[filled + 1] - 1] > ids
    else:
        distances = (rows.csr.indices - entry_rows(rows.csr))[rows.csr.data != 0]
        sides = distances < rows.first, distances > rows.first
    below, above = (all_any(rows.comm, side.any()) for side in sides)
    if below == above or not could_be_definite(rows):
        return None
    return "lower" if below else "upper"
