"""A table is read rightly, or else a note or a refusal names an option that reads it rightly."""

import itertools
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import saving
from launching import has_r
from loading import advised, outcome, outcome_of

import mpiprobe as mp


def undirected(n, edges, weights=1):
    matrix = np.zeros((n, n))
    matrix[tuple(np.transpose(edges))] = weights
    return matrix + np.triu(matrix, 1).T


ENDS = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]
KITE, WEIGHED = undirected(5, ENDS), undirected(5, ENDS, [3, 1, 4, 1, 5])
WITH_GAP = np.insert(np.insert(KITE, 4, 0, 0), 4, 0, 1)
IDS, NAMES = [1, 2, 3, 4, 5], ["ash", "elm", "fir", "oak", "yew"]


def listed(form, nodes=IDS):
    rows = zip(ENDS, [3, 1, 4, 1, 5], itertools.count(1))
    return "".join(form.format(a=nodes[a], b=nodes[b], w=w, k=k) + "\n" for (a, b), w, k in rows)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ('"","V1","V2"\n' + listed('"{k}",{a},{b}'), KITE),
        (",0,1\n" + listed("{k},{a},{b}", NAMES), KITE),
        ("0,1\n" + listed("{a},{b}", NAMES), KITE),
        ("\tparent\tchild\n" + listed("{k}\t{a}\t{b}"), KITE),
        ("weight,id,to,from\n" + listed("{w},{k},{b},{a}"), WEIGHED),
        ("source,target,kind\n" + listed("{a},{b},friend"), KITE),
        ("source,target\n" + listed("{a},{b}", ["#" + name for name in NAMES]), KITE),
        (listed("(0, {a}) (0, {b}) {{}}"), KITE),
        (listed("{a} {b} {{'color': 'red', 'weight': {w}}}", range(5)), WEIGHED),
        ("% sym positive\n1 2 1 10\n2 1 1 20\n2 3 1 30\n", undirected(3, [(0, 1), (1, 2)], [2, 1])),
        ("# Nodes: 5 Edges: 5\n" + listed("{a} {b}", [1, 2, 3, 4, 90]), KITE),
        ("5 5\n" + listed("{a} {b} {w}"), WEIGHED),
        (",p,q\np,2,-1\nq,-1,3\n", [[2, -1], [-1, 3]]),
        (
            "0 1 {'weight': 2}\n1 2 {'weight': 3}\n2 3 {'weight': 1}\n",
            undirected(4, [(0, 1), (1, 2), (2, 3)], [2, 3, 1]),
        ),
        ("2.5 -1\n-1 3\n", [[2.5, -1], [-1, 3]]),
        (listed("{a} {b}", range(5)), KITE),
        (listed("node{a} node{b} {w}"), WEIGHED),
        (listed("node{a},node{b}", [3, 4, 1, 2, 5]), KITE[[2, 3, 0, 1, 4]][:, [2, 3, 0, 1, 4]]),
        (listed("{a},{b}\n{b},{a}", range(5)), KITE),
        ("0,1,2\n1,0,2.0\n0,0,4.0\n1,1,5.0\n", [[4, 2], [2, 5]]),
        ('"row" "col"\n' + listed('"n{a}" {a} {b}'), KITE),
        (",0.5,1.5,2.5\n0.5,4,1,0\n1.5,1,4,1\n2.5,0,1,4\n", [[4, 1, 0], [1, 4, 1], [0, 1, 4]]),
        ("(2+0j) (0+1j)\n(0-1j) (3+0j)\n", [[2, 1j], [-1j, 3]]),
    ],
)
def test_what_is_certain_is_read_without_a_word(tmp_path, text, truth):
    found = outcome_of(tmp_path, text)
    assert found.is_near(truth) and not found.said


