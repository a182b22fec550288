"""The fast way with an incomplete factor, for a log-determinant or for numbers of an inverse.

A call that names a coloring or smaller groups, or wants an inverse with a checkpoint or a null space, has its
factor in the probing loop instead.
"""

from mpiprobe.estimators.reductions import Reduction, Trace
from mpiprobe.planning.factored_inverse import FactoredInverse
from mpiprobe.planning.factored_logdet import FactoredLogdet
from mpiprobe.planning.factored_way import Factored
from mpiprobe.planning.incomplete_costs import Demand, Forecast
from mpiprobe.planning.preparation import FEWEST_MODE_ROWS
from mpiprobe.problem import Problem
from mpiprobe.runtime.schema import FactoredState


def applies(reduction: Reduction, problem: Problem) -> bool:
    """Collective. Return whether the call and its problem allow this way."""
    context, options = reduction.context, reduction.context.options
    kind = reduction.functions[0].kind
    is_determinant = type(reduction) is Trace and kind == "log"
    if (stored := context.checkpoint.stored) is not None and isinstance(stored.state, FactoredState):
        return True  # whatever groups are asked for now, since the stored vectors are this way's
    return (
        len(reduction.functions) == 1
        and problem.n >= FEWEST_MODE_ROWS
        and not problem.is_shell
        and problem.nullspace is None
        and options.coloring_name == "auto"
        and options.group_size in (None, context.comm.size)
        and options.plan.recipe is None
        and (
            is_determinant
            or (kind == "inverse" and context.checkpoint.folder is None and reduction.is_derivative(problem))
        )
    )


def factored_way(reduction: Reduction, problem: Problem, allowed: Demand, guess: Forecast) -> Factored:
    """Return the run for this reduction, which has not begun. Not collective."""
    return (FactoredInverse if reduction.products else FactoredLogdet)(reduction, problem, allowed, guess)
