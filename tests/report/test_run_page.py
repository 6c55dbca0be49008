import json
import shutil
import subprocess
import sys

import pytest
import yaml
from matplotlib.image import imread

from experiments.studies import readme_figure
from rbtorch.report import write_report
from rbtorch.report.metric_plots import theory_check_over_time
from rbtorch.report.replay_plots import autocorrelation, spectrum
from rbtorch.report.run_reader import Run
from rbtorch.report.training_plots import learning_curve, learning_plots

MARKUP = '<script>alert("x")</script> $a_{$ {{ 7 * 7 }}'


@pytest.fixture(scope="module")
def page(finished_run, page_of, tmp_path_factory):
    return page_of(shutil.copytree(finished_run, tmp_path_factory.mktemp("page") / "run"))


def obs_figures(folder):
    return json.loads((folder / "diagnostics.json").read_text())["probes"]["obs"]


def test_the_page_opens_with_the_effective_batch_size(page, finished_run):
    obs, gradient = obs_figures(finished_run), Run(finished_run).last("replay/gradient/worth")
    worth, (low, high) = obs["worth"], obs["worth_interval"]
    assert page.text.startswith(f"Effective batch size: {gradient:#.3g}, from a batch of 32 ")
    assert (
        f"observations instead, the size is {worth:#.3g} ({low:#.3g} to {high:#.3g})" in page.text
    )


def test_the_page_has_every_plot_and_the_config(page):
    assert {
        "Effective batch size",
        "Data noise of the gradient",
        "Gradient noise scale",
        "Fresh TD ratio",
        "TD error by age",
        "Age in updates",
        "Learning curve",
        "agent/td_error",
        "Autocorrelation of obs",
        "Spectrum of reward",
        "Time differences",
        "Age",
        "Reuse",
        "Effective batch size of the TD error",
        "Agreement of successive gradients",
        "Live td_error",
    } <= set(page.texts("h3"))
    assert "exact optimum, 2.7476" in page.texts("li")
    assert "lag in environment steps" in page.plot_texts
    assert "freeze_actor: true" in page.text


def test_the_page_refers_to_nothing_outside_itself(page):
    sources = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert len(sources) > 10
    assert all(source.startswith("data:") for source in sources)
    assert not page.texts("script")
    assert "url(" not in page.texts("style")[0]


def test_the_plots_hold_the_runs_own_numbers(finished_run):
    rows = map(json.loads, (finished_run / "metrics.jsonl").read_text().splitlines())
    [learning] = learning_curve(Run(finished_run)).series
    assert learning.curve.x.tolist() == [10_000, 20_000, 30_000, 40_000]
    assert learning.curve.y.tolist() == [row["eval/average_reward"] for row in rows]
    obs = obs_figures(finished_run)
    plotted = {each.label: each.curve.y.tolist() for each in autocorrelation("obs", obs).series}
    stored = {kind: points["y"][1:] for kind, points in obs["autocorrelation"].items()}
    assert plotted == {
        "input": stored["input"],
        "batches, measured": stored["measured"],
        "batches, predicted": stored["predicted"],
    }
    cycle = spectrum("obs", obs | {"dominant_period": 40.0})
    assert cycle.marks == {"dominant cycle, 40.0 steps": 0.025}
    assert spectrum("obs", obs).note == "No cycle stands out."
    assert spectrum("obs", obs | {"correlation_time": None}).note == ""  # It was not looked for.


def test_a_withheld_figure_is_a_gap_and_not_a_line(run_copy):
    key = "replay/obs/effective_batch_size"
    rows = [{"step": 1, key: 5.0}, {"step": 2, "replay/fill": 9}, {"step": 3, key: 7.0}]
    (run_copy / "metrics.jsonl").write_text("\n".join(map(json.dumps, rows)))
    [measured] = theory_check_over_time(Run(run_copy)).series
    assert measured.curve.y.tolist() == pytest.approx([5, float("nan"), 7], nan_ok=True)


def test_a_loss_that_turned_nan_says_so(run_copy):
    rows = [{"step": 1, "agent/loss": 5.0}, {"step": 2}, {"step": 3, "agent/loss": None}]
    (run_copy / "metrics.jsonl").write_text("\n".join(map(json.dumps, rows)))
    [plot] = learning_plots(Run(run_copy))
    assert plot.note.endswith("Not shown: 1 value of NaN or infinity.")


def test_a_short_deep_run_shows_returns_and_losses_and_a_batch_worth(tmp_path, train_in, page_of):
    train_in(
        tmp_path,
        "agent=dqn env=gym env.id=CartPole-v1 steps=120 warmup=40 batch_size=8 log_every=40 "
        "eval.episodes=2 sampler=prioritized monitor.frozen_every=100",
    )
    page = page_of(tmp_path)
    assert page.headline.endswith("from a batch of 8 transitions.")
    assert page.text.count("so no formula applies") == 1
    assert {"evaluation return", "training episode return", "critic_loss"} <= set(page.plot_texts)
    assert "The TD error’s effective batch size could not be trusted in 2 of 2" in page.text
    assert "over 2 episodes" in page.text
    assert "optimum" not in page.text


