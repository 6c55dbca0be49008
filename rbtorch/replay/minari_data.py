"""The episodes of a local Minari dataset, checked, as the fields that `extend` takes."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from rbtorch._trees import map_leaves
from rbtorch.replay.recorded import FLAG, REWARD, children, fitted

_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)


def is_dataset(source: str | os.PathLike[str]) -> bool:
    """Whether it is the folder of a dataset, or the id of a local one."""
    root = Path(os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets")).expanduser()
    folders = Path(source).expanduser(), root / source
    return any(
        (each / data / "metadata.json").is_file() for each in folders for data in ("data", "")
    )


def open_dataset(dataset: Any) -> Any:
    """A `MinariDataset`, from itself, its folder or its id. Nothing is downloaded."""
    dataset = _found(dataset)
    if not len(dataset) or not dataset.total_steps:
        raise ValueError(f"the Minari dataset {dataset.id} has no steps")
    return dataset


def _found(dataset: Any) -> Any:
    try:
        import minari
        from minari.storage.datasets_root_dir import get_dataset_path
    except ImportError as error:
        raise ImportError(
            'Minari datasets need the minari extra: install it with pip install ".[minari]"'
        ) from error
    if isinstance(dataset, minari.MinariDataset):
        return dataset
    if not isinstance(dataset, str | os.PathLike):
        raise TypeError(f"a Minari dataset, its id or its folder is needed, not {dataset!r}")
    folder = Path(dataset).expanduser()
    if not any((each / "metadata.json").is_file() for each in (folder, folder / "data")):
        folder = get_dataset_path(os.fspath(dataset))
    folder = folder / "data" if (folder / "data").is_dir() else folder
    if not (folder / "metadata.json").is_file():
        raise FileNotFoundError(
            f"there is no Minari dataset at {dataset} or {folder}: "
            "fetch one with `minari download`, or set MINARI_DATASETS_PATH"
        )
    with _damage_named(dataset):
        metadata = json.loads((folder / "metadata.json").read_bytes())
        version = metadata["minari_version"]
        is_supported = version in minari.supported_dataset_versions
    if not is_supported:
        raise ValueError(
            f"the Minari dataset {dataset} was written by Minari {version}, which the installed "
            f"Minari {minari.__version__} does not read: install a version that does"
        )
    with _damage_named(dataset):
        # Without them, Minari would run whatever code the file names as its environment.
        if not {"observation_space", "action_space"} <= set(metadata):
            raise ValueError("it does not record its spaces")
        return minari.MinariDataset(folder)


def episodes(
    dataset: Any, observation_space: Any = None, action_space: Any = None
) -> Iterator[dict[str, Any]]:
    """One episode at a time, in the dtypes of the given spaces or else of the dataset's own."""
    name = f"the Minari dataset {dataset.id}"
    own = {"obs": dataset.observation_space, "action": dataset.action_space}
    given = {"obs": observation_space, "action": action_space}
    wanted = {field: own[field] if given[field] is None else given[field] for field in own}
    own = {field: _part_to_read(own[field], wanted[field], field, name) for field in own}
    if getattr(dataset.storage, "jpeg_encoding", False) and _has_images(own["obs"]):
        warnings.warn(
            f"{name} stores its images as JPEG, so they differ from what the environment gave. "
            "For exact images, record it with jpeg_encoding=False",
            stacklevel=2,
        )
    total, remaining, is_converted = 0, iter(dataset), wanted != own
    for number in range(len(dataset)):
        with _damage_named(f"{dataset.id}, in episode {number},"):
            episode = next(remaining)
            steps = len(episode.rewards)
            seen = fitted(episode.observations, own["obs"], "obs", steps + 1)
            actions = fitted(episode.actions, own["action"], "action", steps)
            rewards = fitted(episode.rewards, REWARD, "reward", steps)
            terminated = fitted(episode.terminations, FLAG, "terminated", steps)
            truncated = fitted(episode.truncations, FLAG, "truncated", steps)
        try:
            if is_converted:
                seen = fitted(seen, wanted["obs"], "obs", bounded=own["obs"])
                actions = fitted(actions, wanted["action"], "action", bounded=own["action"])
        except ValueError as error:
            raise ValueError(f"{name} does not fit: its {error}") from None
        # A recording may stop in the middle of an episode.
        truncated[-1:] |= ~terminated[-1:]
        total += steps
        yield {
            "obs": map_leaves(lambda leaf: leaf[:-1], seen),
            "action": actions,
            "reward": rewards,
            "next_obs": map_leaves(lambda leaf: leaf[1:], seen),
            "terminated": terminated,
            "truncated": truncated,
        }
    if total != dataset.total_steps:
        raise ValueError(
            f"{name} is damaged: it claims {dataset.total_steps} steps but has {total}"
        )


@contextmanager
def _damage_named(name: Any) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, TypeError, ValueError, AssertionError, RuntimeError) as error:
        cause = str(error) or "its files are not laid out as Minari expects"
        raise ValueError(f"the Minari dataset {name} is damaged: {cause}") from error


def _part_to_read(own: Any, wanted: Any, field: str, name: str) -> Any:
    """The dataset's own space, without the keys that `wanted` leaves out."""
    ours, theirs = children(own), children(wanted)
    if ours is None and not isinstance(own, _ARRAY_SPACES):
        raise TypeError(
            f"{name} has {field!r} in {own}, and a buffer holds only numbers. "
            "To leave out a key, give a space without it"
        )
    is_dict = isinstance(own, spaces.Dict)
    if ours and theirs and (set(theirs) <= set(ours) if is_dict else set(theirs) == set(ours)):
        parts = [
            (key, _part_to_read(part, theirs[key], f"{field}/{key}", name))
            for key, part in ours.items()
            if key in theirs
        ]
        return spaces.Dict(parts) if is_dict else spaces.Tuple(part for _, part in parts)
    if _form(own) != _form(wanted):
        raise ValueError(f"{name} does not fit: its {field!r} is in {own}, not in {wanted}")
    return own


def _form(space: Any) -> Any:
    """What two spaces must share. A dtype is no part of it: Minari does not record a Discrete's."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        choices = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return choices.tolist(), space.start.tolist()
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return isinstance(space, spaces.Box), space.shape
    return space


def _has_images(space: Any) -> bool:
    """Whether it has a part that Minari takes for an image."""
    if (parts := children(space)) is not None:
        return any(map(_has_images, parts.values()))
    is_large = len(space.shape) in (2, 3) and min(space.shape[:2]) >= 32
    return is_large and space == spaces.Box(0, 255, space.shape, np.uint8)
