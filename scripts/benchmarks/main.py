"""The sections of scripts/bench. Each prints its figures beside their targets."""

import argparse
import csv
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks import ill_conditioned, kept, kills, neighbors, parts, sizes, speed, trials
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
    stored,
    unconverged,
    worker,
)
from benchmarks.speed import CUBE, FIXED_WORDS, SQUARE


def _coverage_table(bench: Bench, ranks: int, families: Iterable[str], precision: str | None = None) -> None:
    def line(family: str) -> str:
        try:
            found = worker(ranks, "coverage", family=family, seeds=list(bench.seeds), precision=precision)
        except FailedError as error:
            return f"{family:22} FAILED: {str(error)[:100]}"
        lost = found["unconverged"]
        # A comparison with the NaN of a family that was never sampled is false.
        missed = {
            "coverage": found["covered"] < 0.92,
            "worst": found["worst"] > 3,
            "width": found["width"] > 10,
        }
        remarks = [f"MISSED {name}" for name in missed if missed[name]]
        remarks += [f"seed {found['worst_seed']} is the worst"] * missed["worst"]
        remarks += [f"seeds {', '.join(map(str, lost[:5]))} did not converge"] * bool(lost)
        remarks += [f"refused: {text}" for text in found["refusals"][:1]]
        figures = "{sampled:7} {covered:8.2f} {worst:10.3g} {width:10.3g}".format(**found)
        counts = f"{len(lost):12} {found['single']:7} {found['polynomial']:11}"
        return f"{family:22} {figures} {counts}  {'; '.join(remarks)}".rstrip()

    print(
        f"{len(bench.seeds)} seeds a family; targets: 0.92 covered, a worst miss of 3 bars, bar/error of 10"
    )
    print(
        f"{'family':22} sampled  covered worst miss  bar/error  unconverged  single  polynomial", flush=True
    )
    with ThreadPoolExecutor(2 if ranks == 1 else 1) as pool:
        for text in pool.map(line, bench.chosen(families)):
            print(text, flush=True)


def coverage(bench: Bench) -> None:
    _coverage_table(bench, 1, trials.FAMILIES)


def entries(bench: Bench) -> None:
    """Entries on A's pattern to 5% and to 1% with an incomplete factor, against the dense inverse."""
    for name, wanted in product(bench.chosen(trials.SMALL_HARD), ("variances", "covariances")):
        covered, within = np.transpose(
            worker(1, "entry_coverage", name=name, wanted=wanted, seeds=list(bench.seeds))
        )
        detail = f"{np.mean(within >= 0.95):.0%} of the runs have 95% within the tolerance"
        show(f"{name}: {wanted} within their errors", covered.mean(), at_least=0.92, detail=detail)


def precisions(bench: Bench) -> None:
    """The shortcuts of large matrices, on all families that can take them."""
    for precision in ("single", "double"):
        print(f"in {precision} precision" + " where it is allowed" * (precision == "single"))
        _coverage_table(bench, 1, trials.WITH_SHORTCUTS, precision)


def coverage8(bench: Bench) -> None:
    """With a factor in eight parts."""
    _coverage_table(bench, 8, trials.WITH_A_FACTOR)


