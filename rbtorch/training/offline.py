"""`offline.data`: recorded transitions that make up a share of each batch."""

import hashlib
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from rbtorch._casts import in_space
from rbtorch._state import chunks
from rbtorch._trees import leaves
from rbtorch.agents import Agent
from rbtorch.replay import TorchReplayBuffer
from rbtorch.samplers import Prioritized, Uniform
from rbtorch.training.config.build import buffer_options, instantiate
from rbtorch.training.config.keys import Config


class OfflineData:
    """Rows that never change, so a checkpoint keeps only how they are drawn."""

    def __init__(self, config: Config, agent: Agent) -> None:
        self._name = config.offline.data or ""
        if getattr(agent, "importance_cap", None) is not None:
            raise ValueError(
                "offline.data holds no action probabilities: set agent.importance_cap=null"
            )
        sampler = instantiate(config.sampler)
        options: dict[str, Any] = buffer_options(config, agent) | {
            "seed": int(np.random.SeedSequence([config.seed, 1]).generate_state(1)[0]),
            # An age means nothing in recorded data, so only priorities carry over.
            "sampler": sampler if isinstance(sampler, Prioritized) else Uniform(),
        }
        path = Path(self._name).expanduser()
        if path.is_file() or path.suffix == ".safetensors":
            self.buffer = _from_saved_buffer(path, agent, options)
        else:
            options["observation_space"] = agent.observation_space
            options["action_space"] = agent.action_space
            self.buffer = TorchReplayBuffer.from_minari(self._name, **options)

    def get_state(self) -> dict[str, Any]:
        sampler = self.buffer.sampler
        return {
            "fingerprint": self._fingerprint,
            "rng": self.buffer.generator.bit_generator.state,
            "priorities": sampler.get_state() if isinstance(sampler, Prioritized) else None,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._fingerprint:
            raise ValueError(f"offline.data={self._name} is not the data that the run began with")
        self.buffer.generator.bit_generator.state = state["rng"]
        if state["priorities"]:
            self.buffer.sampler.set_state(state["priorities"])

    @cached_property
    def _fingerprint(self) -> str:
        digest, buffer = hashlib.sha256(), self.buffer
        for ids in _pieces(buffer, np.arange(len(buffer))):
            for _, leaf in leaves(buffer.stored_rows(ids)[0]):
                digest.update(leaf.tobytes())
        return digest.hexdigest()


def _pieces(buffer: TorchReplayBuffer, ids: np.ndarray) -> list[np.ndarray]:
    row_bytes = sum(leaf.nbytes for _, leaf in leaves(buffer.stored_rows(ids[:1])[0]))
    return [ids[piece] for piece in chunks(0, len(ids), row_bytes)]


def _from_saved_buffer(path: Path, agent: Agent, options: dict[str, Any]) -> TorchReplayBuffer:
    """Its rows, one environment's after another's, to be read as this run reads its own."""
    saved = TorchReplayBuffer.load(path, sampler=Uniform(), memmap_dir=options["memmap_dir"])
    if not len(saved):
        raise ValueError(f"offline.data={path} is an empty buffer")
    buffer = TorchReplayBuffer(len(saved), **options)
    ids = np.arange(saved.written - len(saved), saved.written)
    envs = saved.filled_storage().links.envs(ids)
    for own in [ids] if envs is None else (ids[envs == env] for env in np.unique(envs)):
        for piece in _pieces(saved, own):
            try:
                buffer.extend(**_as_transitions(saved.stored_rows(piece)[0], agent))
            except ValueError as error:
                raise ValueError(f"offline.data={path} does not fit this run: {error}") from None
        buffer.truncate_episodes()
    space = agent.action_space
    if isinstance(space, spaces.Box) and max(space.high.max(), -space.low.min()) > 1.01:
        some = np.linspace(0, len(buffer) - 1, 500).astype(np.int64)
        if np.abs(buffer.stored_rows(some)[0]["action"]).max() <= 1:
            warnings.warn(
                f"the actions in {path} all lie in [-1, 1], but the space is {space}. "
                "If Stable-Baselines3 stored them, they are scaled, and do not suit this run",
                stacklevel=2,
            )
    return buffer


def _as_transitions(rows: dict[str, Any], agent: Agent) -> dict[str, Any]:
    if "terminated" not in rows and "done" in rows:
        rows["terminated"] = np.where(rows.get("truncated", False), False, rows["done"])
    fields = {
        "obs": agent.observation_space,
        "action": agent.action_space,
        "reward": spaces.Box(-np.inf, np.inf, (), np.float64),
        "next_obs": agent.observation_space,
        "terminated": spaces.Box(0, 1, (), bool),  # type: ignore[arg-type]
    }
    fitted = _fitted(rows, spaces.Dict(fields, sort_keys=False), "")
    truncated = rows.get("truncated", np.zeros_like(fitted["terminated"]))
    return fitted | {"truncated": _fitted(truncated, fields["terminated"], "truncated")}


def _fitted(values: Any, space: Any, name: str) -> Any:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        is_dict = isinstance(space, spaces.Dict)
        keys: list[Any] = list(space.keys() if is_dict else range(len(space)))  # type: ignore[union-attr]
        given = dict(enumerate(values)) if isinstance(values, tuple) else values
        names = {key: f"{name}/{key}".lstrip("/") for key in keys}
        for missing in (key for key in keys if not isinstance(given, dict) or key not in given):
            raise ValueError(f"it has no field {names[missing]!r}")
        parts = {key: _fitted(given[key], space[key], names[key]) for key in keys}
        return parts if is_dict else tuple(parts.values())
    if not isinstance(values, np.ndarray) or values.shape[1:] not in (
        space.shape,
        space.shape or (1,),
    ):
        raise ValueError(f"its {name!r} does not have the shape of {space}")
    values = in_space(values.reshape(-1, *space.shape), space, f"it has {name!r}")
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        choices = space.n if isinstance(space, spaces.Discrete) else space.nvec
        is_valid = (values >= space.start) & (values < space.start + choices)
    elif name.startswith("action") and isinstance(space, spaces.Box):
        is_valid = (values >= space.low) & (values <= space.high)
    else:  # Many environments' observations stray beyond their bounds.
        is_valid = np.isfinite(values)
    for value in values[~is_valid]:
        raise ValueError(f"its {name!r} has the value {value}, which is not in {space}")
    return values
