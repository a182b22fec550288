"""Matrices that look singular or hopeless and are not, and those that are."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from truth import dense_function, distribute, whole

import mpiprobe as mp

pytestmark = [
    pytest.mark.ranks(1, 2),
    pytest.mark.filterwarnings("error::mpiprobe.AccuracyWarning"),
    pytest.mark.usefixtures("probing"),
]


def grid(side, weights=None):
    """The Laplacian of a square grid."""
    path = sp.eye(side, k=1)
    upper = sp.kronsum(path, path).tocsr()
    if weights is not None:
        upper.data = weights(upper.nnz)
    return laplacian(upper + upper.T).tocsr()


def clamped(penalty, side=16):
    """A membrane with every 9th node held by a penalty."""
    return (grid(side) + sp.diags(np.where(np.arange(side**2) % 9, 0.3, penalty))).tocsr()


def inverse(matrix):
    """Scaled first, so that its accuracy does not depend on the diagonal."""
    factors = np.outer(*[abs(matrix.diagonal()) ** -0.5] * 2)
    return np.linalg.inv(matrix.toarray() * factors) * factors


@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_approx_of_the_inverse_takes_penalty_rows(penalty):
    matrix = clamped(penalty)
    result = mp.approx(distribute(matrix), "inv", rtol=1e-3, hermitian=True)
    found, truth = whole(result.matrix).toarray(), inverse(matrix)
    assert result.converged and result.value == pytest.approx(np.linalg.norm(found))
    assert np.linalg.norm(found - truth) <= result.error
    assert found.diagonal() == pytest.approx(truth.diagonal(), rel=1e-2, abs=0)


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("f", "target"), [("log", "trace"), ("inv", "diag"), ("inv", "approx")])
def test_plan_takes_penalty_rows(f, target):
    plan = mp.plan(distribute(clamped(1e30)), f, target=target, rtol=0.05)
    assert plan.recommended_distance is not None and plan.rows[0]["steps"] < 60


def test_sample_takes_penalty_rows():
    matrix = clamped(1e30)
    noise = whole(mp.sample(distribute(sp.eye(matrix.shape[0])), seed=3))
    factors = sp.diags(matrix.diagonal() ** -0.5)
    root = factors @ dense_function(
        (factors @ matrix @ factors + factors @ matrix.T @ factors) / 2, "invsqrt"
    )
    assert root @ root.T == pytest.approx(inverse(matrix), abs=1e-12)
    assert whole(mp.sample(distribute(matrix), seed=3)) == pytest.approx(root @ noise, rel=1e-4, abs=0)


@pytest.mark.parametrize(("form", "values"), [("shift", [-1, 0, 2, 1e25]), ("scale", [0, 0.5])])
@pytest.mark.parametrize("method", ["probing", "auto"])
def test_sweep_takes_penalty_rows(form, values, method):
    matrix = clamped(1e30, side=10)
    eye = sp.eye(100)
    sweep = mp.sweep(distribute(matrix), values, form=form, method=method)
    assert sweep.converged
    for row in sweep.rows:
        t = row["t"]
        if t == -1:
            assert row["status"] == "indefinite"
            continue
        member, change = (matrix + t * eye, eye) if form == "shift" else (eye + t * matrix, matrix)
        assert row["value"] == pytest.approx(np.linalg.slogdet(member.toarray())[1], abs=row["error"] + 1e-9)
        assert row["derivative"] == pytest.approx(
            np.trace(change @ inverse(member)), rel=1e-12, abs=row["derivative_error"]
        )
        assert sweep(t) == pytest.approx(row["value"])
    if sweep.method == "probing":
        with pytest.raises(mp.InputError, match="outside the sweep"):
            sweep(0.25)


def saddle_point(repeated=False):
    constraints = sp.eye(20, 64, k=3).tocsr()[[0 if repeated else 19, *range(19)]]
    return sp.bmat([[grid(8) + sp.eye(64), constraints.T], [constraints, None]]).tocsr()


def hopping(sites):
    """A dimerized chain, which has a zero mode if its sites are odd in number."""
    upper = sp.diags(np.resize([1.5, 0.5], sites - 1), 1, (sites, sites))
    return (upper + upper.T).tocsr()


ZERO_DIAGONALS = {
    "swap": sp.csr_matrix([[0.0, 1], [1, 0]]),
    "saddle point": saddle_point(),
    "negated": -saddle_point(),
    "regularized": saddle_point() + 1e-20 * sp.eye(84),
    "hopping": hopping(60),
}


@pytest.mark.parametrize(
    "name",
    [
        "swap",
        "saddle point",
        "hopping",
        pytest.param("negated", marks=pytest.mark.ranks(1)),
        pytest.param("regularized", marks=pytest.mark.ranks(1)),
    ],
)
def test_a_zero_on_the_diagonal_is_no_singularity(name):
    matrix = ZERO_DIAGONALS[name]
    A, truth = distribute(matrix), dense_function(matrix, "inv")
    assert mp.trace(A, "inv", atol=1e-4).value == pytest.approx(np.trace(truth), abs=1e-4)
    assert whole(mp.diag(A, "inv", atol=1e-4).vector) == pytest.approx(truth.diagonal(), abs=1e-4)
    sign = mp.approx(A, "sign", atol=1e-2)
    assert np.linalg.norm(whole(sign.matrix) - dense_function(matrix, "sign")) <= 1e-2
    moved = distribute(matrix - 2 * sp.eye(len(truth)))
    assert mp.trace(moved, "resolvent:z=-2", atol=1e-4).value == pytest.approx(np.trace(truth), abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_inverse_of_a_saddle_point_takes_penalty_rows(sign):
    held = np.isin(np.arange(84), [40, 50, 60])
    truth = np.zeros(84)
    truth[~held] = sign * dense_function(saddle_point()[~held][:, ~held], "inv").diagonal()
    result = mp.diag(distribute(sign * (saddle_point() + sp.diags(1e30 * held))), "inv", atol=1e-4)
    assert whole(result.vector) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("matrix", [saddle_point(repeated=True), hopping(61), sp.diags([0.0, 1, 2, 3])])
@pytest.mark.parametrize("pole", [0, 7])
def test_a_singular_matrix_with_a_zero_on_the_diagonal_is_refused(matrix, pole):
    with pytest.raises(mp.InputError, match="singular"):
        mp.trace(distribute(matrix + pole * sp.eye(matrix.shape[0])), f"resolvent:z={pole}", atol=1e-4)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", range(2))
def test_a_laplacian_is_never_called_indefinite(seed):
    matrix = grid(12, lambda count: 10 ** np.random.default_rng(seed).uniform(-30, 30, count))
    with pytest.raises(mp.InputError, match=r"^the matrix is singular to working precision.*entries from"):
        mp.logdet(distribute(matrix), nullspace="constant")


def stiff_spot(n=900, length=16):
    """A chain whose inverse decays fast, but for a short stretch that a few columns will not meet."""
    links = np.ones(n - 1)
    links[500 : 500 + length] = 2e3
    return (laplacian(sp.diags([links, links], [-1, 1]).tocsr()) + 8 * sp.eye(n)).tocsr()


@pytest.mark.parametrize("f", ["inv", pytest.param("invsqrt", marks=pytest.mark.ranks(1))])
def test_approx_goes_on_while_the_error_falls_slowly(f):
    matrix = stiff_spot()
    result = mp.approx(distribute(matrix), f, seed=1)
    assert result.converged
    assert np.linalg.norm(whole(result.matrix) - dense_function(matrix, f)) <= result.error


@pytest.mark.ranks(1)
def test_approx_stops_when_the_dropped_entries_are_the_error():
    with pytest.warns(mp.AccuracyWarning, match="lower the drop tolerance"):
        result = mp.approx(distribute(stiff_spot(length=0)), "inv", rtol=1e-6, drop=1e-3)
    assert len(result.history) <= 3


@pytest.mark.parametrize("weight", [1e-11, 1e-40])
def test_an_outlier_may_be_the_first_node_of_its_component(weight):
    """A leaf multiplies the weight of every spanning tree by its own."""
    links = -sp.triu(grid(6), 1)
    leaf = sp.bmat([[sp.csr_matrix((1, 1)), weight * sp.eye(1, 36, k=20)], [sp.csr_matrix((36, 1)), links]])
    upper = sp.block_diag([links, leaf, sp.csr_matrix((1, 1)), leaf])
    plain = np.log(np.linalg.eigvalsh(grid(6).toarray())[1:]).sum()
    result = mp.logdet(distribute(laplacian(upper + upper.T)), nullspace="constant", rtol=1e-9)
    assert result.value == pytest.approx(3 * plain + 2 * np.log(weight * 37 / 36), rel=1e-9)
