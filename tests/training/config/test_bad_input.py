import re
import sys
from pathlib import Path

import pytest

from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config

MDP = "env=gym env.id=rbtorch/FiniteMDP-v0 +env.kwargs.rewards=[[0],[1]] +env.kwargs.transitions="
COUNTER = "env=gym env.id=toys:Counter-v0 log_every=20 checkpoint_every=20 warmup=0 batch_size=4"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("buffer.capcity=10", r"unknown config key buffer.capcity \(did you mean buffer.capacity"),
        ("+buffer.capcity=10", "did you mean buffer.capacity"),
        ("capacity=10", "did you mean buffer.capacity"),
        ("agent=dqn agent.lrr=1", "did you mean agent.lr"),
        ("+agent.nonsense=1", "nonsense"),
        ("batch_size=0", "batch_size must be a whole number of at least 1, not 0"),
        ("batch_size=true", "batch_size must be a whole number"),
        ("eval=5", "eval must hold keys and their values, not 5"),
        ("steps=1.5", "steps must be a whole number"),
        ("seed=-1", "seed must be a whole number of at least 0"),
        ("log_every=often", "log_every must be auto, 0 or a number of steps"),
        ("wandb.mode=maybe", "wandb.mode should be 'online', 'offline' or 'disabled', not 'maybe'"),
        ("batch_size=64 buffer.capacity=10", "batch_size=64 is larger than buffer.capacity=10"),
        ("agent=sac env=gym env.id=CartPole-v1", "SAC.*Discrete"),
        ("agent=ppo", "unknown agent 'ppo'.*dqn"),
        ("env=CartPole-v1", "env=gym env.id=ID"),
        ("env=gym", "env.id needs a value"),
        ("env=gym env.id=CartPol-v1", "unknown environment id 'CartPol-v1'.*CartPole"),
        ("env=gym env.id=CartPole-v1 +env.kwargs.wings=2", "env.kwargs do not suit.*wings"),
        ("env=gym env.id=toys:Words-v0", "a Text space is not supported"),
        (f"{MDP}[[[0.5,0.4]],[[0,1]]]", "must sum to 1"),
        (f"{MDP}[[[1,0]],[[0,1]]]", "no unique stationary distribution"),
        ("agent._target_=nowhere.Agent", "cannot import nowhere.Agent"),
        ("sampler=prioritized sampler.alpha=-1", "alpha"),
        ("sampler=prioritized compiled=true", "compiled=true is not possible.*Prioritized"),
        ("agent.freeze_actor=no", "freeze_actor must be true or false"),
        ("device=abacus", "device=abacus cannot be used"),
        ("seed=0,1", "add -m"),
        ("steps", "cannot read the override 'steps'"),
        ("steps=${nothing}", "nothing"),
        ("resume=", "resume= needs the folder of a run"),
        ("resume=nowhere", "not a run folder"),
        ("-m seed=range(0)", "the sweep has no jobs"),
        ("-m batch_size=0 seed=0,1", "batch_size must be"),
        ("-m buffer.capcity=1,2", "did you mean buffer.capacity"),
        ("agent=dqn agent.learning_rate=1", r"did you mean agent.lr\?\)$"),
        ("agent=dqn +agent.learning_rate=1", r"did you mean agent.lr\?"),
        ("agent=neural_ac learning_rate=1", "did you mean agent.actor_lr or agent.critic_lr"),
        ("agent=dqn +gamma=0.9", "did you mean agent.gamma"),
        ("agent=dqn agent.batch_size=8", "did you mean batch_size"),
        ("target_update_interval=5", "agent.target_every, with an agent that has it"),
        ("buffer_size=10", "did you mean buffer.capacity"),
        ("--total-timesteps 10", "did you mean steps"),
        ("agent=dqn agent.network.hidden=256,256", r"write agent.network.hidden=\[256,256\]"),
        ("agent=dqn agent.network.hidden='8,8'", r"needs brackets: write \[8,8\]"),
        ("steps=100,000", "write steps=100000"),
        ("steps='1,000,000'", "did you mean 1000000"),
        ("agent=dqn agent.gamma=0,99", "write agent.gamma=0.99"),
        ("-m buffer.capacity=1,000,10,000", "has a comma inside a number"),
        ("exp.yaml", "DIR/experiment/exp.yaml, and write --config-dir DIR experiment=exp"),
        ("mine/experiment/exp.yml", "write --config-dir mine experiment=exp"),
        ("dqn_cartpole", "write experiment=dqn_cartpole"),
        ("CartPole-v1", "write env=gym env.id=CartPole-v1"),
        ("-m seed=range(10000000)", "10,000,000 jobs, and the limit is 10,000"),
        ("-m seed=range(200) steps=shuffle(range(1,201))", "40,000 jobs"),
        ("threads=1e6", "threads must be at most 1,024, not 1,000,000"),
        ("buffer.n_step=1e8", "buffer.n_step must be at most 100,000"),
        ("buffer.capacity=1e13", "buffer.capacity must be at most 10,000,000,000"),
        ("buffer.frame_stack=1e9", "buffer.frame_stack must be at most"),
        ("eval.episodes=1e12", "eval.episodes must be at most 100,000"),
        ("env.num_envs=1e9", "env.num_envs must be at most 200,000"),
        ("env.num_envs=1e4 env.parallel=true", "env.num_envs must be at most 1,024"),
        ("env=garnet env.kwargs.states=1000000000", "states² × actions must be at most"),
        ("updates=1e12", "updates must be at most"),
        ("warmup=1e30", "warmup must be at most"),
        ("agent=dqn agent.network.hidden=[8,'1e9']", "agent.network.hidden must be at most"),
        ("agent=qr_dqn agent.quantiles=1e9", "agent.quantiles must be at most"),
        ("-m hydra/sweeper=optuna hydra.sweeper.n_jobs=1000000000", "n_jobs must be at most 1,000"),
        ("replay_ratio=4", "updates=4 update_every=1"),
        ("+utd=4", "updates=4 update_every=1"),
        ("agent=sac agent.utd_ratio=4", r"updates=1 update_every=4\)$"),
        ("-m seed=range(0,5,0)", "never ends"),
        ("-m seed=interval(0,5)", "add hydra/sweeper=optuna"),
        pytest.param(f"seed={'[' * 3000}{']' * 3000}", "nested more than 32 deep", id="deep"),
    ],
)
def test_bad_input_gives_one_line_before_any_work(lab, capsys, overrides, message):
    assert lab.command(overrides) == 1
    printed = capsys.readouterr()
    [line] = printed.err.splitlines()
    assert re.match(f"rbtorch: error: .*{message}", line)
    assert printed.out == ""
    assert [path for path in Path().rglob("*") if path.is_file()] == []


