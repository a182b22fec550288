"""A report as lines for a person, from the command or from `str`. Nothing here communicates."""

import math
from collections.abc import Callable
from typing import Any

from mpiprobe.aliases import Json
from mpiprobe.units import show_bytes, show_seconds

_KINDS = {"confidence95": "95% confidence", "bound": "bound", "estimate": "estimate"}
_PRECONDITIONERS = {"diagonal": "diagonal scaling", "fsai": "FSAI"}
_NAMES = {
    "logdet": "log det A",
    "trace": "tr {}(A)",
    "diag": "2-norm of diag {}(A)",
    "approx": "Frobenius norm of {}(A)",
}


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _rounded(value: complex, error: float | None) -> str:
    """With two digits past the first uncertain one."""
    if isinstance(value, complex):
        sign = "-" if value.imag < 0 else "+"
        return f"{_rounded(value.real, error)} {sign} {_rounded(abs(value.imag), error)}i"
    digits = (
        12
        if not (value and error)
        else math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3
    )
    whole = len(f"{abs(value):.0f}") if abs(value) < 1e12 else 0
    return f"{value:.{min(max(digits, whole, 4), 16)}g}"


def _error(error: float) -> str:
    """Two digits, rounded up so that a bound stays one."""
    if error < 1e-300:
        return f"{error:.2g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit - 1e-9) * unit:{'.0f' if 10 <= error < 1e6 else '.2g'}}"


def with_error(value: float, error: float) -> str:
    return f"{_rounded(value, error)} +/- {_error(error)}"


def _value(command: str, report: Json) -> list[str]:
    error, name = report["error"], _NAMES[command].format(report["function"])
    imaginary = report.get("value_imag")
    value = _rounded(report["value"] if imaginary is None else complex(report["value"], imaginary), error)
    if error is None:
        return [f"{name} = {value}  (error unknown)"]
    size = math.hypot(report["value"], imaginary or 0)
    relative = f", {error / size:.1e} relative" if size > error else ""
    lines = [f"{name} = {value} +/- {_error(error)}  ({_KINDS[report['error_kind']]}{relative})"]
    if report["colors"]:
        first = "probing" if report["converged"] is None else "sampling"
        lines.append(
            f"  error    {first} {report['sampling_error']:.2g}, truncation {report['truncation_error']:.2g}"
        )
    if (each := report.get("entry_relative_error")) is not None:
        lines.append(f"  entries  95% of them have a relative error of at most {_error(each)}")
    return lines


