import json
import os
import signal
from pathlib import Path

import pytest

from rbtorch.cli import main
from rbtorch.report import write_report
from rbtorch.sweeps import job_runner, progress
from rbtorch.training.run_folder import RunFolder

# Counter pays 1, 2, ... length whatever the agent does: 3, 36 and 55 for these lengths.
COUNTER = "agent=dqn env=gym env.id=toys:Counter-v0 steps=5 monitor.enabled=false"
THREE = "+env.kwargs.length=2,8,10 --max-seeds 12"


@pytest.fixture
def compare(lab):
    def run(arguments):
        words = f"{lab.quiet} {COUNTER} {arguments}".split()
        return main(["compare", "--config-dir", str(lab.user_code), *words])

    return run


def test_a_comparison_that_is_killed_goes_on_to_its_verdict(lab, compare, capsys, monkeypatch):
    def killed_in_the_second_round():
        train = job_runner.train_together

        def train_or_die(requests):
            if requests[0].config.seed == 6:
                train(requests[:2])
                os.kill(os.getpid(), signal.SIGKILL)
            train(requests)

        monkeypatch.setattr(job_runner, "train_together", train_or_die)
        compare(THREE)

    assert lab.in_child(killed_in_the_second_round) == -signal.SIGKILL
    [folder] = Path("multirun").iterdir()
    assert "The comparison has not ended." in write_report(folder).read_text()

    assert compare(f"{THREE} --json") == 0
    printed = capsys.readouterr()
    assert "3 settings on 6 seeds, with 0 runs to do" in printed.err
    assert "2 settings on 12 seeds, with 10 runs to do" in printed.err
    result = json.loads(printed.out)
    assert (result["decided"], result["best"]) == (True, {"env.kwargs.length": 10})
    table = [(row["outcome"], row["seeds"], row["behind"]) for row in result["settings"]]
    assert table == [("best", 12, None), ("dropped", 12, 19), ("dropped", 6, 52)]
    assert result["runs"] == len(list(folder.glob("*/summary.json"))) == 30
    assert RunFolder(folder / "0").read_config().pack > 1
    assert "<h1>The best setting is env.kwargs.length=10." in write_report(folder).read_text()

    # Other rules need no other runs.
    assert compare(f"{THREE} --max-seeds 6") == 0
    printed = capsys.readouterr()
    assert "with 0 runs to do" in printed.err
    assert "Undecided after 6 seeds." in printed.out
    assert list(Path("multirun").iterdir()) == [folder]


def test_capacities_that_never_fill_tie_at_once_and_wandb_is_told(lab, compare, capsys):
    assert compare("buffer.capacity=1e3,2e3 seed=100 --metric train/episode_return") == 0
    assert "2 settings are within the margin, 0.300, of each other." in capsys.readouterr().out
    [folder] = Path("multirun").iterdir()
    assert len(list(folder.glob("*/summary.json"))) == 12
    assert RunFolder(folder / "5").read_config().seed == 105

    assert compare("buffer.capacity=1e3,2e3 seed=100 wandb.mode=offline") == 0
    [path] = folder.glob("wandb/offline-*/*.wandb")
    updates = [item for record in lab.wandb_records(path) for item in record.summary.update]
    summary = {item.key or ".".join(item.nested_key): item.value_json for item in updates}
    assert summary["compare/verdict"] == '"tie"'
    table = path.parent / "files" / lab.wandb_history(path)[0]["compare/table.path"]
    assert [row[:3] for row in json.loads(table.read_text())["data"]] == [
        [capacity, "within the margin", 6] for capacity in ("1000", "2000")
    ]


def test_a_setting_with_a_failed_run_is_left_out_and_named(compare, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_IN_A_LOG", 0.02)
    assert compare("steps=60 +env.kwargs.bad=no,reward --max-seeds 3 --json") == 1
    printed = capsys.readouterr()
    assert "0 of 6 runs finished, 0% of the steps" in printed.err
    assert "Training DQN" not in printed.err
    result = json.loads(printed.out)
    assert (result["decided"], result["best"]) == (False, {"env.kwargs.bad": "no"})
    assert "env.kwargs.bad=reward is left out, as run 3 failed" in result["message"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("buffer.capacity=100", "a key with several values"),
        ("buffer.capacity=100,200 seed=0,1", "compare chooses the seeds"),
        ("buffer.capacity=8,200", "with buffer.capacity=8, batch_size=64 is larger"),
        ("buffer.capacity=100,200 eval.episodes=0", "--metric train/episode_return"),
        ("buffer.capacity=100,200 --margin nan", "--margin is a score such as 10"),
        ("buffer.capacity=100,200 --max-seeds 2", "at least 3"),
        ("buffer.capacity=100,200 --max-seeds 1000000000", "the limit is 10,000"),
        ("buffer.capacity=100,200 hydra/sweeper=optuna", "leave hydra/sweeper out"),
    ],
)
def test_a_command_that_cannot_work_is_refused_before_any_run(compare, capsys, arguments, message):
    assert compare(arguments) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("multirun").exists()
