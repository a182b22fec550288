"""What becomes of the probes, and the simplest case of that, a trace."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mpiprobe.accuracy.apriori import AprioriBound, Target
from mpiprobe.accuracy.errorbar import SAFE_REPLICATES, Estimate, by_color, pair_margin, sampling_error
from mpiprobe.accuracy.polynomial import Polynomial
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.readouts import Readout
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import EPSILON, Function
from mpiprobe.parallel.collective import all_norm, all_sum
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

LONG_SUM_ERROR = 4e-12  # relative; a sum of n terms can lose nε, but long ones are added in parts
EIGENPAIR_ERROR = 1e-11  # relative, of f at a deflated eigenvalue


class Reduction(ABC):
    """The quantities wanted of the functions, and how a pass adds up to them.

    All methods but `add` and `arrays` are collective.
    """

    target: Target
    products = True  # whether it needs f(B)v, and not only v*f(B)v
    keeps_projections = False
    follows_arnoldi = True  # as for a Sink
    needs_decay = False  # whether it relies on the decay of f(B), which a factor or deflation would spoil
    is_entrywise = False  # whether it wants numbers of single rows, and not sums over all
    may_sample = False  # whether samples of the diagonal serve it as well as f(B)v
    shown: int | None = None  # the quantity in a result's history, if not the one that is least accurate
    reach = 1  # the coloring's distance over the one asked for
    span: tuple[int, int] | None = None  # this rank's first index and count of the result, if not A's rows
    spare = 0.0  # the bytes that it needs on a rank
    # A quantity is a sum over the rows of some matrix M, which is S·f(B)·S unless a subclass says otherwise.
    support: Array | None = None  # marks this rank's rows of M that are not zero, if some are
    exact_support: Array | None = None  # marks a row for each vector, if fewer than these give it exactly
    extra_degree = 0  # M is as sparse as f(B) would be with this many more powers of B
    is_hermitian = True  # whether M is, if B is
    residuals: Array | float = 0.0  # bounds on the norm of the part of M that the present coloring misses
    least_deviation = 0.0  # of a replicate, as known from the spectrum
    polynomial: Polynomial | None = None  # a part of f whose trace is known, and which is not sampled

    def __init__(self, context: Context, functions: Sequence[Function]) -> None:
        self.context, self.comm, self.functions = context, context.comm, functions

    @property
    def name(self) -> str:
        """A checkpoint is refused if it has another name."""
        return self.target

    @cached_property
    def probed_rows(self) -> int | None:
        """Return how many vectors one color a row takes, if not all."""
        support = self.support if self.exact_support is None else self.exact_support
        return None if support is None else int(all_sum(self.comm, support.sum()))

    def adopt(self, problem: Problem) -> None:  # noqa: B027
        """Learn of the problem to be solved: as it is posed, and again once it is prepared."""

    def is_derivative(self, problem: Problem) -> bool:
        """Return whether its numbers of an inverse can be read from the derivative of log det A."""
        return False

    def readout(self, problem: Problem) -> Readout:
        """Return what takes such numbers from a backward pass."""
        raise NotImplementedError

    def reserve(self, problem: Problem, distance: int) -> None:  # noqa: B027
        """Before the coloring is made, refuse a distance whose output would not fit."""

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        """Start afresh with this coloring."""
        weights = None if self.products else problem.scaling
        basis = None if problem.deflated is None else problem.deflated.basis
        self.coloring, self.probes = coloring, Probes(coloring.labels, coloring.colors, seed, weights, basis)
        return self.probes

    def add(self, batch: range, rows: Array, block: Array) -> None:  # noqa: B027
        """Take a batch of products, as a Sink does. It is called only if `products` is true."""

    def settle(self, vectors: range) -> None:  # noqa: B027
        """Finish with some batches, as a Sink does."""

    def arrays(self) -> dict[str, Array]:
        """Return what a checkpoint holds beside the pass's ledger. The keys are part of its format."""
        return {}

    def restore(self) -> None:  # noqa: B027
        """Read `arrays` back, after `begin`."""

    def tolerance(self, value: Array | None) -> Array:
        """Return each quantity's tolerance, infinite if any error will do. `value` is None until known."""
        return self.context.accuracy.tolerance(np.zeros(1) if value is None else value)

    def step_tolerances(self, tolerance: Array, problem: Problem) -> Array:
        """Return the tolerances of Steps that keep each quantity's truncation error under `tolerance`."""
        return tolerance / (problem.heaviest() * np.sqrt(problem.n))

    def fewest_replicates(self, errors: Array) -> int:
        """If it needs more than any error bar does. `errors` are those so far, in tolerances."""
        return 0

    def residual_norms(self, problem: Problem, of_functions: Array) -> Array:
        """Return the norm of M for each quantity, if f(B) is replaced by matrices of these norms."""
        return problem.heaviest() * of_functions

    def row_norms(self, problem: Problem, measure: Callable[[Array | None], Array]) -> Array:
        """Return the row norms of M as a column. `measure` gives those of f(B) with weighted columns."""
        return (measure(problem.scaling) * problem.scales())[:, None]

    def apriori_errors(self, known: Sequence[AprioriBound], distance: int, steps: int) -> Array:
        """Return the errors from probing and from truncation at a fixed distance, for all quantities."""
        probing = [bound.probing(self.target, distance, self.coloring) for bound in known]
        return np.array([probing, [bound.krylov(self.target, steps) for bound in known]])

    @abstractmethod
    def estimate(self, probing: ProbingPass) -> Estimate: ...

    def completed(self, estimate: Estimate, n: int) -> Estimate:
        """Add the other quantities, if a direct method or an older checkpoint gave only the first."""
        return estimate

    def finish(self, estimate: Estimate) -> Estimate:
        """Complete the output, once the pass is over."""
        return estimate

    def _sampling_error(self, values: Array) -> tuple[Array, Array]:
        if self.coloring.is_exact:
            return np.zeros(values.shape[1]), np.zeros(values.shape[1])
        return sampling_error(values, self.coloring.colors, self.residuals, self.least_deviation)


