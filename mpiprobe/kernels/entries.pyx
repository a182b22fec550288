# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Single passes over the entries of CSR rows."""

import numpy as np

from libc.math cimport fabs, hypot
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy


cdef extern from "mixing.h" nogil:
    uint64_t mix(uint64_t z)
    uint64_t random_bits(uint64_t stream, uint64_t row)

ctypedef fused index:
    int32_t
    int64_t

ctypedef fused scalar:
    double
    double complex


cdef inline uint64_t bits_of(double value) noexcept nogil:
    cdef uint64_t bits
    value += 0.0  # -0.0 becomes 0.0
    memcpy(&bits, &value, 8)
    return bits


def random_words(uint64_t stream, const int64_t[::1] ids):
    """64 random bits for each id; the top one is the id's sign in a probing vector."""
    words = np.empty(ids.shape[0], np.uint64)
    cdef uint64_t[::1] out = words
    cdef int64_t i
    for i in range(ids.shape[0]):
        out[i] = random_bits(stream, ids[i])
    return words


def survey(const int64_t[::1] indptr, const index[::1] indices, const scalar[::1] data, int64_t first):
    """Return the diagonal, the off-diagonal absolute row sums, the bandwidth, and three hashes.

    The hashes, of the pattern, the matrix and its conjugate transpose, are sums modulo 2⁶⁴ over the
    entries, so they do not depend on how the rows are divided.
    """
    cdef int64_t n = indptr.shape[0] - 1, i, j, k, row, band = 0
    cdef uint64_t pattern = 0, straight = 0, flipped = 0, place, mirror, value, conjugate
    cdef uint64_t spread = 0x9E3779B97F4A7C15ULL
    cdef double radius
    diagonal_array = np.zeros(n, np.float64 if scalar is double else np.complex128)
    radii_array = np.empty(n)
    cdef scalar[::1] diagonal = diagonal_array
    cdef double[::1] radii = radii_array
    with nogil:
        for i in range(n):
            row, radius = first + i, 0.0
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if scalar is double:
                    value = conjugate = mix(bits_of(data[k]))
                    radius += fabs(data[k]) if j != row else 0.0
                else:
                    value = mix(bits_of(data[k].real) + mix(bits_of(data[k].imag)))
                    conjugate = mix(bits_of(data[k].real) + mix(bits_of(-data[k].imag)))
                    radius += hypot(data[k].real, data[k].imag) if j != row else 0.0
                place, mirror = <uint64_t>row * spread + j, <uint64_t>j * spread + row
                straight += mix(place + value)
                flipped += mix(mirror + conjugate)
                if j == row:
                    diagonal[i] = data[k]
                else:
                    pattern += mix(place)
            radii[i] = radius
            if indptr[i + 1] > indptr[i]:
                band = max(band, row - indices[indptr[i]], indices[indptr[i + 1] - 1] - row)
    return diagonal_array, radii_array, band, (pattern, straight, flipped)


def distinct_offsets(const int64_t[::1] indptr, const index[::1] indices, int64_t first, int most):
    """The distinct positive values of column - row; stops once there are more than `most`."""
    cdef int64_t[::1] found = np.empty(most + 1, np.int64)
    cdef int64_t i, k, offset
    cdef int count = 0, at
    for i in range(indptr.shape[0] - 1):
        for k in range(indptr[i], indptr[i + 1]):
            offset = indices[k] - first - i
            if offset > 0:
                at = 0
                while at < count and found[at] != offset:
                    at += 1
                if at == count:
                    found[count] = offset
                    count += 1
                    if count > most:
                        return np.asarray(found)
    return np.asarray(found)[:count]


def off_lattice(const int64_t[::1] indptr, const index[::1] indices, int64_t first,
                const int64_t[::1] shape, uint8_t[::1] wraps):
    """The first (row, column) above the diagonal that joins no lattice neighbors, or None.

    Sets wraps[axis] where an entry joins the two ends of an axis.
    """
    cdef int dimensions = shape.shape[0], axis
    cdef int64_t[::1] strides = np.cumprod(np.r_[1, np.asarray(shape)])
    cdef int64_t[::1] place = first // np.asarray(strides)[:dimensions] % np.asarray(shape)
    cdef int64_t i, k, offset
    for i in range(indptr.shape[0] - 1):
        for k in range(indptr[i], indptr[i + 1]):
            offset = indices[k] - first - i
            if offset <= 0:
                continue
            for axis in range(dimensions):
                if offset == strides[axis] and place[axis] + 1 < shape[axis]:
                    break
                if offset == strides[axis + 1] - strides[axis] and place[axis] == 0:
                    wraps[axis] = 1
                    break
            else:
                return first + i, indices[k]
        for axis in range(dimensions):
            place[axis] += 1
            if place[axis] < shape[axis]:
                break
            place[axis] = 0
    return None


def fill(const int64_t[::1] indptr, const int32_t[::1] indices, scalar[::1] data,
         const int64_t[::1] rows, const scalar[:, ::1] block, const int32_t[::1] lanes,
         const double[::1] factors):
    """For each i = rows[r] and entry (i, j) with lanes[j] >= 0, store block[r, lanes[j]]·factors[j]."""
    cdef int64_t r, k
    cdef int32_t j
    cdef bint scaled = factors is not None
    with nogil:
        for r in range(rows.shape[0]):
            for k in range(indptr[rows[r]], indptr[rows[r] + 1]):
                j = indices[k]
                if lanes[j] >= 0:
                    data[k] = block[r, lanes[j]] * factors[j] if scaled else block[r, lanes[j]]
