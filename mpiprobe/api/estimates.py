"""The public functions that estimate f(A): its trace, its diagonal and its entries."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpiprobe import functions
from mpiprobe.aliases import Mat
from mpiprobe.api.calling import public
from mpiprobe.api.keywords import Engine, F, Grid, Pair, method_for
from mpiprobe.api.ranks import on_local_ranks
from mpiprobe.api.subject import Subject, subject_of
from mpiprobe.errors import InputError, Overflow
from mpiprobe.estimators.diagonal import Diagonal
from mpiprobe.estimators.pattern import Pattern
from mpiprobe.estimators.reductions import Reduction, Trace
from mpiprobe.estimators.selected import Combinations, OnPattern
from mpiprobe.io import operands
from mpiprobe.operators.singularity import require_plausible
from mpiprobe.options import (
    Control,
    FixedDistance,
    MethodName,
    Options,
    Path,
    Preconditioner,
    Progress,
    goal_of,
    require_real,
)
from mpiprobe.parallel import petsc
from mpiprobe.planning import one_factor
from mpiprobe.planning.choice import solve
from mpiprobe.planning.overflow import naming_the_shift
from mpiprobe.planning.setup import posing
from mpiprobe.results import Result, Solution
from mpiprobe.runtime.context import opened, report


def _solved(reduction: Reduction, subject: Subject) -> Solution:
    context, f, matrix = reduction.context, reduction.functions[0], subject.matrix
    if context.options.constraints is not None:
        if subject.shell is not None:
            raise InputError("the option constraints needs a matrix's entries, and an operator has none")
        if not reduction.products:
            return one_factor.logdet(context, matrix)
        if f.name != functions.INV.name:
            raise InputError(f"with constraints, diag gives variances, so f must be inv and not {f.name}")
        wanted = reduction.wanted if isinstance(reduction, Combinations) else None
        return one_factor.variances(context, matrix, wanted)
    any_sign = context.options.method == "direct" and f.kind == "log" and not reduction.products
    needed = replace(f, domain="nonzero") if any_sign else f
    with (
        naming_the_shift(context, matrix, f, subject.engine),
        posing(context, matrix, f, reduction.products, subject.engine) as problem,
    ):
        if not problem.is_shell:
            require_plausible(problem.matrix, needed, problem.nullspace is not None)
        found = solve(reduction, problem)
        if not np.isfinite(found.estimate.value[0]):
            raise Overflow(f"the result overflows for {f.name}; scale or shift the matrix")
    return found


def _estimate(reduction: Reduction, subject: Subject) -> Result:
    context, f, matrix = reduction.context, reduction.functions[0], subject.matrix
    if reduction.products and (f.is_complex or matrix.rows.is_complex):
        petsc.require_complex(context.comm, "the result")
    elif reduction.products:
        petsc.prepare(context.comm)
    found = _solved(reduction, subject)
    value = complex(found.estimate.value[0])
    estimate, vector, entries, entry_errors = found.estimate, None, None, None
    context.engines.release()
    if subject.shell is not None:  # set-up has taken products too
        context.engines.matvecs = subject.shell.products
    if isinstance(reduction, OnPattern):
        assert estimate.vector is not None and estimate.entry_errors is not None
        entries = petsc.to_mat(reduction.wanted.with_data(estimate.vector), context.owner)
        entry_errors = petsc.to_mat(reduction.wanted.with_data(estimate.entry_errors), context.owner)
    elif estimate.vector is not None:
        vector = petsc.to_vec(estimate.vector, context.owner)
        if estimate.entry_errors is not None:
            entry_errors = petsc.to_vec(estimate.entry_errors, context.owner)
    if isinstance(reduction, Pattern) and estimate.entries is not None:
        with context.clock.timing("assemble"):
            # After dropping, the Mat must be able to grow, if only to take a shift.
            entries = petsc.to_mat(estimate.entries, context.owner, consume=not reduction.drop)
    is_complex = not reduction.products and (
        f.is_complex or (matrix.rows.is_complex and not matrix.hermitian)
    )
    known = found.kind is not None and math.isfinite(estimate.error[0])
    return Result(
        value=value.real,
        value_imag=value.imag if is_complex or (value.imag and found.library) else None,
        error=float(estimate.error[0]) if known else None,
        error_kind=found.kind if known else None,
        sampling_error=float(estimate.sampling[0]) if known else None,
        truncation_error=float(estimate.truncation[0]) if known else None,
        decay=found.decay,
        entry_relative_error=None if estimate.entry_errors is None else float(estimate.error[-1]),
        entry_errors=entry_errors,
        vector=vector,
        matrix=entries,
        **vars(report(context, matrix, f.name, found)),
    )


@public
@on_local_ranks
def trace(
    A: Mat,
    f: F,
    *,
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodName = "auto",
    preconditioner: Preconditioner = "auto",
    nullspace: Any = None,
    near: Any = None,
    steps: int | None = None,
    signs: bool = False,
    engine: Engine = None,
    coloring: Any = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: complex = 0.0,
    spectrum: Pair = None,
    decay: Pair | str = None,
    max_time: float | None = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 300.0,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Result:
    """The trace of a function of a matrix, tr f(A) = Σᵢ f(λᵢ), where λᵢ are the eigenvalues.

    Probing estimates it as Σ v*·f(A)·v, over one vector v for each color of a coloring of A's graph
    (Frommer, Schimmel and Schweitzer, 2021). Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    {keywords}

    Returns
    -------
    Result
        The trace is `value`, and its absolute error is `error`.

    Raises
    ------
    InputError
        If an option or the matrix cannot be used, or f is not defined at an eigenvalue.
    Stopped
        If a signal or the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    The trace of the inverse is the sum of a Gaussian field's variances.

    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> Q = sp.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> round(float(mp.trace(Q, "inv", rtol=1e-6)), 2)
    288.63
    """
    goal = goal_of(distance, rtol, atol, coloring, steps, signs, decay)
    method = method_for(method, signs)
    options = Options(
        engine, coloring, grid, group_size, seed, shift, spectrum, method, nullspace, preconditioner
    )
    control = Control(progress, max_time, checkpoint, checkpoint_interval)
    function = functions.lookup(f)
    with subject_of(A, near, goal, options, control) as subject:
        return _estimate(Trace(subject.context, [function]), subject)


@public
@on_local_ranks
def logdet(
    A: Mat,
    *,
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodName = "auto",
    preconditioner: Preconditioner = "auto",
    nullspace: Any = None,
    constraints: Any = None,
    near: Any = None,
    steps: int | None = None,
    signs: bool = False,
    engine: Engine = None,
    coloring: Any = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: complex = 0.0,
    spectrum: Pair = None,
    decay: Pair | str = None,
    max_time: float | None = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 300.0,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Result:
    """The log-determinant, log det A = tr log A = Σᵢ log λᵢ, where λᵢ are the eigenvalues.

    The matrix is factored if that is forecast to be faster and fits in memory, and is otherwise probed as
    in `trace`. With a `nullspace`, the sum leaves out the zero eigenvalues. Collective on the matrix's
    communicator.

    Parameters
    ----------
    {A}
    {keywords}

    Returns
    -------
    Result
        The log-determinant is `value`, and its absolute error is `error`. If the determinant is not real and
        positive, `value` is log|det A|, and `value_imag` is its argument.

    Raises
    ------
    InputError
        If an option or the matrix cannot be used, or the matrix is singular. An eigenvalue on the negative
        real axis is refused too, unless `method` is "direct".
    Stopped
        If a signal or the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> Q = sp.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> result = mp.logdet(Q, atol=0.001)
    >>> round(result.value, 2), result.converged
    (1317.03, True)
    """
    goal = goal_of(distance, rtol, atol, coloring, steps, signs, decay)
    method = method_for(method, signs)
    options = Options(
        engine, coloring, grid, group_size, seed, shift, spectrum, method, nullspace, preconditioner
    )
    options = replace(options, constraints=constraints)
    control = Control(progress, max_time, checkpoint, checkpoint_interval)
    with subject_of(A, near, goal, options, control) as subject:
        return _estimate(Trace(subject.context, [functions.LOG]), subject)


@public
@on_local_ranks
def diag(
    A: Mat,
    f: F,
    *,
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    entry_rtol: float | None = None,
    combinations: Mat | Path | None = None,
    method: MethodName = "auto",
    preconditioner: Preconditioner = "auto",
    nullspace: Any = None,
    constraints: Any = None,
    near: Any = None,
    steps: int | None = None,
    signs: bool = False,
    engine: Engine = None,
    coloring: Any = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: complex = 0.0,
    spectrum: Pair = None,
    decay: Pair | str = None,
    max_time: float | None = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 300.0,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Result:
    """The diagonal of a function of a matrix, f(A)ᵢᵢ for each row i.

    For a precision matrix and f = "inv", these are the marginal variances. `rtol` and `atol` apply to the
    2-norm of the whole diagonal, and `entry_rtol` to each entry. If no accuracy is given and f is positive,
    95% of the entries are also held to 1%. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    {keywords}
    combinations : matrix or file, optional
        A real matrix B with a column for each row of A. The result is then the diagonal of B·f(A)·Bᵀ, which
        for "inv" has the variances of the predictions B·x.

    Returns
    -------
    Result
        `to_numpy()` gives the diagonal, and `to_numpy(errors=True)` the error of each entry. `vector` and
        `entry_errors` are the same as PETSc Vecs, spread over the ranks. `value` is the diagonal's 2-norm.

    Raises
    ------
    InputError
        If an option or the matrix cannot be used, or f is not defined at an eigenvalue.
    Stopped
        If a signal or the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> Q = sp.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> mp.diag(Q, "inv", entry_rtol=1e-5).to_numpy()[:3].round(3)
    array([0.268, 0.287, 0.289])
    """
    goal = goal_of(distance, rtol, atol, coloring, steps, signs, decay, entry_rtol=entry_rtol)
    method = method_for(method, signs)
    options = Options(
        engine, coloring, grid, group_size, seed, shift, spectrum, method, nullspace, preconditioner
    )
    options = replace(options, constraints=constraints)
    control = Control(progress, max_time, checkpoint, checkpoint_interval)
    function = functions.lookup(f)
    if combinations is not None and isinstance(goal, FixedDistance):
        raise InputError("the option combinations needs an accuracy, and not a distance")
    with subject_of(A, near, goal, options, control) as subject:
        context, rows = subject.context, subject.matrix.rows
        if combinations is None:
            return _estimate(Diagonal(context, [function]), subject)
        wanted = operands.combinations(rows, combinations)
        return _estimate(Combinations(context, function, wanted, rows), subject)


@public
@on_local_ranks
def approx(
    A: Mat,
    f: F,
    *,
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    entry_rtol: float | None = None,
    pattern: Mat | Path | None = None,
    method: MethodName = "auto",
    preconditioner: Preconditioner = "auto",
    hermitian: bool = False,
    drop: float = 0.0,
    steps: int | None = None,
    signs: bool = False,
    engine: Engine = None,
    coloring: Any = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: complex = 0.0,
    spectrum: Pair = None,
    decay: Pair | str = None,
    max_time: float | None = None,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 300.0,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Result:
    """A sparse approximation of f(A): the entries f(A)ᵢⱼ for which rows i and j are close in A's graph.

    Probing reads the entries within a distance d from the products f(A)·v, with one vector v for each
    color of a coloring of distance 2d. `rtol`, `atol` and the error are in the Frobenius norm, and cover
    the entries that are left out. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    {keywords}
    pattern : matrix or file, optional
        Give only the entries that this matrix stores; it may be A itself. The error is then that of these
        entries alone. `entry_rtol` needs a pattern, and judges an entry against √|f(A)ᵢᵢ·f(A)ⱼⱼ|.
    hermitian : bool, default False
        Take the Hermitian part of the result. This needs a Hermitian matrix and a real function.
    drop : float, default 0
        Remove the entries that are smaller than this, and add their norm to the error.

    Returns
    -------
    Result
        `to_scipy()` gives the approximation. `matrix` is the same as a PETSc Mat, spread over the ranks, and
        `value` is its Frobenius norm. With a pattern and an accuracy, `to_scipy(errors=True)` and
        `entry_errors` have the error of each entry.

    Raises
    ------
    InputError
        If an option or the matrix cannot be used, or f is not defined at an eigenvalue.
    Stopped
        If a signal or the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    The inverse on a precision matrix's own pattern has the covariances of neighbors.

    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> Q = sp.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> mp.approx(Q, "inv", pattern=Q).to_scipy()[0, :3].toarray().round(3)
    array([[0.268, 0.072, 0.   ]])
    """
    goal = goal_of(distance, rtol, atol, coloring, steps, signs, decay, Pattern.reach, entry_rtol)
    if pattern is None and entry_rtol is not None:
        raise InputError("for approx, the option entry_rtol needs a pattern; give one, or use rtol")
    if pattern is not None and drop:
        raise InputError("a pattern decides which entries are kept, so it cannot be used with drop")
    method = method_for(method, signs)
    options = Options(engine, coloring, grid, group_size, seed, shift, spectrum, method, None, preconditioner)
    control = Control(progress, max_time, checkpoint, checkpoint_interval)
    function, drop = functions.lookup(f), require_real("the drop tolerance", drop, 0)
    with opened(A, goal, options, control) as (context, matrix):
        if hermitian and (function.is_complex or not matrix.hermitian):
            raise InputError(
                "Hermitian output needs a Hermitian matrix and a real function; this f(A) is not Hermitian"
            )
        labels = A.getAttr("labels") if hasattr(A, "getAttr") else None
        wanted = None if pattern is None else operands.pattern(matrix.rows, labels, pattern, hermitian)
        if wanted is None or context.is_fixed:
            return _estimate(
                Pattern(context, function, bool(hermitian), drop, wanted), Subject(context, matrix)
            )
        return _estimate(OnPattern(context, function, wanted, bool(hermitian)), Subject(context, matrix))
