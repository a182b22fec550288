"""Starting PETSc and SLEPc, and converting between their objects and ours."""

import shlex
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from mpiprobe.aliases import Array, Comm, Csr, Mat, Vec
from mpiprobe.errors import InputError
from mpiprobe.parallel import builds
from mpiprobe.parallel.collective import all_any, all_max, private
from mpiprobe.parallel.exchange import by_rank, even_starts, starts_of, transfer
from mpiprobe.parallel.held import HeldMatrix, HeldVector, lacking
from mpiprobe.parallel.rows import Rows, make_csr

T = TypeVar("T")
Arrays = tuple[Array, Array, Array]
OPERATORS = "Only factor, logdet, trace and diag take an operator, as A and in the processes that call them"
SPLIT_CHUNK = 1 << 16

# PETSc's own command-line options, which the command hands over before PETSc starts.
arguments: list[str] = []
_STARTING = threading.RLock()  # a second thread would find the modules imported, but not yet started


def _load_failure(error: Exception) -> str:
    """Bindings that were compiled for NumPy 1 fail on NumPy 2, in words that do not say so."""
    signs = "numpy.dtype size changed", "numpy.core.multiarray failed to import"
    if any(sign in str(error) for sign in signs) and not np.__version__.startswith("1."):
        # SciPy is named so that pip replaces it too, if it needs NumPy 2.
        return (
            f"petsc4py was compiled for NumPy 1, and this environment has NumPy {np.__version__}; "
            f"to mend it, run: {shlex.quote(sys.executable)} -m pip install 'numpy<2' scipy"
        )
    return (
        f"petsc4py and slepc4py do not load ({error}); scripts/setup installs them, "
        "and docs/install.md lists other ways"
    )


def is_installed() -> bool:
    """Return whether there are a PETSc and a SLEPc to start. Only a Mat, a Vec and MFN need them."""
    return "slepc4py.SLEPc" in sys.modules or builds.has_bindings()


def require(what: str, instead: str = "") -> None:
    """Refuse `what` if PETSc is not installed, and say what the user can do `instead`."""
    if not is_installed():
        raise InputError(lacking(what, instead))


def prepare(comm: Comm, complex_scalars: bool = False) -> None:
    """Collective on first use. Start PETSc if it is installed, so that a failure comes before the work."""
    if is_installed():
        start(comm, complex_scalars)


def start(comm: Comm, complex_scalars: bool = False) -> tuple[Any, Any]:
    """Collective on first use. The modules PETSc and SLEPc; the complex build if asked and possible."""
    with _STARTING:
        return _started(comm, complex_scalars)


def _started(comm: Comm, complex_scalars: bool) -> tuple[Any, Any]:
    if "slepc4py.SLEPc" not in sys.modules:
        builds.select(complex_scalars)
        if problem := builds.mismatch():
            raise InputError(problem)
        try:
            import petsc4py
            import slepc4py

            if "petsc4py.PETSc" not in sys.modules:
                # Ranks outside `comm` may never get here, so PETSc must not wait for them.
                everyone = comm.size == MPI.COMM_WORLD.size
                words = ["mpiprobe", "-no_signal_handler", *arguments]  # signals are Python's to handle
                petsc4py.init(words, comm=None if everyone else MPI.COMM_SELF)
                slepc4py.init(words)
        except (ImportError, ValueError) as error:
            raise InputError(_load_failure(error)) from None
    from petsc4py import PETSc
    from slepc4py import SLEPc

    if np.dtype(PETSc.RealType) != np.float64:
        raise InputError(
            f"this PETSc is built for {np.dtype(PETSc.RealType).name} numbers, and mpiprobe's errors hold "
            "only in double precision; use a PETSc configured --with-precision=double"
        )
    return PETSc, SLEPc


def has_complex_scalars(comm: Comm) -> bool:
    return np.dtype(start(comm)[0].ScalarType).kind == "c"


def require_complex(comm: Comm, what: str) -> None:
    prepare(comm, complex_scalars=True)
    if not is_installed() or has_complex_scalars(comm):
        return
    raise InputError(
        f"{what} is complex, and this PETSc is built for real numbers. On Debian or Ubuntu, install "
        "python3-petsc4py-complex and python3-slepc4py-complex (in a program, load the complex matrix "
        "before PETSc is first used); elsewhere, configure PETSc --with-scalar-type=complex"
    )


def require_index_width(comm: Comm, size: int, entries_on_a_rank: float) -> None:
    if not is_installed():
        return
    most = np.iinfo(start(comm)[0].IntType).max
    remedy = "use a PETSc configured --with-64-bit-indices"
    if size > most:
        raise InputError(
            f"the matrix has {size:,} rows or columns, and this PETSc indexes {most:,}; {remedy}"
        )
    if entries_on_a_rank > most:
        raise InputError(
            f"a rank would hold {entries_on_a_rank:,.0f} entries, and this PETSc indexes {most:,}; "
            f"use more ranks, or {remedy}"
        )


