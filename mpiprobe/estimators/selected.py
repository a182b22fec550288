"""Chosen numbers of F = f(A), each with an error: its entries on a pattern, or the diagonal of B·F·Bᵀ.

The probing vectors v of one replicate have Σ vvᵀ = I in the mean. So Σ (Fv)ᵢ·vⱼ estimates Fᵢⱼ, and
Σ (b·Fv)(b·v) estimates b·F·bᵀ, without bias and for any coloring. Where an inverse reaches far, a
backward pass (readouts.py) or the samples of incomplete/sampling.py estimate that with much less noise.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpiprobe import randomness
from mpiprobe.accuracy import entries
from mpiprobe.accuracy.apriori import Target
from mpiprobe.accuracy.errorbar import SAFE_REPLICATES, SKEWNESS_WEIGHT, Estimate, by_color, half_width
from mpiprobe.aliases import Array, Comm, Csr
from mpiprobe.coloring.result import Coloring
from mpiprobe.estimators import diagonal
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.readouts import (
    CombinationReadout,
    PatternReadout,
    Readout,
    gain_from_pass,
    is_within,
)
from mpiprobe.estimators.reductions import EIGENPAIR_ERROR, Reduction
from mpiprobe.estimators.vectors import Probes
from mpiprobe.factors.incomplete.sampling import FEWEST_SAMPLES, skewness
from mpiprobe.functions import Function
from mpiprobe.kernels.entries import fill, random_words
from mpiprobe.krylov.engine import Fill
from mpiprobe.operators.deflate import Eigenpairs
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.parallel.collective import all_max, all_norm, all_sum
from mpiprobe.parallel.exchange import Halo, even_starts, starts_of
from mpiprobe.parallel.groups import Group
from mpiprobe.parallel.rows import Rows, distinct, entry_rows, make_csr
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

ORTHOGONAL = 1e-6  # of a sum's terms; weights that were rounded to single precision cancel this well
NULL_SAMPLES = 2  # one random null vector may be nearly orthogonal to a combination by chance


class Selected(Reduction):
    """Its quantities are those of a Diagonal. An estimate's `vector` has this rank's numbers, in order.

    Each number is its weight times l·f(B)·r, for unit vectors l and r. The `_overlap` is the most by which
    the l that go with one probing vector can stretch its error.
    """

    shown = 0
    is_entrywise = True
    wanted: Rows
    _weights: Array
    _classes: Array  # numbers of different classes have independent errors
    _overlap = 1.0

    def __init__(self, context: Context, f: Function, wanted: Rows, count: int) -> None:
        super().__init__(context, [f])
        self.wanted, self._starts = wanted, starts_of(self.comm, count)
        self.span = int(self._starts[self.comm.rank]), count
        self._pieces: list[tuple[range, Array, Array]] = []
        self._is_positive = self._is_sampled = False
        self._small_size: float | None = None  # in f(B); few are smaller

    @property
    def name(self) -> str:
        rows, csr = self.wanted, self.wanted.csr
        places = (entry_rows(csr).astype(np.int64) + rows.first) * csr.shape[1] + csr.indices
        words = random_words(0, (random_words(0, places) ^ csr.data.view(np.uint64)).view(np.int64))
        return f"{self.target} of {self._starts[-1]} numbers, {all_sum(self.comm, words.sum()):016x}"

    def _probe_only(self, rows: Array) -> int:
        """Leave the other rows out of the probing vectors. Returns how many remain."""
        self._probed = int(all_sum(self.comm, rows.sum()))
        self.support = rows if self._probed < self.wanted.csr.shape[1] else None
        return self._probed

    def adopt(self, problem: Problem) -> None:
        self._is_positive = diagonal.is_positive(problem, self.functions[0])
        self._is_sampled = problem.sampler is not None

    def tolerance(self, value: Array | None) -> Array:
        return diagonal.tolerances(self.context.accuracy, value, self._is_positive)

    def _heaviest(self) -> float:
        return all_max(self.comm, self._weights) or 1.0

    def _share(self) -> float:
        """Return how much of the 2-norm of all vectors' errors to allow for one number; see share_of_norm."""
        return min(1.0, entries.PEAK * self._overlap / math.sqrt(self._starts[-1]))

    def step_tolerances(self, tolerance: Array, problem: Problem) -> Array:
        if self._small_size is None:  # in a pilot, the relative tolerance of the steps must do
            return np.zeros(1)
        each = tolerance[1] * self._small_size / self._share() if tolerance[1] < math.inf else math.inf
        whole = tolerance[0] / (self._heaviest() * self._overlap)
        return np.array([min(whole, each) / math.sqrt(self._probed)])

    def fewest_replicates(self, errors: Array) -> int:
        """One entry of F can spoil many numbers, so the replicates must be enough to expose it."""
        return FEWEST_SAMPLES if self._is_sampled else SAFE_REPLICATES

    def residual_norms(self, problem: Problem, of_functions: Array) -> Array:
        return np.zeros(2)

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        self._rows = problem.graph.count
        kind = complex if self.functions[0].is_complex or problem.matrix.rows.is_complex else float
        # The first replicate, the sums of the others' deviations from it and of their squares, and the
        # part of the present one that is done.
        self._sums = np.zeros((4, len(self._weights)), kind)
        return super().begin(problem, coloring, seed)

    def add(self, batch: range, rows: Array, block: Array) -> None:
        self._pieces.append((batch, rows, block))

    @abstractmethod
    def _gather(self, replicate: int, lanes: Array, block: Array, terms: Array) -> None:
        """Add to the `terms` what the products in the `lanes` of the block contribute."""

    def _choose_unit(self) -> None:
        """Choose from the first replicate a unit in which squares of deviations stay in range."""
        self._unit = all_max(self.comm, np.abs(self._sums[0]), 0.0) or 1.0

    def settle(self, vectors: range) -> None:
        first, deviations, squares, present = self._sums
        block = np.empty((self._rows, len(vectors)), first.dtype)
        for batch, rows, piece in self._pieces:
            block[rows, batch.start - vectors.start : batch.stop - vectors.start] = piece[:, : len(batch)]
        self._pieces.clear()
        for replicate, lanes in self.probes.lanes(vectors):
            self._gather(replicate, lanes, block, present)
            if lanes[-1] < 0:
                break
            if replicate:
                present -= first
                deviations += present
                squares += np.abs(present / self._unit) ** 2
            else:
                first[:] = present
                self._choose_unit()
            present[:] = 0

    def arrays(self) -> dict[str, Array]:
        return {"selected": np.ascontiguousarray(self._sums.T)}

    def restore(self) -> None:
        first = int(starts_of(self.comm, len(self._weights))[self.comm.rank])
        self._sums[:] = self.context.checkpoint.read("selected", first, len(self._weights)).T
        self._choose_unit()

    @abstractmethod
    def _deflated_part(self, pairs: Eigenpairs) -> Array:
        """Return what these eigenpairs add to each number."""

    def _judged(self, values: Array, *others: Array) -> tuple[Array, ...]:
        """Return the sizes that judge the wanted numbers, those numbers, and the `others` at them."""
        return np.abs(values), values, *others

    def estimate(self, probing: ProbingPass) -> Estimate:
        """Estimate from the replicates that are whole."""
        comm, outcome, colors, unit = self.comm, probing.outcome, self.probes.colors, self._unit
        replicates, (first, deviations, squares, _) = probing.done // colors, self._sums
        errors = np.hstack([outcome.errors, outcome.rounding])[: replicates * colors]
        truncation, rounding = np.hypot.reduce(by_color(errors, colors)[0], axis=0)
        means = first + deviations / replicates
        if (pairs := probing.problem.deflated) is not None:
            means = means + self._deflated_part(pairs)
            rounding += EIGENPAIR_ERROR * np.abs(pairs.values).sum()
        spread = np.maximum(squares.real - np.abs(deviations / unit) ** 2 / replicates, 0)
        each_deviation = unit * np.sqrt(spread / max(replicates - 1, 1))
        if self._is_sampled:
            with np.errstate(all="ignore"):
                skewed = skewness((each_deviation / means) ** 2)
            each_deviation *= 1 + SKEWNESS_WEIGHT * skewed / math.sqrt(replicates)
        sizes, values, each_deviation, weights, classes = self._judged(
            self._weights * means, self._weights * each_deviation, self._weights, self._classes
        )
        with np.errstate(all="ignore"):
            in_probed = np.where(weights > 0, sizes / weights, np.inf)
        self._small_size = entries.quantile(comm, in_probed, (1 - entries.SHARE) / 2)

        heaviest, sampling, deviation = self._heaviest(), np.zeros(1), np.zeros(1)
        each_sampling = each_deviation
        if not self.coloring.is_exact:
            variances = np.bincount(classes, (each_deviation / (unit * heaviest)) ** 2, colors)
            counts = np.full(colors, replicates)
            widths = half_width(all_sum(comm, variances.astype(float))[:, None], counts, of_norm=True)
            sampling, deviation = np.array(widths) * unit * heaviest
            each_sampling = entries.half_widths(each_deviation, replicates, np.array([replicates - 1]))
        value, parts = np.array([all_norm(comm, values)]), np.array([[truncation], [rounding]])
        truncations, roundings = heaviest * self._overlap * parts
        with np.errstate(invalid="ignore"):
            each = np.where(weights > 0, self._share() * parts * weights, 0.0)
        if (sampler := probing.problem.sampler) is not None:
            shares = np.array([[sampler.bias], [probing.problem.inverse_rounding()]])
            (truncations, roundings), each = shares * value, shares * sizes
        estimate = Estimate(value, sampling, truncations, roundings, value, deviation, values)
        return entries.with_entries(comm, estimate, sizes, (each_sampling, *each), each_deviation)

    def exactly(self, table: Array | None) -> Estimate:
        """Deal out rank 0's table, whose columns are the numbers, their rounding errors and their sizes."""
        values, errors, sizes = self.comm.scatter(
            () if table is None else np.split(table, self._starts[1:-1])
        ).T
        value, rounding = np.array([[all_norm(self.comm, part.copy())] for part in (values, errors)])
        estimate = Estimate(value, np.zeros(1), np.zeros(1), rounding, value, np.zeros(1), values.copy())
        none = np.zeros(len(values))
        return entries.with_entries(self.comm, estimate, sizes.real, (none, none, errors.real), none)


