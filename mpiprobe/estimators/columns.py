"""Whole vectors f(A)v, and the decay that a few columns of f(A) show. All calls are collective."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.estimators import start
from mpiprobe.estimators.loop import ProbingPass, Sink
from mpiprobe.estimators.vectors import Probes
from mpiprobe.functions import Function
from mpiprobe.krylov.stopping import Outcome, Steps
from mpiprobe.parallel.collective import all_max, all_reduce, all_sum
from mpiprobe.parallel.graph import spread
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

MOST_STEPS = 2000  # for f(A)v, whose projected problem costs the cube of the steps


@dataclass
class _Columns(Sink):
    block: Array

    def add(self, batch: range, rows: Array, block: Array) -> None:
        self.block[rows, batch.start : batch.stop] = block[:, : len(batch)]


def apply(
    context: Context, problem: Problem, f: Function, probes: Probes, count: int, steps: Steps, what: str
) -> tuple[Array, Outcome]:
    """Return this rank's rows of f(A)v for the first `count` probes, a column for each.

    With a scaling, that is S·f(B)·S·v, and the outcome's sizes and errors are upper limits.
    """
    if problem.scaling is not None:
        probes = replace(probes, weights=problem.scaling * (1 if probes.weights is None else probes.weights))
    rows, groups = problem.matrix.rows, start.pilot_groups(context, problem, products=True)
    sink = _Columns(np.empty((rows.count, count), complex if f.is_complex else rows.csr.dtype))
    steps = replace(steps, most=min(steps.most, problem.operator.most_steps))
    probing = ProbingPass(context, problem, groups, probes, start.solver_for(problem, [f], True, steps), sink)
    probing.advance(count, what, finish=True)
    outcome = probing.outcome
    if problem.scaling is not None:
        sink.block *= problem.scaling[:, None]
        largest = np.sqrt(problem.heaviest())
        for part in (outcome.errors, outcome.sizes, outcome.rounding):
            part *= largest
    return sink.block, outcome


@dataclass
class Profile:
    """By distance from 0, from a few columns: `peaks`, the largest entry, and `tails`, the Frobenius
    norm of f(A) beyond that distance. `norm` and `trace` are of all of f(A). All are estimates."""

    peaks: Array
    tails: Array
    norm: float
    trace: complex
    steps: int

    def tail(self, distance: int) -> float:
        return float(self.tails[min(distance, len(self.tails) - 1)])


def profile(
    context: Context, problem: Problem, f: Function, count: int, accuracy: float, most: int = MOST_STEPS
) -> Profile:
    """Measure `count` columns, one from each part of the rows, to a relative `accuracy`."""
    graph, comm, count = problem.graph, context.comm, min(count, problem.n)
    edges = np.arange(count + 1) * graph.n // count
    places = randomness.uniform(randomness.stream(context.options.seed, randomness.COLUMNS), np.arange(count))
    picked = edges[:-1] + (np.diff(edges) * (places if count > 1 else 0.5)).astype(int) - graph.first
    mine = np.flatnonzero((picked >= 0) & (picked < graph.count))
    labels = np.full(graph.count, -1, np.int32)
    labels[picked[mine]] = mine
    steps = Steps(most, tolerances=[0.0], relative=accuracy)
    probes = Probes(labels, count, basis=None if problem.deflated is None else problem.deflated.basis)
    columns, outcome = apply(context, problem, f, probes, count, steps, "measuring the decay")
    levels = int(outcome.steps.max())  # only a factor or deflation reaches farther than the steps
    scale = all_max(comm, np.abs(columns), 1e-300)
    squares, peaks = np.zeros((2, levels + 2))
    for k in range(count):
        apart = np.minimum(spread(graph, np.flatnonzero(labels == k), levels), levels + 1).astype(int)
        sizes = np.abs(columns[:, k])
        reached = np.flatnonzero(sizes)
        squares += np.bincount(apart[reached], (sizes[reached] / scale) ** 2, levels + 2)
        np.maximum.at(peaks, apart[reached], sizes[reached])
    norms = scale * np.sqrt(np.cumsum(all_sum(comm, squares)[::-1])[::-1] * graph.n / count)
    trace = complex(outcome.values.mean()) * graph.n
    known = np.zeros(1) if problem.deflated is None else problem.deflated.values
    norm = float(np.hypot.reduce([norms[0], *np.abs(known)]))
    return Profile(all_reduce(comm, peaks, MPI.MAX), norms[1:], norm, trace + known.sum(), levels)