def _table(rows: list[Json], columns: dict[str, Callable[[Any], str]]) -> list[str]:
    cells = [[name.replace("_bytes", "").replace("_", " ") for name in columns]]
    cells += [
        ["-" if row[name] is None else show(row[name]) for name, show in columns.items()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in cells]


def _plan(report: Json) -> list[str]:
    columns: dict[str, Callable[[Any], str]] = dict.fromkeys(
        ("distance", "coloring", "colors", "replicates", "steps", "matvecs"), str
    )
    columns |= {
        "bound": _error,
        "expected_error": _error,
        "group_size": str,
        "memory_bytes": show_bytes,
        "seconds": show_seconds,
    }
    lines = _table(report["rows"], columns)
    if any(row["bound_kind"] == "estimate" for row in report["rows"]):
        lines.append("the bounds rest on the decay given, and are estimates")
    lines.append(
        f"memory is for one of {_count(report['planned_ranks'], 'rank')}; times are forecasts of the "
        "probing alone"
    )
    if report["preconditioner"] == "cholesky":
        lines.append("the run would make an incomplete factor first")
    if report["recommended_distance"] == 0:
        lines.append("a farther coloring would gain nothing")
    elif report["recommended_distance"] is not None:
        lines.append(f"distance {report['recommended_distance']} should reach the accuracy soonest")
    if (direct := report["direct"]) is not None:
        size = "too much memory" if direct["memory_bytes"] is None else show_bytes(direct["memory_bytes"])
        sureness = "about" if direct["analyzed"] else "probably over"
        taken = f"{sureness} {show_seconds(direct['seconds'])} and {size}"
        lines.append(
            f"--method direct would take {taken} here{'' if direct['fits'] else ', and does not fit'}"
        )
        lines.append(f"--method {report['recommended_method']} looks the better one")
    return lines


def headline(command: str, report: Json) -> list[str]:
    if command in _NAMES:
        return _value(command, report)
    if command == "plan":
        return _plan(report)
    if command == "sweep":
        number = "{:.10g}".format
        columns: dict[str, Callable[[Any], str]] = {
            "t": number,
            "value": number,
            "error": _error,
            "derivative": number,
            "derivative_error": _error,
            "status": str,
        }
        return [*_table(report["rows"], columns), f"  errors   {_KINDS.get(report['error_kind'], 'unknown')}"]
    if command == "logdet_gradient":
        pairs = enumerate(zip(report["values"], report["errors"], strict=True))
        kind = _KINDS.get(report["error_kind"])
        return [
            f"tr(inv(A) dA[{k}]) = {_rounded(value, error)}"
            + (f" +/- {_error(error)}  ({kind})" if kind and error is not None else "  (error unknown)")
            for k, (value, error) in pairs
        ]
    if command == "fit":
        return [
            f"phi = {_rounded(report['phi'], report['phi_error'])} +/- {_error(report['phi_error'])}  "
            f"(standard error, from {_count(report['samples'], 'sample')}; "
            f"{'rounding' if report['method'] == 'direct' else 'probing'} adds "
            f"{report['probing_error'] or math.inf:.2g})"
        ]
    if command == "color":
        return [
            f"{_count(report['colors'], 'color')} at distance {report['distance']}  ({report['coloring']})"
        ]
    return []


def _matrix(report: Json) -> list[str]:
    """Only the command knows what was read."""
    read, n = report.get("input"), report["n"]
    kind = {True: ", Hermitian", False: ", not Hermitian", None: ""}[report.get("hermitian")]
    rows, columns = (read["rows"], read["columns"]) if read else (n, n)
    lines = [f"  matrix   {rows:,} x {columns:,}, {_count(report['nonzeros'], 'nonzero')}{kind}"]
    if read and read["format"] != "gallery":
        parts = [read["format"], f"{read['symmetry']} storage", read.get("detail")]
        parts += [None if read["index_base"] is None else f"indices from {read['index_base']}"]
        parts += [_count(read["duplicates"], "duplicate"), read["graph"] and f"as {read['graph']}"]
        lines.append(f"  read as  {', '.join(filter(None, parts))}")
    return lines


def _method(report: Json) -> list[str]:
    why = [f"  chosen   {report['method_reason']}"] if report.get("method_reason") else []
    if report.get("method") == "direct":
        return [f"  method   factored by {report['engine']}", *why]
    if report.get("steps") is None:
        return []
    colors = f"distance {report['distance']}, {_count(report['colors'], 'color')} ({report['coloring']})"
    parts = ["one color a row" if report["coloring"] == "exact" else colors]
    parts += [_count(report["replicates"], "replicate")] * (report["replicates"] > 1)
    parts += [f"{'' if report['converged'] is None else 'up to '}{_count(report['steps'], 'step')}"]
    if (preconditioner := report["preconditioner"]) not in (None, "none"):
        parts.append(f"with {_PRECONDITIONERS.get(preconditioner, preconditioner)}")
    work = f"{_count(report['matvecs'], 'product')} on {report['engine']}, {_count(report['ranks'], 'rank')}"
    return [f"  probing  {', '.join(parts)}", f"  work     {work} in groups of {report['group_size']}", *why]


def summary(command: str, report: Json) -> str:
    lines = headline(command, report) + _matrix(report) + _method(report)
    lines.append(
        f"  cost     {show_seconds(report['seconds']['total'])}, "
        f"{show_bytes(report['peak_memory_bytes'])} a rank"
    )
    if report.get("output") is not None:
        size = f", {_count(report['output_nonzeros'], 'nonzero')}" if command == "approx" else ""
        lines.append(f"  output   {report['output']}{size}")
    elif "output" in report and command in ("diag", "approx"):
        lines.append("  output   none; name a file with -o")
    return "\n".join(lines + [f"note: {note}" for note in report.get("notes", ())])
