"""From the entries that a file lists to a distributed matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpiprobe.aliases import Array, Comm, Json
from mpiprobe.io.labels import as_labels, column_places
from mpiprobe.io.source import Reading, Source
from mpiprobe.parallel import memory, petsc
from mpiprobe.parallel.collective import all_sum, fail_together
from mpiprobe.parallel.exchange import even_starts, swap, swap_counts
from mpiprobe.parallel.rows import Rows, index_type

BYTES_AN_ENTRY = 48  # at the peak of assembling
BYTES_A_ROW = 48
MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": lambda values: values,
    "hermitian": np.conj,
    "skew-symmetric": np.negative,
}


def is_single(dtype: np.dtype) -> bool:
    """Whether numbers of this type are real or complex in single precision."""
    return dtype.char in "fF"


@dataclass
class Entries:
    """What a rank has read, with indices from 0, and how the file stores its matrix.

    `storage` is "general", or a key of MIRRORS. If the format `marks_symmetry`, a general file with a
    lone triangle is ambiguous. `labels` are all the nodes' names. `facts` go into the description.
    """

    shape: tuple[int, int]
    row: Array
    column: Array
    value: Array
    storage: str = "general"
    marks_symmetry: bool = False
    labels: Array | None = None
    facts: Json = field(default_factory=dict)

    @classmethod
    def of_matrix(cls, source: Source, matrix: Any, **facts: Any) -> "Entries":
        """From a SciPy or NumPy matrix that a library has read, and that may be inconsistent."""
        if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
            raise source.error(
                f"it holds an array of shape {matrix.shape} and type {matrix.dtype}, not a matrix of numbers"
            )
        if isinstance(matrix, np.ndarray):
            source.require_room(BYTES_AN_ENTRY * np.count_nonzero(matrix))
            row, column = np.nonzero(matrix)
            value = matrix[row, column]
        else:
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
                if np.any(np.diff(matrix.indptr) < 0):
                    raise source.error("the pointers of the sparse matrix decrease")
            coordinates = petsc.widened(matrix).tocoo()
            row, column, value = coordinates.row, coordinates.col, coordinates.data
        value = np.asarray(value, complex if value.dtype.kind == "c" else float)
        if is_single(matrix.dtype):
            facts["precision"] = "single"
        return cls(matrix.shape, row, column, value, facts=facts)

    def named(self, source: Source, rows: Sequence[str], columns: Sequence[str]) -> "Entries":
        """With these names, either of which may be empty. Columns are put in the order of their rows."""
        if (places := column_places(rows, columns)) is not None:
            self.column = places[self.column]
            source.note("its columns have the names of its rows in another order, and are put in theirs")
        elif self.shape[0] == self.shape[1] and len(shared := set(rows) & set(columns)) > 1:
            if any(row != column for row, column in zip(rows, columns, strict=False) if row in shared):
                source.note(
                    "the names of its rows and columns agree only in part; they are paired by position"
                )
        if len(names := rows or columns) == self.shape[0] == self.shape[1]:
            self.labels = as_labels(names)
        return self


@dataclass
class Loaded:
    """`labels` are those of this rank's rows."""

    rows: Rows
    description: Json
    labels: Array | None = None


def admit(comm: Comm, size: int, entries: float, is_complex: bool) -> None:
    """Collective. Refuse what PETSc cannot index or the memory cannot hold, before it is allocated."""
    petsc.prepare(comm, is_complex)
    petsc.require_index_width(comm, size, entries / comm.size)
    needed = (BYTES_AN_ENTRY * (1 + 0.5 * is_complex) * entries + BYTES_A_ROW * size) / comm.size
    memory.require(comm, needed, f"a matrix of {size:,} rows and {entries:,.0f} entries")


