"""Any function of a small matrix, by LAPACK on rank 0."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.accuracy.spectrum import SINGULAR, Spectrum
from mpiprobe.aliases import Array, Csr
from mpiprobe.errors import Declined, DeclinedAsSingular, OutsideDomain, Overflow, Singular
from mpiprobe.estimators import exact_entries as selected
from mpiprobe.estimators import exponential
from mpiprobe.estimators.pattern import Pattern
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.selected import Selected
from mpiprobe.factors.rounding import ROUNDING
from mpiprobe.functions import INV, Function
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.exact_costs import DenseForecast
from mpiprobe.planning.method import is_met, rounded
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution

ABOVE = 1.25  # times a norm
GENERAL_SAFETY = 16  # SciPy's Padé approximants have an error too, which a perturbation leaves the same


def eigenvalue_error(values: Array) -> float:
    return ROUNDING * float(np.abs(values).max())


def spectrum_of(values: Array, f: Function) -> Spectrum:
    """Return the spectrum of these sorted eigenvalues."""
    scale = abs(f.offset) + abs(f.slope) * np.abs(values).max()
    singular = np.abs(f.argument(values)).min() <= SINGULAR * scale
    low, high = float(values[0]), float(values[-1])
    return Spectrum(low, high, low, high, gap="singular" if singular else "clear")


def on_eigenvalues(f: Function, values: Array) -> tuple[Array, Array]:
    """Return f at each eigenvalue, and how far the rounding of both can have moved that."""
    at, step = f(values), eigenvalue_error(values)
    with np.errstate(all="ignore"):
        moved = np.fmax(np.abs(f(values + step) - at), np.abs(f(values - step) - at))
        return at, moved + ROUNDING * np.abs(at)


def _norm(values: Array) -> float:
    """Return the Frobenius norm, without overflow."""
    return float(la.norm(np.ravel(values), check_finite=False))


def _eigen(matrix: Array, whole: bool, null: NullSpace | None) -> tuple[Array, Array | None]:
    """Return the eigenvalues, and if `whole` the eigenvectors, without those of the null space."""
    if null is None:
        return la.eigh(matrix, driver="evd") if whole else (la.eigvalsh(matrix), None)
    # Moved above all others, they are the last.
    moved = null.along(ABOVE * la.norm(matrix, 1) * np.eye(null.n)) + matrix - np.diag(null.anchors)
    values, vectors = _eigen(moved, whole, None)
    if vectors is None:
        return values[: -null.count], None
    vectors[null.islands] = 0.0
    return values[: -null.count], vectors[:, : -null.count]


def _hermitian(matrix: Array, f: Function, whole: bool, null: NullSpace | None) -> tuple[Array, float]:
    """Return f(A), or else its eigenvalues, and the error in the Frobenius norm."""
    values, vectors = _eigen(matrix, whole, null)
    try:
        if null is not None and not null.is_complete:
            spectrum_of(values, INV).require_defined(INV)
        spectrum_of(values, f).require_defined(f)
    except OutsideDomain as error:  # scaling may yet mend a determinant or an inverse
        if f.kind in ("log", "inverse"):
            raise (DeclinedAsSingular if isinstance(error, Singular) else Declined)(error) from None
        raise
    at, errors = on_eigenvalues(f, values)
    if vectors is None:
        return at, _norm(errors)
    # Eigenvectors turn too, which counts where f is steep between two eigenvalues, as the sign is.
    step = eigenvalue_error(values) or 1.0
    turned = np.max(np.abs(np.diff(at)) * (step / np.maximum(np.diff(values), step)), initial=0.0)
    return (vectors * at) @ vectors.conj().T, _norm(errors) + float(turned) * math.sqrt(len(at))


def _general(matrix: Array, f: Function) -> tuple[Array, float]:
    """Return f(A), and by how much a perturbation several times the size of rounding moves it."""
    assert f.dense is not None
    scale = la.norm(matrix, 1)
    if f.outside(la.eigvals(matrix), scale).any():
        raise Declined(f"the matrix has an eigenvalue outside the domain of {f.name}; a shift may help")
    noise = ROUNDING * scale * np.random.default_rng(0).standard_normal(matrix.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the error says what SciPy would warn of
        try:
            result, moved = f.dense(matrix), f.dense(matrix + noise)
        except (la.LinAlgError, ValueError) as error:
            raise Declined(f"{f.name} of this matrix could not be computed: {error}") from error
    kept = result if f.is_complex or matrix.dtype.kind == "c" else result.real
    return kept, GENERAL_SAFETY * (_norm(kept - moved) + ROUNDING * _norm(kept))


def _nearby(pattern: Pattern, graph: Csr, result: Array, error: float) -> tuple[Estimate, Csr, int]:
    """Return the entries within the least distance that meets the accuracy."""
    result = (result + result.conj().T) / 2 if pattern.hermitian else result
    distances = shortest_path(abs(graph), directed=False, unweighted=True)
    kept = np.isfinite(distances) & (np.abs(result) >= pattern.drop)
    size = _norm(result) or 1.0
    squares = np.bincount(distances[kept].astype(int), np.abs(result[kept] / size) ** 2, 1)
    beyond = np.append(np.cumsum(squares[::-1])[::-1][1:], 0.0) + (_norm(result[~kept]) / size) ** 2
    tails, norms = size * np.sqrt(beyond), size * np.sqrt(np.cumsum(squares))
    enough = np.flatnonzero(tails + error <= pattern.context.accuracy.tolerance(norms))
    distance = int(enough[0]) if len(enough) else len(tails) - 1
    estimate = rounded(norms[[distance]], np.array([error]), norms[[distance]])
    entries = sp.csr_matrix(np.where(kept & (distances <= distance), result, 0))
    return replace(estimate, truncation=tails[[distance]]), entries, distance


class Dense:
    only_if_asked = False

    def __init__(self, reduction: Reduction, problem: Problem, changes: Sequence[Rows]) -> None:
        self.reduction, self.context, self.f = reduction, reduction.context, reduction.functions[0]
        self._problem, self._changes = problem, changes
        self.forecaster = DenseForecast(problem.matrix, reduction.products)
        self._null: NullSpace | None = None  # the whole of it, on rank 0
        by_series = reduction.is_entrywise and problem.nullspace is None
        self._squarings = exponential.squarings(problem.matrix, self.f) if by_series else 0
        self._relative = exponential.relative_error(self._squarings) if self._squarings else None

    @staticmethod
    def applies(reduction: Reduction, problem: Problem) -> bool:
        """SciPy's iteration for the sign of a general matrix can stop far from it."""
        f, *others = reduction.functions
        return not others and (problem.matrix.hermitian or (f.dense is not None and f.kind != "sign"))

    def _function(self, problem: Problem, whole: Csr) -> tuple[Array, float]:
        """On rank 0, return f(A), or its eigenvalues if they will do, and the Frobenius error."""
        if self._relative is not None:
            result = exponential.by_series(self.f.slope * whole, self._squarings)
            error = self._relative * _norm(result)
        elif problem.matrix.hermitian:
            result, error = _hermitian(whole.toarray(), self.f, self.reduction.products, self._null)
        else:
            result, error = _general(whole.toarray(), self.f)
        error *= problem.growth
        if not (np.isfinite(result).all() and math.isfinite(error)):
            kind = Overflow if self.f.kind == "exp" else Declined
            raise kind(f"the result overflows for {self.f.name}; scale or shift the matrix")
        return result, error

    def _evaluated(
        self, problem: Problem, whole: Csr, changes: list[Csr]
    ) -> tuple[Estimate, Array, int | None]:
        """On rank 0, return the estimate, its vector or matrix, and the distance of a matrix."""
        reduction, hermitian = self.reduction, problem.matrix.hermitian
        result, error = self._function(problem, whole)
        if isinstance(reduction, Pattern):
            return _nearby(reduction, whole, result, error)
        diagonal = result if result.ndim == 1 else result.diagonal()
        diagonal = diagonal.real if hermitian and not self.f.is_complex else diagonal
        if changes:
            values = np.array([change.multiply(result.T).sum() for change in changes])
            norms = np.array([_norm(change.data) for change in changes])
            return rounded(values, error * norms, _norm(result) * norms), diagonal, None
        if reduction.products:
            value = np.array([_norm(diagonal)])
            return rounded(value, np.array([error]), value), diagonal, None
        value, size = np.array([problem.offset + diagonal.sum()]), np.array([np.abs(diagonal).sum()])
        error = math.sqrt(problem.n) * error + ROUNDING * abs(problem.offset)
        return rounded(value, np.array([error]), size), diagonal, None

    def _selected(self, problem: Problem, chosen: Selected) -> Estimate:
        whole, wanted = problem.matrix.rows.gathered().csr, selected.gathered(chosen, self._null)
        return chosen.exactly(
            self.forecaster.node.run(
                lambda: selected.from_dense(chosen, wanted, *self._function(problem, whole), self._relative)
            )
        )

    def _dealt(self, problem: Problem) -> tuple[Estimate, int | None]:
        """Do as `_evaluated`, and deal the rows of the vector or matrix to the ranks."""
        reduction, comm, layout = self.reduction, self.context.comm, problem.matrix.rows
        whole, *changes = (rows.gathered().csr for rows in (layout, *self._changes))
        found = self.forecaster.node.run(lambda: self._evaluated(problem, whole, changes))
        estimate, distance = comm.bcast(found and (found[0], found[2]))
        if reduction.products and not changes:
            ends = zip(layout.starts[:-1], layout.starts[1:], strict=True)
            own = comm.scatter([found[1][begin:end] for begin, end in ends] if found else ())
            is_matrix = isinstance(reduction, Pattern)
            estimate = (
                replace(estimate, entries=layout.holding(own)) if is_matrix else replace(estimate, vector=own)
            )
            if self._relative is not None:
                estimate = replace(estimate, entry_errors=self._relative * own)
                if lost := int(all_sum(comm, np.count_nonzero(own < np.finfo(float).tiny))):
                    self.context.notes.add(f"{lost:,} of the entries are too small to be told from zero")
        return reduction.completed(estimate, problem.n), distance

    def solve(self) -> Solution:
        reduction, problem, distance = self.reduction, self._problem, None
        self.forecaster.require_room()
        self.context.notes.progress("computing with the dense matrix")
        with self.context.clock.timing("factor"):
            self._null = problem.nullspace and problem.nullspace.gathered(problem.matrix.rows)
            if isinstance(reduction, Selected):
                estimate = self._selected(problem, reduction)
            else:
                estimate, distance = self._dealt(problem)
        met = is_met(estimate, reduction.tolerance(estimate.value), problem.n)
        if not met and self.context.options.method == "auto":
            raise Declined("probing scales the matrix, and may lose less to rounding")
        return Solution(estimate, ProbingSummary(distance), "estimate", library="lapack")
