"""Set-up: from the caller's matrix to the problem that is probed. All calls are collective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.spectrum import MOST_STEPS
from mpiprobe.errors import InputError, NotDefinite, OutsideDomain, Singular
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.factors.incomplete.factor import Breakdown
from mpiprobe.functions import INV, LOG, Function
from mpiprobe.krylov.choose import choose_engine
from mpiprobe.krylov.shell import ShellEngine
from mpiprobe.operators.null_vectors import null_space
from mpiprobe.operators.singularity import is_dominant
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_max, all_min
from mpiprobe.planning import ends, factoring, grounding
from mpiprobe.planning import preconditioning as cholesky
from mpiprobe.planning.balance import balanced
from mpiprobe.planning.costs import TRIVIAL_WORK, Costs
from mpiprobe.planning.incomplete_costs import Forecast
from mpiprobe.planning.plan import Applied
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.preparation import Unresolved
from mpiprobe.planning.runs import Run
from mpiprobe.planning.sampling import Inverse, Sample
from mpiprobe.planning.transforms import Deflate, Equilibrate, Fsai, Normalize, Scale, Transform
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context
from mpiprobe.runtime.schema import FactoredState

TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (Scale, Normalize, Equilibrate, Fsai, Cholesky, Sample, Deflate)
}
WIDE_DIAGONAL = 1e9  # with such a spread, rounding leaves an unscaled Krylov run only a few digits


def pose(context: Context, matrix: Matrix) -> Problem:
    """Return the problem of this matrix, as it is."""
    options = context.options
    engine = choose_engine(matrix, options.engine if options.method == "probing" else None, context.is_fixed)
    return Problem(engine, matrix.graph, promised=options.spectrum)


@contextmanager
def posing(
    context: Context, matrix: Matrix, f: Function, products: bool, shell: ShellEngine | None = None
) -> Iterator[Problem]:
    """Do as `pose`, but leave out the null space that the options give, which the body may find too small."""
    if shell is not None:
        yield Problem(shell, matrix.graph, promised=context.options.spectrum)
        return
    if context.options.nullspace is None:
        with grounding.advising(matrix):
            yield pose(context, matrix)
        return
    with context.clock.timing("prepare"):
        null = null_space(matrix, context.options.nullspace)
        problem = grounding.on_complement(context, pose(context, matrix), null, f, products)
    with grounding.blaming(null):
        yield problem


def is_badly_scaled(problem: Problem, f: Function) -> bool:
    """Return whether the diagonal of f's Hermitian argument is so wide that scaling is worth any detour."""
    least, most = np.sort(f.argument(problem.matrix.diagonal_range))
    return problem.matrix.hermitian and bool(0 < WIDE_DIAGONAL * least < most)


def scaled(context: Context, problem: Problem) -> Problem:
    """Return the problem with a unit diagonal, and the same inverse."""
    return Scale().apply(context, ends.from_entries(problem, [INV]), INV)


def require_applicable(asked: str, problem: Problem, f: Function, may_factor: bool) -> None:
    matrix, needs = problem.matrix, None
    if asked in ("auto", "none"):
        return
    if asked == "fsai" and not (may_factor and f.kind == "log"):
        needs = "a log-determinant"
    elif not may_factor and (f.kind != "inverse" or asked != "diagonal"):
        needs = "a log-determinant, or the trace, diagonal or a pattern of an inverse"
    elif not matrix.hermitian or (matrix.rows.is_complex and asked != "diagonal"):
        needs = "a Hermitian matrix" if asked == "diagonal" else "a real symmetric matrix"
    elif asked == "cholesky" and not factoring.applies(problem):
        needs = (
            "a positive diagonal in near" if problem.is_shell else "the block engine and a positive diagonal"
        )
    if needs:
        raise InputError(f"the preconditioner {asked} needs {needs}; leave the option out")


def _with_factor(reduction: Reduction, problem: Problem, most_steps: int, is_apart: bool) -> Run[Problem]:
    """Return the problem with an incomplete factor, if one is asked for or pays."""
    asked = reduction.context.options.preconditioner == "cholesky"
    is_determinant = reduction.functions[0].kind == "log"
    purpose = (factoring.Determinant if is_determinant else Inverse)(reduction, problem, is_apart)
    try:
        return (yield from factoring.with_factor(purpose, asked, most_steps))
    except OutsideDomain as error:
        if problem.is_shell and isinstance(error, Breakdown):
            if asked:
                raise InputError("the preconditioner cholesky needs near to be positive definite") from None
            reduction.context.notes.add("near is not positive definite, so it gave no factor")
            return problem
        if is_determinant:
            raise
        if not asked:  # the inverse may still exist
            return problem
        if isinstance(error, Unresolved):
            raise
        raise NotDefinite(
            "the preconditioner cholesky needs a positive definite matrix, and this one is indefinite or "
            "singular to working precision; leave the option out"
        ) from None


