"""Entries on a pattern, and variances of combinations, against dense answers."""

import os
import signal
from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import lattice, mesh, power_law, shifted_laplacian
from truth import WORLD, dense_function, distances, distribute, need_complex, plan_of, random_matrix, whole

import mpiprobe as mp
from mpiprobe.factors import cholmod
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.sampling import Sample
from mpiprobe.planning.transforms import Normalize

pytestmark = pytest.mark.ranks(1, 2)
COMPLEX = pytest.param("complex", marks=pytest.mark.complex)
constrained = pytest.mark.filterwarnings("ignore:.*not orthogonal to the null space")
needs_cholmod = pytest.mark.skipif(cholmod.library() is None, reason="there is no CHOLMOD")


def scaled_mesh():
    scales = sp.diags(10.0 ** np.random.default_rng(0).uniform(-2, 2, 1200))
    return scales @ shifted_laplacian(mesh(1200, np.random.default_rng(0)), 4.0) @ scales


CASES = {
    "grid": (lambda: shifted_laplacian(lattice(40, 30), 3.0), "inv"),
    "scaled": (scaled_mesh, "inv"),
    "hubs": (lambda: power_law(1000, np.random.default_rng(1)), "exp"),
    "general": (lambda: random_matrix(600, 3, hermitian=False), "inv"),
    "complex": (lambda: random_matrix(600, 3, is_complex=True), "inv"),
    "matern": (lambda: hard.matern2d(30), "inv"),
    "crossed": (lambda: hard.crossed(800, 60), "inv"),
    "rough": (lambda: hard.rough3d(11), "inv"),
    "tiny": (lambda: random_matrix(50, 1), "invsqrt"),
}


@cache
def case(name):
    if name == "complex":
        need_complex()
    make, f = CASES[name]
    matrix = sp.csr_matrix(make())
    return matrix, f, dense_function(matrix, f)


def predictions(matrix, m, long=0):
    """Weights on a row and its neighbors, with an intercept; an empty row; and some `long` ones."""
    rng, n = np.random.default_rng(0), matrix.shape[0]
    near = (abs(matrix) + sp.eye(n)).tocsr()[rng.integers(1, n, m)]
    near.data = rng.normal(size=near.nnz)
    near = near.tolil()
    near[::3, 0] = 1.0
    return sp.vstack([near, sp.csr_matrix((1, n)), sp.random(long, n, 0.3, random_state=0)], "csr")


def forms(combinations, truth):
    return np.sum((combinations @ truth) * combinations.toarray(), axis=1)


def on_pattern(result, pattern, truth):
    """The misses, the bars and the sizes of the entries."""
    entries, bars, pattern = whole(result.matrix), whole(result.entry_errors), sp.csr_matrix(pattern)
    pattern.sort_indices()
    assert np.array_equal(entries.indices, pattern.indices) and np.array_equal(bars.indptr, pattern.indptr)
    listed, roots = entries.tocoo(), np.sqrt(abs(truth.diagonal()))
    misses = abs(listed.data - truth[listed.row, listed.col])
    return misses, bars.data.real, roots[listed.row] * roots[listed.col]


def of_combinations(result, combinations, truth):
    values = forms(combinations, truth)
    return abs(whole(result.vector) - values), whole(result.entry_errors).real, abs(values)


def assert_hold(result, misses, bars, sizes, tolerance, share=0.93):
    assert result.converged and result.entry_relative_error <= tolerance
    assert np.mean(misses <= tolerance * sizes) >= share
    assert np.mean(misses <= bars + 1e-13 * sizes) >= share
    assert np.mean(bars <= 1.2 * tolerance * sizes) >= 0.9
    assert la.norm(misses) <= (1.5 if result.method == "probing" else 1) * result.error + 1e-13 * result.value


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", ["grid", "scaled", "hubs", "general", COMPLEX])
def test_a_pattern_by_probing(name):
    matrix, f, truth = case(name)
    A = distribute(matrix)
    result = mp.approx(A, f, pattern=A, entry_rtol=0.15, method="probing")
    misses, bars, sizes = on_pattern(result, matrix, truth)
    assert_hold(result, misses, bars, sizes, 0.15)
    if name == "grid":
        assert result.coloring != "exact" and la.norm(bars) < 4 * la.norm(misses)


