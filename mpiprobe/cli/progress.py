"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import shutil
import sys
import time

from mpiprobe.units import show_seconds

BAR_SECONDS, LOG_SECONDS, FIRST_LOG_SECONDS = 0.1, 30.0, 5.0
BAR_WIDTH = 20


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._terminal = shown, sys.stderr.isatty()
        self._began = time.monotonic()
        self._due = self._began + (0 if self._terminal else FIRST_LOG_SECONDS)

    def __call__(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        if not self._shown or (now < self._due and (total or not self._terminal)):
            return
        self._due = now + (BAR_SECONDS if self._terminal else LOG_SECONDS)
        line = f"{what}: {done:,} of {total:,} vectors" if total else what
        if self._terminal:
            bar = f"[{'#' * (BAR_WIDTH * done // total):{BAR_WIDTH}}] " if total else ""
            sys.stderr.write("\r\033[K" + (bar + line)[: shutil.get_terminal_size().columns - 1])
        else:
            sys.stderr.write(f"mpiprobe: after {show_seconds(now - self._began)}, {line}\n")
        sys.stderr.flush()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown and self._terminal:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
