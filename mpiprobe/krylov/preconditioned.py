"""The block engine for B = G A Gᵀ, where G comes from an incomplete Cholesky factor of A."""

import math
import sys
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.linalg import eigh_tridiagonal

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.elimination import Report, TooLarge
from mpiprobe.factors.incomplete.factor import LANES, IncompleteFactor, Measures, Settings
from mpiprobe.functions import EPSILON, Box
from mpiprobe.kernels.blocks import combine
from mpiprobe.kernels.recurrence import blend
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.krylov.engine import Engine, Job, Recurrence
from mpiprobe.krylov.lanczos import LanczosRecurrence
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.krylov.shell import ProductRecurrence, ShellEngine
from mpiprobe.operators.products import Congruent, Operator
from mpiprobe.parallel.collective import all_sum, first_found
from mpiprobe.parallel.groups import Group
from mpiprobe.planning import incomplete_costs as forecast

WIDTHS = (4, 8, 12, 16)  # a wider block is no faster for each vector: the solves are bound by arithmetic
INVERSE_ITERATIONS = 2  # each shrinks the other eigenvectors by their distance from a singular one


class PreconditionedRecurrence(LanczosRecurrence):
    """Lanczos recurrences on B, for blocks whose rows are `factor.ids`. It keeps four blocks.

    A step ends as soon as xᵀBx is known, so k steps take only 2k − 1 triangular solves.
    """

    def __init__(self, factor: IncompleteFactor, width: int = WIDTHS[-1]) -> None:
        super().__init__(max(w for w in WIDTHS if w <= max(width, WIDTHS[0])))
        self.factor = factor

    def _block(self, name: str) -> Array:
        if name not in self._storage:
            self._storage[name] = self.factor.block(self.width).reshape(-1)
        return self._storage[name][: self.factor.size * self._width].reshape(-1, self._width)

    def _start(self) -> tuple[Array, Array]:
        self._width = next(w for w in WIDTHS if w >= self._lanes)
        x, y, rows = self._block("x"), self._block("y"), self._block("u")[: len(self.factor.ids)]
        self._fill(rows)
        x[:] = y[:] = 0.0
        for slots, own in self.factor.order.slices:
            x[slots] = rows[own]
        return x, y

    def _begin_product(self, x: Array) -> Array:
        """v ← A Gᵀx. Returns this rank's part of xᵀBx."""
        self.factor.backward(x, self._block("u"))
        return self.factor.multiply(self._block("u"), self._block("v"))

    def _recur(self, x: Array, y: Array, factors: Array) -> Array:
        """Finish Bx, and make y ← a·Bx + b·x + c·y. Returns this rank's part of yᵀy."""
        self.factor.forward(v := self._block("v"))
        return combine(y, [v, x, y], factors[:3], self.factor.order.count, self.factor.bits)

    def _measure(self, x: Array, squares: Array) -> tuple[Array, Array]:
        """Return the squared lengths and Rayleigh quotients of the newest vectors."""
        squares, forms = all_sum(self.factor.comm, [squares, self._begin_product(x)])
        return squares, forms / np.where(squares > 0, squares, 1.0)

    def _first_sums(self, x: Array) -> tuple[Array, Array]:
        return self._measure(x, np.einsum("ij,ij->j", x, x))

    def _step(self, x: Array, y: Array, factors: Array) -> tuple[Array, Array]:
        return self._measure(y, self._recur(x, y, factors))

    def _total(self, width: int) -> Array:
        return self._block("total")

    def _as_vectors(self, total: Array) -> Array:
        return self.factor.unslotted(total, self._width)

    def _add_first(self, total: Array, weights: Array) -> None:
        x, y = self._start()
        ones = np.ones(self._width)
        blend(total, ones, total, weights[0], x)
        for k in range(1, len(weights)):
            self._begin_product(x)
            self._recur(x, y, self._factors[k - 1])
            self.matvecs += self._lanes
            x, y = y, x
            blend(total, ones, total, weights[k], x)


