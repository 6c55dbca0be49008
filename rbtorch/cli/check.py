"""`rbtorch check`."""

import argparse
import json

_EXAMPLES = """\
examples:
  rbtorch check outputs/my-run
  rbtorch check buffer.safetensors --ignore time_limit_as_terminal
  rbtorch check transitions.npz --json

The exit status is 1 if there is a finding, or if SOURCE cannot be read."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a run folder, a saved buffer, a .npz file of transitions, or a Minari dataset",
    )
    parser.add_argument(
        "--ignore", action="append", default=[], metavar="CODE", help="leave out this check"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def run(args: argparse.Namespace) -> int:
    from rbtorch.cli.tables import print_paragraphs
    from rbtorch.diagnostics import check_buffer

    ignored = [code for codes in args.ignore for code in codes.split(",")]
    findings = check_buffer(args.source, ignore=ignored)
    if args.json:
        print(json.dumps(findings.to_dict()))
    else:
        print_paragraphs(str(findings))
    return int(bool(findings))