class Trace(Reduction):
    """The trace of each function."""

    target: Target = "trace"
    products = False

    def step_tolerances(self, tolerance: Array, problem: Problem) -> Array:
        return tolerance / (
            problem.n if problem.scaling is None else all_norm(self.comm, problem.scaling) ** 2
        )

    def remainder_error(self, probing: ProbingPass, polynomial: Polynomial) -> tuple[Array, Array]:
        """Not collective. Return the sampling error and a replicate's deviation for f less a polynomial."""
        values = probing.outcome.values - polynomial.forms(probing.outcome.moments)
        return sampling_error(values, self.coloring.colors, polynomial.residual)

    def estimate(self, probing: ProbingPass) -> Estimate:
        outcome, problem, polynomial = probing.outcome, probing.problem, self.polynomial
        value, truncation, rounding, size = (
            by_color(column, self.coloring.colors)[0].sum(axis=0)
            for column in (outcome.values, outcome.errors, outcome.rounding, outcome.sizes)
        )
        if polynomial is None or self.coloring.is_exact:
            sampling, deviation = self._sampling_error(outcome.values)
        else:
            assert polynomial.trace is not None
            sampled = by_color(polynomial.forms(outcome.moments), self.coloring.colors)[0].sum(axis=0)
            value += polynomial.trace - sampled
            rounding += polynomial.rounding
            sampling, deviation = self.remainder_error(probing, polynomial)
            if (replicates := probing.done // self.coloring.colors) < SAFE_REPLICATES:
                sampling = np.maximum(sampling, pair_margin(replicates) * polynomial.residual)
        known = np.zeros(1) if problem.deflated is None else problem.deflated.values
        rounding += EIGENPAIR_ERROR * np.abs(known).sum()
        rounding += min(problem.n * EPSILON, LONG_SUM_ERROR) * (size + abs(problem.offset))
        value += problem.offset + known.sum()
        kept = None if probing.projections is None else list(probing.projections)
        return Estimate(value, sampling, truncation, rounding, size, deviation, projections=kept)
