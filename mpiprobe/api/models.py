"""The public functions for Gaussian fields and spatial models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from mpiprobe import functions
from mpiprobe.aliases import Mat, Vec
from mpiprobe.api.calling import public
from mpiprobe.api.keywords import Engine, Grid, Pair, method_for
from mpiprobe.api.ranks import on_local_ranks
from mpiprobe.errors import InputError
from mpiprobe.io.vectors import own_columns
from mpiprobe.models import fit as fitting
from mpiprobe.models import sample as sampling
from mpiprobe.models import spatial
from mpiprobe.models import sweep as sweeping
from mpiprobe.models.fit import Fit
from mpiprobe.models.gradient import Gradient, gradient
from mpiprobe.models.sweep import Sweep
from mpiprobe.operators.singularity import require_plausible
from mpiprobe.options import (
    Accuracy,
    Control,
    MethodName,
    Options,
    Preconditioner,
    Progress,
    goal_of,
    require_choice,
    require_real,
)
from mpiprobe.parallel import petsc
from mpiprobe.planning import one_factor
from mpiprobe.planning.setup import pose, posing
from mpiprobe.runtime.context import opened


@public
@on_local_ranks
def sweep(
    A: Mat,
    values: Sequence[float],
    *,
    form: Literal["shift", "scale", "sar"] = "shift",
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodName = "auto",
    preconditioner: Preconditioner = "auto",
    steps: int | None = None,
    signs: bool = False,
    engine: Engine = None,
    coloring: Any = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: float = 0.0,
    spectrum: Pair = None,
    max_time: float | None = None,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Sweep:
    """The log-determinant and its derivative, for many values t of a parameter at once.

    The matrix is A + t·I, I + t·A or I − t·W, where W is A with its rows scaled to sum to one. When
    probing, the values share one run; with a `preconditioner`, each ill-conditioned one gets a run of its
    own. The accuracy applies to the log-determinants, and `rtol` is relative to each of them or to 5% of the
    largest, whichever is more. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    values : sequence of float
        The values of t.
    form : {"shift", "scale", "sar"}, default "shift"
        Which of the three matrices above is meant, in that order.
    {keywords}

    Returns
    -------
    Sweep
        `rows` has the value, the derivative, their errors and a status for each t. A t at which the matrix
        is singular or indefinite has that status, and no numbers. Calling the result gives the
        log-determinant at any t between the valid values.

    Raises
    ------
    InputError
        If an option or the matrix cannot be used.
    Stopped
        If the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> L = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> logdet = mp.sweep(L, [1.0, 3.0], atol=0.001)
    >>> print(f"{logdet(2.0):.2f}")
    1317.03
    """
    goal = goal_of(distance, rtol, atol, coloring, steps, signs)
    method = method_for(method, signs)
    options = Options(engine, coloring, grid, group_size, seed, shift, spectrum, method, None, preconditioner)
    require_choice("form", form, sweeping.FORMS)
    if np.ndim(values) != 1 or not len(values):
        raise InputError(f"the values must be a list of numbers, not {values!r}")
    numbers = np.array([require_real("a value", t) for t in values])
    with opened(A, goal, options, Control(progress, max_time)) as (context, matrix):
        probed, stochastic = spatial.row_normalized(matrix) if form == "sar" else (matrix, False)
        return sweeping.sweep(context, pose(context, probed), form, numbers, stochastic)


@public
@on_local_ranks
def logdet_gradient(
    A: Mat,
    dA: Sequence[Mat],
    *,
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodName = "auto",
    preconditioner: Preconditioner = "auto",
    nullspace: Any = None,
    constraints: Any = None,
    steps: int | None = None,
    signs: bool = False,
    engine: Engine = None,
    coloring: Any = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: complex = 0.0,
    spectrum: Pair = None,
    max_time: float | None = None,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Gradient:
    """The derivatives of log det A with respect to some parameters: tr(A⁻¹·dAₖ) for each matrix dAₖ.

    The accuracy applies to each derivative. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    dA : list of matrices
        The derivative of A with respect to each parameter. Each is of the same kind and shape as A.
    {keywords}

    Returns
    -------
    Gradient
        The arrays `values` and `errors` have an entry for each matrix in `dA`.

    Raises
    ------
    InputError
        If an option or a matrix cannot be used, or A is singular.
    Stopped
        If the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    The derivatives of log det(a·I + b·L) with respect to a and b, at a = 2 and b = 1:

    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> I, L = sp.eye(1000), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> mp.logdet_gradient(2 * I + L, [I, L]).values.round(1)
    array([288.6, 422.7])
    """
    goal = goal_of(distance, rtol, atol, coloring, steps, signs)
    method = method_for(method, signs)
    options = Options(
        engine, coloring, grid, group_size, seed, shift, spectrum, method, nullspace, preconditioner
    )
    options = replace(options, constraints=constraints)
    if not isinstance(dA, Sequence) or not dA:
        raise InputError("dA must be a list of one or more matrices")
    with opened(A, goal, options, Control(progress, max_time)) as (context, matrix):
        return gradient(context, matrix, dA)


@public
@on_local_ranks
def fit(
    L: Mat,
    samples: Any,
    *,
    method: MethodName = "auto",
    engine: Engine = None,
    coloring: str = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    max_time: float | None = None,
    progress: Progress | None = None,
    ranks: int | None = None,
) -> Fit:
    """The maximum-likelihood φ ≥ 0 of a Gaussian field with mean zero and precision matrix A = I + φ·L.

    It maximizes Σ (½·log det A − ½·xᵀ·A·x) over the samples x. Collective on the matrix's communicator.

    Parameters
    ----------
    L : matrix
        A real symmetric matrix with no negative eigenvalue, such as a graph Laplacian. It is a SciPy sparse
        matrix, a NumPy array or a PETSc Mat.
    samples : array, Vec, list of Vecs, or file
        One observation of the field, or several. An array has an entry for each row of L along one of its
        axes, and every rank has the whole of it.
    {keywords}

    Returns
    -------
    Fit
        `phi` is the estimate and `phi_error` its standard error. `probing_error` is the error that the
        computation adds, and `log_likelihood` is the maximum.

    Raises
    ------
    InputError
        If L is not real, symmetric and positive semidefinite, or the samples are constant or do not match it.
    Stopped
        If the time limit ends the run before it has a result.

    Warns
    -----
    AccuracyWarning
        If the accuracy was not reached. The result then has the error that was.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> I, L = sp.eye(1000), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
    >>> fit = mp.fit(L, mp.sample(I + 5 * L))
    >>> print(abs(fit.phi - 5) < 2 * fit.phi_error < 1)
    True
    """
    options = Options(engine, coloring, grid, group_size, seed, method=method)
    with opened(L, Accuracy(), options, Control(progress, max_time)) as (context, matrix):
        columns = own_columns(matrix.rows, samples, "sample", real=True)
        return fitting.fit(context, pose(context, matrix), columns)


@public
@on_local_ranks
def sample(
    A: Mat,
    *,
    seed: int = 0,
    rtol: float = 1e-8,
    preconditioner: Literal["auto", "none", "cholesky"] = "auto",
    nullspace: Any = None,
    constraints: Any = None,
    engine: Engine = None,
    shift: float = 0.0,
    spectrum: Pair = None,
    ranks: int | None = None,
) -> Vec:
    """A draw x = A^(−1/2)·z, for a standard normal z, from the Gaussian with precision matrix A.

    With a `nullspace`, the draw is orthogonal to it, and its covariance is the pseudo-inverse of A.
    Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    seed : int, default 0
        It decides z. Give each draw a seed of its own.
    rtol : float, default 1e-8
        The relative accuracy of x, in the 2-norm.
    preconditioner : {"auto", "none", "cholesky"}, default "auto"
        With "cholesky", an incomplete factor gives another draw of the same distribution, which depends on
        the number of ranks. "auto" takes an exact factor, which gives another draw too, if that saves a
        noticeable time; and an incomplete one only if A^(−1/2)·z is out of reach.
    {keywords}

    Returns
    -------
    petsc4py.PETSc.Vec
        The draw, spread over the ranks like A. Its `array` has this rank's entries.

    Raises
    ------
    InputError
        If A is not Hermitian and positive definite, apart from the null space that is given.

    Warns
    -----
    AccuracyWarning
        If `rtol` was not reached. The message says what was.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> import scipy.sparse as sp
    >>> x = mp.sample(4 * sp.eye(10000), seed=1).array
    >>> print(f"{x.std():.1f}")
    0.5
    """
    petsc.require("sample returns a Vec, and so", "use mpiprobe.factor(A).sample()")
    require_choice("preconditioner", preconditioner, ("auto", "none", "cholesky"))
    options = Options(
        engine,
        group_size=petsc.comm_of(A).size,
        seed=seed,
        shift=shift,
        spectrum=spectrum,
        nullspace=nullspace,
        preconditioner=preconditioner,
        constraints=constraints,
    )
    with opened(A, goal_of(None, rtol, None), options, Control()) as (context, matrix):
        if not matrix.hermitian:
            raise InputError("a precision matrix is Hermitian, and this matrix is not")
        if matrix.rows.is_complex:
            petsc.require_complex(context.comm, "the result")
        if constraints is not None:
            return petsc.to_vec(one_factor.sample(context, matrix), context.owner)
        with posing(context, matrix, functions.INV, True) as problem:
            require_plausible(problem.matrix, functions.INVSQRT)
            return petsc.to_vec(sampling.sample(context, problem), context.owner)