@pytest.mark.parametrize("name", ["grid", "scaled", "hubs", "general", COMPLEX])
def test_combinations_by_probing(name):
    matrix, f, truth = case(name)
    combinations = predictions(matrix, 1500)
    result = mp.diag(distribute(matrix), f, combinations=combinations, entry_rtol=0.2, method="probing")
    misses, bars, sizes = of_combinations(result, combinations, truth)
    assert_hold(result, misses, bars, sizes, 0.2)
    assert misses[-1] == bars[-1] == 0
    if name == "grid":
        assert result.coloring != "exact" and la.norm(bars) < 4 * la.norm(misses)


def assert_by_backward_passes(result, misses, bars, sizes, tolerance):
    assert (result.coloring, result.preconditioner) == ("none", "cholesky")
    assert result.converged and result.replicates < 1000
    assert np.mean(misses <= tolerance * sizes) >= 0.95 and np.mean(misses <= bars) >= 0.92
    assert np.mean(bars <= 3 * tolerance * sizes) >= 0.95 and la.norm(misses) <= result.error


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(("name", "part"), [("matern", "all"), ("rough", "all"), ("rough", "some below")])
def test_a_pattern_of_an_ill_conditioned_inverse(name, part):
    matrix, f, truth = case(name)
    pattern = matrix if part == "all" else sp.tril(matrix, -1).multiply(np.arange(len(truth))[:, None] > 500)
    pattern = sp.csr_matrix(pattern != 0, dtype=float)
    options = {"entry_rtol": 0.02, "preconditioner": "cholesky", "group_size": WORLD.size}
    result = mp.approx(distribute(matrix), f, pattern=pattern, **options)
    assert_by_backward_passes(result, *on_pattern(result, pattern, truth), 0.02)


def test_a_pattern_beyond_the_matrix_is_probed():
    matrix, f, truth = case("rough")
    pattern = sp.eye(len(truth), k=5, format="csr") + abs(matrix)
    result = mp.approx(distribute(matrix), f, pattern=pattern, entry_rtol=0.02, preconditioner="cholesky")
    assert result.coloring != "none"
    assert_hold(result, *on_pattern(result, pattern, truth), 0.02)


@pytest.mark.ranks(1, 2, 3)
def test_combinations_of_an_ill_conditioned_inverse():
    matrix, f, truth = case("rough")
    differences = (sp.eye(len(truth)) - sp.eye(len(truth), k=1)).multiply(matrix != 0)
    combinations = sp.vstack([abs(predictions(matrix, 1500, long=5)), differences], "csr")
    options = {"entry_rtol": 0.1, "preconditioner": "cholesky", "group_size": WORLD.size}
    result = mp.diag(distribute(matrix), f, combinations=combinations, **options)
    assert_by_backward_passes(result, *of_combinations(result, combinations, truth), 0.1)


def test_empty_combinations_do_not_count_toward_the_share():
    matrix, f, truth = case("grid")
    some = predictions(matrix, 1500)
    padded = sp.vstack([some, sp.csr_matrix((50_000, len(truth)))], "csr")
    result = mp.diag(distribute(matrix), f, combinations=padded, entry_rtol=0.1, method="probing")
    misses = abs(whole(result.vector)[:1500] / forms(some, truth)[:1500] - 1)
    assert 0 < result.entry_relative_error <= 0.1 and np.mean(misses <= 0.1) >= 0.95


@pytest.mark.parametrize(("name", "long"), [("scaled", 1), ("hubs", 3), ("grid", 40)])
def test_few_combinations_take_one_vector_each(name, long):
    matrix, f, truth = case(name)
    combinations = predictions(matrix, 0, long)
    result = mp.diag(distribute(matrix), f, combinations=combinations, entry_rtol=1e-6, method="probing")
    assert (result.coloring, result.colors, result.sampling_error) == ("exact", long + 1, 0)
    assert_hold(result, *of_combinations(result, combinations, truth), 1e-6, share=1)


@pytest.mark.parametrize("preconditioner", ["diagonal", "cholesky"])
def test_few_entries_take_one_vector_for_each_of_their_rows(preconditioner):
    matrix, f, truth = case("scaled")
    pattern = sp.csr_matrix(([1, 0, 1], ([3, 3, 900], [3, 1100, 7])), matrix.shape)
    result = mp.approx(distribute(matrix), f, pattern=pattern, entry_rtol=1e-6, preconditioner=preconditioner)
    assert (result.coloring, result.colors, result.preconditioner) == ("exact", 4, preconditioner)
    assert_hold(result, *on_pattern(result, pattern, truth), 1e-6, share=1)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", ["matern", "crossed", "scaled", COMPLEX, "tiny"])