@contextmanager
def destroying(petsc_object: T) -> Iterator[T]:
    """Destroy the object on all ranks at one moment, which garbage collection would not."""
    try:
        yield petsc_object
    finally:
        petsc_object.destroy()  # type: ignore[attr-defined]


def _split(indptr: Array, indices: Array, data: Array, first: int, count: int) -> tuple[Arrays, Arrays]:
    """The entries in a rank's own columns, numbered from 0 and packed in place; and the others."""
    places, columns, values, kept = [np.empty(0, np.int64)], [indices[:0]], [data[:0]], 0
    for begin in range(0, len(indices), SPLIT_CHUNK):
        local, piece = indices[begin : begin + SPLIT_CHUNK] - first, data[begin : begin + SPLIT_CHUNK]
        if local.min() < 0 or local.max() >= count:
            outside = (local < 0) | (local >= count)
            places.append(begin + np.flatnonzero(outside))
            columns.append(local[outside] + first)
            values.append(piece[outside])
            local, piece = local[~outside], piece[~outside]
        indices[kept : kept + len(local)], data[kept : kept + len(local)] = local, piece
        kept += len(local)
    owners = np.searchsorted(indptr, np.concatenate(places).astype(indptr.dtype), side="right")
    before = np.cumsum(np.bincount(owners, minlength=count + 1), dtype=indptr.dtype)
    others = before, np.concatenate(columns), np.concatenate(values)
    return (indptr - before, indices[:kept], data[:kept]), others


def _free_dropped(comm: Comm) -> None:
    """Collective. petsc4py only queues an object that Python drops; this frees those that all ranks have."""
    start(comm)[0].garbage_cleanup(comm)


def to_mat(rows: Rows, comm: Comm | None = None, consume: bool = False) -> Mat:
    """Collective. A new AIJ matrix, on `comm` if it is to outlive the rows' communicator.

    With `consume`, a square matrix takes over the rows' memory, and leaves them unusable.
    """
    if not is_installed():
        return HeldMatrix(rows.comm if comm is None else comm, rows)
    if rows.is_complex:
        require_complex(rows.comm, "the matrix")
    PETSc, _ = start(rows.comm)
    csr, columns, comm = rows.csr, rows.csr.shape[1], rows.comm if comm is None else comm
    _free_dropped(comm)
    require_index_width(rows.comm, max(rows.n, columns), all_max(rows.comm, csr.nnz))
    owned = rows.count if columns == rows.n else np.diff(even_starts(columns, comm.size))[comm.rank]
    arrays = (
        csr.indptr.astype(PETSc.IntType, copy=False),
        csr.indices.astype(PETSc.IntType, copy=False),
        csr.data.astype(PETSc.ScalarType, copy=False),
    )
    sizes = (rows.count, rows.n), (int(owned), columns)
    if consume:
        parts = arrays if comm.size == 1 else _split(*arrays, rows.first, rows.count)
        # PETSc must go on refusing new entries here: to grow these arrays, 3.26 would free them.
        return PETSc.Mat().createAIJWithArrays(sizes, parts, comm=comm)
    mat = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return mat


def to_vec(values: Array, comm: Comm) -> Vec:
    """Collective. A new vector of the ranks' values."""
    if not is_installed():
        return HeldVector(comm, values.copy(), int(starts_of(comm, len(values))[-1]))
    PETSc, _ = start(comm)
    _free_dropped(comm)
    vec = PETSc.Vec().create(comm)
    vec.setSizes((len(values), None))
    vec.setUp()
    vec.array[:] = values
    return vec


def is_vec(thing: Any) -> bool:
    return hasattr(thing, "getArray")


def is_mat(thing: Any) -> bool:
    return hasattr(thing, "getValuesCSR")


def has_entries(matrix: Mat) -> bool:
    """Whether the Mat is of a type that gives its entries. One that has no type yet is taken to."""
    kind = matrix.getType() if matrix.handle else None
    return not kind or any(name in kind for name in ("aij", "dense", "sell"))


def _require_alive(held: Vec | Mat) -> None:
    if not held.handle:
        raise InputError(f"the PETSc {type(held).__name__} has been destroyed")


def own_values(held: Vec | Mat) -> Array | Csr:
    """Not collective. A copy of this rank's part of a Vec or an AIJ Mat, real if its entries are."""
    _require_alive(held)
    if is_vec(held):
        return _real_if_possible(held.getArray(readonly=True).copy())
    indptr, indices, data = held.getValuesCSR()
    return make_csr(indptr, indices, _real_if_possible(data), held.getSize()[1])


