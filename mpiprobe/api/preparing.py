"""The public functions that come before a run: loading, coloring and planning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from mpi4py import MPI

from mpiprobe import functions
from mpiprobe.aliases import Comm, Mat
from mpiprobe.api.calling import public
from mpiprobe.api.keywords import Engine, F, Grid, Pair
from mpiprobe.api.ranks import on_local_ranks
from mpiprobe.coloring.result import Coloring
from mpiprobe.errors import InputError
from mpiprobe.estimators import start
from mpiprobe.io import reading
from mpiprobe.io.source import Reading
from mpiprobe.operators.singularity import require_plausible
from mpiprobe.options import (
    Control,
    FixedDistance,
    Options,
    Path,
    Progress,
    goal_of,
    require_choice,
    require_integer,
)
from mpiprobe.parallel import petsc
from mpiprobe.parallel.collective import private
from mpiprobe.planning import forecast as planning
from mpiprobe.planning.forecast import Plan
from mpiprobe.planning.overflow import naming_the_shift
from mpiprobe.planning.setup import pose
from mpiprobe.runtime.context import opened, warn_of_launcher
from mpiprobe.wording import for_caller


@public
def load(
    source: Path,
    comm: Comm | None = None,
    *,
    format: str | None = None,
    variable: str | None = None,
    graph: str | None = None,
    symmetry: str | None = None,
    index_base: int | None = None,
    header: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    comments: bool | None = None,
) -> Mat:
    """Read a matrix from a file, or generate one of the gallery, and spread its rows over the ranks.

    Collective on `comm`. docs/formats.md describes the formats and the gallery.

    Parameters
    ----------
    source : str or path
        A file, or a gallery name such as "laplace:shape=100x100,shift=1".
    comm : MPI or PETSc communicator, optional
        The ranks that will hold the matrix. By default these are all the ranks.
    format : str, optional
        The file's format, where its content leaves a doubt.
    variable : str, optional
        The name of the matrix, in a file that holds several.
    graph : {"adjacency", "laplacian", "normalized-laplacian"}, optional
        Take the input as a graph, and return this matrix of it.
    symmetry : {"general", "symmetric", "hermitian", "skew-symmetric"}, optional
        How the entries are stored. Give "symmetric" for a table that lists only one triangle.
    index_base : {0, 1}, optional
        The ids in a table are row numbers, and this is that of the first row.
    header : bool, optional
        Whether the first line of a table is a header.
    columns : str or list, optional
        The two columns of nodes and perhaps one of values, by name or by number from 1, as in "from,to,3".
    comments : bool, optional
        Whether a line of a table that begins with a word such as #tag is a comment.

    Returns
    -------
    petsc4py.PETSc.Mat
        `getAttr("input")` says how the file was understood. `getAttr("labels")` has the names of this
        rank's nodes, if the file gives any.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous, or the matrix does not fit in memory.

    Warns
    -----
    InputWarning
        If the file could also mean something else. The message names the option that decides.
    RuntimeWarning
        Once, if a launcher from another MPI started several processes, and each is alone.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> mp.load("laplace:shape=30x20,shift=1").getSize()
    (600, 600)
    """
    petsc.require(
        "load returns a Mat, and so", "read with SciPy (`mpiprobe convert FILE -o A.npz` writes for it)"
    )
    owner = MPI.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if owner != MPI.COMM_SELF:
        warn_of_launcher()
    return loaded(
        source, owner, Reading(format, variable, graph, symmetry, index_base, header, columns, comments)
    )


def loaded(source: Path, owner: Comm, options: Reading) -> Mat:
    """Collective. Do what `load` does, but without PETSc return what stands in for a Mat."""
    with private(owner) as ours:
        found = reading.read(source, ours, options)
        matrix = petsc.to_mat(found.rows, owner)
    notes = [for_caller(note) for note in found.description["notes"]]
    matrix.setAttr("input", {**found.description, "notes": notes})
    matrix.setAttr("labels", found.labels)
    return matrix


@public
@on_local_ranks
def color(
    A: Mat, distance: int, *, coloring: Any = "auto", grid: Grid = None, ranks: int | None = None
) -> Coloring:
    """Color the graph of A, so that rows of one color are more than `distance` edges apart.

    Rows i and j are joined by an edge if Aᵢⱼ or Aⱼᵢ is not zero. Give the result to other calls as
    `coloring`, and they will not color again. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    distance : int
        No path of this many edges or fewer joins two rows of one color.
    {keywords}

    Returns
    -------
    Coloring
        `labels` has the colors of this rank's rows, counted from 0, and `colors` is their number. It serves
        every matrix with this pattern and this division among the ranks.

    Raises
    ------
    InputError
        If the matrix is not square, or the coloring that is named does not apply to it.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> mp.color(mp.load("tridiag:n=7"), 2).labels.tolist()
    [0, 1, 2, 0, 1, 2, 0]
    """
    goal = FixedDistance(require_integer("distance", distance, 0))
    with opened(A, goal, Options(coloring=coloring, grid=grid), Control()) as (context, matrix):
        return start.asked_coloring(context, start.colorist_for(context, matrix.graph), goal.distance)


@public
def plan(
    A: Mat,
    f: F = "log",
    *,
    target: Literal["trace", "diag", "approx"] = "trace",
    ranks: int | None = None,
    distance: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    steps: int | None = None,
    engine: Engine = None,
    coloring: str = "auto",
    grid: Grid = None,
    group_size: int | None = None,
    seed: int = 0,
    shift: complex = 0.0,
    spectrum: Pair = None,
    decay: Pair | str = None,
    progress: Progress | None = None,
) -> Plan:
    """Forecast what probing f(A) would take at each distance, before a run.

    With a `distance`, the plan is for the paper's method up to that distance. Otherwise it is for the
    accuracy, and also forecasts a factorization. Collective on the matrix's communicator.

    Parameters
    ----------
    {A}
    target : {"trace", "diag", "approx"}, default "trace"
        The function that the run would call. A log-determinant is the trace of "log".
    ranks : int, optional
        The number of ranks that the run would have; by default, those that hold A. No process is started.
    {keywords}

    Returns
    -------
    Plan
        `rows` has the colors, products, error, memory and time for each distance. For an accuracy,
        `recommended_distance` and `recommended_method` name what should reach it soonest.

    Raises
    ------
    InputError
        If an option or the matrix cannot be used, or f is plainly not defined on the matrix.

    Examples
    --------
    >>> import mpiprobe as mp
    >>> rows = mp.plan(mp.load("tridiag:n=1000"), "inv", distance=3).rows
    >>> [(row["distance"], row["colors"]) for row in rows]
    [(1, 2), (2, 3), (3, 4)]
    """
    goal, function = goal_of(distance, rtol, atol, coloring, steps, decay=decay), functions.lookup(f)
    options = Options(engine, coloring, grid, group_size, seed, shift, spectrum)
    require_choice("target", target, ("trace", "diag", "approx"))
    group_size = options.group_size
    planned = require_integer("number of ranks", 1 if ranks is None else ranks, group_size or 1)
    if options.coloring_name is None:
        raise InputError("plan makes a coloring for each distance, so it takes a coloring's name only")
    with opened(A, goal, replace(options, group_size=None), Control(progress)) as (context, matrix):
        require_plausible(matrix, function)
        problem = pose(context, matrix)
        planned = context.comm.size if ranks is None else planned
        with naming_the_shift(context, matrix, function):
            return planning.plan(context, problem, function, target, planned, group_size)
