"""The block engine for an operator that is known only by its products."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe import randomness
from mpiprobe.accuracy.spectrum import LANES, LEAST_WEIGHT
from mpiprobe.aliases import Array, Comm
from mpiprobe.errors import InputError
from mpiprobe.functions import EPSILON, Box
from mpiprobe.kernels.recurrence import aligned_zeros, blend
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.krylov.engine import Job, scale_of
from mpiprobe.krylov.lanczos import LanczosRecurrence
from mpiprobe.operators.products import Moved, Operator, Scaled
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_any, all_norm, all_sum
from mpiprobe.parallel.groups import Group

WIDEST = 16  # vectors; NumPy gains nothing from a wider block
POWER_STEPS = 6  # they bound the norm of a million rows within a factor of five
SUM_NOISE = 1e-12  # the asymmetry that the rounding of the test's own long sums can show
MOST_NOISE = 2e-6  # relative; this admits products in single precision
NOISE_SAFETY = 4  # a few vectors measure the noise only roughly
# The cost of the caller's product is unknown, and is taken to be that of SciPy's with the near matrix.
ROW_WORK, ENTRY_WORK, CALL_WORK = 10.0, 1.0, 1e4


@dataclass(frozen=True)
class Survey:
    """What a few random vectors tell of an operator.

    `norm` exceeds the true one, unless they all but miss an eigenvector. `rayleigh` is their Rayleigh
    quotient, and `noise` the relative error of a product.
    """

    norm: float
    rayleigh: float
    noise: float


def surveyed(operator: Operator, comm: Comm, ids: Array) -> Survey:
    """Collective. Measure an operator whose rows on this rank are `ids`; refuse one that is not symmetric.

    For random x and y, |xᵀAy − yᵀAx| over ‖Ax‖ is about ‖A − Aᵀ‖ over ‖A‖ in the Frobenius norm.
    """
    streams = [randomness.stream(0, randomness.CHECK, lane) for lane in range(LANES)]
    z = np.column_stack([2 * randomness.uniform(stream, ids) - 1 for stream in streams])
    products = operator.times(z)
    if not (length := all_norm(comm, products.ravel())):
        return Survey(0.0, 0.0, EPSILON)
    products /= length
    forms = all_sum(comm, z.T @ products)
    asymmetry = float(np.abs(forms - forms.T).max())
    of_sum = operator.times(z.sum(axis=1, keepdims=True))[:, 0] / length
    nonlinearity = all_norm(comm, of_sum - products.sum(axis=1))
    rayleigh = length * float(np.trace(forms)) / all_norm(comm, z.ravel()) ** 2
    asymmetry, nonlinearity = comm.bcast((asymmetry, nonlinearity))
    if nonlinearity > MOST_NOISE:
        raise InputError(
            f"the operator is not linear: A(x + y) and Ax + Ay differ by {nonlinearity:.1e} in relative "
            "size. If it solves a system by iteration, tighten that tolerance"
        )
    if asymmetry > MOST_NOISE:
        raise InputError(
            f"the operator is not symmetric: x'Ay and y'Ax differ by {asymmetry:.1e} in relative size for "
            "random vectors. Only a stored matrix may be nonsymmetric"
        )
    # ‖AᵏZ‖² is at least ‖A‖²ᵏ times the weight of Z in the top eigenvector.
    logarithms = [math.log(length) - math.log(LEAST_WEIGHT) / 2]
    for _ in range(POWER_STEPS - 1):
        products = operator.times(products)
        products /= (length := all_norm(comm, products.ravel()))
        logarithms.append(math.log(length))
    noise = max(EPSILON, NOISE_SAFETY * max(nonlinearity, asymmetry * (asymmetry > SUM_NOISE)))
    return comm.bcast(Survey(math.exp(sum(logarithms) / POWER_STEPS), rayleigh, noise))


class ProductRecurrence(LanczosRecurrence):
    """Lanczos recurrences on any operator, for blocks in the layout of the `group`."""

    def __init__(self, operator: Operator, group: Group, width: int, scale: float = 1.0) -> None:
        super().__init__(min(max(width, LANES), WIDEST))
        self._operator, self._comm, self._count, self._scale = operator, group.comm, len(group.ids), scale

    def _start(self) -> tuple[Array, Array]:
        x, y = (aligned_zeros(self._count, self._lanes) for _ in range(2))
        self._fill(x)
        return x, y

    def _first_sums(self, x: Array) -> tuple[Array, Array]:
        product = self._storage["product"] = self._operator.times(x)
        squares, forms = all_sum(self._comm, [np.einsum("ij,ij->j", x, other) for other in (x, product)])
        return squares, forms / np.where(squares > 0, squares, 1.0)

    def _recur(self, product: Array, x: Array, y: Array, factors: Array) -> None:
        blend(y, factors[1], x, factors[2], y)
        blend(y, factors[0], product, np.ones(self._lanes), y)

    def _step(self, x: Array, y: Array, factors: Array) -> tuple[Array, Array]:
        self._recur(self._storage.pop("product"), x, y, factors)
        return self._first_sums(y)

    def _total(self, width: int) -> Array:
        return aligned_zeros(self._count, width)

    def _add_first(self, total: Array, weights: Array) -> None:
        (x, y), ones = self._start(), np.ones(self._lanes)
        blend(total, ones, total, weights[0], x)
        for k in range(1, len(weights)):
            self._recur(self._operator.times(x), x, y, self._factors[k - 1])
            self.matvecs += self._lanes
            x, y = y, x
            blend(total, ones, total, weights[k], x)


@dataclass(frozen=True, eq=False)
class ShellEngine(BlockEngine):
    """All ranks form one group. The `matrix` is only near the `operator`, and is zero if none is known.

    So it may guide the coloring, the scaling and the factor, but no result or bound may rest on it.
    """

    operator: Operator
    survey: Survey

    @classmethod
    def of(cls, operator: Operator, near: Matrix) -> "ShellEngine":
        return cls(near, operator, surveyed(operator, near.comm, near.rows.ids))

    @property
    def entries(self) -> None:
        return None

    @property
    def norm(self) -> float:
        return self.survey.norm

    @property
    def box(self) -> Box:
        return Box(-self.norm, self.norm)

    @property
    def rounding_unit(self) -> float:
        return self.survey.noise

    def inner_ends(self) -> Array:
        return np.full(2, self.survey.rayleigh)

    def scaled(self, factors: Array) -> "ShellEngine":
        return self.of(Scaled(self.operator, factors), super().scaled(factors).matrix)

    def operator_on(self, group: Group) -> Operator:
        """Collective. Return the operator in the layout of the group's vectors."""
        is_moved = all_any(group.world, not np.array_equal(group.ids, self.matrix.rows.ids))
        return Moved(self.operator, group.origin) if is_moved else self.operator

    def start(self, group: Group, width: int) -> Any:
        return ProductRecurrence(self.operator_on(group), group, width, scale_of(self.norm))

    def step_work(self, steps: Any = 0) -> float:
        return ROW_WORK * self.matrix.n + ENTRY_WORK * self.matrix.nonzeros + CALL_WORK

    def columns(self, job: Job, width: int) -> int:
        """The wrappers and the caller's product each take a copy of the block."""
        return min(max(width, LANES), WIDEST) * (7 + 2 * job.products)
