"""The sections of scripts/bench on the incomplete factor in many parts. They count, and need few cores."""

from benchmarks import hard
from benchmarks.harness import NO_DATA, Bench, Report, show, unconverged, worker
from benchmarks.ill_conditioned import write

CASES = {
    "matern3d(64)": "matern3d(28)",
    "spacetime(96, 24)": "spacetime(40, 12)",
    "rough3d(64)": "rough3d(28)",
}
BRAIN = "brain_posterior"
TOLERANCE, ATOL = 1e-3, 3.0  # at this error, the variance decides the products, and not the pilot's size
MINOR_ROUND = 0.01  # of the rows; a smaller round's balance does not matter


def _run(matrix: str, count: int) -> Report:
    run = worker(1, "splitting.in_parts", matrix=matrix, parts=count, tolerance=TOLERANCE, atol=ATOL)
    run["cost"] = run["factor_nonzeros"] * run["matvecs"]
    run["detail"] = (
        f"{run['factor_nonzeros'] / run['n']:.0f} entries a row, {run['matvecs']} products{unconverged(run)}"
    )
    return run


def parts(bench: Bench) -> None:
    """The factor's entries times the products, to one accuracy and at one drop tolerance."""
    counts = (3, 8) if bench.small else (16, 64)
    has_brain = bench.data is not None and not bench.small
    if bench.data is None:
        print(f"{BRAIN}: {NO_DATA}")
    for name in bench.chosen([*(CASES.values() if bench.small else CASES), *[BRAIN] * has_brain]):
        matrix = (
            hard.brain_posterior(bench.data.parent / "large/brain.npz") if name == BRAIN else hard.build(name)
        )
        files = (
            write(matrix, bench.folder / "A.petsc"),
            write(hard.shuffled(matrix), bench.folder / "B.petsc"),
        )
        runs = {1: _run(files[0], 1)}
        print(f"{name} in one part: {runs[1]['detail']}")
        for count in counts:
            run = runs[count] = _run(files[0], count)
            show(
                f"  {count} parts over one", run["cost"] / runs[1]["cost"], at_most=2.5, detail=run["detail"]
            )
            fullest = max(
                max(sizes) * count / sum(sizes)
                for sizes in run["pieces"]
                if sum(sizes) > MINOR_ROUND * run["n"]
            )
            show(
                "    fullest piece over the mean", fullest, at_most=1.3, detail=f"{len(run['pieces'])} rounds"
            )
        for count in (1, counts[0]):
            run = _run(files[1], count)
            show(
                f"  shuffled over ordered, in {count}",
                run["cost"] / runs[count]["cost"],
                at_most=1.5,
                detail=run["detail"],
            )


def messages(bench: Bench) -> None:
    """The counts behind the cost model of docs/clusters.md, on the busiest rank."""
    for side, ranks in ((24, 4), (32, 8)) if bench.small else ((64, 4), (64, 16), (96, 16)):
        found = worker(
            ranks, "splitting.traffic", matrix=f"matern:shape={side}x{side}x{side}", tolerance=TOLERANCE
        )
        print(
            f"{side}³ on {ranks} ranks:",
            ", ".join(f"{name} {value:.3g}" for name, value in found.items()),
            flush=True,
        )


SECTIONS = (parts, messages)
