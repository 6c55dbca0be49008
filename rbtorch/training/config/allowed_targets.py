"""Finding the code that a config names, and refusing what no part of a run could be.

A run folder may come from someone else, so its config must not be a way to call anything at all.
"""

import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch

from rbtorch.samplers import Sampler
from rbtorch.training.config.arguments import fit_arguments
from rbtorch.training.config.hydra_app import locate
from rbtorch.training.config.keys import Config

_OURS = ("rbtorch.agents.", "rbtorch.envs.", "rbtorch.samplers.")
_PARTS = (
    torch.nn.Module,
    torch.optim.Optimizer,
    Sampler,
    gym.Wrapper,
    gym.vector.VectorWrapper,
    gym.Space,
)


def make_importable(
    config: Config, run: Path | None = None, config_dir: str | Path | None = None
) -> Config:
    """Import and check what the config names.

    The result lists only the folders that hold it, and has the arguments as its classes take them.
    """
    targets = list(
        _targets([config.agent, config.sampler, config.env.wrappers, config.eval.wrappers])
    )
    names = [*targets, *config.env.id.split(":")[:-1]]
    modules = {name.partition(".")[0] for name in names} - {"rbtorch"}
    searched = [*([config_dir] if config_dir else []), *config.import_paths, Path.cwd()]
    folders = [
        folder
        for folder in dict.fromkeys(Path(each).expanduser().resolve() for each in searched)
        if any((folder / name).is_dir() or (folder / f"{name}.py").is_file() for name in modules)
    ]
    if run is not None:
        _refuse_code_in_run(names, folders, run)
    paths = [str(folder) for folder in folders]
    # At the end, so that a stray random.py cannot replace the standard library's.
    sys.path.extend(path for path in paths if path not in sys.path)
    for target in targets:
        _check(target, folders)
    return fit_arguments(config.model_copy(update={"import_paths": paths}))


def _targets(tree: Any) -> Iterator[str]:
    if isinstance(tree, dict):
        if "_target_" in tree:
            yield str(tree["_target_"])
        tree = list(tree.values())
    if isinstance(tree, list):
        for value in tree:
            yield from _targets(value)


def _refuse_code_in_run(names: list[str], folders: list[Path], run: Path) -> None:
    """From the folder above, Python would import a run's files as `run.module`."""
    for folder in folders:
        for name in names:
            inside = folder.joinpath(*name.split(".")).resolve().is_relative_to(run)
            if inside and not folder.is_relative_to(run):
                raise ValueError(f"{name} is code inside the run folder, which is never imported")


def _check(target: str, folders: list[Path]) -> None:
    try:
        found = locate(target)
    except (ImportError, ValueError) as error:
        raise ImportError(
            f"cannot import {target}: {error.__cause__ or error}; your own module goes in the "
            "current folder or in --config-dir"
        ) from error
    # Where it was defined, since a dotted name can reach all that a module has imported.
    module = str(getattr(found, "__module__", ""))
    is_part = isinstance(found, type) and issubclass(found, _PARTS)
    if not (is_part or module.startswith(_OURS) or _is_users(module, folders)):
        raise ValueError(
            f"_target_ {target} is not an agent, network, optimiser, sampler, wrapper or space: "
            "to use it, call it from your own function, in the current folder or in --config-dir"
        )


def _is_users(module: str, folders: list[Path]) -> bool:
    if module == "__main__":
        return True
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__file__", None)
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if file is None or any(_is_in(file, library) for library in libraries):
        return False
    return any(_is_in(file, folder / name) for folder in folders for name in (top, f"{top}.py"))


def _is_in(file: str, place: str | Path) -> bool:
    return Path(file).resolve().is_relative_to(Path(place).resolve())
