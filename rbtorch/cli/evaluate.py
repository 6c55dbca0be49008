"""`rbtorch evaluate`."""

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A run's config names code to import: evaluate only runs that you trust."
    parser.add_argument("run", metavar="RUN", help="a run folder")
    parser.add_argument("--episodes", type=int, help="default: the run's eval.episodes")
    parser.add_argument("--seed", type=int, help="default: the run's, for the same episodes")
    parser.add_argument("--best", action="store_true", help="the best weights, not the last")
    parser.add_argument(
        "--video", metavar="FILE", help="record a video of the first episode, as .gif or .mp4"
    )
    parser.add_argument("--device", default="cpu", help="default: cpu")
    parser.add_argument("--config-dir", metavar="DIR", help="where your modules are, if they moved")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def run(args: argparse.Namespace) -> int:
    from rbtorch.cli.tables import print_score
    from rbtorch.training import evaluate

    score = evaluate(
        args.run,
        episodes=args.episodes,
        seed=args.seed,
        best=args.best,
        video=args.video,
        device=args.device,
        config_dir=args.config_dir,
    )
    if args.json:
        print(json.dumps(score))
    else:
        print_score(score)
    return 0
