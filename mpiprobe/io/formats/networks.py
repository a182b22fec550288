"""GML and GraphML, which NetworkX parses. Nothing here communicates."""

import re
import warnings
from collections.abc import Mapping
from itertools import chain
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.io import records
from mpiprobe.io.entries import Entries
from mpiprobe.io.formats import graphs
from mpiprobe.io.formats.cells import is_number
from mpiprobe.io.formats.columns import SPARE_NAME
from mpiprobe.io.formats.libraries import extra, library_reader
from mpiprobe.io.labels import as_labels, decode
from mpiprobe.io.source import Reading, Source, show

GML = re.compile(
    rb"(?i)(?:\s*(?:#.*\n|(?:creator|version|comment)[ \t]+\S.*\n))*(?:\s*creator +\"[^\"]*\")?\s*graph\s*\["
)
GRAPHML = re.compile(rb"<(\w+:)?graphml\b")
BYTES_A_BYTE = 40  # of NetworkX's dictionaries, and of the tree of an XML file
# NetworkX would take 1e-05, as igraph writes it, for the number 1 and an attribute e.
_BARE_EXPONENT = re.compile(r'("[^"]*")|(?<=\s)([-+]?[0-9]+)(?=[eE][-+]?[0-9]+\b)')
_GML_GRAPH = re.compile(r'(?m)(^|")\s*graph\s*\[')
_XML_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}

Edge = tuple[Any, Any, dict[str, Any], bool]  # the two nodes, the attributes, and whether it has a direction


def _labels(graph: Any) -> Array:
    """The nodes' names where all have their own, and otherwise their ids."""
    for key in ("name", "label"):
        found = list(map(methodcaller("get", key), graph.nodes.values()))
        if None not in found and len(set(names := list(map(str, found)))) == len(names):
            return as_labels(names)
    return as_labels(list(map(str, graph)))


def _weight_name(
    source: Source,
    reading: Reading,
    attributes: tuple[dict[str, Any], ...],
    default: Mapping[str, Any],
    has_parallels: bool,
) -> str | None:
    names = sorted(set(map(str, chain(default, chain.from_iterable(attributes)))))
    if reading.columns is not None:
        is_listed = "weight" in map(str.lower, names)  # if not, every edge has the weight 1
        return graphs.asked_weight(source, reading, names if is_listed else [*names, "weight"])
    for wanted in ("weight", "value"):  # Newman's files have the second
        if found := [name for name in names if name.lower() == wanted]:
            return found[0]
    for name in names:
        given = map(methodcaller("get", name), attributes)
        # Some converters turn numbers into text, and call a weight the edge's label.
        may_weigh = name == "label" or not SPARE_NAME.fullmatch(name.lower())
        if may_weigh and any(map(is_number, map(str, given))):
            source.note(
                f"the edges' attribute {show(name)} is not used; give --columns source,target,{name} if it "
                f"holds weights, or --columns source,target{',weight' * has_parallels} to confirm"
            )
            break
    return None


def _entries(source: Source, reading: Reading, graph: Any, edges: list[Edge]) -> Entries:
    """`graph` has the nodes and the defaults."""
    if not len(graph):
        raise source.error("the graph has no nodes")
    tails, heads, attributes, directions = zip(*edges, strict=True) if edges else ((), (), (), ())
    places = dict(zip(graph, range(len(graph)), strict=True))
    try:
        tail, head = (np.fromiter(map(places.__getitem__, ends), np.int64) for ends in (tails, heads))
    except KeyError as missing:
        raise source.error(f"an edge ends at {show(str(missing.args[0]))}, which is not a node") from None
    is_arc = np.array(directions, bool)
    pairs = np.ravel_multi_index(
        [*np.where(is_arc, (tail, head), graphs.one_way(tail, head))], (len(graph),) * 2
    )
    default = graph.graph.get("edge_default", {})
    name = _weight_name(source, reading, attributes, default, len(np.unique(pairs)) < len(pairs))
    weights = None
    if name is not None:
        given = map(methodcaller("get", name, default.get(name, 1)), attributes)
        try:
            unquoted = map(methodcaller("strip", '"'), map(str, given))  # DOT's quotes outlast a conversion
            weights = records.column(list(map(str.encode, unquoted)), False)
        except records.BadLine as bad:
            pair = f"{show(str(tails[bad.line]))} and {show(str(heads[bad.line]))}"
            raise source.error(
                f"in the attribute {show(name)} of the edge between {pair}, {bad.cause}; --columns "
                "source,target drops the weights"
            ) from None
    return graphs.multigraph(source, reading, _labels(graph), (tail, head), weights, is_arc, name or "weight")


