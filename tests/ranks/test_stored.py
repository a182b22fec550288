"""What users stored with each format version must keep opening. Samples are added, and never remade."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import lattice, shifted_laplacian
from truth import SCALARS, WORLD, dense_function, distribute, whole

import mpiprobe as mp

STORED = Path(__file__).parent.parent / "stored"
MATRIX = "tridiag:n=60"
# Each checkpoint was stopped by a signal, part of the way through this call.
CALLS = {
    "trace": (mp.trace, {"distance": 16}),
    "diag": (mp.diag, {"distance": 16}),
    "approx": (mp.approx, {"distance": 4}),
    "trace-accuracy": (mp.trace, {"rtol": 1e-5, "coloring": "banded"}),
    "diag-accuracy": (mp.diag, {"rtol": 1e-4, "coloring": "banded"}),
    "approx-accuracy": (mp.approx, {"rtol": 1e-2}),
}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_of_version_1(folder, name):
    if WORLD.rank == 0:
        shutil.copytree(STORED / "checkpoint-1" / name, folder, dirs_exist_ok=True)
    WORLD.Barrier()
    A, (estimator, options) = mp.load(MATRIX), CALLS[name]
    result, inverse = estimator(A, "inv", checkpoint=folder, **options), dense_function(whole(A), "inv")
    assert "resumed" in result.notes[0]
    assert result.matvecs < estimator(A, "inv", method="probing", **options).matvecs
    if estimator is mp.trace:
        miss = result.value - inverse.trace()
    else:
        miss = whole(result.vector) - inverse.diagonal() if result.vector else whole(result.matrix) - inverse
    assert np.linalg.norm(miss) <= result.error < 0.02 * result.value


@pytest.mark.ranks(1)
def test_a_coloring_and_a_result_of_version_1():
    stored = json.loads((STORED / "result-1.json").read_text())
    now = mp.logdet(mp.load(MATRIX), distance=3, coloring=STORED / "coloring-1.npy").to_dict()
    assert set(stored) - {"input", "output"} <= set(now)
    assert (now["value"], now["colors"]) == (pytest.approx(stored["value"], rel=1e-12), stored["colors"])


def chain(shift):
    weights = 1.0 + np.arange(299) % 7
    return shifted_laplacian(sp.diags([weights, weights], [-1, 1]), shift)


def wheel():
    links = sp.eye(120, k=1).tolil()
    links[0, 3::3] = 1
    return (links + links.T).tocsr()


# These were stopped while they probed another matrix than the input.
TRANSFORMED = {
    "fsai": (mp.logdet, chain(1 / 4096), "log", {"rtol": 2e-2}, "fsai"),
    "grounded": (mp.logdet, chain(0), "log", {"rtol": 2e-2, "nullspace": "constant"}, "fsai"),
    "scaled": (mp.trace, chain(1 / 4096) + sp.eye(300), "inv", {"rtol": 1e-2}, "diagonal"),
    "deflated-trace": (mp.trace, wheel(), "exp", {"rtol": 2e-3}, "deflation of 15"),
    "deflated-diag": (mp.diag, wheel(), "exp", {"rtol": 2e-3}, "deflation of 15"),
}


def resume_transformed(folder, name):
    """The result, and how far it is from the truth."""
    if WORLD.rank == 0:
        shutil.copytree(STORED / "checkpoint-1" / name, folder, dirs_exist_ok=True)
    WORLD.Barrier()
    estimator, matrix, f, options, _ = TRANSFORMED[name]
    functions = () if estimator is mp.logdet else (f,)
    result = estimator(distribute(matrix), *functions, checkpoint=folder, coloring="greedy", **options)
    if estimator is mp.diag:
        return result, np.linalg.norm(whole(result.vector) - dense_function(matrix, f).diagonal())
    eigenvalues = np.linalg.eigvalsh(matrix.toarray())["nullspace" in options :]
    return result, abs(result.value - SCALARS[f](eigenvalues).sum())


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_transformed_checkpoint_of_version_1(folder, name):
    result, miss = resume_transformed(folder, name)
    assert any("resumed" in note for note in result.notes)
    assert not any("again" in note for note in result.notes)
    assert result.preconditioner == TRANSFORMED[name][-1]
    assert result.converged
    assert miss <= result.error


FIELD = shifted_laplacian(lattice(24, 20), 0.01)
VERSION_2 = {
    "approx": (mp.approx, chain(8.0), "inv", {"distance": 20}),
    "cholesky": (mp.logdet, FIELD, "log", {"rtol": 1e-5, "preconditioner": "cholesky"}),
    "solves": (mp.trace, FIELD, "inv", {"rtol": 1e-2, "preconditioner": "cholesky"}),
    "samples": (mp.diag, FIELD, "inv", {"entry_rtol": 0.1, "preconditioner": "cholesky"}),
    "deflated": (mp.diag, wheel(), "exp", {"rtol": 2e-3, "coloring": "greedy"}),
    "pattern": (mp.approx, chain(8.0), "inv", {"rtol": 1e-3, "pattern": chain(8.0), "coloring": "greedy"}),
    "nullspace": (mp.diag, chain(0), "inv", {"entry_rtol": 0.1, "nullspace": "constant"}),
}


def run_version_2(name, folder, **more):
    estimator, matrix, f, options = VERSION_2[name]
    options = {key: distribute(value) if sp.issparse(value) else value for key, value in options.items()}
    functions = () if estimator is mp.logdet else (f,)
    return estimator(distribute(matrix), *functions, checkpoint=folder, **options, **more)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", VERSION_2)
def test_a_checkpoint_of_version_2(folder, name):
    if WORLD.rank == 0:
        shutil.copytree(STORED / "checkpoint-2" / name, folder, dirs_exist_ok=True)
    WORLD.Barrier()
    result, (_, matrix, f, options) = run_version_2(name, folder), VERSION_2[name]
    truth = np.linalg.pinv(matrix.toarray(), 1e-12) if f == "inv" else dense_function(matrix, f)
    if result.matrix is not None:
        miss = whole(result.matrix) - (truth * (matrix.toarray() != 0) if "pattern" in options else truth)
    else:
        miss = (
            result.value - truth.trace() if result.vector is None else whole(result.vector) - truth.diagonal()
        )
    assert any("resumed" in note for note in result.notes)
    assert np.linalg.norm(miss) <= 1.5 * result.error < 0.3 * abs(result.value)


@pytest.mark.ranks(1, 2)
def test_a_checkpoint_of_version_3(folder):
    """Its vectors count if this processor makes the same factor, and either way the result holds."""
    if WORLD.rank == 0:
        shutil.copytree(STORED / "checkpoint-3" / "factored", folder, dirs_exist_ok=True)
    WORLD.Barrier()
    matrix = shifted_laplacian(lattice(12, 12, 12), 0.01)
    result = mp.logdet(distribute(matrix), atol=0.1, preconditioner="cholesky", checkpoint=folder)
    assert any("resumed" in note for note in result.notes)
    assert abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) <= 1.5 * result.error <= 0.15


def uneven(matrix):
    units = sp.diags(1.0 + np.arange(matrix.shape[0]) % 5)
    return (units @ matrix @ units).tocsr()


def saddle():
    """Return an indefinite matrix whose rows differ by six orders of magnitude."""
    signs, units = sp.diags(np.resize([3.0, -3.0], 300)), sp.diags(np.resize([1.0, 1.0, 1024.0], 300))
    return (units @ (signs + lattice(300)) @ units).tocsr()


MILD, ROUGH = shifted_laplacian(lattice(20, 15), 2.0), uneven(shifted_laplacian(lattice(20, 15), 1 / 64))
FREE = shifted_laplacian(lattice(20, 15), 0.0)
# Single precision and polynomials need a large matrix, and copies of a small one keep its answer cheap.
COPIES = sp.block_diag([MILD] * 20, "csr")
DRIFT = (MILD + sp.eye(300, k=1) / 2).tocsr()
BAND = sp.diags([1.0, 1.0], [0, 1], shape=(300, 300), format="csr")
BASIS, CHOLESKY = {"nullspace": np.ones((300, 1))}, {"preconditioner": "cholesky"}
# Most were stopped late in their last pass. Those with a polynomial had traced it.
KINDS = {
    "fixed": (mp.trace, MILD, "log", {"distance": 6}),
    "fixed-signs": (mp.diag, MILD, "inv", {"distance": 6, "signs": True, "engine": "block"}),
    "fixed-directed": (mp.trace, DRIFT, "inv", {"distance": 6}),
    "fixed-pattern": (mp.approx, chain(64.0), "inv", {"distance": 4, "pattern": BAND}),
    "attempt": (mp.approx, chain(8.0)[:100, :100], "inv", {"rtol": 1e-2}),
    "plain": (mp.diag, MILD, "sqrt", {"rtol": 1e-3}),
    "exact": (mp.trace, MILD, "log", {"rtol": 1e-10}),
    "given": (mp.trace, MILD, "log", {"rtol": 1e-3, "coloring": np.arange(300) % 7}),
    "promised": (mp.trace, MILD, "inv", {"rtol": 1e-3, "spectrum": (2.0, 10.0)}),
    "callable": (mp.trace, MILD, np.cbrt, {"rtol": 1e-4}),
    "scale": (mp.trace, uneven(MILD), "log", {"rtol": 1e-4, "preconditioner": "diagonal"}),
    "equilibrate": (mp.diag, saddle(), "inv", {"rtol": 1e-2}),
    "fsai": (mp.trace, ROUGH, "log", {"rtol": 1e-3, "preconditioner": "fsai"}),
    "single": (mp.trace, COPIES, "log", {"rtol": 1e-3}),
    "polynomial": (mp.trace, COPIES, "log", {"rtol": 4e-6}),
    "polynomial-double": (mp.trace, COPIES, "log", {"rtol": 1e-7}),
    "polynomial-scale": (mp.trace, uneven(COPIES), "inv", {"rtol": 2e-5}),
    "arnoldi": (mp.trace, DRIFT, "inv", {"rtol": 1e-3, "engine": "mfn"}),
    "balance": (mp.trace, DRIFT, "log", {"rtol": 1e-3}),
    "balance-scale": (mp.diag, uneven(DRIFT), "inv", {"rtol": 1e-2}),
    "projected": (mp.trace, FREE, "sqrt", {"rtol": 1e-2, "nullspace": "constant"}),
    "deflate-pattern": (mp.approx, wheel(), "exp", {"rtol": 1e-2, "pattern": wheel(), "coloring": "greedy"}),
    "factor-pilot": (mp.trace, ROUGH, "log", {"atol": 1.0, **CHOLESKY}),
    "factor-best": (mp.trace, ROUGH, "log", {"atol": 0.5, **CHOLESKY}),
    "factor-finished": (mp.trace, ROUGH, "log", {"atol": 1.0, **CHOLESKY}),
    "factor-blocks": (mp.trace, ROUGH, "log", {"atol": 0.7, **CHOLESKY}),
    "factor-normalize": (mp.trace, FIELD + 4 * sp.eye(480), "log", {"atol": 0.02, **CHOLESKY}),
    "factor-colors": (mp.trace, ROUGH, "log", {"atol": 0.4, "coloring": "greedy", **CHOLESKY}),
    "factor-grounded": (mp.trace, FREE, "log", {"atol": 0.6, **BASIS, **CHOLESKY}),
    "factor-solves": (mp.trace, ROUGH, "inv", {"rtol": 0.05, **CHOLESKY}),
    "factor-diag": (mp.diag, ROUGH, "inv", {"rtol": 0.3, "coloring": "greedy", **CHOLESKY}),
    "factor-pattern": (mp.approx, ROUGH, "inv", {"rtol": 0.9, "pattern": BAND, **CHOLESKY}),
    "factor-samples": (mp.diag, ROUGH, "inv", {"entry_rtol": 0.05, **CHOLESKY}),
    "factor-samples-blocks": (mp.diag, FREE, "inv", {"entry_rtol": 0.1, **BASIS, **CHOLESKY}),
}

# These also resume on two ranks, since they store rows or a factor in blocks.
SPLIT = {"fixed-pattern", "attempt", "balance-scale", "polynomial", "factor-blocks", "factor-samples-blocks"}


def run_kind(name, **more):
    estimator, matrix, f, options = KINDS[name]
    options = {key: distribute(value) if sp.issparse(value) else value for key, value in options.items()}
    return estimator(distribute(matrix), f, **options, **more)


def miss_of_kind(name, result):
    """Return the distance of `result` from the dense answer, and the size of that answer."""
    _, matrix, f, options = KINDS[name]
    if matrix.shape == COPIES.shape:
        truth = 20 * dense_function(matrix[:300, :300], f)
    elif "nullspace" in options:
        values, vectors = np.linalg.eigh(matrix.toarray())
        truth = (vectors[:, 1:] * SCALARS[f](values[1:])) @ vectors[:, 1:].T
    else:
        truth = dense_function(matrix, f)
    if result.matrix is not None:
        found = whole(result.matrix).toarray()
        truth = truth * (options["pattern"].toarray() != 0) if "pattern" in options else truth
    elif result.vector is not None:
        found, truth = whole(result.vector), truth.diagonal()
    else:
        found, truth = result.value, truth.trace()
    return np.linalg.norm(found - truth), np.linalg.norm(truth)


class Vectors:
    """A progress callback that notes where probing begins, and counts the vectors that run."""

    def __init__(self):
        self.first, self.ran, self._last = None, 0, None

    def __call__(self, what, done, total):
        if what.startswith("probing"):
            self.first = done if self.first is None else self.first
            self.ran += 0 if self._last is None else max(done - self._last, 0)
            self._last = done


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.ranks(*(1, 2) if name in SPLIT else (1,))) for name in KINDS],
)
def test_each_kind_of_version_2_keeps_its_work(folder, name):
    sample, vectors = STORED / "checkpoint-2" / "kinds" / name, Vectors()
    if WORLD.rank == 0:
        shutil.copytree(sample, folder, dirs_exist_ok=True)
    WORLD.Barrier()
    result = run_kind(name, checkpoint=folder, progress=vectors)
    miss, size = miss_of_kind(name, result)
    assert any("resumed" in note for note in result.notes)
    assert not any("again" in note for note in result.notes)
    if name.startswith("fixed"):
        assert miss < 1e-3 * size
        assert result.value == pytest.approx(run_kind(name).value, rel=1e-10)
    else:
        assert result.converged
        assert miss <= 1.5 * result.error < size
    if name.startswith("factor"):  # another factor may take over, but the stored vectors must count
        assert vectors.ran < result.replicates * result.colors
    else:
        pieces = json.loads((sample / "checkpoint.json").read_text())["arrays"]["ledger.steps"]["pieces"]
        assert vectors.first == sum(rows for _, _, rows, _ in pieces) > 0


def unpickled(name):
    return pickle.loads((STORED / "pickles-1" / f"{name}.pickle").read_bytes())


@pytest.mark.ranks(1)
@pytest.mark.parametrize("name", ["logdet", "diag", "approx", "gradient", "sweep", "fit", "plan"])
def test_a_pickled_result_still_prints_and_has_its_keys(name):
    result, keys = unpickled(name)
    assert result.to_dict().items() >= keys.items()
    assert type(result).__name__ in repr(result)
    assert str(result)


@pytest.mark.ranks(1)
def test_pickled_results_have_their_numbers():
    matrix = chain(8.0)[:40, :40]
    inverse, truth = dense_function(matrix, "inv"), dense_function(matrix, "log").trace()
    logdet, diag, approx = (unpickled(name)[0] for name in ("logdet", "diag", "approx"))
    assert abs(float(logdet) - truth) <= logdet.error < 1e-3 * truth
    assert np.linalg.norm(diag.to_numpy() - inverse.diagonal()) <= diag.error < 1e-2 * diag.value
    assert diag.to_numpy(errors=True).shape == (40,)
    assert np.linalg.norm(approx.to_scipy() - inverse) <= approx.error <= 1e-2 * approx.value


@pytest.mark.ranks(1)
def test_a_pickled_coloring_still_serves():
    coloring, matrix = unpickled("coloring"), chain(8.0)[:40, :40]
    result = mp.logdet(matrix, distance=8, coloring=coloring)
    assert result.colors == coloring.colors == 9
    assert result.value == pytest.approx(dense_function(matrix, "log").trace(), rel=1e-5)
