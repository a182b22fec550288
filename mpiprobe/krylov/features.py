"""What sampling tells of a function: where it is rough on an interval, and whether it is analytic on a box.

Nothing here communicates.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.functions import Box, Function

FINEST = 2**17  # Chebyshev intervals; the widest is 1.2e-5 of the whole
COARSEST = 32
ZOOMS = 12  # by a factor of 8 each, which takes the finest spacing down to rounding
SMOOTH = 1e-10  # a sample that its neighbors predict to this share of their size is no feature
MIDPOINT = np.array([-5, 49, -245, 1225, 1225, -245, 49, -5]) / 2048  # interpolation of degree 7
LIKENESS = 1e-3  # of the largest Chebyshev coefficient
MOST_JUMPS = 64  # each costs a pass over the recurrence
MOST_CELLS = 2048  # a function that looks singular in more is not worth refining
CLOSED = 1e-8  # a contour integral this small beside that of |f| is zero


@dataclass(frozen=True)
class Features:
    """`points` that show all that was seen of f. If f is a staircase, `jumps` has the (x, height) of each.

    A `rough` f has a feature that the finest sampling does not resolve. Polynomials of `degree`
    resemble f.
    """

    points: Array
    values: Array
    rough: bool
    degree: int
    jumps: list[tuple[float, float]] | None


def sample(f: Function, x: Array) -> Array:
    """Return f(x), with NaN where a callable raises: these points need not be eigenvalues."""
    try:
        return f(x)
    except InputError:
        flat = x.ravel()
    if len(flat) == 1 or (len(flat) <= 256 and all(np.isnan(sample(f, flat[[k]])[0]) for k in (0, -1))):
        return np.full(x.shape, np.nan)
    return np.concatenate([sample(f, half) for half in np.array_split(flat, 2)]).reshape(x.shape)


def _surprises(values: Array, floor: float) -> Array:
    """Return the odd places where interpolation from the even ones fails, and does so worse than nearby."""
    # Chebyshev points are evenly spaced in an angle, and f is even in that angle at both ends.
    even = np.pad(values[::2], 3, "reflect")
    miss = np.abs(values[1::2] - np.convolve(even, MIDPOINT, "valid"))
    size = np.convolve(np.abs(even), np.abs(MIDPOINT), "valid")
    miss = np.pad(np.where(miss > SMOOTH * size + floor, miss, 0), 1)
    return 2 * np.flatnonzero((miss[1:-1] > miss[:-2]) & (miss[1:-1] >= miss[2:])) + 1


def _filled(values: Array) -> Array:
    """Put zero where f is undefined, so that the edge of its domain shows as a feature."""
    return np.where(np.isfinite(values), values, 0)


def _zoom(f: Function, low: Array, high: Array) -> Array:
    """Points that close in on the sharpest bend of f in each of these intervals."""
    found, rows = [], np.arange(len(low))[:, None]
    for _ in range(ZOOMS):
        x = np.linspace(low, high, 17, axis=1)
        bend = np.abs(np.diff(_filled(sample(f, x)), 2)).argmax(axis=1)
        found.append(x[rows, bend[:, None] + np.arange(3)])
        low, high = found[-1][:, 0], found[-1][:, 2]
    return np.ravel(found)


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def features(f: Function, left: float, right: float) -> Features:
    """Sample f on [left, right]. Points where it is not finite are left out: no eigenvalue may lie there."""
    x = left + (right - left) * np.sin(np.linspace(0, np.pi / 2, FINEST + 1)) ** 2
    fine = _filled(sample(f, x))
    # Details far below the typical size do not matter. A pole must not set that size.
    floor = 1e-3 * SMOOTH * (np.partition(np.abs(fine), -16)[:-16] / FINEST).sum()
    stride = FINEST // COARSEST
    kept = [x[::stride], np.clip([0.0], left, right)]
    while stride := stride // 2:
        places = stride * _surprises(fine[::stride], floor)
        kept += [x[places - stride], x[places], x[places + stride]]
    if len(places):
        kept.append(_zoom(f, x[np.maximum(places - 2, 0)], x[np.minimum(places + 2, FINEST)]))
    points = np.unique(np.concatenate(kept))
    values = sample(f, points)
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]

    heights = np.abs(np.diff(values))
    steps = np.flatnonzero(heights)
    sudden = np.diff(points)[steps] <= 1e-14 * max(abs(left), abs(right))
    staircase = sudden.all() and max(len(steps), np.count_nonzero(np.diff(fine))) <= MOST_JUMPS
    jumps = list(zip(points[steps], heights[steps], strict=True)) if staircase else None
    chebyshev = np.abs(scipy.fft.dct(fine, 1))  # SciPy imports fft on first use
    degree = np.flatnonzero(chebyshev > LIKENESS * chebyshev.max()).max(initial=0)
    return Features(points, values, bool(len(places)), int(degree), jumps)


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def is_analytic(f: Function, box: Box) -> bool:
    """Return whether f integrates to zero around every cell of a grid on the box (Morera's theorem).

    A cell that fails is divided. Near a singularity that helps, and on one it does not.
    """
    if features(f, box.left, box.right).rough and box.bottom <= 0 <= box.top:
        return False
    nodes, weights = np.polynomial.legendre.leggauss(8)
    corners = np.array([0, 1, 1 + 1j, 1j])
    sides = np.roll(corners, -1) - corners
    path = (corners[:, None] + sides[:, None] * (nodes + 1) / 2).ravel()
    steps = (sides[:, None] * weights).ravel()
    width, height = box.right - box.left, box.top - box.bottom
    cells = np.array([complex(box.left, box.bottom)])
    for parts in (15, 3, 3, 3, 3, 3, 3, 3):  # odd, so that the center of the box is on no edge
        width, height = width / parts, height / parts
        cells = (
            cells[:, None, None] + width * np.arange(parts)[:, None] + 1j * height * np.arange(parts)
        ).ravel()
        values = sample(f, cells[:, None] + width * path.real + 1j * height * path.imag)
        terms = values * (width * steps.real + 1j * height * steps.imag)
        cells = cells[~(np.abs(terms.sum(axis=1)) <= CLOSED * np.abs(terms).sum(axis=1) + 1e-300)]
        if not 0 < len(cells) <= MOST_CELLS:
            break
    return not len(cells)