@pytest.mark.parametrize(
    ("overrides", "start"),
    [
        ("steps=1", "The effective batch size is not known"),
        ("steps=5 warmup=10", "No batch was drawn"),
        ("steps=5 monitor.enabled=false", "The monitor was off"),
    ],
)
def test_a_run_with_nothing_to_measure_says_why(tmp_path, train_in, page_of, overrides, start):
    page = page_of(train_in(tmp_path, overrides))
    assert start in page.text
    assert "Learning curve" in page.texts("h3")


def test_a_resumed_run_in_progress_is_told_from_its_whole_lines(run_copy, edit_json, page_of):
    edit_json(run_copy / "summary.json", status="running", replay={}, steps=10_000)
    lines = (run_copy / "metrics.jsonl").read_bytes().splitlines(keepends=True)
    (run_copy / "metrics.jsonl").write_bytes(b"".join(lines[:3]) + lines[3][:200] + b"\xe2\0\0")
    worth = json.loads(lines[2])["replay/gradient/worth"]
    page = page_of(run_copy)
    assert page.headline.startswith(f"Effective batch size at step 30,000: {worth:#.3g},")
    assert "This run has not ended" in page.text
    assert "Spectrum" not in page.texts("h2")  # That is from the earlier stop.


@pytest.mark.parametrize(
    ("status", "notice"),
    [
        ("failed", f"This run failed at step 7: {MARKUP}"),
        ("interrupted", "This run was interrupted at step 7."),
        ("running", "It is too early to tell"),
    ],
)
def test_a_run_that_logged_nothing_still_gets_a_page(run_copy, page_of, status, notice):
    (run_copy / "metrics.jsonl").unlink()
    summary = {"format_version": 1, "status": status, "error": MARKUP, "steps": 7, "replay": {}}
    (run_copy / "summary.json").write_text(json.dumps(summary))
    assert notice in page_of(run_copy).text
    (run_copy / "config.yaml").unlink()  # As for a sweep's job that was refused.
    assert notice in page_of(run_copy).text


def test_names_and_config_values_stay_text(run_copy, edit_json, page_of):
    config = yaml.safe_load((run_copy / "config.yaml").read_text())
    config["wandb"]["name"] = config["env"]["id"] = MARKUP
    (run_copy / "config.yaml").write_text(yaml.safe_dump(config))
    (run_copy / "metrics.jsonl").write_text(json.dumps({"step": 1, f"agent/{MARKUP}": 1.0}))
    edit_json(run_copy / "summary.json", replay={})
    page = page_of(run_copy)
    assert not page.texts("script")
    assert f"Run {MARKUP} : LinearActorCritic on {MARKUP}," in page.text
    assert f"name: {MARKUP}" in page.text
    assert MARKUP in page.plot_texts


@pytest.mark.parametrize("name", ["summary.json", "diagnostics.json"])
def test_a_newer_format_is_refused_and_the_old_report_kept(run_copy, edit_json, name):
    (run_copy / "report.html").write_text("earlier")
    edit_json(run_copy / name, format_version=2)
    with pytest.raises(ValueError, match=f"{name} has format version 2.*upgrade rbtorch"):
        write_report(run_copy)
    assert (run_copy / "report.html").read_text() == "earlier"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format_version": 1, "sta', "summary.json is damaged"),
        ('{"accuracy": 0.9}', "not written by rbtorch"),
        ('{"format_version": 1, "replay": {"obs": {}}}', "is damaged: no entry 'status'"),
    ],
)
def test_a_damaged_or_foreign_summary_is_refused(tmp_path, content, message):
    (tmp_path / "summary.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        write_report(tmp_path)


def test_what_is_not_a_run_is_refused_and_left_alone(tmp_path):
    with pytest.raises(ValueError, match="is not a run or sweep folder"):
        write_report(tmp_path)
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        write_report(tmp_path / "missing")
    assert not list(tmp_path.iterdir())


def test_the_command_loads_no_torch_and_no_pyplot(run_copy):
    code = (
        "import sys; from rbtorch.cli import main; main(['report', sys.argv[1]]);"
        "print({'torch', 'matplotlib.pyplot', 'scipy', 'hydra'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, run_copy], capture_output=True, text=True)
    assert done.stdout.splitlines() == [str(run_copy / "report.html"), "set()"]


def test_the_readmes_figure_is_redrawn_from_a_run(finished_run, tmp_path):
    readme_figure.main([str(finished_run), "--output", str(tmp_path / "figure.png")])
    pixels = (imread(tmp_path / "figure.png")[..., :3] * 255).round()
    left, middle = pixels[:, :580], pixels[:, 580:1170]
    assert (left == (0x00, 0x72, 0xB2)).all(axis=-1).sum() > 500  # the learning curve
    assert (middle == (0xE6, 0x9F, 0x00)).all(axis=-1).sum() > 300  # the gradient's worth
