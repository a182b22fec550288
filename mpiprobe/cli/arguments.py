"""The command line. It is parsed before MPI starts, so that --help works anywhere."""

import argparse
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import mpiprobe
from mpiprobe import specs
from mpiprobe.errors import InputError, suggestion

MOST_VALUES = 100_000
FUNCTIONS = "log, inv, exp, sqrt, invsqrt, sign, entropy, exp:t=T, power:p=P or resolvent:z=Z"
EPILOG = """\
A matrix is a file, or a gallery name such as laplace:shape=100x100x100,shift=1.
Run on several ranks with mpirun or srun. PETSc options such as -log_view pass through.
Exit status: 0 done, 2 bad input, 3 accuracy not reached, 75 stopped with a checkpoint."""
_PETSC_OPTION = re.compile(r"-([a-z][a-z0-9]*_\w+|info|history)")
_OWN_FLAGS = ("-h", "--help", "--version")  # those that need no command
_FLAG = re.compile(r"--?[a-zA-Z]")
_NEGATIVE = re.compile(r"-[\d.]")
_INVALID_CHOICE = re.compile(r"invalid choice: '(.*)' \(choose from (.*)\)")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        choice = _INVALID_CHOICE.search(message)
        hint = suggestion(choice[1], re.findall(r"[-\w]+", choice[2])) if choice else ""
        raise InputError(message + (hint or f"; see {self.prog} --help"))


def _typed(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return specs.convert(text, kind, "it")
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


REAL, NUMBER, WHOLE, SIZE, SHAPE = map(
    _typed, (specs.real, specs.number, specs.whole, specs.size, specs.shape)
)


def _pair(text: str) -> tuple[float, float]:
    if len(parts := re.split("[:,]", text)) != 2:
        raise argparse.ArgumentTypeError(f"it takes two numbers, not {text!r}")
    return REAL(parts[0]), REAL(parts[1])


def _yes_or_no(text: str) -> bool:
    if text.lower() not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"it takes yes or no, not {text!r}")
    return text.lower() == "yes"


def _decay(text: str) -> tuple[float, float] | str:
    return text if text == "fit" else _pair(text)


def _values(text: str) -> list[float]:
    if ":" not in text:
        return [REAL(part) for part in text.split(",")]
    if len(parts := text.split(":")) != 3 or (count := SIZE(parts[2])) > MOST_VALUES:
        raise argparse.ArgumentTypeError(
            f"a range is START:STOP:COUNT, of at most {MOST_VALUES} values, not {text!r}"
        )
    start, stop = REAL(parts[0]), REAL(parts[1])
    return [float(f"{start + (stop - start) * k / max(count - 1, 1):.15g}") for k in range(count)]


def _flag(text: str) -> dict[str, Any]:
    return {"action": "store_true", "help": text}


def _option(metavar: str, kind: Callable[[str], Any], text: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind, "help": text, **more}


