"""Log-determinants with an incomplete Cholesky factor."""

import math
import os
import pickle
import signal
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import lattice, shifted_laplacian
from mpi4py import MPI
from truth import WORLD, distribute, plan_of, whole

import mpiprobe as mp
from mpiprobe.estimators import columns
from mpiprobe.factors.incomplete import factor
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.elimination import TooLarge
from mpiprobe.factors.incomplete.factor import Breakdown, IncompleteFactor, Settings
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.parallel import ordering, petsc
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.transforms import Normalize

FAMILIES = (
    "poisson(11)",
    "matern3d(10)",
    "spacetime(14, 6)",
    "rough3d(11)",
    "elastic(7)",
    "crossed(900, 100)",
)


def logdet(matrix):
    sign, value = np.linalg.slogdet(matrix.toarray())
    assert sign > 0
    return value


@cache
def case(name):
    matrix = hard.build(name)
    return matrix, logdet(matrix)


def normalized(matrix):
    scales = sp.diags(matrix.diagonal() ** -0.5)
    return (scales @ matrix @ scales).tocsr()


def factor_of(matrix, settings, bits=None):
    return IncompleteFactor(
        Arrangement(petsc.to_rows(distribute(matrix), WORLD), settings.parts), settings, bits=bits
    )


def dense_g(made):
    """G, with its rows and columns in the matrix's order."""
    parts = WORLD.allgather((made.ids, made.apply(np.eye(made.n)[made.ids])))
    ids, rows = map(np.concatenate, zip(*parts, strict=True))
    return rows[np.argsort(ids)]


def assert_covers(result, truth, atol):
    assert result.preconditioner == "cholesky"
    assert result.converged
    assert abs(result.value - truth) <= 2 * result.error <= 2 * atol


@pytest.mark.parametrize("parts", [1, 2, 5])
def test_the_offset_is_exact_however_rough_the_factor(parts):
    matrix = normalized(hard.build("matern3d(7)"))
    made = factor_of(matrix, Settings(3e-2, parts))
    g = dense_g(made)
    rest = np.linalg.slogdet(g @ matrix @ g.T)[1]
    assert abs(rest) > 0.1
    assert made.offset + rest == pytest.approx(logdet(matrix), abs=1e-9)
    x = np.random.default_rng(0).normal(size=(made.n, 3))
    assert made.apply_transpose(x[made.ids]) == pytest.approx((g.T @ x)[made.ids], abs=1e-10)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("bits", vector_bits())
@pytest.mark.parametrize("single", [True, False])
def test_every_kernel_gives_the_whole_factor_if_nothing_is_dropped(monkeypatch, bits, single):
    monkeypatch.setattr(factor, "SINGLE_TOLERANCE", 0.0 if single else 1.0)
    monkeypatch.setattr(factor, "SINGLE_ROUNDING", 1e-20)
    matrix = normalized(hard.build("elastic(5)"))
    made = factor_of(matrix, Settings(1e-12), bits)
    g = dense_g(made)
    assert (made.rescue_level, made.elimination.dtype == np.float32) == (0, single)
    assert g @ matrix @ g.T == pytest.approx(np.eye(made.n), abs=1e-5)


@pytest.mark.ranks(2, 3)
def test_a_factor_does_not_depend_on_the_ranks():
    matrix, settings = normalized(case("rough3d(11)")[0]), Settings(1e-3, 4)
    alone = WORLD.Split(WORLD.rank)
    A = distribute(matrix, alone)
    expected = IncompleteFactor(Arrangement(petsc.to_rows(A, alone), 4), settings)
    expected = expected.offset, expected.fingerprint()
    A.destroy()
    alone.Free()
    made = factor_of(matrix, settings)
    assert (made.offset, made.fingerprint()) == expected


@pytest.mark.ranks(1)
def test_many_parts_keep_the_quality_of_one():
    matrix = normalized(hard.build("matern3d(20)"))
    one, many = (factor_of(matrix, Settings(1e-3, parts)) for parts in (1, 4))
    assert many.measures.variance * many.entries < 3 * one.measures.variance * one.entries


@pytest.mark.ranks(1, 2)
def test_a_breakdown_is_survived():
    matrix = normalized(hard.build("spacetime(12, 6, rho=0.999, reach=60)"))
    made = factor_of(matrix, Settings(3e-2, WORLD.size))
    g = dense_g(made)
    assert made.rescue_level > 0
    assert made.offset + np.linalg.slogdet(g @ matrix @ g.T)[1] == pytest.approx(logdet(matrix), abs=1e-4)


