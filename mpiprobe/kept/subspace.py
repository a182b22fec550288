"""The subspace Cx = 0 that constraints or a null space leave. All calls are collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.io import operands
from mpiprobe.operators import null_vectors
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.operators.stored import SINGLE_ROUNDING, Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning import grounding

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
    """

    comm: Comm
    basis: Array
    anchors: Array
    description: str

    def projected(self, block: Array) -> Array:
        """Return (I − QQᵀ)·block."""
        return block - self.basis @ all_sum(self.comm, self.basis.T @ block)


def _require_room(rows: Rows, count: int, what: str) -> None:
    needed = 8 * COLUMN_COPIES * count * all_max(rows.comm, rows.count)
    memory.require(rows.comm, needed, f"a factor with {count:,} {what}")


def _null_basis(matrix: Matrix, given: Any) -> Array:
    null = null_vectors.null_space(matrix, given)
    _require_room(matrix.rows, null.count, "null vectors")
    if null.roots is None:
        return null.basis
    roots = np.unique(np.concatenate(matrix.comm.allgather(np.unique(null.roots[null.leverages > 0]))))
    return null.basis * (null.roots[:, None] == roots)


def _constraint_basis(rows: Rows, given: Any) -> Array:
    columns = operands.constraints(rows, given)
    count = columns.shape[1]
    _require_room(rows, count, "constraints")
    basis = null_vectors.orthonormal(rows.comm, null_vectors.normalized(rows.comm, columns))
    if basis.shape[1] < count:
        raise InputError(
            f"the constraints are linearly dependent: there are {count}, and their rank is {basis.shape[1]}; "
            "leave out those that follow from the others"
        )
    return basis


def _anchored(matrix: Matrix, basis: Array) -> Array:
    none = np.zeros(len(basis))
    space = NullSpace(matrix.comm, matrix.n, basis.shape[1], basis, None, none > 0, none)
    return grounding.pivot_rows(space, grounding.row_weights(matrix))[0]


def subspace_of(rows: Rows, restriction: Restriction) -> Subspace | None:
    """Return the subspace for the first matrix `rows`. A null space alone leaves its complement."""
    if restriction.constraints is None and restriction.nullspace is None:
        return None
    matrix, bases = Matrix(rows, input_rounding=SINGLE_ROUNDING * restriction.is_single), {}
    if restriction.nullspace is not None:
        bases["null vector"] = _null_basis(matrix, restriction.nullspace)
    if restriction.constraints is not None:
        bases["constraint"] = _constraint_basis(rows, restriction.constraints)
    noun, basis = list(bases.items())[-1]
    if (count := basis.shape[1]) >= rows.n:
        raise InputError(f"the {noun}s leave only x = 0, since there is one for each row of the matrix")
    anchors = np.flatnonzero(np.any([_anchored(matrix, each) for each in bases.values()], axis=0))
    return Subspace(rows.comm, basis, anchors, f"{count:,} {noun}{'s' * (count > 1)}")