# Each option's name is that of the library's keyword.
_OPTIONS: dict[str, dict[str, Any]] = {
    "-f --function": _option("F", str, FUNCTIONS, dest="f"),
    "-d --distance": _option("D", WHOLE, "run the paper's method at this distance"),
    "--rtol": _option("R", REAL, "the relative accuracy wanted (default: 1e-4)"),
    "--atol": _option("T", REAL, "the absolute accuracy wanted"),
    "--entry-rtol": _option("R", REAL, "the relative accuracy wanted of 95%% of the entries, one by one"),
    "--method": {
        "choices": ("auto", "probing", "direct"),
        "help": "direct: a factorization; auto (the default): what is forecast to be faster and fits",
    },
    "--preconditioner": {
        "choices": ("auto", "none", "diagonal", "fsai", "cholesky"),
        "help": "for log and inv; cholesky is an incomplete factor (default: auto, one that pays)",
    },
    "--nullspace": _option(
        "constant|FILE", str, "leave out the zero eigenvalues: a graph Laplacian's, or those of a basis"
    ),
    "--constraints": _option("FILE", str, "a matrix C, for the Gaussian given Cx = 0; diag needs -f inv"),
    "--pattern": _option("FILE", str, "only the entries that this matrix has; it may be MATRIX itself"),
    "--combinations": _option("FILE", str, "the diagonal of B f(A) B' for this matrix B"),
    "--hermitian": _flag("take the Hermitian part of the result"),
    "--drop": _option("TOL", REAL, "drop the entries smaller than this"),
    "--target": {
        "choices": ("trace", "diag", "approx"),
        "help": "what the run would compute (default: trace)",
    },
    "--ranks": _option("P", SIZE, "the ranks that the run would have"),
    "--form": {"choices": ("shift", "scale", "sar"), "help": "A + tI (default), I + tA, or I - tW"},
    "--values": _option("LIST", _values, "t1,t2,... or START:STOP:COUNT", required=True),
    "--samples": _option("FILE", str, "one sample or several: .npy, text, or a PETSc Vec", required=True),
    "--steps": _option("S", SIZE, "Krylov steps at a fixed distance (default: D + 1)"),
    "--signs": _flag("random signs at a fixed distance"),
    "--spectrum": _option("A:B", _pair, "an interval around the eigenvalues, for the bounds"),
    "--decay": _option("C,q", _decay, "decay constants for an error estimate, or 'fit'"),
    "--shift": _option("T", NUMBER, "use A + T*I"),
    "--engine": {
        "choices": ("mfn", "block"),
        "help": "default: mfn at a fixed distance, else block where it applies",
    },
    "--coloring": _option(
        "NAME", str, "auto, greedy, banded, lattice, optimal2d, multiplier, hierarchical, or FILE.npy"
    ),
    "--grid": _option("NxNxN", SHAPE, "the lattice's shape, first coordinate fastest"),
    "--group-size": _option(
        "G", SIZE, "ranks that share one copy of the matrix (default: the fewest that fit)"
    ),
    "--seed": _option("N", WHOLE, "of the random signs (default: 0)"),
    "--max-time": _option("SECONDS", REAL, "stop by then, with the best result"),
    "--checkpoint": _option("DIR", str, "save the state here, and resume from it"),
    "--checkpoint-interval": _option("SECONDS", REAL, "between saves (default: 300)"),
    "--plot": _option("FILE", str, "draw the result as .png, .pdf or .svg", nargs="?", const=""),
}
_READING: dict[str, dict[str, Any]] = {
    "--as": {
        "dest": "graph",
        "choices": ("adjacency", "laplacian", "normalized-laplacian"),
        "help": "a graph's matrix",
    },
    "--variable": _option("NAME", str, "which matrix of a .mat or .RData file, or of an archive"),
    "--symmetry": _option(
        "KIND", str, "general, symmetric, hermitian or skew-symmetric: how entries are stored"
    ),
    "--index-base": _option("0|1", WHOLE, "a table's ids are row numbers, which count from this"),
    "--header": _option("yes|no", _yes_or_no, "whether a table's first line is a header"),
    "--columns": _option("A,B[,C]", str, "the columns of the nodes and the values: names, or numbers from 1"),
    "--comments": _option("yes|no", _yes_or_no, "whether a line of a table such as #tag is a comment"),
    "--format": _option("NAME", str, "the format, where the content leaves a doubt"),
}
_ASKING = "-d --rtol --atol --steps --spectrum --shift --engine --coloring --grid --group-size --seed"
_PROBING = f"{_ASKING} --signs --decay --max-time --checkpoint --checkpoint-interval --plot --method"
# The summary, the options, and what -o writes.
_COMMANDS = {
    "logdet": (
        "the log-determinant",
        f"{_PROBING} --preconditioner --nullspace --constraints",
        "the result: .json or .csv",
    ),
    "trace": (
        "the trace of f(A)",
        f"-f {_PROBING} --preconditioner --nullspace",
        "the result: .json or .csv",
    ),
    "diag": (
        "the diagonal of f(A)",
        f"-f {_PROBING} --preconditioner --entry-rtol --combinations --nullspace --constraints",
        "the diagonal: .npy, .csv or .petsc",
    ),
    "approx": (
        "a sparse approximation of f(A)",
        f"-f {_PROBING} --hermitian --drop --preconditioner --pattern --entry-rtol",
        "the matrix: .petsc, .mtx or .npz",
    ),
    "color": ("a distance-d coloring", "-d --coloring --grid --plot", "the colors, from 0: .npy or .csv"),
    "plan": (
        "colors, bounds, memory and time, before a run",
        f"-f {_ASKING} --decay --target --ranks",
        "the table: .csv or .json",
    ),
    "sweep": (
        "log-determinants for many values of a parameter",
        f"--form --values {_ASKING} --signs --max-time --plot --method --preconditioner",
        "the table: .csv or .json",
    ),
    "fit": (
        "the maximum-likelihood phi of the precision matrix I + phi*L",
        "--samples --engine --coloring --grid --group-size --seed --max-time --plot --method",
        "the result: .json or .csv",
    ),
    "convert": ("write any input in another format", "--shift", "the matrix: .petsc, .mtx or .npz"),
}
_REQUIRED = {("trace", "-f"), ("diag", "-f"), ("approx", "-f"), ("color", "-d")}


