"""This process never starts MPI, so that it can call mpiexec.

test_library.py runs the folders `ranks` (on 1 to 4 ranks) and `alone` (on one) in processes of their own.
"""

import csv
import os
from pathlib import Path

import pytest

collect_ignore = [] if "MPIPROBE_TEST_INSIDE" in os.environ else ["ranks", "alone"]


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
