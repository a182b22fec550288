"""PETSc's binary format, of any index width and scalar type, whatever the running build has."""

from dataclasses import dataclass
from typing import IO

import numpy as np

from mpiprobe.aliases import Array, Comm
from mpiprobe.io.entries import MIRRORS, Loaded, admit, wrong_diagonal
from mpiprobe.io.formats import scalars
from mpiprobe.io.output import Part, pieces_of, write_parts
from mpiprobe.io.source import CHUNK_BYTES, Reading, Source
from mpiprobe.io.triangle import could_be_definite
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import all_any, all_max, fail_together, on_root
from mpiprobe.parallel.exchange import even_starts, offsets, starts_of
from mpiprobe.parallel.rows import Rows, index_type, make_csr

VEC, MAT, IS = 1211214, 1211216, 1211218
FORCED = {f"petsc-{name}": name for name in ("real64", "complex64", "real128", "complex128")}
OVERFLOWED = 2**31 - 1  # what a build with 32-bit indices writes for any larger count of entries
SAMPLED_VALUES = 1 << 16
ROUNDING = 1e-6  # the values may be singles


def index_of(head: bytes) -> np.dtype | None:
    """The integer type, if these bytes begin a PETSc object."""
    for width in (4, 8):
        if len(head) >= width and int.from_bytes(head[:width], "big") in (VEC, MAT, IS):
            return np.dtype(f">i{width}")
    return None


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    index: np.dtype
    scalar: str


def _integers(stream: IO[bytes], offset: int, count: int, stored: np.dtype, wanted: type) -> Array:
    stream.seek(offset)
    result: Array = np.empty(count, wanted)
    step = CHUNK_BYTES // stored.itemsize
    for at in range(0, count, step):
        piece = result[at : at + step]
        values = np.frombuffer(stream.read(len(piece) * stored.itemsize), stored)
        # An index that is too large must stay out of range, and not wrap around.
        piece[:] = np.clip(values, -1, np.iinfo(wanted).max)
    return result


def _values(stream: IO[bytes], offset: int, first: int, count: int, scalar: str) -> Array:
    size = scalars.SIZES[scalar]
    stream.seek(offset + first * size)
    result: Array = np.empty(count, complex if scalar.startswith("complex") else float)
    step = CHUNK_BYTES // size
    for at in range(0, count, step):
        piece = result[at : at + step]
        with np.errstate(invalid="ignore"):
            piece[:] = scalars.decoded(stream.read(len(piece) * size), scalar)
    return result


def _scalar_type(
    source: Source, stream: IO[bytes], offset: int, count: int, forced: str | None
) -> tuple[str, str | None]:
    """The likeliest, and one that is possible too. The values end with the file, or at another object."""
    end = stream.seek(0, 2)
    for size in (8, 16, 4, 32):
        if offset + count * size <= end:
            stream.seek(offset + count * size)
            if not (following := stream.read(8)) or index_of(following) is not None:
                if forced and count and scalars.SIZES[forced] != size:
                    raise source.error(f"its values have {size} bytes each, so they are not {forced}")
                stream.seek(offset)
                sample = stream.read(size * min(count, SAMPLED_VALUES))
                return (forced, None) if forced else scalars.likeliest(sample, size)
    raise source.error(
        f"its {end:,} bytes do not fit the {count:,} entries that the header declares; it is cut off "
        "or damaged"
    )


