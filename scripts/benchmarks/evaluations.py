"""Measurements of a kept factor, for the sections of kept.py. They run under mpiexec."""

import math
import re
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import mpiprobe as mp
from benchmarks import hard
from benchmarks.coverage import ROUNDING, distributed
from benchmarks.families import Sparse, lattice, shifted_laplacian
from mpiprobe.factors import cholmod
from mpiprobe.kept.backend import Breakdown
from mpiprobe.parallel import petsc

WORLD = MPI.COMM_WORLD
Model = Callable[[np.ndarray], list[Sparse]]  # from three factors on the parameters, A and its derivatives
TIMED_MOVES = 5
RIDGE = 1e-4  # of the mean diagonal, so that the added terms leave a matrix ill conditioned


def _matern(laplacian: Sparse, kappa2: float, scale: float, noise: np.ndarray, times: Sparse) -> Model:
    def model(factors: np.ndarray) -> list[Sparse]:
        K, weight = laplacian + factors[0] * kappa2 * sp.eye(laplacian.shape[0]), factors[1] * scale
        prior, data = sp.kron(times, weight * (K @ K), "csr"), sp.diags(factors[2] * noise, format="csr")
        return [prior + data, sp.kron(times, 2 * weight * factors[0] * kappa2 * K, "csr"), prior, data]

    return model


def _field(shape: tuple[int, ...], observed: float, times: Sparse) -> Model:
    """As in hard.py, with a reach of 15."""
    kappa2, laplacian = (16 - 4 * len(shape)) / 15**2, shifted_laplacian(lattice(*shape), 0)
    scale = 1 / (4 * math.pi * kappa2) if len(shape) == 2 else 1 / (8 * math.pi * math.sqrt(kappa2))
    seen = np.random.default_rng(0).random(math.prod(shape) * times.shape[0]) < observed
    return _matern(laplacian, kappa2, scale, hard.NOISE_PRECISION * seen, times)


def _voxels(path: str) -> tuple[Sparse, np.ndarray]:
    """The Laplacian of the data of docs/examples/matern.py, and the intensities."""
    with np.load(path) as saved:
        inside = np.flatnonzero(saved["mask"])
        return shifted_laplacian(lattice(*saved["mask"].shape[::-1])[inside][:, inside], 0), saved[
            "intensity"
        ]


def model_of(name: str) -> Model:
    """Of a file of voxels, or of a name of hard.py. With factors of 1, a Matérn model is that matrix."""
    if name.endswith(".npz"):
        laplacian, y = _voxels(name)
        return _matern(laplacian, 0.1**2, 2.0**2, np.isfinite(y) / 0.15**2, sp.eye(1))
    sizes = [*map(int, re.findall(r"\b\d+", name))]
    if name.startswith("matern3d"):
        return _field((sizes[0],) * 3, 0.01, sp.eye(1))
    if name.startswith("spacetime"):
        return _field((sizes[0],) * 2, 0.02, hard.ar1(sizes[1], 0.9))
    matrix = hard.build(name)
    n, level = matrix.shape[0], RIDGE * matrix.diagonal().mean()
    terms = matrix, level * sp.eye(n), sp.diags(100 * level * (np.random.default_rng(0).random(n) < 0.01))

    def model(factors: np.ndarray) -> list[Sparse]:
        parts = [sp.csr_matrix(factor * term) for factor, term in zip(factors, terms, strict=True)]
        return [parts[0] + parts[1] + parts[2], *parts]

    return model


def export(name: str, path: str) -> None:
    sp.save_npz(path, model_of(name)(np.ones(3))[0], compressed=False)


def timed(name: str) -> dict[str, Any]:
    """The median seconds of each part of an evaluation, within 10% of the plan's parameters."""
    model, rng, rounds = model_of(name), np.random.default_rng(0), []
    first = distributed(model(np.ones(3))[0])
    b = petsc.to_vec(np.random.default_rng(WORLD.rank).normal(size=first.getLocalSize()[0]), WORLD)
    began = time.perf_counter()
    F = mp.factor(first, rtol=1e-5)
    setup, planned, bars = time.perf_counter() - began, F.logdet(), []
    for _ in range(TIMED_MOVES):
        A, *changes = map(distributed, model(rng.uniform(0.9, 1.1, 3)))
        WORLD.Barrier()
        marks = [time.perf_counter()]
        for step, *arguments in (F.refactor, A), (F.logdet,), (F.gradient, changes), (F.solve, b, 1e-6):
            step(*arguments)
            marks.append(time.perf_counter())
        rounds.append([*np.diff(marks), marks[-1] - marks[0]])
        bars.append(F.logdet().error / abs(F.logdet().value))
    found = {
        "seconds": np.median(rounds, axis=0).tolist(),
        "setup": setup,
        "bar": max(bars),
        "plans": F.plans,
    }
    return found | {"value": planned.value, "error": planned.error, "method": F.method}