def read_gml(source: Source, reading: Reading) -> Entries:
    networkx = extra(source, "networkx", "GML", "graphs")
    text = decode(source.text(BYTES_A_BYTE)).encode("ascii", "xmlcharrefreplace").decode()
    if re.search(r"\s[-+]?[0-9]+[eE]", text):
        text = _BARE_EXPONENT.sub(lambda found: found[1] or f"{found[2]}.0", text)
    # Otherwise NetworkX refuses parallel edges, which other programs do not announce.
    text = re.sub(r"(?m)(?<!\S)multigraph\s+[01]\b", "", text, count=1)
    text = _GML_GRAPH.sub(r"\g<0> multigraph 1 ", text, count=1)
    with library_reader(source, "a GML file"):
        graph = networkx.parse_gml(text, label=None)
        default = graph.is_directed()
        # Gephi marks each edge of a mixed graph, and only a directed graph keeps the order of its ends.
        if not default and any(map(itemgetter(2), graph.edges(data="directed"))):
            graph = networkx.parse_gml(_GML_GRAPH.sub(r"\g<0> directed 1 ", text, count=1), label=None)
        edges = [(*ends, data, bool(data.pop("directed", default))) for *ends, data in graph.edges(data=True)]
        return _entries(source, reading, graph, edges)


def read_graphml(source: Source, reading: Reading) -> Entries:
    networkx = extra(source, "networkx", "GraphML", "graphs")
    text = decode(source.text(BYTES_A_BYTE))
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", text)  # its encoding no longer holds
    if "<!ENTITY" in text:
        raise source.error("it defines XML entities, which are not expanded; save it again without them")
    if len(re.findall(r"<(?:\w+:)?graph[\s>]", text)) > 1:
        raise source.error("it holds several graphs, or nested ones; save one flat graph alone")
    text = text.replace("<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">', 1)
    # NetworkX ignores the default of a key that is for all elements, as one is unless it says otherwise.
    text = re.sub(r"""(<key\b[^<>]*?)\sfor=["']all["']""", r"\1", text)
    text = re.sub(r"<key\b(?![^<>]*\sfor\s*=)", '<key for="edge"', text)
    edges: list[Edge] = []

    # NetworkX's own method refuses mixed directions, and merges parallel edges that share an id or a key.
    def add_edge(graph: Any, element: Any, keys: Any) -> None:
        said = element.get("directed")
        directed = graph.is_directed() if said is None else _XML_BOOLEANS.get(said.strip().lower())
        if directed is None:
            raise source.error(f"an edge has directed={show(said)}, which is neither true nor false")
        data = reader.decode_data_elements(keys, element)
        edges.append((element.get("source"), element.get("target"), data, directed))

    with library_reader(source, "a GraphML file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of ports, and of keys without a type
        reader = networkx.GraphMLReader(force_multigraph=True)
        reader.add_edge = add_edge
        if (graph := next(reader(string=text), None)) is None:
            raise source.error("it has no element <graph> in the namespace of GraphML")
        if not len(graph):  # some programs list only the edges
            graph.add_nodes_from(chain.from_iterable(map(itemgetter(0, 1), edges)))
        return _entries(source, reading, graph, edges)
