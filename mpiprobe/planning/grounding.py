"""Posing a problem on the complement of a null space Q. All calls are collective.

Grounding picks as many rows R as there are null vectors, such that Q_R is nonsingular, and makes the matrix
nonsingular by changing those. With P = I − QQ*:

- The product of the nonzero eigenvalues is det(A without the rows and columns R) / |det Q_R|².
- The pseudo-inverse is P·B⁻¹·P, where B is A with a larger diagonal in R.
- For any other f, the engine keeps its Krylov spaces orthogonal to Q.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mpiprobe import randomness
from mpiprobe.aliases import Array
from mpiprobe.errors import Indefinite, InputError, KnownNullSpace, OutsideDomain, Singular
from mpiprobe.functions import Function
from mpiprobe.krylov.projected import ProjectedEngine
from mpiprobe.operators.nullspace import NullSpace
from mpiprobe.operators.singularity import DIRECTED_REMEDY
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel.collective import all_max, all_sum, first_found
from mpiprobe.parallel.exchange import route
from mpiprobe.parallel.graph import sum_by_root
from mpiprobe.parallel.rows import Rows
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

LIGHT_ROW = 1e-8  # of the mean diagonal of its component; grounding it would leave a nearly singular matrix
SOUND_PIVOT = 1e-4  # of the largest, squared; among these, the weight of a row decides
TIE_BREAK = 1e-3  # far above rounding, so that the ranks do not decide between rows that are alike


def row_weights(matrix: Matrix) -> Array:
    """The more a row weighs, the less does grounding it leave of a small eigenvalue."""
    sums = np.abs(matrix.diagonal) + matrix.radii
    return np.where(sums > 0, sums, matrix.norm or 1.0) * (
        1 + TIE_BREAK * randomness.uniform(0, matrix.rows.ids)
    )


def best_of_components(rows: Rows, null: NullSpace, scores: Array) -> tuple[Array, float]:
    """Return a mask of each component's first row of the highest score, and log |det Q_R|²."""
    assert null.roots is not None
    to_roots, chosen = rows.halo(null.roots), null.leverages > 0
    for keys in (scores, -1.0 * rows.ids):
        roots, candidates = route(rows.comm, rows.starts, null.roots[chosen], keys[chosen])
        best = np.full(rows.count, -np.inf)
        np.maximum.at(best, roots - rows.first, candidates)
        chosen &= keys == to_roots.gather(best)
    return chosen, float(all_sum(rows.comm, np.log(null.leverages[chosen]).sum()))


def pivot_rows(null: NullSpace, weights: Array) -> tuple[Array, float]:
    """Do as `best_of_components` for a basis, by QR of Q* with pivoting that prefers heavy rows."""
    comm, basis, squares = null.comm, null.basis, null.leverages.copy()
    chosen, volume, directions = np.zeros(len(basis), bool), 0.0, np.zeros((null.count,) * 2, basis.dtype)
    for k in range(null.count):
        scores = weights * squares * (squares >= SOUND_PIVOT * all_max(comm, squares))
        best = np.flatnonzero(scores == all_max(comm, scores))[:1]
        found = first_found(comm, (comm.rank, basis[best[0]]) if len(best) else None)
        assert found is not None
        owner, row = found
        chosen[best] = owner == comm.rank
        for _ in range(2):
            row = row - (directions[:k] @ row.conj()).conj() @ directions[:k]
        length = float(np.linalg.norm(row))
        directions[k], volume = row / length, volume + 2 * math.log(length)
        squares -= np.abs(basis @ directions[k].conj()) ** 2
    return chosen, volume


def _on(problem: Problem, rows: Rows, offset: float = 0.0) -> Problem:
    matrix = Matrix(rows, like=problem.matrix)
    return replace(problem.on(matrix, offset), graph=matrix.graph)


def _for_determinant(problem: Problem, null: NullSpace) -> Problem:
    matrix, rows, diagonal = problem.matrix, problem.matrix.rows, problem.matrix.diagonal.real
    if null.roots is None:
        chosen, volume = pivot_rows(null, row_weights(matrix))
    else:  # the first row that is not light, as stored checkpoints have it
        means = rows.halo(null.roots).gather(sum_by_root(rows, null.roots, np.abs(diagonal))) * null.leverages
        chosen, volume = best_of_components(rows, null, 1.0 * (np.abs(diagonal) >= LIGHT_ROW * means))
    pivots, kept = np.where(diagonal > 0, diagonal, 1.0) * chosen, 1.0 - chosen
    offset = -volume - float(all_sum(matrix.comm, np.log(pivots[chosen]).sum()))
    return _on(problem, rows.scaled(kept, kept).without_zeros().plus_diagonal(pivots), offset)


def _for_inverse(problem: Problem, null: NullSpace) -> Problem:
    matrix, weights = problem.matrix, row_weights(problem.matrix)
    found = (
        pivot_rows(null, weights) if null.roots is None else best_of_components(matrix.rows, null, weights)
    )
    sign = math.copysign(1.0, all_sum(matrix.comm, matrix.diagonal.real.sum()))
    null = replace(null, anchors=sign * weights * found[0])
    return replace(_on(problem, matrix.rows.plus_diagonal(null.anchors)), nullspace=null)


def on_complement(
    context: Context, problem: Problem, null: NullSpace, f: Function, products: bool
) -> Problem:
    """Return the problem whose answer leaves the null space out."""
    determinant = f.kind == "log" and not products
    what = "this is the pseudo-determinant, without" if determinant else "the result leaves out"
    whose = f"{null.count} null vector(s)" if null.roots is None else f"{null.count} component(s)"
    context.notes.add(f"{what} the zero eigenvalues of {whose}")
    problem = replace(problem, growth=null.growth)
    if determinant:
        return _for_determinant(problem, null)
    if context.is_fixed:
        raise InputError(
            "without its null space, f(A) has no decay for a fixed distance to rely on; ask for an accuracy"
        )
    if null.count == null.n:
        raise InputError("the matrix is zero, so its null space leaves nothing to compute")
    if f.kind == "inverse":
        return _for_inverse(problem, null)
    if problem.operator.keeps_basis:
        raise InputError(f"with nullspace, {f.name} needs the block engine; leave out the option engine")
    return replace(problem, operator=ProjectedEngine(problem.matrix, null), nullspace=null)


@contextmanager
def advising(matrix: Matrix) -> Iterator[None]:
    """If the matrix is refused as singular, adds how to do without its null space."""
    try:
        yield
    except KnownNullSpace:
        raise
    except Singular as error:
        remedy = (
            "If you know its null space, logdet, trace, diag and sample leave it out with --nullspace"
            if matrix.hermitian
            else f"If it is a directed graph's Laplacian, {DIRECTED_REMEDY}"
        )
        error.args = (f"{error}. {remedy}",)
        raise


@contextmanager
def blaming(null: NullSpace) -> Iterator[None]:
    """If what is left without this null space is refused as singular, says that vectors are missing."""
    try:
        yield
    except Singular as error:
        if null.is_complete:
            raise
        given = "the basis" if null.roots is None else "a constant on each component"
        other = "indefinite, or " * isinstance(error, Indefinite) + "too ill-conditioned"
        raise OutsideDomain(
            f"{given} is not all of the null space: without its {null.count} vector(s), the matrix is still "
            "singular to working precision. Give a basis that has the others too with --nullspace; "
            f"if there are none, the matrix is {other}"
        ) from None
