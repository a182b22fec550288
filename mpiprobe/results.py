"""What a call returns."""

import copy
import math
import pickle
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypedDict

from mpiprobe.accuracy.errorbar import ErrorKind, Estimate
from mpiprobe.aliases import Array, Csr, Json, Mat, Vec
from mpiprobe.errors import InputError
from mpiprobe.parallel import petsc
from mpiprobe.reticulate import for_r
from mpiprobe.summary import headline, summary
from mpiprobe.wording import for_caller

FORMAT_VERSION = 1
NOT_IN_JSON = {"json": False}
PETSC_FIELDS = ("vector", "matrix", "entry_errors")


def strict(value: Any) -> Any:
    """Plain data for strict JSON, which has no infinity or NaN: those become null."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


class HistoryEntry(TypedDict):
    distance: int | None
    coloring: str | None
    colors: int | None
    replicates: int | None
    steps: int | None
    matvecs: int
    value: float
    error: float


@dataclass(frozen=True)
class ProbingSummary:
    """The fields of a Report that tell which pass gave its estimate."""

    distance: int | None = None
    coloring: str | None = None
    colors: int | None = None
    replicates: int | None = None
    steps: int | None = None
    preconditioner: str | None = None
    factor_nonzeros: int = 0

    def in_history(self, matvecs: int, estimate: Estimate, quantity: int) -> HistoryEntry:
        return HistoryEntry(
            distance=self.distance,
            coloring=self.coloring,
            colors=self.colors,
            replicates=self.replicates,
            steps=self.steps,
            matvecs=matvecs,
            value=float(estimate.value[quantity].real),
            error=float(estimate.error[quantity]),
        )


@dataclass(frozen=True)
class Solution:
    """What a method found. `kind` is that of its error, and `library` names what factored the matrix.

    `reason` says why this method ran, if it was chosen by forecasts.
    """

    estimate: Estimate
    summary: ProbingSummary
    kind: ErrorKind | None = None
    converged: bool | None = None
    history: list[HistoryEntry] = field(default_factory=list)
    decay: tuple[float, float] | None = None
    library: str | None = None
    reason: str | None = None

    @property
    def method(self) -> str:
        return "direct" if self.library else "probing"


@dataclass(kw_only=True, repr=False)
class Report:
    """What ran. It is the same on every rank; docs/commands.md explains the keys."""

    converged: bool | None = None
    n: int
    nonzeros: int
    hermitian: bool
    function: str | None = None
    method: str | None = None
    method_reason: str | None = None
    distance: int | None = None
    coloring: str | None = None
    colors: int | None = None
    replicates: int | None = None
    steps: int | None = None
    matvecs: int = 0
    engine: str | None = None
    preconditioner: str | None = None
    factor_nonzeros: int = 0
    seed: int
    ranks: int
    group_size: int | None = None
    seconds: dict[str, float]
    peak_memory_bytes: int
    versions: dict[str, str | None]
    notes: list[str]
    history: list[HistoryEntry] = field(default_factory=list)

    def to_dict(self) -> Json:
        """The keys of the command's JSON output."""
        names = [item.name for item in fields(self) if item.metadata.get("json", True)]
        own = names[len(fields(Report)) :]
        content = {name: getattr(self, name) for name in (*own, *names)}
        if content.get("value_imag", 0) is None:
            del content["value_imag"]
        return strict({**content, "format_version": FORMAT_VERSION})

    @property
    def _command(self) -> str:
        """The command or function whose lines describe this report."""
        return ""

    def __str__(self) -> str:
        return for_caller(summary(self._command, self.to_dict()))

    def __repr__(self) -> str:
        """One line, which never hides that the accuracy was missed."""
        if (rows := getattr(self, "rows", None)) is not None:
            found = [f"{len(rows)} rows"]
        else:
            found = [line for line in headline(self._command, self.to_dict()) if not line.startswith(" ")]
        found += ["accuracy not reached"] * (self.converged is False)
        return f"<{type(self).__name__}: {'; '.join(found)}>"


