"""The estimator of an incomplete factor: its modes, quadrature and derivative, against dense algebra."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import lattice, shifted_laplacian
from truth import WORLD, distribute, whole

import mpiprobe as mp
from mpiprobe.estimators.remainder import Design, Remainder
from mpiprobe.factors.incomplete.arrangement import Arrangement
from mpiprobe.factors.incomplete.deflated import Deflated
from mpiprobe.factors.incomplete.derivative import Derivative
from mpiprobe.factors.incomplete.factor import IncompleteFactor, Settings
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.krylov.modes import find_modes
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.signs import proved


def normalized(name):
    matrix = hard.build(name)
    scales = sp.diags(matrix.diagonal() ** -0.5)
    return (scales @ matrix @ scales).tocsr().sorted_indices()


def rows_of(matrix):
    starts = even_starts(matrix.shape[0], WORLD.size)
    return Rows(WORLD, starts, matrix[starts[WORLD.rank] : starts[WORLD.rank + 1]])


def factor_of(matrix, tolerance, parts, bits=None):
    return IncompleteFactor(Arrangement(rows_of(matrix), parts), Settings(tolerance, parts), True, bits)


def sampled(matrix, design, seed=0):
    samples = Remainder(matrix, 3.0, seed)
    assert proved(samples)
    samples.settle(design.steps)
    samples.add(samples.rounded(design))
    return samples


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("bits", vector_bits())
@pytest.mark.parametrize(
    ("parts", "modes", "dtype"), [(1, 0, np.float32), (2, 8, np.float32), (5, 8, np.float64)]
)
def test_the_backward_pass_gives_the_derivative_of_the_estimate(bits, parts, modes, dtype):
    """The factor is so coarse, and the steps so few, that the true derivative is far from the estimate's."""
    A = normalized("rough3d(8, shift=0.3)")
    change = A.copy()
    change.data *= np.random.default_rng(0).normal(size=A.nnz)
    change = (change + change.T).tocsr().sorted_indices() / 100
    factor = factor_of(A, 5e-2, parts, bits)
    matrix, values, direction = (
        Deflated(factor, dtype),
        factor.order.matrix.data,
        factor.order.arranged(rows_of(change)),
    )
    if modes:
        find_modes(matrix, modes, 0.0, 1.2, 0, 0.0)
    samples, derivative = sampled(matrix, Design(32, 32, 3)), Derivative(factor)
    samples.differentiate(samples.design, derivative.add, lambda *_: None)
    slope = WORLD.allreduce(direction @ derivative.finish().mean(axis=1))

    def value(t):
        factor.refactor(values + t * direction)
        matrix.deflate(matrix.modes)
        return sampled(matrix, samples.design).estimate().value[0]

    true_slope = np.sum(np.linalg.inv(A.toarray()) * change.toarray())
    step = 2e-2
    differences = (8 * (value(step) - value(-step)) - value(2 * step) + value(-2 * step)) / (12 * step)
    assert abs(slope - differences) < 0.1 * abs(slope - true_slope)


@pytest.mark.ranks(1, 2)
def test_modes_take_out_the_low_end_and_leave_the_estimate_unbiased():
    A = normalized("rough3d(9)")
    matrix = Deflated(factor_of(A, 2e-2, WORLD.size), np.float32)
    before = sampled(matrix, Design(16, 0, 30))
    find_modes(matrix, 32, 0.0, 1.2, 0, 0.0)
    after = sampled(matrix, Design(144, 512, 6))
    assert after.least > 20 * before.least
    assert after.variances()[1] < before.variances()[1] / 50
    found = after.estimate()
    assert abs(found.value[0] - np.linalg.slogdet(A.toarray())[1]) < 1.5 * found.error[0] < 0.5


@pytest.mark.ranks(1)
@pytest.mark.parametrize("name", ["matern3d(8)", "elastic(6)", "rough3d(8)"])
def test_the_low_end_and_the_truncation_are_bounds(name):
    A = normalized(name)
    factor = factor_of(A, 1e-2, 1)
    g = factor.apply(np.eye(factor.n)[factor.ids])
    samples = Remainder(Deflated(factor, np.float64), 3.0, 1)
    assert proved(samples)
    assert 0 < samples.low <= np.linalg.eigvalsh(g @ A @ g.T)[0]
    converged = samples.look(40).remainder
    for steps in (1, 2, 4):
        rule = samples.rule.head(steps)
        excess = rule.remainder - converged
        assert np.all(excess > 0) and np.all(excess <= samples.truncation(rule) + 1e-10)


