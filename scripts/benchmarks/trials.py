"""The families of the coverage study. Each turns a seed into a problem with a known answer."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks import banded, directed, families, hard
from benchmarks.families import Sparse, lattice, path, shifted_laplacian

SCALARS = {"log": np.log, "inv": np.reciprocal, "exp": np.exp}
ROWS = 2000  # few enough for dense eigenvalues
RING_ROWS = 3000
SMALL_HARD = (
    "poisson(14)",
    "matern3d(14)",
    "matern2d(52)",
    "spacetime(18, 8)",
    "rough3d(14)",
    "cloud3d(2700)",
    "elastic(10)",
    "social(2000)",
    "crossed(2000, 300)",
)


@dataclass(frozen=True)
class Trial:
    """The trace of f(matrix), or the derivative of the log-determinant along the one matrix in `changes`."""

    matrix: Sparse
    f: str | Callable[[Any], Any]
    truth: float | Callable[[], float]  # put off where it is too dear for every rank to compute
    options: dict[str, Any] = field(default_factory=dict)
    changes: tuple[Sparse, ...] = ()
    method: str = "probing"
    columns: np.ndarray | None = None  # if given, the subject is the operator matrix + columns·columnsᵀ
    has_near: bool = False  # whether that operator is said to be near the matrix


Rng = np.random.Generator


def _between(rng: Rng, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(low * (high / low) ** rng.random())


@cache
def _diagonalized(name: str, rows: int, negated: bool) -> tuple[Sparse, np.ndarray]:
    matrix = families.FAMILIES[name](rows, np.random.default_rng(0))
    if negated and name == "power-law graph":  # for the Estrada index
        matrix = sp.diags(matrix.diagonal()) - matrix
    elif negated:
        matrix, eigenvalues = _diagonalized(name, rows, False)
        scale = -4 / np.median(matrix.diagonal())
        return scale * matrix, scale * eigenvalues
    return matrix, np.linalg.eigvalsh(matrix.toarray())


def _ordinary(name: str, rng: Rng) -> Trial:
    f = str(rng.choice(list(SCALARS)))
    matrix, eigenvalues = _diagonalized(name, ROWS, f == "exp")
    return Trial(matrix, f, SCALARS[f](eigenvalues).sum(), {"rtol": _between(rng, 1e-3, 2e-2)})


def _layers(names: tuple[str, ...], rng: Rng) -> Trial:
    """Copies of a graph, linked along a path with random weights: large, and with known eigenvalues.

    The tolerance is tight, so that a polynomial takes most of the trace.
    """
    f, count = str(rng.choice(list(SCALARS))), max(ROWS // 100, 2)
    layer, eigenvalues = _diagonalized(str(rng.choice(names)), ROWS, False)
    links = sp.diags(rng.uniform(0.2, 1, count - 1), 1)
    across = shifted_laplacian(links + links.T, _between(rng, 1, 10))
    scale = -4 / (np.median(layer.diagonal()) + across.diagonal().mean()) if f == "exp" else 1.0
    eigenvalues = scale * np.add.outer(eigenvalues, np.linalg.eigvalsh(across.toarray()))
    matrix = scale * sp.kronsum(layer, across, "csr")
    return Trial(matrix, f, SCALARS[f](eigenvalues).sum(), {"rtol": _between(rng, 1e-5, 2e-4)})


def _ring(rng: Rng, reaches: tuple[int, ...]) -> tuple[Sparse, np.ndarray]:
    """A well-conditioned circulant precision and its first column. A long reach takes many colors."""
    reach, column = int(rng.choice(reaches)), np.zeros(RING_ROWS)
    lags = np.arange(-reach, reach + 1)
    column[lags] = -rng.uniform(0.3, 0.8) / max(2 * reach, 1)
    column[0] = 1
    rows = np.repeat(np.arange(RING_ROWS), len(lags))
    columns = (rows + np.tile(lags, RING_ROWS)) % RING_ROWS
    return sp.csr_matrix((column[rows - columns], (rows, columns))), column


def _bordered(rng: Rng, ring: Sparse, column: np.ndarray, border: np.ndarray, corner: np.ndarray) -> Trial:
    """A = [[B, U], [U', C]] for a ring B, with its rows rotated at random.

    With X = B⁻¹U and S = C − U'X, log det A = log det B + log det S and tr A⁻¹ = tr B⁻¹ + tr S⁻¹(I + X'X).
    """
    eigenvalues, solved = np.fft.fft(column).real, la.solve_circulant(column, border)
    schur = corner - border.T @ solved
    if rng.random() < 0.3:
        truth = np.log(eigenvalues).sum() + np.log(np.linalg.eigvalsh(schur)).sum()
        f, options = "log", {"atol": _between(rng, 0.5, 5)}
    else:
        truth = (1 / eigenvalues).sum() + la.solve(schur, np.eye(len(schur)) + solved.T @ solved).trace()
        f, options = "inv", {"rtol": _between(rng, 1e-3, 1e-2)}
    matrix = sp.bmat([[ring, sp.csr_matrix(border)], [sp.csr_matrix(border.T), sp.csr_matrix(corner)]], "csr")
    order = np.roll(np.arange(matrix.shape[0]), rng.choice([0, len(corner), rng.integers(RING_ROWS)]))
    return Trial(matrix[order][:, order], f, truth, options)


def _chain(rng: Rng) -> np.ndarray:
    """A few rows that move as one, under a weak prior. They hold much of the variance."""
    return shifted_laplacian(path(rng.integers(3, 8)), _between(rng, 1e-4, 1e-2)).toarray()


def _tight_cluster(rng: Rng) -> Trial:
    """A chain that hangs from the ring by one weak link."""
    corner, weight = _chain(rng), _between(rng, 1e-4, 1e-2)
    border = np.zeros((RING_ROWS, len(corner)))
    border[rng.integers(RING_ROWS), 0] = -weight
    corner[0, 0] += weight
    return _bordered(rng, *_ring(rng, (2, 10, 26)), border, corner)


def _small_components(rng: Rng) -> Trial:
    corner = la.block_diag(*(_chain(rng) for _ in range(rng.integers(1, 4))))
    return _bordered(rng, *_ring(rng, (2, 10, 26)), np.zeros((RING_ROWS, len(corner))), corner)


def _arrow(rng: Rng) -> Trial:
    """An intercept and up to two covariates, beside random effects that may be correlated."""
    ring, column = _ring(rng, (0, 1, 1, 3, 3))
    border = np.column_stack([rng.uniform(0.5, 1, RING_ROWS), rng.normal(size=(RING_ROWS, rng.integers(3)))])
    explained = border.T @ la.solve_circulant(column, border)
    corner = (explained + explained.T) / 2 + _between(rng, 1e-2, 1) * np.diag(explained.diagonal())
    return _bordered(rng, ring, column, border, corner)


def _cycles(rng: Rng) -> Trial:
    """exp(tQ) for a Markov chain that goes one way round cycles, about once in the time t."""
    longest = int(rng.integers(14, 25))
    lengths, t = rng.integers(longest - 3, longest + 1, 8), round(longest * rng.uniform(0.6, 1.2), 2)
    generator = sp.block_diag([sp.eye(n, k=1) + sp.eye(n, k=1 - n) - sp.eye(n) for n in lengths], "csr")
    roots = np.concatenate([np.exp(2j * np.pi * np.arange(n) / n) for n in lengths])
    return Trial(generator, f"exp:t={t}", np.exp(t * (roots - 1)).sum().real, {"rtol": rng.uniform(0.2, 0.4)})


def _hopping(rng: Rng) -> tuple[Sparse, np.ndarray, float]:
    """A rectangle's adjacency matrix, its eigenvalues, and an energy that may be near their end."""
    sides = rng.integers(28, 40, 2)
    across, along = (2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1)) for side in sides)
    energy = rng.uniform(-3.9, -3.6) if rng.random() < 0.3 else rng.uniform(-3.5, 3.5)
    return lattice(*sides), np.add.outer(across, along).ravel(), energy


