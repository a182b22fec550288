"""Files that other programs have saved, on several ranks."""

import numpy as np
import pytest
import scipy.sparse as sp
from truth import WORLD, whole

import mpiprobe as mp
from mpiprobe.parallel import petsc

pytestmark = [pytest.mark.ranks(1, 3), pytest.mark.filterwarnings("ignore::mpiprobe.InputWarning")]

SMALL_FILES = {
    "parallel_edges.net": [[0, 2, 0], [2, 0, 1], [0, 1, 0]],
    "implied_decimals.rua": np.diag([2.5, 4]),
    "scale_factor.rua": np.diag([2.5, 4]),
    "count_overflowed.petsc": 4 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1),
    "two_mode.net": [[0, 0, 1, 1, 0], [0, 0, 0, 1, 1], [1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [0, 1, 0, 0, 0]],
    "mixed_directions.graphml": [[0, 1, 0], [0, 0, 1], [0, 1, 0]],
}


@pytest.mark.ranks(1)
def test_small_public_files(data):
    if not (cases := data.parent / "cases" / "files").is_dir():
        pytest.skip("there is no folder cases/files beside the public matrices")
    for name, matrix in SMALL_FILES.items():
        assert np.array_equal(whole(mp.load(cases / name)).toarray(), matrix), name


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_large_public_files(data):
    if not (large := data.parent / "large").is_dir():
        pytest.skip("there is no folder large beside the public matrices")
    for name, options, size, entries in (
        ("Andrews.RData", {}, 60_000, 760_154),
        ("wing.graph", {}, 62_032, 2 * 121_544),
        ("foldoc.net", {}, 13_356, 120_238),
        ("juvenile.gwt", {}, 168, 2802),
        ("Q-problem-ijformat.txt", {"symmetry": "symmetric"}, 1718, None),
    ):
        described = mp.load(large / name, **options).getAttr("input")
        assert described["rows"] == size and entries in (None, described["nonzeros"]), name
    quadruples, doubles = large / "spd-real-int32-float128", data / "general/spd-real-int32-float64"
    assert abs(whole(mp.load(quadruples)) - whole(mp.load(doubles))).max() < 1e-14


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("block", [1, 2, 3])
def test_half_a_matrix_as_petsc_saves_it(folder, block):
    PETSc, _ = petsc.start(WORLD)
    matrix = sp.diags([-1.0, -2, 9, -2, -1], [-4, -1, 0, 1, 4], (12, 12)).toarray()
    if WORLD.rank == 0:
        half = PETSc.Mat().createSBAIJ(12, block, nnz=12 // block, comm=PETSc.COMM_SELF)
        for row, column in np.argwhere(np.triu(matrix)):
            half.setValue(row, column, matrix[row, column])
        half.assemble()
        with petsc.destroying(PETSc.Viewer().createBinary(str(folder / "A"), "w", PETSc.COMM_SELF)) as viewer:
            half.view(viewer)
    WORLD.Barrier()
    with pytest.raises(mp.InputError, match=r'upper triangle.*symmetry="symmetric"'):
        mp.load(folder / "A")
    assert np.array_equal(whole(mp.load(folder / "A", symmetry="symmetric")).toarray(), matrix)
    assert not whole(mp.load(folder / "A", symmetry="general")).toarray()[4:, 0].any()


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(6, k=1),
        np.eye(6) + 2 * np.eye(6, k=3),
        np.diag([4.0, 4, 4, 4, 4, -4]) + np.eye(6, k=1),
        np.kron(np.triu(np.ones((3, 3))), [[4, 1], [2, 5]]),
    ],
)
def test_a_triangular_petsc_file_is_read_with_a_note(folder, matrix):
    csr = sp.csr_matrix(matrix)
    if WORLD.rank == 0:
        integers = np.r_[1211216, csr.shape, csr.nnz, np.diff(csr.indptr), csr.indices]
        (folder / "A").write_bytes(integers.astype(">i4").tobytes() + csr.data.astype(">f8").tobytes())
    WORLD.Barrier()
    with pytest.warns(mp.InputWarning, match='taken as triangular.*symmetry="symmetric"'):
        assert np.array_equal(whole(mp.load(folder / "A")).toarray(), matrix)


def test_notes_and_long_labels_reach_every_rank(folder):
    names = [f"n{k:02}" for k in range(40)] + ["z" * 5000]
    if WORLD.rank == 0:
        (folder / "star").write_text("from,to,year\n" + "".join(f"n00,{name},1999\n" for name in names[1:]))
    WORLD.Barrier()
    with pytest.warns(mp.InputWarning, match="'year' is not used"):
        star = mp.load(folder / "star")
    assert star.getAttr("labels").tolist() == names[slice(*star.getOwnershipRange())]
