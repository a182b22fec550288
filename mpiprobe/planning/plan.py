"""What set-up decides, as a value that can be given to a run in advance."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Applied:
    """A transform's name, and the parameters with which it can be applied again."""

    name: str
    parameters: tuple[float, ...] = ()


@dataclass(frozen=True)
class RunPlan:
    """Given as the `method` of a call, it means probing with these choices. It is not public.

    The transforms of the `recipe` are applied as they are, and without one set-up chooses. With
    `as_if_large`, no work counts as trivial, so that a small matrix gets no more vectors than it needs.
    `shortcuts` lets a matrix of any size take those of shortcuts.py, in this precision at the least.
    """

    recipe: tuple[Applied, ...] | None = None
    as_if_large: bool = False
    shortcuts: Literal["single", "double"] | None = None
