"""Naming an option as the caller spells it.

Messages are written with the command's flags, as in "--method direct". Whatever leaves the library passes
through `for_caller`, which makes that method="direct" unless the command is running.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_COMMAND = ContextVar("in_command", default=False)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# What counts as a flag's value. Any other word after it belongs to the sentence.
_VALUES = {
    "as": "adjacency|laplacian|normalized-laplacian",
    "columns": r"\w+(?:\.\w+)*(?:,\w+(?:\.\w+)*)+",
    "comments": "yes|no",
    "decay": "fit",
    "engine": "block|chebyshev|mfn",
    "format": r"\w+(?:-\w+)*",
    "header": "yes|no",
    "method": "auto|direct|probing",
    "nullspace": "constant",
    "preconditioner": "auto|cholesky|diagonal|fsai|none",
    "spectrum": "A:B",
    "symmetry": "general|hermitian|skew-symmetric|symmetric",
    **dict.fromkeys(("atol", "distance", "drop", "entry-rtol", "group-size", "index-base"), _NUMBER),
    **dict.fromkeys(("max-time", "rtol", "seed", "shift", "steps"), _NUMBER),
    **dict.fromkeys(("checkpoint", "coloring", "combinations", "grid", "pattern", "variable"), "(?!)"),
}
_FLAGS = "|".join(rf"{flag}(?: (?:{values}))?" for flag, values in _VALUES.items())
_OPTION = re.compile(rf"(?<![^\s(])--({_FLAGS})(?![\w-]|\.\w)( (?=--))?")
_LITERALS = {"yes": "True", "no": "False", "A:B": "(a, b)"}


@contextmanager
def naming_flags() -> Iterator[None]:
    """Leave messages as they are written, for the command."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def _keyword(option: re.Match[str]) -> str:
    flag, _, value = option[1].partition(" ")
    name = "graph" if flag == "as" else flag.replace("-", "_")
    literal = value if re.fullmatch(_NUMBER, value) else _LITERALS.get(value, f'"{value}"')
    separator = ", " if option[2] else ""
    return f"{name}={literal if value else '...'}{separator}"


def for_caller(text: str) -> str:
    """Return `text` with keywords in place of flags, unless the command is running."""
    if _IN_COMMAND.get():
        return text
    return _OPTION.sub(_keyword, text).replace("give them to mpiprobe convert", "give them to mpiprobe.load")
