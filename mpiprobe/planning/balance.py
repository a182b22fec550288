"""Preparing a matrix that is not Hermitian for the Chebyshev engine. Calls are collective.

Let N = |A − center·I|. If Nx ≤ αx and Nᵀy ≤ βy for positive x and y, and Z = diag(√(y/x)), then Schur's test
gives ‖Z(A − center·I)Z⁻¹‖₂ ≤ √(αβ). That radius can come as close as one likes to the spectral radius of N.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators.diagonal import Diagonal
from mpiprobe.estimators.reductions import Reduction, Trace
from mpiprobe.functions import Function
from mpiprobe.krylov.chebyshev import ChebyshevEngine, Tuning
from mpiprobe.krylov.engine import Engine
from mpiprobe.krylov.expansion import Basis, is_expandable, singularity
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_max, all_min, all_sum
from mpiprobe.planning.costs import PILOT_VECTORS, TYPICAL_STEPS, Costs
from mpiprobe.planning.ellipse import tune
from mpiprobe.planning.plan import Applied
from mpiprobe.planning.runs import Run
from mpiprobe.planning.transforms import EVEN_DIAGONAL, rescaled
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

AIM, GOOD_ENOUGH = 0.3, 0.5  # of the way from the spectral radius to the singularity
FEWEST_ROUNDS = 100  # before giving up; a one-way path looks like a cycle until the rounds reach its end
MOST_ROUNDS = 5000  # a gap of g takes about 2/g
CLOCK_ROUNDS = 64  # between looks at the clock; they cost less than one vector of the other engine
LEAST_GAP = 1e-4  # between the disc and the singularity, of the distance; a series needs about 10/gap terms
SMALLEST_DISC = 1e-3  # of that distance; a smaller one would save no step
FAR_AWAY = 4  # times the size of the matrix; a singularity beyond this is taken to be there
LEAST_REACH = 0.5  # of the radius; a spectral radius far below it says little about the first steps
LARGEST_WEIGHT = 1e100  # so that products of two stay in range
SUM_ROUNDING = 1e-9  # relative; more than a row's sum can lose


def may_balance(reduction: Reduction, problem: Problem) -> bool:
    """Not collective. A diagonal similarity keeps only the trace and the diagonal."""
    if problem.matrix.hermitian or reduction.context.options.engine is not None:
        return False
    functions = reduction.functions
    return isinstance(reduction, Trace | Diagonal) and all(map(is_expandable, functions))


def likely_engine(reduction: Reduction, problem: Problem) -> Engine:
    """Not collective. It serves only to forecast the work."""
    if not may_balance(reduction, problem):
        return problem.operator
    return ChebyshevEngine(problem.matrix, np.ones(0), Tuning(Basis(0.0, 1.0)))


def _far_end(least: float, most: float, points: Array) -> float:
    return most if (points < least).all() else least if (points > most).all() else (least + most) / 2


def _center(matrix: Matrix, functions: Sequence[Function]) -> complex:
    """The end of the diagonal that is farther from the singularities leaves the widest gap."""
    (left, right), imaginary = matrix.diagonal_range, matrix.diagonal.imag
    bottom, top = all_min(matrix.comm, imaginary), all_max(matrix.comm, imaginary)
    points = np.array([singularity(f, complex(left + right, bottom + top) / 2) for f in functions if f.slope])
    return complex(_far_end(left, right, points.real), _far_end(bottom, top, points.imag))


def _limit(matrix: Matrix, functions: Sequence[Function], center: complex) -> float:
    """Return the distance from the center to the nearest singularity."""
    nearest = min(abs(singularity(f, center) - center) for f in functions)
    return min(nearest, FAR_AWAY * (abs(center) + matrix.norm))


def _balance(context: Context, matrix: Matrix, center: complex, limit: float) -> Run[ChebyshevEngine | None]:
    """Return None unless the radius gets below `limit`. x and y sum geometric series in N and Nᵀ."""
    comm, rows = context.comm, matrix.rows.plus_diagonal(-center if center.imag else -center.real)
    local, ghosts = rows.with_data(np.abs(rows.csr.data) / limit).localized()
    halo, adjoint = rows.halo(ghosts), local.T
    x, y = np.ones((2, rows.count))
    for done in range(1, MOST_ROUNDS + 1):
        right, left = local @ np.concatenate([x, halo.gather(x)]), adjoint @ y
        left = left[: rows.count] + np.bincount(halo.served, halo.scatter(left[rows.count :]), rows.count)
        if all_max(comm, np.maximum(left, right)) > LARGEST_WEIGHT:
            return None
        radius = math.sqrt(all_max(comm, right / x) * all_max(comm, left / y)) * (1 + SUM_ROUNDING)
        guess = comm.bcast(float(np.divide(*all_sum(comm, [y @ right, y @ x]))))  # of the spectral radius
        hopeless = guess >= 1 - LEAST_GAP and done >= FEWEST_ROUNDS
        if radius <= min(guess + GOOD_ENOUGH * (1 - guess), 1 - LEAST_GAP) or hopeless or done == MOST_ROUNDS:
            break
        if done % CLOCK_ROUNDS == 0:
            # So narrow a gap takes about as many steps, and a step of a pilot costs about a round.
            yield done * PILOT_VECTORS * (matrix.nonzeros + matrix.n)
            if not context.stop.has_time_to_factor():
                break
        aim = min(guess + AIM * (1 - guess), 1.0)
        x, y = 1 + right / aim, 1 + left / aim
    if not radius <= 1 - LEAST_GAP:
        return None
    radius = max(radius, SMALLEST_DISC)
    disc = Basis(center, radius * limit, reach=float(np.clip(guess / radius, LEAST_REACH, 1.0)))
    return ChebyshevEngine(matrix, np.sqrt(y / x), Tuning(disc))


def clear_of_a_disc(context: Context, matrix: Matrix, functions: Sequence[Function]) -> Run[list[bool]]:
    """Return for each function whether a disc that holds the eigenvalues avoids its singularity."""
    center = _center(matrix, functions)
    limits = [_limit(matrix, [f], center) for f in functions]
    ladder = sorted(set(limits) - {0.0})
    low, high = 0, len(ladder)
    with np.errstate(all="ignore"):
        while low < high:  # bisect for the least limit that a disc keeps within
            middle = (low + high) // 2
            engine = yield from _balance(context, matrix, center, ladder[middle])
            low, high = (middle + 1, high) if engine is None else (low, middle)
    return [limit in ladder[low:] for limit in limits]


def _with_even_diagonal(problem: Problem, f: Function) -> Problem:
    """Scale for a log-determinant or an inverse. A diagonal right of zero keeps the logarithm's branch."""
    matrix, comm = problem.matrix, problem.matrix.comm
    sizes = np.abs(matrix.diagonal)
    if not 0 < EVEN_DIAGONAL * all_min(comm, sizes) < all_max(comm, sizes):
        return problem
    if f.kind == "log" and matrix.diagonal_range[0] <= 0:
        return problem
    return replace(rescaled(problem, 1 / np.sqrt(sizes), f), preconditioner="diagonal")


