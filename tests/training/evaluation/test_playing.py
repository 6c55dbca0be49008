"""Evaluation episodes: how they are played, when, and what is kept of them."""

import signal
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from rbtorch.cli import main
from rbtorch.training import evaluate, load_policy, train
from rbtorch.training.config.build import Seeds
from rbtorch.training.evaluation import evaluator, playing
from rbtorch.training.random_streams import GlobalStreams

CARTPOLE = "agent=dqn agent.network.hidden=[8] env=gym env.id=CartPole-v1 batch_size=8"


def one_at_a_time(agent, env, seeds):
    for seed in seeds:
        obs, _ = env.reset(seed=seed)
        total, ended = 0.0, False
        while not ended:
            obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
            total, ended = total + reward, terminated or truncated
        yield total


@pytest.mark.parametrize(("agent", "task"), [("dqn", "CartPole-v1"), ("sac", "Pendulum-v1")])
def test_the_returns_are_those_of_episodes_played_one_at_a_time(lab, agent, task):
    lab.train(
        "run", f"agent={agent} env=gym env.id={task} steps=5 +env.kwargs.max_episode_steps=30"
    )
    first = Seeds.split(0).evaluation
    env = gym.make(task, max_episode_steps=30)
    expected = list(one_at_a_time(load_policy("run"), env, range(first, first + 23)))
    assert len(set(expected)) > 1
    assert evaluate("run", episodes=23)["eval_returns"] == pytest.approx(expected, rel=1e-5)


