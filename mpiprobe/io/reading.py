"""Reading any source: its content chooses the reader."""

import os
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mpiprobe import gallery
from mpiprobe.aliases import Comm, Json
from mpiprobe.errors import InputError, InputWarning, suggestion
from mpiprobe.io import copies, recognizing
from mpiprobe.io.entries import MIRRORS, Entries, Loaded, admit, assemble, from_root
from mpiprobe.io.formats import (
    arrays,
    binary,
    boeing,
    dimacs,
    edges,
    foreign,
    market,
    matlab,
    metis,
    neighbors,
    networks,
    octave,
    pajek,
    r,
)
from mpiprobe.io.source import Reading, Source
from mpiprobe.io.triangle import lone_triangle
from mpiprobe.operators.stored import require_finite, require_square
from mpiprobe.parallel.collective import all_any, on_root
from mpiprobe.parallel.rows import Rows
from mpiprobe.runtime.notes import warn_caller

_TABLES = ("table", "edges", "triplets", "dense")
_UNMARKED = ("npz", "matlab", "octave", "r")
_GRAPH_FORMATS = {
    "metis": metis.read,
    "dimacs": dimacs.read,
    "pajek": pajek.read,
    "gml": networks.read_gml,
    "graphml": networks.read_graphml,
}
_ON_ONE_RANK: dict[str, Callable[[Source, Reading], Entries]] = {
    "npz": arrays.read,
    "matlab": matlab.read,
    "octave": octave.read,
    "r": r.read,
    "rutherford-boeing": boeing.read,
    **dict.fromkeys(_TABLES, edges.read),
    **_GRAPH_FORMATS,
    **dict.fromkeys(("neighbors", "gal", "gwt", "inla"), neighbors.read),
}
FORMATS = (
    "matrix-market",
    "petsc",
    *binary.FORCED,
    *(name for name in _ON_ONE_RANK if name not in ("table", "neighbors")),
)
GRAPHS = ("adjacency", "laplacian", "normalized-laplacian")


def _inspect(path: str, reading: Reading) -> tuple[Source, str] | None:
    """None for a gallery name."""
    if not os.path.exists(path):
        if (name := path.partition(":")[0]) in gallery.NAMES:
            return None
        hint = "" if "." in name or os.sep in name else suggestion(name, gallery.NAMES)
        raise InputError(
            f"cannot read {path}: there is no such file, nor a gallery matrix ({', '.join(gallery.NAMES)})"
            + hint
        )
    source = Source(path, reading.variable)
    if reading.format is None:
        return source, recognizing.marked(source) or recognizing.unmarked(source, reading)
    foreign.refuse_binary(source)
    return source, reading.format


def _as_graph(rows: Rows, graph: str) -> Rows:
    """The Laplacians leave loops out. An isolated node has a zero row in both."""
    require_square(rows)
    if graph == "adjacency":
        return rows
    links = rows.off_diagonal()
    if rows.is_complex or all_any(rows.comm, np.any(links.csr.data < 0)):
        raise InputError(
            f"a {graph} needs edge weights from 0, and this matrix has others; is it one already?"
        )
    degrees = np.asarray(links.csr.sum(axis=1)).ravel()
    laplacian = links.with_data(-links.csr.data).plus_diagonal(degrees)
    if graph == "laplacian":
        return laplacian
    factors = 1 / np.sqrt(np.where(degrees > 0, degrees, 1.0))
    return laplacian.scaled(factors, factors)


def _check(reading: Reading) -> None:
    for name, choices in (
        ("format", FORMATS),
        ("graph", GRAPHS),
        ("symmetry", ("general", *MIRRORS)),
        ("index_base", (0, 1)),
    ):
        if (value := getattr(reading, name)) is not None and value not in choices:
            raise InputError(
                f"the {name.replace('_', ' ')} must be one of {', '.join(map(str, choices))}, not {value!r}"
                + suggestion(value, map(str, choices))
            )
    for name in ("header", "comments"):
        if not isinstance(value := getattr(reading, name), bool | None):
            raise InputError(f"{name} must be True, False or None, not {value!r}")
    if not isinstance(reading.columns, str | Sequence | None):
        raise InputError(f"columns must be a list of names, or of numbers from 1, not {reading.columns!r}")


