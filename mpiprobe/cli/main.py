"""The command's frame: start-up in the right order, one message for a failure, and the exit status."""

import contextlib
import gc
import io
import os
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from mpiprobe.cli import streams
from mpiprobe.cli.arguments import parse
from mpiprobe.errors import AccuracyWarning, InputError, Stopped
from mpiprobe.parallel import environment, launcher
from mpiprobe.runtime import signals

DONE, UNFORESEEN, BAD_INPUT, NOT_REACHED, RESUMABLE, INTERRUPTED = 0, 1, 2, 3, 75, 130
GRACE_SECONDS = 1.0


def _fail_without_mpi(message: object, speaks: bool) -> int:
    if speaks:
        streams.tell(f"error: {message}")
    else:  # a launcher ends all tasks at the first failure, perhaps before task 0 has spoken
        time.sleep(GRACE_SECONDS)
    return BAD_INPUT


def _run(options: dict[str, Any], petsc_options: list[str], began: float) -> int:
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if problem := launcher.mismatch(os.environ, world.size, launcher.mpi_name(MPI.Get_library_version())):
        return _fail_without_mpi(problem, launcher.launched(os.environ)[1] == 0)
    try:
        gc.disable()  # modules are no garbage, and searching them for it would take a tenth of a second
        from mpiprobe.cli import commands
        from mpiprobe.parallel import petsc

        gc.freeze()
        gc.enable()
        petsc.arguments[:] = petsc_options
        warnings.simplefilter("ignore", AccuracyWarning)  # it is among the result's notes
        status = DONE if commands.execute(dict(options), world, began) else NOT_REACHED
    except (InputError, Stopped) as error:
        bad = isinstance(error, InputError)
        status = BAD_INPUT if bad else RESUMABLE if "checkpoint" in options else NOT_REACHED
        if world.rank == 0:
            streams.tell(f"{'error: ' * bad}{error}")
    except signals.Interrupted as error:
        status = INTERRUPTED
        if world.rank == 0:
            streams.tell(error)
    except (Exception, KeyboardInterrupt) as error:
        return _abort(world, error)
    world.Barrier()
    return status


def _abort(world: Any, error: BaseException) -> int:
    """The other ranks may be waiting for this one, so only ending them all will do."""
    status = INTERRUPTED if isinstance(error, KeyboardInterrupt) else UNFORESEEN
    if world.rank:  # if several ranks fail alike, the lowest speaks, and ends the others first
        time.sleep(GRACE_SECONDS * (1 + world.rank / world.size))
    if isinstance(error, MemoryError):
        status = BAD_INPUT
        streams.tell(f"error: rank {world.rank} ran out of memory; use more nodes, or fewer ranks on each")
    elif status == UNFORESEEN:
        streams.tell(f"rank {world.rank} failed unexpectedly\n{traceback.format_exc().rstrip()}")
    if world.size > 1:
        world.Abort(status)
    return status


def _start(words: Sequence[str]) -> int:
    began, speaks = time.perf_counter(), launcher.launched(os.environ)[1] == 0
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            options, petsc_options = parse(words)
    except InputError as error:
        return _fail_without_mpi(error, speaks)
    except SystemExit:  # after --help or --version
        cause = streams.show(printed.getvalue().rstrip()) if speaks else None
        return _fail_without_mpi(cause, speaks) if cause else DONE
    environment.use_one_thread(os.environ)
    environment.skip_network_if_local(os.environ)
    with signals.listening() if "checkpoint" in options else contextlib.nullcontext():
        try:
            launcher.start_mpi()
        except InputError as error:
            return _fail_without_mpi(error, speaks)
        return _run(options, petsc_options, began)


def main(words: Sequence[str] | None = None) -> int:
    try:
        return _start(sys.argv[1:] if words is None else words)
    finally:
        for stream in (sys.stdout, sys.stderr):  # a flush that fails as Python exits would change the status
            streams.write(stream, "")
