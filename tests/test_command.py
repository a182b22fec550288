"""The command, as users type it."""

import csv
import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launching import ENVIRONMENT, ROOT, assert_refused, command, report, run

import mpiprobe
from mpiprobe.parallel import builds

TRIDIAGONAL = sp.diags([-1.0, 4, -1], [-1, 0, 1], (50, 50)).toarray()
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_help_and_version_start_no_mpi():
    assert command("--version").stdout == f"mpiprobe {mpiprobe.__version__}\n"
    done = run([sys.executable, "-X", "importtime", "-m", "mpiprobe", "logdet", "--help"])
    assert "--rtol" in done.stdout
    assert "mpi4py" not in done.stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_keys_of_a_result(ranks, tmp_path):
    found = report(
        "logdet",
        "tridiag:n=50",
        "--shift",
        "-1e-1",
        "--method",
        "probing",
        "-o",
        tmp_path / "r.json",
        ranks=ranks,
    )
    assert found == json.loads((tmp_path / "r.json").read_text())
    assert abs(found["value"] - np.linalg.slogdet(TRIDIAGONAL - 0.1 * np.eye(50))[1]) <= found["error"]
    expected = {
        "n": 50,
        "nonzeros": 148,
        "function": "log",
        "ranks": ranks,
        "converged": True,
        "engine": "block",
        "seed": 0,
    }
    assert expected.items() <= found.items()
    assert {"distance", "coloring", "colors", "steps", "matvecs", "group_size", "peak_memory_bytes"} <= set(
        found
    )
    assert {"load", "color", "probe", "total"} <= set(found["seconds"])
    assert all(found["versions"][name] for name in ("mpiprobe", "petsc", "slepc", "mpi"))
    assert "value_imag" not in found


@pytest.mark.slow
def test_a_coloring_from_a_file_and_petsc_options(tmp_path):
    assert report("color", "tridiag", "-d", 5, "-o", "c.npy", "--plot", cwd=tmp_path, ranks=2)["colors"] == 6
    assert np.array_equal(np.load(tmp_path / "c.npy"), np.arange(1000) % 6)
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    done = command(
        "trace", "tridiag", "-f", "inv", "-d", 5, "--coloring", "c.npy", "-log_view", cwd=tmp_path, ranks=2
    )
    assert done.stdout.startswith("tr inv(A) = 288.843 +/- ")
    assert "MFNSolve" in done.stdout


@pytest.mark.slow
def test_constraints_from_a_file(tmp_path):
    np.savetxt(tmp_path / "C.txt", np.ones((1, 50)))
    words = "diag", "tridiag:n=50", "-f", "inv", "--constraints", "C.txt", "-o", "v.npy"
    assert report(*words, cwd=tmp_path, ranks=2)["converged"]
    inverse = np.linalg.inv(TRIDIAGONAL)
    assert np.load(tmp_path / "v.npy") == pytest.approx(
        inverse.diagonal() - inverse.sum(0) ** 2 / inverse.sum()
    )


@pytest.mark.slow
def test_outputs(tmp_path):
    inverse = np.linalg.inv(TRIDIAGONAL)
    report("convert", "tridiag:n=50", "A.petsc", cwd=tmp_path, ranks=2)
    report(
        "diag",
        "A.petsc",
        "-f",
        "inv",
        "--rtol",
        1e-9,
        "-o",
        "v.npy",
        "--plot",
        "v.svg",
        cwd=tmp_path,
        ranks=3,
    )
    assert np.load(tmp_path / "v.npy") == pytest.approx(inverse.diagonal(), rel=1e-8)
    found = report("approx", "A.petsc", "-f", "inv", "-d", 6, "-o", "F.mtx", "--plot", cwd=tmp_path, ranks=2)
    written = scipy.io.mmread(tmp_path / "F.mtx")
    assert written.nnz == found["output_nonzeros"]
    assert np.linalg.norm(written.toarray() - inverse) <= found["error"] < 0.01
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.petsc", "F.mtx", "F.png", "v.npy", "v.svg"]


