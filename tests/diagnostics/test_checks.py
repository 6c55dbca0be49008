"""`check_buffer` and the monitor's checks, on real environments in a loop with planted bugs."""

import json
import warnings
from functools import cache

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN

from experiments.studies.checks import loop, reports, tasks
from rbtorch import ReplayMonitor, TorchReplayBuffer, check_buffer, samplers
from rbtorch.cli import main
from rbtorch.integrations import sb3
from rbtorch.report import write_report
from rbtorch.training import load_config, train

LIMIT = "time_limit_as_terminal"


@cache
def rollout(task="Pendulum-v1", bug=None, variation=None, policy=tasks.random_policy):
    wrap = tasks.VARIATIONS.get(variation, lambda env: env)
    envs = [wrap(gym.make(task, max_episode_steps=40)) for _ in range(4)]
    return loop.collect(envs, [policy(env, i) for i, env in enumerate(envs)], 250, bug=bug)


def arrays(**options):
    buffer = loop.as_buffer(rollout(**options))
    fields = buffer.stored_rows(np.arange(len(buffer)))[0]
    return {name: each.reshape(-1, 4, *each.shape[1:]) for name, each in fields.items()}


def codes(source, **options):
    return [finding.code for finding in check_buffer(source, **options)]


@pytest.mark.parametrize("task", ["Pendulum-v1", "CartPole-v1"])
@pytest.mark.parametrize(
    "bug", [bug for bug in loop.BUGS if ":" not in bug and bug != "non_finite"]
)
@pytest.mark.filterwarnings("ignore:.*calling 'step")
def test_each_bug_gets_its_own_code_and_no_other(task, bug):
    assert codes(loop.as_buffer(rollout(task, bug))) == [bug]


@pytest.mark.parametrize("task", ["Pendulum-v1", "CartPole-v1", "CliffWalking-v1"])
def test_correct_loops_have_no_finding(task):
    loops = {name: rollout(task, variation=name) for name in tasks.VARIATIONS}
    loops["still"] = rollout(task, policy=tasks.still_policy)
    loops["n-step"] = loop.with_n_step(rollout(task))
    loops["hindsight"] = loop.with_hindsight(rollout(task), interleaved=True)
    assert {name: codes(loop.as_buffer(each)) for name, each in loops.items()} == {
        name: [] for name in loops
    }


@pytest.mark.parametrize("report", reports.REPORTS, ids=lambda each: each.__name__)
def test_a_publicly_reported_bug_is_found_and_its_mend_passes(report, monkeypatch):
    monkeypatch.setattr(reports, "STEPS", 1300)
    assert codes(report()) == [reports.REPORTS[report]]
    assert codes(report(mended=True)) == []


def test_a_finding_points_at_its_transitions():
    buffer = loop.as_buffer(rollout(bug=LIMIT))
    [finding] = check_buffer(buffer)
    assert finding.ids == tuple(4 * step + env for step in range(39, 250, 40) for env in range(4))
    assert finding.message.startswith("24 of 24 episodes are stored as terminated after exactly 40")
    assert finding.message.endswith("(Transition ids: 156, 157, 158, ...)")


def test_a_horizon_that_the_observation_shows_is_no_bug():
    data = arrays(bug=LIMIT)
    clock = np.broadcast_to(np.arange(250)[:, None, None] % 40, (250, 4, 1))
    for name, shown in (("obs", clock), ("next_obs", clock + 1)):
        data[name] = np.concatenate([data[name], shown], axis=2)
    assert codes(data) == []


def test_environments_in_one_stream_matter_only_to_n_step_returns():
    assert codes(loop.as_buffer(rollout(), one_stream=True)) == []
    assert codes(loop.as_buffer(rollout(), one_stream=True, n_step=3)) == ["environments_mixed"]
    assert codes(loop.as_buffer(rollout(bug=LIMIT), one_stream=True)) == [LIMIT]


