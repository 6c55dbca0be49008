"""How often `rbtorch compare` is wrong, and how many runs it takes, on scores with known means.

python -m experiments.studies.compare_simulation [--trials 2000] [--seed 0]
"""

import argparse
import csv
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from experiments.markdown import markdown
from rbtorch.report.race import Rules, Standing, judge

TASKS = ("CartPole", "MountainCar", "LunarLander", "Acrobot", "Pendulum", "Breakout")
NAMES = {name.lower(): name for name in TASKS}
RULES = Rules()
SEEDS = RULES.max_seeds


class Case(NamedTuple):
    means: np.ndarray
    #: Scores by setting and seed.
    draw: Callable[[np.random.Generator], np.ndarray]


def normal(means, deviation, of_seed=0.0):
    """`of_seed` is the deviation of what a seed adds under every setting."""
    means = np.array(means, float)

    def draw(rng):
        own = rng.normal(means[:, None], deviation, (len(means), SEEDS))
        return own + rng.normal(0, of_seed, SEEDS)

    return Case(means, draw)


def two_humped(successes, tops=500.0, noise=10.0, same_luck=False):
    """A seed learns with some probability, and otherwise scores 100."""
    successes = np.array(successes)
    tops = np.broadcast_to(tops, successes.shape)

    def draw(rng):
        shape = (1 if same_luck else len(successes), SEEDS)
        learnt = rng.random(shape) < successes[:, None]
        return np.where(learnt, tops[:, None], 100) + rng.normal(0, noise, shape)

    return Case(100 + successes * (tops - 100), draw)


def capped(centres, deviations):
    """Normal scores that are cut off at 500."""
    centres = np.array(centres, float)
    deviations = np.broadcast_to(deviations, centres.shape)
    z = (centres - 500) / deviations
    means = centres - deviations * (z * norm.cdf(z) + norm.pdf(z))
    shape = (len(centres), SEEDS)
    return Case(
        means, lambda rng: rng.normal(centres[:, None], deviations[:, None], shape).clip(max=500)
    )


def capacity_study():
    """Each task's recorded seeds, drawn with replacement."""
    scores = {}
    with Path(__file__).with_name("capacity").joinpath("results.csv").open() as file:
        for row in csv.DictReader(file):
            if not row["setting"].startswith(("adaptive", "random")):
                of_task = scores.setdefault(row["task"], {})
                of_task.setdefault(row["setting"], {})[int(row["seed"])] = float(row["score"])
    for task, settings in scores.items():
        known = np.array([[each[seed] for seed in sorted(each)] for each in settings.values()])
        draw = lambda rng, known=known: known[:, rng.integers(known.shape[1], size=SEEDS)]  # noqa: E731
        yield f"The study's {NAMES[task]}", Case(known.mean(axis=1), draw)


CASES = {
    "Normal, 2 equal": normal([100] * 2, 10),
    "Normal, 5 equal": normal([100] * 5, 5),
    "Normal, just over the margin apart": normal([100, 94.9], 8),
    "Normal, 4 that clearly differ": normal([100, 85, 70, 55], 10),
    "Normal, 3 close but paired": normal([100, 90, 80], 3, of_seed=25),
    "Two humps, 4 equal": two_humped([0.8] * 4),
    "Two humps, 95% and 80% learn": two_humped([0.95, 0.8]),
    "Two humps, 97% and 90%, failing on the same seeds": two_humped([0.97, 0.9], same_luck=True),
    "Two humps, 100% and 92%": two_humped([1.0, 0.92]),
    "Two humps against a steady 440": two_humped([0.8, 1.0], tops=[500, 440]),
    "Two humps, 3 that clearly differ": two_humped([0.95, 0.3, 0.1]),
    "Capped, 3 equal": capped([600] * 3, 150),
    "Capped, 100 or 500, against a steady 470": two_humped([0.9, 1.0], tops=[500, 470], noise=0),
    "Capped, wide against narrow": capped([750, 480], [350, 10]),
    "Capped, 3 that clearly differ": capped([600, 350, 200], 100),
    **dict(capacity_study()),
}


def is_wrong(standing: Standing, means: np.ndarray) -> bool:
    kept = means[standing.contenders]
    if standing.verdict == "best":
        return np.sum(means >= kept[0]) > 1
    if standing.verdict == "tie" and np.ptp(kept) > standing.margin:
        return True
    return kept.max() < means.max()


def simulate(case: Case, trials: int, seed: int) -> dict[str, float]:
    """The share of each verdict, of wrong ones, and of a full grid's runs."""
    rng, counts = np.random.default_rng(seed), Counter()
    for _ in range(trials):
        standing = judge(case.draw(rng), RULES)
        runs = sum(standing.dropped.values()) + standing.seeds * len(standing.contenders)
        counts[standing.verdict] += 1
        counts["wrong"] += is_wrong(standing, case.means)
        counts["runs"] += runs / (SEEDS * len(case.means))
    return {name: counts[name] / trials for name in ("wrong", "best", "tie", "undecided", "runs")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rows = []
    for name, case in CASES.items():
        wrong, *others = simulate(case, args.trials, args.seed).values()
        rows.append([name, f"{wrong:.1%}", *(f"{share:.0%}" for share in others)])
    print(
        markdown(["Scores", "Wrong", "One is best", "Within the margin", "Undecided", "Runs"], rows)
    )


if __name__ == "__main__":
    main()
