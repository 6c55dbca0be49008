"""Transitions in a NumPy .npz file, under D4RL's names or ours."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from rbtorch._trees import leaves, map_leaves

#: Each field, and the other names that it may have in a file.
_OTHER_NAMES = {
    "obs": ("observations",),
    "action": ("actions",),
    "reward": ("rewards",),
    "next_obs": ("next_observations",),
    "terminated": ("terminals", "terminations"),
    "truncated": ("timeouts", "truncations"),
    "done": ("dones",),
}
_FIELDS = {name: field for field, others in _OTHER_NAMES.items() for name in (field, *others)}
#: What NumPy raises for a file that it cannot read.
NUMPY_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def read_transitions(path: Path) -> dict[str, Any]:
    """The fields in order of time. An array such as `obs/image` is a key of a dict."""
    try:
        fields = read_fields(path, _FIELDS)
        for field in ("obs", "action", "reward", "done" if "done" in fields else "terminated"):
            if field not in fields:
                with np.load(path) as archive:
                    other, held = _OTHER_NAMES[field][0], archive.files
                raise ValueError(f"it has no {field!r} or {other!r}, only {held}")
        lengths = {"/".join(keys): each.shape[:1] for keys, each in leaves(fields)}
        if len(set(lengths.values())) > 1 or () in lengths.values():
            listed = ", ".join(f"{name} has {sum(size):,}" for name, size in lengths.items())
            raise ValueError(f"each array needs one row for each transition, but {listed}")
        if "next_obs" not in fields:
            fields = _with_next_obs(fields)
        if not len(fields["reward"]):
            raise ValueError("it holds no whole transition")
    except NUMPY_DAMAGE as error:
        raise ValueError(f"cannot use {path}: {error}") from None
    return fields


def read_fields(path: Path, wanted: dict[str, str]) -> dict[str, Any]:
    """The arrays that `wanted` names, each under the name that it maps to."""
    fields: dict[str, Any] = {}
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is truncated, or was not written by numpy.savez")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            for name in archive.files:
                first, *keys = name.split("/")
                if first in wanted:
                    _insert(fields, [wanted[first], *keys], _numbers(archive, name))
    return fields


def _numbers(archive: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(archive[name])
    except ValueError as error:
        if "Object arrays" not in str(error):
            raise
        array = np.empty(0, object)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name!r} must hold numbers, not {array.dtype}. "
            f"Save a dict as one array for each key, named '{name}/KEY'"
        )
    return array


def _insert(tree: dict[str, Any], keys: list[str], array: np.ndarray) -> None:
    for key in keys[:-1]:
        tree = tree.setdefault(key, {}) if isinstance(tree, dict) else tree
    if not isinstance(tree, dict) or keys[-1] in tree:
        raise ValueError(f"it holds {keys[0]!r} under two names")
    tree[keys[-1]] = array


def _with_next_obs(fields: dict[str, Any]) -> dict[str, Any]:
    """Take each next observation from the following row, as D4RL does.

    Where an episode is cut short it is unknown, so that transition is left out. After a
    termination it does not count, so the observation before it stands in.
    """
    count = len(fields["reward"])
    done, truncated = (
        np.reshape(fields.get(name, np.zeros(count)), count) != 0 for name in ("done", "truncated")
    )
    terminated = np.reshape(fields.get("terminated", done & ~truncated), count) != 0
    is_cut = (truncated | done | (np.arange(count) == count - 1)) & ~terminated
    (kept,) = np.nonzero(~is_cut)
    following = kept + ~terminated[kept]
    return map_leaves(lambda each: each[kept], fields) | {
        "next_obs": map_leaves(lambda each: each[following], fields["obs"]),
        "terminated": terminated[kept],
        "truncated": is_cut[following],
    }
