"""The real Optuna sweeper, and the example for W&B's."""

import html
import json
import shlex
from pathlib import Path

import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins

from rbtorch.cli import main
from rbtorch.report import write_report

# Counter pays 1, 2, ... length whatever the agent does, so each trial's score is known.
COUNTER = "agent=dqn env=gym env.id=toys:Counter-v0 steps=5 monitor.enabled=false"
OPTUNA = f"-m hydra/sweeper=optuna {COUNTER}"
GRID = "hydra/sweeper/sampler=grid hydra.sweep.dir=search"


def trials(folder):
    return json.loads(Path(folder, "sweep.json").read_text())["jobs"]


def best_command(printed):
    return printed.splitlines()[-1].removeprefix("To train it again: ")


def test_a_search_maximises_outlives_failures_and_gives_the_best_command(lab, capsys):
    # A capacity of 8 is refused, as it is below the batch size.
    space = "+env.kwargs.length=2,4 buffer.capacity=8,100"
    assert lab.command(f"{OPTUNA} {GRID} {space}") == 0
    printed = capsys.readouterr().out
    statuses = [lab.summary(f"search/{trial['folder']}")["status"] for trial in trials("search")]
    assert sorted(statuses) == ["failed", "failed", "finished", "finished"]
    optunas = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    assert optunas["best_value"] == 1 + 2 + 3 + 4

    command = best_command(printed)
    assert main([*shlex.split(command)[1:], "hydra.run.dir=again"]) == 0
    assert lab.summary("again")["eval_return"] == 10
    page = html.unescape(write_report("search").read_text("utf-8"))
    section = page.partition('id="search"')[2].partition("</section>")[0]
    assert f"<pre>{command}</pre>" in section
    assert section.index("<td>10.00") < section.index("<td>3.000") < section.index("<td>failed")


def test_the_same_command_continues_a_search_and_may_ask_for_more_trials(lab):
    search = f"{OPTUNA} agent.lr=tag(log,interval(1e-4,1e-2)) hydra.sweeper.n_trials="
    assert lab.command(f"{search}2") == 0
    [folder] = Path("multirun").iterdir()
    first, written = trials(folder), (folder / "1/weights.safetensors").stat().st_mtime_ns
    assert lab.command(f"{search}3") == 0
    assert trials(folder)[:-1] == first
    assert (folder / "1/weights.safetensors").stat().st_mtime_ns == written
    assert lab.command(f"{search}3 seed=1 hydra.sweep.dir={folder}") == 1
    assert len(trials(folder)) == 3


def test_a_file_can_hold_a_search_that_minimises(lab, capsys):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/search.yaml").write_text(
        "defaults: [{override /hydra/sweeper: optuna}, {override /hydra/sweeper/sampler: grid}]\n"
        "hydra:\n  mode: MULTIRUN\n  sweeper:\n    direction: minimize\n"
        "    params: {+env.kwargs.max_episode_steps: '2,4'}\n"
    )
    run = COUNTER.replace("toys:Counter-v0", "CartPole-v1")
    assert main(["train", "-cd", "mine", "experiment=search", *f"{run} {lab.quiet}".split()]) == 0
    assert main([*shlex.split(best_command(capsys.readouterr().out))[1:], "hydra.run.dir=a"]) == 0
    assert lab.summary("a")["eval_return"] == 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("buffer.capacity=1,2", "every trial failed, the last with: batch_size=64 is larger"),
        ("seed=0,1 eval.episodes=0", "a search needs each trial's score"),
        ("buffer_size=1,2", "did you mean buffer.capacity"),
    ],
)
def test_a_search_that_can_have_no_result_says_why(lab, capsys, overrides, message):
    assert lab.command(f"{OPTUNA} {GRID} {overrides}") == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_missing_extra_is_named(lab, capsys, monkeypatch):
    Plugins.instance()  # It finds the plugins once.
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"]["sweeper"], "optuna.yaml")
    assert lab.command(f"{OPTUNA} seed=0,1") == 1
    assert 'pip install ".[optuna]"' in capsys.readouterr().err


def test_the_example_wandb_sweep_runs_as_an_agent_would_call_it(lab):
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    sweep = yaml.safe_load((Path(__file__).parents[2] / "examples/wandb_sweep.yaml").read_text())
    chosen = {
        key: {"value": space["values"][0] if "values" in space else space["min"]}
        for key, space in sweep["parameters"].items()
    }
    flags = create_sweep_command_args({"args": chosen})["args"]
    env, program, *arguments, args = sweep["command"]
    assert (env, program, args) == ("${env}", "rbtorch", "${args}")
    assert main([*arguments, *flags, *lab.quiet.split(), "steps=5", "hydra.run.dir=run"]) == 0
    assert sweep["metric"]["name"] in lab.metrics("run")[-1]
    buffer = yaml.safe_load(Path("run/config.yaml").read_text())["buffer"]
    assert (buffer["capacity"], buffer["n_step"]) == (1000, None)


def test_the_best_trial_of_a_search_like_a_run_is_trained_like_that_run(lab, capsys):
    lab.train("first", f"{COUNTER} +env.kwargs.length=4")
    search = f"-m --like first hydra/sweeper=optuna {GRID} buffer.capacity=200,400"
    assert main(["train", *search.split()]) == 0
    assert main([*shlex.split(best_command(capsys.readouterr().out))[1:], "hydra.run.dir=a"]) == 0
    assert lab.weights("a") == lab.weights("search/0")
    assert lab.summary("a")["eval_return"] == 10


def test_a_search_is_not_continued_under_another_rule_of_scoring(lab, capsys):
    search = f"{OPTUNA} agent.lr=interval(1e-4,1e-2) hydra.sweeper.n_trials="
    assert lab.command(f"{search}1 eval.max_steps=2") == 0
    assert lab.command(f"{search}2") == 1
    assert "was scored with eval.max_steps=2, not 500" in capsys.readouterr().err
    assert len(trials(*Path("multirun").iterdir())) == 1


@pytest.mark.parametrize(
    ("sampler", "values", "expected"),
    [
        ("random", "range(8,24,8)", [8, 16]),
        ("random", "range(0.1,0.4,0.2)", [0.1, 0.3]),
        ("grid", "range(8,24,8)", [8, 16]),
        ("grid", '"1","c,d",null,[1,2]', ["1", "c,d", None, [1, 2]]),
    ],
)
def test_a_search_tries_the_values_that_a_grid_would(lab, sampler, values, expected):
    sweeper = f"hydra/sweeper/sampler={sampler} hydra.sweeper.n_trials=8 hydra.sweep.dir=search"
    assert lab.command(f"{OPTUNA} {sweeper} +env.kwargs.bad={values}") == 0
    configs = [yaml.safe_load(file.read_text()) for file in Path("search").glob("*/config.yaml")]
    tried = [config["env"]["kwargs"]["bad"] for config in configs]
    assert sorted(tried, key=repr) == sorted(expected, key=repr)