def reference(bench: Bench) -> None:
    if (data := bench.data) is None:
        print(NO_DATA)
        return
    converged, worst = 0, 0.0
    with (data.parent / "reference/matrices.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        f, truth = row["quantity"].split()[-1].replace("logdet", "log"), complex(row["value"])
        run = worker(2, "attempt", matrix=str(data / row["file"]), f=f, max_time=60)
        if "refused" in run:
            print(f"{row['file']} {f}: {run['refused']}")
            continue
        error = math.inf if run["error"] is None else run["error"]
        miss = abs(complex(run["value"], run.get("value_imag", 0)) - truth) / error
        converged, worst = converged + (f == "log" and run["converged"]), max(worst, miss)
        state = f"bar {error / abs(truth):.1e} in {seconds_of(run):.1f} s" + unconverged(run)
        show(f"{row['file']} {f}: error over its bar", miss, detail=state)
    show("log-determinants that converge", converged, at_least=13)
    show("worst error over its bar", worst, at_most=2.5)


def scale(bench: Bench) -> None:
    large = "laplace:shape=250x200x200,shift=1"
    small, big = (
        min(
            (command(1, "logdet", name, *FIXED_WORDS) for _ in range(2)),
            key=seconds_of,
        )
        for name in (CUBE, large)
    )

    def work(run: Report) -> float:
        return sum(seconds for phase, seconds in run["seconds"].items() if phase != "total")

    show("time, from n = 10⁶ to 10⁷", work(big) / work(small), at_most=13, detail=f"{work(big):.1f} s")
    show("memory, from n = 10⁶ to 10⁷", big["peak_memory_bytes"] / small["peak_memory_bytes"], at_most=13)
    for name, matrix in (
        ("gallery", large),
        ("PETSc file", stored(bench.folder, large, ".petsc")),
        ("Matrix Market file", stored(bench.folder, large, ".mtx")),
    ):
        one, four = (
            command(count, "logdet", matrix, *FIXED_WORDS, "--group-size", count)["peak_memory_bytes"]
            for count in (1, 4)
        )
        show(
            f"{name}: memory of one of 4 ranks over one alone",
            four / one,
            at_most=0.4,
            detail=f"{four / 1e9:.2f} GB",
        )
    huge = command(2, "logdet", "laplace:shape=300x400x250,shift=1", "--method", "probing", "--rtol", 1e-5)
    detail = f"groups of {huge['group_size']}, {huge['peak_memory_bytes'] / 1e9:.1f} GB a rank"
    show("n = 3·10⁷ to 1e-5, seconds", seconds_of(huge), detail=detail + unconverged(huge))


def checkpoints(bench: Bench) -> None:
    for name in ("logdet", "diag"):
        words = ("-f", "inv") if name == "diag" else ()
        saving = "--checkpoint", bench.folder / name, "--checkpoint-interval", 5
        seconds = command(2, name, CUBE, *words, "-d", 9, "--steps", 60, "--engine", "block", *saving)[
            "seconds"
        ]
        show(
            f"{name}: share of the run spent saving, every 5 s",
            seconds["checkpoint"] / seconds["total"],
            at_most=0.03,
            detail=f"of {seconds['total']:.0f} s",
        )


def counts(bench: Bench) -> None:
    """The cost model of docs/clusters.md, on a cube cut into slabs."""
    side, steps = 96, 12
    print("P, G, w: products, messages, MB sent and MB held by the busiest rank; each as measured / modelled")
    for count, size in ((1, 1), (2, 1), (2, 2), (4, 2), (4, 4), (8, 4), (8, 8), (16, 4), (16, 16)):
        run = worker(
            count,
            "traffic",
            matrix=f"laplace:shape={side}x{side}x{side},shift=1",
            group_size=size,
            distance=6,
            steps=steps,
        )
        vectors, neighbors = math.ceil(run["colors"] * size / count), min(size - 1, 2)
        z, n, width = run["nonzeros"], run["n"], run["width"]
        copy = 12 * z * (1 + (size < count)) + 16 * width * (n + size * neighbors * side**2) + 40 * n
        held = (24 * z + 80 * n) / count + copy / size
        pairs = [
            (run["matvecs"], run["colors"] * steps),
            (run["messages"], math.ceil(vectors / width) * steps * neighbors),
            (run["bytes"] / 1e6, 8e-6 * vectors * steps * neighbors * side**2),
            ((run["peak_memory_bytes"] - run["idle_memory"]) / 1e6, held / 1e6),
        ]
        print(
            f"{count}, {size}, {width:.0f}: "
            + ", ".join(f"{seen:.0f} / {model:.0f}" for seen, model in pairs),
            flush=True,
        )


def reading(bench: Bench) -> None:
    rng, n, entries = np.random.default_rng(0), 1_000_000, 10_000_000
    places = np.sort(rng.integers(0, n, entries)), rng.integers(0, n, entries)
    scipy.io.mmwrite(
        bench.folder / "A.mtx", sp.coo_matrix((rng.normal(size=entries), places[::-1]), shape=(n, n))
    )
    for name, path in (
        ("random, by columns", bench.folder / "A.mtx"),
        ("stencil, by rows", stored(bench.folder, "laplace:shape=113x113x113,shift=0.1", ".mtx")),
    ):
        ours, theirs = worker(2, "load", matrix=str(path)), peer("mmread", matrix=str(path))
        show(
            f"{name}: load over mmread of SciPy {theirs['version']}",
            ours / theirs["seconds"],
            at_most=1.5,
            detail=f"{ours:.2f} s",
        )


def likelihoods(bench: Bench) -> None:
    values = np.linspace(0.01, 1, 100).tolist()
    many, one = (
        call(2, "sweep", SQUARE, values=values, engine="block"),
        call(2, "logdet", SQUARE, shift=values[0], method="probing"),
    )
    show(
        "100 values over the hardest one",
        seconds_of(many) / seconds_of(one),
        at_most=1.5,
        detail=f"{seconds_of(many):.2f} s",
    )
    theirs = peer("cholmod", matrix=stored(bench.folder, SQUARE), shifts=values)
    worst = max(
        abs(row["value"] - truth) / row["error"]
        for row, truth in zip(many["rows"], theirs["values"], strict=True)
    )
    show(
        "100 CHOLMOD factorizations over the sweep",
        theirs["seconds"] / seconds_of(many),
        detail=f"{theirs['seconds']:.0f} s; worst error {worst:.2f} of the bar",
    )
    for n in (250_000, 1_000_000):
        run = worker(2, "fit", n=n)
        detail = f"phi {run['phi']:.3f} +/- {run['phi_error']:.3f}, probing {run['probing_error']:.4f}"
        show(
            f"fit at n = {n:,}: bytes on a rank for each nonzero",
            run["peak_memory_bytes"] / run["nonzeros"],
            detail=f"{detail}, {seconds_of(run):.0f} s",
        )


SECTIONS = {
    f.__name__: f
    for f in (
        *speed.SECTIONS,
        coverage,
        entries,
        precisions,
        coverage8,
        reference,
        scale,
        checkpoints,
        kills.kills,
        counts,
        reading,
        likelihoods,
        neighbors.neighbors,
        sizes.sizes,
        *ill_conditioned.SECTIONS,
        *parts.SECTIONS,
        *kept.SECTIONS,
    )
}


def _seeds(text: str) -> range:
    return range(*map(int, text.split(":")))


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/bench", description="Measure the figures of docs/performance.md."
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add(
        "--only",
        action="append",
        default=[],
        metavar="TEXT",
        help="the cases whose name has it; may be repeated",
    )
    add("--small", action="store_true", help="try the ill-conditioned cases at a small size")
    add("--seeds", type=_seeds, default="100", metavar="N|A:B", help="of each coverage family (default: 100)")
    add(
        "--data",
        type=Path,
        default=os.environ.get("MPIPROBE_TEST_DATA"),
        metavar="FOLDER",
        help="the public matrices (default: $MPIPROBE_TEST_DATA)",
    )
    options, status = parser.parse_intermixed_args(), 0
    if not set(options.sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    data = options.data and options.data.absolute()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), tuple(options.only), options.small, options.seeds, data)
        for section in options.sections or SECTIONS:
            print(f"\n## {section}", flush=True)
            began = time.monotonic()
            try:
                SECTIONS[section](bench)
            except FailedError as error:
                print(f"bench: {error}", file=sys.stderr)
                status = 1
            print(f"({section} took {time.monotonic() - began:.0f} s)", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
