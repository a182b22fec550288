"""Catching a missing MPI, and a launcher of another MPI, whose processes each believe they are alone."""

from collections.abc import Mapping
from importlib import import_module

from mpiprobe.errors import InputError

# Variables that a launcher sets in the tasks it starts, and that a batch shell does not have.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpirun"),
    ("PMI_SIZE", "PMI_RANK", "a PMI launcher (MPICH, Intel MPI or srun --mpi=pmi2)"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun"),
)


def start_mpi() -> None:
    """Import mpi4py's MPI, which starts it. A wheel of mpi4py installs without any MPI library."""
    try:
        import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"mpi4py or its MPI library does not load ({cause}); load your cluster's MPI module, install "
            "the MPI that PETSc was built with, or without PETSc run `pip install mpich`. "
            "docs/install.md lists the ways"
        ) from None


def launched(environment: Mapping[str, str]) -> tuple[int, int, str]:
    """The task count, this task's number, and the launcher, according to the environment."""
    for size, rank, name in _LAUNCHERS:
        if environment.get(size, "").isdigit() and environment.get(rank, "0").isdigit():
            # An interactive shell is itself a step, but what it starts is one process.
            if name == "srun" and ("SLURM_PTY_PORT" in environment or _is_special_step(environment)):
                break
            return int(environment[size]), int(environment.get(rank, "0")), name
    return 1, 0, "no launcher"


def _is_special_step(environment: Mapping[str, str]) -> bool:
    step = environment.get("SLURM_STEP_ID", "0")
    return not step.isdigit() or int(step) >= 0xFFFFFFF0


def mismatch(environment: Mapping[str, str], world_size: int, library: str) -> str | None:
    """What is wrong, if the launcher started several tasks and MPI sees one."""
    tasks, _, name = launched(environment)
    if tasks <= 1 or world_size > 1:
        return None
    return (
        f"{name} started {tasks} tasks, but each is alone in its MPI world: mpi4py uses {library}, which "
        "that launcher does not serve. Use the mpirun of that MPI, or srun with a plugin that it supports "
        "(see srun --mpi=list; often --mpi=pmix)"
    )


def mpi_name(library_version: str) -> str:
    """The name and version, from what MPI says of itself."""
    return " ".join(library_version.replace("\0", "").split(",")[0].splitlines()[0].split())