def from_root(comm: Comm, read: Callable[[], Entries]) -> Entries:
    """Collective. Rank 0 reads and has all the entries; the others learn the rest."""
    with fail_together(comm):
        entries = read() if comm.rank == 0 else None
    if entries is not None:
        entries.row, entries.column = (
            a.astype(index_type(max(entries.shape))) for a in (entries.row, entries.column)
        )
    hollow = entries and replace(
        entries,
        row=entries.row[:0],
        column=entries.column[:0],
        value=entries.value[:0],
        labels=None if entries.labels is None else entries.labels[:0],
    )
    hollow, count = comm.bcast((hollow, entries and len(entries.value)))
    admit(
        comm,
        max(hollow.shape),
        count * (1 if hollow.storage == "general" else 2),
        hollow.value.dtype.kind == "c",
    )
    return entries or hollow


def _storage(source: Source, entries: Entries, reading: Reading, below: int, above: int) -> str:
    asked, storage, square = reading.symmetry, entries.storage, entries.shape[0] == entries.shape[1]
    if asked is not None and storage != "general" and asked != storage:
        raise source.error(f"the file says that it is {storage}, and --symmetry says {asked}")
    if (
        asked is None
        and storage == "general"
        and entries.marks_symmetry
        and not reading.is_operand
        and square
        and bool(below) != bool(above)
    ):
        raise source.error(
            f"all entries are in the {'lower' if below else 'upper'} triangle, but the file is not marked "
            "symmetric. Give --symmetry symmetric if it is half of a symmetric matrix, or --symmetry "
            "general if it is triangular"
        )
    if (asked or storage) != "general" and not square:
        raise source.error(f"a {entries.shape[0]} x {entries.shape[1]} matrix cannot be {asked or storage}")
    return asked or storage


def wrong_diagonal(storage: str, row: Array, column: Array, value: Array) -> tuple[int, str] | None:
    """The first entry that such a matrix cannot have, and why."""
    if storage not in ("hermitian", "skew-symmetric"):
        return None
    wrong = np.abs(value.imag) > 1e-13 * np.abs(value.real) if storage == "hermitian" else value != 0
    if not len(found := np.flatnonzero(wrong & (row == column))):
        return None
    must = "real" if storage == "hermitian" else "zero"
    first = int(found[0])
    return first, f"the diagonal of a {storage} matrix is {must}, and this entry of it is {value[first]:g}"


def assemble(source: Source, comm: Comm, entries: Entries, reading: Reading) -> Loaded:
    """Collective. Mirror what symmetric storage leaves out, and add up duplicates."""
    row, column, value = entries.row, entries.column, entries.value
    starts = even_starts(entries.shape[0], comm.size)
    listed, below, above = all_sum(
        comm, [len(row), np.count_nonzero(row > column), np.count_nonzero(row < column)]
    )
    storage = _storage(source, entries, reading, below, above)
    with fail_together(comm):
        if wrong := wrong_diagonal(storage, row, column, value):
            raise source.error(wrong[1])
    rows = Rows.from_entries(comm, starts, entries.shape[1], row, column, value)
    duplicates = int(listed) - rows.nonzeros
    entries.row = entries.column = entries.value = row = column = value = np.empty(0)
    if storage != "general":
        mirror = rows.off_diagonal().transposed()
        if below and above and all_sum(comm, rows.csr.multiply(mirror.csr.astype(bool)).count_nonzero()):
            raise source.error(
                f"it is {storage}, but lists some entries in both triangles, which would count them twice; "
                "list one triangle, or mark it general"
            )
        rows = rows.holding(rows.csr + mirror.with_data(MIRRORS[storage](mirror.csr.data)).csr)
    labels = entries.labels
    if labels is not None and labels.dtype == object:
        labels = comm.scatter(np.split(labels, starts[1:-1]))
    elif labels is not None:
        counts = np.diff(starts) * (comm.rank == 0)
        labels = swap(comm, labels, counts, swap_counts(comm, counts))
    description = {"symmetry": storage, "index_base": None, "duplicates": duplicates, **entries.facts}
    return Loaded(rows, description, labels)
