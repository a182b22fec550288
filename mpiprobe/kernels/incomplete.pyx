# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""One piece of the incomplete Cholesky factor of incomplete.h. Blocks are as in blocks.pyx."""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from mpiprobe.kernels.blocks import addresses
from mpiprobe.kernels.recurrence import aligned_zeros


cdef extern from "mixing.h" nogil:
    uint64_t mix(uint64_t z)

cdef extern from "incomplete.h" nogil:
    enum: PANEL, MARKS, CELL "BATCHES", MOST_LANES, MOST_PAIRS, DONE, BROKE_DOWN, IMPRECISE, NO_MEMORY
    ctypedef struct Triangle:
        int64_t panels
        int64_t *starts
        int32_t *rows
        float *values
        float *inverses
    ctypedef struct Sparse:
        int64_t count
        const int64_t *indptr
        const int32_t *indices
        const double *data
    ctypedef struct Rule:
        double major, minor, stored, safety, leeway, least_pivot
    ctypedef struct Source:
        void *values
        int32_t *rows
        int32_t major, major_end, minor, minor_end, next
    ctypedef struct Elimination:
        Sparse matrix
        const int32_t *places
        Rule rule
        int retain
        Triangle *triangle
        int32_t source_count
        Source *sources
        double updates, bytes
        double *added
        void *sums
        void *terms
        double *diagonal
        double *sizes
        int32_t *found
        int32_t *waiting
        uint8_t *marks[3]
        int64_t page_runs
    ctypedef struct Adjoint:
        void *seeds
        void **sources
        const void *tails
        void *matrix
    ctypedef struct Eliminator:
        int (*eliminate)(Elimination *, int32_t) noexcept nogil
        int (*replay)(Elimination *, int32_t) noexcept nogil
        int (*reverse)(Elimination *, Adjoint *, int32_t) noexcept nogil
        void (*seed)(const Triangle *, int64_t, const void **, const void **, int, int, double, int,
                     void *) noexcept nogil
    ctypedef struct Panels:
        void (*forward)(const Triangle *, int64_t, void *, int) noexcept nogil
        void (*backward)(const Triangle *, int64_t, const void *, void *, int) noexcept nogil
        void (*multiply)(const Sparse *, const void *, void *, double *, int) noexcept nogil
    const Eliminator *eliminator_for(int bits, int single)
    const Panels *panels_for(int bits, int single, int width)
    int pass_on(Elimination *e, int32_t source)
    void pass_back(Elimination *e, int32_t source)
    unsigned flush_underflows()
    void restore_underflows(unsigned before)
    void prefer_huge_pages(void *array, size_t bytes)

PANEL_WIDTH, BATCHES, PAIRS_AT_ONCE = PANEL, CELL, MOST_PAIRS
cdef double STAGE_UPDATES = 1e7  # a few hundredths of a second


def zero_block(rows, width, dtype=np.float64):
    """Return zeros that are aligned as the kernels need them."""
    block = aligned_zeros(rows, width, dtype)
    prefer_huge_pages(address(block), block.nbytes)
    return block


cdef void *address(array):
    return <void *><size_t>array.ctypes.data


cdef void *keep(list arrays, array):
    """Return the address of an array that lives as long as the list."""
    arrays.append(array)
    return address(array)


cdef const Panels *panels(x, other, int64_t rows, int bits) except NULL:
    if x.strides[0] % 32 and len(x) or min(len(x), len(other)) < rows or (x.dtype, x.shape[1]) != (other.dtype, other.shape[1]):
        raise ValueError("the blocks do not fit the factor")
    return panels_for(bits, x.itemsize == 4, x.shape[1])


