"""Files of format version 1, as a release wrote them, open whole."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer, samplers
from rbtorch.diagnostics import advise
from rbtorch.report import write_report
from rbtorch.training import evaluate, load_config, train

V1 = Path(__file__).parents[1] / "fixtures" / "v1"


@pytest.fixture
def runs(tmp_path):
    shutil.unpack_archive(V1 / "runs.zip", tmp_path)
    return tmp_path


def plain():
    buffer = TorchReplayBuffer(8, sampler=samplers.Reshuffle(), seed=0)
    for step in range(11):
        buffer.add(obs=np.full(2, step / 4), action=step, done=step == 5)
    return buffer


def everything():
    buffer = TorchReplayBuffer(
        8,
        sampler=samplers.Prioritized(alpha=0.5),
        seed=0,
        num_envs=2,
        n_step=2,
        gamma=0.5,
        dtypes={"hidden": torch.bfloat16},
        deduplicate=True,
        frame_stack=2,
    )

    def obs(step):
        frames = np.uint8([[[step], [step + 1]], [[step + 50], [step + 51]]])
        return {"frames": frames, "body": (np.float32([step, -step]),)}

    for step in range(6):
        ends = {"terminated": [step == 3, False], "truncated": [False, step == 4]}
        fields = {"obs": obs(step), "next_obs": obs(step + 1), "hidden": [1.5, step]}
        buffer.add(**fields, **ends, reward=[step, 1], env_mask=[step != 4, True])
    buffer.update_priorities([4, 9], [9, 0.25])
    return buffer


@pytest.mark.parametrize("build", [plain, everything])
def test_a_buffer_has_its_rows_and_draws_the_next_batches(build):
    loaded, built = TorchReplayBuffer.load(V1 / f"{build.__name__}.safetensors"), build()
    built.sample(3)
    assert (loaded.written, len(loaded)) == (11, 8)
    torch.testing.assert_close(loaded.get(range(3, 11)), built.get(range(3, 11)), rtol=0, atol=0)
    for _ in range(4):
        ours, theirs = loaded.sample(3), built.sample(3)
        torch.testing.assert_close((ours.ids, ours.weights), (theirs.ids, theirs.weights))


@pytest.mark.parametrize("name", ["dqn", "sac", "sweep/1"])
def test_a_run_is_evaluated_reported_and_resumed(name, runs):
    run = runs / name
    summary = json.loads((run / "summary.json").read_text())
    metrics = (run / "metrics.jsonl").read_text()
    score = "eval_return" if "eval_return" in summary else "average_reward"
    assert evaluate(run)[score] == pytest.approx(summary[score], rel=1e-3)
    assert "<img" in write_report(run).read_text()

    steps = summary["steps"] + 20
    resumed = train(load_config([f"resume='{run}'", f"steps={steps}"]))
    assert (resumed["status"], resumed["steps"]) == ("finished", steps)
    assert resumed["updates"] > summary["updates"]
    assert (run / "metrics.jsonl").read_text().startswith(metrics)
    assert "did not repeat" not in (run / "train.log").read_text()
    assert (
        TorchReplayBuffer.load(run / "checkpoint" / f"buffer-{steps}.safetensors").written == steps
    )


def test_a_runs_diagnostics_give_advice(runs):
    advice = advise(runs / "dqn")
    assert (advice.status, advice.batch_size) == ("too_short", 8)


def test_a_sweep_is_reported(runs):
    sweep = runs / "sweep"
    summaries = [json.loads((sweep / job / "summary.json").read_text()) for job in "01"]
    write_report(sweep)
    [row] = csv.DictReader((sweep / "report.csv").read_text("utf-8-sig").splitlines())
    assert float(row["score"]) == pytest.approx(np.mean([s["average_reward"] for s in summaries]))


def test_a_resumed_run_gains_the_figures_that_its_release_lacked(runs):
    train(load_config([f"resume='{runs / 'dqn'}'", "steps=80"]))
    last = json.loads((runs / "dqn" / "metrics.jsonl").read_text().splitlines()[-1])
    assert 1 <= last["replay/obs/worth"] <= 8
    assert 1 <= last["replay/gradient/worth"] <= 8
    # An update every second step.
    assert last["replay/age_in_updates"] == pytest.approx(last["replay/mean_age"] / 2, rel=0.3)
