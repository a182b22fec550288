"""Preconditioned conjugate gradients, for all columns of a block at once. It is collective."""

from collections.abc import Callable

import numpy as np

from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import NotDefinite
from mpiprobe.parallel.collective import all_sum

MOST_STEPS = 500  # a factor that is good enough for a log-determinant needs a tenth of these
MOST_RESTARTS = 3  # from the true residual, which drifts away from the updated one

Product = Callable[[Array], Array]


def conjugate_gradients(
    comm: Comm, times: Product, precondition: Product, block: Array, rtol: float, guess: Array | None
) -> tuple[Array, Array]:
    """Return A⁻¹·block, and ‖b − Ax‖/‖b‖ for each column. `precondition` may round as floats do."""

    def dots(*pairs: tuple[Array, Array]) -> Array:
        return all_sum(comm, [np.einsum("ij,ij->j", *pair) for pair in pairs])

    def ratio(top: Array, bottom: Array) -> Array:
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)

    sizes = all_sum(comm, np.abs(block).sum(axis=0))  # squares must neither overflow nor vanish
    block = block / np.where(sizes > 0, sizes, 1.0)
    squares = dots((block, block))[0]
    x = np.zeros_like(block) if guess is None else guess * ratio(np.ones_like(sizes), sizes)
    residual, before = block.copy() if guess is None else block - times(x), np.inf
    for _ in range(MOST_RESTARTS + 1):
        missed = np.sqrt(ratio(dots((residual, residual))[0], squares))
        if missed.max() <= rtol or missed.max() > before / 2:
            break
        before, active, direction, product, curvature = missed.max(), missed > rtol, None, residual, squares
        for _ in range(MOST_STEPS):
            step = precondition(residual)
            if direction is not None:  # this form of the coefficient stands a preconditioner that rounds
                step -= direction * ratio(dots((step, product))[0], curvature)
            direction, product = step, times(step)
            slope, curvature = dots((direction, residual), (direction, product))
            if np.any(curvature[active] < 0):
                raise NotDefinite("the matrix is not positive definite, as a solve has found")
            length = ratio(slope, curvature) * active
            x += direction * length
            residual -= product * length
            active &= dots((residual, residual))[0] > (0.9 * rtol) ** 2 * squares
            if not active.any():
                break
        residual = block - times(x)
    return x * sizes, np.sqrt(ratio(dots((residual, residual))[0], squares))
