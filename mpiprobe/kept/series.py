"""A series of matrices on one pattern, and what each result reports."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import AccuracyWarning
from mpiprobe.kept.backend import Backend
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.plans import ERROR_GROWTH, Plans, State
from mpiprobe.kept.subspace import Restriction
from mpiprobe.kept.variances import with_solved
from mpiprobe.krylov.cg import Product
from mpiprobe.models.gradient import Gradient
from mpiprobe.options import Progress
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_reduce
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import Result
from mpiprobe.runtime.clock import PHASES
from mpiprobe.runtime.context import versions
from mpiprobe.runtime.notes import Notes, warn_caller

WIDEST_SCALE = 1e50  # beyond it, a right-hand side is scaled, so that squares neither overflow nor vanish
MEMORY_SECONDS = 0.01  # reading the peak more often would slow a small evaluation down


class Series:
    """It takes and gives this rank's rows, and values on its pattern. All calls are collective."""

    def __init__(self, settings: Settings, restriction: Restriction, progress: Progress | None) -> None:
        self._seed, self._notes, self._versions = settings.seed, Notes(progress), versions()
        self._plans = Plans(settings, restriction, self._notes)
        self._peak, self._peak_time = 0, -math.inf
        if restriction.is_single:
            self._notes.add(
                "the matrix is given in single precision; the error leaves out the rounding of its entries"
            )

    @property
    def state(self) -> State:
        return self._plans.state

    def refactor(
        self,
        values: Array,
        replan: bool | None,
        pattern: Pattern | None = None,
        product: Product | None = None,
    ) -> None:
        self._plans.refactor(values, replan, pattern, product)

    def values(self) -> Array:
        return self._plans.values()

    def _report(self, plan: Backend, function: str, began: float, converged: bool | None) -> dict[str, Any]:
        """Return the fields of a Report. Its notes and products are those since the last one."""
        pattern, taken = self._plans.pattern, time.perf_counter() - began
        if began > self._peak_time + MEMORY_SECONDS or taken > MEMORY_SECONDS:
            self._peak, self._peak_time = memory.peak_bytes(), began
        costs = taken, self._plans.seconds, self._peak
        if pattern.comm.size > 1:
            costs = np.max(pattern.comm.allgather(costs), axis=0).tolist()
        seconds = {
            **dict.fromkeys(PHASES, 0.0),
            "probe": costs[0],
            "factor": costs[1],
            "total": costs[0] + costs[1],
        }
        notes, self._notes.lines = self._notes.lines, []
        return {
            "converged": converged,
            "n": pattern.n,
            "nonzeros": pattern.nonzeros,
            "hermitian": True,
            "function": function,
            "method": plan.method,
            "matvecs": self._plans.take_matvecs(),
            "engine": plan.library,
            "seed": self._seed,
            "ranks": pattern.comm.size,
            "group_size": pattern.comm.size,
            "seconds": seconds,
            "peak_memory_bytes": int(costs[2]),
            "versions": dict(self._versions),
            "notes": notes,
            "error_kind": "estimate" if plan.method == "direct" else "confidence95",
            **vars(plan.summary),
            "factor_nonzeros": plan.nonzeros,
        }

    def _result(self, estimate: Estimate, report: dict[str, Any]) -> Result:
        return Result(
            value=float(estimate.value[0]),
            error=float(estimate.error[0]),
            sampling_error=float(estimate.sampling[0]),
            truncation_error=float(estimate.truncation[0]),
            **report,
        )

    def logdet(self) -> Result:
        began, plan = time.perf_counter(), self._plans.sound()
        estimate = plan.logdet()
        error, value = float(estimate.error[0]), abs(float(estimate.value[0]))
        # As elsewhere, a value that is zero to rounding is as accurate as it can be.
        converged = error <= self._plans.tolerance(estimate) or (
            plan.method == "direct" and value <= error < 1e-12 * self._plans.pattern.n
        )
        if not converged and (self._plans.is_fresh or plan.method == "direct"):
            self._notes.warn("the log-determinant does not reach the accuracy; see its error")
        elif not converged and self._plans.is_outgrown(estimate):
            self._notes.warn(
                f"the error has grown over {ERROR_GROWTH} times what was asked; make a new plan for values "
                "like these, by the factor's refactor(A, replan=True)"
            )
        elif not converged:
            self._notes.add(
                "the error has grown since the plan was made, which is kept so that the value stays smooth"
            )
        return self._result(estimate, self._report(plan, "log", began, converged))

    def gradient(self, changes: list[Any]) -> Gradient:
        began, plan = time.perf_counter(), self._plans.sound()
        estimate = plan.gradient(changes)
        return Gradient(
            values=estimate.value, errors=estimate.error, **self._report(plan, "inv", began, None)
        )

    def inverse(self) -> Array:
        batches = self._plans.sound().inverse()
        return batches[0] if len(batches) == 1 else batches.mean(axis=0)

    def solve(self, block: Array, rtol: float, guess: Array | None) -> Array:
        plan = self._plans.factored()
        peaks = all_reduce(self._plans.pattern.comm, np.abs(block).max(axis=0, initial=0.0), MPI.MAX)
        if all(1 / WIDEST_SCALE < peak < WIDEST_SCALE for peak in peaks.tolist()):
            solution, missed = plan.solve(block, rtol, guess)
        else:
            scales = np.where(peaks > 0, peaks, 1.0)
            solution, missed = plan.solve(block / scales, rtol, None if guess is None else guess / scales)
            solution *= scales
        if not (worst := missed.max()) <= rtol:
            reached = 10.0 ** math.ceil(math.log10(worst)) if math.isfinite(worst) else worst
            warn_caller(
                f"the solve missed rtol={rtol:g}: its relative residual is up to {reached:g}", AccuracyWarning
            )
        return solution

    def precondition(self, block: Array) -> Array:
        return self._plans.factored().precondition(block)

    def variances(
        self, entry_rtol: float, combinations: Rows | None, exact: Array
    ) -> tuple[Result, Array, Array]:
        """Return a result without its vectors, and this rank's variances and their errors."""
        began, plan = time.perf_counter(), self._plans.factored()
        estimate = plan.variances(entry_rtol, combinations, 0.0)
        if combinations is not None and self._plans.leans_on_null_space(combinations):
            self._notes.warn(
                "a combination is not orthogonal to the null space, so its variance holds only under the "
                "constraint that the field is; as a resistance between components it would be infinite"
            )
        if len(exact) and plan.method != "direct":
            estimate = with_solved(plan, self._plans.pattern, estimate, combinations, exact)
        assert estimate.vector is not None and estimate.entry_errors is not None
        each = float(estimate.error[-1])
        if not each <= entry_rtol:
            self._notes.warn(f"the variances miss entry_rtol={entry_rtol:g}; see their errors")
        result = self._result(estimate, self._report(plan, "inv", began, each <= entry_rtol))
        return replace(result, entry_relative_error=each), estimate.vector, estimate.entry_errors

    def sample(self, seed: int, count: int) -> Array:
        return self._plans.factored().sample(seed, count)

    def close(self) -> None:
        self._plans.close()
