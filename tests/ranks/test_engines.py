"""Fixed-distance runs: the engines, the groups, and the edge cases."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, mesh, shifted_laplacian
from truth import SCALARS, WORLD, dense_function, distribute, first_fit, need_complex, random_matrix, whole

import mpiprobe as mp
from mpiprobe.parallel import exchange, ordering

pytestmark = pytest.mark.usefixtures("probing")
engines = pytest.mark.parametrize("engine", ["mfn", "block"])


def arnoldi(dense, vector, steps, f):
    basis = [vector / np.linalg.norm(vector)]
    while len(basis) < steps:
        basis = list(np.linalg.qr(np.array([*basis, dense @ basis[-1]]).T)[0].T)
    V = np.array(basis).T
    H = V.conj().T @ dense @ V
    if np.array_equal(dense, dense.conj().T):
        H = (H + H.conj().T) / 2
    return V @ dense_function(sp.csr_matrix(H), f) @ V.conj().T @ vector


def probed_diagonal(matrix, labels, steps, f):
    return sum((labels == c) * arnoldi(matrix.toarray(), 1.0 * (labels == c), steps, f) for c in set(labels))


@pytest.mark.ranks(1, 2)
@engines
@pytest.mark.parametrize("f", [*SCALARS, np.cos])
def test_every_function_is_plain_arnoldi(engine, f):
    matrix = random_matrix(70, 0)
    labels = first_fit(matrix, 2)
    truth, options = (
        probed_diagonal(matrix, labels, 3, f),
        {"distance": 2, "coloring": labels, "engine": engine},
    )
    result = mp.trace(distribute(matrix), f, **options)
    assert result.value == pytest.approx(truth.sum(), rel=1e-11)
    assert result.steps == 3
    assert 2 * result.colors < result.matvecs <= 3 * result.colors
    assert whole(mp.diag(distribute(matrix), f, **options).vector) == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(
    "signs",
    [pytest.param(False, marks=pytest.mark.ranks(2, 3)), pytest.param(True, marks=pytest.mark.ranks(2, 4))],
)
def test_groups_and_engines_agree_with_one_rank(signs):
    matrix = shifted_laplacian(mesh(300, np.random.default_rng(0)), 0.5)
    options = {"distance": 2, "steps": 7, "coloring": first_fit(matrix, 4), "signs": signs, "seed": 5}
    alone, sparse = mp.logdet(matrix, **options), whole(mp.approx(matrix, "inv", **options).matrix)
    A = distribute(matrix)
    for engine in ("mfn", "block"):
        for size in range(1, WORLD.size + 1):
            result = mp.logdet(A, engine=engine, group_size=size, **options)
            assert (result.value, result.group_size) == (pytest.approx(alone.value, rel=1e-12), size)
            assert (
                abs(
                    whole(mp.approx(A, "inv", engine=engine, group_size=size, **options).matrix) - sparse
                ).max()
                < 1e-12
            )


@engines
@pytest.mark.parametrize(
    ("matrix", "truth"),
    [
        (sp.diags([3.0]), np.log(3)),
        (sp.csr_matrix([[2.0, 1], [1, 2]]), np.log(3)),
        (sp.eye(40), 0),
        (2 * sp.eye(40), 40 * np.log(2)),
        (sp.diags([1.0, 2, 3, 4] * 5), 5 * np.log(24)),
        (sp.block_diag([[[2.0, 1], [1, 2]]] * 9), 9 * np.log(3)),
        (2e-6 * sp.eye(512), 512 * np.log(2e-6)),
        (1e-200 * sp.diags([1.0, 2, 3]), np.log(6) - 600 * np.log(10)),
        (1e200 * sp.diags([1.0, 2, 3]), np.log(6) + 600 * np.log(10)),
    ],
)
@pytest.mark.ranks(1, 3)
def test_breakdown(engine, matrix, truth):
    for options in ({"distance": 3}, {"distance": 3, "group_size": WORLD.size}, {"rtol": 1e-10}):
        result = mp.logdet(distribute(matrix), engine=engine, **options)
        assert result.value == pytest.approx(truth, rel=1e-10, abs=1e-12)
        assert result.converged is not False


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("steps", [1, 2, 3, 6])
@pytest.mark.parametrize("f", ["log", "inv", "exp", "sqrt"])
def test_non_hermitian(f, steps):
    matrix = random_matrix(50, 3, hermitian=False)
    labels = np.arange(50) % 13
    result = mp.trace(distribute(matrix), f, distance=2, steps=steps, coloring=labels)
    assert not result.hermitian
    assert result.value == pytest.approx(probed_diagonal(matrix, labels, steps, f).sum().real, rel=1e-10)


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@pytest.mark.parametrize(("hermitian", "engine"), [(True, "mfn"), (True, "block"), (False, "mfn")])
def test_complex(hermitian, engine):
    need_complex()
    matrix = random_matrix(18, 4, hermitian, is_complex=True)
    A, truth, options = (
        distribute(matrix),
        dense_function(matrix, "log"),
        {"engine": engine, "group_size": WORLD.size},
    )
    result = mp.logdet(A, distance=18, steps=18, **options)
    assert complex(result) == pytest.approx(truth.trace(), rel=1e-10)
    assert (result.value_imag is None) == hermitian
    assert whole(mp.diag(A, "log", rtol=1e-9, **options).vector) == pytest.approx(truth.diagonal(), abs=1e-7)
    result = mp.approx(A, "log", distance=6, steps=18, **options)
    assert np.linalg.norm(whole(result.matrix) - truth) < min(0.02, result.error)
    assert complex(mp.logdet(A, method="direct")).real == pytest.approx(truth.trace().real, rel=1e-12)
    assert np.exp(1j * complex(mp.logdet(A, method="direct")).imag) == pytest.approx(
        np.exp(1j * truth.trace().imag)
    )


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@engines
def test_a_complex_function_of_a_real_matrix(engine):
    matrix = random_matrix(40, 5)
    truth = np.linalg.inv(matrix.toarray() - (3 + 2j) * np.eye(40))
    result = mp.trace(distribute(matrix), "resolvent:z=3+2j", rtol=1e-8, engine=engine)
    assert complex(result) == pytest.approx(truth.trace(), rel=1e-7)
    need_complex()
    result = mp.diag(distribute(matrix), "resolvent:z=3+2j", rtol=1e-8, engine=engine)
    assert whole(result.vector) == pytest.approx(truth.diagonal(), rel=1e-6)


@pytest.mark.ranks(1, 2)
def test_long_runs_keep_to_arnoldi():
    matrix = sp.diags(np.geomspace(1, 1e6, 60)) + 0.1 * lattice(60)
    values = [
        mp.logdet(distribute(matrix), distance=1, steps=25, engine=engine).value
        for engine in ("mfn", "block")
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-10)


@pytest.mark.parametrize("gather_limit", [10**9, 0])
@pytest.mark.ranks(1, 3)
def test_a_scattered_matrix_keeps_its_row_order(monkeypatch, gather_limit):
    monkeypatch.setattr(ordering, "IN_CACHE_ROWS", 10)
    monkeypatch.setattr(ordering, "GATHER_ENTRIES", gather_limit)
    monkeypatch.setattr(exchange, "MESSAGE_BYTES", 1000)  # as messages over 2³¹ bytes are cut
    matrix = shifted_laplacian(mesh(400, np.random.default_rng(1)), 2)
    result = mp.diag(distribute(matrix), "inv", rtol=1e-7, coloring="greedy", group_size=WORLD.size)
    assert whole(result.vector) == pytest.approx(dense_function(matrix, "inv").diagonal(), rel=1e-5)


@pytest.mark.ranks(1, 3)
@engines
@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (lattice(30) + sp.eye(30), {}, "outside the domain of log"),
        (sp.diags([1.0] * 29 + [-1]), {}, "indefinite"),
        (sp.diags([1.0] * 29 + [np.nan]), {}, r"nan at \(29, 29\)"),
        (sp.diags([np.inf] + [1.0] * 29), {}, "finite"),
        (shifted_laplacian(lattice(6, 5), 0), {}, "singular"),
        (sp.eye(30), {"distance": -1}, "distance"),
        (sp.eye(30), {"rtol": 1e-3}, "not for both"),
        (sp.eye(30), {"group_size": 9}, "group size"),
        (lattice(30) + 4 * sp.eye(30), {"spectrum": (3.9, 4.1)}, "spectrum 3.9:4.1 is wrong"),
    ],
)
def test_refusals_reach_every_rank(engine, matrix, options, cause):
    with pytest.raises(mp.InputError, match=cause):
        mp.logdet(distribute(matrix), **{"distance": 3, "engine": engine, **options})


def test_a_callable_that_fails_on_one_rank():
    def fussy(x):
        if WORLD.rank == WORLD.size - 1:
            raise ZeroDivisionError("here")
        return x

    with pytest.raises(mp.InputError, match="fussy failed"):
        mp.trace(distribute(random_matrix(40, 0)), fussy, distance=2)


@pytest.mark.ranks(1)
def test_block_refuses_a_non_hermitian_matrix():
    with pytest.raises(mp.InputError, match="Hermitian"):
        mp.logdet(distribute(random_matrix(20, 0, hermitian=False)), distance=1, engine="block")