def _jump(rng: Rng) -> Trial:
    """The number of eigenvalues in a window, or of those above an energy less those below."""
    matrix, levels, energy = _hopping(rng)
    if rng.random() < 0.5:
        options = {"atol": rng.uniform(20, 40), "shift": -energy}
        return Trial(matrix, "sign", np.sign(levels - energy).sum(), options)
    width = _between(rng, 0.05, 0.5)

    def window(x: np.ndarray) -> np.ndarray:
        return 1.0 * ((x > energy) & (x < energy + width))

    return Trial(matrix, window, window(levels).sum(), {"atol": rng.uniform(15, 30)})


def _kink(rng: Rng) -> Trial:
    matrix, levels, energy = _hopping(rng)

    def occupied(x: np.ndarray) -> np.ndarray:
        return np.minimum(x - energy, 0)

    return Trial(matrix, occupied, occupied(levels).sum(), {"atol": _between(rng, 2, 20)})


def _bump(rng: Rng) -> Trial:
    matrix, levels, energy = _hopping(rng)
    width = _between(rng, 0.02, 0.2)

    def gaussian(x: np.ndarray) -> np.ndarray:
        return np.exp(-(((x - energy) / width) ** 2) / 2)

    return Trial(matrix, gaussian, gaussian(levels).sum(), {"atol": _between(rng, 2, 6)})


