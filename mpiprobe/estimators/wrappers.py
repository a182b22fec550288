"""What stands on both sides of f(B), and undoes a transform for each batch of vectors."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.krylov.stopping import Outcome, Solver
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum
from mpiprobe.parallel.groups import Group
from mpiprobe.problem import Problem


class Wrapper(Protocol):
    """Turns f(B) into W*·f(B)·W for some W. Its methods are collective on the group."""

    def stricter(self, solver: Solver) -> Solver:
        """Return a solver whose tolerances allow for how much W lengthens vectors and errors."""

    def before(self, block: Array) -> None:
        """Multiply the probing vectors by W, in place."""

    def after(self, block: Array | None, outcome: Outcome) -> None:
        """Multiply the products by W*, if there are any, and change their errors to match."""


@dataclass(frozen=True)
class Congruence:
    """Undoes an incomplete factor for an inverse: A⁻¹ = GᵀB⁻¹G."""

    problem: Problem

    def stricter(self, solver: Solver) -> Solver:
        """Tolerances are per unit of the vector that the solver sees, which G has lengthened."""
        steps, stretch = solver.steps, self.problem.stretch
        assert steps.tolerances is not None and stretch is not None
        last = stretch.most if solver.products else stretch.typical
        tolerances = [tolerance / (stretch.typical * last) for tolerance in steps.tolerances]
        relative = steps.relative * stretch.typical / last
        return replace(solver, steps=replace(steps, tolerances=tolerances, relative=relative))

    def before(self, block: Array) -> None:
        block[:] = self.problem.factor.apply(block)

    def after(self, block: Array | None, outcome: Outcome) -> None:
        factor, stretch = self.problem.factor, self.problem.stretch
        assert stretch is not None
        if block is not None:
            block[:] = factor.apply_transpose(block)
            squares = all_sum(factor.comm, np.einsum("ij,ij->j", block, block))
            outcome.sizes[:, 0] = np.sqrt(squares[: len(outcome.steps)])
            outcome.errors *= stretch.most
        # The solver's own rounding is that of B, which is part of this.
        outcome.rounding[:] = self.problem.inverse_rounding() * outcome.sizes


class Complement:
    """Turns f(B) into M = S⁻¹PS·f(B)·SPS⁻¹, so that S·M·S is the answer, as it is without a null space.

    Making it is collective, and its methods are collective on the group.
    """

    def __init__(self, problem: Problem, group: Group) -> None:
        null, scaling = problem.nullspace, problem.scaling
        assert null is not None
        needed = 2 * all_max(null.comm, len(group.ids)) * null.basis.shape[1] * null.basis.itemsize
        memory.require(null.comm, needed, "a group's copy of the null space")
        self._null = null.moved(group.comm, group.origin)
        self._scaling = None if scaling is None else group.origin.gather(scaling)
        self._stretch = 1.0 if scaling is None else null.stretch(scaling)

    def stricter(self, solver: Solver) -> Solver:
        """The last projection may lengthen an error."""
        steps = solver.steps
        if not solver.products or steps.tolerances is None:
            return solver
        tolerances = [tolerance / self._stretch for tolerance in steps.tolerances]
        return replace(solver, steps=replace(steps, tolerances=tolerances))

    def before(self, block: Array) -> None:
        self._null.project(block, None if self._scaling is None else 1 / self._scaling)

    def project(self, block: Array) -> None:
        self._null.project(block, self._scaling)

    def after(self, block: Array | None, outcome: Outcome) -> None:
        if block is not None:
            self.project(block)
            outcome.errors *= self._stretch
            outcome.rounding *= self._stretch
