"""The pictures of --plot. Rank 0 draws them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
from mpi4py import MPI

from mpiprobe import randomness
from mpiprobe.aliases import Array, Comm, Json, Mat
from mpiprobe.coloring.lattice import Lattice, apparent_shape
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.io.atomic import replacing
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_max, all_min, all_reduce, on_root
from mpiprobe.parallel.exchange import starts_of
from mpiprobe.parallel.graph import spread
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import Result
from mpiprobe.summary import headline

ENDINGS = (".png", ".pdf", ".svg")
CORNER = 40  # the side of the part of a coloring that is shown
DECAY_COLUMNS = 5
PATTERN_DISTANCE = 50  # the entries of a given pattern are drawn so far
MAP_SIDE = 600  # points, about the pixels of a panel
MOST_ENTRIES = 100_000  # of a diagonal that are drawn; a random sample stands for more
ERROR_BARS = 100
MOST_TICKS = 5  # along a panel, so that long numbers do not touch
WIDE_RANGE = 50  # between the least and the largest entry; beyond this, the scale is logarithmic


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("--plot needs Matplotlib; install it with: pip install matplotlib")


@contextmanager
def _panels(path: str, count: int) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * count + 0.5, 4), layout="constrained")
    yield figure.subplots(1, count)
    with replacing(path) as stream:
        figure.savefig(stream, format=path.rpartition(".")[2].lower(), dpi=120)


def _column(rows: list[Json], key: str) -> Array:
    return np.array([row[key] for row in rows], float)


def report(path: str, command: str, content: Json) -> None:
    """Not collective."""
    if command == "sweep":
        with _panels(path, 2) as panels:
            t = _column(content["rows"], "t")
            order = np.argsort(t)
            for axes, key, bar in zip(
                panels, ("value", "derivative"), ("error", "derivative_error"), strict=True
            ):
                values, errors = (_column(content["rows"], name)[order] for name in (key, bar))
                axes.plot(t[order], values, ".-")
                axes.fill_between(t[order], values - errors, values + errors, alpha=0.3)
                axes.locator_params(axis="x", nbins=MOST_TICKS)
                axes.set(xlabel="t", ylabel="log-determinant" if key == "value" else "its derivative in t")
    elif command == "fit":
        with _panels(path, 1) as axes:
            phi, error, points = content["phi"], content["phi_error"], content["likelihood"]
            axes.plot(_column(points, "phi"), _column(points, "log_likelihood") - content["log_likelihood"])
            axes.locator_params(axis="x", nbins=MOST_TICKS)
            axes.axvspan(max(phi - error, 0), phi + error, alpha=0.2)
            axes.set(
                xlabel="φ", ylabel="log-likelihood, from its maximum", title=f"φ = {phi:.5g} ± {error:.2g}"
            )
    else:
        _draw_history(path, command, content)


def _draw_history(path: str, command: str, content: Json) -> None:
    """Estimates differ in their last digits, so they are drawn relative to the result."""
    stages = content["history"] or [content]
    work, values, errors = (_column(stages, key) for key in ("matvecs", "value", "error"))
    work[1:] += np.cumsum(np.where(np.diff(work) < 0, work[:-1], 0))  # a resumed run counts from zero again
    with _panels(path, 2) as (left, right):
        left.figure.suptitle(headline(command, content)[0])
        left.axhline(0, color="gray", linewidth=0.8)
        left.errorbar(work, values - np.array(content["value"], float), errors, fmt="o-", capsize=3)
        left.set(ylabel="estimate less the result, with its error bar")
        right.plot(work, errors, "o-")
        right.set(yscale="log" if np.any(errors > 0) else "linear", ylabel="error")
        for axes in (left, right):
            axes.set(xlabel="products with A")
            if 0 < WIDE_RANGE * work.min() < work.max():
                axes.set_xscale("log")
                axes.tick_params(axis="x", which="minor", labelbottom=False)
            else:
                axes.set_xlim(-0.05 * max(work.max(), 1), 1.1 * max(work.max(), 1))
                axes.locator_params(axis="x", nbins=MOST_TICKS, integer=True)
                axes.xaxis.set_major_formatter("{x:,.0f}")


def coloring(comm: Comm, path: str, colors: Coloring, lattice: Lattice | None) -> None:
    """Collective. A corner of the lattice, or else the first rows; and the sizes of the classes."""
    starts = starts_of(comm, len(colors.labels))
    stride = lattice.shape[0] if lattice and len(lattice.shape) > 1 else CORNER
    height = lattice.shape[1] if lattice and len(lattice.shape) > 1 else -(-starts[-1] // CORNER)
    places = (
        np.arange(min(height, CORNER))[:, None] * stride + np.arange(min(stride, CORNER)) - starts[comm.rank]
    )
    mine, shown = (places >= 0) & (places < len(colors.labels)), np.full(places.shape, -1)
    shown[mine] = colors.labels[places[mine]]
    shown = np.ma.masked_less(all_reduce(comm, shown, MPI.MAX), 0)

    def draw() -> None:
        with _panels(path, 2) as (left, right):
            left.imshow(shown, cmap="turbo", interpolation="nearest")
            left.set_title(
                "a corner of the lattice"
                if lattice and len(lattice.shape) > 1
                else f"the first rows, {CORNER} a line"
            )
            right.stairs(
                [1] if colors._sizes is None else colors._sizes,
                None if colors._sizes is not None else [0, colors.colors],
                fill=True,
            )
            right.set(
                xlabel="color",
                ylabel="rows",
                title=f"{colors.colors} colors at distance {colors.distance} ({colors.method})",
            )

    on_root(comm, draw)


def _scale(values: Array) -> str:
    """Zeros, such as islands have, do not rule out a logarithmic scale."""
    nonzero = values[np.isfinite(values) & (values != 0)]
    return "log" if len(nonzero) and 0 < WIDE_RANGE * nonzero.min() < nonzero.max() else "linear"


def _draw_map(path: str, name: str, shape: tuple[int, ...], values: Array, errors: Array | None) -> None:
    where = f"{' × '.join(map(str, shape))} lattice" + ", middle slice" * (len(shape) > 2)
    maps = [(values, name, "viridis")] + ([] if errors is None else [(errors, "their errors", "magma")])
    with _panels(path, len(maps)) as panels:
        for axes, (field, title, colors) in zip(np.atleast_1d(panels), maps, strict=True):
            extent = -0.5, shape[0] - 0.5, -0.5, shape[1] - 0.5
            aspect = "equal" if max(shape[:2]) <= 4 * min(shape[:2]) else "auto"
            style = {"aspect": aspect, "origin": "lower", "extent": extent, "interpolation": "nearest"}
            axes.figure.colorbar(axes.imshow(field, colors, _scale(field), **style))
            axes.set(title=title, xlabel=where)
            axes.locator_params(integer=True)


def _draw_chain(path: str, name: str, rows: Array, values: Array, errors: Array | None) -> None:
    with _panels(path, 1) as axes:
        axes.plot(rows, values)
        if errors is not None:
            axes.fill_between(rows, values - errors, values + errors, alpha=0.3)
        axes.set(xlabel="row", title=name + ", with their errors" * (errors is not None))
        axes.set_yscale(_scale(values))


def _draw_distribution(path: str, name: str, n: int, values: Array, errors: Array | None) -> None:
    order, scale = np.argsort(values), _scale(values)
    ordered, percents = values[order], np.linspace(0, 100, len(values))
    shown = (ordered > 0) | (scale == "linear")
    title = f"{len(values):,} of the {n:,} rows" if len(values) < n else f"{n:,} rows"
    title += "" if shown.all() else f"; {np.count_nonzero(~shown):,} at zero, not shown"
    with _panels(path, 2) as (left, right):
        low, high = ordered[shown][[0, -1]]
        # Entries that differ only by rounding share a bin.
        margin = 1e-6 * max(abs(low), abs(high)) or 1.0
        bins = np.geomspace(low, high, 51) if scale == "log" else np.linspace(low - margin, high + margin, 52)
        left.hist(ordered[shown], bins)
        left.set(xscale=scale, xlabel=name, ylabel="rows", title=title)
        right.plot(percents[shown], ordered[shown])
        if errors is not None:
            some = np.flatnonzero(shown)[np.unique(np.linspace(0, shown.sum() - 1, ERROR_BARS).astype(int))]
            right.errorbar(percents[some], ordered[some], errors[order[some]], fmt=".", ms=3, elinewidth=0.8)
        title = "in order" + ", with the errors of some" * (errors is not None)
        right.set(yscale=scale, xlabel="percentile", ylabel=name, title=title)


def diagonal(
    comm: Comm, path: str, function: str, values: Array, errors: Array | None, source: Mat | None
) -> None:
    """Collective. The entries and their errors: on the lattice of `source`, or else their distribution."""
    graph = None if source is None else Matrix(petsc.to_rows(source, comm)).graph
    starts = starts_of(comm, len(values))
    ids, n = starts[comm.rank] + np.arange(len(values)), int(starts[-1])
    name = f"diagonal entries of {function}(A)" if graph else f"diagonal entries of B {function}(A) Bᵀ"
    if values.dtype.kind == "c":
        values, name = np.abs(values), f"sizes of the {name}"
    shape = apparent_shape(graph) if graph and graph.bandwidth else None
    if shape is None:
        kept = randomness.uniform(0, ids) * n < MOST_ENTRIES
        for extreme in (all_min(comm, values), all_max(comm, values)):
            kept[np.flatnonzero(values == extreme)[:1]] = True
    else:
        strides = [math.ceil(side / (MAP_SIDE if len(shape) > 1 else MOST_ENTRIES)) for side in shape]
        kept = np.ones(len(values), bool)
        for axis, places in enumerate(Lattice(shape, ()).coordinates(ids)):
            kept &= places % strides[axis] == 0 if axis < 2 else places == shape[axis] // 2
    parts = comm.gather(np.array([ids[kept], values[kept], *([] if errors is None else [errors[kept]])]))

    def draw() -> None:
        rows, *fields = np.hstack(parts or [])
        if shape is not None and len(shape) > 1:
            fields = [field.reshape(-1, math.ceil(shape[0] / strides[0])) for field in fields]
        entries, bars = fields[0], None if errors is None else fields[1]
        if shape is None:
            _draw_distribution(path, name, n, entries, bars)
        elif len(shape) == 1:
            _draw_chain(path, name, rows, entries, bars)
        else:
            _draw_map(path, name, shape, entries, bars)

    on_root(comm, draw)


def decay(path: str, result: Result, approximation: Rows, source: Mat) -> None:
    """Collective. The range of the entries at each distance, in a few columns."""
    comm, graph = approximation.comm, Matrix(petsc.to_rows(source, approximation.comm)).graph
    on_pattern = result.entry_errors is not None
    levels = min(PATTERN_DISTANCE if on_pattern else result.distance or 0, graph.n) + 1
    high, low = np.zeros(levels), np.full(levels, np.inf)
    for column in np.linspace(0, graph.n, DECAY_COLUMNS + 2)[1:-1].astype(int):
        apart = spread(graph, np.flatnonzero(graph.ids == column), levels - 1)
        places = np.flatnonzero(approximation.csr.indices == column)
        distances = apart[np.searchsorted(approximation.csr.indptr, places, side="right") - 1]
        places, distances = places[distances < levels], distances[distances < levels].astype(int)
        np.maximum.at(high, distances, np.abs(approximation.csr.data[places]))
        np.minimum.at(low, distances, np.abs(approximation.csr.data[places]))
    high, low = all_reduce(comm, high, MPI.MAX), all_reduce(comm, low, MPI.MIN)

    def draw() -> None:
        with _panels(path, 1) as axes:
            seen = np.flatnonzero(high)
            axes.semilogy(seen, high[seen], "o-", label="largest entry")
            axes.fill_between(seen, low[seen], high[seen], alpha=0.25, label="down to the smallest")
            if result.decay is not None:
                axes.semilogy(
                    seen[1:],
                    result.decay[0] * result.decay[1] ** (seen[1:] - (result.error_kind == "bound")),
                    "--",
                    label=result.error_kind,
                )
            axes.set(xlabel="distance in the graph", ylabel=f"size of the entries of {result.function}(A)")
            axes.xaxis.get_major_locator().set_params(integer=True)
            axes.legend()

    on_root(comm, draw)