def _local_gradient(rng: Rng) -> Trial:
    """The derivative along the diagonal entries, or the links, of a stretch: a few rows, or a region."""
    ring, column = _ring(rng, (1, 3, 10))
    length = round(_between(rng, 1, 30) if rng.random() < 0.4 else _between(rng, 30, RING_ROWS / 2))
    rows = rng.integers(RING_ROWS - length - 1) + np.arange(length)
    lag, weights = int(rng.integers(2)), np.exp(rng.normal(size=len(rows)))
    half = sp.csr_matrix((weights, (rows, rows + lag)), ring.shape)
    truth = 2 * weights.sum() * np.fft.ifft(1 / np.fft.fft(column)).real[lag]
    return Trial(ring, "inv", truth, {"rtol": _between(rng, 1e-2, 1e-1)}, (half + half.T,))


@cache
def _factored(name: str, n: int) -> tuple[Sparse, dict[str, float]]:
    matrix = directed.FAMILIES[name](n, np.random.default_rng(0))
    dense = matrix.toarray()
    return matrix, {"log": np.linalg.slogdet(dense)[1], "inv": np.linalg.inv(dense).trace()}


def _directed(name: str, rng: Rng) -> Trial:
    matrix, traces = _factored(name, RING_ROWS)
    if rng.random() < 0.4:
        return Trial(matrix, "inv", traces["inv"], {"rtol": _between(rng, 2e-3, 3e-2)})
    return Trial(matrix, "log", traces["log"], {"atol": _between(rng, 0.5, 10)})


_built = cache(hard.build)


@cache
def _traces(name: str) -> dict[str, float]:
    factor = la.cholesky(_built(name).toarray())
    return {"log": 2 * np.log(factor.diagonal()).sum(), "inv": np.sum(la.lapack.dtrtri(factor)[0] ** 2)}


def _ill_conditioned(name: str, rng: Rng) -> Trial:
    f, accuracy = "log", {"atol": _between(rng, 0.3, 3)}
    if rng.random() < 0.25:
        f, accuracy = "inv", {"rtol": _between(rng, 2e-2, 1e-1)}
    return Trial(_built(name), f, lambda: _traces(name)[f], {**accuracy, "preconditioner": "cholesky"})


