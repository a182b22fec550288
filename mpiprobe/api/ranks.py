"""`ranks=P`: one call, run by a new MPI job on this machine. `worker.py` is the job's side.

The two sides talk through files in a private folder. The job's standard input stays open while the caller
lives, so that the job can end with it.
"""

import fcntl
import functools
import inspect
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, ParamSpec, TypeVar

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from mpiprobe import functions
from mpiprobe.aliases import Csr
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.operators import shell
from mpiprobe.options import Control, Progress, require_integer
from mpiprobe.parallel import petsc
from mpiprobe.parallel.environment import for_local_job
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.runtime import signals
from mpiprobe.runtime.intake import DealtMatrix, origin_of
from mpiprobe.runtime.notes import warn_caller

P = ParamSpec("P")
T = TypeVar("T")
MOST_RANKS_A_CORE = 4  # more is a slip of the hand, and could exhaust the machine
POLL_SECONDS, PATIENCE_SECONDS = 0.02, 10.0
LOG_LINES = 20


@dataclass(frozen=True)
class Request:
    """What all ranks are told. Each also gets its own rows of the arguments that are dealt."""

    function: str
    arguments: dict[str, Any]
    began: float  # by time.time(), from which a time limit counts
    reports_progress: bool


@dataclass(frozen=True)
class Answer:
    """A rank's result without what is spread over the ranks, and its rows of that by attribute.

    The name "" stands for the result itself.
    """

    result: Any
    parts: dict[str, Any]
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)


def on_local_ranks(function: Callable[P, T]) -> Callable[P, T]:
    """Give a public function's keyword `ranks` its meaning."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def dispatch(*positional: P.args, **keywords: P.kwargs) -> T:
        if (asked := keywords.pop("ranks", None)) is None:
            return function(*positional, **keywords)
        ranks = require_integer("number of ranks", asked, 1)
        arguments = signature.bind(*positional, **keywords).arguments
        matrix = next(iter(arguments.values()))
        if (shell.comm_of if shell.is_operator(matrix) else petsc.comm_of)(matrix).size == ranks:
            return function(*positional, **keywords)
        return _call(function.__name__, dict(arguments), ranks)

    return dispatch


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_room(ranks: int) -> None:
    """Refuse to start a job from within one, or one that this machine cannot hold."""
    if MPI.COMM_WORLD.size > 1:
        raise InputError(
            f"ranks={ranks} starts new processes, and this program already runs on {MPI.COMM_WORLD.size} "
            "ranks; leave it out, and give a PETSc Mat, such as mpiprobe.load returns"
        )
    if ranks > MOST_RANKS_A_CORE * _cores():
        raise InputError(f"ranks={ranks} is far more than the {_cores()} core(s) that this process may use")


def _require_possible(arguments: dict[str, Any], ranks: int) -> None:
    require_room(ranks)
    is_fixed = all(arguments.get(name) is None for name in ("rtol", "atol", "entry_rtol"))
    has_factor = arguments.get("preconditioner") == "cholesky"
    if is_fixed and has_factor and isinstance(arguments.get("coloring"), Coloring):
        raise InputError(
            "a Coloring keeps its factor's pattern in the processes that use it, and those of ranks= end "
            "with each call; use mpiprobe.factor, which keeps its ranks"
        )


def _require_scalars(function: str, arguments: dict[str, Any]) -> None:
    """The job may take the complex PETSc, but this process has to hold the Vec or Mat that comes back."""
    if function not in ("diag", "approx", "sample"):
        return
    matrix = arguments["A"]
    has_complex_matrix = np.iscomplexobj(matrix) and np.any(_whole(matrix).data.imag)
    has_complex_function = "f" in arguments and functions.lookup(arguments["f"]).is_complex
    if has_complex_matrix or has_complex_function or np.any(np.iscomplex(arguments.get("shift", 0))):
        petsc.require_complex(MPI.COMM_SELF, "the result")


def _whole(matrix: Any) -> Csr:
    return petsc.to_rows(matrix, petsc.comm_of(matrix)).csr


def portable(value: Any) -> Any:
    """With arrays in place of PETSc's objects, which cannot be pickled."""
    if isinstance(value, list | tuple) and value and all(map(petsc.is_vec, value)):
        return [petsc.own_values(vector) for vector in value]
    return petsc.own_values(value) if petsc.is_vec(value) else _whole(value) if petsc.is_mat(value) else value


def _write(path: Path, content: Any) -> None:
    import cloudpickle  # unlike pickle, it takes a lambda, and a function defined in a notebook

    with path.open("wb") as file:
        cloudpickle.dump(content, file)


