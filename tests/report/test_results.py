"""Differences, effects, tasks, joined sweeps, tables and figures, from chosen scores."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from rbtorch.cli import main
from rbtorch.report import load_results
from rbtorch.report.sweep_analysis import effects, leads, over_tasks
from rbtorch.report.sweep_reader import read_sweep
from rbtorch.report.sweep_table import table_rows


def analysed(*folders):
    sweep = read_sweep(*folders)
    return sweep.keys, table_rows(sweep)


def test_pairing_finds_an_effect_that_the_seeds_would_hide(sweep, page_of):
    rng = np.random.default_rng(0)
    scores = rng.normal(0, 1, (2, 2, 10)) + np.arange(10) + np.array([0, 3])[:, None, None]
    for (lr, size, seed), score in np.ndenumerate(scores):
        sweep.add({"lr": lr + 1, "size": "ab"[size], "seed": seed}, float(score))
    keys, rows = analysed(sweep.path)
    of_lr, of_size = effects(keys, rows)
    expected = stats.ttest_rel(scores[1].mean(0), scores[0].mean(0)).confidence_interval()
    assert of_lr.difference.ends == pytest.approx(tuple(expected))
    assert (of_lr.difference.is_clear, of_size.difference.is_clear) == (True, False)
    means = scores.mean(axis=2).ravel()
    assert leads(rows)[1].mean == pytest.approx(means.max() - means[0])
    page = page_of(sweep.path)
    assert "The effect of each key" in page.texts("h2")
    assert "Score against lr" in page.texts("h3")


def test_sweeps_on_two_tasks_are_joined_and_normalised(sweep_named, page_of):
    for env, scale in [("A-v0", 1), ("B-v0", -10)]:
        sweep = sweep_named(env)
        for lr, scores in [(1, [0, 1, 2]), (2, [4, 5, 10])]:
            for seed, score in enumerate(scores):
                sweep.add({"lr": lr, "seed": seed}, score * scale, env=env, typed=[f"env.id={env}"])
    keys, rows = analysed("A-v0", "B-v0")
    assert keys == ["lr", "env.id"]
    first, _ = over_tasks(keys, rows)
    assert (first.values, first.mean) == ({"lr": "1"}, pytest.approx(0.5))
    expected = stats.trim_mean([0, 0.1, 0.2, 1, 0.9, 0.8], 0.25)
    assert first.interquartile_mean.value == pytest.approx(expected)
    assert "Over 2 tasks" in page_of("A-v0", "B-v0").texts("h2")
    assert main(["report", "A-v0", "B-v0", "--figures", "paper"]) == 0
    assert Path("joined-report.csv").exists()
    assert "1 & $0.500$" in Path("paper/over-tasks.tex").read_text()


def test_joined_seeds_are_pooled_only_where_all_else_is_the_same(sweep_named):
    configs = {"a": {}, "b": {}, "short": {"eval": {"max_steps": 5}}, "other": {"batch_size": 8}}
    for seed, (name, config) in enumerate(configs.items()):
        sweep_named(name).add({"lr": "1e-3" if seed else 0.001, "seed": seed}, 1, config=config)
    assert [len(row.scores) for row in analysed("a", "b")[1]] == [2]
    keys, rows = analysed("a", "short")
    assert keys == ["lr", "eval.max_steps"]
    assert rows[0].scale != rows[1].scale
    assert [row.setting.values["sweep"] for row in analysed("a", "other")[1]] == ["a", "other"]


def test_tables_hold_every_run_and_curve(sweep_named, finished_run):
    sweep = sweep_named("sweep")
    sweep.add({"lr": 0.1, "seed": 0}, 7.0)
    sweep.add({"lr": 0.2, "seed": 0}, 9.0, status="failed")
    sweep.add({"lr": 0.3, "seed": 0}, status=None)
    runs, curves = load_results("sweep")
    assert runs.lr.tolist() == [0.1, 0.2, 0.3]
    assert runs.status.tolist() == ["finished", "failed", "not started"]
    assert runs.score.fillna(-1).tolist() == [7, -1, -1]
    assert curves[curves.step == 20].set_index("lr")["eval/return"].to_dict() == {0.1: 7, 0.2: 9}
    runs, curves = load_results(finished_run)
    assert runs["buffer.capacity"].tolist() == [500]
    assert curves["eval/average_reward"].iloc[-1] == runs.score[0]
    with pytest.raises(FileNotFoundError, match="no folder"):
        load_results("sweep", "missing")


def test_figures_keep_a_users_values_as_text(sweep_named):
    sweep = sweep_named("sweep")
    for name in ("$x_{$", r"\input{a}%"):
        for seed in range(3):
            sweep.add({"my_key": name, "seed": seed}, 1000.0 + seed)
    assert main(["report", "sweep", "--figures", "a/b"]) == 0
    assert Path("a/b/curves-1.pdf").read_bytes().startswith(b"%PDF")
    for plot in ("curves-1", "scores-1"):
        texts = [node.text for node in ElementTree.parse(f"a/b/{plot}.svg").findall(".//{*}text")]
        assert "my_key=$x_{$" in texts
    table = Path("a/b/scores.tex").read_text()
    assert r"\$x\_\{\$ & 3 & {\boldmath $1{,}001$" in table
    assert r"\textbackslash{}input\{a\}\%" in table
