"""The commands of docs/install.md, run as they are written, in new environments."""

import json
import os
import re
import shutil
import subprocess
import zipfile

import pytest
from launching import BIN, ROOT, assert_refused, run

MANUAL = (ROOT / "docs/install.md").read_text()
PIP_ALONE, _, _, PACKAGES, DEBIAN, FROM_WHEEL = re.findall(r"(?ms)^```sh\n(.*?)^```", MANUAL)
(CHECK,) = re.findall(r"(?m)^\$ (.*)", MANUAL)
# Optimizing the kernels takes most of a build's time, and is not what is tested here.
COMPILER = '#!/bin/sh\nexec cc "$@" -O0\n'


def succeed(script, **settings):
    done = run(["bash", "-ec", script], timeout=400, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def require_packages():
    """The first command needs root, so it is only checked to have nothing left to do."""
    names = PACKAGES.partition("--no-install-recommends")[2]
    if not shutil.which("dpkg") or run(["bash", "-c", f"dpkg -s {names}"]).returncode:
        route = BIN.parent / ".mpiprobe-route"
        assert not route.exists() or route.read_text() != "debian\n", "scripts/setup installs other packages"
        pytest.skip("Debian's PETSc is not installed")


@pytest.fixture
def repository(tmp_path_factory):
    """The working tree as a git repository, with no built file in it."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    folder = tmp_path_factory.mktemp("repository")
    git = [
        "git",
        f"--git-dir={folder}/.git",
        f"--work-tree={ROOT}",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
    ]
    subprocess.run(["git", "init", "-q", folder], check=True)
    subprocess.run([*git, "add", "pyproject.toml", "README.md", "mpiprobe"], check=True, cwd=ROOT)
    subprocess.run([*git, "commit", "-qm", "snapshot"], check=True, cwd=ROOT)
    (folder / "cc").write_text(COMPILER)
    (folder / "cc").chmod(0o755)
    return folder


def assert_works(settings):
    assert "openmpi" in succeed(f"source env/bin/activate; {CHECK}", **settings).lower().replace(" ", "")
    found = succeed("mpiexec -n 2 env/bin/mpiprobe logdet tridiag --rtol 1e-7 --json", **settings)
    assert json.loads(found)["value"] == pytest.approx(1317.032401497, rel=2e-7)


@pytest.mark.slow
def test_installing_from_git_and_from_a_wheel(repository, tmp_path_factory):
    require_packages()
    commit = succeed("git rev-parse HEAD", cwd=repository).strip()
    variables = {
        # pip caches what it has built from a commit, so the kernels are compiled only once.
        "URL": f"file://localhost{repository}@{commit}",
        "PIP_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "PIP_COMPILE": "false",  # most of SciPy is never imported
        "CC": str(repository / "cc"),
        "PATH": os.defpath,  # nothing of the environment that runs the tests
        "PYTHONPATH": "",
    }
    settings = {"env": variables, "cwd": tmp_path_factory.mktemp("user")}
    said = succeed(PIP_ALONE + CHECK, **settings)
    assert "MPICH" in said and "PETSc and SLEPc would add" in said
    program = (
        "import mpiprobe, numpy; print(mpiprobe.diag(4 * numpy.eye(9), 'inv', ranks=2).to_numpy().sum())"
    )
    assert float(succeed(f'env/bin/python -c "{program}"', **settings)) == pytest.approx(9 / 4)

    settings = {"env": variables, "cwd": tmp_path_factory.mktemp("user")}
    succeed(DEBIAN.partition("pip install")[0] + FROM_WHEEL, **settings)
    assert_works(settings)
    (wheel,) = settings["cwd"].glob("dist/*.whl")
    assert {"mpiprobe/py.typed", "mpiprobe/kernels/walks.pyi"} <= set(zipfile.ZipFile(wheel).namelist())

    if succeed("env/bin/python -c 'import numpy; print(numpy.__version__)'", **settings).startswith("1."):
        succeed("env/bin/pip install --upgrade numpy", **settings)
        done = run(["env/bin/mpiprobe", "logdet", "tridiag"], ranks=2, **settings)
        assert_refused(done, "compiled for NumPy 1")
        succeed(re.search("run: (.*)", done.stderr)[1], **settings)
        assert_works(settings)
