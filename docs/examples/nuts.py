"""Sample the parameters of a conditional autoregression with NumPyro's NUTS.

    python nuts.py [IMAGE.npy]

The image is y = x + noise, with a known deviation of the noise. The field x has the precision
Q = tau·(D − rho·W), where W links neighboring pixels and D counts them. It is integrated out exactly.
"""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse as sp

import mpiprobe as mp
import mpiprobe.jax as mj

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("image", nargs="?", help="without it, one is simulated")
parser.add_argument("--noise", type=float, default=0.2)
parser.add_argument("--draws", type=int, default=1000)
parser.add_argument("--method", default="auto")
parser.add_argument("--seed", type=int, default=0, help="of the factors; another shows what their error does")
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)

shape = np.load(options.image).shape if options.image else (30, 30)
W = sp.kronsum(*(sp.diags([1.0, 1.0], [-1, 1], shape=(side, side)) for side in shape[::-1]), "csr")
W.eliminate_zeros()
Q = (sp.diags(np.ravel(W.sum(axis=1))) - 0.9 * W).tocoo()
# All matrices are lists of numbers in the order of Q.data.
on_diagonal = 1.0 * (Q.row == Q.col)
degrees, links = Q.data * on_diagonal, 1 - on_diagonal
prior, posterior = (mp.factor(Q, atol=0.05, method=options.method, seed=options.seed) for _ in range(2))

if options.image:
    y = np.load(options.image).ravel()
else:  # tau 1 and rho 0.9
    y = mp.factor(Q, method="direct").sample() + options.noise * np.random.default_rng(0).normal(
        size=Q.shape[0]
    )
b = y / options.noise**2


def model():
    tau = numpyro.sample("tau", dist.LogNormal(0, 1))
    rho = numpyro.sample("rho", dist.Uniform(0, 1))
    before = tau * (degrees - rho * links)
    after = before + on_diagonal / options.noise**2
    deviance = mj.logdet(posterior, after) - mj.logdet(prior, before) - b @ mj.solve(posterior, after, b)
    numpyro.factor("likelihood", -deviance / 2)


chain = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=options.draws // 2, num_samples=options.draws, progress_bar=False
)
chain.run(jax.random.key(0))
for name, draws in chain.get_samples().items():
    print(f"{name} {draws.mean():.4f} +/- {draws.std():.4f}")
