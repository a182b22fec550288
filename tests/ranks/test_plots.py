"""What the picture of a diagonal shows."""

import numpy as np
import pytest
from benchmarks.families import mesh
from matplotlib.figure import Figure
from truth import WORLD, distribute

import mpiprobe as mp
from mpiprobe.cli import plots

pytestmark = pytest.mark.ranks(1, 3)


@pytest.fixture
def draw(monkeypatch, folder):
    """Draws each row's number, with a hundredth of it as the error. Returns the panels, on rank 0."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def panels(A):
        values = np.arange(*A.getOwnershipRange(), dtype=float)
        plots.diagonal(WORLD, str(folder / "d.png"), "inv", values, values / 100, A)
        return figures[0].axes if figures else None

    return panels


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("laplace:shape=7x5", np.arange(35).reshape(5, 7)),
        ("matern:shape=12x9", np.arange(108).reshape(9, 12)),
        ("spacetime:shape=10x8,times=3", np.arange(80, 160).reshape(8, 10)),
        ("laplace:shape=901x4", np.arange(3604).reshape(4, 901)[:, ::2]),
    ],
)
def test_a_lattice_is_a_map(draw, name, shown):
    if panels := draw(mp.load(name)):
        assert np.array_equal(panels[0].images[0].get_array(), shown)
        assert np.array_equal(panels[1].images[0].get_array(), shown / 100)


@pytest.mark.ranks(1, 2)
def test_any_other_graph_has_a_distribution(draw):
    if panels := draw(distribute(mesh(300, np.random.default_rng(0)))):
        assert sum(bar.get_height() for bar in panels[0].patches) == 299
        assert panels[0].get_title() == "300 rows; 1 at zero, not shown"
        bars = np.array(panels[1].collections[0].get_segments())[:, :, 1]
        assert bars[:, 1] / bars[:, 0] == pytest.approx(1.01 / 0.99)
