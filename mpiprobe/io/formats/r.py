"""R's .rds and .RData files, which rdata parses. No R code in them is run. Nothing here communicates."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mpiprobe.aliases import Array
from mpiprobe.io.entries import BYTES_A_ROW, Entries
from mpiprobe.io.formats import r_objects
from mpiprobe.io.formats.libraries import extra, library_reader
from mpiprobe.io.formats.variables import Candidate, choose
from mpiprobe.io.labels import decode
from mpiprobe.io.source import CHUNK_BYTES, Reading, Source

MAGIC = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n\0*[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n")
# Matrix names a class by its kind of value, its structure, and its storage.
_MATRIX_CLASS = re.compile(r"([dlnzi])(g[CRTe]|[stp][CRTp]|sy|tr|po|di)Matrix")
_CLASS_ALIASES = {"corMatrix": "dpoMatrix", "pcorMatrix": "dppMatrix", "copMatrix": "dppMatrix"}
_NUMBERS = ("REAL", "INT", "LGL", "CPLX")
_FACTORS = ("dCHMsimpl", "dCHMsuper", "Cholesky", "pCholesky", "sparseLU", "denseLU", "spam.chol.NgPeyton")
DEEPEST_LIST = 4
_REMEDY = "in R, save the matrix alone with saveRDS(as(A, 'CsparseMatrix'), 'A.rds')"


def _resolved(item: Any) -> Any:
    return item.referenced_object or item


def _pairs(item: Any) -> dict[str, Any]:
    """The variables of a workspace, or the attributes of an object."""
    found = {}
    while item is not None and item.info.type.name == "LIST":
        found[decode(_resolved(item.tag).value.value)] = _resolved(item.value[0])
        item = item.value[1]
    return found


def _strings(item: Any) -> list[str]:
    if item is None or item.info.type.name != "STR":
        return []
    return [decode(b"NA" if text.value is None else text.value) for text in item.value]


def _numbers(item: Any) -> Array:
    """NA becomes NaN, and is refused with it."""
    values = item.value
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)


def _named(source: Source, entries: Entries, dimnames: Any) -> Entries:
    if dimnames is None or dimnames.info.type.name != "VEC":
        return entries
    rows, columns = map(_strings, dimnames.value)
    if entries.storage != "general":
        rows = columns = rows or columns
    return entries.named(source, rows, columns)


def _stored_sparse(slots: dict[str, Any], storage: str, shape: tuple[int, int]) -> Any:
    indices = _numbers(slots["j" if storage == "R" else "i"])
    data = _numbers(slots["x"]) if "x" in slots else np.ones(len(indices), bool)
    if storage == "T":
        matrix = sp.coo_matrix((data, (indices, _numbers(slots["j"]))), shape)
        if data.dtype.kind == "b":  # a repeated TRUE is still TRUE
            matrix.sum_duplicates()
        return matrix
    return (sp.csr_matrix if storage == "R" else sp.csc_matrix)((data, indices, _numbers(slots["p"])), shape)


def _of_package(source: Source, slots: dict[str, Any], layout: str, shape: tuple[int, int]) -> Entries:
    """An object of the package Matrix. `layout` is its structure and storage, such as "sC"."""
    n, upper = shape[0], _strings(slots.get("uplo")) == ["U"]
    source.require_room(BYTES_A_ROW * max(shape))
    unit = _strings(slots.get("diag")) == ["U"]
    if layout == "di":
        matrix = sp.coo_matrix(shape) if unit else sp.diags(1.0 * _numbers(slots["x"]), shape=shape)
    elif layout[1] in "CRT":
        matrix = _stored_sparse(slots, layout[1], shape)
    elif layout[1] == "p":  # a triangle, packed by columns
        if len(packed := _numbers(slots["x"])) != n * (n + 1) // 2:
            raise source.error("the packed matrix has the wrong number of entries")
        column, row = np.tril_indices(n) if upper else np.triu_indices(n)
        matrix = sp.coo_matrix((packed, (row, column)), shape)
    else:
        matrix = _numbers(slots["x"]).reshape(shape, order="F")
        if layout != "ge":  # the other triangle may hold anything
            matrix = np.triu(matrix, int(unit)) if upper else np.tril(matrix, -int(unit))
    entries = Entries.of_matrix(source, matrix)
    if unit:
        off = entries.row != entries.column
        entries.row, entries.column = (
            np.r_[index[off], np.arange(n)] for index in (entries.row, entries.column)
        )
        entries.value = np.r_[entries.value[off], np.ones(n)]
    if layout[0] == "t":
        entries.facts["triangular"] = True
    if layout[0] in "sp":
        if entries.value.dtype.kind == "c":
            raise source.error("a complex symmetric class may mean Hermitian; save it as a generalMatrix")
        entries.storage = "symmetric"
    return _named(source, entries, slots.get("Dimnames"))


def _of_spam(source: Source, slots: dict[str, Any], shape: tuple[int, int]) -> Entries:
    indices, pointers = (_numbers(slots[name]).astype(np.int64) - 1 for name in ("colindices", "rowpointers"))
    return Entries.of_matrix(source, sp.csr_matrix((_numbers(slots["entries"]), indices, pointers), shape))


def _of_base(source: Source, item: Any, shape: tuple[int, int]) -> Entries:
    matrix = _numbers(item).reshape(shape, order="F")
    return _named(source, Entries.of_matrix(source, matrix), _pairs(item.attributes).get("dimnames"))


def _shape(item: Any) -> tuple[int, int]:
    height, width = _numbers(item).tolist()
    return int(height), int(width)


def _within(source: Source, name: str, item: Any, depth: int = 0) -> Iterator[Candidate]:
    slots, kind = _pairs(item.attributes), item.info.type.name
    classes = _strings(slots.get("class"))
    first = _CLASS_ALIASES.get(classes[0], classes[0]) if classes else ""
    if kind == "S4" and (found := _MATRIX_CLASS.fullmatch(first)):
        shape = _shape(slots["Dim"])
        yield name, shape, partial(_of_package, source, slots, found[2], shape)
    elif kind == "S4" and first == "spam":
        shape = _shape(slots["dimension"])
        yield name, shape, partial(_of_spam, source, slots, shape)
    elif kind in _NUMBERS and "dim" in slots and len(slots["dim"].value) == 2:
        shape = _shape(slots["dim"])
        yield name, shape, partial(_of_base, source, item, shape)
    elif kind in _NUMBERS and not depth and not classes and "dim" not in slots:
        shape = len(item.value), 1
        yield name, shape, partial(_of_base, source, item, shape)
    elif kind == "VEC" and depth < DEEPEST_LIST and not {"data.frame", "nb", "igraph"} & set(classes):
        names = _strings(slots.get("names"))
        for k, part in enumerate(item.value):
            own = names[k] if names and names[k] else str(k + 1)
            yield from _within(source, f"{name}.{own}" if name else own, _resolved(part), depth + 1)


def _refuse_other(source: Source, objects: dict[str, Any]) -> None:
    classes = [name for item in objects.values() for name in _strings(_pairs(item.attributes).get("class"))]
    remedies = {
        "data.frame": "in R, write it with write.csv(x, 'x.csv')",
        "listw": "in R, save as(x, 'CsparseMatrix') with saveRDS, after library(spatialreg)",
        "dist": "in R, write it with saveRDS(as.matrix(x), 'x.rds')",
        **dict.fromkeys(_FACTORS, "in R, save the matrix that was factored with saveRDS, and not its factor"),
        "nb": "in R, write it with spdep::write.nb.gal(x, 'x.gal')",
        "igraph": "in R, write it with igraph::write_graph(x, 'x.graphml', format = 'graphml')",
    }
    name = next((name for name in remedies if name in classes), classes[0] if classes else None)
    held = f"an R object of class {name!r}, and " if name else ""
    raise source.error(f"it holds {held}no matrix that mpiprobe reads; {remedies.get(name or '', _REMEDY)}")


def read(source: Source, reading: Reading) -> Entries:
    parser = extra(source, "rdata.parser", "R's", "r")
    content = bytearray()
    with source.open() as stream:
        while piece := stream.read(CHUNK_BYTES):
            content += piece
            source.require_room(5 * len(content))
    is_workspace = content.startswith(b"RD")
    with library_reader(source, "an R file that rdata can parse", _REMEDY), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of attributes that have no use here
        top = r_objects.parse(parser, bytes(content), is_workspace)
        del content
        objects = _pairs(top) if is_workspace else {"": top}
        objects.pop(".Random.seed", None)
        candidates = [found for name, item in objects.items() for found in _within(source, name, item)]
        if not candidates:
            _refuse_other(source, objects)
        asked = None if source.member else reading.variable
        return choose(source, candidates, asked and asked.replace("$", "."))