@needs_cholmod
def test_by_default_they_are_exact(name):
    matrix, f, truth = case(name)
    A, combinations = distribute(matrix), predictions(matrix, 200, long=20)
    elsewhere = sp.random(*matrix.shape, 100 / matrix.shape[0] ** 2, random_state=0)
    for pattern in (matrix, elsewhere):
        result = mp.approx(A, f, pattern=pattern)
        assert result.engine == ("lapack" if name == "tiny" else "cholmod")
        assert_hold(result, *on_pattern(result, pattern, truth), 1e-7, share=1)
    result = mp.diag(A, f, combinations=combinations)
    assert result.method == "direct"
    assert_hold(result, *of_combinations(result, combinations, truth), 1e-7, share=1)


@cache
def intrinsic(name):
    """A singular matrix, its null space, and its pseudo-inverse."""
    if name == "walk":
        second = np.diff(np.eye(300), 2, axis=0)
        root = la.pinv(second)
        return sp.csr_matrix(second.T @ second), np.vander(np.arange(300.0), 2), root @ root.T
    parts = [mesh(size, np.random.default_rng(0)) for size in ((30, 9) if name == "tiny" else (500, 40))]
    matrix = shifted_laplacian(sp.block_diag([*parts, sp.csr_matrix((60, 60))], "csr"), 0.0)
    return matrix, "constant", la.pinvh(matrix.toarray(), 1e-9)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("name", "f", "method"),
    [
        ("map", "inv", "auto"),
        ("walk", "inv", "auto"),
        ("tiny", "power:p=-2", "auto"),
        ("map", "inv", "probing"),
    ],
)
@needs_cholmod
@constrained
def test_combinations_of_an_intrinsic_model(name, f, method):
    matrix, nullspace, truth = intrinsic(name)
    n, tolerance = matrix.shape[0], 0.2 if method == "probing" else 1e-2 if name == "walk" else 1e-7
    combinations = sp.vstack([predictions(matrix, 100, long=3), sp.eye(n) - sp.eye(n, k=-7)], "csr")
    options = {"nullspace": nullspace, "entry_rtol": tolerance, "method": method}
    result = mp.diag(distribute(matrix), f, combinations=combinations, **options)
    assert result.method == ("direct" if method == "auto" else method)
    truth = np.where(abs(truth) > 1e-13, truth, 0.0)
    found = of_combinations(result, combinations, truth if f == "inv" else truth @ truth)
    assert_hold(result, *found, tolerance, share=1 if method == "auto" else 0.93)


@pytest.mark.parametrize("name", ["matern", "map"])
@constrained
def test_combinations_of_samples(folder, name):
    matrix, nullspace, truth = intrinsic(name) if name == "map" else (case(name)[0], None, case(name)[2])
    A, n = distribute(matrix), matrix.shape[0]
    combinations = sp.vstack([predictions(matrix, 500, long=5), sp.eye(n) - sp.eye(n, k=1)], "csr")
    size = WORLD.size if name == "map" else 1
    plan = plan_of(Normalize(), Cholesky(1e-3, size, most_bytes=1e7), Sample(0.02))
    options = {"nullspace": nullspace, "method": plan, "entry_rtol": 0.2, "checkpoint": folder}
    for _ in range(2):
        result = mp.diag(A, "inv", combinations=combinations, group_size=size, **options)
        assert result.colors == 1
        found = of_combinations(result, combinations, np.where(abs(truth) > 1e-13, truth, 0.0))
        assert_hold(result, *found, 0.2)


@needs_cholmod
@pytest.mark.ranks(1)
def test_the_errors_allow_for_cancellation():
    """The innovations of an autoregression have variance 1 − ρ², and its rows 1."""
    n, rho = 3000, 1 - 2.0**-20
    innovations = (sp.eye(n, k=1) - rho * sp.eye(n)).tocsr()[:-1]
    result = mp.diag(hard.ar1(n, rho), "inv", combinations=innovations, rtol=1e-3)
    assert result.converged and np.all(abs(result.vector.array - (1 - rho**2)) <= result.entry_errors.array)


