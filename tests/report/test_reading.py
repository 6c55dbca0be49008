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
    ("share", "config", "words", "change"),
    [
        (
            0.1,
            {},
            "a larger batch would lower that noise, and a larger capacity hardly would",
            "batch_size=32,128",
        ),
        (0.4, {}, "would each lower it", "batch_size=32,128 buffer.capacity=500,2000"),
        (0.9, {}, "a larger capacity would lower it", "buffer.capacity=500,2000"),
        (0.4, ROOMY, "a larger capacity cannot help", "batch_size=32,128"),
        (0.9, ROOMY, "a larger batch would gain little", "batch_size=8,32"),
        (0.9, RECENCY, "a longer half-life would lower it", "sampler.half_life=100,400"),
        (0.1, {"batch_size": 200}, "a larger batch", "batch_size=200,500"),
    ],
)
def test_the_change_follows_the_larger_part_of_the_noise(run_copy, share, config, words, change):
    found = reading_with(run_copy, {"gradient/data_noise": share}, **config)
    assert words in found.detail
    assert ("score better with more rows" in found.detail) == (share > 0.25 and config != ROOMY)
    assert found.command.endswith(f"{run_copy} {change}")


@pytest.mark.parametrize(
    ("ratio", "spread", "words"),
    [
        (1.3, 0.1, "critic fits fresh rows worse"),
        (0.7, 0.1, "critic fits fresh rows better"),
        (1.05, 0.01, "about as well"),
        (1.3, 0.5, "critic may fit fresh rows worse"),
    ],
)
def test_the_fit_claims_no_more_than_its_interval_shows(run_copy, ratio, spread, words):
    ends = {"": ratio, "_low": ratio - spread, "_high": ratio + spread}
    figures = {f"fresh_td_ratio{end}": value for end, value in ends.items()}
    assert words in reading_with(run_copy, figures).detail


def test_an_agent_with_no_gradient_is_read_from_its_observations(run_copy):
    figures = {"gradient/data_noise": None, "gradient/worth": None, "obs/data_noise": 0.8}
    detail = reading_with(run_copy, figures).detail
    assert "for obs, and 80% of its noise comes from which data" in detail
    assert "score better" not in detail


def test_a_run_of_the_first_release_is_read_from_what_it_has(run_copy, edit_json, tmp_path):
    shutil.unpack_archive(FIXTURES / "v1" / "runs.zip", tmp_path)
    assert reading(Run(tmp_path / "dqn")).headline.startswith("This run cannot tell")
    old = json.loads((tmp_path / "dqn" / "summary.json").read_text())["replay"]["obs"]
    old |= {"effective_batch_size": 5.0, "effective_batch_size_interval": [4, 6]}
    edit_json(tmp_path / "dqn" / "summary.json", replay={"obs": old})
    assert str(reading(Run(tmp_path / "dqn"))) == "A batch of 8 is worth 5.00 independent samples."


def test_console_report_and_advise_agree_and_the_command_runs(lab, capsys, page_of):
    settings = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] steps=200 warmup=150"
    assert lab.command(f"{settings} batch_size=4 hydra.run.dir=my-run") == 0
    found, console = reading(Run("my-run")), capsys.readouterr().out
    assert "critic's gradient" in found.detail
    assert "fresh rows" in found.detail
    assert main(["advise", "my-run"]) == 0
    assert str(found) in console
    assert str(found) in capsys.readouterr().out
    assert page_of("my-run").text.startswith(" ".join(str(found).split()))

    assert (
        main([*shlex.split(found.command)[1:], "--max-seeds=3", "steps=5", "monitor.enabled=false"])
        == 0
    )
    [sweep] = Path("multirun").iterdir()
    configs = [job.run.config for job in read_sweep(sweep).jobs]
    assert [config["batch_size"] for config in configs] == [4] * 3 + [16] * 3
    assert all(config["agent"] == Run("my-run").config["agent"] for config in configs)

    config = Run("my-run").files.config
    config.write_text(config.read_text().replace("id: CartPole-v1", "id: <CartPoleEnv>"))
    assert not reading(Run("my-run")).command
