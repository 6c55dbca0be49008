"""Any Gymnasium `VectorEnv`, against a naive loop over single environments."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from rbtorch import TorchReplayBuffer
from rbtorch.training import evaluate, load_policy, train
from tests.lab import QUIET
from tests.user_code.vectors import SavedWalks, Walk, Walks

MODES = ["next_step", "same_step", "disabled"]
SMALL = f"{QUIET} monitor.enabled=false agent.network.hidden=[8] batch_size=8"
SAC = f"agent=sac {SMALL} warmup=30 update_every=15"
CARTPOLES = f"agent=dqn {SMALL} env=gym env.id=CartPole-v1 env.vector=native env.num_envs=8"
FIELDS = ("obs", "action", "reward", "next_obs", "terminated", "truncated")


def stored(folder):
    [file] = Path(folder, "checkpoint").glob("buffer-*")
    buffer = TorchReplayBuffer.load(file)
    return buffer.stored_rows(np.arange(len(buffer)))


def replayed(index, actions):
    """The transitions of one environment for these actions, and its finished episodes' returns."""
    env, rows, returns = Walk(index), [], [0.0]
    obs, _ = env.reset()
    for action in actions:
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        returns[-1] += reward
        obs = next_obs
        if terminated or truncated:
            obs, returns = env.reset()[0], [*returns, 0.0]
    return dict(zip(FIELDS, map(np.array, zip(*rows, strict=True)), strict=True)), returns[:-1]


def gymnasiums(mode):
    makers = [partial(Walk, index) for index in range(3)]
    return SyncVectorEnv(makers, copy=False, autoreset_mode=AutoresetMode[mode.upper()])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ["arrays", "tensors", "gymnasium"])
def test_the_stored_transitions_and_logged_returns_are_a_naive_loops(lab, caplog, mode, kind):
    make = partial(Walks, 3, mode, "cpu" if kind == "tensors" else None)
    env = gymnasiums(mode) if kind == "gymnasium" else make
    summary = train(f"{SAC} steps=90 log_every=0 eval.episodes=2", env=env, folder="run")
    rows, envs = stored("run")
    returns = []
    for index in range(3):
        expected, own = replayed(index, rows["action"][envs == index])
        returns += own
        assert expected["terminated"].any() or expected["truncated"].any()
        for name in FIELDS:
            np.testing.assert_allclose(rows[name][envs == index], expected[name], atol=1e-6)
    assert rows["terminated"].any() and rows["truncated"].any() and not caplog.text.count("WARN")
    assert lab.metrics("run")[-1]["train/episode_return"] == pytest.approx(np.mean(returns))

    policy = load_policy("run")
    for index, score in enumerate(summary["eval_returns"]):
        single, total, ended = Walk(index), 0, False
        obs, _ = single.reset()
        while not ended:
            obs, reward, *flags, _ = single.step(policy.act(obs))
            total, ended = total + reward, any(flags)
        assert score == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("mode", MODES[:2])
def test_an_undeclared_mode_is_guessed_with_a_warning(lab, caplog, mode):
    train(f"{SAC} steps=60", env=Walks(3, mode), folder="declared")
    train(f"{SAC} steps=60", env=Walks(3, mode, declares=False), folder="guessed")
    assert caplog.text.count("does not declare") == 1
    assert lab.weights("guessed") == lab.weights("declared")


def test_without_a_final_observation_no_transition_leads_to_a_reset(lab, caplog):
    train(f"{SAC} steps=60", env=Walks(3, "same_step", gives_final=False), folder="run")
    rows, _ = stored("run")
    ended = rows["terminated"] | rows["truncated"]
    assert ended.any() and np.array_equal(rows["next_obs"][ended], rows["obs"][ended])
    assert caplog.text.count('gives no info["final_obs"]') == 1


@pytest.mark.parametrize("mode", MODES[:2])
def test_a_simulator_that_offers_its_state_resumes_exactly(lab, caplog, mode):
    make, run = partial(SavedWalks, 3, mode, "cpu"), f"{SAC} env.normalize=true buffer.n_step=2"
    train(f"{run} steps=90", env=make, folder="whole")
    train(f"{run} steps=48", env=make, folder="broken")
    train("resume=broken steps=90", env=make)
    assert lab.weights("broken") == lab.weights("whole") and "never stopped" not in caplog.text
    assert evaluate("whole", env=make)["eval_returns"] == lab.summary("whole")["eval_returns"]
    assert len(evaluate("whole", env=Walk, episodes=2)["eval_returns"]) == 2


