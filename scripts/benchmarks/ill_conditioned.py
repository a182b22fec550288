"""The sections of scripts/bench on ill-conditioned matrices: two ranks beside CHOLMOD with two threads.

Each run has a process of its own, and its time is that of one call on a matrix in memory, with all of its
ordering and factoring. CHOLMOD factors a matrix once for all sections, and its value counts as exact.
"""

import csv
import math
import statistics
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import hard
from benchmarks.families import Sparse
from benchmarks.harness import (
    NO_DATA,
    Bench,
    FailedError,
    Report,
    call,
    command,
    peer,
    seconds_of,
    show,
    verdict,
    worker,
)

# Each case, and what takes its place under --small.
LARGE = {
    "poisson(80)": "poisson(20)",
    "matern3d(64)": "matern3d(16)",
    "spacetime(128, 24)": "spacetime(24, 8)",
    "rough3d(80)": "rough3d(20)",
    "cloud3d(500000)": "cloud3d(8000)",
    "elastic(44)": "elastic(11)",
}
VARIED = {
    "poisson(72, shift=0.01)": "poisson(18, shift=0.01)",
    "matern3d(56, reach=30, observed=0.003, seed=1)": "matern3d(14, reach=30, observed=0.003, seed=1)",
    "spacetime(96, 24, rho=0.98, reach=8, seed=1)": "spacetime(20, 8, rho=0.98, reach=8, seed=1)",
    "rough3d(72, decades=6, seed=1)": "rough3d(18, decades=6, seed=1)",
    "cloud3d(300000, neighbors=16, shift=0.001, seed=1)": "cloud3d(5000, neighbors=16, shift=0.001, seed=1)",
    "elastic(38, poisson_ratio=0.4)": "elastic(10, poisson_ratio=0.4)",
}
MEDIUM = {
    "poisson(48)": "poisson(16)",
    "matern3d(40)": "matern3d(14)",
    "matern2d(300)": "matern2d(60)",
    "spacetime(64, 20)": "spacetime(20, 8)",
    "rough3d(48)": "rough3d(16)",
    "cloud3d(100000)": "cloud3d(4000)",
    "elastic(26)": "elastic(9)",
    "social(30000)": "social(3000)",
    "crossed(60000, 8000)": "crossed(3000, 400)",
    "ar1(2500, 0.99)": "ar1(2500, 0.99)",
}
# OpenBLAS may take a new processor for an old one. These kernels are tried if it has the instructions.
BLAS_KERNELS = {"Haswell": "avx2", "Zen": "avx2", "SkylakeX": "avx512vl"}
BRAIN = "brain_posterior()"
FORCED = (
    {"method": "direct"},
    *({"method": "probing", "preconditioner": p} for p in ("none", "diagonal", "fsai", "cholesky")),
)
PETSC_MAT = 1211216
# The share of CHOLMOD's time that variances may take, for each accuracy; None where it is only reported.
FOR_VARIANCES = {
    "matern3d(64)": {0.05: 1 / 3, 0.01: 1.0},
    "cloud3d(500000)": {0.05: 1 / 3, 0.01: 1.0},
    BRAIN: {0.05: 1 / 3, 0.01: 1.0},
    "rough3d(80)": {0.05: 1 / 3, 0.01: None},
    "spacetime(128, 24)": {0.05: None},
}
CHECKED_ENTRIES, CHECKED_EXACT_ENTRIES = 200, 20
SMALL_FILE_ROWS = 2000


def _cases(bench: Bench, cases: dict[str, str]) -> list[str]:
    return bench.chosen(cases.values() if bench.small else cases)


def _brain(bench: Bench) -> list[str]:
    """Write the posterior on a real brain as a case, if the public data are there."""
    if bench.data is None:
        print(f"{BRAIN}: {NO_DATA}")
    if bench.data is None or bench.small or (bench.only and not any(word in BRAIN for word in bench.only)):
        return []
    if not (path := bench.folder / f"{BRAIN}.petsc").exists():
        write(hard.brain_posterior(bench.data.parent / "large/brain.npz"), path)
    return [BRAIN]


