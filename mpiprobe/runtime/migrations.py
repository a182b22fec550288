"""The states of earlier checkpoint formats, brought up to date. Only stored names appear here."""

from collections.abc import Callable
from typing import Any

from mpiprobe.aliases import Json

# Version 1 named only its last transform, and had no way to vary FSAI's 48 entries a row.
_RECIPES_1: dict[str, list[tuple[str, list[int]]]] = {
    "diagonal": [("scale", [])],
    "fsai": [("scale", []), ("fsai", [48])],
}


def _record(name: str, /, **content: Any) -> Json:
    return {"record": name, **content}


def _numbers(real: list[float], imaginary: list[float] | None = None) -> Json:
    return {"real": real, "imaginary": imaginary or [0.0] * len(real)}


def _sampling_1(state: Json, arrays: set[str]) -> Json:
    best = None
    if "best" in state:
        real, imaginary, *figures = state["best"]["figures"]
        keys = "sampling", "truncation", "rounding", "size", "deviation"
        errors = dict(zip(keys, map(_numbers, figures), strict=True))
        vector = {"rows": "best"} if "best" in arrays else None
        estimate = _record(
            "estimate", value=_numbers(real, imaginary), vector=vector, entry_errors=None, **errors
        )
        best = [estimate, _record("summary", **state["best"]["facts"])]
    return _record(
        "sampling",
        steps=_record("steps", **state["steps"]),
        replicates=state["replicates"][0],
        fewest=state["replicates"][1],
        observed=[_record("observed", distance=d, colors=m, deviation=s) for d, m, s in state["measured"]],
        best=best,
        **{key: state[key] for key in ("spent", "history", "counts")},
    )


def _from_1(state: Json, arrays: set[str]) -> Json:
    probed, progress, deflated = state.get("formulation", state), None, None
    recipe = _RECIPES_1.get(probed.get("name"), [])
    if "basis" in arrays:
        recipe = [("deflate", [])]
        deflated = _record("eigenpairs", basis={"rows": "basis"}, values=_numbers(*probed["known"]))
    if "formulation" in state:
        progress = _sampling_1(state, arrays)
    elif "attempt" in state:
        distance, tolerance, steps = state["attempt"]
        progress = _record("attempt", distance=distance, tolerance=tolerance, steps=steps)
    return _record(
        "snapshot",
        recipe=[_record("transform", name=name, parameters=parameters) for name, parameters in recipe],
        fingerprint=None,
        spectrum=probed.get("spectrum") and _record("spectrum", **probed["spectrum"]),
        deflated=deflated,
        labels={"rows": "labels"},
        distance=state["coloring"][0],
        coloring=state["coloring"][1],
        state=progress,
    )


def _from_2(state: Json, arrays: set[str]) -> Json:
    """Version 3 only added the record "factored"."""
    return state


_STEPS: list[Callable[[Json, set[str]], Json]] = [_from_1, _from_2]


def migrate(state: Json, version: int, arrays: set[str]) -> Json:
    """Return the state as the current version would have stored it. `arrays` names the arrays beside it."""
    for step in _STEPS[version - 1 :]:
        state = step(state, arrays)
    return state
