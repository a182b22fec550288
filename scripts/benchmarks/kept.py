"""The sections of scripts/bench on a factor that is kept for many evaluations."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import hard
from benchmarks.families import lattice, shifted_laplacian
from benchmarks.harness import NO_DATA, Bench, in_turns, peer, show, verdict, worker
from benchmarks.ill_conditioned import MEDIUM, fastest_setting

EXAMPLE = Path(__file__).resolve().parents[2] / "docs/examples/matern.py"
PARTS = "refactor", "logdet", "gradient", "solve"


def _brain(bench: Bench) -> str | None:
    """Write a brain's intensities with noise, and a third of them hidden; --small takes a few slices."""
    if bench.data is None:
        print(f"brain: {NO_DATA}")
        return None
    with np.load(bench.data.parent / "large/brain.npz") as saved:
        mask, y = saved["mask"].copy(), saved["intensity"] / 255
    y += 0.15 * np.random.default_rng(5).normal(size=len(y))
    y[np.random.default_rng(0).random(len(y)) <= 1 / 3] = np.nan
    if bench.small:
        mask[np.searchsorted(np.cumsum(mask.sum(axis=(1, 2))), 8000) :] = False
    np.savez(path := bench.folder / "brain.npz", mask=mask, intensity=y[: mask.sum()])
    return str(path)


def evaluations(bench: Bench) -> None:
    """Refactor, log-determinant to 1e-5, gradient and solve, beside CHOLMOD's refactoring alone."""
    names = ["matern3d(16)", "spacetime(24, 8)"] if bench.small else ["matern3d(64)", "spacetime(128, 24)"]
    speedups, path = [], str(bench.folder / "model.npz")
    for name in bench.chosen([*filter(None, [_brain(bench)]), *names]):
        worker(1, "evaluations.export", name=name, path=path)
        theirs = peer("cholmod_loop", fastest_setting(bench.folder), matrix=path, repeat=2)
        ours = worker(2, "evaluations.timed", name=name)
        speedups.append(theirs["factor"] / ours["seconds"][-1])
        parts = ", ".join(
            f"{part} {seconds:.2f}" for part, seconds in zip(PARTS, ours["seconds"], strict=False)
        )
        print(
            f"{Path(name).name}: {speedups[-1]:.2f} times as fast ({ours['seconds'][-1]:.2f} s: {parts}; "
            f"CHOLMOD {theirs['factor']:.2f} s), {ours['method']}, {ours['plans']} plan(s), "
            f"set-up {ours['setup']:.1f} s, "
            f"off by {abs(ours['value'] - theirs['value']) / ours['error']:.2f} bars, "
            f"widest bar {ours['bar']:.1e}{verdict(ours['bar'], at_most=1e-5)}",
            flush=True,
        )
    if speedups:
        show("speed-up, geometric mean", statistics.geometric_mean(speedups), at_least=8)
        show("least speed-up", min(speedups), at_least=4)


def exact(bench: Bench) -> None:
    """Refactor, log-determinant and solve, in one process, over the time of scikit-sparse."""
    cases = {}
    for n, side, cube, repeat, target in [(1000, 32, 10, 2000, 2), (100_000, 316, 46, 7, 1.2)][
        : 2 - bench.small
    ]:
        cases |= {
            f"chain of {n}": (hard.ar1(n, 0.9), repeat, target),
            f"square of {side}": (shifted_laplacian(lattice(side, side), 0.01), repeat, target),
            f"matern2d({side})": (hard.matern2d(side), repeat, target),
            f"poisson({cube})": (hard.poisson(cube), repeat, target),
        }
    for name in bench.chosen(cases):
        (matrix, repeat, target), path = cases[name], str(bench.folder / "exact.npz")
        sp.save_npz(path, matrix, compressed=False)
        given, setting = {"matrix": path, "repeat": repeat}, fastest_setting(bench.folder)
        runs = in_turns(
            lambda _, given=given, setting=setting: peer("cholmod_loop", setting, **given)["all"],
            lambda _, given=given: worker(1, "evaluations.exact", threads=2, **given),
            lambda _, given=given: worker(1, "evaluations.exact", threads=2, has_cholmod=False, **given),
        )
        theirs, ours, without = (1e3 * min(times) for times in runs)
        detail = f"{ours:.3g} ms, {theirs:.3g} ms; ours without CHOLMOD's orders {without:.3g} ms"
        show(name, ours / theirs, at_most=target, detail=detail)


def flat(bench: Bench) -> None:
    count = 100 if bench.small else 1000
    for method in bench.chosen(["direct", "probing"]):
        early, late = worker(2, "evaluations.resident", name="matern3d(16)", method=method, count=count)
        what = f"{method}: memory after {count} evaluations over that after {count // 10}"
        show(what, late / early, at_most=1.02, detail=f"{late / 1e6:.1f} MB")


def moved(bench: Bench) -> None:
    """How often the errors of an incomplete factor cover the truth, also after threefold moves."""
    for name in bench.chosen(MEDIUM.values()):
        found = worker(2, "evaluations.coverage", name=name, seeds=list(bench.seeds))
        for where, misses in zip(("on the plan", "moved"), map(np.array, found["misses"]), strict=True):
            for what, part in (
                (("values", misses[:, :1]), ("gradients", misses[:, 1:])) if len(misses) else ()
            ):
                detail = f"worst miss {part.max():.2g} bars, median {np.median(part):.2g}"
                show(f"{name}, {where}: {what} covered", np.mean(part <= 1), at_least=0.92, detail=detail)
        if found["breakdowns"]:
            print(f"{name}: {found['breakdowns']} moves needed a new plan")


def brain(bench: Bench) -> None:
    """The whole of the first example, and how far it ends from the exact maximum."""
    if (data := _brain(bench)) is None:
        return
    fit, began = str(bench.folder / "fit.npz"), time.perf_counter()
    launcher = ["env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1", "mpiexec", "-n", "2"]
    subprocess.run([*launcher, sys.executable, "-m", "mpi4py", EXAMPLE, data, "--output", fit], check=True)
    show("minutes", (time.perf_counter() - began) / 60, at_most=5)
    distance = worker(1, "evaluations.from_maximum", threads=2, data=data, fit=fit)
    show("standard errors from the exact maximum", distance, at_most=0.1)


SECTIONS = (evaluations, exact, flat, moved, brain)
