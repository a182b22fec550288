"""Colorings that the user brings: from an earlier call, an array or a file. None is taken on trust."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.coloring.greedy import find_conflict
from mpiprobe.coloring.result import Coloring, from_labels
from mpiprobe.errors import InputError
from mpiprobe.graph import Graph
from mpiprobe.io.copies import one_file
from mpiprobe.io.formats.arrays import map_npy
from mpiprobe.parallel.collective import fail_together, first_found, refuse_any
from mpiprobe.parallel.graph import spread


class Conflict(InputError):
    """Two rows of one color are too close."""


def _own_labels(graph: Graph, given: Any) -> Array:
    labels = map_npy(given) if isinstance(given, str | os.PathLike) else np.asarray(given)
    if labels.shape != (graph.n,) or labels.dtype.kind not in "iu":
        raise InputError(
            f"a coloring is one integer for each of the {graph.n:,} rows, "
            f"not an array of shape {labels.shape} and type {labels.dtype}"
        )
    labels = np.array(labels[graph.first : graph.first + graph.count], np.int64)
    if len(stray := np.flatnonzero((labels < 0) | (labels > graph.n))):
        raise InputError(
            f"row {graph.first + stray[0]} has the color {labels[stray[0]]}; colors run from 0 to at most n"
        )
    return labels


def _require_valid(graph: Graph, coloring: Coloring, distance: int) -> None:
    if not distance or coloring.colors == graph.n:
        return
    labels, reach = coloring.labels, min(distance, graph.n)
    row = find_conflict(graph, labels, coloring.colors, reach)
    if row is None:
        return
    source = np.flatnonzero(graph.ids == row)
    color = first_found(graph.comm, int(labels[source[0]]) if len(source) else None)
    apart = spread(graph, source, reach)
    others = np.flatnonzero((labels == color) & (apart > 0) & np.isfinite(apart))
    with fail_together(graph.comm):
        if len(others):
            raise Conflict(
                f"the coloring is not valid at distance {distance}: rows {row} and "
                f"{graph.first + others[0]}, counted from 0, share a color and are {apart[others[0]]:.0f} "
                f"apart; make one with mpiprobe color -d {distance}"
            )


def accept(graph: Graph, given: Any, distance: int) -> Coloring:
    """Collective. The given coloring, proved valid at `distance` for this graph."""
    if isinstance(given, Coloring):
        fits = len(given.labels) == graph.count
        refuse_any(graph.comm, None if fits else "the coloring is for a matrix of another size or layout")
        if given._pattern == graph.pattern and given.distance >= distance:
            if not given._orders:
                given._orders.append(graph.order)
            graph.order = given._orders[0]
            return given
        coloring = replace(given, distance=distance, method="given", _pattern=graph.pattern, _orders=[])
    else:
        with one_file(graph.comm, given), fail_together(graph.comm):
            labels = _own_labels(graph, given)
        coloring = from_labels(graph, labels, distance, "file" if np.ndim(given) == 0 else "given")
    _require_valid(graph, coloring, distance)
    return coloring
