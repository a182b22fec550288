"""Singular matrices on the complement of their null space, against dense eigenvectors."""

from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from benchmarks.families import lattice, mesh, path, power_law, shifted_laplacian
from truth import SCALARS, WORLD, distribute, need_complex, whole

import mpiprobe as mp

pytestmark = pytest.mark.ranks(1, 2)

METHODS = {"auto": {}, "direct": {"method": "direct"}, "probing": {"coloring": "greedy"}}
FOR_INVERSE = {**METHODS, "factor": {"preconditioner": "cholesky"}}


def laplacian(weights):
    matrix = sp.csr_matrix(shifted_laplacian(weights, 0.0))
    matrix.eliminate_zeros()
    return matrix


def walk(n, order):
    differences = sp.csr_matrix(np.diff(np.eye(n), order, axis=0))
    return (differences.T @ differences).tocsr(), np.vander(np.arange(1990.0, 1990 + n), order)


def map_with_islands():
    """A mainland, an archipelago, pairs, and a tenth of the rows alone, all in a random order."""
    rng = np.random.default_rng(0)
    parts = [mesh(450, rng), mesh(60, rng), *[path(2)] * 5, sp.csr_matrix((60, 60))]
    order = rng.permutation(580)
    return laplacian(sp.block_diag(parts, "csr")[order][:, order]), "constant", 67


def interaction():
    """A second-order walk in time at each site of a map. The natural basis has two vectors too many."""
    (time, trends), space = walk(8, 2), laplacian(mesh(40, np.random.default_rng(1)))
    basis = np.hstack([np.kron(trends, np.eye(40)), np.kron(np.eye(8), np.ones((40, 1)))])
    return sp.kron(time, space, "csr"), basis, 86


def partly_proper():
    return sp.block_diag([laplacian(lattice(15, 15)), shifted_laplacian(path(80), 0.5)], "csr"), "constant", 1


CASES = {
    "islands": map_with_islands,
    "hubs": lambda: (laplacian(power_law(400, np.random.default_rng(2))), "constant", None),
    "walk": lambda: (*walk(60, 2), 2),
    "interaction": interaction,
    "partly": partly_proper,
}


def on_complement(matrix, count, f):
    values, vectors = np.linalg.eigh(matrix.toarray())
    count = count or np.count_nonzero(values < 1e-10)
    vectors[np.diff(matrix.indptr) == 0] = 0
    return (vectors[:, count:] * SCALARS[f](values[count:])) @ vectors[:, count:].conj().T


@cache
def case(name, f="inv"):
    matrix, nullspace, count = CASES[name]()
    return matrix, nullspace, on_complement(matrix, count, f).diagonal()


def assert_holds(result, truth, tolerance):
    misses, bars = abs(whole(result.vector) - truth), whole(result.entry_errors).real
    assert result.converged
    assert np.linalg.norm(misses) <= 1.5 * result.error
    assert not misses[truth == 0].any()
    assert np.mean((misses <= tolerance * abs(truth))[truth != 0]) >= 0.93
    assert np.mean((misses <= bars)[truth != 0]) >= 0.93


@pytest.mark.parametrize("method", FOR_INVERSE)
@pytest.mark.parametrize("name", CASES)
def test_the_pseudo_inverse(name, method):
    matrix, nullspace, truth = case(name)
    A, options = distribute(matrix), {"nullspace": nullspace, **FOR_INVERSE[method]}
    tolerance = 1e-5 if method in ("auto", "direct") else 0.2
    assert_holds(mp.diag(A, "inv", entry_rtol=tolerance, **options), truth, tolerance)
    result = mp.trace(A, "inv", rtol=tolerance / 2, **options)
    assert result.converged
    assert abs(result.value - truth.sum()) <= 1.5 * result.error


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["auto", "probing"])
@pytest.mark.parametrize(
    ("name", "f"),
    [("islands", "invsqrt"), ("islands", "exp:t=-0.5"), ("interaction", "sqrt"), ("hubs", "log")],
)
def test_other_functions(name, f, method):
    matrix, nullspace, truth = case(name, f)
    A, options = distribute(matrix), {"nullspace": nullspace, **METHODS[method]}
    assert_holds(mp.diag(A, f, entry_rtol=0.1, **options), truth, 0.1)
    result = mp.trace(A, f, rtol=0.01, **options)
    assert abs(result.value - truth.sum()) <= 1.5 * result.error <= 0.016 * truth.sum()


