# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A supernodal Cholesky factorization that does its symbolic work once for many values.

The factor has the layout that `inverse.pyx` takes. Supernode s has the columns first[s]:first[s + 1] and the
sorted rows rows[row_starts[s]:row_starts[s + 1]]. Its entries are a dense block, stored by columns.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport sqrt
from libc.stdint cimport int64_t, uintptr_t
from libc.string cimport memset

# As in inverse.pyx, our 64-bit integers serve a BLAS of 32 bits too.
ctypedef void* P
ctypedef const char* C
ctypedef void (*Gemm)(C, C, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Gemv)(C, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Syrk)(C, C, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Trsm)(C, C, C, C, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Trsv)(C, C, C, P, P, P, P, P) noexcept nogil
ctypedef void (*Potrf)(C, P, P, P, P) noexcept nogil

cdef enum:
    FEW_PRODUCTS = 1000  # plain loops do this many in the time that the BLAS takes to start
    PANEL = 512  # columns updated at a time: enough for the BLAS, and little memory
    PADDING = 10  # a supernode may store one zero among this many entries
    FREE_ZEROS = 16  # storing this many zeros costs less than another supernode does


def address(capsule):
    """Return the address of a routine that `scipy.linalg.cython_blas` exports."""
    return <uintptr_t>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


def tree(const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] order):
    """Return an order with the same fill in which each subtree is consecutive, and each column's parent in it.

    The pattern is symmetric. A root of the elimination tree has the parent n (Liu, doi:10.1137/0611010).
    """
    cdef int64_t n = order.shape[0], i, j, at, above
    cdef int64_t[::1] place = np.argsort(order), parent = np.full(n, n), top = np.full(n, n)
    cdef int64_t[::1] size = np.ones(n + 1, np.int64), new = np.full(n + 1, n), free = np.full(n + 1, n)
    for i in range(n):
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[at]]
            while j < i:
                above = top[j]
                top[j] = i
                if above == n:
                    parent[j] = i
                j = above
    for j in range(n):
        size[parent[j]] += size[j]
    # Each subtree takes the last places that are still free below its parent.
    for j in range(n - 1, -1, -1):
        new[j] = free[j] = free[parent[j]] - 1
        free[parent[j]] -= size[j]
    old = np.argsort(new[:n])
    return np.asarray(order)[old], np.asarray(new)[np.asarray(parent)[old]]


def column_counts(
    const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] order, const int64_t[::1] parent
):
    """Return the entries in each column of L, for a result of `tree`, in time that does not grow with them.

    A row of L is the union of the paths to it from its entries in A. Each path adds one where it starts, and
    takes one away where it meets the path before (Gilbert, Ng and Peyton, doi:10.1137/S0895479892236921).
    """
    cdef int64_t n = order.shape[0], i, j, at, meeting
    cdef int64_t[::1] place = np.argsort(order), counts = np.zeros(n + 1, np.int64)
    cdef int64_t[::1] latest = np.full(n, -1), top = np.arange(n + 1)
    for j in range(n):
        for at in range(indptr[order[j]], indptr[order[j] + 1]):
            i = place[indices[at]]
            if i < j:
                continue
            counts[j] += 1
            meeting = latest[i]
            latest[i] = j
            if meeting >= 0:
                while top[meeting] != meeting:
                    top[meeting] = top[top[meeting]]
                    meeting = top[meeting]
                counts[meeting] -= 1
        top[j] = parent[j]
        counts[parent[j]] += counts[j] - 1
    return np.asarray(counts[:n])


