from collections.abc import Sequence
from typing import Any

from mpiprobe.aliases import Array

PANEL_WIDTH: int
BATCHES: int
PAIRS_AT_ONCE: int

class Piece:
    size: int
    total: int
    done: int
    stored: int
    broke_down: bool
    imprecise: bool
    updates: float
    bytes: float
    peak_bytes: float
    rows: Array
    def __init__(
        self, size: int, total: int, bounds: Array, rows: Array, dtype: Any, retain: bool, bits: int
    ) -> None: ...
    def begin(
        self,
        matrix: Sequence[Array],
        places: Array,
        added: Array,
        imported: Sequence[Array],
        rule: dict[str, float],
        replay: bool,
    ) -> None: ...
    def advance(self) -> bool: ...
    def finish(self) -> tuple[Array, ...]: ...
    def log_determinant(self) -> float: ...
    def forward(self, x: Array, first: int) -> None: ...
    def backward(self, b: Array, x: Array, first: int) -> None: ...
    def seed(
        self, us: Sequence[Array], ys: Sequence[Array], weight: float, pooled: bool, first: int, seeds: Array
    ) -> None: ...
    def reverse(
        self, matrix: Sequence[Array], places: Array, added: Array, seeds: Array, tails: Array, entries: Array
    ) -> Array: ...
    def fingerprint(self) -> int: ...

def zero_block(rows: int, width: int, dtype: Any = ...) -> Array: ...
def multiply(indptr: Array, indices: Array, data: Array, x: Array, y: Array | None, bits: int) -> Array: ...