def test_any_other_closes_its_episodes_and_says_so(lab, caplog):
    train(f"{SAC} steps=6", env=Walks(3, "same_step"), folder="run")
    train("resume=run steps=12", env=Walks(3, "same_step"))
    rows, _ = stored("run")
    assert (rows["truncated"] | rows["terminated"])[3:6].all() and not rows["obs"][6:9, 1].any()
    assert "its episodes are closed as truncated" in caplog.text


def test_gymnasiums_cartpoles_resume_exactly_with_a_wrapper_and_score_beneath_it(lab):
    clip = "env.wrappers=[{_target_:gymnasium.wrappers.ClipReward,max_reward:0.5}]"
    run = f"{CARTPOLES} {clip} warmup=80 update_every=16 eval.episodes=3"
    whole = lab.train("whole", f"{run} steps=400")
    lab.train("broken", f"{run} steps=210")
    lab.resume("broken", "steps=400")
    assert lab.weights("broken") == lab.weights("whole") and Path("whole/best.safetensors").exists()
    assert set(stored("whole")[0]["reward"]) == {0.5}
    last = lab.metrics("whole")[-1]
    assert last["train/episode_return"] == last["train/episode_length"]
    assert evaluate("whole")["eval_returns"] == whole["eval_returns"]


def test_the_atari_preset_runs_on_ales_vector_environment(lab):
    small = "agent.network.channels=[2,2,2] agent.network.hidden=[4] batch_size=2 update_every=100"
    vector = "experiment=dqn_atari env.id=ALE/Breakout-v5 env.vector=native env.num_envs=2"
    short = "steps=600 warmup=400 buffer.capacity=700 eval.max_steps=5 log_every=0"
    lab.train("run", f"{vector} {small} {short}")
    rows, _ = stored("run")
    assert rows["obs"].shape[1:] == (4, 84, 84)
    # A lost life ends an episode, and a logged game has five.
    assert lab.metrics("run")[-1]["train/episode_length"] > 3 * 600 / rows["terminated"].sum()


@pytest.mark.skipif(not find_spec("envpool"), reason="EnvPool is an extra")
def test_envpool_repeats_a_run_and_its_evaluation(lab):
    run = f"{SAC} env=gym env.id=Pendulum-v1 env.vector=envpool env.num_envs=3 steps=60"
    first, second = (lab.train(name, run) for name in ("first", "second"))
    assert first["eval_returns"] == second["eval_returns"] == evaluate("first")["eval_returns"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("env.id=Pendulum-v1", "Pendulum-v1 has no vector_entry_point"),
        ("+env.kwargs.colour=red", "env.kwargs do not suit"),
        ("env.continuing=true", "env.continuing needs single environments"),
        ("env.wrappers=[{_target_:pack_toys.Noisy}]", "wraps a single environment"),
    ],
)
def test_what_a_vector_environment_cannot_do_is_refused(lab, overrides, message):
    with pytest.raises(ValueError, match=message):
        lab.train("run", f"{CARTPOLES} {overrides}")
    assert not Path("run").exists()


@pytest.mark.parametrize("mode", MODES)
def test_a_mask_in_a_vector_environments_info_is_obeyed(lab, mode):
    taxis = [partial(gym.make, gym.spec(TAXI), max_episode_steps=5)] * 3
    env = SyncVectorEnv(taxis, autoreset_mode=AutoresetMode[mode.upper()])
    train(f"agent=dqn {SMALL} env.action_mask=true warmup=30 steps=60", env=env, folder="run")
    rows, _ = stored("run")
    taxi = gym.make(TAXI).unwrapped
    for name in ("obs", "next_obs"):
        masks = [taxi.action_mask(state) for state in rows[name]["observation"]]
        assert np.array_equal(rows[name]["action_mask"], masks)
    assert rows["obs"]["action_mask"][np.arange(len(masks)), rows["action"]].all()


TAXI = next(name for name in gym.registry if name.startswith("Taxi-"))
