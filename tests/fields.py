"""Small Gaussian fields, and what dense algebra says of them. Importing this module starts no MPI."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

METHODS = ["direct", "probing"]


def lattice(*sides):
    """The graph Laplacian of a lattice."""
    links = sp.csr_matrix((1, 1))
    for side in sides:
        links = sp.kronsum(links, sp.diags([1.0, 1.0], [-1, 1], shape=(side, side)))
    laplacian = sp.csr_matrix(sp.diags(np.ravel(links.sum(axis=1))) - links)
    laplacian.eliminate_zeros()
    return laplacian


def matern(kappa, *sides):
    root = lattice(*sides) + kappa**2 * sp.eye(int(np.prod(sides)))
    return sp.csr_matrix(root @ root)


def gaussian(matrix, constraints=None):
    """The log-determinant and the covariance, given that constraints @ x is zero."""
    dense = matrix.toarray()
    basis = np.eye(len(dense)) if constraints is None else la.null_space(np.atleast_2d(constraints))
    reduced = basis.T @ dense @ basis
    return np.linalg.slogdet(reduced)[1], basis @ np.linalg.solve(reduced, basis.T)


def bym2(side, rng):
    """The posterior precision of a disease map with a vague intercept, and its sum-to-zero constraint."""
    n, a = side**2, 1 / 0.3
    eye = sp.eye(n)
    design = sp.hstack([eye, 0 * eye, np.ones((n, 1))])
    cross = -2 * a * 0.7**0.5 * eye
    field = sp.bmat([[4 * a * eye, cross], [cross, 0.6 * lattice(side, side) + 0.7 * a * eye]])
    posterior = sp.block_diag([field, [[1e-3]]]) + design.T @ sp.diags(rng.uniform(5, 50, n)) @ design
    return sp.csr_matrix(posterior), np.r_[np.zeros(n), np.ones(n), 0][None]
