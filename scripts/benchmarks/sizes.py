"""The section of scripts/bench that draws the README's picture: time against size, beside CHOLMOD.

Each program has two cores, and each time is that of one call on a matrix in memory.
"""

from pathlib import Path

import scipy.sparse as sp
from matplotlib.figure import Figure

from benchmarks import hard
from benchmarks.harness import Bench, FailedError, call, peer
from benchmarks.ill_conditioned import fastest_setting

PICTURE = Path(__file__).resolve().parents[2] / "docs/pictures/sizes.png"
ATOL = 1.0
SIDES, SMALL_SIDES = (20, 28, 40, 56, 80), (10, 14)  # each cube has about 2.8 times the rows of the last
LARGEST_FACTORED = 56  # CHOLMOD takes 3 GB here, and its memory grows with the fourth power of the side
STYLES = {
    "CHOLMOD": {"label": "CHOLMOD, exact", "color": "C1"},
    "mpiprobe": {"label": "mpiprobe, to ±1", "color": "C0", "linewidth": 2.5},
}
Times = dict[str, dict[int, float]]  # each program's seconds, by the number of rows


def _measure(folder: Path, side: int) -> dict[str, float]:
    matrix = str(folder / f"matern-{side}.npz")
    sp.save_npz(matrix, hard.matern3d(side), compressed=False)

    ours = call(2, "logdet", matrix, 1, atol=ATOL)
    if not ours["converged"]:
        raise FailedError(f"matern3d({side}) did not converge")
    seconds = {"mpiprobe": ours["seconds"]["total"]}
    print(
        f"{side**3:,} rows: {seconds['mpiprobe']:.3g} s, {ours['method']}, {ours['summed_memory']:.2g} bytes"
    )

    if side <= LARGEST_FACTORED:
        exact = peer("cholmod", fastest_setting(folder), matrix=matrix)
        seconds["CHOLMOD"] = exact["seconds"]
        miss = abs(ours["value"] - exact["values"][0])
        print(f"  CHOLMOD {exact['seconds']:.3g} s, {exact['memory']:.2g} bytes; we differ by {miss:.2f}")
    return seconds


def draw(times: Times, path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, style in STYLES.items():
        rows, seconds = zip(*times[name].items(), strict=True)
        axes.loglog(rows, seconds, marker="o", **style)
        last = f"{float(f'{seconds[-1]:.2g}'):,g} s"
        axes.annotate(
            last, (rows[-1], seconds[-1]), (7, -3), textcoords="offset points", color=style["color"]
        )
    axes.set_xticks(list(times["mpiprobe"]), [f"{rows:,}" for rows in times["mpiprobe"]])
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()
    axes.margins(x=0.18)
    axes.grid(alpha=0.25)
    axes.set(xlabel="rows", ylabel="seconds, on two cores", title="The log-determinant of a 3-D Matérn field")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def sizes(bench: Bench) -> None:
    """mpiprobe chooses its own method. A small trial leaves the manual's picture as it is."""
    times: Times = {name: {} for name in STYLES}
    for side in SMALL_SIDES if bench.small else SIDES:
        for name, seconds in _measure(bench.folder, side).items():
            times[name][side**3] = seconds
    draw(times, bench.folder / PICTURE.name if bench.small else PICTURE)
