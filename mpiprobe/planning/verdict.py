"""Whether a run has reached its accuracy, and what to say if it has not. All calls are collective."""

import math

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.krylov.stopping import UNJUDGED
from mpiprobe.planning.method import ZERO_ERROR
from mpiprobe.planning.moves import ErrorState, Planner
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.units import show_seconds

OPTIMISM = 4  # a forecast for colorings that have not been tried may be this many times too low
MOSTLY_ROUNDING = 0.6  # of the tolerance
NEAR_ZERO = 1e-2  # of the value before cancellation; an error above this says little, whatever the rtol
_GIVE_ATOL = "the value is within its error of zero, where rtol cannot be met; give atol"
_BELOW_ROUNDING = "it is below the rounding error for this matrix; ask for less"
_RESUME = "time ran out; the same command goes on from the checkpoint"
_MORE_TIME = "allow more time (--max-time), use more ranks, or ask for less"


def judge(reduction: Reduction, rows: int, best: Estimate) -> tuple[bool, bool]:
    """Return whether the estimate meets the tolerance, and whether what does not is near zero."""
    accuracy, maybe_zero = reduction.context.accuracy, np.abs(best.value) <= best.error
    rounding_only = best.error <= np.minimum(2 * best.rounding, ZERO_ERROR * (best.size + rows))
    met = (best.error <= reduction.tolerance(best.value)) | (maybe_zero & rounding_only)
    near_zero = maybe_zero & (best.error <= min(accuracy.rtol, NEAR_ZERO) * best.size) & (not accuracy.atol)
    return reduction.comm.bcast((bool(met.all()), bool((met | near_zero).all())))


def warn_if_unfounded(reduction: Reduction, problem: Problem, best: Estimate, tolerance: Array) -> bool:
    """Warn and return True if the error rests on something unknown, and so is no confidence interval."""
    context, spectrum = reduction.context, problem.spectrum
    late = context.stop.is_late()
    if spectrum is not None and spectrum.is_open(reduction.functions):
        cure = (
            "allow more time (--max-time)" if late else "a shift, more time, or --method direct may settle it"
        )
        context.notes.warn(
            f"{'time ran out; ' * late}after {spectrum.steps} Lanczos steps it is still open whether the "
            f"matrix is singular, and the error assumes that it is not; {cure}"
        )
        return True
    if reduction.comm.bcast(not np.isfinite(best.truncation[np.isfinite(tolerance)]).all()):
        context.notes.warn("time ran out; " * late + UNJUDGED)
        return True
    return False


def advice(context: Context, near_zero: bool, now: ErrorState | None, planner: Planner, rate: float) -> str:
    """Why the accuracy was not reached, and what would help. `rate` is the work done in a second."""
    if near_zero:
        return _GIVE_ATOL
    late = context.stop.is_late()
    if late and context.checkpoint.folder is not None:
        return _RESUME
    if now is not None and now.rounding > MOSTLY_ROUNDING:
        return _BELOW_ROUNDING
    move = now and planner.cheapest(now, 1.0)
    if now is not None and (move is None or (now.short and now.truncation > now.sampling)):
        if late:  # the limit cuts the steps short, however fast they converge
            return f"time ran out before the Krylov recurrence had converged; {_MORE_TIME}"
        return "the Krylov recurrence converges slowly on this matrix; more time or a shift would help"
    cause = "time ran out; " * late
    if not move:
        return cause + _MORE_TIME
    whole = context.comm.bcast(context.clock.elapsed() + move.work / rate)
    low, high = show_seconds(whole), show_seconds(OPTIMISM * whole)
    return f"{cause}a whole run would take roughly {low} to {high}; {_MORE_TIME}"


def rests_on_rounding(context: Context, problem: Problem, inverse_norm: float) -> bool:
    """Warn, and return True, if the rounding of entries in single precision may hide a null vector.

    `inverse_norm` is about that of the matrix with a unit diagonal.
    """
    if is_hidden := inverse_norm * problem.matrix.input_rounding > 1:
        context.notes.warn(
            "the matrix is singular to the single precision in which it was given, so the result rests on "
            "its rounding; name its null space with --nullspace, or form it in double precision"
        )
    return is_hidden


def factored_advice(context: Context, near_zero: bool, best: Estimate, seconds: float) -> str:
    """Do as `advice` does, for a run with a factor that needed `seconds` more, if that is known."""
    if near_zero:
        return _GIVE_ATOL
    if best.rounding[-1] > MOSTLY_ROUNDING * best.error[-1]:
        return _BELOW_ROUNDING
    cause = "time ran out; " * context.stop.is_late()
    if cause and context.checkpoint.folder is not None:
        return _RESUME
    if seconds:
        whole = context.comm.bcast(context.clock.elapsed() + seconds)
        cause += f"a whole run would take roughly {show_seconds(whole)}; "
    return cause + _MORE_TIME


def direct_advice(estimate: Estimate, tolerance: Array) -> str:
    """Not collective. Do as `advice`, for a direct method."""
    error = estimate.error
    if np.any((tolerance < error) & (np.abs(estimate.value) <= error) & (error < 1)):
        return _GIVE_ATOL
    if np.any(estimate.truncation > estimate.rounding):
        return "lower the drop tolerance, or ask for less"
    with np.errstate(all="ignore"):
        times = np.ceil(np.nanmax(error / tolerance))
    return _BELOW_ROUNDING + (f", by a factor of {times:.0f}" if math.isfinite(times) else "")
