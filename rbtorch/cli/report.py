"""`rbtorch report`."""

import argparse
from importlib import import_module
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="RUN_OR_SWEEP",
        type=Path,
        nargs="+",
        help="its folder; several are joined",
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="the page to write (default: report.html in the folder, or joined-report.html here)",
    )
    parser.add_argument(
        "--figures", metavar="DIR", help="also write PDF and SVG plots and LaTeX tables there"
    )


def run(args: argparse.Namespace) -> int:
    write_report = import_module("rbtorch.report").write_report
    print(write_report(*args.folder, out=args.out, figures=args.figures))
    return 0