def _require_applicable(name: str, kind: str, reading: Reading) -> None:
    lists = ("table", "edges", "triplets")
    for option, kinds, what in (
        ("index_base", lists, "a triplet table or an edge list"),
        ("header", _TABLES, "a table"),
        ("comments", _TABLES, "a table"),
        ("columns", (*lists, *_GRAPH_FORMATS), "a list of edges or entries"),
    ):
        if getattr(reading, option) is not None and kind not in kinds:
            raise InputError(
                f"{name}: the option {option.replace('_', ' ')} is for {what} only, and this is read as "
                f"{kind}"
            )
    if reading.symmetry not in (None, "general") and kind == "gallery":
        raise InputError(f"{name} holds its whole matrix, so the option symmetry does not apply")


def warn(notes: list[str]) -> None:
    for note in notes:
        warn_caller(note, InputWarning)


def _note_lone_triangle(source: Source, rows: Rows, description: Json, reading: Reading) -> None:
    """Collective. Formats without a mark for symmetry hold triangular matrices too, so this is no error."""
    is_decided = reading.symmetry is not None or reading.is_operand or description.get("triangular")
    if not is_decided and (side := lone_triangle(rows)):
        kinds = "symmetric or --symmetry hermitian" if rows.is_complex else "symmetric"
        source.note(
            f"all entries are in the {side} triangle, so it is taken as triangular. Give --symmetry {kinds} "
            "if it is half of a matrix, or --symmetry general to confirm"
        )


def _read(name: str, comm: Comm, reading: Reading) -> Loaded:
    copies.is_there(comm, name)
    source, kind = on_root(comm, lambda: _inspect(name, reading)) or (None, "gallery")
    _require_applicable(name, kind, reading)
    if source is None:
        loaded = Loaded(gallery.generate(name, comm, partial(admit, comm)), {})
    elif kind.startswith("petsc"):
        with copies.one_file(comm, name):
            loaded = binary.read(source, comm, reading)
    elif kind == "matrix-market":
        loaded = assemble(source, comm, market.read(source, comm, reading), reading)
    else:
        loaded = assemble(
            source, comm, from_root(comm, partial(_ON_ONE_RANK[kind], source, reading)), reading
        )
    require_finite(loaded.rows, name)
    rows = loaded.rows.without_zeros()
    if source is not None and kind in _UNMARKED:
        _note_lone_triangle(source, rows, loaded.description, reading)
    if reading.graph is not None:
        rows = _as_graph(rows, reading.graph)
    loaded.rows = rows
    sizes = {"rows": rows.n, "columns": rows.csr.shape[1], "nonzeros": rows.nonzeros}
    loaded.description = {
        "source": name,
        "format": kind,
        **sizes,
        **loaded.description,
        "graph": reading.graph,
        "notes": comm.bcast(source.notes if source else []),
    }
    return loaded


def read(path: str | os.PathLike[str], comm: Comm, reading: Reading) -> Loaded:
    """Collective. A file, or a gallery name."""

    def advised(text: str) -> str:
        if reading.is_operand and " --" in text:
            return f"{text}. The options for reading apply to A alone, so give them to mpiprobe convert first"
        return text

    _check(reading)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the source must be a path or a gallery name, not {type(path).__name__}")
    name = os.fspath(path)
    try:
        loaded = _read(name, comm, reading)
    except InputError as error:
        unnamed = name.partition(":")[0] not in gallery.NAMES and name not in str(error)
        error.args = (advised(f"{name}: " * unnamed + str(error)),)
        raise
    warn(list(map(advised, loaded.description["notes"])))
    return loaded
