"""Work that pauses to forecast what is left of it, so that a faster method can take over.

A run is a generator. It yields the work that it still foresees, in the units of costs.py, whenever it has
learned something about that, and it returns its result. One run calls another by `yield from`.
"""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")
Run = Generator[float, None, T]


def finished(run: Run[T]) -> T:
    """Collective. Return the result of `run`, whatever it forecasts."""
    while True:
        try:
            next(run)
        except StopIteration as end:
            return end.value
