import shutil
import signal
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch.training import evaluate, load_policy, train
from rbtorch.training.policies.weights import Weights

DQN = "agent=dqn agent.network.hidden=[8] env=gym env.id=CartPole-v1 batch_size=8 warmup=10"
JUMPY = f"{DQN} agent.lr=0.1 env.normalize=true eval.every=20 eval.episodes=2 eval.max_steps=60"
WRAPPED = f"{DQN} env.wrappers=[{{_target_:gymnasium.wrappers.NormalizeObservation}}]"


def digest(file):
    return Weights.read(Path(file)).digest()


def test_the_best_weights_give_the_highest_score_also_in_a_resumed_copy(lab):
    summary = lab.train("whole", f"{JUMPY} steps=200")
    scores = {
        line["step"]: line["eval/return"] for line in lab.metrics("whole") if "eval/return" in line
    }
    step = max(scores, key=scores.get)
    assert scores[step] > scores[200]
    assert (summary["best_step"], summary["best_score"]) == (step, scores[step])
    assert evaluate("whole", best=True)["eval_return"] == scores[step]

    lab.train("half", f"{JUMPY} steps={step}")
    train("resume=half steps=200", folder="copy")
    assert digest("copy/best.safetensors") == digest("half/weights.safetensors")
    assert digest("copy/best.safetensors") == digest("whole/best.safetensors")
    shorter = lab.resume("copy", "steps=220 eval.max_steps=3")
    assert (shorter["best_step"], shorter["best_score"]) == (step, 3)


def test_what_was_scored_past_the_checkpoint_is_forgotten(lab, signal_at):
    def killed():
        signal_at(150, signal.SIGKILL)
        lab.train("run", f"{JUMPY} steps=200 checkpoint_every=0")

    assert lab.in_child(killed) == -signal.SIGKILL
    assert Path("run/best.safetensors").exists()
    lab.resume("run", "steps=12 eval.episodes=0")
    with pytest.raises(ValueError, match="has no best weights"):
        load_policy("run", best=True)


def test_init_from_starts_with_the_best_weights_and_outlives_their_run(lab):
    lab.train("old", f"{JUMPY} steps=200")
    idle = f"{JUMPY} steps=8 agent.epsilon_start=0 agent.epsilon_end=0 seed=1"
    lab.train("last", f"{idle} init_from=old/weights.safetensors")
    assert lab.weights("last") == lab.weights("old")
    lab.train("new", f"{idle} init_from=old")
    best, new = (Weights.read(Path(f"{x}.safetensors")) for x in ("old/best", "new/weights"))
    torch.testing.assert_close(new.tensors, best.tensors, rtol=0, atol=0)
    counts = [each.normalize["observations"]["obs"]["count"] for each in (new, best)]
    assert counts[0] == pytest.approx(counts[1] + 8)

    lab.train("whole", f"{idle} init_from=old steps=40")
    shutil.rmtree("old")
    lab.resume("new", "steps=40")
    assert lab.weights("new") == lab.weights("whole")


def test_init_from_refuses_what_does_not_fit_before_anything_is_written(lab):
    lab.train("old", f"{DQN} steps=5")
    for change, words in [
        ("agent.network.hidden=[9]", "size mismatch"),
        ("agent.network.activation=tanh", "activation is relu there"),
        ("env.normalize=true", "trained without env.normalize"),
        ("init_from=nowhere", "is not a run folder"),
        ("init_from=old/config.yaml", "damaged"),
    ]:
        with pytest.raises(ValueError, match=words):
            lab.train("new", f"{DQN} steps=5 init_from=old {change}")
    assert not Path("new").exists()


def test_a_wrappers_statistics_reach_a_new_run_and_on_request_the_policy(lab):
    lab.train("old", f"{WRAPPED} steps=60")
    lab.train("new", f"{WRAPPED} steps=2 init_from=old")
    [old], [new] = (
        Weights.read(Path(run, "weights.safetensors")).observation_statistics
        for run in ("old", "new")
    )
    assert new["count"] == pytest.approx(old["count"] + 3)

    wrapper = gym.wrappers.NormalizeObservation(gym.make("CartPole-v1"))
    wrapper.obs_rms.mean, wrapper.obs_rms.var = np.array(old["mean"]), np.array(old["var"])
    wrapper.update_running_mean = False
    raw = np.random.default_rng(0).normal(0, 0.5, (200, 4)).astype(np.float32)
    plain = load_policy("old")
    expected = plain.act(wrapper.observation(raw)).tolist()
    assert load_policy("old", apply_wrapper=True).act(raw).tolist() == expected
    assert plain.act(raw).tolist() != expected
