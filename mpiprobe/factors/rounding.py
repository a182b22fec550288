"""What a factorization tells of a matrix, and how far rounding can have spoiled that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.functions import EPSILON
from mpiprobe.parallel.collective import all_norm, all_sum
from mpiprobe.parallel.rows import Rows

SINGULAR = "the matrix is singular to working precision, so it has no log-determinant; a shift may help"
WORST_CONDITION = 0.02 / EPSILON
ROUNDING = 16 * EPSILON  # the backward error of an entry, in a matrix scaled to entries near 1
RESIDUAL_SAMPLES, RESIDUAL_SAFETY = 4, 4
INVERSE_ITERATIONS = 3
DENSE_ROW = 10  # a row with more entries than this times √n is dense, as in AMD

Solve = Callable[[Array], Array]  # for each column of a block


@dataclass(frozen=True)
class Factors:
    """`logarithm` is that of the determinant. The other numbers are of the scaled matrix A and its factors F.

    `residual_trace` is the size of tr(F⁻¹A − I), by which log det F differs from log det A, to first order.
    It sees what the norm of the inverse misses: many small eigenvalues, growth of the pivots, and
    a matrix far from normal.
    """

    library: str
    logarithm: complex
    indefinite: bool
    inverse_norm: float
    residual_trace: float
    nonzeros: int  # of the factors
    inverse_errors: tuple[float, float] | None = None  # `inverse_error` and `trace_error`, once measured

    @property
    def is_singular(self) -> bool:
        """Pivots alone do not reveal a singular matrix."""
        return not (self.inverse_norm < WORST_CONDITION and math.isfinite(self.residual_trace))

    @property
    def inverse_error(self) -> float:
        """Relative, of x*A⁻¹x for any x. It is ‖L⁻¹EL⁻*‖ where LL* = A + E, and at worst about ε‖A⁻¹‖."""
        return self.inverse_errors[0] if self.inverse_errors else ROUNDING * (1 + self.inverse_norm)

    @property
    def trace_error(self) -> float:
        """Relative, of tr A⁻¹, in which the errors of the entries may cancel."""
        return self.inverse_errors[1] if self.inverse_errors else self.inverse_error

    def error(self, n: int, value: float) -> float:
        """Return the error of the log-determinant `value`."""
        return ROUNDING * (n + abs(value) + self.inverse_norm) + RESIDUAL_SAFETY * self.residual_trace


def measured(rows: Rows, solve: Solve) -> tuple[float, float]:
    """Collective. Return the `inverse_norm` by inverse iteration, and a sampled `residual_trace`."""
    comm = rows.comm
    streams = [randomness.stream(0, randomness.CHECK, number) for number in range(RESIDUAL_SAMPLES + 1)]
    vectors = np.column_stack([randomness.normal(stream, rows.ids) for stream in streams])
    z = np.ascontiguousarray(vectors[:, 1:])
    # One solve serves both, since a pass over the factors costs more than a column does.
    solved = solve(np.column_stack([vectors[:, 0], rows.times(z)]))
    with np.errstate(all="ignore"):
        samples = all_sum(comm, np.sum(z * (solved[:, 1:] - z), axis=0))
    vector = solved[:, :1]
    for _ in range(INVERSE_ITERATIONS - 1):
        if not 0 < (size := all_norm(comm, vector)) < math.inf:
            return math.inf, math.inf
        vector = solve(vector / size)
    return all_norm(comm, vector), float(np.abs(samples).max())


def equilibrated(rows: Rows, sizes: Array, hermitian: bool) -> tuple[Rows, Array, float]:
    """Collective. SAS, or S²A if not Hermitian, with S² near 1/sizes; then S, and what log det loses by it.

    Powers of two round nothing, and keep mere bad scaling from looking like singularity.
    """
    exponents = -(np.frexp(sizes)[1] // 2)
    factors = np.ldexp(1.0, exponents)
    scaled = rows.scaled(factors, factors) if hermitian else rows.scaled(factors**2, np.ones(len(sizes)))
    return scaled, factors, -2 * math.log(2) * float(all_sum(rows.comm, exponents.sum(dtype=np.int64)))
