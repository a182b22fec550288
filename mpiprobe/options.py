"""The options of a call, checked and frozen. docs/library.md explains them. Nothing here communicates."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.coloring.choose import METHODS
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError, suggestion
from mpiprobe.krylov.choose import ENGINES
from mpiprobe.planning.plan import RunPlan

DEFAULT_RTOL = 1e-4
Path = str | os.PathLike[str]
Pair = tuple[float, float]
Preconditioner = Literal["auto", "none", "diagonal", "fsai", "cholesky"]
MethodName = Literal["auto", "probing", "direct"]
Progress = Callable[[str, int, int], None]  # what is going on, the vectors done, and their total


def require_integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # R's numbers are doubles
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= 2**62:
        raise InputError(f"the {name} must be an integer from {least}, not {value!r}")
    return int(value)


def require_real(name: str, value: Any, least: float = -math.inf) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or float(value) < least:
        limit = f" from {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{limit}, not {value!r}")
    return float(value)


def require_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    if value not in choices:
        names = list(filter(None, choices))
        listed = f"{', '.join(names[:-1])} or {names[-1]}"
        raise InputError(f"the {name} must be {listed}, not {value!r}{suggestion(value, names)}")


def _pair(name: str, value: Any) -> Pair:
    if np.shape(value) != (2,):
        raise InputError(f"{name} takes two numbers, not {value!r}")
    return require_real(name, value[0]), require_real(name, value[1])


@dataclass(frozen=True)
class FixedDistance:
    """The paper's method."""

    distance: int
    steps: int | None = None
    signs: bool = False
    decay: Pair | Literal["fit"] | None = None

    def steps_at(self, distance: int) -> int:
        return self.steps or distance + 1


@dataclass(frozen=True)
class Accuracy:
    """`rtol` and `atol` are for a value or a norm, which may have any error if both are zero."""

    rtol: float = DEFAULT_RTOL
    atol: float = 0.0
    entry_rtol: float | None = None
    is_given: bool = False

    def tolerance(self, value: Any) -> Any:
        return np.maximum(self.atol if self.rtol or self.atol else np.inf, self.rtol * np.abs(value))


Goal = FixedDistance | Accuracy


def goal_of(
    distance: int | None,
    rtol: float | None,
    atol: float | None,
    coloring: object = None,
    steps: int | None = None,
    signs: bool = False,
    decay: Any = None,
    reach: int = 1,
    entry_rtol: float | None = None,
) -> Goal:
    """What these arguments ask for. A Coloring given alone is one of `reach` times the distance."""
    accuracy = rtol is not None or atol is not None or entry_rtol is not None
    if distance is None and not accuracy and isinstance(coloring, Coloring):
        distance = coloring.distance // reach
    if distance is None:
        if steps is not None or decay is not None:
            name = "decay" if steps is None else "steps"
            raise InputError(f"the option {name} belongs to a fixed distance; give one, or leave it out")
        rtol = require_real("rtol", 0 if rtol is None else rtol, 0)
        atol = require_real("atol", 0 if atol is None else atol, 0)
        if entry_rtol is not None and not 0 < (entry_rtol := require_real("entry_rtol", entry_rtol)) < 1:
            raise InputError(f"entry_rtol must be between 0 and 1, as 0.05 is for 5%, and not {entry_rtol:g}")
        if accuracy and not (rtol or atol or entry_rtol):
            raise InputError("rtol or atol must be positive")
        return Accuracy(rtol, atol, entry_rtol, is_given=True) if accuracy else Accuracy()
    if accuracy:
        raise InputError("ask for a distance or for an accuracy (rtol, atol, entry_rtol), not for both")
    if decay is not None and not (isinstance(decay, str) and decay == "fit"):
        decay = _pair('decay, unless it is "fit",', decay)
        if decay[0] <= 0 or not 0 < decay[1] < 1:
            raise InputError(f"a decay needs C > 0 and 0 < q < 1, not {decay}")
    steps = None if steps is None else require_integer("steps", steps, 1)
    return FixedDistance(require_integer("distance", distance, 0), steps, bool(signs), decay)


@dataclass(frozen=True)
class Options:
    """How to probe, and what the caller says of the matrix."""

    engine: str | None = None
    coloring: Coloring | Path | Array = "auto"
    grid: Sequence[int] | None = None
    group_size: int | None = None
    seed: int = 0
    shift: complex = 0.0
    spectrum: Pair | None = None
    method: MethodName = "probing"
    nullspace: Any = None  # "constant", or a basis
    preconditioner: Preconditioner = "auto"
    plan: RunPlan = field(default_factory=RunPlan)
    constraints: Any = None

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        if isinstance(self.method, RunPlan):
            store("plan", self.method)
            store("method", "probing")
        require_choice("preconditioner", self.preconditioner, get_args(Preconditioner))
        require_choice("engine", self.engine, (None, *ENGINES))
        require_choice("method", self.method, get_args(MethodName))
        if self.nullspace is not None and self.spectrum is not None:
            raise InputError("the option spectrum cannot be used with nullspace, which changes the matrix")
        if not isinstance(self.shift, numbers.Complex) or not np.isfinite(self.shift):
            raise InputError(f"the shift must be a finite number, not {self.shift!r}")
        # NumPy's numbers become Python's, which a checkpoint can store.
        store("seed", require_integer("seed", self.seed, 0))
        if self.group_size is not None:
            store("group_size", require_integer("group size", self.group_size, 1))
        if self.grid is not None:
            sides = np.atleast_1d(self.grid).tolist()
            store("grid", tuple(require_integer("side of the grid", side, 1) for side in sides))
        if self.spectrum is not None:
            store("spectrum", _pair("spectrum", self.spectrum))
            if self.spectrum[0] > self.spectrum[1]:
                raise InputError(f"the spectrum's lower end comes first, not as in {self.spectrum}")
        brought = self.engine, self.grid, self.group_size, self.spectrum
        named = self.coloring_name, self.preconditioner
        if self.method == "direct" and self.preconditioner != "auto":
            raise InputError("the method direct takes no preconditioner")
        if self.method == "auto" and (named != ("auto", "auto") or any(x is not None for x in brought)):
            store("method", "probing")  # only probing has these options

    @property
    def coloring_name(self) -> str | None:
        """None if the caller brought a coloring."""
        return self.coloring if isinstance(self.coloring, str) and self.coloring in METHODS else None


@dataclass(frozen=True)
class Control:
    """How a run is watched, stopped and resumed."""

    progress: Progress | None = None
    max_time: float | None = None
    checkpoint: Path | None = None
    checkpoint_interval: float = 300.0

    def __post_init__(self) -> None:
        if self.max_time is not None:
            require_real("the time limit", self.max_time, 0)
        require_real("the checkpoint interval", self.checkpoint_interval, 0)
