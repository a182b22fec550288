"""The maximum-likelihood φ of the Gaussian Markov random field with precision matrix I + φL."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.estimators.direct import INVERSION_REPEATS
from mpiprobe.estimators.reductions import Trace
from mpiprobe.factors.node import Node
from mpiprobe.functions import LOG
from mpiprobe.models.curves import Curve, dealt, direct_curves
from mpiprobe.models.sweep import family, is_cut_short, probe_family
from mpiprobe.parallel.collective import all_any, all_norm, all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.adaptive import pilot_work
from mpiprobe.planning.choice import advise, by_method, concluded
from mpiprobe.planning.costs import BEYOND_PILOT
from mpiprobe.planning.method import DirectMethod, rounded
from mpiprobe.planning.runs import Run
from mpiprobe.planning.setup import is_badly_scaled
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Report, Solution
from mpiprobe.runtime.context import Context, report

SHARE_OF_STANDARD_ERROR = 0.1  # the probing error of φ stays under this, and under SHARE_OF_PHI
SHARE_OF_PHI = 0.002
GRID = np.append(0.0, np.geomspace(1e-4, 1, 33))
ROOT_RTOL = 1e-10
SEARCH_POINTS = 14  # about this many derivatives find the root and the curvature
LIKELIHOOD_POINTS = 41
Probed = tuple[Solution | None, Curve | None]


@dataclass(kw_only=True, repr=False)
class Fit(Report):
    """`phi_error` is the standard error, and `probing_error` the 95% half-width that probing adds.

    After a direct method, the latter is what rounding adds. `likelihood` has phi and log_likelihood at points
    around the maximum.
    """

    _command = "fit"
    phi: float
    phi_error: float
    probing_error: float
    log_likelihood: float
    samples: int
    likelihood: list[dict[str, float]]


def _roughness(rows: Rows, samples: Array) -> float:
    """Return the mean of x'Lx over the samples."""
    return float(all_sum(rows.comm, np.vdot(samples, rows.times(samples)))) / samples.shape[1]


def _refuse_row_numbers(rows: Rows, samples: Array) -> None:
    """A table's column of ids would pass for one more sample, and ruin the fit."""
    for base in (0, 1):
        if samples.shape[1] > 1 and not all_any(rows.comm, np.any(samples[:, 0] != rows.ids + base)):
            raise InputError(f"the first sample is the row numbers from {base}; leave that column out")


def _allowed(phi: float, deviation: float) -> float:
    """Return the error in φ that the method may add."""
    return min(SHARE_OF_STANDARD_ERROR * deviation, SHARE_OF_PHI * max(phi, deviation))


def _maximizer(curve: Curve, roughness: float, most: float) -> float:
    from scipy.optimize import brentq  # slow to import, and only a fit needs it

    @cache
    def score(phi: float) -> float:
        return curve.derivative(phi)[0] - roughness

    if score(0.0) <= 0:
        return 0.0
    return most if score(most) >= 0 else brentq(score, 0.0, most, xtol=1e-14 * most, rtol=ROOT_RTOL)


def fit(context: Context, problem: Problem, samples: Array) -> Fit:
    """Collective. `samples` has this rank's rows, and a column for each sample."""
    n, count = problem.matrix.n, samples.shape[1]
    if not problem.matrix.hermitian or problem.matrix.rows.is_complex:
        raise InputError("fit needs a real symmetric L, such as the Laplacian of an undirected graph")
    _refuse_row_numbers(problem.matrix.rows, samples)
    roughness = _roughness(problem.matrix.rows, samples)
    squares = all_norm(context.comm, samples) ** 2 / count
    if not roughness > 1e-14 * problem.matrix.norm * squares:
        raise InputError(
            "x'Lx is not positive for these samples, so the likelihood has no maximum; "
            "L must be positive semidefinite, and the samples not constant"
        )
    # The score is tr L(I + φL)⁻¹ − x'Lx, and that trace is less than n/φ.
    grid = GRID * n / roughness

    def tolerance(value: Array | None) -> Array:
        """Only the derivatives on both sides of the maximum matter."""
        allowed = np.full(2 * len(grid), np.inf)
        if value is None:
            allowed[1::2] = 0.0
            return allowed
        slopes = value[1::2].real
        k = int(np.clip(np.sum(slopes > roughness), 1, len(grid) - 1))
        curvature = max((slopes[k - 1] - slopes[k]) / (grid[k] - grid[k - 1]), 1e-300)
        deviation = math.sqrt(2 / (count * curvature))
        allowed[[2 * k - 1, 2 * k + 1]] = 0.8 * curvature * _allowed(grid[k - 1], deviation)
        return allowed

    def probe() -> Run[Probed]:
        yield BEYOND_PILOT * pilot_work(Trace(context, [LOG]), problem)
        statuses, found, curve = yield from probe_family(context, problem, "scale", grid, False, tolerance)
        if is_cut_short(context, statuses):
            raise context.stop.out_of_time()
        return found, curve

    repeats = INVERSION_REPEATS * SEARCH_POINTS + LIKELIHOOD_POINTS / context.comm.size
    wide = is_badly_scaled(problem, family("scale", grid[-1])[0])
    direct: list[DirectMethod[Probed | Curve]] = [*direct_curves(context, problem, "scale", repeats, wide)]
    chosen, reason = by_method(context, problem, probe(), direct)
    found, curve = (None, chosen) if isinstance(chosen, Curve) else chosen

    def search(curve: Curve) -> tuple[float, float, float, float] | None:
        """φ, and there the curvature, the derivative's error and log det A. None if L is indefinite."""
        if curve.library and math.isnan(curve.logdet(grid[-1])):
            return None
        phi = _maximizer(curve, roughness, grid[-1])
        return phi, curve.curvature(phi), curve.derivative(phi)[1], curve.logdet(phi)

    with context.clock.timing("factor" if found is None else "search"):
        context.notes.progress("searching for the maximum")
        if curve is None or (best := Node.of(context.comm).share(lambda: search(curve))) is None:
            raise InputError(
                "L is indefinite; fit needs a positive semidefinite one, such as a graph Laplacian (--as "
                "laplacian)"
            )
        phi, curvature, slope_error, logdet = best
        deviation = math.sqrt(2 / (count * curvature))
        around = np.linspace(max(phi - 4 * deviation, 0), phi + 4 * deviation, LIKELIHOOD_POINTS).tolist()
        logdets = dealt(context, curve.logdet, around)
    if not phi:
        context.notes.add("the maximum is at the boundary phi = 0, where the standard error is only a guide")
    error = slope_error / curvature + ROOT_RTOL * phi
    if found is None:
        estimate = rounded(np.array([phi]), np.array([error]), np.array([phi]))
        found = Solution(
            estimate, ProbingSummary(factor_nonzeros=curve.factor_nonzeros), "estimate", library=curve.library
        )
        found = concluded(context, problem, found, np.array([_allowed(phi, deviation)]))
    advise(context, found, direct)

    def log_likelihood(at: float, logdet: float) -> float:
        return count / 2 * (logdet - squares - at * roughness - n * math.log(2 * math.pi))

    return Fit(
        phi=phi,
        phi_error=deviation,
        probing_error=error,
        log_likelihood=log_likelihood(phi, logdet),
        samples=count,
        likelihood=[
            {"phi": at, "log_likelihood": log_likelihood(at, value)}
            for at, value in zip(around, logdets, strict=True)
        ],
        **vars(report(context, problem.matrix, "log", replace(found, reason=reason))),
    )
