import errno
import fcntl
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.families import FAMILIES, lattice, power_law, shifted_laplacian
from truth import WORLD, distribute, whole

import mpiprobe as mp
from mpiprobe.io.checkpoint import CheckpointFolder
from mpiprobe.planning.transforms import Fsai

pytestmark = pytest.mark.usefixtures("probing")

GRID = shifted_laplacian(lattice(50, 40), 1.5)
JUMPING = FAMILIES["jumping coefficients"](1600, np.random.default_rng(0)) - 0.49 * sp.eye(1600)
CASES = {
    "trace": (mp.trace, GRID, "inv", {"distance": 4}),
    "diag": (mp.diag, GRID, "inv", {"distance": 3}),
    "approx": (mp.approx, GRID, "inv", {"distance": 2}),
    "trace to an accuracy": (mp.trace, GRID, "log", {"rtol": 1e-5}),
    "diag to an accuracy": (mp.diag, GRID, "inv", {"rtol": 3e-3}),
    "approx to an accuracy": (mp.approx, GRID, "inv", {"rtol": 3e-3}),
    "preconditioned": (mp.trace, JUMPING, "log", {"rtol": 1e-3, "coloring": "greedy"}),
    "deflated": (mp.diag, power_law(1200, np.random.default_rng(0)), "exp", {"rtol": 0.05}),
}


def stop_when(condition, number=signal.SIGUSR1):
    """A progress callback that sends one rank the batch system's signal."""

    def progress(what, done, total):
        if WORLD.rank == WORLD.size - 1 and what.startswith("probing") and condition(done, total):
            os.kill(os.getpid(), number)

    return progress


def contents(result):
    if result.matrix is not None:
        return whole(result.matrix).data
    return np.array([result.value]) if result.vector is None else whole(result.vector)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.ranks(1, 2)
def test_stopping_after_every_round_changes_nothing(folder, monkeypatch, case):
    # A round has at most 8 vectors on any number of ranks, so that there is a next one to stop before.
    narrow = [width for width in (1, 2, 4, 8) if width * WORLD.size <= 8]
    monkeypatch.setattr("mpiprobe.krylov.block.widths", lambda bits: narrow)
    estimator, matrix, f, options = CASES[case]
    A, stops = distribute(matrix), 0
    straight = estimator(A, f, **options)
    while True:
        try:
            progress = stop_when(lambda done, total: done < total) if stops < 4 else None
            size = [1, WORLD.size][stops % 2]
            resumed = estimator(A, f, checkpoint=folder, progress=progress, group_size=size, **options)
            break
        except mp.Stopped:
            stops += 1
    assert stops > 0
    assert any("resumed" in note for note in resumed.notes)
    assert contents(resumed) == pytest.approx(contents(straight), rel=1e-10, abs=1e-13)
    assert resumed.error == pytest.approx(straight.error, rel=1e-6)
    again = estimator(A, f, checkpoint=folder, **options)
    assert contents(again) == pytest.approx(contents(straight), rel=1e-10, abs=1e-13)
    assert again.matvecs < straight.matvecs / 2


@pytest.mark.parametrize("case", ["diag", "approx"])
def test_resuming_on_other_ranks(folder, case):
    estimator, matrix, f, options = CASES[case]
    with pytest.raises(mp.Stopped):
        estimator(distribute(matrix), f, checkpoint=folder, progress=stop_when(lambda *_: True), **options)
    if WORLD.rank == 0:
        resumed, straight = (estimator(matrix, f, checkpoint=where, **options) for where in (folder, None))
        assert contents(resumed) == pytest.approx(contents(straight), rel=1e-12)
        assert resumed.matvecs < straight.matvecs


def files(folder):
    WORLD.Barrier()
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    WORLD.Barrier()
    return found


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"shift": 1e-9}, "matrix differs"), ({"distance": 3}, "distance differs"), ({"f": "log"}, "function")],
)
def test_another_runs_checkpoint_is_refused(folder, change, cause):
    options = {"f": "inv", "distance": 2, "checkpoint": folder}
    mp.trace(distribute(GRID), **options)
    before = files(folder)
    with pytest.raises(mp.InputError, match=cause):
        mp.trace(distribute(GRID), **{**options, **change})
    assert files(folder) == before


@pytest.mark.parametrize("victim", ["checkpoint.json", "*/0.bin"])
@pytest.mark.parametrize(
    "harm", [lambda raw: raw[:40], lambda raw: raw[:90] + bytes([raw[90] ^ 1]) + raw[91:]]
)
def test_damage_is_reported_and_nothing_is_destroyed(folder, victim, harm):
    mp.diag(distribute(GRID), "inv", distance=2, checkpoint=folder)
    if WORLD.rank == 0:
        path = next(folder.glob(victim))
        path.write_bytes(harm(path.read_bytes()))
    before = files(folder)
    with pytest.raises(mp.InputError, match="damaged"):
        mp.diag(distribute(GRID), "inv", distance=2, checkpoint=folder)
    assert files(folder) == before


