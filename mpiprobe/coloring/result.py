"""A coloring, as the library hands it out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.graph import Graph
from mpiprobe.parallel.collective import all_max, all_sum


@dataclass(frozen=True, eq=False)
class Coloring:
    """Rows of one color are more than `distance` apart.

    `labels` has the colors, from 0, of this rank's rows; `colors` counts those of all ranks, and
    `method` names what made them. It needs no clean-up.
    """

    labels: Array = field(repr=False)
    colors: int
    distance: int
    method: str
    # The class sizes; None for one color a row.
    _sizes: Array | None = field(repr=False)
    # The hash of the pattern that it is valid for, and that pattern's Graph.order once known.
    _pattern: int = field(repr=False)
    _orders: list[Array | None] = field(repr=False, default_factory=list)

    @cached_property
    def _companions(self) -> dict[Any, Any]:
        """What calls with signs leave for the next ones, so that their estimates join smoothly.

        That is a coloring for a wider pattern, or factors. A copy or a pickle starts without them.
        """
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_companions"}

    @property
    def is_exact(self) -> bool:
        """Whether each color has one row, which leaves no probing error."""
        return self._sizes is None

    def has_classes_of(self, other: "Coloring") -> bool:
        """Whether the classes have the same sizes."""
        ours, theirs = self._sizes, other._sizes
        return ours is not None and theirs is not None and np.array_equal(np.sort(ours), np.sort(theirs))


def from_labels(graph: Graph, labels: Array, distance: int, method: str) -> Coloring:
    """Collective. Close the gaps among the ranks' labels, and count the classes. -1 stays: it is no color."""
    sizes = all_sum(graph.comm, np.bincount(labels + 1, minlength=int(all_max(graph.comm, labels)) + 2))[1:]
    if not sizes.all():
        labels = np.append(np.cumsum(sizes > 0) - 1, -1)[labels]
    sizes = sizes[sizes > 0]
    classes = sizes if sizes.max() > 1 else None
    return Coloring(labels.astype(np.int32, copy=False), len(sizes), distance, method, classes, graph.pattern)


def one_color_a_row(graph: Graph, distance: int, method: str) -> Coloring:
    return Coloring(graph.ids.astype(np.int32), graph.n, distance, method, None, graph.pattern)