@pytest.mark.ranks(1)
def test_a_tiny_pivot_gets_double_precision():
    matrix = sp.block_diag([[[1, 1 - 1e-9], [1 - 1e-9, 1]]] * 20, "csr")
    made = factor_of(matrix, Settings(1e-3))
    assert made.rescue_level == 0
    assert made.offset == pytest.approx(20 * math.log(2e-9), abs=1e-4)


def test_all_ranks_learn_that_a_part_failed():
    matrix = normalized(case("poisson(11)")[0])
    with pytest.raises(TooLarge):
        factor_of(matrix, Settings(1e-4, WORLD.size, most_bytes=1e4))
    with pytest.raises(Breakdown):
        factor_of(sp.block_diag([matrix, [[1, 2], [2, 1]]]), Settings(1e-3, WORLD.size))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", FAMILIES)
def test_against_dense_answers(name):
    matrix, truth = case(name)
    result = mp.logdet(distribute(matrix), atol=0.5, preconditioner="cholesky", group_size=WORLD.size)
    assert_covers(result, truth, 0.5)


@pytest.mark.ranks(1)
def test_the_estimate_is_unbiased():
    coarse = plan_of(Normalize(), Cholesky(1e-2, WORLD.size, most_bytes=1e7))
    matrix, truth = case("matern3d(10)")
    A = distribute(matrix)
    runs = [mp.logdet(A, atol=3, method=coarse, seed=seed) for seed in range(30)]
    misses = np.array([run.value - truth for run in runs])
    assert misses.std() > 0.1
    assert abs(misses.mean()) < 3 * misses.std() / math.sqrt(len(runs))
    assert np.sum(np.abs(misses) > [run.error for run in runs]) <= 3


@pytest.mark.ranks(1)
def test_an_eigenvalue_that_the_first_vectors_miss():
    """With this seed, 19 vectors in a row are nearly orthogonal to the one eigenvector that matters."""
    matrix, truth = case("rough3d(14)")
    assert_covers(mp.logdet(distribute(matrix), atol=1.65, preconditioner="cholesky", seed=86), truth, 1.65)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("size", [1, 2])
def test_groups_smaller_than_the_job(size):
    matrix, truth = case("matern3d(10)")
    result = mp.logdet(distribute(matrix), atol=0.5, preconditioner="cholesky", group_size=size)
    assert result.group_size == size
    assert_covers(result, truth, 0.5)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("n", [1, 2, 9])
def test_fewer_rows_than_a_panel_or_the_ranks(n):
    matrix = hard.ar1(n, 0.99)
    result = mp.logdet(distribute(matrix), atol=1e-6, preconditioner="cholesky", group_size=3)
    assert_covers(result, logdet(matrix), 1e-6)


@pytest.mark.ranks(1, 2)
def test_shuffled_rows_cost_no_more(monkeypatch):
    monkeypatch.setattr(ordering, "IN_CACHE_ROWS", 0)
    matrix, truth = case("matern3d(14)")
    options = {"atol": 0.5, "method": "probing", "group_size": WORLD.size}
    given, shuffled = (mp.logdet(distribute(rows), **options) for rows in (matrix, hard.shuffled(matrix)))
    assert_covers(shuffled, truth, 0.5)
    assert shuffled.matvecs < 2 * given.matvecs


@pytest.mark.ranks(1, 2)
def test_a_pseudo_determinant():
    matrix = sp.block_diag([hard.rough3d(9, shift=0), hard.rough3d(6, shift=0, seed=1)], "csr")
    options = {"nullspace": "constant", "preconditioner": "cholesky", "group_size": WORLD.size}
    truth = np.log(np.linalg.eigvalsh(matrix.toarray())[2:]).sum()
    assert_covers(mp.logdet(distribute(matrix), atol=0.3, **options), truth, 0.3)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("margin", "cause"), [(-1e-3, "indefinite"), (-1e-6, "indefinite"), (0, "singular")])
def test_a_factor_proves_nothing_about_the_matrix(margin, cause):
    side = 12
    matrix = hard.poisson(side, margin - 12 * math.sin(math.pi / (2 * side + 2)) ** 2)
    factor_of(normalized(matrix), Settings(1e-2, WORLD.size))
    coarse = plan_of(Normalize(), Cholesky(1e-2, WORLD.size, most_bytes=1e7))
    with pytest.raises(mp.InputError, match=f"the matrix is {cause}"):
        mp.logdet(distribute(matrix), method=coarse, group_size=WORLD.size)


