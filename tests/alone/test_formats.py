"""Graph formats, old and foreign formats, and the type of PETSc's values."""

import io
import sys
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from loading import advised, outcome_of

from mpiprobe.io.formats import scalars

# A path of three nodes with the weights 2 and 3, and an isolated fourth node.
WEIGHED = np.array([[0, 2, 0, 0], [2, 0, 3, 0], [0, 3, 0, 0], [0, 0, 0, 0]])
PLAIN, ARCS = np.sign(WEIGHED), np.triu(WEIGHED)
METIS = "% a path\n4 2 1\n2 2\n1 2 3 3\n% the third\n2 3\n\n"
DIMACS = "c a path\np edge 4 2\ne 1 2\ne 3 2\n"
PAJEK = '*Network path\n*Vertices 4\n1 "Bad Tölz"\n2 b 0.1 0.2\n3 c\n4 d\n*Edges\n1 2 2 c Blue\n3 2 3\n'
GML = (
    'Creator "a program"\ngraph [\n'
    + "".join(f' node [ id {k} label "{name}" ]\n' for k, name in enumerate(["Bad Tölz", "b", "c", "d"]))
    + " edge [ source 0 target 1 value 2e0 ]\n edge [ source 1 target 2 value 3 ]\n]\n"
)
GRAPHML = (
    '<?xml version="1.0"?>\n<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    '<key id="w" for="edge" attr.name="weight" attr.type="double"><default>2</default></key>\n'
    '<graph edgedefault="undirected">\n<node id="Bad Tölz"/><node id="b"/><node id="c"/><node id="d"/>\n'
    '<edge source="Bad Tölz" target="b"/>\n<edge source="b" target="c"><data key="w">3</data></edge>\n'
    "</graph></graphml>\n"
)
OCTAVE = (
    "# Created by Octave\n# name: n\n# type: scalar\n4\n\n\n"
    "# name: A\n# type: sparse matrix\n# nnz: 4\n# rows: 4\n# columns: 4\n2 1 2\n1 2 2\n3 2 3\n2 3 3\n\n\n"
    "# name: b\n# type: matrix\n# rows: 2\n# columns: 1\n 1\n 2\n"
)
ADJACENCY = "#script.py\n# GMT Mon Jan  5 10:00:00 2026\n# \n"
TEXTS = [
    (METIS, WEIGHED),
    ("4 2\n2\n1 3\n2\n\n", PLAIN),
    ("4 2 011 2\n7 7 2 2\n7 7 1 2 3 3\n7 7 2 3\n7 7\n", WEIGHED),
    ("4 2 010 0\n7 2\n7 1 3\n7 2\n7\n", PLAIN),
    (DIMACS, PLAIN),
    ("p sp 4 2\na 1 2 2\na 2 3 3\n", ARCS),
    (PAJEK, WEIGHED),
    (PAJEK.replace("*Edges", "*Arcs").replace("3 2 3", "2 3 3"), ARCS),
    ("*Vertices 4\n*Arcs\n*Edgeslist\n2 1 3\n", PLAIN),
    ("*Vertices 4\n*Matrix\n0 2 0 0\n2 0 3 0\n0 3 0 0\n0 0 0 0\n", WEIGHED),
    ("*Vertices 4 1\n*Matrix\n2 0 3\n", WEIGHED[[1, 0, 3, 2]][:, [1, 0, 3, 2]]),
    ("*Vertices 4 2\n*Matrix\n0 2 0 0\n2 0 3 0\n0 3 0 0\n0 0 0 0\n", WEIGHED),
    (GML, WEIGHED),
    (GML.replace("graph [", "graph [ directed 1"), ARCS),
    (GRAPHML, WEIGHED),
    (GRAPHML.replace('"undirected"', '"directed"'), ARCS),
    (GRAPHML.replace('for="edge"', 'for="all"'), WEIGHED),
    (GRAPHML.replace('for="edge"', ""), WEIGHED),
    (GRAPHML.replace("double", "string").replace(">3<", '>"3"<'), WEIGHED),
    (GRAPHML.replace(' xmlns="http://graphml.graphdrawing.org/xmlns"', ""), WEIGHED),
    (GML.replace("\n", " "), WEIGHED),
    (OCTAVE, WEIGHED),
    ("1 4 towns key\n1 2 2\n2 1 2\n2 3 3\n3 2 3\n", WEIGHED),
    ("4\nBad_Tölz 1\nb\nb 2\nBad_Tölz c\nc 1\nb\nd 0\n\n", PLAIN),
    ("A\n 3 1 1 1\nRSA 4 4 2 0\n(5I2) (2I2) (2E10.2)\n 1 2 3 3 3\n 2 3\n  0.20E 01  0.30E 01\n", WEIGHED),
    (",a,b,c,d\na,0,2,0,0\nb,2,0,3,0\nc,0,3,0,0\nd,0,0,0,0\n", WEIGHED),
]


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "<x/>")
    return buffer.getvalue()