class Walk(gym.Env):
    """It succeeds if it ends above 0. `leak` says what one episode hands to the next."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,)), gym.spaces.Discrete(2)

    def __init__(self, leak=None):
        self.leak, self.bonus = leak, 0
        self.metadata = {"independent_episodes": leak is None}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = self.np_random.normal(size=1), 0
        return self.x, {}

    def step(self, action):
        self.x, self.time = self.x + action - 0.5, self.time + 1
        self.bonus += self.leak == "attribute"
        reward = self.x[0] + self.bonus + (np.random.rand() if self.leak == "stream" else 0)
        return self.x, reward, self.time == 3, False, {"is_success": self.x[0] > 0}


@pytest.fixture
def widths(monkeypatch):
    """How many games were under way, each time that some were played."""
    found = []

    def noting(games, *rest):
        found.append(len(games))
        return playing.play(games, *rest)

    monkeypatch.setattr(evaluator, "play", noting)
    return found


@pytest.mark.parametrize("leak", [None, "attribute", "stream"])
def test_a_users_episodes_go_side_by_side_only_if_they_are_declared_independent(lab, widths, leak):
    summary = train(lab.config("agent=dqn steps=2 eval.episodes=6"), env=lambda: Walk(leak))
    assert widths[-1] == (1 if leak else 6)
    first, policy = Seeds.split(0).evaluation, load_policy(summary["folder"])
    with GlobalStreams(first):
        expected = list(one_at_a_time(policy, Walk(leak), range(first, first + 6)))
    assert summary["eval_returns"] == pytest.approx(expected, rel=1e-5)
    ends = [next(one_at_a_time(policy, env := Walk(), [first + n])) and env.x[0] for n in range(6)]
    rate = np.mean(np.array(ends) > 0)
    assert 0 < rate == summary["eval_success_rate"] < 1
    assert lab.metrics(summary["folder"])[-1]["eval/success_rate"] == rate


def test_a_success_in_mid_episode_counts_in_a_rate_of_its_own(lab):
    class Passing(Walk):
        def step(self, action):
            return *super().step(action)[:4], {"success": float(self.time == 2)}

    summary = train(lab.config("agent=dqn steps=2"), env=Passing)
    assert (summary["eval_success_rate"], summary["eval_any_success_rate"]) == (0, 1)
    assert lab.metrics(summary["folder"])[-1]["eval/any_success_rate"] == 1


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.skipif("CliffWalking-v1" not in gym.registry, reason="old Gymnasium")
def test_a_loop_on_cliff_walking_scores_as_if_it_were_played_out(lab, seed):
    cliff = f"agent=dqn env=gym env.id=CliffWalking-v1 steps=2 seed={seed} eval.max_steps=101"
    summary = lab.train("run", cliff)
    env = gym.make("CliffWalking-v1", max_episode_steps=101)
    assert summary["eval_returns"] == list(one_at_a_time(load_policy("run"), env, [0]))
    endless = lab.train("endless", f"{cliff} eval.max_steps=1e12")
    assert endless["eval_return"] <= -1e12


def test_minatars_games_do_not_depend_on_their_neighbours(lab, monkeypatch, widths):
    pytest.importorskip("minatar")
    summary = lab.train(
        "run", "agent=dqn env=gym env.id=MinAtar/Breakout-v1 steps=2 eval.episodes=20"
    )
    assert widths == [20]
    monkeypatch.setattr(evaluator, "_SIDE_BY_SIDE", 1)
    assert evaluate("run")["eval_returns"] == summary["eval_returns"]


def test_an_unchanged_policy_is_played_once_and_auto_skips_an_untrained_one(lab, widths):
    lab.train("fixed", f"{CARTPOLE} steps=60 warmup=50 eval.every=10")
    assert len(widths) == 2 and sum("eval/return" in line for line in lab.metrics("fixed")) == 6
    lab.train(
        "auto", f"{CARTPOLE} steps=400 warmup=250 update_every=20 eval.every=auto eval.episodes=1"
    )
    assert [line["step"] for line in lab.metrics("auto") if "eval/return" in line] == [300, 400]


@pytest.mark.parametrize("seed", [0, 1])
def test_auto_evaluates_every_seed_at_steps_that_follow_from_the_config(lab, seed):
    many = f"eval.every=auto eval.episodes=3 seed={seed}"
    lab.train("run", f"{CARTPOLE} steps=700 warmup=50 update_every=50 {many}")
    assert [line["step"] for line in lab.metrics("run") if "eval/return" in line] == [300, 600, 700]


@pytest.mark.parametrize("step", [20, 40])
def test_ctrl_c_cuts_an_evaluation_short_and_resuming_makes_up_for_it(lab, monkeypatch, step):
    overrides = f"{CARTPOLE} steps=40 warmup=10 eval.every=20"
    lab.train("whole", overrides)
    real, steps = playing.Game.step, []

    def interrupted(game, action):
        if len(lab.metrics("run") if Path("run/metrics.jsonl").exists() else []) == step // 20 - 1:
            steps.append(action)
            signal.raise_signal(signal.SIGINT)
        real(game, action)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(playing.Game, "step", interrupted)
        lab.train("run", overrides)
    assert (len(steps), lab.summary("run")["steps"]) == (1, step)
    assert lab.resume("run")["eval_returns"] == lab.summary("whole")["eval_returns"]
    lines = [
        [(m["step"], m["eval/return"]) for m in lab.metrics(each)] for each in ("run", "whole")
    ]
    assert lines[0] == lines[1]


def test_a_long_evaluation_shows_its_progress(lab, monkeypatch, capsys):
    monkeypatch.setattr("rbtorch.training.sinks.console._LINE_DELAYS", (0, 0))
    assert lab.command(f"{CARTPOLE} steps=2 eval.episodes=2 monitor.enabled=false") == 0
    assert "evaluating: 2 of 2 episodes over" in capsys.readouterr().err


def test_evaluation_can_have_wrappers_of_its_own(lab):
    short = "[{_target_:gymnasium.wrappers.TimeLimit,max_episode_steps:3}]"
    assert lab.train("same", f"{CARTPOLE} steps=2 env.wrappers={short}")["eval_return"] == 3
    lab.train("bare", f"{CARTPOLE} steps=2 env.wrappers={short} eval.wrappers=[]")
    assert evaluate("bare")["eval_return"] == lab.summary("bare")["eval_return"] > 3
    stack = "[{_target_:gymnasium.wrappers.FrameStackObservation,stack_size:2}]"
    with pytest.raises(ValueError, match=r"under eval\.wrappers: its observations"):
        lab.train("refused", f"{CARTPOLE} eval.wrappers={stack}")
    with pytest.raises(ValueError, match="is not an agent, network"):
        lab.train("refused", f"{CARTPOLE} eval.wrappers=[{{_target_:builtins.print}}]")
    assert not Path("refused").exists()


def test_a_video_shows_the_first_episode(lab, monkeypatch, capsys):
    imageio = pytest.importorskip("imageio.v2")
    steps = lab.train("run", f"{CARTPOLE} steps=2")["eval_return"]
    env = gym.make("CartPole-v1", render_mode="rgb_array")
    env.reset(seed=Seeds.split(0).evaluation)
    for name in ("films/a.gif", "a.mp4"):
        assert main(["evaluate", "run", "--best", "--video", name]) == 0
        frames = imageio.mimread(name)
        # A GIF shows a frame that repeats for longer.
        assert len(frames) == steps + 1 if name == "a.mp4" else steps / 2 < len(frames) <= steps + 1
        assert np.abs(frames[0][..., :3] - env.render().astype(float)).mean() < 2
    with pytest.raises(ValueError, match="Walk cannot be filmed"):
        evaluate(
            train(lab.config("agent=dqn steps=2"), env=Walk)["folder"], env=Walk, video="b.gif"
        )
    monkeypatch.setattr("rbtorch.training.evaluation.video.find_spec", lambda name: None)
    assert main(["evaluate", "run", "--video", "b.mp4"]) == 1
    assert 'pip install ".[video]"' in capsys.readouterr().err