@pytest.mark.ranks(1)
def test_a_well_conditioned_matrix_pays_nothing():
    A = distribute(shifted_laplacian(lattice(60, 60), 1.0))
    chosen, plain = (mp.logdet(A, method="probing", preconditioner=name) for name in ("auto", "diagonal"))
    assert (chosen.preconditioner, chosen.matvecs, chosen.value) == ("diagonal", plain.matvecs, plain.value)


@pytest.mark.ranks(1)
def test_an_ill_conditioned_matrix_gains():
    A = distribute(case("matern3d(14)")[0])
    chosen, plain = (mp.logdet(A, atol=3, method="probing", preconditioner=p) for p in ("auto", "diagonal"))
    assert chosen.preconditioner == "cholesky"
    assert 10 * chosen.matvecs < plain.matvecs


def logdet_without_cancellation(matrix):
    """Of a diagonally dominant M-matrix. Each pivot is a sum of weights (Grassmann, Taksar and Heyman)."""
    weights, total = -matrix.toarray(), 0.0
    excess = -np.array([math.fsum(row) for row in weights])
    for k in range(len(excess)):
        links = weights[k, k + 1 :]
        pivot = links.sum() + excess[k]
        weights[k + 1 :, k + 1 :] += np.outer(links, links / pivot)
        excess[k + 1 :] += links * excess[k] / pivot
        total += math.log(pivot)
    return total


@pytest.mark.ranks(1)
@pytest.mark.filterwarnings("ignore::mpiprobe.AccuracyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_error_covers_rounding(seed):
    links = sp.triu(lattice(12, 12), format="csr")
    links.data = np.exp(10 * np.random.default_rng(seed).normal(size=links.nnz))
    matrix = shifted_laplacian(links + links.T, 1.0)
    result = mp.logdet(distribute(matrix), rtol=1e-14, preconditioner="cholesky")
    miss = abs(result.value - logdet_without_cancellation(matrix))
    assert result.sampling_error + result.truncation_error < miss <= result.error < 0.1


@pytest.mark.ranks(1)
@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        (sp.eye(9) + sp.eye(9, k=1) / 2, {}, "real symmetric"),
        (sp.eye(9), {"engine": "mfn"}, "block engine"),
        (sp.eye(9), {"distance": 2}, "fixed distance"),
        (sp.eye(9), {"method": "direct"}, "no preconditioner"),
    ],
)
def test_a_factor_that_cannot_be_had_is_refused(matrix, options, words):
    with pytest.raises(mp.InputError, match=words):
        mp.logdet(distribute(matrix), preconditioner="cholesky", **options)


@pytest.mark.ranks(1, 2)
def test_with_a_coloring_the_estimate_is_smooth():
    prior, eye = hard.matern_prior((10, 10, 10), 15), sp.eye(1000)
    fixed = {"signs": True, "preconditioner": "cholesky", "group_size": WORLD.size}

    def miss(t, coloring):
        matrix = prior + 0.01 * t * eye
        result = mp.logdet(distribute(matrix), coloring=coloring, **fixed)
        assert result.preconditioner == "cholesky" and abs(result.value - logdet(matrix)) <= 2 * result.error
        return result.value - logdet(matrix)

    def coloring():
        return mp.color(distribute(prior), 1)

    kept, values = coloring(), np.linspace(1, 1.5, 7)
    misses = [miss(t, kept) for t in values]
    assert np.abs(misses).max() < 0.5
    assert miss(values[0], kept) == misses[0]
    roughness = np.abs(np.diff(misses, 4)).max()
    assert 30 * roughness < np.abs(np.diff([miss(t, coloring()) for t in values], 4)).max()


@pytest.mark.ranks(1, 2)
def test_a_stale_pattern_is_replaced_and_the_gradient_has_the_factor_too():
    matrix, truth = case("matern3d(10)")
    A = distribute(matrix)
    fixed = {"coloring": mp.color(A, 1), "signs": True, "preconditioner": "cholesky"}
    mp.logdet(eye := distribute(sp.eye(1000)), **fixed)
    results = [mp.logdet(A, seed=seed, **fixed) for seed in (0, 1, 0)]
    assert ["stale" in " ".join(result.notes) for result in results] == [True, False, False]
    assert results[0].value == results[2].value != results[1].value
    assert all(abs(result.value - truth) <= 2 * result.error < 1 for result in results)
    slope = mp.logdet_gradient(A, [eye], **fixed)
    assert (
        abs(slope.values - np.linalg.inv(matrix.toarray()).trace()) <= 2 * slope.errors < 0.1 * slope.values
    )
    below, above = (mp.logdet(A, shift=shift, **fixed).value for shift in (-1e-4, 1e-4))
    assert (above - below) / 2e-4 == pytest.approx(slope.values[0], rel=1e-3)
    assert pickle.loads(pickle.dumps(fixed["coloring"])).colors == fixed["coloring"].colors
    with pytest.raises(mp.InputError, match="definite"):
        mp.logdet(A, shift=-0.1, **fixed)


