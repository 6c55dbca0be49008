"""Plots of what a batch was worth over a run, and of where the update's error came from."""

import numpy as np

from rbtorch.report.aggregate import Curve
from rbtorch.report.plots import PALETTE, Plot, Series
from rbtorch.report.run_reader import Run
from rbtorch.report.training_plots import STEPS, batch_size_level, with_gaps


def worth_plots(run: Run) -> list[Plot | None]:
    plots = (
        worth_over_time,
        _noise_parts,
        _noise_scale,
        fresh_td_ratio,
        _error_by_age,
        _age,
        _window,
    )
    return [plot(run) for plot in plots]


def worth_over_time(run: Run) -> Plot | None:
    curves = {
        run.main_probe: _logged(run, f"{run.main_probe}/worth"),
        "critic’s gradient": _frozen(run, "worth"),
    }
    series = [
        Series(str(label), curve, style)
        for (label, curve), style in zip(curves.items(), PALETTE, strict=False)
        if curve
    ]
    if not series:
        return None
    return Plot(
        "What a batch was worth",
        STEPS,
        "independent samples",
        series,
        "With 95% intervals. Far below the batch size, a batch’s rows repeat each other.",
        y_includes=(0,),
        levels=batch_size_level(run),
    )


def fresh_td_ratio(run: Run) -> Plot | None:
    return _single(
        _logged(run, "fresh_td_ratio"),
        "Error on fresh rows against replayed ones",
        "fresh TD ratio",
        "Above 1, the critic overfits, or the policy has reached states that are new to it. "
        "Below 1, its error lies in older rows.",
        levels={"equal error": 1.0},
    )


def _noise_parts(run: Run) -> Plot | None:
    return _single(
        _frozen(run, "data_noise"),
        "Where the gradient’s noise came from",
        "share of data noise",
        "Data noise is lowered only by more data in the buffer. The rest is sampling noise, which "
        "a larger batch lowers.",
        y_includes=(0, 1),
    )


def _noise_scale(run: Run) -> Plot | None:
    return _single(
        _frozen(run, "noise_scale"),
        "The gradient’s noise scale",
        "rows",
        "The batch size at which the gradient’s noise equals its signal. A batch well below it is "
        "mostly noise.",
        y_includes=(0,),
        levels=batch_size_level(run),
    )


def _age(run: Run) -> Plot | None:
    note = "The updates between a row’s arrival and its use, on average over a batch."
    curve = run.curve("replay/age_in_updates")
    return _single(curve, "Age in updates", "updates", note, y_includes=(0,))


def _window(run: Run) -> Plot | None:
    note = "The newest rows that the Adaptive sampler drew from."
    return _single(run.curve("replay/window"), "Window", "rows", note, y_includes=(0,))


def _error_by_age(run: Run) -> Plot | None:
    entries = [each for each in run.diagnostics.get("frozen", []) if each.get("td_by_age")]
    if not entries:
        return None
    chosen = {each["rows"]: each["td_by_age"] for each in (entries[len(entries) // 2], entries[-1])}
    series = [
        Series(f"at step {rows:,}", Curve(np.array(points["x"]), np.array(points["y"])), style)
        for (rows, points), style in zip(reversed(chosen.items()), PALETTE, strict=False)
    ]
    note = "The critic’s error on stored rows, the newest on the left."
    return Plot(
        "Error by age of row", "age in rows", "mean |TD error|", series, note, y_includes=(0,)
    )


def _single(
    curve: Curve | None,
    title: str,
    y_label: str,
    note: str,
    y_includes: tuple[float, ...] = (),
    levels: dict[str, float] | None = None,
) -> Plot | None:
    if curve is None:
        return None
    series = [Series("", curve)]
    return Plot(title, STEPS, y_label, series, note, y_includes=y_includes, levels=levels or {})


def _logged(run: Run, name: str) -> Curve | None:
    return with_gaps(run.replay_rows, "step", f"replay/{name}")


def _frozen(run: Run, name: str) -> Curve | None:
    """Each measurement once if the run has ended; the logged rows repeat the latest."""
    measured = with_gaps(run.diagnostics.get("frozen", []), "rows", f"gradient_{name}")
    return measured or _logged(run, f"gradient/{name}")
