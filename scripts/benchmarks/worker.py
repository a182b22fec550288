"""Measurements that run under mpiexec. Rank 0 prints the result as JSON."""

import json
import sys
import time
import warnings
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.linalg.blas import daxpy

import mpiprobe as mp
from benchmarks import coverage as study
from benchmarks import hard
from benchmarks.families import Sparse, graph, shifted_laplacian
from mpiprobe.krylov.block import BlockRecurrence
from mpiprobe.parallel import exchange, memory, ordering

WORLD = MPI.COMM_WORLD


def call(name: str, matrix: str, repeat: int, options: dict[str, Any]) -> dict[str, Any]:
    if not options.pop("reorder", True):
        ordering.IN_CACHE_ROWS = 2**62
    mp.load("tridiag:n=2").destroy()  # PETSc starts
    idle = WORLD.allreduce(memory.peak_bytes())
    A, reports = mp.load(matrix), []
    for _ in range(repeat):
        WORLD.Barrier()
        result = getattr(mp, name)(A, **options)
        reports.append(result.to_dict())
        if name == "approx":
            result.matrix.destroy()
    seconds = {phase: min(report["seconds"][phase] for report in reports) for phase in reports[0]["seconds"]}
    peak = WORLD.allreduce(memory.peak_bytes())
    return {**reports[0], "seconds": seconds, "summed_memory": peak, "idle_memory": idle}


def some_variances(matrix: str, rows: list[int], options: dict[str, Any]) -> dict[str, Any]:
    """With these rows' entries and errors."""
    A = mp.load(matrix)
    WORLD.Barrier()
    result = mp.diag(A, "inv", **options)
    found = [
        np.concatenate(WORLD.allgather(v.array.real))[rows] for v in (result.vector, result.entry_errors)
    ]
    return {**result.to_dict(), "entries": found[0].tolist(), "errors": found[1].tolist()}


