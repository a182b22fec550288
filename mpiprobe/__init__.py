"""Log-determinants, traces, diagonals and sparse approximations of f(A), by graph-coloring probing.

The names in `__all__` are the public ones; docs/library.md explains them. Importing the package
starts neither MPI nor PETSc.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpiprobe.errors import AccuracyWarning, InputError, InputWarning, Stopped
from mpiprobe.parallel import builds, launcher

if TYPE_CHECKING:
    from mpiprobe import bounds
    from mpiprobe.api import (
        Coloring,
        Factor,
        Fit,
        Gradient,
        Plan,
        Result,
        Sweep,
        approx,
        color,
        diag,
        factor,
        fit,
        load,
        logdet,
        logdet_gradient,
        plan,
        sample,
        sweep,
        trace,
    )

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Coloring",
    "Factor",
    "Fit",
    "Gradient",
    "InputError",
    "InputWarning",
    "Plan",
    "Result",
    "Stopped",
    "Sweep",
    "approx",
    "bounds",
    "color",
    "diag",
    "factor",
    "fit",
    "load",
    "logdet",
    "logdet_gradient",
    "plan",
    "sample",
    "sweep",
    "trace",
]

builds.select()

# Stored pickles of a `Plan` look for it in this module, which is gone. The package itself has the name.
sys.modules.update(dict.fromkeys(["mpiprobe.methods", "mpiprobe.methods.plan"], sys.modules[__name__]))


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'mpiprobe' has no attribute {name!r}")
    if name == "bounds":
        return import_module("mpiprobe.bounds")
    launcher.start_mpi()
    return getattr(import_module("mpiprobe.api"), name)


def __dir__() -> list[str]:
    return __all__
