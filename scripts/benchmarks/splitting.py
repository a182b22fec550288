"""The measurements of parts.py, which run in a worker."""

from typing import Any

import numpy as np
from mpi4py import MPI

import mpiprobe as mp
from mpiprobe.factors.incomplete import arrangement
from mpiprobe.factors.incomplete.factor import IncompleteFactor, Settings
from mpiprobe.parallel import exchange, memory, petsc
from mpiprobe.planning.plan import RunPlan
from mpiprobe.planning.preconditioning import Cholesky
from mpiprobe.planning.transforms import Normalize

WORLD = MPI.COMM_WORLD


def in_parts(matrix: str, parts: int, tolerance: float, atol: float) -> dict[str, Any]:
    """On one rank, which has all the parts. The report also has the sizes of each round's pieces."""
    lay_out, pieces = arrangement.lay_out, []

    def noted(*arguments: Any) -> Any:
        rounds = lay_out(*arguments)
        pieces[:] = [[*map(len, own)] for own in rounds]
        return rounds

    arrangement.lay_out = noted
    steps = Normalize(), Cholesky(tolerance, parts, most_bytes=memory.room(WORLD) / (2 * parts))
    plan = RunPlan(tuple(step.applied for step in steps))
    return {**mp.logdet(mp.load(matrix), atol=atol, method=plan).to_dict(), "pieces": pieces}


def traffic(matrix: str, tolerance: float) -> dict[str, float]:
    """Count what a rank does and sends, to order, to factor, and for one step with one block of vectors."""
    transfer, sent, found = exchange.transfer, np.zeros(3), {}

    def counted(comm: Any, sends: Any, receives: Any) -> None:
        sends = list(sends)
        sizes = [array.nbytes for rank, array in sends if rank != comm.rank]
        sent[:] += 1, len(sizes), sum(sizes)
        transfer(comm, sends, receives)

    def note(phase: str, lanes: int = 1) -> None:
        found.update(
            {
                f"{phase}: exchanges": sent[0],
                f"{phase}: messages": sent[1],
                f"{phase}: MB": sent[2] / 1e6 / lanes,
            }
        )
        sent[:] = 0

    mp.load("tridiag").destroy()  # PETSc starts
    idle = memory.peak_bytes()
    rows = petsc.to_rows(mp.load(matrix), WORLD)
    scales = rows.csr.diagonal(rows.first) ** -0.5
    rows, exchange.transfer = rows.scaled(scales, scales), counted
    order = arrangement.Arrangement(rows, WORLD.size)
    note("order")
    factor = IncompleteFactor(order, Settings(tolerance, WORLD.size))
    note("factor")
    found["MB held"] = (memory.peak_bytes() - idle) / 1e6
    u, v = factor.block(8), factor.block(8)
    factor.backward(u, u)
    factor.multiply(u, v)
    factor.forward(v)
    note("step", u.shape[1])
    found |= {
        "rows": len(order.ids),
        "entries a row": factor.entries / rows.n,
        "updates a row": factor.updates / rows.n,
    }
    found |= {"ghosts": factor.size - order.count, "variance over n": factor.measures.variance / rows.n}
    return {name: WORLD.allreduce(float(value), MPI.MAX) for name, value in found.items()}
