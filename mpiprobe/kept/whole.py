"""The Cholesky factor of a matrix that one process holds whole, kept for many values. Not collective.

CHOLMOD would permute and transpose the matrix in each factorization, and may be missing. So the numbers are
the work of our own kernel, and CHOLMOD, if it is there, lends its orders and its BLAS.
"""

import numpy as np

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors import cholesky, cholmod
from mpiprobe.factors.cholesky import Failure, Forecast, Size
from mpiprobe.factors.rounding import ROUNDING, WORST_CONDITION
from mpiprobe.factors.supernodal import Supernodal
from mpiprobe.parallel.rows import entry_rows

TRACE_SAMPLES = 4  # their mean is fifty times too small in under one case of a thousand
SOLVED_AT_ONCE = 32
EVALUATIONS = 30  # an order is worth seeking if this many factorizations would repay it
DISSECTION_GAIN = 0.3  # of the work that minimum degree leaves; about what a 2-D mesh gains


def _order(pattern: Csr) -> Array:
    if cholmod.library() is None:
        return Supernodal(pattern).minimum_degree()
    ordered = cholesky.Cholesky(pattern, True)
    if EVALUATIONS * DISSECTION_GAIN * ordered.forecast.work(1) > ordered.size.times(
        cholesky.DISSECTION_WORK
    ):
        ordered.dissect()
    return ordered.order


class Whole:
    """Construction orders the rows and gives the `forecast`. Its bytes include those of `inverse`."""

    library = "supernodal"

    def __init__(self, pattern: Csr, order: Array | None = None) -> None:
        self._factor, n = Supernodal(pattern), pattern.shape[0]
        counts = self._factor.column_counts(_order(pattern.astype(float)) if order is None else order)
        size, fill = Size(n, pattern.nnz), float(counts.sum())
        self.forecast = Forecast(
            fill,
            8.0 * (2 * self._factor.stored_values + self._factor.stored_rows)
            + size.times(cholesky.ANALYSIS_BYTES),
            cholesky.FILL_WORK * fill,
            cholesky.FLOP_WORK * float(np.square(counts, dtype=float).sum()),
        )
        self._diagonal = np.flatnonzero(pattern.indices == entry_rows(pattern))[self._factor.order]
        self._noise = np.random.default_rng(0).standard_normal((n, TRACE_SAMPLES))

    def factor(self, values: Array) -> tuple[float, float] | Failure:
        """Return the log-determinant, and about the trace of the inverse after scaling to a unit diagonal."""
        if not self._factor.factor(values):
            return "indefinite"
        roots, pivots = np.sqrt(values[self._diagonal]), self._factor.diagonal()
        probes = self._factor.forward(roots[:, None] * self._noise)
        # A pivot gives a lower bound, which keeps unlucky samples from hiding a singular matrix.
        self._trace = float(max(np.vdot(probes, probes) / TRACE_SAMPLES, (roots / pivots).max() ** 2))
        if not self._trace < WORST_CONDITION:
            return "singular"
        return 2 * float(np.log(pivots).sum()), self._trace

    def colored(self, noise: Array) -> Array:
        """Return L⁻ᵀ·noise in the matrix's order, and overwrite `noise`. White noise becomes a draw."""
        return self._factor.colored(noise)

    def solve(self, block: Array) -> Array:
        return self._factor.solve(block)

    def inverse_error(self) -> float:
        """Return the relative error of x'A⁻¹x, for any x."""
        return ROUNDING * (1 + self._trace)

    def inverse(self) -> Array:
        """Return A⁻¹ on the pattern. This takes the factor's memory once more."""
        return self._factor.inverse_on_pattern()

    def forms(self, combinations: Csr) -> Array:
        """Return b'A⁻¹b and its error, for each row b."""
        parts = [
            np.sum(self._factor.whitened(combinations[at : at + SOLVED_AT_ONCE].T.toarray("C")) ** 2, axis=0)
            for at in range(0, combinations.shape[0], SOLVED_AT_ONCE)
        ]
        return np.concatenate(parts)[:, None] * [1, self.inverse_error()]