def matlab4(matrix):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, {"A": matrix}, format="4")
    return buffer.getvalue()


def as_petsc(matrix, values=None):
    """With every entry that the matrix stores, zeros too."""
    csr = sp.csr_matrix(matrix)
    integers = np.r_[1211216, csr.shape, csr.nnz, np.diff(csr.indptr), csr.indices]
    return integers.astype(">i4").tobytes() + (values or csr.data.astype(">f8").tobytes())


def as_quadruples(values):
    """A double has 11 bits of exponent and 52 of fraction, and a quadruple 15 and 112."""
    words = np.asarray(values, float).view(np.uint64).tolist()
    return b"".join(
        ((word >> 63 << 127) + ((word % 2**63 + ((16383 - 1023) << 52)) << 60)).to_bytes(16, "big")
        for word in words
    )


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_each_format(tmp_path, encoding, end):
    for text, truth in TEXTS:
        found = outcome_of(tmp_path, text.replace("\n", end).encode(encoding))
        assert found.is_near(truth) and not found.said, (text, found.said)
        assert "Tölz" not in text or found.labels[0].endswith("Tölz")


def test_matlab_4(tmp_path):
    for form in (sp.csc_matrix, np.array):
        assert outcome_of(tmp_path, matlab4(form(1.0 * WEIGHED))).is_near(WEIGHED)


