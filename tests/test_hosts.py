"""Runs across three hosts: network namespaces with a name, an address, shared memory and a disk of their own.

They are joined by a bridge in a fourth namespace, and no route leads out. They share the kernel and one file
system, so nothing here tests NFS.
"""

import json
import os
import shlex
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launching import ENVIRONMENT, assert_refused, finish, report, run, start

pytestmark = pytest.mark.slow

HOSTS = ("ada", "bea", "cal")
SUBNET = "192.0.2"  # set aside for examples, by RFC 5737
IP = shutil.which("ip", path=f"{ENVIRONMENT['PATH']}:/usr/sbin:/sbin")
# What mpiexec calls in place of ssh. The folder `own` shows each host its own disk.
LOGIN = """#!/bin/sh
host=$1
shift
exec {ip} netns exec {prefix}"$host" unshare --uts --mount sh -ec "
    hostname $host
    mount --bind {home}/names /etc/hosts
    mount --bind {home}/$host {home}/own
    mount -t tmpfs tmpfs /dev/shm
    $*"
"""
SIDE = 40
PATH = sp.diags([-1.0, 2, -1], [-1, 0, 1], (SIDE, SIDE))
GRID = sp.kronsum(PATH, PATH) + sp.eye(SIDE**2)


class Cluster:
    def __init__(self, home):
        self.home, self.prefix = home, f"mpiprobe-{os.getpid()}-"

    def ip(self, namespace, words):
        subprocess.run([IP, "-n", self.prefix + namespace, *words.split()], check=True, capture_output=True)

    def build(self, cleanup):
        for name in ("switch", *HOSTS):
            subprocess.run([IP, "netns", "add", self.prefix + name], check=True, capture_output=True)
            cleanup.callback(subprocess.run, [IP, "netns", "delete", self.prefix + name])
            cleanup.callback(self.kill, name)
        self.ip("switch", "link add name bridge0 up type bridge")
        names = ["127.0.0.1 localhost"]
        for number, host in enumerate(HOSTS, 1):
            self.ip("switch", f"link add name {host} type veth peer name eth0 netns {self.prefix}{host}")
            self.ip("switch", f"link set dev {host} master bridge0 up")
            self.ip(host, f"address add {SUBNET}.{number}/24 dev eth0")
            for device in ("lo", "eth0"):
                self.ip(host, f"link set dev {device} up")
            names.append(f"{SUBNET}.{number} {host}")
            (self.home / host).mkdir()
        (self.home / "own").mkdir()
        (self.home / "names").write_text("\n".join(names) + "\n")
        (self.home / "login").write_text(LOGIN.format(ip=IP, prefix=self.prefix, home=self.home))
        (self.home / "login").chmod(0o755)
        subprocess.run([self.home / "login", HOSTS[0], "true"], check=True, capture_output=True)

    def start(self, hosts, *words):
        """The command, with a rank for each name in `hosts`."""
        settings = {
            "plm_rsh_agent": self.home / "login",
            "plm_rsh_no_tree_spawn": 1,
            "btl": "self,vader,tcp",
            "btl_tcp_if_include": "eth0",
            "oob_tcp_if_include": "eth0",
        }
        line = shlex.join(map(str, ["exec", "mpiexec", "--host", hosts, "mpiprobe", *words]))
        variables = {f"OMPI_MCA_{name}": str(value) for name, value in settings.items()}
        return start([self.home / "login", hosts.split(",")[0], line], env=variables, cwd=self.home)

    def report(self, hosts, *words):
        done = finish(self.start(hosts, *words, "--json"))
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def kill(self, host, name=None):
        """All processes of one of these hosts, or those of a name."""
        for pid in run([IP, "netns", "pids", self.prefix + host]).stdout.split():
            with suppress(OSError):
                if name in (None, Path(f"/proc/{pid}/comm").read_text().strip()):
                    os.kill(int(pid), signal.SIGKILL)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    version = run(["mpiexec", "--version"]).stdout
    if os.geteuid() or not (IP and shutil.which("unshare")) or "OpenRTE" not in version:
        pytest.skip("the test hosts need root, iproute2, util-linux and Open MPI 4")
    with ExitStack() as cleanup:
        hosts = Cluster(tmp_path_factory.mktemp("hosts"))
        try:
            hosts.build(cleanup)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this system does not allow the test hosts: {error.stderr.decode().strip()}")
        yield hosts


def test_logdet_of_copies_on_the_hosts_disks(cluster):
    for host in HOSTS:
        scipy.io.mmwrite(cluster.home / host / "same.mtx", GRID)
    found = cluster.report("ada,bea,cal", "logdet", "own/same.mtx", "--rtol", 1e-4, "--group-size", 3)
    modes = 2 - 2 * np.cos(np.arange(1, SIDE + 1) * np.pi / (SIDE + 1))
    truth = np.log(1 + np.add.outer(modes, modes)).sum()
    assert (found["ranks"], found["group_size"]) == (3, 3)
    assert abs(found["value"] - truth) <= found["error"] <= 1e-4 * truth


def test_one_incomplete_factor_across_three_hosts(cluster):
    words = "logdet", "laplace:shape=40x40,shift=0.01", "--atol", 0.2, "--preconditioner", "cholesky"
    found = cluster.report("ada,bea,cal", *words, "--group-size", 3)
    modes = 2 - 2 * np.cos(np.arange(1, 41) * np.pi / 41)
    assert found["group_size"] == 3 and found["factor_nonzeros"] > found["nonzeros"]
    assert (
        abs(found["value"] - np.log(0.01 + np.add.outer(modes, modes)).sum()) <= 1.5 * found["error"] <= 0.3
    )


def test_a_file_that_differs_between_hosts_is_refused(cluster):
    for host, scale in (("ada", 2), ("bea", 3)):  # the two have one size
        scipy.io.mmwrite(cluster.home / host / "A.mtx", scale * sp.eye(100))
    done = finish(cluster.start("ada,bea", "logdet", "own/A.mtx"))
    assert_refused(done, "own/A.mtx is one file on the host ada, and a different one on the host bea")


def test_diag_resumes_on_other_hosts_after_a_rank_is_killed(cluster):
    n = 2000
    words = "diag", f"tridiag:n={n}", "-f", "inv", "-d", n - 1, "--steps", 24, "--engine", "block"
    saving = "--checkpoint", "state", "-o", "v.npy"
    job = cluster.start("ada,bea", *words, *saving, "--checkpoint-interval", 0, "--group-size", 2)
    manifest = cluster.home / "state" / "checkpoint.json"
    deadline = time.monotonic() + 100
    while not (manifest.exists() and json.loads(manifest.read_text())["generation"] > 3):
        assert job.poll() is None, finish(job).stderr
        assert time.monotonic() < deadline
        time.sleep(0.005)
    cluster.kill("bea", "mpiprobe")
    assert finish(job).returncode == 128 + signal.SIGKILL
    assert 0 < cluster.report("cal,ada", *words, *saving)["matvecs"] < report(*words)["matvecs"]
    # The inverse of tridiag(-1, 4, -1), in terms of the smaller root of q² - 4q + 1.
    q, row = 2 - np.sqrt(3), np.arange(1, n + 1)
    truth = (1 - q ** (2 * row)) * (1 - q ** (2 * (n + 1 - row))) / np.sqrt(12)
    assert np.load(cluster.home / "v.npy") == pytest.approx(truth, rel=1e-11)
