"""The logarithm of a Hessenberg matrix H, from log H = (H − I) ∫ (I + τ(H − I))⁻¹ dτ over [0, 1].

One column of that takes no Schur form, and so a small part of the time of SciPy's `logm`.
"""

import numpy as np
import scipy.linalg as la

from mpiprobe.aliases import Array
from mpiprobe.functions import EPSILON

NODES = 64  # of the coarser Gauss rule; it serves a condition number of up to about 10⁴
AGREEMENT = 1e-9  # of the two rules; the finer has about the square of this error, which is below rounding
_POINTS, _WEIGHTS = np.hstack([np.polynomial.legendre.leggauss(count) for count in (NODES, 2 * NODES)])
_TAU = (_POINTS + 1) / 2


def _shifted_solves(matrix: Array, shifts: Array) -> Array:
    """Return (H + tI)⁻¹e₁ in a column for each t.

    The last entry fixes the others, row by row (Hyman's method).
    """
    x = np.ones((len(matrix), len(shifts)), matrix.dtype)
    for k in range(len(matrix) - 1, 0, -1):
        x[k - 1] = (matrix[k, k:] @ x[k:] + shifts * x[k]) / -matrix[k, k - 1]
        x[k - 1 :] /= np.maximum(np.abs(x[k - 1]), 1.0)  # against overflow
    return x / (matrix[0] @ x + shifts * x[0])


@np.errstate(all="ignore")
def first_column_of_log(matrix: Array, eigenvalues: Array) -> Array:
    """NaN if the matrix is too far from normal for it to be found."""
    sizes = np.abs(eigenvalues)
    scale = np.sqrt(sizes.min()) * np.sqrt(sizes.max())
    scaled = matrix / scale
    terms = _shifted_solves(scaled, 1 / _TAU - 1) * (_WEIGHTS / (2 * _TAU))
    terms = scaled @ terms - terms
    coarse, fine = terms[:, :NODES].sum(axis=1), terms[:, NODES:].sum(axis=1)
    if np.linalg.norm(fine - coarse) <= AGREEMENT * np.linalg.norm(fine) + 16 * EPSILON < np.inf:
        fine[0] += np.log(scale)
        return fine
    try:  # the integrand has a pole near the path
        return la.logm(matrix)[:, 0]
    except ValueError:  # its own check of the result overflowed
        return np.full(len(matrix), np.nan)
