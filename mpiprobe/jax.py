"""The log-determinant and the solve of a kept factor, for JAX's `jit`, `grad`, `vmap` and `scan`.

`values` stands for the `data` of the matrix that `F` was made from, and A is the symmetric part of the matrix
that has them. The factor never plans anew here, so the same values always give the same result. Where A is
not positive definite, the result is NaN.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np

from mpiprobe.errors import AccuracyWarning, InputError, OutsideDomain
from mpiprobe.parallel import launcher

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("mpiprobe.jax needs JAX; install it with: pip install 'mpiprobe[jax]'") from error

launcher.start_mpi()
from mpiprobe.api import Factor, autodiff  # noqa: E402
from mpiprobe.kept.backend import Breakdown  # noqa: E402
from mpiprobe.runtime.notes import warn_caller  # noqa: E402

__all__ = ["logdet", "solve"]


def _on_host(step: Callable[..., Any], results: Any, *arrays: Any) -> Any:
    """Return what `step` makes of the arrays, which has the form of `results`; or NaN if it fails.

    An exception in a callback would leave JAX's runtime in an undefined state.
    """

    def callback(*given: Any) -> Any:
        given = tuple(map(np.asarray, given))
        try:
            if np.isfinite(given[0]).all():
                return step(*given)
        except Exception as error:
            if isinstance(error, Breakdown) or not isinstance(error, OutsideDomain):
                with suppress(Warning):
                    warn_caller(f"the result is NaN, since {error}", AccuracyWarning)
        return jax.tree.map(lambda result: np.full(result.shape, np.nan, result.dtype), results)

    return jax.pure_callback(callback, results, *arrays, vmap_method="sequential")


def _form(array: Any, shape: tuple[int, ...] | None = None) -> Any:
    return jax.ShapeDtypeStruct(array.shape if shape is None else shape, array.dtype)


def _real(*given: Any) -> list[Any]:
    arrays = [jnp.asarray(each) for each in given]
    kind = jnp.result_type(*arrays, float)
    if kind not in (jnp.float32, jnp.float64):
        raise InputError(f"a factor takes float32 or float64 numbers, not {kind}")
    return [array.astype(kind) for array in arrays]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdet(F: Factor, values: Any) -> Any:
    return _on_host(partial(autodiff.logdet, F), _form(values, ()), values)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logdet_and_gradient(F: Factor, values: Any) -> Any:
    def both(given: Any) -> Any:
        return autodiff.logdet(F, given), autodiff.gradient(F, given)

    return _on_host(both, (_form(values, ()), _form(values)), values)


@_logdet.defjvp
def _logdet_derivative(F: Factor, primals: Any, tangents: Any) -> Any:
    value, gradient = _logdet_and_gradient(F, *primals)
    return value, jnp.sum(gradient * tangents[0])


@_logdet_and_gradient.defjvp
def _second_derivative(F: Factor, primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(autodiff.SECOND_DERIVATIVE)


def logdet(F: Factor, values: Any) -> Any:
    """Return log det A, which has a first derivative by `values`."""
    (values,) = _real(values)
    autodiff.require_fitting(F, values.shape)
    return _logdet(F, values)


def solve(F: Factor, values: Any, b: Any) -> Any:
    """Return A⁻¹b for b of shape (n,) or (n, k), which has derivatives of any order by `values` and b."""
    values, b = _real(values, b)
    autodiff.require_fitting(F, values.shape, b.shape)
    places, row, column = autodiff.entries(F)
    halves = values.ravel()[places].reshape(-1, *[1] * (b.ndim - 1)) / 2

    def times(x: Any) -> Any:
        return jnp.zeros_like(x).at[row].add(halves * x[column]).at[column].add(halves * x[row])

    def inverse_times(_: Any, right: Any) -> Any:
        return _on_host(partial(autodiff.solve, F), _form(right), values, right)

    return jax.lax.custom_linear_solve(times, b, inverse_times, symmetric=True)
