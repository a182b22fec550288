"""How often the 95% error bar covers the truth, on the families of trials.py."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import mpiprobe as mp
from benchmarks.families import Sparse
from benchmarks.trials import Trial, trial
from mpiprobe.parallel import petsc
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.plan import RunPlan

WORLD = MPI.COMM_WORLD
MAX_TIME = 20  # some hundred times the usual run, so that it ends only one that is lost
ROUNDING = 1e-12  # of the truth, and of replicates that are all the same, relative to the value


@dataclass(frozen=True)
class Run:
    seed: int
    converged: bool = False
    sampled: bool = False
    miss: float = np.inf
    bar: float = np.inf
    refusal: str | None = None
    single: bool = False
    polynomial: bool = False


def distributed(matrix: Sparse) -> Any:
    starts = even_starts(matrix.shape[0], WORLD.size)
    mine = sp.csr_matrix(matrix)[starts[WORLD.rank] : starts[WORLD.rank + 1]].sorted_indices()
    return petsc.to_mat(Rows(WORLD, starts, mine), WORLD)


@dataclass(frozen=True)
class _Updated:
    """The context of a shell Mat for A + UUᵀ. `columns` has this rank's rows of U."""

    stored: Any
    columns: np.ndarray

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.stored.mult(x, y)
        y.array[:] += self.columns @ WORLD.allreduce(self.columns.T @ x.array_r)


def _operator(stored: Any, columns: np.ndarray) -> Any:
    context = _Updated(stored, columns[slice(*stored.getOwnershipRange())])
    operator = petsc.start(WORLD)[0].Mat().createPython(stored.getSizes(), context, comm=WORLD)
    operator.setUp()
    return operator


def _run(problem: Trial, seed: int, precision: Any) -> Run:
    A, changes = distributed(problem.matrix), [distributed(change) for change in problem.changes]
    options = {**problem.options, "seed": seed, "max_time": MAX_TIME}
    is_direct = problem.method == "direct"
    options |= {} if is_direct else {"group_size": WORLD.size}
    method: Any = "direct" if is_direct else RunPlan(shortcuts=precision)
    stored = A
    if problem.columns is not None:
        A, options["near"] = _operator(stored, problem.columns), stored if problem.has_near else None
    try:
        if changes:
            result = mp.logdet_gradient(A, changes, **options)  # a group size makes it probe
            value, bar, sampled = result.values[0], result.errors[0], (result.replicates or 0) > 1
        else:
            result = mp.trace(A, problem.f, method=method, **options)
            value, bar = complex(result), np.inf if result.error is None else result.error
            sampled = (result.sampling_error or 0) > ROUNDING * abs(value)
    except (mp.InputError, mp.Stopped) as error:
        return Run(seed, refusal=str(error))
    finally:
        for matrix in (A, stored, *changes):
            matrix.destroy()
    truth = problem.truth
    if callable(truth):
        truth = WORLD.bcast(truth() if WORLD.rank == 0 else None)
    miss, bar = float(abs(value - truth)), float(bar + ROUNDING * max(abs(truth), 1))
    # Replicates that agree by chance report no sampling error, and such a miss must count.
    sampled, notes = bool(sampled or is_direct or miss > bar) and bar < np.inf, " ".join(result.notes)
    taken = "single precision" in notes, "a polynomial of degree" in notes
    return Run(seed, bool(result.converged), sampled, miss, bar, None, *taken)


def runs(family: str, seeds: Iterable[int], precision: str | None = None) -> Iterator[Run]:
    """Collective. One run for each seed, with all ranks in one group.

    With a `precision`, "single" or "double", small matrices take the shortcuts of large ones too.
    """
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mp.AccuracyWarning)
            outcome = _run(trial(family, seed), seed, precision)
        yield outcome


@dataclass(frozen=True)
class Summary:
    """`covered` and `width` are of the runs with a sampling error, and of direct ones.

    `worst` is of all that converged.
    """

    sampled: int
    covered: float
    width: float  # the median bar over the median error
    worst: float  # in bars
    worst_seed: int | None
    unconverged: list[int]
    refusals: list[str]
    single: int
    polynomial: int

    @classmethod
    def of(cls, results: list[Run]) -> "Summary":
        sampled = [run for run in results if run.sampled]
        misses, bars = np.array([run.miss for run in sampled]), np.array([run.bar for run in sampled])
        converged = [(run.miss / run.bar, run.seed) for run in results if run.converged]
        return cls(
            len(sampled),
            np.mean(misses <= bars) if sampled else np.nan,
            np.median(bars) / np.median(misses) if sampled else np.nan,
            *max(converged, default=(np.nan, None)),
            [run.seed for run in results if not run.converged],
            sorted({run.refusal for run in results if run.refusal}),
            sum(run.single for run in results),
            sum(run.polynomial for run in results),
        )
