"""The options of a call, checked. Nothing here communicates: all ranks get the same options."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mpiprobe.coloring.choose import METHODS
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError

DEFAULT_RTOL = 1e-4
Progress = Callable[[str, int, int], None]  # what is going on, the vectors done, and their total


def require_integer(name: str, value: Any, least: int, most: int = 2**62) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"from {least}" + (f" to {most}" if most < 2**62 else "")
        raise InputError(f"the {name} must be an integer {limits}, not {value!r}")


def require_real(name: str, value: Any, least: float = -math.inf) -> None:
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or float(value) < least:
        limit = f" from {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{limit}, not {value!r}")


def require_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    if value not in choices:
        raise InputError(f"the {name} must be {' or '.join(filter(None, choices))}, not {value!r}")


def _pair(name: str, value: Any) -> tuple[float, float]:
    if np.shape(value) != (2,):
        raise InputError(f"{name} takes two numbers, not {value!r}")
    for number in value:
        require_real(name, number)
    return float(value[0]), float(value[1])


@dataclass
class Request:
    """docs/library.md explains the fields. With a `distance`, the run is the paper's method."""

    distance: int | None = None
    rtol: float | None = None
    atol: float | None = None
    steps: int | None = None
    signs: bool = False
    engine: str | None = None
    coloring: Any = "auto"
    grid: Sequence[int] | None = None
    group_size: int | None = None
    seed: int = 0
    shift: complex = 0.0
    spectrum: tuple[float, float] | None = None
    decay: Any = None
    max_time: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_interval: float = 300.0
    progress: Progress | None = None

    @classmethod
    def of(cls, arguments: dict[str, Any], reach: int = 1) -> "Request":
        """From a public function's arguments. Its coloring must be valid at `reach` times the distance."""
        request = cls(
            **{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}
        )
        accuracy = request.rtol is not None or request.atol is not None
        if request.distance is None and not accuracy and isinstance(request.coloring, Coloring):
            request.distance = request.coloring.distance // reach
        request._check_mode(accuracy)
        request._check_values()
        return request

    def _check_mode(self, accuracy: bool) -> None:
        if self.distance is not None:
            if accuracy:
                raise InputError("ask for a distance or for an accuracy (rtol, atol), not for both")
            require_integer("distance", self.distance, 0)
            self.distance = int(self.distance)
            return
        for name in ("steps", "decay"):
            if getattr(self, name) is not None:
                raise InputError(f"the option {name} belongs to a fixed distance; give one, or leave it out")
        self.rtol = self.rtol if self.rtol is not None else 0.0 if accuracy else DEFAULT_RTOL
        self.atol = 0.0 if self.atol is None else self.atol
        require_real("rtol", self.rtol, 0)
        require_real("atol", self.atol, 0)
        if not self.rtol and not self.atol:
            raise InputError("rtol or atol must be positive")
        self.rtol, self.atol, self.signs = float(self.rtol), float(self.atol), True

    def _check_values(self) -> None:
        for name, least in (("steps", 1), ("group_size", 1), ("seed", 0)):
            if name == "seed" or getattr(self, name) is not None:
                require_integer(name.replace("_", " "), getattr(self, name), least)
                setattr(self, name, int(getattr(self, name)))
        require_choice("engine", self.engine, (None, "mfn", "block"))
        if (
            isinstance(self.coloring, str)
            and self.coloring not in METHODS
            and not os.path.exists(self.coloring)
        ):
            raise InputError(f"the coloring {self.coloring!r} is no file, and none of {', '.join(METHODS)}")
        if self.grid is not None:
            sides = np.atleast_1d(self.grid).tolist()
            for side in sides:
                require_integer("side of the grid", side, 1)
            self.grid = tuple(sides)
        if not isinstance(self.shift, numbers.Complex) or not np.isfinite(self.shift):
            raise InputError(f"the shift must be a finite number, not {self.shift!r}")
        if self.spectrum is not None:
            self.spectrum = _pair("spectrum", self.spectrum)
            if self.spectrum[0] > self.spectrum[1]:
                raise InputError(f"the spectrum's lower end comes first, not as in {self.spectrum}")
        if self.decay is not None and not (isinstance(self.decay, str) and self.decay == "fit"):
            self.decay = _pair('decay, unless it is "fit",', self.decay)
            if self.decay[0] <= 0 or not 0 < self.decay[1] < 1:
                raise InputError(f"a decay needs C > 0 and 0 < q < 1, not {self.decay}")
        if self.max_time is not None:
            require_real("the time limit", self.max_time, 0)
        require_real("the checkpoint interval", self.checkpoint_interval, 0)

    @property
    def method(self) -> str | None:
        """The coloring's name, unless the caller brought one."""
        return self.coloring if isinstance(self.coloring, str) and self.coloring in METHODS else None

    @property
    def fixed_steps(self) -> int:
        assert self.distance is not None
        return self.distance + 1 if self.steps is None else self.steps

    def tolerance(self, value: Any) -> Any:
        return np.maximum(self.atol or 0.0, (self.rtol or 0.0) * np.abs(value))
