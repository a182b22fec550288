"""The derivative by every entry of A at once, of log det LLᵀ plus a sum of forms in B = L⁻¹AL⁻ᵀ.

With u = L⁻ᵀa, w = L⁻ᵀv and fixed vectors a and v,

    aᵀ dB v = uᵀ dA w − uᵀ dL (Bv) − wᵀ dL (Ba).

So each pair of vectors adds outer products on the patterns of A and of L, and the elimination, run backward,
turns those on L into more on A. For an exact factor that is Takahashi's recursion.
"""

from typing import NamedTuple

from mpiprobe.aliases import Array
from mpiprobe.factors.incomplete.factor import IncompleteFactor
from mpiprobe.kernels.blocks import outer
from mpiprobe.kernels.incomplete import BATCHES, PAIRS_AT_ONCE, PANEL_WIDTH, zero_block


class Images(NamedTuple):
    """For a block x: L⁻ᵀx, with the other ranks' rows that `backward` and `multiply` fetch, and Bx."""

    solved: Array
    product: Array


Pair = tuple[Images, Images]


class Derivative:
    """Sums in BATCHES batches, where lane k of a block is in the batch k % BATCHES.

    Only `finish` is collective.
    """

    def __init__(self, factor: IncompleteFactor) -> None:
        self.factor, self._dtype = factor, factor.elimination.dtype
        self._tasks = list(factor.elimination.tasks)
        self._seeds = [zero_block(t.piece.stored, PANEL_WIDTH * BATCHES, self._dtype) for t in self._tasks]
        self._entries = zero_block(len(factor.order.matrix.data), BATCHES, self._dtype)

    def add(self, pairs: list[Pair], weight: float, pooled: bool = False, direct: bool = True) -> None:
        """Add weight·aᵀ dB v for each lane of each pair (a, v); with `pooled`, to all batches.

        Without `direct`, the term uᵀ dA w is left to the caller.
        """
        indptr, indices, _ = self.factor.order.matrix
        if direct:
            lefts, rights = ([self._converted(x.solved) for x in side] for side in zip(*pairs, strict=True))
            outer(indptr, indices, lefts, rights, weight, pooled, self._entries, self.factor.bits)
        terms = [(a.solved, v.product) for a, v in pairs]
        if all(a is v for a, v in pairs):
            weight *= 2
        else:
            terms += [(v.solved, a.product) for a, v in pairs]
        for first in range(0, len(terms), PAIRS_AT_ONCE):
            solved, products = zip(*terms[first : first + PAIRS_AT_ONCE], strict=True)
            us, ys = ([self._converted(block) for block in side] for side in (solved, products))
            for task, seeds in zip(self._tasks, self._seeds, strict=True):
                task.piece.seed(us, ys, weight, pooled, task.span.first, seeds)

    def _converted(self, block: Array) -> Array:
        if block.dtype == self._dtype:
            return block
        copy = self.factor.block(block.shape[1], self._dtype)
        copy[:, : block.shape[1]] = block
        return copy

    def finish(self) -> Array:
        """Return a row for each entry of the arranged matrix. Only its sum with its mirror image has meaning.

        The rows are valid until `restart`.
        """
        self.factor.elimination.reverse(self._seeds, self._entries)
        return self._entries

    def restart(self) -> None:
        """Begin anew after `finish`, in the same memory."""
        self._entries[:] = 0.0
