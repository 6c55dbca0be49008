"""The page of one run."""

import re
from typing import Any

import yaml

from rbtorch.report import replay_plots, training_plots
from rbtorch.report.metric_plots import metric_plot, theory_check_over_time, worth_over_time
from rbtorch.report.reading import findings, reading
from rbtorch.report.render import render
from rbtorch.report.run_reader import Run
from rbtorch.report.wording import counted, figure, listed

#: The metrics, under "replay/", that two of the sections plot.
_WORTH_PLOTS = (
    "gradient/data_noise",
    "gradient/noise_scale",
    "fresh_td_ratio",
    "age_in_updates",
    "window",
)
_SIGNAL_PLOTS = ("frozen/td_effective_batch_size", "frozen/gradient_correlation")


def run_page(run: Run) -> str:
    diagnostics = run.diagnostics
    probes, buffer = diagnostics.get("probes", {}), diagnostics.get("buffer")
    signals = replay_plots.live_plots(diagnostics.get("signals", {}))
    return render(
        "run.html",
        run=run,
        name=run.config.get("wandb", {}).get("name") or run.files.path.name,
        subject=_subject(run),
        findings=findings(run),
        unanswered=diagnostics.get("checks", {}).get("unanswered", {}),
        reading=reading(run),
        worth_plots=[
            worth_over_time(run),
            *(metric_plot(run, f"replay/{name}") for name in _WORTH_PLOTS),
            replay_plots.error_by_age(diagnostics.get("frozen", [])),
        ],
        facts=_facts(run),
        learning=training_plots.learning_plots(run),
        probes=probes,
        reasons=_reasons(probes),
        correlations=[replay_plots.autocorrelation(*probe) for probe in probes.items()],
        spectra=[replay_plots.spectrum(*probe) for probe in probes.items()],
        theory_check=theory_check_over_time(run),
        age=metric_plot(run, "replay/mean_age"),
        draws=replay_plots.draw_plots(buffer) if buffer else [],
        signals=[metric_plot(run, f"replay/{name}") for name in _SIGNAL_PLOTS] + signals,
        td_statuses=[entry["td_status"] for entry in diagnostics.get("frozen", [])],
        config=[
            yaml.safe_dump({key: value}, sort_keys=False, allow_unicode=True)
            for key, value in run.config.items()
        ],
    )


def _subject(run: Run) -> str:
    if not run.config:
        return ""
    agent, sampler = (run.config[key]["_target_"].split(".")[-1] for key in ("agent", "sampler"))
    return f"{agent} on {run.config['env']['id']}, {sampler} sampler, seed {run.config['seed']}"


def _facts(run: Run) -> list[tuple[str, str, str]]:
    """The figures under the headline: a name, a value and a remark each."""
    facts = []
    if run.score is not None and run.score_name:
        facts.append((run.score_name.capitalize(), figure(run.score, 5), _score_remark(run)))
    if run.config:
        remark = f"of {run.config['steps']:,}"
        if run.status == "finished" and (speed := run.summary.get("steps_per_second")):
            remark = f"{figure(speed)} a second"
        facts.append(("Steps", figure(run.steps), remark))
        capacity, fill = run.config["buffer"]["capacity"], run.last("replay/fill")
        is_filling = fill is not None and fill < capacity
        facts.append(
            ("Capacity", figure(capacity), f"{fill:,.0f} filled" if is_filling else "transitions")
        )
    if (age := run.last("replay/mean_age")) is not None:
        updates = run.last("replay/age_in_updates")
        remark = "transitions" if updates is None else f"transitions, or {figure(updates)} updates"
        facts.append(("Mean age of a batch", figure(age), remark))
    if (ratio := run.last("replay/replay_ratio")) is not None:
        facts.append(("Replay ratio", figure(ratio), "draws per transition stored"))
    return facts


def _score_remark(run: Run) -> str:
    summary, optimum = run.summary, run.optimum
    if optimum is None:
        episodes = counted(len(summary["eval_returns"]), "episode")
        remark = f"± {figure(summary['eval_return_std'])} over {episodes}"
    elif optimum > 0 and run.score is not None and run.score >= 0:
        remark = f"{run.score / optimum:.2%} of the optimum"
    else:
        remark = f"the optimum is {figure(optimum, 5)}"
    step = summary.get("eval_step", run.steps)
    return remark if step == run.steps else f"{remark}, at step {step:,}"


def _reasons(probes: dict[str, Any]) -> dict[str, list[str]]:
    """Each sentence of the probes' reasons once, under the probes that it applies to."""
    probes_of: dict[str, list[str]] = {}
    for name, probe in probes.items():
        for sentence in filter(None, re.split(r"(?<=\.) ", probe["reason"])):
            probes_of.setdefault(sentence, []).append(name)
    reasons: dict[str, list[str]] = {}
    for sentence, names in probes_of.items():
        reasons.setdefault(listed(names), []).append(sentence)
    return reasons