def exact(matrix: str, repeat: int, has_cholmod: bool = True) -> float:
    """The median seconds of refactor, logdet and solve, as `peers.cholmod_loop` takes them."""
    if not has_cholmod:
        cholmod.library = lambda: None
    A, times = sp.load_npz(matrix).tocsc(), []
    F, b = mp.factor(A, method="direct"), np.ones(A.shape[0])
    for _ in range(repeat):
        began = time.perf_counter()
        F.refactor(A), F.logdet(), F.solve(b)
        times.append(time.perf_counter() - began)
    return median(times)


def resident(name: str, method: str, count: int) -> list[int]:
    """The bytes that all ranks hold after a tenth of the evaluations, and after all."""
    model, sizes = model_of(name), []
    sets = [[*map(distributed, model(np.full(3, factor)))] for factor in (1, 1.2)]
    F, b = mp.factor(sets[0][0], rtol=1e-5, method=method), sets[0][0].getDiagonal()
    for number in range(1, count + 1):
        A, *changes = sets[number % 2]
        F.refactor(A), F.logdet(), F.gradient(changes), F.gradient(), F.solve(b, 1e-6)
        if number in (count // 10, count):
            own = re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]
            sizes.append(WORLD.allreduce(1024 * int(own)))
    return sizes


def coverage(name: str, seeds: list[int]) -> dict[str, Any]:
    """Errors over their bars, for the value and three derivatives: on the plan, and far from it."""
    model, misses, breakdowns, cases = model_of(name), ([], []), 0, []
    for factors in [np.ones(3), *(3.0 ** (1 - 2 * np.indices((2, 2, 2)).reshape(3, -1).T))]:
        A, *changes = map(distributed, model(factors))
        with mp.factor(A, method="direct") as truth:
            cases.append((A, changes, np.r_[truth.logdet().value, truth.gradient(changes).values]))
    for seed in seeds:
        with mp.factor(cases[0][0], atol=0.5, method="probing", seed=seed) as F:
            for found, (A, changes, expected) in zip(misses, (cases[0], cases[1 + seed % 8]), strict=True):
                try:
                    F.refactor(A, replan=False)
                except Breakdown:
                    breakdowns += 1
                    continue
                value, slopes = F.logdet(), F.gradient(changes)
                bars = np.r_[value.error, slopes.errors] + ROUNDING * np.abs(expected)
                found.append((np.abs(np.r_[value.value, slopes.values] - expected) / bars).tolist())
    return {"misses": misses, "breakdowns": breakdowns}


def from_maximum(data: str, fit: str) -> float:
    """The standard errors by which one exact Newton step would move the fit of docs/examples/matern.py."""
    (laplacian, y), saved = _voxels(data), np.load(fit)
    (kappa, tau, sigma, intercept), n, seen = saved["estimates"], len(y), np.isfinite(y)
    A, *changes = _matern(laplacian, kappa**2, tau**2, seen / sigma**2, sp.eye(1))(np.ones(3))
    with mp.factor(laplacian + kappa**2 * sp.eye(n), method="direct") as prior:
        of_prior = [2 * kappa**2 * prior.gradient([sp.eye(n)]).values[0], n, seen.sum()]
    with mp.factor(A, method="direct") as F:
        residual = np.where(seen, y - intercept, 0)
        x, slopes = F.solve(residual / sigma**2), F.gradient(changes).values - of_prior
    slopes += [v @ (change @ v) for v, change in zip((x, x, residual - x), changes, strict=True)]
    steps = saved["covariance"] @ (slopes * [1, 1, -1]) / np.sqrt(saved["covariance"].diagonal())
    return max(*np.abs(steps), abs(np.sum(changes[2] @ (residual - x))) * saved["errors"][3])
