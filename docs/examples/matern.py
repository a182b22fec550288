"""Fit a Matérn field to noisy measurements on a mask of voxels, by maximum likelihood.

    python matern.py [DATA.npz] [--ranks 2]
    mpirun -n 8 python -m mpi4py matern.py [DATA.npz]

DATA has a Boolean `mask`, and an `intensity` for each voxel in it, which is NaN where it is not known. The
model is y = intercept + x + noise. The noise has the deviation sigma, and x has the precision Q = tau²·K²,
where K = L + kappa²·I and L is the Laplacian of the voxels.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import minimize
from scipy.sparse.csgraph import laplacian

import mpiprobe as mp

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", nargs="?", help="without it, a ball of voxels is simulated")
parser.add_argument("--ranks", type=int, help="processes for the large factor, if not under mpirun")
parser.add_argument("--method", default="auto")
parser.add_argument("--output", default="matern-fit.npz")
options, world = parser.parse_args(), MPI.COMM_WORLD

mask = (
    np.load(options.data)["mask"]
    if options.data
    else np.linalg.norm(np.indices((20,) * 3) - 9.5, axis=0) < 10
)
links = sp.csr_matrix((1, 1))
for side in mask.shape[::-1]:
    links = sp.kronsum(links, sp.diags([1.0, 1.0], [-1, 1], shape=(side, side)), "csr")
inside = np.flatnonzero(mask)
n, L = len(inside), sp.csr_matrix(laplacian(links[inside][:, inside]))
L.eliminate_zeros()
if options.data:
    y = np.load(options.data)["intensity"].astype(float)
else:  # kappa 0.4, tau 1, sigma 0.2 and intercept 3
    rng = np.random.default_rng(0)
    y = 3 + mp.factor(L + 0.16 * sp.eye(n)).solve(rng.normal(size=n)) + 0.2 * rng.normal(size=n)
    y[rng.random(n) < 1 / 3] = np.nan
seen = np.isfinite(y)
center, spread = y[seen].mean(), y[seen].std()
data = np.column_stack([y - center, np.ones(n)])
data[~seen] = 0

# Each rank keeps its own rows of the matrices.
own = np.array_split(np.arange(n), world.size)[world.rank]
eye, picked, L2, L = sp.eye(n, format="csr")[own], sp.diags(1.0 * seen, format="csr")[own], L[own] @ L, L[own]
L2.sort_indices()


def shared(rows):
    """Under mpirun, join the ranks' rows in one PETSc matrix."""
    if world.size == 1:
        return rows
    from petsc4py import PETSc

    PETSc.garbage_cleanup(world)  # frees the matrices of earlier calls
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([(len(own), n)] * 2, csr=csr, comm=world)


def matrices(logs):
    """Return K, Q, and the precision W of the noise. Given the data, x has the precision Q + W."""
    kappa2, tau2, sigma2 = np.exp(2 * logs)
    return L + kappa2 * eye, tau2 * (L2 + 2 * kappa2 * L + kappa2**2 * eye), picked / sigma2


def conditioned(logs):
    """Return the best intercept, its variance, and the mean of x, at the posterior's present values."""
    weighted = data * np.exp(-2 * logs[2])
    solved = posterior.solve(weighted, rtol=1e-8)
    cross, information = weighted[:, 1] @ (data - solved)
    return cross / information, 1 / information, solved @ [1, -cross / information]


def deviance(logs, replan=None):
    """Return −2 times the log-likelihood and its gradient, for the logarithms of kappa, tau and sigma."""
    (K, Q, W), (kappa2, tau2, sigma2) = matrices(logs), np.exp(2 * logs)
    prior.refactor(shared(K), replan)
    posterior.refactor(shared(Q + W), replan)
    intercept, _, x = conditioned(logs)
    misfit = np.sum((data @ [1, -intercept] - x)[seen] ** 2) / sigma2
    changes = [4 * kappa2 * tau2 * K, 2 * Q, -2 * W]
    by_kappa, by_tau = (world.allreduce(x[own] @ (change @ x)) for change in changes[:2])
    value = posterior.logdet().value - 2 * prior.logdet().value - n * np.log(tau2)
    value += seen.sum() * np.log(2 * np.pi * sigma2) + by_tau / 2 + misfit
    slopes = posterior.gradient([shared(change) for change in changes]).values
    slopes[0] += by_kappa - 4 * kappa2 * prior.gradient([shared(eye)]).values[0]
    slopes[1:] += by_tau - 2 * n, 2 * seen.sum() - 2 * misfit
    return value, slopes


start = np.log([1, 1 / spread, spread])
K, Q, W = matrices(start)
prior = mp.factor(shared(K), atol=0.5, method=options.method)
posterior = mp.factor(shared(Q + W), atol=0.5, method=options.method, ranks=options.ranks)

# Per voxel the deviance has slopes near 1, as L-BFGS assumes in its first step.
bounds = [(each - 7, each + 7) for each in start]
search = minimize(
    lambda logs: [part / n for part in deviance(logs)], start, jac=True, bounds=bounds, tol=1e-6
)

# A plan that is made near the maximum is the most accurate there. Newton's steps finish on it.
logs, slopes = search.x, deviance(search.x, replan=True)[1]
curvature = np.array([deviance(logs + step, False)[1] - slopes for step in 1e-3 * np.eye(3)]) / 1e-3
covariance = 4 * np.linalg.inv(curvature + curvature.T)
for _ in range(20):
    logs = logs - covariance @ slopes / 2
    value, slopes = deviance(logs, False)
    if 0 <= slopes @ covariance @ slopes / 4 < 0.01**2:  # the next step, in standard errors, squared
        break
else:
    raise SystemExit(f"no maximum was found near {np.exp(logs)}; the data may not determine all three")

intercept, variance, x = conditioned(logs)
estimates = np.r_[np.exp(logs), center + intercept]
errors = np.r_[np.exp(logs) * np.sqrt(covariance.diagonal()), np.sqrt(variance)]
mean, variances, draws = estimates[3] + x, posterior.variances(0.05).to_numpy(), posterior.sample(10)
if world.size > 1:
    draws = np.hstack(world.allgather([draw.array.real for draw in draws]))
if world.rank == 0:
    print(posterior, f"deviance {value:.2f}", sep="\n")
    for name, estimate, error in zip(["kappa", "tau", "sigma", "intercept"], estimates, errors, strict=True):
        print(f"{name} {estimate:.6g} +/- {error:.3g}")
    np.savez(
        options.output,
        estimates=estimates,
        errors=errors,
        covariance=covariance,
        mean=mean,
        variances=variances,
        draws=mean + draws,
    )
prior.close()
posterior.close()
