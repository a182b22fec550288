# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A strict reader of numeric text. Unlike the libraries' fast readers, it never skips a stray character."""

import numpy as np

from libc.math cimport fabs, floor, isfinite
from libc.stdint cimport int64_t


cdef extern from "decimal.h":
    bint IS_DIGIT(char c)
    const char *read_decimal(const char *p, char point, int fortran, double *out)


cdef inline bint is_blank(char c) noexcept:
    return c == c' ' or c == c'\t' or c == c'\r' or c == c'\f'


def read_records(bytes text, int64_t[:, ::1] integers, double[:, ::1] reals, char point=c'.',
                 bint fortran=False):
    """Read one record a line into integers[:, k] and reals[k, :]; `text` ends with a newline.

    Blank lines, and whatever follows % or #, are skipped. Reading stops before a record that there is
    no room for. Returns the records read, the lines passed, the offset reached, and what is wrong
    there: None, "short", "long", "integer", "number" or "infinite".
    """
    if not text.endswith(b"\n"):
        raise ValueError("the text must end with a newline")
    cdef const char *begin = text
    cdef const char *end = begin + len(text)
    cdef const char *p = begin
    cdef const char *after
    cdef int64_t records = 0, lines = 0, whole
    cdef int field, leading = integers.shape[0], fields = leading + reals.shape[1]
    cdef double value
    while p < end:
        while is_blank(p[0]):
            p += 1
        if p[0] != c'\n' and p[0] != c'%' and p[0] != c'#':
            if records == reals.shape[0]:
                break
            for field in range(fields):
                if p[0] == c'\n':
                    return records, lines, p - begin, "short"
                after, whole = p, 0
                if field < leading:
                    while IS_DIGIT(after[0]) and after - p < 18:
                        whole = 10 * whole + (after[0] - c'0')
                        after += 1
                if after == p or not (after[0] == c' ' or after[0] == c'\n' or after[0] == c'\t'):
                    after = read_decimal(p, point, fortran, &value)
                    if after == NULL or not (is_blank(after[0]) or after[0] == c'\n'):
                        return records, lines, p - begin, "integer" if field < leading else "number"
                    if not isfinite(value):
                        return records, lines, p - begin, "infinite"
                    if field < leading:  # R writes the index 100000 as 1e+05
                        if value != floor(value) or fabs(value) > 2.0**53:
                            return records, lines, p - begin, "integer"
                        whole = <int64_t>value
                if field < leading:
                    integers[field, records] = whole
                else:
                    reals[records, field - leading] = value
                p = after
                while is_blank(p[0]):
                    p += 1
            if p[0] != c'\n' and p[0] != c'%' and p[0] != c'#':
                return records, lines, p - begin, "long"
            records += 1
        while p[0] != c'\n':
            p += 1
        p += 1
        lines += 1
    return records, lines, p - begin, None


def list_starts(const int64_t[::1] tokens, int64_t most):
    """Where each list "node, count, neighbors..." starts, and where the last whole one ends."""
    cdef int64_t[::1] starts = np.empty(min(most, tokens.shape[0]) + 1, np.int64)
    cdef int64_t at = 0, found = 0, size = tokens.shape[0]
    while found < most and at + 1 < size and 0 <= tokens[at + 1] <= size - at - 2:
        starts[found] = at
        at += 2 + tokens[at + 1]
        found += 1
    return np.asarray(starts)[:found], at
