import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

MODES = ["next_step", "same_step", "disabled"]


def trained(lab, steps, overrides):
    config = make_importable(parse_config(lab.config(f"env=gym batch_size=4 {overrides}")))
    trainer = Trainer(config)
    train_alone(trainer, steps)
    return trainer


def stored(trainer):
    return trainer.buffer.get(torch.arange(trainer.buffer.written))


def transitions(rows):
    columns = (rows["obs"][:, 0], rows["next_obs"][:, 0], rows["reward"], rows["terminated"])
    return list(zip(*(column.tolist() for column in columns), strict=True))


@pytest.mark.parametrize("mode", MODES)
def test_each_autoreset_mode_stores_the_same_transitions_and_none_spans_a_reset(lab, mode):
    settings = f"agent=dqn env.id=toys:TwoThenThree-v0 env.num_envs=2 env.autoreset_mode={mode}"
    trainer = trained(lab, 30, settings)
    _, envs = trainer.buffer.stored_rows(np.arange(trainer.buffer.written))
    rows = transitions(stored(trainer))
    assert len(rows) == trainer.step
    two = [(0, 1, 1, False), (1, 2, 2, True)]
    three = [(0, 1, 1, False), (1, 2, 2, False), (2, 3, 3, True)]
    for env, episode in enumerate([two, three]):
        own = [row for row, each in zip(rows, envs, strict=True) if each == env]
        assert len(own) >= 12
        assert own == (episode * 10)[: len(own)]
    assert set(trainer.collector.envs.take_episodes()) == {(3.0, 2), (6.0, 3)}


def test_the_three_autoreset_modes_store_the_same_cartpole_transitions(lab):
    # With no exploration and no updates, an action depends on the observation alone.
    greedy = "agent=dqn agent.epsilon_start=0 agent.epsilon_end=0 warmup=0 update_every=1000"
    streams = []
    for mode in MODES:
        settings = f"env.id=CartPole-v1 env.num_envs=2 env.autoreset_mode={mode}"
        trainer = trained(lab, 400, f"{greedy} {settings}")
        _, envs = trainer.buffer.stored_rows(np.arange(trainer.buffer.written))
        rows = stored(trainer)
        names = ("obs", "action", "reward", "next_obs", "terminated", "truncated")
        streams.append([{n: rows[n][envs == env][:150].tolist() for n in names} for env in (0, 1)])
    assert all(any(stream["terminated"]) for stream in streams[0])
    assert streams[0] == streams[1] == streams[2]


@pytest.mark.parametrize("deduplicate", [False, True])
def test_a_reused_observation_array_is_stored_as_it_was_and_the_last_one_is_true(lab, deduplicate):
    kwargs = "+env.kwargs={length:5,ending:truncated}"
    settings = f"agent=dqn env.id=toys:Counter-v0 {kwargs} buffer.deduplicate={deduplicate}"
    rows = stored(trained(lab, 7, settings))
    assert rows["obs"][:, 0].tolist() == [0, 1, 2, 3, 4, 0, 1]
    assert rows["next_obs"][:, 0].tolist() == [1, 2, 3, 4, 5, 1, 2]


def test_a_time_limit_is_stored_as_truncation_and_both_flags_keep_termination(lab):
    rows = stored(trained(lab, 201, "agent=sac env.id=Pendulum-v1"))
    assert rows["truncated"].nonzero().flatten().tolist() == [199]
    assert not rows["terminated"].any()
    assert not torch.equal(rows["next_obs"][199], rows["obs"][200])
    assert torch.equal(rows["next_obs"][:199], rows["obs"][1:200])

    rows = stored(trained(lab, 3, "agent=dqn env.id=toys:Counter-v0 +env.kwargs.ending=both"))
    assert rows["terminated"].tolist() == rows["truncated"].tolist() == [False, False, True]


@pytest.mark.parametrize("num_envs", [1, 2])
def test_nested_spaces_keep_structure_and_dtypes_and_actions_are_valid(lab, num_envs):
    settings = f"agent=dqn env.id=toys:Nested-v0 warmup=10 env.num_envs={num_envs}"
    trainer = trained(lab, 40, settings)
    rows = stored(trainer)
    precise, inner = rows["next_obs"]
    assert (precise.dtype, precise.shape) == (torch.float64, (40, 2))
    assert (inner["pixels"].dtype, inner["pixels"].shape) == (torch.uint8, (40, 2, 2))
    assert set(inner["cell"].tolist()) == set(rows["action"].tolist()) == {2, 3, 4}
    assert trainer.updates == 15


def test_actions_are_stored_in_the_environments_units_and_scale_does_not_change_learning(lab):
    settings = "agent=sac env.id=toys:Aim-v0 warmup=20 +env.kwargs.high="
    small, large = (stored(trained(lab, 50, f"{settings}{high}")) for high in (5, 500))
    # The environment reports the share of its range that it was really given.
    torch.testing.assert_close(large["action"], 500 * large["next_obs"])
    torch.testing.assert_close(small["action"] / 5, large["action"] / 500, atol=1e-4, rtol=0)


def test_a_continuing_task_stores_resets_as_steps_but_reports_the_plain_episodes(lab):
    settings = "agent=dqn env.id=toys:Counter-v0 env.continuing=true env.reset_cost=10"
    trainer = trained(lab, 4, settings)
    expected = [(0, 1, 1, False), (1, 2, 2, False), (2, 0, -7, False), (0, 1, 1, False)]
    assert transitions(stored(trainer)) == expected
    assert trainer.collector.envs.take_episodes() == [(6.0, 3)]
    assert lab.train("run", f"env=gym steps=4 {settings}")["eval_return"] == 6


@pytest.mark.parametrize(
    ("cadence", "updates"),
    [
        ("warmup=0 update_every=1 updates=1", 24),
        ("warmup=10 update_every=1 updates=2", 28),
        ("warmup=10 update_every=8 updates=5", 10),
        ("warmup=10 update_every=1 updates=1 env.num_envs=3", 14),
        ("warmup=10 update_every=2 updates=1 env.num_envs=3 env.autoreset_mode=next_step", 7),
    ],
)
def test_updates_follow_the_rows_collected_after_warmup(lab, cadence, updates):
    trainer = trained(lab, 24, f"agent=dqn env.id=toys:Counter-v0 {cadence}")
    assert (trainer.step, trainer.updates, trainer.agent.updates) == (24, updates, updates)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_run_leaves_the_callers_vector_environments_alone(lab, parallel):
    # Gymnasium 1.1.0 keeps the mode in a dict that all of a task's environments share.
    mine = gym.make_vec("CartPole-v1", 2, "sync")
    run = f"agent=dqn env=gym env.id=CartPole-v1 env.num_envs=2 env.parallel={parallel} steps=2"
    lab.train("run", f"{run} eval.episodes=0")
    assert mine.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
    assert "autoreset_mode" not in gym.Env.metadata


def test_many_copies_that_are_seeded_once_resume_exactly(lab):
    run = "agent=dqn env=gym env.id=CartPole-v1 env.num_envs=17 warmup=600 update_every=170"
    lab.train("whole", f"{run} steps=1020")
    lab.train("broken", f"{run} steps=680")
    lab.resume("broken", "steps=1020")
    assert lab.weights("broken") == lab.weights("whole")
