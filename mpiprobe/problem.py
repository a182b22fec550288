"""What is probed, and how its results turn into the answer."""

from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.accuracy.spectrum import Spectrum
from mpiprobe.aliases import Array
from mpiprobe.errors import InputError
from mpiprobe.factors.incomplete.factor import IncompleteFactor
from mpiprobe.factors.incomplete.sampling import Sampler
from mpiprobe.functions import Box
from mpiprobe.graph import Graph
from mpiprobe.krylov.engine import Engine
from mpiprobe.krylov.preconditioned import PlannedEngine, PreconditionedEngine
from mpiprobe.krylov.shell import ShellEngine
from mpiprobe.operators.deflate import Eigenpairs
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_max, all_min, all_sum
from mpiprobe.planning.incomplete_costs import Demand, Forecast
from mpiprobe.planning.plan import Applied

SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a long sum, and twice that in its square
SPECTRUM_SLACK = 1e-12  # of the norm: how far rounding may carry a Ritz value outside the spectrum


@dataclass(frozen=True)
class Stretch:
    """How many times a factor G lengthens a `typical` vector, and at `most`.

    `spread` is the variance of the eigenvalues of GᵀG, over the square of their mean.
    """

    typical: float
    most: float
    spread: float


@dataclass(frozen=True, eq=False)
class Problem:
    """The answer is `offset` plus the trace, or the entries, of S·f(B)·S. All calls are collective.

    B is the `operator`, whose rows are those of the input, and S is the diagonal `scaling`. Probing vectors
    come from colorings of `graph`, and are made orthogonal to the `deflated` eigenvectors. `spectrum` is
    what has been found of a Hermitian B's eigenvalues, and `promised` what the caller says of them.
    `recipe` lists the transforms that led here, and `preconditioner` is the result's name for them.
    With a `stretch`, B is G·A·Gᵀ, and GᵀB⁻¹G stands for f(B). A `sampler` gives samples of its diagonal.
    With a `nullspace`, S·f(B)·S stands between two projections on its complement.
    If a factor is `awaited`, with that demand and guess, set-up has left the rest to planning/factored.py.
    """

    operator: Engine
    graph: Graph
    offset: float = 0.0
    scaling: Array | None = None
    deflated: Eigenpairs | None = None
    spectrum: Spectrum | None = None
    promised: tuple[float, float] | None = None
    recipe: tuple[Applied, ...] = ()
    preconditioner: str = "none"
    stretch: Stretch | None = None
    sampler: Sampler | None = None
    growth: float = 1.0  # how many times a stored B magnifies the rounding of the entries it was made from
    nullspace: NullSpace | None = None
    awaited: tuple[Demand, Forecast] | None = None
    fsai_nonzeros: int = 0

    @property
    def n(self) -> int:
        return self.graph.n

    @property
    def matrix(self) -> Matrix:
        """Return the matrix that the operator is, or is built on."""
        return self.operator.matrix

    @property
    def is_shell(self) -> bool:
        """Return whether A is known only by its products. `matrix` is then only near it."""
        engine = self.operator.inner if isinstance(self.operator, PlannedEngine) else self.operator
        return isinstance(engine, ShellEngine)

    @property
    def factor(self) -> IncompleteFactor:
        """Return the incomplete factor G of this rank's group, for a problem that has one."""
        assert isinstance(self.operator, PreconditionedEngine)
        return self.operator.factor

    @property
    def factor_nonzeros(self) -> int:
        return self.factor.entries if isinstance(self.operator, PreconditionedEngine) else self.fsai_nonzeros

    def on(self, matrix: Matrix, offset: float = 0.0) -> "Problem":
        """Return this problem on `matrix`, with `offset` added to its own. The known spectrum is dropped."""
        operator = type(self.operator)(matrix)
        return replace(self, operator=operator, offset=self.offset + offset, spectrum=None, promised=None)

    def scales(self) -> Array:
        """Not collective. Return this rank's part of the diagonal of S."""
        return np.ones(self.graph.count) if self.scaling is None else self.scaling

    def heaviest(self) -> float:
        """Return the largest entry of S²."""
        return 1.0 if self.scaling is None else all_max(self.graph.comm, self.scaling) ** 2

    def inverse_rounding(self) -> float:
        """Return ε‖A‖‖A⁻¹‖, the relative change in the inverse that rounding A can make. It needs a factor.

        A solve in single precision rounds only the factor, whose condition number is the root of that of A.
        """
        assert self.stretch is not None
        condition = self.operator.norm * self.stretch.most**2
        single = self.sampler is not None and self.sampler.single
        assert isinstance(self.operator, PlannedEngine)
        return (
            self.operator.inner.rounding_unit * condition * self.growth
            + single * SINGLE_ROUNDING * condition**0.5
        )

    def fingerprint(self) -> list[float]:
        """Return numbers that tell this problem from any other. The ranks change them only by rounding."""
        total = 0.0 if self.scaling is None else float(all_sum(self.graph.comm, self.scaling.sum()))
        return [self.n + abs(self.offset), total, *self.operator.fingerprint()]

    def region(self) -> Box:
        """Return a box around the numerical range, from the operator and from the caller's word."""
        box = self.operator.box
        if self.promised is None:
            return box
        if not self.matrix.hermitian:
            raise InputError("the option spectrum needs a Hermitian matrix, and this one is not")
        what = "Rayleigh quotient" if self.operator.entries is None else "diagonal entry"
        self.require_promise(self.operator.inner_ends(), what)
        return Box(max(box.left, self.promised[0]), min(box.right, self.promised[1]))

    def known_spectrum(self) -> Spectrum:
        """Return what is known of a Hermitian operator's eigenvalues without a Lanczos run."""
        box = self.region()
        return Spectrum(box.left, box.right, *self.operator.inner_ends().tolist())

    def require_promise(self, values: Array, what: str) -> None:
        """Refuse the caller's spectrum if these Rayleigh quotients disprove it."""
        if self.promised is None:
            return
        (low, high), slack = self.promised, SPECTRUM_SLACK * self.operator.norm
        for value in (all_min(self.graph.comm, values), all_max(self.graph.comm, values)):
            if np.isfinite(value) and not low - slack <= value <= high + slack:
                raise InputError(
                    f"the spectrum {low:g}:{high:g} is wrong: the matrix has the {what} {value:.6g}"
                )