def _deal(arguments: dict[str, Any], ranks: int, folder: Path) -> None:
    """Take the matrices and the coloring out of the arguments, and write each rank's rows of them."""
    name = next(iter(arguments))
    matrix = arguments.pop(name)
    labels, whole = matrix.getAttr("labels") if petsc.is_mat(matrix) else None, _whole(matrix)
    origin = origin_of(matrix)
    changes = [*map(_whole, arguments.pop("dA"))] if isinstance(arguments.get("dA"), Sequence) else None
    coloring = arguments.pop("coloring") if isinstance(arguments.get("coloring"), Coloring) else None

    def part(rows: Any, rank: int) -> Any:
        starts = even_starts(rows.shape[0], ranks)
        return rows[starts[rank] : starts[rank + 1]]

    for rank in range(ranks):
        own: dict[str, Any] = {
            name: DealtMatrix(part(whole, rank), None if labels is None else part(labels, rank), origin)
        }
        if changes is not None:
            own["dA"] = [petsc.Share(part(change, rank), None) for change in changes]
        if coloring is not None:
            own["coloring"] = replace(coloring, labels=part(coloring.labels, rank), _orders=[])
        _write(folder / f"rows-{rank}", own)


def start_job(ranks: int, module: str, path: str, log: IO[bytes]) -> subprocess.Popen[bytes]:
    """Run `python -m module RANKS PATH` on each rank, with their messages going to `log`."""
    # An environment that brings its own MPI keeps the launcher beside Python.
    places = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)])
    if not (mpiexec := shutil.which("mpiexec", path=places) or shutil.which("mpirun", path=places)):
        raise InputError(f"ranks={ranks} needs the mpiexec of mpi4py's MPI, and there is none on the PATH")
    environment = for_local_job(os.environ, ranks > _cores())
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))  # the caller's own modules
    words = [mpiexec, "-n", str(ranks), sys.executable, "-m", module, str(ranks), path]
    # In a session of its own, the job hears of Ctrl-C only from us.
    return subprocess.Popen(
        words, env=environment, stdin=subprocess.PIPE, stderr=log, bufsize=0, start_new_session=True
    )


def end_job(job: subprocess.Popen[bytes]) -> None:
    job.terminate()
    with suppress(subprocess.TimeoutExpired):
        job.wait(PATIENCE_SECONDS)
    job.kill()
    job.communicate()


def _watch(
    job: subprocess.Popen[bytes], folder: Path, progress: Progress | None, stop: signals.Listener
) -> None:
    """Until the job ends, pass its progress on, and tell it of a signal to stop."""
    assert job.stdin is not None
    with (folder / "progress").open("rb") as events:
        unfinished, running = b"", True
        while running:
            running = job.poll() is None
            *lines, unfinished = (unfinished + events.read()).split(b"\n")
            if progress is not None:
                for line in lines:
                    progress(*json.loads(line))
            if stop.heard:
                with suppress(BrokenPipeError):
                    job.stdin.write(b"stop\n")
            time.sleep(POLL_SECONDS * running)


def _joined(answers: Sequence[Answer]) -> Any:
    result = answers[0].result
    for name in answers[0].parts:
        parts = [answer.parts[name] for answer in answers]
        whole = sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)
        if isinstance(result, Coloring):
            result = replace(result, labels=whole, _orders=[])
        else:
            result = replace(result, **{name: petsc.on_one_rank(whole)}) if name else petsc.on_one_rank(whole)
    return result


def ended(ranks: int, status: int | None, log: bytes) -> RuntimeError:
    """Return the error for a job that has ended without an answer."""
    cause = "; a rank was killed, perhaps for lack of memory" if status in (9, 137) else ""
    lines = log.decode(errors="replace").strip().splitlines()[-LOG_LINES:]
    return RuntimeError("\n".join([f"the job of {ranks} ranks ended with status {status}{cause}", *lines]))


def _collect(ranks: int, folder: Path, status: int) -> Any:
    if (failure := next(folder.glob("error-*"), None)) is not None:
        raise pickle.loads(failure.read_bytes())
    paths = [folder / f"answer-{rank}" for rank in range(ranks)]
    if not all(path.exists() for path in paths):
        raise ended(ranks, status, (folder / "log").read_bytes())
    answers = [pickle.loads(path.read_bytes()) for path in paths]
    for message, category in answers[0].warnings:
        warn_caller(message, category)
    return _joined(answers)


def _call(function: str, arguments: dict[str, Any], ranks: int) -> Any:
    began, progress = time.time(), arguments.pop("progress", None)
    _require_possible(arguments, ranks)
    _require_scalars(function, arguments)
    Control(max_time=arguments.get("max_time"))  # the job does arithmetic with it before it is checked
    with ExitStack() as cleanup:
        listens = arguments.get("checkpoint") is not None
        stop = cleanup.enter_context(signals.listening()) if listens else signals.Listener()
        try:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mpiprobe-")))
            _deal(arguments, ranks, folder)
            shared = {name: portable(value) for name, value in arguments.items()}
            _write(folder / "request", Request(function, shared, began, progress is not None))
            (folder / "progress").touch()
        except OSError as error:
            raise InputError(
                f"the matrix cannot be handed to the ranks ({error}); set TMPDIR to a folder with room for it"
            ) from error
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(f"an argument cannot be sent to other processes: {error}") from error
        cleanup.callback(os.close, lock := os.open(folder, os.O_RDONLY))
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)  # this tells the job that its caller lives
        with (folder / "log").open("wb") as log:
            job = start_job(ranks, "mpiprobe.api.worker", str(folder), log)
        cleanup.callback(end_job, job)
        _watch(job, folder, progress, stop)
        return _collect(ranks, folder, job.returncode)
