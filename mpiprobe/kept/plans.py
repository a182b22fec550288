"""When to make a new plan for the next of a series of matrices."""

import time
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.aliases import Array
from mpiprobe.errors import InputError, Singular
from mpiprobe.functions import EPSILON
from mpiprobe.kept.backend import Backend, Breakdown
from mpiprobe.kept.choice import Settings, planned
from mpiprobe.kept.constrained import Constrained, anchored
from mpiprobe.kept.pattern import Pattern
from mpiprobe.kept.subspace import Restriction, subspace_of
from mpiprobe.krylov.cg import Product
from mpiprobe.parallel.collective import all_any
from mpiprobe.parallel.rows import Rows
from mpiprobe.runtime.notes import Notes

ERROR_GROWTH = 10  # a plan is kept until its error is this many times what was asked


@dataclass(frozen=True)
class State:
    """The `method` of the plan, the number of `plans` so far, and the `text` that describes them."""

    method: str
    plans: int
    text: str


class Plans:
    """The plan in use, and its `pattern`. All calls are collective.

    It `is_fresh` while it has only the matrix that it was made for. The last `refactor` took `seconds`.
    """

    def __init__(self, settings: Settings, restriction: Restriction, notes: Notes) -> None:
        self._settings, self._restriction, self.notes = settings, restriction, notes
        self._plan: Backend | None = None
        self._is_factored = self.is_fresh = False
        self._counted, self.state = 0, State("", 0, "")

    def _planned(self, pattern: Pattern, values: Array) -> Backend:
        if self._plan is None:
            self._subspace = subspace_of(pattern.matrix(values), self._restriction)
        if (subspace := self._subspace) is None:
            return planned(pattern, values, self._settings, self.notes, self._product)
        with ExitStack() as undo:
            inner = planned(pattern, anchored(pattern, subspace, values), self._settings, self.notes)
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
            self.notes.add(f"the factor was planned anew, since {reason}")
        self._plan, self.pattern, self.is_fresh, self._counted = plan, pattern, True, 0
        plans, ranks = self.state.plans + 1, pattern.comm.size
        heading = f"Factor of a {pattern.n:,} x {pattern.n:,} matrix with {pattern.nonzeros:,} nonzeros"
        ending = f"  plans    {plans:,}, on {ranks:,} rank{'s' * (ranks > 1)}"
        self.state = State(plan.method, plans, f"{heading}\n{plan}\n{ending}")

    def refactor(
        self,
        values: Array,
        replan: bool | None,
        pattern: Pattern | None = None,
        product: Product | None = None,
    ) -> None:
        """Factor `values`, which are on a new `pattern` if one is given.

        With a `product`, that is the matrix, and the `values` are only near it.
        """
        self._product = product
        began, self._is_factored, self.is_fresh = time.perf_counter(), False, False
        if pattern is not None:
            self._replan(pattern, values, "an entry fell outside its pattern")
        elif replan:
            self._replan(self.pattern, values, "that was asked for")
        else:
            assert self._plan is not None
            try:
                self._plan.refactor(values, product)
            except Singular as error:
                raise Singular(
                    f"{error}. If you know its null space, make a factor with --nullspace"
                ) from None
            except Breakdown as error:
                if replan is False:
                    raise Breakdown(f"{error}, and replan=False forbids a new plan") from None
                self._replan(self.pattern, values, "it broke down")
        self._values, self._may_replan, self._is_factored = values, replan is None, True
        self.seconds = time.perf_counter() - began

    def values(self) -> Array:
        self.factored()
        return self._values

    def factored(self) -> Backend:
        if not self._is_factored or self._plan is None:
            raise InputError(
                "the last refactor failed, so there is no factor; refactor a positive definite matrix"
            )
        return self._plan

    def tolerance(self, estimate: Estimate) -> float:
        accuracy = self._settings.accuracy
        return max(accuracy.atol, accuracy.rtol * abs(float(estimate.value[0])))

    def is_outgrown(self, estimate: Estimate) -> bool:
        return not estimate.error[0] <= ERROR_GROWTH * max(self.tolerance(estimate), self._planned_error)

    def sound(self) -> Backend:
        """Return the plan, after making a new one if its error has grown too much."""
        plan = self.factored()
        if plan.method != "direct" and self._may_replan and self.is_outgrown(plan.logdet()):
            self._replan(
                self.pattern, self._values, f"its error had grown over {ERROR_GROWTH} times what was asked"
            )
        return self.factored()

    def leans_on_null_space(self, combinations: Rows) -> bool:
        """Return whether a combination has a part along the named null space."""
        if (subspace := self._subspace) is None or self._restriction.constraints is not None:
            return False
        lengths = np.asarray(combinations.csr.power(2).sum(axis=1)).ravel()
        along = subspace.squares(combinations, subspace.basis).sum(axis=1)
        return all_any(subspace.comm, np.any(along > EPSILON * lengths))

    def take_matvecs(self) -> int:
        """Return the plan's products with A since this was last called. Not collective."""
        before, self._counted = self._counted, self.factored().matvecs
        return self._counted - before

    def close(self) -> None:
        if self._plan is not None:
            self._plan.close()
            del self.pattern, self._subspace
        self._plan, self._values = None, np.empty(0)
