"""The lowest modes of a preconditioned matrix, by subspace iteration with a Chebyshev filter.

It is collective.
"""

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.deflated import Deflated
from mpiprobe.factors.incomplete.derivative import Images

CUT = 0.6  # the filter damps the eigenvalues from here up, which cost few steps and add little variance
NEAR_CUT, LEAST_RADIUS = (
    0.4,
    1e-3,
)  # with a better factor, the cut is this share of the way from 1 to the low end
DEGREE = 3  # between orthogonalizations; the modes then differ in size by less than floats can tell
SETTLED = 0.5  # of the last round's lowest eigenvalue; a round that lowers it less has found its mode
MOST_ROUNDS = 20
# The search ends when no mode's residual, squared, exceeds this times its eigenvalue. The Schur complement
# then has no eigenvalue much below 1 that comes from these modes.
RESIDUAL_SHARE = 0.15


def _orthonormalize(matrix: Deflated, x: Array, spare: Array, out: Array) -> None:
    for source, target in ((x, spare), (spare, out)):
        squares, directions = matrix.comm.bcast(np.linalg.eigh(np.nan_to_num(matrix.inner(source, source))))
        floor = np.finfo(matrix.dtype).eps * squares[-1] + np.finfo(matrix.dtype).tiny
        matrix.expand(target, None, source, directions / np.sqrt(np.maximum(squares, floor)))


def find_modes(matrix: Deflated, count: int, low: float, high: float, seed: int, floor: float) -> None:
    """Deflate `count` modes of `matrix`, whose eigenvalues are from about `low` to `high`.

    It stops early at an eigenvalue of `floor` or below, which the precision cannot resolve.
    """
    modes = matrix.factor.block(count, matrix.dtype)
    solved, product, x = (matrix.scratch(k, count) for k in range(3))
    cut = min(max(CUT, 1 - NEAR_CUT * (1 - low)), 1 - LEAST_RADIUS)
    high = max(high, 1 + (1 - cut) / 8)
    middle, radius = (high + cut) / 2, (high - cut) / 2
    # Nearly all eigenvalues are close to 1, and the first step removes them.
    matrix.deflate(None)
    matrix.signs(x, randomness.stream(seed, randomness.SPECTRUM))
    matrix.apply(x, Images(solved, product), product)
    matrix.combine(modes, [x, product], [1.0, -1.0])
    matrix.apply(modes, Images(solved, product), product)
    images, lowest = product, np.inf
    for turn in range(MOST_ROUNDS):
        matrix.deflate(None)
        latest, before = x, modes
        matrix.combine(latest, [images, before], [1 / radius, -middle / radius])
        for _ in range(DEGREE - 1):
            matrix.apply(latest, Images(solved, product), product)
            matrix.combine(before, [product, latest, before], [2 / radius, -2 * middle / radius, -1.0])
            latest, before = before, latest
        _orthonormalize(matrix, latest, solved, modes)
        matrix.deflate(modes)
        images = matrix.images
        if not matrix.mode_values[0] > floor:
            return
        # High modes, which the filter lets through too, may keep the residuals from ever getting small.
        if matrix.mode_values[0] > SETTLED * lowest:
            return
        lowest = matrix.mode_values[0]
        shares: Array = matrix.power(-0.5) @ matrix.inner(images, images) @ matrix.power(-0.5) - matrix.power(
            1
        )
        # With more low modes than are sought, the first round has not yet told the lowest from the rest.
        is_sorted = turn > 0 or matrix.mode_values[-1] > cut
        if is_sorted and matrix.comm.bcast(np.linalg.eigvalsh(shares)[-1] < RESIDUAL_SHARE):
            return
