"""An incomplete Cholesky factor L of the whole matrix, as the operator G = L⁻¹ with G A Gᵀ near the identity.

G is triangular, so log det A = offset + log det G A Gᵀ holds exactly, however rough the factor.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpiprobe.accuracy.spectrum import LEAST_WEIGHT
from mpiprobe.aliases import Array
from mpiprobe.errors import NotDefinite
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.elimination import BadPivot, Elimination, Report, Task
from mpiprobe.kernels.blocks import add_rows
from mpiprobe.kernels.entries import random_words
from mpiprobe.kernels.incomplete import PANEL_WIDTH, multiply, zero_block
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_any, all_max, all_sum
from mpiprobe.parallel.exchange import Halo
from mpiprobe.parallel.rows import distinct
from mpiprobe.randomness import CHECK, stream, uniform

LANES = 4  # the width of a block of doubles is a multiple of this, and that of floats of twice this
# Single precision is twice as fast. Its rounding must stay well below what is dropped, which is about the
# tolerance times a pivot.
SINGLE_TOLERANCE, SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-5, 1e-8, 1e-15
# The kernel's thresholds in tolerances, and the share of each dropped entry that the diagonal gets, in the
# order in which they are tried. Adding to the diagonal spoils a factor, so the first rescues mainly drop
# less. The last cannot break down on a positive definite matrix, and has L Lᵀ ⪰ A, so it is stable.
RESCUES = (
    {"major": 3.0, "stored": 1.0, "minor": 0.1, "safety": 0.0},
    {"major": 3.0, "stored": 1.0, "minor": 0.03, "safety": 0.03},
    {"major": 3.0, "stored": 0.5, "minor": 0.02, "safety": 0.2},
    {"major": 0.1, "stored": 0.1, "minor": 0.1, "safety": 1.0},
)


class Breakdown(NotDefinite):
    """A pivot was not positive."""


@dataclass(frozen=True)
class Settings:
    """All that decides a factor, apart from the matrix.

    Entries of about `tolerance` and more are stored. `rescue_level` is the first of the RESCUES to try. None
    of the `parts` may take more than `most_bytes`, or more than `most_updates` of a row by a panel. An entry
    counts as at least the share `leeway` of the terms that cancel in it.
    """

    tolerance: float
    parts: int = 1
    rescue_level: int = 0
    most_bytes: float = math.inf
    most_updates: float = math.inf
    leeway: float = 0.0

    def rule(self, level: int, single: bool) -> dict[str, float]:
        rule = {name: self.tolerance * RESCUES[level][name] for name in ("major", "stored", "minor")}
        least_pivot = SINGLE_ROUNDING / self.tolerance if single else DOUBLE_ROUNDING
        return rule | {"safety": RESCUES[level]["safety"], "leeway": self.leeway, "least_pivot": least_pivot}


@dataclass(frozen=True)
class Measures:
    """What a few random vectors z tell of a factor.

    `variance` is 2‖B − I‖², which is about that of zᵀ log(B) z for signs; `rayleigh` is zᵀBz/zᵀz; `growth` is
    ‖Gᵀz‖²/‖z‖²; and `norm_squared` exceeds ‖G‖², unless they all but miss a singular vector.
    """

    variance: float
    rayleigh: float
    growth: float
    norm_squared: float


@dataclass(frozen=True)
class _Round:
    """This rank's `tasks` of a round.

    The `ghosts` of a block stand for the other ranks' rows that they have.
    """

    tasks: list[Task]
    ghosts: slice
    halo: Halo | None


class IncompleteFactor:
    """G for the real symmetric matrix of an arrangement. Calls are collective unless they say otherwise.

    A block has `size` rows: the slots of `order`, and then room for other ranks' rows. With `retain`, it can
    `refactor` and be differentiated. It may exist although A is not positive definite; G A Gᵀ has the inertia
    of A. Raises Breakdown if no factor is found, and TooLarge if it exceeds the limits.
    """

    def __init__(
        self,
        order: Arrangement,
        settings: Settings,
        retain: bool = False,
        bits: int | None = None,
        report: Report = lambda done, total: None,
    ) -> None:
        self.order, self.settings, self.comm, self.n = order, settings, order.comm, order.n
        self.bits, self.ids = bits or vector_bits()[0], order.ids
        self.retains = retain
        self.elimination = self._eliminated(retain, report)
        pieces = [task.piece for task in self.elimination.tasks]
        self.entries = PANEL_WIDTH * int(all_sum(self.comm, sum(piece.stored for piece in pieces)))
        self.updates = float(all_sum(self.comm, math.fsum(piece.updates for piece in pieces)))
        own_bytes = sum(piece.peak_bytes for piece in pieces)
        self.bytes = all_max(self.comm, own_bytes / max(np.diff(order.dealt)[self.comm.rank], 1))
        if own_bytes > memory.NEGLIGIBLE and not retain:
            memory.give_back()  # the elimination freed many small pieces
        self.size = order.columns
        self._rounds = [self._connected(tasks) for tasks in self.elimination.rounds]
        if retain and RESCUES[self.rescue_level]["safety"]:
            self.refactor(order.matrix.data)  # a replay rounds differently, and the value must repeat
        self.offset = self._by_piece(lambda task: task.piece.log_determinant())

    def _eliminated(self, retain: bool, report: Report) -> Elimination:
        settings = self.settings
        self.rescue_level, single = settings.rescue_level, settings.tolerance >= SINGLE_TOLERANCE
        while self.rescue_level < len(RESCUES):
            rule, dtype = settings.rule(self.rescue_level, single), np.float32 if single else np.float64
            try:
                limits = settings.most_bytes, settings.most_updates
                return Elimination(self.order, rule, dtype, limits, retain, self.bits, report)
            except BadPivot as failure:
                if single and (failure.args[0] or self.rescue_level + 1 == len(RESCUES)):
                    single = False
                else:
                    self.rescue_level += 1
        raise Breakdown(
            "the matrix is indefinite, or singular to working precision: its Cholesky factorization meets a "
            "pivot that is not positive; a shift may help, and logdet's method direct takes any nonsingular "
            "matrix"
        )

    def _connected(self, tasks: list[Task]) -> _Round:
        """Number the pieces' stored rows as a block does, with new room for those of other ranks."""
        order, slots, needed = self.order, [], [np.empty(0, np.int64)]
        for task in tasks:
            slots.append(order.slots_of(task.ghosts))
            is_stored = np.zeros(task.piece.total, bool)
            is_stored[task.piece.rows] = True
            needed.append(
                task.ghosts[is_stored[task.span.size :] & ((slots[-1] < 0) | (slots[-1] >= order.count))]
            )
        remote = distinct(np.concatenate(needed))[0]
        for task, own in zip(tasks, slots, strict=True):
            ghosts = np.where(
                (own >= 0) & (own < order.count), own, self.size + np.searchsorted(remote, task.ghosts)
            )
            table = np.concatenate([task.span.first + np.arange(task.span.size), ghosts]).astype(np.int32)
            task.piece.rows[:] = table[task.piece.rows]
        self.size += len(remote)
        halo = order.halo(remote) if all_any(self.comm, len(remote)) else None
        return _Round(tasks, slice(self.size - len(remote), self.size), halo)

    def _by_piece(self, measure: Any, dtype: Any = float) -> Any:
        """Return the sum of `measure` over all pieces, in an order that the ranks do not affect."""
        values = np.zeros(len(self.order.piece_starts), dtype)
        for task in self.elimination.tasks:
            values[task.span.number] = measure(task)
        return all_sum(self.comm, values).sum().item()

    def fingerprint(self) -> int:
        """Return a hash of the factor's bits and of its order."""

        def hashed(task: Task) -> Any:
            words = random_words(task.piece.fingerprint(), self.order.slot_ids[task.span.slots])
            return np.sum(words * (2 * np.arange(len(words), dtype=np.uint64) + np.uint64(1)))

        return self._by_piece(hashed, np.uint64)

    def refactor(self, data: Array) -> None:
        """Factor these values of `order.matrix` on the kept pattern.

        The factor is a smooth function of them.
        """
        self.order.matrix = self.order.matrix._replace(data=data)
        vars(self).pop("measures", None)
        try:
            self.elimination.replay()
        except BadPivot:
            raise Breakdown("the incomplete factor broke down on the pattern of an earlier matrix") from None
        self.offset = self._by_piece(lambda task: task.piece.log_determinant())

    def block(self, width: int, dtype: Any = np.float64) -> Array:
        """Return a block of zeros with at least `width` lanes. Not collective."""
        return zero_block(self.size, width + -width % (LANES * 8 // np.dtype(dtype).itemsize), dtype)

    def backward(self, b: Array, x: Array) -> None:
        """x ← Gᵀb, where b may be x."""
        for turn in reversed(self._rounds):
            if turn.halo is not None:
                turn.halo.gather(x, out=x[turn.ghosts])
            for task in turn.tasks:
                task.piece.backward(b, x, task.span.first)

    def forward(self, x: Array) -> None:
        """x ← Gx."""
        for turn in self._rounds:
            x[turn.ghosts] = 0.0
            for task in turn.tasks:
                task.piece.forward(x, task.span.first)
            if turn.halo is not None:
                add_rows(x, turn.halo.served, turn.halo.scatter(x[turn.ghosts]))

    def share(self, u: Array) -> None:
        """Fetch the other ranks' rows of u that this rank's rows of A have entries in."""
        if self.comm.size > 1:
            self.order.neighbors.gather(u, out=u[self.order.count : self.order.columns])

    def multiply(self, u: Array, v: Array | None) -> Array:
        """v ← Au, unless v is None. Returns this rank's part of uᵀAu for each lane."""
        self.share(u)
        return multiply(*self.order.matrix, u, v, self.bits)

    def slotted(self, x: Array, dtype: Any = np.float64) -> Array:
        """Return the block whose first lanes are `x`, which has the rows `ids`. Not collective."""
        block = self.block(x.shape[1], dtype)
        for slots, own in self.order.slices:
            block[slots, : x.shape[1]] = x[own]
        return block

    def unslotted(self, block: Array, width: int) -> Array:
        """Return the rows `ids` of the first lanes of `block`. Not collective."""
        return np.concatenate([block[:0, :width], *(block[slots, :width] for slots, _ in self.order.slices)])

    def brought(self, x: Array, dtype: Any = np.float64) -> Array:
        """Return the block whose first lanes are `x`, which has the matrix's own layout."""
        return self.slotted(self.order.origin.gather(x.astype(dtype, copy=False)), dtype)

    def returned(self, block: Array, width: int) -> Array:
        """Return the first lanes of `block` in the matrix's own layout."""
        return self.order.at_origin(self.unslotted(block, width))

    def apply(self, x: Array) -> Array:
        """Return Gx, where x has the rows `ids` and a column for each vector."""
        self.forward(block := self.slotted(x))
        return self.unslotted(block, x.shape[1])

    def apply_transpose(self, x: Array) -> Array:
        """Return Gᵀx, where x has the rows `ids` and a column for each vector."""
        self.backward(block := self.slotted(x), block)
        return self.unslotted(block, x.shape[1])

    def noise(self) -> Array:
        """Return LANES fixed vectors, uniform on [-1, 1]. Not collective."""
        return np.column_stack([2 * uniform(stream(0, CHECK, lane), self.ids) - 1 for lane in range(LANES)])

    @cached_property
    def measures(self) -> Measures:
        z, u, v = self.slotted(self.noise()), self.block(LANES), self.block(LANES)
        self.backward(z, u)
        form = self.multiply(u, v).sum()
        self.forward(v)
        with np.errstate(all="ignore"):
            parts = [block[: self.order.count] for block in (z, u, v - z)]
            sums = all_sum(self.comm, [form, *(np.vdot(part, part) for part in parts)])
            rayleigh, _, growth, misfit = np.nan_to_num(sums / sums[1], nan=np.inf, posinf=np.inf).tolist()
        return Measures(2 * self.n * misfit, rayleigh, growth, float(sums[2]) / LEAST_WEIGHT)
