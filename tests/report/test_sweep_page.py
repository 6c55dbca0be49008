import csv
import json

import pytest

from rbtorch.cli import main
from rbtorch.report import write_report


def csv_rows(folder):
    with (folder / "report.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_real_sweep_with_a_refused_job(tmp_path, page_of):
    overrides = (
        "-m batch_size=4,0 seed=0,1 steps=4000 buffer.capacity=20 log_every=2000 eval.every=2000 "
        "wandb.mode=disabled report=false checkpoint_every=0 monitor.frozen_every=0"
    )
    main(["train", *overrides.split(), f"hydra.sweep.dir='{tmp_path}'"])
    write_report(tmp_path / "2")
    page = page_of(tmp_path)
    summaries = [json.loads((tmp_path / job / "summary.json").read_text()) for job in "012"]
    assert page.headline == "A sweep over batch_size: 2 of 4 jobs finished."
    assert summaries[2]["error"] in page.text
    assert ("a", {"href": "./2/report.html"}) in page.tags
    assert "exact optimum, 2.7476" in page.texts("li")
    good, refused = csv_rows(tmp_path)
    assert float(good["score"]) == sum(each["average_reward"] for each in summaries[:2]) / 2
    assert float(good["mean_age"]) == pytest.approx(9.5, abs=0.3)
    assert 1 < float(good["predicted_effective_batch_size"]) < 4
    assert (refused["batch_size"], refused["finished"], refused["score"]) == ("0", "0", "")


def test_scores_and_curves_are_those_of_the_finished_seeds(sweep, page_of):
    for seed, score in enumerate([1.0, 2.0, 3.0, 7.0, 1000.0]):
        sweep.add({"lr": 0.1, "seed": seed}, score, worth=[4.0, 6.0, None, None, None][seed])
        sweep.add({"lr": 0.2, "seed": seed}, -score)
    sweep.add({"lr": 0.1, "seed": 5}, 500.0, status="failed", error="it turned NaN")
    sweep.add({"lr": 0.1, "seed": 6}, 500.0, status="interrupted")
    sweep.add({"lr": 0.1, "seed": 7}, status=None)
    page = page_of(sweep.path)
    first, second = csv_rows(sweep.path)
    assert [first[key] for key in ("lr", "jobs", "finished", "score")] == ["0.1", "8", "5", "4.0"]
    assert 1 <= float(first["score_low"]) < 4 < float(first["score_high"]) <= 1000
    assert (first["effective_batch_size"], first["effective_batch_size_seeds"]) == ("5.0", "2")
    assert (second["score"], second["effective_batch_size"]) == ("-4.0", "")
    assert second["mean_age"] == "50.0"

    [plot] = sweep.plots().learning_curves()
    curves = {each.label: each.curve for each in plot.series}
    assert curves["lr=0.1"].y.tolist() == [0, float(first["mean_score"])] == [0, 202.6]
    assert curves["lr=0.1"].high[-1] == pytest.approx(float(first["mean_score_high"]))

    assert "is 202.6, with lr=0.1. Its lead over 1 other setting could be chance." in page.text
    assert "5.00 from 2 seeds" in page.texts("td")
    assert page.texts("li")[-3:] == [
        "lr=0.1 seed=5 in folder 10 Failed at step 20: it turned NaN",
        "lr=0.1 seed=6 in folder 11 Interrupted at step 20",
        "lr=0.1 seed=7 in folder 12 Not started",
    ]


@pytest.mark.parametrize(
    ("scores", "verdict"),
    [
        ([[1, 5, 9], [2, 4, 6]], "Its lead over 1 other setting could be chance."),
        ([[500, 500, 500], [450, 440, 430]], "Its lead over 1 other setting could be chance."),
        ([[91, 95, 99], [2, 4, 6]], "Its lead over every other setting is more than chance."),
        ([[1, 5, 9], [2, 4]], "There are too few seeds for an interval in row 2"),
        ([[9], [2]], "There are too few paired seeds to tell whether that is chance."),
        ([[500], [500], [3]], "2 settings share the highest mean final evaluation return, 500.0."),
    ],
)
def test_the_page_claims_no_more_than_the_seeds_show(sweep, page_of, scores, verdict):
    for setting, values in enumerate(scores):
        for seed, score in enumerate(values):
            sweep.add({"lr": setting, "seed": seed}, score)
    assert verdict in page_of(sweep.path).text
    rows = csv_rows(sweep.path)
    assert [row["score_low"] != "" for row in rows] == [len(set(values)) > 2 for values in scores]


def test_a_seed_swept_twice_counts_once(sweep, page_of):
    for seed, score in [(0, 1.0), (0, 1.0), (1, 4.0)]:
        sweep.add({"seed": seed}, score)
    assert page_of(sweep.path).headline == "A sweep of one setting: 3 of 3 jobs finished."
    [row] = csv_rows(sweep.path)
    assert (row["score"], row["score_low"], row["score_seeds"]) == ("2.5", "", "2")


def test_different_tasks_share_no_plot(sweep):
    for env in ("A-v0", "B-v0"):
        for lr in (1, 2):
            sweep.add({"env.id": env, "lr": lr}, lr, env=env)
    plots = sweep.plots()
    curves = {plot.title: [each.label for each in plot.series] for plot in plots.learning_curves()}
    assert curves == {"env.id=A-v0": ["lr=1", "lr=2"], "env.id=B-v0": ["lr=1", "lr=2"]}
    points = {
        tuple(name for each in plot.series for name in each.point_names)
        for plot in plots.score_against_replay()
    }
    assert points == {("1", "2"), ("3", "4")}


def test_no_two_lines_of_a_plot_look_alike(sweep):
    for lr in range(10):
        sweep.add({"lr": lr})
    plots = sweep.plots().learning_curves()
    assert [len({each.style.colour for each in plot.series}) for plot in plots] == [7, 3]
    assert [len({each.style.dashes for each in plot.series}) for plot in plots] == [7, 3]


def test_swept_values_stay_text_in_the_page_and_the_csv(sweep, page_of):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1"]
    plain = ["-1e-3", "<script>$x_{$</script>", 'a,"b"\nc', "_é"]
    for value in formulas + plain:
        sweep.add({"agent.name": value}, 1.0)
    page = page_of(sweep.path)
    assert not page.texts("script")
    assert {"agent.name=<script>$x_{$</script>", "agent.name=_é"} <= set(page.texts("li"))
    cells = [row["agent.name"] for row in csv_rows(sweep.path)]
    assert cells == [f"'{value}" for value in formulas] + plain


def test_a_sweep_that_has_not_begun(sweep, page_of):
    sweep.add({"lr": 1}, status=None)
    assert page_of(sweep.path).headline == "A sweep over lr: 0 of 1 job finished."


@pytest.mark.parametrize("name", ["sweep.json", "0/summary.json"])
def test_a_newer_format_is_refused_before_anything_is_written(sweep, edit_json, name):
    sweep.add({"lr": 1})
    edit_json(sweep.path / name, format_version=2)
    with pytest.raises(ValueError, match=r"format version 2.*upgrade rbtorch"):
        write_report(sweep.path)
    assert not list(sweep.path.glob("report.*"))
