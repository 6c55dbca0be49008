"""The `rbtorch` command. Each subcommand imports what is heavy only when it runs."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from rbtorch import __version__
from rbtorch.cli.train import flags_as_overrides
from rbtorch.training.messages import logging_to_console, one_line

__all__ = ["main"]

#: Each is a module of this package, with `add_arguments(parser)` and `run(args)`.
_COMMANDS = {
    "train": "train an agent, resume a run, or sweep over settings",
    "compare": "find the best of several settings, with as many seeds as that takes",
    "evaluate": "score the policy of a run",
    "check": "look for common bugs in the transitions of a run, buffer or dataset",
    "report": "write the HTML report of a run, a sweep or several sweeps",
    "advise": "recommend a buffer capacity for an environment, run or series",
}
_EXAMPLES = """\
examples:
  rbtorch train                                  the linear actor-critic on Access-Control
  rbtorch train experiment=dqn_cartpole          a tuned preset
  rbtorch train -m buffer.capacity=100,1000 seed=0,1
  rbtorch compare experiment=dqn_cartpole buffer.capacity=500,5000
  rbtorch advise Pendulum-v1

`rbtorch COMMAND --help` says more. HYDRA_FULL_ERROR=1 shows the traceback of an error."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command of `rbtorch`.

    Args:
        argv: The words after the program's name; `sys.argv[1:]` by default.

    Returns:
        The exit status.
    """
    if argv is None:
        _allow_accents()
        _collect_garbage_rarely()
        argv = sys.argv[1:]
    if argv and argv[0] == "train":
        argv = flags_as_overrides(argv)
    parser = _parser(argv)
    args, rest = parser.parse_known_args(argv)
    # argparse leaves over any overrides that follow an option.
    if args.command in ("train", "compare") and not any(each.startswith("-") for each in rest):
        args.overrides += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.command is None:
        parser.print_help()
        return 2
    try:
        with logging_to_console():
            return args.run_command(args)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"rbtorch: error: {one_line(error)}", file=sys.stderr)
        return 1


def _allow_accents() -> None:
    """Under an ASCII locale Python can name no file with an accent: start again in UTF-8 mode."""
    if sys.getfilesystemencoding() == "ascii" and "utf8" not in sys._xoptions:
        os.environ["PYTHONUTF8"] = "1"  # A launcher's workers inherit it.
        os.execv(sys.executable, [sys.executable, "-Xutf8", *sys.orig_argv[1:]])
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")


def _collect_garbage_rarely() -> None:
    """Python would search torch's modules for garbage for seconds, as they load and at exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    keep_lines = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="rbtorch",
        description="Train agents from a replay buffer, compare settings, and check stored data.",
        epilog=_EXAMPLES,
        formatter_class=keep_lines,
    )
    parser.add_argument("--version", action="version", version=f"rbtorch {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, formatter_class=keep_lines
        )
        if name in argv:
            module = import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run_command=module.run)
    return parser
