"""Rutherford–Boeing and Harwell–Boeing files. SciPy's reader takes only real unsymmetric ones."""

import re
from dataclasses import dataclass

import numpy as np

from mpiprobe.aliases import Array
from mpiprobe.io import records
from mpiprobe.io.entries import Entries
from mpiprobe.io.source import Reading, Source, show

# The line with the type and the sizes, and the line with the Fortran formats.
SIZES = re.compile(rb"(?im)^[ \t]*([rcpiq])([suhzr])([ae])((?:[ \t]+\d{1,18}){3,4})[ \t]*\n\s*(\(.*)\n")
STORAGE = {b"s": "symmetric", b"h": "hermitian", b"z": "skew-symmetric"}
_SCALE_FACTOR = re.compile(rb"([-+]?\d{1,2})p,?")
_DESCRIPTOR = re.compile(
    rb"(?:(?P<groups>\d{1,3})\((?:(?P<gap>\d)x,?)?)?(?P<repeats>\d{0,3})"
    rb"(?P<letter>[idefg])[sn]?(?P<width>[1-9]\d?)(?:\.(?P<decimals>\d\d?))?"
)
_EXPONENT = re.compile(rb"[\d.][-+DEde]")


@dataclass(frozen=True)
class _Layout:
    """A Fortran format such as (1P,4E20.12), which has the scale factor 1 and 4 fields a line."""

    text: bytes
    scale: int
    fields: int
    letter: bytes
    width: int
    decimals: int


def _layout(source: Source, text: bytes, what: str) -> _Layout:
    packed = b"".join(text.lower().split())
    if (found := _DESCRIPTOR.search(_SCALE_FACTOR.sub(b"", packed))) is None:
        raise source.error(f"the Fortran format {show(text)} of the {what} is not supported")
    is_real, scale = found["letter"] != b"i", _SCALE_FACTOR.search(packed)
    return _Layout(
        text,
        scale=int(scale[1]) if scale and is_real else 0,
        fields=max(int(found["groups"] or 1) * int(found["repeats"] or 1), 1),
        letter=found["letter"],
        width=int(found["gap"] or 0) + int(found["width"]),
        decimals=int(found["decimals"] or 0) if is_real else 0,
    )


def _fields(lines: list[bytes], layout: _Layout, count: int) -> list[bytes] | None:
    """The fields that are not blank, or None if the lines have another shape than `layout` gives them."""
    length = layout.fields * layout.width
    if not 0 <= len(lines) * layout.fields - count < layout.fields:
        return None
    if max(map(len, map(bytes.rstrip, lines)), default=0) > max(length, 80):
        return None
    fields = np.array(lines, f"S{length}").view(f"S{layout.width}")
    return list(filter(None, map(bytes.strip, fields.tolist())))


def _as_fortran_reads(
    source: Source, lines: list[bytes], layout: _Layout, tokens: list[bytes], values: Array
) -> Array:
    """A value without a point ends in the format's decimals, and one without an exponent is scaled."""
    if not layout.scale and b"".join(tokens).count(b".") == len(tokens):
        return values
    has_point = np.char.find(tokens, b".") >= 0
    has_exponent = np.fromiter(map(bool, map(_EXPONENT.search, tokens)), bool, len(tokens))
    shifts = layout.decimals * ~has_point + layout.scale * ~has_exponent
    if not len(moved := np.flatnonzero((shifts != 0) & (values != 0))):
        return values
    with np.errstate(over="ignore"):
        scaled = values / 10.0 ** np.maximum(shifts, 0) * 10.0 ** np.maximum(-shifts, 0)
    example = f"the format {show(layout.text)} makes {scaled[moved[0]]:g} of {show(tokens[moved[0]])}"
    remedy = "write each value with a point and an exponent to leave no doubt"
    if _fields(lines, layout, len(tokens)) != tokens:
        source.note(f"{example}, but the values are not in its columns, and are taken as written; {remedy}")
        return values
    # Only under F is this a deliberate way to write. Otherwise the writer may not have known the rule.
    if layout.letter != b"f" or len(np.unique(shifts[values != 0])) > 1:
        source.note(f"the values are read as in Fortran, where {example}; {remedy}")
    return scaled


