"""An exponential that overflows names the shift that keeps it in range."""

import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from benchmarks.families import lattice
from truth import distribute, whole

import mpiprobe as mp


def heavy_graph(weight, directed=False):
    """A lattice with a clique of 11 in it, whose top eigenvalue is about 10 times the weight."""
    links = lattice(10, 10).tolil()
    links[:11, :11] = weight * (1 - np.eye(11))
    return sp.csr_matrix(links - directed * 0.01 * sp.triu(links))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("matrix", "t", "options"),
    [
        (heavy_graph(80), 1, {}),
        (heavy_graph(80), 1, {"method": "direct"}),
        (heavy_graph(71), 1, {"method": "probing"}),
        (heavy_graph(500), 1, {"distance": 20, "steps": 30, "shift": -1000, "engine": "block"}),
        (heavy_graph(1), 500, {"method": "probing"}),
        (-heavy_graph(1e4), -0.1, {"method": "probing"}),
        (heavy_graph(80, directed=True), 1, {}),
    ],
)
@pytest.mark.parametrize("call", [mp.trace, mp.diag])
def test_the_shift_that_is_named_works(call, matrix, t, options):
    A, f, options = (
        distribute(matrix),
        f"exp:t={t}",
        options | ({} if "distance" in options else {"rtol": 1e-4}),
    )
    with pytest.raises(mp.InputError, match="overflows") as refusal:
        call(A, f, **options)
    shift = float(re.search(r"shift=(\S+),", str(refusal.value))[1])
    result = call(A, f, **options | {"shift": shift})
    truth = la.expm(t * (matrix.toarray() + shift * np.eye(100))).diagonal()
    assert 0.1 < truth.sum() < 10
    found = result.value if call is mp.trace else whole(result.vector).real
    assert found == pytest.approx(truth.sum() if call is mp.trace else truth, abs=1e-3)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("call", [mp.plan, mp.approx])
def test_other_commands_name_it_too(call):
    with pytest.raises(mp.InputError, match="shift=-800,"):
        call(heavy_graph(80), "exp")
