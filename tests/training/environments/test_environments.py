import random
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file

from rbtorch import TorchReplayBuffer, _gym
from rbtorch._state import load_state, save_state
from rbtorch.training import evaluate
from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.build import load_buffer, make_env
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

DQN = "agent=dqn agent.network.hidden=[4] env=gym batch_size=4 warmup=8 update_every=4"
GAME = f"{DQN} env.id=stateful:Game-v0 buffer.capacity=200"
GYM = "gymnasium.wrappers"
LIVES = [f"stateful.EndsAtLostLife,goes_on:{each}" for each in ("true", "false")]
RESTORABLE = [
    f"{GYM}.NormalizeReward",
    f"{GYM}.NormalizeObservation",
    f"{GYM}.FrameStackObservation,stack_size:2",
    f"{GYM}.DelayObservation,delay:2",
    f"{GYM}.MaxAndSkipObservation,skip:5",
    f"{GYM}.StickyAction,repeat_action_probability:0.5,repeat_action_duration:[1,3]",
    f"{GYM}.TimeLimit,max_episode_steps:7",
    f"{GYM}.RecordEpisodeStatistics",
    "stateful.Novelty",
    "stateful.Slips",
]
ATARI = "env.id=ALE/Breakout-v5 +env.kwargs.frameskip=1"
SB3 = "stable_baselines3.common.atari_wrappers"
SMALL_SCREEN = f"{GYM}.AtariPreprocessing,screen_size:[8,8]"


def wrapped(*wrappers):
    return "env.wrappers=[" + ",".join(f"{{_target_:{each}}}" for each in wrappers) + "]"


def configured(lab, overrides):
    return make_importable(parse_config(lab.config(overrides)))


def advanced(trainer, steps):
    train_alone(trainer, steps)
    return trainer


def outcome(trainer):
    rows = trainer.buffer.get(torch.arange(trainer.buffer.written))
    tensors = {**rows, **trainer.agent.state_dict()}
    return {name: each.numpy().tobytes() for name, each in tensors.items()}


def resumes_exactly(config, stop, steps):
    whole = advanced(Trainer(config), stop)
    save_state("state", whole.get_state(), kind="checkpoint")
    whole.buffer.save("buffer")
    whole.collector.envs.take_episodes()
    resumed = Trainer(config)
    resumed.set_state(load_state("state", kind="checkpoint"), load_buffer(config, Path("buffer")))
    ends = [
        (outcome(advanced(each, steps)), each.collector.envs.take_episodes())
        for each in (whole, resumed)
    ]
    return ends[0] == ends[1]


@settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    stop=st.integers(1, 60),
    num_envs=st.integers(1, 3),
    mode=st.sampled_from(["next_step", "same_step", "disabled"]),
    continuing=st.booleans(),
    stream=st.sampled_from(["own", "numpy", "python", "torch"]),
    quiet=st.sampled_from([0, 0, 15]),
    lives=st.lists(st.sampled_from(LIVES), max_size=1),
    wrappers=st.lists(st.sampled_from([*RESTORABLE, "stateful.Hidden"]), max_size=3, unique=True),
)
@example(30, 1, "same_step", False, "own", 0, [], RESTORABLE[:2])
def test_no_resume_is_both_inexact_and_silent(
    lab, caplog, stop, num_envs, mode, continuing, stream, quiet, lives, wrappers
):
    if not hasattr(lab, "base"):  # Composing takes longer than these runs.
        lab.base = configured(lab, GAME)
    nodes = [as_node(each) for each in lives + wrappers]
    env = {"num_envs": num_envs, "autoreset_mode": mode, "continuing": continuing}
    env |= {"kwargs": {"stream": stream, "quiet": quiet}, "wrappers": nodes}
    config = lab.base.model_copy(update={"env": lab.base.env.model_copy(update=env)})
    caplog.clear()
    exact, warned = resumes_exactly(config, stop, 80), "never stopped" in caplog.text
    assert exact or warned
    if "stateful.Hidden" not in wrappers and not quiet:
        assert exact and not warned, caplog.text


def as_node(wrapper):
    return yaml.safe_load(f"{{_target_:{wrapper}}}".replace(":", ": "))


