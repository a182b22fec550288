"""An incomplete factor on both sides of each solve: A⁻¹ = GᵀB⁻¹G."""

from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.incomplete.factor import Factor
from mpiprobe.krylov.engine import Fill
from mpiprobe.krylov.stopping import Outcome, Solver
from mpiprobe.parallel.collective import all_sum
from mpiprobe.problem import Problem


@dataclass(frozen=True)
class Congruence:
    """Turns f(B) into Gᵀf(B)G. Its methods are collective on the factor's group."""

    problem: Problem
    factor: Factor

    def stricter(self, solver: Solver) -> Solver:
        """Tolerances are per unit of the vector that the solver sees, which G has lengthened."""
        steps, stretch = solver.steps, self.problem.stretch
        assert steps.tolerances is not None
        assert stretch is not None
        last = stretch.most if solver.products else stretch.typical
        tolerances = [tolerance / (stretch.typical * last) for tolerance in steps.tolerances]
        relative = steps.relative * stretch.typical / last
        return replace(solver, steps=replace(steps, tolerances=tolerances, relative=relative))

    def before(self, fill: Fill) -> Fill:
        def multiplied(block: Array) -> None:
            fill(block)
            block[:] = self.factor.times(block)

        return multiplied

    def after(self, block: Array | None, outcome: Outcome) -> None:
        assert self.problem.stretch is not None
        if block is not None:
            block[:] = self.factor.transposed_times(block)
            squares = all_sum(self.factor.comm, np.einsum("ij,ij->j", block, block))
            outcome.sizes[:, 0] = np.sqrt(squares[: len(outcome.steps)])
            outcome.errors *= self.problem.stretch.most
        # The solver's own rounding is that of B, which is part of this.
        outcome.rounding[:] = self.problem.inverse_rounding() * outcome.sizes
