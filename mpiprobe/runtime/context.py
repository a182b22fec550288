"""What the parts of one call share. The matrix is not among it: each part is handed its problem."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache

from mpi4py import MPI

import mpiprobe
from mpiprobe.aliases import Comm, Mat
from mpiprobe.coloring.choose import METHODS
from mpiprobe.errors import InputError, suggestion
from mpiprobe.io.copies import is_there
from mpiprobe.krylov.groups import EnginePool
from mpiprobe.operators.stored import Matrix
from mpiprobe.options import Accuracy, Control, FixedDistance, Goal, Options
from mpiprobe.parallel import launcher, memory, petsc
from mpiprobe.parallel.collective import all_max, all_reduce, private
from mpiprobe.results import Report, Solution
from mpiprobe.runtime.checkpoint import Checkpointer
from mpiprobe.runtime.clock import Clock
from mpiprobe.runtime.intake import take_in
from mpiprobe.runtime.notes import Notes, warn_caller
from mpiprobe.runtime.stop import StopPolicy


@dataclass(frozen=True)
class Context:
    """`comm` is a private duplicate of `owner`, the caller's communicator."""

    owner: Comm
    comm: Comm
    goal: Goal
    options: Options
    clock: Clock
    notes: Notes
    checkpoint: Checkpointer
    stop: StopPolicy
    engines: EnginePool

    @property
    def accuracy(self) -> Accuracy:
        assert isinstance(self.goal, Accuracy)
        return self.goal

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.goal, FixedDistance)


def require_files(comm: Comm, options: Options) -> None:
    """Collective, since hosts may differ in what they see. A word that is no known name must be a file."""
    basis, coloring = options.nullspace, options.coloring
    if isinstance(basis, str) and basis != "constant" and not is_there(comm, basis):
        hint = suggestion(basis, ["constant"])
        raise InputError(f"the nullspace must be constant or a basis, and {basis!r} is no file{hint}")
    if isinstance(coloring, str) and not options.coloring_name and not is_there(comm, coloring):
        hint = suggestion(coloring, METHODS)
        raise InputError(f"the coloring {coloring!r} is no file, and none of {', '.join(METHODS)}{hint}")


@cache
def warn_of_launcher() -> None:
    """Not collective. Warn once if a launcher has left this process alone. A task farm may mean that."""
    library = launcher.mpi_name(MPI.Get_library_version())
    if problem := launcher.mismatch(os.environ, MPI.COMM_WORLD.size, library):
        warn_caller(
            f"{problem}. As it is, each task does the whole of every call by itself. If you mean that, "
            "pass comm=MPI.COMM_SELF to load, or use a SciPy matrix, and there is no warning",
            RuntimeWarning,
        )


@contextmanager
def started(owner: Comm, goal: Goal, options: Options, control: Control) -> Iterator[Context]:
    """Collective. Yield the context of a call on the ranks of `owner`, and close all that it has opened."""
    if options.group_size is not None and options.group_size > owner.size:
        raise InputError(f"the group size {options.group_size} is more than the {owner.size} rank(s)")
    if isinstance(goal, FixedDistance) or control.checkpoint is not None:
        if options.method == "direct":
            raise InputError("the method direct takes no distance, coloring or checkpoint")
        options = replace(options, method="probing")
    with ExitStack() as cleanup:
        comm, clock = cleanup.enter_context(private(owner)), Clock(control.max_time)
        require_files(comm, options)
        notes = Notes(control.progress)
        checkpoint = Checkpointer(control, clock, notes, cleanup)
        engines = EnginePool(options.group_size, clock.timing)
        cleanup.callback(engines.close)
        stop = StopPolicy(comm, clock, checkpoint)
        yield Context(owner, comm, goal, options, clock, notes, checkpoint, stop, engines)


@contextmanager
def opened(source: Mat, goal: Goal, options: Options, control: Control) -> Iterator[tuple[Context, Matrix]]:
    """Collective. Yield a context, and a shifted copy of the caller's matrix."""
    with started(petsc.comm_of(source), goal, options, control) as context:
        # In a world of one, the caller's own Mat does not show whether it was meant for all tasks.
        if petsc.is_mat(source) and source.getAttr("input") is None:
            warn_of_launcher()
        with context.clock.timing("load"):
            matrix = take_in(source, context.comm, options.shift, context.notes)
        yield context, matrix


def versions() -> dict[str, str | None]:
    """PETSc and SLEPc are None if a SciPy matrix has had no need of them."""
    found: dict[str, str | None] = {"mpiprobe": mpiprobe.__version__}
    for name in ("PETSc", "SLEPc"):
        module = sys.modules.get(f"{name.lower()}4py.{name}")
        found[name.lower()] = ".".join(map(str, module.Sys.getVersion())) if module else None
    found["mpi"] = launcher.mpi_name(MPI.Get_library_version())
    return found


def report(context: Context, matrix: Matrix, function: str | None, solution: Solution | None) -> Report:
    """Collective. Return the report of what ran."""
    comm, engines = context.comm, context.engines
    seconds = {**context.clock.phases, "total": context.clock.elapsed()}
    phases = sorted(comm.bcast(list(seconds)))
    slowest = all_reduce(comm, [seconds.get(phase, 0.0) for phase in phases], MPI.MAX)
    return Report(
        converged=solution.converged if solution else None,
        n=matrix.n,
        nonzeros=matrix.nonzeros,
        hermitian=matrix.hermitian,
        function=function,
        method=solution.method if solution else None,
        method_reason=solution.reason if solution else None,
        matvecs=engines.matvecs,
        engine=(solution.library if solution else None) or engines.engine_name,
        seed=context.options.seed,
        ranks=comm.size,
        group_size=engines.group_size or (comm.size if solution and solution.reason else None),
        seconds=dict(zip(phases, slowest.tolist(), strict=True)),
        peak_memory_bytes=int(all_max(comm, memory.peak_bytes())),
        versions=versions(),
        notes=context.notes.lines,
        history=solution.history if solution else [],
        **vars(solution.summary) if solution else {},
    )
