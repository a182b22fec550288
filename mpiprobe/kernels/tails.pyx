# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The loop that sorts an elimination's tails into parcels, one for each panel and piece of a round."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t


def parcels(const int64_t[::1] starts, const int32_t[::1] pieces, const uint8_t[::1] major, int32_t first,
            int64_t[:, ::1] ends, int64_t[::1] rows=None, int32_t[:, ::1] sizes=None):
    """Add to each piece's `ends` its parcels and their rows, and list those there if `rows` is given.

    `ends` is for the pieces of one round, from the piece `first` on, and no row is in an earlier piece.
    A panel's tail runs between two `starts`: its major rows, and then its minor ones, each in rising `pieces`.
    A piece gets its own rows and those of later rounds, as far as they meet in a product with a major factor.
    `sizes` gets each parcel's numbers of major and of minor rows.
    """
    cdef int64_t k, middle, end, at, kind
    cdef int64_t own[2]  # for the major and for the minor rows: where the target's begin and end,
    cdef int64_t after[2]
    cdef int64_t later[2]  # and where those of later rounds begin and end
    cdef int64_t last[2]
    cdef int32_t target, next_round = first + ends.shape[0]
    cdef bint fill = rows is not None
    with nogil:
        for k in range(starts.shape[0] - 1):
            middle, end = starts[k], starts[k + 1]
            while middle < end and major[middle]:
                middle += 1
            after[0], after[1], later[0], later[1] = starts[k], middle, starts[k], middle
            while after[0] < middle:
                target = pieces[after[0]]
                if after[1] < end:
                    target = min(target, pieces[after[1]])
                if target >= next_round:
                    break
                last[0], last[1] = middle, end
                for kind in range(2):
                    own[kind] = after[kind]
                    while after[kind] < last[kind] and pieces[after[kind]] == target:
                        after[kind] += 1
                    while later[kind] < last[kind] and pieces[later[kind]] < next_round:
                        later[kind] += 1
                if after[0] == own[0]:
                    if later[0] == middle:
                        continue
                    last[1] = later[1]
                target -= first
                for kind in range(2):
                    if fill:
                        sizes[ends[target, 0], kind] = after[kind] - own[kind] + last[kind] - later[kind]
                        for at in range(own[kind], after[kind]):
                            rows[ends[target, 1] + at - own[kind]] = at
                        for at in range(later[kind], last[kind]):
                            rows[ends[target, 1] + after[kind] - own[kind] + at - later[kind]] = at
                    ends[target, 1] += after[kind] - own[kind] + last[kind] - later[kind]
                ends[target, 0] += 1