def write(matrix: Sparse, path: Path) -> str:
    """In PETSc's binary format, of which each rank reads only its rows."""
    matrix.sort_indices()
    with path.open("wb") as file:
        for integers in ([PETSC_MAT, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices):
            np.asarray(integers, ">i4").tofile(file)
        matrix.data.astype(">f8").tofile(file)
    return str(path)


@cache
def _file(folder: Path, name: str, shuffle: bool = False) -> str:
    if name == BRAIN:
        return str(folder / f"{BRAIN}.petsc")
    matrix = hard.build(name)
    return write(
        hard.shuffled(matrix) if shuffle else matrix, folder / f"{name}{'-shuffled' * shuffle}.petsc"
    )


@cache
def fastest_setting(folder: Path) -> dict[str, str]:
    """CHOLMOD's best BLAS kernel, and whether its own OpenMP loops help or only take the cores from BLAS."""

    def seconds(variables: dict[str, str]) -> float:
        return min(run["seconds"] for run in peer("cholmods", variables, cases=[{"matrix": matrix}] * 2))

    matrix, flags = _file(folder, "poisson(36)"), Path("/proc/cpuinfo").read_text().split()
    kernels = [{"OPENBLAS_CORETYPE": name} for name, flag in BLAS_KERNELS.items() if flag in flags] or [{}]
    kernel = min(kernels, key=lambda kernel: seconds({**kernel, "OMP_THREAD_LIMIT": "1"}))
    best = min(({**kernel, "OMP_THREAD_LIMIT": limit} for limit in "12"), key=seconds)
    print("CHOLMOD has two BLAS threads, and", ", ".join(f"{key}={value}" for key, value in best.items()))
    return best


@cache
def _cholmod(folder: Path, name: str) -> Report:
    """With the exact variances of some `rows`, which are solved for once the clock has stopped."""
    n = int(np.fromfile(matrix := _file(folder, name), ">i4", 2)[1])
    rows = (
        np.random.default_rng(0)
        .choice(n, CHECKED_ENTRIES * (name in FOR_VARIANCES or n < 10_000), replace=False)
        .tolist()
    )
    return peer("cholmod", fastest_setting(folder), matrix=matrix, rows=rows) | {"rows": rows}


def _probe(matrix: str, ranks: int = 2, **options: object) -> Report:
    return call(ranks, "logdet", matrix, 1, method="probing", **options)


def _bar(run: Report) -> float:
    return math.inf if run["error"] is None else run["error"]


def _work(run: Report) -> str:
    state = "" if run["converged"] else ", NOT CONVERGED"
    return f"bar {_bar(run):.2g}, {run['matvecs']} products, preconditioner {run['preconditioner']}{state}"


def _race(bench: Bench, cases: dict[str, str], atol: float | None = None, shuffle: bool = False) -> None:
    """With the default method, to `atol` or else to 1e-5. `elastic`, whose value is small, gets 1e-4."""
    speedups, memories, misses, names = [], [], [], _cases(bench, cases)
    names += _brain(bench) if atol and cases is LARGE else []
    has_targets = cases is LARGE and not shuffle
    for name in names:
        theirs = _cholmod(bench.folder, name)
        accuracy = {"atol": atol} if atol else {"rtol": 1e-4 if name.startswith("elastic") else 1e-5}
        try:
            ours = call(2, "logdet", _file(bench.folder, name, shuffle), 1, **accuracy)
        except FailedError as error:
            print(f"{name}: FAILED, {error}")
            continue
        memories.append(ours["summed_memory"] / theirs["memory"])
        misses.append(abs(ours["value"] - theirs["values"][0]) / _bar(ours))
        speedup = theirs["seconds"] / seconds_of(ours)
        speedups += [speedup] * ours["converged"]
        print(
            f"{name}: {speedup:.2f} times as fast ({seconds_of(ours):.2f} s, {theirs['seconds']:.2f} s), "
            f"in {memories[-1]:.2f} of the memory ({ours['summed_memory'] / 1e9:.2f} GB, "
            f"{theirs['memory'] / 1e9:.2f} GB), off by {misses[-1]:.2f} bars; {_work(ours)}",
            flush=True,
        )
    if names:
        show("runs that converge", len(speedups), at_least=len(names))
    if speedups:
        show(
            "their speed-up, geometric mean",
            statistics.geometric_mean(speedups),
            (5 if atol else 10) if has_targets else None,
        )
        show("their least speed-up", min(speedups), at_least=2)
        show("greatest share of CHOLMOD's memory", max(memories), at_most=0.5)
        show("worst error over its bar", max(misses), at_most=2.5)


def large(bench: Bench) -> None:
    _race(bench, LARGE)


def absolute(bench: Bench) -> None:
    _race(bench, LARGE, atol=1)


def shuffled(bench: Bench) -> None:
    print("CHOLMOD finds an order of its own, and its figures are those for the rows as generated")
    _race(bench, LARGE, shuffle=True)


def varied(bench: Bench) -> None:
    """Other sizes, seeds and coefficients than those that the planner was tuned on."""
    _race(bench, VARIED)
    _race(bench, VARIED, atol=1)


def variances(bench: Bench) -> None:
    """Each entry to 5% and to 1% by default, against the time that CHOLMOD takes only to factor."""
    cases = {name: LARGE[name] for name in FOR_VARIANCES if name != BRAIN}
    large_name = {small: name for name, small in cases.items()}
    for name in _cases(bench, cases) + _brain(bench):
        theirs = _cholmod(bench.folder, name)
        for accuracy, target in FOR_VARIANCES[large_name.get(name, name)].items():
            options = {"entry_rtol": accuracy, "max_time": max(4 * theirs["seconds"], 10)}
            ours = worker(
                2, "some_variances", matrix=_file(bench.folder, name), rows=theirs["rows"], options=options
            )
            ratio = seconds_of(ours) / theirs["seconds"] if ours["converged"] else math.inf
            detail = f"{seconds_of(ours):.1f} s, {theirs['seconds']:.1f} s; {ours['replicates']} vectors"
            show(f"{name} to {accuracy:.0%}: time over CHOLMOD's", ratio, at_most=target, detail=detail)
            misses = np.abs(np.subtract(ours["entries"], theirs["variances"]))
            show(
                "  share within that",
                np.mean(misses <= accuracy * np.array(theirs["variances"])),
                at_least=0.95,
            )
            show("  share within their bars", np.mean(misses <= ours["errors"]), at_least=0.92)


def selected(bench: Bench) -> None:
    """Exact variances with no option, against the time that CHOLMOD takes only to order and factor."""
    for name in _cases(bench, {"matern2d(1000)": "matern2d(100)"}):
        matrix = _file(bench.folder, name)
        n = int(np.fromfile(matrix, ">i4", 2)[1])
        rows = np.random.default_rng(0).choice(n, CHECKED_EXACT_ENTRIES, replace=False).tolist()
        theirs = peer("cholmod", fastest_setting(bench.folder), matrix=matrix, rows=rows)
        ours = worker(2, "some_variances", matrix=matrix, rows=rows, options={})
        ratio = seconds_of(ours) / theirs["seconds"] if ours["converged"] else math.inf
        detail = f"{seconds_of(ours):.1f} s, {theirs['seconds']:.1f} s; {ours['method']}"
        show(f"{name}: time over CHOLMOD's", ratio, at_most=4, detail=detail)
        phases = ours["seconds"]
        detail = f"{phases.get('factor', math.nan):.1f} s, {theirs['numeric_seconds']:.1f} s"
        show(
            "  without the ordering",
            phases.get("factor", math.nan) / theirs["numeric_seconds"],
            detail=detail,
        )
        misses = np.abs(np.subtract(ours["entries"], theirs["variances"]))
        show("  worst relative error", np.max(misses / theirs["variances"]), at_most=1e-8)
        show("  worst error over its bar", np.max(misses / ours["errors"]), at_most=1)


def _matern(side: int) -> str:
    return f"matern:shape={side}x{side}x{side}"


def huge(bench: Bench) -> None:
    """Eight times the rows of what CHOLMOD factors. No exact value is known."""
    side = 16 if bench.small else 64
    theirs = _cholmod(bench.folder, f"matern3d({side})")["seconds"]
    ours = _probe(_matern(2 * side), rtol=1e-6, max_time=max(12 * theirs, 10))
    detail = f"{seconds_of(ours):.1f} s, {theirs:.1f} s; {ours['summed_memory'] / 1e9:.1f} GB; {_work(ours)}"
    show(
        f"matern3d({2 * side}) to 1e-6, over CHOLMOD's time on matern3d({side})",
        seconds_of(ours) / theirs if ours["converged"] else math.inf,
        at_most=10,
        detail=f"{ours['value']:.1f}; {detail}",
    )


def growth(bench: Bench) -> None:
    sides = (13, 28) if bench.small else (46, 99)  # cubes that differ by a factor of ten
    few, many = (_probe(_matern(side), rtol=1e-5, max_time=120) for side in sides)
    for run in (few, many):
        print(
            f"{run['n']:,} rows: {seconds_of(run):.2f} s, {run['summed_memory'] / 1e9:.2f} GB; {_work(run)}"
        )
    converged = few["converged"] and many["converged"]
    show(
        "time for ten times the rows",
        seconds_of(many) / seconds_of(few) if converged else math.inf,
        at_most=13,
    )
    used = [run["summed_memory"] - run["idle_memory"] for run in (few, many)]
    detail = f"{used[1] / used[0]:.3g} without the interpreters"
    show("memory for ten times the rows", many["summed_memory"] / few["summed_memory"], None, 13, detail)


def _public(bench: Bench, table: str, folder: str) -> dict[str, dict[str, str]]:
    """The log-determinants of a reference table, by name. `folder` is beside that of the public matrices."""
    if bench.data is None:
        print(f"{table}: {NO_DATA}")
        return {}
    with (bench.data.parent / "reference" / table).open() as lines:
        rows = [row for row in csv.DictReader(lines, delimiter="\t") if "logdet" in row["quantity"]]
    found = {}
    for row in rows:
        file = next(iter(row.values()))
        if not bench.small or int(row["n"]) <= SMALL_FILE_ROWS:
            name = f"{file} {row['quantity']}".removesuffix(" logdet")
            found[name] = {**row, "path": str(bench.data.parent / folder / file)}
    return found


def _spd(bench: Bench) -> dict[str, dict[str, str]]:
    return _public(bench, "matrices.tsv", bench.data.name if bench.data else "")


def defaults(bench: Bench) -> None:
    """With no option. The matrices share one process for each side, since starting takes longer than most."""
    public = _spd(bench) | _public(bench, "large.tsv", "large")
    names = bench.chosen([*public, *(MEDIUM.values() if bench.small else MEDIUM)])
    if not names:
        return
    rows = {name: public[name] for name in names if name in public}
    cases = worker(1, "export", rows=rows, folder=str(bench.folder))
    cases |= {name: {"matrix": _file(bench.folder, name)} for name in names if name not in public}
    for name in [name for name in cases if "refused" in cases[name]]:
        print(f"{name}: NOT READ, {cases.pop(name)['refused']}")
    factored = peer("cholmods", fastest_setting(bench.folder), cases=list(cases.values()))
    # Three times CHOLMOD's time has lost, and is cut short. A limit can steer the planner, so it is wide.
    limits = [{"max_time": 3 * theirs["seconds"] + 10} for theirs in factored]
    runs = worker(
        2, "logdets", cases=[case | limit for case, limit in zip(cases.values(), limits, strict=True)]
    )
    began = time.perf_counter()
    command(2, "logdet", "tridiag:n=2", "-d", 1)
    start_up, met = time.perf_counter() - began, 0
    print(f"start-up takes {start_up:.2f} s; a call may take that, and twice CHOLMOD's time")
    for name, ours, theirs in zip(cases, runs, factored, strict=True):
        if "refused" in ours:
            print(f"{name}: REFUSED, {ours['refused']}")
            continue
        truth = float(public[name]["value"]) if name in public else theirs["values"][0]
        miss, allowed = abs(ours["value"] / truth - 1), round(2 * theirs["seconds"] + start_up, 2)
        sound = ours["converged"] and miss <= 2.5e-4  # 2.5 bars at the default accuracy
        met += sound and seconds_of(ours) <= allowed
        print(
            f"{name}: {seconds_of(ours):.3f} s{verdict(seconds_of(ours), at_most=allowed)}  "
            f"({seconds_of(ours) / theirs['seconds']:.3g} times CHOLMOD's {theirs['seconds']:.3f} s; "
            f"{ours['method']}, off by {miss:.1e}{'' if sound else '; NOT CONVERGED OR WRONG'})"
        )
    show("matrices that converge in time", met, at_least=len(names))


def _choices(bench: Bench, cases: dict[str, dict[str, Any]]) -> None:
    """A forced choice is cut short once it can no longer show the default to be too slow."""
    met, count = 0, 0
    for accuracy in ({"rtol": 1e-4}, {"atol": 1}):
        listed = [case | accuracy for case in cases.values()]
        for name, runs in zip(cases, worker(2, "choices", cases=listed, forced=FORCED), strict=True):
            default, *others = (seconds_of(run) if run.get("converged") else math.inf for run in runs)
            best = int(np.argmin(others))
            allowed = 1.5 * others[best] + 0.3  # infinite if none was as fast, or none had to be tried
            met, count = met + (default <= allowed and default < math.inf), count + 1
            print(
                f"{name}, {accuracy}: {default:.2f} s with {runs[0].get('preconditioner')}"
                f"{verdict(default, at_most=round(allowed, 2))}"
                + f"  ({others[best]:.2f} s with {FORCED[best]})"
                * (allowed < math.inf),
                flush=True,
            )
    show("runs within 1.5 times the best choice, plus 0.3 s", met, at_least=count)


def choices(bench: Bench) -> None:
    """The default against each choice that a user can force, on the medium and the public matrices."""
    public = _spd(bench) | _public(bench, "large.tsv", "large")
    names = bench.chosen([*public, *(MEDIUM.values() if bench.small else MEDIUM)])
    rows = {name: public[name] for name in names if name in public}
    cases = worker(1, "export", rows=rows, folder=str(bench.folder))
    cases |= {name: {"matrix": _file(bench.folder, name)} for name in names if name not in public}
    _choices(bench, {name: case for name, case in cases.items() if "refused" not in case})


def large_choices(bench: Bench) -> None:
    """The same on the large matrices."""
    _choices(
        bench, {name: {"matrix": _file(bench.folder, name)} for name in _cases(bench, LARGE) + _brain(bench)}
    )


def public(bench: Bench) -> None:
    """The public positive definite matrices to 1e-6, by probing."""
    rows = _spd(bench)
    names, converged, worst = bench.chosen(rows) if rows else [], 0, 0.0
    if not names:
        return
    cases = [
        {"matrix": rows[name]["path"], "method": "probing", "rtol": 1e-6, "max_time": 30} for name in names
    ]
    for name, run in zip(names, worker(2, "logdets", cases=cases), strict=True):
        if "refused" in run:
            print(f"{name}: REFUSED, {run['refused']}")
            continue
        truth = float(rows[name]["value"])
        miss = abs(run["value"] - truth) / (_bar(run) + 5e-12 * abs(truth))  # the table has 12 digits
        converged, worst = converged + run["converged"], max(worst, miss)
        show(f"{name}: error over its bar", miss, detail=f"{seconds_of(run):.2f} s; {_work(run)}")
    show("log-determinants that converge", converged, at_least=len(names))
    show("worst error over its bar", worst, at_most=2.5)


SECTIONS = (
    large,
    absolute,
    shuffled,
    varied,
    huge,
    growth,
    variances,
    selected,
    defaults,
    choices,
    large_choices,
    public,
)