@pytest.mark.ranks(1)
def test_a_smooth_field_refactors_on_its_pattern():
    """Along a flat front, this elimination magnifies a change of the last digit until a pivot fails."""
    A = normalized("matern2d(200)")
    with mp.factor(A, atol=0.3, method="probing") as F, mp.factor(A, method="direct") as exact:
        for factor in (F, exact):
            factor.refactor(A + 1e-5 * sp.eye(A.shape[0]), replan=False)
        assert abs(F.logdet().value - exact.logdet().value) < 2 * F.logdet().error < 1


@pytest.mark.parametrize("name", ["matern3d(11)", "cloud3d(1300)", "crossed(1000, 150)"])
def test_variances_by_the_backward_pass(name):
    matrix = hard.build(name)
    truth = np.linalg.inv(matrix.toarray()).diagonal()
    options = {"entry_rtol": 0.02, "preconditioner": "cholesky", "group_size": WORLD.size}
    result = mp.diag(distribute(matrix), "inv", **options)
    misses = abs(whole(result.vector) - truth)
    assert result.converged and result.coloring == "none" and result.factor_nonzeros > matrix.shape[0]
    assert np.mean(misses <= 0.02 * truth) >= 0.95
    assert np.mean(misses <= whole(result.entry_errors).real) >= 0.9
    assert np.linalg.norm(misses) <= result.error


@pytest.mark.ranks(1)
def test_a_mode_that_all_entries_share_does_not_fool_the_batches():
    matrix = shifted_laplacian(lattice(10, 10, 10), 0.01)
    truth = np.linalg.inv(matrix.toarray()).diagonal()
    for seed in range(8, 16):
        result = mp.diag(matrix, "inv", entry_rtol=0.01, preconditioner="cholesky", seed=seed)
        assert result.converged and np.mean(abs(result.to_numpy() / truth - 1) <= 0.01) >= 0.95


@pytest.mark.ranks(1)
def test_the_errors_allow_for_the_rounding_of_a_tiny_mode():
    order = np.random.default_rng(0).permutation(1000)
    matrix = sp.csr_matrix(shifted_laplacian(lattice(10, 10, 10), 3e-6))[order][:, order]
    truth = np.linalg.inv(matrix.toarray()).diagonal()
    for seed in range(6):
        result = mp.diag(matrix, "inv", entry_rtol=0.03, preconditioner="cholesky", seed=seed)
        assert result.coloring == "none" and result.error < 0.01 * result.value
        assert np.mean(abs(result.to_numpy() - truth) <= result.to_numpy(errors=True)) >= 0.9
        with mp.factor(matrix, method="probing", atol=1, seed=seed) as F:
            gradient = F.gradient([sp.eye(1000)])
        assert abs(gradient.values[0] - truth.sum()) <= gradient.errors[0] < 0.01 * truth.sum()


@pytest.mark.ranks(1)
@pytest.mark.parametrize("scale", [1e-160, 1e170])
def test_the_errors_of_variances_scale_with_the_matrix(scale):
    matrix, options = hard.build("matern3d(11)"), {"entry_rtol": 0.03, "preconditioner": "cholesky"}
    plain, scaled = (mp.diag(times * matrix, "inv", **options) for times in (1.0, scale))
    assert plain.coloring == "none"
    assert np.median(scale * scaled.to_numpy(errors=True) / plain.to_numpy(errors=True)) == pytest.approx(
        1, rel=0.2
    )


@pytest.mark.ranks(1, 2)
def test_solves_take_over_where_many_digits_are_wanted():
    matrix = hard.build("spacetime(9, 9)")
    truth = np.linalg.inv(matrix.toarray()).diagonal()
    result = mp.diag(distribute(matrix), "inv", rtol=1e-4, method="probing")
    assert result.converged and result.matvecs < 20 * len(truth)
    assert np.linalg.norm(whole(result.vector) - truth) <= result.error


