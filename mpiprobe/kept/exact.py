"""The exact factor as a backend. Rank 0 holds it, and factors with the cores of its node."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mpiprobe.accuracy import entries
from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import DoesNotFit, OutsideDomain
from mpiprobe.factors.cholesky import NORM_SAFETY, NORM_SAMPLES
from mpiprobe.factors.node import Node
from mpiprobe.factors.rounding import ROUNDING
from mpiprobe.kept.backend import relative_residuals, white_noise
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.whole import Whole
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_norm, all_sum
from mpiprobe.parallel.exchange import starts_of, swap
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import ProbingSummary
from mpiprobe.units import show_bytes

T = TypeVar("T")
REFINEMENTS = 2  # more never helped, since the residual is itself computed in working precision
NEGLIGIBLE_ERROR = 1e-6  # of a derivative; a bound under this is not worth sharpening
FAILURES = {
    "indefinite": (
        "the matrix is not positive definite; if it is only singular and you know its null space, give "
        "that as --nullspace"
    ),
    "singular": (
        "the matrix is singular to working precision, and so not positive definite; if you know its null "
        "space, give it as --nullspace"
    ),
}


class _Funnel:
    """Moves arrays whose first axis is split at `starts` to rank 0 and back. Calls are collective."""

    def __init__(self, comm: Comm, starts: Array) -> None:
        self._comm, counts = comm, np.diff(starts)
        self._own = np.where(np.arange(comm.size) == 0, counts[comm.rank], 0)
        self._is_alone = comm.size == 1
        self._all = counts * (comm.rank == 0)

    def gather(self, own: Array) -> Array:
        return own if self._is_alone else swap(self._comm, own, self._own, self._all)

    def scatter(self, whole: Array | None, *shape: int) -> Array:
        return swap(self._comm, np.empty((0, *shape)) if whole is None else whole, self._all, self._own)


def only_rounding(value: Array, error: Array, size: Array) -> Estimate:
    none = np.zeros(len(value))
    return Estimate(value, none, none, error, size, none)


class Exact:
    """See `Backend`. Construction gives the `forecast`, and orders the rows unless rank 0 has an `order`."""

    method = "direct"
    summary = ProbingSummary()

    def __init__(self, pattern: Pattern, order: Array | None = None) -> None:
        self._pattern, self._comm, self.matvecs = pattern, pattern.comm, 0
        self._node = Node.of(pattern.comm)
        self._rows = _Funnel(pattern.comm, pattern.rows.starts)
        self._entries = _Funnel(pattern.comm, starts_of(pattern.comm, pattern.size))
        whole = pattern.rows.gathered().csr
        self._whole: Any = self._run(lambda: Whole(whole, order))
        self.forecast, self.library = self._share(lambda: (self._whole.forecast, self._whole.library))
        self.nonzeros = int(self.forecast.fill)
        self._inverse: Array | None = None
        self._has_room = self.forecast.bytes <= memory.NEGLIGIBLE

    def _require_room(self) -> None:
        if self.forecast.bytes > (room := self._node.room()):
            raise DoesNotFit(
                f"the exact factor and its inverse need about {show_bytes(self.forecast.bytes)} of memory, "
                f"and {show_bytes(room)} is free; try --method probing"
            )
        self._has_room = True

    def _run(self, step: Callable[[], T]) -> T | None:
        if self._comm.size > 1:
            return self._node.run(step)
        try:
            return step()
        except MemoryError:
            raise DoesNotFit("the exact factor ran out of memory; try --method probing") from None

    def _share(self, step: Callable[[], T]) -> T:
        found: Any = self._run(step)
        return found if self._comm.size == 1 else self._comm.bcast(found)

    def __str__(self) -> str:
        return f"  factor   exact, with {self.nonzeros:,} nonzeros"

    def refactor(self, values: Array, product: object = None) -> None:
        if not self._has_room:
            self._require_room()
        self._values, self._inverse = values, None
        whole = self._entries.gather(values)
        found = self._share(lambda: self._whole.factor(whole))
        if isinstance(found, str):
            raise OutsideDomain(FAILURES[found])
        self._logarithm, self._inverse_trace = found

    def logdet(self) -> Estimate:
        value = self._logarithm
        error = ROUNDING * (self._pattern.n + abs(value) + self._inverse_trace)
        return only_rounding(np.array([value]), np.array([error]), np.array([abs(value)]))

    def precondition(self, block: Array) -> Array:
        whole = self._rows.gather(block)
        return self._rows.scatter(self._run(lambda: self._whole.solve(whole)), block.shape[1])

    def solve(self, block: Array, rtol: float, guess: Array | None) -> tuple[Array, Array]:
        solution = self.precondition(block)
        for refinement in range(REFINEMENTS + 1):
            residual = block - self._pattern.times(self._values, solution)
            self.matvecs += block.shape[1]
            missed = relative_residuals(self._comm, residual, block)
            if refinement == REFINEMENTS or missed.max() <= rtol:
                break
            solution += self.precondition(residual)
        return solution, missed

    def inverse(self) -> Array:
        if self._inverse is None:
            self._inverse = self._entries.scatter(self._run(lambda: self._whole.inverse()))[None]
        return self._inverse

    def _relative_error(self) -> float:
        """Of x'A⁻¹x for any x."""
        return self._share(lambda: self._whole.inverse_error())

    def gradient(self, changes: list[Array]) -> Estimate:
        """`Cholesky.invert` explains the error, and its two bounds; the sharper one takes solves."""
        pattern, inverse = self._pattern, self.inverse()[0]
        roots = np.sqrt(np.abs(inverse[pattern.diagonal]))
        bounds = (
            np.repeat(roots, np.diff(pattern.rows.csr.indptr)) * pattern.with_ghosts(roots)[pattern.columns]
        )
        sums = [(change @ inverse, np.abs(change) @ bounds) for change in changes]
        values, sizes = all_sum(self._comm, sums).T
        relative, norms = self._relative_error(), sizes.copy()
        if len(loose := np.flatnonzero(relative * sizes > NEGLIGIBLE_ERROR * np.abs(values))):
            draws = self.sample(0, NORM_SAMPLES)
            for k in loose:
                moved = pattern.times(changes[k], draws)
                square = abs(all_sum(self._comm, np.vdot(moved, self.precondition(moved)))) / NORM_SAMPLES
                norms[k] = min(sizes[k], NORM_SAFETY * np.sqrt(pattern.n * square))
        return only_rounding(values, relative * norms + ROUNDING * sizes, sizes)

    def sharpen(self, share: float) -> None:
        """Nothing is sampled."""

    def variances(self, entry_rtol: float, combinations: Rows | None, correction: Array | float) -> Estimate:
        if combinations is None:
            values = self.inverse()[0, self._pattern.diagonal]
            errors = self._relative_error() * values
        else:
            whole = combinations.gathered().csr
            table = self._run(lambda: self._whole.forms(whole))
            values, errors = _Funnel(self._comm, combinations.starts).scatter(table, 2).T
        return exact_variances(self._comm, values + correction, errors + ROUNDING * np.abs(correction))

    def sample(self, seed: int, count: int) -> Array:
        n = self._pattern.n
        draws = self._run(lambda: self._whole.colored(white_noise(seed, np.arange(n), count)))
        return self._rows.scatter(draws, count)

    def close(self) -> None:
        self._whole = self._inverse = None


def exact_variances(comm: Comm, values: Array, errors: Array) -> Estimate:
    """Collective. Return the estimate of `Backend.variances` for values whose only errors are rounding."""
    norm, error = np.array([[all_norm(comm, part)] for part in (values, errors)])
    estimate = Estimate(norm, np.zeros(1), np.zeros(1), error, norm, np.zeros(1), values)
    none = np.zeros(len(values))
    return entries.with_entries(comm, estimate, np.abs(values), (none, none, errors), none)
