"""Forecasting a factorization, at a price that stays small beside the work that it could save."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpiprobe.aliases import Csr
from mpiprobe.errors import Declined
from mpiprobe.factors import cholesky, cholmod
from mpiprobe.factors.cholesky import Cholesky, Forecast, Size
from mpiprobe.factors.node import Node, usable
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_min
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning import extrapolation
from mpiprobe.planning.costs import TRIVIAL_WORK, WORK_PER_SECOND
from mpiprobe.runtime.context import Context
from mpiprobe.units import show_bytes, show_seconds

STAGE_SHARE = 0.5  # of the work to beat: the most that a stage of the analysis may put at risk
LONG_SHOT_SHARE = 0.2  # the same, for a dissection that would have to gain more than is usual
USUAL_DISSECTION_GAIN, MOST_DISSECTION_GAIN = 3, 50  # over minimum degree; the second on 3-D finite elements
SMALL_SHARE = 0.1  # the same, below which no guess is made to spare the analysis
TIME_MARGIN = 1.5  # a factorization cannot be cut short, so it must fit a time limit with this margin
SOLVE_ROW_WORK, SOLVE_FILL_WORK = 40, 0.3  # of one triangular solve among several
LOOKUP_BYTES = 80  # for each entry of the inverse that is read beside the diagonal
# For a dense matrix, these are times n³. One that is not Hermitian has f computed twice.
VALUES_WORK, VECTORS_WORK, GENERAL_WORK = 0.1, 0.3, 15.0
SQUARE_WORK = 100.0  # times n²
VALUES_COPIES, VECTORS_COPIES, GENERAL_COPIES = 2, 8, 30  # of an n × n array
UNHURRIED = 0.02  # of the time left; for more than this, the machine's speed is measured


def affordable(context: Context) -> float:
    """Collective. Return the work that one core may take on within the time limit."""
    seconds = context.stop.usable_seconds()
    return math.inf if seconds is None else max(seconds * WORK_PER_SECOND / TIME_MARGIN, TRIVIAL_WORK / 2)


def show_work(work: float) -> str:
    """Return the time of one core, to the two digits that a forecast has."""
    return show_seconds(float(f"{work / WORK_PER_SECOND:.2g}"))


@dataclass(frozen=True)
class Outlook:
    """The work of one core and the memory that a method would take; the `least` of both, if not analyzed."""

    work: float = 0.0
    bytes: float = 0.0
    room: float = math.inf
    least: bool = False
    guessed: bool = False  # whether the work comes from a part of the graph, and so may be too high

    @property
    def fits(self) -> bool:
        return self.bytes <= self.room

    def __str__(self) -> str:
        if math.isinf(self.bytes):
            return "more memory than it can address"
        taken = f"{'at least' if self.least else 'about'} {show_work(self.work)} and {show_bytes(self.bytes)}"
        if self.guessed:
            taken = f"very roughly {show_work(self.work)}, and at least {show_bytes(self.bytes)}"
        return taken if self.fits else f"{taken}, where {show_bytes(self.room)} is free"


class DenseForecast:
    """The forecast for LAPACK on rank 0: for the `whole` of f(A), or else for the eigenvalues alone."""

    def __init__(self, matrix: Matrix, whole: bool) -> None:
        self.node, self.outlook = Node.of(matrix.comm), Outlook()
        n, parts = float(matrix.n), 2 if matrix.rows.is_complex else 1
        price, copies = (VECTORS_WORK, VECTORS_COPIES) if whole else (VALUES_WORK, VALUES_COPIES)
        price, copies = (price, copies) if matrix.hermitian else (GENERAL_WORK, GENERAL_COPIES)
        self._work = parts**2 * price * n**3 + SQUARE_WORK * n**2
        self._bytes = 8 * parts * copies * n**2

    def work(self, limit: float = math.inf) -> float:
        self.outlook = Outlook(self._work, self._bytes, self.node.room())
        return self._work if self.outlook.fits else math.inf

    def require_room(self) -> None:
        if math.isinf(self.work()):
            raise Declined(f"as a dense matrix, it would take {self.outlook}; use probing")


class Analysis:
    """The forecast for `repeats` factorizations of the matrix, on a pattern that also covers the `others`.

    `solves` counts the solves that follow. Rank 0 holds the `cholesky` and the `whole` others. It factors
    with the cores and memory of its node, unless each rank is to factor on its own, `everywhere`. Work is
    that of one core. Calls are collective.
    """

    def __init__(
        self,
        context: Context,
        matrix: Matrix,
        repeats: float = 1,
        others: Sequence[Rows] = (),
        everywhere: bool = False,
        solves: int = 0,
    ) -> None:
        self.context, self.matrix, self.repeats = context, matrix, repeats
        self._others, self._everywhere, self._solves = others, everywhere, solves
        self.node = Node.of(context.comm)
        more = sum(rows.nonzeros for rows in others)
        self._size, self._lookup_bytes = Size(matrix.n, matrix.nonzeros + more), LOOKUP_BYTES * more
        self._threads, self._slowness = 1 if everywhere else self.node.threads, 0.0
        self.cholesky: Cholesky
        self.whole: list[Csr] = []
        self.forecast: Forecast | None = None
        self.outlook = Outlook()
        self._guessed: float | None = None

    def room(self) -> float:
        comm = self.context.comm
        return all_min(comm, usable(memory.room(comm), 1)) if self._everywhere else self.node.room()

    def _refined(self, matrix: Csr | None, limit: float, room: float) -> Forecast:
        """On rank 0, order the matrix, by dissection too if that may pay, and return the forecast."""
        if matrix is not None:
            pattern = cholesky.on_joint_pattern(matrix, self.whole, self.matrix.hermitian)
            self.cholesky = Cholesky(pattern, self.matrix.hermitian)
        price, forecast = self._size.times(cholesky.DISSECTION_WORK), self.cholesky.forecast
        work = self.repeats * (forecast.work(self._threads) - self._size.times(cholesky.LAYOUT_WORK))
        share = STAGE_SHARE if work <= USUAL_DISSECTION_GAIN * limit else LONG_SHOT_SHARE
        hopeful = price <= share * limit and work <= MOST_DISSECTION_GAIN * limit
        if self.cholesky.may_dissect and hopeful and (work > 2 * price or forecast.bytes > room):
            self.cholesky.dissect()
        return self.cholesky.forecast

    def _guess(self, limit: float) -> None:
        """Learn what work a part of the graph suggests, if ordering the whole is worth sparing."""
        size = self._size
        price = size.times(cholesky.DISSECTION_WORK)
        is_dear = size.times(cholesky.MINIMUM_DEGREE_WORK) > TRIVIAL_WORK and price > SMALL_SHARE * limit
        if self._guessed is None and is_dear and cholesky.has_supernodes(True, self.matrix.rows.is_complex):
            with self.context.clock.timing("analyze"):
                near = extrapolation.ball(self.matrix.graph)
                work = self.repeats * self.node.share(lambda: extrapolation.work(near, size.n, self._threads))
            # Either the dissection is paid for, or a minimum-degree order doubles the work.
            self._guessed = work + min(price, work)

    def work(self, limit: float = math.inf) -> float:
        """Return the work, or infinity if it would not fit. It looks only as far as `limit` is worth."""
        size, room, matrix = self._size, self.room(), None
        if self.forecast is None:
            least = size.times(cholesky.MINIMUM_DEGREE_WORK) + self.repeats * size.times(cholesky.LAYOUT_WORK)
            needed = size.times(cholesky.ANALYSIS_BYTES)
            if hopeful := needed <= room and least <= max(STAGE_SHARE * limit, TRIVIAL_WORK / 2):
                self._guess(limit)
            self.outlook = Outlook(least + (self._guessed or 0.0), needed, room, True, bool(self._guessed))
            if not hopeful or self.outlook.work > max(limit, TRIVIAL_WORK / 2):
                return math.inf
        self.context.notes.progress("forecasting a factorization")
        with self.context.clock.timing("analyze"):
            if self.forecast is None:
                matrix, *self.whole = (rows.gathered().csr for rows in (self.matrix.rows, *self._others))
            self.forecast = self.node.share(lambda: self._refined(matrix, limit, room - self._lookup_bytes))
            work = self.repeats * self.forecast.work(self._threads)
            work += self._solves * (SOLVE_ROW_WORK * size.n + SOLVE_FILL_WORK * self.forecast.fill)
            hurried = work > max(UNHURRIED * affordable(self.context), TRIVIAL_WORK)
            if hurried and not self._slowness and cholmod.library() is not None:
                self._slowness = self.node.share(cholesky.slowness)
        self.outlook = Outlook(work * max(self._slowness, 1), self.forecast.bytes + self._lookup_bytes, room)
        return self.outlook.work if self.outlook.fits else math.inf

    def lay_out(self, inverts: bool = True) -> bool:
        """Call it after `work`. It returns whether the factor fits, now that its size is exact."""
        if self.outlook.fits:
            needed = self.node.share(lambda: self.cholesky.lay_out(inverts))
            self.outlook = replace(self.outlook, bytes=needed + self._lookup_bytes)
        return self.outlook.fits

    def release(self) -> None:
        """Give the factor's memory back."""
        vars(self).pop("cholesky", None)
        self.whole, self.forecast = [], None
