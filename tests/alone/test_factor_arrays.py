"""A kept factor of SciPy's and NumPy's matrices, in this process and with `ranks=`."""

import os
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from fields import METHODS, gaussian, lattice, matern
from scipy.sparse.linalg import cg
from truth import random_matrix

import mpiprobe as mp
from mpiprobe.factors import cholmod, supernodal

A = matern(0.5, 6, 5)
LOGDET, COVARIANCE = gaussian(A)
B = np.random.default_rng(0).normal(size=(30, 3))


def shuffled_with_repeats(matrix):
    listed = matrix.tocoo()
    order = np.random.default_rng(1).permutation(2 * listed.nnz) % listed.nnz
    return sp.coo_matrix((listed.data[order] / 2, (listed.row[order], listed.col[order])))


@pytest.mark.parametrize(
    "form",
    [
        *(sp.csr_matrix, sp.csc_array, sp.coo_array, sp.dia_matrix, sp.lil_matrix, sp.dok_matrix),
        *(lambda M: M.tobsr((2, 2)), lambda M: M.toarray(), shuffled_with_repeats),
    ],
)
def test_the_gradient_has_the_form_of_the_matrix(form):
    given, F = form(A), mp.factor(2 * A)
    F.refactor(given)
    found = F.gradient()
    assert type(found) is type(given) and F.logdet().value == pytest.approx(LOGDET)
    if isinstance(given, np.ndarray):
        assert found == pytest.approx(COVARIANCE)
    else:
        found = found.tocoo()
        assert found.data == pytest.approx(COVARIANCE[found.row, found.col]) and found.nnz >= A.nnz
        assert given.format != "coo" or np.array_equal([found.row, found.col], [given.row, given.col])


