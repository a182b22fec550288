# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Many small dense problems at once, where a LAPACK call for each would do or cost too much."""

import numpy as np

from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t


cdef bint diagonalize(double *d, double *e, double *top, double *bottom, int64_t n) noexcept nogil:
    """Implicit QR with Wilkinson's shift, carrying two rows of the eigenvector matrix."""
    cdef int64_t low, high = n - 1, k, sweeps = 0
    cdef double half, x, z, r, c, s, change, t
    while high > 0:
        low = high
        while low > 0 and fabs(e[low - 1]) > 1.2e-16 * (fabs(d[low - 1]) + fabs(d[low])) + 1e-150:
            low -= 1
        if low == high:
            high -= 1
            continue
        sweeps += 1
        if sweeps > 60 * n:
            return False
        half, t = 0.5 * (d[high - 1] - d[high]), e[high - 1]
        x = d[low] - d[high] + t * t / (half + copysign(sqrt(half * half + t * t), half))
        z = e[low]
        for k in range(low, high):
            r = sqrt(x * x + z * z)
            c, s = (x / r, z / r) if r > 0 else (1.0, 0.0)
            if k > low:
                e[k - 1] = r
            t = (d[k + 1] - d[k]) * s + 2 * c * e[k]
            change = s * t
            d[k] += change
            d[k + 1] -= change
            x = e[k] = c * t - e[k]
            if k + 1 < high:
                z = s * e[k + 1]
                e[k + 1] *= c
            top[k], top[k + 1] = c * top[k] + s * top[k + 1], c * top[k + 1] - s * top[k]
            bottom[k], bottom[k + 1] = c * bottom[k] + s * bottom[k + 1], c * bottom[k + 1] - s * bottom[k]
    return True


def gauss_rules(const double[:, :] alpha, const double[:, :] beta, const int64_t[::1] steps):
    """Eigenvalues, and first and last eigenvector entries, of tridiagonal matrices (Golub–Welsch).

    Matrix k has order steps[k]. Shorter rows are padded with their first node, at weight zero.
    """
    cdef int64_t lanes = alpha.shape[0], size = alpha.shape[1], lane, k, n
    nodes_array, top_array, bottom_array = np.zeros((3, lanes, size))
    cdef double[:, ::1] nodes = nodes_array, top = top_array, bottom = bottom_array
    cdef double[::1] off = np.zeros(size)
    cdef double scale
    for lane in range(lanes):
        n, scale = steps[lane], 1e-300
        for k in range(n):
            scale = max(scale, fabs(alpha[lane, k]), fabs(beta[lane, k]) if k + 1 < n else 0.0)
        for k in range(n):
            nodes[lane, k] = alpha[lane, k] / scale
            off[k] = beta[lane, k] / scale if k + 1 < n else 0.0
        top[lane, 0] = bottom[lane, n - 1] = 1.0
        if not diagonalize(&nodes[lane, 0], &off[0], &top[lane, 0], &bottom[lane, 0], n):
            raise ArithmeticError("the QR iteration for a Gauss rule did not converge")
        for k in range(size):
            nodes[lane, k] = nodes[lane, k] * scale if k < n else nodes[lane, 0]
    return nodes_array, top_array, bottom_array


def pivots(const double[:, :] alpha, const double[:, :] beta, double shift):
    """The pivots of the LDL' factorization of each tridiagonal matrix minus `shift`."""
    cdef double[:, ::1] out = np.empty((alpha.shape[0], alpha.shape[1]))
    cdef int64_t lane, k
    for lane in range(alpha.shape[0]):
        for k in range(alpha.shape[1]):
            out[lane, k] = alpha[lane, k] - shift
            if k and beta[lane, k - 1] != 0:
                out[lane, k] -= beta[lane, k - 1] * (beta[lane, k - 1] / out[lane, k - 1])
    return np.asarray(out)


def fsai(const int64_t[::1] indptr, const int32_t[::1] indices, const double[::1] data,
         const int64_t[::1] g_indptr, const int32_t[::1] g_indices, double[::1] g_data):
    """Fill the rows of G, each ending on its diagonal, so that GAG' is nearest to the identity.

    Returns the first row whose block of A is not positive definite, or -1.
    """
    cdef int64_t most = np.diff(g_indptr).max(initial=1), i, size, p, q, k, first
    cdef double[:, ::1] factor = np.empty((most, most))
    cdef int32_t[::1] place = np.full(indptr.shape[0], -1, np.int32)
    cdef double total
    for i in range(g_indptr.shape[0] - 1):
        first, size = g_indptr[i], g_indptr[i + 1] - g_indptr[i]
        for p in range(size):
            place[g_indices[first + p]] = p
        for p in range(size):
            factor[p, :size] = 0.0
            for k in range(indptr[g_indices[first + p]], indptr[g_indices[first + p] + 1]):
                if place[indices[k]] >= 0:
                    factor[p, place[indices[k]]] = data[k]
            for q in range(p + 1):
                total = factor[p, q]
                for k in range(q):
                    total -= factor[p, k] * factor[q, k]
                if q == p and not total > 0:
                    return i
                factor[p, q] = sqrt(total) if q == p else total / factor[q, q]
        # The row is the last one of the inverse of the Cholesky factor.
        for p in range(size - 1, -1, -1):
            total = p == size - 1
            for q in range(p + 1, size):
                total -= factor[q, p] * g_data[first + q]
            g_data[first + p] = total / factor[p, p]
            place[g_indices[first + p]] = -1
    return -1
