"""Turning the caller's matrices into values on the kept pattern. All calls are collective."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.stored import Structure, taken_apart
from mpiprobe.operators.stored import Matrix, require_finite, require_square
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any, fail_together, refuse_any
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.parallel.rows import Rows, entry_rows, index_type
from mpiprobe.runtime.intake import has_rounded_entries, origin_of, rounded_row_sums

ASYMMETRY = 500  # roundings of the caller's number type, against √(aᵢᵢ·aⱼⱼ), that a product may leave
REMEMBERED = 8  # the structures that are remembered have at most this many times the pattern's entries


class OutsidePattern(InputError):
    """A matrix has an entry that the kept pattern lacks."""


@dataclass(frozen=True)
class Given:
    """This rank's part of a caller's matrix, which messages call `name`. It may be `in_single` precision."""

    structure: Structure
    data: Array
    name: str
    in_single: bool = False


@dataclass(frozen=True)
class _Route:
    """The place on the pattern of each number of a `structure`, or the pattern's size if it has none.

    `places` is None if the numbers are in the pattern's own order, and `outside` lists those without a place.
    """

    structure: Structure
    places: Array | None
    outside: Array


def given(matrix: Any, comm: Comm, name: str, starts: Array | None = None) -> Given:
    """Take `matrix` apart. It must be square, and of the size and division `starts`, if these are known."""
    source = matrix
    if petsc.is_mat(matrix):
        with fail_together(comm):
            if petsc.comm_of(matrix).size != comm.size:
                raise InputError(f"{name} is not on the communicator of the factor")
        rows = petsc.to_rows(matrix, comm)
        shape = rows.n, rows.csr.shape[1]
        matrix = (rows if starts is None or rows.n != starts[-1] else rows.resliced(starts)).csr
        structure, data = taken_apart(matrix, name)
    elif comm.size > 1:
        raise InputError(f"{name} must be a PETSc Mat, since the factor was made from one on several ranks")
    else:
        structure, data = taken_apart(matrix, name)
        shape = structure.shape
    if starts is not None and shape != (n := int(starts[-1]), n):
        raise InputError(f"{name} is {shape[0]} x {shape[1]}, and the factor is of a {n} x {n} matrix")
    return Given(structure, real_numbers(comm, data, name), name, origin_of(source).is_single)


def given_rows(rows: Rows, name: str) -> Given:
    """Take apart a matrix that has been checked already."""
    structure, data = taken_apart(rows.csr, name)
    return Given(structure, real_numbers(rows.comm, data, name), name)


def real_numbers(comm: Comm, data: Array, name: str) -> Array:
    """Return `data` without an imaginary part, which must be zero."""
    if data.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {data.dtype}")
    if data.dtype.kind == "c" and all_any(comm, data.imag.any()):
        raise InputError(f"{name} is complex, and a factor takes real numbers only")
    return data.real


def _stored(comm: Comm, structure: Structure) -> Rows:
    row, column = structure.coordinates()
    inside = row >= 0
    listed = sp.coo_matrix((np.ones(inside.sum(), bool), (row[inside], column[inside])), structure.shape)
    return Rows(comm, starts_of(comm, structure.shape[0]), listed.tocsr())


class Intake:
    """A `pattern`, and the ways onto it from the structures that were seen last."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.comm = pattern, pattern.comm
        self._routes: list[_Route] = []

    @classmethod
    def of(cls, comm: Comm, *structures: Structure) -> "Intake":
        parts = [_stored(comm, structure) for structure in structures]
        require_square(parts[0])
        return cls(Pattern.covering(*parts))

    def widened(self, *structures: Structure) -> "Intake":
        """Return an intake whose pattern has these structures' entries too."""
        return Intake(Pattern.covering(self.pattern.rows, *(_stored(self.comm, s) for s in structures)))

    def _route(self, structure: Structure) -> _Route:
        """Not collective."""
        for route in self._routes:
            if route.structure is structure or route.structure.matches(structure):
                return route
        size, (row, column) = self.pattern.size, structure.coordinates()
        places = self.pattern.places(row, column).astype(index_type(size + 1))
        is_same = len(places) == size and np.array_equal(places, np.arange(size))
        route = _Route(
            structure.frozen(), None if is_same else places, np.flatnonzero((places == size) & (row >= 0))
        )
        self._routes.append(route)
        # The first is that of the matrix that the factor was made from, which is likely to come again.
        while (
            sum(max(math.prod(r.structure.data_shape), self.pattern.n) for r in self._routes[1:-1])
            > REMEMBERED * size
        ):
            del self._routes[1]
        return route

    def kept(self, structure: Structure) -> Structure:
        """Return our own copy of `structure`. Not collective."""
        return self._route(structure).structure

    def _placed(self, matrix: Given, route: _Route) -> Array:
        if self.comm.size > 1 or len(route.outside):
            message = None
            if len(outside := route.outside[matrix.data[route.outside] != 0]):
                row, column = (part[outside[0]] for part in matrix.structure.coordinates())
                message = f"{matrix.name} has an entry at ({self.pattern.rows.first + row}, {column})"
            with fail_together(self.comm):
                if message:
                    raise OutsidePattern(f"{message}, counted from 0, which is outside the kept pattern")
        if route.places is None:
            return matrix.data.astype(float)
        sums = np.bincount(route.places, matrix.data.astype(float, copy=False), self.pattern.size + 1)
        return sums[:-1].astype(float, copy=False)

    def values(self, matrix: Given, must_be_symmetric: bool) -> tuple[Array, Structure]:
        """Return the values of the symmetric part of `matrix`, and our own copy of its structure.

        Raises OutsidePattern if an entry that is not zero has no place.
        """
        route = self._route(matrix.structure)
        values = self._symmetric(matrix, self._placed(matrix, route), must_be_symmetric)
        if (
            must_be_symmetric
            and matrix.in_single
            and has_rounded_entries(rows := self.pattern.matrix(values))
        ):
            values[self.pattern.diagonal] -= rounded_row_sums(Matrix(rows))  # a Laplacian must stay singular
        return values, route.structure

    def _symmetric(self, matrix: Given, values: Array, must_be_symmetric: bool) -> Array:
        mirrored = self.pattern.mirrored(values)
        # A NaN differs from its mirror image, and so does an infinity after this subtraction.
        with np.errstate(invalid="ignore", over="ignore"):
            is_plain = not np.subtract(mirrored, values, out=mirrored).any()
        if is_plain if self.comm.size == 1 else not all_any(self.comm, not is_plain):
            return values
        require_finite(self.pattern.matrix(values), matrix.name)
        mirrored = self.pattern.mirrored(values)
        if must_be_symmetric:
            kind = np.float32 if matrix.in_single else float
            self._require_symmetric(values, mirrored, float(np.finfo(kind).eps))
        return 0.5 * values + 0.5 * mirrored

    def _require_symmetric(self, values: Array, mirrored: Array, rounding: float) -> None:
        pattern, message = self.pattern, None
        roots, row = np.sqrt(np.abs(values[pattern.diagonal])), entry_rows(pattern.rows.csr)
        allowed = ASYMMETRY * rounding * roots[row] * pattern.with_ghosts(roots)[pattern.columns]
        wrong = np.flatnonzero(np.abs(values - mirrored) > allowed)
        if not all_any(self.comm, len(wrong)):
            return
        row, column = pattern.rows.first + row.astype(np.int64), pattern.rows.csr.indices
        if not all(all_any(self.comm, values[side].any()) for side in (row < column, row > column)):
            message = "the matrix has only one triangle; give A + A.T less its diagonal"
        elif len(wrong):
            at, i, j = wrong[0], row[wrong[0]], column[wrong[0]]
            message = (
                f"the matrix is not symmetric: it has {float(values[at])!r} at ({i}, {j}), counted from 0, "
                f"and {float(mirrored[at])!r} at ({j}, {i})"
            )
        refuse_any(self.comm, message)

    def covers(self, structure: Structure) -> bool:
        """Return whether each stored entry has a place, even if it is zero."""
        return not all_any(self.comm, len(self._route(structure).outside))

    def picked(self, structure: Structure, values: Array) -> Array:
        """Return the value at each stored entry of `structure`, in a new array. Not collective."""
        places = self._route(structure).places
        return values.copy() if places is None else np.append(values, 0.0)[places]

    def moved(self, values: Array, old: Pattern) -> Array:
        """Return values on an `old` pattern as values on this one, which covers it. Not collective."""
        moved = np.zeros(self.pattern.size)
        moved[self.pattern.places(entry_rows(old.rows.csr), old.rows.csr.indices)] = values
        return moved