@pytest.mark.parametrize("name", ["islands", "interaction"])
def test_the_dense_pseudo_inverse(name, monkeypatch):
    monkeypatch.setattr("mpiprobe.estimators.direct.SparseDirect.applies", lambda *_: False)
    matrix, nullspace, truth = case(name)
    result = mp.diag(distribute(matrix), "inv", nullspace=nullspace, method="direct")
    assert result.engine == "lapack"
    assert_holds(result, truth, 1e-8)


@pytest.mark.ranks(1, 3)
def test_sampled_entries_hold_on_a_map_with_islands():
    """A coloring that is given keeps the run from turning to one color a row."""
    matrix, nullspace, truth = case("islands")
    A = distribute(matrix)
    result = mp.diag(A, "inv", nullspace=nullspace, coloring=mp.color(A, 2), entry_rtol=0.5)
    assert result.sampling_error > result.truncation_error
    assert_holds(result, truth, 0.5)


@pytest.mark.ranks(1)
@pytest.mark.filterwarnings("error")
def test_a_callable_that_is_singular_at_zero():
    matrix = laplacian(sp.block_diag([lattice(6, 6), [[0]]]))
    result = mp.diag(matrix, lambda x: 1 / x, nullspace="constant", method="probing")
    assert_holds(result, on_complement(matrix, 2, "inv").diagonal(), 0.01)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("f", ["inv", "invsqrt"])
@pytest.mark.parametrize("n", [2, 30])
def test_a_krylov_space_that_ends_at_once(n, f):
    """The complete graph has one nonzero eigenvalue, and this basis is off by several roundings."""
    basis = 1 + 3e-13 * np.random.default_rng(0).normal(size=n)
    result = mp.trace(distribute(n * np.eye(n) - 1), f, nullspace=basis, method="probing", rtol=1e-8)
    assert result.value == pytest.approx((n - 1) * SCALARS[f](n), rel=1e-8)


@pytest.mark.complex
@pytest.mark.ranks(1)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("f", ["inv", "invsqrt"])
def test_a_complex_null_vector(f, method):
    need_complex()
    phases, matrix = np.exp(1j * np.arange(80)), laplacian(mesh(80, np.random.default_rng(0)))
    turned = sp.diags(phases) @ matrix @ sp.diags(phases.conj())
    result = mp.diag(distribute(turned), f, nullspace=phases, entry_rtol=0.1, **METHODS[method])
    assert_holds(result, on_complement(matrix, 1, f).diagonal(), 0.1)


@pytest.mark.parametrize("method", ["auto", "direct", "probing"])
def test_pseudo_determinants_from_a_basis(method):
    matrix, basis = walk(200, 2)
    result = mp.logdet(distribute(matrix), nullspace=basis, method=method, atol=0.01)
    assert abs(result.value - np.log(200**2 * (200**2 - 1) / 12)) <= 1.5 * result.error < 0.016
    matrix, basis, truth = case("interaction", "log")
    result = mp.logdet(distribute(matrix), nullspace=basis, method=method, rtol=0.01)
    assert abs(result.value - truth.sum()) <= 1.5 * result.error


