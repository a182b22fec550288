"""The tightest a priori bound that applies to a fixed-distance run. Nothing here communicates."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpiprobe import bounds
from mpiprobe.accuracy.errorbar import ErrorKind
from mpiprobe.coloring.result import Coloring
from mpiprobe.functions import Box, Function

Target = Literal["trace", "diag", "approx"]


@dataclass(frozen=True)
class AprioriBound:
    """What is known of f(A) beforehand: a region around its numerical range, or a decay taken on trust.

    `open_lattice` is the dimension of the matrix's lattice, if it has one that does not wrap around.
    """

    f: Function
    region: Box
    n: int
    hermitian: bool
    decay: bounds.Decay | None = None
    open_lattice: int | None = None

    @property
    def kind(self) -> ErrorKind:
        return "bound" if self.decay is None else "estimate"

    def at(self, degree: int) -> bounds.Decay | None:
        return self.decay or bounds.polynomial_decay(self.f, self.region, degree)

    def probing(self, target: Target, d: int, coloring: Coloring | None = None) -> float:
        """Return the error with exact products: of the trace, or in the 2-norm or Frobenius norm."""
        sizes = [self.n] if coloring is None else coloring._sizes
        if sizes is None and target != "approx":
            return 0.0
        if (decay := self.at(d)) is None:
            return math.inf
        if target != "trace":
            generic = bounds.norm_generic(decay, d, self.n, 1 if sizes is None else int(np.max(sizes)))
            return min(generic, bounds.frobenius_polynomial(decay, d, self.n))
        error = bounds.trace_polynomial(decay, d, self.n)
        # With mere decay that formula is a guess, and these two are proved.
        if not decay.polynomial and coloring is not None and d:
            if coloring.method == "banded":
                error = bounds.trace_banded(decay, d, self.n)
            elif coloring.method == "lattice" and self.open_lattice:
                error = bounds.trace_lattice(decay, d, self.n, self.open_lattice)
        return min(error, bounds.trace_generic(decay, d, list(sizes if sizes is not None else ())))

    def krylov(self, target: Target, steps: int) -> float:
        """Return the error that stopping after `steps` steps adds."""
        degree = steps - 1 if target != "trace" else 2 * steps - 1 if self.hermitian else steps
        # Truncation is a matter of polynomials, so rigorous constants come first.
        decay = bounds.polynomial_decay(self.f, self.region, degree) or self.decay
        if decay is None:
            return math.inf
        if target == "trace":
            return bounds.trace_krylov(decay, steps, self.n, self.hermitian)
        return bounds.frobenius_krylov(decay, steps, self.n)
