"""One rank of the job that `ranks.py` starts, as `python -m mpiprobe.api.worker RANKS FOLDER`."""

import fcntl
import json
import os
import pickle
import shutil
import sys
import threading
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from mpiprobe import api
from mpiprobe.api.ranks import Answer, Request
from mpiprobe.errors import InputError, Stopped
from mpiprobe.parallel import launcher, petsc
from mpiprobe.results import PETSC_FIELDS
from mpiprobe.runtime import signals


def _publish(path: Path, content: Any) -> None:
    """The file appears whole or not at all, whenever the job is ended."""
    draft = path.with_name(f"draft-{os.getpid()}")
    with draft.open("wb") as file:
        pickle.dump(content, file, pickle.HIGHEST_PROTOCOL)
    draft.replace(path)


def _follow_caller(folder: Path, listener: signals.Listener) -> None:
    """Anything on standard input asks for a checkpoint and a stop. The job ends with its caller."""
    while os.read(0, 1024):
        listener.heard = True
    # The launcher also closes the input when a rank is killed. A caller that lives still holds its lock.
    with suppress(OSError):
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)  # the launcher ends the other ranks


def _taken_apart(result: Any) -> Answer:
    if petsc.is_vec(result):
        return Answer(None, {"": petsc.own_values(result)})
    if isinstance(result, api.Coloring):
        return Answer(result, {"labels": result.labels})
    held = {name: value for name in PETSC_FIELDS if (value := getattr(result, name, None)) is not None}
    rest = replace(result, **dict.fromkeys(held)) if MPI.COMM_WORLD.rank == 0 else None
    return Answer(rest, {name: petsc.own_values(value) for name, value in held.items()})


def _serve(folder: Path, rank: int) -> Answer:
    request: Request = pickle.loads((folder / "request").read_bytes())
    arguments = request.arguments | pickle.loads((folder / f"rows-{rank}").read_bytes())
    if arguments.get("max_time") is not None:
        spent = MPI.COMM_WORLD.bcast(time.time() - request.began)
        arguments["max_time"] = max(arguments["max_time"] - spent, 0.0)
    with (folder / "progress").open("a") as events, warnings.catch_warnings(record=True) as caught:
        if request.reports_progress and rank == 0:
            arguments["progress"] = lambda *event: print(
                json.dumps(event, default=int), file=events, flush=True
            )
        warnings.simplefilter("default")
        answer = _taken_apart(getattr(api, request.function)(**arguments))
    return replace(answer, warnings=[(str(warning.message), warning.category) for warning in caught])


def wrong_launcher() -> InputError:
    """Return the error of a process that finds itself alone in its MPI world."""
    library = launcher.mpi_name(MPI.Get_library_version())
    advice = "put the mpiexec of that MPI first on the PATH"
    return InputError(f"mpi4py uses {library}, which this mpiexec does not serve; {advice}")


def unforeseen(error: Exception) -> Exception:
    """Return what the caller raises for the `error` that is being handled."""
    kind = MemoryError if isinstance(error, MemoryError) else RuntimeError
    return kind(f"rank {MPI.COMM_WORLD.rank} failed\n{traceback.format_exc()}")


def main(ranks: int, folder: Path) -> None:
    world = MPI.COMM_WORLD
    failure = folder / f"error-{world.rank}"
    if world.size != ranks:
        _publish(failure, wrong_launcher())
        return
    with signals.listening() as listener:
        if world.rank == 0:
            threading.Thread(target=_follow_caller, args=(folder, listener), daemon=True).start()
        try:
            _publish(folder / f"answer-{world.rank}", _serve(folder, world.rank))
        except (InputError, Stopped) as error:  # every rank has raised it
            _publish(failure, error)
        except Exception as error:
            _publish(failure, unforeseen(error))
            world.Abort(1)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
