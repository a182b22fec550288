"""Octave's text files, which its `save` writes by default. Nothing here communicates."""

import re
from functools import partial

import numpy as np

from mpiprobe.io import records
from mpiprobe.io.entries import Entries
from mpiprobe.io.formats import graphs
from mpiprobe.io.formats.variables import Candidate, choose
from mpiprobe.io.source import Reading, Source, show

VARIABLE = re.compile(rb"(?im)^# name: (.*)\n\s*# type: (?:global )?(.*)\n((?:\s*# (?!name:).*\n)*)")
_TYPE = re.compile(rb"(sparse )?(?:float |bool |u?int\d+ )?(complex )?(diagonal )?matrix")


def _shape(facts: bytes) -> tuple[int, int] | None:
    found = re.search(rb"(?i)# rows: (\d{1,18})\s+# columns: (\d{1,18})\s", facts)
    return (int(found[1]), int(found[2])) if found else None


def _matrix(source: Source, text: bytes, found: re.Match[bytes], end: int, shape: tuple[int, int]) -> Entries:
    kind, top = _TYPE.fullmatch(found[2].strip().lower()), text.count(b"\n", 0, found.end())
    name, body = show(found[1]), text[found.end() : end] + b"\n"
    declared = re.search(rb"(?i)# nnz: (\d{1,18})\s", found[3])
    if kind is None or (kind[1] and declared is None):
        raise source.error(f"{name} is a {show(found[2])}, which is not read; save sparse(A) with -v7", top)
    sparse, parts, diagonal = bool(kind[1]), 2 if kind[2] else 1, bool(kind[3])
    count = int(declared[1]) if sparse and declared else min(shape) if diagonal else shape[0]
    each = 1 if sparse or diagonal else shape[1]
    if not 0 < each <= len(body):
        raise source.error(f"{name} is empty or cut off", top)
    try:
        indices, reals, _ = records.parse(
            re.sub(rb"[(,)]", b" ", body) if kind[2] else body, 2 * sparse, each * parts
        )
    except records.BadLine as bad:
        raise source.error(bad.cause, top + bad.line + 1) from None
    if len(reals) != count:
        raise source.error(
            f"{name} has {len(reals):,} lines, not the {count:,} declared; is it cut off?", top
        )
    values = reals.view(complex if kind[2] else float)
    facts = {"precision": "single"} if b"float" in kind[0] else {}
    if not sparse and not diagonal:
        return Entries.of_matrix(source, values, **facts)
    row, column = indices if sparse else [np.arange(1, count + 1)] * 2
    for index, size in zip((row, column), shape, strict=True):
        graphs.require_nodes(source, [index], top + 1 + np.arange(count), size)
    return Entries(shape, row - 1, column - 1, values[:, 0].copy(), marks_symmetry=sparse, facts=facts)


def read(source: Source, reading: Reading) -> Entries:
    text = source.text(blowup=12)
    variables = list(VARIABLE.finditer(text))
    ends = [found.start() for found in variables[1:]] + [len(text)]
    candidates: list[Candidate] = [
        (found[1].decode("latin-1").strip(), shape, partial(_matrix, source, text, found, end, shape))
        for found, end in zip(variables, ends, strict=False)
        if found[2].strip().lower().endswith(b"matrix") and (shape := _shape(found[3]))
    ]
    return choose(source, candidates, None if source.member else reading.variable)
