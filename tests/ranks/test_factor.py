"""A kept factor of a distributed matrix, with and without constraints, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from fields import METHODS, bym2, gaussian, lattice, matern
from scipy.sparse.linalg import aslinearoperator
from truth import WORLD, distribute, whole

import mpiprobe as mp
from mpiprobe.parallel import petsc
from mpiprobe.parallel.rows import Rows

each_method = pytest.mark.parametrize("method", METHODS)
N = 210
EYE = sp.eye(N, format="csr")
L = lattice(7, 6, 5)
PIECES = sp.block_diag([lattice(10, 10), sp.csr_matrix((1, 1)), lattice(109)], "csr")
MEMBERS = sp.block_diag([np.ones((1, 100)), [[1.0]], np.ones((1, 109))], "csr")
LINKED = sp.csr_matrix((np.r_[PIECES.data, 0], np.c_[PIECES.nonzero(), [0, 200]]))  # by a stored zero
RANDOM = np.random.default_rng(0).normal(size=(3, N))
DIFFERENCES = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(38, 40))
LINES = np.array([np.ones(40), np.arange(40.0)])
BYM2, SUM = bym2(9, np.random.default_rng(1))
# The matrix, the keywords, and the constraints that they amount to.
CASES = {
    "plain": (matern(0.5, 7, 6, 5), {}, None),
    "constraints": (matern(0.5, 7, 6, 5), {"constraints": RANDOM}, RANDOM),
    "fixed rows": (L + EYE, {"constraints": EYE[[3, 200]]}, EYE[[3, 200]].toarray()),
    "components": (PIECES, {"nullspace": "constant"}, MEMBERS.toarray()),
    "linked": (LINKED, {"nullspace": "constant"}, MEMBERS.toarray()),
    "a definite part": (
        PIECES + sp.diags(1.0 * (np.arange(N) == 5)),
        {"nullspace": "constant"},
        MEMBERS[1:].toarray(),
    ),
    "basis": (sp.csr_matrix(DIFFERENCES.T @ DIFFERENCES), {"nullspace": LINES.T}, LINES),
    "both": (L, {"nullspace": "constant", "constraints": 1 + RANDOM[:2]}, 1 + RANDOM[:2]),
    "disease map": (BYM2, {"constraints": SUM}, SUM),
}
each_case = pytest.mark.parametrize("case", CASES)


def factored(case, method):
    """The factor after new values, the matrix that has them, and its log-determinant and covariance."""
    first, keywords, constraints = CASES[case]
    F = mp.factor(distribute(first), atol=0.05, method=method, **keywords)
    later = (
        1.7 * first if "nullspace" in keywords else first + 0.1 * sp.diags(first.diagonal() > 20, dtype=float)
    )
    F.refactor(distribute(later), replan=False)
    return F, later, *gaussian(later, constraints)


def vec(values):
    return petsc.to_vec(np.array_split(values, WORLD.size)[WORLD.rank], WORLD)


@each_method
@each_case
def test_the_value_the_gradient_and_a_solve(case, method):
    F, A, logdet, covariance = factored(case, method)
    with F:
        result = F.logdet()
        assert abs(result.value - logdet) <= 2 * result.error < (1e-6 if F.method == "direct" else 1)
        changes = [A, sp.diags(np.linspace(0, 1, A.shape[0])), sp.triu(A)]
        gradient = F.gradient([*map(distribute, changes)])
        expected = np.array([change.multiply(covariance).sum() for change in changes])
        assert np.all(np.abs(gradient.values - expected) <= 2 * gradient.errors + 1e-9 * abs(expected))
        assert gradient.errors[0] <= 0.01 * A.shape[0]
        by_entry = whole(F.gradient())
        assert [change.multiply(by_entry).sum() for change in (A, changes[2])] == pytest.approx(
            gradient.values[::2]
        )
        b = np.random.default_rng(2).normal(size=(A.shape[0], 2))
        close = pytest.approx(covariance @ b, abs=1e-6 * abs(covariance @ b).max())
        assert F.solve(b, 1e-9) == close and F.solve(b, 1e-9, guess=b) == close
        assert np.column_stack([whole(F.solve(vec(column), 1e-9)) for column in b.T]) == close
        assert not F.solve(0 * b, guess=b).any()
        assert (F.plans, result.ranks, result.method) == (1, WORLD.size, F.method)


@each_method
@each_case
@pytest.mark.filterwarnings("ignore:a combination is not orthogonal")
@pytest.mark.ranks(1, 2)
def test_variances(case, method):
    F, A, _, covariance = factored(case, method)
    n = A.shape[0]
    contrasts = sp.csr_matrix(sp.eye(n - 7, n) - 2 * sp.eye(n - 7, n, 7))
    with F:
        for combinations, expected in (None, covariance), (contrasts, contrasts @ covariance @ contrasts.T):
            result, expected = F.variances(0.1, combinations, exact=[0, -1]), expected.diagonal()
            found, errors = result.to_numpy(), result.to_numpy(errors=True)
            assert result.converged and found.min() >= 0
            missed = np.abs(found - expected) - 1e-9 * expected.max()
            assert np.mean(missed <= 0.1 * expected) >= 0.9 and np.mean(missed <= errors) >= 0.85
            assert found[[0, -1]] == pytest.approx(expected[[0, -1]], rel=1e-6)


@each_method
@each_case
@pytest.mark.ranks(1, 3)
def test_samples_have_the_covariance(case, method):
    F, _, _, covariance = factored(case, method)
    with F:
        draws = np.array([*map(whole, F.sample(200, seed=1))])
        assert whole(F.sample(seed=1)) == pytest.approx(draws[0], abs=1e-5 * draws.std())
    values, vectors = np.linalg.eigh(covariance)
    free = values > 1e-12 * values.max()
    assert np.abs(draws @ vectors[:, ~free]).max(initial=0) < 1e-7 * draws.std()
    white = draws @ vectors[:, free] / np.sqrt(values[free])
    assert np.mean(white**2) == pytest.approx(1, abs=5 * np.sqrt(2 / white.size))
    assert np.abs(white.T @ white / 200 - np.eye(free.sum())).max() < 0.5


@each_method
@pytest.mark.parametrize("case", ["plain", "both", "components", "disease map"])
@pytest.mark.ranks(1, 2)
def test_the_gradient_is_that_of_the_value(case, method):
    F, A, *_ = factored(case, method)
    change, step, values = sp.diags(np.linspace(0, 1, A.shape[0])), 1e-5, []
    with F:
        slope = F.gradient([distribute(change)]).values[0]
        for t in (step, -step, step):
            F.refactor(distribute(A + t * change), replan=False)
            values.append(F.logdet().value)
    # An incomplete factor is stored in single precision, which the long chain of "components" magnifies.
    noise = (1e-4 if case == "components" else 1e-6) * (method == "probing")
    assert values[0] == values[2] and (values[0] - values[1]) / (2 * step) == pytest.approx(
        slope, rel=1e-5, abs=noise / step
    )


@each_method
def test_a_preconditioner_for_petsc(method):
    A, b = CASES["plain"][0], RANDOM[0]
    mat = distribute(A)
    with mp.factor(mat, method=method) as F:
        ksp, x = petsc.start(WORLD)[0].KSP().create(WORLD), vec(b)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-10)
        ksp.setPC(F.preconditioner())
        ksp.solve(vec(b), x)
        assert A @ whole(x) == pytest.approx(b, abs=1e-7) and ksp.its < 20
        ksp.destroy()


@each_method
def test_other_layouts_and_a_destroyed_matrix(method):
    A, constraints = L + EYE, RANDOM[:1]
    mat = distribute(A, counts=[0] * (WORLD.size - 1) + [N])
    given = petsc.to_mat(Rows.stacked(WORLD, sp.csr_matrix(constraints)[: int(WORLD.rank == 0)]))
    with mp.factor(mat, atol=0.05, method=method, constraints=given) as F:
        mat.destroy()
        F.refactor(distribute(2 * A))
        logdet, covariance = gaussian(2 * A, constraints)
        assert F.logdet().value == pytest.approx(logdet, abs=0.2)
        assert whole(F.solve([vec(RANDOM[1])])[0]) == pytest.approx(covariance @ RANDOM[1], abs=1e-8)
        assert whole(F.sample()) @ constraints[0] == pytest.approx(0, abs=1e-9)


@each_method
def test_bad_input_on_one_rank_is_refused_on_all_and_the_factor_serves_on(method):
    A = L + EYE

    def changed(value, at=(N - 1, N - 1)):
        other = A.tolil()
        other[at] = value
        return distribute(other)

    with mp.factor(distribute(A), atol=0.05, method=method) as F:
        before = F.logdet().value
        for call, cause in [
            (lambda: F.refactor(changed(np.nan)), r"nan at \(209, 209\)"),
            (lambda: F.refactor(changed(-2.0, (N - 1, N - 2))), "not symmetric"),
            (lambda: F.refactor(changed(1.0, (N - 1, 0)), replan=False), "outside the kept pattern"),
            (lambda: F.refactor(distribute(sp.eye(5))), "5 x 5"),
            (lambda: F.solve(np.r_[np.ones(N - 1), np.inf if WORLD.rank == 0 else 1]), "inf at"),
            (lambda: F.solve(vec(np.ones(N + 1))), "length 211"),
            (lambda: F.refactor(changed(-1.0)), "not positive definite"),
            (F.logdet, "last refactor failed"),
            (lambda: F.refactor(distribute(A - 1.01 * EYE)), "not positive definite"),
        ]:
            with pytest.raises(mp.InputError, match=cause):
                call()
        F.refactor(distribute(A))
        assert F.logdet().value == before and F.plans == 1
    with pytest.raises(mp.InputError, match="closed"):
        F.logdet()


@pytest.mark.parametrize(
    ("matrix", "keywords", "cause"),
    [
        (L, {}, "not positive definite.*nullspace"),
        (L + EYE, {"constraints": RANDOM[[0, 1, 0]]}, "linearly dependent"),
        (L + EYE, {"constraints": np.zeros(N)}, "linearly dependent"),
        (L + EYE, {"constraints": np.ones((1, N + 1))}, "each of the 210 rows"),
        (L + EYE, {"constraints": np.nan * RANDOM}, "finite"),
        (L + EYE, {"constraints": EYE}, "only x = 0"),
        (L + EYE, {"nullspace": "constant"}, "no constant vector"),
        (L, {"nullspace": "constant", "constraints": EYE[0] - EYE[1]}, "singular"),
        (PIECES, {"nullspace": MEMBERS[:2].T}, "singular"),
    ],
)
def test_what_cannot_be_factored(matrix, keywords, cause):
    with pytest.raises(mp.InputError, match=cause):
        mp.factor(distribute(matrix), **keywords)


@each_method
def test_it_plans_anew_for_entries_outside_the_pattern(method):
    with mp.factor(distribute(EYE), atol=0.05, method=method) as F:
        assert F.gradient([distribute(L)]).values == pytest.approx([L.diagonal().sum()], rel=0.05)
        F.refactor(distribute(EYE + L))
        assert F.plans == 2
        F.refactor(distribute(EYE + L @ L))
        result = F.logdet()
        assert F.plans == 3 and "planned anew" in result.notes[0] and not F.logdet().notes
        assert result.value == pytest.approx(gaussian(EYE + L @ L)[0], abs=0.2)
        F.refactor(distribute(EYE + L), replan=True)
        assert F.plans == 4


class RankOneUpdate:
    """A shell Mat's products with A + uuᵀ."""

    def __init__(self, matrix, u):
        self.matrix, self.u = distribute(matrix), vec(u)

    def mult(self, _, x, y):
        self.matrix.mult(x, y)
        y.axpy(self.u.dot(x), self.u)


