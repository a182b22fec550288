"""Making an incomplete factor ready: its precision, its modes, and the proof that A is definite.

All calls are collective.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.accuracy.spectrum import SINGULAR, Spectrum
from mpiprobe.errors import OutsideDomain
from mpiprobe.estimators.remainder import FEWEST_VECTORS, Remainder
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.deflated import Deflated, Multiply
from mpiprobe.factors.incomplete.elimination import Report
from mpiprobe.factors.incomplete.factor import IncompleteFactor, Settings
from mpiprobe.functions import LOG
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.krylov.modes import find_modes
from mpiprobe.parallel.collective import all_min, all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.drop_tolerance import searched
from mpiprobe.planning.incomplete_costs import FINEST, Demand, Forecast, vectors_needed
from mpiprobe.planning.runs import Run
from mpiprobe.planning.signs import proved

REFINEMENT = 30  # of the tolerance, if a factor leaves B too ill conditioned
LEEWAY = 0.1  # entries that cancel in one matrix need not in the next; see `leeway` in the kernel
MODES, FEWEST_MODE_ROWS = 32, 256  # one block of them takes out most of the remainder's variance
LOOKING_STEPS = 4  # they show a low end that is worth deflating
LOW_END, LOW_END_IF_DEAR = 0.15, 0.35  # the second, if the remainder needs more vectors than there are modes
LEAST_IN_SINGLE = 1e-4  # of B's eigenvalues; floats tell a smaller one poorly
TINY_EIGENVALUE = 1e-3  # of B; with a larger one, a finer factor would not lower the rounding by much
LEAST_IN_DOUBLE = 1e-11  # and doubles one that is smaller than this
SUSPECT, INVERSE_ITERATIONS = (
    0.01,
    2,
)  # of the trace of GᵀG that a null vector would give; and to look for one
ROUNDING_SHARE = 0.1  # of the error, above which the solves are in double precision


class Unresolved(OutsideDomain):
    """An eigenvalue of B is lost in its rounding, though none of A is. A better factor would lift it."""

    def __str__(self) -> str:
        return (
            "the matrix is singular, or too ill conditioned for an incomplete factor, whose rounding hides "
            "the sign of an eigenvalue; a shift or the method direct may help"
        )


def require_definite(matrix: Deflated, norm: float) -> None:
    """Refuse a matrix that the Rayleigh quotients of its modes show to be singular or indefinite."""
    with np.errstate(all="ignore"):
        least = float(np.nan_to_num(matrix.mode_values / matrix.mode_squares, nan=1.0).min(initial=1.0))
    Spectrum(-math.inf, norm, least, norm).require_defined(LOG)


def require_nonsingular(samples: Remainder) -> None:
    """Refuse a singular A whose null vector is among the modes, or has left the factor a tiny pivot."""
    matrix = samples.matrix
    require_definite(matrix, samples.norm)
    if SINGULAR * samples.norm * samples.n * samples.growth < SUSPECT:
        return
    matrix.signs(x := matrix.factor.block(FEWEST_VECTORS, matrix.dtype), 0)
    for _ in range(INVERSE_ITERATIONS):
        matrix.combine(x, [x], [matrix.combine(x, [x], [1.0]) ** -0.5])
        matrix.precondition(x)
    quotients = all_sum(matrix.comm, matrix.multiply(x, None)) / matrix.combine(x, [x], [1.0])
    Spectrum(
        -math.inf, samples.norm, matrix.comm.bcast(float(quotients.min())), samples.norm
    ).require_defined(LOG)


@dataclass
class Preparation:
    """Makes and examines factors of `rows`, which have a unit diagonal and about this `norm`.

    `tolerance` gives the error that their log-determinant may have, from about its value. With `retain` a
    factor can be differentiated, and `multiplier` gives the product with A if that is only near the rows.
    The solves are in double precision if B has an eigenvalue below `least_in_single`.
    """

    rows: Rows
    norm: float
    parts: int
    seed: int
    tolerance: Callable[[float], float]
    retain: bool = False
    report: Report = lambda done, total: None
    timing: Callable[[str], AbstractContextManager[object]] = nullcontext
    has_time: Callable[[], bool] = lambda: True
    multiplier: Callable[[IncompleteFactor], Multiply] | None = None
    order: Arrangement | None = None
    least_in_single: float = LEAST_IN_SINGLE

    def made(self, settings: Settings) -> tuple[IncompleteFactor, IncompleteFactor]:
        with self.timing("factor"):
            bits = int(all_min(self.rows.comm, vector_bits()[0]))
            self.order = self.order or Arrangement(self.rows, self.parts)
            settings = replace(settings, leeway=LEEWAY * self.retain)
            return (factor := IncompleteFactor(self.order, settings, self.retain, bits, self.report)), factor

    def _examined_in(self, matrix: Deflated, needs_modes: bool) -> Remainder | None:
        """Return the first vectors, with modes if they pay; or None if the precision will not do."""
        samples, is_single = Remainder(matrix, self.norm, self.seed), matrix.dtype == np.float32
        error, floor = self.tolerance(matrix.factor.offset), self.least_in_single * is_single
        while samples.rule.steps < LOOKING_STEPS and not samples.low and samples.least > 0:
            samples.look(samples.rule.steps + 1)

        def is_too_rough() -> bool:
            return is_single and not (samples.least > floor and samples.rounding() <= ROUNDING_SHARE * error)

        if np.isnan(samples.least) or is_too_rough():
            return None
        is_dear = samples.least < LOW_END_IF_DEAR and vectors_needed(samples.variances()[1], error) > MODES
        wants_modes = needs_modes or is_dear or samples.least < LOW_END
        if samples.n >= FEWEST_MODE_ROWS and (wants_modes or not proved(samples, LOOKING_STEPS * 2)):
            find_modes(matrix, MODES, samples.least, float(samples.rule.nodes.max()), self.seed, floor)
            if not is_single:
                require_definite(matrix, self.norm)
            if not matrix.mode_values[0] > floor:
                return None
            samples = Remainder(matrix, self.norm, self.seed)
        return samples if proved(samples) and samples.low > LEAST_IN_DOUBLE and not is_too_rough() else None

    def examined(self, factor: IncompleteFactor, needs_modes: bool = False) -> Remainder | None:
        """Return the first vectors with this factor, in the least precision that will do, if one will.

        An inverse `needs_modes` however good the factor is, since the lowest would add one noise to all
        entries.
        """
        multiply = None if self.multiplier is None else self.multiplier(factor)
        for dtype in (np.float32, np.float64)[int(factor.elimination.dtype == np.float64) :]:
            with np.errstate(all="ignore"), self.timing("probe"):
                samples = self._examined_in(Deflated(factor, dtype, multiply), needs_modes)
            if samples is not None:
                require_nonsingular(samples)
                return samples
        return None

    def _magnifies(self, samples: Remainder) -> bool:
        """Return whether an eigenvalue that the factor has left tiny makes the rounding too large."""
        error = self.tolerance(samples.matrix.factor.offset)
        return samples.low < TINY_EIGENVALUE and samples.rounding() > error / 4

    def run(self, demand: Demand, known: Forecast, is_determinant: bool = True) -> Run[Remainder]:
        """Return the first vectors of the best factor; or of a finer one, while B is too ill conditioned."""
        while True:
            tolerance = self.tolerance if is_determinant else None
            factor = yield from searched(self.made, self.parts, demand, known, self.has_time, tolerance)
            samples, finest = self.examined(factor, not is_determinant), factor.settings.tolerance
            if samples is not None and (
                finest <= FINEST or not self._magnifies(samples) or not self.has_time()
            ):
                return samples
            if finest <= FINEST:
                raise Unresolved
            del factor, samples
            demand = replace(demand, coarsest=max(finest / REFINEMENT, FINEST))
