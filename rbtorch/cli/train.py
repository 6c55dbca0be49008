"""`rbtorch train`."""

import argparse
import ast
import re
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rbtorch.training.config.hydra_app import App

_HELP = """\
config groups:
{groups}

common keys:
  steps, seed, batch_size, buffer.capacity, buffer.n_step, warmup, device, env.num_envs,
  eval.every, checkpoint_every, wandb.mode=online|offline|disabled, hydra.run.dir=FOLDER
  (--cfg job prints all keys, the chosen agent's too, with their values)

examples:
  rbtorch train agent=dqn env=gym env.id=CartPole-v1 sampler=prioritized
  rbtorch train resume=RUN steps=2e6
  rbtorch train resume=RUN steps=2e6 hydra.run.dir=COPY
  rbtorch train -m buffer.capacity=100,1000 seed=0,1 hydra/launcher=joblib
  rbtorch train -m hydra/sweeper=optuna 'buffer.capacity=tag(log,int(interval(100,1e5)))'"""
_OPTIONS = ("help", "multirun", "config-dir", "config-name", "cfg", "like")


def flags_as_overrides(argv: Sequence[str]) -> list[str]:
    """`--key=value` and `--key value`, as a W&B agent passes them, as `key=value`."""
    # A no-break space, as in a command copied from a page, did not part words for the shell.
    words: list[str] = []
    result = []
    for each in argv:
        words += re.split(r"\xa0+", each) if re.search(r"(^|\xa0)-", each) else [each]
    while words:
        word = words.pop(0)
        name, equals, value = word.removeprefix("--").partition("=")
        if not word.startswith("--") or any(option.startswith(name) for option in _OPTIONS):
            result.append(word)
        elif equals:
            result += _python_value_as_overrides(name, value)
        elif words and "=" not in words[0] and not re.match(r"-\D", words[0]):
            result += _python_value_as_overrides(name, words.pop(0))
        else:
            result.append(word)
    return result


def _python_value_as_overrides(key: str, text: str) -> list[str]:
    """The agent prints values as Python does, and Hydra reads all but None and dicts that way."""
    from rbtorch.training.config.overrides import as_overrides

    if text == "None" or text.startswith(("{", "[")):
        with suppress(ValueError, SyntaxError, TypeError):
            return as_overrides({key: ast.literal_eval(text)})
    return [f"{key}={text}"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _HELP.format(groups=_list_groups())
    add_config_arguments(parser)
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="sweep over values, as in seed=0,1,2"
    )
    parser.add_argument(
        "-c", "--cfg", choices=["job", "hydra", "all"], help="print the config, and do not train"
    )


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument(
        "-cd", "--config-dir", metavar="DIR", help="a folder with your own YAML files and modules"
    )
    parser.add_argument(
        "-cn", "--config-name", metavar="NAME", default="config", help="another primary config"
    )
    parser.add_argument("--like", metavar="RUN", help="start from that run's settings")


def run(args: argparse.Namespace) -> int:
    from omegaconf import OmegaConf

    from rbtorch.cli.tables import print_run
    from rbtorch.training.config.compose import compose_run, start_like
    from rbtorch.training.config.hydra_app import open_app
    from rbtorch.training.config.overrides import as_overrides, resume_target
    from rbtorch.training.entry_point import train_as_job

    overrides = as_overrides(args.overrides)
    # None of our own configs asks for a sweep, and finding out takes a composition.
    may_set_mode = args.config_dir or any("hydra" in each for each in overrides)
    with open_app(args.config_dir, args.config_name) as app:
        if args.like:
            start_like(app, args.like, overrides)
        if args.cfg:
            cfg = compose_run(app, overrides)
            keys = [str(k) for k in cfg if args.cfg in ("all", "hydra" if k == "hydra" else "job")]
            print(OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, keys)), end="")
        elif args.multirun or (
            may_set_mode and not resume_target(overrides) and app.asks_for_sweep(overrides)
        ):
            _run_many(app, overrides, args)
        else:
            summary = train_as_job(app, overrides)
            print_run(Path(summary["folder"]), summary)
    return 0


def _run_many(app: "App", overrides: list[str], args: argparse.Namespace) -> None:
    from rbtorch.cli.sweep_tables import print_search, print_sweep
    from rbtorch.sweeps.dispatch import compose_sweep, launch_sweep
    from rbtorch.sweeps.search import launch_search
    from rbtorch.sweeps.sweepers import is_search

    master = compose_sweep(app, overrides)
    if is_search(master.hydra.sweeper):
        command = ["rbtorch", "train"]
        command += ["--config-dir", args.config_dir] if args.config_dir else []
        command += ["--config-name", args.config_name] if args.config_name != "config" else []
        command += ["--like", args.like] if args.like else []
        print_search(launch_search(app, master, command))
        return
    folder, summaries = launch_sweep(app, master)
    print_sweep(folder, summaries)
    if unfinished := [each for each in summaries.values() if each.get("status") != "finished"]:
        raise ValueError(
            f"{len(unfinished)} of {len(summaries)} jobs did not finish; "
            "the same command runs them again and skips the others"
        )


def _list_groups() -> str:
    lines = []
    for group in ("agent", "env", "sampler", "experiment"):
        entries = Path(str(files("rbtorch.conf")), group).glob("*.yaml")
        names = ", ".join(sorted(entry.stem for entry in entries))
        start = f"  {group + '=':<12}"
        lines.append(textwrap.fill(names, 95, initial_indent=start, subsequent_indent=" " * 14))
    return "\n".join(lines)
