"""The scripts in docs/examples, on small data, against dense likelihoods, maximized without gradients."""

import importlib.util
import re
import shutil
import sys

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from fields import METHODS, lattice
from launching import ENVIRONMENT, ROOT, run
from scipy.optimize import minimize

pytestmark = pytest.mark.slow


def printed(done):
    """The numbers on each line, by the words before them."""
    assert done.returncode == 0, done.stderr
    found = re.findall(r"(?m)^([a-z][\w ]*?) (-?\d[-+.e\d]*)(?: \+/- (\S+))?$", done.stdout)
    return {name: [float(number) for number in numbers if number] for name, *numbers in found}


def example(name, *words, folder):
    script = ROOT / "docs/examples" / name
    words = [sys.executable, "-W", "error::UserWarning:__main__", script, *words]
    return printed(run(words, env={"OPENBLAS_NUM_THREADS": "1"}, cwd=folder))


def least(function, start):
    return minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-7})


def generalized_squares(covariance, X, y):
    """The log-determinant, the coefficients, their information, and the residual's squared norm."""
    root = la.cholesky(covariance, lower=True)
    X, y = (la.solve_triangular(root, each, lower=True) for each in (X, y))
    beta = la.lstsq(X, y)[0]
    return 2 * np.log(root.diagonal()).sum(), beta, X.T @ X, np.sum((y - X @ beta) ** 2)


