"""Entries on a pattern, and variances of combinations, from a dense f(A) or from a factor.

The tables are those of `Selected.exactly`, and are made on rank 0 from the whole pattern or combinations.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array, Csr
from mpiprobe.estimators.selected import OnPattern, Selected
from mpiprobe.factors.cholesky import Cholesky
from mpiprobe.factors.rounding import ROUNDING, Factors
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.parallel.rows import Rows, entry_rows, make_csr

LONGEST_JOINED = 64  # entries; a combination joins all its rows in the factor, so a longer one is solved for
SOLVED_AT_ONCE = 16
PAIRS_AT_ONCE = 1 << 20


def _is_solved_for(combinations: Csr) -> Array:
    return np.diff(combinations.indptr) > LONGEST_JOINED


def demands(selected: Selected) -> tuple[Sequence[Rows], int]:
    """Collective. Return where the entries of the inverse are needed, and how many solves beside them."""
    wanted = selected.wanted
    if isinstance(selected, OnPattern):
        return [wanted], 0
    solved = _is_solved_for(wanted.csr)
    short = wanted.with_data(np.ones(wanted.csr.nnz)).csr[~solved]
    pairs, n = (short.T @ short).tocoo(), short.shape[1]
    row, column = pairs.row.astype(np.int64), pairs.col.astype(np.int64)
    joined = Rows.from_entries(wanted.comm, even_starts(n, wanted.comm.size), n, row, column, pairs.data)
    return [joined], int(all_sum(wanted.comm, solved.sum()))


def gathered(selected: Selected, null: NullSpace | None) -> Csr:
    """Collective. Return the whole pattern or combinations, less the islands of `null`, which add 0."""
    wanted = selected.wanted.gathered()
    if null is None or not wanted.count:
        return wanted.csr
    return wanted.with_data(wanted.csr.data * ~null.islands[wanted.csr.indices]).without_zeros().csr


def from_dense(selected: Selected, wanted: Csr, result: Array, error: float, relative: float | None) -> Array:
    """`error` is that of the `result`, f(A), in the Frobenius norm.

    `relative`, if it is known, is that of each entry against √|fᵢᵢ·fⱼⱼ|.
    """
    roots = np.sqrt(np.abs(result.diagonal()))
    if isinstance(selected, OnPattern):
        row, column = entry_rows(wanted), wanted.indices
        sizes = roots[row] * roots[column]
        errors = np.full(wanted.nnz, error) if relative is None else relative * sizes
        return np.column_stack([result[row, column], errors, sizes])
    pieces = [wanted[at : at + len(result)] for at in range(0, wanted.shape[0], len(result))]
    values = np.concatenate([np.ravel(piece.multiply(piece @ result).sum(axis=1)) for piece in pieces])
    errors = error * np.ravel(wanted.power(2).sum(axis=1))
    if relative is not None:
        errors = np.minimum(errors, relative * (abs(wanted) @ roots) ** 2)
    return np.column_stack([values, errors, np.abs(values)])


def _forms(factor: Cholesky, combinations: Csr, rows: Array, length: int) -> Array:
    """Return b·A⁻¹·bᵀ for the `rows` b of the combinations, each of which has `length` entries."""
    places = combinations.indptr[rows, None] + np.arange(length)
    ids, weights, (i, j) = combinations.indices[places], combinations.data[places], np.triu_indices(length)
    inverse = factor.inverse_at(ids[:, i].ravel(), ids[:, j].ravel()).real.reshape(len(rows), len(i))
    return (inverse * weights[:, i] * weights[:, j]) @ np.where(i < j, 2.0, 1.0)


def _null_terms(combinations: Csr, factor: Cholesky, null: NullSpace) -> list[Array]:
    """Return b·Z·QQ*·bᵀ and b·QQ*·Z·QQ*·bᵀ, for the inverse Z of the grounded matrix."""

    def combined(block: Array) -> Csr:
        if null.roots is None:
            return sp.csr_matrix(combinations @ block)
        return combinations @ make_csr(np.arange(null.n + 1), null.roots, block[:, 0], null.n)

    solved, along = factor.solve(null.basis), combined(null.basis).conj()
    return [
        np.ravel(along.multiply(combined(part)).sum(axis=1)).real for part in (solved, null.along(solved))
    ]


def from_factor(
    selected: Selected, wanted: Csr, factor: Cholesky, found: Factors, null: NullSpace | None
) -> Array:
    """It uses the factor up. `Cholesky.invert` explains the errors."""
    if isinstance(selected, OnPattern):
        inverse, row, column = factor.invert(found), entry_rows(wanted), wanted.indices
        sizes = np.sqrt(inverse.diagonal[row]) * np.sqrt(inverse.diagonal[column])
        return np.column_stack([factor.inverse_at(row, column), inverse.relative * sizes, sizes])
    values, solved = np.zeros(wanted.shape[0]), _is_solved_for(wanted)
    mixed, projected = _null_terms(wanted, factor, null) if null else (values.copy(), values.copy())
    for at in range(0, len(long := np.flatnonzero(solved)), SOLVED_AT_ONCE):
        rows = long[at : at + SOLVED_AT_ONCE]
        values[rows] = factor.inverse_forms(wanted[rows].toarray().T)
    lengths = np.where(solved, 0, np.diff(wanted.indptr))
    errors = np.zeros(len(values))
    if lengths.any():
        # The terms of a difference cancel, and each has its own rounding.
        errors = ROUNDING * ~solved * (abs(wanted) @ np.sqrt(factor.invert(found).diagonal)) ** 2
    for length in np.unique(lengths[lengths > 0]).tolist():
        alike = np.flatnonzero(lengths == length)
        for rows in np.array_split(alike, 1 + len(alike) * length**2 // PAIRS_AT_ONCE):
            values[rows] = _forms(factor, wanted, rows, length)
    errors += found.inverse_error * (np.sqrt(np.abs(values)) + np.sqrt(np.abs(projected))) ** 2
    values += projected - 2 * mixed
    return np.column_stack([values, errors, np.abs(values)])