@pytest.mark.ranks(1)
def test_terms_that_cancel_beyond_the_pattern():
    """Second differences along an axis that is linked a thousand times as strongly as the others."""
    second = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(8, 10))
    along = sp.kron(sp.eye(100), shifted_laplacian(lattice(10), 0.0))
    matrix = shifted_laplacian(lattice(10, 10, 10), 1e-2) + 1e3 * along
    combinations = sp.kron(sp.eye(100), second, "csr")
    truth = np.ravel(combinations.multiply(combinations @ np.linalg.inv(matrix.toarray())).sum(axis=1))
    with mp.factor(matrix, method="probing", atol=1) as F:
        kept = F.variances(0.1, combinations)
    for result in (kept, mp.diag(matrix, "inv", combinations=combinations, entry_rtol=0.1, method="probing")):
        assert result.converged and result.matvecs < 10_000
        assert np.mean(abs(result.to_numpy() / truth - 1) <= 0.1) >= 0.95


@pytest.mark.ranks(1, 2)
def test_variances_of_combinations_within_the_pattern_and_beyond():
    matrix = hard.build("matern3d(9)")
    n, inverse = matrix.shape[0], np.linalg.inv(matrix.toarray())
    combinations = sp.vstack(
        [sp.eye(400, n) - sp.eye(400, n, 1), sp.eye(100, n) + 2 * sp.eye(100, n, 500)], "csr"
    )
    truth = (combinations @ inverse @ combinations.T).diagonal()
    with mp.factor(distribute(matrix), method="probing") as F:
        result = F.variances(0.05, combinations)
    misses = abs(result.to_numpy() - truth)
    assert result.converged
    assert np.mean(misses <= 0.05 * truth) >= 0.95 and np.mean(misses <= result.to_numpy(errors=True)) >= 0.9


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("margin", "cause"), [(-1e-3, "indefinite"), (-1e-8, "indefinite"), (0, "singular")])
def test_one_eigenvalue_that_is_not_positive_is_found(margin, cause):
    matrix = hard.poisson(12, margin - 12 * np.sin(np.pi / 26) ** 2)
    with pytest.raises(mp.InputError, match=cause):
        mp.logdet(distribute(matrix), atol=10, preconditioner="cholesky", group_size=WORLD.size)
    with (
        mp.factor(distribute(hard.poisson(12)), atol=10, method="probing") as F,
        pytest.raises(mp.InputError),
    ):
        F.refactor(distribute(matrix), replan=False)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("start", [0.01, 0.3])
def test_the_gradient_of_a_stale_plan_has_an_error_that_holds(start):
    laplacian, eye = shifted_laplacian(lattice(8, 8, 8), 0.0), sp.eye(512, format="csr")
    truth = np.sum(1 / (1 + 1000 * np.linalg.eigvalsh(laplacian.toarray())))
    with mp.factor(distribute(eye + start * laplacian), atol=1, method="probing") as F:
        F.refactor(distribute(eye + 1000 * laplacian), replan=False)
        found = F.gradient([distribute(eye)])
    assert abs(found.values[0] - truth) <= found.errors[0] < 10 * truth


@pytest.mark.ranks(1)
def test_stored_zeros_have_a_place_in_the_factor():
    links = shifted_laplacian(lattice(8, 8, 8), 0.0).tocoo()
    matrix = sp.csr_matrix((1.0 * (links.row == links.col), (links.row, links.col)))
    with mp.factor(matrix, atol=1, method="probing") as F:
        assert abs(F.gradient() - sp.eye(512)).max() < 1e-5


@pytest.mark.ranks(1)
@pytest.mark.parametrize("sides", [(40,), (9, 9), (600,), (30, 30), (9, 9, 9)])
@pytest.mark.parametrize("atol", [10, 1e-4])
def test_a_singular_matrix_is_refused_however_fine_the_factor(sides, atol):
    """The signs keep the entries from showing the null vector."""
    laplacian = shifted_laplacian(lattice(*sides), 0.0)
    units = sp.diags(np.random.default_rng(0).normal(size=laplacian.shape[0]))
    matrix = (units @ laplacian @ units).tocsr()
    matrix = (matrix + matrix.T) / 2
    for call in (partial(mp.logdet, preconditioner="cholesky"), partial(mp.factor, method="probing")):
        with pytest.raises(mp.InputError, match="singular"):
            call(matrix, atol=atol)
