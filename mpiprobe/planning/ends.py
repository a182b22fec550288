"""Finding the ends of a problem's spectrum. All calls are collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.spectrum import MOST_STEPS, narrow
from mpiprobe.estimators.start import pilot_groups
from mpiprobe.functions import Function
from mpiprobe.operators.singularity import dominance_floor
from mpiprobe.planning.costs import PILOT_VECTORS, Costs
from mpiprobe.planning.runs import Run
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context


def from_entries(problem: Problem, functions: Sequence[Function]) -> Problem:
    """Give a Hermitian problem the spectrum that its entries and the caller tell."""
    if not problem.matrix.hermitian:
        return problem
    known, entries = problem.known_spectrum(), problem.operator.entries
    if entries is not None and known.low <= 0 and known.is_open(functions):
        known = replace(known, low=max(known.low, dominance_floor(entries)))
    return replace(problem, spectrum=known)


def by_lanczos(
    context: Context,
    problem: Problem,
    functions: Sequence[Function],
    products: bool,
    most: int = MOST_STEPS,
    closeness: float = 0.0,
) -> Run[Problem]:
    """Narrow the problem's spectrum until it is decided whether each function is defined there."""
    if (spectrum := problem.spectrum) is None:
        return problem
    groups = pilot_groups(context, problem, products)
    costs = Costs(problem.operator, products)
    context.notes.progress("bounding the spectrum")
    with context.clock.timing("prepare"):
        for narrower in narrow(spectrum, groups, functions, context.options.seed, most, closeness):
            spectrum = narrower
            # A probing vector takes about as many steps as this search.
            yield PILOT_VECTORS * costs.vector(spectrum.steps)
            if context.stop.setup_deadline_passed():
                break
    context.engines.count_matvecs()
    problem.require_promise(np.array(spectrum.inner), "Ritz value")
    return replace(problem, spectrum=spectrum)


def checked(
    context: Context, problem: Problem, f: Function, products: bool, most: int = MOST_STEPS
) -> Run[Problem]:
    """Do as `by_lanczos`, but refuse a problem on which `f` is not defined."""
    if problem.spectrum is None:
        problem = from_entries(problem, [f])
    problem = yield from by_lanczos(context, problem, [f], products, most)
    if problem.spectrum is not None:
        problem.spectrum.require_defined(f)
    return problem
