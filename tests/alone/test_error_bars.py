"""The 95% bar against the truth."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import coverage
from benchmarks.families import FAMILIES
from mpi4py import MPI
from truth import SCALARS

import mpiprobe as mp
from mpiprobe.functions import Box, lookup
from mpiprobe.krylov.block import BlockRecurrence
from mpiprobe.parallel.rows import Rows

pytestmark = pytest.mark.usefixtures("probing")


@pytest.mark.slow
def test_a_quick_cut_of_the_coverage_study():
    summary = coverage.Summary.of([run for family in FAMILIES for run in coverage.runs(family, range(10))])
    assert summary.sampled > 60
    assert summary.covered >= 0.92
    assert summary.width < 10
    assert summary.worst < 3


@pytest.mark.parametrize("seed", range(40))
def test_quadrature_brackets_the_truth(seed):
    rng = np.random.default_rng(seed)
    name = rng.choice(["log", "inv", "exp", "sqrt", "invsqrt", "entropy", "exp:t=-0.5", "resolvent:z=-2"])
    eigenvalues, start = 5 * 10 ** rng.uniform(-rng.uniform(0.5, 6), 0, 200), rng.normal(size=(200, 1))
    engine = BlockRecurrence(Rows.stacked(MPI.COMM_SELF, sp.diags(eigenvalues).tocsr()), 5.0, 1)
    f, spectrum = lookup(name), Box(eigenvalues.min(), eigenvalues.max())
    truth = start[:, 0] ** 2 @ SCALARS[name](eigenvalues)
    for run in engine.grow(lambda block: np.copyto(block, start), 1, [2, 3, 5, 9, 30, 100, 400, 1500]):
        (middle,), (error,) = run.form_error(f, spectrum)
        assert abs(run.forms(f)[0] + middle - truth) <= error + 1e-9 * abs(truth)
        if (
            error < 1e-6 * abs(truth) and seed >= 8 and run.steps[0] >= 100
        ):  # a few go on, long after converging
            break
    assert error < 1e-6 * abs(truth)


@pytest.mark.slow
def test_public_matrices(data, reference):
    quick = ("Trefethen", "bcsstk14", "bcsstm25", "gr_30", "jnlbrng1", "lund_a", "mesh3e1", "nos4", "nos7")
    rows = reference("matrices.tsv")
    assert all(any(name in row["file"] for row in rows) for name in quick)
    for row in rows:
        f = row["quantity"].split()[-1].replace("logdet", "log")
        if f == "exp" or (f == "log" and any(name in row["file"] for name in quick)):
            result = mp.trace(mp.load(data / row["file"]), f, rtol=1e-3)
            assert result.converged
            truth = float(row["value"])  # to twelve digits
            assert abs(result.value - truth) <= 2.5 * result.error + 5e-12 * abs(truth), row
        if f == "log":
            assert mp.logdet(mp.load(data / row["file"]), method="direct").value == pytest.approx(
                float(row["value"]), rel=1e-8
            )


@pytest.mark.slow
def test_slow_convergence_is_not_mistaken_for_the_end(data):
    with pytest.warns(mp.AccuracyWarning):
        result = mp.logdet(mp.load(data / "spd/ex15.mat"), max_time=2, preconditioner="diagonal")
    assert not result.converged
    assert abs(result.value - 35636.7735119) <= result.error < 35636
    factored = mp.logdet(mp.load(data / "spd/ex15.mat"), preconditioner="cholesky")
    assert factored.converged and abs(factored.value - 35636.7735119) <= 1.5 * factored.error


@pytest.mark.slow
def test_the_papers_method_on_every_public_matrix(data, reference):
    truths = {
        row["file"]: float(row["value"]) for row in reference("matrices.tsv") if row["quantity"] == "logdet"
    }
    paths, exact = sorted((data / "spd").glob("*.mtx*")), {"mesh3e1.mtx", "gr_30_30.mtx", "nos4.mtx"}
    assert exact <= {path.name for path in paths}
    for path in paths:
        A = mp.load(path)
        assert mp.logdet(A, distance=1).value == pytest.approx(
            mp.logdet(A, distance=1, engine="block").value, rel=1e-10
        )
        if path.name in exact:
            result = mp.logdet(A, distance=1, steps=100, coloring=np.arange(A.size[0]), engine="block")
            assert result.value == pytest.approx(truths[f"spd/{path.name}"], rel=1e-10)