def test_a_newer_format_is_refused(folder):
    if WORLD.rank == 0:
        (folder / "checkpoint.json").write_text(json.dumps({"format": "mpiprobe-checkpoint", "version": 99}))
    with pytest.raises(mp.InputError, match="version 99"):
        mp.logdet(distribute(GRID), distance=1, checkpoint=folder)


def full(descriptor):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_resumed_run_finds_a_full_disk_before_it_works(folder, monkeypatch):
    options, seen = {"distance": 5, "checkpoint": folder}, []
    with pytest.raises(mp.Stopped):
        mp.logdet(distribute(GRID), progress=stop_when(lambda *_: True), **options)
    before = files(folder)
    with monkeypatch.context() as patch:
        if WORLD.rank == WORLD.size - 1:
            patch.setattr(os, "fsync", full)
        with pytest.raises(mp.InputError, match=r"No space left.*intact"):
            mp.logdet(distribute(GRID), progress=lambda *news: seen.append(news), **options)
    assert not seen
    assert files(folder) == before
    assert mp.logdet(distribute(GRID), **options).value == mp.logdet(distribute(GRID), distance=5).value


@pytest.mark.parametrize("case", ["trace", "approx", "diag to an accuracy"])
@pytest.mark.parametrize("interval", [0, 300])
@pytest.mark.ranks(2)
def test_a_disk_that_fills_up_does_not_cost_the_result(folder, monkeypatch, case, interval):
    def fill(what, done, total):
        if WORLD.rank == 1 and what.startswith("probing"):
            monkeypatch.setattr(os, "fsync", full)

    estimator, matrix, f, options = CASES[case]
    A = distribute(matrix)
    result = estimator(A, f, checkpoint=folder, checkpoint_interval=interval, progress=fill, **options)
    assert sum("without saving" in note and "No space left" in note for note in result.notes) == 1
    monkeypatch.undo()
    resumed = estimator(A, f, checkpoint=folder, **options)
    assert contents(result) == pytest.approx(contents(resumed), rel=1e-10, abs=1e-13)


@pytest.mark.ranks(1, 2)
def test_the_first_ctrl_c_saves(folder):
    A, options = distribute(GRID), {"distance": 12, "engine": "block", "group_size": WORLD.size}
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="resumes"):
            progress = stop_when(lambda done, total: done > 0, signal.SIGINT)
            mp.logdet(A, checkpoint=folder, progress=progress, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    resumed, straight = (mp.logdet(A, checkpoint=where, **options) for where in (folder, None))
    assert resumed.value == pytest.approx(straight.value, rel=1e-13)
    assert 0 < resumed.matvecs < straight.matvecs


@pytest.mark.ranks(1)
def test_the_lock_is_one_that_file_servers_hold(folder):
    """Another node would meet only the POSIX lock on the file."""
    trying = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    words = [sys.executable, "-S", "-c", trying, folder / "checkpoint.lock"]
    first = CheckpointFolder(WORLD, folder, {}, 2)
    with pytest.raises(mp.InputError, match=rf"another run \(process {os.getpid()} on .*\) is using"):
        CheckpointFolder(WORLD, folder, {}, 2)
    assert b"BlockingIOError" in subprocess.run(words, capture_output=True, timeout=30).stderr
    first.close()
    subprocess.run(words, check=True, timeout=30)


@pytest.mark.ranks(2)
def test_without_locks_only_the_later_run_writes(folder, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(fcntl, "lockf", no_locks)
    earlier, later = (CheckpointFolder(WORLD, folder, {}, 2) for _ in range(2))
    later.write({}, {"x": np.ones(3)})
    with pytest.raises(mp.InputError, match="taken it over"):
        earlier.write({}, {"x": np.zeros(3)})
    earlier.close()
    assert later.read("x").tolist() == [1] * 6
    later.write({}, {})
    later.close()


def test_a_pass_on_another_operator_is_run_again(folder, monkeypatch):
    """As if a later release had changed how it builds a preconditioner."""
    A, options = distribute(JUMPING), {"rtol": 1e-3, "checkpoint": folder, "preconditioner": "fsai"}
    with pytest.raises(mp.Stopped):
        mp.logdet(A, progress=stop_when(lambda done, total: done == total), **options)
    monkeypatch.setattr(Fsai, "transformed", lambda *_: None)
    result = mp.logdet(A, **options)
    assert any("run again" in note for note in result.notes)
    assert abs(result.value - np.linalg.slogdet(JUMPING.toarray())[1]) <= 1.5 * result.error
