"""Matrices that are known only by their products, against dense answers."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import lattice, shifted_laplacian
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import SCALARS, WORLD, dense_function, distribute, whole

import mpiprobe as mp
from mpiprobe.parallel import petsc

GRID = shifted_laplacian(lattice(30, 25), 1.0)
N = GRID.shape[0]
pytestmark = pytest.mark.ranks(1, 2)
alone = pytest.mark.ranks(1)


class Products:
    """The context of a shell Mat. It multiplies by a stored one, which the library cannot see."""

    def __init__(self, stored):
        self.stored = stored

    def mult(self, _, x, y):
        self.stored.mult(x, y)


def shell(matrix, **layout):
    stored = distribute(matrix, **layout)
    operator = petsc.start(WORLD)[0].Mat().createPython(stored.getSizes(), Products(stored), comm=WORLD)
    operator.setUp()
    return operator


@cache
def sparse_plus_low_rank():
    """An ill-conditioned sparse matrix with rows in different units, and that with a term of rank 3."""
    rng, sparse = np.random.default_rng(0), hard.build("matern3d(7)")
    units = sp.diags(10 ** rng.uniform(-2, 2, 343))
    sparse, columns = (units @ sparse @ units).tocsr(), units @ rng.normal(size=(343, 3)) / 5
    return sparse, sparse.toarray() + columns @ columns.T


def assert_covers(result, truth):
    assert result.converged and result.method == "probing"
    assert abs(result.value - truth) <= 1.5 * result.error


@alone
@pytest.mark.parametrize("f", ["log", "inv", "sqrt", "exp"])
def test_without_near_there_is_one_color_and_no_factor(f):
    result = mp.trace(aslinearoperator(GRID), f, rtol=0.02, ranks=1)
    assert (result.colors, result.preconditioner, result.nonzeros) == (1, "none", 0)
    assert_covers(result, SCALARS[f](np.linalg.eigvalsh(GRID.toarray())).sum())


@alone
def test_the_graph_of_near_saves_products():
    operator, truth = aslinearoperator(GRID), np.linalg.slogdet(GRID.toarray())[1]
    plain, colored = (
        mp.logdet(operator, rtol=5e-4, near=near, preconditioner="none") for near in (None, GRID)
    )
    assert_covers(plain, truth)
    assert_covers(colored, truth)
    assert 1 < colored.colors < N and 2 * colored.matvecs < plain.matvecs


def test_a_shell_mat_in_an_uneven_layout():
    counts = [N - 10 * (WORLD.size == 3), *[0, 10][: WORLD.size - 1]]
    truth = dense_function(GRID + sp.eye(N), "inv").diagonal()
    for near in (None, GRID, distribute(GRID)):
        result = mp.diag(shell(GRID, counts=counts), "inv", entry_rtol=0.3, near=near, shift=1.0)
        assert result.vector.getLocalSize() == counts[WORLD.rank]
        assert np.mean(abs(whole(result.vector) - truth) <= whole(result.entry_errors).real) >= 0.93


def test_the_factor_of_near_preconditions():
    sparse, dense = sparse_plus_low_rank()
    operator, inverse = shell(dense), np.linalg.inv(dense)
    result = mp.logdet(operator, atol=1.5, near=distribute(sparse))
    assert result.preconditioner == "cholesky" and result.steps <= 20
    assert_covers(result, np.linalg.slogdet(dense)[1])
    assert abs(result.value - np.linalg.slogdet(sparse.toarray())[1]) > 3 * result.error
    result = mp.diag(operator, "inv", entry_rtol=0.3, near=sparse, preconditioner="cholesky")
    assert np.mean(abs(whole(result.vector) - inverse.diagonal()) <= whole(result.entry_errors).real) >= 0.93


@alone
@pytest.mark.parametrize("near", [100 * GRID, sp.eye(N), -GRID, GRID - 2 * sp.eye(N), sp.csr_matrix((N, N))])
def test_a_poor_near_costs_only_time(near):
    matrix = GRID - 0.98 * sp.eye(N)
    truth = np.linalg.slogdet(matrix.toarray())[1]
    assert_covers(mp.logdet(aslinearoperator(matrix), atol=2, near=near), truth)


@alone
def test_combinations():
    rows = sp.eye(20, N) - sp.eye(20, N, k=1)
    result = mp.diag(aslinearoperator(GRID), "inv", combinations=rows, entry_rtol=0.01)
    assert result.to_numpy() == pytest.approx(
        (rows @ dense_function(GRID, "inv") @ rows.T).diagonal(), rel=0.01
    )


@alone
def test_matmat_is_used_if_there_is_one_and_every_product_is_counted():
    weights, shapes = np.linspace(1, 2, N), []

    def matvec(x):
        shapes.append(x.shape)
        x *= weights  # wrong for a column of two axes, and it spoils its argument
        return x

    def matmat(block):
        shapes.append(block.shape)
        return weights[:, None] * block

    result = mp.logdet(2 * LinearOperator((N, N), matvec, dtype=float))
    assert shapes == [(N,)] * result.matvecs
    assert_covers(result, np.log(2 * weights).sum())
    shapes.clear()
    result = mp.logdet(LinearOperator((N, N), matvec, matmat=matmat, dtype=float))
    assert sum(width for _, width in shapes) == result.matvecs > 3 * len(shapes)


@alone
def test_the_error_covers_products_in_single_precision():
    matrix = shifted_laplacian(lattice(8, 8), 2.0**-10)
    single = matrix.astype(np.float32)
    operator = LinearOperator(matrix.shape, lambda x: single @ x.astype(np.float32), dtype=np.float32)
    with pytest.warns(mp.AccuracyWarning, match="rounding"):
        result = mp.logdet(operator, rtol=1e-12, coloring=np.arange(64))
    assert 1e-9 < abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) <= result.error < 1


@alone
@pytest.mark.parametrize("scale", [0.0, 1e-150, 1e150])
@pytest.mark.parametrize("n", [1, 40])
def test_any_scale_and_size(n, scale):
    matrix = scale * GRID[:n, :n]
    result = mp.trace(aslinearoperator(matrix), "sqrt", rtol=1e-6)
    assert result.value == pytest.approx(np.sqrt(np.linalg.eigvalsh(matrix.toarray())).sum(), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (GRID + sp.csr_matrix(([0.01], ([N - 1], [0])), (N, N)), "not symmetric"),
        (GRID - 1.001 * sp.eye(N), "indefinite"),
        pytest.param(GRID - sp.eye(N), "singular", marks=alone),
        (GRID + sp.csr_matrix(([np.nan], ([N - 1], [N - 1])), (N, N)), "NaN"),
    ],
)
def test_a_wrong_operator_is_refused_though_near_is_sound(matrix, words):
    for options in ({}, {"near": GRID}, {"near": GRID, "preconditioner": "cholesky"}):
        with pytest.raises(mp.InputError, match=words):
            mp.logdet(shell(matrix), **options)


@alone
@pytest.mark.parametrize(
    ("operator", "options", "words"),
    [
        (GRID, {"near": GRID}, "goes with an operator"),
        (aslinearoperator(GRID[:5]), {}, "5 x 750"),
        (aslinearoperator(1j * GRID), {}, "must be real"),
        (LinearOperator((N, N), lambda x: x + 1), {}, "not linear"),
        *[
            (aslinearoperator(GRID), options, words)
            for options, words in [
                ({"distance": 2}, "fixed distance needs a matrix's entries"),
                ({"method": "direct"}, "entries"),
                ({"engine": "mfn"}, "entries"),
                ({"nullspace": "constant"}, "entries"),
                ({"checkpoint": "unused"}, "entries"),
                ({"ranks": 2}, "entries"),
                ({"preconditioner": "cholesky"}, "as near"),
                ({"spectrum": (5.5, 9)}, "spectrum 5.5:9 is wrong"),
                ({"near": GRID[:5, :5]}, "shape"),
                ({"near": sp.triu(GRID)}, "symmetric"),
                ({"near": aslinearoperator(GRID)}, "with entries"),
                (
                    {"near": GRID - 2 * sp.eye(N), "preconditioner": "cholesky"},
                    "near to be positive definite",
                ),
            ]
        ],
    ],
)
def test_what_cannot_be_done_is_refused(operator, options, words):
    with pytest.raises(mp.InputError, match=words):
        mp.logdet(operator, **options)


@alone
def test_other_functions_say_which_take_an_operator():
    for operator in (aslinearoperator(GRID), shell(GRID)):
        for call in (mp.sample, mp.plan, lambda A: mp.approx(A, "inv"), lambda A: mp.sweep(A, [1.0])):
            with pytest.raises(mp.InputError, match=r"logdet, trace.* diag"):
                call(operator)


@alone
def test_an_overflow_names_the_shift():
    with pytest.raises(mp.InputError, match=r"shift=-89\d"):
        mp.trace(aslinearoperator(100 * GRID), "exp")
