"""The truncation error of one Krylov run against the truth, where no quadrature rule brackets it."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI

from mpiprobe.functions import Box, lookup
from mpiprobe.krylov.block import BlockRecurrence
from mpiprobe.krylov.features import is_analytic
from mpiprobe.krylov.mfn import MfnRecurrence
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.rows import Rows

SHAPES = {
    "jump": lambda u: np.sign(u),
    "window": lambda u: abs(u) < 1,
    "kink": abs,
    "sawtooth": lambda u: u * (u < 0),
    "bump": lambda u: np.exp(-(u**2)),
    "wave": lambda u: np.exp(0.05j * u),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", SHAPES)
def test_lanczos(shape, seed):
    rng = np.random.default_rng(seed)
    eigenvalues, start = rng.uniform(-1, 2, 100), rng.normal(size=(100, 1))
    f, spectrum = lookup(lambda x: SHAPES[shape]((x - eigenvalues[0] - 0.001) / 0.004)), Box(-1.2, 2.0)
    engine = BlockRecurrence(Rows.stacked(MPI.COMM_SELF, sp.diags(eigenvalues).tocsr()), 2.0, 1)
    truth = f(eigenvalues) * start[:, 0]
    for steps in (12, 25, 60, 300):
        run = next(engine.grow(lambda block: np.copyto(block, start), 1, [steps]))
        form, product = run.form_error(f, spectrum)[1][0], run.product_error(f, spectrum)[1][0]
        rounding = 1e-10 * la.norm(truth)
        assert abs(run.forms(f)[0] - start[:, 0] @ truth) <= form + rounding
        assert la.norm(engine.combine(run.coefficients(f))[:, 0] - truth) <= product + rounding
    assert max(form, product) < 1e-6 * la.norm(truth)


def test_the_error_of_a_kink_goes_on_falling_once_the_outer_ritz_values_have_converged():
    chain = 2 * np.cos(np.pi * np.arange(1, 33) / 33)
    eigenvalues = np.add.outer(chain, 0.97 * chain).ravel()
    start = np.random.default_rng(0).normal(size=(len(eigenvalues), 8))
    f = lookup(lambda x: np.minimum(x, 0.5))
    engine = BlockRecurrence(Rows.stacked(MPI.COMM_SELF, sp.diags(eigenvalues).tocsr()), 4.0, 8)
    errors = []
    for run in engine.grow(lambda block: np.copyto(block, start), 8, [50, 200]):
        errors.append(run.form_error(f, Box(-4.0, 4.0))[1])
        assert np.all(np.abs(run.forms(f) - f(eigenvalues) @ start**2) <= errors[-1])
    assert errors[1].sum() < errors[0].sum() / 4  # the true error falls like the square of the steps


def walk_with_a_hub(n):
    links = sp.random(n, n, 3 / n, random_state=0).toarray() + np.roll(np.eye(n), 1, axis=1)
    links[:, 0] += 0.3
    return links / links.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("f", "dense"),
    [
        ("exp:t=-8", lambda A: la.expm(-8 * A)),
        (np.cos, la.cosm),
        ("inv", la.inv),
        ("log", la.logm),
        ("sqrt", la.sqrtm),
    ],
)
def test_arnoldi(f, dense):
    A, start = np.eye(90) - 0.9 * walk_with_a_hub(90), np.random.default_rng(0).normal(size=(90, 1))
    matrix, f, truth = Matrix(Rows.stacked(MPI.COMM_SELF, sp.csr_matrix(A))), lookup(f), dense(A) @ start
    engine = MfnRecurrence(matrix.rows, matrix.norm, False)
    for run in engine.grow(lambda block: np.copyto(block, start), 1, [4, 12, 24, 60]):
        error = run.product_error(f, matrix.box)[1][0] / la.norm(truth)
        assert la.norm(engine.combine(run.coefficients(f)) - truth) / la.norm(truth) <= error + 1e-12
    engine.destroy()
    assert error < 1e-8


def test_the_box_holds_the_numerical_range_and_a_hub_does_not_widen_it():
    A = walk_with_a_hub(400)
    box = Matrix(Rows.stacked(MPI.COMM_SELF, sp.csr_matrix(A))).box
    real, imaginary = la.eigvalsh((A + A.T) / 2), la.eigvalsh((A - A.T) / 2j)
    assert box.left <= real[0] and real[-1] <= box.right < 1.1 * real[-1]
    assert box.bottom <= imaginary[0] and imaginary[-1] <= box.top < 1.5 * real[-1]


def test_which_callables_are_analytic():
    box = Box(-1, 2, -1.5, 1.5)
    assert is_analytic(lookup(lambda z: np.log(z + 1.05)), box)
    for f in (np.log, abs, np.conj, lambda z: 1 / (1 + z**2), lambda z: abs(z.real - 0.3) < 1e-3):
        assert not is_analytic(lookup(f), box)
