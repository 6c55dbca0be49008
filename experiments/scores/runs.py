"""Running a preset's seeds as a sweep, and keeping one line a run in results.csv."""

import csv
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.markdown import markdown
from rbtorch import cli
from rbtorch.report.run_reader import Run
from rbtorch.report.sweep_reader import read_sweep


class Preset(NamedTuple):
    #: None was used in tuning.
    seeds: range = range(5)
    pack: int = 1
    published: float | None = None
    published_steps: int = 100_000


PRESETS = {
    "sac_halfcheetah": Preset(range(1, 4), 3, 6156),
    "crossq_halfcheetah": Preset(range(1, 4), 1, 8112),
    "sac_hopper": Preset(range(1, 4), 3, 1103),
    "crossq_hopper": Preset(range(30, 36), 1, 2764),
    "sac_halfcheetah_many": Preset(range(20, 25), 5),
    "r2d2_repeat_previous": Preset(range(20, 25)),
    "dqn_cartpole_many": Preset(range(20, 25)),
    "dqn_cartpole": Preset(range(20, 30), 10, 500, 50_000),
    "dqn_lunarlander": Preset(range(10, 15), 5, 154),
    "dqn_mountaincar": Preset(range(20, 25), 5, -100.8, 120_000),
    "dqn_acrobot": Preset(published=-76.6),
    "sac_pendulum": Preset(range(20, 25), 5),
    "td3_pendulum": Preset(),
    "sac_average_reward_pendulum": Preset(),
    "neural_ac_cartpole": Preset(),
    "neural_ac_access_control": Preset(),
    "dqn_access_control": Preset(),
    "sac_inverted_pendulum": Preset(range(3)),
    "dqn_minatar_breakout": Preset(range(1)),
}
#: A curve is the mean return in training over each of this many parts of a run.
PARTS = 20
Line = dict[str, str]
Results = dict[str, list[Line]]


def read(path: Path) -> Results:
    lines = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
    found = {name: [line for line in lines if line["preset"] == name] for name in PRESETS}
    return {name: each for name, each in found.items() if each}


def run_preset(name: str, folder: Path, results: Path, overrides: list[str]) -> None:
    """A sweep that was stopped continues in `folder`."""
    preset, where = PRESETS[name], folder / name
    command = ["train", "-m", f"experiment={name}", f"seed={','.join(map(str, preset.seeds))}"]
    command += [f"pack={preset.pack}", "wandb.mode=disabled", "report=false"]
    if cli.main([*command, f"hydra.sweep.dir='{where}'", *overrides]):
        raise SystemExit(1)
    new = [{"preset": name, **_line(job.run)} for job in read_sweep(where).jobs]
    kept = read(results) | {name: new}
    with results.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(new[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(line for lines in kept.values() for line in lines)


def _line(run: Run) -> Line:
    # On a finite MDP, the exact average reward in % of the optimum.
    score = 100 * run.score / run.optimum if run.optimum else run.score
    means = [np.nan] * PARTS
    if returns := run.curve("train/episode_return"):
        parts = np.ceil(returns.x / run.steps * PARTS).astype(int) - 1
        for part in set(parts):
            means[part] = returns.y[parts == part].mean()
    return {
        "seed": str(run.config["seed"]),
        "steps": str(run.steps),
        "score": f"{score:.1f}",
        "curve": " ".join(f"{mean:.1f}" for mean in means),
    }


def table(results: Results) -> str:
    rows = []
    for name, lines in results.items():
        scores = [float(line["score"]) for line in lines]
        each = ", ".join(f"{score:.0f}" for score in scores)
        middles = [f"{of(scores):,.1f}" for of in (statistics.median, statistics.mean)]
        rows.append([name, f"{int(lines[0]['steps']):,}", each, *middles])
    return markdown(["Preset", "Steps", "Each seed", "Median", "Mean"], rows)
