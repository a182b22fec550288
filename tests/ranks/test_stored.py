"""What users stored with each format version must keep opening. Samples are added, and never remade."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from truth import WORLD, dense_function, whole

import mpiprobe as mp

STORED = Path(__file__).parent.parent / "stored"
MATRIX = "tridiag:n=60"
# Each checkpoint was stopped by a signal, part of the way through this call.
CALLS = {
    "trace": (mp.trace, {"distance": 16}),
    "diag": (mp.diag, {"distance": 16}),
    "approx": (mp.approx, {"distance": 4}),
    "trace-accuracy": (mp.trace, {"rtol": 1e-5, "coloring": "banded"}),
    "diag-accuracy": (mp.diag, {"rtol": 1e-4, "coloring": "banded"}),
    "approx-accuracy": (mp.approx, {"rtol": 1e-2}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_of_version_1(folder, name):
    if WORLD.rank == 0:
        shutil.copytree(STORED / "checkpoint-1" / name, folder, dirs_exist_ok=True)
    WORLD.Barrier()
    A, (estimator, options) = mp.load(MATRIX), CALLS[name]
    result, inverse = estimator(A, "inv", checkpoint=folder, **options), dense_function(whole(A), "inv")
    assert "resumed" in result.notes[0]
    assert result.matvecs < estimator(A, "inv", **options).matvecs
    if estimator is mp.trace:
        miss = result.value - inverse.trace()
    else:
        miss = whole(result.vector) - inverse.diagonal() if result.vector else whole(result.matrix) - inverse
    assert np.linalg.norm(miss) <= result.error < 0.02 * result.value


def test_a_coloring_and_a_result_of_version_1():
    stored = json.loads((STORED / "result-1.json").read_text())
    now = mp.logdet(mp.load(MATRIX), distance=3, coloring=STORED / "coloring-1.npy").to_dict()
    assert set(stored) - {"input", "output"} <= set(now)
    assert (now["value"], now["colors"]) == (pytest.approx(stored["value"], rel=1e-12), stored["colors"])
