"""The parallel order of elimination."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks import hard
from benchmarks.families import lattice, shifted_laplacian
from mpi4py import MPI
from truth import WORLD

from mpiprobe.factors.incomplete.layout import lay_out
from mpiprobe.factors.incomplete.partition import PIECES
from mpiprobe.parallel.exchange import even_starts
from mpiprobe.parallel.rows import Rows


def laid_out(matrix, parts, comm=WORLD):
    """Return the pieces of all ranks, by round and part."""
    units = sp.diags(matrix.diagonal() ** -0.5)
    matrix = (units @ matrix @ units).tocsr().sorted_indices()
    first, end = even_starts(matrix.shape[0], comm.size)[comm.rank :][:2]
    rounds = lay_out(Rows.stacked(comm, matrix[first:end]), parts)
    return [[piece.tolist() for own in comm.allgather(pieces) for piece in own] for pieces in rounds]


def sizes(rounds):
    return np.array([[*map(len, pieces)] for pieces in rounds])


def parts_of(rounds):
    rows = np.concatenate([piece for pieces in rounds for piece in pieces])
    return np.repeat(np.indices(sizes(rounds).shape).reshape(2, -1), sizes(rounds).ravel(), 1)[
        :, rows.argsort()
    ]


MATRICES = {
    "one row": lambda: sp.eye(1),
    "two rows": lambda: hard.ar1(2, 0.5),
    "diagonal": lambda: sp.eye(100),
    "dense": lambda: sp.csr_matrix(np.eye(40) + 1),
    "chain": lambda: hard.ar1(500, 0.9),
    "cube": lambda: hard.matern3d(10),
    "shuffled": lambda: hard.shuffled(hard.rough3d(11)),
    "components": lambda: hard.shuffled(sp.block_diag([hard.poisson(2)] * 90 + [hard.poisson(8)], "csr")),
    "hubs": lambda: hard.social(1500),
    "crossed": lambda: hard.crossed(400, 60),
}


@pytest.mark.parametrize("name", MATRICES)
def test_each_row_has_one_place_and_no_entry_links_the_pieces_of_a_round(name):
    matrix = MATRICES[name]().tocsr()
    for parts in (1, 2, 5):
        rounds = laid_out(matrix, parts)
        assert sizes(rounds).shape[1] == parts and sizes(rounds).sum(axis=1).all()
        assert sorted(row for pieces in rounds for piece in pieces for row in piece) == [
            *range(matrix.shape[0])
        ]
        (turn, part), (i, j) = parts_of(rounds), matrix.nonzero()
        assert not np.any((turn[i] == turn[j]) & (part[i] != part[j]))
        assert rounds == laid_out(matrix, parts, MPI.COMM_SELF)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("parts", [8, 32])
def test_the_rounds_are_few_and_even(parts):
    counts = sizes(laid_out(hard.shuffled(hard.poisson(36)), parts))
    assert len(counts) <= PIECES
    assert np.all(counts.max(axis=1) <= 1.3 * counts.mean(axis=1))


@pytest.mark.ranks(2)
def test_two_parts_have_one_thin_separator():
    assert sizes(laid_out(hard.poisson(24), 2)).tolist() == [[12 * 24**2, 11 * 24**2], [0, 24**2]]


@pytest.mark.ranks(2)
def test_the_cut_follows_weak_links():
    layers = sp.kronsum(lattice(24, 24), 1e-4 * lattice(12), "csr")
    matrix = hard.shuffled(shifted_laplacian(layers, 0.1))
    (_, part), strong = parts_of(laid_out(matrix, 2)), (matrix < -0.5).nonzero()
    # A cut along the layers' short side would sever 24 links in each of 12 layers, which count twice.
    assert np.count_nonzero(part[strong[0]] != part[strong[1]]) < 24 * 12
