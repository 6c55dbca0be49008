"""What is read from each run of the study."""

from collections.abc import Callable

import numpy as np

from rbtorch.report.run_reader import Run

Measure = Callable[[Run], float | None]
SCORE = "Final reward, % of optimum"


def score(run: Run) -> float:
    return 100 * run.score / run.optimum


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
