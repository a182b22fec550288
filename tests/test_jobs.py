"""The scripts in jobs/, under a SLURM that these tests start on loopback."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
from launching import ENVIRONMENT, ROOT, report, run

DAEMONS = ("munged", "slurmctld", "slurmd")
SEARCH_PATH = f"{ENVIRONMENT['PATH']}:/usr/sbin"
MATRIX = "tridiag:n=300"
EIGENVALUES = 4 - 2 * np.cos(np.arange(1, 301) * np.pi / 301)
TRUTH = np.log(EIGENVALUES).sum()


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)


def free_ports():
    with socket.socket() as first, socket.socket() as second:
        for listener in (first, second):
            listener.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


def configuration(home):
    host, (controller, node) = socket.gethostname().partition(".")[0], free_ports()
    return f"""
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller}
SlurmdPort={node}
SlurmUser={getpass.getuser()}
AuthInfo=socket={home}/munge.socket,cred_expire=5
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=p Nodes=ALL Default=YES State=UP
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2
"""


class Slurm:
    def __init__(self, home):
        self.home = home
        self.environment = {
            "SLURM_CONF": str(home / "slurm.conf"),
            "OMPI_MCA_hwloc_base_binding_policy": "none",
        }

    def __call__(self, *words, cwd=None, **environment):
        done = run(words, env={**self.environment, **environment}, cwd=cwd)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, script, launcher, folder, *arguments, options=(), jobs=ROOT / "jobs", **environment):
        words = "sbatch", "--parsable", *options, f"{jobs}/{script}.sbatch", *arguments
        venv = ENVIRONMENT["PATH"].split("/bin:")[0]
        return self(*words, cwd=folder, MPIPROBE_LAUNCHER=launcher, MPIPROBE_VENV=venv, **environment)

    def finish(self, folder):
        wait_for(lambda: not self("squeue", "--noheader"), "the jobs to end", 120)
        print(*(path.read_text() for path in (*folder.glob("slurm-*.out"), *self.home.glob("slurmd.log"))))


@pytest.fixture(scope="module")
def slurm():
    programs = [shutil.which(name, path=SEARCH_PATH) for name in DAEMONS]
    if not all(programs) or os.geteuid() or "Open MPI" not in report("doctor")["versions"]["mpi"]:
        reason = "these need root, Open MPI, and the packages slurm-wlm, munge and libpmix-dev"
        assert os.environ.get("MPIPROBE_TEST_SLURM") != "required" or os.geteuid(), reason
        pytest.skip(reason)
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        home.chmod(0o755)
        (home / "slurm.conf").write_text(configuration(home))
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        cluster = Slurm(home)

        def daemon(*words):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(words, env={**ENVIRONMENT, **cluster.environment}, **quiet)
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        daemon(programs[0], "--foreground", f"--socket={home}/munge.socket", *files)
        wait_for((home / "munge.socket").exists, "munged")
        daemon(programs[1], "-D")
        daemon(programs[2], "-D")
        wait_for(lambda: "idle" in run(["sinfo"], env=cluster.environment).stdout, "the node")
        stack.callback(cluster, "scancel", "--partition=p")
        yield cluster


launchers = pytest.mark.parametrize("launcher", ["srun --mpi=pmix", "mpirun"])


def result(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


@launchers
def test_the_plain_jobs(slurm, launcher, tmp_path):
    tight = "--rtol", "1e-9"
    logdet = slurm.submit("logdet", launcher, tmp_path, MATRIX, *tight)
    slurm.submit("approx", launcher, tmp_path, MATRIX, "-d", 12, "-o", "F.npz")
    array = slurm.submit(
        "array", launcher, tmp_path, MATRIX, f"{MATRIX} --shift 1", "--", *tight, options=["--array=0-1"]
    )
    scaling = slurm.submit("scaling", launcher, tmp_path, MATRIX, *tight)
    in_parts = "--atol", 0.1, "--preconditioner", "cholesky", "--group-size", 2
    factored = slurm.submit("logdet", launcher, tmp_path, MATRIX, *in_parts)
    slurm.finish(tmp_path)
    found = result(tmp_path, f"logdet-{factored}")
    assert found["group_size"] == 2 and abs(found["value"] - TRUTH) <= 1.5 * found["error"] <= 0.15
    for name, truth, ranks in (
        (f"logdet-{logdet}", TRUTH, 2),
        (f"array-{array}-0", TRUTH, 2),
        (f"array-{array}-1", np.log(EIGENVALUES + 1).sum(), 2),
        (f"scaling-{scaling}-1", TRUTH, 1),
        (f"scaling-{scaling}-2", TRUTH, 2),
    ):
        assert (result(tmp_path, name)["value"], result(tmp_path, name)["ranks"]) == (
            pytest.approx(truth, rel=1e-9),
            ranks,
        )
    assert np.linalg.norm(np.load(tmp_path / "F.npz")["data"]) == pytest.approx(
        np.linalg.norm(1 / EIGENVALUES)
    )


def test_a_large_array_in_another_folder_with_tasks_by_node(slurm, tmp_path):
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    options = "--hold", "--array=0-399", "--chdir=elsewhere", "--ntasks-per-node=3"
    job = slurm.submit("array", "mpirun", tmp_path, *[MATRIX] * 400, options=options, jobs="./jobs")
    # The last task has the number of the array, under which SLURM still lists all the others.
    slurm("scontrol", "update", f"JobId={job}_[0-398]", "Comment=apart")
    slurm("scontrol", "release", f"{job}_399")
    wait_for(lambda: not slurm("squeue", "--noheader", f"--jobs={job}_399"), "the last task")
    slurm("scancel", job)
    slurm.finish(elsewhere)
    found = result(elsewhere, f"array-{job}-399")
    assert (found["value"], found["ranks"]) == (pytest.approx(TRUTH, rel=1e-4), 3)


@launchers
def test_the_preemptible_job_requeues_itself(slurm, launcher, tmp_path):
    n = 200_000
    job = slurm.submit(
        "preemptible",
        launcher,
        tmp_path,
        f"tridiag:n={n}",
        "-d",
        130,
        "--steps",
        14,
        "--checkpoint-interval",
        0.2,
    )
    manifest = tmp_path / f"checkpoint-{job}" / "checkpoint.json"
    wait_for(lambda: manifest.exists() and "ledger" in manifest.read_text(), "a checkpoint")
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: "PENDING" in slurm("squeue", "--noheader", "--format=%T"), "the requeue")
    # Sooner than SLURM would, but not within the second in which it revoked the job's credential.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+2")
    slurm.finish(tmp_path)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    found = result(tmp_path, f"logdet-{job}")
    assert 0 < found["matvecs"] < 131 * 14
    assert found["value"] == pytest.approx(
        np.log(4 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))).sum(), rel=1e-11
    )


# Python runs this as it starts. Once a rank is told to stop, its first write takes over two seconds.
SLOW_DISK = """
import os, signal, time
sync, delays = os.fsync, [2.5]
def slow(descriptor):
    if getattr(signal.getsignal(signal.SIGTERM), "heard", False) and delays:
        open("told", "w").close()
        time.sleep(delays.pop())
    sync(descriptor)