@contextmanager
def excusing_rounding(matrix: Matrix | None, f: Function) -> Iterator[None]:
    """Rounding can make a matrix with a dominant diagonal look indefinite, above all after a factor."""
    try:
        yield
    except OutsideDomain:
        if matrix is None or f.offset or not is_dominant(matrix):
            raise
        sizes = abs(matrix.rows.csr.data)
        raise Singular(
            f"the matrix is singular to working precision, so {f.name} cannot be computed: its diagonal "
            f"dominates by too little, with entries from {all_min(matrix.comm, sizes):.1e} to "
            f"{all_max(matrix.comm, sizes):.1e} in size; a shift, or a narrower range of entries, may help"
        ) from None


def _chosen(
    reduction: Reduction, problem: Problem, may_factor: bool, most_steps: int, is_apart: bool
) -> Run[Problem]:
    """Apply the transforms that are asked for or that pay, and find the spectrum."""
    context, f, products = reduction.context, reduction.functions[0], reduction.products
    asked, entries = context.options.preconditioner, problem.operator.entries
    if problem.nullspace is not None and entries is None and not problem.nullspace.is_complete:
        # f may be defined at an eigenvalue of zero, and would not show a missing null vector.
        yield from ends.checked(context, problem, INV, products, most_steps)
    if asked != "none" and (may_factor or f.kind == "inverse"):
        problem = Scale().apply(context, problem, f)
    if asked != "none" and f.kind == "inverse" and problem.scaling is None:
        problem = Equilibrate().apply(context, problem, f)
    with excusing_rounding(entries, f):
        if asked == "fsai":
            problem = Fsai().apply(context, problem, LOG)
        elif may_factor and asked in ("auto", "cholesky") and factoring.applies(problem):
            problem = yield from _with_factor(reduction, problem, most_steps, is_apart)
            if problem.awaited:
                return problem
        spectrum = problem.spectrum
        assert spectrum is not None
        if problem.preconditioner != Cholesky.label and not (
            spectrum.steps and spectrum.verdict(f) == "clear"
        ):
            problem = yield from ends.checked(context, problem, f, products, most_steps)
    may_deflate = asked == "auto" and f.kind not in ("log", "inverse") and not reduction.needs_decay
    is_exact = context.options.coloring_name == "auto" and costs_for(reduction, problem).is_trivial()
    if may_deflate and not is_exact and not context.stop.setup_deadline_passed():
        problem = Deflate().apply(context, problem, f)
    return problem


def _followed(context: Context, problem: Problem, f: Function, recipe: Sequence[Applied]) -> Run[Problem]:
    """Apply the transforms of a `recipe`. A checkpoint of the problem that results spares its spectrum."""
    stored = context.checkpoint.stored
    for step in recipe:
        problem = TRANSFORMS[step.name](*step.parameters).apply(context, problem, f)
        if step.name == problem.preconditioner == Cholesky.name:
            if stored is not None and stored.is_of(problem):
                problem = replace(problem, spectrum=stored.spectrum)
            problem = yield from cholesky.checked(context, problem, LOG, MOST_STEPS)
    if problem.preconditioner == Cholesky.label:
        return problem
    if stored is not None and stored.is_of(problem):
        return replace(problem, spectrum=stored.spectrum)
    return (yield from ends.checked(context, problem, f, False))


def costs_for(reduction: Reduction, problem: Problem) -> Costs:
    """Return the cost model for probing this problem."""
    solves = 0 if problem.sampler is None else problem.sampler.solves
    # The products of an operator may be dear, however few its rows.
    trivial = 0.0 if reduction.context.options.plan.as_if_large or problem.is_shell else TRIVIAL_WORK
    return Costs(problem.operator, reduction.products, reduction.probed_rows, solves, trivial)


def set_up(
    reduction: Reduction, problem: Problem, most_steps: int = MOST_STEPS, is_apart: bool = False
) -> Run[Problem]:
    """Return the problem to probe in place of this one, with its spectrum and perhaps a factor.

    Its `recipe` is the plan: that of the checkpoint or the options if they have one, and else a new one.
    The search for the spectrum takes at most `most_steps` steps. With `is_apart`, a factor is only `awaited`.
    """
    context, f = reduction.context, reduction.functions[0]
    is_determinant = f.kind == "log" and not reduction.products
    may_factor = is_determinant or (f.kind == "inverse" and not reduction.needs_decay)
    require_applicable(context.options.preconditioner, problem, f, may_factor)
    with context.clock.timing("prepare"):
        if not problem.matrix.hermitian:
            return (yield from balanced(reduction, problem))
        problem, stored = ends.from_entries(problem, [f]), context.checkpoint.stored
        if stored is not None and isinstance(stored.state, FactoredState):
            for step in stored.recipe:
                problem = TRANSFORMS[step.name](*step.parameters).apply(context, problem, f)
            guess = Forecast.typical(problem.n, problem.matrix.nonzeros).at(stored.state.settings[0])
            error = float(context.accuracy.tolerance(problem.offset + stored.state.known))
            if is_apart:
                return replace(problem, awaited=(factoring.demand_for(context, problem, error), guess))
            return (yield from _chosen(reduction, problem, may_factor, most_steps, False))
        if stored is not None:
            return (
                yield from _followed(context, replace(problem, deflated=stored.deflated), f, stored.recipe)
            )
        if (recipe := context.options.plan.recipe) is not None:
            return (yield from _followed(context, problem, f, recipe))
        return (yield from _chosen(reduction, problem, may_factor, most_steps, is_apart))