@needs_cholmod
@pytest.mark.ranks(1)
def test_the_inverse_on_the_pattern_is_the_gradient():
    matrix = case("matern")[0]
    change = matrix.multiply(sp.diags([1.0, 1.0], [-30, 30], matrix.shape))
    inverse, step = whole(mp.approx(matrix, "inv", pattern=matrix).matrix), 1e-8
    ahead, behind = (mp.logdet(matrix + t * change).value for t in (step, -step))
    assert inverse.multiply(change).sum() == pytest.approx((ahead - behind) / (2 * step), rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "probing"])
def test_hermitian_output_fills_the_pattern_in(method):
    matrix, f, truth = case("grid")
    options = {"pattern": sp.triu(matrix), "hermitian": True, "entry_rtol": 0.1, "method": method}
    result = mp.approx(distribute(matrix), f, **options)
    assert_hold(result, *on_pattern(result, matrix, truth), 0.1)
    assert (whole(result.matrix) != whole(result.matrix).T).nnz == 0


def test_at_a_distance_the_pattern_cuts_the_approximation():
    matrix, f, _ = case("tiny")
    A, pattern = distribute(matrix), sp.csr_matrix(distances(matrix) % 2 == 1)
    cut, full = mp.approx(A, f, distance=2, pattern=pattern), mp.approx(A, f, distance=2)
    assert (whole(cut.matrix) != whole(full.matrix).multiply(pattern)).nnz == 0 < whole(cut.matrix).nnz


@pytest.mark.ranks(2)
def test_files_and_mats_give_the_same(folder):
    matrix, f, truth = case("tiny")
    combinations, path = predictions(matrix, 7), folder / "B.mtx"
    if WORLD.rank == 0:
        scipy.io.mmwrite(path, combinations)
    WORLD.Barrier()
    for given in (path, mp.load(path)):
        result = mp.diag(distribute(matrix, counts=[50, 0]), f, combinations=given)
        assert whole(result.vector) == pytest.approx(forms(combinations, truth), rel=1e-10)


@pytest.mark.parametrize("option", ["pattern", "combinations", "few"])
def test_a_stopped_run_resumes(folder, monkeypatch, option):
    def stop(what, done, total):
        if what.startswith("probing") and total > 20 and 0 < done < total:
            os.kill(os.getpid(), signal.SIGUSR1)

    monkeypatch.setattr("mpiprobe.krylov.block.widths", lambda bits: [1, 2, 4])
    matrix, f, _ = case("grid")
    given = {"pattern": matrix, "combinations": predictions(matrix, 1500), "few": predictions(matrix, 0, 30)}
    estimator, key = (mp.approx, option) if option == "pattern" else (mp.diag, "combinations")
    A, options = distribute(matrix), {key: given[option], "entry_rtol": 0.2, "method": "probing"}
    straight = estimator(A, f, **options)
    with pytest.raises(mp.Stopped):
        estimator(A, f, checkpoint=folder, progress=stop, **options)
    for _ in range(2):
        resumed = estimator(A, f, checkpoint=folder, group_size=WORLD.size, **options)
        assert resumed.matvecs < straight.matvecs
        assert (resumed.value, resumed.error) == pytest.approx((straight.value, straight.error), rel=1e-6)
    with pytest.raises(mp.InputError, match="command"):
        estimator(A, f, checkpoint=folder, **options | {key: abs(given[option]) @ abs(matrix)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pattern": sp.eye(49)}, "the pattern is 49 x 49, and A is 50 x 50"),
        ({"pattern": sp.csr_matrix((50, 50))}, "no entries"),
        ({"pattern": [1, 2]}, "not list"),
        ({"pattern": sp.eye(50), "drop": 0.1}, "drop"),
        ({"entry_rtol": 0.1}, "needs a pattern"),
        ({"combinations": np.ones((50, 3))}, "are 50 x 3, and need a column for each of the 50 rows"),
        ({"combinations": np.zeros((3, 50))}, "all zero"),
        ({"combinations": np.full((3, 50), np.nan)}, "finite"),
        ({"combinations": np.full((3, 50), 1j)}, "real"),
        ({"combinations": "missing.mtx"}, "no such file"),
        ({"combinations": sp.eye(50), "distance": 2}, "accuracy"),
    ],
)
def test_refusals(options, message):
    matrix, f, _ = case("tiny")
    with pytest.raises(mp.InputError, match=message):
        (mp.diag if "combinations" in options else mp.approx)(distribute(matrix), f, **options)