cdef class Piece:
    """The columns of an incomplete factor L for `size` rows, a multiple of 8, of a matrix with a unit diagonal.

    With its ghosts the piece has `total` rows. The panels of earlier pieces that reach it have the `rows`
    between successive `bounds`, two runs each: the major rows and then the minor ones. Sums are of `dtype`.
    With `retain` it keeps what a replay and a backward pass need.
    """

    cdef Triangle triangle
    cdef Elimination e
    cdef list arrays, scratch
    cdef object inverses, bounds, dtype, imported
    cdef int bits, status
    cdef int32_t panel
    cdef bint replay
    cdef readonly int64_t size, total
    cdef readonly double peak_bytes

    def __init__(self, int64_t size, int64_t total, const int64_t[::1] bounds, rows, dtype, bint retain, int bits):
        cdef int32_t count = size // PANEL, k
        self.size, self.total, self.dtype, self.bits, self.arrays = size, total, np.dtype(dtype), bits, []
        self.bounds, self.inverses = np.asarray(bounds), zero_block(size, PANEL, np.float32)
        self.triangle.panels, self.triangle.inverses = count, <float *>address(self.inverses)
        self.triangle.starts = <int64_t *>keep(self.arrays, np.zeros(count + 1, np.int64))
        self.e.triangle, self.e.retain, self.e.source_count = &self.triangle, retain, count + bounds.shape[0] // 2
        self.e.sources = <Source *>keep(self.arrays, np.zeros(self.e.source_count * sizeof(Source), np.uint8))
        cdef int32_t *listed = <int32_t *>keep(self.arrays, np.ascontiguousarray(rows, np.int32))
        for k in range(bounds.shape[0] // 2):
            self.e.sources[count + k].rows = listed + bounds[2 * k]
            self.e.sources[count + k].major_end = bounds[2 * k + 1] - bounds[2 * k]
            self.e.sources[count + k].minor_end = bounds[2 * k + 2] - bounds[2 * k]

    def __dealloc__(self):
        free(self.triangle.rows)
        free(self.triangle.values)

    def __del__(self):
        self._free_sources()

    cdef _free_sources(self):
        cdef int32_t k
        for k in range(self.triangle.panels if self.e.sources else 0):
            free(self.e.sources[k].values)
            self.e.sources[k].values = NULL

    cdef _point_at(self, const int64_t[::1] indptr, const int32_t[::1] indices, const double[::1] data, places,
                   added, int batches):
        self.scratch = [indptr, indices, data]
        self.e.matrix = Sparse(self.size, &indptr[0], &indices[0], &data[0])
        self.e.places, self.e.added = <int32_t *>keep(self.scratch, places), <double *>keep(self.scratch, added)
        self.e.sums = keep(self.scratch, zero_block(self.total * batches, PANEL, self.dtype))
        self.e.waiting = <int32_t *>keep(self.scratch, np.full(self.triangle.panels, -1, np.int32))

    def begin(self, matrix, places, added, imported, Rule rule, bint replay):
        """Prepare to eliminate the own rows `matrix`, whose columns have `places` in the piece.

        The arrays `imported` have the values of the earlier panels. `added` goes to each diagonal entry, and gains
        what the rule adds. A `replay` keeps the rows that the first elimination kept.
        """
        cdef int32_t count = self.triangle.panels, k
        cdef int64_t total = self.total
        cdef const int64_t[::1] bounds = self.bounds
        cdef Source *s
        self._point_at(matrix[0], matrix[1], matrix[2], places, added, 1)
        if self.imported is None:
            self.imported = zero_block(sum(map(len, imported)), PANEL, self.dtype)
        np.concatenate([self.imported[:0], *imported], out=self.imported)
        self.e.rule, self.replay, self.panel, self.status, self.e.updates = rule, replay, 0, DONE, 0
        cdef char *values = <char *>address(self.imported)
        cdef int64_t row_bytes = PANEL * self.dtype.itemsize
        for k in range(count, self.e.source_count):
            s = self.e.sources + k
            s.values, s.major, s.minor = values + bounds[2 * (k - count)] * row_bytes, 0, s.major_end
            pass_on(&self.e, k)
        if replay:
            return
        is_major = np.repeat(np.arange(len(self.bounds) - 1) % 2 == 0, np.diff(self.bounds))
        squares = np.einsum("ij,ij->i", self.imported, self.imported, dtype=float) * is_major
        self.e.diagonal = <double *>keep(self.scratch, 1.0 + added - np.bincount(self.arrays[2], squares, total))
        self.e.terms = keep(self.scratch, zero_block(total * (rule.leeway > 0), PANEL, self.dtype))
        self.e.sizes = <double *>keep(self.scratch, np.empty(total + 1))
        self.e.found = <int32_t *>keep(self.scratch, np.empty(total + 1, np.int32))
        self.e.page_runs = total // (MARKS * MARKS * MARKS) + 1
        for k in range(3):
            runs = total // int(MARKS) ** int(k + 1) + 1
            self.e.marks[k] = <uint8_t *>keep(self.scratch, np.zeros(runs * MARKS, np.uint8))

    def advance(self):
        """Eliminate some more panels. Returns whether there is more to do."""
        cdef const Eliminator *kernels = eliminator_for(self.bits, self.dtype.itemsize == 4)
        cdef double pause = self.e.updates + STAGE_UPDATES
        with nogil:
            mode = flush_underflows()
            while self.panel < self.triangle.panels and self.status == DONE and self.e.updates < pause:
                self.status = (kernels.replay if self.replay else kernels.eliminate)(&self.e, self.panel)
                self.peak_bytes = max(self.peak_bytes, self.e.bytes)
                self.panel += 1
            restore_underflows(mode)
        if self.status == NO_MEMORY:
            raise MemoryError
        return self.panel < self.triangle.panels and self.status == DONE

    @property
    def done(self):
        """The rows that have been eliminated."""
        return PANEL * self.panel

    @property
    def broke_down(self):
        return self.status != DONE

    @property
    def imprecise(self):
        """Whether it broke down on a pivot near zero."""
        return self.status == IMPRECISE

    @property
    def updates(self):
        """The updates of a row by a panel."""
        return self.e.updates

    @property
    def bytes(self):
        return self.e.bytes

    @property
    def stored(self):
        """The rows of all panels, with those of their diagonal blocks."""
        return self.triangle.starts[self.triangle.panels] + self.size

    def finish(self):
        """Free the scratch, and return the tails: the ghost rows of each panel that has a major one.

        They come as four arrays: the panel, the row, whether it is major, and the values.
        """
        cdef int64_t count = 0, row_bytes = PANEL * self.dtype.itemsize, end = 0
        cdef int32_t k, at
        cdef Source *s
        for k in range(self.triangle.panels):
            s = self.e.sources + k
            count += (s.major < s.major_end) * (s.major_end - s.major + s.minor_end - s.minor)
        tails = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, bool), np.empty((count, PANEL), self.dtype)
        cdef int32_t[::1] panel = tails[0], row = tails[1]
        cdef uint8_t[::1] is_major = tails[2].view(np.uint8)
        cdef char *values = <char *>address(tails[3])
        for k in range(self.triangle.panels):
            s = self.e.sources + k
            for at in range(s.major, s.minor_end if s.major < s.major_end else 0):
                if at < s.major_end or at >= s.minor:
                    panel[end], row[end], is_major[end] = k, s.rows[at], at < s.major_end
                    memcpy(values + end * row_bytes, <char *>s.values + at * row_bytes, row_bytes)
                    end += 1
        self.scratch = None
        if not self.e.retain:
            self._free_sources()
            self.imported = None
        return tails

    @property
    def rows(self):
        """A view of the stored rows below the diagonal blocks, which the caller numbers as its blocks are."""
        cdef int64_t count = self.triangle.starts[self.triangle.panels]
        return np.asarray(<int32_t[:count]>self.triangle.rows) if count else np.empty(0, np.int32)

    def log_determinant(self):
        """Return that of the piece's part of L Lᵀ."""
        return -2 * np.log(np.diagonal(self.inverses.reshape(-1, PANEL, PANEL), axis1=1, axis2=2), dtype=float).sum()

    def forward(self, x, int64_t first):
        """x ← L⁻¹x, for this piece's columns. Its own rows begin at the row `first` of x."""
        cdef const Panels *kernels = panels(x, x, first + self.size, self.bits)
        cdef void *block = address(x)
        cdef int width = x.shape[1]
        with nogil:
            mode = flush_underflows()
            kernels.forward(&self.triangle, first, block, width)
            restore_underflows(mode)

    def backward(self, b, x, int64_t first):
        """x ← L⁻ᵀb on the own rows, once the later rows of x are known."""
        cdef const Panels *kernels = panels(x, b, first + self.size, self.bits)
        cdef void *source = address(b)
        cdef void *block = address(x)
        cdef int width = x.shape[1]
        with nogil:
            mode = flush_underflows()
            kernels.backward(&self.triangle, first, source, block, width)
            restore_underflows(mode)

    def seed(self, us, ys, double weight, bint pooled, int64_t first, seeds):
        """Subtract weight·u[i]·y[j] of each pair of blocks from `seeds`, by `stored` row, column and batch.

        With `pooled`, each batch gets the sum over all lanes.
        """
        if len(us) > MOST_PAIRS or us[0].shape[1] > MOST_LANES or any(x.dtype != self.dtype for x in (*us, *ys, seeds)):
            raise ValueError("the blocks do not fit the factor")
        lefts, rights = addresses(us), addresses(ys)
        mode = flush_underflows()
        eliminator_for(self.bits, self.dtype.itemsize == 4).seed(
            &self.triangle, first, <const void **>address(lefts), <const void **>address(rights), len(us),
            us[0].shape[1], weight, pooled, address(seeds))
        restore_underflows(mode)

    def reverse(self, matrix, places, added, seeds, tails, entries):
        """Add the derivative by each entry of the upper triangle of `matrix` to `entries`, for each batch.

        It is that of `log_determinant`, plus the functions whose derivatives by the stored rows are `seeds` and
        by the tails are `tails`. It clears the seeds, and returns the derivative by the imported values.
        """
        cdef int32_t count = self.triangle.panels, k, panel
        cdef int batches = CELL, status = DONE
        cdef const int64_t[::1] bounds = self.bounds
        cdef const Eliminator *kernels = eliminator_for(self.bits, self.dtype.itemsize == 4)
        cdef int64_t row_bytes = batches * PANEL * self.dtype.itemsize
        cdef Source *s
        cdef Adjoint a
        self._point_at(matrix[0], matrix[1], matrix[2], places, added, batches)
        result = zero_block(len(self.imported) * batches, PANEL, self.dtype)
        a.seeds, a.matrix = address(seeds), address(entries)
        a.sources = <void **>keep(self.scratch, np.zeros(self.e.source_count, np.uintp))
        a.tails = <char *>address(tails) + <int64_t>tails.nbytes
        cdef char *imported = <char *>address(result)
        with nogil:
            for k in range(self.e.source_count):
                s = self.e.sources + k
                s.major, s.minor = s.major_end, s.minor_end
                while s.major > 0 and s.rows[s.major - 1] >= self.size:
                    s.major -= 1
                while s.minor > s.major_end and s.rows[s.minor - 1] >= self.size:
                    s.minor -= 1
                pass_back(&self.e, k)
                if k >= count:
                    a.sources[k] = imported + bounds[2 * (k - count)] * row_bytes
            mode = flush_underflows()
            for panel in range(count - 1, -1, -1):
                if status == DONE:
                    status = kernels.reverse(&self.e, &a, panel)
                free(a.sources[panel])
            restore_underflows(mode)
        self.scratch = None
        if status == NO_MEMORY:
            raise MemoryError
        return result.reshape(-1, PANEL * batches)

    def fingerprint(self):
        """Return a hash of every stored value."""
        cdef uint64_t total = 0
        cdef uint64_t words[4]
        cdef const uint64_t[::1] inverses = self.inverses.reshape(-1).view(np.uint64)
        cdef int64_t at
        with nogil:
            for at in range(self.triangle.starts[self.triangle.panels]):
                memcpy(words, self.triangle.values + at * PANEL, sizeof(words))
                total += mix(words[0] + 3 * words[1] + 5 * words[2] + 7 * words[3] + 0x9E3779B97F4A7C15ULL * at)
            for at in range(inverses.shape[0]):
                total += mix(inverses[at] + 0x9E3779B97F4A7C15ULL * at)
        return total


def multiply(const int64_t[::1] indptr, const int32_t[::1] indices, const double[::1] data, x, y, int bits):
    """y ← Ax, unless y is None. Returns xᵀAx for each lane."""
    cdef Sparse matrix = Sparse(indptr.shape[0] - 1, &indptr[0], &indices[0], &data[0])
    cdef const Panels *kernels = panels(x, x if y is None else y, matrix.count, bits)
    forms = aligned_zeros(1, x.shape[1])
    cdef void *source = address(x)
    cdef void *product = NULL if y is None else address(y)
    cdef double *sums = <double *>address(forms)
    cdef int width = x.shape[1]
    with nogil:
        kernels.multiply(&matrix, source, product, sums, width)
    return forms[0]
