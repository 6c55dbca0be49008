"""The effective batch size of sequences and of environments that depend on each other.

    python -m experiments.studies.dependent_batches [FIRST_SEED]

The streams are AR(1), so the truth is exact. It exits with 1 if a case misses its target.
"""

import sys
from functools import partial

import numpy as np

from experiments.markdown import markdown
from experiments.studies.calibration import ar1
from rbtorch import ReplayMonitor, TorchReplayBuffer

RUNS, COMPONENTS = 40, 6
MAX_ERROR, MIN_COVERAGE = 0.2, 0.85


def variance_of_mean(phi, steps):
    gaps = np.arange(1, steps)
    return (steps + 2 * (steps - gaps) @ phi**gaps) / steps**2


def measured(fields, draw, num_envs):
    buffer = TorchReplayBuffer(fields["obs"][..., 0].size, num_envs=num_envs, seed=0)
    monitor = ReplayMonitor(buffer, ignore=["shared_seed", "time_limit_as_terminal"])
    buffer.extend(**fields)
    draw(buffer)
    return monitor.summary()["obs"]


def shared_seeds(seed, sizes, phi, steps, batch_size, components=COMPONENTS):
    """Groups of environments of these sizes, each with one seed. Returns the stats and truth."""
    sizes, envs = np.array(sizes), sum(sizes)
    obs = ar1(seed, steps, phi, len(sizes), components).repeat(sizes, axis=1)
    data_noise = variance_of_mean(phi, steps) * (sizes @ sizes) / envs**2
    sampling = (envs * steps - batch_size) / (envs * steps - 1) / batch_size
    stats = measured({"obs": obs}, lambda buffer: buffer.sample(batch_size), envs)
    return stats, 1 / (data_noise + (1 - data_noise) * sampling)


def shared_shock(seed, share, envs, phi, steps, batch_size):
    """This share of each environment's variance comes from one stream that all of them see."""
    streams = ar1(seed, steps, phi, envs + 1, COMPONENTS)
    obs = share**0.5 * streams[:, :1] + (1 - share) ** 0.5 * streams[:, 1:]
    data_noise = variance_of_mean(phi, steps) * (share + (1 - share) / envs)
    stats = measured({"obs": obs}, lambda buffer: buffer.sample(batch_size), envs)
    return stats, 1 / (data_noise + (1 - data_noise) / batch_size)


def sequences(seed, count, length, phi, steps, envs=1, episode=None, components=COMPONENTS):
    """With `episode`, the stream starts afresh that often."""
    episode = episode or steps
    obs = ar1(seed, episode, phi, steps // episode, envs, components).swapaxes(0, 1)
    done = np.broadcast_to((np.arange(steps) % episode == episode - 1)[:, None], (steps, envs))
    fields = {"obs": obs.reshape(steps, envs, components), "done": done}
    # Rows near an episode's edges lie in fewer sequences.
    shares = np.convolve(np.ones(episode - length + 1), np.ones(length))
    pairs = np.fft.irfft(np.abs(np.fft.rfft(shares / shares.sum(), 2 * episode)) ** 2)[:episode]
    data_noise = (2 * pairs @ phi ** np.arange(episode) - pairs[0]) * episode / steps / envs
    stats = measured(fields, lambda buffer: buffer.sample_sequences(count, length), envs)
    return stats, 1 / (data_noise + (variance_of_mean(phi, length) - data_noise) / count)


CASES = {
    "16 environments, one seed, φ 0.98, K 1,024": partial(
        shared_seeds, sizes=[16], phi=0.98, steps=3000, batch_size=1024
    ),
    "16 environments, 4 seeds, φ 0.95, K 512": partial(
        shared_seeds, sizes=[4] * 4, phi=0.95, steps=2000, batch_size=512
    ),
    "5 of 8 with one seed, φ 0.9, K 256": partial(
        shared_seeds, sizes=[5, 1, 1, 1], phi=0.9, steps=1500, batch_size=256
    ),
    "256 environments, 32 seeds, φ 0.95, K 2,048": partial(
        shared_seeds, sizes=[8] * 32, phi=0.95, steps=100, batch_size=2048
    ),
    "16 sequences of 256, φ 0.98": partial(sequences, count=16, length=256, phi=0.98, steps=10_000),
    "32 sequences of 20, φ 0.9, episodes of 50": partial(
        sequences, count=32, length=20, phi=0.9, steps=10_000, episode=50
    ),
    "64 sequences of 64, φ 0.95, 8 environments": partial(
        sequences, count=64, length=64, phi=0.95, steps=2000, envs=8
    ),
}
#: Here the data says too little for a precise value, so only the interval has a target.
HARD_CASES = {
    "16 environments, one seed, φ 0.98, one component": partial(
        shared_seeds, sizes=[16], phi=0.98, steps=3000, batch_size=1024, components=1
    ),
    "16 environments that share half their variance": partial(
        shared_shock, share=0.5, envs=16, phi=0.95, steps=2000, batch_size=512
    ),
}


def accuracy(case, seeds):
    """The truth, the median error, and the share of intervals that hold the truth."""
    results, truths = zip(*map(case, seeds), strict=True)
    errors = [abs(stats.worth / truths[0] - 1) for stats in results]
    held = [low <= truths[0] <= high for low, high in (each.worth_interval for each in results)]
    return truths[0], np.median(errors), np.mean(held)


def main(first_seed=1000):
    rows, is_met = [], True
    for name, case in (CASES | HARD_CASES).items():
        truth, error, coverage = accuracy(case, range(first_seed, first_seed + RUNS))
        is_met &= coverage >= MIN_COVERAGE and (error < MAX_ERROR or name in HARD_CASES)
        rows.append([name, f"{truth:.0f}", f"{error:.0%}", f"{coverage:.0%}"])
    print(markdown(["Case", "Truth", "Median error", "Intervals that hold it"], rows))
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