def _real_if_possible(values: Array) -> Array:
    return values.real.copy() if values.dtype.kind == "c" and not values.imag.any() else values


def whole_values(held: Vec | Mat) -> Array | Csr:
    """Collective. As `own_values`, but the whole of it on every rank."""
    own = own_values(held)
    with private(held.getComm().tompi4py()) as comm:
        if comm.size == 1:
            return own
        own = own.astype(complex) if all_any(comm, own.dtype.kind == "c") else own
        if is_mat(held):
            return Rows.stacked(comm, own).span(0, held.getSize()[0])
        whole, starts = np.empty(held.getSize(), own.dtype), starts_of(comm, len(own))
        transfer(
            comm, [(rank, own) for rank in range(comm.size) if len(own)], by_rank(whole, np.diff(starts))
        )
        return whole


def on_one_rank(values: Array | Csr) -> Vec | Mat:
    """Not collective. A new Vec or Mat that belongs to this process alone."""
    if sp.issparse(values):
        return to_mat(Rows.stacked(MPI.COMM_SELF, values))
    if values.dtype.kind == "c":
        require_complex(MPI.COMM_SELF, "the result")
    return to_vec(values, MPI.COMM_SELF)


@dataclass(frozen=True)
class Share:
    """A rank's rows of a matrix that was dealt to all ranks. It stands in for a Mat, and needs no PETSc."""

    csr: Csr
    labels: Array | None

    def getAttr(self, name: str) -> Any:
        return getattr(self, name)


def comm_of(matrix: Any) -> Comm:
    """The communicator of a PETSc Mat; a SciPy or NumPy matrix is this process's own."""
    if sp.issparse(matrix) or isinstance(matrix, np.ndarray):
        return MPI.COMM_SELF
    if isinstance(matrix, Share):
        return MPI.COMM_WORLD
    if hasattr(matrix, "matvec"):
        raise InputError(f"this call needs a matrix's entries, and an operator has none. {OPERATORS}")
    if not is_mat(matrix):
        raise InputError(
            "the matrix must be a SciPy sparse matrix, a NumPy array or a PETSc Mat, not "
            f"{type(matrix).__name__}; mpiprobe.load reads files and gallery names"
        )
    if not matrix.handle or not matrix.isAssembled():
        raise InputError("the PETSc Mat is not assembled; call its assemble() first")
    return matrix.getComm().tompi4py()


def widened(matrix: Any) -> Any:
    """A copy of a SciPy or NumPy matrix in double precision.

    Repeated numbers are added after widening, where they cannot overflow; a repeated True stays 1.
    """
    if sp.issparse(matrix) and matrix.dtype.kind == "b":
        matrix = sp.csr_matrix(matrix, copy=True)
        matrix.sum_duplicates()
    kind = complex if matrix.dtype.kind == "c" else float
    if not sp.issparse(matrix):
        return matrix.astype(kind)
    if matrix.format == "csr":
        return sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), matrix.shape, kind, copy=True)
    listed = matrix.tocoo()  # astype may add repeated entries first, in their narrow type
    return sp.coo_matrix((listed.data.astype(kind), (listed.row, listed.col)), listed.shape)


def canonical(matrix: Any) -> Any:
    """A CSR copy of a SciPy or NumPy matrix, in double precision, with sorted and distinct columns."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise InputError(f"a matrix has two axes of numbers, not the shape {matrix.shape} of {matrix.dtype}")
    csr = sp.csr_matrix(widened(matrix), copy=False)
    csr.sum_duplicates()
    return csr


def to_rows(matrix: Any, comm: Comm) -> Rows:
    """Collective. A copy of this rank's rows of whatever `comm_of` accepts."""
    if isinstance(matrix, Share):
        return Rows.stacked(comm, matrix.csr)
    if not is_mat(matrix):
        return Rows.stacked(comm, canonical(matrix))
    prepare(comm)
    kind = matrix.getType()
    if kind in ("seqaij", "mpiaij"):
        indptr, indices, data = matrix.getValuesCSR()
    elif has_entries(matrix):
        with destroying(matrix.convert("aij", start(comm)[0].Mat())) as plain:
            indptr, indices, data = plain.getValuesCSR()
    else:
        raise InputError(
            f"a Mat of type {kind} does not give its entries; use AIJ, BAIJ or SBAIJ. {OPERATORS}"
        )
    data = data.astype(complex if data.dtype.kind == "c" else float, copy=False)
    return Rows.stacked(comm, make_csr(indptr, indices, data, matrix.getSize()[1]))
