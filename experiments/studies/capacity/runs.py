"""Running the study's sweeps, and keeping one line a run in results.csv."""

import csv
from contextlib import closing
from pathlib import Path

import numpy as np

from rbtorch import cli
from rbtorch.report.run_reader import Run
from rbtorch.report.sweep_reader import read_sweep
from rbtorch.training import load_config
from rbtorch.training.config.build import make_env
from rbtorch.training.config.keys import parse_config

HERE = Path(__file__).parent
#: Adaptive's constants are chosen on the first three, before any run of the others.
TUNING, HELD_OUT = ("cartpole", "mountaincar", "lunarlander"), ("acrobot", "pendulum", "breakout")
FIXED = ("newest_500", "newest_2500", "newest_12500", "all")
CANDIDATES, CHOSEN = ("adaptive_narrow", "adaptive_wide"), "adaptive_wide"
SEEDS = 10
#: Each is kept as a run's median over its logged steps, and as its last value.
FIGURES = (
    "obs/worth",
    "gradient/worth",
    "gradient/data_noise",
    "gradient/noise_scale",
    "fresh_td_ratio",
    "age_in_updates",
    "window",
)
Line = dict[str, str]


def read(path: Path) -> list[Line]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def run_task(task: str, folder: Path, results: Path, overrides: list[str]) -> None:
    """Train what `results` lacks of a task. A sweep that was stopped continues in `folder`."""
    sweeps = {
        "fixed": (*FIXED, "recency"),
        "adaptive": CANDIDATES if task in TUNING else (CHOSEN,),
    }
    for name, swept in sweeps.items():
        if any((line["task"], line["sweep"]) == (task, name) for line in read(results)):
            continue
        where = folder / f"{task}-{name}"
        command = ["train", "-m", "--config-dir", str(HERE), f"experiment={task}"]
        command += [f"+replay={','.join(swept)}", f"seed=range({SEEDS})", "pack=25"]
        command += [f"hydra.sweep.dir='{where}'", *overrides]
        if cli.main(command):
            raise SystemExit(1)
        jobs = read_sweep(where).jobs
        lines = [_line(job.run, job.varied.get("replay", CHOSEN)) for job in jobs]
        if name == "fixed":
            lines.append({"setting": "random", "seed": "0", "score": f"{_random_score(task):.5g}"})
        _append(results, [{"task": task, "sweep": name, **line} for line in lines])


def _line(run: Run, setting: str) -> Line:
    returns = run.curve("train/episode_return")
    # The mean return in training over the last quarter, which is steadier than one evaluation.
    score = returns.y[returns.x > 0.75 * run.steps].mean()
    curves = {name: run.curve(f"replay/{name}") for name in FIGURES}
    return {
        "setting": setting,
        "seed": str(run.config["seed"]),
        "score": f"{score:.5g}",
        **{name: f"{np.median(curve.y):.4g}" for name, curve in curves.items() if curve},
        **{f"last {name}": f"{curve.y[-1]:.4g}" for name, curve in curves.items() if curve},
    }


def _random_score(task: str, episodes: int = 100) -> float:
    """The mean return of uniformly random actions."""
    config = parse_config(load_config([f"experiment={task}"], config_dir=HERE)).env
    total = 0.0
    with closing(make_env(config)) as env:
        env.action_space.seed(0)
        for episode in range(episodes):
            env.reset(seed=episode)
            ended = False
            while not ended:
                _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
                total, ended = total + float(reward), terminated or truncated
    return total / episodes


def _append(results: Path, lines: list[Line]) -> None:
    is_new = not results.exists()
    with results.open("a", newline="") as file:
        columns = ["task", "sweep", "setting", "seed", "score", *FIGURES]
        columns += [f"last {name}" for name in FIGURES]
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        if is_new:
            writer.writeheader()
        writer.writerows(lines)
