"""The command, with one rank that dies without warning: `python -m benchmarks.victim FATE WORDS...`.

FATE is the JSON of a `Fate`. That rank logs the phases that it begins and ends, which tells where it died.
"""

import functools
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

PHASES = ("factoring", "saving", "probing", "running")  # the last holds the others


class Fate(NamedTuple):
    """The rank dies `delay` seconds after the phase begins for the `turn`-th time. At turn 0 it is spared."""

    log: str
    rank: int = 0
    phase: str = "running"
    turn: int = 0
    delay: float = 0.0


def _watched(call: Callable[..., Any], phase: str, fate: Fate, log: int) -> Callable[..., Any]:
    turns = 0

    @functools.wraps(call)
    def watched(*arguments: Any, **keywords: Any) -> Any:
        nonlocal turns
        turns += 1
        os.write(log, f"begin {phase} {time.perf_counter()}\n".encode())
        if (phase, turns) == (fate.phase, fate.turn):
            # Nothing handles SIGALRM, so it ends the process as SIGKILL does, even within compiled code.
            signal.setitimer(signal.ITIMER_REAL, max(fate.delay, 1e-6))
        try:
            return call(*arguments, **keywords)
        finally:
            os.write(log, f"end {phase} {time.perf_counter()}\n".encode())

    return watched


def main(fate: Fate, words: list[str]) -> int:
    from mpi4py import MPI

    from mpiprobe.cli import commands
    from mpiprobe.cli.main import main as command
    from mpiprobe.estimators.loop import ProbingPass
    from mpiprobe.factors.incomplete.factor import IncompleteFactor
    from mpiprobe.io.checkpoint import CheckpointFolder

    if MPI.COMM_WORLD.rank == fate.rank:
        log = os.open(fate.log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        places = (
            (IncompleteFactor, "__init__"),
            (CheckpointFolder, "write"),
            (ProbingPass, "_work"),
            (commands, "execute"),
        )
        for phase, (owner, name) in zip(PHASES, places, strict=True):
            setattr(owner, name, _watched(getattr(owner, name), phase, fate, log))
    status = command(words)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return status


if __name__ == "__main__":
    sys.exit(main(Fate(*json.loads(sys.argv[1])), sys.argv[2:]))
