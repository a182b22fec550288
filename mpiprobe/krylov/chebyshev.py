"""The Chebyshev engine: many polynomial recurrences in one pass over a matrix that is not Hermitian."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.functions import EPSILON, Box
from mpiprobe.kernels.chebyshev import WIDTHS, GeneralOperator, add_products
from mpiprobe.kernels.recurrence import aligned_zeros, blend, vector_bits
from mpiprobe.krylov.engine import Engine, Fill, Job, real_form
from mpiprobe.krylov.expansion import Basis, Moments
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.groups import Group
from mpiprobe.parallel.rows import Rows

ROW_WORK, ENTRY_WORK, CALL_WORK = 0.6, 0.15, 5e2  # of a step, for each vector of a full block
VECTOR_WORK = 5e4  # Python's share of a vector's set-up and checks
PRODUCT_FACTOR = 3  # f(A)v runs the recurrence twice, and adds up its vectors
CANCELLED = 4 * EPSILON  # of the center: so little is left of a diagonal entry that is equal to it


@dataclass
class Tuning:
    """The basis in use, and the steps that it took in a trial. A trial needs the engine, so they change."""

    basis: Basis
    steps: int = 0


class ChebyshevRecurrence:
    """Keeps two blocks, whatever the steps, and adds up across ranks only when it is checked.

    A complex matrix runs as the real one of twice its order. The start vectors must be real.
    """

    def __init__(self, rows: Rows, tuning: Tuning, width: int, bits: int | None = None) -> None:
        self.width, self.matvecs = max(w for w in WIDTHS if w <= width), 0
        self._comm, self._tuning, center = rows.comm, tuning, tuning.basis.center
        rows = rows.plus_diagonal(-center if center.imag else -center.real)
        noise = (rows.csr.indices == np.repeat(rows.ids, np.diff(rows.csr.indptr))) * CANCELLED * abs(center)
        data = np.where(np.abs(rows.csr.data) > noise, rows.csr.data / tuning.basis.radius, 0.0)
        rows = rows.with_data(data).without_zeros()
        csr, ghosts = rows.localized()
        self._halo, self._count, self._parts = rows.halo(ghosts), rows.count, 2 if rows.is_complex else 1
        if rows.is_complex:
            csr = real_form(csr)
        self._owned, self._size = csr.shape
        self._operator = GeneralOperator(csr.indptr, csr.indices, csr.data, bits or vector_bits()[0])
        self._storage: dict[str, Array] = {}

    def _block(self, name: str, width: int) -> Array:
        if name not in self._storage:
            self._storage[name] = aligned_zeros(self._size, self.width).reshape(-1)
        return self._storage[name][: self._size * width].reshape(self._size, width)

    def _start(self, fill: Fill, lanes: int) -> Array:
        x = self._block("x", next(w for w in WIDTHS if w >= lanes))
        if self._parts == 1:
            fill(x[: self._owned])
        else:
            vectors = np.empty((self._count, x.shape[1]))
            fill(vectors)
            x[: self._owned : 2], x[1 : self._owned : 2] = vectors, 0.0
        return x

    def _run(self, x: Array, bases: Sequence[Basis], rates: Any = 1.0) -> Iterator[tuple[Array, Array]]:
        """Yield each block Pₖx/rateᵏ for k = 1, 2, …, with this rank's part of its squared lengths."""
        lanes, y = len(bases), self._block("y", x.shape[1])
        scale, shift, kappa = np.array([(one.scale, one.shift, one.kappa) for one in bases]).T
        factors = aligned_zeros(3, x.shape[1])
        factors[:2, :lanes] = 1 / (scale * rates), -shift / (scale * rates)
        squares = aligned_zeros(1, x.shape[1])[0]
        y[: self._owned] = 0.0
        for k in count(1):
            if self._comm.size > 1:
                whole_rows = x.reshape(-1, self._parts * x.shape[1])
                self._halo.gather(whole_rows[: self._count], out=whole_rows[self._count :])
            if k in (2, 3):  # P₀ is 2
                factors[2, :lanes] = -(4 - k) * kappa / rates**2
            squares[:] = 0.0
            self._operator.step(x, y, factors, squares)
            self.matvecs += lanes
            yield y, squares
            x, y = y, x

    def trial(self, start: Array, bases: Sequence[Basis], rates: Array) -> Iterator[Array]:
        """Yield ‖Pₖv‖/rateᵏ in each basis for k = 1, 2, …. This rank has the part `start` of v."""

        def fill(block: Array) -> None:
            block[:] = start[:, None]

        for _, squares in self._run(self._start(fill, len(bases)), bases, rates):
            whole = all_sum(self._comm, squares[: len(bases)])
            yield np.sqrt(np.nan_to_num(whole, nan=np.inf, posinf=np.inf))

    def grow(self, fill: Fill, lanes: int, schedule: Iterable[int]) -> Iterator[Moments]:
        basis, x = self._tuning.basis, self._start(fill, lanes)
        self._again, width = (fill, [basis] * lanes), x.shape[1]
        # Each vector is zero outside its color.
        places = np.flatnonzero(x[: self._owned].reshape(-1) != 0)
        values = x.reshape(-1)[places]

        def sums(block: Array, squares: Array | float) -> Array:
            """Return this rank's part of the moments, real and imaginary, and of the squared lengths."""
            found = np.zeros((3, width))
            for part in range(self._parts):
                add_products(places, values, block[part:], found[part])
            found[2] = squares
            return found

        first = all_sum(self._comm, sums(x, 0.0))[0]
        table, run = np.array([[2 * first, 0 * first, 4 * first]]), self._run(x, [basis] * lanes)
        for target in schedule:
            if news := [sums(*step) for step in islice(run, max(target + 1 - len(table), 0))]:
                table = np.concatenate([table, all_sum(self._comm, np.array(news))])
            real, imaginary, squares = table[:, :, :lanes].transpose(1, 2, 0)
            moments = real if self._parts == 1 else real + 1j * imaginary
            steps = np.full(lanes, len(table) - 1)
            yield Moments(first[:lanes], steps, np.zeros(lanes, bool), basis, moments, np.sqrt(squares))

    def combine(self, coefficients: Array) -> Array:
        if coefficients.dtype.kind == "c":
            return self.combine(coefficients.real).copy() + 1j * self.combine(coefficients.imag)
        fill, bases = self._again
        x = self._start(fill, len(bases))
        weights = np.pad(coefficients.T, ((0, 0), (0, x.shape[1] - len(bases)))).copy()
        total, ones = self._block("total", x.shape[1])[: self._owned], np.ones(x.shape[1])
        np.multiply(x[: self._owned], 2 * weights[0], out=total)
        for weight, (y, _) in zip(weights[1:], self._run(x, bases), strict=False):
            blend(total, ones, total, weight, y)
        return total if self._parts == 1 else total[::2] + 1j * total[1::2]

    def release(self) -> None:
        self._storage.clear()

    def destroy(self) -> None:
        self.release()


