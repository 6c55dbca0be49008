"""What is read from each run of a study."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbtorch.report.run_reader import Run

Measure = Callable[[Run], float | None]


class Study(NamedTuple):
    #: The key that is crossed with the capacity.
    factor: str
    #: Measures of performance by name. The first is the final one, which is plotted.
    scores: dict[str, Measure]


def over_the_run(metric: str, summarise: Callable[[np.ndarray], float]) -> Measure:
    """A summary of a metric's logged values. The monitor logs only those that it trusts."""

    def measure(run: Run) -> float | None:
        curve = run.curve(metric)
        return None if curve is None else float(summarise(curve.y))

    return measure


PREDICTORS = {
    "K_eff, observations": over_the_run("replay/obs/predicted_effective_batch_size", np.median),
    "K_eff, TD error": over_the_run("replay/frozen/td_effective_batch_size", np.median),
    "Mean age": over_the_run("replay/mean_age", np.mean),
}
LINEAR = Study(
    "batch_size", {"Final reward, % of optimum": lambda run: 100 * run.score / run.optimum}
)
DQN = Study(
    "sampler",
    {
        "Final return": lambda run: run.score,
        "Return in training": over_the_run("train/episode_return", np.mean),
    },
)
