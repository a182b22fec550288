"""Finding petsc4py and slepc4py without importing them.

Debian keeps its real and complex builds off Python's path, for the user to choose one.
"""

import os
import sys
from importlib import invalidate_caches
from importlib.util import find_spec
from pathlib import Path


def debian_build(scalar: str) -> list[str]:
    """The folders of petsc4py and slepc4py for "real" or "complex", or none if either is missing."""
    pattern = f"*/*-{scalar}/lib/python3/dist-packages"
    found = [sorted(Path(f"/usr/lib/{name}dir").glob(pattern)) for name in ("petsc", "slepc")]
    return [str(folders[-1]) for folders in found] if all(found) else []


def can_swap() -> bool:
    """Whether the build on the path is Debian's, and has a complex twin."""
    spec = find_spec("petsc4py")
    is_debians = spec is not None and os.path.realpath(spec.origin or "").startswith("/usr/lib/petscdir/")
    return is_debians and bool(debian_build("complex"))


def select(complex_scalars: bool = False) -> None:
    """Put a build on the path if there is none, or swap Debian's for its complex one while that can be."""
    if "petsc4py" in sys.modules:
        return
    if find_spec("petsc4py") is None:
        sys.path += debian_build("real") or debian_build("complex")
    if complex_scalars and can_swap():
        sys.path[:0] = debian_build("complex")
    invalidate_caches()
