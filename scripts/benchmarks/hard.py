"""Ill-conditioned positive definite matrices, of the kinds that statistics and mechanics produce.

A name such as "rough3d(48, seed=1)" is a call of one of FAMILIES. The Matérn fields are built here from
Kronecker products, apart from the gallery's stencils, so that each checks the other.
"""

import ast
import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.families import (
    Sparse,
    graph,
    lattice,
    nearest_neighbors,
    path,
    shifted_laplacian,
)

NOISE_PRECISION = 4.0
RATINGS_A_USER = 15


def poisson(side: int, shift: float = 0.0) -> Sparse:
    """The Dirichlet Laplacian on a cube."""
    return ((6 + shift) * sp.eye(side**3) - lattice(side, side, side)).tocsr()


def matern_prior(shape: tuple[int, ...], reach: float) -> Sparse:
    """σ²(κ² − Δ)², where κ² = 8ν/reach², ν = 2 − d/2, and σ² is the variance that (κ² − Δ)² would give."""
    smoothness = 2 - len(shape) / 2
    kappa = math.sqrt(8 * smoothness) / reach
    variance = math.gamma(smoothness) / ((4 * math.pi) ** (len(shape) / 2) * kappa ** (2 * smoothness))
    operator = shifted_laplacian(lattice(*shape), kappa**2)
    return variance * (operator @ operator)


def ar1(times: int, rho: float) -> Sparse:
    """The precision of a stationary autoregression of unit variance."""
    scales = np.full(times, (1 - rho**2) ** -0.5)
    scales[0] = 1
    innovations = sp.diags(scales) @ (sp.eye(times) - rho * sp.eye(times, k=-1))
    return (innovations.T @ innovations).tocsr()


def posterior(prior: Sparse, observed: float, seed: int) -> Sparse:
    seen = np.random.default_rng(seed).random(prior.shape[0]) < observed
    return (prior + sp.diags(NOISE_PRECISION * seen)).tocsr()


def matern3d(side: int, reach: float = 15, observed: float = 0.01, seed: int = 0) -> Sparse:
    return posterior(matern_prior((side, side, side), reach), observed, seed)


def matern2d(side: int, reach: float = 40, observed: float = 0.01, seed: int = 0) -> Sparse:
    return posterior(matern_prior((side, side), reach), observed, seed)


def spacetime(
    side: int, times: int, rho: float = 0.9, reach: float = 15, observed: float = 0.02, seed: int = 0
) -> Sparse:
    return posterior(sp.kron(ar1(times, rho), matern_prior((side, side), reach), "csr"), observed, seed)


def rough3d(side: int, decades: float = 4, shift: float = 1e-3, seed: int = 0) -> Sparse:
    """Diffusion on a cube, with a log-uniform conductance on each edge."""
    edges = sp.triu(lattice(side, side, side), format="csr")
    edges.data = 10 ** np.random.default_rng(seed).uniform(-decades / 2, decades / 2, edges.nnz)
    return shifted_laplacian(edges + edges.T, shift)


def cloud3d(n: int, neighbors: int = 10, shift: float = 1e-2, seed: int = 0) -> Sparse:
    """The Laplacian of scattered points, in the order in which they were drawn."""
    return shifted_laplacian(nearest_neighbors(n, np.random.default_rng(seed), 3, neighbors), shift)


