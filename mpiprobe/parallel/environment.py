"""The environment variables around MPI's start. This imports neither MPI nor NumPy."""

import ctypes
import itertools
import os
from collections.abc import Mapping, MutableMapping

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# The beginnings of the names by which MPI ties a process to its job. A new mpiexec must not see them.
_OF_A_JOB = (
    *("PMI_", "PMIX_", "ORTE_", "OMPI_APP_CTX_", "OMPI_COMM_WORLD_", "OMPI_UNIVERSE_SIZE"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)
# Those from which mpiexec would learn of an allocation, and start ranks on other machines.
_OF_A_SCHEDULER = ("SLURM_", "PBS_", "LSB_", "PE_HOSTFILE", "FLUX_", "ALPS_", "JSM_")
# These tell mpiexec of no other machine, and the job's memory is still limited by them.
_OF_MEMORY = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")


def own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def use_one_thread(environment: MutableMapping[str, str]) -> None:
    """The ranks already fill the cores. This must precede the import of NumPy."""
    if not any(name in environment for name in THREAD_VARIABLES):
        environment.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def for_local_job(environment: Mapping[str, str], crowded: bool) -> dict[str, str]:
    """For an mpiexec that starts a job of its own on this machine; `crowded` if it has too few cores."""
    foreign = (*_OF_A_JOB, *_OF_A_SCHEDULER)
    kept = {name: value for name, value in environment.items() if not name.startswith(foreign)}
    kept |= {name: environment[name] for name in _OF_MEMORY if name in environment}
    use_one_thread(kept)
    return {
        # The job is the caller's own code under the caller's own account, which in a container is root.
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # Open MPI counts no hardware threads, and would bind every such job to the same first cores.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": str(int(crowded)),
        **_without_network(kept),
        **kept,
    }


def _without_network(environment: Mapping[str, str]) -> dict[str, str]:
    """Open MPI looks for network cards for 0.2 s, which one machine does not need. A user's choice stands."""
    if any(f"OMPI_MCA_{layer}" in environment for layer in ("pml", "btl", "mtl")):
        return {}
    return {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}


def skip_network_if_local(environment: MutableMapping[str, str]) -> None:
    """For the command, if no launcher started it or Open MPI's keeps it on one machine. Precedes MPI."""
    if (size := environment.get("OMPI_COMM_WORLD_SIZE")) is not None:
        is_local = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == size
    else:
        is_local = not any(name.startswith(("PMI_", "PMIX_", *_OF_A_SCHEDULER)) for name in environment)
    if is_local:
        environment.update(_without_network(environment))


def _process_environment() -> list[str]:
    """The names that child processes inherit. `os.environ` does not see those that C code has set."""
    try:
        entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    except (OSError, ValueError):
        return []
    listed = itertools.takewhile(bool, map(entries.__getitem__, itertools.count()))
    return [os.fsdecode(entry).partition("=")[0] for entry in listed]


def forget_own_job() -> None:
    """Undo what Open MPI sets when it starts with no launcher, after which a child mpiexec would fail."""
    if any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK")):
        return  # a launcher's task
    for name in _process_environment():
        if name in os.environ and name.startswith(_OF_A_JOB):
            os.putenv(name, os.environ[name])
        elif name.startswith(_OF_A_JOB):
            os.unsetenv(name)
