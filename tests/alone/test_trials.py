"""What the coverage study takes for the truth, against dense answers."""

import numpy as np
import pytest
import scipy.linalg as la
from benchmarks import directed, trials


@pytest.mark.parametrize(
    "family", [name for name in trials.FAMILIES if name not in (*trials.WITH_A_FACTOR, "factored operators")]
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_a_family_knows_its_answer(monkeypatch, family):
    monkeypatch.setattr(trials, "RING_ROWS", 320)
    monkeypatch.setattr(trials, "ROWS", 100)
    for seed in range(2 if " in f" in family else 3):
        trial = trials.trial(family, seed)
        dense = trial.matrix.toarray() + trial.options.get("shift", 0) * np.eye(trial.matrix.shape[0])
        if trial.columns is not None:
            dense = dense + trial.columns @ trial.columns.T
        if family in trials.DIRECT:  # double precision gets few digits of these
            expected = la.solve(dense, trial.changes[0].toarray() if trial.changes else np.eye(len(dense)))
            assert trial.truth == pytest.approx(expected.trace(), rel=1e-2)
            continue
        if trial.changes:
            expected = la.solve(dense, trial.changes[0].toarray()).trace()
        elif family == "one-way cycles":
            expected = la.expm(float(trial.f.removeprefix("exp:t=")) * dense).trace()
        elif family in directed.FAMILIES:
            assert np.linalg.slogdet(dense)[0] == 1
            expected = trials.SCALARS[trial.f](la.eigvals(dense)).sum().real
        else:
            expected = {**trials.SCALARS, "sign": np.sign}.get(trial.f, trial.f)(la.eigvalsh(dense)).sum()
        assert trial.truth == pytest.approx(expected, rel=1e-9)
