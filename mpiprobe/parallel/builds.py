"""Finding petsc4py and slepc4py without importing them. scripts/setup runs this file on its own.

Debian keeps its builds off Python's path, for the user to choose one: real or complex, with 32-bit or 64-bit
indices. A SLEPc crashes on any PETSc but the one that it was compiled for.
"""

import os
import sys
from importlib import invalidate_caches
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

LIBRARIES = Path("/usr/lib")
PACKAGES = "lib/python3/dist-packages"


class Build(NamedTuple):
    """One of Debian's. The `version` is "3.18", or "64-3.18" with 64-bit indices."""

    version: str
    machine: str
    scalar: str

    def folder(self, name: str) -> Path:
        """Of the bindings of "petsc" or "slepc"."""
        return LIBRARIES / f"{name}dir/{name}{self.version}/{self.machine}-{self.scalar}" / PACKAGES

    @property
    def folders(self) -> list[str]:
        return [str(self.folder(name)) for name in ("petsc", "slepc")]

    @property
    def is_whole(self) -> bool:
        return all((self.folder(name) / f"{name}4py").is_dir() for name in ("petsc", "slepc"))

    @property
    def index_bits(self) -> int:
        return 64 if self.version.startswith("64-") else 32


def _build_of(path: Path, name: str) -> Build | None:
    path, home = Path(os.path.realpath(path)), Path(os.path.realpath(LIBRARIES / f"{name}dir"))
    if not path.is_relative_to(home):
        return None
    version, architecture = path.relative_to(home).parts[:2]
    machine, _, scalar = architecture.rpartition("-")
    return Build(version.removeprefix(name), machine, scalar)


def _origin(name: str) -> str | None:
    spec = find_spec(f"{name}4py")
    return spec.origin if spec else None


def has_bindings() -> bool:
    """Return whether petsc4py and slepc4py are both on the path."""
    return bool(_origin("petsc") and _origin("slepc"))


def _in_use(name: str) -> Build | None:
    """None if the bindings are missing, or not Debian's."""
    origin = _origin(name)
    return _build_of(Path(origin), name) if origin else None


def installed() -> list[Build]:
    """Those that have both bindings, the best first: real, with 32-bit indices, and recent."""
    found = (_build_of(path, "petsc") for path in LIBRARIES.glob(f"petscdir/*/*/{PACKAGES}"))
    whole = sorted((build for build in found if build and build.is_whole), reverse=True)
    return sorted(whole, key=lambda build: (build.scalar != "real", build.index_bits))


def _complex_twin() -> Build | None:
    build = _in_use("petsc")
    twin = build and build._replace(scalar="complex")
    return twin if twin and twin.is_whole else None


def can_swap() -> bool:
    """Whether the build on the path is Debian's, and has a complex twin."""
    return _complex_twin() is not None


def _has_own_mpi() -> bool:
    """Debian's PETSc would crash beside an MPI that pip or conda has put into the environment."""
    return sys.prefix != "/usr" and any(Path(sys.prefix).glob("lib/libmpi*.so*"))


def _fits_python(build: Build) -> bool:
    """Return False if the bindings were compiled for another version of Python."""
    compiled = [path.name for path in build.folder("petsc").glob("petsc4py/lib/**/PETSc.*.so")]
    return not compiled or any(f"PETSc{suffix}" in compiled for suffix in EXTENSION_SUFFIXES)


def select(complex_scalars: bool = False) -> None:
    """Put a build on the path if there is none, or swap Debian's for its complex one while that can be.

    Debian's PETSc gets its own SLEPc, whichever the path had.
    """
    if _origin("petsc") is None and not _has_own_mpi():
        sys.path += [folder for build in filter(_fits_python, installed()[:1]) for folder in build.folders]
    if complex_scalars and not {"petsc4py", "slepc4py"} & set(sys.modules) and (twin := _complex_twin()):
        sys.path[:0] = twin.folders
    build = _in_use("petsc")
    if build and build.is_whole and (_origin("slepc") is None or _in_use("slepc") not in (None, build)):
        sys.path.insert(0, str(build.folder("slepc")))
    invalidate_caches()


def mismatch() -> str | None:
    """What is wrong, if the SLEPc that would be imported is Debian's, and for another PETSc."""
    build = _in_use("slepc")
    if build is None or _origin("petsc") is None or build == _in_use("petsc"):
        return None
    return (
        f"petsc4py comes from {_origin('petsc')}, and slepc4py from {_origin('slepc')}, which was built "
        "for another PETSc; install the slepc4py of the same build, and do not import another one first"
    )


if __name__ == "__main__":
    chosen = [build for build in installed() if build.index_bits == int(sys.argv[1])]
    print(*chosen[0].folders, sep="\n")
