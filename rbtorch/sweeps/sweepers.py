"""What particular Hydra sweeper plugins need."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rbtorch.sweeps.grid import count_values
from rbtorch.training.config.hydra_app import Override
from rbtorch.training.config.overrides import in_quotes
from rbtorch.training.ray_cluster import replaced

_PLAIN = re.compile(r"(?!null$)[\w.+-]+")


@contextmanager
def sweeper_context(sweeper: DictConfig) -> Iterator[None]:
    """Prepare for the chosen sweeper, and adjust its config."""
    if not sweeper._target_.endswith(".OptunaSweeper"):
        yield
        return
    with warnings.catch_warnings(action="ignore"):  # Of its own use of SQLAlchemy.
        import optuna  # noqa: F401

    # Seeded, it proposes the same trials again, which is how a search is continued. With a
    # database it remembers them instead, and a fixed seed would only repeat them.
    if OmegaConf.select(sweeper, "sampler.seed", default=0) is None and not sweeper.storage:
        sweeper.sampler.seed = 0
    # The grid sampler calls this after its last trial, and if that one failed the plugin crashes.
    with replaced("optuna.Study.stop", lambda study: None):
        yield


def as_in_a_grid(overrides: list[Override], sweeper: DictConfig) -> Iterator[str]:
    """Lists and ranges, written so that the plugin tries the values that a grid would.

    It takes a range's end as one of its values, and strips the quotes from a text.
    """
    lists_all = str(OmegaConf.select(sweeper, "sampler._target_")).endswith("GridSampler")
    for override in overrides:
        key = override.get_key_element()
        span: Any = override.value()
        if override.is_range_sweep():
            steps = count_values(override) - 1
            if steps < 0:
                raise ValueError(f"{override.input_line} has no values")
            if not (lists_all or span.shuffle or span.step < 0):
                # In decimals, so that 0.1 times 3 is 0.3.
                last = Decimal(str(span.start)) + steps * Decimal(str(span.step))
                yield f"{key}=range({span.start},{last},{span.step})"
                continue
        if override.is_discrete_sweep():
            texts = override.sweep_string_iterator()
            values = (text if _PLAIN.fullmatch(text) else in_quotes(text) for text in texts)
            yield f"{key}=choice({','.join(values)})"


def is_search(sweeper: DictConfig) -> bool:
    return not sweeper._target_.endswith(".BasicSweeper")


def maximises(sweeper: DictConfig) -> bool:
    direction = sweeper.get("direction")
    if OmegaConf.is_list(direction):
        if len(direction) != 1:
            raise ValueError("a trial has one score, so hydra.sweeper.direction takes one value")
        direction = direction[0]
    if direction is not None:
        if (name := getattr(direction, "name", direction)) not in ("maximize", "minimize"):
            raise ValueError(f"hydra.sweeper.direction is maximize or minimize, not {name!r}")
        return name == "maximize"
    minimises = OmegaConf.select(sweeper, "ax_config.experiment.minimize", default=False)
    return OmegaConf.select(sweeper, "optim.maximize", default=not minimises)


def what_it_searches(sweeper: dict[str, Any]) -> dict[str, Any]:
    """A sweeper's settings, less those that say only how long and how wide it runs."""
    free = ("n_trials", "n_jobs", "max_failure_rate")
    return {key: value for key, value in sweeper.items() if key not in free}
