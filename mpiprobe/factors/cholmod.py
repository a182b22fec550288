"""CHOLMOD's supernodal Cholesky factorization (Chen et al., doi:10.1145/1391989.1391995). Not collective.

CHOLMOD is under the GPL, so it is optional, and is found at run time. PETSc's own interface to it gives
neither the determinant nor the factor.
"""

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from ctypes import POINTER, Structure, byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mpiprobe.aliases import Array, Csr
from mpiprobe.kernels import inverse

# The fields below have the same places in these versions.
NAMES = [
    name for version in (5, 4, 3) for name in (f"libcholmod.so.{version}", f"libcholmod.{version}.dylib")
]
LONG, REAL, COMPLEX = 2, 1, 2
SIMPLICIAL, SUPERNODAL = 0, 2
SOLVE_A, SOLVE_L, SOLVE_ADJOINT = 0, 4, 5
OPENBLAS_OPENMP = 2
COMMON_BYTES = 1 << 14  # several times what cholmod_common takes


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Common(Structure):
    _fields_ = _fields(
        (c_double, "dbound grow0 grow1"),
        (c_size_t, "grow2 maxrank"),
        (c_double, "supernodal_switch"),
        (c_int, "supernodal final_asis final_super final_ll final_pack final_monotonic final_resymbol"),
        (c_double * 3, "zrelax"),
        (c_size_t * 3, "nrelax"),
        (
            c_int,
            "prefer_zomplex prefer_upper quick_return_if_not_posdef prefer_binary print precise try_catch",
        ),
        (c_void_p, "error_handler"),
        (c_int, "nmethods"),
        (ctypes.c_char * COMMON_BYTES, "rest"),
    )


class _Sparse(Structure):
    _fields_ = _fields(
        (c_size_t, "nrow ncol nzmax"),
        (c_void_p, "p i nz x z"),
        (c_int, "stype itype xtype dtype sorted packed"),
    )


class _Dense(Structure):
    _fields_ = _fields((c_size_t, "nrow ncol nzmax d"), (c_void_p, "x z"), (c_int, "xtype dtype"))


