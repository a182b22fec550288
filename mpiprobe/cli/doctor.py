"""Which MPI, PETSc and SLEPc are in use, and whether they work together."""

import os
import platform
from importlib.util import find_spec

import numpy as np
import scipy

from mpiprobe import api
from mpiprobe.aliases import Comm, Json
from mpiprobe.api.preparing import loaded
from mpiprobe.cli import threaded
from mpiprobe.errors import InputError
from mpiprobe.factors import cholmod
from mpiprobe.factors.node import Node
from mpiprobe.io.source import Reading
from mpiprobe.kernels.recurrence import vector_bits
from mpiprobe.parallel import builds, launcher, memory, petsc
from mpiprobe.parallel.collective import all_min
from mpiprobe.runtime.context import versions
from mpiprobe.units import show_bytes

ORDER = 24


def examine(comm: Comm) -> Json:
    """Collective. Raises InputError if something does not work."""
    PETSc = petsc.start(comm)[0] if petsc.is_installed() else None
    if PETSc and PETSc.COMM_WORLD.size != comm.size:
        raise InputError("PETSc and mpi4py are built on different MPI libraries; rebuild one on the other's")
    truth = np.log(4 - 2 * np.cos(np.arange(1, ORDER + 1) * np.pi / (ORDER + 1))).sum()
    with petsc.destroying(loaded(f"tridiag:n={ORDER}", comm, Reading())) as matrix:
        for engine in ("mfn", "block") if PETSc else ("block",):
            value = api.logdet(matrix, distance=ORDER, engine=engine, group_size=comm.size).value
            if not abs(value - truth) < 1e-9:
                raise InputError(
                    f"the engine {engine} gives {value} for a log-determinant of {truth}; rebuild "
                    "PETSc and mpiprobe"
                )
    is_complex = not PETSc or petsc.has_complex_scalars(comm)
    return {
        "ok": True,
        "versions": {
            **versions(),
            "python": platform.python_version(),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
        },
        "ranks": comm.size,
        "launcher": launcher.launched(os.environ)[2],
        "index_bits": 8 * np.dtype(PETSc.IntType if PETSc else np.int64).itemsize,
        "complex_matrices": is_complex or builds.can_swap(),
        "cholmod": cholmod.library() is not None,
        "threads_tried": Node.of(comm).share(threaded.check),
        "mumps": bool(PETSc and PETSc.Sys.hasExternalPackage("mumps")),
        "matlab_7.3_files": find_spec("h5py") is not None,
        "plots": find_spec("matplotlib") is not None,
        "vector_bits": int(all_min(comm, vector_bits()[0])),
        "blas_threads": os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS"),
        "memory_a_rank": show_bytes(memory.room(comm)),
    }
