"""`advise`, and how it reads each kind of source."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from rbtorch import _gym
from rbtorch._checks import whole_number
from rbtorch._files import damage_named
from rbtorch._run_files import RunFiles, read_json
from rbtorch._trees import join_rows, leaves, map_leaves, row_count
from rbtorch.diagnostics.advice.array_files import named_series, read_arrays
from rbtorch.diagnostics.advice.capacity import Advice, Evidence, advice_from
from rbtorch.diagnostics.advice.csv_files import read_csv
from rbtorch.diagnostics.estimators.moments import Series
from rbtorch.diagnostics.estimators.steady_part import SteadyPart
from rbtorch.diagnostics.probes import Components, default_fields
from rbtorch.diagnostics.theory_check import DEFAULT_BATCH_SIZE
from rbtorch.replay import TorchReplayBuffer, minari_data
from rbtorch.samplers import Uniform

#: Rows in order, and the environment of each if there are several.
Block = tuple[dict[str, Any], np.ndarray | None]

_BLOCK_ROWS = 1024
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_FILE_SUFFIXES = (".npy", ".npz", ".safetensors", ".json", *_TABLE_SUFFIXES)
_SOURCES = (
    "a Gymnasium id, a run folder, a saved buffer, a Minari dataset, or a .npy, .npz or .csv file"
)


def advise(
    source: Any,
    *,
    batch_size: int | None = None,
    signal: str | None = None,
    steps: int = 100_000,
    seed: int = 0,
) -> Advice:
    """Find the capacity at which the effective batch size reaches 90% of the batch size.

    Args:
        source: A Gymnasium id or environment, which is run with random actions; a buffer; an array
            [steps, ...] or a dict of them; or the path of a run folder, a saved buffer, or a .npy,
            .npz or .csv file; or a local Minari dataset, its id or its folder.
        batch_size: By default a run's own, and otherwise 32.
        signal: The field, probe or array to advise on; by default the observations, or else the
            slowest.
        steps: How many steps to run an environment for.
        seed: Seeds the environment and its random actions.

    Returns:
        The advice. Its `message` states it in words.
    """
    size = DEFAULT_BATCH_SIZE if batch_size is None else whole_number("batch_size", batch_size)
    steps, seed = whole_number("steps", steps), whole_number("seed", seed, 0)
    if isinstance(source, gym.vector.VectorEnv):
        raise TypeError("advise runs a single environment, not a vector: pass one, or its id")
    if type(source).__name__ == "MinariDataset":  # By name, since Minari need not be installed.
        source = TorchReplayBuffer.from_minari(source)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if minari_data.is_dataset(source):
            source = TorchReplayBuffer.from_minari(source)
        elif source and path.is_dir():
            evidence, run_size, num_envs = _read_run(path)
            return advice_from(evidence, size if batch_size else run_size or size, num_envs, signal)
        elif path.is_file():
            source = _read_file(path, signal)
        elif isinstance(source, str) and path.suffix.lower() not in _FILE_SUFFIXES:
            with closing(_make_env(source)) as env:
                return advise(env, batch_size=size, signal=signal, steps=steps, seed=seed)
        else:
            raise FileNotFoundError(f"there is no file or folder at {path}")

    num_envs = 1
    if isinstance(source, gym.Env):
        evidence = _evidence(_random_rollout(source, steps, seed), size, signal)
    elif isinstance(source, TorchReplayBuffer):
        num_envs = source.num_envs
        evidence = _evidence(_stored_rows(source), size, signal, num_envs)
    else:
        evidence = {
            name: _array_evidence(name, values, size)
            for name, values in named_series(source, signal).items()
        }
    return advice_from(evidence, size, num_envs, signal)


def _evidence(
    blocks: Iterable[Block], batch_size: int, signal: str | None, num_envs: int = 1
) -> dict[str, Evidence]:
    components: dict[str, Components] = {}
    series: dict[str, Series] = {}
    start = 0
    for fields, envs in blocks:
        if not series:
            if signal is not None and signal not in fields:
                raise ValueError(f"there is no signal {signal!r}: choose from {', '.join(fields)}")
            names = default_fields(list(fields)) if signal is None else [signal]
            components = {name: Components(fields[name]) for name in names}
            series = {name: Series(len(each), num_envs) for name, each in components.items()}
        times = start + np.arange(row_count(fields))
        for name, each in series.items():
            each.add(components[name](fields[name]), times, envs)
        start += len(times)
    for name, each in series.items():
        if each.non_finite.any():
            raise ValueError(f"{name!r} holds NaN or infinite values")
    return {name: Evidence.of(SteadyPart(each, batch_size)) for name, each in series.items()}


def _array_evidence(name: str, values: np.ndarray, batch_size: int) -> Evidence:
    starts = range(0, len(values), _BLOCK_ROWS)
    blocks = (({name: values[start : start + _BLOCK_ROWS]}, None) for start in starts)
    evidence = _evidence(blocks, batch_size, name)[name]
    if evidence.status != "ok" and max(values.shape) > len(values):
        hint = f"The shape is {values.shape}, and time must be its first axis."
        return replace(evidence, reason=f"{evidence.reason} {hint}")
    return evidence


def _read_file(path: Path, signal: str | None) -> dict[str, np.ndarray] | TorchReplayBuffer:
    """But for a table of text, the file's content says what it is, whatever its name."""
    with path.open("rb") as file:
        start = file.read(9)
    if not start:
        raise ValueError(f"{path} is empty")
    if start.startswith((b"\x93NUMPY", b"PK")):
        return read_arrays(path, signal)
    if start[4:] == b"\0\0\0\0{":  # the length of a safetensors header, and its first character
        return TorchReplayBuffer.load(path, sampler=Uniform())
    if path.suffix.lower() in _TABLE_SUFFIXES:
        try:
            return named_series(read_csv(path, signal), signal)
        except ValueError as error:
            raise ValueError(f"cannot use {path}: {error}") from None
    raise ValueError(f"{path} is not {_SOURCES}: save a series with numpy.save, with time first")


