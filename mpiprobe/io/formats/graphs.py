"""From a graph's edges to its adjacency matrix, alike for all formats. Nothing here communicates."""

from collections.abc import Sequence

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.io.entries import BYTES_A_ROW, Entries
from mpiprobe.io.formats import columns
from mpiprobe.io.source import Reading, Source, show

ENDS = ("source", "target")


def numbered_nodes(source: Source, n: int, base: int = 1) -> Array:
    if n < 1:
        raise source.error("the graph has no nodes")
    source.require_room(BYTES_A_ROW * n)
    return np.arange(base, base + n)


def require_nodes(source: Source, ends: Sequence[Array], lines: Array, n: int, base: int = 1) -> None:
    """`lines` has the line of each edge."""
    for nodes in ends:
        if len(bad := np.flatnonzero((nodes < base) | (nodes >= base + n))):
            raise source.error(
                f"the node {nodes[bad[0]]} is out of the range {base} to {base + n - 1}", lines[bad[0]]
            )


def asked_weight(source: Source, reading: Reading, attributes: Sequence[str]) -> str | None:
    """The edges count as a table with the columns source, target and their attributes."""
    if reading.columns is None:
        return "weight" if "weight" in attributes else None
    names = [*ENDS, *attributes]
    places = columns.asked_for(source, reading.columns, names, len(names))
    if places[:2] != [0, 1] or len(places) > 3:
        raise source.error(
            "for this format, --columns takes source,target and perhaps the name of the weights"
        )
    return names[places[2]] if len(places) > 2 else None


def one_way(tail: Array, head: Array) -> tuple[Array, Array]:
    """Undirected edges all turned alike, so that parallel ones add up."""
    return np.maximum(tail, head), np.minimum(tail, head)


def adjacency(
    source: Source,
    labels: Array,
    tail: Array,
    head: Array,
    weights: Array | None,
    storage: str | None,
    counts_repeats: bool = False,
) -> Entries:
    """Repeated weights add up. A repeated edge without a weight is one edge, unless `counts_repeats` is set.

    An undirected edge may be listed both ways. With no `storage`, that is taken as a sign of direction.
    """
    n = len(labels)
    if weights is not None and weights.dtype.kind == "c":
        raise source.error("the weights of edges must be real; give --format triplets for a complex matrix")
    keys, places = np.unique(tail * np.int64(n) + head, return_inverse=True)
    is_plain = weights is None and not counts_repeats
    weights = np.ones(len(keys)) if is_plain else np.bincount(places, weights).astype(float)
    row, column = np.divmod(keys, n)
    mirror = np.minimum(np.searchsorted(keys, column * n + row), len(keys) - 1)
    both_ways = (keys[mirror] == column * n + row) & (row != column)
    if counts_repeats and storage != "general":  # an arc and one that runs against it make one edge
        weights = np.where(both_ways, np.maximum(weights, weights[mirror]), weights)
    unequal = np.flatnonzero(both_ways & (weights != weights[mirror]))
    if storage is None and both_ways.any() and not len(unequal) and not np.all(both_ways | (row == column)):
        source.note(
            "some edges are listed both ways and others are not, so the graph is taken as directed; give "
            "--symmetry symmetric if it is undirected, or --symmetry general to confirm"
        )
    storage = storage or ("general" if both_ways.any() else "symmetric")
    detail = "each edge taken as listed" if storage == "general" else "each edge taken both ways"
    facts = {"duplicates": len(tail) - len(keys), "detail": detail}
    if storage != "general":
        if len(unequal):
            pair = " and ".join(show(str(labels[end[unequal[0]]])) for end in (row, column))
            raise source.error(
                f"the graph is undirected, but the edge between {pair} has two weights; give --symmetry "
                "general if it is directed, or name only the two columns of nodes with --columns to drop "
                "the weights"
            )
        kept = ~both_ways | (row > column)
        row, column, weights = row[kept], column[kept], weights[kept]
    return Entries((n, n), row, column, weights, storage, labels=labels, facts=facts)


def declared(
    source: Source,
    reading: Reading,
    labels: Array,
    ends: tuple[Array, Array],
    weights: Array | None,
    directed: bool,
    weight_name: str = "weight",
    counts_repeats: bool = False,
) -> Entries:
    """For a format that says whether its graph is directed. A directed one may be asked to be symmetric."""
    storage = reading.symmetry if directed and reading.symmetry else "general" if directed else "symmetric"
    entries = adjacency(source, labels, *ends, weights, storage, counts_repeats)
    if (weights is not None or counts_repeats) and not directed and reading.columns is None:
        keys = (ends[0] * np.int64(len(labels)) + ends[1])[ends[0] != ends[1]]
        if len(keys) and np.all(np.unique(keys, return_counts=True)[1] == 2):
            remedy = "give --columns source,target" if counts_repeats else "list it once"
            source.note(
                f"each edge is listed twice, and its weights are added; {remedy} if the two are its "
                f"directions, or give --columns source,target,{weight_name} to confirm"
            )
    used = "no weights" if weights is None else f"weights from {show(weight_name)}"
    entries.facts["detail"] = f"{used}, {entries.facts['detail']}"
    return entries


def multigraph(
    source: Source,
    reading: Reading,
    labels: Array,
    ends: tuple[Array, Array],
    weights: Array | None,
    is_arc: Array,
    weight_name: str = "weight",
) -> Entries:
    """For a format in which edges may be parallel, and each says by `is_arc` whether it has a direction.

    Among arcs, an undirected edge is one arc each way. Only `--columns source,target` merges parallel edges.
    """
    tail, head = np.where(is_arc, ends, one_way(*ends))
    directed = bool(is_arc.any())
    if directed:
        back = ~is_arc & (tail != head)
        tail, head = np.r_[tail, head[back]], np.r_[head, tail[back]]
        weights = None if weights is None else np.r_[weights, weights[back]]
    counts_repeats = weights is None and reading.columns is None
    return declared(source, reading, labels, (tail, head), weights, directed, weight_name, counts_repeats)
