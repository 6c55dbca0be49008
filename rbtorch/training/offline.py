"""`offline.data`: recorded transitions that make up a share of each batch."""

import hashlib
import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from rbtorch._state import chunks
from rbtorch._trees import leaves
from rbtorch.agents import Agent
from rbtorch.replay import TorchReplayBuffer
from rbtorch.replay.npz_data import read_transitions
from rbtorch.replay.recorded import FLAG, REWARD, fitted
from rbtorch.samplers import Uniform
from rbtorch.training.config.build import buffer_options, instantiate
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.spaces import Spaces


class OfflineData:
    """Rows that never change, so a checkpoint keeps only how they are drawn."""

    def __init__(self, config: Config, agent: Agent, env: Spaces) -> None:
        self._name = config.offline.data or ""
        if getattr(agent, "importance_cap", None) is not None:
            raise ValueError(
                "offline.data holds no action probabilities: set agent.importance_cap=null"
            )
        sampler = instantiate(config.sampler)
        options: dict[str, Any] = buffer_options(config, agent) | {
            "seed": int(np.random.SeedSequence([config.seed, 1]).generate_state(1)[0]),
            # An age means nothing in recorded data, so only priorities carry over.
            "sampler": sampler if sampler.takes_priorities else Uniform(),
        }
        path = Path(self._name).expanduser()
        if path.suffix.lower() == ".npz":
            self.buffer = _from_npz(path, env, options)
        elif path.is_file() or path.suffix == ".safetensors":
            self.buffer = _from_saved_buffer(path, env, options)
        else:
            self.buffer = TorchReplayBuffer.from_minari(self._name, **options, **env._asdict())

    def pieces(self) -> Iterator[dict[str, Any]]:
        """All the rows, in order."""
        for ids in _pieces(self.buffer, np.arange(len(self.buffer))):
            yield self.buffer.stored_rows(ids)[0]

    def get_state(self) -> dict[str, Any]:
        sampler = self.buffer.sampler
        return {
            "fingerprint": self._fingerprint,
            "rng": self.buffer.generator.bit_generator.state,
            "priorities": sampler.get_state() if sampler.takes_priorities else None,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._fingerprint:
            raise ValueError(f"offline.data={self._name} is not the data that the run began with")
        self.buffer.generator.bit_generator.state = state["rng"]
        if state["priorities"]:
            self.buffer.sampler.set_state(state["priorities"])

    @cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256()
        for rows in self.pieces():
            for _, leaf in leaves(rows):
                digest.update(leaf.tobytes())
        return digest.hexdigest()


def _pieces(buffer: TorchReplayBuffer, ids: np.ndarray) -> list[np.ndarray]:
    row_bytes = sum(leaf.nbytes for _, leaf in leaves(buffer.stored_rows(ids[:1])[0]))
    return [ids[piece] for piece in chunks(0, len(ids), row_bytes)]


def _from_saved_buffer(path: Path, env: Spaces, options: dict[str, Any]) -> TorchReplayBuffer:
    """Its rows, one environment's after another's, to be read as this run reads its own."""
    saved = TorchReplayBuffer.load(path, sampler=Uniform(), memmap_dir=options["memmap_dir"])
    if not len(saved):
        raise ValueError(f"offline.data={path} is an empty buffer")
    buffer = TorchReplayBuffer(len(saved), **options)
    ids = np.arange(saved.written - len(saved), saved.written)
    envs = saved.filled_storage().links.envs(ids)
    for own in [ids] if envs is None else (ids[envs == env] for env in np.unique(envs)):
        for piece in _pieces(saved, own):
            buffer.extend(**_as_transitions(saved.stored_rows(piece)[0], env, path))
        buffer.truncate_episodes()
    _warn_of_scaled_actions(buffer, env.action_space, path)
    return buffer


def _from_npz(path: Path, env: Spaces, options: dict[str, Any]) -> TorchReplayBuffer:
    transitions = _as_transitions(read_transitions(path), env, path)
    buffer = TorchReplayBuffer(len(transitions["reward"]), **options)
    buffer.extend(**transitions)
    _warn_of_scaled_actions(buffer, env.action_space, path)
    return buffer


def _warn_of_scaled_actions(buffer: TorchReplayBuffer, space: Any, path: Path) -> None:
    if isinstance(space, spaces.Box) and max(space.high.max(), -space.low.min()) > 1.01:
        some = np.linspace(0, len(buffer) - 1, 500).astype(np.int64)
        if np.abs(buffer.stored_rows(some)[0]["action"]).max() <= 1:
            warnings.warn(
                f"the actions in {path} all lie in [-1, 1], but the space is {space}. "
                "If Stable-Baselines3 stored them, they are scaled, and do not suit this run",
                stacklevel=2,
            )


def _as_transitions(rows: dict[str, Any], env: Spaces, path: Path) -> dict[str, Any]:
    seen = env.observation_space
    fields = {"obs": seen, "action": env.action_space, "reward": REWARD, "next_obs": seen}
    try:
        flags = {
            name: fitted(rows[name], FLAG, name)
            for name in ("terminated", "truncated", "done")
            if name in rows
        }
        if "terminated" not in flags and "done" in flags:
            flags["terminated"] = flags["done"] & ~flags.get("truncated", np.False_)
        found = fitted(rows | flags, spaces.Dict([*fields.items(), ("terminated", FLAG)]), "")
        fitted(found["action"], env.action_space, "action", bounded=True)
    except ValueError as error:
        raise ValueError(f"offline.data={path} does not fit this run: its {error}") from None
    return found | {"truncated": flags.get("truncated", np.zeros_like(found["terminated"]))}
