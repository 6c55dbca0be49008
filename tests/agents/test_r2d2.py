"""R2D2 against a naive loop over each sequence, and in the framework."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.testing import assert_close

from rbtorch import TorchReplayBuffer
from rbtorch.agents import MLP, R2D2
from rbtorch.training import evaluate, load_policy

SEEN, CHOICE = spaces.Box(-1, 1, (2,)), spaces.Discrete(3, start=2)
SMALL = "agent=r2d2 agent.memory=4 agent.network.hidden=[4] batch_size=4 agent.sequence_length=6"
RUN = f"{SMALL} agent.burn_in=2 env=gym env.id=CartPole-v1 warmup=30 env.normalize=true"


def played(agent):
    """Episodes of 3, 9 and 5 steps, of which the second is truncated."""
    rng, buffer = np.random.default_rng(0), TorchReplayBuffer(20, seed=0)
    for length in (3, 9, 5):
        obs, state = rng.random((length + 1, 2), np.float32), agent.initial_state(1)
        for t in range(length):
            action, state, extras = agent.select_actions(obs[t : t + 1], state)
            is_last = t == length - 1
            ends = {"terminated": is_last and length != 9, "truncated": is_last and length == 9}
            step = {
                "obs": obs[t],
                "action": action[0],
                "reward": rng.normal(),
                "next_obs": obs[t + 1],
            }
            buffer.add(**step, **ends, state=extras["state"][0])
    return buffer


def naive_errors(agent, batch, row):
    real = batch.mask[row].nonzero()[:, 0].tolist()
    trained = [t for t in real if t >= agent.burn_in]
    first = 0 if real[0] == 0 else agent.burn_in
    inputs = [batch["obs"][row, t] for t in real if t >= first] + [batch["next_obs"][row, real[-1]]]

    def values(network):
        state, found = batch["state"][row, first][None], {}
        for t, obs in enumerate(inputs, first):
            q, state = network(obs[None], state)
            found[t] = q[0]
        return found

    online, target = values(agent.critic), values(agent.target_critic)
    for t in trained:
        end = min(t + agent.n_step, real[-1] + 1)
        total = sum(0.9 ** (k - t) * batch["reward"][row, k] for k in range(t, end))
        if not batch["terminated"][row, end - 1]:
            total += 0.9 ** (end - t) * target[end][online[end].argmax()]
        yield total - online[t][batch["action"][row, t] - 2]


@pytest.mark.parametrize(("burn_in", "n_step", "huber"), [(0, 1, None), (2, 3, 100.0)])
def test_the_loss_and_priorities_are_a_naive_loops(burn_in, n_step, huber):
    options = {"sequence_length": 6, "burn_in": burn_in, "n_step": n_step, "huber": huber}
    agent = R2D2(SEEN, CHOICE, network=partial(MLP, hidden=[5]), memory=4, gamma=0.9, **options)
    buffer = played(agent)
    for parameter in agent.critic.parameters():  # So that the stored states are stale.
        parameter.data.mul_(-1.5)
    batch = buffer.sample_sequences(17, 6, pad=True, burn_in=burn_in)
    with torch.no_grad():
        errors = [torch.stack(list(naive_errors(agent, batch, row))) for row in range(17)]
    metrics = agent.update(batch)
    assert_close(metrics["critic_loss"], 0.5 * torch.cat(errors).square().mean())
    priorities = [0.9 * each.abs().max() + 0.1 * each.abs().mean() for each in errors]
    assert_close(metrics["priority"], torch.stack(priorities))
    assert all(each.grad.isfinite().all() for each in agent.critic.parameters())


def test_it_gets_vector_environments_resume_evaluation_export_and_the_monitor(lab):
    run = f"{RUN} env.vector=native env.num_envs=3 monitor.enabled=true eval.episodes=3"
    whole = lab.train("whole", f"{run} steps=150 eval.every=50")
    lab.train("broken", f"{run} steps=80")
    lab.resume("broken", "steps=150")
    assert lab.weights("broken") == lab.weights("whole")
    assert evaluate("whole")["eval_returns"] == whole["eval_returns"]
    assert any(name.startswith("replay/") for name in lab.metrics("whole")[-1])

    policy, obs = load_policy("whole"), torch.linspace(-1, 1, 20).view(5, 4)
    rows = {0: torch.export.Dim("rows")}
    example = obs[:2], policy.initial_state(2)
    exported = torch.export.export(policy, example, dynamic_shapes=[rows, rows]).module()
    state = theirs = policy.initial_state(5)
    for _ in range(3):
        actions, state, _ = policy.select_actions(obs, state, explore=False)
        same, theirs = exported(obs, theirs)
        assert_close((same, theirs), (actions, state))
    assert state.any()