def _parser() -> tuple[_Parser, dict[str, list[str]]]:
    """With the flags of each command."""
    style: dict[str, Any] = {
        "epilog": EPILOG,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(prog="mpiprobe", description=(mpiprobe.__doc__ or "").partition("\n")[0], **style)
    parser.add_argument("--version", action="version", version=f"mpiprobe {mpiprobe.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    spelled = {names.split()[0]: (names.split(), settings) for names, settings in _OPTIONS.items()}
    for name, (summary, options, output) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=summary, argument_default=argparse.SUPPRESS, **style
        )
        command.add_argument("matrix", metavar="MATRIX", help="a file or a gallery name")
        if name == "convert":
            command.add_argument("destination", nargs="?", metavar="FILE", help="the same as -o FILE")
        for option in options.split():
            names, settings = spelled[option]
            command.add_argument(*names, **{"required": (name, option) in _REQUIRED, **settings})
        reading = command.add_argument_group("reading the matrix")
        for option, settings in _READING.items():
            reading.add_argument(option, **settings)
        command.add_argument("-o", "--output", metavar="FILE", help=output)
    commands.add_parser("doctor", help="which MPI, PETSc and SLEPc, and whether they work together")
    for command in commands.choices.values():
        command.add_argument("--json", action="store_true", default=False, help="print one JSON object")
        command.add_argument("-q", "--quiet", action="store_true", default=False, help="show no progress")
    return parser, {name: list(command._option_string_actions) for name, command in commands.choices.items()}


def _require_known_flags(command: str, words: Sequence[str], flags: dict[str, list[str]]) -> None:
    """This precedes argparse, which would blame a mistyped flag's value, or miss the flag that was meant."""
    known, long = flags[command], [flag for flag in flags[command] if flag.startswith("--")]
    for word in itertools.takewhile(lambda word: word != "--", words):
        flag = word.partition("=")[0]
        if not _FLAG.match(flag) or flag in known:
            continue
        # With one dash, a word may be PETSc's, or a short flag with its value, as in -d4.
        is_passed_on = _PETSC_OPTION.fullmatch(flag) or flag[:2] in known
        if is_passed_on and f"-{flag.replace('_', '-')}" not in known:
            continue
        owners = [name for name in flags if flag in flags[name]]
        hint = f"; it belongs to {', '.join(owners)}" if owners else suggestion(flag, long)
        raise InputError(f"{command} has no option {flag}{hint or f'; see mpiprobe {command} --help'}")


def _require_command_first(word: str, flags: dict[str, list[str]]) -> None:
    """argparse would only say that the command is missing, or take a flag's value for it."""
    flag = word.partition("=")[0]
    if not _FLAG.match(flag) or flag in _OWN_FLAGS or _PETSC_OPTION.fullmatch(flag):
        return
    if any(flag in known for known in flags.values()):
        raise InputError(f"the command comes before {flag}, as in: mpiprobe COMMAND MATRIX {flag}")
    if flag.lstrip("-") in flags:
        raise InputError(f"there is no option {flag}; did you mean the command {flag.lstrip('-')}?")
    raise InputError(f"there is no option {flag}{suggestion(flag, _OWN_FLAGS) or '; see mpiprobe --help'}")


def parse(words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The options given, and those that are PETSc's."""
    parser, flags = _parser()
    if words and words[0] in flags:
        _require_known_flags(words[0], words[1:], flags)
    elif words:
        _require_command_first(words[0], flags)
    ours: list[str] = []
    theirs: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        is_value = not word.startswith("-") or _NEGATIVE.match(word)
        if _PETSC_OPTION.fullmatch(word) or (is_value and _PETSC_OPTION.fullmatch(before) and len(ours) > 1):
            theirs.append(word)
        elif _NEGATIVE.match(word) and ours and ours[-1].startswith("-") and "=" not in ours[-1]:
            ours[-1] += f"={word}"  # argparse would take -1e-3 or -1:1:5 for an option
        else:
            ours.append(word)
    options = vars(parser.parse_args(ours))
    if "destination" in options:
        options["output"] = options.pop("destination")
    if options["command"] == "convert" and "output" not in options:
        raise InputError("convert needs the file to write, as in: mpiprobe convert A.mtx -o A.petsc")
    return options, theirs
