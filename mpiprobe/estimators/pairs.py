"""What a single pair of rows can hide from an error bar.

Rows i and j of one color add ±(Fᵢⱼ + Fⱼᵢ) to a replicate, where F = f(B). If r replicates happen to draw one
sign, which has the chance 2¹⁻ʳ, that term is in their mean but not in their spread. A polynomial p of low
degree has no entry between rows of one color, so with R = F − p(B),

    |Fᵢⱼ| = |Rᵢⱼ| ≤ ‖row i of R‖ ≤ ‖R‖.

The last is known beforehand. Where it is too large to help, the rows of R are measured.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from mpiprobe import bounds, randomness
from mpiprobe.accuracy.errorbar import Estimate, pair_margin
from mpiprobe.aliases import Array, Comm
from mpiprobe.coloring.result import Coloring
from mpiprobe.estimators import columns, start
from mpiprobe.estimators.loop import ProbingPass, Sink
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import Function
from mpiprobe.krylov.chebyshev import ChebyshevEngine
from mpiprobe.krylov.engine import Fill
from mpiprobe.krylov.expansion import Moments
from mpiprobe.krylov.quadrature import Hessenberg, Projection, Tridiagonal
from mpiprobe.krylov.stopping import Steps
from mpiprobe.parallel.collective import all_reduce, all_sum
from mpiprobe.parallel.groups import Group
from mpiprobe.planning.costs import PILOT_STEPS, Costs
from mpiprobe.problem import Problem

ROW_VECTORS = 8  # they measure a row at under a tenth of its norm once in ten million runs
ROW_STEPS, MOST_ROW_STEPS = 1.5, 4  # times those of v*f(B)v, which converges twice as fast as f(B)v
ROW_TRUNCATION = 0.05  # of the error: it is added to every row's norm, and so to a pair up to four times
HEAVY_SHARE = 0.2  # of the heaviest pair; lighter rows are measured again, without the heavy ones
RANGE_POINTS = 65  # for the range of an f that is monotone, or has one smooth turn


class _GaussianProbes(Probes):
    """Unlike signs, normal numbers cannot cancel between two equal entries of a row."""

    def fill(self, group: Group, batch: range) -> Fill:
        def fill(block: Array) -> None:
            block[:, len(batch) :] = 0.0
            for lane, replicate in enumerate(batch):
                block[:, lane] = randomness.normal(self.stream(replicate), group.ids)
            if self.weights is not None:
                block *= self.weights[:, None]
            self.deflate(group, block)

        return fill


@dataclass
class _RowNorms(Sink):
    norms: Array

    def add(self, batch: range, rows: Array, block: Array) -> None:
        parts = np.hypot.reduce(np.abs(block[:, : len(batch)]), axis=1)
        self.norms[rows] = np.hypot(self.norms[rows], parts)


def _projected_matrix(run: Projection, lane: int) -> Array:
    size = run.steps[lane]
    if isinstance(run, Hessenberg):
        return run.matrix[:size, :size]
    assert isinstance(run, Tridiagonal)
    beside = run.beta[lane, : size - 1]
    return np.diag(run.alpha[lane, :size]) + np.diag(beside, 1) + np.diag(beside, -1)


def _interpolant(f: Function, fitted: Projection, run: Projection) -> Array:
    """Return p(B)v in each lane's basis of `run`, where p matches f at the Ritz values of `fitted`.

    p = Σ cₖφₖ, where c = f(H)e₁ for the fitted H, whose recurrence defines the polynomials φₖ.
    """
    if isinstance(run, Moments):  # its polynomials are the same for every vector
        return run.of_polynomial(f, int(fitted.steps[0]) - 1)
    recurrence = _projected_matrix(fitted, 0)
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(fitted.coefficients(f)[0] / np.sqrt(fitted.squares[0]), posinf=0, neginf=0)
    result = np.zeros((len(run.steps), run.steps.max()), np.result_type(weights, recurrence))
    for lane in np.flatnonzero(run.squares):
        matrix = _projected_matrix(run, lane)
        basis = np.zeros((len(recurrence), len(matrix)), recurrence.dtype)
        basis[0, 0] = np.sqrt(run.squares[lane])
        for k in range(1, len(recurrence)):
            basis[k] = (matrix @ basis[k - 1] - recurrence[:k, k - 1] @ basis[:k]) / recurrence[k, k - 1]
        result[lane, : len(matrix)] = weights @ basis
    return result


class PairGuard:
    """For the quantities of one reduction of one problem. All calls are collective."""

    def __init__(self, reduction: Reduction, problem: Problem) -> None:
        self.reduction, self.problem, self.context = reduction, problem, reduction.context
        self._box = problem.spectrum.box(reduction.functions) if problem.spectrum else problem.region()
        self._residuals: dict[int, Array] = {}
        self._rows: dict[tuple[int, int], Array] = {}
        self.isolated: Array | None = None

    def isolate(self, rows: Array) -> None:
        """From now on, the rows of this mask have colors of their own, and so no pairs."""
        self.isolated = rows if self.isolated is None else rows | self.isolated
        self._rows.clear()

    def _degree(self, distance: int, method: str) -> int:
        """Return the highest degree of a p that joins no rows of one color, or -1 if there is none."""
        problem, entries = self.problem, self.problem.operator.entries
        if problem.deflated or problem.nullspace or problem.stretch:  # they fill in even the identity
            return -1
        if entries is None or entries.pattern != problem.graph.pattern:  # B is not on the graph
            distance = 0
        return max(
            (min(distance, 1) if method == "greedy+hubs" else distance) - self.reduction.extra_degree, -1
        )

    @cached_property
    def _decays(self) -> list[list[bounds.Decay]]:
        """Bound each function's decay. A sweep has hundreds, and ellipses are slow and seldom better."""
        return [
            bounds.decays_by_chebyshev(f, self._box) or bounds.decays_by_ellipses(f, self._box)
            for f in self.reduction.functions
        ]

    @cached_property
    def _ranges(self) -> Array:
        """Bound |f|, and the distance of f from the best constant, for each function."""
        ranges, spectrum = np.full((len(self.reduction.functions), 2), np.inf), self.problem.spectrum
        for k, f in enumerate(self.reduction.functions):
            if spectrum is not None and f.monotone and not spectrum.surrounds_pole(f):
                with np.errstate(all="ignore"):
                    values = f(np.linspace(self._box.left, self._box.right, RANGE_POINTS))
                    middle = (values.max() + values.min()) / 2
                    ranges[k] = np.abs(values).max(), np.abs(values - middle).max()
        return np.where(np.isnan(ranges), np.inf, ranges)

    def _norms(self, degree: int) -> Array:
        if isinstance(engine := self.problem.operator, ChebyshevEngine):
            disc = engine.tuning.basis
            return np.array([disc.distance_from_polynomials(f, degree) for f in self.reduction.functions])
        if degree < 0:
            return self._ranges[:, 0]
        norms = [min((decay.beyond(degree) for decay in own), default=math.inf) for own in self._decays]
        return np.fmin(norms, self._ranges[:, 1])

    def residuals(self, distance: int, method: str = "") -> Array:
        """Return a bound on ‖R‖ for each quantity, which is infinite if none is known."""
        if self.reduction.polynomial is not None:  # that is p, and only R is probed
            return np.array([self.reduction.polynomial.residual])
        if (degree := self._degree(distance, method)) not in self._residuals:
            norms = self._norms(degree) * (
                1 if self.problem.stretch is None else self.problem.stretch.most**2
            )
            self._residuals[degree] = self.reduction.residual_norms(self.problem, norms)
        return self._residuals[degree]

    def is_harmless(self, coloring: Coloring, replicates: int, estimate: Estimate) -> bool:
        """Return whether the bound on ‖R‖ keeps every pair within the error."""
        hidden = pair_margin(replicates) * self.residuals(coloring.distance, coloring.method)
        return self.context.comm.bcast(bool(np.all(hidden <= estimate.error)))

    def work(self, steps: float) -> float:
        """Return the cost of `measure` when each probing vector takes `steps` steps."""
        return ROW_VECTORS * Costs(self.problem.operator, True).vector(ROW_STEPS * steps)

    def _row_norms(self, f: Function, degree: int, steps: Steps, weights: Array | None) -> Array:
        """Measure this rank's row norms of R·diag(weights), as the root mean square of Rg for normal g."""
        context, problem, count = self.context, self.problem, self.problem.graph.count
        if self.isolated is not None:
            weights = ~self.isolated * (1.0 if weights is None else weights)
        basis = None if problem.deflated is None else problem.deflated.basis
        labels, sink = np.zeros(count, np.int32), _RowNorms(np.zeros(count))
        probes = _GaussianProbes(labels, 1, context.options.seed, weights, basis, randomness.PAIRS)
        groups, polynomial = start.pilot_groups(context, problem, True), None
        if degree >= 0:  # p comes from a vector of its own, or it would fit the very entries that are sought
            fill = probes.held_by(groups.group).fill(groups.group, range(ROW_VECTORS, ROW_VECTORS + 1))
            run = next(groups.recurrence.grow(fill, 1, [degree + 1]))
            polynomial = partial(_interpolant, f, context.comm.bcast(run))
        solver = start.solver_for(problem, [f], True, steps)
        probing = ProbingPass(context, problem, groups, probes, solver, sink, False, polynomial, patient=True)
        probing.advance(ROW_VECTORS, "looking for heavy pairs of rows", finish=True)
        return (sink.norms + np.hypot.reduce(probing.outcome.errors[:, 0])) / math.sqrt(ROW_VECTORS)

    def measure(
        self, coloring: Coloring, replicates: int, estimate: Estimate, steps: int
    ) -> tuple[Array, Array]:
        """Return a sampling error that covers the heaviest pair, and a mask of the rows that widen it.

        Of several functions, the one that is least like a polynomial is measured, and speaks for all.
        """
        reduction, problem, comm = self.reduction, self.problem, self.context.comm
        degree = self._degree(coloring.distance, coloring.method)
        residuals = self.residuals(coloring.distance)
        errors, hardest = np.maximum(estimate.error, np.finfo(float).tiny), 0
        if len(reduction.functions) > 1:
            hardest = comm.bcast(int(np.lexsort((estimate.deviation, residuals / errors))[-1]))
        measured = slice(hardest, hardest + 1) if len(reduction.functions) > 1 else slice(None)
        if (degree, hardest) not in self._rows:
            with np.errstate(divide="ignore"):
                each = errors[measured] / reduction.residual_norms(problem, np.ones(1))
            known = problem.spectrum.steps if problem.spectrum else 0
            most = max(MOST_ROW_STEPS * max(steps, known), PILOT_STEPS)
            most = min(most, columns.MOST_STEPS, problem.operator.most_steps)
            # p(B)g takes degree + 1 steps, and the error is that of the step before the last.
            fitted = min(degree, MOST_ROW_STEPS * steps, most - 2)
            first = min(max(steps, fitted + 2), most)
            tolerance = comm.bcast(ROW_TRUNCATION * each.min() / math.sqrt(problem.n))
            limits = Steps(most, first, [tolerance], growth=problem.operator.check_growth())
            of_f = partial(self._row_norms, reduction.functions[hardest], fitted, limits)
            self._rows[degree, hardest] = np.nan_to_num(reduction.row_norms(problem, of_f), nan=np.inf)
        norms, hermitian = self._rows[degree, hardest], reduction.is_hermitian and problem.matrix.hermitian
        with np.errstate(over="ignore"):
            shares = pair_margin(replicates) * norms / errors[measured]
            paired = ~_has_no_pair(comm, coloring, norms[:, 0] if hermitian else None)
            worst = all_reduce(comm, shares[paired].max(axis=0, initial=0.0), MPI.MAX)
            heavy = (shares > HEAVY_SHARE * worst)[:, worst > 1].any(axis=1)
            sampling = np.where(worst > 1, worst * errors, estimate.sampling)
        return sampling, heavy if self.isolated is None else heavy & ~self.isolated


def _has_no_pair(comm: Comm, coloring: Coloring, norms: Array | None) -> Array:
    """Mark the rows alone in their color, and given a Hermitian R's `norms`, each color's heaviest.

    Its terms are in its partners' rows as well.
    """
    labels = coloring.labels
    assert coloring._sizes is not None
    alone = (labels < 0) | (coloring._sizes[labels] == 1)
    if norms is None:
        return alone
    heaviest = np.zeros(coloring.colors)
    np.maximum.at(heaviest, labels, norms)
    top = norms == all_reduce(comm, heaviest, MPI.MAX)[labels]
    return alone | top & (all_sum(comm, np.bincount(labels[top], minlength=coloring.colors))[labels] == 1)
