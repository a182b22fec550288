"""What a checkpoint stores, and under which names. docs/formats.md describes the files.

The names in RECORDS and LEDGER are the format. A class or a field may be renamed at will, since only the
right-hand sides follow it. A record may gain a key whose field has a default. Any other change needs a new
VERSION and a step in migrations.py.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.accuracy.polynomial import Polynomial
from mpiprobe.accuracy.spectrum import Spectrum
from mpiprobe.aliases import Array
from mpiprobe.krylov.stopping import Steps
from mpiprobe.operators.deflate import Eigenpairs
from mpiprobe.planning.moves import Observed
from mpiprobe.planning.plan import Applied
from mpiprobe.problem import Problem
from mpiprobe.results import HistoryEntry, ProbingSummary

VERSION = 3
SAME_OPERATOR = 1e-10  # relative; what the order of a long sum may change in a fingerprint


@dataclass(frozen=True)
class SamplingState:
    """How far a run to an accuracy has come. `spent` is the work of the passes before this one."""

    steps: Steps
    replicates: int
    fewest_replicates: int
    spent: float
    history: tuple[HistoryEntry, ...]
    observed: tuple[Observed, ...]
    color_counts: tuple[tuple[int, int], ...]
    best: tuple[Estimate, ProbingSummary] | None
    polynomial: Polynomial | None = None


@dataclass(frozen=True)
class Attempt:
    """One try at a sparse approximation to an accuracy."""

    distance: int
    tolerance: float
    typical_steps: int


@dataclass(frozen=True)
class FactoredState:
    """How far the log-determinant from a factor has come.

    `settings` make the factor again, which leaves the part `known` of the value. `design` is what the run is
    adding up to, and `deep` and `linear` are the samples so far.
    """

    settings: tuple[float, int, int]
    known: float
    design: tuple[int, int, int]
    deep: Array
    linear: Array


@dataclass(frozen=True)
class Snapshot:
    """A pass's problem and coloring, and the state of the method that drives it, if that has any."""

    recipe: tuple[Applied, ...]
    fingerprint: list[float] | None
    spectrum: Spectrum | None
    deflated: Eigenpairs | None
    labels: Array
    distance: int
    coloring: str
    state: SamplingState | Attempt | FactoredState | None

    def is_of(self, problem: Problem) -> bool:
        """Collective. Return whether the pass probed this very problem. Format 1 could not tell."""
        if self.fingerprint is None:
            return True
        ours = problem.fingerprint()
        return len(ours) == len(self.fingerprint) and np.allclose(ours, self.fingerprint, SAME_OPERATOR, 0)


def _keys(listing: str) -> dict[str, str]:
    """Return the field of each stored key, from a listing of "key" or "key=field"."""
    return {item.partition("=")[0]: item.rpartition("=")[2] for item in listing.split()}


RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "snapshot": (Snapshot, _keys("recipe fingerprint spectrum deflated labels distance coloring state")),
    "transform": (Applied, _keys("name parameters")),
    "spectrum": (Spectrum, _keys("low high inner_low inner_high steps gap")),
    "eigenpairs": (Eigenpairs, _keys("basis values")),
    "attempt": (Attempt, _keys("distance tolerance steps=typical_steps")),
    "sampling": (
        SamplingState,
        _keys(
            "steps replicates fewest=fewest_replicates spent history observed counts=color_counts best "
            "polynomial"
        ),
    ),
    "factored": (FactoredState, _keys("settings known design deep linear")),
    "polynomial": (Polynomial, _keys("coefficients residual slope trace rounding")),
    "steps": (Steps, _keys("most first tolerances relative offset growth drift")),
    "observed": (Observed, _keys("distance colors deviation")),
    "estimate": (Estimate, _keys("value sampling truncation rounding size deviation vector entry_errors")),
    "summary": (
        ProbingSummary,
        _keys("distance coloring colors replicates steps preconditioner factor_nonzeros"),
    ),
}
OUTPUT_ARRAYS = ("vector", "entry_errors")
ROW_ARRAYS = ("labels", "basis", *OUTPUT_ARRAYS)  # the keys whose arrays are split among the ranks
LEDGER = {f"ledger.{key}": name for key, name in _keys("values errors sizes rounding steps short").items()}
MOMENTS_KEY = "ledger.moments"  # only in a pass that keeps them
_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}


def encode(value: Any, arrays: dict[str, Array], key: str = "") -> Any:
    """Plain data for JSON. Row arrays are moved to `arrays`."""
    if (name := _NAMES.get(type(value))) is not None:
        keys = RECORDS[name][1].items()
        return {"record": name, **{key: encode(getattr(value, field), arrays, key) for key, field in keys}}
    if isinstance(value, np.ndarray) and key in ROW_ARRAYS:
        arrays[key] = value
        return {"rows": key}
    if isinstance(value, np.ndarray):
        return {"real": value.real.tolist(), "imaginary": value.imag.tolist()}
    return [encode(item, arrays) for item in value] if isinstance(value, list | tuple) else value


def decode(stored: Any, read_rows: Callable[[str], Array]) -> Any:
    """Reverse `encode`. It is collective, as `read_rows` is."""
    if isinstance(stored, list):
        return tuple(decode(item, read_rows) for item in stored)
    if not isinstance(stored, dict):
        return stored
    if "record" in stored:
        kind, keys = RECORDS[stored["record"]]
        return kind(**{field: decode(stored[key], read_rows) for key, field in keys.items() if key in stored})
    if "real" in stored:
        real, imaginary = np.array([stored["real"], stored["imaginary"]], float)
        return real + 1j * imaginary if imaginary.any() else real
    return read_rows(stored["rows"]) if "rows" in stored else stored