@pytest.mark.parametrize(
    ("text", "meanings"),
    [
        ("source,target,year\n" + listed("{a},{b},{w}"), [KITE, WEIGHED]),
        ("source,target,rank\n" + listed("{a},{b},{w}"), [KITE, WEIGHED]),
        ("source,target,cost,flow\n" + listed("{a},{b},{w},{k}"), [KITE, WEIGHED]),
        (listed("{k} {a} {b}", [4, 5, 6, 7, 8]), [KITE]),
        (listed("{a} {b} 199{w}"), [KITE, WEIGHED + 1990 * KITE]),
        (listed("{a} {b}", [1, 2, 3, 4, 6]), [KITE, WITH_GAP]),
        ("i,j\n" + listed("{a},{b}", [1, 2, 3, 4, 6]), [KITE, WITH_GAP]),
        ("bait\tprey\n" + listed("{a}\t{b}", NAMES), [KITE]),
        ("gene1\tgene2\n" + listed("{a}\t{b}", NAMES), [KITE]),
        ("0 1\n" + listed("{a} {b}"), [KITE, undirected(6, [(0, 1), *(np.array(ENDS) + 1)])]),
        ("node1,node2\nnode1,node3\nnode2,node3\n", [undirected(3, ENDS[:3]), undirected(3, ENDS[1:3])]),
        ("# a directed graph\n0 1 0\n0 0 1\n1 0 0\n", [[[0, 1, 0], [0, 0, 1], [1, 0, 0]]]),
        ("6 5\n" + listed("{a} {b}"), [np.pad(KITE, (0, 1))]),
        ("3 3 3\n1 1 2\n2 1 1\n3 3 4\n", [[[2, 1, 0], [1, 0, 0], [0, 0, 4]]]),
        ("#ash elm\nelm fir\n", [undirected(3, [(0, 1), (1, 2)]), undirected(2, [(0, 1)])]),
        ("4 1 0\n2 4 1\n0 1 4\n", [[[4, 1, 0], [2, 4, 1], [0, 1, 4]]]),
        ("1 2 0 0\n1 3 0 0\n2 3 0 0\n3 4 0 1\n", [[[1, 2, 0, 0], [1, 3, 0, 0], [2, 3, 0, 0], [3, 4, 0, 1]]]),
        ("-1 2\n2 3\n", [[[-1, 2], [2, 3]], undirected(3, [(0, 1), (1, 2)])]),
        ("4 1 0\n1 4 1\n0 1 4\n", [[[4, 1, 0], [1, 4, 1], [0, 1, 4]]]),
        (
            "%%MatrixMarket matrix coordinate pattern symmetric\n" + listed("{b} {a}", [1, 2, 3, 4, 6]),
            [WITH_GAP],
        ),
        ("%%MatrixMarket matrix coordinate real general\n1 1 2.5\n1 2 1\n2 2 3\n", [[[2.5, 1], [0, 3]]]),
    ],
)
def test_a_doubt_names_the_options_that_decide(tmp_path, text, meanings):
    said = outcome_of(tmp_path, text).said
    assert str(tmp_path / "file") in said
    results = [outcome(tmp_path / "file", **options) for options in advised(said)]
    for meaning in meanings:
        assert any(found.is_near(meaning) for found in results), said
    assert all(found.matrix is not None for found in results), said


CHAIN = [(0, 1), (1, 2), (2, 3), (3, 4)]
PAIR_AND_KITE = undirected(7, [(0, 1), *(np.array(ENDS) + 2)])


@pytest.mark.parametrize(
    ("text", "options", "truth"),
    [
        (listed("{a},{b}", range(5)), {}, KITE),
        ("0 1 2\n1 2 0.5\n2 3 3.0\n3 4 1.5\n", {}, undirected(5, CHAIN, [2, 0.5, 3, 1.5])),
        ("0,1,2\n1,2,0.5\n2,3,3.0\n3,4,1\n", {}, undirected(5, CHAIN, [2, 0.5, 3, 1])),
        ("0,1,2\n0,1,3\n1,2,1\n1,2,1\n", {}, undirected(3, CHAIN[:2], [5, 2])),
        ("5 4\n4 3\n3 2\n2 1\n5 1\n", {}, undirected(5, [*CHAIN, (0, 4)])),
        ("2 2 2\n1 1 5\n1 2 0\n", {"format": "triplets", "symmetry": "general"}, [[5, 0], [0, 2]]),
        ("A-1 B-7\n" + listed("{a} {b}", NAMES), {}, PAIR_AND_KITE),
        ("BRCA1 BRCA2\n" + listed("{a} {b}", ["CDK4", "KRAS", "MYC", "PTEN", "TP53"]), {}, PAIR_AND_KITE),
    ],
)
def test_a_first_line_is_data_unless_the_file_speaks_against_it(tmp_path, text, options, truth):
    found = outcome_of(tmp_path, text, **options)
    assert found.is_near(truth) and "line 1" in found.said and "--header yes" in found.said
    decided = outcome(tmp_path / "file", header=False, **options)
    assert decided.is_near(truth) and not decided.said


