"""Which transforms a run to an accuracy gets. Every command comes here. All calls are collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.spectrum import MOST_STEPS
from mpiprobe.errors import InputError, OutsideDomain, Singular
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.factors.diagonal import Equilibrate, Normalize, Scale
from mpiprobe.factors.fsai import Fsai
from mpiprobe.functions import INV, LOG, Function
from mpiprobe.krylov.choose import choose_engine
from mpiprobe.krylov.projected import ProjectedEngine
from mpiprobe.operators import ground
from mpiprobe.operators.deflate import Deflate
from mpiprobe.operators.null_vectors import null_space
from mpiprobe.operators.singularity import is_dominant
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_max, all_min
from mpiprobe.planning import ends, factoring, inverting
from mpiprobe.planning import preconditioning as cholesky
from mpiprobe.planning.balance import balanced
from mpiprobe.planning.inverting import Sample
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.runs import Run, finished
from mpiprobe.planning.transforms import Transform
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.schema import Snapshot

TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (Scale, Normalize, Equilibrate, Fsai, Cholesky, Sample, Deflate)
}
WIDE_DIAGONAL = 1e9  # with such a spread, rounding leaves an unscaled Krylov run only a few digits


def pose(context: Context, matrix: Matrix) -> Problem:
    """The problem of this matrix, as it is."""
    options = context.options
    engine = choose_engine(matrix, options.engine if options.method == "probing" else None, context.is_fixed)
    return Problem(engine, matrix.graph, promised=options.spectrum)


@contextmanager
def posing(context: Context, matrix: Matrix, f: Function, products: bool) -> Iterator[Problem]:
    """As `pose`, but without the null space that the options give, which the body may find too small."""
    if context.options.nullspace is None:
        with ground.advising(matrix):
            yield pose(context, matrix)
        return
    with context.clock.timing("prepare"):
        null = null_space(matrix, context.options.nullspace)
        problem = ground.on_complement(context, pose(context, matrix), null, f, products)
    with ground.blaming(null):
        yield problem


def is_badly_scaled(problem: Problem, f: Function) -> bool:
    """Whether the diagonal of f's Hermitian argument is so wide that scaling is worth any detour."""
    least, most = np.sort(f.argument(problem.matrix.diagonal_range))
    return problem.matrix.hermitian and bool(0 < WIDE_DIAGONAL * least < most)


def scaled(context: Context, problem: Problem) -> Problem:
    """With a unit diagonal, and the same inverse."""
    return Scale().apply(context, ends.from_entries(problem, [INV]), INV)


def require_applicable(asked: str, problem: Problem, f: Function, may_factor: bool) -> None:
    matrix, needs = problem.matrix, None
    if asked in ("auto", "none"):
        return
    if not may_factor and (f.kind != "inverse" or asked != "diagonal"):
        needs = "a log-determinant" + (
            "" if asked == "fsai" else ", or the trace, diagonal or a pattern of an inverse"
        )
    elif not matrix.hermitian or (matrix.rows.is_complex and asked != "diagonal"):
        needs = "a Hermitian matrix" if asked == "diagonal" else "a real symmetric matrix"
    elif asked == "cholesky" and not factoring.applies(problem):
        needs = "the block engine and a positive diagonal"
    if needs:
        raise InputError(f"the preconditioner {asked} needs {needs}; leave the option out")


def _preconditioned(context: Context, problem: Problem, most_steps: int) -> Run[Problem]:
    """For a log-determinant, with the preconditioner that was asked for or that pays."""
    asked = context.options.preconditioner
    if asked == "fsai":
        problem = Fsai().apply(context, problem, LOG)
    elif asked in ("auto", "cholesky") and factoring.applies(problem):
        problem = yield from factoring.with_factor(context, problem, LOG, asked == "cholesky", most_steps)
    spectrum = problem.spectrum
    assert spectrum is not None
    settled = problem.operator.entries is None or (spectrum.steps and spectrum.verdict(LOG) == "clear")
    return problem if settled else (yield from ends.checked(context, problem, LOG, False, most_steps))


def prepare(
    context: Context,
    problem: Problem,
    f: Function,
    products: bool,
    deflate: bool,
    most_steps: int = MOST_STEPS,
    reduction: Reduction | None = None,
) -> Run[Problem]:
    """The problem to probe in place of this one, with its spectrum: as a checkpoint has it, or a new one.

    The search for the spectrum takes at most `most_steps` steps. Given the `reduction`, an inverse may get
    an incomplete factor, and a matrix that is not Hermitian may be balanced for the Chebyshev engine.
    """
    asked, determinant = context.options.preconditioner, f.kind == "log" and not products
    inverting_for = reduction if f.kind == "inverse" and asked in ("auto", "cholesky") else None
    require_applicable(asked, problem, f, determinant or inverting_for is not None)
    if not problem.matrix.hermitian:
        return problem if reduction is None else (yield from balanced(reduction, problem))
    problem = ends.from_entries(problem, [f])
    if (stored := context.checkpoint.stored) is not None:
        return _restored(context, problem, f, stored)
    if isinstance(problem.operator, ProjectedEngine) and not problem.operator.null.is_complete:
        # f may be defined at an eigenvalue of zero, and would not show a missing null vector.
        yield from ends.checked(context, problem, INV, products, most_steps)
    posed = problem.matrix
    if asked != "none" and (determinant or f.kind == "inverse"):
        problem = Scale().apply(context, problem, f)
    if asked != "none" and f.kind == "inverse" and problem.scaling is None:
        problem = Equilibrate().apply(context, problem, f)
    try:
        if determinant:
            return (yield from _preconditioned(context, problem, most_steps))
        if inverting_for is not None and factoring.applies(problem):
            factored = yield from inverting.with_factor(
                inverting_for, problem, asked == "cholesky", most_steps
            )
            if factored is not None:
                return factored
        problem = yield from ends.checked(context, problem, f, products, most_steps)
    except OutsideDomain:
        if f.offset or not is_dominant(posed):
            raise
        # Rounding can make such a matrix look indefinite, above all in a preconditioner's products.
        sizes = abs(posed.rows.csr.data)
        raise Singular(
            f"the matrix is singular to working precision, so {f.name} cannot be computed: its diagonal "
            f"dominates by too little, with entries from {all_min(context.comm, sizes):.1e} to "
            f"{all_max(context.comm, sizes):.1e} in size; a shift, or a narrower range of entries, may help"
        ) from None
    if (
        deflate
        and asked == "auto"
        and f.kind not in ("log", "inverse")
        and not context.stop.setup_deadline_passed()
    ):
        problem = Deflate().apply(context, problem, f)
    return problem


def _restored(context: Context, problem: Problem, f: Function, stored: Snapshot) -> Problem:
    problem = replace(problem, deflated=stored.deflated)
    for step in stored.recipe:
        problem = TRANSFORMS[step.name](*step.parameters).apply(context, problem, f)
        if step.name == problem.preconditioner == Cholesky.name:
            known = stored.spectrum if stored.is_of(problem) else problem.spectrum
            problem = finished(cholesky.checked(context, replace(problem, spectrum=known), LOG, MOST_STEPS))
    if problem.preconditioner == Cholesky.label:
        return problem
    if stored.is_of(problem):
        return replace(problem, spectrum=stored.spectrum)
    return finished(ends.checked(context, problem, f, False))
