"""Threads, missing libraries, killed ranks and the limits of a batch job, each in a process of its own."""

import json
import sys
from textwrap import dedent

import numpy as np
import pytest
from launching import assert_refused, report, run


def python(program, **settings):
    return run([sys.executable, "-c", dedent(program)], **settings)


def test_the_first_calls_come_from_several_threads():
    done = python("""
        import threading, time
        from concurrent.futures import ThreadPoolExecutor
        import mpiprobe as mp, numpy as np, slepc4py

        start, together = slepc4py.init, threading.Barrier(4)
        slepc4py.init = lambda *words: (time.sleep(0.3), start(*words))  # the others arrive in the meantime

        def call(k):
            together.wait()
            return float(mp.diag(k * np.eye(5), "inv", distance=1, engine="mfn").to_numpy()[0])

        print(list(ThreadPoolExecutor(4).map(call, [1, 2, 4, 8])))
    """)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx([1, 0.5, 0.25, 0.125])


@pytest.mark.parametrize("error", ["RuntimeError", "ImportError"])  # from mpi4py 4 and 3
def test_a_missing_mpi_library_gets_one_message(tmp_path, error):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py/__init__.py").touch()
    (tmp_path / "mpi4py/MPI.py").write_text(f"raise {error}('libmpi.so is missing')")
    broken = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import mpiprobe; "
    done = python(broken + "from mpiprobe.cli.main import main; sys.exit(main(['doctor']))")
    assert_refused(done, "MPI library does not load (libmpi.so is missing)")
    assert "InputError: mpi4py or its MPI library" in python(broken + "mpiprobe.logdet").stderr


def test_a_factorization_on_lent_cores_ends():
    found = report("logdet", "laplace:shape=16x16x16,shift=1", "--method", "direct", ranks=2, timeout=60)
    line = 2 - 2 * np.cos(np.arange(1, 17) * np.pi / 17)
    assert found["value"] == pytest.approx(np.log(1 + line + line[:, None] + line[:, None, None]).sum())


@pytest.mark.parametrize(
    ("trial", "cause"),
    [
        ("import time; time.sleep(60)", "did not end within 0.5 s"),
        ("raise SystemExit(7)", "ended with status 7"),
        ("print(1.5)", "gave 1.5 for"),
    ],
)
def test_the_doctor_notices_a_faulty_blas(trial, cause):
    limit = 0.5 if "sleep" in trial else 60
    program = f"""
        from mpiprobe.cli import main, threaded
        threaded.PROGRAM, threaded.LIMIT_SECONDS = {trial!r}, {limit}
        raise SystemExit(main.main(["doctor"]))
    """
    assert_refused(python(program, ranks=2 if "sleep" in trial else 1), cause)


def test_the_doctor_tries_threads():
    found = report("doctor")
    assert found["threads_tried"] == found["cholmod"]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_killed_rank_is_reported(tmp_path, ranks):
    program = f"""
        import os, mpiprobe as mp

        def fatal(x):
            from mpi4py import MPI
            if MPI.COMM_WORLD.rank == {ranks - 1}:
                os.kill(os.getpid(), 9)
            return x

        mp.trace(mp.load("tridiag:n=50"), fatal, distance=3, ranks={ranks})
    """
    # As by default, the launcher gives the other ranks a second before it kills them.
    done = python(program, env={"TMPDIR": str(tmp_path), "OMPI_MCA_odls_base_sigkill_timeout": "1"})
    assert f"RuntimeError: the job of {ranks} ranks ended" in done.stderr, done.stderr
    assert "a rank was killed" in done.stderr and not list(tmp_path.glob("mpiprobe-*"))
