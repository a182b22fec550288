"""The numerical experiments of Frommer, Schimmel and Schweitzer, through the public library.

Errors are against dense f(A). Exits with 1 if a claim fails.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from mpi4py import MPI

import mpiprobe as mp
from mpiprobe import bounds

WORLD = MPI.COMM_WORLD
EXACT_STEPS = 60
Q = (math.sqrt(3) - 1) / (math.sqrt(3) + 1)
SCALARS = {"inv": lambda x: 1 / x, "invsqrt": lambda x: x**-0.5, "log": np.log}
Point = dict[str, float]


def gathered(matrix: Any) -> Any:
    indptr, indices, data = matrix.getValuesCSR()
    rows = sp.vstack(
        WORLD.allgather(sp.csr_matrix((data, indices, indptr), (len(indptr) - 1, matrix.size[1])))
    )
    return (rows if rows.data.imag.any() else rows.real).toarray()


@lru_cache(maxsize=4)
def problem(name: str, f: str) -> tuple[Any, Any]:
    A = mp.load(name)
    if f == "inv":
        return A, np.linalg.inv(gathered(A))
    values, vectors = np.linalg.eigh(gathered(A))
    return A, (vectors * SCALARS[f](values)) @ vectors.T


def _options(name: str, d: int, steps: int | None, **options: Any) -> dict[str, Any]:
    engine = "mfn" if "j" in name else "block"
    return {
        "distance": d,
        "steps": steps or EXACT_STEPS * (2 if "0.1" in name else 1),
        "engine": engine,
        **options,
    }


def frobenius(name: str, d: int, f: str = "inv", steps: int | None = None, **options: Any) -> Point:
    A, truth = problem(name, f)
    result = mp.approx(A, f, **_options(name, d, steps, **options))
    return {"error": np.linalg.norm(gathered(result.matrix) - truth), "bound": result.error}


def one_norm(name: str, d: int) -> Point:
    A, truth = problem(name, "invsqrt")
    error = gathered(mp.approx(A, "invsqrt", **_options(name, d, None)).matrix) - truth
    return {
        "error": np.linalg.norm(error, 1),
        "bound": bounds.one_norm_banded(bounds.Decay(math.sqrt(2), Q), d, 1),
    }


def trace(name: str, d: int, f: str = "inv", **options: Any) -> Point:
    A, truth = problem(name, f)
    result = mp.trace(A, f, **_options(name, d, None, **options))
    return {"error": abs(result.value - truth.trace()), "bound": result.error}


def gmrf(name: str, d: int) -> Point:
    A, truth = problem(name, "log")
    options = {"distance": d, "steps": 300, "engine": "block", "coloring": "banded"}
    result, fitted = mp.logdet(A, **options), mp.logdet(A, decay="fit", **options)
    return {
        "error": abs(result.value - truth.trace()),
        "bound": result.error,
        "estimate from one column": fitted.error,
    }


def covariance(name: str, d: int) -> Point:
    ends = 1 / np.linalg.eigvalsh(problem(name, "inv")[1])[[-1, 0]]
    return frobenius(name, d, coloring="greedy", spectrum=ends * [0.999, 1.001])


@dataclass
class Panel:
    title: str
    axis: str
    xs: Sequence[int]
    measure: Callable[[int], Point]
    growth: float | None = None  # the exponent of n that the error should have


def pair(
    title: str,
    name: str,
    measure: Callable[..., Point],
    sizes: Sequence[int],
    size: int,
    d: int,
    growth: float | None,
    most: int = 10,
) -> list[Panel]:
    """Over the size at one distance, and over the distance at one size."""
    axis = "n" if "n={0}" in name else "N, for n = N²"
    exponent = growth and growth * (1 if axis == "n" else 2)
    return [
        Panel(f"{title}, d = {d}", axis, sizes, lambda n: measure(name.format(n), d), exponent),
        Panel(
            f"{title}, {axis[0]} = {size}", "d", range(1, most + 1), lambda k: measure(name.format(size), k)
        ),
    ]


def figures() -> dict[str, list[Panel]]:
    line, sizes, sides = "tridiag:n={0}", (250, 500, 1000, 2000), (24, 32, 44, 60)
    grid = "laplace:shape={0}x{0},shift="
    return {
        "tridiagonal": [
            *pair("inv, Frobenius norm", line, frobenius, sizes, 1000, 5, 0.5),
            *pair("invsqrt, 1-norm", line, one_norm, sizes, 1000, 5, 0),
            *pair("trace of inv", line, trace, sizes, 1000, 5, 1),
            *pair("trace of invsqrt", line, partial(trace, f="invsqrt"), sizes, 1000, 5, 1),
        ],
        "steps": [
            Panel(
                f"{f}, Frobenius norm, d = 5",
                "steps",
                range(1, 11),
                partial(frobenius, "tridiag:n=1000", 5, f),
            )
            for f in ("inv", "invsqrt")
        ],
        "skew": pair("inv, Frobenius norm", line + ",diag=2+1j,upper=1", frobenius, sizes, 1000, 5, 0.5),
        "laplace": [
            *pair("shift 4, Frobenius norm", grid + "4", frobenius, sides, 32, 5, None),
            *pair("shift 4, trace", grid + "4", trace, sides, 32, 5, None),
            *pair("shift 0.1, Frobenius norm", grid + "0.1", frobenius, sides, 32, 5, None),
        ],
        "covariance": [
            *pair(
                "α = 3, β = 5",
                "covariance:side={0},alpha=3,beta=5",
                covariance,
                (21, 31, 41, 51),
                51,
                3,
                None,
                6,
            ),
            *pair(
                "α = 2, β = 7",
                "covariance:side={0},alpha=2,beta=7",
                covariance,
                (21, 31, 41, 51),
                51,
                3,
                None,
                6,
            ),
        ],
        "gmrf": pair("log-determinant", "gmrf:n={0}", gmrf, range(1000, 5001, 1000), 2000, 3, None),
    }


def broken_claims(panel: Panel, points: list[Point]) -> list[str]:
    errors = np.array([point["error"] for point in points])
    found = [
        f"{key} is below the error"
        for key in points[0]
        if any(point[key] < point["error"] for point in points)
    ]
    if (
        panel.growth is not None
        and abs((slope := np.polyfit(np.log(panel.xs), np.log(errors), 1)[0]) - panel.growth) > 0.05
    ):
        found.append(f"the error grows like n^{slope:.2f}")
    if panel.axis == "steps" and not (errors[4] > 2 * errors[5] and errors[5:].min() > 0.98 * errors[5]):
        found.append("the error does not stagnate at d + 1 steps")
    return [f"{panel.title}: {claim}" for claim in found]


def main(folder: Path) -> int:
    try:
        mp.load("tridiag:n=2,diag=1j")  # picks the complex PETSc, where there is one
        panels = figures()
    except mp.InputError as error:
        print(f"paper: leaving out the skew-Hermitian matrix: {error}", file=sys.stderr)
        panels = {name: group for name, group in figures().items() if name != "skew"}
    failures = []
    for name, group in panels.items():
        figure = Figure(figsize=(9, 1.55 * len(group)), layout="constrained")
        for axes, panel in zip(figure.subplots(len(group) // 2, 2).flat, group, strict=True):
            points = [panel.measure(x) for x in panel.xs]
            failures += broken_claims(panel, points)
            for key, style in zip(points[0], ("o-", "s--", "^:"), strict=False):
                axes.semilogy(panel.xs, [point[key] for point in points], style, label=key, markersize=4)
            axes.set(title=panel.title, xlabel=panel.axis)
            axes.legend(fontsize="small")
        if WORLD.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            figure.savefig(folder / f"{name}.png", dpi=80)
            print(f"drew {folder / name}.png", flush=True)
    if WORLD.rank == 0:
        print("\n".join(failures) or "every bound is above its error, and the errors grow as the paper says")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main(Path(sys.argv[1])))