@pytest.mark.parametrize(
    ("needs", "overrides", "stop"),
    [
        (
            "Box2D",
            "agent=sac env=gym env.id=BipedalWalker-v3 +env.kwargs.max_episode_steps=40",
            100,
        ),
        ("minatar", f"{DQN} env.id=MinAtar/Breakout-v1 +env.kwargs.sticky_action_prob=0.9", 50),
        ("ale_py", f"{DQN} {ATARI} {wrapped(SMALL_SCREEN + ',terminal_on_life_loss:true')}", 330),
        ("ale_py", f"{DQN} {ATARI} {wrapped(SMALL_SCREEN, SB3 + '.EpisodicLifeEnv')}", 330),
    ],
    ids=["walker", "minatar", "atari", "atari with SB3"],
)
def test_simulators_with_a_memory_resume_exactly(lab, caplog, needs, overrides, stop):
    pytest.importorskip(needs)
    config = configured(lab, f"{overrides} warmup=1000 buffer.capacity=500")
    assert resumes_exactly(config, stop, stop + 100)
    assert "never stopped" not in caplog.text


def test_state_that_cannot_be_saved_is_named(lab, caplog):
    config = configured(lab, f"{GAME} {wrapped('stateful.Hidden')}")
    assert not resumes_exactly(config, 30, 40)
    assert "Hidden.count" in caplog.text


@pytest.mark.parametrize("stream", ["numpy", "python"])
def test_global_streams_follow_the_seed_alone_and_the_callers_come_back(lab, stream):
    overrides = f"{GAME} +env.kwargs.stream={stream} steps=40"
    np.random.seed(1)
    np.random.randn()
    random.seed(1)
    plain = lab.train("plain", overrides)
    assert np.random.randn(2).tolist() == np.random.RandomState(1).randn(3)[1:].tolist()
    assert random.random() == random.Random(1).random()
    busy = lab.train("busy", f"{overrides} eval.every=9 monitor.enabled=true")
    assert lab.weights("plain") == lab.weights("busy")
    assert plain["eval_returns"] == busy["eval_returns"]


def test_an_accelerators_stream_is_seeded_saved_and_given_back(lab, monkeypatch):
    gpu = torch.Generator().manual_seed(5)
    fakes = {
        "is_initialized": lambda: True,
        "device_count": lambda: 1,
        "manual_seed_all": gpu.manual_seed,
        "get_rng_state": lambda index: gpu.get_state(),
        "set_rng_state": lambda state, index: gpu.set_state(state),
    }
    for name, fake in fakes.items():
        monkeypatch.setattr(torch.cuda, name, fake)
    randn, callers = torch.randn, gpu.get_state()
    monkeypatch.setattr(torch, "randn", lambda size: randn(size, generator=gpu))
    config = configured(lab, "agent=careless env=gym env.id=CartPole-v1 batch_size=4")
    assert resumes_exactly(config, 20, 40)
    assert torch.equal(gpu.get_state(), callers)


def test_a_run_on_the_cpu_does_not_seed_an_accelerator_that_has_not_started(lab, monkeypatch):
    seeds = []
    for module, name in ((torch.cuda, "manual_seed_all"), (torch.mps, "manual_seed")):
        monkeypatch.setattr(module, name, seeds.append)
    torch.manual_seed(123)
    lab.train("run", "agent=dqn env=gym env.id=CartPole-v1 steps=5")
    assert seeds == [123, 123]


@pytest.mark.parametrize("wrapper", LIVES)
@pytest.mark.parametrize("envs", ["", "env.num_envs=2 env.autoreset_mode=next_step"])
def test_returns_are_for_the_whole_game_while_the_buffer_sees_each_life(lab, wrapper, envs):
    summary = lab.train("run", f"{GAME} {wrapped(wrapper)} {envs} steps=50 eval.episodes=2")
    assert summary["eval_returns"] == [12, 12]
    assert lab.metrics("run")[-1]["train/episode_return"] == 12
    rows = TorchReplayBuffer.load(next(Path("run/checkpoint").glob("buffer*"))).get(range(50))
    assert set(rows["next_obs"][rows["terminated"], 0].tolist()) == {4, 8, 12}


def test_atari_plays_all_its_lives_and_loads_its_rom_once(lab, monkeypatch):
    pytest.importorskip("ale_py")
    wrappers = wrapped(f"{SMALL_SCREEN},terminal_on_life_loss:true")
    trainer = Trainer(configured(lab, f"{DQN} {ATARI} {wrappers} warmup=1000 buffer.capacity=500"))
    monkeypatch.setattr(trainer.collector.envs.first.unwrapped, "load_game", pytest.fail)
    [(score, length), *_] = advanced(trainer, 400).collector.envs.take_episodes()
    rows = trainer.buffer.get(range(length))
    assert (rows["terminated"].sum(), rows["reward"].sum()) == (5, score)