os.fsync = slow
"""


def test_a_preempted_job_saves_under_mpirun(slurm, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SLOW_DISK)
    settings = {"PYTHONPATH": str(tmp_path), "OMPI_MCA_odls_base_sigkill_timeout": ""}
    words = "tridiag:n=200000", "-d", 600, "--steps", 14, "--checkpoint-interval", 0.2
    job = slurm.submit("preemptible", "mpirun", tmp_path, *words, **settings)
    manifest = tmp_path / f"checkpoint-{job}" / "checkpoint.json"
    try:
        wait_for(lambda: manifest.exists() and "ledger" in manifest.read_text(), "a checkpoint")
        slurm("sbatch", "--partition=urgent", "--ntasks=4", "--wrap=true", cwd=tmp_path)
        wait_for((tmp_path / "told").exists, "the ranks to be told")
        before = manifest.read_text()
        wait_for(lambda: manifest.read_text() != before, "the save", 30)
    finally:
        slurm("scancel", "--me")
        listed = run(["scontrol", "listpids", job], env=slurm.environment).stdout.splitlines()[1:]
        for pid in (int(line.split()[0]) for line in listed):  # or mpirun would wait for 20 s
            with suppress(OSError):
                if Path(f"/proc/{pid}/comm").read_text() == "mpirun\n":
                    os.kill(pid, signal.SIGKILL)
        slurm.finish(tmp_path)
