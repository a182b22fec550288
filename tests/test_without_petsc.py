"""What pip alone installs: all works without PETSc and SLEPc, but for a Mat, a Vec and MFN."""

import json
import os
import sys
from textwrap import dedent

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import power_law
from launching import assert_refused, run

BLOCKED = "import sys; sys.modules.update(petsc4py=None, slepc4py=None)\n"


@pytest.fixture
def python(tmp_path):
    """Run Python in `tmp_path`. Neither it nor the processes that it starts can import the two."""
    (tmp_path / "sitecustomize.py").write_text(BLOCKED)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    return lambda *words, **more: run(
        [sys.executable, *words], env={"PYTHONPATH": path}, cwd=tmp_path, **more
    )


def succeeded(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_library(python):
    program = """
        import pickle
        import mpiprobe as mp, numpy as np, pytest, scipy.sparse as sp

        A = sp.diags([-1.0, 4, -1], [-1, 0, 1], (60, 60)).tocsr()
        inverse = np.linalg.inv(A.toarray())
        diagonal = pickle.loads(pickle.dumps(mp.diag(A, "inv", rtol=1e-6, method="probing", ranks=2)))
        assert np.allclose(diagonal.to_numpy(), inverse.diagonal(), rtol=1e-5)
        assert np.allclose(mp.approx(A, "inv", rtol=1e-6).to_scipy().toarray(), inverse, atol=1e-5)
        with mp.factor(A) as F:
            assert np.allclose(F.variances().to_numpy(), inverse.diagonal())
        for B in (A + sp.eye(60, k=2), A - 3.3 * sp.eye(60)):
            assert mp.logdet(B, method="direct").value == pytest.approx(np.linalg.slogdet(B.toarray())[1])
        B = A + 1j * sp.eye(60, k=1)
        found = mp.diag(B, "inv", rtol=1e-4, method="probing").to_numpy()
        assert np.allclose(found, np.linalg.inv(B.toarray()).diagonal(), rtol=1e-3)
        for call, instead in [
            (lambda: mp.load("tridiag"), "SciPy"),
            (lambda: mp.sample(A), r"factor\\(A\\).sample"),
            (lambda: mp.logdet(A, distance=2), "block"),
            (lambda: diagonal.vector.norm(), "to_numpy"),
        ]:
            with pytest.raises(mp.InputError, match=f"needs PETSc.*{instead}.*install petsc4py"):
                call()
    """
    succeeded(python("-c", dedent(program)))


def test_the_command(python, tmp_path):
    matrix = hard.poisson(5)
    scipy.io.mmwrite(tmp_path / "A.mtx", matrix)
    succeeded(python("-m", "mpiprobe", "convert", "A.mtx", "A.petsc"))
    succeeded(
        python("-m", "mpiprobe", "diag", "A.petsc", "-f", "inv", "--rtol", "1e-8", "-o", "d.npy", ranks=3)
    )
    assert np.load(tmp_path / "d.npy") == pytest.approx(np.linalg.inv(matrix.toarray()).diagonal())
    assert_refused(python("-m", "mpiprobe", "logdet", "A.mtx", "-d", "2", ranks=2), "needs PETSc and SLEPc")
    assert "PETSc and SLEPc would add" in succeeded(python("-m", "mpiprobe", "doctor"))


def test_dominant_eigenvalues_are_still_deflated(python, tmp_path):
    network = power_law(1500, np.random.default_rng(0))
    sp.save_npz(tmp_path / "A.npz", network)
    words = "trace", "A.npz", "-f", "exp", "--method", "probing", "--rtol", "1e-4", "--json"
    found = json.loads(succeeded(python("-m", "mpiprobe", *words, ranks=2)))
    assert found["value"] == pytest.approx(np.exp(scipy.linalg.eigvalsh(network.toarray())).sum(), rel=2e-4)
    assert "deflation" in found["preconditioner"]
