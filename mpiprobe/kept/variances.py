"""Variances of which some are solved for. All calls are collective."""

from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.entries import quantile
from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array, Comm
from mpiprobe.kept.backend import Backend
from mpiprobe.kept.pattern import Pattern
from mpiprobe.parallel.collective import all_norm, all_sum
from mpiprobe.parallel.exchange import route
from mpiprobe.parallel.rows import Rows, make_csr

SOLVED_AT_ONCE = 32
SOLVE_RTOL = 1e-10


def with_known(comm: Comm, estimate: Estimate, values: Array, errors: Array) -> Estimate:
    """Return an estimate of `Backend.variances` with other `values` and `errors` of its entries.

    The errors of its two quantities change as the entries' do, and what they gain counts as rounding.
    """

    def levels(vector: Array, widths: Array) -> Array:
        with np.errstate(all="ignore"):
            shares = np.where(widths == 0, 0.0, widths / np.abs(vector))
        return np.array([all_norm(comm, widths), quantile(comm, shares[(widths != 0) | (vector != 0)])])

    assert estimate.vector is not None and estimate.entry_errors is not None
    before, after = levels(estimate.vector, estimate.entry_errors), levels(values, errors)
    with np.errstate(all="ignore"):
        kept = np.where(after < before, after / before, 1.0)
        parts = [
            np.nan_to_num(kept * part, posinf=np.inf)
            for part in (estimate.sampling, estimate.truncation, estimate.rounding)
        ]
        parts[2] += np.where(after > before, after - before, np.where(np.isinf(before), after, 0.0))
    return replace(
        estimate,
        value=np.array([all_norm(comm, values), 1.0]),
        sampling=parts[0],
        truncation=parts[1],
        rounding=parts[2],
        vector=values,
        entry_errors=errors,
    )


def with_solved(
    plan: Backend, pattern: Pattern, estimate: Estimate, combinations: Rows | None, chosen: Array
) -> Estimate:
    """Return `estimate` with the variances b'A⁻¹b of the sorted rows `chosen` from solves."""
    assert estimate.vector is not None and estimate.entry_errors is not None
    comm, layout, values, errors = (
        pattern.comm,
        pattern.rows,
        estimate.vector.copy(),
        estimate.entry_errors.copy(),
    )
    if combinations is None:
        combinations = layout.holding(
            make_csr(np.arange(layout.count + 1), layout.ids, np.ones(layout.count), layout.n)
        )
    for at in range(0, len(chosen), SOLVED_AT_ONCE):
        some = chosen[at : at + SOLVED_AT_ONCE] - combinations.first
        own = np.flatnonzero((some >= 0) & (some < combinations.count))
        listed = combinations.csr[some[own]].tocoo()
        row, column, value = route(
            comm, layout.starts, listed.col.astype(np.int64), own[listed.row], listed.data
        )
        block = np.zeros((layout.count, len(some)))
        block[row - layout.first, column] = value
        solution, missed = plan.solve(block, SOLVE_RTOL, None)
        pairs = (block, solution), (block, block), (solution, solution)
        forms, *squares = all_sum(comm, [np.einsum("ij,ij->j", *pair) for pair in pairs])
        # The error is x'r, to first order, and the residual r is itself known only to rounding.
        bounds = np.maximum(missed, SOLVE_RTOL) * np.sqrt(squares[0] * squares[1])
        values[some[own]], errors[some[own]] = np.maximum(forms[own], 0.0), bounds[own]
    return with_known(comm, estimate, values, errors)
