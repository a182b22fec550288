"""What is decided about a matrix as it comes in: its symmetry, its precision, and a missing half."""

import warnings
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from truth import WORLD, distribute, random_matrix

import mpiprobe as mp

pytestmark = pytest.mark.ranks(1, 2)

N = 48
UNITS = 10.0 ** np.random.default_rng(0).integers(-14, 15, N)


def logdet(matrix):
    return np.linalg.slogdet(matrix.toarray().astype(float))[1]


def in_units(matrix, units=UNITS):
    return sp.csr_matrix(sp.diags(units) @ matrix @ sp.diags(units))


def loaded(folder, matrix, name="A.npz", **options):
    if WORLD.rank == 0:
        if name.endswith(".mat"):
            scipy.io.savemat(folder / name, {"A": matrix.toarray()})
        else:
            sp.save_npz(folder / name, matrix)
    WORLD.barrier()
    return mp.load(folder / name, **options)


def ring_weights():
    """Two rings, of which single precision rounds every weight and every degree."""
    weights = np.random.default_rng(1).uniform(0.2, 3.0, N).astype(np.float32)
    nodes = np.arange(N)
    half = sp.csr_matrix((weights, (nodes, (nodes + 2) % N)))
    return half + half.T


def gram(dtype):
    """KᵀDK, in which entries of both signs cancel."""
    K = random_matrix(N, 2, hermitian=False).astype(dtype)
    return sp.csr_matrix(K.T @ sp.diags(np.linspace(0.3, 1.7, N).astype(dtype)) @ K)


@pytest.mark.parametrize("units", [np.ones(N), UNITS, np.where(np.arange(N) % 2, 1e15, 1.0)])
def test_symmetry_does_not_depend_on_units(units):
    lopsided = sp.diags([0.5, 4.0, 0.5], [-1, 0, 1], (N, N)).tolil()
    lopsided[10, 12], lopsided[12, 10] = 1.5, -1.0
    for matrix, hermitian in ((lopsided, False), (gram(float), True)):
        result = mp.logdet(distribute(in_units(matrix, units)), method="direct")
        assert result.hermitian == hermitian and result.converged
        assert result.value - 2 * np.log(units).sum() == pytest.approx(logdet(matrix), abs=1e-9)


@pytest.mark.parametrize("corner", [0.0, -1.0])
def test_a_saddle_point_matrix_is_not_singular_in_other_units(corner):
    constraints = sp.eye(8, N - 8) + sp.eye(8, N - 8, 3)
    matrix = sp.bmat([[random_matrix(N - 8, 3), constraints.T], [constraints, corner * sp.eye(8)]])
    result = mp.logdet(distribute(in_units(matrix)), method="direct")
    assert result.value - 2 * np.log(UNITS).sum() == pytest.approx(logdet(matrix), abs=1e-9)


@pytest.mark.parametrize("name", ["A.npz", "A.mat"])
def test_a_laplacian_in_single_precision_is_singular(folder, name):
    weights = ring_weights()
    values = np.linalg.eigvalsh(laplacian(weights.astype(float)).toarray())
    single = sp.csr_matrix(laplacian(weights))
    for given in (loaded(folder, single, name), single, single.toarray()):
        with pytest.raises(mp.InputError, match=r"singular.*2 connected.*single precision"):
            mp.logdet(given)
        result = mp.logdet(given, nullspace="constant")
        assert result.value == pytest.approx(np.log(values[2:]).sum(), abs=1e-9)
        assert any("sum to zero up to the rounding of single" in note for note in result.notes)
        assert mp.logdet(given, shift=1e-8).value == pytest.approx(np.log(values + 1e-8).sum(), abs=1e-5)


def test_a_directed_laplacian_in_single_precision_is_singular(folder):
    weights = sp.triu(ring_weights()) + 0.37 * sp.tril(ring_weights())
    single = sp.csr_matrix(laplacian(weights.astype(np.float32)))
    for name, matrix in (("columns.npz", single), ("rows.npz", single.T)):
        with pytest.raises(mp.InputError, match=f"singular.*the {name[:-4]} of 2"):
            mp.logdet(loaded(folder, matrix, name))