@pytest.mark.parametrize("way", [*METHODS, "sbatch"])
def test_the_matern_field(tmp_path, way):
    rng, (values, vectors) = np.random.default_rng(0), la.eigh(lattice(9, 8, 6).toarray())
    y = 2 + vectors @ (rng.normal(size=432) / (values + 0.25)) + 0.2 * rng.normal(size=432)
    seen = rng.random(432) < 0.7
    np.savez(tmp_path / "data.npz", mask=np.ones((6, 8, 9), bool), intensity=np.where(seen, y, np.nan))

    def fitted(logs):
        kappa, tau, sigma = np.exp(logs)
        root = vectors[seen] / (tau * (values + kappa**2))
        return generalized_squares(
            root @ root.T + sigma**2 * np.eye(len(root)), np.ones((len(root), 1)), y[seen]
        )

    def deviance(logs):
        return fitted(logs)[0] + fitted(logs)[3]

    if way == "sbatch":
        (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho '   Command={ROOT}/jobs/fit.sbatch'\n")
        (tmp_path / "scontrol").chmod(0o755)
        job = {
            "SLURM_JOB_ID": "7",
            "SLURM_NTASKS": "2",
            "MPIPROBE_LAUNCHER": "mpiexec",
            "MPIPROBE_VENV": sys.prefix,
        }
        job["PATH"] = f"{tmp_path}:{ENVIRONMENT['PATH']}"
        printed(run(["bash", ROOT / "jobs/fit.sbatch", "data.npz"], env=job, cwd=tmp_path))
        shutil.move(tmp_path / "fit-7.npz", tmp_path / "matern-fit.npz")
    else:
        example("matern.py", "data.npz", "--method", way, folder=tmp_path)
    saved, best = np.load(tmp_path / "matern-fit.npz"), least(deviance, np.log([0.5, 1, 0.2])).x
    steps = 0.01 * np.eye(3)
    hessian = [
        [sum(s * t * deviance(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.r_[
        np.exp(best) * np.sqrt(la.inv(np.array(hessian) / 8e-4).diagonal()), fitted(best)[2][0] ** -0.5
    ]
    assert np.all(np.abs(saved["estimates"] - np.r_[np.exp(best), fitted(best)[1]]) < 0.1 * errors)
    assert saved["errors"] == pytest.approx(errors, rel=0.1)
    kappa, tau, sigma, intercept = saved["estimates"]
    covariance = la.inv((vectors * (tau * (values + kappa**2)) ** 2) @ vectors.T + np.diag(seen / sigma**2))
    assert saved["mean"] == pytest.approx(
        intercept + covariance @ (seen * (y - intercept) / sigma**2), abs=1e-5
    )
    assert np.mean(np.abs(saved["variances"] / covariance.diagonal() - 1) < 0.05) > 0.9
    assert np.mean((saved["draws"] - saved["mean"]) ** 2 / covariance.diagonal()) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("method", METHODS)
def test_crossed_effects(tmp_path, method):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(40, size=200), rng.integers(12, size=200), rng.normal(size=200)
    y = 1 + 0.5 * x + rng.normal(size=40)[a] + 0.5 * rng.normal(size=12)[b] + rng.normal(size=200)
    np.savetxt(tmp_path / "data.csv", np.c_[y, x, a, b], delimiter=",", header="y,x,a,b", comments="")

    def fitted(logs):
        parts = np.array([a[:, None] == a, b[:, None] == b, np.eye(200)])
        return generalized_squares(np.tensordot(np.exp(logs), parts, 1), np.c_[np.ones(200), x], y)

    def criterion(logs):
        logdet, _, information, squares = fitted(logs)
        return logdet + np.linalg.slogdet(information)[1] + squares + 198 * np.log(2 * np.pi)

    found = example(
        "reml.py", "data.csv", "--fixed", "x", "--random", "a", "b", "--method", method, folder=tmp_path
    )
    best, close = least(criterion, np.zeros(3)), 1e-3 if method == "direct" else 0.03
    _, beta, information, _ = fitted(best.x)
    assert found["criterion"][0] == pytest.approx(best.fun, abs=close)
    assert [found[f"variance of {name}"][0] for name in ("a", "b", "residual")] == pytest.approx(
        np.exp(best.x), close
    )
    assert found["x"] == pytest.approx([beta[1], la.inv(information)[1, 1] ** 0.5], close)


def test_crossed_effects_give_the_figures_of_lme4(tmp_path, data):
    if not (path := data.parent / "large/InstEval.rda").exists():
        pytest.skip("the public data lack InstEval.rda")
    found = example("reml.py", path, folder=tmp_path)
    assert found["criterion"][0] == pytest.approx(237733.8341, abs=2e-4)
    variances = [found[f"variance of {name}"][0] for name in ("s", "d", "dept", "residual")]
    assert variances == pytest.approx([0.105998, 0.265222, 0.00691241, 1.3865], rel=1e-3)
    assert [found["intercept"][0], found["service_1"][0]] == pytest.approx([3.282588, -0.092642], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_disease_map_with_two_parts_and_an_island(tmp_path, method):
    rng, parts = np.random.default_rng(1), [lattice(9, 8), lattice(5, 4), sp.csr_matrix((1, 1))]
    inverses = [la.pinvh(part.toarray()) for part in parts[:2]]
    field = la.block_diag(*(each / np.exp(np.log(each.diagonal()).mean()) for each in inverses), 1)
    expected, eye = rng.uniform(10, 50, 93), np.eye(93)
    risks = la.cholesky(0.08 * eye + 0.2 * field, lower=True) @ rng.normal(size=93)
    observed = rng.poisson(expected * np.exp(risks))
    np.savetxt(
        tmp_path / "counts.csv",
        np.c_[observed, expected],
        delimiter=",",
        header="observed,expected",
        comments="",
    )
    scipy.io.mmwrite(tmp_path / "map.mtx", 1.0 * (sp.block_diag(parts, "csr") < 0))

    def fitted(logs):
        """Laplace's approximation for the log-risks themselves, which need no constraint."""
        precision, eta = la.inv(np.exp(logs[0]) * eye + np.exp(logs[1]) * field + 1000), np.zeros(93)
        for _ in range(15):
            curvature = precision + np.diag(means := expected * np.exp(eta))
            eta += np.linalg.solve(curvature, observed - means - precision @ eta)
        logdets = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(precision)[1]
        return 2 * (means.sum() - observed @ eta) + eta @ precision @ eta + logdets, eta, curvature

    found = example("bym2.py", "counts.csv", "map.mtx", "--method", method, folder=tmp_path)
    best, close = least(lambda logs: fitted(logs)[0], [-2, -2]).x, 1e-3 if method == "direct" else 0.05
    weights, (_, eta, curvature) = np.exp(best), fitted(best)
    assert found["sigma"] + found["phi"] == pytest.approx(
        [weights.sum() ** 0.5, weights[1] / weights.sum()], close
    )
    saved = np.loadtxt(tmp_path / "bym2-fit.csv", delimiter=",", skiprows=1)
    assert saved[:, 0] == pytest.approx(eta, abs=close)
    assert saved[:, 1] == pytest.approx(la.inv(curvature).diagonal() ** 0.5, close)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("matern.py", {"kappa": 0.4, "tau": 1, "sigma": 0.2}),
        ("reml.py", {"variance of s": 0.25, "variance of residual": 1}),
        ("bym2.py", {"sigma": 0.5, "phi": 0.7}),
    ],
)
def test_the_simulated_data(tmp_path, name, truth):
    found = example(name, folder=tmp_path)
    assert {key: found[key][0] for key in truth} == pytest.approx(truth, rel=0.2)


@pytest.mark.skipif(not importlib.util.find_spec("numpyro"), reason="NumPyro is not installed")
def test_nuts_gives_the_dense_posterior(tmp_path):
    L = lattice(10, 8).toarray()
    D = np.diag(L.diagonal())
    y = np.random.default_rng(0).multivariate_normal(
        np.zeros(80), la.inv(0.1 * D + 0.9 * L) + 0.04 * np.eye(80)
    )
    np.save(tmp_path / "image.npy", y.reshape(8, 10))
    logs, rhos, densities = np.linspace(-1.5, 1.5, 100), (np.arange(200) + 0.5) / 200, []
    for rho in rhos:
        values, vectors = la.eigh((1 - rho) * D + rho * L)
        variances = 1 / np.outer(np.exp(logs), values) + 0.04
        densities.append(-(np.sum(np.log(variances) + (y @ vectors) ** 2 / variances, axis=1) + logs**2) / 2)
    weights = np.exp(densities - np.max(densities))
    found = example("nuts.py", "image.npy", "--draws", "400", folder=tmp_path)
    for name, points, axis in ("tau", np.exp(logs), 0), ("rho", rhos, 1):
        mean = np.average(points, weights=weights.sum(axis))
        deviation = np.average((points - mean) ** 2, weights=weights.sum(axis)) ** 0.5
        assert found[name] == pytest.approx([mean, deviation], abs=0.3 * deviation)
