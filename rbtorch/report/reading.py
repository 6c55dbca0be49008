"""A run's summary in words, for the console, the report and `advise`."""

import shlex
import textwrap
from typing import Any, NamedTuple

from rbtorch.report.run_reader import Run
from rbtorch.report.wording import counted, figure, interval

#: Over this share of data noise, a larger batch gains little.
_MOST = 0.6
#: A fresh TD ratio within this factor of 1 counts as 1.
_ALIKE = 1.1
_STEP = 4
#: An interval whose ends differ by more than this factor gets a word of its own.
_VAGUE = 5
_SIGNALS = {"obs": "the observations", "action": "the actions", "reward": "the rewards"}


class Reading(NamedTuple):
    headline: str
    #: Each a label and its sentences.
    lines: tuple[tuple[str, str], ...] = ()
    #: An experiment to run next, if there is one.
    command: str = ""

    def to_dict(self) -> dict[str, Any]:
        detail = " ".join(f"{label}: {text}" for label, text in self.lines)
        return {"headline": self.headline, "detail": detail, "command": self.command}

    def text(self, width: int = 100) -> str:
        indent = max((len(label) for label, _ in self.lines), default=0) + 5
        lines = [
            textwrap.fill(
                text,
                width,
                initial_indent=f"  {label}:".ljust(indent),
                subsequent_indent=" " * indent,
            )
            for label, text in self.lines
        ]
        # The command stays on one line, to be copied.
        command = [f"    {self.command}"] * bool(self.command)
        return "\n".join([textwrap.fill(self.headline, width), *lines, *command])


def findings(run: Run) -> list[tuple[str, str]]:
    """A title and a message for each likely bug."""
    if not run.findings and (count := run.last("replay/findings")):
        title = f"The monitor found {counted(int(count), 'likely bug')}"
        return [(title, f"The warnings in {run.files.log.name} describe what it saw.")]
    return [(f"Likely bug, {each['code']}", each["message"]) for each in run.findings]


def reading(run: Run) -> Reading:
    if run.config.get("monitor", {}).get("enabled") is False:
        advice = "Train with monitor.enabled=true. It does not change what is learnt."
        return Reading("The monitor was off, so nothing was checked.", (("Next step", advice),))
    if run.worth is None:
        return _why_none(run)
    signal = _SIGNALS.get(str(run.main_probe), run.main_probe)
    gradient, size = run.estimate("replay/gradient/worth"), _batch(run)
    (worth, *ends), what = (gradient, "the critic's gradient") if gradient else (run.worth, signal)
    when = "" if run.summary.get("replay") else f" at step {run.last_replay['step']:,}"
    meaning = (
        f"One batch estimates {'the mean of ' * (not gradient)}{what} as precisely as "
        f"{figure(worth)} independent transitions would (95% interval {interval(ends)})."
    )
    if ends[1] > _VAGUE * ends[0]:
        meaning += " So wide an interval means that there are too few episodes for a precise value."
    if gradient:
        meaning += (
            f" For estimating the mean of {signal} instead, the size is {figure(run.worth[0])} "
            f"({interval(run.worth[1:])})."
        )
    if run.config.get("offline", {}).get("data"):
        meaning += " This is for the part of each batch that the run collected itself."
    share = run.last(f"replay/{'gradient' if gradient else run.main_probe}/data_noise")
    next_step, change = _next_step(run, share)
    lines = {
        "Meaning": meaning,
        "Environments": _environments(run),
        "Other shapes": _shapes(run, signal),
        "Noise": _noise(share, "the gradient" if gradient else "that mean"),
        "TD error": _fit(run),
        "Next step": next_step,
    }
    return Reading(
        f"Effective batch size{when}: {figure(worth)}, from a batch of {size}.",
        tuple((label, text) for label, text in lines.items() if text),
        change and f"rbtorch compare --like {shlex.quote(str(run.files.path))} {change}",
    )


def _why_none(run: Run) -> Reading:
    stats = run.main_stats
    if not stats and run.status == "running":
        reason = "It is too early to tell."
    elif not stats:
        reason = "The run stopped before it could be measured."
    elif not stats["batch_size"] and run.summary.get("updates"):
        reason = "Every batch came from offline data."
    elif not stats["batch_size"]:
        reason = "No batch was drawn: the run ended before its first update."
    else:
        reason = stats["reason"]
    return Reading("The effective batch size is not known.", (("Reason", reason),))


