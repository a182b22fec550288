"""An incomplete Cholesky factor in overlapping blocks, as the operator G with G A Gᵀ close to the identity.

Each block factors its rows after the nearest rows of earlier blocks, and G takes the block's own rows of
the inverse factor (Kaporin and Konshin's block incomplete inverse Cholesky). So G is triangular, and
log det A = offset + log det G A Gᵀ holds exactly, however rough the factor.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpiprobe.accuracy.spectrum import LEAST_WEIGHT
from mpiprobe.aliases import Array
from mpiprobe.errors import NotDefinite
from mpiprobe.incomplete.layout import Block, lay_out, numbered, stacked
from mpiprobe.incomplete.ordering import Local
from mpiprobe.kernels.clusters import Numbering
from mpiprobe.kernels.entries import random_words
from mpiprobe.kernels.incomplete import PANEL_WIDTH, Cholesky, Pattern, add_rows, multiply, zero_block
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum, fail_together
from mpiprobe.parallel.exchange import Halo, even_starts, offsets, starts_of
from mpiprobe.parallel.rows import Rows
from mpiprobe.randomness import CHECK, SIGNS, stream, uniform

LANES = 4  # the kernels take blocks whose width is a multiple of this
MAJOR = 3.0  # tolerances; skipping the products of smaller entries adds less variance than dropping does
# Single precision is twice as fast. Its rounding must stay well below what is dropped, which is about the
# tolerance times a pivot.
SINGLE_TOLERANCE, SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-5, 1e-8, 1e-15


class Breakdown(NotDefinite):
    """A pivot was not positive."""


class TooLarge(Exception):
    """A factor was given up, when its largest block was on course for these bytes and updates."""


@dataclass(frozen=True)
class Rule:
    """The kernel's thresholds, in tolerances, and the share of each dropped entry that the diagonal gets."""

    minor: float
    stored: float
    safety: float


# In the order in which they are tried. Adding to the diagonal spoils a factor, so the first rescues mainly
# drop less. The last cannot break down on a positive definite matrix, and has L Lᵀ ⪰ A, so it is stable.
RESCUES = (Rule(0.1, 1.0, 0.0), Rule(0.03, 1.0, 0.03), Rule(0.02, 0.5, 0.2), Rule(0.03, 0.03, 1.0))


@dataclass(frozen=True)
class Settings:
    """All that decides a factor, apart from the matrix.

    Entries of about `tolerance` and more are stored. `caution` is the first of the RESCUES to try. No block
    may take more than `most_bytes`, or more than `most_updates` of a row by a panel.
    """

    tolerance: float
    blocks: int = 1
    caution: int = 0
    most_bytes: float = math.inf
    most_updates: float = math.inf

    def for_kernel(self, caution: int, single: bool) -> tuple[dict[str, float], bool]:
        rule, tolerance = RESCUES[caution], self.tolerance
        return {
            "major": MAJOR * tolerance,
            "minor": rule.minor * tolerance,
            "stored": rule.stored * tolerance,
            "safety": rule.safety,
            "least_pivot": SINGLE_ROUNDING / tolerance if single else DOUBLE_ROUNDING,
        }, single


@dataclass(frozen=True)
class Structure:
    """The rows, order and pattern of this rank's blocks, which another matrix can be factored with."""

    settings: Settings
    ranks: int
    blocks: list[Block]
    choices: list[tuple[int, bool, Pattern]]


@dataclass(frozen=True)
class Measures:
    """Of a whole factor: what it took, the last of the RESCUES that it needed, and a hash of its bits.

    A few random vectors z give the rest: `variance` is 2‖B − I‖², which is about that of zᵀ log(B) z for
    signs; `rayleigh` is zᵀBz/zᵀz; `growth` is ‖Gᵀz‖²/‖z‖²; and `norm_squared` exceeds ‖G‖², unless they
    all but miss a singular vector.
    """

    entries: int
    updates: float
    bytes: float  # of the largest block
    caution: int
    fingerprint: int
    variance: float
    rayleigh: float
    growth: float
    norm_squared: float


def eliminate(matrix: Local, settings: Settings, bits: int) -> tuple[Cholesky, int, bool]:
    """Not collective. One block's factor, the first of the RESCUES to succeed, and if in single precision."""
    caution, single = settings.caution, settings.tolerance >= SINGLE_TOLERANCE
    while caution < len(RESCUES):
        rule = settings.for_kernel(caution, single)
        cholesky = Cholesky(*matrix, *rule, bits, settings.most_bytes, settings.most_updates)
        if not cholesky.broke_down:
            return cholesky, caution, single
        if single and (cholesky.imprecise or caution + 1 == len(RESCUES)):
            single = False
        else:
            caution += 1
        del cholesky
    raise Breakdown(
        "the matrix is indefinite, or singular to working precision: its Cholesky factorization meets a "
        "pivot that is not positive; a shift may help, and logdet's method direct takes any nonsingular "
        "matrix"
    )


