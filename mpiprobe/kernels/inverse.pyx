# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Selected inversion: the entries of A⁻¹ on the pattern of a supernodal Cholesky factor."""

import numpy as np

from libc.stdint cimport int64_t, uintptr_t
from libc.string cimport memcpy, memset

ctypedef fused scalar:
    double
    double complex

# Fortran takes everything by address. Our 64-bit integers serve a BLAS of 32 bits too, on little-endian machines.
ctypedef void* P
ctypedef const char* C
ctypedef void (*Gemm)(C, C, P, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Hemm)(C, C, P, P, P, P, P, P, P, P, P, P) noexcept nogil
ctypedef void (*Trsm)(C, C, C, C, P, P, P, P, P, P, P) noexcept nogil

cdef enum:
    PANEL = 256  # columns of the inverse gathered at a time: enough for the BLAS, and little memory
    BLOCK = 64  # columns solved for at a time: enough for the BLAS, and their triangle is quick without it


cdef inline int64_t place(const int64_t* rows, int64_t low, int64_t high, int64_t row) noexcept nogil:
    """Of a row that is among the sorted rows[low:high]."""
    cdef int64_t middle
    while rows[low] != row:
        middle = (low + 1 + high) // 2
        if rows[middle] > row:
            low, high = low + 1, middle
        else:
            low = middle
    return low


cdef inline scalar conjugate(scalar x) noexcept nogil:
    if scalar is double:
        return x
    else:
        return x.conjugate()


cdef void solve_triangle(int64_t n, scalar* z, int64_t z_step, const scalar* l, int64_t l_step) noexcept nogil:
    """Overwrite C in `z` with the Hermitian Z for which Z·L = C + diag(L)⁻¹ on and below the diagonal."""
    cdef int64_t i, j, k
    cdef scalar total, weight, pivot
    cdef scalar* column
    for j in range(n - 1, -1, -1):
        column, pivot = z + j * z_step, l[j * l_step + j]
        for k in range(j + 1, n):
            weight = l[j * l_step + k]
            for i in range(j + 1, n):
                column[i] -= z[k * z_step + i] * weight
        total = column[j] + 1 / pivot
        for i in range(j + 1, n):
            column[i] /= pivot
            z[i * z_step + j] = conjugate(column[i])
            total -= conjugate(column[i]) * l[j * l_step + i]
        column[j] = (total + conjugate(total)) / (2 * pivot)


