"""One rank of the job that `remote.py` starts, as `python -m mpiprobe.api.serving RANKS SOCKET`."""

import os
import sys
import threading
import warnings
from multiprocessing.connection import Client, Connection
from typing import Any

from mpi4py import MPI

from mpiprobe.api.worker import unforeseen, wrong_launcher
from mpiprobe.errors import InputError
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.series import Series
from mpiprobe.parallel.rows import Rows


def _follow_caller() -> None:
    """The end of standard input means that the caller has died, perhaps in the middle of a long call."""
    while os.read(0, 1024):
        pass
    os._exit(1)  # the launcher ends the other ranks


def _called(series: Series, name: str, arguments: list[Any]) -> Any:
    world = MPI.COMM_WORLD
    if name == "refactor" and arguments[2] is not None:
        arguments[2] = Pattern(Rows.stacked(world, arguments[2]))
    if name == "variances" and arguments[1] is not None:
        arguments[1] = Rows.stacked(world, arguments[1])
    try:
        return getattr(series, name)(*arguments)
    except InputError as error:  # every rank has raised it, and the factor serves on
        return error


def _serve(link: Connection, rank: int) -> None:
    link.send(("answer", rank))
    settings, restriction, reports = link.recv()[1]
    series = Series(
        settings,
        restriction,
        (lambda *event: link.send(("progress", event))) if reports and not rank else None,
    )
    link.send(("answer", (None, series.state, [])))
    while (request := link.recv()) is not None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            found = _called(series, *request)
        link.send(("answer", (found, series.state, [(str(each.message), each.category) for each in caught])))
    series.close()


def main(ranks: int, path: str) -> None:
    world = MPI.COMM_WORLD
    if world.rank == 0:
        threading.Thread(target=_follow_caller, daemon=True).start()
    with Client(path, "AF_UNIX") as link:
        if world.size != ranks:
            link.send(("failure", wrong_launcher()))
            return
        try:
            _serve(link, world.rank)
        except (EOFError, ConnectionError):  # the caller has gone
            os._exit(1)
        except Exception as error:
            link.send(("failure", unforeseen(error)))
            world.Abort(1)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
