"""Running one measurement in a fresh process. This process never starts MPI."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

PEERS = Path(__file__).resolve().parents[2] / ".venv-bench"
Report = dict[str, Any]


def _json(words: list[Any], threads: int = 1) -> Any:
    environment = {**os.environ, "OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    done = subprocess.run([str(word) for word in words], env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode not in (0, 3):
        raise SystemExit(f"bench: {words} ended with status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


def command(ranks: int, *words: Any) -> Report:
    return _json(["mpiexec", "-n", ranks, "mpiprobe", *words, "--json", "--quiet"])


def worker(ranks: int, task: str, **arguments: Any) -> Any:
    """A function of worker.py."""
    return _json(
        [
            "mpiexec",
            "-n",
            ranks,
            sys.executable,
            "-m",
            "mpi4py",
            "-m",
            "benchmarks.worker",
            task,
            json.dumps(arguments),
        ]
    )


def call(ranks: int, name: str, matrix: Any, repeat: int = 3, **options: Any) -> Report:
    """A library call on a matrix in memory, with each phase's shortest time."""
    return worker(ranks, "call", name=name, matrix=str(matrix), repeat=repeat, options=options)


def in_turns(*runs: Callable[[], Report]) -> list[dict[str, float]]:
    """Each run's shortest time for each phase. They take turns, so that a slow spell hits them alike."""
    rounds = [[run()["seconds"] for run in runs] for _ in range(3)]
    return [
        {phase: min(seconds[phase] for seconds in times) for phase in times[0]}
        for times in zip(*rounds, strict=True)
    ]


@cache
def _peers_python() -> Path:
    if not (PEERS / "ready").exists():
        print(
            f"bench: installing imate, scikit-sparse (needs libsuitesparse-dev) and SciPy into {PEERS}",
            file=sys.stderr,
        )
        subprocess.run([sys.executable, "-m", "venv", "--clear", PEERS], check=True)
        subprocess.run(
            [PEERS / "bin/pip", "install", "--quiet", "imate", "scikit-sparse<0.5", "scipy"], check=True
        )
        (PEERS / "ready").touch()
    return PEERS / "bin/python"


def peer(task: str, **arguments: Any) -> Any:
    """A function of peers.py, on two threads."""
    return _json([_peers_python(), "-m", "benchmarks.peers", task, json.dumps(arguments)], threads=2)


def show(
    what: str, value: float, at_least: float | None = None, at_most: float | None = None, detail: str = ""
) -> None:
    target = (
        f"at least {at_least:g}"
        if at_least is not None
        else f"at most {at_most:g}"
        if at_most is not None
        else ""
    )
    missed = (at_least is not None and value < at_least) or (at_most is not None and value > at_most)
    verdict = f"  [{target}: {'MISSED' if missed else 'met'}]" if target else ""
    print(f"{what}: {value:.3g}{verdict}{'  (' + detail + ')' if detail else ''}", flush=True)