def logdets(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each case has a matrix and options."""
    reports = []
    for case in cases:
        A = mp.load(case.pop("matrix"))
        WORLD.Barrier()
        try:
            reports.append(mp.logdet(A, **case).to_dict())
        except (mp.InputError, mp.Stopped) as error:
            reports.append({"refused": str(error)})
        A.destroy()
    return reports


def choices(cases: list[dict[str, Any]], forced: list[dict[str, str]]) -> list[list[dict[str, Any]]]:
    """For each case the default's report, and then those of the choices, which get twice its time."""
    results = []
    for case in cases:
        A, reports = mp.load(case.pop("matrix")), []
        for options in ({}, *forced):
            if reports and reports[0].get("converged"):
                seconds = reports[0]["seconds"]["total"]
                if seconds <= 0.3:  # no choice can show that to be too slow
                    reports.append({})
                    continue
                options = {**options, "max_time": 2 * seconds}
            WORLD.Barrier()
            try:
                reports.append(mp.logdet(A, **case, **options).to_dict())
            except (mp.InputError, mp.Stopped) as error:
                reports.append({"refused": str(error)})
        A.destroy()
        results.append(reports)
    return results


def _public_matrix(row: dict[str, str]) -> Sparse:
    # The one table of triplets lists a triangle.
    A = mp.load(row["path"], symmetry="symmetric" if "ijformat" in row["path"] else None)
    matrix = sp.csr_matrix(A.getValuesCSR()[::-1], A.getSize())
    if matrix.shape[0] != int(row["n"]):
        raise mp.InputError(f"{row['path']} is read with {matrix.shape[0]} rows, and has {row['n']}")
    if "Laplacian" in row["quantity"]:
        links = graph(matrix.shape[0], *matrix.nonzero())
        return shifted_laplacian(links, 1.0 if row["quantity"].endswith("+ I") else 0.0)
    return matrix


def export(rows: dict[str, dict[str, str]], folder: str) -> dict[str, dict[str, Any]]:
    """On one rank. Save the matrix that each row of a reference table means, for the peers to read."""
    cases = {}
    for number, (name, row) in enumerate(rows.items()):
        path, nullspace = f"{folder}/public-{number}.npz", "constant" if "pseudo" in row["quantity"] else None
        try:
            sp.save_npz(path, _public_matrix(row), compressed=False)
            cases[name] = {"matrix": path, "nullspace": nullspace}
        except mp.InputError as error:
            cases[name] = {"refused": str(error)}
    return cases


def attempt(matrix: str, f: str, max_time: float) -> dict[str, Any]:
    try:
        return mp.trace(mp.load(matrix), f, method="probing", rtol=1e-4, max_time=max_time).to_dict()
    except (mp.InputError, mp.Stopped) as error:
        return {"refused": str(error)}


def _shortest(step: Any, repeat: int) -> float:
    times = []
    for _ in range(repeat):
        WORLD.Barrier()
        began = time.perf_counter()
        step()
        times.append(WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    return min(times)


def bandwidth() -> float:
    """Bytes a second of y += x, on arrays far larger than the cache."""
    x, y = np.ones((2, 30_000_000))
    return 24 * len(x) / _shortest(lambda: daxpy(x, y), 5)


def load(matrix: str) -> float:
    return _shortest(lambda: mp.load(matrix).destroy(), 5)


def coverage(family: str, seeds: list[int], precision: str | None) -> dict[str, Any]:
    return vars(study.Summary.of(list(study.runs(family, seeds, precision))))


def entry_coverage(name: str, wanted: str, seeds: list[int]) -> list[list[float]]:
    """For each seed, the shares of the `wanted` numbers within their own errors, and within the tolerance."""
    matrix = sp.csr_matrix(hard.build(name)).sorted_indices()
    matrix.eliminate_zeros()
    inverse, (row, column), shares = np.linalg.inv(matrix.toarray()), matrix.nonzero(), []
    truth = sizes = variances = inverse.diagonal()
    if wanted == "covariances":
        truth, sizes = inverse[row, column], np.sqrt(variances[row] * variances[column])
    for seed in seeds:
        rtol = (0.05, 0.01)[seed % 2]
        options = {"entry_rtol": rtol, "preconditioner": "cholesky", "seed": seed}
        if wanted == "covariances":
            result = mp.approx(matrix, "inv", pattern=matrix, **options)
            values, errors = (result.to_scipy(errors=of_errors).data for of_errors in (False, True))
        else:
            result = mp.diag(matrix, "inv", **options)
            values, errors = result.to_numpy(), result.to_numpy(errors=True)
        misses = np.abs(values - truth)
        shares.append([np.mean(misses <= errors), np.mean(misses <= rtol * sizes)])
    return shares


def fit(n: int) -> dict[str, Any]:
    precision = mp.load(f"gmrf:n={n},phi=20")
    x = mp.sample(precision, seed=1, rtol=1e-6)
    precision.shift(-1.0)
    precision.scale(1 / 20)
    return mp.fit(precision, x, engine="block").to_dict()


def traffic(matrix: str, group_size: int, distance: int, steps: int) -> dict[str, Any]:
    """The halo messages that the busiest rank sends while it probes."""
    counts, inside = np.zeros(3), []
    transfer, halo_exchange = exchange.transfer, BlockRecurrence._exchange

    def counted(comm: Any, sends: Any, receives: Any) -> None:
        sends = list(sends)
        counts[:2] += [len(sends), sum(array.nbytes for _, array in sends)] if inside else 0
        transfer(comm, sends, receives)

    def marked(engine: BlockRecurrence, block: Any) -> None:
        inside.append(True)
        counts[2] = engine.width
        halo_exchange(engine, block)
        inside.clear()

    idle, A = mp.logdet(mp.load("tridiag"), distance=1, engine="block").peak_memory_bytes, mp.load(matrix)
    exchange.transfer, BlockRecurrence._exchange = counted, marked
    report = mp.logdet(A, distance=distance, steps=steps, engine="block", group_size=group_size).to_dict()
    WORLD.Allreduce(MPI.IN_PLACE, counts, MPI.MAX)
    return {**report, "messages": counts[0], "bytes": counts[1], "width": counts[2], "idle_memory": idle}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.AccuracyWarning)
    module, _, task = sys.argv[1].rpartition(".")
    outcome = (vars(import_module(f"benchmarks.{module}")) if module else globals())[task](
        **json.loads(sys.argv[2])
    )
    if WORLD.rank == 0:
        print(json.dumps(outcome))
