"""A dense exp(tA) whose small entries are as accurate as its large ones, as centralities must be.

Eigenvectors lose every entry under 1e-16 of the largest, and a clique of 40 nodes makes that all the others.
But if tA has no negative entry off its diagonal, a Taylor series and repeated squaring never subtract
(Xue and Ye, doi:10.1090/S0025-5718-2013-02677-4).
"""

import math

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors.rounding import ROUNDING
from mpiprobe.functions import Function
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_any

TERMS = 24  # enough for double precision, at a norm of 2
FEWEST_SQUARINGS = 4  # below this, the diagonal spans at most e¹⁶, which eigenvectors resolve
MOST_SQUARINGS = 16  # each takes a fifth of the time of the eigenvectors
DENSE_SHARE = 0.05  # of the entries; from there on a dense product is the faster one


def squarings(matrix: Matrix, f: Function) -> int:
    """Collective. Return how many squarings the series needs, or 0 if it does not apply or pay."""
    if f.kind != "exp" or f.is_complex or matrix.rows.is_complex or not matrix.hermitian:
        return 0
    count = math.frexp(f.slope * matrix.norm)[1]
    if not FEWEST_SQUARINGS <= count <= MOST_SQUARINGS:
        return 0
    return (
        0 if all_any(matrix.rows.comm, np.any(f.slope * matrix.rows.off_diagonal().csr.data < 0)) else count
    )


def relative_error(count: int) -> float:
    """Return each entry's error against √(fᵢᵢ·fⱼⱼ). Each of the `count` squarings doubles it."""
    return ROUNDING * 2.0 ** (count + 1)


def by_series(exponent: Csr, count: int) -> Array:
    """Return the exponential, by a Taylor series and `count` squarings."""
    n, least = exponent.shape[0], exponent.diagonal().min()
    step = (exponent - least * sp.eye(n)) / 2.0**count
    step, result = step.toarray() if step.nnz > DENSE_SHARE * n**2 else step, np.eye(n)
    for k in range(TERMS, 0, -1):
        result = (step / k) @ result
        result.flat[:: n + 1] += 1.0
    result *= math.exp(least / 2.0**count)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(count):
            result[result < np.finfo(float).tiny] = 0.0  # subnormal numbers are slow
            result = result @ result.T
    return result