def test_a_large_wrapped_buffer_is_sampled_and_still_shows_a_lone_nan():
    steps, rng = 60_000, np.random.default_rng(0)
    path = rng.normal(size=(steps // 500, 501, 3)).cumsum(axis=1)
    reward = np.where(np.arange(steps) == 12_345, np.nan, 0)
    buffer = TorchReplayBuffer(50_250)
    obs, next_obs = path[:, :-1].reshape(-1, 3), path[:, 1:].reshape(-1, 3)
    buffer.extend(obs=obs, next_obs=next_obs, reward=reward, done=np.arange(steps) % 500 == 499)
    nan, limit = check_buffer(buffer)
    assert (nan.code, nan.ids, limit.code) == ("non_finite", (12_345,), LIMIT)


def test_every_source_gives_the_same_finding(tmp_path):
    data, buffer = (
        arrays(bug="next_obs_after_reset"),
        loop.as_buffer(rollout(bug="next_obs_after_reset")),
    )
    d4rl = dict(
        zip(
            ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"],
            data.values(),
            strict=True,
        )
    )
    tensors = {name: torch.tensor(each) for name, each in data.items()}
    nested = data | {
        name: {"a": data[name][..., :1], "b": data[name][..., 1:]} for name in ("obs", "next_obs")
    }
    np.savez(tmp_path / "data.npz", **d4rl, note=np.array("text"))
    buffer.save(tmp_path / "buffer")
    [expected] = check_buffer(buffer)
    for source in (
        data,
        d4rl | {"seed": 3},
        tensors,
        nested,
        tmp_path / "data.npz",
        str(tmp_path / "buffer"),
    ):
        assert check_buffer(source) == [expected]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_minari_dataset(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data, env = arrays(bug=LIMIT), gym.make("Pendulum-v1")
    episodes = [
        minari.data_collector.EpisodeBuffer(
            observations=np.concatenate([data["obs"][:1, i], data["next_obs"][:40, i]]),
            actions=data["action"][:40, i],
            rewards=list(data["reward"][:40, i]),
            terminations=list(data["terminated"][:40, i]),
            truncations=list(data["truncated"][:40, i]),
        )
        for i in range(4)
    ]
    dataset = minari.create_dataset_from_buffers("confused/random-v0", episodes, env=env)
    assert codes(dataset) == codes("confused/random-v0") == [LIMIT]


class Confused(gym.Wrapper):
    """Says `terminated` at its time limit."""

    def __init__(self, task="Pendulum-v1", limit=40):
        super().__init__(gym.make(task, max_episode_steps=limit))

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, reward, terminated or truncated, False, info


@pytest.mark.parametrize("small", [False, True])
def test_sb3s_own_buffer_after_it_has_wrapped(small):
    options = {
        "buffer_size": 500,
        "learning_starts": 10**6,
        "optimize_memory_usage": small,
        "seed": 0,
    }
    options["replay_buffer_kwargs"] = {"handle_timeout_termination": not small}
    for task, found in (("MountainCar-v0", [LIMIT] * small), ("CartPole-v1", [])):
        env = gym.make(task, max_episode_steps=50 if found or not small else 500)
        assert codes(DQN("MlpPolicy", env, **options).learn(700)) == found


def test_a_half_overwritten_episode_does_not_hide_a_time_limit():
    buffer = TorchReplayBuffer(140)  # Three whole episodes of 40, and half of one.
    buffer.extend(**{name: each[:200, 0] for name, each in arrays(bug=LIMIT).items()})
    assert codes(buffer) == [LIMIT]


def test_sb3s_callback_warns_and_logs():
    options = {"replay_buffer_class": sb3.ReplayBuffer, "learning_starts": 10**6, "seed": 0}
    model, logged = DQN("MlpPolicy", Confused("MountainCar-v0"), **options), {}
    callback = sb3.MonitorCallback()
    model._setup_learn(0)
    model.set_logger(model.logger)
    model.logger.record = lambda key, value, exclude=None: logged.update({key: value})
    with pytest.warns(RuntimeWarning, match=LIMIT):
        model.learn(400, callback=callback)
    assert logged["replay/findings"] == 1
    assert codes(model) == [LIMIT]


def test_what_the_data_cannot_answer_is_said():
    findings = check_buffer({"obs": np.arange(50.0)})
    assert findings == []
    assert findings.unanswered["obs_is_next_obs"] == "there is no field next_obs"
    assert "Could not check environments_mixed, shared_seed: there is only one" in str(findings)
    assert check_buffer(arrays()).unanswered.keys() == {"repeated_batches"}


@pytest.mark.parametrize("steps", [1, 2, 5, 70])
@pytest.mark.parametrize("value", [0.0, np.inf, 1e300])
def test_odd_data_raises_nothing(steps, value):
    for left_out in (None, "obs", "action", "reward", "next_obs", "terminated"):
        data = {name: each[:steps] for name, each in arrays().items() if name != left_out}
        data |= {
            name: np.full(data[name].shape, value) for name in ("obs", "action") if name in data
        }
        assert ("non_finite" in codes(data)) == (value == np.inf)


@pytest.mark.parametrize(
    ("source", "error", "words"),
    [
        (TorchReplayBuffer(5), ValueError, "no transition is stored"),
        ({"x": [1]}, ValueError, "name them obs, action"),
        ({"obs": [1, 2], "reward": [1]}, ValueError, "'obs' has shape .* the same axes"),
        ({"obs": ["a"]}, ValueError, "must hold real numbers"),
        ([1, 2], TypeError, "cannot check a list"),
        ("missing.npz", FileNotFoundError, "there is no file"),
    ],
)
def test_a_bad_source_is_refused(source, error, words):
    with pytest.raises(error, match=words):
        check_buffer(source)


def test_codes_can_be_ignored_and_checks_added():
    def large_reward(transitions):
        return transitions["reward"] < -15, "These rewards are large."

    data = arrays(bug=LIMIT)
    [finding] = check_buffer(data, ignore=[LIMIT], checks=[large_reward])
    assert finding.code == "large_reward"
    assert list(finding.ids) == np.flatnonzero(data["reward"] < -15).tolist()[:100] != []
    with pytest.raises(ValueError, match=r"cannot ignore 'time_limit'.*non_finite"):
        check_buffer(data, ignore=["time_limit"])


def fill(buffer, data, before_draw=lambda: None):
    for step in range(len(data["obs"])):
        buffer.add(**{name: each[step] for name, each in data.items()})
        before_draw()
        buffer.sample(256)


def test_the_monitor_warns_once_by_itself_and_remembers_over_a_resume():
    buffer, data = TorchReplayBuffer(5000, num_envs=4), arrays(bug=LIMIT)
    data = {name: np.concatenate([each[:240]] * 3) for name, each in data.items()}
    monitor, silent = ReplayMonitor(buffer), ReplayMonitor(buffer, ignore=[LIMIT])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fill(buffer, data)
        assert [LIMIT in str(each.message) for each in caught] == [True]
        resumed = ReplayMonitor(buffer)
        resumed.set_state(monitor.get_state())
        assert resumed.check() == monitor.check()
    assert len(caught) == 1
    assert [each.metrics()["replay/findings"] for each in (monitor, resumed, silent)] == [1, 1, 0]


@pytest.mark.filterwarnings("ignore:the replay buffer shows")
@pytest.mark.parametrize("capacity", [300, 5000])
@pytest.mark.parametrize(
    "name", ["Uniform", "Stratified", "Combined", "Reshuffle", "Recency", "Prioritized"]
)
def test_a_reseeded_sampler_and_forgotten_priorities(name, capacity):
    found = []
    for reseeds in (False, True)[: 1 + (name == "Uniform")]:
        buffer = TorchReplayBuffer(capacity, num_envs=4, sampler=getattr(samplers, name)(), seed=0)
        monitor = ReplayMonitor(buffer)
        fill(buffer, arrays(), lambda: reseeds and buffer.reseed(0))  # noqa: B023
        found.append([finding.code for finding in monitor.check()])
    assert found[0] == ["priorities_not_updated"] * (name == "Prioritized")
    assert found[1:] == [["repeated_batches"]] * (name == "Uniform")
    if name == "Prioritized":
        buffer.update_priorities([999], [1.0])
        assert codes(buffer) == []


def test_a_check_that_fails_does_not_stop_the_monitor():
    def broken(transitions):
        return 1 / 0

    monitor = ReplayMonitor(loop.as_buffer(rollout()), checks=[broken])
    with pytest.warns(RuntimeWarning, match="the check broken failed"):
        assert "ZeroDivisionError" in monitor.check().unanswered["broken"]


def test_a_runs_finding_leads_its_summary_its_report_and_the_command(tmp_path, capsys):
    settings = "agent=dqn agent.network.hidden=[8] steps=1100 warmup=1090 eval.episodes=1"
    settings += " wandb.mode=disabled report=false"
    with pytest.warns(RuntimeWarning, match=LIMIT):
        train(load_config(settings), folder=tmp_path / "a", env=lambda: Confused("MountainCar-v0"))
    last = json.loads((tmp_path / "a" / "metrics.jsonl").read_text().splitlines()[-1])
    assert last["replay/findings"] == 1
    page = write_report(tmp_path / "a").read_text()
    assert page.index(LIMIT) < page.index("<h1>")
    assert main(["advise", str(tmp_path / "a")]) == 0
    assert capsys.readouterr().out.startswith(f"Likely bug, {LIMIT}: 27 of 27 episodes")
    assert main(["check", str(tmp_path / "a"), "--json"]) == 1
    assert [each["code"] for each in json.loads(capsys.readouterr().out)["findings"]] == [LIMIT]
    assert main(["check", str(tmp_path / "a"), "--ignore", LIMIT]) == 0
    assert capsys.readouterr().out.startswith("The checks found no bug.")

    config = load_config(f"{settings} monitor.ignore=[{LIMIT}]")
    train(config, folder=tmp_path / "b", env=lambda: Confused("MountainCar-v0"))
    assert codes(tmp_path / "b") == []
