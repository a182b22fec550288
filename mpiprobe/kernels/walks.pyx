# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Breadth-first walks of bounded depth in an undirected graph."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from *:
    int __builtin_ctzll(unsigned long long) nogil


cdef void shell_sort(int32_t *rank, int64_t size, const int32_t *ball, const int64_t *ids) noexcept nogil:
    cdef int64_t gap = size, at, hole
    cdef int32_t moving
    while gap > 1:
        gap = max(1, (3 * gap - 1) // 8)
        for at in range(gap, size):
            moving, hole = rank[at], at
            while hole >= gap and ids[ball[rank[hole - gap]]] > ids[ball[moving]]:
                rank[hole] = rank[hole - gap]
                hole -= gap
            rank[hole] = moving


cdef class Walker:
    """Finds balls around nodes. Nodes that no walk leaves may have empty rows."""

    cdef const int64_t[::1] indptr
    cdef const int32_t[::1] indices
    cdef int32_t[::1] visited  # the number of the last walk that reached each node
    cdef int32_t[::1] ball
    cdef int32_t walks
    cdef int64_t inner

    def __init__(self, const int64_t[::1] indptr, const int32_t[::1] indices):
        self.indptr, self.indices = indptr, indices
        self.visited = np.zeros(indptr.shape[0], np.int32)
        self.ball = np.empty(indptr.shape[0], np.int32)
        self.walks = 0

    cdef inline int64_t walk(self, int32_t center, int64_t radius, int64_t inner_radius) noexcept nogil:
        """Fill `ball` nearest first and return its size; `inner` is the size at `inner_radius`."""
        cdef const int64_t *indptr = &self.indptr[0]
        cdef const int32_t *indices = &self.indices[0]
        cdef int32_t *visited = &self.visited[0]
        cdef int32_t *ball = &self.ball[0]
        cdef int64_t begin = 0, end, size = 1, level, at, k
        cdef int32_t node, mark
        if self.walks == 0x7FFFFFFF:
            self.visited[:] = 0
            self.walks = 0
        self.walks += 1
        mark = self.walks
        ball[0], visited[center], self.inner = center, mark, 1
        for level in range(1, radius + 1):
            end = size
            for at in range(begin, end):
                for k in range(indptr[ball[at]], indptr[ball[at] + 1]):
                    # No branch here: it would be mispredicted half the time.
                    node = indices[k]
                    ball[size] = node
                    size += visited[node] != mark
                    visited[node] = mark
            if level <= inner_radius:
                self.inner = size
            if size == end:
                break
            begin = end
        return size

    def first_fit(self, const int32_t[::1] order, int64_t distance, int32_t[::1] labels,
                  uint64_t[:, ::1] near):
        """Give each node of `order` the lowest color that no node within `distance` has.

        near[i] is the bit set of the colors within distance // 2 of node i. A node that has a label
        already keeps it. Returns how many nodes were done: the next has no free color in `near`, or
        its own label is taken.
        """
        cdef int64_t words = near.shape[1], position, size, at, word
        cdef uint64_t[::1] taken = np.empty(words, np.uint64)
        cdef uint64_t *sets = &near[0, 0]
        cdef int32_t *ball = &self.ball[0]
        cdef uint64_t bits
        cdef int32_t color
        for position in range(order.shape[0]):
            size = self.walk(order[position], (distance + 1) // 2, distance // 2)
            color = labels[order[position]]
            if color >= 0:
                bits = 0
                for at in range(size):
                    bits |= sets[ball[at] * words + color // 64]
                if bits >> (color % 64) & 1:
                    return position
            else:
                if words == 1:
                    bits = 0
                    for at in range(size):
                        bits |= sets[ball[at]]
                    taken[0] = bits
                else:
                    taken[:] = 0
                    for at in range(size):
                        for word in range(words):
                            taken[word] |= sets[ball[at] * words + word]
                for word in range(words):
                    if ~taken[word]:
                        color = 64 * word + __builtin_ctzll(~taken[word])
                        break
                else:
                    return position
                labels[order[position]] = color
            bits = <uint64_t>1 << (color % 64)
            for at in range(self.inner):
                sets[ball[at] * words + color // 64] |= bits
        return order.shape[0]

    def sizes(self, const int32_t[::1] centers, int64_t radius):
        """The number of nodes within `radius` of each center."""
        cdef int64_t[::1] counts = np.empty(centers.shape[0], np.int64)
        cdef int64_t at
        for at in range(centers.shape[0]):
            counts[at] = self.walk(centers[at], radius, 0)
        return np.asarray(counts)

    cdef unsigned char[::1] repeating_rows(self, int32_t count):
        """For each node, whether the next is among the first `count` and has its neighbors, each plus one."""
        cdef unsigned char[::1] repeats = np.zeros(self.ball.shape[0], np.uint8)
        cdef int64_t i, k, length
        cdef bint same
        for i in range(count - 1):
            length = self.indptr[i + 1] - self.indptr[i]
            same = self.indptr[i + 2] - self.indptr[i + 1] == length
            if same:
                for k in range(self.indptr[i], self.indptr[i + 1]):
                    same &= self.indices[k + length] == self.indices[k] + 1
            repeats[i] = same
        return repeats

    def balls(self, int32_t count, int64_t radius, const int64_t[::1] ids, int64_t expected):
        """CSR rows of the nodes within `radius` of the first `count` nodes, each in the order of `ids`."""
        cdef int64_t[::1] indptr = np.zeros(count + 1, np.int64)
        storage = np.empty(expected + 1, np.int32)
        cdef int32_t[::1] out = storage, rank = np.empty(self.ball.shape[0], np.int32)
        cdef int32_t *ball = &self.ball[0]
        cdef int64_t size, previous = 0, at, end = 0
        cdef int32_t center
        cdef bint ordered
        cdef unsigned char[::1] repeats = self.repeating_rows(count)
        for center in range(count):
            # Inside a stencil, a ball is the last one moved on by a row.
            size, ordered = previous, center > 0
            for at in range(end - size, end):
                ordered &= repeats[out[at]]
            if not ordered:
                size = self.walk(center, radius, 0)
            if end + size > out.shape[0]:
                storage = np.concatenate([storage[:end], np.empty(end // 2 + size, np.int32)])
                out = storage
            if ordered:
                for at in range(end, end + size):
                    out[at] = out[at - size] + 1
                end += size
                indptr[center + 1] = end
                continue
            # On a stencil, the permutation that sorted the last ball sorts this one too.
            if size != previous:
                for at in range(size):
                    rank[at] = at
            ordered = True
            for at in range(1, size):
                ordered &= ids[ball[rank[at - 1]]] < ids[ball[rank[at]]]
            if not ordered:
                shell_sort(&rank[0], size, ball, &ids[0])
            for at in range(size):
                out[end + at] = ball[rank[at]]
            end += size
            indptr[center + 1], previous = end, size
        return np.asarray(indptr), storage[:end]
