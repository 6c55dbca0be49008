"""The rewards, episodes and losses since the last line of metrics."""

from collections import deque
from typing import Any

import numpy as np
import torch

from rbtorch.training.collector import Collector

#: A logged loss is the mean over this many of the latest updates.
UPDATES_AVERAGED = 100


class Tally:
    """A checkpoint keeps it, so that a resumed run logs what an unbroken one would."""

    def __init__(self) -> None:
        #: What the latest updates returned.
        self.updates: deque[dict[str, Any]] = deque(maxlen=UPDATES_AVERAGED)
        self._episodes: list[Any] = []
        self._logged_step = 0

    def take(self, step: int, collector: Collector) -> dict[str, float]:
        metrics = {}
        if steps := step - self._logged_step:
            metrics["train/reward"] = float(collector.total_reward) / steps
        if episodes := self._episodes + collector.envs.take_episodes():
            means = np.mean(episodes, axis=0).tolist()
            metrics["train/episode_return"], metrics["train/episode_length"] = means
        updates = _as_floats(self.updates)
        for name in dict.fromkeys(name for each in updates for name in each):
            values = [each[name] for each in updates if name in each]
            metrics[f"agent/{name}"] = sum(values) / len(values)
        collector.total_reward = 0.0
        self.set_state({"step": step})
        return metrics

    def get_state(self, collector: Collector) -> dict[str, Any]:
        self._episodes += collector.envs.take_episodes()
        episodes = np.array(self._episodes, np.float64)
        return {
            "step": self._logged_step,
            "episodes": episodes,
            "updates": _as_floats(self.updates),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._logged_step = state["step"]
        self._episodes = np.asarray(state.get("episodes", [])).tolist()
        self.updates = deque(state.get("updates", []), UPDATES_AVERAGED)


def _as_floats(updates: deque[dict[str, Any]]) -> list[dict[str, float]]:
    """The mean of each entry. Entries of one name and shape are read from a device together."""
    results = [dict(each) for each in updates]
    groups: dict[Any, list[tuple[dict[str, Any], torch.Tensor]]] = {}
    for result in results:
        for name, value in result.items():
            if type(value) is not float:
                value = torch.as_tensor(value).detach()
                groups.setdefault((name, value.shape, value.device), []).append((result, value))
    for (name, _, _), group in groups.items():
        values = torch.stack([value for _, value in group]).cpu().double().reshape(len(group), -1)
        for (result, _), mean in zip(group, values.numpy().mean(1).tolist(), strict=True):
            result[name] = mean
    return results
