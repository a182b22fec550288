import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from truth import WORLD

from mpiprobe.parallel import petsc

petsc.start(WORLD, complex_scalars="MPIPROBE_TEST_COMPLEX" in os.environ)


@pytest.fixture
def folder():
    """One temporary folder for all ranks."""
    path = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    yield path
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:  # the other ranks would wait for this one forever
        print(f"rank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        WORLD.Abort(1)
