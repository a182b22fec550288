"""Signals and sudden deaths, with real processes."""

import json
import os
import random
import signal
import sys
import time

import pytest
from launching import finish, report, start

# The command, with each rank's process number in a file, and a pause in every write to die in.
PROGRAM = """
import os, pathlib, signal, sys, time
from mpi4py import MPI
from mpiprobe.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
sync = os.fsync
os.fsync = lambda descriptor: (time.sleep(0.01), sync(descriptor))
pathlib.Path(f"pid{MPI.COMM_WORLD.rank}").write_text(str(os.getpid()))
raise SystemExit(main())
"""
WORDS = "logdet", "tridiag:n=2000", "-d", 299, "--steps", 5, "--signs"


def generation(folder):
    manifest = folder / "state" / "checkpoint.json"
    return json.loads(manifest.read_text())["generation"] if manifest.exists() else 0


def interrupt(folder, ranks, number, delay, victim):
    before = generation(folder)
    words = [sys.executable, "-c", PROGRAM, *WORDS, "--checkpoint", "state", "--checkpoint-interval", 0]
    process = start(words, ranks, cwd=folder)
    deadline = time.monotonic() + 60
    while generation(folder) < before + 2 and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    time.sleep(delay)
    assert process.poll() is None, finish(process).stderr
    os.kill(int((folder / f"pid{victim}").read_text()), number)
    return finish(process)


@pytest.fixture(scope="module")
def uninterrupted():
    return report(*WORDS)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGUSR1, 75), (signal.SIGTERM, 75), (signal.SIGINT, 130)]
)
def test_a_signal_saves_and_exits(tmp_path, uninterrupted, number, status):
    done = interrupt(tmp_path, 2, number, 0.2, victim=1)
    assert (done.returncode, done.stdout, done.stderr.count("resumes")) == (status, "", 1)
    resumed = report(*WORDS, "--checkpoint", "state", cwd=tmp_path, ranks=3)
    assert resumed["value"] == pytest.approx(uninterrupted["value"], rel=1e-12)
    assert resumed["matvecs"] < uninterrupted["matvecs"]


@pytest.mark.slow
def test_ten_sudden_deaths(tmp_path, uninterrupted):
    rng = random.Random(0)
    for _ in range(10):
        ranks = rng.choice([1, 2])
        assert interrupt(
            tmp_path, ranks, signal.SIGKILL, rng.uniform(0, 0.12), rng.randrange(ranks)
        ).returncode
    resumed = report(*WORDS, "--checkpoint", "state", cwd=tmp_path, ranks=3)
    assert resumed["value"] == pytest.approx(uninterrupted["value"], rel=1e-12)
    assert resumed["matvecs"] <= uninterrupted["matvecs"] - 9 * 5  # each later life kept a vector or more