def _in_a_disc(reduction: Reduction, problem: Problem) -> Run[Problem | None]:
    context, functions, f = reduction.context, reduction.functions, reduction.functions[0]
    resumed = context.checkpoint.stored is not None
    scalable = f.kind == "inverse" or (f.kind == "log" and not reduction.products)
    if scalable and context.options.preconditioner != "none":
        try:
            problem = _with_even_diagonal(problem, f)
        except DoesNotFit:
            if resumed:
                raise
    matrix = problem.matrix
    center = _center(matrix, functions)
    limit = _limit(matrix, functions, center)
    if not limit or (engine := (yield from _balance(context, matrix, center, limit))) is None:
        return None
    problem = replace(problem, operator=engine, recipe=(Applied("balance"),))
    return problem if (yield from tune(context, problem, functions, may_use_arnoldi=not resumed)) else None


def balanced(reduction: Reduction, problem: Problem) -> Run[Problem]:
    """Take the Chebyshev engine, if a disc keeps clear of every singularity and Arnoldi is no faster."""
    stored = reduction.context.checkpoint.stored
    if not may_balance(reduction, problem) or (stored is not None and not stored.recipe):
        return problem
    with np.errstate(all="ignore"):
        problem = (yield from _in_a_disc(reduction, problem)) or problem
    steps = problem.operator.steps_seen or TYPICAL_STEPS
    yield PILOT_VECTORS * Costs(problem.operator, reduction.products).vector(steps)
    return problem
