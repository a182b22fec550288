"""The incomplete factor as a backend: its pattern, its modes, its signs and their steps stay as planned."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate, sampling_error
from mpiprobe.aliases import Array
from mpiprobe.errors import NotDefinite
from mpiprobe.estimators.readouts import CombinationReadout, DiagonalReadout, Readout, by_batch
from mpiprobe.estimators.remainder import Design, Remainder
from mpiprobe.factors.incomplete import factor as incomplete
from mpiprobe.factors.incomplete.deflated import Deflated, Multiply
from mpiprobe.factors.incomplete.derivative import Derivative, Pair
from mpiprobe.factors.incomplete.factor import IncompleteFactor
from mpiprobe.kept.backend import Breakdown, white_noise
from mpiprobe.kept.exact import exact_variances
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.variances import with_solved
from mpiprobe.kernels.blocks import weighted_sums
from mpiprobe.kernels.incomplete import BATCHES
from mpiprobe.krylov.cg import Product, conjugate_gradients
from mpiprobe.krylov.deflated import inverse_root
from mpiprobe.options import Accuracy
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_min, all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.costs import LEAST_BUDGET
from mpiprobe.planning.drop_tolerance import most_parts
from mpiprobe.planning.incomplete_costs import FitDemand, Forecast, VarianceDemand
from mpiprobe.planning.preparation import Preparation, require_nonsingular
from mpiprobe.planning.runs import finished
from mpiprobe.planning.signs import afforded, following, proved, settle
from mpiprobe.planning.variances import Variances
from mpiprobe.results import ProbingSummary
from mpiprobe.runtime.notes import Notes

TRUNCATION_SHARE = 0.02  # of the error, so that the steps still do when the parameters have moved
STALE_SHARE = 1.0  # of a gradient's sampling error; a truncation error that may be larger is measured
TYPICAL_LOGARITHM = 0.2  # how far a row of a matrix with a unit diagonal lowers the log-determinant
BUDGET_ENTRY_WORK = 5e3  # for each entry of a large matrix; an accuracy that needs more is not reached
VECTORS_SHARE = 0.2  # of the budget, for those of one evaluation
MOST_STEPS = 10_000  # of all those vectors; a matrix that needs more is small enough for the exact factor
SOLVED_COMBINATIONS = 300  # up to this many, solves take less time than backward passes
CLEARLY_NEGATIVE = -1e-3  # a Ritz value of B; one nearer to zero may be rounding


def demand_for(pattern: Pattern, values: Array, accuracy: Accuracy, evaluations: int) -> FitDemand:
    """Collective. Return what an incomplete factor is for, with a guess of the error that is allowed."""
    with np.errstate(all="ignore"):
        logarithm = all_sum(pattern.comm, np.nan_to_num(np.log(values[pattern.diagonal]), neginf=0.0).sum())
    drop = TYPICAL_LOGARITHM * pattern.n
    return FitDemand(
        float(accuracy.tolerance(max(abs(logarithm - drop), drop))),
        most_bytes=memory.USABLE * memory.room(pattern.comm) * _parts(pattern),
        most_work=max(LEAST_BUDGET / 3, BUDGET_ENTRY_WORK * pattern.nonzeros),
        evaluations=evaluations,
    )


def _parts(pattern: Pattern) -> int:
    return min(pattern.comm.size, most_parts(pattern.n, pattern.nonzeros))


class Probing:
    """See `Backend`. With a `product`, A is that operator, and the values are those of a matrix near it.

    It works on S·A·S, where S has the `scales` that give the values a unit diagonal. The estimate does not
    depend on S, so the derivative has no term for it.
    """

    method, library = "probing", "block"

    def __init__(
        self,
        pattern: Pattern,
        values: Array,
        product: Product | None,
        accuracy: Accuracy,
        demand: FitDemand,
        seed: int,
        notes: Notes,
    ) -> None:
        self._pattern, self._comm, self._notes, self._demand = pattern, pattern.comm, notes, demand
        self._preparation = Preparation(
            self._scaled(values, product),
            self._norm,
            _parts(pattern),
            seed,
            lambda value: float(accuracy.tolerance(self._offset + value)),
            retain=True,
            report=lambda done, total: notes.progress("factoring", done, total),
            multiplier=product and self._multiplier,
        )
        # A first factor that is too coarse costs little, and tells which is best.
        guess = replace(Forecast.typical(pattern.n, pattern.nonzeros), variance=0.0)
        samples = finished(self._preparation.run(demand, guess))
        self._matrix, self._factor, self._other_matvecs = samples.matrix, samples.matrix.factor, 0
        self._entries = self._factor.order.entry_halo(pattern.rows)
        self._derivative: Derivative | None = None
        self._take(samples)
        self._choose_vectors(samples)
        self._design, self.nonzeros = samples.design, self._factor.entries
        count = self._design.deep + self._design.linear
        self.summary = ProbingSummary(0, "none", 1, count, self._design.steps, "cholesky", self.nonzeros)

    def _choose_vectors(self, samples: Remainder) -> None:
        tolerance = self._preparation.tolerance
        settle(samples, TRUNCATION_SHARE * tolerance(self._factor.offset))
        left = min(VECTORS_SHARE * self._demand.most_work, MOST_STEPS * Forecast.of(self._factor).step_work())
        while design := following(samples, tolerance(float(samples.estimate().value[0]))):
            design, work = afforded(samples, design, left)
            if not work:
                break
            samples.add(design, self._go_on)
            left -= work

    def _go_on(self, done: int, total: int) -> bool:
        self._notes.progress("probing", done, total)
        return True

    def _scaled(self, values: Array, product: Product | None) -> Rows:
        pattern, diagonal = self._pattern, values[self._pattern.diagonal]
        if not all_min(self._comm, diagonal) > 0:
            raise NotDefinite(
                "the matrix is not positive definite: it has a diagonal entry that is not positive"
            )
        self._values, self._product, self._scales = values, product, diagonal**-0.5
        self._offset = math.fsum(self._comm.allgather(float(np.log(diagonal).sum())))
        self._weights = np.repeat(self._scales, np.diff(pattern.rows.csr.indptr))
        self._weights *= pattern.with_ghosts(self._scales)[pattern.columns]
        data = values * self._weights
        sums = np.add.reduceat(np.abs(data), pattern.rows.csr.indptr[:-1]) if len(data) else data
        self._norm = all_max(self._comm, sums)
        return pattern.matrix(data)

    def _times(self, block: Array) -> Array:
        self._other_matvecs += block.shape[1]
        return self._pattern.times(self._values, block) if self._product is None else self._product(block)

    def _unscaled(self, factor: IncompleteFactor, block: Array) -> Array:
        return self._scales[:, None] * factor.returned(block, block.shape[1])

    def _multiplier(self, factor: IncompleteFactor) -> Multiply:
        def multiply(u: Array, v: Array | None) -> Array:
            assert self._product is not None
            factor.share(u)
            product = self._product(x := self._unscaled(factor, u))
            if v is not None:
                v[:] = factor.brought(self._scales[:, None] * product, v.dtype)
            return np.einsum("ij,ij->j", x, product)

        return multiply

    def _take(self, samples: Remainder) -> None:
        self._samples = samples
        self._sums: dict[Design, Array] = {}
        self._in_double = self._matrix if self._matrix.dtype == np.float64 else None

    @property
    def forecast(self) -> Forecast:
        return Forecast.measured(self._factor)

    @property
    def matvecs(self) -> int:
        return self._matrix.matvecs + self._other_matvecs

    def __str__(self) -> str:
        design, modes = self._design, len(self._matrix.mode_values)
        return (
            f"  factor   incomplete, with {self.nonzeros:,} nonzeros and {modes or 'no'} coarse modes\n"
            f"  probing  {design.deep:,} vectors of {design.steps} step{'s' * (design.steps > 1)}, and "
            f"{design.linear:,} for the linear term alone"
        )

    def refactor(self, values: Array, product: Product | None = None) -> None:
        rows, matrix = self._scaled(values, product), self._matrix
        self._preparation = replace(self._preparation, rows=rows, norm=self._norm)
        try:
            self._factor.refactor(self._entries.gather(rows.csr.data))
        except incomplete.Breakdown as error:
            raise Breakdown(f"the matrix is not positive definite, or {error}") from None
        with np.errstate(all="ignore"):
            matrix.deflate(matrix.modes)
            least = float(matrix.mode_values.min(initial=1.0))
            if least > 0:
                samples = Remainder(matrix, self._norm, self._preparation.seed)
                samples.look(self._design.steps)
                least = 1.0 if proved(samples) else min(samples.least, 0.0)
        if least < CLEARLY_NEGATIVE and self._comm.bcast(self._factor.measures.variance < self._pattern.n):
            raise NotDefinite("the matrix is not positive definite")
        if not least > 0:
            raise Breakdown("the matrix is not positive definite, or the incomplete factor no longer fits it")
        samples.settle(self._design.steps)
        require_nonsingular(samples)
        self._take(samples)

    def logdet(self) -> Estimate:
        with np.errstate(all="ignore"):
            self._samples.add(self._design, self._go_on)
            estimate = self._samples.estimate()
        # A vector after the first block may yet meet an eigenvalue that is not positive.
        if not np.isfinite(estimate.value[0]):
            raise NotDefinite("the matrix is not positive definite")
        rounding = estimate.rounding + 4 * np.finfo(float).eps * abs(self._offset)
        return replace(estimate, value=estimate.value + self._offset, rounding=rounding)

    def _preconditioned(self, matrix: Deflated, block: Array) -> Array:
        result, scales = np.empty(block.shape), self._scales[:, None]
        for at in range(0, block.shape[1], matrix.width):
            part = scales * block[:, at : at + matrix.width]
            sizes = all_sum(self._comm, np.abs(part).sum(axis=0)) / self._pattern.n + np.finfo(float).tiny
            work = self._factor.brought(part / sizes, matrix.dtype)
            matrix.precondition(work)
            result[:, at : at + matrix.width] = self._factor.returned(work, part.shape[1]) * (scales * sizes)
        return result

    def _double(self) -> Deflated:
        self._in_double = self._in_double or self._matrix.in_double()
        return self._in_double

    def precondition(self, block: Array) -> Array:
        return self._preconditioned(self._double(), block)

    def solve(self, block: Array, rtol: float, guess: Array | None) -> tuple[Array, Array]:
        def precondition(residual: Array) -> Array:
            return self._preconditioned(self._matrix, residual)

        return conjugate_gradients(self._comm, self._times, precondition, block, rtol, guess)

    def _differentiated(self, design: Design, products: list[Product]) -> tuple[Array, Array]:
        """Return each batch's derivative by each entry, and that along each of the `products`.

        The factor does not follow the products, so the vectors alone estimate theirs.
        """
        forms, derivative = np.zeros((len(products), BATCHES)), None
        if design not in self._sums:
            # An interrupted pass leaves its seeds behind, so the memory is taken back only at the end.
            derivative, self._derivative = self._derivative or Derivative(self._factor), None
            derivative.restart()

        def take(pairs: list[Pair], weight: float, pooled: bool) -> None:
            if derivative is not None:
                derivative.add(pairs, weight, pooled)
            for pair in pairs if products else ():
                left, right = (self._unscaled(self._factor, images.solved) for images in pair)
                lanes = [np.einsum("ij,ij->j", left, product(right)) for product in products]
                forms[:] += weight * by_batch(np.array(lanes), pooled)

        if derivative is not None or products:
            self._samples.differentiate(design, take, self._go_on)
        if derivative is not None:
            self._sums[design], self._derivative = self._entries.collected(derivative.finish()), derivative
        return self._sums[design], all_sum(self._comm, forms)

    def inverse(self) -> Array:
        halves = self._differentiated(self._design, [])[0].T * (self._weights / 2)
        return np.array([half + self._pattern.mirrored(half) for half in halves])

    def _along(self, design: Design, changes: Sequence[Array | Product]) -> tuple[Array, Array]:
        """Return each batch's derivative along each change, and the size of its terms."""
        sums, forms = self._differentiated(design, [change for change in changes if callable(change)])
        batches, sizes = np.zeros((len(changes), BATCHES)), np.zeros(len(changes))
        batches[[callable(change) for change in changes]] = forms
        for k, change in enumerate(changes):
            if not callable(change):
                found = all_sum(self._comm, weighted_sums(sums, change, self._weights))
                batches[k], sizes[k] = found[:BATCHES], math.sqrt(found[-1])
        return batches, sizes

    def gradient(self, changes: Sequence[Array | Product]) -> Estimate:
        value, (batches, sizes) = self.logdet(), self._along(self._design, changes)
        means, (sampling, deviation) = batches.mean(axis=1), sampling_error(batches.T, 1)
        # Truncation falls like a power of the factor's misfit, so it changes that much faster than the noise.
        share = 2 * self._design.steps * value.truncation[0] / (value.sampling[0] + value.rounding[0])
        truncation = share * sampling
        if self._comm.bcast(not share <= STALE_SHARE):  # then that is no guide, and more steps measure it
            longer = Remainder(self._matrix, self._norm, self._preparation.seed)
            proved(longer)
            settle(longer, TRUNCATION_SHARE * float(value.sampling[0] + value.rounding[0]))
            better = self._along(
                replace(self._design, steps=max(longer.steps, self._design.steps + 1)), changes
            )[0]
            truncation = np.abs(better.mean(axis=1) - means) + sampling_error(better.T, 1)[0]
        relative = float(np.finfo(self._factor.elimination.dtype).eps) + value.rounding[0] / self._pattern.n
        rounding = 4 * relative * (sizes + np.abs(means)) + self._samples.mode_rounding() * np.abs(means)
        return Estimate(means, sampling, truncation, rounding, sizes, deviation)

    def sharpen(self, share: float) -> None:
        self.logdet()
        samples, done = self._samples, self._design
        deep, linear = (math.ceil(count / share**2) for count in (done.deep, done.linear))
        wanted = samples.rounded(replace(done, deep=deep, linear=linear))
        samples.add(afforded(samples, wanted, VECTORS_SHARE * self._demand.most_work)[0], self._go_on)
        self._design, self._sums = samples.design, {}
        self.summary = replace(self.summary, replicates=self._design.deep + self._design.linear)

    def variances(self, entry_rtol: float, combinations: Rows | None, correction: Array | float) -> Estimate:
        pattern = self._pattern
        wanted = pattern.rows if combinations is None else combinations
        if wanted.n <= SOLVED_COMBINATIONS:
            zeros = np.zeros(wanted.count)
            solved = with_solved(
                self, pattern, exact_variances(self._comm, zeros, zeros), combinations, np.arange(wanted.n)
            )
            assert solved.vector is not None and solved.entry_errors is not None
            return exact_variances(self._comm, solved.vector + correction, solved.entry_errors)
        readout: Readout = DiagonalReadout(self._scales)
        if combinations is not None:
            readout = CombinationReadout(pattern.rows, combinations, self._scales)
        self._derivative = None
        self._matrix.release()
        room = memory.USABLE * memory.room(self._comm) * self._preparation.parts
        demand = VarianceDemand(entry_rtol, most_bytes=room, most_work=3 * self._demand.most_work)
        run = Variances(self._preparation, demand, readout, correction, self._notes)
        estimate = finished(run.run(Forecast.measured(self._factor), self._factor))
        self._other_matvecs += run.matvecs
        return estimate

    def sample(self, seed: int, count: int) -> Array:
        matrix, noise = self._double(), white_noise(seed, self._pattern.rows.ids, count)
        for at in range(0, count, matrix.width):
            part = noise[:, at : at + matrix.width]
            matrix.lift(root := inverse_root(matrix, self._factor.brought(part)))
            part[:] = self._unscaled(self._factor, root)[:, : part.shape[1]]
        return noise

    def close(self) -> None:
        vars(self).clear()