@pytest.mark.parametrize("kind", ["box", "overflow", "discrete", "multi", "binary", "nested"])
@pytest.mark.parametrize("above", [[], [f"{GYM}.FlattenObservation"]])
def test_an_observation_that_its_space_cannot_hold_is_an_error(lab, kind, above):
    config = configured(lab, f"{GAME} {wrapped(f'stateful.Lies,kind:{kind}', *above)}")
    with pytest.raises(ValueError, match=r"its space (Box|Discrete|Multi)"):
        Trainer(config)


def test_an_action_that_its_space_cannot_hold_is_an_error(lab):
    with pytest.raises(ValueError, match=r"action with the value 0\.5.*Discrete\(2\)"):
        Trainer(configured(lab, GAME)).collector.envs.first.step(0.5)


@pytest.mark.parametrize("more", ["", "env.num_envs=2", wrapped(f"{GYM}.NormalizeReward")])
def test_rewards_and_flags_of_one_element_count_as_scalars(lab, more):
    outcomes = [
        outcome(advanced(Trainer(configured(lab, f"{GAME} {more} +env.kwargs.boxed={box}")), 30))
        for box in ("null", "list", "array", "tensor")
    ]
    assert outcomes[1:] == outcomes[:1] * 3


def test_evaluation_uses_the_trained_observation_statistics_frozen(lab, monkeypatch, caplog):
    normalise = wrapped(f"{GYM}.NormalizeObservation")
    lab.train("run", f"{GAME} {normalise} steps=24")
    seen = []
    monkeypatch.setattr(
        "rbtorch.agents.DQN.q_values", lambda _, obs: seen.append(obs[0, 0]) or torch.ones(1, 1)
    )
    evaluate("run")
    times = np.array([*range(13), *range(13), 0])
    np.testing.assert_allclose(seen, (np.arange(12) - times.mean()) / times.std(), atol=1e-3)
    assert "statistics" not in caplog.text
    save_file(load_file("run/weights.safetensors"), "bare")
    Path("bare").replace("run/weights.safetensors")
    evaluate("run")
    assert "scores may be wrong" in caplog.text


def test_without_evaluation_there_is_one_environment(lab):
    summary = lab.train("run", f"{DQN} env.id=stateful:OneAtATime-v0 steps=20 eval.episodes=0")
    assert "eval_return" not in summary
    assert evaluate("run", episodes=1)["eval_return"] == 12
    assert "average_reward" in lab.train("exact", "steps=20 compiled=false eval.episodes=0")


def test_lists_become_tuples_where_those_are_needed(lab):
    pytest.importorskip("ale_py")
    wrappers = wrapped(f"{GYM}.ResizeObservation,shape:[9,7]", "stateful.Picky,shape:[1],names:[a]")
    overrides = f"{DQN} env.id=ALE/Pong-v5 +env.kwargs.frameskip=[2,5] {wrappers}"
    env = make_env(configured(lab, overrides).env)
    env.reset(seed=0)
    obs, *_, info = env.step(0)
    assert obs.shape == (9, 7, 3)
    assert 2 <= info["episode_frame_number"] < 5


def test_a_module_in_the_current_folder_is_found(lab):
    entry = "gymnasium.envs.classic_control:CartPoleEnv"
    Path("my_own_env.py").write_text(f"import gymnasium\ngymnasium.register('Own-v0', '{entry}')")
    sys.path[:] = [each for each in sys.path if each not in ("", ".")]
    assert _gym.make("my_own_env:Own-v0").action_space.n == 2


def test_a_missing_simulator_names_its_extra(monkeypatch):
    def needs_box2d():
        raise gym.error.DependencyNotInstalled("Box2D is not installed")

    monkeypatch.setitem(
        gym.registry, "Walk-v0", gym.envs.registration.EnvSpec("Walk-v0", needs_box2d)
    )
    monkeypatch.delitem(gym.registry, "ALE/Pong-v5", raising=False)
    monkeypatch.setattr(_gym, "find_spec", lambda name: None)
    for env_id, extra in [("Walk-v0", "box2d"), ("ALE/Pong-v5", "atari")]:
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            _gym.make(env_id)