def _smoother(rng: Rng) -> Sparse:
    """Of condition 1e7 to 1e13. With equal weights, all rows round alike."""
    n, order = int(rng.integers(50, ROWS // 2 + 2)), int(rng.integers(1, 9))
    weights = np.ones(n) if rng.random() < 0.5 else rng.uniform(0.2, 2, n)
    return banded.smoother(weights, order, _between(rng, 1e7, 1e13) / 4**order)


def _stiff_blocks(rng: Rng) -> Sparse:
    """Copies of one dense block of condition 1e7 to 1e12, whose errors do not cancel."""
    size = int(rng.integers(2, 13))
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    block = (turn * np.geomspace(1, _between(rng, 1e7, 1e12), size)) @ turn.T
    return sp.block_diag([block + block.T] * int(rng.integers(1, 30)), "csr")


def _direct(build: Callable[[Rng], Sparse], rng: Rng) -> Trial:
    """The trace of the inverse, or the derivative along a few weights, from a factor."""
    matrix, options = build(rng), {"rtol": 1e-2}
    variances = banded.inverse_on_band(matrix).diagonal()
    if rng.random() < 0.5:
        return Trial(matrix, "inv", variances.sum(), options, method="direct")
    weights = np.bincount(rng.integers(len(variances), size=3), minlength=len(variances)).astype(float)
    return Trial(matrix, "inv", weights @ variances, options, (sp.diags(weights, format="csr"),), "direct")


def _plain_operator(rng: Rng) -> Trial:
    trial = _ordinary(str(rng.choice(list(families.FAMILIES))), rng)
    return replace(
        trial, columns=np.zeros((trial.matrix.shape[0], 0)), options={"rtol": _between(rng, 5e-3, 5e-2)}
    )


def _updated(matrix: Sparse, rng: Rng) -> tuple[np.ndarray, dict[str, float]]:
    """Up to five dense columns U, and by how much UUᵀ changes the log-determinant and the inverse's trace."""
    columns = rng.normal(size=(matrix.shape[0], rng.integers(1, 6))) + rng.integers(2)
    solved = splu(matrix.tocsc()).solve(columns)
    weight = _between(rng, 0.1, 1e3) / np.trace(columns.T @ solved)
    inner = np.eye(columns.shape[1]) + weight * columns.T @ solved
    changes = {
        "log": np.linalg.slogdet(inner)[1],
        "inv": -weight * la.solve(inner, solved.T @ solved).trace(),
    }
    return weight**0.5 * columns, changes


def _colored_operator(rng: Rng) -> Trial:
    """A well-conditioned matrix with a term of low rank, which no coloring of the matrix knows of."""
    ring, column = _ring(rng, (1, 3))
    columns, changes = _updated(ring, rng)
    f, options = (
        ("log", {"atol": _between(rng, 1, 5)})
        if rng.random() < 0.5
        else ("inv", {"rtol": _between(rng, 3e-4, 3e-3)})
    )
    truth = SCALARS[f](np.fft.fft(column).real).sum() + changes[f]
    return Trial(ring, f, truth, options, columns=columns, has_near=True)


def _factored_operator(rng: Rng) -> Trial:
    """An ill-conditioned matrix with a term of low rank, which its factor does not know of."""
    name = str(rng.choice(["poisson(14)", "matern2d(52)", "rough3d(14)"]))
    trial = _ill_conditioned(name, rng)
    columns, changes = _updated(trial.matrix, rng)
    options = trial.options | ({"atol": _between(rng, 1, 5)} if trial.f == "log" else {})
    return Trial(
        trial.matrix,
        trial.f,
        lambda: _traces(name)[trial.f] + changes[trial.f],
        options,
        columns=columns,
        has_near=True,
    )


OPERATORS = {
    "operators": _plain_operator,
    "colored operators": _colored_operator,
    "factored operators": _factored_operator,
}
DIRECT = {
    "factored smoothers": partial(_direct, _smoother),
    "factored stiff blocks": partial(_direct, _stiff_blocks),
}
WITH_A_FACTOR = {name: partial(_ill_conditioned, name) for name in SMALL_HARD}
FAMILIES: dict[str, Callable[[Rng], Trial]] = {
    **{name: partial(_ordinary, name) for name in families.FAMILIES},
    "layers of a grid": partial(_layers, ("2-D grid", "3-D grid", "Matern GMRF", "random band")),
    "layers of a mesh": partial(_layers, ("triangle mesh", "3-D GMRF")),
    "tight cluster": _tight_cluster,
    "small components": _small_components,
    "arrows": _arrow,
    "one-way cycles": _cycles,
    **{name: partial(_directed, name) for name in directed.FAMILIES},
    "jumps in f": _jump,
    "kinks in f": _kink,
    "narrow bumps in f": _bump,
    "local gradients": _local_gradient,
    **OPERATORS,
    **DIRECT,
    **WITH_A_FACTOR,
}
# Those whose matrices are probed as they are stored, with a smooth function.
WITH_SHORTCUTS = [
    *families.FAMILIES,
    "layers of a grid",
    "layers of a mesh",
    "tight cluster",
    "small components",
    "arrows",
]


def trial(family: str, seed: int) -> Trial:
    return FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
