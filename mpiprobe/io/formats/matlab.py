"""MATLAB's .mat files: SciPy reads them up to version 7, and h5py reads version 7.3."""

import inspect
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from mpiprobe.io.entries import Entries
from mpiprobe.io.formats.libraries import extra, library_reader
from mpiprobe.io.formats.variables import Candidate, choose
from mpiprobe.io.source import Reading, Source

NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}

# Version 4 has no banner. It begins with five integers: a type, two sizes, 0 or 1, and the length of a name.
MAGIC = re.compile(
    rb"(?s)MATLAB \d\.\d|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)"
    rb"|(?:[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-\x40])[A-Za-z]\w*\0"
)


def _within(source: Source, name: str, value: Any) -> Iterator[Candidate]:
    if sp.issparse(value) or (
        isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufc"
    ):
        yield name, value.shape, lambda: Entries.of_matrix(source, value)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _within(source, f"{name}.{field}", value[field].item())


def _read_hdf5(source: Source, stream: IO[bytes], asked: str | None) -> Entries:
    h5py = extra(source, "h5py", "MATLAB 7.3", "hdf5")

    def numbers(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise source.error("its data is kept in other files, which are not read")
        source.require_room(6 * dataset.size * dataset.dtype.itemsize)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def sparse(group: Any, shape: tuple[int, int]) -> Any:
        data, indices = (numbers(group[key]) if key in group else np.empty(0) for key in ("data", "ir"))
        return sp.csc_matrix(
            (data, indices.astype(np.int64), numbers(group["jc"]).astype(np.int64)), shape=shape
        )

    def visit(path: str, item: Any) -> None:
        name, kind = path.replace("/", "."), item.attrs.get("MATLAB_class", b"")
        if path.startswith("#") or (kind.decode() if isinstance(kind, bytes) else kind) not in NUMERIC:
            return
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            candidates.append((name, shape, lambda: Entries.of_matrix(source, sparse(item, shape))))
        elif isinstance(item, h5py.Dataset) and item.ndim == 2:
            candidates.append((name, item.shape[::-1], lambda: Entries.of_matrix(source, numbers(item).T)))

    candidates: list[Candidate] = []
    with h5py.File(stream, "r") as file:
        file.visititems(visit)
        return choose(source, candidates, asked)


def _variables(stream: IO[bytes], names: list[str] | None = None) -> Any:
    """SciPy has the keyword `spmatrix` from version 1.15, and from 1.18 it warns if that is left out."""
    has_keyword = "spmatrix" in inspect.signature(scipy.io.loadmat).parameters
    return scipy.io.loadmat(stream, variable_names=names, **({"spmatrix": False} if has_keyword else {}))


def read(source: Source, reading: Reading) -> Entries:
    """Not collective."""
    asked = None if source.member else reading.variable
    with library_reader(source, "a MATLAB file"), source.open() as stream:
        if source.head.startswith(b"MATLAB 7.3"):
            return _read_hdf5(source, stream, asked)
        source.require_room(10 * source.size)
        variables = _variables(stream, [asked.partition(".")[0]] if asked else None)
        if asked and asked.partition(".")[0] not in variables:  # to list what there is
            stream.seek(0)
            variables = _variables(stream)
        named = [
            found
            for name, value in variables.items()
            if not name.startswith("__")
            for found in _within(source, name, value)
        ]
        return choose(source, named, asked)