def test_errors_of_entries_go_in_a_csv_file(tmp_path):
    words = "diag", "tridiag:n=50", "-f", "inv", "--entry-rtol", 1e-3, "--method", "probing", "-o", "v.csv"
    found = report(*words, cwd=tmp_path, ranks=2)
    table = np.genfromtxt(tmp_path / "v.csv", delimiter=",", names=True)
    assert table.dtype.names == ("row", "value", "error")
    assert np.all(abs(table["value"] - np.linalg.inv(TRIDIAGONAL).diagonal()) <= table["error"])
    assert np.median(table["error"] / table["value"]) <= found["entry_relative_error"] <= 1e-3


@pytest.mark.slow
def test_a_pattern_and_combinations(tmp_path):
    (tmp_path / "roads.txt").write_text("a b\nb c\nc d\n")
    laplacian = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    inverse, differences = np.linalg.inv(laplacian + np.eye(4)), np.diff(np.eye(4), axis=0)
    scipy.io.mmwrite(tmp_path / "B.mtx", sp.coo_matrix(differences))
    words = "roads.txt", "--as", "laplacian", "--shift", 1, "-f", "inv", "--plot"
    report("approx", *words, "--pattern", "roads.txt", "-o", "F.mtx", cwd=tmp_path, ranks=2)
    assert scipy.io.mmread(tmp_path / "F.mtx").toarray() == pytest.approx(inverse * (laplacian != 0))
    report("diag", *words, "--combinations", "B.mtx", "-o", "v.csv", cwd=tmp_path, ranks=2)
    table = np.genfromtxt(tmp_path / "v.csv", delimiter=",", names=True)
    assert table["row"].tolist() == [0, 1, 2]
    assert table["value"] == pytest.approx((differences @ inverse @ differences.T).diagonal())
    assert all((tmp_path / name).stat().st_size for name in ("F.png", "v.png"))


@pytest.mark.slow
def test_sweep_and_fit(tmp_path):
    done = command(
        "sweep", "tridiag:n=50", "--values", "-3:1:5", "-o", "t.csv", "--plot", cwd=tmp_path, ranks=2
    )
    assert "indefinite" in done.stdout
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["value"] == "" for row in rows] == [True, False, False, False, False]
    assert float(rows[3]["value"]) == pytest.approx(np.linalg.slogdet(TRIDIAGONAL)[1], rel=1e-4)
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(50, 40)) / 3)
    found = report(
        "fit", "tridiag:n=50,lower=0,upper=0", "--samples", "x.npy", "--plot", cwd=tmp_path, ranks=2
    )
    assert found["phi"] == pytest.approx((1 / np.mean(np.load(tmp_path / "x.npy") ** 2) - 1) / 4, rel=1e-6)
    assert all((tmp_path / name).stat().st_size for name in ("t.png", "fit.png"))


def test_the_complex_build_is_picked():
    words = "trace", "tridiag:n=1000,lower=-1,diag=2+1j,upper=1", "-f", "inv", "-d", 1
    if not builds.can_swap():
        assert_refused(command(*words, ranks=2), "--with-scalar-type=complex")
        return
    found = report(*words, ranks=2)
    assert (found["value"], found["value_imag"]) == pytest.approx((399.9679513885, -199.824052483))


