"""A kept factor inside JAX and PyTorch, against their own dense algebra."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.linalg as la
from fields import METHODS, matern

import mpiprobe as mp
from mpiprobe.kept.series import Series

A = matern(0.7, 4, 3).tocoo()
RNG = np.random.default_rng(0)
VALUES = A.data * RNG.uniform(0.999, 1.001, A.nnz)  # not quite symmetric
B = RNG.normal(size=(12, 2))
KINDS = [
    *(
        {"method": method, "constraints": constraints}
        for method in METHODS
        for constraints in (None, B.T + 1)
    ),
    pytest.param({"ranks": 2}, marks=pytest.mark.slow),
]


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax", reason="JAX is not installed; it is the extra 'jax'")
    jax.config.update("jax_enable_x64", True)
    import mpiprobe.jax  # noqa: F401

    return jax


@pytest.fixture
def torch():
    torch = pytest.importorskip(
        "torch", reason="PyTorch is too large for the set-up; it is the extra 'torch'"
    )
    import mpiprobe.torch  # noqa: F401

    return torch


@pytest.fixture
def factorizations(monkeypatch):
    calls, refactor = [], Series.refactor
    monkeypatch.setattr(Series, "refactor", lambda *given: calls.append(None) or refactor(*given))
    return calls


def dense_objective(library, constraints):
    """What `objective` should give, in the library's own dense algebra."""
    spread = library.asarray(np.eye(144)[:, 12 * A.row + A.col])
    basis = library.asarray(np.eye(12) if constraints is None else la.null_space(constraints))

    def function(values, b):
        matrix = (spread @ values).reshape(12, 12)
        reduced = basis.T @ (matrix + matrix.T) @ basis / 2
        return library.linalg.slogdet(reduced)[1], (
            (basis @ library.linalg.solve(reduced, basis.T @ b)) ** 3
        ).sum()

    return lambda *given: sum(function(*given))


def objective(module, F):
    return lambda values, b: module.logdet(F, values) + (module.solve(F, values, b) ** 3).sum()


@pytest.mark.parametrize("keywords", KINDS)
def test_jax_against_dense(jax, keywords):
    with mp.factor(A, atol=1e-3, **keywords) as F:
        functions = objective(mp.jax, F), dense_objective(jax.numpy, keywords.get("constraints"))
        found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(VALUES, B) for f in functions)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert np.asarray(ours) == pytest.approx(
                np.asarray(theirs), abs=1e-9 if F.method == "direct" else 0.01
            )


def test_jax_maps_scans_and_gives_nan(jax):
    F, dense = mp.factor(A), dense_objective(jax.numpy, None)
    ours, stack = objective(mp.jax, F), np.outer([1, -1, np.nan, 2], VALUES)

    def scanned(f):
        return lambda rows: jax.lax.scan(lambda total, values: (total + f(values, B[:, 0]), None), 0.0, rows)[
            0
        ]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(ours), (0, None)))(stack, B))
    assert np.isnan(values[1:3]).all() and np.isnan(gradients[1:3]).all() and not caught
    assert values[3] == pytest.approx(float(dense(stack[3], B)))
    # The backward pass meets the factor of the last values.
    assert np.allclose(*(jax.jit(jax.grad(scanned(f)))(stack[::3]) for f in (ours, dense)))
    assert F.plans == 1


def test_jax_factors_once_and_has_second_derivatives_of_the_solve_only(jax, factorizations):
    F = mp.factor(A)
    jax.block_until_ready(jax.jit(jax.value_and_grad(objective(mp.jax, F)))(VALUES, B))
    assert len(factorizations) == 2
    # The sum is c/t, so its second derivative at 1 is 2c.
    curvature = jax.jit(jax.hessian(lambda t: mp.jax.solve(F, t * A.data, B).sum()))(1.0)
    assert float(curvature) == pytest.approx(2 * np.linalg.solve(A.toarray(), B).sum())
    with pytest.raises(NotImplementedError, match="standard errors"):
        jax.hessian(lambda values: mp.jax.logdet(F, values))(VALUES)
    with pytest.raises(mp.InputError, match=rf"shape \({A.nnz},\)"):
        mp.jax.logdet(F, VALUES[1:])


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_single_precision(name, request):
    request.getfixturevalue(name)
    module, single = getattr(mp, name), A.data.astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        value = np.asarray(module.logdet(mp.factor(A), single))
    assert value.dtype == np.float32 and value == pytest.approx(np.linalg.slogdet(A.toarray())[1], rel=1e-5)
    with pytest.warns(mp.AccuracyWarning, match="use float64"):
        np.asarray(module.logdet(mp.factor(A, atol=1e-8), single))


@pytest.mark.parametrize("keywords", KINDS)
def test_torch_against_dense_after_other_values(torch, keywords):
    with mp.factor(A, atol=1e-3, **keywords) as F:
        results = []
        for function in objective(mp.torch, F), dense_objective(torch, keywords.get("constraints")):
            given = [torch.tensor(each, requires_grad=True) for each in (VALUES, B)]
            value = function(*given)
            F.refactor(3 * A, replan=False)
            results.append([value.detach(), *torch.autograd.grad(value, given)])
        for ours, theirs in zip(*results, strict=True):
            assert ours.numpy() == pytest.approx(theirs.numpy(), abs=1e-9 if F.method == "direct" else 0.01)


def test_torch_passes_gradcheck_and_factors_once(torch, factorizations):
    F = mp.factor(A, method="direct")
    values, b = (torch.tensor(each, requires_grad=True) for each in (VALUES, B[:, 0]))
    objective(mp.torch, F)(values, b).backward()
    assert len(factorizations) == 2
    assert torch.autograd.gradcheck(objective(mp.torch, F), (values, b))
    assert torch.autograd.gradgradcheck(lambda *given: mp.torch.solve(F, *given), (values, b), fast_mode=True)
    with pytest.raises(NotImplementedError, match="standard errors"):
        torch.autograd.functional.hessian(lambda given: mp.torch.logdet(F, given), values)
    with pytest.raises(mp.InputError, match="not positive definite"):
        mp.torch.logdet(F, -values)


def test_the_package_loads_neither_library():
    program = "import sys, mpiprobe; mpiprobe.factor; assert not {'jax', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
