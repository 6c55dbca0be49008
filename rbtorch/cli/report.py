"""`rbtorch report`."""

import argparse
from importlib import import_module
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="RUN_OR_SWEEP", type=Path, help="its folder")


def run(args: argparse.Namespace) -> int:
    print(import_module("rbtorch.report").write_report(args.folder))
    return 0
