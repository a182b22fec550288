"""What every public function has: a full docstring, help with a typo, and messages that name keywords."""

import functools
import inspect
import re
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

from mpiprobe.api.keywords import DESCRIPTIONS
from mpiprobe.errors import InputError, Stopped, suggestion
from mpiprobe.wording import for_caller

P = ParamSpec("P")
T = TypeVar("T")
_ENTRIES = {
    found[1]: found[0].rstrip() for found in re.finditer(r"(?m)^(\w+) : .*\n(?: .*\n)+", DESCRIPTIONS)
}


def _completed(docstring: str, names: Collection[str]) -> str:
    """Put the shared entry of the matrix in place of {A}, and the missing keywords in place of {keywords}."""
    docstring = docstring.replace("{A}", _ENTRIES["A"])
    missing = [_ENTRIES[name] for name in names if name in _ENTRIES and f"\n{name} : " not in docstring]
    return docstring.replace("{keywords}", "\n".join(missing))


def public(function: Callable[P, T]) -> Callable[P, T]:
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for word in keywords:
            if word not in names:
                hint = suggestion(word, names) or f"; it takes {', '.join(names)}"
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {word!r}{hint}")
        try:
            return function(*arguments, **keywords)
        except (InputError, Stopped) as error:
            error.args = (for_caller(str(error)),)
            raise

    checked.__doc__ = _completed(inspect.getdoc(function) or "", names)
    return checked
