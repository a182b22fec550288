"""The subspace Cx = 0 that constraints or a null space leave. All calls are collective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array, Comm, Csr
from mpiprobe.errors import InputError
from mpiprobe.io import operands
from mpiprobe.kept.pattern import Pattern
from mpiprobe.operators import null_vectors
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.operators.stored import SINGLE_ROUNDING, Matrix
from mpiprobe.options import Options
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_any, all_max, all_sum
from mpiprobe.parallel.exchange import Halo, starts_of
from mpiprobe.parallel.rows import Rows, distinct, entry_rows, make_csr
from mpiprobe.planning import grounding
from mpiprobe.runtime.context import require_files

COLUMN_COPIES = 12  # each constraint has a column and an anchor, and `Constrained` holds six blocks of those


@dataclass(frozen=True)
class Restriction:
    """The caller's `constraints` and `nullspace`, and whether the first matrix came in single precision."""

    constraints: Any
    nullspace: Any
    is_single: bool = False


@dataclass(frozen=True)
class Subspace:
    """This rank's rows of an orthonormal `basis` Q of the rows of C, and its rows among the `anchors`.

    No vector of the null space, and none of the span of Q, is zero at all the anchors.

    The rows may fall into several `parts`, which the matrix does not link, and which have one constraint and
    one anchor each. Then `labels` has each row's part, and one column holds the vectors of all parts. Small
    matrices come in a stack, with one for each part.
    """

    comm: Comm
    basis: Array
    anchors: Array
    labels: Array
    parts: int
    description: str

    @cached_property
    def _members(self) -> Csr:
        count = len(self.labels)
        return make_csr(np.arange(count + 1), self.labels, np.ones(count), self.parts).T

    def dots(self, left: Array, right: Array) -> Array:
        """Return leftᵀ·right within each part."""
        if self.parts == 1:
            return all_sum(self.comm, (left.T @ right)[None])
        return all_sum(self.comm, np.stack([self._members @ (each[:, None] * right) for each in left.T], 1))

    def mixed(self, block: Array, stack: Array) -> Array:
        """Return each part's rows of `block` times its matrix in the `stack`. Not collective."""
        return block @ stack[0] if self.parts == 1 else np.einsum("ij,ijk->ik", block, stack[self.labels])

    def projected(self, block: Array) -> Array:
        """Return (I − QQᵀ)·block."""
        return block - self.mixed(self.basis, self.dots(self.basis, block))

    def squares(self, combinations: Rows | None, block: Array) -> Array:
        """Return the squares of B·block, added over the parts, for the combinations B or else for I."""
        if combinations is None:
            return block**2
        csr = combinations.csr
        used, places = distinct(csr.indices)
        halo = Halo(self.comm, starts_of(self.comm, len(block)), used)
        keys = entry_rows(csr).astype(np.int64) * self.parts + halo.gather(self.labels)[places]
        keys, pieces = distinct(keys)  # each combination is cut into its parts
        sums = sp.csr_matrix((csr.data, (pieces, places)), (len(keys), len(used))) @ halo.gather(block)
        squares = np.zeros((combinations.count, block.shape[1]))
        np.add.at(squares, keys // self.parts, sums**2)
        return squares

    def in_one_part(self) -> "Subspace":
        """Return the same subspace with a column for each vector."""
        if self.parts == 1:
            return self
        _require_room(self.comm, len(self.labels), self.parts)
        basis = self.basis * (self.labels[:, None] == np.arange(self.parts))
        return replace(self, basis=basis, labels=np.zeros_like(self.labels), parts=1)

    def on(self, pattern: Pattern) -> "Subspace":
        """Return the same subspace in parts that `pattern` does not link."""
        if self.parts == 1:
            return self
        ends = self.labels[entry_rows(pattern.rows.csr)], pattern.with_ghosts(self.labels)[pattern.columns]
        return self.in_one_part() if all_any(self.comm, np.any(ends[0] != ends[1])) else self


def _require_room(comm: Comm, rows: int, count: int) -> None:
    needed = 8 * COLUMN_COPIES * count * all_max(comm, rows)
    memory.require(comm, needed, f"a factor with {count:,} constraints or null vectors")


def _described(matrix: Matrix, count: int, noun: str) -> str:
    if count >= matrix.n:
        raise InputError(f"the {noun}s leave only x = 0, since there is one for each row of the matrix")
    return f"{count:,} {noun}{'s' * (count > 1)}"


def _orthogonal_to(matrix: Matrix, basis: Array, noun: str) -> Subspace:
    description, none = _described(matrix, basis.shape[1], noun), np.zeros(len(basis), np.int64)
    _require_room(matrix.comm, *basis.shape)
    space = NullSpace(matrix.comm, matrix.n, basis.shape[1], basis, None, none > 0, none)
    anchors = np.flatnonzero(grounding.pivot_rows(space, grounding.row_weights(matrix))[0])
    return Subspace(matrix.comm, basis, anchors, none, 1, description)


def _complement(matrix: Matrix, given: Any) -> Subspace:
    """A component without a null vector joins the part of another."""
    require_files(matrix.comm, Options(nullspace=given))
    null = null_vectors.null_space(matrix, given)
    if null.roots is None:
        return _orthogonal_to(matrix, null.basis, "null vector")
    description = _described(matrix, null.count, "null vector")
    anchors = np.flatnonzero(
        grounding.best_of_components(matrix.rows, null, grounding.row_weights(matrix))[0]
    )
    roots = np.sort(np.concatenate(matrix.comm.allgather(null.roots[anchors])))
    labels = np.searchsorted(roots, null.roots) % null.count
    return Subspace(matrix.comm, null.basis, anchors, labels, null.count, description)


def _constrained(matrix: Matrix, given: Any) -> Subspace:
    columns = operands.constraints(matrix.rows, given)
    basis = null_vectors.orthonormal(matrix.comm, null_vectors.normalized(matrix.comm, columns))
    if basis.shape[1] < columns.shape[1]:
        raise InputError(
            f"the constraints are linearly dependent: there are {columns.shape[1]}, and their rank is "
            f"{basis.shape[1]}; leave out those that follow from the others"
        )
    return _orthogonal_to(matrix, basis, "constraint")


def subspace_of(rows: Rows, restriction: Restriction) -> Subspace | None:
    """Return the subspace for the first matrix `rows`. A null space alone leaves its complement."""
    if restriction.constraints is None and restriction.nullspace is None:
        return None
    matrix = Matrix(rows, input_rounding=SINGLE_ROUNDING * restriction.is_single)
    complement = None if restriction.nullspace is None else _complement(matrix, restriction.nullspace)
    if restriction.constraints is None:
        return complement
    subspace = _constrained(matrix, restriction.constraints)
    return (
        subspace
        if complement is None
        else replace(subspace, anchors=np.union1d(subspace.anchors, complement.anchors))
    )
