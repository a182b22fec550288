"""Choosing among Debian's builds of PETSc and SLEPc, in a tree made like Debian's."""

import sys
from importlib.util import find_spec

import pytest

from mpiprobe.parallel import builds

NARROW, WIDE, NARROW_COMPLEX, WIDE_COMPLEX = (
    builds.Build(version, "x86_64-linux-gnu", scalar)
    for scalar in ("real", "complex")
    for version in ("3.18", "64-3.18")
)


@pytest.fixture
def select(tmp_path, monkeypatch):
    """Installs the bindings, starts from a path that has the folders given, and tells what would load."""
    monkeypatch.setattr(builds, "LIBRARIES", tmp_path)

    def chosen(petscs, slepcs, path=(), complex_scalars=False):
        for name, installed in (("petsc", petscs), ("slepc", slepcs)):
            for build in installed:
                (build.folder(name) / f"{name}4py").mkdir(parents=True)
                (build.folder(name) / f"{name}4py/__init__.py").touch()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "path", [str(build.folder(name)) for build, name in path])
            for name in ("petsc4py", "slepc4py"):
                patch.delitem(sys.modules, name, raising=False)
            builds.select(complex_scalars)
            found = [
                next(b for b in installed if find_spec(f"{name}4py").origin.startswith(str(b.folder(name))))
                for name, installed in (("petsc", petscs), ("slepc", slepcs))
            ]
            return *found, builds.mismatch()

    return chosen


@pytest.mark.parametrize(
    ("petscs", "slepcs", "build"),
    [
        ([NARROW, WIDE], [NARROW, WIDE], NARROW),
        ([NARROW, WIDE], [NARROW], NARROW),
        ([NARROW, WIDE], [WIDE], WIDE),
        ([NARROW, NARROW_COMPLEX], [WIDE, NARROW_COMPLEX], NARROW_COMPLEX),
    ],
)
def test_only_a_whole_build_is_put_on_the_path(select, petscs, slepcs, build):
    assert select(petscs, slepcs) == (build, build, None)


def test_slepc_follows_the_petsc_on_the_path(select):
    both = [NARROW, WIDE]
    assert select(both, both, [(WIDE, "petsc"), (NARROW, "slepc")]) == (WIDE, WIDE, None)


@pytest.mark.parametrize(("real", "twin"), [(NARROW, NARROW_COMPLEX), (WIDE, WIDE_COMPLEX)])
def test_the_complex_build_has_the_same_indices(select, real, twin):
    every = [NARROW, WIDE, NARROW_COMPLEX, WIDE_COMPLEX]
    assert select(every, every, [(real, "petsc"), (real, "slepc")], True) == (twin, twin, None)


def test_the_slepc_of_another_build_is_refused(select):
    assert "built for another PETSc" in select([WIDE], [NARROW], [(WIDE, "petsc"), (NARROW, "slepc")])[2]


@pytest.mark.parametrize("obstacle", ["env/lib/libmpi.so.12", "petsc4py/lib/PETSc.cpython-27-other.so"])
def test_an_environment_that_cannot_load_the_build_goes_without(select, tmp_path, monkeypatch, obstacle):
    assert select([NARROW], [NARROW]) == (NARROW, NARROW, None)
    (path := NARROW.folder("petsc") / obstacle).parent.mkdir(parents=True)
    path.touch()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "prefix", str(NARROW.folder("petsc") / "env"))
        patch.setattr(sys, "path", [])
        for name in ("petsc4py", "slepc4py"):
            patch.delitem(sys.modules, name, raising=False)
        builds.select()
        assert not builds.has_bindings()
