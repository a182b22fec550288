"""What the rest of the package knows of a Krylov engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.sparse as sp

from mpiprobe import randomness
from mpiprobe.aliases import Array, Csr
from mpiprobe.errors import InputError
from mpiprobe.functions import Box
from mpiprobe.krylov.quadrature import Projection
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_sum
from mpiprobe.parallel.groups import Group

ENTRY_BYTES = 30  # a group's copy of a real entry, the engine's own, and what making them takes
ROW_BYTES = 64  # ids, labels, and the plans of the halos
TOO_SMALL = "the matrix has entries too small for double precision; scale it up"

# Writes the vectors of a batch into a block of the rank's rows; columns beyond them must become zero.
Fill = Callable[[Array], None]


def real_form(csr: Csr) -> Csr:
    """Return the real matrix of twice the order, for vectors whose real and imaginary parts alternate."""
    real = (sp.kron(csr.real, np.eye(2)) + sp.kron(csr.imag, [[0.0, -1.0], [1.0, 0.0]])).tocsr()
    real.eliminate_zeros()
    return real


def scale_of(norm: float) -> float:
    """Return a power of two near the norm. Dividing by it keeps squares in range, and rounds nothing."""
    if 0 < norm < np.finfo(float).tiny:
        raise InputError(TOO_SMALL)
    if (exponent := math.frexp(norm)[1]) >= np.finfo(float).maxexp:
        raise InputError("the matrix has entries too large for double precision; scale it down")
    return 2.0**exponent


class Recurrence(Protocol):
    """An engine at work on one group of ranks. Calls are collective on that group."""

    width: int  # the most vectors in a batch
    matvecs: int

    def grow(self, fill: Fill, lanes: int, schedule: Iterable[int]) -> Iterator[Projection]:
        """Yield the projected matrices after each of the increasing step counts."""

    def combine(self, coefficients: Array) -> Array:
        """Combine the last batch's bases into a column for each lane, which lasts until the next call."""

    def release(self) -> None:
        """Give back the working memory; the next batch takes it again."""

    def destroy(self) -> None: ...


@dataclass(frozen=True)
class Job:
    """What an engine will be asked for. `spare` is memory that each rank needs for other things."""

    vectors: int
    steps: int
    products: bool
    spare: float = 0.0


@dataclass(frozen=True, eq=False)
class Engine(ABC):
    """An operator, and a way to build its Krylov spaces, with the cost, memory and precision of that.

    The operator is `matrix`, unless a subclass applies more than that. Work is in the units of
    planning/costs.py. Only `fingerprint`, `start`, `box`, `inner_ends` and `scaled` communicate.
    """

    matrix: Matrix

    name: ClassVar[str]
    most_steps: ClassVar[int]
    keeps_basis: ClassVar[bool]  # and so keeps it orthogonal, at a cost that grows with the steps
    precision: ClassVar[np.dtype] = np.dtype(float)

    @property
    def entries(self) -> Matrix | None:
        """Return the operator as a stored matrix, if it is one."""
        return self.matrix

    @property
    def group(self) -> Group | None:
        """Return the group of ranks that it is tied to, if it cannot start on any."""
        return None

    @property
    def norm(self) -> float:
        """Return an upper limit on the norm of the matrix, before any preconditioner."""
        return self.matrix.norm

    @property
    def box(self) -> Box:
        """Return a rectangle around the numerical range of the operator."""
        return self.matrix.box

    def inner_ends(self) -> Array:
        """Return a low and a high Rayleigh quotient of a Hermitian operator, as its diagonal has them."""
        return self.matrix.diagonal_range

    def scaled(self, factors: Array) -> "Engine":
        """Return this engine for S·A·S, where S has the `factors` on its diagonal."""
        return replace(self, matrix=Matrix(self.matrix.rows.scaled(factors, factors), like=self.matrix))

    @property
    def rounding_unit(self) -> float:
        """Return the relative error of one product."""
        return float(np.finfo(self.precision).eps)

    @property
    def steps_seen(self) -> int:
        """Return how long a trial run took to converge, if there was one."""
        return 0

    def fingerprint(self) -> list[float]:
        """Collective. Return random sums of the entries, which the layout changes only by rounding."""
        rows = self.matrix.rows
        left, right = (randomness.uniform(side, rows.ids) for side in range(2))
        terms = rows.scaled(left, right).csr.data / (self.matrix.norm or 1.0)
        sums = all_sum(rows.comm, [np.abs(terms).sum(), np.abs(terms + np.abs(terms)).sum()])
        return [self.matrix.norm, *sums.tolist()]

    @abstractmethod
    def start(self, group: Group, width: int) -> Recurrence:
        """Collective on the group."""

    @abstractmethod
    def step_work(self, steps: Any = 0) -> Any:
        """Return the work of one step for one vector, on average over a run of `steps` steps."""

    @abstractmethod
    def vector_work(self, steps: Any, products: bool) -> Any:
        """Return the work of one vector's run, without its projected problems. `steps` may be an array."""

    @abstractmethod
    def check_growth(self) -> float:
        """Return the ratio between the step counts at which a run is checked for convergence."""

    @abstractmethod
    def columns(self, job: Job, width: int) -> int:
        """Return how many vectors it stores."""

    def matvecs(self, steps: int, products: bool) -> int:
        """Return the products that one vector takes."""
        return steps

    def fewest_lanes(self, group_size: int) -> int:
        """Return the vectors that a group of this size should get, if larger groups are the alternative."""
        return 1

    def bytes_on_rank(self, job: Job, group_size: int, width: int) -> float:
        """Return what a member of a group adds to the input that it holds."""
        matrix, parts = self.matrix, 2 if self.matrix.rows.is_complex else 1
        row_bytes = ROW_BYTES + self.precision.itemsize * parts * self.columns(job, width)
        return job.spare + (ENTRY_BYTES * parts**2 * matrix.nonzeros + row_bytes * matrix.n) / group_size