@dataclass(frozen=True, eq=False)
class ChebyshevEngine(Engine):
    """The operator is Z·matrix·Z⁻¹, where the diagonal Z of `balance` brings its norm within the disc.

    That changes neither the trace nor the diagonal of any function of it.
    """

    balance: Array
    tuning: Tuning

    name, most_steps, keeps_basis = "chebyshev", 20_000, False

    @property
    def box(self) -> Box:
        return self.tuning.basis.box

    @property
    def steps_seen(self) -> int:
        return self.tuning.steps

    def fingerprint(self) -> list[float]:
        return [*super().fingerprint(), float(all_sum(self.matrix.comm, self.balance.sum()))]

    def start(self, group: Group, width: int) -> ChebyshevRecurrence:
        """Collective on all groups."""
        balance = group.origin.gather(self.balance)
        return ChebyshevRecurrence(group.rows.scaled(balance, 1 / balance), self.tuning, width, group.bits)

    def step_work(self, steps: Any = 0) -> float:
        parts = 2 if self.matrix.rows.is_complex else 1
        return ROW_WORK * parts * self.matrix.n + ENTRY_WORK * parts**2 * self.matrix.nonzeros + CALL_WORK

    def vector_work(self, steps: Any, products: bool) -> Any:
        return steps * self.step_work() * (PRODUCT_FACTOR if products else 1) + VECTOR_WORK

    def check_growth(self) -> float:
        return 1.05 if self.step_work() > VECTOR_WORK else 1.15

    def columns(self, job: Job, width: int) -> int:
        """A dense start block is kept with the places of its entries."""
        return min(width, WIDTHS[-1]) * (4 + 2 * job.products)

    def matvecs(self, steps: int, products: bool) -> int:
        return steps * (1 + products)
