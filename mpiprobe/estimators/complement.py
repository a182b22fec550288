"""Keeping the vectors of a pass out of a null space."""

from dataclasses import replace

from mpiprobe.aliases import Array
from mpiprobe.krylov.engine import Fill
from mpiprobe.krylov.stopping import Outcome, Solver
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max
from mpiprobe.parallel.groups import Group
from mpiprobe.problem import Problem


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
        """Since the last projection may lengthen an error."""
        steps = solver.steps
        if not solver.products or steps.tolerances is None:
            return solver
        tolerances = [tolerance / self._stretch for tolerance in steps.tolerances]
        return replace(solver, steps=replace(steps, tolerances=tolerances))

    def before(self, fill: Fill) -> Fill:
        def projected(block: Array) -> None:
            fill(block)
            self._null.project(block, None if self._scaling is None else 1 / self._scaling)

        return projected

    def project(self, block: Array) -> None:
        self._null.project(block, self._scaling)

    def after(self, block: Array, outcome: Outcome) -> None:
        self.project(block)
        outcome.errors *= self._stretch
        outcome.rounding *= self._stretch