def _leading(source: Source, kind: int, count: int) -> tuple[np.dtype, list[int]]:
    """The integer type, and the sizes after the class number."""
    index = index_of(source.head)
    if index is None:
        raise source.error("it is not a PETSc binary file")
    numbers = np.frombuffer(source.head, index, min(count + 1, len(source.head) // index.itemsize)).tolist()
    if numbers[0] != kind:
        names = {VEC: "vector", MAT: "matrix", IS: "index set"}
        raise source.error(f"it holds a PETSc {names[numbers[0]]}, not a {names[kind]}")
    if len(numbers) <= count:
        raise source.error("it is cut off in its header")
    if kind == MAT and numbers[3] == -1:
        raise source.error("it holds a dense matrix in PETSc's native format; save it as the type AIJ")
    if min(numbers) < 0:
        raise source.error("it is damaged: a size in its header is negative")
    return index, numbers[1:]


def _counted_entries(source: Source, stream: IO[bytes], height: int, index: np.dtype) -> int:
    """The sum of the rows' lengths."""
    if stream.seek(0, 2) < (4 + height) * index.itemsize:
        raise source.error(f"it is cut off in the lengths of its {height:,} rows")
    step = CHUNK_BYTES // index.itemsize
    pieces = (
        _integers(stream, (4 + first) * index.itemsize, min(step, height - first), index, np.int64)
        for first in range(0, height, step)
    )
    return sum(int(lengths.clip(0).sum()) for lengths in pieces)


def _read_header(source: Source, forced: str | None) -> _Header:
    index, (height, width, entries) = _leading(source, MAT, 3)
    with source.open() as stream:
        if entries == OVERFLOWED and index.itemsize == 4:
            entries = _counted_entries(source, stream, height, index)
        scalar, other = _scalar_type(source, stream, (4 + height + entries) * index.itemsize, entries, forced)
        stream.seek((4 + height + entries) * index.itemsize + entries * scalars.SIZES[scalar])
        if stream.read(index.itemsize) == np.array(MAT, index).tobytes():
            source.note("it holds several matrices, and the first is taken; save another alone to use it")
    if other:
        source.note(
            f"its values are taken as {scalar}, but the format does not say, and they could be {other}; give "
            f"--format petsc-{other} if they are, or --format petsc-{scalar} to confirm"
        )
    return _Header((height, width), entries, index, scalar)


def _upper_block_size(rows: Rows) -> int | None:
    """Collective. SBAIJ stores the blocks above the diagonal, and those on it whole. None for any other."""
    comm, csr = rows.comm, rows.csr
    lengths = np.diff(csr.indptr)
    ids, leftmost = rows.ids[lengths > 0], csr.indices[csr.indptr[:-1][lengths > 0]]
    size = 1 + int(all_max(comm, np.max(ids - leftmost, initial=0)))
    if rows.n != csr.shape[1] or rows.n % size:
        return None
    if all_any(comm, np.any(leftmost < ids // size * size) or np.any(lengths % size)):
        return None
    return size


def _looks_halved(rows: Rows, inside: Rows) -> bool:
    """Collective. Whether the values speak for SBAIJ. `inside` has the blocks on the diagonal, less that.

    Such blocks are symmetric. Where they tell nothing, the sign is a mirror image that could be definite.
    """
    comm, lengths = rows.comm, np.diff(rows.csr.indptr)
    row, column = np.repeat(rows.ids, lengths), rows.csr.indices
    if all_any(comm, inside.csr.data[column < row].any()):
        sizes, mirrored = abs(inside.csr), abs(inside.transposed().csr)
        return not all_any(comm, (abs(sizes - mirrored) > ROUNDING * sizes).nnz > 0)
    # A refusal needs more than a note does, and a zero on the diagonal may well belong to a nilpotent matrix.
    has_zeros = all_any(comm, np.any((rows.csr.diagonal(rows.first) == 0) & (lengths > 0)))
    return not has_zeros and could_be_definite(rows)


def _whole(source: Source, rows: Rows, reading: Reading) -> Rows:
    """Collective. With the half that a symmetric type leaves out, of which the file says nothing."""
    asked = reading.symmetry
    if asked == "general" or reading.is_operand:
        return rows
    if (size := _upper_block_size(rows)) is None:
        if asked is not None:
            raise source.error("it holds more than an upper triangle, so the option symmetry does not apply")
        return rows
    row, column, value = np.repeat(rows.ids, np.diff(rows.csr.indptr)), rows.csr.indices, rows.csr.data
    above = rows.with_data(np.where(column // size > row // size, value, 0))
    if asked is None:
        if not all_any(rows.comm, above.csr.data.any()):
            return rows
        kinds = "symmetric or --symmetry hermitian" if rows.is_complex else "symmetric"
        found = f"all entries are in the upper triangle{f' of {size} x {size} blocks' * (size > 1)}"
        advice = (
            f"as PETSc saves a matrix of the type SBAIJ. Give --symmetry {kinds} if it is half of a matrix, "
            "or --symmetry general if it is triangular"
        )
        inside = rows.with_data(np.where((column // size == row // size) & (column != row), value, 0))
        if _looks_halved(rows, inside):
            raise source.error(f"{found}, {advice}")
        source.note(f"it is taken as triangular, though {found}, {advice}")
        return rows
    with fail_together(rows.comm):
        if wrong := wrong_diagonal(asked, row, column, value):
            raise source.error(wrong[1])
    mirror = above.transposed()
    return rows.holding(rows.csr + mirror.with_data(MIRRORS[asked](mirror.csr.data)).csr)


def read(source: Source, comm: Comm, reading: Reading) -> Loaded:
    """Collective. Each rank reads its own rows."""
    header = on_root(comm, lambda: _read_header(source, FORCED.get(reading.format or "")))
    (height, width), index, scalar = header.shape, header.index, header.scalar
    admit(comm, max(header.shape), header.entries, scalar.startswith("complex"))
    starts = even_starts(height, comm.size)
    first, end = starts[comm.rank : comm.rank + 2].tolist()
    with fail_together(comm), source.open() as stream:
        lengths = _integers(stream, (4 + first) * index.itemsize, end - first, index, np.int64)
        if len(bad := np.flatnonzero((lengths < 0) | (lengths > header.entries))):
            raise source.error(
                f"row {first + bad[0]}, counted from 0, has an impossible length; the file is damaged"
            )
    places = starts_of(comm, lengths.sum())
    if places[-1] != header.entries:
        raise source.error(
            f"its rows have {places[-1]:,} entries, and the header declares {header.entries:,}"
        )
    before, count = int(places[comm.rank]), int(lengths.sum())
    with fail_together(comm), source.open() as stream:
        indices = _integers(
            stream, (4 + height + before) * index.itemsize, count, index, index_type(width + 1)
        )
        if count and not 0 <= indices.min() <= indices.max() < width:
            raise source.error(f"a column index is out of the range 0 to {width - 1}; the file is damaged")
        data = _values(stream, (4 + height + header.entries) * index.itemsize, before, count, scalar)
    csr = make_csr(offsets(lengths), indices, data, width)
    csr.sum_duplicates()
    rows = Rows(comm, starts, csr)
    description = {
        "symmetry": reading.symmetry or "general",
        "index_base": 0,
        "duplicates": header.entries - rows.nonzeros,
        "detail": f"{8 * index.itemsize}-bit indices, {scalar} values",
    }
    if scalar in ("real32", "complex64"):
        description["precision"] = "single"
    return Loaded(_whole(source, rows, reading), description)


def read_vector(source: Source, first: int, count: int) -> tuple[Array, int]:
    """Not collective. A range of a Vec's entries, and its length."""
    index, (length,) = _leading(source, VEC, 1)
    with source.open() as stream:
        scalar, other = _scalar_type(source, stream, 2 * index.itemsize, length, None)
        if other:
            source.note(f"its values are taken as {scalar}; if they are {other}, give them as a .npy file")
        return _values(stream, 2 * index.itemsize, first, max(min(count, length - first), 0), scalar), length


def _types(comm: Comm, values: Array, largest_integer: int) -> tuple[str, str]:
    """Indices as the running build reads them, if they fit."""
    native = petsc.start(comm)[0].IntType if petsc.is_installed() else np.int32
    wide = largest_integer >= 2**31 or np.dtype(native).itemsize == 8
    return ">i8" if wide else ">i4", ">c16" if values.dtype.kind == "c" else ">f8"


def write(rows: Rows, path: str) -> None:
    """Collective."""
    csr, header = rows.csr, [MAT, rows.n, rows.csr.shape[1], rows.nonzeros]
    index, scalar = _types(rows.comm, csr.data, max(header))
    parts = [
        Part(np.array(header, index).tobytes(), pieces_of(np.diff(csr.indptr), index)),
        Part(b"", pieces_of(csr.indices, index)),
        Part(b"", pieces_of(csr.data, scalar)),
    ]
    write_parts(rows.comm, path, parts)


def write_vector(comm: Comm, values: Array, path: str) -> None:
    """Collective."""
    length = int(starts_of(comm, len(values))[-1])
    index, scalar = _types(comm, values, length)
    write_parts(comm, path, [Part(np.array([VEC, length], index).tobytes(), pieces_of(values, scalar))])
