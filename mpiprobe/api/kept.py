"""The factor that a caller keeps."""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar, get_args

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mpiprobe.aliases import Array, Comm, Mat, Vec
from mpiprobe.api import operators
from mpiprobe.api.calling import public
from mpiprobe.api.remote import RemoteSeries
from mpiprobe.errors import InputError
from mpiprobe.io import operands
from mpiprobe.kept import intake, vectors
from mpiprobe.kept.choice import Settings
from mpiprobe.kept.intake import Given, Intake, OutsidePattern
from mpiprobe.kept.series import Series
from mpiprobe.kept.stored import Structure
from mpiprobe.kept.subspace import Restriction
from mpiprobe.krylov.cg import Product
from mpiprobe.operators import shell
from mpiprobe.operators.shell import is_operator
from mpiprobe.options import (
    Accuracy,
    MethodName,
    Progress,
    goal_of,
    require_choice,
    require_integer,
    require_real,
)
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import private
from mpiprobe.parallel.rows import Rows
from mpiprobe.results import Result
from mpiprobe.reticulate import for_r
from mpiprobe.runtime.intake import origin_of
from mpiprobe.wording import for_caller

P = ParamSpec("P")
T = TypeVar("T")


def _while_open(method: Callable[Concatenate["Factor", P], T]) -> Callable[Concatenate["Factor", P], T]:
    @functools.wraps(method)
    def checked(self: "Factor", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        if self._is_closed:
            raise InputError("the factor has been closed; make a new one with mpiprobe.factor")
        try:
            return method(self, *arguments, **keywords)
        except InputError as error:
            error.args = (for_caller(str(error)),)
            raise

    return checked


def _comm_of(A: Mat) -> Comm:
    return shell.comm_of(A) if is_operator(A) else petsc.comm_of(A)


def _chosen_rows(exact: Any, count: int) -> Array:
    rows = np.atleast_1d([] if exact is None else exact)
    if rows.dtype.kind == "b" and rows.shape == (count,):
        return np.flatnonzero(rows)
    if (
        rows.ndim != 1
        or rows.dtype.kind not in "iuf"
        or not np.all((-count <= rows) & (rows < count) & (rows % 1 == 0))
    ):
        raise InputError(f"exact must list rows from 0 to {count - 1}, or have True or False for each row")
    return np.unique(rows.astype(np.int64) % count)


class _Application:
    """What PETSc calls to apply a preconditioner of the type "python"."""

    def __init__(self, precondition: Callable[[Array], Array]) -> None:
        self._precondition = precondition

    def apply(self, pc: Any, x: Vec, y: Vec) -> None:
        y.array[:] = self._precondition(x.getArray(readonly=True))[:, 0]

    applyTranspose = apply


class Factor:
    """The factor of a positive definite matrix A, and a plan for all others with its pattern.

    `mpiprobe.factor` makes one. With a PETSc Mat, all methods are collective on its communicator. With
    constraints or a null space, A⁻¹ below stands for the covariance that they leave.
    """

    def __init__(self, A: Mat, near: Any, series: Series | RemoteSeries, accuracy: Accuracy) -> None:
        self._accuracy, self._near, self._is_operator = accuracy, near, is_operator(A)
        self._series, self._is_closed, self._mat = series, False, None
        with ExitStack() as cleanup:
            cleanup.callback(series.close)
            self._comm = cleanup.enter_context(private(owner := _comm_of(A)))
            matrix, product = self._taken(A, near, None)
            self._intake = Intake.of(self._comm, matrix.structure)
            values, self._origin = self._intake.values(matrix, True)
            series.refactor(values, None, self._intake.pattern, product)
            # PETSc frees a communicator with its last object, so we keep one.
            self._holder = petsc.to_vec(np.empty(0), owner) if petsc.is_mat(A) else None
            if self._holder is not None:
                self._mat = A
                cleanup.callback(self._holder.destroy)
            self._cleanup = cleanup.pop_all()
        self._latest = self._origin
        self._replan: bool | None = None
        self._layout = self._intake.pattern.rows
        self._data: Array | None = None  # what `_load` was last given, while that is what is factored

    def _taken(self, A: Mat, near: Any, starts: Array | None) -> tuple[Given, Product | None]:
        """Return the matrix to factor, and the product with A if that is an operator."""
        if not self._is_operator and near is None:
            return intake.given(A, self._comm, "the matrix", starts), None
        if not self._is_operator:
            raise InputError("the option near goes with a factor that was made from an operator")
        return operators.with_near(A, near, self._comm, starts)

    def _given(self, matrix: Mat, name: str) -> Given:
        return intake.given(matrix, self._comm, name, self._layout.starts)

    def _refactor(
        self, matrix: Given, replan: bool | None, must_be_symmetric: bool, product: Product | None = None
    ) -> None:
        self._data, wider = None, None
        try:
            values, structure = self._intake.values(matrix, must_be_symmetric)
        except OutsidePattern as error:
            if replan is False:
                raise OutsidePattern(f"{error}, and replan=False forbids a new plan") from None
            wider = self._intake.widened(matrix.structure)
            values, structure = wider.values(matrix, must_be_symmetric)
        self._series.refactor(values, replan, None if wider is None else wider.pattern, product)
        self._intake, self._latest, self._replan = wider or self._intake, structure, replan

    def _widen(self, cause: str, *structures: Structure) -> None:
        """Factor the same matrix again, on a pattern that has these entries too."""
        if self._replan is False:
            raise OutsidePattern(f"{cause}, and replan=False forbids a new plan")
        wider = self._intake.widened(*structures)
        self._series.refactor(wider.moved(self._series.values(), self._intake.pattern), None, wider.pattern)
        self._intake = wider

    @_while_open
    def refactor(self, A: Mat, replan: bool | None = None, near: Any = None) -> None:
        """Factor new values on the kept plan. Stored zeros count as pattern, and a part of it will do.

        By default it plans anew only if it must: the factor breaks down, an entry falls outside the pattern,
        or the error has grown to ten times what was asked. The next result's notes say so. `replan=True`
        forces a new plan, and `replan=False` forbids one.

        A factor of an operator takes another operator, which must not change while it is in use. It keeps
        the last `near`, unless it is given a new one.

        Raises InputError if A is not positive definite. The factor then serves again after the next
        `refactor`.
        """
        if replan is not None and not isinstance(replan, bool | np.bool_):
            raise InputError(f"replan must be None, True or False, not {replan!r}")
        near = self._near if near is None else near
        matrix, product = self._taken(A, near, self._layout.starts)
        self._refactor(matrix, None if replan is None else bool(replan), True, product)
        self._near = near
        self._mat = A if self._holder is not None and petsc.is_mat(A) else None

    @_while_open
    def _load(self, data: Array) -> None:
        """Factor the symmetric part of the first matrix with `data` in place of its own, on the kept plan."""
        if self._data is None or not np.array_equal(self._data, data):
            self._refactor(Given(self._origin, data, "the matrix"), False, False)
            self._data, self._mat = data.copy(), None

    @_while_open
    def _first_structure(self) -> Structure:
        """Return where the numbers that `_load` takes are in the matrix."""
        if self._comm.size > 1 or self._is_operator:
            raise InputError(
                "for automatic differentiation, make the factor from a SciPy matrix; it may have ranks="
            )
        return self._origin

    def _by_entry(self, structure: Structure) -> Array:
        return self._intake.picked(structure, self._series.inverse())

    @_while_open
    def solve(self, b: Any, rtol: float = 1e-10, guess: Any = None) -> Any:
        """Return A⁻¹b in the form of b: an array of shape (n,) or (n, k), a Vec, or a list of Vecs.

        `rtol` is for ‖b − Ax‖/‖b‖ of each column, and missing it gives an AccuracyWarning. A `guess` like b,
        such as the last solution, saves steps with an incomplete factor.
        """
        if not (isinstance(rtol, float) and 0 < rtol < 1) and not require_real("rtol", rtol) > 0:
            raise InputError(f"rtol must be positive, not {rtol!r}")
        block = vectors.block_of(self._layout, b, "b")
        start = None if guess is None else vectors.block_of(self._layout, guess, "the guess")
        if start is not None and start.shape != block.shape:
            raise InputError(f"the guess has {start.shape[1]} column(s), and b has {block.shape[1]}")
        return vectors.like(
            self._layout, b, self._series.solve(block, rtol, start) if block.shape[1] else block
        )

    @_while_open
    def logdet(self) -> Result:
        """Return log det A with its error. On one plan it is a smooth, repeatable function of A's entries."""
        return self._series.logdet()

    @_while_open
    def gradient(self, dA: Sequence[Mat] | None = None) -> Any:
        """Return the derivatives of `logdet` along each matrix of the list `dA`, as a Gradient with errors.

        Without `dA`, return the derivative by each stored entry, which estimates A⁻¹ there. That is a matrix
        of the kind, format and entry order that was last factored.
        """
        if dA is None and not self._is_operator:
            if not self._intake.covers(self._latest):
                self._widen("the matrix stores zeros outside the kept pattern", self._latest)
            found = self._latest.holding(self._by_entry(self._latest))
            return (
                for_r(found)
                if self._mat is None
                else petsc.to_mat(self._layout.holding(found), self._owner())
            )
        if not isinstance(dA, Sequence) or not dA:
            raise InputError("dA must be a list of one or more matrices")
        if self._is_operator:
            products = [
                operators.product_with(change, self._layout, f"dA[{k}]") for k, change in enumerate(dA)
            ]
            return self._series.gradient(products)
        changes = [self._given(change, f"dA[{k}]") for k, change in enumerate(dA)]
        try:
            values = [self._intake.values(change, False)[0] for change in changes]
        except OutsidePattern as error:
            self._widen(str(error), *(change.structure for change in changes))
            values = [self._intake.values(change, False)[0] for change in changes]
        return self._series.gradient(values)

    def _owner(self) -> Any:
        """Return the communicator of the PETSc objects that we hand out."""
        assert self._holder is not None
        return self._holder.getComm().tompi4py()

    @_while_open
    def variances(self, entry_rtol: float = 0.05, combinations: Any = None, exact: Any = None) -> Result:
        """Return the diagonal of A⁻¹ as `diag` does, or that of B·A⁻¹·Bᵀ for the `combinations` B.

        At least 95% of the entries are within `entry_rtol` of their value. The entries `exact`, such as those
        of fixed effects, are solved for. `to_numpy()` gives the result's entries.
        """
        goal_of(None, None, None, entry_rtol=require_real("entry_rtol", entry_rtol))
        wanted: Rows | None = (
            None if combinations is None else operands.combinations(self._layout, combinations)
        )
        chosen = _chosen_rows(exact, (wanted or self._layout).n)
        result, *parts = self._series.variances(entry_rtol, wanted, chosen)
        values, errors = (
            petsc.on_one_rank(part) if self._holder is None else petsc.to_vec(part, self._owner())
            for part in parts
        )
        return replace(result, vector=values, entry_errors=errors)

    @_while_open
    def sample(self, size: int | None = None, seed: int = 0) -> Any:
        """Return draws with mean zero and precision A, in an array of shape (n,) or (size, n).

        For a Mat they are a Vec, or a list of `size` Vecs. The same `seed` gives the same draws.
        """
        count, seed = (
            1 if size is None else require_integer("size", size, 0),
            require_integer("seed", seed, 0),
        )
        draws = self._series.sample(seed, count).T if count else np.empty((0, self._layout.count))
        if self._holder is None:
            return draws[0] if size is None else np.ascontiguousarray(draws)
        made = [petsc.to_vec(draw, self._owner()) for draw in draws]
        return made[0] if size is None else made

    @_while_open
    def _precondition(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return self._precondition(x.real) + 1j * self._precondition(x.imag)
        if len(x) != self._layout.count:
            raise InputError("the vector is not divided among the ranks as the factor's first matrix was")
        return self._series.precondition(np.ascontiguousarray(x[:, None] if x.ndim == 1 else x, float))

    @_while_open
    def preconditioner(self) -> Any:
        """Return a LinearOperator that is close to A⁻¹, for SciPy's solvers; or for a Mat, a PETSc PC.

        It is symmetric, and follows each `refactor`.
        """
        n, apply = self._layout.n, self._precondition
        if self._holder is None:
            return LinearOperator((n, n), apply, apply, apply, float, apply)
        pc = petsc.start(self._comm)[0].PC().createPython(_Application(apply), self._owner())
        if self._mat is not None and self._mat.handle:
            pc.setOperators(self._mat)
        return pc

    @property
    def method(self) -> str:
        """Either "direct", for an exact factor, or "probing", for an incomplete one."""
        return self._series.state.method

    @property
    def plans(self) -> int:
        """The number of plans that have been made, the first included."""
        return self._series.state.plans

    def __str__(self) -> str:
        return self._series.state.text + "\n  closed" * self._is_closed

    def __repr__(self) -> str:
        return f"<Factor: {self._layout.n:,} rows, {self.method}{', closed' * self._is_closed}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Factor cannot be pickled or copied; make one in each process, with the same seed")

    def close(self) -> None:
        """Free the factor's memory and end its ranks. Leaving a `with` block does this too."""
        if not self._is_closed:
            self._is_closed, self._data, self._mat, self._near = True, None, None, None
            self._layout = self._layout.holding(self._layout.csr[:, :0])
            del self._intake, self._origin, self._latest
            self._cleanup.close()

    def __enter__(self) -> "Factor":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


@public
def factor(
    A: Mat,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodName = "auto",
    nullspace: Any = None,
    constraints: Any = None,
    near: Any = None,
    seed: int = 0,
    ranks: int | None = None,
    progress: Progress | None = None,
) -> Factor:
    """Factor a real positive definite matrix, and keep the plan for others with its pattern.

    The accuracy is that of the log-determinant. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    rtol : float, optional
        The relative accuracy wanted. It is 1e-4 if no accuracy is given.
    method : {"auto", "probing", "direct"}, default "auto"
        "direct" is an exact factor, and "probing" an incomplete one. "auto" takes the one that is forecast to
        be faster for many evaluations.
    ranks : int, optional
        Keep the factor in so many new processes of this machine, which end when it is closed.
    {keywords}

    Returns
    -------
    Factor
        It has `refactor`, `solve`, `logdet`, `gradient`, `variances`, `sample` and `preconditioner`.

    Raises
    ------
    InputError
        If an option cannot be used, or A is not real, symmetric and positive definite.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> import numpy as np, scipy.sparse as sp
    >>> I, L = sp.eye(1000), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> F = mp.factor(I + L)
    >>> F.refactor(2 * I + L)
    >>> print(f"{F.logdet():.2f}", F.gradient([I, L]).values.round(1), F.solve(np.ones(1000))[500].round(6))
    1317.03 [288.6 422.7] 0.5
    """
    accuracy, size = goal_of(None, rtol, atol), _comm_of(A).size
    assert isinstance(accuracy, Accuracy)
    require_choice("method", method, get_args(MethodName))
    settings = Settings(accuracy, method, require_integer("seed", seed, 0))
    ranks = size if ranks is None else require_integer("number of ranks", ranks, 1)
    if is_operator(A):
        needs = {"--method direct": method == "direct", "the option ranks": ranks != size}
        needs |= {
            "the option nullspace": nullspace is not None,
            "the option constraints": constraints is not None,
        }
        if what := next(filter(needs.get, needs), None):
            raise InputError(f"{what} needs a matrix's entries, and an operator has none; leave it out")
    restriction = Restriction(constraints, nullspace, not is_operator(A) and origin_of(A).is_single)
    if ranks == size:
        return Factor(A, near, Series(settings, restriction, progress), accuracy)
    return Factor(A, near, RemoteSeries(settings, restriction, progress, ranks), accuracy)
