"""The Cholesky factor of a matrix that one process holds whole, kept for many values. Not collective."""

import numpy as np

from mpiprobe.aliases import Array, Csr
from mpiprobe.factors import cholesky
from mpiprobe.factors.cholesky import Failure
from mpiprobe.factors.rounding import ROUNDING, WORST_CONDITION
from mpiprobe.parallel.rows import entry_rows

TRACE_SAMPLES = 4
SOLVED_AT_ONCE = 32


class Whole:
    def __init__(self, pattern: Csr) -> None:
        pattern = pattern.astype(float)
        ordered = cholesky.Cholesky(pattern, True)
        ordered.dissect()
        self.forecast, self.library = ordered.forecast, ordered.library
        self._pattern, self._factor = pattern, ordered._cholmod
        self._factor.analyze(ordered.order)
        self._diagonal = np.flatnonzero(pattern.indices == entry_rows(pattern))
        self._noise = np.random.default_rng(0).standard_normal((pattern.shape[0], TRACE_SAMPLES))

    def factor(self, values: Array) -> tuple[float, float] | Failure:
        """Return the log-determinant, and about the trace of the inverse after scaling to a unit diagonal."""
        if not self._factor.factor(values):
            return "indefinite"
        roots = np.sqrt(values[self._diagonal])[:, None]
        self._trace = float(np.sum(self._factor.whitened(roots * self._noise) ** 2)) / TRACE_SAMPLES
        if not self._trace < WORST_CONDITION:
            return "singular"
        return 2 * float(np.log(self._factor.diagonal()).sum()), self._trace

    def solve(self, block: Array) -> Array:
        return self._factor.solve(block)

    def colored(self, noise: Array) -> Array:
        return self._factor.colored(noise)

    def inverse_error(self) -> float:
        return ROUNDING * (1 + self._trace)

    def inverse(self) -> Array:
        values = self._factor._supernodes().values
        saved = values.copy()
        self._factor.invert()
        found = self._factor.inverse_at(entry_rows(self._pattern), self._pattern.indices)
        values[:] = saved
        return found

    def forms(self, combinations: Csr) -> Array:
        parts = [
            np.sum(self._factor.whitened(combinations[at : at + SOLVED_AT_ONCE].toarray().T) ** 2, axis=0)
            for at in range(0, combinations.shape[0], SOLVED_AT_ONCE)
        ]
        return np.concatenate(parts)[:, None] * [1, self.inverse_error()]
