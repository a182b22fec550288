"""The choice between the exact and the incomplete factor, for many evaluations. All calls are collective."""

import math
from dataclasses import dataclass

from mpiprobe.aliases import Array
from mpiprobe.errors import DoesNotFit, InputError
from mpiprobe.factors import cholesky
from mpiprobe.factors.node import Node
from mpiprobe.kept.backend import Backend
from mpiprobe.kept.exact import Exact
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.probing import Probing, demand_for
from mpiprobe.krylov.cg import Product
from mpiprobe.options import Accuracy, MethodName
from mpiprobe.planning import extrapolation
from mpiprobe.planning.costs import TRIVIAL_WORK
from mpiprobe.planning.drop_tolerance import most_parts
from mpiprobe.planning.incomplete_costs import Forecast
from mpiprobe.planning.preparation import Unresolved
from mpiprobe.runtime.notes import Notes

WITH_INVERSE = 2.0  # the exact factor with its gradient, over the forecast of a factorization alone
CLOSE_CALL = 1.5  # the exact factor may take this many times as long, since it leaves no error
EASY_MATRIX = 10  # an incomplete factor may take this many times less work than a typical one, so it is tried
CLEAR_GUESS = 3  # a guess from a part of the graph is trusted if it is this many times the work to beat


@dataclass(frozen=True)
class Settings:
    """What the caller asks of every plan. The `accuracy` is that of the log-determinant.

    A plan is chosen to be fastest over this many `evaluations`.
    """

    accuracy: Accuracy
    method: MethodName
    seed: int
    evaluations: int = 30


def _exact_if_faster(pattern: Pattern, limit: float) -> Exact | None:
    """Return the exact factor's plan, if it fits and an evaluation takes at most the work `limit`."""
    size, node = cholesky.Size(pattern.n, pattern.nonzeros), Node.of(pattern.comm)
    if size.times(cholesky.ANALYSIS_BYTES) > node.room():
        return None
    if size.times(cholesky.MINIMUM_DEGREE_WORK) > TRIVIAL_WORK and cholesky.has_supernodes(True, False):
        near = extrapolation.ball(pattern.rows)
        if WITH_INVERSE * node.share(lambda: extrapolation.work(near, size.n, 1)) > CLEAR_GUESS * limit:
            return None
    exact = Exact(pattern)
    is_faster = WITH_INVERSE * exact.forecast.work(1) <= limit
    return exact if is_faster and exact.forecast.bytes <= node.room() else None


def planned(
    pattern: Pattern, values: Array, settings: Settings, notes: Notes, product: Product | None = None
) -> Backend:
    """Return a new plan that has factored `values`, or raise OutsideDomain.

    With a `product`, A is that operator, and the values are those of a matrix near it.
    """
    if product is not None and settings.method == "direct":
        raise InputError("the method direct needs the entries of the matrix, and an operator has none")
    notes.progress("ordering")
    exact = Exact(pattern) if settings.method == "direct" else None
    if exact is None:
        demand = demand_for(pattern, values, settings.accuracy, settings.evaluations)
        may_be_exact = settings.method == "auto" and product is None
        if may_be_exact:
            ranks = min(pattern.comm.size, most_parts(pattern.n, pattern.nonzeros))
            share = CLOSE_CALL / settings.evaluations / ranks
            guess = demand.work(demand.cheapest(Forecast.typical(pattern.n, pattern.nonzeros)))
            exact = _exact_if_faster(pattern, limit := max(share * guess / EASY_MATRIX, TRIVIAL_WORK))
    if exact is None:
        try:
            probing = Probing(pattern, values, product, settings.accuracy, demand, settings.seed, notes)
            if not may_be_exact or (measured := share * demand.work(probing.forecast)) <= limit:
                return probing
            if (exact := _exact_if_faster(pattern, measured)) is None:
                return probing
            probing.close()
        except (DoesNotFit, Unresolved):
            if not may_be_exact or (exact := _exact_if_faster(pattern, math.inf)) is None:
                raise
    notes.progress("factoring")
    exact.refactor(values)
    return exact
