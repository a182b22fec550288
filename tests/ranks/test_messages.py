"""In Python, advice names keywords; and the refusal of a singular matrix names its remedy."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from truth import distribute

import mpiprobe as mp
from mpiprobe.wording import for_caller, naming_flags

pytestmark = pytest.mark.ranks(1)


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("allow more time (--max-time), or less", "allow more time (max_time=...), or less"),
        ("give --header no if it is data", "give header=False if it is data"),
        ("--format edges --index-base 0 to confirm", 'format="edges", index_base=0 to confirm'),
        ("use --shift -1.5e+20, which", "use shift=-1.5e+20, which"),
        ("a Laplacian (--as laplacian)", 'a Laplacian (graph="laplacian")'),
        ("give --columns a.x,b,3. Or", 'give columns="a.x,b,3". Or'),
        ("and --symmetry says general", "and symmetry=... says general"),
        ("run--shift 2.mtx and --grid.mtx", "run--shift 2.mtx and --grid.mtx"),
        ("a PETSc configured --with-64-bit-indices", "a PETSc configured --with-64-bit-indices"),
    ],
)
def test_flags_become_keywords_outside_the_command(written, shown):
    assert for_caller(written) == shown
    with naming_flags():
        assert for_caller(written) == written


def test_every_flag_that_the_library_names_has_a_keyword():
    package = Path(mp.__file__).parent
    sources = [path for path in package.rglob("*.py") if path.parent != package / "cli"]
    flags = {flag for path in sources for flag in re.findall(r"--[a-z][a-z-]+", path.read_text())}
    of_other_programs = {flag for flag in flags if flag.startswith(("--with-", "--mpi"))}
    assert len(flags) > 10
    assert [flag for flag in flags - of_other_programs if for_caller(flag) == flag] == []


def test_a_plan_names_keywords():
    shown = str(mp.plan(mp.load("laplace:shape=12x12,shift=1"), "log"))
    assert 'method="direct"' in shown and "--" not in shown


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", ["auto", "direct", "probing"])
def test_a_singular_matrix_is_told_of_nullspace(method):
    differences = sp.diags([1.0, 1.0], [0, 1], (29, 30))  # its null vector alternates
    with pytest.raises(mp.InputError, match=r"singular.*nullspace=\.\.\.$"):
        mp.logdet(distribute(differences.T @ differences), method=method)


@pytest.mark.parametrize("options", [{}, {"method": "direct"}, {"nullspace": "constant"}])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_directed_laplacian_is_told_to_lose_a_row_and_a_column(axis, options):
    weights = np.arange(1.0, 13)
    links = np.roll(np.diag(weights), 1, axis=1)
    laplacian = np.diag(links.sum(axis)) - links
    with pytest.raises(mp.InputError, match="delete the row and the column") as refusal:
        mp.logdet(distribute(laplacian), **options)
    assert "nullspace=" not in str(refusal.value)
    # A cycle has one spanning tree at each root, which leaves out one of the root's edges.
    tree = np.log(weights[1:] if axis else weights[:-1]).sum()
    assert mp.logdet(distribute(laplacian[1:, 1:])).value == pytest.approx(tree)
