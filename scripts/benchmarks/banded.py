"""Ill-conditioned band matrices, and their inverses in so many digits that rounding does not count."""

from decimal import Decimal, localcontext

import numpy as np
import scipy.sparse as sp

from benchmarks.families import Sparse

DIGITS = 60


def smoother(weights: np.ndarray, order: int, penalty: float) -> Sparse:
    """Return Whittaker's W + λDᵀD, where D takes differences of this order."""
    n, stencil = len(weights), np.poly(np.ones(order))
    differences = sp.diags(stencil, range(order + 1), (n - order, n))
    return sp.csr_matrix(sp.diags(weights) + penalty * (differences.T @ differences))


def inverse_on_band(matrix: Sparse) -> Sparse:
    """Return the entries of A⁻¹ within the band of a positive definite A, by Takahashi's recurrence."""
    n, entries = matrix.shape[0], matrix.tocoo()
    reach = int((entries.col - entries.row).max())
    later = [range(j + 1, min(j + reach + 1, n)) for j in range(n)]
    factor = {(i, j): Decimal(0) for j in range(n) for i in (j, *later[j])}
    factor |= {(i, j): Decimal(x) for (i, j), x in sp.tril(matrix).todok().items()}
    inverse: dict[tuple[int, int], Decimal] = {}
    with localcontext() as context:
        context.prec = DIGITS
        for j in range(n):
            for i in later[j]:
                for k in range(j + 1, i + 1):
                    factor[i, k] -= factor[i, j] * factor[k, j] / factor[j, j]
        for j in reversed(range(n)):
            for i in (*later[j], j):
                known = sum(inverse[i, k] * factor[k, j] for k in later[j])
                inverse[i, j] = inverse[j, i] = (int(i == j) - known) / factor[j, j]
    return sp.csr_matrix((np.array(list(inverse.values()), float), tuple(zip(*inverse, strict=True))))