def first_columns(const int64_t[::1] parent, const int64_t[::1] counts):
    """Return where each supernode starts, and n. A chain of columns is merged while that stores few zeros."""
    cdef int64_t n = parent.shape[0], found = 0, start = 0, stop, entries = 0, more, width, stored
    cdef int64_t[::1] first = np.empty(n + 1, np.int64)
    while start < n:
        stop, more = start + 1, counts[start]
        while stop < n and parent[stop - 1] == stop and counts[stop] == counts[stop - 1] - 1:
            more += counts[stop]
            stop += 1
        if start and parent[start - 1] == start:
            width = stop - first[found - 1]
            stored = width * (width - 1) // 2 + width * counts[stop - 1]
            if stored - entries - more <= max(FREE_ZEROS, stored // PADDING):
                entries += more
                start = stop
                continue
        first[found], entries = start, more
        found += 1
        start = stop
    first[found] = n
    return np.array(first[: found + 1])


def supernode_rows(
    const int64_t[::1] indptr,
    const int64_t[::1] indices,
    const int64_t[::1] order,
    const int64_t[::1] parent,
    const int64_t[::1] first,
    const int64_t[::1] row_starts,
):
    """Return the rows of all supernodes. Row i is in those on the paths to it from its entries in A."""
    cdef int64_t nodes = first.shape[0] - 1, i, s, at
    cdef int64_t[::1] place = np.argsort(order), owner = np.repeat(np.arange(nodes), np.diff(first))
    cdef int64_t[::1] rows = np.empty(row_starts[nodes], np.int64), free = np.array(row_starts)
    for i in range(order.shape[0]):
        rows[free[owner[i]]] = i
        free[owner[i]] += 1
        for at in range(indptr[order[i]], indptr[order[i] + 1]):
            s = owner[place[indices[at]]]
            while s < owner[i] and rows[free[s] - 1] != i:
                rows[free[s]] = i
                free[s] += 1
                s = owner[parent[first[s + 1] - 1]]
    return np.asarray(rows)


cdef inline void subtract(int64_t n, double weight, const double* x, double* y) noexcept nogil:
    cdef int64_t i
    for i in range(n):
        y[i] -= weight * x[i]


cdef class Factor:
    """The factor L in `values`. `routines` has the addresses of gemm, gemv, syrk, trsm, trsv and potrf."""

    cdef const int64_t[::1] first, row_starts, value_starts, rows, owner
    cdef double[::1] values
    cdef int64_t nodes, tallest
    cdef Gemm gemm
    cdef Gemv gemv
    cdef Syrk syrk
    cdef Trsm trsm
    cdef Trsv trsv
    cdef Potrf potrf

    def __init__(self, first, row_starts, value_starts, rows, values, routines):
        self.first, self.row_starts, self.value_starts, self.rows = first, row_starts, value_starts, rows
        self.values, self.nodes, self.tallest = values, len(first) - 1, np.diff(row_starts).max()
        self.owner = np.repeat(np.arange(self.nodes), np.diff(first))
        self.gemm, self.gemv = <Gemm><uintptr_t>routines[0], <Gemv><uintptr_t>routines[1]
        self.syrk, self.trsm = <Syrk><uintptr_t>routines[2], <Trsm><uintptr_t>routines[3]
        self.trsv, self.potrf = <Trsv><uintptr_t>routines[4], <Potrf><uintptr_t>routines[5]

    cdef void update(
        self, int64_t s, int64_t earlier, int64_t a, int64_t b, const int64_t* place, double* work
    ) noexcept nogil:
        """Subtract from supernode s the product of the rows a: of an earlier one with its rows a:b."""
        cdef int64_t height = self.row_starts[earlier + 1] - self.row_starts[earlier], i, j, k
        cdef int64_t width = self.first[earlier + 1] - self.first[earlier]
        cdef int64_t tall = height - a, wide = b - a, rest = height - b
        cdef int64_t step = self.row_starts[s + 1] - self.row_starts[s]
        cdef const int64_t* rows = &self.rows[self.row_starts[earlier] + a]
        cdef double* part = &self.values[self.value_starts[earlier] + a]
        cdef double* column
        cdef double minus = -1, zero = 0, weight
        cdef bint is_small = tall * wide * width <= FEW_PRODUCTS
        if width > 1 and not is_small:
            if wide * wide * width <= 50 * FEW_PRODUCTS:  # two calls would cost more than the other triangle
                self.gemm("N", "T", &tall, &wide, &width, &minus, part, &height, part, &height, &zero, work, &tall)
            else:
                self.syrk("L", "N", &wide, &width, &minus, part, &height, &zero, work, &tall)
                if rest:
                    self.gemm("N", "T", &rest, &wide, &width, &minus, part + wide, &height, part, &height, &zero, work + wide, &tall)
        for j in range(wide):
            column = &self.values[self.value_starts[s] + (rows[j] - self.first[s]) * step]
            if width == 1:
                weight = part[j]
                for i in range(j, tall):
                    column[place[rows[i]]] -= weight * part[i]
            elif is_small:
                for i in range(j, tall):
                    weight = 0
                    for k in range(width):
                        weight += part[k * height + i] * part[k * height + j]
                    column[place[rows[i]]] -= weight
            else:
                for i in range(j, tall):
                    column[place[rows[i]]] += work[j * tall + i]

    cdef bint eliminate(self, double* block, int64_t height, int64_t width) noexcept nogil:
        cdef int64_t i, j, k, failed = 0, depth = height - width
        cdef double one = 1, scale
        cdef double* column
        if height * width * width > 8 * FEW_PRODUCTS:
            self.potrf("L", &width, block, &height, &failed)
            if depth and not failed:
                self.trsm("R", "L", "T", "N", &depth, &width, &one, block, &height, block + width, &height)
            return not failed
        for j in range(width):
            column = block + j * height
            for k in range(j):
                subtract(height - j, block[k * height + j], block + k * height + j, column + j)
            if not column[j] > 0:
                return False
            column[j] = sqrt(column[j])
            scale = 1 / column[j]
            for i in range(j + 1, height):
                column[i] *= scale
        return True

    def factor(self, const double[::1] data, const int64_t[::1] sources, const int64_t[::1] targets):
        """Factor the matrix with data[sources] at the sorted `targets`. Return whether all pivots were positive.

        Each finished supernode waits in the list of the next one that it updates (Ng and Peyton,
        doi:10.1137/0914063).
        """
        cdef int64_t[::1] place = np.empty(self.owner.shape[0], np.int64)
        cdef int64_t[:, ::1] lists = np.full((3, self.nodes), -1)
        cdef double[::1] work = np.empty(self.tallest * min(PANEL, self.tallest))
        cdef int64_t* waiting = &lists[0, 0]
        cdef int64_t* behind = &lists[1, 0]
        cdef int64_t* used = &lists[2, 0]
        cdef int64_t s, i, earlier, following, a, b, height, entry = 0
        cdef const int64_t* rows
        cdef bint definite = True
        with nogil:
            for s in range(self.nodes):
                memset(&self.values[self.value_starts[s]], 0, 8 * (self.value_starts[s + 1] - self.value_starts[s]))
                while entry < targets.shape[0] and targets[entry] < self.value_starts[s + 1]:
                    self.values[targets[entry]] = data[sources[entry]]
                    entry += 1
                for i in range(self.row_starts[s], self.row_starts[s + 1]):
                    place[self.rows[i]] = i - self.row_starts[s]
                # The supernode itself comes last, when all updates are in.
                earlier = waiting[s] if waiting[s] >= 0 else s
                while True:
                    rows = &self.rows[self.row_starts[earlier]]
                    height = self.row_starts[earlier + 1] - self.row_starts[earlier]
                    if earlier == s:
                        b = self.first[s + 1] - self.first[s]
                        definite = self.eliminate(&self.values[self.value_starts[s]], height, b)
                    else:
                        b = used[earlier]
                        while b < height and rows[b] < self.first[s + 1]:
                            a = b
                            while b < min(height, a + PANEL) and rows[b] < self.first[s + 1]:
                                b += 1
                            self.update(s, earlier, a, b, &place[0], &work[0])
                    following = behind[earlier]
                    if b < height:
                        used[earlier], behind[earlier] = b, waiting[self.owner[rows[b]]]
                        waiting[self.owner[rows[b]]] = earlier
                    if earlier == s:
                        break
                    earlier = following if following >= 0 else s
                if not definite:
                    break
        return definite

    def forward(self, double[:, ::1] block):
        """Overwrite the block with L⁻¹ times it."""
        cdef int64_t count = block.shape[1], unit = 1, s, i, j, c, width, height, depth
        cdef double[::1] work = np.empty(self.tallest * count)
        cdef double one = 1, zero = 0, weight
        cdef double* x = &block[0, 0]
        cdef double* own
        cdef double* part
        cdef const int64_t* rows
        with nogil:
            for s in range(self.nodes):
                width, height = self.first[s + 1] - self.first[s], self.row_starts[s + 1] - self.row_starts[s]
                part, rows = &self.values[self.value_starts[s]], &self.rows[self.row_starts[s]]
                own, depth = x + self.first[s] * count, height - width
                if width * height * count <= FEW_PRODUCTS // 4:
                    for j in range(width):
                        for c in range(count):
                            weight = own[j * count + c] / part[j * height + j]
                            own[j * count + c] = weight
                            for i in range(j + 1, height):
                                x[rows[i] * count + c] -= weight * part[j * height + i]
                    continue
                if count == 1:
                    self.trsv("L", "N", "N", &width, part, &height, own, &unit)
                    self.gemv("N", &depth, &width, &one, part + width, &height, own, &unit, &zero, &work[0], &unit)
                else:
                    self.trsm("R", "L", "T", "N", &count, &width, &one, part, &height, own, &count)
                    self.gemm("N", "T", &count, &depth, &width, &one, own, &count, part + width, &height, &zero, &work[0], &count)
                for i in range(depth):
                    for c in range(count):
                        x[rows[width + i] * count + c] -= work[i * count + c]

    def backward(self, double[:, ::1] block):
        """Overwrite the block with L⁻ᵀ times it."""
        cdef int64_t count = block.shape[1], unit = 1, s, i, j, c, width, height, depth
        cdef double[::1] work = np.empty(self.tallest * count)
        cdef double one = 1, minus = -1, total
        cdef double* x = &block[0, 0]
        cdef double* own
        cdef double* part
        cdef const int64_t* rows
        with nogil:
            for s in range(self.nodes - 1, -1, -1):
                width, height = self.first[s + 1] - self.first[s], self.row_starts[s + 1] - self.row_starts[s]
                part, rows = &self.values[self.value_starts[s]], &self.rows[self.row_starts[s]]
                own, depth = x + self.first[s] * count, height - width
                if width * height * count <= FEW_PRODUCTS // 4:
                    for j in range(width - 1, -1, -1):
                        for c in range(count):
                            total = own[j * count + c]
                            for i in range(height - 1, j, -1):
                                total -= part[j * height + i] * x[rows[i] * count + c]
                            own[j * count + c] = total / part[j * height + j]
                    continue
                for i in range(depth):
                    for c in range(count):
                        work[i * count + c] = x[rows[width + i] * count + c]
                if count == 1:
                    self.gemv("T", &depth, &width, &minus, part + width, &height, &work[0], &unit, &one, own, &unit)
                    self.trsv("L", "T", "N", &width, part, &height, own, &unit)
                else:
                    self.gemm("N", "N", &count, &width, &depth, &minus, &work[0], &count, part + width, &height, &one, own, &count)
                    self.trsm("R", "L", "N", "N", &count, &width, &one, part, &height, own, &count)
