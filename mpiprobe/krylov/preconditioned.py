"""The block engine for B = G A Gᵀ, where G comes from an incomplete Cholesky factor of A."""

import math
import sys
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.linalg import eigh_tridiagonal

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.functions import EPSILON, Box
from mpiprobe.incomplete.factor import LANES, Factor, Measures, Settings, Structure, TooLarge
from mpiprobe.kernels.incomplete import recur, zero_block
from mpiprobe.kernels.recurrence import blend
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.krylov.engine import Engine, Job, Recurrence
from mpiprobe.krylov.lanczos import LanczosRecurrence
from mpiprobe.krylov.quadrature import Tridiagonal
from mpiprobe.krylov.shell import ProductRecurrence, ShellEngine
from mpiprobe.operators.products import Congruent, Operator
from mpiprobe.parallel.collective import all_any, all_sum, first_found
from mpiprobe.parallel.groups import Group
from mpiprobe.planning import incomplete_costs as forecast

WIDTHS = (4, 8, 12, 16)  # a wider block is no faster for each vector: the solves are bound by arithmetic
INVERSE_ITERATIONS = 2  # each shrinks the other eigenvectors by their distance from a singular one


class PreconditionedRecurrence(LanczosRecurrence):
    """Lanczos recurrences on B, for blocks whose rows are `factor.ids`. It keeps four blocks.

    A step ends as soon as xᵀBx is known, so k steps take only 2k − 1 triangular solves.
    """

    def __init__(self, factor: Factor, width: int = WIDTHS[-1]) -> None:
        super().__init__(max(w for w in WIDTHS if w <= max(width, WIDTHS[0])))
        self.factor = factor

    def _block(self, name: str, rows: int) -> Array:
        if name not in self._storage:
            self._storage[name] = zero_block(rows + 1, self.width).reshape(-1)
        return self._storage[name][: rows * self._width].reshape(rows, self._width)

    def _start(self) -> tuple[Array, Array]:
        self._width = next(w for w in WIDTHS if w >= self._lanes)
        count, size = len(self.factor.ids), self.factor.size
        x, y = self._block("x", count), self._block("y", count)
        self._fill(x)
        for slots, own in self.factor.slices:
            self._block("u", size)[slots] = x[own]
        return x, y

    def _begin_product(self) -> Array:
        """v ← A Gᵀx, for the x that was copied to u. Returns this rank's part of xᵀBx."""
        u, v = (self._block(name, self.factor.size) for name in "uv")
        self.factor.spread(u)
        return self.factor.multiply(u, v)

    def _recur(self, x: Array, y: Array, factors: Array) -> Array:
        """Finish Bx, and make y ← a·Bx + b·x + c·y, with a copy in u. Returns this rank's part of yᵀy."""
        u, v = (self._block(name, self.factor.size) for name in "uv")
        self.factor.collect(v)
        return np.sum(
            [recur(y[own], factors, v[at], x[own], u[at]) for at, own in self.factor.slices], axis=0
        )

    def _measure(self, squares: Array) -> tuple[Array, Array]:
        """The squared lengths and Rayleigh quotients of the newest vectors."""
        squares, forms = all_sum(self.factor.comm, [squares, self._begin_product()])
        return squares, forms / np.where(squares > 0, squares, 1.0)

    def _first_sums(self, x: Array) -> tuple[Array, Array]:
        return self._measure(np.einsum("ij,ij->j", x, x))

    def _step(self, x: Array, y: Array, factors: Array) -> tuple[Array, Array]:
        return self._measure(self._recur(x, y, factors))

    def _total(self, width: int) -> Array:
        return self._block("total", len(self.factor.ids))

    def _add_first(self, total: Array, weights: Array) -> None:
        x, y = self._start()
        ones = np.ones(self._width)
        blend(total, ones, total, weights[0], x)
        for k in range(1, len(weights)):
            self._begin_product()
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
        """No number of vectors makes it worth having several blocks on a rank."""
        return 1 if group_size >= self.settings.blocks else sys.maxsize

    def bytes_on_rank(self, job: Job, group_size: int, width: int) -> float:
        factor = self.settings.most_bytes * math.ceil(self.settings.blocks / group_size)
        return factor + super().bytes_on_rank(job, group_size, width)

    def factored(self, group: Group, structure: Structure | None = None) -> "PreconditionedEngine":
        """Collective on all groups. Make the same factor in each, on the `structure` if one is given."""
        failure: Exception | None = None
        try:
            factor = Factor(group.rows, structure or self.settings, group.bits)
        except (InputError, TooLarge) as caught:
            failure = caught.with_traceback(None)
        if (failure := first_found(group.world, failure)) is not None:
            raise failure
        measures = group.world.bcast(factor.measures)
        if all_any(group.world, measures.fingerprint != factor.measures.fingerprint):
            raise InputError(
                "the groups of ranks made different incomplete factors, since their processors or libraries "
                f"differ; use nodes of one kind, or one group with --group-size {group.world.size}"
            )
        group.rearrange(factor.ids)
        return PreconditionedEngine(self.matrix, self.inner, self.settings, factor, measures, group)


@dataclass(frozen=True, eq=False)
class PreconditionedEngine(PlannedEngine):
    """B for the `factor` of this rank's group. All groups agree on its `measures`."""

    factor: Factor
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
        return [*super().fingerprint(), *map(float, self.measures.fingerprint.to_bytes(8, "little"))]

    def start(self, group: Group, width: int) -> Any:
        if isinstance(self.inner, ShellEngine):
            return ProductRecurrence(self._around(self.inner), group, width)
        return PreconditionedRecurrence(self.factor, width)

    def step_work(self, steps: Any = 0) -> float:
        return forecast.step_work(self.matrix.n, self.matrix.nonzeros, self.measures.entries)


def least_rayleigh_quotient(recurrence: Recurrence, factor: Factor, steps: int) -> float:
    """Return the least xᵀAx/xᵀx that inverse iteration finds, x ← GᵀB⁻¹Gx. A solve takes `steps` steps."""
    x, least = factor.noise(), np.inf

    def grown(start: Array, steps: int) -> Tridiagonal:
        def fill(block: Array) -> None:
            block[:] = start

        return cast(Tridiagonal, next(recurrence.grow(fill, LANES, [steps])))

    for _ in range(INVERSE_ITERATIONS):
        run = grown(factor.times(x), steps)
        weights = np.zeros(run.alpha.shape)
        for lane, size in enumerate(run.steps):
            nodes, vectors = eigh_tridiagonal(run.alpha[lane, :size], run.beta[lane, : size - 1])
            weights[lane, :size] = vectors @ (vectors[0] / np.maximum(nodes, EPSILON**2))
        y = recurrence.combine(weights / np.abs(weights).max(axis=1, keepdims=True)).copy()
        x = factor.transposed_times(y)
        squares = all_sum(factor.comm, np.einsum("ij,ij->j", x, x))
        quotients = grown(y, 1)
        least = min(least, float((quotients.alpha[:, 0] * quotients.squares / squares).min()))
        x /= np.sqrt(squares)
    return least
