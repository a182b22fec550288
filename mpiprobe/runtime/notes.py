"""What a call tells its caller beside the result. Nothing here communicates."""

import math
import sys
import warnings

from mpiprobe.errors import AccuracyWarning
from mpiprobe.options import Progress
from mpiprobe.summary import with_error
from mpiprobe.wording import for_caller


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn at the caller's own line."""
    frame, depth, inner = sys._getframe(), 1, ("mpiprobe.", "contextlib")
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(inner):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(for_caller(text), category, stacklevel=depth)


class Notes:
    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._so_far = ""
        self.lines: list[str] = []

    def add(self, text: str) -> None:
        text = for_caller(text)
        if text not in self.lines:
            self.lines.append(text)

    def warn(self, text: str) -> None:
        """Note that the accuracy was not reached, and warn of it."""
        self.add(text)
        warn_caller(text, AccuracyWarning)

    def estimate(self, value: float, error: float) -> None:
        """Record what the run would return if it ended now. Progress shows it from here on."""
        is_known = math.isfinite(value) and math.isfinite(error)
        self._so_far = f"; {with_error(value, error)} so far" if is_known else ""

    def progress(self, what: str, done: int = 0, total: int = 0) -> None:
        if self._progress is not None:
            self._progress(what + self._so_far, done, total)
