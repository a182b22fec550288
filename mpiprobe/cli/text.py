"""What only the command prints: a table as CSV, and the doctor's findings. Nothing here communicates."""

import csv
import io

from mpiprobe.aliases import Json

WITHOUT_PETSC = (
    "MPI and the block engine work together. PETSc and SLEPc would add the engine mfn (which -d takes),\n"
    "MUMPS, and in Python load, sample, Mat and Vec; docs/install.md says how to get them."
)
WITHOUT_CHOLMOD = (
    "CHOLMOD would make exact results about three times as fast in three dimensions, where it has better\n"
    "orders, and add them for complex matrices. It is in Debian's libsuitesparse-dev and conda's suitesparse."
)


def csv_table(rows: list[Json]) -> str:
    content = io.StringIO()
    writer = csv.DictWriter(content, list(rows[0]) if rows else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return content.getvalue()


def as_row(report: Json) -> Json:
    """The report's single numbers and words, with the result first."""
    first = ("value", "value_imag", "error", "error_kind", "phi", "phi_error")
    row = {key: report[key] for key in first if key in report}
    row |= {key: value for key, value in report.items() if not isinstance(value, list | dict)}
    row.pop("decay", None)  # a pair, where it is known
    return row | {
        "source": report["input"]["source"],
        "seconds": report["seconds"]["total"],
        "notes": "; ".join(report["notes"]),
    }


def doctor(report: Json) -> str:
    facts = {
        **report["versions"],
        **{key: value for key, value in report.items() if key not in ("versions", "ok")},
    }
    shown = {True: "yes", False: "no", None: "none"}
    lines = [
        f"{key.replace('_', ' '):18}{shown[value] if isinstance(value, bool | None) else value}"
        for key, value in facts.items()
    ]
    lines.append("MPI, PETSc, SLEPc and both engines work together" if facts["petsc"] else WITHOUT_PETSC)
    return "\n".join(lines if facts["cholmod"] else [*lines, WITHOUT_CHOLMOD])
