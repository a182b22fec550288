"""The paper's method against an independent dense computation of it, whose values are in paper.tsv.

There, `steps` counts Arnoldi steps, and "exact" stands for f(A) itself. The trace has a coloring of distance
d, and the approximation one of 2d. The norms of the approximation's error are good to about 1e-12.
"""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from truth import WORLD, dense_function, first_fit, need_complex, whole

import mpiprobe as mp

ENOUGH_STEPS = 40
ROWS = list(csv.DictReader(Path(__file__).with_name("paper.tsv").read_text().splitlines(), delimiter="\t"))


@cache
def problem(name, f):
    matrix = mp.load(name)
    gathered = whole(matrix)
    return matrix, dense_function(gathered, f) if WORLD.rank == 0 else None


@cache
def serial_greedy(name, distance):
    matrix = whole(problem(name, "inv")[0])
    return WORLD.bcast(first_fit(matrix, distance) if WORLD.rank == 0 else None)


def assert_bounded(miss, result):
    assert result.error_kind == "bound"
    assert miss <= result.error < np.inf


def cases():
    for number, row in enumerate(ROWS):
        is_complex = "j" in row["matrix"]
        for turn, engine in enumerate(["mfn"] if is_complex else ["mfn", "block"]):
            # The rows take turns at 2, 3 and 4 ranks, and the engines at those rows. MFN is slow over many
            # steps, so it runs those on one rank.
            long = engine == "mfn" and row["steps"] == "exact" and not is_complex
            several = 3 if is_complex else 2 + number % 3
            alone = long or (not is_complex and row["steps"] != "exact" and number % 2 != turn)
            marks = [pytest.mark.ranks(1) if alone else pytest.mark.ranks(*[1] * is_complex, several)]
            marks += [pytest.mark.complex] * is_complex
            marks += [pytest.mark.slow] * (long or row["coloring"] == "greedy" or row["d"] != "3")
            name = f"{row['matrix']}-{row['f']}-d{row['d']}-{row['steps']}-{engine}"
            yield pytest.param(row, engine, marks=marks, id=name)


@pytest.mark.parametrize(("row", "engine"), list(cases()))
def test_a_reference_row(row, engine):
    if "j" in row["matrix"]:
        need_complex()
    matrix, truth = problem(row["matrix"], row["f"])
    d, slow = int(row["d"]), "shift=0.1" in row["matrix"]
    steps = (ENOUGH_STEPS * (3 if slow else 1)) if row["steps"] == "exact" else int(row["steps"])

    def options(distance):
        given = row["coloring"] == "greedy" and WORLD.size > 1
        coloring = serial_greedy(row["matrix"], distance) if given else row["coloring"]
        return {"distance": d, "steps": steps, "engine": engine, "coloring": coloring}

    traced = mp.trace(matrix, row["f"], **options(d))
    assert complex(traced) == pytest.approx(complex(row["probed_trace"]), rel=2e-12)
    assert traced.colors == int(row["trace_colors"])
    result = mp.approx(matrix, row["f"], **options(2 * d))
    assert result.colors == int(row["approx_colors"])
    approximation = whole(result.matrix)
    if WORLD.rank == 0:
        assert_bounded(abs(complex(traced) - truth.trace()) - 1e-9, traced)  # less the dense rounding
        difference = approximation.toarray() - truth
        for norm, key in (("fro", "approx_error_fro"), (1, "approx_error_1")):
            assert np.linalg.norm(difference, norm) == pytest.approx(float(row[key]), rel=2e-6, abs=1e-11)
        assert_bounded(np.linalg.norm(difference), result)
