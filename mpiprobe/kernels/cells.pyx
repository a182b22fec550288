# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Loops that grow cells in a graph, and sum the links between cells."""

import numpy as np

from libc.math cimport fabs, fmax, fmin, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from mpiprobe.kernels.clusters import members

ctypedef fused index:
    int32_t
    int64_t

# Lengths and weights are whole numbers, so that their sums are the same in any order.
cdef double STRONG_LENGTH = 16, WEAKEST = 1e-4, FULL_WEIGHT = 2 ** 20


def spread(const int64_t[::1] indptr, const index[::1] indices, const double[::1] data, int64_t[::1] keys,
           const int64_t[::1] changed, int64_t unit):
    """Lower each column's key to that of a linked row plus `unit` times the link's length, until none falls.

    It starts from the rows `changed`, which are distinct. A link that is k times weaker is √k times longer.
    Keys stay below 2⁶², and a row with a negative key takes no part.
    """
    cdef int64_t count = indptr.shape[0] - 1, waiting = changed.shape[0], head = 0, tail = waiting, i, j, at, key
    cdef int64_t least = unit * <int64_t>STRONG_LENGTH
    cdef int64_t[::1] queue = np.empty(count + 1, np.int64)
    cdef uint8_t[::1] queued = np.zeros(count, np.uint8)
    with nogil:
        for at in range(waiting):
            queue[at], queued[changed[at]] = changed[at], True
        while head != tail:
            i, head = queue[head], head + 1 if head < count else 0
            queued[i] = False
            for at in range(indptr[i], indptr[i + 1]):
                j = indices[at]
                if keys[j] <= keys[i] + least:
                    continue
                key = keys[i] + unit * <int64_t>(STRONG_LENGTH / sqrt(fmin(fmax(fabs(data[at]), WEAKEST), 1)))
                if key < keys[j]:
                    keys[j] = key
                    if j < count and not queued[j]:
                        queue[tail], queued[j] = j, True
                        tail = tail + 1 if tail < count else 0


def links(const int64_t[::1] indptr, const index[::1] indices, const double[::1] data,
          const int32_t[::1] cell, int32_t cells):
    """The weights between distinct cells, as rows, columns and values. `cell` has an item for each column.

    Rows and columns whose cell is `cells` are left out.
    """
    cdef int64_t count = indptr.shape[0] - 1, k, i, at, start = 0, end = 0
    cdef const int32_t[::1] nodes = members(cell[:count], cells + 1)
    arrays = [np.empty(min(indices.shape[0], int(cells) ** 2), kind) for kind in (np.int32, np.int32, float)]
    cdef int32_t[::1] rows = arrays[0], columns = arrays[1]
    cdef double[::1] sums = arrays[2]
    cdef int64_t[::1] place = np.full(cells, -1, np.int64)
    cdef int32_t own = -1, other
    with nogil:
        for k in range(count):
            i = nodes[k]
            if cell[i] == cells:
                break
            if cell[i] != own:
                own, start = cell[i], end
            for at in range(indptr[i], indptr[i + 1]):
                other = cell[indices[at]]
                if other == own or other == cells:
                    continue
                if place[other] < start:
                    place[other], rows[end], columns[end], sums[end] = end, own, other, 0
                    end += 1
                sums[place[other]] += 1 + <int64_t>(FULL_WEIGHT * (fabs(data[at]) if fabs(data[at]) < 1 else 1))
    return [array[:end] for array in arrays]
