"""The sentences that open a report and close a run."""

import json
import shlex
import shutil
from pathlib import Path

import pytest
import yaml

from rbtorch.cli import main
from rbtorch.report.reading import reading
from rbtorch.report.run_reader import Run
from rbtorch.report.sweep_reader import read_sweep

FIXTURES = Path(__file__).parents[1] / "fixtures"


def reading_with(folder, figures, **config):
    metrics = folder / "metrics.jsonl"
    last = json.loads(metrics.read_text().splitlines()[-1])
    metrics.write_text(json.dumps(last | {f"replay/{k}": v for k, v in figures.items()}))
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | config))
    return reading(Run(folder))


ROOMY = {"buffer": {"capacity": 10**6}}
RECENCY = {**ROOMY, "sampler": {"half_life": 100.0}}


@pytest.mark.parametrize(
    ("share", "config", "change"),
    [
        (0.01, {}, "buffer.capacity=500,2000"),
        (0.9, {}, "buffer.capacity=500,2000"),
        (0.4, ROOMY, "batch_size=32,128"),
        (0.9, ROOMY, "batch_size=8,32"),
        (0.9, RECENCY, "sampler.half_life=100,400"),
        (
            0.9,
            {"sampler": {"half_life": 1, "half_life_share": 0.1}},
            "sampler.half_life_share=0.1,0.4",
        ),
    ],
)
def test_the_next_step_tests_more_data_wherever_some_is_left_out(run_copy, share, config, change):
    found = reading_with(run_copy, {"gradient/data_noise": share}, **config)
    assert f"{share:.0%} comes from the buffer's limited data" in dict(found.lines)["Noise"]
    assert found.command == f"rbtorch compare --like {run_copy} {change}"


@pytest.mark.parametrize(
    ("ratio", "spread", "words"),
    [
        (1.3, 0.1, "fits new data worse"),
        (0.7, 0.1, "fits new data better"),
        (1.05, 0.01, "no clear difference"),
        (1.3, 0.5, "no clear difference"),
    ],
)
def test_the_fit_claims_no_more_than_its_interval_shows(run_copy, ratio, spread, words):
    ends = {"": ratio, "_low": ratio - spread, "_high": ratio + spread}
    figures = {f"fresh_td_ratio{end}": value for end, value in ends.items()}
    assert words in dict(reading_with(run_copy, figures).lines)["TD error"]


def test_an_agent_with_no_gradient_is_read_from_its_observations(run_copy):
    figures = {"gradient/data_noise": None, "gradient/worth": None, "obs/data_noise": 0.8}
    lines = dict(reading_with(run_copy, figures).lines)
    assert lines["Meaning"].startswith("One batch estimates the mean of the observations")
    assert "80% comes from the buffer's" in lines["Noise"]


def test_an_environment_from_python_gets_no_command(run_copy):
    found = reading_with(run_copy, {}, env={"id": "<CartPoleEnv>"})
    assert "buffer.capacity=500,2000" in dict(found.lines)["Next step"]
    assert not found.command


def test_a_run_of_the_first_release_is_read_from_what_it_has(run_copy, edit_json, tmp_path):
    shutil.unpack_archive(FIXTURES / "v1" / "runs.zip", tmp_path)
    assert reading(Run(tmp_path / "dqn")).headline.endswith("is not known.")
    old = json.loads((tmp_path / "dqn" / "summary.json").read_text())["replay"]["obs"]
    old |= {"effective_batch_size": 5.0, "effective_batch_size_interval": [4, 6]}
    edit_json(tmp_path / "dqn" / "summary.json", replay={"obs": old})
    assert (
        reading(Run(tmp_path / "dqn")).headline
        == "Effective batch size: 5.00, from a batch of 8 transitions."
    )


def test_console_report_and_advise_agree_and_the_command_runs(lab, capsys, page_of):
    settings = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] steps=200 warmup=150"
    assert lab.command(f"{settings} batch_size=4 hydra.run.dir=my-run") == 0
    found, console = reading(Run("my-run")), capsys.readouterr().out
    assert "critic's gradient" in dict(found.lines)["Meaning"]
    assert main(["advise", "my-run"]) == 0
    assert found.text() in console
    assert found.text() in capsys.readouterr().out
    assert page_of("my-run").text.startswith(" ".join(found.text().split()))

    main([*shlex.split(found.command)[1:], "--max-seeds=3", "steps=5", "monitor.enabled=false"])
    [sweep] = Path("multirun").iterdir()
    configs = [job.run.config for job in read_sweep(sweep).jobs]
    assert {config["batch_size"] for config in configs} == {4, 16}
    assert all(config["agent"] == Run("my-run").config["agent"] for config in configs)