@pytest.mark.parametrize("has_cholmod", [True, False])
def test_the_exact_factor_on_many_graphs(has_cholmod, monkeypatch):
    if not has_cholmod:
        monkeypatch.setattr(cholmod, "library", lambda: None)
    monkeypatch.setattr(supernodal, "_routines", supernodal._routines.__wrapped__)
    rng = np.random.default_rng(3)
    star = sp.coo_matrix((np.ones(299), (np.zeros(299, int), np.arange(1, 300))), (300, 300))
    wide = sp.random(700, 700, 0.05, random_state=0)
    matrices = [sp.eye(1), sp.eye(4), matern(0.3, 9, 8, 7), 20 * sp.eye(300) + star + star.T]
    matrices += [wide @ wide.T + sp.eye(700), *(random_matrix(2 + 9 * k, k, degree=k % 5) for k in range(15))]
    for matrix in map(sp.csr_matrix, matrices):
        F, (logdet, covariance) = mp.factor(matrix, method="direct"), gaussian(matrix)
        assert abs(F.logdet().value - logdet) <= F.logdet().error < 1e-7
        found = F.gradient().tocoo()
        assert np.allclose(found.data, covariance[found.row, found.col], 1e-9, 1e-12)
        for b in (rng.normal(size=(len(covariance), count)) for count in (1, 5)):
            assert np.allclose(F._precondition(b), covariance @ b, 1e-9, 1e-10)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_units_of_rows_do_not_matter(scale):
    units = np.where(np.arange(30) % 2, scale, 1.0)
    F = mp.factor(sp.diags(units) @ A @ sp.diags(units), method="direct")
    assert F.logdet().value == pytest.approx(LOGDET + 30 * np.log(scale), rel=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_size_of_b_does_not_matter(scale):
    solution = mp.factor(A, constraints=B[:, 0]).solve(scale * B)
    assert solution / scale == pytest.approx(gaussian(A, B[:, 0])[1] @ B)


def test_a_laplacian_in_single_precision_stays_singular():
    single = (0.1 * lattice(9, 8)).astype(np.float32)
    with pytest.raises(mp.InputError, match="not positive definite"):
        mp.factor(single)
    result = mp.factor(single, nullspace="constant").logdet()
    assert result.value == pytest.approx(gaussian(0.1 * lattice(9, 8), np.ones(72))[0], abs=1e-4)
    assert "single precision" in result.notes[0]


def test_many_components_share_one_column():
    """A chain of m nodes has the pseudo-determinant m."""
    F = mp.factor(sp.kron(sp.eye(20_000), lattice(3), "csr"), nullspace="constant")
    assert F.logdet().value == pytest.approx(20_000 * np.log(3))
    assert F.variances().to_numpy()[-3:] == pytest.approx([5 / 9, 2 / 9, 5 / 9])


def test_the_error_of_an_exact_gradient_is_of_use():
    smoother = sp.eye(900) + 1e6 * lattice(30, 30) @ lattice(30, 30)
    slope = mp.factor(smoother, method="direct").gradient([smoother])
    assert abs(slope.values[0] - 900) <= slope.errors[0] < 0.01


def test_a_contrast_between_components_is_doubted():
    F = mp.factor(sp.block_diag([lattice(3)] * 2), nullspace="constant")
    assert F.variances(combinations=np.array([[1, 0, -1, 0, 0, 0]])).to_numpy() == pytest.approx([2])
    with pytest.warns(mp.AccuracyWarning, match="null space"):
        F.variances(combinations=np.array([[1, 0, 0, -1, 0, 0]]))


def test_no_laplacian_passes_for_definite():
    rng = np.random.default_rng(0)
    for n in range(2, 120):
        weights = sp.diags(rng.uniform(0.1, 1, n - 1), 1, shape=(n, n))
        with pytest.raises(mp.InputError, match="not positive definite"):
            mp.factor(sp.csgraph.laplacian(weights + weights.T), method="direct")


@pytest.mark.parametrize("method", METHODS)
def test_the_forms_of_vectors(method):
    F = mp.factor(A, method=method)
    assert F.solve(B[:, 0].tolist()) == pytest.approx(COVARIANCE @ B[:, 0])
    assert F.solve(sp.csc_matrix(B)) == pytest.approx(COVARIANCE @ B)
    assert F.solve(np.asfortranarray(B)[:, :1]).shape == (30, 1) and F.solve(B[:, :0]).shape == (30, 0)
    assert (F.sample().shape, F.sample(2.0).shape, F.sample(0).shape) == ((30,), (2, 30), (0, 30))
    steps = []
    assert cg(A, B[:, 0], M=F.preconditioner(), callback=steps.append, atol=0)[1] == 0 and len(steps) < 8
    with pytest.warns(mp.AccuracyWarning, match="missed rtol") as caught:
        F.solve(B, rtol=1e-30)
    assert caught[0].filename == __file__
    assert "30 x 30" in str(F) and F.method in repr(F) and "log det" in str(F.logdet())


def test_what_a_factor_refuses():
    F = mp.factor(A)
    for call, cause in [
        (lambda: F.solve(B.T), r"shape \(30,\) or \(30, k\)"),
        (lambda: F.solve(1j * B), "real numbers"),
        (lambda: F.solve(B, guess=B[:, 0]), "guess has 1 column"),
        (lambda: F.solve(B, rtol=0), "positive"),
        (lambda: F.refactor(sp.tril(A)), "only one triangle"),
        (lambda: F.refactor(1j * A), "complex"),
        (lambda: F.refactor(A, replan="no"), "None, True or False"),
        (lambda: F.gradient(A), "list of one or more"),
        (lambda: F.gradient([A, sp.eye(3)]), r"dA\[1\] is 3 x 3"),
        (lambda: F.variances(5), "between 0 and 1"),
        (lambda: F.variances(exact=[30]), "from 0 to 29"),
        (lambda: F.sample(-1), "integer from 0"),
        (lambda: mp.factor(A[:5]), "square"),
        (lambda: mp.factor(A, method="exact"), "auto, probing or direct"),
    ]:
        with pytest.raises(mp.InputError, match=cause):
            call()
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(F)
    assert F.logdet().value == pytest.approx(LOGDET)


@pytest.mark.parametrize("method", METHODS)
def test_values_changed_in_place_and_flat_memory(method):
    matrix = A.copy()
    F = mp.factor(matrix, atol=0.01, method=method, constraints=np.ones(30))

    def evaluate(count):
        for _ in range(count):
            matrix.data *= 1.001
            F.refactor(matrix)
            F.logdet(), F.gradient([matrix]), F.solve(B)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    growth = -evaluate(20) + evaluate(60)
    tracemalloc.stop()
    assert growth < 60 * A.data.nbytes / 4
    assert F.logdet().value == pytest.approx(gaussian(matrix, np.ones(30))[0], abs=0.05)


def ranks_of(F):
    launcher = F._series._job._job.pid
    if not Path(f"/proc/{launcher}").exists():
        pytest.skip("this system has no /proc")
    found, parents = [], [launcher]
    while parents:
        found.append(parents.pop())
        for listing in Path(f"/proc/{found[-1]}/task").glob("*/children"):
            parents += map(int, listing.read_text().split())
    assert len(found) >= 3
    return found


def assert_all_end(processes):
    def is_running(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + 20
    while any(map(is_running, processes)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_one_job_serves_the_factor(method):
    L, events, weights = lattice(6, 5), [], 2 + B[:, 0]
    keywords = {
        "nullspace": "constant",
        "constraints": weights,
        "progress": lambda *event: events.append(event),
    }
    with mp.factor(L, atol=0.01, method=method, ranks=3, **keywords) as F:
        processes = ranks_of(F)
        with pytest.raises(mp.InputError, match="not positive definite"):
            F.refactor(-L)
        F.refactor(later := sp.csc_matrix(L @ L))
        (logdet, covariance), result = gaussian(later, weights), F.logdet()
        assert (
            result.value == pytest.approx(logdet, abs=0.05) and (result.ranks, F.plans) == (3, 2) and events
        )
        assert F.gradient([later]).values == pytest.approx([29], rel=0.01)
        assert F.gradient().multiply(later).sum() == pytest.approx(29, rel=0.01)
        assert F.solve(B) == pytest.approx(covariance @ B, abs=1e-6)
        assert F.variances(0.02, B.T).to_numpy() == pytest.approx(np.diag(B.T @ covariance @ B), rel=0.1)
        assert F.sample(2) @ weights == pytest.approx([0, 0], abs=1e-8)
        assert (F.preconditioner() @ B).shape == B.shape
        with pytest.warns(mp.AccuracyWarning):
            F.solve(B, rtol=1e-30)
        assert sorted(ranks_of(F)) == sorted(processes)
    assert_all_end(processes)


@pytest.mark.slow
def test_a_killed_rank_ends_the_job():
    F = mp.factor(A, ranks=2)
    processes = ranks_of(F)
    os.kill(processes[-1], signal.SIGKILL)
    with pytest.raises(RuntimeError, match="job of 2 ranks ended"):
        F.logdet()
    assert_all_end(processes)
    with pytest.raises(mp.InputError, match="have ended"):
        F.logdet()


@pytest.mark.slow
def test_ctrl_c_ends_the_job():
    processes = []

    def interrupt(*_):
        if processes:
            raise KeyboardInterrupt

    F = mp.factor(A, ranks=2, progress=interrupt)
    processes += ranks_of(F)
    with pytest.raises(KeyboardInterrupt):
        F.refactor(A, replan=True)
    assert_all_end(processes)


@pytest.mark.slow
def test_the_job_ends_with_a_killed_caller():
    program = (
        "import os, numpy, mpiprobe, test_factor_arrays as t\n"
        "F = mpiprobe.factor(numpy.eye(1), ranks=2)\n"
        "print(*t.ranks_of(F), flush=True)\n"
        "os.kill(os.getpid(), 9)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, timeout=90)
    assert done.returncode == -9, done.stderr
    assert_all_end([*map(int, done.stdout.split())])
