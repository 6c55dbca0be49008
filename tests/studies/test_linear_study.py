import itertools
import json

import pytest

from experiments.studies.linear import __main__ as command
from experiments.studies.linear import tables
from rbtorch.report.sweep_reader import read_sweep


@pytest.fixture
def known_sweep(tmp_path):
    """Ten times the capacity gains 100 and sampler b loses 7, on top of a large effect of seed."""
    jobs = []
    for seed, capacity, sampler in itertools.product(range(4), (10, 100), "ab"):
        folder = tmp_path / str(len(jobs))
        folder.mkdir()
        score = 1000 * seed + 100 * (capacity == 100) - 7 * (sampler == "b")
        summary = {"format_version": 1, "status": "finished", "average_reward": score}
        summary["optimal_average_reward"] = 100
        (folder / "summary.json").write_text(json.dumps(summary))
        row = {"step": 1, "replay/mean_age": capacity - (sampler == "b")}
        if sampler == "a":
            row["replay/obs/predicted_effective_batch_size"] = 1000 / capacity
        (folder / "metrics.jsonl").write_text(json.dumps(row))
        varied = {"seed": str(seed), "capacity": str(capacity), "sampler": sampler}
        jobs.append({"folder": folder.name, "name": folder.name, "varied": varied})
    (tmp_path / "sweep.json").write_text(json.dumps({"format_version": 1, "jobs": jobs}))
    return read_sweep(tmp_path)


def test_contrasts_pair_runs_by_seed(known_sweep):
    table = tables.contrasts(known_sweep)
    assert "| capacity 100 against 10 | +100.0 |" in table
    assert "| sampler b against a | -7.0 |" in table


def test_rank_correlations_use_the_settings_that_have_the_predictor(known_sweep):
    table = tables.rank_correlations(known_sweep)
    assert "| Mean age | 4 | +1.00 |" in table
    assert "| K_eff, observations | 2 | -1.00 |" in table
    assert "| K_eff, TD error | 0 | none |" in table


def test_the_command_reports_the_runs_of_its_sweep(tmp_path, capsys):
    small = ["seed=0", "buffer.capacity=8,64", "batch_size=1,8", "steps=2000", "log_every=1000"]
    assert command.main([*small, "--folder", str(tmp_path)]) == 0
    last = json.loads((tmp_path / "linear/3/summary.json").read_text())
    share = 100 * last["average_reward"] / last["optimal_average_reward"]
    assert f"| 64 | 8 | {share:.1f} |" in capsys.readouterr().out
    assert (tmp_path / "study-linear.png").exists()
