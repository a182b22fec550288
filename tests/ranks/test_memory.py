"""The limits on memory that a batch system sets."""

import os

import pytest
from truth import WORLD

from mpiprobe.factors.node import Node
from mpiprobe.parallel import memory
from mpiprobe.parallel.environment import for_local_job

MIB = 2**20


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("most", "high", "room"), [("max", 500, 400), (900, 500, 400), (300, "max", 200)])
def test_the_lower_limit_of_a_cgroup_counts(tmp_path, most, high, room):
    (tmp_path / "listing").write_text("0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    for name, content in (("max", most), ("high", high), ("current", 100)):
        (tmp_path / f"job/memory.{name}").write_text(f"{content}\n")
    assert memory.cgroup_headroom(tmp_path / "listing", tmp_path) == room


@pytest.mark.parametrize(
    "job",
    [
        {"SLURM_MEM_PER_NODE": "600"},
        {"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "6"},
        {"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "200", "SLURM_CPUS_ON_NODE": "3"},
    ],
)
def test_the_ranks_of_a_node_share_what_slurm_gave(monkeypatch, job):
    monkeypatch.setattr(memory, "_resident", lambda: 50 * MIB)
    monkeypatch.setattr(os, "environ", for_local_job(job, False))  # so `ranks=` keeps the limit too
    left = (600 - 50 * WORLD.size) * MIB
    assert memory.room(WORLD) == pytest.approx(left / WORLD.size)
    assert Node.of(WORLD).room() == pytest.approx(memory.USABLE * left)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("size", ["0", "", "plenty"])
def test_a_size_that_is_no_limit(monkeypatch, size):
    monkeypatch.setattr(os, "environ", {"SLURM_MEM_PER_NODE": size})
    assert memory.slurm_limit() == float("inf")
