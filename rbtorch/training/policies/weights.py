"""A policy as a run stores it: the agent's weights, with the statistics that they expect."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save

from rbtorch._files import damage_named
from rbtorch._state import load_weights, save_weights
from rbtorch.agents import Agent
from rbtorch.training.normalisation import Normaliser


@dataclass(frozen=True)
class Weights:
    tensors: dict[str, torch.Tensor]
    #: Of each wrapper that normalises observations, innermost first.
    observation_statistics: list[dict[str, Any]] = field(default_factory=list)
    #: Of `env.normalize`.
    normalize: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, agent: Agent, normaliser: Normaliser, wrappers: list[dict[str, Any]]) -> "Weights":
        # Cloned, also because safetensors refuses tensors that share memory.
        tensors = {k: each.cpu().contiguous().clone() for k, each in agent.state_dict().items()}
        return cls(tensors, wrappers, normaliser.statistics())

    @classmethod
    def read(cls, path: Path) -> "Weights":
        tensors, metadata = load_weights(path)
        with damage_named(path):
            wrappers = json.loads(metadata.get("observation_statistics", "[]"))
            return cls(tensors, wrappers, json.loads(metadata.get("normalize", "{}")))

    def write(self, path: Path) -> None:
        save_weights(path, self.tensors, self._texts())

    def give_to(self, agent: Agent, normaliser: Normaliser) -> None:
        """Raises a ValueError that says how they do not fit."""
        if (normaliser.observations is None) == ("observations" in self.normalize):
            was = "with" if normaliser.observations is None else "without"
            raise ValueError(f"they were trained {was} env.normalize for observations")
        try:
            agent.load_state_dict(self.tensors)
            normaliser.set_statistics(self.normalize)
        except (RuntimeError, KeyError, TypeError) as error:
            first = str(error).split("\n\t")[:2][-1]
            raise ValueError(" ".join(first.split())) from None

    def digest(self) -> bytes:
        """Equal for weights that act alike."""
        acting = [self.observation_statistics, self.normalize.get("observations")]
        return hashlib.sha256(save(self.tensors) + json.dumps(acting).encode()).digest()

    def _texts(self) -> dict[str, str]:
        parts = {"observation_statistics": self.observation_statistics, "normalize": self.normalize}
        return {name: json.dumps(value) for name, value in parts.items() if value}