@pytest.mark.parametrize(
    ("extra", "env_id"), [("minatar", "MinAtar/Breakout-v1"), ("mujoco", "InvertedPendulum-v5")]
)
def test_a_missing_extra_is_named(lab, monkeypatch, extra, env_id):
    for name in [name for name in sys.modules if name.startswith("gymnasium.envs.mujoco")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        lab.train("run", f"agent=dqn env=gym env.id={env_id}")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("agent=dqn +env.kwargs.bad=obs", "Counter-v0 returned an observation that holds NaN"),
        ("agent=dqn +env.kwargs.bad=reward", "Counter-v0 returned a reward of nan"),
        ("agent=careless agent.fail_at=50", "RuntimeError: my agent broke"),
    ],
)
def test_a_failure_in_mid_run_is_named_and_keeps_the_metrics(lab, capsys, overrides, message):
    assert lab.command(f"{COUNTER} {overrides} hydra.run.dir=run") == 1
    printed = capsys.readouterr().err
    assert message in printed.splitlines()[-1]
    assert "Traceback" not in printed
    assert "Traceback" in Path("run/train.log").read_text()
    assert lab.summary("run")["status"] == "failed"
    assert message in lab.summary("run")["error"]
    assert [line["step"] for line in lab.metrics("run")] == [20, 40]


@pytest.mark.parametrize(
    "overrides",
    [
        "agent.critic_step.initial=30 agent.eta_step.initial=30",
        "agent=neural_ac agent.optimiser=sgd agent.critic_lr=5 warmup=0 update_every=1",
        "agent=neural_ac agent.optimiser=sgd agent.critic_lr=5 warmup=0 sampler=prioritized",
    ],
)
def test_parameters_that_turn_nan_stop_the_run_and_are_never_saved(lab, capsys, overrides):
    from rbtorch.training import load_policy

    cadence = "steps=5000 log_every=2 checkpoint_every=2 monitor.enabled=false"
    assert lab.command(f"{overrides} {cadence} hydra.run.dir=run") == 1
    assert re.search("rbtorch: error: .*NaN", capsys.readouterr().err)
    assert lab.metrics("run")
    assert all(each.isfinite().all() for each in load_policy("run").state_dict().values())


@pytest.mark.parametrize("steps", ["1e6", "1_000_000", "1000000.0"])
def test_large_numbers_can_be_written_in_the_usual_ways(steps):
    config = parse_config(load_config([f"steps={steps}", f"buffer.capacity={steps}"]))
    assert repr(config.steps) == repr(config.buffer.capacity) == "1000000"


def test_a_monitor_that_does_not_fit_in_memory_names_the_capacity(lab, capsys, monkeypatch):
    def out_of_memory(buffer, **options):
        raise MemoryError("Unable to allocate 37.3 GiB for an array")

    monkeypatch.setattr("rbtorch.diagnostics.ReplayMonitor", out_of_memory)
    assert lab.command("steps=10 buffer.capacity=1e6") == 1
    assert "buffer.capacity=1,000,000 transitions does not fit" in capsys.readouterr().err
