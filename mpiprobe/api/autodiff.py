"""What `mpiprobe.jax` and `mpiprobe.torch` share: a factor as pure functions of NumPy arrays."""

import threading
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.api.kept import Factor
from mpiprobe.errors import AccuracyWarning, InputError
from mpiprobe.runtime.notes import warn_caller

SECOND_DERIVATIVE = (
    "mpiprobe's logdet has no second derivative. For standard errors, take central differences of the "
    "gradient, which is smooth, and invert that Hessian"
)
# A library may call from several threads, and another's values must not get between refactoring and use.
_TURN = threading.RLock()


def require_fitting(F: Any, shape: tuple[int, ...], b_shape: tuple[int, ...] | None = None) -> None:
    """Refuse `values` of this `shape`, or a right-hand side, that `F` cannot take."""
    if not isinstance(F, Factor):
        raise InputError(f"F must be a result of mpiprobe.factor, not {type(F).__name__}")
    structure = F._first_structure()
    n, size = structure.shape[0], int(np.prod(structure.data_shape))
    if shape not in (structure.data_shape, (size,)):
        raise InputError(
            f"values stands for the data of the matrix that F was made from, so it must have the shape "
            f"({size},), and has {shape}"
        )
    if b_shape is not None and (len(b_shape) not in (1, 2) or b_shape[0] != n):
        raise InputError(f"b must have the shape ({n},) or ({n}, k), and has {b_shape}")


def entries(F: Factor) -> tuple[Array, Array, Array]:
    """Return the places in `values` that hold entries, and the row and the column of each."""
    row, column = F._first_structure().coordinates()
    places = np.flatnonzero(row >= 0)
    return places, row[places], column[places]


def _load(F: Factor, values: Array) -> None:
    F._load(np.ascontiguousarray(values, float).ravel())


def logdet(F: Factor, values: Array) -> Array:
    """Return the log-determinant in the number type of `values`."""
    with _TURN:
        _load(F, values)
        value = F.logdet().value
    rounding = float(np.spacing(values.dtype.type(abs(value))))
    if values.dtype != float and rounding > F._accuracy.tolerance(value):
        warn_caller(
            f"in {values.dtype} this log-determinant has steps of {rounding:.1g}, which is coarser than the "
            "accuracy asked for; use float64",
            AccuracyWarning,
        )
    return np.array(value, values.dtype)


def gradient(F: Factor, values: Array) -> Array:
    """Return the derivative of `logdet` by each of the `values`."""
    with _TURN:
        _load(F, values)
        return F._by_entry(F._first_structure()).reshape(values.shape).astype(values.dtype, copy=False)


def solve(F: Factor, values: Array, b: Array) -> Array:
    """Return A⁻¹b. A column that is not finite gives NaN, as it would in a dense solve."""
    columns = b.reshape(len(b), -1)
    is_finite = np.isfinite(columns).all(axis=0)
    with _TURN:
        _load(F, values)
        solution = F.solve(np.where(is_finite, columns, 0))
    return np.where(is_finite, solution, np.nan).reshape(b.shape).astype(b.dtype, copy=False)