def invert(
    const int64_t[::1] first,
    const int64_t[::1] row_starts,
    const int64_t[::1] value_starts,
    const int64_t[::1] rows,
    scalar[::1] values,
    routines,
):
    """Overwrite L with the lower triangle of Z = (LL*)⁻¹ on its pattern (Takahashi, Fagan and Chen).

    It solves Z·L = L⁻* from the last columns to the first. For a block J of them, and the rows R below it:

        Z_RJ·L_JJ = −Z_RR·L_RJ,    Z_JJ·L_JJ = L_JJ⁻* − Z_RJ*·L_RJ on and below the diagonal.

    Substitution leaves these equations a residual of the size of rounding. Forming L_RJ·L_JJ⁻¹ or inverting
    L_JJ would not: on a smooth field they are huge, and later columns magnify what their products lose.

    `routines` has the addresses of gemm, hemm and trsm.
    """
    cdef Gemm gemm = <Gemm><uintptr_t>routines[0]
    cdef Hemm hemm = <Hemm><uintptr_t>routines[1]
    cdef Trsm trsm = <Trsm><uintptr_t>routines[2]
    widths = np.diff(first)
    depths = np.diff(row_starts) - widths
    kind = np.asarray(values).dtype
    cdef int64_t[::1] owner = np.repeat(np.arange(len(widths)), widths)
    cdef int64_t[::1] places = np.empty(depths.max() + 1, np.int64)
    cdef scalar[::1] u = np.empty((widths * depths).max() + 1, kind)
    cdef scalar[::1] panel = np.empty(PANEL * depths.max() + 1, kind)
    cdef scalar[::1] block = np.empty(BLOCK * (widths + depths).max(), kind)
    cdef scalar one = 1, minus = -1
    cdef int64_t s, k, i, j, a, b, at, width, height, depth, wide, tall, rest, under
    cdef const int64_t* below
    cdef scalar* top
    cdef scalar* z
    cdef scalar* column
    cdef scalar* corner
    with nogil:
        for s in range(first.shape[0] - 2, -1, -1):
            width, height = first[s + 1] - first[s], row_starts[s + 1] - row_starts[s]
            depth, below = height - width, &rows[row_starts[s]] + width
            top = &values[value_starts[s]]
            z = top + width
            if depth:
                for j in range(width):
                    memcpy(&u[j * depth], z + j * height, depth * sizeof(scalar))
                    memset(z + j * height, 0, depth * sizeof(scalar))
            # First the part of −Z_RR·L_RJ that lies in later supernodes, for all columns at once.
            a = 0
            while a < depth:
                # The panel Z[R[a:], R[a:b]], from as many supernodes as it spans.
                b = min(a + PANEL, depth)
                wide, tall, rest, k = b - a, depth - a, depth - b, -1
                for j in range(a, b):
                    if owner[below[j]] != k:
                        k = owner[below[j]]
                        at = row_starts[k]
                        for i in range(j, depth):
                            at = place(&rows[0], at, row_starts[k + 1], below[i])
                            places[i] = at - row_starts[k]
                            at += 1
                    column = &values[value_starts[k] + (below[j] - first[k]) * (row_starts[k + 1] - row_starts[k])]
                    for i in range(j, depth):
                        panel[(j - a) * tall + i - a] = column[places[i]]
                hemm("L", "L", &wide, &width, &minus, &panel[0], &tall, &u[a], &depth, &one, z + a, &height)
                if rest:
                    gemm("N", "N", &rest, &width, &wide, &minus, &panel[wide], &tall, &u[a], &depth, &one, z + b, &height)
                    gemm("C", "N", &wide, &width, &rest, &minus, &panel[wide], &tall, &u[b], &depth, &one, z + a, &height)
                a = b
            b = width
            while b > 0:
                # The columns a:b of L move to `block`, and Z takes their place.
                a = max(b - BLOCK, 0)
                wide, tall, rest, under = b - a, height - a, width - b, height - b
                corner, column = top + a * height + a, top + b * height
                for j in range(wide):
                    memcpy(&block[j * tall], corner + j * height, (width - a) * sizeof(scalar))
                    memcpy(&block[j * tall + width - a], &u[(a + j) * depth], depth * sizeof(scalar))
                    memset(corner + j * height, 0, (width - a) * sizeof(scalar))
                if rest:
                    hemm("L", "L", &rest, &wide, &minus, column + b, &height, &block[wide], &tall, &one, corner + wide, &height)
                if rest and depth:
                    gemm("C", "N", &rest, &wide, &depth, &minus, column + width, &height, &u[a * depth], &depth, &one, corner + wide, &height)
                    gemm("N", "N", &depth, &wide, &rest, &minus, column + width, &height, &block[wide], &tall, &one, z + a * height, &height)
                if under:
                    trsm("R", "L", "N", "N", &under, &wide, &one, &block[0], &tall, corner + wide, &height)
                    gemm("C", "N", &wide, &wide, &under, &minus, corner + wide, &height, &block[wide], &tall, &one, corner, &height)
                solve_triangle(wide, corner, height, &block[0], tall)
                b = a


def locate(
    const int64_t[::1] first,
    const int64_t[::1] row_starts,
    const int64_t[::1] value_starts,
    const int64_t[::1] rows,
    const int64_t[::1] row,
    const int64_t[::1] column,
):
    """Where these entries are stored. They must be on the pattern of L."""
    cdef int64_t[::1] owner = np.repeat(np.arange(first.shape[0] - 1), np.diff(first))
    cdef int64_t[::1] found = np.empty(row.shape[0], np.int64)
    cdef int64_t e, s, low, high
    for e in range(row.shape[0]):
        s = owner[column[e]]
        low, high = row_starts[s], row_starts[s + 1]
        found[e] = value_starts[s] + (column[e] - first[s]) * (high - low) + place(&rows[0], low, high, row[e]) - low
    return np.asarray(found)
