"""Each command: load, call the library, write, and print. All is collective."""

import json
import time
from dataclasses import fields
from os.path import realpath

import numpy as np
from mpi4py import MPI

from mpiprobe import api, functions
from mpiprobe.aliases import Comm, Json, Mat
from mpiprobe.api.preparing import loaded
from mpiprobe.cli import doctor, doubts, plots, streams, text
from mpiprobe.cli.outputs import Outputs
from mpiprobe.cli.progress import Progress
from mpiprobe.errors import InputError
from mpiprobe.estimators import start
from mpiprobe.io import writing
from mpiprobe.io.source import Reading
from mpiprobe.operators.stored import require_square
from mpiprobe.options import Control, Goal, Options, goal_of
from mpiprobe.parallel import memory, petsc
from mpiprobe.parallel.collective import all_max, all_reduce, all_sum, on_root
from mpiprobe.results import FORMAT_VERSION, Result
from mpiprobe.runtime import context as contexts
from mpiprobe.wording import naming_flags


def _checked(given: Json) -> tuple[Goal, Options, Control]:
    def own(kind: type) -> Json:
        return {item.name: given[item.name] for item in fields(kind) if item.name in given}

    goal = goal_of(
        given.get("distance"),
        given.get("rtol"),
        given.get("atol"),
        None,
        given.get("steps"),
        decay=given.get("decay"),
        entry_rtol=given.get("entry_rtol"),
    )
    return goal, Options(**own(Options)), Control(**own(Control))


def _check_early(command: str, options: Json, comm: Comm) -> None:
    """Whatever can be refused before the matrix is read."""
    _checked(options)
    complex_values = "f" in options and functions.lookup(options["f"]).is_complex and command != "trace"
    if complex_values or isinstance(options.get("shift"), complex):
        petsc.prepare(comm, complex_scalars=True)


def _color(matrix: Mat, options: Json, outputs: Outputs) -> Json:
    with contexts.opened(matrix, *_checked(options)) as (context, copy):
        colorist = start.colorist_for(context, copy.graph)
        coloring = start.asked_coloring(context, colorist, options["distance"])
        labels = matrix.getAttr("labels")
        outputs.write(lambda path: writing.write_vector(context.comm, coloring.labels, path, labels))
        outputs.draw(lambda path: plots.coloring(context.comm, path, coloring, colorist.lattice))
        report = contexts.report(context, copy, None, None).to_dict()
    return {**report, "distance": coloring.distance, "coloring": coloring.method, "colors": coloring.colors}


def _convert(matrix: Mat, comm: Comm, options: Json, output: str) -> Json:
    rows = petsc.to_rows(matrix, comm).without_zeros()
    if "shift" in options:
        require_square(rows)
        rows = rows.plus_diagonal(options["shift"])
    writing.write_matrix(rows, output)
    return {"n": rows.n, "nonzeros": rows.nonzeros, "seconds": {}, "format_version": FORMAT_VERSION}


def _deliver(result: Result, matrix: Mat, comm: Comm, options: Json, outputs: Outputs) -> Json:
    """Write and draw a vector or a matrix; returns what the report says of it."""
    if result.vector is not None:
        with petsc.destroying(result.vector):
            values = result.vector.array.copy()
        values = values if all_sum(comm, np.count_nonzero(values.imag)) else values.real
        errors = None
        if result.entry_errors is not None:
            with petsc.destroying(result.entry_errors):
                errors = result.entry_errors.array.real.copy()
        source = None if "combinations" in options else matrix
        labels = None if source is None else source.getAttr("labels")
        column = errors if "entry_rtol" in options else None
        outputs.write(lambda path: writing.write_vector(comm, values, path, labels, column))
        outputs.draw(lambda path: plots.diagonal(comm, path, result.function or "f", values, errors, source))
        return {}
    if result.entry_errors is not None:
        result.entry_errors.destroy()
    with petsc.destroying(result.matrix):
        stored = int(all_sum(comm, int(result.matrix.getInfo(1)["nz_used"])))  # 1: this rank's
        if outputs.file is None and outputs.plot is None:
            return {"output_nonzeros": stored}
        rows = petsc.to_rows(result.matrix, comm)
    if rows.is_complex and not all_sum(comm, np.count_nonzero(rows.csr.data.imag)):
        rows = rows.with_data(rows.csr.data.real.copy())
    outputs.write(lambda path: writing.write_matrix(rows, path))
    outputs.draw(lambda path: plots.decay(path, result, rows, matrix))
    return {"output_nonzeros": stored}


def _estimate(command: str, matrix: Mat, comm: Comm, options: Json, outputs: Outputs) -> Json:
    result = getattr(api, command)(matrix, **options)
    more = _deliver(result, matrix, comm, options, outputs) if command in ("diag", "approx") else {}
    return {**result.to_dict(), **more}


@naming_flags()
def execute(options: Json, comm: Comm, began: float) -> bool:
    """Returns whether the accuracy asked for, if any, was reached."""
    command, as_json, quiet = options.pop("command"), options.pop("json"), options.pop("quiet")
    if command == "doctor":
        report = doctor.examine(comm)
        lines = json.dumps(report) if as_json else text.doctor(report)
        if cause := on_root(comm, lambda: streams.show(lines)):
            raise InputError(cause)
        return True
    source = options.pop("matrix")
    outputs = Outputs(command, comm, options.pop("output", None), options.pop("plot", None))
    reading = {name: options.pop(name) for name in vars(Reading()) if name in options}
    outputs.check(source, options)
    _check_early(command, options, comm)
    with (
        Progress(shown=comm.rank == 0 and not quiet) as bar,
        doubts.collected(bar, speaks=comm.rank == 0) as (notes, progress),
    ):
        progress("loading the matrix", 0, 0)
        loading = time.perf_counter()
        with petsc.destroying(loaded(source, comm, Reading(**reading))) as matrix:
            loading = time.perf_counter() - loading
            if "max_time" in options:
                options["max_time"] = max(
                    options["max_time"] - all_max(comm, time.perf_counter() - began), 0.0
                )
            options["progress"], description = progress, matrix.getAttr("input")
            if "pattern" in options and comm.bcast(realpath(options["pattern"]) == realpath(source)):
                options["pattern"] = matrix  # so that the options for reading it apply
            if command == "convert":
                assert outputs.file is not None
                report = _convert(matrix, comm, options, outputs.file)
            elif command == "color":
                report = _color(matrix, options, outputs)
            else:
                report = _estimate(command, matrix, comm, options, outputs)
    seconds = report["seconds"]
    own = [loading + seconds.get("load", 0.0), time.perf_counter() - began]
    seconds["load"], seconds["total"] = all_reduce(comm, own, MPI.MAX).tolist()
    report |= {"peak_memory_bytes": int(all_max(comm, memory.peak_bytes())), "input": description}
    if notes:
        report["notes"] = [*notes, *report.get("notes", ())]
    outputs.finish(report, as_json)
    return report.get("converged") is not False