def shell(matrix, u):
    context = RankOneUpdate(matrix, u)
    if WORLD.size == 1:
        return aslinearoperator(matrix) + aslinearoperator(np.outer(u, u))
    mat = petsc.start(WORLD)[0].Mat().createPython(context.matrix.getSizes(), context, WORLD)
    mat.setUp()
    return mat


@pytest.mark.parametrize("has_near", [True, False])
@pytest.mark.ranks(1, 2)
def test_an_operator(has_near):
    A, u = L + EYE, RANDOM[0] / 10
    logdet, covariance = gaussian(sp.csr_matrix(2 * A + np.outer(u, u)))
    with mp.factor(shell(A, u), atol=0.5, near=A if has_near else None) as F:
        F.refactor(shell(2 * A, u), near=2 * A if has_near else None)
        result, slopes = F.logdet(), F.gradient([distribute(L @ L), shell(0 * A, u)])
        assert F.method == "probing" and abs(result.value - logdet) <= 2 * result.error < 2
        assert np.all(
            np.abs(slopes.values - [np.trace(L @ L @ covariance), u @ covariance @ u]) <= 2 * slopes.errors
        )
        assert F.solve(RANDOM.T) == pytest.approx(covariance @ RANDOM.T, abs=1e-8)
        assert np.mean(np.abs(F.variances(0.1).to_numpy() / covariance.diagonal() - 1) < 0.1) > 0.9
        draws = F.sample(20)
        draws = draws if WORLD.size == 1 else np.array([*map(whole, draws)])
        assert np.mean(draws * np.linalg.solve(covariance, draws.T).T) == pytest.approx(1, abs=0.1)
        for call, cause in [
            (lambda: F.refactor(distribute(A)), "only operators"),
            (lambda: F.refactor(shell(-A, u)), "not positive definite"),
            (lambda: F.refactor(shell(sp.triu(A), u)), "not symmetric"),
            (F.gradient, "list of one or more"),
            (lambda: mp.factor(shell(A, u), constraints=u), "needs a matrix's entries"),
        ]:
            with pytest.raises(mp.InputError, match=cause):
                call()
