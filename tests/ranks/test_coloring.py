import math

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, mesh, power_law, shifted_laplacian
from truth import WORLD, distribute, first_fit, is_valid, labels_of

import mpiprobe as mp

pytestmark = [pytest.mark.ranks(1, 2, 4), pytest.mark.usefixtures("probing")]


def graphs():
    rng = np.random.default_rng(1)
    yield "directed", sp.random(90, 90, 0.02, random_state=1)
    yield "disconnected", sp.block_diag([lattice(5, 4), sp.eye(7), lattice(30), mesh(40, rng)])
    yield "mesh", mesh(250, rng)
    yield "hubs", power_law(150, rng)
    yield "path", lattice(14)
    yield "grid", lattice(24, 30)
    yield "fewer rows than ranks", lattice(2)


@pytest.mark.ranks(1, 4)
@pytest.mark.parametrize("matrix", [pytest.param(matrix, id=name) for name, matrix in graphs()])
def test_greedy_is_valid_lean_and_repeatable(matrix):
    A = distribute(matrix)
    for distance in (0, 1, 2, 3, 4, 9) if WORLD.size == 1 else (1, 2, 9):
        labels, serial = labels_of(mp.color(A, distance, coloring="greedy")), first_fit(matrix, distance)
        assert is_valid(matrix, labels, distance)
        assert labels.max() + 1 <= 1.3 * (serial.max() + 1) + 1
        assert np.array_equal(labels, labels_of(mp.color(A, distance, coloring="greedy")))
        if WORLD.size == 1:
            assert np.array_equal(labels, serial)
        best = mp.color(A, distance)
        assert is_valid(matrix, labels_of(best), distance)
        assert best.colors <= labels.max() + 1


def test_a_rank_without_rows():
    matrix = mesh(60, np.random.default_rng(2))
    counts = [60] if WORLD.size == 1 else [25, *[0] * (WORLD.size - 2), 35] if WORLD.size > 2 else [0, 60]
    assert is_valid(matrix, labels_of(mp.color(distribute(matrix, counts=counts), 3)), 3)


def test_stored_zeros_are_no_edges():
    matrix = lattice(20)
    matrix.data[:] = 0
    assert mp.color(distribute(matrix), 4).colors == 1


@pytest.mark.ranks(1, 4)
def test_auto_recognizes_lattices():
    flat, solid = distribute(lattice(23, 19)), distribute(lattice(9, 8, 10))
    for d, most in zip(range(1, 7), (2, 7, 12, 27, 38, 70), strict=True):
        assert mp.color(flat, d).colors == math.ceil((d + 1) ** 2 / 2)
        coloring = mp.color(solid, d)
        assert coloring.colors <= most
        assert is_valid(lattice(9, 8, 10), labels_of(coloring), d)


@pytest.mark.ranks(1, 4)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(16,), (16, 8), (7, 9), (8, 8, 8), (5, 6, 7), (4, 5, 4, 3)])
def test_lattice_colorings_are_valid_or_refused(shape, periodic):
    matrix = lattice(*shape, periodic=periodic)
    A = distribute(matrix)
    for method in ("lattice", "multiplier", "hierarchical", "optimal2d"):
        for distance in (1, 2, 3):
            try:
                coloring = mp.color(A, distance, coloring=method, grid=shape)
            except mp.InputError:
                assert (method == "optimal2d" and len(shape) > 2) or (
                    periodic and method in ("hierarchical", "optimal2d")
                )
                continue
            assert is_valid(matrix, labels_of(coloring), distance), (method, distance)


@pytest.mark.ranks(1)
def test_color_counts_of_the_paper():
    A = distribute(lattice(16, 16))
    assert mp.color(A, 3, coloring="lattice").colors == 16
    assert mp.color(A, 4, coloring="hierarchical").colors == 32
    assert mp.color(A, 2, coloring="banded").colors == 33


def test_a_shuffled_band_is_found():
    order = np.random.default_rng(0).permutation(200)
    matrix = sp.diags([1.0] * 5, range(-2, 3), (200, 200)).tocsr()[order][:, order]
    coloring = mp.color(distribute(matrix), 3, coloring="banded")
    assert coloring.colors == 7
    assert is_valid(matrix, labels_of(coloring), 3)


@pytest.mark.ranks(1, 4)
@pytest.mark.parametrize("method", ["lattice", "optimal2d", "multiplier", "hierarchical"])
def test_a_stray_entry_is_named(method):
    matrix = lattice(8, 8).tolil()
    matrix[3, 40] = 1
    with pytest.raises(mp.InputError, match=r"\(3, 40\)"):
        mp.color(distribute(matrix), 2, coloring=method, grid=(8, 8))


def test_no_band_is_refused():
    with pytest.raises(mp.InputError, match=r"not banded.*entry \(\d+, \d+\)"):
        mp.color(distribute(sp.random(60, 60, 0.3, random_state=0)), 1, coloring="banded")


def test_given_colorings_are_checked(folder):
    A = distribute(shifted_laplacian(lattice(30), 1))
    good = mp.trace(A, "inv", distance=2, coloring=np.arange(30) % 3)
    assert good.value == pytest.approx(mp.trace(A, "inv", distance=2).value, rel=1e-13)
    if WORLD.rank == 0:
        np.save(folder / "colors.npy", np.arange(30) % 3)
    WORLD.Barrier()
    with pytest.raises(mp.InputError, match="share a color and are 3 apart"):
        mp.trace(A, "inv", distance=3, coloring=folder / "colors.npy")
    with pytest.raises(mp.InputError, match="one integer for each"):
        mp.trace(A, "inv", distance=1, coloring=np.arange(29))
    with pytest.raises(mp.InputError, match="not valid at distance 2"):
        mp.logdet(distribute(shifted_laplacian(lattice(5, 6), 1)), coloring=mp.color(A, 2))
