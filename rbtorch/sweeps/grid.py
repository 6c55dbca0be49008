"""From a command's overrides to those of each of its jobs."""

import math
import re
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rbtorch._settings import by_key
from rbtorch.training.config.compose import explaining_errors
from rbtorch.training.config.hydra_app import App, Override, combinations

MAX_JOBS = 10_000


def sweep_overrides(app: App, master: DictConfig) -> list[Override]:
    """Those in the sweeper's `params` and on the command line, the last for each key."""
    params = master.hydra.sweeper.get("params") or {}
    typed: Any = OmegaConf.to_container(master.hydra.overrides.task)
    with explaining_errors(app, typed):
        parsed = app.parse([*(f"{key}={value}" for key, value in params.items()), *typed])
    for override in parsed:
        key, _, values = (override.input_line or "").partition("=")
        if override.is_sweep_override() and re.search(r"(^|,)(0|[1-9]\d*),0\d\d+(,|$)", values):
            raise ValueError(
                f"{key}={values} has a comma inside a number, but commas part the values of a "
                "sweep: write 10000 for 10,000, and 0.001 for 0,001"
            )
    return list({override.get_key_element(): override for override in parsed}.values())


def grid_of(app: App, master: DictConfig) -> list[list[str]]:
    """Every combination of the values, in the order of Hydra's own sweeper."""
    overrides = sweep_overrides(app, master)
    count = math.prod(map(count_values, overrides))
    if not count:
        raise ValueError("the sweep has no jobs: one of its keys is given no values")
    if count > MAX_JOBS:
        raise ValueError(f"the sweep has {count:,} jobs, and the limit is {MAX_JOBS:,}")
    return combinations(overrides)


def swept_keys(grid: list[list[str]]) -> list[str]:
    shared = set(grid[0]).intersection(*grid)
    return list(by_key(each for each in grid[0] if each not in shared))


def count_values(override: Override) -> int:
    if not override.is_sweep_override():
        return 1
    if not override.is_discrete_sweep():
        raise ValueError(
            f"{override.input_line} is for a search: add hydra/sweeper=optuna, or list the values"
        )
    values: Any = override.value()
    if override.is_range_sweep():
        length = (values.stop - values.start) / values.step if values.step else math.inf
        if not math.isfinite(length):
            raise ValueError(f"{override.input_line} never ends")
        return max(math.ceil(length), 0)
    return len(list(override.sweep_string_iterator()))
