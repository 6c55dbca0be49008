import pytest

from experiments.studies.capacity import runs, tables
from rbtorch.samplers import Adaptive
from rbtorch.training import load_config


def line(setting, score, **figures):
    return {"task": "toy", "setting": setting, "score": str(score), **figures}


def test_the_tables_weigh_each_setting_by_its_gain_over_a_random_policy():
    scores = {"newest_500": 15, "newest_2500": 110, "newest_12500": 105, "all": 60, "recency": 120}
    lines = [line("random", 10)]
    for rank, (setting, score) in enumerate(scores.items()):
        ratios = {"fresh_td_ratio": str(9 - rank), "last fresh_td_ratio": str(rank / 2)}
        lines += [line(setting, score + noise, **ratios) for noise in (-1, 1)]
    assert "| all | 60 ± 1 (50%) | 50% |" in tables.returns(lines)
    assert "| recency | 120 ± 1 (110%) | 110% |" in tables.returns(lines)
    assert tables.signs(lines).endswith("| fresh_td_ratio | 1.00 | 0.00 | 0.00 | 1.00 |")
    assert "| fresh_td_ratio under 0.91 | 2 of 2 | 2 of 4 | 0 of 2 |" in tables.rules(lines)


@pytest.mark.parametrize("task", runs.TUNING + runs.HELD_OUT)
def test_every_task_keeps_all_its_rows_under_the_adaptive_sampler(task):
    cfg = load_config([f"experiment={task}", "+replay=adaptive"], config_dir=runs.HERE)
    assert (cfg.sampler._target_, cfg.buffer.capacity) == ("rbtorch.samplers.Adaptive", cfg.steps)


def test_the_samplers_defaults_are_the_candidate_that_the_study_chose():
    default, chosen = (
        load_config(["experiment=cartpole", f"+replay={name}"], config_dir=runs.HERE).sampler
        for name in ("adaptive", runs.CHOSEN)
    )
    assert default == chosen
    for key in ("min_window", "min_share", "target"):
        assert getattr(Adaptive(), key) == chosen[key]
