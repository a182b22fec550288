"""The doctor's threaded factorization. It has its own process, since a hung BLAS cannot be interrupted."""

import math
import os
import subprocess
import sys

import numpy as np
import scipy.sparse as sp

from mpiprobe.errors import InputError
from mpiprobe.factors import cholmod

ORDER = 600  # large enough that the BLAS shares the work among its threads
THREADS = 2
LIMIT_SECONDS = 30.0  # it takes under a second, but Python may start slowly from a shared file system
PROGRAM = "from mpiprobe.cli.threaded import log_determinant; print(log_determinant())"


def log_determinant() -> float | None:
    """Return log det(I + 11ᵀ), which is log(ORDER + 1); or None if there is no CHOLMOD."""
    if cholmod.library() is None:
        return None
    matrix = sp.csr_matrix(np.eye(ORDER) + 1)
    factor = cholmod.Cholmod(matrix)
    factor.analyze(np.arange(ORDER))
    with cholmod.threads(THREADS):
        factor.factor(matrix.data)
    return 2 * float(np.log(factor.diagonal()).sum())


def check() -> bool:
    """Not collective. Return whether there was a CHOLMOD to try, and raise InputError if it failed."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=LIMIT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        fault = f"did not end within {LIMIT_SECONDS:g} s"
    else:
        if done.returncode:
            last_words = done.stderr.strip().splitlines()[-1:]
            fault = ": ".join([f"ended with status {done.returncode}", *last_words])
        elif (value := done.stdout.split()[-1]) == "None":
            return False
        elif math.isclose(float(value), math.log(ORDER + 1), rel_tol=1e-9):
            return True
        else:
            fault = f"gave {value} for a log-determinant of {math.log(ORDER + 1)}"
    raise InputError(
        f"a factorization by CHOLMOD on {THREADS} threads {fault}; give CHOLMOD another BLAS, such as the "
        "pthreads build of OpenBLAS, and until then use --method probing"
    )
