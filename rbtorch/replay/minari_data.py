"""The episodes of a local Minari dataset, checked, as the fields that `extend` takes."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gymnasium import spaces

from rbtorch._trees import map_leaves
from rbtorch.replay.recorded import FLAG, REWARD, children, fitted

_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)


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
        # Without them, Minari would run whatever code the file names as its environment.
        if not {"observation_space", "action_space"} <= set(
            json.loads((folder / "metadata.json").read_bytes())
        ):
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
    for field in own:
        _check_spaces(own[field], wanted[field], field, name)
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


def _check_spaces(own: Any, wanted: Any, field: str, name: str) -> None:
    ours, theirs = children(own), children(wanted)
    if ours is None and not isinstance(own, _ARRAY_SPACES):
        raise TypeError(f"{name} has {field!r} in {own}, and a buffer holds only numbers")
    if ours is not None and theirs is not None and ours.keys() == theirs.keys():
        for key in ours:
            _check_spaces(ours[key], theirs[key], f"{field}/{key}", name)
        return
    if isinstance(own, spaces.Box):
        fits = isinstance(wanted, spaces.Box) and own.shape == wanted.shape
    else:
        fits = own == wanted
    if not fits:
        raise ValueError(f"{name} does not fit: its {field!r} is in {own}, not in {wanted}")
