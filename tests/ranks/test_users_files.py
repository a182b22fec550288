"""Files that other programs have saved, on several ranks."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from truth import WORLD, whole

import mpiprobe as mp
from mpiprobe.parallel import petsc

pytestmark = pytest.mark.filterwarnings("ignore::mpiprobe.InputWarning")

TRACES = {
    11.496186: ["r_edges_rownames.csv"],
    14.326358: [
        *("edges_id_first.csv", "edges_year.csv", "r_igraph_names_norow.csv", "names_header_protein.tsv"),
        *("r_igraph_names.csv", "pd_edges_default.csv", "dense_namesA.csv", "metis.graph", "dimacs.col"),
    ],
    10.915316: ["r_pattern_isolated.csv"],
    9.915316: ["hashtags.csv"],
    18.237126: ["metis_ring.graph"],
    13.381678: ["g.gml", "g.graphml", "pajek.net"],
    16.530613: ["nx_grid.edgelist"],
    1 + 2 * np.cosh(8**0.5): ["out.multigraph"],
}
# The file, what its refusal says, the options that it names, and the log-determinant.
LOGDETS = [
    ("pd_noindex0.csv", "line 1.*header=True", {"header": True}, 9.025024),
    ("savetxtQ.txt", None, {}, 9.025024),
    ("t.xlsx", "Excel.*CSV", {}, None),
    ("matlab_disp.txt", "MATLAB.*save", {}, None),
    ("sbaij1.petsc", 'upper triangle.*symmetry="symmetric"', {"symmetry": "symmetric"}, 138.5944),
    ("sbaij2.petsc", 'upper triangle.*symmetry="symmetric"', {"symmetry": "symmetric"}, 138.5944),
    ("octave_text.mat", "variable=", {"variable": "A"}, np.log(15)),
    ("version4.mat", None, {}, np.log(56)),
    ("blank_exponent.rsa", None, {}, np.log(15)),
    ("no_size_line.mtx", 'format="edges"', {"format": "edges"}, np.log(2)),
]


def test_small_public_files(data):
    if not (cases := data.parent / "cases" / "files").is_dir():
        pytest.skip("there is no folder cases/files beside the public matrices")
    for value, names in TRACES.items():
        for name in names:
            matrix = whole(mp.load(cases / name)).toarray()
            assert np.trace(scipy.linalg.expm(matrix)) == pytest.approx(value, abs=1e-6), name
    for name, refusal, options, value in LOGDETS:
        if refusal:
            with pytest.raises(mp.InputError, match=f"{name}.*{refusal}"):
                mp.load(cases / name)
        if value:
            matrix = whole(mp.load(cases / name, **options)).toarray()
            assert np.linalg.slogdet(matrix)[1] == pytest.approx(value, rel=1e-6), name
    with pytest.warns(mp.InputWarning, match="no edge has the id 3"):
        mp.load(cases / "matlab_find_isolated.txt")
    labels = WORLD.allgather(mp.load(cases / "utf8.gal").getAttr("labels"))
    assert np.concatenate(labels).tolist() == ["Zürich", "Genève"]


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
