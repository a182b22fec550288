"""The direct method: its error, its verdict, and what it says of the matrix."""

import math
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from truth import WORLD, distribute, need_complex, random_matrix

import mpiprobe as mp
from mpiprobe.parallel import petsc

pytestmark = pytest.mark.ranks(1, 2)


@contextmanager
def petsc_option(name, value):
    options = petsc.start(WORLD)[0].Options()
    options[name] = value
    try:
        yield
    finally:
        del options[name]


def need_mumps():
    if not petsc.start(WORLD)[0].Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")


def exact_logdet(block):
    """log|det| in rational arithmetic."""
    rows, total = [[Fraction(x) for x in row] for row in block], Fraction(1)
    while rows:
        pivot = rows.pop(max(range(len(rows)), key=lambda i: abs(rows[i][0])))
        total *= abs(pivot[0])
        rows = [[x - row[0] / pivot[0] * p for x, p in zip(row[1:], pivot[1:], strict=True)] for row in rows]
    return math.log(total.numerator) - math.log(total.denominator)


@pytest.mark.ranks(1)
def test_an_accuracy_below_rounding_is_not_converged():
    A = distribute(random_matrix(60, 0))
    assert mp.logdet(A, method="direct", rtol=1e-10).converged
    with pytest.warns(mp.AccuracyWarning, match="below the rounding"):
        assert not mp.logdet(A, method="direct", rtol=1e-18).converged
    assert mp.logdet(distribute(sp.diags([3, 1 / 3, 5, 0.2])), method="direct").converged
    unimodular = np.array([[1, 1e4], [1e4, 1e8 + 1]])
    with pytest.warns(mp.AccuracyWarning, match="give atol"):
        assert not mp.logdet(distribute(unimodular), method="direct").converged


@pytest.mark.filterwarnings("ignore::mpiprobe.AccuracyWarning")
@pytest.mark.parametrize("kind", ["definite", "indefinite", "general", "far from normal"])
@pytest.mark.parametrize("copies", [1, 500])
def test_the_error_covers_rounding(kind, copies):
    """Copies of one ill-conditioned block all round the same way."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
        values = np.logspace(-11, 0, 6) * (1 if kind == "definite" else [1, -1, 1, 1, -1, 1])
        block = (left * values) @ (right if kind == "general" else left).T
        if kind == "far from normal":
            block = left @ (0.02 * np.eye(6) + np.eye(6, k=1)) @ left.T
        elif kind != "general":
            block = (block + block.T) / 2
        result = mp.logdet(distribute(sp.block_diag([block] * copies)), method="direct", atol=1e-7)
        assert abs(result.value - copies * exact_logdet(block)) <= result.error < 0.01 * copies
        assert not result.converged


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@pytest.mark.parametrize("is_complex", [False, True])
def test_two_negative_eigenvalues_are_noted(is_complex):
    if is_complex:
        need_complex()
    matrix = random_matrix(40, 1, is_complex=is_complex, degree=12)
    values = np.linalg.eigvalsh(matrix.toarray())
    for shift in (0, -values[1:3].mean()):
        result = mp.logdet(distribute(matrix), method="direct", shift=shift)
        assert result.value == pytest.approx(np.log(np.abs(values + shift)).sum(), rel=1e-11)
        assert ("indefinite" in "".join(result.notes)) == (shift < 0)


@pytest.mark.ranks(1, 3)
def test_mumps_gets_the_work_space_that_pivoting_needs():
    need_mumps()
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 101) / 101)
    A = mp.load("laplace:shape=100x100,shift=-3.99999")
    result = mp.logdet(A, method="direct", atol=1e-3)
    assert abs(result.value - np.log(np.abs(np.add.outer(line, line) - 3.99999)).sum()) <= result.error
    with (
        petsc_option("mpiprobe_mat_mumps_icntl_14", 1),
        pytest.raises(mp.InputError, match=r"work space.*icntl_14"),
    ):
        mp.logdet(A, method="direct")


def test_the_prefix_reaches_mfn():
    A = distribute(random_matrix(60, 0))
    plain = mp.diag(A, "exp", distance=2, engine="mfn")
    with petsc_option("mpiprobe_mfn_ncv", 9):
        longer = mp.diag(A, "exp", distance=2, engine="mfn")
    assert (plain.matvecs, longer.matvecs) == (3 * plain.colors, 9 * plain.colors)
    assert longer.value == pytest.approx(plain.value, rel=1e-12)


def test_auto_pivots_where_the_diagonal_does_not_dominate():
    """Central differences for strong convection, whose eigenvalues have a closed form."""
    m = 50
    line = sp.diags([-5.0, 2.0, 3.0], [-1, 0, 1], shape=(m, m))
    values = 2 + 2j * math.sqrt(15) * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    result = mp.logdet(distribute(sp.kronsum(line, line)))
    assert (result.method, result.converged) == ("direct", True)
    assert abs(result.value - np.log(np.add.outer(values, values)).sum().real) <= result.error


def test_a_result_counts_the_entries_of_its_factor():
    """A tridiagonal matrix has a factor of 2n − 1 entries, and LU has two such. A library may pad them."""
    n = 3000
    path = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (n, n), "csr")
    A, indefinite = distribute(path), distribute(path - 2.4 * sp.eye(n))
    fsai = mp.logdet(A, preconditioner="fsai")
    assert fsai.factor_nonzeros == 2 * n - 1 and fsai.seconds["factor"] > 0
    results = [mp.logdet(A), mp.logdet(indefinite, method="direct")]
    results += [mp.sweep(distribute(path + 0.1 * sp.eye(n, k=1)), [1.0], method="direct")]
    for result in results:
        assert 2 * n - 1 <= result.factor_nonzeros <= 20 * n and result.seconds["factor"] > 0
    assert mp.logdet(A, preconditioner="none").factor_nonzeros == 0