class OnPattern(Selected):
    """The entries on a pattern, in the layout of A. An entry is judged against √|fᵢᵢ·fⱼⱼ|.

    The pattern has ones. With `hermitian` it must be symmetric, and mirror entries are averaged.
    """

    target: Target = "approx"

    def __init__(self, context: Context, f: Function, wanted: Rows, hermitian: bool) -> None:
        super().__init__(context, f, wanted, wanted.csr.nnz)
        self._hermitian, touched = hermitian, np.diff(wanted.csr.indptr) > 0
        touched[wanted.halo(distinct(wanted.csr.indices)[0]).served] = True
        self._probe_only(touched)
        self._entries = wanted.plus_diagonal(2.0 * touched)  # the diagonal is needed for judging
        self._is_wanted, self._is_diagonal = self._entries.csr.data != 2, self._entries.csr.data >= 2
        self._local, ghosts = self._entries.localized()
        self._ids, self._halo = np.concatenate([wanted.ids, ghosts]), wanted.halo(ghosts)

    def is_derivative(self, problem: Problem) -> bool:
        return is_within(self._entries, problem.matrix.rows)

    def readout(self, problem: Problem) -> Readout:
        return PatternReadout(problem.matrix.rows, self.wanted, problem.scales())

    def _with_ghosts(self, owned: Array) -> Array:
        return np.concatenate([owned, self._halo.gather(owned)])

    def _outer(self, left: Array, right: Array) -> Array:
        """Return leftᵢ·rightⱼ for each entry."""
        return np.repeat(left, np.diff(self._local.indptr)) * self._with_ghosts(right)[self._local.indices]

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        scaling = problem.scales()
        self._weights, self._labels = self._outer(scaling, scaling), self._with_ghosts(coloring.labels)
        self._classes = self._labels[self._local.indices]
        alike = make_csr(
            self._local.indptr.copy(), self._classes.copy(), np.ones(self._local.nnz), coloring.colors
        )
        alike.sum_duplicates()
        self._overlap = math.sqrt(all_max(self.comm, alike.data))
        return super().begin(problem, coloring, seed)

    def _gather(self, replicate: int, lanes: Array, block: Array, terms: Array) -> None:
        signs, rows = self.probes.signs(replicate, self._ids), np.arange(len(block))
        indices = self._local.indices.astype(np.int32, copy=False)
        fill(self._entries.indptr, indices, terms, rows, block, lanes[self._labels], signs)

    def _deflated_part(self, pairs: Eigenpairs) -> Array:
        parts = zip(pairs.values, pairs.basis.T, strict=True)
        return sum((self._outer(value * vector, vector.conj()) for value, vector in parts), np.zeros(1))

    def _averaged(self, values: Array) -> Array:
        """Average with the mirror entry, if asked to. A deviation so averaged is at least the true one."""
        if not self._hermitian:
            return values
        return (values + self.wanted.with_data(values).transposed().csr.data.conj()) / 2

    def _judged(self, values: Array, *others: Array) -> tuple[Array, ...]:
        roots = np.zeros(self.wanted.count)
        roots[self._local.indices[self._is_diagonal]] = np.sqrt(np.abs(values[self._is_diagonal]))
        sizes, values, deviations, *rest = (
            part[self._is_wanted] for part in (self._outer(roots, roots), values, *others)
        )
        return sizes, self._averaged(values), self._averaged(deviations), *rest

    def exactly(self, table: Array | None) -> Estimate:
        estimate = super().exactly(table)
        assert estimate.vector is not None
        return replace(estimate, vector=self._averaged(estimate.vector))

    def finish(self, estimate: Estimate) -> Estimate:
        assert estimate.vector is not None
        if self._is_positive:
            on_diagonal = estimate.vector[self._is_diagonal[self._is_wanted]]
            diagonal.warn_of_negatives(self.context, self.functions[0], on_diagonal)
        return estimate