@dataclass(frozen=True, eq=False)
class PlannedEngine(BlockEngine):
    """The memory and the groups that a factor with these `settings` needs. It cannot start.

    `inner` is the engine of A itself, and the factor is made from its `matrix`.
    """

    inner: Engine
    settings: Settings

    @property
    def entries(self) -> None:
        return None

    @property
    def norm(self) -> float:
        return self.inner.norm

    def start(self, group: Group, width: int) -> Any:
        raise RuntimeError("the factor has not been made")

    def columns(self, job: Job, width: int) -> int:
        return max(min(width, WIDTHS[-1]), WIDTHS[0]) * (4 + 2 * job.products)

    def fewest_lanes(self, group_size: int) -> int:
        """No number of vectors makes it worth having several parts on a rank."""
        return 1 if group_size >= self.settings.parts else sys.maxsize

    def bytes_on_rank(self, job: Job, group_size: int, width: int) -> float:
        factor = self.settings.most_bytes * math.ceil(self.settings.parts / group_size)
        return factor + super().bytes_on_rank(job, group_size, width)

    def factored(self, group: Group, report: Report) -> "PreconditionedEngine":
        """Collective on all groups. Make the same factor in each."""
        failure: Exception | None = None
        try:
            order = Arrangement(group.rows, self.settings.parts)
            factor = IncompleteFactor(order, self.settings, False, group.bits, report)
        except (InputError, TooLarge) as caught:
            failure = caught.with_traceback(None)
        if (failure := first_found(group.world, failure)) is not None:
            raise failure
        measures = group.world.bcast(factor.measures)
        if group.count > 1 and len(set(group.world.allgather(factor.fingerprint()))) > 1:
            raise InputError(
                "the groups of ranks made different incomplete factors, since their processors or libraries "
                f"differ; use nodes of one kind, or one group with --group-size {group.world.size}"
            )
        group.rearrange(factor.ids)
        return PreconditionedEngine(self.matrix, self.inner, self.settings, factor, measures, group)


@dataclass(frozen=True, eq=False)
class PreconditionedEngine(PlannedEngine):
    """B for the `factor` of this rank's group. All groups agree on its `measures`."""

    factor: IncompleteFactor
    measures: Measures
    _group: Group

    @property
    def group(self) -> Group:
        return self._group

    @property
    def box(self) -> Box:
        reach = self.norm * self.measures.norm_squared  # ‖B‖ ≤ ‖A‖·‖G‖²
        return Box(-reach, reach)

    @property
    def rounding_unit(self) -> float:
        """A meets the vectors after Gᵀ has lengthened them, and the sums cancel that much more.

        Rounding A's entries moves log det A by at most ε‖A‖·tr A⁻¹. Quadrature allows for four times
        this unit, which is twice that.
        """
        return self.inner.rounding_unit * max(self.norm * self.measures.growth / 2, 1.0)

    def inner_ends(self) -> Array:
        if not isinstance(self.inner, ShellEngine):
            return np.full(2, self.measures.rayleigh)
        z = self.factor.noise()  # the measures are of the near matrix
        form, square = all_sum(
            self.factor.comm, [np.vdot(z, self._around(self.inner).times(z)), np.vdot(z, z)]
        )
        return np.full(2, form / square)

    def _around(self, shell: ShellEngine) -> Operator:
        return Congruent(shell.operator_on(self.group), self.factor)

    def fingerprint(self) -> list[float]:
        """It has the factor's hash too, since a rounding may decide whether an entry is dropped."""
        return [*super().fingerprint(), *map(float, self.factor.fingerprint().to_bytes(8, "little"))]

    def start(self, group: Group, width: int) -> Any:
        if isinstance(self.inner, ShellEngine):
            return ProductRecurrence(self._around(self.inner), group, width)
        return PreconditionedRecurrence(self.factor, width)

    def step_work(self, steps: Any = 0) -> float:
        return forecast.step_work(self.matrix.n, self.matrix.nonzeros, self.factor.entries)


def least_rayleigh_quotient(recurrence: Recurrence, factor: IncompleteFactor, steps: int) -> float:
    """Return the least xᵀAx/xᵀx that inverse iteration finds, x ← GᵀB⁻¹Gx. A solve takes `steps` steps."""
    x, least = factor.noise(), np.inf

    def grown(start: Array, steps: int) -> Tridiagonal:
        def fill(block: Array) -> None:
            block[:] = start

        return cast(Tridiagonal, next(recurrence.grow(fill, LANES, [steps])))

    for _ in range(INVERSE_ITERATIONS):
        run = grown(factor.apply(x), steps)
        weights = np.zeros(run.alpha.shape)
        for lane, size in enumerate(run.steps):
            nodes, vectors = eigh_tridiagonal(run.alpha[lane, :size], run.beta[lane, : size - 1])
            weights[lane, :size] = vectors @ (vectors[0] / np.maximum(nodes, EPSILON**2))
        y = recurrence.combine(weights / np.abs(weights).max(axis=1, keepdims=True)).copy()
        x = factor.apply_transpose(y)
        squares = all_sum(factor.comm, np.einsum("ij,ij->j", x, x))
        quotients = grown(y, 1)
        least = min(least, float((quotients.alpha[:, 0] * quotients.squares / squares).min()))
        x /= np.sqrt(squares)
    return least
