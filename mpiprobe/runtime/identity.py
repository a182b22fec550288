"""What must agree for a checkpoint to belong to a run."""

import numpy as np

from mpiprobe.aliases import Json
from mpiprobe.coloring import given
from mpiprobe.functions import Function
from mpiprobe.kernels.entries import random_words
from mpiprobe.options import FixedDistance
from mpiprobe.parallel.collective import all_sum, fail_together
from mpiprobe.problem import Problem
from mpiprobe.runtime.context import Context


def identity_of(context: Context, problem: Problem, command: str, f: Function) -> Json:
    """Collective. Return the matrix's hash and the options. The keys are part of the checkpoint's format."""
    matrix, options, goal, name = problem.matrix, context.options, context.goal, f.name
    if name.startswith("callable"):  # its name does not tell one from another
        with fail_together(context.comm):
            name += f" {f(matrix.norm * np.array([0.3, 0.7])).astype(np.complex64)}"
    if (coloring := options.coloring_name) is None:
        labels = given.accept(problem.graph, options.coloring, 0).labels
        words = random_words(0, matrix.rows.ids * (matrix.n + 1) + labels)
        coloring = f"given, {all_sum(context.comm, words.sum()):016x}"
    nullspace = options.nullspace
    if nullspace is not None and not (isinstance(nullspace, str) and nullspace == "constant"):
        # It is all of the null space, so any other basis gives the same.
        nullspace = "a basis" if problem.nullspace is None else f"a basis of {problem.nullspace.count}"
    asked: Json = {"distance": None, "rtol": None, "atol": None, "steps": None, "signs": True}
    if isinstance(goal, FixedDistance):
        asked |= {"distance": goal.distance, "steps": goal.steps, "signs": goal.signs}
    else:
        asked |= {"rtol": goal.rtol, "atol": goal.atol, "entry_rtol": goal.entry_rtol}
    return {
        "command": command,
        "matrix": [matrix.n, matrix.nonzeros, f"{matrix.fingerprint:016x}"],
        "function": name,
        "coloring": coloring,
        **asked,
        "seed": options.seed,
        "grid": options.grid,
        "spectrum": options.spectrum,
        "nullspace": nullspace,
    }
