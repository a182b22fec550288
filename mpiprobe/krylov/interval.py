"""The truncation error of Lanczos for any f, judged over the interval that holds the spectrum.

Lanczos applies the polynomial that interpolates f at the Ritz values. Its remainder is a divided
difference of f times the next Lanczos polynomial, whose norm is known. So the largest divided difference
on the interval bounds the error. Errors are for unit vectors. Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.functions import EPSILON, Box, Function
from mpiprobe.kernels.dense import divided_differences, pivots
from mpiprobe.krylov.features import features, sample

NOISE = 8 * EPSILON  # relative in a value of f, and absolute in an entry of an eigenvector
APART = 1e-14  # of the norm: points closer than this are one
HUGE = 1e200  # beside f at the Ritz values; the smaller values on the way there already tell
# Every eigenvector has a weight of about 1/n in a random vector. So once a run leaves room for no more
# than this weight at a pole, the eigenvalue nearest to the pole is one that it has found.
UNSEEN_WEIGHT = 1e-12
LEVELS = np.array([0, 0.1, 0.25, 0.5])  # on a logarithmic scale; the low ones are most often the best


class Rule(NamedTuple):
    """For each lane: the Ritz values, the ends of their eigenvectors, and a bound on the next β."""

    nodes: Array
    top: Array
    bottom: Array
    beta: Array


@np.errstate(all="ignore")
def christoffel(alpha: Array, beta: Array, steps: Array, x: float) -> Array:
    """Return the most weight that each lane's vector can have at x, and the most by which the Gauss rule can
    misjudge its weight below x (Chebyshev, Markov and Stieltjes)."""
    shifted = pivots(alpha, beta, x)
    # A zero pivot is followed by an infinite one, and their product is what counts.
    if not shifted.all():
        shifted = pivots(alpha, beta, x + EPSILON * max(abs(x), np.abs(beta).max()))
    logs = np.cumsum(np.log(np.abs(shifted / beta)), axis=1)
    known = (np.arange(alpha.shape[1]) < steps[:, None] - 1) & ~np.isnan(logs)
    return 1 / (1 + np.where(known, np.exp(2 * logs), 0).sum(axis=1))


def staircase_error(alpha: Array, beta: Array, steps: Array, jumps: list[tuple[float, float]]) -> Array:
    """Return the error of v*f(A)v, for an f that is constant between its jumps."""
    error = np.zeros(len(steps))
    for x, height in jumps:
        error += height * np.maximum(christoffel(alpha, beta, steps, x) - EPSILON, 0)
    return error


def _differences(rules: list[Rule], x: Array, values: Array, noise: Array) -> tuple[Array, Array]:
    """Return g and r, where g/r is the remainder of interpolating `values` at the nodes of all the rules.

    `x` begins with those nodes, and the results are for the rest of it. Rounding is taken off |g|.
    """
    values, reciprocal = np.ascontiguousarray(values), np.ones(x.shape)
    for rule in rules:
        size = rule.nodes.shape[1]
        values, noise, sums = divided_differences(
            x, values, noise, rule.top * rule.bottom, NOISE * np.abs(rule.top), APART
        )
        x, reciprocal = np.ascontiguousarray(x[:, size:]), reciprocal[:, size:] * sums
    return np.maximum(np.abs(values) - noise, 0), np.abs(reciprocal)


def _by_cells(rule: Rule, x: Array, sizes: Array) -> Array:
    """Bounds on the integrals of functions that are zero beyond the nodes, from sizes[lane, function] at x.

    The weight of a Gauss node stands for eigenvalues between the nodes on either side of it.
    """
    total = np.zeros(sizes.shape[:2])
    for lane in np.flatnonzero(sizes.any(axis=(1, 2))):
        order, along = np.argsort(rule.nodes[lane]), np.argsort(x[lane])
        cells, starts = np.unique(np.searchsorted(rule.nodes[lane, order], x[lane, along]), return_index=True)
        peaks = np.zeros((sizes.shape[1], len(order) + 1))
        peaks[:, cells] = np.maximum.reduceat(sizes[lane][:, along], starts, axis=1)
        total[lane] = np.maximum(peaks[:, :-1], peaks[:, 1:]) @ rule.top[lane, order] ** 2
    return total


@np.errstate(all="ignore")
def remainder_error(f: Function, spectrum: Box, rules: list[Rule], hole: Array) -> Array:
    """Return the error of f(A)v from its rule; or that of v*f(A)v, given an earlier rule too.

    No eigenvalue is taken to lie within `hole` of the pole of f.
    """
    seen, last = features(f, spectrum.left, spectrum.right), rules[0]
    nodes = np.hstack([rule.nodes for rule in rules])
    ordered, lanes, count = np.sort(nodes), len(nodes), nodes.shape[1]
    own = np.hstack([nodes, (ordered[:, 1:] + ordered[:, :-1]) / 2])
    if hole.any():
        own = np.hstack([own, -f.offset.real + hole[:, None] * [-1.01, 1.01]])
    x = np.hstack([own, np.tile(seen.points, (lanes, 1))])
    values = np.hstack([sample(f, own), np.tile(seen.values, (lanes, 1))])
    height = np.maximum(np.abs(values[:, : last.nodes.shape[1]]).max(axis=1), 1.0)
    values, width = values / height[:, None], spectrum.farthest()

    # A node stands for every point within APART of it. The lesser side, since f may jump on the other.
    noise = NOISE * np.abs(values)
    beside = [sample(f, nodes + side * APART * width) / height[:, None] for side in (-1, 1)]
    noise[:, :count] += np.nan_to_num(np.fmin(*np.abs(beside - values[:, :count])), posinf=0)
    g, reciprocal = _differences(rules, x / width, values.real, noise)
    if values.dtype.kind == "c":
        g = np.hypot(g, _differences(rules, x / width, values.imag, noise)[0])
    x = x[:, count:]
    possible = (np.abs(values[:, count:]) < HUGE) & (np.abs(x + f.offset) >= hole[:, None])
    g = np.where(possible, g, 0)
    norm = np.prod([rule.beta / width for rule in rules], axis=0)

    # Where f is rough among the eigenvalues, g stays large, but on an ever smaller share of the weight.
    beyond = (x < last.nodes.min(axis=1)[:, None]) | (x > last.nodes.max(axis=1)[:, None])
    outer, largest = np.where(beyond, g, 0).max(axis=1), g.max(axis=1)
    # Any level from `outer` up gives a bound. A higher one skips the gaps between converged Ritz values,
    # where the remainder is huge and there is no weight.
    levels = outer[:, None] ** (1 - LEVELS) * largest[:, None] ** LEVELS
    above = g[:, None] - levels[:, :, None]
    excess = np.where(above > 0, above / reciprocal[:, None], 0)
    if len(rules) == 1:
        peak = np.maximum(excess.max(axis=2), 1e-300)
        local = peak * np.sqrt(_by_cells(last, x, (excess / peak[:, :, None]) ** 2))
    else:
        local = _by_cells(last, x, excess)
    error = height * np.fmin(norm * largest, np.fmin.reduce(norm[:, None] * levels + local, axis=1))
    return np.where(np.isnan(g).any(axis=1) | np.isnan(error), np.inf, error)