def elastic(side: int, poisson_ratio: float = 0.3) -> Sparse:
    """The stiffness of a cube of trilinear elements, with side³ nodes, of which one face is held.

    With S_ab = ∫ ∂_a φ_i ∂_b φ_j, displacements a and b are coupled by λS_ab + μS_ba + δ_ab μ Σ_c S_cc.
    """
    shear = 1 / (2 + 2 * poisson_ratio)
    lame = 2 * shear * poisson_ratio / (1 - 2 * poisson_ratio)
    left, right = sp.eye(side - 1, side), sp.eye(side - 1, side, k=1)
    slopes, means = right - left, (right + left) / 2
    # The integrals over a line of hat functions, by whether each of the two is differentiated.
    line = {
        (True, True): slopes.T @ slopes,
        (True, False): slopes.T @ means,
        (False, True): means.T @ slopes,
        (False, False): (sp.diags(2.0 * np.ravel(path(side).sum(axis=1))) + path(side)) / 6,
    }

    def integral(a: int, b: int) -> Sparse:
        factors = [line[axis == a, axis == b].tocsr() for axis in range(3)]
        return reduce(lambda slow, fast: sp.kron(slow, fast, "csr"), [factors[0][1:, 1:], *factors[1:]])

    integrals = {(a, b): integral(a, b) for a, b in product(range(3), repeat=2)}
    laplacian = sum(integrals[axis, axis] for axis in range(3))
    stiffness = sum(
        sp.kron(
            lame * integrals[a, b] + shear * (integrals[b, a] + (a == b) * laplacian),
            sp.coo_matrix(([1.0], ([a], [b])), (3, 3)),
            "csr",
        )
        for a, b in integrals
    )
    stiffness = (stiffness + stiffness.T) / 2
    stiffness.data[np.abs(stiffness.data) < 1e-14] = 0  # terms that cancel but for rounding
    stiffness.eliminate_zeros()
    return stiffness


def _zipf(count: int, exponent: float) -> np.ndarray:
    weights = np.arange(1, count + 1) ** -exponent
    return weights / weights.sum()


def social(n: int, shift: float = 1e-2, seed: int = 0) -> Sparse:
    """The Laplacian of a graph with hubs, in a random order."""
    rng = np.random.default_rng(seed)
    ends = rng.choice(n, (2, 5 * n), p=_zipf(n, 0.6))
    return shifted_laplacian(graph(n, *rng.permutation(n)[ends]), shift)


def crossed(users: int, items: int, seed: int = 0) -> Sparse:
    """The mixed-model equations of ratings: a fixed mean, and a random effect for each user and item."""
    rng, ratings = np.random.default_rng(seed), RATINGS_A_USER * users
    user = 1 + rng.integers(users, size=ratings)
    item = 1 + users + rng.choice(items, ratings, p=_zipf(items, 0.7))
    effects = np.column_stack([np.zeros_like(user), user, item]).ravel()
    design = sp.csr_matrix(
        (np.ones(len(effects)), effects, 3 * np.arange(ratings + 1)), (ratings, 1 + users + items)
    )
    return (design.T @ design + sp.diags(np.repeat([0.0, 2.0, 1.0], [1, users, items]))).tocsr()


def brain_posterior(data: Path, kappa: float = 0.1, tau: float = 2.0, noise: float = 0.15) -> Sparse:
    """A Matérn field on the voxels of a real brain, of which two in three are observed.

    `data` is a .npz file whose array `mask` marks the voxels.
    """
    with np.load(data) as saved:
        mask = saved["mask"]
    voxels = np.flatnonzero(mask)
    operator = tau * shifted_laplacian(lattice(*mask.shape[::-1])[voxels][:, voxels], kappa**2)
    observed = np.random.default_rng(0).random(len(voxels)) > 1 / 3
    return (operator @ operator + sp.diags(observed / noise**2)).tocsr()


def shuffled(matrix: Sparse, seed: int = 0) -> Sparse:
    """The same determinant, with the rows in a random order."""
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return matrix[order][:, order]


FAMILIES: dict[str, Callable[..., Sparse]] = {
    make.__name__: make
    for make in (poisson, matern3d, matern2d, spacetime, rough3d, cloud3d, elastic, social, crossed, ar1)
}


def build(name: str) -> Sparse:
    """The matrix of a name such as "spacetime(64, 20, rho=0.99)"."""
    call = ast.parse(name, mode="eval").body
    if not isinstance(call, ast.Call) or ast.unparse(call.func) not in FAMILIES:
        raise ValueError(f"{name} is not a call of one of {', '.join(FAMILIES)}")
    keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    matrix = FAMILIES[ast.unparse(call.func)](*map(ast.literal_eval, call.args), **keywords)
    matrix.sort_indices()
    return matrix
