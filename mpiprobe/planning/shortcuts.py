"""Two shortcuts for the trace of a smooth function of a stored Hermitian matrix. All calls are collective.

The vectors may run in single precision, and a polynomial may take most of the trace (accuracy/polynomial.py).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpiprobe.accuracy.errorbar import HARMLESS_PAIR, SAFE_REPLICATES
from mpiprobe.accuracy.polynomial import Density, Polynomial
from mpiprobe.coloring.result import Coloring
from mpiprobe.estimators import start
from mpiprobe.estimators.loop import ProbingPass
from mpiprobe.estimators.reductions import Reduction, Trace
from mpiprobe.krylov.block import BlockEngine
from mpiprobe.krylov.engine import Job
from mpiprobe.krylov.quadrature import bracketing_end
from mpiprobe.krylov.stopping import Steps
from mpiprobe.parallel.collective import all_max, all_norm, all_sum
from mpiprobe.planning.moves import LEAST_SAMPLING_SHARE, MEASURED_MARGIN, ErrorState, Planner
from mpiprobe.problem import Problem

LEAST_STEP_WORK = 3e4  # with cheaper steps, Python's share is too large for either shortcut to show
SINGLE_SHARE = 0.2  # of the tolerance, for the rounding of single precision
SINGLE_UNIT = 2.0**-24
# The entries, the two coefficients and the sums are each rounded once in a step. These errors mostly cancel
# among the rows, but need not where the entries are all alike.
SINGLE_ROUNDINGS = 4
SHORT_ROW = 16  # entries; the rounding of a longer row's sum grows with its length
CLEARANCE = 1e3  # in drifts, between the spectrum and a singularity of f; well beyond stopping.RITZ_OVERSHOOT
WEIGHT_RANGE = 1e8  # floats hold the squares of scaled vectors within this factor of 1
LONGEST_UNSAVED = 6e10  # work, a minute of one core: a checkpoint does not hold part of a polynomial's pass


@dataclass(frozen=True)
class Split:
    """A polynomial to take exactly, its forecast `colors`, and the `work` of it and the remainder.

    `drift` is as for Steps.
    """

    polynomial: Polynomial
    colors: float
    drift: float
    work: float


@dataclass(frozen=True)
class Shortcuts:
    reduction: Trace
    problem: Problem
    density: Density

    @classmethod
    def of(cls, reduction: Reduction, problem: Problem) -> "Shortcuts | None":
        """Return the shortcuts, or None where they do not apply."""
        operator, f = problem.operator, reduction.functions[0]
        if not isinstance(reduction, Trace) or reduction.keeps_projections or len(reduction.functions) > 1:
            return None
        is_small = operator.step_work() < LEAST_STEP_WORK and not reduction.context.options.plan.shortcuts
        if type(operator) is not BlockEngine or is_small:
            return None
        if problem.spectrum is None or problem.deflated or problem.nullspace or problem.stretch:
            return None
        box, matrix = problem.spectrum.box([f]), problem.matrix
        width = box.right - box.left
        if bracketing_end(f, box) is None or not width > SINGLE_UNIT * matrix.norm:
            return None
        mean = float(all_sum(matrix.comm, (matrix.diagonal.real / problem.n).sum()))
        rms = all_norm(matrix.comm, matrix.rows.csr.data) / math.sqrt(problem.n)
        deviation = rms * math.sqrt(max(1 - (mean / rms) ** 2, 0.0))
        density = matrix.comm.bcast(Density(box, mean, deviation))
        finite = np.isfinite([width, 1 / width, deviation, *f(np.array([box.left, box.right]))]).all()
        return cls(reduction, problem, density) if matrix.comm.bcast(finite) else None

    def drift(self) -> float:
        """Return how far single precision may move an eigenvalue, or 0 if the accuracy forbids it."""
        problem, density, f = self.problem, self.density, self.reduction.functions[0]
        comm, box, scaling = self.reduction.comm, density.interval, problem.scaling
        if self.reduction.context.options.plan.shortcuts == "double":
            return 0.0
        if problem.promised is not None or not 1 / WEIGHT_RANGE < problem.heaviest() < WEIGHT_RANGE:
            return 0.0
        longest = all_max(comm, np.diff(problem.matrix.rows.csr.indptr))
        # Scaled vectors are rounded too, which changes an inverse as a relative drift would.
        spread = density.width / 2 if scaling is None else box.farthest()
        drift = SINGLE_ROUNDINGS * SINGLE_UNIT * spread * max(1.0, longest / SHORT_ROW)
        arguments = f.argument(np.array([box.left, box.right]))
        # For a root, the interval may reach below zero, and then an eigenvalue may be zero itself.
        gap = (np.abs(arguments) if f.domain == "nonzero" else arguments).min()
        mass = problem.n if scaling is None else all_sum(comm, scaling @ scaling)
        values = f(density.points)
        tolerance = self.reduction.tolerance(np.array([mass * density.weights @ values + problem.offset]))[0]
        rounding = mass * density.weights @ np.abs(f(density.points + drift) - values)
        clear = f.domain == "all" or gap > CLEARANCE * drift * abs(f.slope)
        return comm.bcast(float(drift) if clear and rounding <= SINGLE_SHARE * tolerance else 0.0)

    @cached_property
    def _fits(self) -> list[Polynomial]:
        return self.reduction.comm.bcast(self.density.fits(self.reduction.functions[0]))

    def cheapest_split(
        self, probing: ProbingPass, now: ErrorState, tolerance: float, planner: Planner
    ) -> Split | None:
        """The vectors so far tell what each degree would leave of their variance."""
        problem, reduction, best = self.problem, self.reduction, None
        costs, left = planner.costs, 1 - now.rounding - now.truncation
        on_graph = problem.matrix.pattern == problem.graph.pattern  # FSAI adds entries that no color knows
        if left < LEAST_SAMPLING_SHARE or not on_graph:
            return None
        heaviest, drift = problem.heaviest(), probing.solver.steps.drift
        mass = probing.outcome.moments[: now.colors, 0].sum()
        known = int(np.isfinite(probing.outcome.moments).all(axis=0).sum())
        taken = now.distance if reduction.polynomial is None else reduction.polynomial.degree
        for fit in self._fits[max(taken, now.distance) + 1 : known]:
            colors, recoloring = planner.coloring_at(now, fit.degree)
            exact_work = colors * costs.vector(fit.steps) + recoloring
            unsaved = reduction.context.checkpoint.folder is not None and exact_work > LONGEST_UNSAVED
            if unsaved or 2 * colors > problem.n or (best is not None and exact_work > best.work):
                break
            fit = replace(fit, residual=fit.residual * heaviest)
            sampling = reduction.remainder_error(probing, fit)[0][0] / tolerance
            rounding = fit.rounding_of(mass, drift / self.density.width) / tolerance
            single = rounding <= min(SINGLE_SHARE, 2 * SINGLE_SHARE - now.rounding)
            if not single and (rounding := fit.rounding_of(mass, 0.0) / tolerance) > SINGLE_SHARE:
                continue
            room = left - rounding
            needed = now.replicates * MEASURED_MARGIN * (sampling / room) ** 2 if sampling > room else 0
            safe = SAFE_REPLICATES * (2 * fit.residual > HARMLESS_PAIR * tolerance)
            more = max(needed, safe, now.replicates) - now.replicates
            work = exact_work + np.ceil(more) * now.colors * costs.vector(now.steps)
            if room > 0 and math.isfinite(work) and (best is None or work < best.work):
                best = Split(fit, colors, drift * single, float(work))
        return reduction.comm.bcast(best)

    def take_exactly(self, split: Split, coloring: Coloring) -> ProbingPass:
        """Give the reduction that polynomial with its trace, unless time runs out first."""
        context, problem, polynomial = self.reduction.context, self.problem, split.polynomial
        steps = Steps(polynomial.steps, polynomial.steps, [math.inf], drift=split.drift)
        solver = start.solver_for(problem, self.reduction.functions, False, steps, with_moments=True)
        groups = context.engines.groups(problem.operator, Job(coloring.colors, steps.most, False))
        probes = replace(self.reduction.probes, labels=coloring.labels, colors=coloring.colors)
        probing = ProbingPass(context, problem, groups, probes, solver, patient=True)
        if probing.advance(coloring.colors, f"probing a polynomial with {coloring.colors} colors"):
            self.reduction.polynomial = context.comm.bcast(
                polynomial.with_trace(probing.outcome.moments, split.drift / self.density.width)
            )
        return probing

    def note(self, steps: Steps) -> None:
        notes = self.reduction.context.notes
        if (polynomial := self.reduction.polynomial) is not None:
            notes.add(
                f"a polynomial of degree {polynomial.degree} was traced exactly, with colors at that "
                "distance; the replicates are of the remainder"
            )
        if steps.drift:
            notes.add("the vectors ran in single precision, whose rounding is part of the error")