@dataclass(kw_only=True, repr=False)
class Result(Report):
    """A value and its absolute error.

    For `diag` and `approx`, the value is the 2-norm of `vector` or the Frobenius norm of `matrix`, and
    the error is that of the whole vector or matrix, in the same norm. For `diag` to an accuracy,
    `entry_errors` has each entry's own error, and 95% of the entries are within `entry_relative_error`.
    """

    value: float
    value_imag: float | None = None
    error: float | None = None
    error_kind: str | None = None
    sampling_error: float | None = None
    truncation_error: float | None = None
    decay: tuple[float, float] | None = None
    entry_relative_error: float | None = None
    entry_errors: Vec = field(default=None, metadata=NOT_IN_JSON)
    vector: Vec = field(default=None, metadata=NOT_IN_JSON)
    matrix: Mat = field(default=None, metadata=NOT_IN_JSON)

    def __complex__(self) -> complex:
        return complex(self.value, self.value_imag or 0.0)

    def __float__(self) -> float:
        if abs(self.value_imag or 0.0) > (self.error or 0.0):
            raise TypeError(f"the result {complex(self)} is not real; use complex(result), or result.value")
        return float(self.value)

    def __format__(self, spec: str) -> str:
        """With a spec, as in f"{result:.2f}", the number; and without, the summary."""
        if not spec:
            return str(self)
        return format(complex(self) if self.value_imag else self.value, spec)

    @property
    def _command(self) -> str:
        if self.vector is not None or self.matrix is not None:
            return "approx" if self.vector is None else "diag"
        return "logdet" if self.function == "log" else "trace"

    def to_numpy(self, errors: bool = False) -> Array:
        """Collective. The whole diagonal from `diag`, or with `errors` the error of each entry, as a copy.

        Every rank gets it. It is real unless an entry has an imaginary part.
        """
        if self.vector is None:
            other = "float(result)" if self.matrix is None else "to_scipy()"
            raise InputError(f"only a result of diag has a vector; use {other} for this one")
        return self._whole(self.entry_errors if errors else self.vector)

    def to_scipy(self, errors: bool = False) -> Csr:
        """Collective. The whole matrix from `approx`, or with `errors` the error of each entry, as a copy.

        Every rank gets it, in CSR format. It is real unless an entry has an imaginary part.
        """
        if self.matrix is None:
            other = "float(result)" if self.vector is None else "to_numpy()"
            raise InputError(f"only a result of approx has a matrix; use {other} for this one")
        return for_r(self._whole(self.entry_errors if errors else self.matrix))

    def _whole(self, held: Vec | Mat) -> Any:
        if held is None:
            needs = "an accuracy" if self.matrix is None else "a pattern and an accuracy"
            raise InputError(f"this result has no errors of single entries; they need {needs}")
        return petsc.whole_values(held)

    def _petsc_objects(self) -> dict[str, Vec | Mat]:
        return {name: held for name in PETSC_FIELDS if (held := getattr(self, name)) is not None}

    def gathered(self) -> "Result":
        """Collective. A copy whose vector or matrix is whole on every rank, so that it can be pickled."""
        whole = {name: petsc.whole_values(held) for name, held in self._petsc_objects().items()}
        return replace(self, **{name: petsc.on_one_rank(values) for name, values in whole.items()})

    def __getstate__(self) -> dict[str, Any]:
        """Often only rank 0 pickles, so this must not communicate. What was destroyed is left out."""
        alive = {name: held for name, held in self._petsc_objects().items() if held.handle}
        if any(held.getComm().size > 1 for held in alive.values()):
            raise pickle.PicklingError(
                "this result's entries are spread over the ranks; call result.gathered() on all ranks, "
                "and pickle what that returns"
            )
        arrays = {name: petsc.own_values(held) for name, held in alive.items()}
        return {**vars(self), **dict.fromkeys(PETSC_FIELDS), **arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, values in self._petsc_objects().items():
            setattr(self, name, petsc.on_one_rank(values))

    # Without these two, `copy` would take the way of a pickle, and refuse a result on several ranks.
    def __copy__(self) -> "Result":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return Result(**copy.deepcopy(vars(self), memo))
