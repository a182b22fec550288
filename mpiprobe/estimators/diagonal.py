"""The diagonal of f(A), with an error for the whole of it and for each entry."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from mpiprobe.accuracy import entries
from mpiprobe.accuracy.apriori import Target
from mpiprobe.accuracy.errorbar import SKEWNESS_WEIGHT, Estimate, by_color, half_width
from mpiprobe.aliases import Array
from mpiprobe.coloring.result import Coloring
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.readouts import DiagonalReadout, Readout
from mpiprobe.estimators.reductions import EIGENPAIR_ERROR, Reduction
from mpiprobe.estimators.vectors import Probes
from mpiprobe.factors.incomplete.sampling import FEWEST_SAMPLES, skewness
from mpiprobe.functions import Function
from mpiprobe.options import Accuracy
from mpiprobe.parallel.collective import all_max, all_min, all_norm, all_reduce, all_sum
from mpiprobe.parallel.rows import entry_rows
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

DEFAULT_ENTRY_RTOL = 0.01
SIGN_POINTS = 257  # at which f is tried, to see whether it is positive
POOLED_ROWS = 3  # a row and its neighbors tell a variance about as well as this many independent rows
NEAR_TOLERANCE = (
    0.3  # of the entries' tolerance; a pooled variance is too rough to decide anything above this
)


def is_positive(problem: Problem, f: Function) -> bool:
    """Collective. Return whether f is positive on the spectrum of a Hermitian matrix.

    A spectrum that is only known to come near a singularity of f is taken to stay on one side of it.
    """
    if not problem.matrix.hermitian or f.is_complex:
        return False
    if f.kind == "exp":  # even where it underflows
        return True
    spectrum = problem.spectrum or problem.known_spectrum()
    low, high = spectrum.low, spectrum.high
    if f.domain != "all" and f.slope:
        pole = spectrum.pole(f)[0]
        low = max(low, pole) if pole < spectrum.inner_low or f.domain != "nonzero" else low
        high = min(high, pole) if pole > spectrum.inner_high else high
    share = np.linspace(0, 1, SIGN_POINTS)[1:-1]
    # A logarithm may be negative only very near the lower end.
    values = f(low + (high - low) * np.append(share, share**8))
    return problem.graph.comm.bcast(not np.iscomplexobj(values) and bool(np.all(values > 0)))


def tolerances(accuracy: Accuracy, value: Array | None, positive: bool) -> Array:
    """Return the tolerance for the norm of some entries of f(A), and that for the entries one by one."""
    by_default = DEFAULT_ENTRY_RTOL if positive and not accuracy.is_given else math.inf
    norm = accuracy.tolerance(0.0 if value is None else value[0])
    return np.array([norm, accuracy.entry_rtol or by_default])


def warn_of_negatives(context: Context, f: Function, values: Array) -> None:
    """Collective. Warn if numbers that must be positive have come out negative."""
    if negative := int(all_sum(context.comm, np.count_nonzero(values.real < 0))):
        cure = "a larger distance" if context.is_fixed else "a smaller --entry-rtol"
        unless = "" if f.domain == "all" else " unless the matrix is indefinite"
        context.notes.warn(
            f"{negative:,} of the entries came out negative, down to "
            f"{all_min(context.comm, values.real):.3g}, which is impossible{unless}; "
            f"their errors exceed them, and {cure} would help"
        )


class Diagonal(Reduction):
    """Its first quantity is the 2-norm, with the 2-norm of the vector's error.

    A run to an accuracy has a second, for the entries one by one; see accuracy/entries.py.
    """

    target: Target = "diag"
    shown = 0
    is_entrywise = may_sample = True

    def __init__(self, context: Context, functions: Sequence[Function]) -> None:
        super().__init__(context, functions)
        self._is_positive = self._is_sampled = False
        self._unknown: Array | bool = True  # all entries but those of islands in a null space, which are zero
        self._small_entry: float | None = None  # of f(B); few are smaller

    def adopt(self, problem: Problem) -> None:
        self._is_positive = is_positive(problem, self.functions[0])
        self._unknown = True if problem.nullspace is None else ~problem.nullspace.islands
        self._is_sampled = problem.sampler is not None
        self.is_hermitian = problem.scaling is None  # see row_norms

    def is_derivative(self, problem: Problem) -> bool:
        return True

    def readout(self, problem: Problem) -> Readout:
        return DiagonalReadout(problem.scales())

    def tolerance(self, value: Array | None) -> Array:
        return tolerances(self.context.accuracy, value, self._is_positive)

    def step_tolerances(self, tolerance: Array, problem: Problem) -> Array:
        if self._small_entry is None:  # in a pilot, the relative tolerance of the steps must do
            return np.nan_to_num(super().step_tolerances(tolerance[:1], problem), posinf=0.0)
        each = tolerance[1] * self._small_entry / entries.PEAK if tolerance[1] < math.inf else math.inf
        return np.minimum(super().step_tolerances(tolerance[:1], problem), each)

    def fewest_replicates(self, errors: Array) -> int:
        if self._is_sampled:
            return FEWEST_SAMPLES
        matters = self.context.accuracy.entry_rtol or errors[1] > NEAR_TOLERANCE
        return entries.FEWEST_REPLICATES if matters else 0

    def residual_norms(self, problem: Problem, of_functions: Array) -> Array:
        """A pair of rows spoils only two entries, which the second quantity allows."""
        return np.append(super().residual_norms(problem, of_functions), 0.0)

    def row_norms(self, problem: Problem, measure: Callable[[Array | None], Array]) -> Array:
        """The probing vectors are not scaled, so M is S²·f(B)."""
        norms = measure(None) * problem.scales() ** 2
        return np.pad(norms[:, None], ((0, 0), (0, 1)))

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        matrix, f = problem.matrix, self.functions[0]
        is_complex = f.is_complex or (matrix.rows.is_complex and not matrix.hermitian)
        # The first replicate, and the sums of the others' deviations from it and of their squares.
        self._sums = np.zeros((matrix.rows.count, 3), complex if is_complex else float)
        self._first = matrix.rows.first
        # A unit in which squares of deviations stay in range.
        sizes = np.abs(f(problem.operator.inner_ends() if problem.is_shell else matrix.diagonal))
        self._unit = all_max(self.comm, sizes[np.isfinite(sizes)], 0.0) or 1.0
        return super().begin(problem, coloring, None if self._is_sampled else seed)

    def add(self, batch: range, rows: Array, block: Array) -> None:
        labels = self.probes.labels[rows]
        for replicate, lanes in self.probes.lanes(batch):
            places = np.flatnonzero(lanes[labels] >= 0)
            values, mine = block[places, lanes[labels[places]]], rows[places]
            values = values if self._sums.dtype.kind == "c" else values.real
            if (signs := self.probes.signs(replicate, mine + self._first)) is not None:
                values *= signs
            if replicate:
                values -= self._sums[mine, 0]
                self._sums[mine, 1] += values
                with np.errstate(over="ignore"):
                    self._sums[mine, 2] += np.abs(values / self._unit) ** 2
            else:
                self._sums[mine, 0] = values

    def arrays(self) -> dict[str, Array]:
        return {"diagonal": self._sums}

    def restore(self) -> None:
        self._sums = self.context.checkpoint.read("diagonal", self._first, len(self._sums))

    def _variances(self, replicates: Array) -> Array:
        """Return the variance of one replicate of each entry of f(B), in units of `_unit` squared."""
        if self.coloring.is_exact:
            return np.zeros(len(replicates))
        _, deviations, squares = self._sums.T
        with np.errstate(all="ignore"):
            spread = np.maximum(squares.real - np.abs(deviations / self._unit) ** 2 / replicates, 0)
            return spread / np.maximum(replicates - 1, 1)

    def _norm_sampling(self, variances: Array, weights: Array, counts: Array) -> Array:
        """Return the half-width of the 2-norm of the error, and the deviation of one replicate."""
        if self.coloring.is_exact:
            return np.zeros((2, 1))
        heaviest = all_max(self.comm, weights)
        with np.errstate(all="ignore"):
            weighted = np.bincount(self.probes.labels, (weights / heaviest) ** 2 * variances, len(counts))
            widths = half_width(all_sum(self.comm, weighted.astype(float))[:, None], counts, of_norm=True)
            return np.nan_to_num(widths, nan=np.inf, posinf=np.inf) * self._unit * heaviest

    def _entry_sampling(self, problem: Problem, variances: Array, replicates: Array, fewest: int) -> Array:
        """Return the half-widths in f(B).

        Few replicates may agree by chance, so they borrow from neighbors.
        """
        if self.coloring.is_exact:
            return variances
        freedom = replicates - 1
        if fewest < entries.FEWEST_REPLICATES:
            graph = problem.graph
            sums = np.bincount(entry_rows(graph.csr), graph.at_columns(variances), graph.count)
            variances = np.maximum(variances, (variances + sums) / (1 + np.diff(graph.csr.indptr)))
            freedom = np.minimum(POOLED_ROWS * freedom, np.maximum(freedom, entries.FEWEST_REPLICATES - 1))
        return entries.half_widths(self._unit * np.sqrt(variances), replicates, freedom)

    def estimate(self, probing: ProbingPass) -> Estimate:
        outcome, problem, labels = probing.outcome, probing.problem, self.probes.labels
        errors, counts = by_color(np.hstack([outcome.errors, outcome.rounding]), self.probes.colors)
        replicates, (first, deviations, _) = counts[labels], self._sums.T
        weights = problem.scales() ** 2
        vector = weights * (first + deviations / replicates)

        heaviest = np.zeros(len(counts))
        np.maximum.at(heaviest, labels, weights)
        heaviest = all_reduce(self.comm, heaviest, MPI.MAX)
        truncation, rounding = np.hypot.reduce(heaviest[:, None] * errors, axis=0)[:, None]
        shares = entries.share_of_norm(all_sum(self.comm, np.bincount(labels, minlength=len(counts))))
        each_truncation, each_rounding = self._unknown * weights * (shares[:, None] * errors)[labels].T
        if problem.deflated is not None:
            parts, values = np.abs(problem.deflated.basis), problem.deflated.values
            vector += parts**2 @ values
            rounding += EIGENPAIR_ERROR * np.abs(values).sum()
            each_rounding += EIGENPAIR_ERROR * (parts + EIGENPAIR_ERROR) @ np.abs(values)

        variances = self._variances(replicates)
        if problem.sampler is not None:
            shares = np.array([[problem.sampler.bias], [problem.inverse_rounding()]])
            each_truncation, each_rounding = shares * np.abs(vector)
            truncation, rounding = shares * all_norm(self.comm, vector)
            with np.errstate(all="ignore"):
                skewed = skewness(variances * (self._unit * weights / vector) ** 2)
            variances *= (1 + SKEWNESS_WEIGHT * skewed / np.sqrt(replicates)) ** 2
        sampling, deviation = self._norm_sampling(variances, weights, counts)
        value = np.array([all_norm(self.comm, vector)])
        estimate = Estimate(value, sampling, truncation, rounding, value, deviation, vector)
        if self.context.is_fixed:
            return estimate
        self._small_entry = entries.quantile(
            self.comm, np.where(self._unknown, np.abs(vector) / weights, np.inf), (1 - entries.SHARE) / 2
        )
        each_sampling = (
            self._unknown * weights * self._entry_sampling(problem, variances, replicates, counts.min())
        )
        each, deviations = (each_sampling, each_truncation, each_rounding), self._unit * np.sqrt(variances)
        return entries.with_entries(self.comm, estimate, np.abs(vector), each, weights * deviations)

    def completed(self, estimate: Estimate, n: int) -> Estimate:
        if len(estimate.value) > 1 or estimate.vector is None:
            return estimate
        none, share = np.zeros(len(estimate.vector)), self._unknown * entries.share_of_norm(n)
        rounding = share * estimate.rounding if estimate.entry_errors is None else estimate.entry_errors
        each = share * estimate.sampling, share * estimate.truncation, rounding
        return entries.with_entries(self.comm, estimate, np.abs(estimate.vector), each, none)

    def finish(self, estimate: Estimate) -> Estimate:
        assert estimate.vector is not None
        if self._is_positive:
            warn_of_negatives(self.context, self.functions[0], estimate.vector)
        return estimate
