"""The sparse approximate inverse factor G of Kolotilina and Yeremin (doi:10.1137/0614004).

All calls are collective.
"""

import numpy as np

from mpiprobe.accuracy.spectrum import SINGULAR
from mpiprobe.aliases import Array
from mpiprobe.errors import Indefinite, Singular
from mpiprobe.kernels import dense
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import all_max, all_sum, fail_together
from mpiprobe.parallel.exchange import offsets
from mpiprobe.parallel.graph import neighborhood
from mpiprobe.parallel.rows import Rows, distinct, entry_rows, make_csr

ROW_ENTRIES = 48  # the most in a row of G, whose cost grows with their cube
# Where rows are alike, a product with G takes up to ROW_ENTRIES multiplications for each entry of the other
# factor, and has a few times its entries. Around a hub it is far denser, which fewer steps do not pay for.
MOST_WORK = 2 * ROW_ENTRIES
MOST_FILL = 10


def _multiply(left: Rows, right: Rows, before: float) -> Rows | None:
    """Return the product, unless it is too dense beside the factor that has `before` entries."""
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
    """Return row pointers, and the places in A, of the diagonal and the largest entries to its left."""
    owners = entry_rows(rows.csr)
    places = np.flatnonzero(rows.csr.indices <= owners + np.int64(rows.first))
    lengths = np.bincount(owners[places], minlength=rows.count)
    if lengths.max(initial=0) > most:
        on_diagonal = rows.csr.indices[places] == owners[places] + np.int64(rows.first)
        by_size = np.lexsort((-np.abs(rows.csr.data[places]), ~on_diagonal, owners[places]))
        standing = np.arange(len(places)) - np.repeat(offsets(lengths)[:-1], lengths)
        places = np.sort(places[by_size[standing < most]])
    return offsets(np.minimum(lengths, most)), places


def approximate_inverse(matrix: Matrix, row_entries: int) -> tuple[Rows, float]:
    """Return G, which has at most `row_entries` in a row, and how many times GAGᵀ magnifies A's rounding."""
    rows = matrix.rows
    near = neighborhood(rows, 2, with_data=True)
    indptr, places = _lower_pattern(rows, row_entries)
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
    return factor, float(all_sum(rows.comm, squares.sum())) / rows.n


def congruent(matrix: Matrix, factor: Rows, at_any_density: bool) -> Matrix | None:
    """Return GAGᵀ, unless it is too dense."""
    allowed = np.inf if at_any_density else 1
    half = _multiply(factor, matrix.rows, allowed * matrix.nonzeros)
    whole = half and _multiply(half, factor.transposed(), allowed * half.nonzeros)
    return None if whole is None else Matrix(whole.hermitian_part(), like=matrix)
