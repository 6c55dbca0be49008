import numpy as np
import pytest

from experiments.paper import __main__ as command
from experiments.paper import covariance
from experiments.paper.checks import Check
from rbtorch import samplers


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"predicted": [1.04, 0]}, "ok"),
        ({"predicted": [1.06, 0]}, "MISMATCH"),
        ({"predicted": [1, 0.001]}, "MISMATCH"),
        ({"predicted": [1, np.nan]}, "MISMATCH"),
        ({"predicted": [1, 0], "rival": [1.04, 0]}, "TOO NOISY"),
        ({"predicted": [1.04, 0], "tolerance": 0.03}, "MISMATCH"),
    ],
)
def test_verdicts(options, verdict):
    # A mean of 1 with a standard error of 0.01, and an exact 0.
    assert Check("", "", repeats=[[0.99, 0], [1.01, 0]], **options).verdict == verdict


@pytest.mark.parametrize(("replacement", "status"), [(False, 0), (True, 1)])
def test_a_sampler_that_breaks_the_papers_rule_fails_the_command(
    monkeypatch, tmp_path, capsys, replacement, status
):
    replay = covariance.replay
    sampler = samplers.Uniform(replacement=replacement)
    monkeypatch.setattr(covariance, "replay", lambda *a, **k: replay(*a, sampler=sampler, **k))
    monkeypatch.setattr(covariance, "STEPS", 4000)
    monkeypatch.setattr(command, "PARTS", {"lag-0": [covariance.variance_of_a_batch]})
    assert command.main(["--figures", str(tmp_path)]) == status
    assert ("MISMATCH" in capsys.readouterr().out) == replacement
    assert (tmp_path / "paper-lag-0.png").exists()
