"""The factorized sparse approximate inverse G: log det A = log det GAGᵀ − 2 Σ log gᵢᵢ. All is collective."""

from dataclasses import dataclass, replace

import numpy as np

from mpiprobe.accuracy.spectrum import SINGULAR, Spectrum
from mpiprobe.aliases import Array
from mpiprobe.errors import Indefinite, Singular
from mpiprobe.factors.diagonal import log_offset
from mpiprobe.functions import Function
from mpiprobe.kernels import dense
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum, fail_together
from mpiprobe.parallel.exchange import offsets
from mpiprobe.parallel.graph import neighborhood
from mpiprobe.parallel.rows import Rows, distinct, entry_rows, make_csr
from mpiprobe.planning.transforms import Transform
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context

ROW_ENTRIES = 48  # the most in a row of G, whose cost grows with their cube
# Where rows are alike, a product with G takes up to ROW_ENTRIES multiplications for each entry of the other
# factor, and has a few times its entries. Around a hub it is far denser, which fewer steps do not pay for.
MOST_WORK = 2 * ROW_ENTRIES
MOST_FILL = 10


def _multiply(left: Rows, right: Rows, before: float) -> Rows | None:
    """The product, unless it is too dense beside the factor that has `before` entries."""
    comm = left.comm
    work = left.at_columns(np.diff(right.csr.indptr).astype(np.int64)).sum()
    if all_sum(comm, work) > MOST_WORK * before:
        return None
    # Terms mostly fall together, by the dozen where there are many.
    entries = all_max(comm, min(work, 8 * left.csr.nnz + work / 4))
    memory.require(comm, 60 * entries, "the preconditioner")
    local, ghosts = left.localized()
    needed = right.fetch(np.concatenate([left.ids, ghosts]))
    # SciPy's product keeps an array as long as a row, so the columns are renumbered for it.
    columns, places = distinct(needed.indices)
    product = local @ make_csr(needed.indptr, places, needed.data, len(columns))
    if all_sum(comm, product.nnz) > MOST_FILL * before:
        return None
    product.sort_indices()
    return left.holding(make_csr(product.indptr, columns[product.indices], product.data, left.n))


def _lower_pattern(rows: Rows, most: int) -> tuple[Array, Array]:
    """Row pointers, and the places in A, of the diagonal and the largest entries to its left."""
    owners = entry_rows(rows.csr)
    places = np.flatnonzero(rows.csr.indices <= owners + np.int64(rows.first))
    lengths = np.bincount(owners[places], minlength=rows.count)
    if lengths.max(initial=0) > most:
        on_diagonal = rows.csr.indices[places] == owners[places] + np.int64(rows.first)
        by_size = np.lexsort((-np.abs(rows.csr.data[places]), ~on_diagonal, owners[places]))
        standing = np.arange(len(places)) - np.repeat(offsets(lengths)[:-1], lengths)
        places = np.sort(places[by_size[standing < most]])
    return offsets(np.minimum(lengths, most)), places


@dataclass(frozen=True)
class Fsai(Transform):
    """The sparse approximate inverse factor G of Kolotilina and Yeremin (doi:10.1137/0614004).

    It serves the log-determinant of a real matrix, unless GAGᵀ would be too dense.
    The problem keeps the graph of A, since most of the entries that G adds are small.
    """

    row_entries: int = ROW_ENTRIES
    name = label = "fsai"

    def transformed(self, context: Context, problem: Problem, f: Function) -> Problem | None:
        matrix, rows = problem.matrix, problem.matrix.rows
        if rows.is_complex:
            return None
        context.notes.progress("preconditioning")
        context.engines.release()
        near = neighborhood(rows, 2, with_data=True)
        indptr, places = _lower_pattern(rows, self.row_entries)
        values = np.empty(len(places))
        with fail_together(matrix.comm):
            assert near.data is not None
            failed = dense.fsai(near.indptr, near.indices, near.data, indptr, near.indices[places], values)
            if failed >= 0:
                raise Indefinite(
                    f"the matrix is indefinite or singular: its block of row {rows.first + failed}, counted "
                    "from 0, and that row's neighbors is not positive definite; a shift may help"
                )
        factor = rows.holding(make_csr(indptr, rows.csr.indices[places], values, rows.n))
        # Each row g has gAgᵀ = 1, so A has an eigenvalue under 1/‖g‖², which GAGᵀ no longer shows.
        squares = np.bincount(entry_rows(factor.csr), values**2, rows.count) * matrix.diagonal
        if SINGULAR * all_max(rows.comm, squares) > 1:
            raise Singular("the matrix is singular to working precision; a shift may help")
        growth = problem.growth * float(all_sum(rows.comm, squares.sum())) / rows.n
        needed = np.inf if context.checkpoint.stored else 1  # a checkpoint needs it at any density
        half = _multiply(factor, rows, needed * rows.nonzeros)
        if (whole := half and _multiply(half, factor.transposed(), needed * half.nonzeros)) is None:
            context.notes.add("FSAI was left out, since it would fill the matrix in")
            return None
        product = Matrix(whole.hermitian_part(), like=matrix)
        offset = log_offset(rows.comm, values[indptr[1:] - 1])
        return replace(
            problem.on(product, offset), spectrum=Spectrum.within(product, product.box), growth=growth
        )
