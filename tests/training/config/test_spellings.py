"""Other ways to say the same thing give the same run."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from rbtorch.cli import main
from rbtorch.training import evaluate, load_config, train

LISTED = ["agent=dqn", "agent.network.hidden=[8,4]", "wandb.name='café au lait'", "seed=3"]


@pytest.mark.parametrize(
    "overrides",
    [
        "agent=dqn agent.network.hidden=[8, 4]  wandb.name='café au lait'\n'seed=3'",
        [
            "agent=dqn\xa0seed=\xa03\u200b",
            "agent.network.hidden=[8,\xa04]",
            "wandb.name=café au lait",
        ],
        {
            "agent": "dqn",
            "agent.network": {"hidden": (8, 4)},
            "wandb": {"name": "café au lait"},
            "seed": np.int64(3),
        },
    ],
    ids=["one string", "copied from a page", "dict"],
)
def test_overrides_may_be_a_string_or_a_dict(overrides):
    assert load_config(overrides) == load_config(LISTED)


def test_a_dict_with_a_target_replaces_the_default_class():
    sampler = {"_target_": "rbtorch.samplers.Recency", "half_life": 5}
    assert load_config({"sampler": sampler}).sampler == sampler


def test_train_takes_a_dict_of_changes(lab):
    changes = {"experiment": "dqn_cartpole", "steps": 5, "report": False, "eval.episodes": 1}
    changes |= {"wandb": {"mode": "disabled"}, "env": {"kwargs": {"max_episode_steps": 3}}}
    assert train(changes, folder="run")["eval_return"] == 3
    with pytest.raises(ValueError, match="did you mean steps"):
        train({"total_timesteps": 5})


def test_quoted_numbers_are_numbers_where_a_class_takes_numbers(lab):
    run = (
        "agent=dqn sampler=recency env=garnet warmup=<10> batch_size=4 agent.lr=<1e-2> "
        "agent.double=<false> agent.network.hidden=[<8>] sampler.half_life=<5> "
        "env.kwargs.states=<6> steps=<30>"
    )
    lab.train("plain", run.replace("<", "").replace(">", ""))
    quoted = run.replace("<", "'").replace(">", "'")
    lab.train("quoted", f"{quoted} steps=20")
    lab.train("quoted", quoted)
    assert lab.weights("quoted") == lab.weights("plain")


def test_text_that_looks_like_a_number_stays_text_where_a_class_takes_text(lab):
    lab.train("run", "agent=careless env=gym env.id=CartPole-v1 steps=5 agent.note='007'")
    assert yaml.safe_load(Path("run/config.yaml").read_text())["agent"]["note"] == "007"


@pytest.mark.skipif(torch.cuda.is_available(), reason="auto is the GPU here")
def test_device_auto_is_the_cpu_without_a_gpu(lab):
    summary = lab.train("run", "agent=dqn steps=5 device=auto buffer.storage_device=auto")
    assert evaluate("run", device="auto")["average_reward"] == summary["average_reward"]


def test_flags_as_a_wandb_agent_passes_them(capsys):
    flags = ["--agent=dqn", "--agent.huber=None", "--agent.double=False", "--agent.lr=1e-05"]
    flags += ["--agent.network.hidden=[8, 4]", "--buffer={'n_step': 3}", "--seed", "4"]
    assert main(["train", *flags, "--cfg=job"]) == 0
    flagged = capsys.readouterr().out
    plain = "agent=dqn agent.huber=null agent.double=false agent.lr=0.00001 "
    plain += "agent.network.hidden=[8,4] buffer.n_step=3 seed=4"
    assert main(["train", *plain.split(), "--cfg", "job"]) == 0
    assert flagged == capsys.readouterr().out
