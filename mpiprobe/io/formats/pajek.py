"""Pajek's .net files. Nothing here communicates."""

import re
from dataclasses import dataclass

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.io.entries import Entries
from mpiprobe.io.formats import graphs, words
from mpiprobe.io.labels import as_labels, decode
from mpiprobe.io.source import Reading, Source, show

START = re.compile(rb"(?i)(?:[ \t]*(?:[%#].*|\*network.*)?\n)*[ \t]*\*vertices[ \t]+(\d{1,18})\b(.*)\n")
_SECTION = re.compile(rb"(?m)^[ \t]*\*(\w*).*\n")
_VERTEX = re.compile(r'(?m)^[ \t]*([0-9]{1,18})(?![^ \t\n])[ \t]*(?:"([^"\n]*)"|(\S*))')
# What Pajek's drawing parameters begin with, such as "c Blue"; a weight never does.
_PARAMETER = re.compile(rb"(?i)(?!(na|nan|inf|infinity)$)[a-z]")


@dataclass(frozen=True)
class _Links:
    """A weight that is not given is NaN."""

    tail: Array
    head: Array
    weights: Array
    directed: bool


def _labels(source: Source, text: bytes, n: int, top: int) -> Array:
    numbers, found = graphs.numbered_nodes(source, n), _VERTEX.findall(decode(text))
    lines = np.unique(words.lines_of_words(text)) + top + 1
    if len(found) != len(lines):
        raise source.error("each line below *Vertices must begin with the number of a node", top)
    if not found:
        return numbers
    ids, quoted, bare = zip(*found, strict=True)
    nodes, names = np.array(list(map(int, ids))), list(map(str.__add__, quoted, bare))
    graphs.require_nodes(source, [nodes], lines, n)
    if len(np.unique(nodes)) < len(nodes):
        raise source.error(
            "a node is listed twice below *Vertices; is the line *Edges or *Arcs missing?", top
        )
    if len(set(names) - {""}) < n:
        return numbers
    return as_labels(np.array(names, object)[np.argsort(nodes)].tolist())


def _links(source: Source, kind: bytes, text: bytes, n: int, first_mode: int, top: int) -> _Links:
    """`first_mode` counts the nodes of the first kind in a two-mode network, and is 0 in any other."""
    tokens, lines, places = words.split(text, top + 1)
    if kind == b"matrix":
        # A two-mode matrix has a row for each node of the first kind, and a column for each of the others.
        skipped = 0 if len(tokens) == n * n else first_mode
        height, width = skipped or n, n - skipped
        if len(tokens) != height * width:
            raise source.error(f"the matrix has {len(tokens):,} entries, not {height:,} x {width:,}", top)
        values = words.numbers(source, tokens, lines, False)
        at = np.flatnonzero(values)
        return _Links(at // width, skipped + at % width, values[at], not skipped)
    if kind not in (b"edges", b"arcs", b"edgeslist", b"arcslist"):
        raise source.error(
            f"the section {show(b'*' + kind)} is not part of one network; save the network alone as a .net "
            "file",
            top,
        )
    listing = kind.endswith(b"list")
    at = np.flatnonzero(places > 0 if listing else places == 1)
    if not listing and len(short := np.setdiff1d(lines, lines[at])):
        raise source.error("an edge needs two nodes", short[0])
    tail, head = (words.numbers(source, tokens[k], lines[k], True) for k in (at - places[at], at))
    graphs.require_nodes(source, [tail, head], lines[at], n)
    weights = np.full(len(at), np.nan)
    if not listing:
        third = np.flatnonzero(places == 2)
        third = third[~np.fromiter(map(bool, map(_PARAMETER.match, tokens[third])), bool, len(third))]
        weights[np.searchsorted(at, third - 1)] = words.numbers(source, tokens[third], lines[third], False)
    return _Links(tail - 1, head - 1, weights, kind.startswith(b"arcs"))


def read(source: Source, reading: Reading) -> Entries:
    text = re.sub(rb"(?m)^[ \t]*[%#].*", b"", source.text(blowup=40))
    if (start := START.match(text)) is None:
        raise source.error("a Pajek file begins with *Vertices and their number", 1)
    n, top = int(start[1]), text.count(b"\n", 0, start.end())
    second_number = re.match(rb"[ \t]+(\d{1,18})\b", start[2])
    first_mode = int(second_number[1]) if second_number and int(second_number[1]) < n else 0
    vertices, *sections = _SECTION.split(text[start.end() :])
    if not sections:
        raise source.error("it has no section *Edges, *Arcs or *Matrix; it is cut off, or is not a network")
    labels, parts = _labels(source, vertices, n, top), []
    top += vertices.count(b"\n") + 1
    for kind, body in zip(sections[::2], sections[1::2], strict=True):
        parts.append(_links(source, kind.lower(), body, n, first_mode, top))
        top += body.count(b"\n") + 1
    if len(set(re.findall(rb"(?m)^[ \t]*\*\w+[ \t]+:(\d+)", text))) > 1:
        source.note("its relations are merged into one graph; save one of them alone to leave the others out")
    pieces = [(part.tail, part.head, part.weights, np.full(len(part.tail), part.directed)) for part in parts]
    tail, head, weights, is_arc = map(np.concatenate, zip(*pieces, strict=True))
    is_weighted = reading.columns is not None or not np.isnan(weights).all()
    weighted = is_weighted and graphs.asked_weight(source, reading, ["weight"])
    given = np.nan_to_num(weights, nan=1.0) if weighted else None
    return graphs.multigraph(source, reading, labels, (tail, head), given, is_arc)
