"""The operators that a kept factor is given. All calls are collective."""

from typing import Any

import numpy as np

from mpiprobe.aliases import Array, Comm
from mpiprobe.api.subject import near_matrix
from mpiprobe.errors import InputError, NotDefinite
from mpiprobe.kept.intake import Given, given, given_rows
from mpiprobe.krylov.cg import Product
from mpiprobe.krylov.shell import surveyed
from mpiprobe.operators import shell as shells
from mpiprobe.operators.shell import Shell, is_operator
from mpiprobe.operators.stored import require_finite
from mpiprobe.parallel import petsc
from mpiprobe.parallel.rows import Rows


def _shell(operator: Any, comm: Comm, starts: Array | None, name: str) -> Shell:
    if shells.comm_of(operator).size != comm.size:
        raise InputError(f"{name} is not on the communicator of the factor")
    shell = Shell(operator, comm)
    if starts is not None and not np.array_equal(shell.starts, starts):
        raise InputError(
            f"{name} must have the {starts[-1]} rows of the first, divided among the ranks alike"
        )
    return shell


def with_near(operator: Any, near: Any, comm: Comm, starts: Array | None) -> tuple[Given, Product]:
    """Return the matrix `near`, or else a multiple of I; and the product with the checked `operator`."""
    if not is_operator(operator):
        raise InputError("this factor was made from an operator, and takes only operators")
    shell = _shell(operator, comm, starts, "the operator")
    if not (rayleigh := surveyed(shell, comm, shell.ids).rayleigh) > 0:
        raise NotDefinite("the operator is not positive definite")
    rows = near_matrix(near, shell, 0.0).rows
    return given_rows(rows.plus_diagonal(rayleigh) if near is None else rows, "near"), shell.times


def product_with(change: Any, layout: Rows, name: str) -> Product:
    """Return the product with a derivative of an operator, which may be an operator or a matrix."""
    if is_operator(change):
        return _shell(change, layout.comm, layout.starts, name).times
    matrix = given(change, layout.comm, name, layout.starts)
    rows = layout.holding(petsc.canonical(matrix.structure.holding(matrix.data)))
    require_finite(rows, name)
    return rows.times
