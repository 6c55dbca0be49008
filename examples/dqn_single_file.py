"""DQN in one file, in the style of CleanRL. Of rbtorch it uses only the buffer and the monitor.

python examples/dqn_single_file.py [--steps 50000] [--wandb]
"""

import argparse
import copy

import gymnasium as gym
import numpy as np
import torch
import wandb
from torch import nn

from rbtorch import ReplayMonitor, TorchReplayBuffer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--env", default="CartPole-v1")
parser.add_argument("--steps", type=int, default=50_000)
parser.add_argument("--capacity", type=int, default=10_000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--wandb", action="store_true", help="also log to Weights & Biases")
args = parser.parse_args()
run = wandb.init(project="rbtorch", config=vars(args), mode=None if args.wandb else "disabled")

torch.manual_seed(args.seed)
torch.set_num_threads(1)
rng = np.random.default_rng(args.seed)
env = gym.wrappers.RecordEpisodeStatistics(gym.make(args.env), buffer_length=10)
inputs, actions = env.observation_space.shape[0], env.action_space.n
q = nn.Sequential(
    nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, actions)
)
target_q = copy.deepcopy(q).requires_grad_(False)
optimiser = torch.optim.Adam(q.parameters(), lr=1e-3, fused=True)

buffer = TorchReplayBuffer(args.capacity, n_step=3, gamma=0.99, seed=args.seed)
monitor = ReplayMonitor(buffer)


def td_error(batch):
    future = target_q(batch["next_obs"]).amax(1) * ~batch["terminated"]
    value = q(batch["obs"]).gather(1, batch["action"][:, None])[:, 0]
    return batch["reward"] + batch["discount"] * future - value


def loss(batch):
    errors = td_error(batch)
    return nn.functional.huber_loss(errors, torch.zeros_like(errors))


def gradient(batch):
    return nn.utils.parameters_to_vector(torch.autograd.grad(loss(batch), list(q.parameters())))


obs, _ = env.reset(seed=args.seed)
for step in range(1, args.steps + 1):
    if rng.random() < max(0.05, 1 - step / 8000):
        action = int(rng.integers(actions))
    else:
        with torch.no_grad():
            action = int(q(torch.as_tensor(obs)).argmax())
    next_obs, reward, terminated, truncated, _ = env.step(action)
    buffer.add(
        obs=obs,
        action=action,
        reward=reward,
        next_obs=next_obs,
        terminated=terminated,
        truncated=truncated,
    )
    obs = env.reset()[0] if terminated or truncated else next_obs

    if step > 1000 and step % 4 == 0:
        batch = buffer.sample(128)
        optimiser.zero_grad()
        loss(batch).backward()
        optimiser.step()
    if step % 200 == 0:
        target_q.load_state_dict(q.state_dict())
    if step % 5000 == 0:
        monitor.measure_frozen(td_error=td_error, gradient=gradient)
        episode_return = np.mean(env.return_queue)
        run.log({"episode_return": episode_return, **monitor.metrics()}, step=step)
        print(f"step {step}: return {episode_return:.0f}")

run.finish()
for name, stats in monitor.summary().items():
    if stats.worth > 0:  # CartPole's reward never varies, so it has none.
        print(f"{name}: a batch of 128 is worth {stats.worth:.0f} independent samples")