class _Combiner:
    """Multiplies by a B of which each rank has some columns, as rows of Bᵀ. All calls are collective.

    The products' rows are split by `starts`. A long row of B costs a message no more than a short one.
    """

    def __init__(self, comm: Comm, transposed: Csr, starts: Array) -> None:
        reached, self._places = distinct(transposed.indices)
        self._local = make_csr(transposed.indptr, self._places, transposed.data, len(reached)).T.tocsr()
        self._halo = Halo(comm, starts, reached)
        served, count = self._halo.served, int(np.diff(starts)[comm.rank])
        self._adder = make_csr(np.arange(len(served) + 1), served, np.ones(len(served)), count).T.tocsr()
        self._whole = self._adder @ self._local if comm.size == 1 else None

    def times(self, block: Array) -> Array:
        if self._whole is not None:
            return self._whole @ block
        return self._adder @ self._halo.scatter(self._local @ block)

    def at_entries(self, owned: Array) -> Array:
        """Return for each entry the value that goes with its row of B."""
        return self._halo.gather(owned)[self._places]


@dataclass(frozen=True, kw_only=True)
class _CombinedSamples(Probes):
    """Samples are combined by these `columns`, in the layout of A, for owners with these `starts`."""

    columns: Rows
    starts: Array

    def sampled_by(self, group: Group) -> tuple[Callable[[Array], Array], Halo]:
        starts = even_starts(self.starts[-1], group.comm.size)
        combiner = _Combiner(group.comm, self.columns.fetch(group.ids), starts)
        mine = np.arange(starts[group.comm.rank], starts[group.comm.rank + 1])
        return combiner.times, Halo(group.world, self.starts, mine)


