"""The choice of a backend for many evaluations."""

from dataclasses import dataclass

from mpiprobe.aliases import Array
from mpiprobe.kept.backend import Backend
from mpiprobe.kept.exact import Exact
from mpiprobe.kept.pattern import Pattern
from mpiprobe.options import Accuracy, MethodName
from mpiprobe.runtime.notes import Notes


@dataclass(frozen=True)
class Settings:
    """What the caller asks of every plan. The `accuracy` is that of the log-determinant."""

    accuracy: Accuracy
    method: MethodName
    seed: int


def planned(pattern: Pattern, values: Array, settings: Settings, notes: Notes) -> Backend:
    """Collective. Return a new plan that has factored `values`, or raise OutsideDomain."""
    notes.progress("ordering")
    backend = Exact(pattern)
    notes.progress("factoring")
    backend.refactor(values)
    return backend
