"""The log-determinant, and all that selected entries of the inverse give, from a factor."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.accuracy.spectrum import Spectrum
from mpiprobe.aliases import Array
from mpiprobe.errors import Declined, InputError
from mpiprobe.estimators import exact_entries as selected
from mpiprobe.estimators.pattern import Pattern
from mpiprobe.estimators.reductions import Reduction
from mpiprobe.estimators.selected import Selected
from mpiprobe.factors import cholesky, pivoting
from mpiprobe.factors.cholesky import Failure
from mpiprobe.factors.rounding import Factors
from mpiprobe.functions import EPSILON, Function
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_any, all_min, all_norm, all_sum
from mpiprobe.parallel.rows import Rows
from mpiprobe.planning.exact_costs import Analysis
from mpiprobe.planning.method import is_met, rounded
from mpiprobe.problem import Problem
from mpiprobe.results import ProbingSummary, Solution

INVERSION_REPEATS = 2.5  # selected inversion has twice the flops of a factorization, and less overhead
NEGLIGIBLE_ERROR = 1e-11  # relative; a worst case under this is not worth the solves that would sharpen it
DOMINANCE_SLACK = 1e-13  # of the diagonal entry, for the rounding of a row's sum


def needs_no_pivoting(matrix: Matrix) -> bool:
    """Collective. Return whether positive pivots would show that log A is defined, and its trace real."""
    if matrix.hermitian or matrix.rows.is_complex:
        return matrix.hermitian
    return not all_any(matrix.comm, np.any(matrix.diagonal * (1 + DOMINANCE_SLACK) < matrix.radii))


def may_pivot_unasked(matrix: Matrix) -> bool:
    """Collective. Return whether log det A is likely tr log A; pivots give that only modulo 2πi.

    They often differ for a complex matrix, and a negative diagonal entry hints at negative eigenvalues.
    """
    return not matrix.rows.is_complex and all_min(matrix.comm, matrix.diagonal.real) >= 0


class SparseDirect:
    """If the caller asked for it by name, it takes the determinant of any nonsingular matrix.

    Otherwise it pivots only for a real matrix that is not symmetric, whose determinant must be positive.
    """

    def __init__(self, reduction: Reduction, problem: Problem, changes: Sequence[Rows]) -> None:
        self.reduction, self.context = reduction, reduction.context
        self.f: Function = reduction.functions[0]
        self._asked = self.context.options.method == "direct"
        self._pivots = self.f.kind == "log" and not (self._asked or needs_no_pivoting(problem.matrix))
        self.only_if_asked = self._pivots and not may_pivot_unasked(problem.matrix)
        repeats = 1 if self.f.kind == "log" else INVERSION_REPEATS
        others, solves = selected.demands(reduction) if isinstance(reduction, Selected) else (changes, 0)
        self.forecaster = Analysis(self.context, problem.matrix, repeats, others, solves=solves)
        self._problem, self._changes = problem, changes

    @staticmethod
    def applies(reduction: Reduction, problem: Problem) -> bool:
        if len(reduction.functions) > 1 or isinstance(reduction, Pattern):
            return False
        matrix = problem.matrix
        if reduction.functions[0].kind == "log" and not reduction.products:
            return True
        invertible = (
            cholesky.has_supernodes(matrix.hermitian, matrix.rows.is_complex)
            and all_min(matrix.comm, matrix.diagonal.real) > 0
        )
        return reduction.functions[0].kind == "inverse" and invertible

    def _factored(self) -> Factors | Failure | None:
        """Factor without pivoting. Return None if the factor does not fit."""
        analysis = self.forecaster
        if self._asked:
            analysis.work()
        self.context.notes.progress("factoring")
        if not analysis.lay_out(inverts=self.f.kind != "log"):
            return None
        return analysis.node.share(lambda: analysis.cholesky.factor(analysis.cholesky.pattern.data))

    def _too_large(self) -> Declined:
        return Declined(f"a factorization would take {self.forecaster.outlook}; use probing, or more memory")

    def _any_determinant(self, matrix: Matrix) -> Factors:
        node, everyone = self.forecaster.node, self.context.comm.size
        if (
            cholesky.has_supernodes(matrix.hermitian, matrix.rows.is_complex)
            and not pivoting.has_mumps_options()
        ):
            if isinstance(found := self._factored(), Factors):
                return found
            if found is None and node.ranks == everyone:  # or else MUMPS has the memory of all nodes
                raise self._too_large()
            self.forecaster.release()
        return pivoting.factor(matrix, node)

    def _definite(self) -> Factors:
        found = self._factored()
        if found is None:
            raise self._too_large()
        if isinstance(found, Factors):
            return found
        if self.f.kind == "log" or found == "singular":
            lowest = -1.0 if found == "indefinite" else 0.0
            Spectrum(lowest, 1.0, lowest, 1.0).require_defined(self.f)  # refuses it in probing's words
        raise Declined("selected inversion needs a positive definite matrix, and this one is indefinite")

    def _determinant(self, problem: Problem, found: Factors) -> Estimate:
        """Return the log-determinant, with its imaginary part in (−π, π]."""
        matrix, value = problem.matrix, problem.offset + found.logarithm.real
        angle = cmath.phase(cmath.exp(1j * found.logarithm.imag))
        is_real = matrix.hermitian or not matrix.rows.is_complex
        if is_real:
            angle = math.pi if abs(angle) > 1 else 0.0
        if found.indefinite or (angle and is_real):
            cause = "the matrix is indefinite" if matrix.hermitian else "the determinant is negative"
            self.context.notes.add(f"{cause}; the value is log|det A|")
        return rounded(
            np.array([complex(value, angle)]),
            np.array([problem.growth * found.error(matrix.n, value)]),
            np.zeros(1),
        )

    def _pivoted(self, problem: Problem) -> tuple[Factors, Estimate]:
        """Factor with pivoting in place of probing, which gets its turn if the result will not do."""
        self.forecaster.release()
        self.context.notes.progress("factoring")
        try:
            found = pivoting.factor(problem.matrix, self.forecaster.node)
        except InputError as error:
            raise Declined(str(error)) from None
        if math.cos(found.logarithm.imag) < 0:
            raise Declined("the determinant is negative")
        estimate = self._determinant(problem, found)
        if not is_met(estimate, self.reduction.tolerance(estimate.value), problem.n):
            raise Declined("probing balances the matrix, and may lose less to rounding")
        self.context.notes.add("the determinant is positive, but LU does not rule out negative eigenvalues")
        return found, estimate

    def _diagonal(self, found: Factors, null: NullSpace | None) -> Array:
        """On rank 0, return the diagonal of the inverse or the pseudo-inverse and its errors, as columns."""
        factor = self.forecaster.cholesky
        terms = null and null.diagonal_terms(factor.solve(null.basis))
        inverse = factor.invert(found)
        values = sizes = inverse.diagonal
        if null and terms:
            # The terms cancel in part, and each has its own rounding.
            values, sizes = ~null.islands * np.array(
                [values - 2 * terms[0] + terms[1], 2 * (values + terms[1])]
            )
        relative = inverse.relative if self.reduction.products else found.trace_error
        return np.column_stack([values, relative * np.abs(sizes)])

    def _inverse(self, problem: Problem, found: Factors) -> Estimate:
        analysis, comm, rows = self.forecaster, self.context.comm, problem.matrix.rows
        self.context.notes.progress("inverting")
        null = problem.nullspace and problem.nullspace.gathered(rows)
        # A matrix with a null space is singular only up to rounding, so there the worst case stands.
        if problem.nullspace is None and found.inverse_error > NEGLIGIBLE_ERROR:
            shifting = EPSILON * bool(self.context.options.shift)
            found = analysis.node.share(lambda: analysis.cholesky.with_inverse_errors(found, shifting))
        if isinstance(chosen := self.reduction, Selected):
            wanted = selected.gathered(chosen, null)
            table = analysis.node.run(
                lambda: selected.from_factor(chosen, wanted, analysis.cholesky, found, null)
            )
            return chosen.exactly(None if table is None else table * [1, problem.growth, 1])
        if self._changes:
            inverse = analysis.node.run(lambda: analysis.cholesky.invert(found, analysis.whole))
            return comm.bcast(inverse and rounded(inverse.traces, inverse.errors, inverse.sizes))
        both = analysis.node.run(lambda: self._diagonal(found, null))
        own = comm.scatter(() if both is None else np.split(both, rows.starts[1:-1]))
        vector, errors = own[:, 0].copy(), problem.growth * own[:, 1]
        if not self.reduction.products:
            value, error = all_sum(comm, [[vector.sum()], [errors.sum()]])
            return rounded(value, error, value)
        value, error = np.array([[all_norm(comm, vector)], [all_norm(comm, errors)]])
        estimate = replace(rounded(value, error, value), vector=vector, entry_errors=errors)
        return self.reduction.completed(estimate, problem.n)

    def solve(self) -> Solution:
        problem = self._problem
        try:
            with self.context.clock.timing("factor"):
                if self._pivots:
                    found, estimate = self._pivoted(problem)
                elif self.f.kind == "log":
                    found = self._any_determinant(problem.matrix) if self._asked else self._definite()
                    estimate = self._determinant(problem, found)
                else:
                    found = self._definite()
                    estimate = self._inverse(problem, found)
        finally:
            self.forecaster.release()
        return Solution(
            estimate, ProbingSummary(factor_nonzeros=found.nonzeros), "estimate", library=found.library
        )
