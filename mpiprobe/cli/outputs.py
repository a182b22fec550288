"""Where a command's results go: the names that are refused at once, and a delivery that loses nothing."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mpiprobe.aliases import Comm, Json
from mpiprobe.cli import plots, streams, text
from mpiprobe.errors import InputError
from mpiprobe.io import writing
from mpiprobe.io.atomic import replacing, require_writable
from mpiprobe.io.checkpoint import MANIFEST
from mpiprobe.parallel.collective import on_root
from mpiprobe.summary import summary

_ENDINGS = {
    "diag": writing.VECTOR_ENDINGS,
    "approx": writing.MATRIX_ENDINGS,
    "convert": writing.MATRIX_ENDINGS,
    "color": (".npy", ".csv"),
    "plan": (".csv", ".json"),
    "sweep": (".csv", ".json"),
}
_WRITE_THEIR_OWN = ("diag", "approx", "convert", "color")  # the others write and draw their report
_FILE_OPTIONS = ("pattern", "combinations", "samples", "nullspace", "constraints", "coloring")


def _is_one_file(first: str, second: str) -> bool:
    """By any path or link. A device or a pipe loses nothing by being written."""
    first = os.path.realpath(first)  # the name that is written, even where the system cannot follow a link
    return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)


@dataclass
class Outputs:
    """The files of -o and --plot, and what went wrong in writing them. Public methods are collective."""

    command: str
    comm: Comm
    file: str | None
    plot: str | None
    failures: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.plot == "":
            self.plot = f"{os.path.splitext(self.file or self.command)[0]}.png"

    def check(self, source: str, options: Json) -> None:
        """Refuse now what would fail after hours of work, or would destroy an input."""
        if self.file is not None and self.command in _ENDINGS:
            writing.ending(self.file, _ENDINGS[self.command])
        if self.plot is not None:
            writing.ending(self.plot, plots.ENDINGS)
            on_root(self.comm, plots.require_matplotlib)
        on_root(self.comm, partial(self._require_free, source, options))

    def _require_free(self, source: str, options: Json) -> None:
        inputs = {"the matrix": source}
        inputs |= {f"the file of --{name}": options[name] for name in _FILE_OPTIONS if name in options}
        taken = {}
        if "checkpoint" in options:
            taken["the checkpoint"] = os.path.join(options["checkpoint"], MANIFEST)
            taken["the checkpoint directory"] = options["checkpoint"]
        for flag, path in (("-o", self.file), ("--plot", self.plot)):
            if path is None:
                continue
            for role, other in (inputs | taken).items():
                is_planned = role in taken and os.path.realpath(path) == os.path.realpath(other)
                if is_planned or _is_one_file(path, other):
                    raise InputError(f"{flag} {path} would overwrite {role}, {other}; name another file")
            require_writable(path)
            taken[f"the file of {flag}"] = path

    def _attempt(self, step: Callable[[], object]) -> bool:
        try:
            step()
        except InputError as error:
            self.failures.append(str(error))
            return False
        return True

    def write(self, step: Callable[[str], object]) -> None:
        """Run a collective step on the file of -o, if there is one. A failure waits for `finish`."""
        if self.file is not None and not self._attempt(partial(step, self.file)):
            self.file = None

    def draw(self, step: Callable[[str], object]) -> None:
        """As `write`, for --plot."""
        if self.plot is not None:
            self._attempt(partial(step, self.plot))

    def _save(self, report: Json, path: str) -> None:
        if path.lower().endswith(".csv"):
            content = text.csv_table(report["rows"] if "rows" in report else [text.as_row(report)])
        else:
            content = json.dumps(report, allow_nan=False) + "\n"
        with replacing(path) as stream:
            stream.write(content.encode(errors="backslashreplace"))

    def finish(self, report: Json, as_json: bool) -> None:
        """Write, print and draw the report, each whatever became of the others; then raise what failed."""
        comm, of_report = self.comm, self.command not in _WRITE_THEIR_OWN
        if of_report:
            if self.file is not None and Path(self.file).suffix.lower() not in ("", ".json", ".csv"):
                note = f"{self.file} holds JSON; a name that ends in .csv gets a table"
                report["notes"] = [*report["notes"], note]
            # The file comes first, since a launcher whose own output is closed may end the job.
            self.write(lambda path: on_root(comm, lambda: self._save(report | {"output": path}, path)))
        report["output"] = self.file

        def show() -> None:
            lines = json.dumps(report, allow_nan=False) if as_json else summary(self.command, report)
            if (cause := streams.show(lines)) is None:
                return
            if not of_report or self.file is None:
                raise InputError(f"{cause}; here is the result\n{lines}")
            streams.tell(f"warning: {cause}; the result is in {self.file}")

        self._attempt(lambda: on_root(comm, show))
        if of_report:
            self.draw(lambda path: on_root(comm, lambda: plots.report(path, self.command, report)))
        if self.failures:
            raise InputError("; ".join(self.failures))
