# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Passes over blocks of vectors in single or double precision, whose long sums are in double.

A block is row-major and aligned to 64 bytes, and each row fills a multiple of 32 bytes. Each column is a lane.
"""

import numpy as np

from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint64_t

from mpiprobe.kernels.recurrence import aligned_zeros


cdef extern from * nogil:
    """
    #include <string.h>
    #include "mixing.h"
    #include "variants.h"
    #define RUN 64 /* rows of a sum in the block's own precision */
    #define TILE 8 /* sums at a time, which then do not wait for each other */
    #define MOST_LANES 64
    typedef struct {
        void (*signs)(void *, const int64_t *, int64_t, int, uint64_t);
        void (*combine)(void *, const void **, const void *, int, int64_t, int, double *);
        void (*inner)(const void *, int, const void *, int64_t, int, double *);
        void (*expand)(void *, const void *, const void *, int, const void *, int64_t, int);
        void (*outer)(const int64_t *, const int32_t *, int64_t, const void **, const void **, int, int, double, int,
                      void *);
    } Blocks;
    #define KERNELS "blocks.h"
    #include "instances.h"
    static const Blocks *blocks_for(int bits, int single, int bytes) { return CHOSEN(blocks, bits, single, bytes); }
    """
    enum: TILE, MOST_LANES
    ctypedef struct Blocks:
        void (*signs)(void *, const int64_t *, int64_t, int, uint64_t) noexcept nogil
        void (*combine)(void *, const void **, const void *, int, int64_t, int, double *) noexcept nogil
        void (*inner)(const void *, int, const void *, int64_t, int, double *) noexcept nogil
        void (*expand)(void *, const void *, const void *, int, const void *, int64_t, int) noexcept nogil
        void (*outer)(const int64_t *, const int32_t *, int64_t, const void **, const void **, int, int, double, int,
                      void *) noexcept nogil
    const Blocks *blocks_for(int bits, int single, int bytes)


cdef void *address(array):
    return <void *><size_t>array.ctypes.data


cdef const Blocks *kernels(block, others, int64_t count, int bits) except NULL:
    """Return the kernels for `block`, after checking that it and the `others` have `count` rows of one type."""
    cdef int row_bytes = block.shape[1] * block.itemsize
    for each in (block, *others):
        if each.dtype != block.dtype or len(each) < count or not each.flags.c_contiguous:
            raise ValueError("the blocks do not fit each other")
    if row_bytes % 32 or block.shape[1] > MOST_LANES:
        raise ValueError("a block has too many lanes, or its rows do not fill whole vectors")
    return blocks_for(bits, block.itemsize == 4, row_bytes)


def addresses(blocks):
    return np.array([block.ctypes.data for block in blocks], np.uintp)


def _aligned(weights, like):
    copy = aligned_zeros(len(weights), like.shape[1], like.dtype)
    copy[:] = weights
    return copy


def signs(x, ids, uint64_t key, int bits):
    """Fill x with the bits of each id's random word, as ±1. A negative id gets zeros."""
    kernels(x, [], len(ids), bits).signs(address(x), <int64_t *>address(ids), len(ids), x.shape[1], key)


def combine(y, blocks, weights, int64_t count, int bits):
    """y ← Σ weights[k]·blocks[k] on `count` rows, with a weight for each lane. Returns yᵀy for each lane."""
    pointers, weights, squares = addresses(blocks), _aligned(weights, y), np.zeros(y.shape[1])
    kernels(y, blocks, count, bits).combine(
        address(y), <const void **>address(pointers), address(weights), len(blocks), count, y.shape[1],
        <double *>address(squares))
    return squares


def inner(basis, x, int64_t count, int bits):
    """Return basisᵀx over `count` rows. The columns of `basis` are a multiple of 8."""
    sums = np.zeros((basis.shape[1], x.shape[1]))
    if basis.shape[1] % TILE:
        raise ValueError("the columns of the basis are no multiple of 8")
    kernels(x, [basis], count, bits).inner(
        address(basis), basis.shape[1], address(x), count, x.shape[1], <double *>address(sums))
    return sums


def expand(y, x, basis, weights, int64_t count, int bits):
    """y ← x + basis·weights on `count` rows, which is a multiple of 8. x may be y, or None for zeros."""
    weights = _aligned(weights, y)
    if count % TILE or len(weights) != basis.shape[1]:
        raise ValueError("the rows are no multiple of 8, or the weights do not fit the basis")
    kernels(y, [basis, y if x is None else x], count, bits).expand(
        address(y), NULL if x is None else address(x), address(basis), basis.shape[1], address(weights), count,
        y.shape[1])


def outer(const int64_t[::1] indptr, const int32_t[::1] indices, lefts, rights, double weight,
          bint pooled, sums, int bits):
    """Add weight·left[i]·right[j] of each pair of blocks to each entry (i, j). 

    `sums` has four batches, of each fourth lane, or with `pooled` of all lanes.
    """
    if sums.dtype != lefts[0].dtype or sums.shape != (indices.shape[0], 4):
        raise ValueError("the sums do not fit the blocks")
    first, second = addresses(lefts), addresses(rights)
    kernels(lefts[0], [*lefts, *rights], indptr.shape[0] - 1, bits).outer(
        &indptr[0], &indices[0], indptr.shape[0] - 1, <const void **>address(first), <const void **>address(second),
        len(lefts), lefts[0].shape[1], weight, pooled, address(sums))


def add_rows(floating[:, ::1] block, const int64_t[::1] rows, floating[:, ::1] values):
    """block[rows] += values, where rows may repeat."""
    cdef int64_t k, lane
    with nogil:
        for k in range(rows.shape[0]):
            for lane in range(block.shape[1]):
                block[rows[k], lane] += values[k, lane]


def weighted_sums(floating[:, ::1] batches, const double[::1] first, const double[::1] second):
    """Return Σ first·second·batches for each of the four batches, and the sum of the first batch's terms' squares."""
    cdef double sums[5]
    cdef double weight, term
    cdef int64_t at, k
    sums[:] = [0, 0, 0, 0, 0]
    with nogil:
        for at in range(batches.shape[0]):
            weight = first[at] * second[at]
            for k in range(4):
                sums[k] += weight * batches[at, k]
            term = weight * batches[at, 0]
            sums[4] += term * term
    return np.array(sums)
