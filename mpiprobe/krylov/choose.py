"""The engines by name."""

from mpiprobe.errors import InputError
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.krylov.engine import Engine
from mpiprobe.krylov.mfn import MfnEngine
from mpiprobe.operators.stored import Matrix

ENGINES: dict[str, type[Engine]] = {engine.name: engine for engine in (MfnEngine, BlockEngine)}


def choose_engine(matrix: Matrix, name: str | None, fixed_steps: bool) -> Engine:
    """Take the engine named; or MFN for the paper's fixed steps; or else the fastest that applies."""
    if name == BlockEngine.name and not matrix.hermitian:
        raise InputError("the block engine needs a Hermitian matrix, and this one is not; use the engine mfn")
    if name is not None:
        return ENGINES[name](matrix)
    return BlockEngine(matrix) if matrix.hermitian and not fixed_steps else MfnEngine(matrix)
