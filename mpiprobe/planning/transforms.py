"""The steps that turn a problem into an easier one with the same answer. All calls are collective."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, replace
from typing import ClassVar

import numpy as np

from mpiprobe.accuracy.spectrum import random_run
from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.factors import fsai
from mpiprobe.functions import Function
from mpiprobe.krylov.engine import Job
from mpiprobe.operators import deflate
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_min
from mpiprobe.planning import ends
from mpiprobe.planning.costs import PILOT_STEPS
from mpiprobe.planning.plan import Applied
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

EVEN_DIAGONAL = 1.2  # a spread under this gains fewer steps than the scaled copy costs
SUM_ROUNDING = 1e-12
LARGEST_ENTRY = 10  # scaled; any beyond 1 shows an indefinite matrix, which a small diagonal may not suit
EVEN_ROW_SUMS = 1e4  # equilibration may also worsen a condition, so it is kept for spreads beyond this
DEFLATION_TRIAL_STEPS = 40  # of Lanczos, which finds dominant eigenvalues first


@dataclass(frozen=True)
class Transform(ABC):
    """Turns a problem into an easier one with the same answer.

    Its fields are numbers, which a checkpoint stores under its `name`, so that a resumed run can apply it
    again. `label` is what a result reports as its preconditioner.
    """

    name: ClassVar[str]
    label: ClassVar[str]

    @property
    def applied(self) -> Applied:
        return Applied(self.name, astuple(self))

    @abstractmethod
    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        """Return None if the transform does not apply. It may raise DoesNotFit."""

    def apply(self, context: Context, problem: Problem, f: Function) -> Problem:
        """Return the transformed problem, with this step in its recipe; or else the problem itself."""
        try:
            easier = self.transformed(context, problem, f)
        except DoesNotFit:
            if context.checkpoint.stored is not None:  # its vectors are those of the transformed problem
                raise
            context.notes.add(f"the optional step '{self.name}' was left out, for lack of memory")
            return problem
        if easier is None:
            return problem
        if easier.spectrum is None and problem.spectrum is not None:
            easier = ends.from_entries(easier, [f])
        count = 0 if easier.deflated is None else len(easier.deflated.values)
        return replace(
            easier, recipe=(*problem.recipe, self.applied), preconditioner=self.label.format(deflated=count)
        )


def _log_offset(problem: Problem, diagonal_of_g: Array) -> float:
    """Return log det A − log det GAG*, for a triangular G."""
    return -2 * math.fsum(problem.graph.comm.allgather(float(np.log(diagonal_of_g).sum())))


def rescaled(problem: Problem, factors: Array, f: Function) -> Problem:
    """Return the problem on SAS, where S has the `factors` on its diagonal. The known spectrum is dropped.

    log det A = log det SAS − 2 Σ log sᵢ, and A⁻¹ = S(SAS)⁻¹S. The copy is of no use unless the narrowest
    engine fits beside it.
    """
    matrix, comm = problem.matrix, problem.matrix.comm
    copy = all_max(comm, matrix.rows.csr.data.nbytes + 4 * factors.nbytes)
    needed = problem.operator.bytes_on_rank(Job(1, PILOT_STEPS, False, copy), comm.size, 1)
    memory.require(comm, needed, "the scaled matrix")
    scaled = replace(problem, operator=problem.operator.scaled(factors), spectrum=None, promised=None)
    if f.kind == "log":
        return replace(scaled, offset=problem.offset + _log_offset(problem, factors))
    return replace(scaled, scaling=factors * problem.scales())


class Scale(Transform):
    """Gives a unit diagonal, for the log-determinant or the inverse of a Hermitian matrix."""

    name, label = "scale", "diagonal"

    def is_needless(self, least: float, most: float) -> bool:
        return most <= EVEN_DIAGONAL * least

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        matrix, comm, known = problem.matrix, context.comm, problem.spectrum
        least, most = matrix.diagonal_range
        if known is None or least <= 0 or self.is_needless(least, most):
            return None
        factors = 1 / np.sqrt(matrix.diagonal.real)
        easier = rescaled(problem, factors, f)
        if (scaled := easier.operator.entries) is None:
            return easier
        optional = f.kind != "log" and context.checkpoint.stored is None and scaled.norm > LARGEST_ENTRY
        if optional and all_max(comm, np.abs(scaled.rows.csr.data)) > LARGEST_ENTRY:
            return None
        # SAS is similar to S²A, which has discs of its own, and congruent to A.
        radius = all_max(comm, matrix.radii * factors**2) * (1 + SUM_ROUNDING)
        inherited = known.low / (most if known.low > 0 else least)
        discs = easier.known_spectrum()
        low, high = max(discs.low, 1 - radius, float(inherited)), min(discs.high, 1 + radius)
        return replace(easier, spectrum=replace(discs, low=low, high=high))


class Normalize(Scale):
    """Does as Scale, but also to an even diagonal, for a step that counts on ones."""

    name = "normalize"

    def is_needless(self, least: float, most: float) -> bool:
        return max(1 - least, most - 1) <= SUM_ROUNDING


class Equilibrate(Transform):
    """Scales by the absolute row sums, for the inverse of a Hermitian matrix whose diagonal is no guide."""

    name, label = "equilibrate", "diagonal"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        sums = np.abs(problem.matrix.diagonal) + problem.matrix.radii
        if not 0 < EVEN_ROW_SUMS * all_min(context.comm, sums) < problem.matrix.norm:
            return None
        return rescaled(problem, 1 / np.sqrt(sums), f)


@dataclass(frozen=True)
class Fsai(Transform):
    """Forms GAGᵀ for the log-determinant of a real matrix, unless that would be too dense.

    The problem keeps the graph of A, since most of the entries that G adds are small.
    """

    row_entries: int = fsai.ROW_ENTRIES
    name = label = "fsai"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        if problem.matrix.rows.is_complex:
            return None
        context.notes.progress("preconditioning")
        context.engines.release()
        with context.clock.timing("factor"):
            factor, growth = fsai.approximate_inverse(problem.matrix, self.row_entries)
        resumed = context.checkpoint.stored is not None  # then its vectors need this very matrix
        if (product := fsai.congruent(problem.matrix, factor, at_any_density=resumed)) is None:
            context.notes.add("FSAI was left out, since it would fill the matrix in")
            return None
        easier = problem.on(product, _log_offset(problem, factor.csr.data[factor.csr.indptr[1:] - 1]))
        return replace(
            easier,
            spectrum=easier.known_spectrum(),
            growth=problem.growth * growth,
            fsai_nonzeros=factor.nonzeros,
        )


class Deflate(Transform):
    """Takes a few dominant eigenpairs out of the sampling. Those of a checkpoint are kept."""

    name, label = "deflate", "deflation of {deflated}"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        if problem.deflated is not None:
            return problem
        if problem.operator.entries is None:  # the eigensolver needs them, and would find a null space again
            return None
        assert problem.spectrum is not None
        sizes = np.abs(f(np.linspace(problem.spectrum.low, problem.spectrum.high, 33)))
        seed = context.options.seed
        if sizes.max() < sizes.min() * np.sqrt(
            problem.n / deflate.MOST_VECTORS
        ):  # then no few values can dominate
            return None
        groups = pilot_groups(context, problem, products=False)
        lanczos = next(random_run(groups, seed, iter([min(DEFLATION_TRIAL_STEPS, problem.n)])))
        context.engines.count_matvecs()
        end = context.comm.bcast(deflate.dominant_end(lanczos, f, problem.n))
        pairs = deflate.eigenpairs(problem.matrix, f, end, seed) if end else None
        return None if pairs is None else replace(problem, deflated=pairs)