@pytest.mark.ranks(1)
def test_what_single_precision_resolves_is_kept():
    ridged = sp.csr_matrix(laplacian(ring_weights()) + np.float32(1e-5) * sp.eye(N, dtype=np.float32))
    integers = sp.csr_matrix(np.float32([[8e6 + 1, -8e6], [-8e6, 8e6 + 1]]))
    lopsided = sp.diags([1.0001, 3.0, 1.0], [-1, 0, 1], (N, N), dtype=np.float32)
    for matrix in (ridged, integers, lopsided):
        result = mp.logdet(matrix, method="direct")
        assert result.value == pytest.approx(logdet(matrix), abs=1e-7)
        assert result.hermitian == (matrix is not lopsided)


def test_a_product_in_single_precision_is_symmetric(folder):
    product = gram(np.float32)
    result = mp.logdet(loaded(folder, product))
    assert result.hermitian and any("Hermitian up to the rounding of single" in note for note in result.notes)
    assert result.value == pytest.approx(logdet(product), abs=1e-9)
    assert not mp.logdet(product.astype(float), method="direct").hermitian


def test_a_basis_is_judged_by_the_precision_of_the_matrix(folder):
    differences = sp.csr_matrix(np.diff(np.eye(12), 2, axis=0))
    walk = sp.csr_matrix(differences.T @ sp.diags(np.linspace(0.7, 1.9, 10)) @ differences)
    given = loaded(folder, walk.astype(np.float32))
    result = mp.logdet(given, nullspace=np.vander(np.arange(12.0), 2), atol=0.1)
    assert abs(result.value - np.log(np.linalg.eigvalsh(walk.toarray())[2:]).sum()) <= result.error < 0.1


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_local_ranks_know_where_the_matrix_came_from():
    single = laplacian(ring_weights())
    assert mp.logdet(single, nullspace="constant", ranks=2).value == pytest.approx(
        mp.logdet(single, nullspace="constant").value
    )
    with pytest.warns(mp.InputWarning, match="lower triangle"):
        mp.logdet(sp.tril(random_matrix(N, 4)), ranks=3)


@pytest.mark.parametrize("name", ["A.npz", "A.mat"])
def test_half_of_a_symmetric_matrix_is_pointed_out(folder, name):
    matrix = in_units(random_matrix(N, 4), UNITS**0.25)
    half = sp.triu(matrix).tocsr()
    with pytest.warns(mp.InputWarning, match="upper triangle.*symmetry.*symmetric"):
        loaded(folder, half, name)
    assert mp.logdet(mp.load(folder / name, symmetry="symmetric")).value == pytest.approx(logdet(matrix))
    for given in (half, distribute(half)):
        with pytest.warns(mp.InputWarning, match=r"A \+ scipy.sparse.triu\(A, 1\).T") as caught:
            result = mp.logdet(given, method="direct")
        assert caught[0].filename == __file__ and "upper triangle" in result.notes[0]
        assert result.value == pytest.approx(np.log(half.diagonal()).sum())
    with warnings.catch_warnings():
        warnings.simplefilter("error", mp.InputWarning)
        assert not mp.logdet(mp.load(folder / name, symmetry="general"), method="direct").notes


@pytest.mark.parametrize("below", [-0.9, 1.1])
def test_a_triangle_whose_mirror_image_is_indefinite_gets_no_warning(folder, below):
    matrix = sp.diags([2 * below, 2.0], [-1, 0], (20, 20)).tocsr()
    with warnings.catch_warnings():
        warnings.simplefilter("error", mp.InputWarning)
        for given in (matrix, loaded(folder, matrix)):
            assert mp.logdet(given, method="direct").value == pytest.approx(20 * np.log(2))


@pytest.mark.parametrize("options", [{"method": "direct"}, {"preconditioner": "cholesky", "atol": 1}])
def test_a_normalized_laplacian_in_single_precision_gets_no_confident_value(folder, options):
    for seed in range(3):
        links = sp.random(400, 400, 0.02, random_state=seed)
        matrix = laplacian(links + links.T, normed=True).astype(np.float32)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with suppress(mp.InputError):  # rounding may as well make it indefinite
                assert not mp.logdet(loaded(folder, matrix, f"{seed}.npz"), **options).converged
                assert any("singular to the single precision" in str(one.message) for one in caught)
    assert mp.logdet(loaded(folder, (matrix + 1e-3 * sp.eye(400)).astype(np.float32)), **options).converged