@pytest.mark.slow
def test_accuracy_out_of_reach():
    found = report(
        "logdet",
        "laplace:shape=200x200,shift=0.001",
        "--rtol",
        1e-12,
        "--max-time",
        3,
        "--method",
        "probing",
        status=3,
        ranks=2,
    )
    assert found["converged"] is False
    assert "not reached" in found["notes"][-2]
    assert re.fullmatch(r"--method direct is exact .* would take about .* s and .* MB", found["notes"][-1])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, [], "no such file"),
        (BANNER + "3 3 3\n1 1 1\n2 2", [], "line 4"),
        (BANNER + "2 3 1\n1 1 1\n", [], "2 x 3"),
        (BANNER + "2 2 2\n1 1 1\n2 2 nan\n", [], "not finite"),
        (BANNER + "2 2 4\n1 1 1\n2 2 1\n1 2 3\n2 1 3\n", ["-d", 1], "outside the domain"),
        (BANNER + "1 1 1\n1 1 1\n", ["-d", -1], "integer from 0"),
        (BANNER + "1 1 1\n1 1 1\n", ["-o", "missing/r.json"], "cannot write"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_message(tmp_path, content, options, cause):
    if content is not None:
        (tmp_path / "A.mtx").write_text(content)
    assert_refused(command("logdet", "A.mtx", *options, "--json", cwd=tmp_path, ranks=3), cause)


def test_a_foreign_launcher_is_caught():
    foreign = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0"}
    assert_refused(command("logdet", "tridiag", env=foreign), "--mpi=pmix")
    assert report("doctor", env={"SLURM_NTASKS": "4"})["blas_threads"] is not None


def test_a_failure_on_one_rank_ends_the_job():
    program = (
        "from mpi4py import MPI; from mpiprobe.cli import main\n"
        "from mpiprobe.estimators.loop import ProbingPass\n"
        "if MPI.COMM_WORLD.rank == 1: ProbingPass._work = lambda *_: 1 / 0\n"
        "raise SystemExit(main.main(['logdet', 'tridiag', '-d', '3']))"
    )
    done = run([sys.executable, "-c", program], ranks=3, timeout=40)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError") == 1


def test_a_terminal_gets_a_bar():
    program = (
        "from mpiprobe.cli import main, progress\n"
        "progress.BAR_SECONDS = 0\n"  # or a fast machine would draw nothing
        "raise SystemExit(main.main(['logdet', 'tridiag', '-d', '3']))"
    )
    words, (ours, theirs) = [sys.executable, "-c", program], pty.openpty()
    subprocess.run(words, env={**ENVIRONMENT, "COLUMNS": "100"}, stderr=theirs, check=True, timeout=60)
    os.write(theirs, b"end")
    drawn = b""
    while not drawn.endswith(b"end"):
        drawn += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    lines = drawn.decode().split("\r\033[K")
    assert "coloring at distance 3" in lines
    bars = [re.fullmatch(r"\[(#*) *\] probing.*: (\d) of 4 vectors", line) for line in lines]
    filled = [(int(bar[2]), len(bar[1])) for bar in bars if bar]
    assert (filled[0], filled[-1]) == ((0, 0), (4, 20))
    assert lines[-1] == "end"  # the bar was wiped
    assert "\r" not in run(words).stderr  # and a log gets none


def test_a_script_needs_no_launcher():
    program = (
        "import mpiprobe, scipy.sparse; print(mpiprobe.diag(2 * scipy.sparse.eye(9), 'inv').vector.sum())"
    )
    assert float(run([sys.executable, "-c", program]).stdout) == pytest.approx(4.5, rel=1e-14)


def test_scripts_run():
    assert json.loads(run([ROOT / "scripts/run", "-n", 2, "doctor", "--json"]).stdout)["ranks"] == 2


def test_a_doubt_about_a_file_is_told_once(tmp_path):
    (tmp_path / "g.csv").write_text("from,to,year\n1,2,2\n")
    noted = command("trace", "-f", "exp", "g.csv", "--json", cwd=tmp_path, ranks=2)
    assert "--columns from,to,year" in json.loads(noted.stdout)["notes"][0] and "year" not in noted.stderr
    refused = command("logdet", "g.csv", cwd=tmp_path)
    assert refused.returncode == 2 and refused.stderr.count("note: g.csv: the column 'year'") == 1
    decided = report("trace", "-f", "exp", "g.csv", "--columns", "1,2,year", "--header", "yes", cwd=tmp_path)
    assert decided["value"] == pytest.approx(2 * np.cosh(2)) and not decided["notes"]
