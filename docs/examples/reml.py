"""Fit crossed random effects by restricted maximum likelihood (REML).

    python reml.py [DATA.csv or DATA.rda] [--response y] [--fixed service] [--random s d dept]

The defaults are lme4's model y ~ service + (1|s) + (1|d) + (1|dept) for its data set InstEval. Let D be the
design of all effects, and Λ have the ratio of the residual variance to that of each random effect, and 0 for
a fixed one. Then the effects solve Henderson's equations (DᵀD + Λ)·x = Dᵀy.
"""

import argparse

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import minimize

import mpiprobe as mp

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", nargs="?", help="without it, ratings are simulated")
parser.add_argument("--response", default="y")
parser.add_argument("--fixed", nargs="*", default=["service"])
parser.add_argument("--random", nargs="+", default=["s", "d", "dept"])
parser.add_argument("--method", default="auto")
options = parser.parse_args()

if options.data is None:  # each random effect has the variance 0.25, and the residual 1
    rng, sizes = np.random.default_rng(0), {"s": 1000, "d": 300, "dept": 15, "service": 2}
    table = pd.DataFrame({name: rng.integers(size, size=20000) for name, size in sizes.items()})
    table["y"] = 3 - 0.1 * table.service + rng.normal(size=len(table))
    table["y"] += sum(0.5 * rng.normal(size=sizes[name])[table[name]] for name in ("s", "d", "dept"))
elif options.data.endswith(".csv"):
    table = pd.read_csv(options.data)
else:
    import rdata

    (table,) = rdata.read_rda(options.data).values()
table = table.dropna(subset=[options.response, *options.fixed, *options.random])

y = table[options.response].to_numpy(float)
fixed = pd.get_dummies(table.assign(intercept=1.0)[["intercept", *options.fixed]], drop_first=True)
groups = [
    sp.csr_matrix((np.ones(len(y)), (np.arange(len(y)), pd.factorize(table[name])[0])))
    for name in options.random
]
design = sp.hstack([sp.csr_matrix(fixed.to_numpy(float)), *groups], "csr")
p, levels = fixed.shape[1], np.array([group.shape[1] for group in groups])
members = np.repeat(np.eye(len(levels) + 1), [p, *levels], axis=1)[1:]  # a row of 0 and 1 for each group
products, right, freedom = design.T @ design, design.T @ y, len(y) - p
F = mp.factor(products + sp.diags(members.sum(axis=0)), atol=0.01, method=options.method)


def fitted(logs):
    """Return the effects and the residual variance, for the logarithms of the ratios."""
    ratios = np.exp(logs) @ members
    F.refactor(products + sp.diags(ratios))
    effects = F.solve(right)
    return effects, (np.sum((y - design @ effects) ** 2) + ratios @ effects**2) / freedom


def criterion(logs):
    """Return −2 times the restricted log-likelihood, and its gradient."""
    effects, residual = fitted(logs)
    changes = np.exp(logs)[:, None] * members
    value = F.logdet().value - levels @ logs + freedom * (1 + np.log(2 * np.pi * residual))
    traces = F.gradient([sp.diags(change) for change in changes]).values
    return value, traces - levels + changes @ effects**2 / residual


best = minimize(
    criterion,
    np.zeros(len(levels)),
    jac=True,
    bounds=[(-15, 15)] * len(levels),
    options={"ftol": 1e-14, "gtol": 1e-4},
)
effects, residual = fitted(best.x)
errors = np.sqrt(residual * F.variances(combinations=sp.eye(p, len(right)), exact=range(p)).to_numpy())

print(f"criterion {best.fun:.4f}")
for name, variance in zip([*options.random, "residual"], residual / np.exp([*best.x, 0]), strict=True):
    print(f"variance of {name} {variance:.6g}")
for name, effect, error in zip(fixed, effects[:p], errors, strict=True):
    print(f"{name} {effect:.6f} +/- {error:.6f}")
