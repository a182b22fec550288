"""A series of matrices on one pattern: when to plan anew, and what each result reports."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import AccuracyWarning, InputError
from mpiprobe.kept.backend import Backend, Breakdown
from mpiprobe.kept.choice import Settings, planned
from mpiprobe.kept.constrained import Constrained, anchored
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.subspace import Restriction, subspace_of
from mpiprobe.kept.variances import with_solved
from mpiprobe.models.gradient import Gradient
from mpiprobe.options import Progress
from mpiprobe.parallel import memory
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import Result
from mpiprobe.runtime.clock import PHASES
from mpiprobe.runtime.context import versions
from mpiprobe.runtime.notes import Notes, warn_caller

ERROR_GROWTH = 10  # a plan is kept until its error is this many times what was asked
MEMORY_SECONDS = 0.01  # reading the peak more often would slow a small evaluation down


@dataclass(frozen=True)
class State:
    """The `method` of the plan, the number of `plans` so far, and the `text` that describes them."""

    method: str
    plans: int
    text: str


class Series:
    """It takes and gives this rank's rows, and values on its pattern. All calls are collective."""

    def __init__(self, settings: Settings, restriction: Restriction, progress: Progress | None) -> None:
        self._settings, self._notes, self._versions = settings, Notes(progress), versions()
        self._restriction = restriction
        self._plan: Backend | None = None
        self._is_factored = self._is_fresh = False
        self._counted, self._peak, self._peak_time = 0, 0, -math.inf
        self.state = State("", 0, "")
        if restriction.is_single:
            self._notes.add(
                "the matrix is given in single precision; the error leaves out the rounding of its entries"
            )

    def _planned(self, pattern: Pattern, values: Array) -> Backend:
        if self._plan is None:
            self._subspace = subspace_of(pattern.matrix(values), self._restriction)
        if (subspace := self._subspace) is None:
            return planned(pattern, values, self._settings, self._notes)
        with ExitStack() as undo:
            inner = planned(pattern, anchored(pattern, subspace, values), self._settings, self._notes)
            undo.callback(inner.close)
            plan = Constrained(inner, pattern, subspace, values)
            undo.pop_all()
        return plan

    def _replan(self, pattern: Pattern, values: Array, reason: str) -> None:
        """The old plan stays if the new one cannot be made."""
        plan = self._planned(pattern, values)
        self._planned_error = float(plan.logdet().error[0])
        if self._plan is not None:
            self._plan.close()
            self._notes.add(f"the factor was planned anew, since {reason}")
        self._plan, self._pattern, self._is_fresh, self._counted = plan, pattern, True, 0
        plans, ranks = self.state.plans + 1, pattern.comm.size
        heading = f"Factor of a {pattern.n:,} x {pattern.n:,} matrix with {pattern.nonzeros:,} nonzeros"
        ending = f"  plans    {plans:,}, on {ranks:,} rank{'s' * (ranks > 1)}"
        self.state = State(plan.method, plans, f"{heading}\n{plan}\n{ending}")

    def refactor(self, values: Array, replan: bool | None, pattern: Pattern | None = None) -> None:
        """Factor `values`, which are on a new `pattern` if one is given."""
        began, self._is_factored, self._is_fresh = time.perf_counter(), False, False
        if pattern is not None:
            self._replan(pattern, values, "an entry fell outside its pattern")
        elif replan:
            self._replan(self._pattern, values, "that was asked for")
        else:
            assert self._plan is not None
            try:
                self._plan.refactor(values)
            except Breakdown as error:
                if replan is False:
                    raise Breakdown(f"{error}, and replan=False forbids a new plan") from None
                self._replan(self._pattern, values, "it broke down")
        self._values, self._may_replan, self._is_factored = values, replan is None, True
        self._factor_seconds = time.perf_counter() - began

    def values(self) -> Array:
        self._factored()
        return self._values

    def _factored(self) -> Backend:
        if not self._is_factored or self._plan is None:
            raise InputError(
                "the last refactor failed, so there is no factor; refactor a positive definite matrix"
            )
        return self._plan

    def _tolerance(self, estimate: Estimate) -> float:
        accuracy = self._settings.accuracy
        return max(accuracy.atol, accuracy.rtol * abs(float(estimate.value[0])))

    def _is_outgrown(self, estimate: Estimate) -> bool:
        return not estimate.error[0] <= ERROR_GROWTH * max(self._tolerance(estimate), self._planned_error)

    def _sound(self) -> Backend:
        """Return the plan, after making a new one if its error has grown too much."""
        plan = self._factored()
        if plan.method != "direct" and self._may_replan and self._is_outgrown(plan.logdet()):
            self._replan(
                self._pattern, self._values, f"its error had grown over {ERROR_GROWTH} times what was asked"
            )
        return self._factored()

    def _report(self, plan: Backend, function: str, began: float, converged: bool | None) -> dict[str, Any]:
        """Return the fields of a Report. Its notes and products are those since the last one."""
        pattern, taken = self._pattern, time.perf_counter() - began
        if began > self._peak_time + MEMORY_SECONDS or taken > MEMORY_SECONDS:
            self._peak, self._peak_time = memory.peak_bytes(), began
        costs = taken, self._factor_seconds, self._peak
        if pattern.comm.size > 1:
            costs = np.max(pattern.comm.allgather(costs), axis=0).tolist()
        seconds = {
            **dict.fromkeys(PHASES, 0.0),
            "probe": costs[0],
            "factor": costs[1],
            "total": costs[0] + costs[1],
        }
        notes, self._notes.lines = self._notes.lines, []
        matvecs, self._counted = plan.matvecs - self._counted, plan.matvecs
        return {
            "converged": converged,
            "n": pattern.n,
            "nonzeros": pattern.nonzeros,
            "hermitian": True,
            "function": function,
            "method": plan.method,
            "matvecs": matvecs,
            "engine": plan.library,
            "seed": self._settings.seed,
            "ranks": pattern.comm.size,
            "group_size": pattern.comm.size,
            "seconds": seconds,
            "peak_memory_bytes": int(costs[2]),
            "versions": dict(self._versions),
            "notes": notes,
            "error_kind": "estimate" if plan.method == "direct" else "confidence95",
            **vars(plan.summary),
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
        began, plan = time.perf_counter(), self._sound()
        estimate = plan.logdet()
        error, value = float(estimate.error[0]), abs(float(estimate.value[0]))
        # As elsewhere, a value that is zero to rounding is as accurate as it can be.
        converged = error <= self._tolerance(estimate) or (
            plan.method == "direct" and value <= error < 1e-12 * self._pattern.n
        )
        if not converged and (self._is_fresh or plan.method == "direct"):
            self._notes.warn("the log-determinant does not reach the accuracy; see its error")
        elif not converged and self._is_outgrown(estimate):
            self._notes.warn(
                f"the error has grown over {ERROR_GROWTH} times what was asked; refactor with replan=True"
            )
        elif not converged:
            self._notes.add(
                "the error has grown since the plan was made, which is kept so that the value stays smooth"
            )
        return self._result(estimate, self._report(plan, "log", began, converged))

    def gradient(self, changes: list[Array]) -> Gradient:
        began, plan = time.perf_counter(), self._sound()
        estimate = plan.gradient(changes)
        return Gradient(
            values=estimate.value, errors=estimate.error, **self._report(plan, "inv", began, None)
        )

    def inverse(self) -> Array:
        batches = self._sound().inverse()
        return batches[0] if len(batches) == 1 else batches.mean(axis=0)

    def solve(self, block: Array, rtol: float, guess: Array | None) -> Array:
        solution, missed = self._factored().solve(block, rtol, guess)
        if not (worst := missed.max()) <= rtol:
            reached = 10.0 ** math.ceil(math.log10(worst)) if math.isfinite(worst) else worst
            warn_caller(
                f"the solve missed rtol={rtol:g}: its relative residual is up to {reached:g}", AccuracyWarning
            )
        return solution

    def precondition(self, block: Array) -> Array:
        return self._factored().precondition(block)

    def variances(
        self, entry_rtol: float, combinations: Rows | None, exact: Array
    ) -> tuple[Result, Array, Array]:
        """Return a result without its vectors, and this rank's variances and their errors."""
        began, plan = time.perf_counter(), self._factored()
        estimate = plan.variances(entry_rtol, combinations, 0.0)
        if len(exact) and plan.method != "direct":
            estimate = with_solved(plan, self._pattern, estimate, combinations, exact)
        assert estimate.vector is not None and estimate.entry_errors is not None
        each = float(estimate.error[-1])
        if not each <= entry_rtol:
            self._notes.warn(f"the variances miss entry_rtol={entry_rtol:g}; see their errors")
        result = self._result(estimate, self._report(plan, "inv", began, each <= entry_rtol))
        return replace(result, entry_relative_error=each), estimate.vector, estimate.entry_errors

    def sample(self, seed: int, count: int) -> Array:
        return self._factored().sample(seed, count)

    def close(self) -> None:
        if self._plan is not None:
            self._plan.close()
            del self._pattern, self._subspace
        self._plan, self._values = None, np.empty(0)
