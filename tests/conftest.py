"""Fixtures for every folder. docs/testing.md explains how the tests run."""

import csv
import inspect
import os
import shutil
import tempfile
from pathlib import Path

import pytest

pytest_plugins = ["mpi_worker" if "MPIPROBE_TEST_INSIDE" in os.environ else "mpi_dispatch"]


@pytest.fixture
def folder():
    """Collective. One temporary folder for all ranks."""
    if "MPIPROBE_TEST_INSIDE" not in os.environ:
        pytest.fail("`folder` would start MPI; outside tests/ranks and tests/alone, use `tmp_path`")
    from truth import WORLD

    path = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    yield path
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("MPIPROBE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MPIPROBE_TEST_DATA does not name the folder of public matrices")
    return Path(folder)


@pytest.fixture(scope="session")
def reference(data):
    def table(name):
        with (data.parent / "reference" / name).open() as file:
            return list(csv.DictReader(file, delimiter="\t"))

    return table


@pytest.fixture
def default_method(monkeypatch):
    """Call it with a method or a RunPlan, which the library's calls then take unless they name another."""
    import mpiprobe

    def choose(method):
        for name in ("logdet", "trace", "diag", "approx", "sweep", "fit", "logdet_gradient"):
            monkeypatch.setitem(inspect.unwrap(getattr(mpiprobe, name)).__kwdefaults__, "method", method)

    return choose


@pytest.fixture
def probing(default_method):
    default_method("probing")
