"""Running one measurement in a fresh process. This process never starts MPI."""

import json
import os
import re
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

PEERS = Path(__file__).resolve().parents[2] / ".venv-bench"
PEER_PACKAGES = {"imate": "imate", "cholmod": "scikit-sparse<0.5", "mmread": "scipy"}
MEMORY_LIMIT = 18e9  # bytes, for the benchmark and all that it starts
POLL_SECONDS = 0.2
MEMORY_MARGIN = 1e9  # more than two cores can fill between two polls
NO_DATA = "skipped: neither --data nor MPIPROBE_TEST_DATA names the folder of public matrices"
Report = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    """What a section is given: a scratch folder, and the options of scripts/bench."""

    folder: Path
    only: tuple[str, ...] = ()
    small: bool = False
    seeds: range = range(100)
    data: Path | None = None

    def chosen(self, cases: Iterable[str]) -> list[str]:
        found = [case for case in cases if not self.only or any(word in case for word in self.only)]
        if not found:
            print("no case here matches --only")
        return found


class FailedError(Exception):
    """A measurement crashed, or was ended."""


@cache
def memory_limit() -> float:
    free = 1024 * int(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0])
    return min(MEMORY_LIMIT, free) - MEMORY_MARGIN


def _resident(root: int) -> dict[int, int]:
    """The bytes held by a process and by each of its descendants."""
    parents, sizes = {}, {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            fields = Path(f"/proc/{name}/stat").read_text().rpartition(")")[2].split()
            parents[int(name)], sizes[int(name)] = (
                int(fields[1]),
                int(fields[21]) * os.sysconf("SC_PAGE_SIZE"),
            )
    family = {root}
    while more := {pid for pid, parent in parents.items() if parent in family} - family:
        family |= more
    return {pid: sizes.get(pid, 0) for pid in family}


def _json(words: list[Any], threads: int = 1, **variables: str) -> Any:
    variables = {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads), **variables}
    words, limit = [str(word) for word in words], memory_limit()
    with subprocess.Popen(words, env=os.environ | variables, stdout=subprocess.PIPE, text=True) as process:
        while process.returncode is None:
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(timeout=POLL_SECONDS)
            if process.returncode is None and sum(_resident(os.getpid()).values()) > limit:
                for pid in _resident(process.pid):
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                raise FailedError(f"stopped, as it needs over {limit / 1e9:.3g} GB: {' '.join(words)}")
    if process.returncode not in (0, 3):
        raise FailedError(f"status {process.returncode} from {' '.join(words)}")
    return json.loads(output.splitlines()[-1])


def _launch(ranks: int, *words: Any, threads: int = 1) -> Any:
    """mpiprobe is told its share of the memory, so that it plans within the limit."""
    share = os.environ.get("MPIPROBE_MEMORY", f"{memory_limit() / ranks / 2**20:.0f}M")
    # mpiexec would tie two jobs of one rank to the same core.
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    return _json([*launcher, *words], threads, MPIPROBE_MEMORY=share)


def command(ranks: int, *words: Any) -> Report:
    return _launch(ranks, "mpiprobe", *words, "--json", "--quiet")


def worker(ranks: int, task: str, threads: int = 1, **arguments: Any) -> Any:
    """A function of worker.py, or "module.function" for one of another module here."""
    return _launch(
        ranks,
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        "benchmarks.worker",
        task,
        json.dumps(arguments),
        threads=threads,
    )


def call(ranks: int, name: str, matrix: Any, repeat: int = 3, **options: Any) -> Report:
    """A library call on a matrix in memory, with each phase's shortest time."""
    return worker(ranks, "call", name=name, matrix=str(matrix), repeat=repeat, options=options)


def in_turns(*runs: Callable[[int], Report], rounds: int = 3) -> list[list[Report]]:
    """The reports of each run, which is given the round. They take turns, so a slow spell hits them alike."""
    reports = [[run(number) for run in runs] for number in range(rounds)]
    return [list(own) for own in zip(*reports, strict=True)]


def stored(folder: Path, name: str, ending: str = ".npz") -> str:
    path = folder / f"{len(list(folder.iterdir()))}{ending}"
    command(2, "convert", name, "-o", path)
    return str(path)


def seconds_of(report: Report) -> float:
    return report["seconds"]["total"]


def median_seconds(runs: list[Report], phase: str = "total") -> float:
    return median(run["seconds"][phase] for run in runs)


def unconverged(report: Report) -> str:
    return "" if report["converged"] else ", NOT CONVERGED"


def _peers_python(name: str) -> Path:
    python, ready = PEERS / "bin/python", PEERS / f"{name}-ready"
    if not ready.exists():
        needs = " (it needs libsuitesparse-dev)" * (name == "cholmod")
        print(f"bench: installing {PEER_PACKAGES[name]}{needs} into {PEERS}", file=sys.stderr)
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "scipy", PEER_PACKAGES[name]], check=True)
        ready.touch()
    return python


def peer(task: str, variables: dict[str, str] | None = None, **arguments: Any) -> Any:
    """A function of peers.py, on two threads."""
    words = [
        _peers_python(task.partition("_")[0].removesuffix("s")),
        "-m",
        "benchmarks.peers",
        task,
        json.dumps(arguments),
    ]
    return _json(words, threads=2, **(variables or {}))


def verdict(value: float, at_least: float | None = None, at_most: float | None = None) -> str:
    if at_least is not None:
        return f"  [at least {at_least:g}: {'met' if value >= at_least else 'MISSED'}]"
    return "" if at_most is None else f"  [at most {at_most:g}: {'met' if value <= at_most else 'MISSED'}]"


def show(
    what: str, value: float, at_least: float | None = None, at_most: float | None = None, detail: str = ""
) -> None:
    detail = f"  ({detail})" if detail else ""
    print(f"{what}: {value:.3g}{verdict(value, at_least, at_most)}{detail}", flush=True)
