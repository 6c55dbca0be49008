"""Time a step's `add` and an n-step `sample` on a device, beside plain `[env, time]` tensors.

python -m experiments.benchmarks.device cuda [--envs 4096] [--batch-size 32768]
"""

import argparse
import statistics
import time

import torch

from rbtorch import TorchReplayBuffer

STEPS, N_STEP, GAMMA, ROUNDS, CALLS = 256, 3, 0.99, 9, 20


class PlainTensors:
    """It takes no mask, and ignores the write head and ends that no flag marks."""

    def __init__(self, step):
        self.tensors = {k: v.unsqueeze(1).repeat_interleave(STEPS, 1) for k, v in step.items()}
        self.time, reward = 0, step["reward"]
        self.envs, self.ahead = len(reward), torch.arange(N_STEP, device=reward.device)

    def add(self, **step):
        for name, value in step.items():
            self.tensors[name][:, self.time] = value
        self.time = (self.time + 1) % STEPS

    def sample(self, batch_size):
        device, stored = self.ahead.device, self.tensors
        env, start = (torch.randint(n, (batch_size,), device=device) for n in (self.envs, STEPS))
        window = env[:, None], (start[:, None] + self.ahead) % STEPS
        done = stored["done"][window].long()
        inside = done.cumsum(1) == done
        last = (start + inside.sum(1) - 1) % STEPS
        batch = {name: stored[name][env, start] for name in ("obs", "action")}
        batch |= {name: stored[name][env, last] for name in ("next_obs", "done")}
        return batch | {"reward": (stored["reward"][window] * inside * GAMMA**self.ahead).sum(1)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", type=torch.device)
    parser.add_argument("--envs", type=int, default=4096)
    parser.add_argument("--batch-size", type=int, default=32_768)
    arguments = parser.parse_args()
    device, envs = arguments.device, arguments.envs

    obs, reward = torch.randn(envs, 48, device=device), torch.randn(envs, device=device)
    step = {"obs": obs, "action": obs[:, :12], "reward": reward, "next_obs": obs}
    step["done"] = reward > 2
    ours = TorchReplayBuffer(STEPS * envs, num_envs=envs, device=device, n_step=N_STEP, gamma=GAMMA)
    plain, mask = PlainTensors(step), ~step["done"]
    while len(ours) < ours.capacity:
        ours.add(**step)
    calls = {
        "rbtorch, add": lambda: ours.add(**step, env_mask=mask),
        "plain tensors, add": lambda: plain.add(**step),
        "rbtorch, add and sample": lambda: (
            ours.add(**step, env_mask=mask),
            ours.sample(arguments.batch_size),
        ),
        "plain tensors, add and sample": lambda: (
            plain.add(**step),
            plain.sample(arguments.batch_size),
        ),
    }

    def seconds(call):
        start = time.perf_counter()
        for _ in range(CALLS):
            call()
        reward.sum().item()  # Waits for the device.
        return (time.perf_counter() - start) / CALLS

    rounds = [{title: seconds(call) for title, call in calls.items()} for _ in range(ROUNDS)]
    for title in calls:
        print(f"{title}: {1e3 * statistics.median(each[title] for each in rounds):.3f} ms")


if __name__ == "__main__":
    main()
