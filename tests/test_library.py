"""The library's tests, under a real mpiexec."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from launching import ROOT, run

from mpiprobe.parallel import builds


def passes(ranks, *selection, **environment):
    words = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", *selection]
    inside = {"MPIPROBE_TEST_INSIDE": "1", "OPENBLAS_NUM_THREADS": "1", **environment}
    done = run(words, ranks, inside, ROOT, timeout=800)
    print(done.stdout, done.stderr)
    assert done.returncode == 0


def test_on_one_rank():
    with ThreadPoolExecutor() as pool:
        list(pool.map(partial(passes, 1), ["tests/ranks", "tests/alone"]))


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_ranks(ranks):
    passes(ranks, "tests/ranks")


def test_on_four_ranks():
    passes(4, "tests/ranks/test_paper.py", "tests/ranks/test_coloring.py", "tests/ranks/test_engines.py")


@pytest.mark.parametrize("ranks", [1, 3])
def test_with_complex_petsc(ranks):
    if not builds.can_swap():
        pytest.skip("there is no complex PETSc beside this one")
    passes(ranks, "tests/ranks", "-m", "complex", MPIPROBE_TEST_COMPLEX="1")
