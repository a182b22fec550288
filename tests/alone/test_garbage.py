"""A call frees its copies of the matrix by itself, since the garbage collector seldom runs in a fit."""

import gc

import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, shifted_laplacian

import mpiprobe as mp


@pytest.mark.parametrize("options", [{"distance": 2, "engine": "block"}, {"method": "probing"}])
def test_no_matrix_waits_for_the_collector(options):
    matrix = shifted_laplacian(lattice(20, 20, 20), 1.0)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        mp.logdet(matrix, **options)
        gc.collect()
        assert not any(sp.issparse(each) for each in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
