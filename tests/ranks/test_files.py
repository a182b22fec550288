"""Reading and writing on several ranks."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from benchmarks.families import lattice
from truth import WORLD, distribute, need_complex, random_matrix, whole

import mpiprobe as mp
from mpiprobe.io import writing
from mpiprobe.parallel import petsc


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("mpiprobe.io.source.CHUNK_BYTES", 256)
    monkeypatch.setattr("mpiprobe.io.output.PIECE", 16)


def petsc_load(kind, path):
    PETSc, _ = petsc.start(WORLD)
    with petsc.destroying(PETSc.Viewer().createBinary(str(path), "r")) as viewer:
        return whole(getattr(PETSc, kind)().load(viewer))


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
@pytest.mark.parametrize("n", [1, 2, 57])
@pytest.mark.parametrize("ending", [".mtx", ".mtx.gz", ".npz", ".petsc"])
def test_matrices_round_trip(folder, ending, n):
    matrix, path = (
        random_matrix(n, n, False, petsc.has_complex_scalars(WORLD) and n > 2),
        folder / f"A{ending}",
    )
    writing.write_matrix(petsc.to_rows(distribute(matrix), WORLD), str(path))
    other = (
        petsc_load("Mat", path)
        if ending == ".petsc"
        else (sp.load_npz if ending == ".npz" else scipy.io.mmread)(path)
    )
    assert (sp.csr_matrix(other) != matrix).nnz == 0
    assert (whole(mp.load(path, symmetry="general")) != matrix).nnz == 0


def test_vectors(folder):
    values = np.random.default_rng(0).normal(size=41)
    for name in ("v.npy", "v.csv", "v.petsc"):
        writing.write_vector(WORLD, np.array_split(values, WORLD.size)[WORLD.rank], str(folder / name))
    assert np.array_equal(np.load(folder / "v.npy"), values)
    assert np.array_equal(np.loadtxt(folder / "v.csv", delimiter=",", skiprows=1).T, [range(41), values])
    assert np.array_equal(petsc_load("Vec", folder / "v.petsc"), values)


def test_a_failed_write_reaches_every_rank():
    with pytest.raises(mp.InputError, match="No space left"):
        writing.arrays.write_vector(WORLD, np.ones(10_000), "/dev/full")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("declared", "broken", "cause"),
    [
        (200, "150 201 1", "line 152: the column index 201 is out of the range"),
        (200, "150 150 x", "line 152: 'x' is not a number"),
        (200, "150 150 nan", "line 152: the value 'nan' is not finite"),
        (200, "150 150", "line 152: expected 3"),
        (120, "150 150 1", "line 123: there are more entries"),
        (201, "150 150 1", "line 202: the file ends after 200 entries"),
    ],
)
def test_the_line_of_a_fault(folder, pack, declared, broken, cause):
    lines = [f"{k} {k} 1" if k != 150 else broken for k in range(1, 201)]
    if WORLD.rank == 0:
        text = "\n".join(["%%MatrixMarket matrix coordinate real general", f"200 200 {declared}", *lines])
        (folder / "A").write_bytes(pack(text.encode()))
    WORLD.Barrier()
    with pytest.raises(mp.InputError, match=cause):
        mp.load(folder / "A")


def test_labels_follow_their_rows(folder):
    if WORLD.rank == 0:
        (folder / "g").write_text("b c\nc a\na =1+1\nd a\n")
    WORLD.Barrier()
    A = mp.load(folder / "g", graph="laplacian")
    writing.write_vector(WORLD, A.getDiagonal().array.real, str(folder / "d.csv"), A.getAttr("labels"))
    assert (folder / "d.csv").read_text().split() == [
        "node,value",
        "'=1+1,1.0",
        "a,3.0",
        "b,1.0",
        "c,2.0",
        "d,1.0",
    ]


def test_gallery():
    assert (
        abs(whole(mp.load("laplace:shape=4x3x5,shift=0.5")) - (6.5 * sp.eye(60) - lattice(4, 3, 5))).max()
        == 0
    )
    assert np.array_equal(whole(mp.load("tridiag:n=2,lower=1,diag=2,upper=3")).toarray(), [[2, 3], [1, 2]])
    points = np.mgrid[:7, :7].reshape(2, -1).T
    radii = np.linalg.norm(points[:, None] - points, axis=2)
    assert whole(mp.load("covariance:side=7")).toarray() == pytest.approx(np.maximum(1 - radii / 3, 0) ** 5)
    places = np.random.default_rng(4).random(200)
    near = np.abs(places[:, None] - places) < 0.1
    assert np.array_equal(
        whole(mp.load("gmrf:n=200,phi=3,seed=4")).toarray(),
        np.eye(200) + 3 * (np.diag(near.sum(axis=1)) - near),
    )


@pytest.mark.ranks(1, 3)
@pytest.mark.complex
def test_complex_gallery():
    need_complex()
    assert whole(mp.load("tridiag:n=3,diag=2+1j")).diagonal().tolist() == [2 + 1j] * 3


@pytest.mark.ranks(1)
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("laplace:side=3", "no parameter 'side'"),
        ("tridiag:n=0", "positive integer"),
        ("tridiag:diag=nan", "finite"),
        ("laplace:shape=100000x100000x100000", "indexes|memory"),
        ("gmrf:n=1e9", "entries"),
        ("nothing", "no such file"),
    ],
)
def test_bad_names(name, cause):
    with pytest.raises(mp.InputError, match=cause):
        mp.load(name)
