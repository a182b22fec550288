"""The checkpoint's schema is a format, whatever the classes are called."""

import json
from dataclasses import fields

import numpy as np
import pytest

from mpiprobe.accuracy.errorbar import Estimate
from mpiprobe.krylov.stopping import Steps
from mpiprobe.planning.moves import Observed
from mpiprobe.planning.plan import Applied
from mpiprobe.results import ProbingSummary
from mpiprobe.runtime import schema

NOT_STORED = {"entries", "projections"}  # runs that have these store their pass, or take no checkpoint


@pytest.mark.parametrize("name", schema.RECORDS)
def test_every_field_is_stored(name):
    kind, keys = schema.RECORDS[name]
    assert {field.name for field in fields(kind)} - NOT_STORED == set(keys.values())


def test_a_snapshot_survives_json():
    numbers = [np.array([1.5 + 2j]), *np.arange(5.0)[:, None]]
    best = Estimate(*numbers, vector=np.arange(3.0)), ProbingSummary(2, "greedy", 7, 3, 11, "fsai")
    state = schema.SamplingState(
        Steps(40, 3, (1e-6,)), 3, 2, 1e9, (), (Observed(2, 7, 0.5),), ((2, 7),), best
    )
    before = schema.Snapshot((Applied("fsai", (48,)),), (1.0,), None, None, np.arange(3), 2, "greedy", state)
    arrays = {}
    text = json.dumps(schema.encode(before, arrays))
    assert set(arrays) == {"labels", "vector"}
    assert repr(schema.decode(json.loads(text), arrays.get)) == repr(before)