@pytest.mark.parametrize("options", [{"preconditioner": "cholesky"}, {}])
@pytest.mark.ranks(1, 2)
def test_a_sample_has_the_inverse_as_its_covariance(monkeypatch, options):
    """x = Mz for a fixed M, and if MᵀAM = I, then xᵀAx′ = zᵀz′ for any two draws."""
    monkeypatch.setattr(columns, "MOST_STEPS", 60)
    matrix = case("rough3d(11)")[0]
    x, z = (
        np.array([whole(mp.sample(A, seed=seed, **options)) for seed in range(3)])
        for A in (distribute(matrix), distribute(sp.eye(matrix.shape[0]) * 1.0))
    )
    assert x @ matrix @ x.T == pytest.approx(z @ z.T, abs=1e-4)


@pytest.mark.ranks(1)
def test_a_refused_sample_names_its_own_function():
    sums = sp.diags([1.0, 1.0], [0, 1], shape=(29, 30))
    indefinite = sp.kronsum(sums.T @ sums, sums.T @ sums) - 1e-9 * sp.eye(900)
    with pytest.raises(mp.InputError, match=r"indefinite.*invsqrt"):
        mp.sample(distribute(indefinite), preconditioner="cholesky")


@pytest.mark.ranks(1, 2)
def test_a_sweep_gives_each_hard_value_a_factor():
    matrix, values = hard.rough3d(8, shift=0), [-1e-2, 0, 1e-3, 1e3]
    swept = mp.sweep(distribute(matrix), values, atol=0.3, preconditioner="cholesky")
    assert [row["status"] for row in swept.rows] == ["indefinite", "singular", "ok", "ok"]
    assert any("3 of the values were" in note for note in swept.notes)
    eigenvalues = np.linalg.eigvalsh(matrix.toarray())
    for row in swept.rows[2:]:
        assert abs(row["value"] - np.log(eigenvalues + row["t"]).sum()) <= 2 * row["error"] <= 0.6
        assert abs(row["derivative"] - np.sum(1 / (eigenvalues + row["t"]))) <= 2 * row["derivative_error"]


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("first_alone", [False, True])
def test_a_checkpoint_resumes_on_other_ranks(folder, first_alone):
    matrix, truth = case("matern3d(14)")
    options = {"atol": 0.3, "preconditioner": "cholesky"}

    def stop_halfway(what, done, total):
        if what.startswith("probing") and done > 16:
            os.kill(os.getpid(), signal.SIGUSR1)

    def run(alone, **more):
        comm, result = MPI.COMM_SELF if alone else WORLD, None
        if not alone or WORLD.rank == 0:
            with suppress(mp.Stopped):
                result = mp.logdet(distribute(matrix, comm), group_size=comm.size, **options, **more)
        return WORLD.bcast(result)

    straight = run(first_alone)
    assert run(first_alone, checkpoint=folder, progress=stop_halfway) is None
    resumed = run(not first_alone, checkpoint=folder)
    assert [note for note in resumed.notes if "checkpoint" in note] == [
        f"resumed from the checkpoint in {folder}"
    ]
    assert resumed.value == pytest.approx(straight.value, rel=1e-7)
    assert resumed.matvecs < straight.matvecs
    assert_covers(resumed, truth, 0.3)


@pytest.mark.ranks(1)
def test_a_loose_tolerance_does_not_drown_in_the_rounding_of_a_rough_factor():
    n, shift, rng = 600, 2.0**-33, np.random.default_rng(0)
    rows = np.repeat(np.arange(n - 5), 4)
    columns = (rows + np.tile([0, 1, 7, 30], n - 5)) % n
    root = sp.csr_matrix((rng.choice([-3.0, -2, -1, 1, 2, 3], len(rows)), (rows, columns)), (n, n))
    result = mp.logdet(root.T @ root + shift * sp.eye(n), atol=3, method="probing")
    truth = np.log(np.linalg.svd(root.toarray(), compute_uv=False) ** 2 + shift).sum()
    assert result.converged
    assert abs(result.value - truth) <= 1.5 * result.error
