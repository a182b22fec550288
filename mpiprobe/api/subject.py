"""What `logdet`, `trace` and `diag` work on: a stored matrix, or an operator and a matrix near it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from mpiprobe.errors import InputError
from mpiprobe.krylov.shell import ShellEngine
from mpiprobe.operators import shell as shells
from mpiprobe.operators.shell import Shell, is_operator
from mpiprobe.operators.stored import SINGLE_ROUNDING, Matrix, require_finite
from mpiprobe.options import Control, FixedDistance, Goal, Options
from mpiprobe.parallel import petsc
from mpiprobe.parallel.rows import Rows
from mpiprobe.runtime.context import Context, opened, started
from mpiprobe.runtime.intake import origin_of


@dataclass(frozen=True)
class Subject:
    """For an operator, `matrix` is the one near it, and `shell` and `engine` are given."""

    context: Context
    matrix: Matrix
    shell: Shell | None = None
    engine: ShellEngine | None = None


def _refuse_what_needs_entries(goal: Goal, options: Options, control: Control, has_near: bool) -> None:
    needs = {
        "a fixed distance": isinstance(goal, FixedDistance),
        "the method direct": options.method == "direct",
        "the engine mfn": options.engine == "mfn",
        "the preconditioner fsai": options.preconditioner == "fsai",
        "the option nullspace": options.nullspace is not None,
        "a checkpoint": control.checkpoint is not None,
        "a complex shift": bool(options.shift.imag),
    }
    for what, is_asked in needs.items():
        if is_asked:
            raise InputError(f"{what} needs a matrix's entries, and an operator has none; leave it out")
    if options.preconditioner in ("diagonal", "cholesky") and not has_near:
        raise InputError(
            f"the preconditioner {options.preconditioner} needs entries, and an operator has none; give a "
            "sparse matrix that is close to it as near"
        )


def near_matrix(near: Any, shell: Shell, shift: float) -> Matrix:
    """Collective. Return `near` plus `shift` in the operator's layout, or a zero matrix if it is None."""
    comm, n = shell.comm, shell.n
    if near is None:
        return Matrix(Rows(comm, shell.starts, sp.csr_matrix((len(shell.ids), n))))
    if is_operator(near) or not (petsc.is_mat(near) or hasattr(near, "ndim")):
        raise InputError(
            f"near must be a matrix with entries, such as a SciPy sparse one, not {type(near).__name__}"
        )
    if (shape := near.getSize() if petsc.is_mat(near) else near.shape) != (n, n):
        raise InputError(f"near has the shape {shape}, and the operator is {n} x {n}")
    if not petsc.is_mat(near):  # then every rank has the whole of it
        first, end = shell.starts[comm.rank : comm.rank + 2]
        rows = Rows(comm, shell.starts, petsc.canonical(near)[first:end])
    elif petsc.comm_of(near).size == comm.size:
        rows = petsc.to_rows(near, comm).resliced(shell.starts)
    else:
        raise InputError("near is not on the communicator of the operator")
    require_finite(rows, "near")
    rounding = SINGLE_ROUNDING * origin_of(near).is_single
    matrix = Matrix(rows.plus_diagonal(shift) if shift else rows, input_rounding=rounding)
    if not matrix.hermitian or matrix.rows.is_complex:
        raise InputError("near must be real and symmetric, as the operator is")
    return matrix


@contextmanager
def subject_of(source: Any, near: Any, goal: Goal, options: Options, control: Control) -> Iterator[Subject]:
    """Collective. Open a call on a matrix or an operator, and close all that it has opened."""
    if not is_operator(source):
        if near is not None:
            raise InputError("the option near goes with an operator, and this matrix has entries of its own")
        with opened(source, goal, options, control) as (context, matrix):
            yield Subject(context, matrix)
        return
    _refuse_what_needs_entries(goal, options, control, near is not None)
    owner, shift = shells.comm_of(source), float(options.shift.real)
    if options.group_size not in (None, owner.size):
        raise InputError(f"an operator cannot be copied, so the group size must be its {owner.size} rank(s)")
    options = replace(options, method="probing", group_size=owner.size)
    with started(owner, goal, options, control) as context:
        with context.clock.timing("load"):
            shell = Shell(source, context.comm, shift)
            if shell.n < owner.size:
                raise InputError(
                    f"the operator has {shell.n} row(s), and needs one for each of {owner.size} ranks"
                )
            engine = ShellEngine.of(shell, near_matrix(near, shell, shift))
        if near is not None:
            context.notes.add("the matrix is an operator, and the nonzeros are those of near")
        yield Subject(context, engine.matrix, shell, engine)
