"""The public functions, and the classes of their results.

Each function is collective on the matrix's communicator, gives every rank the same numbers, and leaves
the matrix unchanged. Each raises InputError, on every rank, for a matrix or an option that it cannot use.
"""

from mpiprobe.api.estimates import approx, diag, logdet, trace
from mpiprobe.api.kept import Factor, factor
from mpiprobe.api.models import fit, logdet_gradient, sample, sweep
from mpiprobe.api.preparing import color, load, plan
from mpiprobe.coloring.result import Coloring
from mpiprobe.models.fit import Fit
from mpiprobe.models.gradient import Gradient
from mpiprobe.models.sweep import Sweep
from mpiprobe.planning.forecast import Plan
from mpiprobe.results import Result

__all__ = [
    "Coloring",
    "Factor",
    "Fit",
    "Gradient",
    "Plan",
    "Result",
    "Sweep",
    "approx",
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
