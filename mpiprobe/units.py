"""Sizes and times as people write them."""

import re

from mpiprobe.errors import InputError


def parse_bytes(text: str, name: str) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]?)i?B?\s*", text, re.IGNORECASE)
    if not found:
        raise InputError(f"{name} must be a size such as 4G or 500M, not {text!r}")
    return float(found[1]) * 1024 ** " KMGT".index(found[2].upper() or " ")


def show_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def show_seconds(seconds: float) -> str:
    for limit, length, unit in ((120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds / 86400:.3g} days"
