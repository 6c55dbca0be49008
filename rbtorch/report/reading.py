"""What a run's figures mean, in a few sentences: for the console, the report and `advise`."""

import shlex
from typing import NamedTuple

from rbtorch.report.run_reader import Run
from rbtorch.report.wording import figure

_QUESTION = "how many independent samples a batch is worth"
#: Under the first share of data noise only the batch size matters; over the second, only the data.
_LITTLE, _MOST = 0.25, 0.6
#: A fresh TD ratio within this factor of 1 counts as 1.
_ALIKE = 1.1
_STEP = 4


class Reading(NamedTuple):
    headline: str
    detail: str = ""
    #: A comparison that tries the change, if there is one to try.
    command: str = ""

    @property
    def invitation(self) -> str:
        return "Less noise does not always mean a better score, so try it:" if self.command else ""

    def __str__(self) -> str:
        paragraph = " ".join(filter(None, [self.headline, self.detail, self.invitation]))
        return f"{paragraph}\n  {self.command}" if self.command else paragraph


def reading(run: Run) -> Reading:
    if run.config.get("monitor", {}).get("enabled") is False:
        return Reading(
            f"The monitor was off, so this run does not tell {_QUESTION}.",
            "Train with monitor.enabled=true to find out. It does not change what is learnt.",
        )
    if run.worth is None:
        return _why_none(run)
    worth, size = figure(run.worth[0]), run.batch_size
    headline = f"A batch of {size:,} is worth {worth} independent samples."
    if not run.summary.get("replay"):
        step = run.last_replay["step"]
        headline = f"At step {step:,}, a batch of {size:,} was worth {worth} independent samples."
    noise, change = _noise(run)
    command = comparing_command(run, change)
    return Reading(headline, f"{noise} {_fit(run)}".strip(), command)


def comparing_command(run: Run, change: str) -> str:
    """The command that compares those values. No command can make an environment from Python."""
    if not change or run.config["env"]["id"].startswith("<"):
        return ""
    scoring = "" if run.config["eval"]["episodes"] else " eval.episodes=20"
    return f"rbtorch compare --like {shlex.quote(str(run.files.path))} {change}{scoring}"


def estimates(run: Run) -> dict[str, tuple[float, float, float]]:
    """The figures behind the reading, each with the ends of its interval."""
    found = {
        f"Batch worth: {run.main_probe}": run.worth,
        "Batch worth: gradient": run.estimate("replay/gradient/worth"),
        "Fresh TD ratio": run.estimate("replay/fresh_td_ratio"),
    }
    return {name: each for name, each in found.items() if each}


def _why_none(run: Run) -> Reading:
    if run.main_probe is None or not run.summary.get("replay"):
        if run.status == "running":
            return Reading(f"It is too early to tell {_QUESTION}.")
        return Reading(f"The run stopped before it could tell {_QUESTION}.")
    stats = run.summary["replay"][run.main_probe]
    if not stats["batch_size"] and run.summary.get("updates"):
        return Reading(
            f"Every batch came from offline data, so this run does not tell {_QUESTION}."
        )
    if not stats["batch_size"]:
        return Reading(
            f"No batch was drawn, so this run does not tell {_QUESTION}.",
            "The run ended before its first update.",
        )
    return Reading(f"This run cannot tell {_QUESTION}.", stats["reason"])


def _noise(run: Run) -> tuple[str, str]:
    """What would lower the noise, and the overrides that try it."""
    gradient, share = run.last("replay/gradient/worth"), run.last("replay/gradient/data_noise")
    signal = f"That is for {run.main_probe}"
    if run.config.get("offline", {}).get("data"):
        signal += ", in the part of each batch that the run collected itself"
    opening = f"{signal}; to the critic's gradient it is worth {figure(gradient)}, and"
    if share is None:
        opening = f"{signal}, and"
        share, gradient = run.last(f"replay/{run.main_probe}/data_noise"), None
    if share is None or not run.config:
        return "", ""
    size, capacity = run.config["batch_size"], run.config["buffer"]["capacity"]
    larger = f"batch_size={size},{min(_STEP * size, capacity)}" if size < capacity else ""
    more, widen = _more_data(run)
    if share <= _LITTLE:
        return (
            f"{opening} {1 - share:.0%} of its noise comes from which rows were drawn: a larger "
            "batch would lower that noise, and a larger capacity hardly would.",
            larger or widen,
        )
    cause = f"{opening} {share:.0%} of its noise comes from which data happened to be collected"
    if not widen:
        verdict = "would lower only the rest" if share < _MOST else "would gain little"
        smaller = f"batch_size={max(size // _STEP, 1)},{size}" if size > 1 else ""
        return (
            f"{cause}: a larger capacity cannot help while the buffer has room, and a "
            f"larger batch {verdict}.",
            larger if share < _MOST else smaller,
        )
    # The capacity study supports this for the gradient alone, and no other verdict on the score.
    sign = " Most such runs score better with more rows to draw from." if gradient else ""
    if share < _MOST:
        both = f"{larger} {widen}".strip()
        return f"{cause}: {more} and a larger batch would each lower it.{sign}", both
    return f"{cause}: {more} would lower it, and a larger batch would gain little.{sign}", widen


def _more_data(run: Run) -> tuple[str, str]:
    """What would spread a batch over more rows, and its override; empty if nothing would."""
    capacity, half_life = run.config["buffer"]["capacity"], run.config["sampler"].get("half_life")
    if isinstance(half_life, int | float) and _STEP * half_life < min(capacity, run.steps):
        return "a longer half-life", f"sampler.half_life={half_life:g},{_STEP * half_life:g}"
    if (window := run.last("replay/window")) and window < min(capacity, run.steps):
        floor = run.config["sampler"]["min_window"]
        return "a longer window", f"sampler.min_window={floor},{_STEP * round(window)}"
    if capacity < run.steps and run.last("replay/fill") == capacity:
        return "a larger capacity", f"buffer.capacity={capacity},{_STEP * capacity}"
    return "", ""


def _fit(run: Run) -> str:
    if (estimate := run.estimate("replay/fresh_td_ratio")) is None:
        return ""
    ratio, low, high = estimate
    size = f"its TD error on them is {ratio:.2f} times as large"
    if 1 / _ALIKE < ratio < _ALIKE:
        return f"The critic fits fresh rows about as well as replayed ones: {size}."
    verdict = "worse" if ratio > 1 else "better"
    if low <= 1 <= high:
        return f"The critic may fit fresh rows {verdict} than replayed ones: {size}, or by chance."
    return (
        f"The critic fits fresh rows {verdict} than replayed ones: {size}, which is common at a "
        "good capacity too."
    )