def test_scipy_is_told_which_sparse_type_to_load(tmp_path, monkeypatch):
    loadmat = scipy.io.loadmat

    def as_in_scipy_1_18(stream, *, spmatrix=None, **options):
        if spmatrix is None:
            warnings.warn("the default will change", DeprecationWarning, stacklevel=2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return {"A": sp.csc_array(loadmat(stream, **options)["A"])}

    def as_in_scipy_1_14(stream, variable_names=None):
        return as_in_scipy_1_18(stream, spmatrix=True, variable_names=variable_names)

    for version in (loadmat, as_in_scipy_1_18, as_in_scipy_1_14):
        monkeypatch.setattr(scipy.io, "loadmat", version)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert outcome_of(tmp_path, matlab4(sp.csc_matrix(1.0 * WEIGHED))).is_near(WEIGHED)


def as_networks(n, edges, default=False):
    """Pajek, GML and GraphML for edges (tail, head, is_arc, weight or None), with `default` as direction."""
    pajek = f"*Vertices {n}\n"
    gml = f"graph [ directed {default:d}\n" + "".join(f"node [ id {k} ]\n" for k in range(n))
    graphml = (
        '<graphml><key id="w" attr.name="weight" attr.type="double"/>'
        '<key id="k" attr.name="key" attr.type="string"/>'
        f'<graph edgedefault="{"un" * (not default)}directed">'
    ) + "".join(f'<node id="{k}"/>' for k in range(n))
    for tail, head, is_arc, weight in edges:
        pajek += f"*{'Arcs' if is_arc else 'Edges'}\n{tail + 1} {head + 1} {weight or ''}\n"
        gml += f"edge [ source {tail} target {head} " + f"directed {is_arc:d} " * (is_arc != default)
        gml += f"weight {weight} " * bool(weight) + "]\n"
        graphml += f'<edge id="e" source="{tail}" target="{head}"'
        graphml += f' directed="{str(is_arc).lower()}"' * (is_arc != default) + '><data key="k">same</data>'
        graphml += f'<data key="w">{weight}</data>' * bool(weight) + "</edge>"
    return pajek, gml + "]\n", graphml + "</graph></graphml>"


@pytest.mark.parametrize("share_of_arcs", [0, 0.5, 1])
@pytest.mark.parametrize("share_of_weights", [0, 0.3])
def test_parallel_edges_of_either_direction_add_up(tmp_path, share_of_arcs, share_of_weights):
    rng, truth, edges = np.random.default_rng(0), np.zeros((5, 5)), []
    for tail, head in rng.integers(4, size=(25, 2)).tolist():
        is_arc, weight = rng.random() < share_of_arcs, 2.5 if rng.random() < share_of_weights else None
        edges.append((tail, head, is_arc, weight))
        for entry in {(tail, head)} if is_arc else {(tail, head), (head, tail)}:
            truth[entry] += weight or 1
    for text in (*as_networks(5, edges), *as_networks(5, edges, default=True)):
        found = outcome_of(tmp_path, text)
        assert found.is_near(truth) and not found.said, (text, found)
        assert outcome_of(tmp_path, text, columns="source,target,weight").is_near(truth)
        assert outcome_of(tmp_path, text, columns="source,target").is_near(np.sign(truth))


def test_doubts_about_parallel_edges(tmp_path):
    both_ways = [(0, 1), (1, 0), (1, 2), (2, 1)]
    for text in as_networks(4, [(*ends, False, None) for ends in both_ways]):
        found = outcome_of(tmp_path, text)
        once, twice = (outcome_of(tmp_path, text, **options) for options in advised(found.said))
        assert found.is_near(2 * PLAIN) and once.is_near(PLAIN) and twice.is_near(2 * PLAIN)
        assert not once.said and not twice.said
    for text in as_networks(4, [(*ends, True, None) for ends in [*both_ways, (0, 1), (2, 1), (2, 1)]]):
        assert outcome_of(tmp_path, text, symmetry="symmetric").is_near(WEIGHED)
    text = as_networks(2, [(0, 1, False, 7)] * 3)[1].replace("weight", "length")
    found = outcome_of(tmp_path, text)
    *_, confirmed = advised(found.said)
    assert found.is_near([[0, 3], [3, 0]]) and outcome_of(tmp_path, text, **confirmed).is_near(found.matrix)


@pytest.mark.parametrize(
    ("layout", "line", "diagonal", "note"),
    [
        ("(2F8.2)", "     125    -300", [1.25, -3], ""),
        ("(2F3.1)", "125300", [12.5, 30], ""),
        ("(2(1X,F4.1))", "  125  300", [12.5, 30], ""),
        ("(2F8.0)", "     125    -300", [125, -300], ""),
        ("(2I8.3)", "     125    -300", [125, -300], ""),
        ("(2P2F8.2)", "  125.00 -300.00", [1.25, -3], ""),
        ("(-1P,2F8.2)", "     125    -300", [12.5, -30], ""),
        ("(1P,2E8.2)", " 1.25E+0 -3.0+01", [1.25, -30], ""),
        ("(2E8.2)", " 1.25E+0       0", [1.25, 0], ""),
        ("(2F8.2)", "    1.25       3", [1.25, 0.03], "makes 0.03 of '3'"),
        ("(2E8.2)", "  125E+1   3D-01", [12.5, 0.003], "as in Fortran"),
        ("(1P,2E8.2)", "    12.5  3.0E+0", [1.25, 3], "makes 1.25 of '12.5'"),
        ("(2(1PG8.2))", "    12.5     300", [1.25, 0.3], "as in Fortran"),
        ("(2E20.12)", "125 -300", [125, -300], "taken as written"),
    ],
)
def test_values_as_fortran_reads_them(tmp_path, layout, line, diagonal, note):
    found = outcome_of(tmp_path, f"A\n 3 1 1 1\nRUA 2 2 2 0\n(3I2) (2I2) {layout}\n 1 2 3\n 1 2\n{line}\n")
    assert found.is_near(np.diag(diagonal)) and note in found.said and bool(found.said) == bool(note)
    found = outcome_of(tmp_path, f"A\n 3 1 1 1\nCUA 1 1 1 0\n(2I2) (1I2) {layout}\n 1 2\n 1\n{line}\n")
    assert found.is_near([[complex(*diagonal)]])


def overflowed(content):
    return content[:12] + b"\x7f\xff\xff\xff" + content[16:]


def test_row_lengths_decide_where_the_count_overflowed(tmp_path):
    assert outcome_of(tmp_path, overflowed(as_petsc(WEIGHED))).is_near(WEIGHED)
    for end in (22, -3):
        assert "cut off" in outcome_of(tmp_path, overflowed(as_petsc(WEIGHED))[:end]).said


def test_options_for_graphs(tmp_path):
    for text in (METIS, PAJEK, GML, GRAPHML):
        assert outcome_of(tmp_path, text, columns="source,target").is_near(PLAIN)
    assert outcome_of(tmp_path, "p sp 4 2\na 1 2 2\na 2 3 3\n", symmetry="symmetric").is_near(WEIGHED)
    other = GML.replace("value", "length")
    found = outcome_of(tmp_path, other)
    assert found.is_near(PLAIN)
    assert outcome_of(tmp_path, other, **next(advised(found.said))).is_near(WEIGHED)


def test_doubts_about_weights_are_noted(tmp_path):
    twice = outcome_of(tmp_path, PAJEK + "2 1 2\n2 3 3\n")
    assert twice.is_near(2 * WEIGHED) and "listed twice" in twice.said
    assert not outcome_of(tmp_path, PAJEK + "2 1 2\n2 3 3\n", **next(advised(twice.said))).said
    as_text = GRAPHML.replace("weight", "label").replace("double", "string")
    assert outcome_of(tmp_path, as_text, **next(advised(outcome_of(tmp_path, as_text).said))).is_near(WEIGHED)
    merged = outcome_of(tmp_path, '*Vertices 4\n*Edges :1 "a"\n1 2 2\n*Edges :2 "b"\n2 3 3\n')
    assert merged.is_near(WEIGHED) and "relations" in merged.said
    first = outcome_of(tmp_path, as_petsc(WEIGHED) + as_petsc(PLAIN))
    assert first.is_near(WEIGHED) and "several matrices" in first.said


def test_edges_below_comments_are_not_lgl(tmp_path):
    assert outcome_of(tmp_path, "# 1\n1 2\n# 2\n2 3\n").is_near(PLAIN[:3, :3])


def test_a_ring_in_metis_looks_like_edges(tmp_path):
    found = outcome_of(tmp_path, "5 5\n2 5\n1 3\n2 4\n3 5\n1 4\n")
    assert found.is_near(np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0))
    assert "--format edges" in found.said
    assert outcome_of(tmp_path, "1 0\n").is_near([[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("4 3\n2\n1 3\n2\n4 4 4 4\n1\n", "METIS graph of 4 nodes and 3 edges"),
        ("4 3\n2 3 4\n1\n1 2\n\n", "line 2: node 1 of this METIS graph lists 4, which does not list it"),
        (DIMACS.replace("4 2", "4 3"), "declares 3 edges and lists 2"),
        (DIMACS.replace("3 2", "5 2"), "line 4: the node 5 is out of the range"),
        ("p cnf 3 1\n1 -2 0\n", "'cnf' is not a graph"),
        (PAJEK.replace("3 2 3", "3 2 nan"), "line 9: the value 'nan'"),
        (PAJEK.partition("*Edges")[0], "cut off"),
        ("*Vertices 5 2\n*Matrix\n1 1 0\n0 1\n", "5 entries, not 2 x 3"),
        (GRAPHML.replace('target="c"', 'target="c" directed="both"'), "neither true nor false"),
        (GML[:-9], "cut off"),
        (GRAPHML[:-9], "cut off"),
        (GRAPHML.replace("<graphml", '<!DOCTYPE g [<!ENTITY a "b">]><graphml'), "XML entities"),
        (OCTAVE.replace("2 3 3\n", ""), "3 lines, not the 4 declared"),
        (OCTAVE + OCTAVE.replace("name: A", "name: B"), "--variable: A (4 x 4)"),
        (zipped("[Content_Types].xml", "xl/workbook.xml"), "Excel workbook (.xlsx); save the sheet"),
        (b"PAR1\x15\x04", "Parquet file; convert it with pandas.read_parquet"),
        (b"HDF5-based Julia Data Format, version 0.1.1\0", "JLD2"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"\x28\xb5\x2f\xfd\0", "unzstd"),
        ("   (1,1)       4.5000\n   (2,1)      -1.2500\n", "as MATLAB or SciPy displays it"),
        ("/* by igraph */\ngraph {\n 0 -- 1;\n}\n", "Graphviz"),
        ("# ash\nelm 2\nfir 3\n# elm\nfir 4\n", "LGL graph"),
        (ADJACENCY + "0 1\n1 2\n2\n", "read_adjlist"),
        (ADJACENCY + "0 1\n1 {}\n1 0\n", "read_multiline_adjlist"),
        (GRAPHML.replace('target="c"', 'target="e"'), "ends at 'e', which is not a node"),
        ("digraph G {\n a -> b\n}\n", "Graphviz"),
        ('{"directed": false, "nodes": [], "links": []}', "graph in JSON"),
    ],
)
def test_refusals(tmp_path, content, cause):
    found = outcome_of(tmp_path, content)
    assert found.matrix is None and cause in found.said and str(tmp_path / "file") in found.said


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [
        ("networkx", GML, "graphs"),
        ("networkx", GRAPHML, "graphs"),
        ("rdata.parser", b"RDX3\nX\n\0\0\0\3", "r"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"mpiprobe[{extra}]" in outcome_of(tmp_path, content).said


def test_doubles_of_scaled_stencils_are_doubles():
    for n in range(3, 30_000, 61):
        for h in (1 / (n + 1), np.pi / n):
            for values in ([2 / h**2, -1 / h**2], [4 / h**2 + 1, -1 / h**2], [2 * h / 3, h / 6]):
                assert scalars.likeliest(np.array(values, ">f8").tobytes(), 8)[0] == "real64", values


@pytest.mark.parametrize("seed", range(3))
def test_a_type_of_value_is_right_or_in_doubt(seed):
    rng = np.random.default_rng(seed)
    for count, digits in [(2, 1), (3, 17), (8, 0), (40, 2), (40, 17)] * 8:
        real, imaginary = np.round(rng.uniform(1, 9, (2, count)) * rng.choice([-1, 1], (2, count)), digits)
        pairs = real + 1j * imaginary
        for name, raw in (
            ("real64", real.astype(">f8").tobytes()),
            ("complex64", pairs.astype(">c8").tobytes()),
            ("complex64", (1e9 * real + 0.001j).astype(">c8").tobytes()),
            ("complex128", pairs.astype(">c16").tobytes()),
            ("complex128", real.astype(">c16").tobytes()),
            ("real128", as_quadruples(real)),
        ):
            likeliest, other = scalars.likeliest(raw, scalars.SIZES[name])
            is_written_here = name in ("real64", "complex128")
            assert likeliest == name or (other == name and not is_written_here), (name, pairs)


def test_the_type_of_value_can_be_given(tmp_path):
    data = sp.csr_matrix(WEIGHED).data / 7
    for name, raw in (("real128", as_quadruples(data)), ("complex128", data.astype(">c16").tobytes())):
        found = outcome_of(tmp_path, as_petsc(WEIGHED, raw), format=f"petsc-{name}")
        assert found.is_near(WEIGHED / 7) and not found.said
    assert "8 bytes each" in outcome_of(tmp_path, as_petsc(WEIGHED), format="petsc-real128").said


def test_fuzzing_finds_only_clean_refusals(tmp_path, seed=0, trials=700):
    rng, refused = np.random.default_rng(seed), 0
    samples = [text.encode() for text, _ in TEXTS] + [as_petsc(ARCS), matlab4(sp.csc_matrix(1.0 * WEIGHED))]
    samples += [b'"","V1","V2"\n"1","a","b"\n"2","b","c"\n', b"id;from;to;cost\n1;1;2;0,5\n2;2;4;1,5\n"]
    scraps = [b"", b"9" * 19, b"9" * 400, b"77", b"nan", b"1e999", "²".encode(), "٣".encode()]
    scraps += [bytes([code]) for code in b' \n\t\r\0\xff\x0c\x1c-0e,;|"#%.(){[]<*']
    choices = [
        {"header": True},
        {"header": False},
        {"columns": "2,1"},
        {"comments": False},
        {"index_base": 1},
    ]
    choices += [
        {"format": name} for name in ("dense", "edges", "triplets", "metis", "pajek", "octave", "gwt")
    ]
    for _ in range(trials):
        content = bytearray(samples[rng.integers(len(samples))])
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(content) + 1)
            content[at : at + rng.choice([0, 1, 1, 2, 9, 200])] = scraps[rng.integers(len(scraps))]
        options = choices[rng.integers(len(choices))] if rng.random() < 0.3 else {}
        found = outcome_of(tmp_path, bytes(content), **options)
        if found.matrix is None:
            refused += 1
            assert "\n" not in found.said and str(tmp_path / "file") in found.said
        else:
            assert np.isfinite(found.matrix).all()
    assert 0.3 * trials < refused < 0.95 * trials
