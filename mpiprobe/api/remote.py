"""`ranks=P` for a factor: one job that serves it for its whole life. `serving.py` is the job's side.

The caller has a socket to each rank. A rank that waits on it takes no processor time, and either side sees
at once when the other has died.
"""

import os
import pickle
import socket
import subprocess
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from typing import IO, Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.api.ranks import (
    PATIENCE_SECONDS,
    POLL_SECONDS,
    end_job,
    ended,
    portable,
    require_room,
    start_job,
)
from mpiprobe.errors import InputError
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.plans import State
from mpiprobe.kept.subspace import Restriction
from mpiprobe.models.gradient import Gradient
from mpiprobe.options import Progress
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import Result
from mpiprobe.runtime.notes import warn_caller

LONGEST_FOLDER = 60  # bytes; the path of a socket has at most 104 on some systems


def _shut_down(
    owner: int, job: subprocess.Popen[bytes], links: list[Connection], log: IO[bytes], seconds: float
) -> None:
    """Give the ranks `seconds` to leave by themselves. A forked copy of the `owner` does nothing."""
    if os.getpid() != owner:
        return
    try:
        for link in links:
            with suppress(OSError):
                if seconds:
                    link.send(None)
        with suppress(subprocess.TimeoutExpired):
            job.wait(seconds)
    finally:
        end_job(job)
        log.close()
        for link in links:
            link.close()


class _Job:
    """Started ranks, which all answer each call."""

    def __init__(self, ranks: int, progress: Progress | None) -> None:
        self._ranks, self._progress, self._owner = ranks, progress, os.getpid()
        self._links: list[Connection] = []
        place = None if len(os.fsencode(tempfile.gettempdir())) <= LONGEST_FOLDER else "/tmp"
        with ExitStack() as meeting:
            path = os.path.join(
                meeting.enter_context(tempfile.TemporaryDirectory(prefix="mpiprobe-", dir=place)), "socket"
            )
            door = meeting.enter_context(socket.socket(socket.AF_UNIX))
            door.bind(path)
            door.listen(ranks)
            self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the job)
            self._job = start_job(ranks, "mpiprobe.api.serving", path, self._log)
            self._parts = self._owner, self._job, self._links, self._log
            self.close = weakref.finalize(self, _shut_down, *self._parts, PATIENCE_SECONDS)
            with self._ending_on_failure():
                while len(self._links) < ranks:
                    if wait([door], POLL_SECONDS):
                        connection = door.accept()[0]
                        connection.setblocking(True)
                        self._links.append(Connection(connection.detach()))
                    elif self._job.poll() is not None:
                        raise EOFError
                self._links[:] = [link for _, link in sorted(zip(self._answers(), self._links, strict=True))]

    @contextmanager
    def _ending_on_failure(self) -> Iterator[None]:
        """After Ctrl-C or a lost rank, the others are in the middle of a call that cannot be finished."""
        try:
            yield
        except BaseException as error:
            self.close.detach()
            try:
                if isinstance(error, EOFError | ConnectionError):
                    with suppress(subprocess.TimeoutExpired):
                        self._job.wait(PATIENCE_SECONDS)
                    self._log.seek(0)
                    raise ended(self._ranks, self._job.returncode, self._log.read()) from None
            finally:
                _shut_down(*self._parts, 0)
            raise

    def _answers(self) -> list[Any]:
        answers: dict[Any, Any] = {}
        while waiting := [link for link in self._links if link not in answers]:
            for link in wait(waiting):
                assert isinstance(link, Connection)
                kind, content = link.recv()
                if kind == "answer":
                    answers[link] = content
                elif kind == "failure":
                    raise content
                elif self._progress is not None:
                    self._progress(*content)
        return [answers[link] for link in self._links]

    def call(self, requests: Sequence[Any]) -> list[Any]:
        if os.getpid() != self._owner:
            raise InputError("a factor with ranks= serves only the process that made it; make one in each")
        if not self.close.alive:
            raise InputError("the ranks of this factor have ended; make a new one with mpiprobe.factor")
        with self._ending_on_failure():
            for link, request in zip(self._links, requests, strict=True):
                link.send(request)
            return self._answers()


class RemoteSeries:
    """A `Series` that takes and gives whole arrays, and deals them to its job."""

    def __init__(
        self, settings: Settings, restriction: Restriction, progress: Progress | None, ranks: int
    ) -> None:
        require_room(ranks)
        restriction = replace(
            restriction,
            constraints=portable(restriction.constraints),
            nullspace=portable(restriction.nullspace),
        )
        try:
            pickle.dumps(restriction)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"an argument cannot be sent to other processes: {error}") from error
        self._opening = settings, restriction, progress is not None
        self._ranks, self._progress = ranks, progress
        self._job: _Job | None = None
        self._cuts: Array = np.empty(0, int)  # where the values of one rank end
        self.state = State("", 0, "")

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        """Each argument is a list with an item for each rank."""
        assert self._job is not None
        answers = self._job.call([(name, [each[rank] for each in arguments]) for rank in range(self._ranks)])
        found, self.state, warnings = answers[0]
        if isinstance(found, InputError):
            raise found
        for message, category in warnings:
            warn_caller(message, category)
        return [answer[0] for answer in answers]

    def _each(self, value: Any) -> list[Any]:
        return [value] * self._ranks

    def _rows(self, rows: Any) -> list[Any]:
        """Deal the rows of a block or a sparse matrix, or None."""
        if rows is None:
            return self._each(None)
        starts = even_starts(rows.shape[0], self._ranks)
        return [rows[starts[rank] : starts[rank + 1]] for rank in range(self._ranks)]

    def refactor(
        self, values: Array, replan: bool | None, pattern: Pattern | None = None, product: object = None
    ) -> None:
        assert product is None
        if self._job is None:  # not before the first matrix has passed its checks
            self._job = _Job(self._ranks, self._progress)
            self._call("open", *map(self._each, self._opening))
        csr = None if pattern is None else pattern.rows.csr
        cuts = self._cuts if csr is None else csr.indptr[even_starts(csr.shape[0], self._ranks)[1:-1]]
        self._call("refactor", np.split(values, cuts), self._each(replan), self._rows(csr))
        self._cuts = cuts

    def values(self) -> Array:
        return np.concatenate(self._call("values"))

    def logdet(self) -> Result:
        return self._call("logdet")[0]

    def gradient(self, changes: list[Any]) -> Gradient:
        parts = zip(*(np.split(change, self._cuts) for change in changes), strict=True)
        return self._call("gradient", [*map(list, parts)])[0]

    def inverse(self) -> Array:
        return np.concatenate(self._call("inverse"))

    def solve(self, block: Array, rtol: float, guess: Array | None) -> Array:
        return np.concatenate(self._call("solve", self._rows(block), self._each(rtol), self._rows(guess)))

    def precondition(self, block: Array) -> Array:
        return np.concatenate(self._call("precondition", self._rows(block)))

    def variances(
        self, entry_rtol: float, combinations: Rows | None, exact: Array
    ) -> tuple[Result, Array, Array]:
        wanted = self._rows(combinations and combinations.csr)
        results, values, errors = zip(
            *self._call("variances", self._each(entry_rtol), wanted, self._each(exact)), strict=True
        )
        return results[0], np.concatenate(values), np.concatenate(errors)

    def sample(self, seed: int, count: int) -> Array:
        return np.concatenate(self._call("sample", self._each(seed), self._each(count)))

    def close(self) -> None:
        if self._job is not None:
            self._job.close()
