"""From the caller's matrix to the checked copy that a call works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputWarning
from mpiprobe.io.entries import is_single
from mpiprobe.io.triangle import lone_triangle
from mpiprobe.operators.stored import SINGLE_ROUNDING, Matrix, require_finite, require_square
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any
from mpiprobe.parallel.graph import components, sum_by_root
from mpiprobe.parallel.rows import Rows
from mpiprobe.runtime.notes import Notes, warn_caller

SINGLE_UNIT = 2.0**-24  # the relative error of one rounding, and the inverse of the last exact integer


@dataclass(frozen=True)
class Origin:
    """What the entries of a matrix no longer show once they are copied."""

    is_single: bool
    is_loaded: bool  # then its reader has told any doubts


@dataclass(frozen=True)
class DealtMatrix(petsc.Share):
    """A rank's rows of the main matrix of a call with `ranks=`."""

    origin: Origin


def origin_of(source: Any) -> Origin:
    """Not collective."""
    if isinstance(source, DealtMatrix):
        return source.origin
    if not petsc.is_mat(source):
        return Origin(is_single(source.dtype), False)
    description = source.getAttr("input")
    return Origin(description is not None and description.get("precision") == "single", bool(description))


def has_rounded_entries(rows: Rows) -> bool:
    """Collective. Single precision holds small integers, and their sums and products, exactly."""
    values = rows.csr.data
    return all_any(rows.comm, np.any(values != values.round()) or np.any(np.abs(values) > 1 / SINGLE_UNIT))


def rounded_row_sums(matrix: Matrix) -> Array:
    """Collective. Return the row sums of the components where they are zero to single precision.

    A sum of k terms can be off by k roundings, but is typically off by √k. So each row is allowed the
    first, and a whole component only the second, which keeps a small ridge from passing for rounding.
    """
    rows, terms = matrix.rows, np.diff(matrix.rows.csr.indptr)
    sums = np.asarray(rows.csr.sum(axis=1)).ravel()
    rounding = SINGLE_UNIT * (np.abs(matrix.diagonal) + matrix.radii) / 2
    is_balanced = np.abs(sums) <= (2 + terms) * rounding
    if not all_any(rows.comm, np.any(is_balanced & (sums != 0))):
        return np.zeros(rows.count)
    roots = components(matrix.graph)
    surplus = sum_by_root(rows, roots, (sums * np.sign(matrix.diagonal.real)).real)
    is_null = sum_by_root(rows, roots, ~is_balanced) == 0
    is_null &= surplus <= sum_by_root(rows, roots, (1 + np.sqrt(terms)) * rounding)
    sums = sums.real if matrix.hermitian else sums
    return sums * rows.halo(roots).gather(1.0 * is_null)


def _checked(rows: Rows, notes: Notes, input_rounding: float) -> Matrix:
    matrix = Matrix(rows, input_rounding=input_rounding)
    if matrix.symmetrized:
        rounding = "the rounding of single precision" if input_rounding else "rounding"
        notes.add(f"the matrix is Hermitian up to {rounding}, and its Hermitian part was used")
    return matrix


def _from_single(rows: Rows, notes: Notes) -> Matrix:
    """Collective. Restore the symmetry and the zero row sums that rounding has spoiled."""
    notes.add("the matrix is given in single precision; the error leaves out the rounding of its entries")
    matrix = _checked(rows, notes, SINGLE_ROUNDING)
    sums = rounded_row_sums(matrix)
    lines = "rows"
    if not matrix.hermitian and not all_any(rows.comm, sums.any()):
        sums, lines = rounded_row_sums(Matrix(matrix.rows.transposed())), "columns"
    if not all_any(rows.comm, sums.any()):
        return matrix
    notes.add(f"{lines} sum to zero up to the rounding of single precision, and were made to do so exactly")
    return _checked(matrix.rows.plus_diagonal(-sums), notes, SINGLE_ROUNDING)


def take_in(source: Any, comm: Comm, shift: complex, notes: Notes) -> Matrix:
    """Collective. Return a copy of `source` plus `shift`, judged by the precision that it came in."""
    rows, origin = petsc.to_rows(source, comm), origin_of(source)
    require_square(rows)
    require_finite(rows)
    if not origin.is_loaded and (side := lone_triangle(rows)):
        mirror = f"scipy.sparse.{'tril(A, -1)' if side == 'lower' else 'triu(A, 1)'}"
        doubt = (
            f"all entries are in the {side} triangle, so the matrix is taken as triangular. If it is half of "
            f"a symmetric one, give the whole, as A + {mirror}{'.conj()' * rows.is_complex}.T"
        )
        notes.add(doubt)
        warn_caller(doubt, InputWarning)
    input_rounding = 0.0
    if origin.is_single and has_rounded_entries(rows):
        matrix = _from_single(rows, notes)
        if not shift:
            return matrix
        rows, input_rounding = matrix.rows, matrix.input_rounding
    if shift:
        rows = rows.plus_diagonal(shift)
    return _checked(rows, notes, input_rounding)
