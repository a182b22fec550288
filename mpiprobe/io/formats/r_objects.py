"""Parsing an R file with rdata, past the kinds of object that rdata lacks. Nothing here communicates."""

import importlib
from typing import Any

# An object begins with an integer of flags, whose last byte is its type.
TYPE_BITS = 0xFF
WEAK_REFERENCE, RAW, S4 = 23, 24, 25
PACKAGE, NAMESPACE, BASE_NAMESPACE, UNBOUND, GLOBAL_ENVIRONMENT = 248, 249, 250, 252, 253
# None of these can be a matrix, so a type that is stored alike stands in. An S4 object has only attributes.
STAND_INS = {
    RAW: S4,
    WEAK_REFERENCE: S4,
    PACKAGE: NAMESPACE,
    BASE_NAMESPACE: GLOBAL_ENVIRONMENT,
    UNBOUND: GLOBAL_ENVIRONMENT,
}
BYTECODE_TYPES = (2, 6, 21, 239, 240, 243, 244)  # within byte code, these have no flags of their own
PARSERS = {b"X": ("_xdr", "ParserXDR"), b"A": ("_ascii", "ParserASCII"), b"B": ("_binary", "ParserBinary")}


def _parse_with_stand_ins(library: Any, content: bytes, is_workspace: bool) -> Any:
    *_, encoding, body = content.split(b"\n", 1 + is_workspace)
    module, name = PARSERS[encoding.strip()]
    base: Any = getattr(importlib.import_module(f"{library.__name__}.{module}"), name)
    put_back: list[int] = []

    class Parser(base):  # type: ignore[misc]
        def parse_int(self) -> Any:
            return put_back.pop() if put_back else super().parse_int()

        def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: Any = None) -> Any:
            if info_int in BYTECODE_TYPES:
                return super().parse_R_object(references, repeats, info_int)
            references = [] if references is None else references
            flags = self.parse_int()
            kind = flags & TYPE_BITS
            if kind == RAW and name == "ParserASCII":
                self.file.read(3 * self.parse_int())  # each byte is a line of two digits
            elif kind == RAW:
                self.parse_string(self.parse_int())
            elif kind == WEAK_REFERENCE:
                references.append(None)  # later references count it
            put_back.append(flags - kind + STAND_INS.get(kind, kind))
            return super().parse_R_object(references, repeats, info_int)

    parser = Parser(memoryview(body), expand_altrep=True, altrep_constructor_dict=library.DEFAULT_ALTREP_MAP)
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed


def parse(library: Any, content: bytes, is_workspace: bool) -> Any:
    """Return the file's top object. `library` is the module rdata.parser."""
    try:
        return library.parse_data(content, extension=".rda" if is_workspace else ".rds").object
    except (NotImplementedError, ValueError):
        # This comes second because it relies on rdata's inner classes, which may change.
        return _parse_with_stand_ins(library, content, is_workspace).object
