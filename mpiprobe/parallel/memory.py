"""How much memory a rank can count on."""

import ctypes
import os
import re
import resource
import sys
from contextlib import suppress
from itertools import product
from pathlib import Path

from mpi4py import MPI

from mpiprobe.aliases import Comm
from mpiprobe.errors import DoesNotFit
from mpiprobe.parallel.collective import all_min, all_sum, fail_together
from mpiprobe.parallel.environment import own_cores
from mpiprobe.units import parse_bytes, show_bytes

LIMIT_VARIABLE = "MPIPROBE_MEMORY"
USABLE = 0.9  # of the free memory; forecasts of its use are no better than that
NEGLIGIBLE = 1 << 24  # not worth asking the system about


def _field(path: Path, name: str) -> int | None:
    """The number after `name` in a file of /proc or of a cgroup, in bytes."""
    try:
        found = re.search(rf"^{name}:?\s+(\d+)( kB)?", path.read_text(), re.MULTILINE)
    except OSError:
        return None
    return int(found[1]) * (1024 if found[2] else 1) if found else None


def cgroup_headroom(listing: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> float:
    """The least room under the memory limits of this process's cgroup and those above it."""
    room = float("inf")
    lines = listing.read_text().splitlines() if listing.exists() else []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers:
            # Above memory.high the kernel does not kill a process, but slows it to a crawl.
            top, limits, usage, prefix = mount, ["memory.max", "memory.high"], "memory.current", ""
        elif "memory" in controllers.split(","):
            top, limits, usage = mount / "memory", ["memory.limit_in_bytes"], "memory.usage_in_bytes"
            prefix = "total_"
        else:
            continue
        relative = Path(name.lstrip("/"))
        for folder, limit in product((top / part for part in (relative, *relative.parents)), limits):
            with suppress(OSError, ValueError):  # no such file, or the limit is "max"
                free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                # Cached files count as used, but the kernel gives them up.
                cached = (_field(folder / "memory.stat", f"{prefix}{k}_file") for k in ("active", "inactive"))
                room = min(room, free + sum(size or 0 for size in cached))
    return room


def slurm_limit() -> float:
    """Not collective. The bytes that SLURM gave the job on this node. Many sites set no cgroup for them."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or len(own_cores())
    mebibytes = number("SLURM_MEM_PER_NODE"), cpus * number("SLURM_MEM_PER_CPU")
    return min((size * 2.0**20 for size in mebibytes if size), default=float("inf"))  # 0 is the whole node


def _resident() -> int:
    return _field(Path("/proc/self/status"), "VmRSS") or 0


def job_room(comm: Comm) -> tuple[float, int]:
    """Collective. What the ranks on this rank's node have left of SLURM's limit, and how many they are."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    held, ranks = int(all_sum(node, _resident())), node.size
    node.Free()
    return max(slurm_limit() - held, 0.0), ranks


def address_room() -> float:
    """Not collective. What this process can still map, if its address space has a limit."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return limit - (_field(Path("/proc/self/status"), "VmSize") or 0)


def room_here(sharers: int = 1) -> float:
    """Not collective. The bytes that this process can still take, if so many share its node."""
    node = _field(Path("/proc/meminfo"), "MemAvailable")
    if node is None:
        node = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    room = min(min(node, cgroup_headroom(), slurm_limit() - _resident()) / sharers, address_room())
    if limit := os.environ.get(LIMIT_VARIABLE):
        room = min(room, parse_bytes(limit, LIMIT_VARIABLE) - _resident())
    return max(room, 0.0)


def room(comm: Comm) -> float:
    """Collective. The bytes that every rank can still take."""
    left, sharers = job_room(comm)
    with fail_together(comm):
        mine = min(room_here(sharers), left / sharers)
    return all_min(comm, mine)


def require(comm: Comm, needed: float, what: str, remedy: str = "use more nodes") -> None:
    """Collective. Refuse unless every rank has room for `needed` more bytes, which all must agree on."""
    if needed > NEGLIGIBLE and needed > (available := room(comm)):
        raise DoesNotFit(
            f"{what} needs about {show_bytes(needed)} of memory on a rank, "
            f"and {show_bytes(available)} is free; {remedy}"
        )


def peak_bytes() -> int:
    """The largest resident size that this process has had."""
    # ru_maxrss can be inherited from a larger parent, so it is the second choice.
    own = _field(Path("/proc/self/status"), "VmHWM")
    return own or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def give_back() -> None:
    """Not collective. Return the heap's free pages to the system, which the GNU C library does not do."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
