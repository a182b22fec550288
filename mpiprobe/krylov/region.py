"""The truncation error of Arnoldi, judged over a box around the numerical range.

With the Arnoldi polynomials p₀, …, pₘ and the coefficients y of the result, the error is g(A) times a unit
vector, where g = (f − Σ yₖpₖ)/pₘ. Where f is analytic, so is g, and the largest |g| on the edge of the box
bounds ‖g(A)‖ (Crouzeix and Palencia). 1/|pₘ(z)| is the residual of solving with A − z. Errors are for
unit vectors. Nothing here communicates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from mpiprobe.aliases import Array
from mpiprobe.functions import CROUZEIX, EPSILON, Box, Function
from mpiprobe.krylov.features import features, is_analytic, sample

# A matrix that is not normal can hide much from a vector, and so the residual of a solve at a pole in the
# box must be this small before the projected matrix is trusted for the size of the inverse.
UNSEEN = 1e-10
_EVEN = np.linspace(0, 1, 49)
_LADDER = np.outer([-1, 1], 3.0 ** -np.arange(2, 18)).ravel()


class Column(NamedTuple):
    """The Hessenberg `matrix` H with its last row, the `coefficients` f(H)e₁, and their `rounding`."""

    matrix: Array
    coefficients: Array
    rounding: float


def _polynomials(matrix: Array, z: Array) -> tuple[Array, Array]:
    """Return pₖ(z)/pₘ(z) in row k < m, and log pₘ(z)."""
    size = matrix.shape[1]
    values, logs = np.ones((size + 1, len(z)), complex), np.zeros(len(z))
    for k in range(size):
        values[k + 1] = (z * values[k] - matrix[: k + 1, k] @ values[: k + 1]) / matrix[k + 1, k]
        if k % 8 == 7:  # against overflow
            scale = np.abs(values[: k + 2]).max(axis=0)
            values[: k + 2] /= scale
            logs += np.log(scale)
    return values[:-1] / values[-1], logs + np.log(values[-1])


def _line(low: float, high: float, focus: float) -> Array:
    """Points from low to high, which crowd toward `focus`."""
    near = np.clip(focus, low, high) + (high - low) * np.append(_LADDER, 0)
    return np.unique(np.append(low + (high - low) * _EVEN, near.clip(low, high)))


def _edge(box: Box, focus: complex) -> Array:
    x, y = _line(box.left, box.right, focus.real), _line(box.bottom, box.top, focus.imag)
    return np.concatenate([x + 1j * box.bottom, x + 1j * box.top, box.left + 1j * y, box.right + 1j * y])


def _largest_remainder(f: Function, column: Column, z: Array) -> float:
    ratios, logs = _polynomials(column.matrix, z)
    quotient = np.exp(np.log(sample(f, z) + 0j) - logs)  # f/pₘ, where pₘ may overflow
    noise = column.rounding * np.linalg.norm(ratios, axis=0)
    # At a Ritz value itself g is 0/0, and the points beside it stand in.
    sizes = (np.abs(quotient - column.coefficients @ ratios) - noise)[np.isfinite(noise)]
    return CROUZEIX * max(float(sizes.max()), 0.0) if len(sizes) and np.isfinite(sizes).all() else math.inf


def _around_singularity(f: Function, matrix: Array, region: Box) -> Array | None:
    """Return the region's edge less the pole and cut of f, or None if the pole may be an eigenvalue."""
    pole = complex(-f.offset / f.slope)
    z, nudge = _edge(region, pole), EPSILON * region.farthest()
    if f.kind == "sign":
        if region.left <= 0 <= region.right:
            cut = 1j * _line(region.bottom, region.top, 0.0)
            z = np.concatenate([z, cut - nudge, cut + nudge])
        return z
    if f.domain != "nonzero" and region.bottom <= 0 <= region.top:
        cut = _line(region.left, region.right, pole.real)
        cut = cut[f.argument(cut) <= 0]
        z = np.concatenate([z, cut - 1j * nudge, cut + 1j * nudge])
    if f.domain == "nonnegative":  # f is bounded
        return z[z != pole]
    if not _polynomials(matrix, np.array([pole]))[1][0].real > -math.log(UNSEEN):
        return z if region.nearest(pole) > nudge else None
    radius = 0.5 * svdvals(matrix[:-1] - pole * np.eye(matrix.shape[1]))[-1]
    if region.nearest(pole) >= radius:
        return z
    return np.append(z[np.abs(z - pole) > radius], pole + radius * np.exp(2j * np.pi * (_EVEN + 0.01)))


def _padded(box: Box) -> Box:
    """Widen the box until its area can show whether a function is analytic."""
    width, height = box.right - box.left, box.top - box.bottom
    across, up = max(1e-3 * height - width, 0), max(1e-3 * width - height, 0)
    return Box(box.left - across, box.right + across, box.bottom - up, box.top + up)


@np.errstate(all="ignore")
def arnoldi_error(f: Function, column: Column, region: Box) -> float:
    """Return the error of f(A)v, which is infinite where it cannot be judged."""
    if not np.isfinite(column.coefficients).all():
        return math.inf
    if f.domain != "all" and f.slope:
        z = _around_singularity(f, column.matrix, region)
        return math.inf if z is None else _largest_remainder(f, column, z)
    z = _edge(region, 0j)
    if f.majorant is None:
        if not is_analytic(f, _padded(region)):
            return math.inf
        x = features(f, region.left, region.right).points
        z = np.concatenate([z, x + 1j * region.bottom, x + 1j * region.top])
    return _largest_remainder(f, column, z)
