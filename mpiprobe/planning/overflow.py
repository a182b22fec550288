"""The shift that keeps an exponential in range: exp(t(A + sI)) = exp(ts)·exp(tA). All is collective."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.errors import Overflow
from mpiprobe.functions import Function
from mpiprobe.krylov.choose import choose_engine
from mpiprobe.krylov.engine import Engine, Job
from mpiprobe.operators.stored import Matrix
from mpiprobe.runtime.context import Context

FIRST_STEPS = 16
MOST_STEPS = 2048
LARGE_EXPONENT = 300  # under this, even squares are in range, and it is not an eigenvalue that overflows


def _dominant_eigenvalue(context: Context, engine: Engine, t: float) -> float:
    """Return the real part of the eigenvalue at which exp(tx) is largest, to about 1/t."""
    exponent = -math.inf
    most = min(MOST_STEPS, engine.most_steps)
    groups = context.engines.groups(engine, Job(1, min(most, engine.matrix.n), False))

    def fill(block: Array) -> None:
        block[:] = 0.0
        block[:, 0] = randomness.normal(randomness.stream(0, randomness.SPECTRUM), groups.group.ids)

    for run in groups.recurrence.grow(fill, 1, (FIRST_STEPS << k for k in range(most.bit_length() - 4))):
        before, exponent = exponent, context.comm.bcast(float(np.max(t * run.nodes.real)))
        if exponent - before < 1:
            break
    return exponent / t


@contextmanager
def naming_the_shift(
    context: Context, matrix: Matrix, f: Function, engine: Engine | None = None
) -> Iterator[None]:
    """If the exponential of the matrix or the `engine`'s operator overflows, say which shift would do."""
    try:
        yield
    except Overflow:
        given = context.options.shift
        # A shift would take a null space away.
        if f.kind != "exp" or not f.slope or given.imag or context.options.nullspace is not None:
            raise
        eigenvalue = _dominant_eigenvalue(context, engine or choose_engine(matrix, None, False), f.slope)
        if f.slope * eigenvalue < LARGE_EXPONENT:
            raise
        shift = round(given.real - eigenvalue, max(math.ceil(math.log10(abs(f.slope))), 0))
        factor = f"exp({-shift:.15g}{'' if f.name == 'exp' else '*t'})"
        raise Overflow(
            f"{f.name} overflows, since the {'shifted ' * bool(given)}matrix has an eigenvalue near "
            f"{eigenvalue:.6g}; use --shift {shift:.15g}, which divides the {'unshifted ' * bool(given)}"
            f"result by {factor} and keeps the ratios of its entries"
        ) from None
