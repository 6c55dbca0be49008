import json
import re

from docs import metric_table
from rbtorch._metrics import METRICS
from rbtorch.training import load_config, train


def test_the_manuals_table_is_up_to_date():
    assert metric_table.PAGE.read_text("utf-8") == metric_table.page()


def test_the_table_has_each_metric_that_a_run_logs(tmp_path):
    settings = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] steps=300 warmup=200"
    train(load_config(f"{settings} wandb.mode=disabled report=false"), folder=tmp_path)
    lines = map(json.loads, (tmp_path / "metrics.jsonl").read_text().splitlines())
    names = {name for line in lines for name in line if not name.startswith("agent/")}
    patterns = [
        re.sub("<.+>", r"\\w+", name) + "(_low|_high)?" * each.has_interval
        for name, each in METRICS.items()
    ]
    assert len(names) > 30
    assert {name for name in names if not re.fullmatch("|".join(patterns), name)} == {"step"}
