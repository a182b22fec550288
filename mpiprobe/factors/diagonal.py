"""Scaling to a unit diagonal: log det A = log det SAS − 2 Σ log sᵢ, and A⁻¹ = S(SAS)⁻¹S."""

import math
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.spectrum import Spectrum
from mpiprobe.aliases import Array, Comm
from mpiprobe.functions import Box, Function
from mpiprobe.krylov.engine import Job
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_min
from mpiprobe.planning import ends
from mpiprobe.planning.costs import PILOT_STEPS
from mpiprobe.planning.transforms import Transform
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

EVEN_DIAGONAL = 1.2  # a spread under this gains fewer steps than the scaled copy costs
SUM_ROUNDING = 1e-12
LARGEST_ENTRY = 10  # scaled; any beyond 1 shows an indefinite matrix, which a small diagonal may not suit
EVEN_ROW_SUMS = 1e4  # equilibration may also worsen a condition, so it is kept for spreads beyond this


def log_offset(comm: Comm, diagonal_of_g: Array) -> float:
    """Collective. log det A − log det GAG*, for a triangular G."""
    return -2 * math.fsum(comm.allgather(float(np.log(diagonal_of_g).sum())))


def scaled_copy(problem: Problem, factors: Array) -> Matrix:
    """Collective. It is of no use unless the narrowest engine fits beside it."""
    matrix, comm = problem.matrix, problem.matrix.comm
    copy = all_max(comm, matrix.rows.csr.data.nbytes + 4 * factors.nbytes)
    needed = problem.operator.bytes_on_rank(Job(1, PILOT_STEPS, False, copy), comm.size, 1)
    memory.require(comm, needed, "the scaled matrix")
    return Matrix(matrix.rows.scaled(factors, factors), like=matrix)


class Scale(Transform):
    """For the log-determinant or the inverse of a Hermitian matrix with a positive diagonal."""

    name, label = "scale", "diagonal"

    def is_needless(self, least: float, most: float) -> bool:
        return most <= EVEN_DIAGONAL * least

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        matrix, comm, known = problem.matrix, context.comm, problem.spectrum
        diagonal = matrix.diagonal.real
        least = all_min(comm, diagonal)
        if known is None or least <= 0 or self.is_needless(least, all_max(comm, diagonal)):
            return None
        factors = 1 / np.sqrt(diagonal)
        scaled = scaled_copy(problem, factors)
        optional = f.kind != "log" and context.checkpoint.stored is None and scaled.norm > LARGEST_ENTRY
        if optional and all_max(comm, np.abs(scaled.rows.csr.data)) > LARGEST_ENTRY:
            return None
        # SAS is similar to S²A, which has discs of its own, and congruent to A.
        radius = all_max(comm, matrix.radii * factors**2) * (1 + SUM_ROUNDING)
        inherited = known.low * (all_min(comm, factors) if known.low > 0 else all_max(comm, factors)) ** 2
        box = Box(max(scaled.box.left, 1 - radius, inherited), min(scaled.box.right, 1 + radius))
        spectrum = Spectrum.within(scaled, box)
        if f.kind == "log":
            return replace(problem.on(scaled, log_offset(comm, factors)), spectrum=spectrum)
        scaling = factors if problem.scaling is None else factors * problem.scaling
        return replace(problem.on(scaled), spectrum=spectrum, scaling=scaling)


class Normalize(Scale):
    """As Scale, but also of an even diagonal, for a step that counts on ones."""

    name = "normalize"

    def is_needless(self, least: float, most: float) -> bool:
        return max(1 - least, most - 1) <= SUM_ROUNDING


class Equilibrate(Transform):
    """For the inverse of a Hermitian matrix whose diagonal is no guide: by the absolute row sums."""

    name, label = "equilibrate", "diagonal"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        sums = np.abs(problem.matrix.diagonal) + problem.matrix.radii
        if not 0 < EVEN_ROW_SUMS * all_min(context.comm, sums) < problem.matrix.norm:
            return None
        factors = 1 / np.sqrt(sums)
        return ends.from_entries(replace(problem.on(scaled_copy(problem, factors)), scaling=factors), [f])