class _Factor(Structure):
    _fields_ = _fields(
        (c_size_t, "n minor"),
        (c_void_p, "Perm ColCount IPerm"),
        (c_size_t, "nzmax"),
        (c_void_p, "p i x z nz next prev"),
        (c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        (c_void_p, "super pi px s"),
        (c_int, "ordering is_ll is_super"),
    )


@cache
def library() -> Any:
    """None unless there is a CHOLMOD with its supernodal module, whose defaults are where we expect them."""
    for name in NAMES:
        with suppress(OSError, AttributeError):
            found, common = ctypes.CDLL(name), _Common()
            found.cholmod_l_start(byref(common))
            found.cholmod_l_analyze_p.restype = POINTER(_Factor)
            found.cholmod_l_solve.restype = POINTER(_Dense)
            expected = common.supernodal_switch == 40 and common.nrelax[2] == 48 and common.print == 3
            if expected and all(hasattr(found, name) for name in ("cholmod_l_super_numeric", "dtrsm_")):
                return found
    return None


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """So many threads for CHOLMOD's BLAS, if that is OpenBLAS; None leaves their number as it is."""
    found = library()
    with ExitStack() as undo:

        def change(setting: str, value: int) -> None:
            if (setter := getattr(found, setting.format("set"), None)) is not None:
                undo.callback(setter, getattr(found, setting.format("get"))())
                setter(value)

        if hasattr(found, "openblas_get_parallel"):
            if found.openblas_get_parallel() != OPENBLAS_OPENMP:
                # CHOLMOD starts four OpenMP threads whatever it is told, and they spin on the BLAS's cores.
                change("omp_{}_max_active_levels", 0)
            elif count is not None:
                # This build waits forever for a thread that OpenMP does not grant.
                count = min(count, found.omp_get_thread_limit()) if found.omp_get_max_active_levels() else 1
                change("omp_{}_dynamic", 0)
                change("omp_{}_num_threads", count)
            if count is not None:
                change("openblas_{}_num_threads", count)
        yield


def _view(address: int, count: int, kind: Any = np.int64) -> Array:
    size = count * np.dtype(kind).itemsize
    return np.frombuffer(memoryview((ctypes.c_char * size).from_address(address)), kind)


def _finish(common: _Common, factor: Any) -> None:
    library().cholmod_l_free_factor(byref(factor), byref(common))
    library().cholmod_l_finish(byref(common))


class _Supernodes(NamedTuple):
    """Views of a factor. Supernode s has the columns first[s]:first[s + 1].

    Its rows are rows[row_starts[s]:row_starts[s + 1]], sorted, and its entries are a dense block, stored by
    columns from values[value_starts[s]].
    """

    first: Array
    row_starts: Array
    value_starts: Array
    rows: Array
    values: Array


class Cholmod:
    """The factors LL* of Hermitian matrices that share one pattern. Raises MemoryError."""

    def __init__(self, pattern: Csr) -> None:
        self._library, self._common, self._factor = library(), _Common(), POINTER(_Factor)()
        self._call("start")
        weakref.finalize(self, _finish, self._common, self._factor)
        self._common.print, self._common.quick_return_if_not_posdef = 0, 1
        self._common.final_ll = 1  # column by column it would make LDL*, which takes negative pivots
        self._common.nmethods = 1  # only the order that we give
        self.n, self._kind = pattern.shape[0], pattern.dtype
        self._indptr, self._indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)

    def _call(self, name: str, *arguments: Any) -> Any:
        if not (result := getattr(self._library, f"cholmod_l_{name}")(*arguments, byref(self._common))):
            raise MemoryError(f"in cholmod_{name}")
        return result

    def _matrix(self, values: Array | None = None) -> Any:
        matrix = _Sparse(
            self.n, self.n, len(self._indices), self._indptr.ctypes.data, self._indices.ctypes.data
        )
        matrix.stype, matrix.itype, matrix.sorted, matrix.packed = 1, LONG, 1, 1
        if values is not None:
            matrix.x, matrix.xtype = values.ctypes.data, COMPLEX if self._kind.kind == "c" else REAL
        return byref(matrix)

    def minimum_degree(self) -> Array:
        """By AMD (Amestoy, Davis and Duff, doi:10.1137/S0895479894278952), which puts dense rows last."""
        order = np.empty(self.n, np.int64)
        self._call("amd", self._matrix(), None, c_size_t(0), order.ctypes)
        return order

    def nested_dissection(self) -> Array | None:
        """By METIS (Karypis and Kumar, doi:10.1137/S1064827595287997).

        None if this CHOLMOD lacks it, or the graph is too large for it.
        """
        order = np.empty(self.n, np.int64)
        try:
            self._call("metis", self._matrix(), None, c_size_t(0), 0, order.ctypes)
        except (AttributeError, MemoryError):
            return None
        return order

    def _analyze(self, order: Array, kind: int) -> Any:
        self._call("free_factor", byref(self._factor))
        self._common.supernodal, order = kind, np.ascontiguousarray(order, np.int64)
        self._factor.contents = self._call(
            "analyze_p", self._matrix(), order.ctypes, None, c_size_t(0)
        ).contents
        return self._factor.contents

    def column_counts(self, order: Array) -> Array:
        """Of L, in time and memory that do not grow with the fill."""
        return _view(self._analyze(order, SIMPLICIAL).ColCount, self.n).copy()

    def analyze(self, order: Array) -> int:
        """Lay the supernodes out. Returns how many numbers `factor` will store.

        Without this, `factor` goes column by column in the order last counted, and serves only `diagonal`
        and `solve`.
        """
        factor = self._analyze(order, SUPERNODAL)
        self._places = np.argsort(_view(factor.Perm, self.n))
        return int(factor.xsize + factor.maxcsize)

    def factor(self, values: Array) -> bool:
        """Of the matrix with these values on the pattern. Returns whether all pivots were positive."""
        values = np.ascontiguousarray(values.conj(), self._kind)  # CHOLMOD reads our rows as columns
        self._call("factorize", self._matrix(values), self._factor)
        return bool(self._factor.contents.minor == self.n)

    def _supernodes(self) -> _Supernodes:
        factor = self._factor.contents
        starts = [_view(address, factor.nsuper + 1) for address in (factor.super, factor.pi, factor.px)]
        return _Supernodes(
            starts[0],
            starts[1],
            starts[2],
            _view(factor.s, factor.ssize),
            _view(factor.x, factor.xsize, self._kind),
        )

    def diagonal(self) -> Array:
        """Of L, in the order of elimination."""
        if not (factor := self._factor.contents).is_super:
            return _view(factor.x, factor.nzmax, self._kind)[_view(factor.p, self.n)].real
        nodes = self._supernodes()
        node = np.repeat(np.arange(len(nodes.first) - 1), np.diff(nodes.first))
        column, height = np.arange(self.n) - nodes.first[node], np.diff(nodes.row_starts)[node]
        return nodes.values[nodes.value_starts[node] + column * (height + 1)].real

    def solve(self, block: Array, system: int = SOLVE_A) -> Array:
        right, width = np.asfortranarray(block, self._kind), block.shape[1]
        dense = _Dense(self.n, width, right.size, self.n, right.ctypes.data)
        dense.xtype = COMPLEX if self._kind.kind == "c" else REAL
        solved = self._call("solve", system, self._factor, byref(dense))
        result = _view(solved.contents.x, right.size, self._kind).reshape(width, self.n).T.copy("F")
        self._call("free_dense", byref(solved))
        return result

    def colored(self, noise: Array) -> Array:
        """L⁻*z, in the matrix's order: of white noise z, it has the covariance A⁻¹."""
        return self.solve(noise, SOLVE_ADJOINT)[self._places]

    def whitened(self, block: Array) -> Array:
        """L⁻¹x for columns x in the matrix's order; its squared norm is x*A⁻¹x."""
        return self.solve(block[_view(self._factor.contents.Perm, self.n)], SOLVE_L)

    def invert(self) -> None:
        """Overwrite the factor with the inverse, on the factor's pattern."""
        real, complex_ = "dgemm_ dsymm_ dtrsm_", "zgemm_ zhemm_ ztrsm_"
        names = (complex_ if self._kind.kind == "c" else real).split()
        addresses = [ctypes.cast(getattr(self._library, name), c_void_p).value or 0 for name in names]
        inverse.invert(*self._supernodes(), addresses)

    def inverse_at(self, row: Array, column: Array) -> Array:
        """After `invert`, these entries, which must be on the pattern of the matrix."""
        nodes, i, j = self._supernodes(), self._places[row], self._places[column]
        values = nodes.values[inverse.locate(*nodes[:4], np.maximum(i, j), np.minimum(i, j))]
        return np.where(i < j, values.conj(), values)