def _stored_rows(buffer: TorchReplayBuffer) -> Iterator[Block]:
    if not len(buffer):
        raise ValueError("the buffer is empty")
    for start in range(buffer.written - len(buffer), buffer.written, _BLOCK_ROWS):
        yield buffer.stored_rows(np.arange(start, min(start + _BLOCK_ROWS, buffer.written)))


def _read_run(folder: Path) -> tuple[dict[str, Evidence], int, int]:
    """A run's evidence, batch size and number of environments."""
    path = RunFiles(folder).diagnostics
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} has no diagnostics.json: give the folder of one run that has ended, and "
            "that had monitor.enabled=true"
        )
    content = read_json(path)
    with damage_named(path):
        probes, buffer = content["probes"], content["buffer"]
        evidence = {
            name: Evidence.from_dict(probe["correlation"]) for name, probe in probes.items()
        }
        batch_size = whole_number("batch_size", buffer["batch_size"], 0)
        num_envs = whole_number("num_envs", buffer["num_envs"])
    if not evidence:
        raise ValueError(f"the run in {folder} is empty: it stored no transitions")
    return evidence, batch_size, num_envs


def _make_env(env_id: str) -> gym.Env:
    try:
        return _gym.make(env_id)
    except gym.error.Error as error:
        raise ValueError(
            f"{env_id!r} is neither an existing file or folder nor a Gymnasium id: {error}"
        ) from error


def _random_rollout(env: gym.Env, steps: int, seed: int) -> Iterator[Block]:
    """The rows that a random policy would store, across episodes."""
    env_seed, action_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
    env.action_space.seed(action_seed)
    obs, _ = env.reset(seed=env_seed)
    for _, leaf in leaves((obs, env.action_space.sample())):
        if np.asarray(leaf).dtype.kind not in "biuf":
            raise ValueError(f"observations and actions must be numbers, but one holds {leaf!r}")
    for start in range(0, steps, _BLOCK_ROWS):
        rows = []
        for _ in range(min(_BLOCK_ROWS, steps - start)):
            action = env.action_space.sample()
            # Copied before the step, since an environment may reuse its observation's array.
            row = map_leaves(lambda leaf: np.array(leaf)[None], {"obs": obs, "action": action})
            obs, reward, terminated, truncated, _ = env.step(action)
            reward = _gym.scalar(reward, "the environment returned a reward")
            rows.append(row | {"reward": np.array([reward], float)})
            if np.any(terminated) or np.any(truncated):
                obs, _ = env.reset()
        yield join_rows(rows), None