def written(folder, name, text):
    if WORLD.rank == 0:
        (folder / name).write_text(text)
    WORLD.Barrier()
    return folder / name


def test_a_triangular_file_is_taken_as_it_is(folder):
    lines = "%%MatrixMarket matrix coordinate real general\n3 3 4\n1 1 1\n1 2 -1\n2 2 1\n2 3 -1\n"
    path, A = written(folder, "differences.mtx", lines), distribute(sp.diags([1.0, 0.5, 0.25]))
    assert whole(mp.diag(A, "inv", combinations=path).vector) == pytest.approx([3, 6, 0])
    assert mp.approx(A, "inv", pattern=path).value == pytest.approx(5**0.5)


def test_a_table_is_not_mistaken_for_other_rows(folder):
    A = mp.load(written(folder, "A.txt", "a b\nb c\nc d\n"))
    numbered, truth = distribute(sp.eye(4, k=1) + sp.eye(4, k=-1)), la.expm(np.eye(4, k=1) + np.eye(4, k=-1))
    for matrix, text in ((A, "a d\nb c\n"), (numbered, "1 4\n2 3\n"), (numbered, "0 3\n1 2\n")):
        found = mp.approx(matrix, "exp", pattern=written(folder, "same.txt", text))
        assert found.value == pytest.approx(la.norm(truth[::-1].diagonal()))
    for matrix, text in ((A, "b c\nd e\n"), (A, "a d\n"), (numbered, "1 2\n3 5\n"), (numbered, "a d\nb c\n")):
        with pytest.raises(mp.InputError, match="nodes are not those of A"):
            mp.approx(matrix, "exp", pattern=written(folder, "other.txt", text))
    with pytest.raises(mp.InputError, match="does not give the shape"):
        mp.diag(A, "exp", combinations=written(folder, "B.txt", "1 2 1\n1 3 -1\n2 3 1\n2 4 -1\n"))


@pytest.mark.parametrize(
    "text", ['"","V1"\n"a,b",1\n"c",1\n', ",0\n0,1\n1,1\n", '"";"x"\n"1";0,5\n"2";0,5\n']
)
def test_a_basis_with_row_names(folder, text):
    A, basis = distribute(sp.csr_matrix([[1.0, -1], [-1, 1]])), written(folder, "basis.csv", text)
    found = mp.diag(A, "inv", nullspace=basis, combinations=np.array([[1.0, -1]]))
    assert found.value == pytest.approx(1)


@constrained
def test_the_variance_of_a_constraint_is_not_negative():
    parts = [shifted_laplacian(mesh(12, np.random.default_rng(seed)), 0.0) for seed in range(30)]
    A, sums = distribute(sp.block_diag(parts, "csr")), sp.kron(sp.eye(30), np.full((1, 12), 0.1))
    result = mp.diag(A, "inv", nullspace="constant", combinations=sums, atol=1e-9, method="direct")
    variances = whole(result.vector).real
    assert np.all((variances >= 0) & (variances <= whole(result.entry_errors).real))


@pytest.mark.parametrize("method", ["direct", "probing"])
@pytest.mark.parametrize("basis", [False, True])
@pytest.mark.ranks(1, 2, 3)
def test_a_resistance_between_components_is_warned_of(method, basis):
    triangle = 3 * np.eye(3) - 1
    A, nodes = distribute(sp.block_diag([triangle, triangle])), np.eye(6)
    options = {"nullspace": np.kron(np.eye(2), np.ones((3, 1))) if basis else "constant", "method": method}
    within = np.array([nodes[0] - nodes[2], nodes[4] - nodes[5]])
    result = mp.diag(A, "inv", combinations=within, **options)
    assert whole(result.vector).real == pytest.approx(2 / 3) and "orthogonal" not in str(result.notes)
    with pytest.warns(mp.AccuracyWarning, match="1 of the combinations is not orthogonal"):
        mp.diag(A, "inv", combinations=np.vstack([within, nodes[1] - nodes[3]]), **options)