def _section(
    source: Source, lines: list[bytes], numbers: Array, layout: _Layout, count: int, what: str
) -> Array:
    """`count` numbers from these lines, which have these `numbers` in the file."""
    tokens = b" ".join(lines).split()
    if len(tokens) != count:  # fields may touch, with no blank between
        tokens = _fields(lines, layout, count) or tokens
    if len(tokens) != count:
        cause = f"there are {len(tokens):,} {what}, not the {count:,} declared; it is cut off or miscounted"
        raise source.error(cause, numbers[-1] if len(numbers) else None)
    try:
        values = records.column(tokens, what != "values", fortran=True)
    except records.BadLine as bad:
        raise source.error(bad.cause, numbers[min(bad.line // layout.fields, len(numbers) - 1)]) from None
    return _as_fortran_reads(source, lines, layout, tokens, values) if what == "values" and count else values


def read(source: Source, reading: Reading) -> Entries:
    """Not collective."""
    text = source.text(blowup=12)
    header = SIZES.search(text, 0, 2000)
    cards = header and text[: header.start()].rstrip().rpartition(b"\n")[2].split()
    if (
        not header
        or not cards
        or len(cards) not in (4, 5)
        or not all(re.fullmatch(rb"\d{1,18}", card) for card in cards)
    ):
        raise source.error("the header is not that of a Rutherford-Boeing file")
    line = text.count(b"\n", 0, header.start()) + 1
    field, symmetry, assembly = (letter.lower() for letter in header.groups()[:3])
    if assembly == b"e" or field == b"q":
        raise source.error(
            "it holds unassembled elements, or keeps its values elsewhere; neither is read", line
        )
    height, width, count = map(int, header[4].split()[:3])
    lengths = [int(card) for card in cards[1:]]
    layouts = re.findall(rb"\([^()]*(?:\([^()]*\))?[^()]*\)", header[5])
    sizes = [width + 1, count, count * (2 if field == b"c" else 1)][: 2 if field == b"p" else 3]
    if len(layouts) < len(sizes):
        raise source.error(f"expected {len(sizes)} Fortran formats, and found {show(header[5])}", line + 1)
    # Old compilers print a blank for the plus of an exponent.
    lines = re.sub(rb"(?<=[\d.][EeDd]) (?=\d)", b"+", text[header.end() :]).split(b"\n")
    filled = np.flatnonzero(np.fromiter(map(len, map(bytes.strip, lines)), int, len(lines)))
    filled = filled[int(len(lengths) > 3 and lengths[3] > 0) :]  # a header line for right-hand sides
    numbers, sections = filled + text.count(b"\n", 0, header.end()) + 1, []
    for size, length, layout, what in zip(
        sizes, lengths, layouts, ("pointers", "indices", "values"), strict=False
    ):
        chosen = list(map(lines.__getitem__, filled[:length].tolist()))
        sections.append(_section(source, chosen, numbers[:length], _layout(source, layout, what), size, what))
        filled, numbers = filled[length:], numbers[length:]
    pointers, indices = sections[:2]
    if pointers[0] != 1 or pointers[-1] != count + 1 or np.any(np.diff(pointers) < 0):
        raise source.error(f"the column pointers do not rise from 1 to {count + 1}")
    if count and not 1 <= indices.min() <= indices.max() <= height:
        raise source.error(
            f"the row index {indices[(indices < 1) | (indices > height)][0]} is out of the range 1 to "
            f"{height}"
        )
    value = np.ones(count) if field == b"p" else sections[2].view(complex if field == b"c" else float)
    column = np.repeat(np.arange(width), np.diff(pointers))
    return Entries(
        (height, width),
        indices - 1,
        column,
        value,
        STORAGE.get(symmetry, "general"),
        True,
        facts={"index_base": 1},
    )