@dataclass(frozen=True, kw_only=True)
class _ColumnProbes(Probes):
    """The probing vectors are the `columns` of a matrix in the layout of A."""

    columns: Rows

    def held_by(self, group: Group) -> Probes:
        held = self.columns.holding(self.columns.fetch(group.ids).tocsc())
        return replace(super().held_by(group), columns=held)  # type: ignore[call-arg]

    def fill(self, group: Group, batch: range) -> Fill:
        def fill(block: Array) -> None:
            block[:, : len(batch)] = self.columns.csr[:, batch.start : batch.stop].toarray()
            block[:, len(batch) :] = 0.0
            self.deflate(group, block)

        return fill


class Combinations(Selected):
    """b·F·bᵀ for each row b of a real matrix. The exact way probes with those rows, if they are few."""

    target: Target = "diag"
    may_sample = True

    def __init__(self, context: Context, f: Function, combinations: Rows, layout: Rows) -> None:
        super().__init__(context, f, combinations, combinations.count)
        csr, m = combinations.csr, combinations.n
        row = entry_rows(csr).astype(np.int64) + combinations.first
        column = csr.indices.astype(np.int64)
        self._given = Rows.from_entries(self.comm, layout.starts, m, column, row, csr.data)  # Bᵀ
        if m < self._probe_only(np.diff(self._given.csr.indptr) > 0):
            self.exact_support = layout.ids < m
        self._classes = np.zeros(combinations.count, np.int32)

    def _combiner(self, data: Array) -> _Combiner:
        return _Combiner(self.comm, self._given.with_data(data).csr, self.wanted.starts)

    def adopt(self, problem: Problem) -> None:
        super().adopt(problem)
        if problem.nullspace is not None and self.functions[0].kind == "inverse":
            self._warn_of_improper(problem.nullspace)

    def is_derivative(self, problem: Problem) -> bool:
        """Samples are faster for those that the backward pass does not serve."""
        others = all_sum(self.comm, np.count_nonzero(~gain_from_pass(problem.matrix.rows, self.wanted)))
        return others <= entries.EXPECTED_MISSES * all_sum(
            self.comm, np.count_nonzero(np.diff(self.wanted.csr.indptr))
        )

    def readout(self, problem: Problem) -> Readout:
        return CombinationReadout(problem.matrix.rows, self.wanted, problem.scales())

    def _warn_of_improper(self, null: NullSpace) -> None:
        """A combination is orthogonal to the null space if its terms cancel on random null vectors."""
        streams = [randomness.stream(0, randomness.CHECK, number) for number in range(NULL_SAMPLES)]
        vectors = null.along(np.column_stack([randomness.normal(own, self._given.ids) for own in streams]))
        data = self._given.csr.data
        sums = np.abs(self._combiner(data).times(vectors))
        sizes = self._combiner(np.abs(data)).times(np.abs(vectors))
        if count := int(all_sum(self.comm, np.any(sums > ORTHOGONAL * sizes, axis=1).sum())):
            self.context.notes.warn(
                f"{count:,} of the combinations {'is' if count == 1 else 'are'} not orthogonal to the null "
                "space; such a variance holds only under the constraint that x is orthogonal to it, and is "
                "otherwise infinite, as the resistance between two components is"
            )

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        csr, ones = self._given.csr, np.ones(problem.graph.count)
        self._is_real = problem.matrix.hermitian and not self.functions[0].is_complex
        factors = problem.scales()
        factors = factors if problem.nullspace is None else factors * ~problem.nullspace.islands
        data = csr.data * factors[entry_rows(csr)]
        squares = self._combiner(data**2)
        self._weights = squares.times(ones)
        data /= squares.at_entries(np.sqrt(np.where(self._weights > 0, self._weights, 1.0)))
        sums = np.bincount(entry_rows(csr), np.abs(data), len(ones)).astype(float)
        self._overlap = math.sqrt(all_max(self.comm, self._combiner(np.abs(data)).times(sums), 1.0))
        self._unit_rows, columns = self._combiner(data), self._given.with_data(data)
        probes = super().begin(problem, coloring, seed)
        if problem.sampler is not None:
            self.probes = _CombinedSamples(**vars(probes), columns=columns, starts=self.wanted.starts)
            self._rows = self.wanted.count
        elif coloring.method == "exact" and self.exact_support is not None:
            self.probes = _ColumnProbes(**vars(probes), columns=columns)
        return self.probes

    def _gather(self, replicate: int, lanes: Array, block: Array, terms: Array) -> None:
        if isinstance(self.probes, _CombinedSamples):
            terms += block[:, lanes[0]]
            return
        colors = np.flatnonzero(lanes >= 0)
        products = self._unit_rows.times(block[:, lanes[colors[0]] : lanes[colors[-1]] + 1])
        products = products.real if self._is_real else products
        if isinstance(self.probes, _ColumnProbes):
            vectors = self.wanted.ids[:, None] == colors
        else:
            signs = self.probes.signs(replicate, self._given.ids)
            assert signs is not None
            vectors = self._unit_rows.times(signs[:, None] * (self.probes.labels[:, None] == colors))
        terms += np.einsum("ij,ij->i", products, vectors)

    def _deflated_part(self, pairs: Eigenpairs) -> Array:
        return np.abs(self._unit_rows.times(pairs.basis)) ** 2 @ pairs.values

    def exactly(self, table: Array | None) -> Estimate:
        """A variance of zero, as that of a constraint is, must not be rounded to a negative one."""
        if table is not None and self._is_positive:
            values, errors = table[:, 0].real, table[:, 1].real
            rounded = (values < 0) & (-values <= errors)
            errors[rounded] -= values[rounded]
            values[rounded] = 0.0
        return super().exactly(table)

    def finish(self, estimate: Estimate) -> Estimate:
        assert estimate.vector is not None
        if self._is_positive:
            diagonal.warn_of_negatives(self.context, self.functions[0], estimate.vector)
        return estimate
