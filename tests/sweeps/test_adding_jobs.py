"""A job is known by its settings."""

import csv
import json
import re
from pathlib import Path

from rbtorch.report import load_results, write_report
from rbtorch.training.run_folder import RunFolder

# Counter pays 1, 2, ... length whatever the agent does.
SWEEP = "-m agent=dqn env=gym env.id=toys:Counter-v0 steps=5 monitor.enabled=false pack=8"
NAMED = f"{SWEEP} hydra.sweep.dir=sweep"


def written(folder):
    return {file: file.stat().st_mtime_ns for file in Path(folder).glob("*/summary.json")}


def labels(folder):
    jobs = json.loads(Path(folder, "sweep.json").read_text())["jobs"]
    return {job["folder"]: job["name"] for job in jobs}


def test_more_seeds_values_and_keys_in_any_order_run_only_what_is_new(lab, capsys):
    assert lab.command(f"{SWEEP} buffer.capacity=500,8000 seed=range(2)") == 0
    [folder] = Path("multirun").iterdir()
    for overrides, count in [
        ("buffer.capacity=500,8000 seed=range(3)", 6),
        ("seed=1,0 buffer.capacity=8e3,100", 8),
        ("sampler=recency,uniform seed=0,1 buffer.capacity=100,500", 12),
    ]:
        before = written(folder)
        assert lab.command(f"{SWEEP} {overrides}") == 0
        assert before.items() < written(folder).items()
        assert len(written(folder)) == len(labels(folder)) == count
    assert list(Path("multirun").iterdir()) == [folder]
    for job, name in labels(folder).items():
        config = RunFolder(folder / job).read_config()
        capacity, seed, sampler = (each.partition("=")[2] for each in name.split())
        assert (float(capacity), int(seed)) == (config.buffer.capacity, config.seed)
        assert config.sampler["_target_"].lower().endswith(sampler)
    means = capsys.readouterr().out.rpartition("Mean score")[2]
    assert re.findall(r"│ (\d) +│ 6.000", means) == [*"33222"]


def test_another_fixed_setting_gets_a_folder_of_its_own_or_is_refused(lab, capsys):
    for other in ("", "agent.lr=0.1", "steps=6"):
        assert lab.command(f"{SWEEP} seed=0 {other}") == 0
    folders = list(Path("multirun").iterdir())
    assert len(folders) == 3
    before = labels(folders[0])
    assert lab.command(f"{SWEEP} seed=2,3 agent.gamma=0.5 hydra.sweep.dir={folders[0]}") == 1
    assert "other settings (agent.gamma" in capsys.readouterr().err
    assert labels(folders[0]) == before


def test_a_label_is_always_what_ran(lab, capsys):
    assert lab.command(f"{NAMED} steps=30,40") == 0
    assert lab.command(f"{NAMED} steps=11,12") == 0
    steps = {name: lab.summary(f"sweep/{job}")["steps"] for job, name in labels("sweep").items()}
    assert steps == {f"steps={each}": each for each in (30, 40, 11, 12)}

    assert lab.command(f"{SWEEP} seed=0,1 steps=20 hydra.sweep.dir=seeds") == 0
    assert lab.command(f"{SWEEP} seed=0,1 steps=10 hydra.sweep.dir=seeds") == 1
    assert "more steps than this command asks for" in capsys.readouterr().err
    assert lab.command(f"{SWEEP} seed=0 steps=30 hydra.sweep.dir=seeds") == 0
    rows = csv.DictReader(write_report("seeds").with_suffix(".csv").read_text().splitlines())
    assert [(row["steps"], row["finished"]) for row in rows] == [("30", "1"), ("20", "1")]


def test_seeds_scored_by_another_rule_are_refused(lab, capsys):
    assert lab.command(f"{NAMED} seed=0,1 eval.max_steps=2") == 0
    for seeds in ("0,1,2", "2,3"):
        assert lab.command(f"{NAMED} seed={seeds}") == 1
        assert "was scored with eval.max_steps=2, not 500" in capsys.readouterr().err
    assert load_results("sweep").runs.score.tolist() == [3, 3]