def _batch(run: Run) -> str:
    if length := run.main_stats.get("sequence_length"):
        return f"{counted(run.batch_size, 'sequence')} of up to {counted(length, 'transition')}"
    return counted(run.batch_size, "transition")


def _environments(run: Run) -> str:
    count, sentences = run.diagnostics.get("buffer", {}).get("num_envs", 1), []
    if (distinct := run.main_stats.get("distinct_envs", count)) < count:
        sentences.append(
            f"The {count:,} environments repeat each other, and count as {distinct:,}."
        )
    if run.main_stats.get("envs_move_together"):
        sentences.append(
            "The environments are correlated, which is usual while they share a changing policy. "
            "If they also share a seed or a source of noise, use the intervals' lower bounds."
        )
    return " ".join(sentences)


def _shapes(run: Run, signal: str | None) -> str:
    shapes = [
        f"{figure(worth)} with {counted(count, 'sequence')} of up to {length:,}"
        for count, length, worth in run.main_stats.get("worth_by_shape", [])[1:]
    ]
    return f"The effective size for {signal} would be {'; '.join(shapes)}." if shapes else ""


def _noise(share: float | None, estimate: str) -> str:
    if share is None:
        return ""
    text = (
        f"{1 - share:.0%} of the variance of {estimate} comes from sampling the batch, and a "
        "larger batch lowers it."
    )
    if share >= 0.005:
        text += f" {share:.0%} comes from the buffer's limited data, and only more data lowers it."
    return text


def _fit(run: Run) -> str:
    if (estimate := run.estimate("replay/fresh_td_ratio")) is None:
        return ""
    ratio, low, high = estimate
    size = (
        f"It is {ratio:.2f} times as large on transitions not yet sampled as on sampled ones "
        f"({low:.2f} to {high:.2f})."
    )
    if 1 / _ALIKE < ratio < _ALIKE or low <= 1 <= high:
        return f"{size} That shows no clear difference."
    verdict = "worse" if ratio > 1 else "better"
    return f"{size} The critic fits new data {verdict}, which is not a problem by itself."


def _next_step(run: Run, share: float | None) -> tuple[str, str]:
    """What to try, and its overrides. No measurement here shows that a capacity is enough."""
    if findings(run):
        codes = ",".join(each["code"] for each in run.findings) or "CODE"
        return (
            "Fix the likely bug above before you tune anything. If the behaviour is intended, "
            f"silence it with monitor.ignore=[{codes}]."
        ), ""
    if share is None or not run.config:
        return "", ""
    size, capacity = run.config["batch_size"], run.config["buffer"]["capacity"]
    what, change = _more_data(run)
    text = "Old transitions were overwritten or rarely sampled, with an unknown effect on return."
    if not change:
        text = "Less noise does not always give a better score."
        if share < _MOST and size < capacity:
            what, change = "a larger batch", f"batch_size={size},{min(_STEP * size, capacity)}"
        elif size > 1:
            what, change = "a smaller, cheaper batch", f"batch_size={max(size // _STEP, 1)},{size}"
    if not change:
        return "", ""
    text = f"{text} To find out, test {what} over several seeds"
    # No command can make an environment that was given from Python.
    if run.config["env"]["id"].startswith("<"):
        return f"{text}, with {change}.", ""
    return f"{text}:", change + " eval.episodes=20" * (not run.config["eval"]["episodes"])


def _more_data(run: Run) -> tuple[str, str]:
    """What would spread a batch over more transitions, and its override; empty if nothing would."""
    capacity, sampler = run.config["buffer"]["capacity"], run.config["sampler"]
    key = "half_life_share" if sampler.get("half_life_share") else "half_life"
    value, unit = sampler.get(key), capacity if key == "half_life_share" else 1
    if isinstance(value, int | float) and _STEP * value * unit < min(capacity, run.steps):
        return "a longer half-life", f"sampler.{key}={value:g},{_STEP * value:g}"
    if (window := run.last("replay/window")) and window < min(capacity, run.steps):
        floor = sampler["min_window"]
        return "a longer window", f"sampler.min_window={floor},{_STEP * round(window)}"
    if capacity < run.steps and run.last("replay/fill") == capacity:
        return "a larger capacity", f"buffer.capacity={capacity},{_STEP * capacity}"
    return "", ""