@dataclass
class _Part:
    """A block's place in a work array: borrowed rows, own rows, the rest of the last panel, and ghosts."""

    matrix: Local
    whole: slice
    borrowed: slice
    own: slice
    ghosts: slice
    ghost_ids: Array


def _assemble(rows: Rows, block: Block, start: int) -> _Part:
    """Collective. A borrowed row keeps its links within the block; an own row's other links go to ghosts."""
    first, end = len(block.borrowed), len(block.borrowed) + len(block.own)
    size = end + -end % PANEL_WIDTH
    inside, outside = Numbering(size if first else 0), Numbering(size)
    if first:
        inside.add(np.concatenate([block.borrowed, block.own]))
    places = -1 - np.arange(size)
    places[first:end] = block.own
    outside.add(places)
    parts = [numbered(rows.fetch(block.borrowed), inside), numbered(rows.fetch(block.own), outside)]
    cuts = [start + at for at in (0, first, end, size, outside.count)]
    return _Part(
        stacked(parts) if first else parts[1],
        whole=slice(cuts[0], cuts[4]),
        borrowed=slice(cuts[0], cuts[1]),
        own=slice(cuts[1], cuts[2]),
        ghosts=slice(cuts[3], cuts[4]),
        ghost_ids=outside.ids[size:].copy(),
    )


