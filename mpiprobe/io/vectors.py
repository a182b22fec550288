"""Vectors as long as the matrix, such as samples or null vectors: from a file, an array, or PETSc."""

import os
import re
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.format import MAGIC_PREFIX

from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.io import copies, reading, recognizing, records
from mpiprobe.io.formats import binary
from mpiprobe.io.formats.arrays import map_npy
from mpiprobe.io.source import Reading, Source
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any, fail_together, on_root
from mpiprobe.parallel.exchange import Halo, starts_of
from mpiprobe.parallel.rows import Rows


def _wrong_size(rows: Rows, noun: str, what: str) -> InputError:
    return InputError(
        f"a {noun} needs one value for each of the {rows.n:,} rows of the matrix, and these have the {what}"
    )


def _read_text(source: Source) -> Array:
    """Numbers in columns, below at most one line of names."""
    text = source.text(blowup=10)
    if unnamed := re.match(rb'(?:"")?([,;]).*', text):  # so R and pandas head a column of row names
        text = re.sub(
            rb'(?m)^(?:"[^"\n]*"|[^\n%b]*)%b' % (unnamed[1], unnamed[1]), b"", text[unnamed.end() :]
        )
        text = text.replace(b",", b".") if unnamed[1] == b";" else text
    text = re.sub(rb"""\A[ \t]*["']?(?!nan\b|inf\b|na\b)[a-z].*""", b"", text, flags=re.IGNORECASE)
    text = text.replace(b",", b".").replace(b";", b" ") if b";" in text else text.replace(b",", b" ")
    first = re.search(rb"(?m)^[ \t]*[^%#\s].*", text)
    try:
        return records.parse(text or b"\n", 0, len(first[0].split()) if first else 1)[1]
    except records.BadLine as bad:
        raise source.error(bad.cause, bad.line + 1) from None


def _own_part(rows: Rows, given: Any, noun: str) -> Array:
    if isinstance(given, str | os.PathLike):
        source = Source(given)
        if binary.index_of(source.head) is not None:
            values, length = binary.read_vector(source, rows.first, rows.count)
            if length != rows.n:
                raise _wrong_size(rows, noun, f"length {length:,}")
            reading.warn(source.notes)
            return values[:, None]
        given = map_npy(given) if source.head.startswith(MAGIC_PREFIX) else _read_text(source)
    try:
        whole = sp.csr_matrix(given) if sp.issparse(given) else np.asarray(given)
    except ValueError:
        raise InputError(f"the {noun}s differ in length") from None
    if whole.dtype.kind not in "biufc":
        raise InputError(f"the {noun}s must be numbers, not {whole.dtype}")
    if whole.ndim not in (1, 2) or rows.n not in whole.shape or 0 in whole.shape:
        raise _wrong_size(rows, noun, f"length {len(whole):,}" if whole.ndim == 1 else f"shape {whole.shape}")
    columns = whole[:, None] if whole.ndim == 1 else whole if whole.shape[0] == rows.n else whole.T
    own: Any = columns[rows.first : rows.first + rows.count]
    return own.toarray() if sp.issparse(own) else np.array(own)


def _from_vector(rows: Rows, vector: Any, noun: str) -> Array:
    starts = starts_of(rows.comm, vector.getLocalSize())
    if starts[-1] != rows.n:
        raise _wrong_size(rows, noun, f"length {starts[-1]:,}")
    return Halo(rows.comm, starts, rows.ids).gather(vector.getArray(readonly=True))


def is_matrix_file(path: str | os.PathLike[str]) -> bool:
    source = Source(path)
    kind = recognizing.marked(source)
    return kind in ("npz", "matlab", "octave", "r", "matrix-market") and not source.head.startswith(
        MAGIC_PREFIX
    )


def _from_matrix_file(rows: Rows, path: str | os.PathLike[str], noun: str) -> Array:
    whole = reading.read(path, rows.comm, Reading(is_operand=True)).rows
    if whole.n != rows.n:
        raise _wrong_size(rows, noun, f"length {whole.n:,}")
    return whole.resliced(rows.starts).csr.toarray()


def own_columns(rows: Rows, given: Any, noun: str, real: bool = False) -> Array:
    """Collective. This rank's rows, with a column for each vector. Errors call a vector by the `noun`."""
    listed, own = given if isinstance(given, list | tuple) else [given], None
    if listed and petsc.is_vec(listed[0]):
        own = np.column_stack([_from_vector(rows, item, noun) for item in listed])
    elif isinstance(given, str | os.PathLike):
        copies.is_there(rows.comm, given)
        if on_root(rows.comm, lambda: is_matrix_file(given)):
            own = _from_matrix_file(rows, given, noun)
    with copies.one_file(rows.comm, given if own is None else None), fail_together(rows.comm):
        own = _own_part(rows, given, noun) if own is None else own
        if len(bad := np.argwhere(~np.isfinite(own) | (real & (own.imag != 0)))):
            row, number = bad[0]
            raise InputError(
                f"{noun} {number} has {own[row, number]} at row {rows.first + row}, counted from 0; "
                f"{noun}s must be {'real and ' * real}finite, with no NaN"
            )
    return own.astype(complex) if all_any(rows.comm, own.imag.any()) else own.real.astype(float)
