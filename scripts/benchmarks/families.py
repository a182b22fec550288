"""Families of symmetric positive definite test matrices, each of about n rows."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

Sparse = Any


def path(side: int, periodic: bool = False) -> Sparse:
    links = sp.eye(side, k=1) + (sp.eye(side, k=side - 1) if periodic and side > 2 else 0 * sp.eye(side))
    return (links + links.T).tocsr()


def lattice(*shape: int, periodic: bool = False) -> Sparse:
    """The adjacency matrix, first coordinate fastest."""
    adjacency = reduce(sp.kronsum, [path(side, periodic) for side in shape]).tocsr()
    adjacency.eliminate_zeros()
    return adjacency


def graph(n: int, first: Any, second: Any) -> Sparse:
    links = sp.coo_matrix((np.ones(len(first)), (first, second)), shape=(n, n))
    links = sp.triu(links + links.T, 1).sign()
    return (links + links.T).tocsr()


def shifted_laplacian(weights: Sparse, shift: float) -> Sparse:
    return (sp.diags(np.asarray(weights.sum(axis=1)).ravel() + shift) - weights).tocsr()


def mesh(n: int, rng: Any) -> Sparse:
    triangles = Delaunay(rng.random((n, 2))).simplices
    return graph(n, triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())


def nearest_neighbors(n: int, rng: Any, dimensions: int = 3, neighbors: int = 6) -> Sparse:
    points = rng.random((n, dimensions))
    near = KDTree(points).query(points, neighbors + 1)[1]
    return graph(n, np.repeat(np.arange(n), neighbors), near[:, 1:].ravel())


def power_law(n: int, rng: Any, edges_a_node: float = 2.5) -> Sparse:
    chances = np.arange(1, n + 1) ** -0.65
    return graph(n, *rng.choice(n, (2, int(edges_a_node * n)), p=chances / chances.sum()))


def _jumping(n: int, rng: Any) -> Sparse:
    side = round(n**0.5)
    patches = np.kron(10.0 ** rng.integers(0, 4, (side // 6 + 1,) * 2), np.ones((6, 6)))[:side, :side].ravel()
    roots = sp.diags(np.sqrt(patches))
    return shifted_laplacian(roots @ lattice(side, side) @ roots, 0.5)


def _band(n: int, rng: Any) -> Sparse:
    upper = sp.diags([rng.normal(size=n - k) / k for k in (1, 2, 5)], [1, 2, 5])
    return (
        upper + upper.T + sp.diags(np.asarray(abs(upper + upper.T).sum(axis=1)).ravel() * 0.9 + 0.6)
    ).tocsr()


def _squared(matrix: Sparse) -> Sparse:
    return (matrix @ matrix).tocsr()


FAMILIES: dict[str, Callable[[int, Any], Sparse]] = {
    "2-D grid": lambda n, _: shifted_laplacian(lattice(*[round(n**0.5)] * 2), 0.2),
    "3-D grid": lambda n, _: shifted_laplacian(lattice(*[round(n ** (1 / 3))] * 3, periodic=True), 1.0),
    "triangle mesh": lambda n, rng: shifted_laplacian(mesh(n, rng), 0.3),
    "jumping coefficients": _jumping,
    "3-D GMRF": lambda n, rng: shifted_laplacian(2 * nearest_neighbors(n, rng), 1.0),
    "Matern GMRF": lambda n, _: _squared(shifted_laplacian(lattice(*[round(n**0.5)] * 2), 0.8)),
    "power-law graph": lambda n, rng: shifted_laplacian(power_law(n, rng), 1.0),
    "random band": _band,
}
