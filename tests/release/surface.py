"""Describes the public surface. `python tests/release/surface.py FILE` records a release's."""

import argparse
import dataclasses
import functools
import inspect
import json
import pkgutil
import sys
import tempfile
from importlib import import_module
from importlib.resources import files
from pathlib import Path

from omegaconf import OmegaConf

import rbtorch
from rbtorch import cli
from rbtorch.training import load_config, train

GROUPS = ("agent", "env", "sampler", "experiment", "agent/network")
QUIET = "wandb.mode=disabled report=false eval.episodes=1 eval.max_steps=50"
RUNS = {
    "linear_ac": "steps=20000 buffer.capacity=100",
    "dqn": "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] steps=300 warmup=200",
    "sac": "agent=sac env=gym env.id=Pendulum-v1 agent.network.hidden=[8] steps=220 warmup=200",
    "crossq": "agent=crossq env=gym env.id=Pendulum-v1 agent.network.hidden=[8] steps=220 "
    "warmup=200 sampler=adaptive",
    "r2d2": "agent=r2d2 env=gym env.id=CartPole-v1 env.vector=native env.num_envs=2 agent.memory=4 "
    "batch_size=4 steps=300 warmup=200",
    "goals": "experiment=dqn_bit_flipping agent.network.hidden=[8] steps=300 warmup=200",
}


def signatures():
    """Every name in an `__all__`, and each class's own members, with their parameters."""
    found = {}
    modules = [each.name for each in pkgutil.walk_packages(rbtorch.__path__, "rbtorch.")]
    for module_name in ["rbtorch", *modules]:
        if module_name.endswith("__main__"):
            continue
        module = import_module(module_name)
        for name in getattr(module, "__all__", ()):
            value, path = getattr(module, name), f"{module_name}.{name}"
            found[path] = parameters(value)
            if inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in _members(value).items()}
    return found


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("rbtorch")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    public = sorted(name for name in names if not name.startswith("_"))
    return {name: parameters(getattr(cls, name, None)) for name in public}


def parameters(value):
    """[name, kind, default] for each parameter; None for what is not called."""
    if not callable(value):
        return None
    try:
        listed = inspect.signature(value).parameters.values()
    except ValueError:  # A class that inherits a built-in's constructor.
        return None
    return [[each.name, each.kind.name, _default(each.default)] for each in listed]


def _default(value):
    if value is inspect.Parameter.empty:
        return None
    # A class may move between modules.
    return value.__name__ if inspect.isclass(value) else repr(value)


def breaks(old, new):
    """Why a call that suited the parameters `old` may not suit `new`."""
    if old is None:
        return []
    new = new or []
    faults = [f"{each} went or changed" for each in old if each not in new]
    by_position = [[each for each in side if "POSITIONAL" in each[1]] for side in (old, new)]
    if by_position[1][: len(by_position[0])] != by_position[0]:
        faults.append("the positional parameters moved")
    added = [each for each in new if each not in old and not each[1].startswith("VAR")]
    return faults + [f"{name} is new and required" for name, _, default in added if default is None]


def config_keys():
    """Each choice of each group, and every key that it gives."""
    found = set()
    for group in GROUPS:
        for file in Path(str(files("rbtorch.conf")), group).glob("*.yaml"):
            choice = f"{group}={file.stem}"
            needs = {
                "env=gym": ["env.id=CartPole-v1"],
                "agent/network=custom": ["agent.network._target_=any.Network"],
            }.get(choice, [])
            cfg = load_config([*(["agent=dqn"] if "/" in group else []), choice, *needs])
            found |= {f"{choice} {key}" for key in _keys(OmegaConf.to_container(cfg))}
    return found


def _keys(tree, prefix=""):
    for name, value in tree.items():
        yield f"{prefix}{name}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")


def command_line():
    """Each command with each of its flags, their choices, and its positional arguments."""
    found = set()

    def walk(parser, command):
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                for name in action.choices:
                    own = cli._parser([name])._subparsers._group_actions[0].choices[name]
                    walk(own, f"{command} {name}")
                continue
            takes = "" if action.nargs == 0 else " VALUE"
            for flag in action.option_strings or [action.dest]:
                found.add(f"{command} {flag}{takes}")
                found.update(f"{command} {flag} {choice}" for choice in action.choices or ())

    walk(cli._parser([]), "rbtorch")
    return found


def metric_names():
    found = set()
    for name, overrides in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            train(load_config(f"{QUIET} {overrides}".split()), folder=folder)
            for line in Path(folder, "metrics.jsonl").read_text().splitlines():
                found |= {f"{name} {key}" for key in json.loads(line)}
    return found


NAMES = {each.__name__: functools.cache(each) for each in (config_keys, command_line, metric_names)}

if __name__ == "__main__":
    sections = {"signatures": signatures()} | {key: sorted(each()) for key, each in NAMES.items()}
    Path(sys.argv[1]).write_text(json.dumps(sections) + "\n")
