"""A step that only saves time is left out when it does not fit, and a result in hand is kept."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from truth import WORLD, dense_function, distribute, random_matrix, whole

import mpiprobe as mp
from mpiprobe.errors import DoesNotFit
from mpiprobe.estimators import pattern
from mpiprobe.operators.stored import Matrix
from mpiprobe.parallel import memory
from mpiprobe.parallel.collective import fail_together
from mpiprobe.planning.transforms import Transform

pytestmark = pytest.mark.ranks(1, 2)


@pytest.fixture
def no_room_for(monkeypatch):
    """Makes the step of this name ask for more memory than any machine has."""
    require = memory.require

    def refuse(name):
        monkeypatch.setattr(
            memory, "require", lambda comm, size, what: require(comm, 1e18 if what == name else size, what)
        )

    return refuse


@pytest.mark.ranks(1, 3)
def test_all_ranks_learn_that_a_step_does_not_fit():
    with pytest.raises(DoesNotFit, match="ran out of memory"), fail_together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise MemoryError


def test_scaling_is_left_out(no_room_for):
    matrix = random_matrix(80, 0)
    no_room_for("the scaled matrix")
    result = mp.trace(distribute(matrix), "inv", engine="block")
    assert result.preconditioner == "none" and "for lack of memory" in result.notes[0]
    assert result.value == pytest.approx(np.trace(dense_function(matrix, "inv")), abs=result.error)


def test_a_checkpoint_cannot_do_without_its_scaling(no_room_for, folder):
    A = distribute(random_matrix(80, 0))
    assert mp.trace(A, "inv", checkpoint=folder).preconditioner == "diagonal"
    no_room_for("the scaled matrix")
    with pytest.raises(mp.InputError, match="the scaled matrix needs"):
        mp.trace(A, "inv", checkpoint=folder)


@pytest.mark.ranks(2, 3)
def test_a_farther_coloring_is_left_out(no_room_for):
    matrix = random_matrix(400, 1, margin=0.1)
    no_room_for("the halo of the graph")
    result = mp.trace(distribute(matrix), "sqrt", rtol=2e-5, coloring="greedy")
    assert result.value == pytest.approx(np.trace(dense_function(matrix, "sqrt")), abs=2 * result.error)
    plan = mp.plan(distribute(matrix), coloring="greedy")
    assert len(plan.rows) == 2 and "more memory" in plan.notes[-1]


def test_approx_keeps_its_result_if_the_next_distance_does_not_fit(monkeypatch):
    links = np.ones(899)
    links[500:516] = 2e3
    matrix = laplacian(sp.diags([links, links], [-1, 1]).tocsr()) + 8 * sp.eye(900)
    monkeypatch.setattr(memory, "NEGLIGIBLE", 0)
    monkeypatch.setattr(pattern, "MOST_ENTRIES", 20 * 900 // WORLD.size)
    with pytest.warns(mp.AccuracyWarning, match="use more memory"):
        result = mp.approx(distribute(matrix), "inv", seed=1, engine="block")
    assert not result.converged and result.distance <= 9
    assert np.linalg.norm(whole(result.matrix) - dense_function(matrix, "inv")) <= result.error


@pytest.mark.parametrize(("spread", "seed"), [(10, 0), (12, 1)])
def test_a_preconditioner_does_not_hide_the_rounding_of_wide_weights(spread, seed):
    path = sp.eye(12, k=1)
    upper = sp.kronsum(path, path).tocsr()
    upper.data = np.exp(spread * np.random.default_rng(seed).normal(size=upper.nnz))
    weights, truth = (upper + upper.T).toarray(), np.log(144)
    for k in range(143):  # the star-mesh transform never subtracts, and so is accurate for any weights
        star = weights[k, k + 1 :]
        truth += np.log(star.sum())
        weights[k + 1 :, k + 1 :] += np.outer(star, star / star.sum())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mp.AccuracyWarning)
            result = mp.logdet(distribute(laplacian(upper + upper.T)), nullspace="constant", method="probing")
    except mp.InputError as error:
        assert "singular to working precision" in str(error)
    else:
        assert result.value == pytest.approx(truth, abs=result.error)


@pytest.mark.ranks(1)
def test_a_hub_does_not_make_the_preconditioner_dense():
    """Six hubs in a chain, each numbered before its 400 leaves. A tree's only spanning tree is itself."""
    nodes = np.arange(1, 2406)
    parents = np.where(nodes % 401, nodes // 401 * 401, nodes - 401)
    upper = sp.coo_matrix((np.ones(2405), (parents, nodes)), (2406, 2406))
    result = mp.logdet(
        distribute(laplacian(upper + upper.T)), nullspace="constant", method="probing", atol=20
    )
    assert result.preconditioner != "fsai"
    assert result.value == pytest.approx(np.log(2406), abs=2 * result.error)


@dataclass(frozen=True)
class Tripled(Transform):
    """Written as the manual tells a contributor to, with no word of the spectrum."""

    name = label = "tripled"

    def transformed(self, context, problem, f):
        roots = np.full(problem.graph.count, 3**0.5)
        return problem.on(Matrix(problem.matrix.rows.scaled(roots, roots)), -problem.n * np.log(3))


@pytest.mark.ranks(2)
def test_a_new_transform_need_only_give_its_matrix(monkeypatch):
    monkeypatch.setattr("mpiprobe.planning.setup.Scale", Tripled)
    matrix = random_matrix(80, 0)
    result = mp.logdet(distribute(matrix), method="probing")
    assert result.preconditioner == "tripled"
    assert abs(result.value - np.linalg.slogdet(matrix.toarray())[1]) <= result.error < 0.1
