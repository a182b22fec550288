"""imate, CHOLMOD and SciPy's reader, in an environment of their own. Prints the result as JSON."""

import json
import math
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import scipy.io
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.csgraph import connected_components

SHORT_RUN = 2000  # products; enough samples that their variance is known
LONGEST_DEGREE = 150


def _best_degree(matrix: Any, rtol: float) -> int:
    """The lowest Lanczos degree whose bias is under half the tolerance."""
    vector = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0]) / math.sqrt(matrix.shape[0])
    before, alpha, beta, values = 0 * vector, [], [0.0], []
    for _ in range(LONGEST_DEGREE):
        after = matrix @ vector - beta[-1] * before
        alpha.append(after @ vector)
        nodes, vectors = eigh_tridiagonal(alpha, beta[1:])
        values.append(vectors[0] ** 2 @ np.log(nodes))
        after -= alpha[-1] * vector
        beta.append(np.linalg.norm(after))
        before, vector = vector, after / beta[-1]
    return 1 + int(np.argmax(np.abs(np.array(values) / values[-1] - 1) < rtol / 2))


def imate(matrix: str, rtol: float, really: bool, seed: int = 0) -> dict[str, Any]:
    """Unless `really`, the time is that of a short run, scaled by 1/error²."""
    from imate import logdet

    A = sp.load_npz(matrix)
    degree = _best_degree(A, rtol)
    counts = (
        {"min_num_samples": 10, "max_num_samples": 100_000}
        if really
        else dict.fromkeys(("min_num_samples", "max_num_samples"), max(SHORT_RUN // degree, 60))
    )
    began = time.perf_counter()
    value, info = logdet(
        A,
        method="slq",
        lanczos_degree=degree,
        error_rtol=rtol,
        num_threads=2,
        seed=seed,
        return_info=True,
        **counts,
    )
    seconds = time.perf_counter() - began
    if not really:
        seconds *= (info["error"]["absolute_error"] / abs(rtol * value)) ** 2
    return {"seconds": seconds, "degree": degree, "value": float(value)}


def _read(path: str) -> Any:
    """A symmetric matrix, by columns."""
    if not path.endswith(".petsc"):
        return sp.load_npz(path).tocsc()
    with open(path, "rb") as file:
        _, n, _, entries = np.fromfile(file, ">i4", 4)
        indptr = np.r_[0, np.fromfile(file, ">i4", n).cumsum()].astype(np.int32)
        indices = np.fromfile(file, ">i4", entries).astype(np.int32)
        return sp.csc_matrix((np.fromfile(file, ">f8", entries).astype(float), indices, indptr), (n, n))


def cholmod(
    matrix: str, shifts: Sequence[float] = (0,), nullspace: str | None = None, rows: Sequence[int] = ()
) -> dict[str, Any]:
    """With a null space, it factors what remains of a Laplacian without one node of each component.

    Once the clock has stopped, it solves for the variances of the `rows`.
    """
    from sksparse.cholmod import analyze

    A, offset = _read(matrix), 0.0
    if nullspace:
        _, firsts, sizes = np.unique(connected_components(A)[1], return_index=True, return_counts=True)
        kept = np.delete(np.arange(A.shape[0]), firsts)
        A, offset = A[kept][:, kept], np.log(sizes).sum()
    began = time.perf_counter()
    factor, values = analyze(A), []
    analysis = time.perf_counter() - began
    for shift in shifts:
        factor.cholesky_inplace(A, beta=shift)
        values.append(float(factor.logdet() + offset))
    seconds = time.perf_counter() - began
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024
    variances = []
    for some in np.array_split(np.array(rows, int), 5) if rows else ():
        units = np.zeros((A.shape[0], len(some)), order="F")
        units[some, np.arange(len(some))] = 1.0
        variances += factor(units)[some, np.arange(len(some))].tolist()
    return {
        "seconds": seconds,
        "numeric_seconds": seconds - analysis,
        "values": values,
        "memory": peak,
        "variances": variances,
    }


def cholmod_loop(matrix: str, repeat: int) -> dict[str, Any]:
    """The least seconds of factoring again, and the median with a log-determinant and a solve.

    A small factor may be faster column by column or by supernodes, so both are tried.
    """
    from sksparse.cholmod import analyze

    A, runs = _read(matrix), []
    for mode in ("auto",) if repeat < 100 else ("simplicial", "supernodal"):
        factor, b, times = analyze(A, mode), np.ones(A.shape[0]), []
        for _ in range(repeat):
            began = time.perf_counter()
            factor.cholesky_inplace(A)
            factored = time.perf_counter()
            value, _ = factor.logdet(), factor(b)
            times.append((factored - began, time.perf_counter() - began))
        runs.append({"factor": np.min(times, 0)[0], "all": np.median(times, 0)[1], "value": float(value)})
    return min(runs, key=lambda run: run["all"])


def cholmods(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [cholmod(**case) for case in cases]


def mmread(matrix: str) -> dict[str, Any]:
    times = []
    for _ in range(5):
        began = time.perf_counter()
        scipy.io.mmread(matrix).tocsr()
        times.append(time.perf_counter() - began)
    return {"seconds": min(times), "version": scipy.__version__}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
