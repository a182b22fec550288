"""Map the risk of a disease with the BYM2 model (Riebler and others, doi:10.1177/0962280216660421).

    python bym2.py [COUNTS.csv NEIGHBORS.mtx]

COUNTS has the columns `observed` and `expected`, and NEIGHBORS the areas' symmetric adjacency matrix. A count
is Poisson with the mean expected·exp(η), where η = intercept + sigma·(√(1 − phi)·v + √phi·u). Here v is white
noise, and u an intrinsic field that sums to zero on each connected part of the map. Laplace's approximation
integrates x = (v, u, intercept) out.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.io import mmread
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.spatial import Delaunay

import mpiprobe as mp

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("counts", nargs="?", help="without it, a map is simulated")
parser.add_argument("neighbors", nargs="?")
parser.add_argument("--method", default="auto")
parser.add_argument("--output", default="bym2-fit.csv")
options, rng = parser.parse_args(), np.random.default_rng(0)

if options.counts:
    neighbors = sp.csr_matrix(mmread(options.neighbors) != 0, dtype=float)
else:
    starts, others = Delaunay(rng.random((2000, 2))).vertex_neighbor_vertices
    neighbors = sp.csr_matrix((np.ones(len(others)), others, starts))
n, part = neighbors.shape[0], connected_components(neighbors)[1]
sizes = np.bincount(part)
sums = sp.csr_matrix((np.ones(n), (part, np.arange(n))))[sizes > 1]

# On each part, u is scaled so that its variances have the geometric mean 1. On an island it is white noise.
R = laplacian(neighbors) + sp.diags(1.0 * (sizes[part] == 1))
with mp.factor(R, nullspace="constant", method=options.method) as field:
    scales = np.exp(np.bincount(part, np.log(field.variances(0.02).to_numpy())) / sizes)[part]
    u = field.sample(seed=1) / np.sqrt(scales)
prior = sp.block_diag([sp.eye(n), sp.diags(scales) @ R, [[1e-3]]], "csr")
constraints = sp.hstack([sp.csr_matrix(sums.shape), sums, sp.csr_matrix((sums.shape[0], 1))])

if options.counts:
    table = np.genfromtxt(options.counts, delimiter=",", names=True)
    observed, expected = table["observed"], table["expected"]
else:  # sigma 0.5 and phi 0.7
    expected = rng.uniform(5, 50, n)
    observed = rng.poisson(expected * np.exp(0.5 * (0.3**0.5 * rng.normal(size=n) + 0.7**0.5 * u)))


def design(of_v, of_u, of_intercept):
    return sp.hstack([of_v * sp.eye(n), of_u * sp.eye(n), np.full((n, 1), of_intercept)], "csr")


def misfit(B, x):
    """Return −2 times the log-density of the counts and x, but for a constant."""
    return 2 * (expected @ np.exp(B @ x) - observed @ (B @ x)) + x @ prior @ x


def find_mode(B):
    """Move x to its mode by Newton's steps, and leave F at the curvature there."""
    if misfit(B, x) > misfit(B, 0 * x):  # after a long step of the optimizer, the last mode is a poor start
        x[:] = 0
    for _ in range(100):
        means = expected * np.exp(B @ x)
        F.refactor(prior + B.T @ sp.diags(means) @ B)
        step = F.solve(B.T @ (observed - means) - prior @ x, rtol=1e-8)
        if np.abs(step).max() < 1e-8:
            return means
        x[:] += step / max(1, np.abs(B @ step).max())  # a longer step could overshoot
    raise SystemExit("Newton's steps did not converge")


def deviance(logs):
    """Return Laplace's approximation and its gradient, for the logarithms of the weights of v and u."""
    weights = np.exp(logs)
    means = find_mode(B := design(*weights, 1))
    slopes, changes = [], []
    for dB in design(weights[0], 0, 0), design(0, weights[1], 0):
        # The mode follows the parameter, and the curvature follows the mode.
        dx = F.solve(dB.T @ (observed - means) - B.T @ (means * (dB @ x)))
        cross = dB.T @ sp.diags(means) @ B
        changes.append(cross + cross.T + B.T @ sp.diags(means * (dB @ x + B @ dx)) @ B)
        slopes.append(2 * (means - observed) @ (dB @ x))
    return misfit(B, x) + F.logdet().value, slopes + F.gradient(changes).values


x, B = np.zeros(2 * n + 1), design(0.3, 0.3, 1)
F = mp.factor(prior + B.T @ sp.diags(expected) @ B, atol=0.05, constraints=constraints, method=options.method)
best = minimize(
    deviance, np.log([0.3, 0.3]), jac=True, bounds=[(-5, 2)] * 2, options={"ftol": 1e-13, "gtol": 1e-2}
)
weights = np.exp(best.x)
find_mode(B := design(*weights, 1))
deviations = np.sqrt(F.variances(0.05, combinations=B).to_numpy())

print(
    f"sigma {np.hypot(*weights):.4f}\nphi {weights[1] ** 2 / (weights @ weights):.4f}\nintercept {x[-1]:.4f}"
)
np.savetxt(options.output, np.c_[B @ x, deviations], delimiter=",", header="log_risk,deviation", comments="")
