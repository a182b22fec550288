"""The paper's method against an independent dense computation of it."""

from functools import cache

import numpy as np
import pytest
from truth import WORLD, dense_function, first_fit, need_complex, whole

import mpiprobe as mp

ENOUGH_STEPS = 40


@cache
def problem(name, f):
    matrix = mp.load(name)
    gathered = whole(matrix)
    return matrix, dense_function(gathered, f) if WORLD.rank == 0 else None


@cache
def serial_greedy(name, distance):
    matrix = whole(problem(name, "inv")[0])
    return WORLD.bcast(first_fit(matrix, distance) if WORLD.rank == 0 else None)


def check_row(row, engine):
    matrix, truth = problem(row["matrix"], row["f"])
    d, slow = int(row["d"]), "shift=0.1" in row["matrix"]
    steps = (ENOUGH_STEPS * (3 if slow else 1)) if row["steps"] == "exact" else int(row["steps"])

    def options(distance):
        given = row["coloring"] == "greedy" and WORLD.size > 1
        coloring = serial_greedy(row["matrix"], distance) if given else row["coloring"]
        return {"distance": d, "steps": steps, "engine": engine, "coloring": coloring}

    traced = mp.trace(matrix, row["f"], **options(d))
    assert complex(traced) == pytest.approx(complex(row["probed_trace"]), rel=2e-12), row
    assert traced.colors == int(row["trace_colors"])
    assert abs(complex(traced) - complex(row["true_trace"])) <= (traced.error or np.inf) + 1e-9
    result = mp.approx(matrix, row["f"], **options(2 * d))
    assert result.colors == int(row["approx_colors"])
    approximation = whole(result.matrix)
    if WORLD.rank == 0:
        difference = approximation.toarray() - truth
        for norm, key in (("fro", "approx_error_fro"), (1, "approx_error_1")):
            assert np.linalg.norm(difference, norm) == pytest.approx(float(row[key]), rel=2e-6, abs=1e-11), (
                row
            )
        assert np.linalg.norm(difference) <= (result.error or np.inf)


@pytest.mark.parametrize("engine", ["mfn", "block"])
def test_real_rows(reference, engine):
    rows = [row for row in reference("paper.tsv") if "j" not in row["matrix"]]
    assert len(rows) > 60
    for row in rows:
        # MFN is slow over many steps, so one number of ranks does for those rows.
        if engine == "block" or row["steps"] != "exact" or WORLD.size == 2:
            check_row(row, engine)


@pytest.mark.complex
def test_complex_rows(reference):
    need_complex()
    rows = [row for row in reference("paper.tsv") if "j" in row["matrix"]]
    assert rows
    for row in rows:
        check_row(row, "mfn")
