"""The time that each phase takes, and the time that is left. Nothing here communicates."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

PHASES = (
    "load",
    "prepare",
    "color",
    "distribute",
    "factor",
    "probe",
    "assemble",
)  # reported, whichever method runs


class Clock:
    def __init__(self, limit: float | None) -> None:
        self.limit, self._began = limit, time.perf_counter()
        self.phases = dict.fromkeys(PHASES, 0.0)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Time that inner phases take is not counted twice."""
        began, counted = time.perf_counter(), sum(self.phases.values())
        try:
            yield
        finally:
            inner = sum(self.phases.values()) - counted
            self.phases[phase] = self.phases.get(phase, 0.0) + time.perf_counter() - began - inner

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def seconds_left(self) -> float:
        return math.inf if self.limit is None else self.limit - self.elapsed()
