"""From whatever a user hands to `check_buffer` to stored transitions."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rbtorch._trees import join_rows, leaves, map_leaves
from rbtorch.diagnostics.checks.stored import (
    FIELD_NAMES,
    Stored,
    from_arrays,
    from_buffer,
    from_sb3,
)
from rbtorch.replay import TorchReplayBuffer, minari_data
from rbtorch.replay.npz_data import NUMPY_DAMAGE, read_fields
from rbtorch.samplers import Uniform

_MINARI_BYTES, _MINARI_EPISODES, _MINARI_STEPS = 2**27, 500, 200_000
_SOURCES = (
    "a TorchReplayBuffer, SB3's replay buffer or model, a Minari dataset, a dict of arrays, a "
    "saved buffer, a .npz file or a run's folder"
)


def opened(source: Any) -> Any:
    """The buffer, dataset or arrays behind a path, a model or an adaptor."""
    if isinstance(source, str | os.PathLike):
        return _read(source)
    source = getattr(source, "replay_buffer", source)
    return (
        source.buffer if isinstance(getattr(source, "buffer", None), TorchReplayBuffer) else source
    )


def stored(source: Any) -> Stored:
    # By their members, since neither SB3 nor Minari need be installed.
    if isinstance(source, TorchReplayBuffer):
        return from_buffer(source)
    if hasattr(source, "optimize_memory_usage") and hasattr(source, "dones"):
        return from_sb3(source)
    if hasattr(source, "iterate_episodes"):
        return from_arrays(_first_episodes(minari_data.open_dataset(source)))
    if isinstance(source, Mapping):
        return from_arrays(source)
    raise TypeError(f"cannot check a {type(source).__name__}: pass {_SOURCES}")


def _read(source: str | os.PathLike[str]) -> Any:
    path = Path(source).expanduser()
    if minari_data.is_dataset(source):
        return minari_data.open_dataset(source)
    if not source or not path.exists():
        raise FileNotFoundError(f"there is no file, run or local Minari dataset at {path}")
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(9)
    if start[4:] == b"\0\0\0\0{":  # the length of a safetensors header, and its first character
        try:
            return TorchReplayBuffer.load(path)
        except ValueError:  # Its sampler may be a user's own. Any other fault is raised again.
            return TorchReplayBuffer.load(path, sampler=Uniform())
    if start.startswith(b"PK"):
        try:
            return read_fields(path, {name: name for name in FIELD_NAMES})
        except NUMPY_DAMAGE as error:
            raise ValueError(f"cannot use {path}: {error}") from None
    if start.startswith(b"\x80"):
        raise ValueError(
            f"{path} is a pickle, which can run code when it is read. If you trust it, load it "
            "yourself, as with model.load_replay_buffer(path), and call check_buffer(model)"
        )
    raise ValueError(f"{path} is not a saved buffer, a .npz file, a Minari dataset or a run")


def _first_episodes(dataset: Any) -> dict[str, Any]:
    episodes, size, steps = [], 0, 0
    for episode in dataset.iterate_episodes():
        seen = _numbers(episode.observations)
        episodes.append(
            {
                "obs": map_leaves(lambda leaf: leaf[:-1], seen),
                "action": _numbers(episode.actions),
                "reward": np.asarray(episode.rewards),
                "next_obs": map_leaves(lambda leaf: leaf[1:], seen),
                "terminated": np.asarray(episode.terminations),
                "truncated": np.asarray(episode.truncations),
            }
        )
        size += sum(leaf.nbytes for _, leaf in leaves(episodes[-1]))
        steps += len(episode.rewards)
        if size > _MINARI_BYTES or steps > _MINARI_STEPS or len(episodes) == _MINARI_EPISODES:
            break
    return join_rows(episodes)


def _numbers(tree: Any) -> dict[Any, np.ndarray]:
    """All but the texts."""
    return {path: leaf for path, leaf in leaves(tree) if isinstance(leaf, np.ndarray)}