def test_a_doubt_is_a_warning_until_it_is_decided(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("from,to,year\n" + listed("{a},{b},{w}"))
    with pytest.warns(mp.InputWarning, match="'year' is not used") as caught:
        described = mp.load(path).getAttr("input")
    assert caught[0].filename == __file__
    assert (described["columns_used"], described["notes"]) == (["from", "to"], [str(caught[0].message)])
    for columns in ("from,to,YEAR", ["to", "from", 3], "1,2,3"):
        found = outcome(path, columns=columns)
        assert found.is_near(WEIGHED) and not found.said


def test_advice_for_a_second_file_says_where_it_applies(tmp_path):
    (tmp_path / "pattern").write_text("from,to,cost,flow\n1,2,3,4\n")
    with pytest.raises(mp.InputError, match=r"columns=.*mpiprobe\.load"):
        mp.approx(np.eye(2), "inv", pattern=tmp_path / "pattern")


def test_columns_follow_the_names_of_their_rows(tmp_path):
    found = outcome_of(tmp_path, ",q,p\np,-1,2\nq,3,-1\n")
    assert found.is_near([[2, -1], [-1, 3]]) and found.labels == ["p", "q"] and "another order" in found.said


def test_labels_that_may_be_one_are_pointed_out(tmp_path):
    assert "'Elm' and 'elm'" in outcome_of(tmp_path, "ash elm\nElm ash\n").said


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (",1,0,0\n1,4,1,0\n0,1,4,1\n0,0,1,4\n", {}, "line 1: a value is missing"),
        ("NaN,1,0,0\n1,4,1,0\n0,1,4,1\n0,0,1,4\n", {}, "line 1: the value 'NaN'"),
        ("1,2\n#REF!,3\n3,4\n", {}, "line 2: '#REF!' is the error of a formula"),
        ("1,2\nNA,3\n3,4\n", {}, "line 2: a node is missing"),
        ("0,1,2\n1,2,0.5\n2,3,3.0\n3,4,1.5\n", {}, "line 1: '0,1,2' could be the header"),
        ("0 1 2\n0 0 4\n0 1 1\n1 1 4\n", {}, "line 1: '0 1 2' could be the header"),
        ("4 6\n1 2\n1 3\n1 4\n2 3\n2 4\n3 4\n", {}, "line 1: this could be the numbers of nodes"),
        ("source,target\n", {}, "no entries below its header"),
        ("from,to\n1,2\n", {"columns": "from,too"}, "the columns are 'from, to'"),
        ("1,2\n", {"columns": "1,1"}, "two different columns"),
        ("1,2\n", {"header": "yes"}, "True, False or None"),
        ("p edge 2 1\ne 1 2\n", {"header": True}, "for a table only"),
    ],
)
def test_refusals(tmp_path, text, options, cause):
    found = outcome_of(tmp_path, text, **options)
    assert found.matrix is None and cause in found.said


@pytest.mark.parametrize("form", ["{a} {b}\n", "{a} 1\n{b}\n"])
def test_memory_follows_the_size_of_the_file(tmp_path, form):
    names = ["x" * 100_000, *(f"n{k}" for k in range(3000))]
    text = "".join(form.format(a=a, b=b) for a, b in zip(names, names[1:] + names[:1], strict=True))
    (tmp_path / "ring").write_text(f"{len(names)}\n" * form.count("1") + text)
    tracemalloc.start()
    try:
        labels = mp.load(tmp_path / "ring").getAttr("labels")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sorted(labels) == sorted(names)
    assert peak < 100 * len(text)


@pytest.mark.parametrize(
    ("n", "labels", "weights"),
    [
        (4, "from 0", "counts"),
        (6, "from 1", "none"),
        (5, "two words", "reals"),
    ],
)
def test_what_pandas_numpy_and_networkx_save(tmp_path, n, labels, weights):
    path, at_once = tmp_path / "file", []
    for how, save, truth in saving.ways(np.random.default_rng(n), n, labels, weights):
        save(path)
        found = outcome(path)
        at_once.append(found.is_near(truth))
        assert at_once[-1] or any(
            outcome(path, **options).is_near(truth) for options in advised(found.said)
        ), how
    assert np.mean(at_once) > 0.85


@pytest.mark.slow
def test_what_r_saves(tmp_path):
    if not has_r():
        pytest.skip("this needs R with Matrix and reticulate")
    script = Path(saving.__file__).with_suffix(".R")
    done = subprocess.run(["Rscript", script, tmp_path], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    paths = list(tmp_path.glob("?_*"))
    assert len(paths) > 100
    for path in paths:
        found = outcome(path)
        assert found.is_near(np.loadtxt(tmp_path / f"{path.name[0]}.truth")), (path.name, found.said)
        if "_named" in path.name and not path.name.endswith("_bare.txt"):
            assert found.labels[1:3] == ["Bob", "Cy Lee"], path.name
    assert "--variable: Q (7 x 7), W (7 x 7)" in outcome(tmp_path / "several.RData").said
    assert outcome(tmp_path / "several.RData", variable="W").is_near(np.loadtxt(tmp_path / "W.truth"))
    assert "write.csv" in outcome(tmp_path / "frame.rds").said
    assert "must be finite" in outcome(tmp_path / "missing.rds").said
