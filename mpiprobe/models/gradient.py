"""The derivatives tr(A⁻¹ dA) of a log-determinant, from one probing of A."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpiprobe.accuracy.apriori import AprioriBound, Target
from mpiprobe.accuracy.errorbar import Estimate, by_color
from mpiprobe.aliases import Array, Csr, Mat
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import INV
from mpiprobe.operators.singularity import require_plausible
from mpiprobe.operators.stored import Matrix, require_finite
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any, all_max, all_sum
from mpiprobe.parallel.rows import Rows, entry_rows, make_csr
from mpiprobe.planning import one_factor
from mpiprobe.planning.choice import solve
from mpiprobe.planning.setup import pose
from mpiprobe.problem import Problem
from mpiprobe.results import Report
from mpiprobe.runtime.context import Context, report


@dataclass(kw_only=True, repr=False)
class Gradient(Report):
    """An entry of `values` and of `errors` for each dA. An error is infinite where none is known."""

    _command = "logdet_gradient"
    values: Array
    errors: Array
    error_kind: str | None


def _rows_of(layout: Rows, change: Mat, number: int) -> Rows:
    """A dA, in the layout of A."""
    comm, n = layout.comm, layout.n
    if petsc.comm_of(change).size != comm.size:
        raise InputError(f"dA[{number}] is not on the communicator of A")
    rows = petsc.to_rows(change, comm)
    if (rows.n, rows.csr.shape[1]) != (n, n):
        raise InputError(f"dA[{number}] is {rows.n} x {rows.csr.shape[1]}, and A is {n} x {n}")
    require_finite(rows, f"dA[{number}]")
    return rows.without_zeros().resliced(layout.starts)


class _Products(Reduction):
    """v'·dA·A⁻¹v for each probe v. With a scaling S, the same for SAS and S·dA·S."""

    target: Target = "diag"
    is_hermitian = False
    follows_arnoldi = False  # the paper has no gradient, and a stored basis costs the square of the steps

    def __init__(self, context: Context, problem: Problem, changes: Sequence[Rows]) -> None:
        super().__init__(context, [INV])
        self._matrix = problem.matrix
        self._changes = [change.transposed() for change in changes]
        self._parts: list[tuple[Csr, Array, Array]] = []
        self.norms = np.empty(0)
        self._supports = [np.diff(change.csr.indptr) > 0 for change in changes]
        self._support_sizes = all_sum(self.comm, np.sum(self._supports, axis=1))
        support = np.any(self._supports, axis=0)
        self._probed_rows = int(all_sum(self.comm, support.sum()))
        if 0 < self._probed_rows < problem.n and not context.is_fixed:
            self.support = support
        graph = problem.graph
        diagonal = make_csr(np.arange(graph.count + 1), graph.ids, np.ones(graph.count), graph.n)
        allowed = graph.with_data(np.ones(graph.csr.nnz)).csr + diagonal
        self._on_graph = [self._lies_on(allowed, change) for change in self._changes]
        if not all(self._lies_on(diagonal, change) for change in self._changes):
            self.extra_degree = 1 if all(self._on_graph) else problem.n

    def _lies_on(self, pattern: Csr, change: Rows) -> bool:
        return not all_any(self.comm, change.csr.multiply(pattern).nnz < change.csr.nnz)

    def _scale_changes(self, problem: Problem) -> None:
        """Scale the changes once, and bound their 2-norms."""
        if len(self.norms):
            return
        if (scaling := problem.scaling) is not None:
            self._changes = [change.scaled(scaling, scaling) for change in self._changes]
        sums = [
            [all_max(self.comm, abs(rows.csr).sum(axis=1), 0.0) for rows in (change, change.transposed())]
            for change in self._changes
        ]
        self.norms = np.sqrt(sums).prod(axis=1)

    def begin(self, problem: Problem, coloring: Coloring, seed: int | None) -> Probes:
        self._scale_changes(problem)
        # For each vector, the sum of each dA's terms, and then that of their sizes.
        self._parts, self._sums = [], np.zeros((0, 2 * len(self._changes)), complex)
        for change in self._changes:
            local, ghosts = change.localized()
            labels = np.concatenate([coloring.labels, change.halo(ghosts).gather(coloring.labels)])
            self._parts.append((local, labels, np.concatenate([change.ids, ghosts])))
        counts = [np.bincount(coloring.labels[rows], minlength=coloring.colors) for rows in self._supports]
        self._lengths = np.sqrt(all_sum(self.comm, np.array(counts))).T
        return super().begin(problem, coloring, seed)

    def _make_room(self, vectors: int) -> None:
        if vectors > len(self._sums):
            self._sums = np.pad(self._sums, ((0, vectors), (0, 0)))

    def add(self, batch: range, rows: Array, block: Array) -> None:
        self._make_room(batch.stop)
        sums = self._sums[batch.start : batch.stop]
        for k, (local, labels, ids) in enumerate(self._parts):
            part = local[rows]
            places, colors = entry_rows(part), labels[part.indices]
            for replicate, lanes in self.probes.lanes(batch):
                hits = np.flatnonzero(lanes[colors] >= 0)
                lane, signs = lanes[colors[hits]], self.probes.signs(replicate, ids[part.indices[hits]])
                terms = part.data[hits] * block[places[hits], lane] * (1 if signs is None else signs)
                sums[:, k] += np.bincount(lane, terms.real, len(batch))
                sums[:, len(self._parts) + k] += np.bincount(lane, np.abs(terms), len(batch))
                if terms.dtype.kind == "c":
                    sums[:, k] += 1j * np.bincount(lane, terms.imag, len(batch))

    def step_tolerances(self, tolerance: Array, problem: Problem) -> Array:
        self._scale_changes(problem)
        # Σ ‖v on the rows of dA‖·‖v‖ over the colors is at most this root.
        factors = self.norms * np.sqrt(self._support_sizes * float(self._probed_rows))
        each = np.broadcast_to(tolerance, factors.shape)[factors > 0] / factors[factors > 0]
        return np.array([each.min(initial=np.inf)])

    def residual_norms(self, problem: Problem, of_functions: Array) -> Array:
        self._scale_changes(problem)
        return self.norms * np.where(self.norms > 0, of_functions, 0.0)

    def row_norms(self, problem: Problem, measure: Callable[[Array | None], Array]) -> Array:
        norms, sums = measure(None if self.support is None else self.support.astype(float)), []
        for rows in (change.transposed() for change in self._changes):
            terms = np.abs(rows.csr.data) * rows.at_columns(norms)
            sums.append(np.bincount(entry_rows(rows.csr), terms, rows.count))
        return np.column_stack(sums)

    def is_real(self) -> bool:
        """Whether A and every dA are, which makes the traces real."""
        unequal = sum((rows.csr != rows.transposed().csr.conj()).nnz for rows in self._changes)
        return self._matrix.hermitian and not all_any(self.comm, unequal)

    def apriori_errors(self, known: Sequence[AprioriBound], distance: int, steps: int) -> Array:
        """If dA is on the graph of A, probing at distance d is exact for dA·p(A) of degree d − 1."""
        matrix, errors = self._matrix, []
        for local, size in zip(self._on_graph, self.norms, strict=True):
            probing = 0.0 if self.coloring.is_exact else np.inf
            if probing and local and distance:
                probing = known[0].probing("trace", distance - 1)
            krylov = np.sqrt(matrix.n) * known[0].krylov("diag", steps)
            errors.append((size * probing, size * krylov) if size else (0.0, 0.0))
        return np.array(errors).T

    def estimate(self, probing: ProbingPass) -> Estimate:
        self._make_room(probing.done)
        values, sizes = np.hsplit(all_sum(self.comm, self._sums[: probing.done]), 2)
        outcome, colors = probing.outcome, self.probes.colors
        # |v'·dA·e| ≤ ‖v on the rows of dA‖·‖dA‖·‖e‖
        truncation, rounding = (
            self.norms * (self._lengths * np.where(self._lengths, by_color(column, colors)[0], 0)).sum(axis=0)
            for column in (outcome.errors, outcome.rounding)
        )
        sampling, deviation = self._sampling_error(values)
        value, size = (by_color(terms, colors)[0].sum(axis=0) for terms in (values, sizes.real))
        return Estimate(value, sampling, truncation, rounding, size, deviation)


def gradient(context: Context, matrix: Matrix, given: Sequence[Mat]) -> Gradient:
    """Collective."""
    changes = [_rows_of(matrix.rows, change, k) for k, change in enumerate(given)]
    if context.options.constraints is not None or context.options.nullspace is not None:
        found = one_factor.gradient(context, matrix, changes)
        values = found.estimate.value
    else:
        require_plausible(matrix, INV)
        reduction = _Products(context, problem := pose(context, matrix), changes)
        found = solve(reduction, problem, changes)
        values = found.estimate.value
        values = values.real if not values.imag.any() or reduction.is_real() else values
    ran = report(context, matrix, "inv", found)
    return Gradient(values=values, errors=found.estimate.error, error_kind=found.kind, **vars(ran))