class Factor:
    """G for a real symmetric matrix A with a unit diagonal. Construction and all methods are collective.

    This rank holds the rows `ids` of G, of B = G A Gᵀ, and of every block of vectors. Given the `Structure`
    of an earlier factor, it keeps that order and pattern, and is a smooth function of A's entries.
    A factor may exist although A is not positive definite; B has the same inertia as A.
    Raises `Breakdown` if no factor is found, or none on the structure given.
    """

    def __init__(self, rows: Rows, settings: Settings | Structure, bits: int | None = None) -> None:
        self.comm, self.n, self.bits = rows.comm, rows.n, bits or vector_bits()[0]
        given = settings if isinstance(settings, Structure) else None
        self.settings = settings.settings if isinstance(settings, Structure) else settings
        if given and given.ranks != self.comm.size:
            raise Breakdown("the structure of the incomplete factor is for a group of another size")
        blocks = given.blocks if given else lay_out(rows, self.settings.blocks, self.settings.tolerance)
        self.ids = np.concatenate([block.own for block in blocks])
        self._parts: list[_Part] = []
        self.size = 0  # the rows of a work array
        for block in blocks:
            self._parts.append(_assemble(rows, block, self.size))
            self.size = self._parts[-1].whole.stop
        ends = offsets([len(block.own) for block in blocks]).tolist()
        # Each block's own rows: in a work array, and among `ids`.
        self.slices = [(part.own, slice(*ends[k : k + 2])) for k, part in enumerate(self._parts)]
        self._connect(rows, blocks)
        self._factor(blocks, given)

    def _connect(self, rows: Rows, blocks: list[Block]) -> None:
        """Plan the exchanges, which address the ranks' work arrays as if they were one."""
        starts = starts_of(self.comm, self.size)
        slots = np.concatenate([np.arange(part.own.start, part.own.stop) for part in self._parts])
        origin, places = rows.halo(self.ids), np.empty(rows.count, np.int64)
        places[origin.served] = origin.scatter(starts[self.comm.rank] + slots)

        def halo(ids: Array) -> Halo:
            return Halo(self.comm, starts, rows.halo(ids).gather(places))

        pairs = list(zip(blocks, self._parts, strict=True)) if self.settings.blocks > 1 else []
        self._borrowed = [(part.borrowed, halo(block.borrowed)) for block, part in pairs]
        self._ghosts = [(part.ghosts, halo(part.ghost_ids)) for _, part in pairs]

    def _factor(self, blocks: list[Block], given: Structure | None) -> None:
        self.choleskys: list[Cholesky] = []
        choices = []
        with fail_together(self.comm):
            for k, part in enumerate(self._parts):
                if given is None:
                    cholesky, caution, single = eliminate(part.matrix, self.settings, self.bits)
                else:
                    caution, single, pattern = given.choices[k]
                    rule = self.settings.for_kernel(caution, single)
                    cholesky = Cholesky(*part.matrix, *rule, self.bits, math.inf, math.inf, pattern)
                self.choleskys.append(cholesky)
                choices.append((caution, single, cholesky.pattern))
        if all_sum(self.comm, sum(cholesky.broke_down for cholesky in self.choleskys)):
            raise Breakdown("the incomplete factor broke down on the pattern of an earlier matrix")
        if all_sum(self.comm, sum(cholesky.done < 1 for cholesky in self.choleskys)):
            rates = np.array([(made.bytes / made.done, made.updates / made.done) for made in self.choleskys])
            raise TooLarge(*(all_max(self.comm, rate) for rate in rates.T))
        if any(cholesky.bytes > memory.NEGLIGIBLE for cholesky in self.choleskys):
            memory.give_back()  # the elimination freed many small pieces
        self.structure = Structure(self.settings, self.comm.size, blocks, choices)

        logs, hashes = np.zeros(self.settings.blocks), np.zeros(self.settings.blocks, np.uint64)
        first, end = even_starts(self.settings.blocks, self.comm.size)[self.comm.rank :][:2]
        for k, block, cholesky in zip(range(first, end), blocks, self.choleskys, strict=False):
            pivots = np.diagonal(cholesky.inverses, axis1=1, axis2=2).ravel()
            logs[k] = -2 * np.log(pivots[len(block.borrowed) :]).sum()
            order = np.concatenate([block.borrowed, block.own])
            words = random_words(cholesky.fingerprint(), order)
            hashes[k] = np.sum(words * (2 * np.arange(len(order), dtype=np.uint64) + np.uint64(1)))
        self.offset = math.fsum(all_sum(self.comm, logs))
        self.measures = self._measure(
            int(all_sum(self.comm, sum(cholesky.entries for cholesky in self.choleskys))),
            float(all_sum(self.comm, sum(cholesky.updates for cholesky in self.choleskys))),
            int(all_max(self.comm, np.array([caution for caution, *_ in choices]))),
            int(all_sum(self.comm, hashes).sum()),
        )

    def forget_structure(self) -> None:
        """Not collective. Free what only another factor on the same pattern would need."""
        del self.structure
        for cholesky in self.choleskys:
            del cholesky.pattern

    def spread(self, u: Array) -> None:
        """u ← Gᵀu, on the own rows of a work array."""
        for part, cholesky in zip(self._parts, self.choleskys, strict=True):
            u[part.borrowed] = u[part.own.stop : part.ghosts.start] = 0.0
            cholesky.backward(u[part.whole])
        self._give_back(u)

    def spread_signs(self, u: Array, key: int) -> None:
        """u ← GᵀZ, in either precision. Z has SAMPLED_VECTORS columns of sparse signs, and E ZZᵀ = 3I."""
        for part, cholesky, (_, own) in zip(self._parts, self.choleskys, self.slices, strict=True):
            first, end = part.own.start - part.whole.start, part.own.stop - part.whole.start
            cholesky.sample(u[part.whole], stream(key, SIGNS, int(self.ids[own][:1].sum())), first, end)
        self._give_back(u)

    def _give_back(self, u: Array) -> None:
        for borrowed, halo in self._borrowed:
            add_rows(u, halo.served, halo.scatter(u[borrowed]))

    def multiply(self, u: Array, v: Array) -> Array:
        """v ← Au, on the own rows of work arrays. Returns this rank's part of uᵀAu for each column."""
        for ghosts, halo in self._ghosts:
            halo.gather(u, out=u[ghosts])
        forms = np.zeros(u.shape[1])
        for part in self._parts:
            first, (indptr, indices, data) = part.own.start - part.whole.start, part.matrix
            forms += multiply(indptr[first:], indices, data, u[part.whole], first, v[part.own], self.bits)
        return forms

    def collect(self, v: Array) -> None:
        """v ← Gv, on the own rows of a work array."""
        for borrowed, halo in self._borrowed:
            halo.gather(v, out=v[borrowed])
        for part, cholesky in zip(self._parts, self.choleskys, strict=True):
            v[part.own.stop : part.ghosts.start] = 0.0
            cholesky.forward(v[part.whole])

    def _work_array(self, x: Array) -> Array:
        work = zero_block(self.size, x.shape[1] + -x.shape[1] % LANES)
        for slots, own in self.slices:
            work[slots, : x.shape[1]] = x[own]
        return work

    def _own_rows(self, work: Array, width: int) -> Array:
        return np.concatenate([work[slots, :width] for slots, _ in self.slices])

    def times(self, x: Array) -> Array:
        """Gx, for a block with a column for each vector."""
        self.collect(work := self._work_array(x))
        return self._own_rows(work, x.shape[1])

    def transposed_times(self, x: Array) -> Array:
        """Gᵀx, for a block with a column for each vector."""
        self.spread(work := self._work_array(x))
        return self._own_rows(work, x.shape[1])

    def noise(self) -> Array:
        """LANES fixed vectors, uniform on [-1, 1]."""
        return np.column_stack([2 * uniform(stream(0, CHECK, lane), self.ids) - 1 for lane in range(LANES)])

    def _measure(self, entries: int, updates: float, caution: int, fingerprint: int) -> Measures:
        z = self.noise()
        self.spread(u := self._work_array(z))
        form = self.multiply(u, v := zero_block(*u.shape)).sum()
        self.collect(v)
        with np.errstate(all="ignore"):
            parts = z, self._own_rows(u, LANES), self._own_rows(v, LANES) - z
            sums = all_sum(self.comm, [form, *(np.vdot(part, part) for part in parts)])
            rayleigh, _, growth, misfit = np.nan_to_num(sums / sums[1], nan=np.inf, posinf=np.inf).tolist()
        variance, norm_squared = 2 * self.n * misfit, float(sums[2]) / LEAST_WEIGHT
        size = all_max(self.comm, np.array([cholesky.bytes for cholesky in self.choleskys]))
        return Measures(
            entries, updates, size, caution, fingerprint, variance, rayleigh, growth, norm_squared
        )