@pytest.mark.ranks(2)
def test_the_forms_of_a_basis(folder):
    matrix, basis = walk(30, 2)
    if WORLD.rank == 0:
        np.save(folder / "b.npy", basis)
        np.savetxt(folder / "b.csv", basis, delimiter=",", header="year,one", comments="")
        scipy.io.mmwrite(folder / "b.mtx", sp.coo_matrix(basis))
        sp.save_npz(folder / "b.npz", sp.csr_matrix(basis))
    WORLD.Barrier()
    A, files = distribute(matrix), [folder / f"b.{ending}" for ending in ("npy", "csv", "mtx", "npz")]
    vectors = A.createVecs()
    for vector, column in zip(vectors, basis.T, strict=True):
        vector.array[:] = column[slice(*A.getOwnershipRange())]
    for form in (*files, str(files[0]), basis.T, basis.tolist(), sp.csc_matrix(basis), vectors):
        assert mp.logdet(A, nullspace=form).value == pytest.approx(np.log(900 * 899 / 12))


CALLS = {
    "logdet": mp.logdet,
    "inv": lambda A, **options: mp.diag(A, "inv", **options),
    "exp": lambda A, **options: mp.trace(A, "exp", **options),
}


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["auto", "direct", "probing"])
@pytest.mark.parametrize("call", CALLS)
def test_part_of_the_null_space_is_refused(call, method):
    two_maps = laplacian(sp.block_diag([lattice(9, 9), lattice(5, 8)]))
    for matrix, given in (
        (walk(50, 2)[0], "constant"),
        (walk(40, 3)[0], walk(40, 2)[1]),
        (two_maps, np.ones(121)),
        (two_maps, np.arange(121) < 81),
        (case("islands")[0], np.ones(580)),
    ):
        with pytest.raises(mp.InputError, match="not all of the null space"):
            CALLS[call](distribute(matrix), nullspace=given, method=method)


@pytest.mark.ranks(1, 3)
def test_what_is_no_null_space_is_refused():
    matrix, basis = walk(50, 2)
    for given, options, message in (
        (walk(50, 3)[1], {}, "not a null space.* vector 0"),
        (basis, {"shift": 1e-6}, "not a null space"),
        (np.linalg.qr(basis)[0].astype(np.float32), {}, "all their digits"),
        (basis[1:], {}, "each of the 50 rows"),
        (0 * basis, {}, "all zeros"),
        (np.nan * basis, {}, "finite"),
        ("constants", {}, "constant or a basis"),
        (basis, {"distance": 3}, "ask for an accuracy"),
    ):
        with pytest.raises(mp.InputError, match=message):
            mp.trace(distribute(matrix), "inv", nullspace=given, **options)
    with pytest.raises(mp.InputError, match="not all of the null space"):
        mp.sample(distribute(matrix), nullspace="constant")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("kind", ["map", "walk"])
def test_samples_have_the_pseudo_inverse_as_their_covariance(kind):
    """Many copies of a small model give as many independent draws."""
    if kind == "map":
        model, copies, count = laplacian(sp.block_diag([lattice(2, 2), path(3), [[0]]])), 2000, 3
        nullspace = "constant"
    else:
        (model, trends), copies, count = walk(6, 2), 150, 2
        nullspace = np.kron(np.eye(copies), trends)
    matrix = sp.kron(sp.eye(copies), model, "csr")
    draws = whole(mp.sample(distribute(matrix), nullspace=nullspace)).real.reshape(copies, -1)
    values, vectors = np.linalg.eigh(model.toarray())
    assert abs(draws @ vectors[:, :count]).max() < 1e-9
    white = draws @ vectors[:, count:] * np.sqrt(values[count:])
    assert abs(white.T @ white / copies - np.eye(white.shape[1])).max() < 4.5 / np.sqrt(copies)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("f", ["inv", "sqrt"])
def test_a_checkpoint_resumes_with_any_basis(f, folder):
    matrix, basis, truth = case("interaction", f)
    A, options = distribute(matrix), {"entry_rtol": 0.2, "coloring": "greedy", "checkpoint": folder / f}
    first = mp.diag(A, f, nullspace=basis, **options)
    again = mp.diag(A, f, nullspace=basis[:, ::-1], **options)
    assert again.matvecs < first.matvecs / 10
    assert_holds(again, truth, 0.2)
