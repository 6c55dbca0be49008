"""The sentence that opens a run's page. It gives only figures that the monitor trusts."""

from typing import Any, NamedTuple

from rbtorch.report.run_reader import Run
from rbtorch.report.wording import figure, interval

_QUESTION = "how many independent samples a batch is worth"
#: Each status as the end of a sentence.
_BECAUSE = {
    "non_finite": "the signal holds NaN or infinite values",
    "constant": "no signal varied",
    "prioritized": "the sampler’s choice depends on the data",
    "filling": "the buffer was still filling",
    "drifting": "the data was still changing",
    "too_short": "the run was too short",
    "mismatch": "theory disagrees with the batches drawn",
}


class Headline(NamedTuple):
    sentence: str
    detail: str


def headline(run: Run) -> Headline:
    if run.config.get("monitor", {}).get("enabled") is False:
        return Headline(
            f"The monitor was off, so this run does not tell {_QUESTION}.",
            "Train with monitor.enabled=true to find out. It does not change what is learnt.",
        )
    if run.main_probe is None:
        return _before_the_end(run)
    stats = run.summary["replay"][run.main_probe]
    if not stats["batch_size"]:
        return Headline(
            f"No batch was drawn, so this run does not tell {_QUESTION}.",
            "The run ended before its first update.",
        )
    return _at_the_end(run.main_probe, stats)


def _at_the_end(probe: str, stats: dict[str, Any]) -> Headline:
    batch = f"batch of {stats['batch_size']:,}"
    measured, predicted = stats["effective_batch_size"], stats["predicted_effective_batch_size"]
    because = _BECAUSE.get(stats["status"], f"the status is {stats['status']}")
    details = []
    if measured is not None:
        ends = interval(stats["effective_batch_size_interval"])
        details.append(f"Measured on {probe} in the batches drawn, with a 95% interval of {ends}.")
    if predicted is not None:
        ends = interval(stats["predicted_effective_batch_size_interval"])
        details.append(
            f"From the stream of {probe} alone, theory predicts {figure(predicted)} "
            f"(95% interval {ends})."
        )

    if measured is not None:
        caveat = "" if stats["status"] == "ok" else f", by measurement alone: {because}"
        sentence = f"A {batch} is worth {figure(measured)} independent samples{caveat}."
    elif predicted is not None:
        sentence = (
            f"A {batch} is predicted to be worth {figure(predicted)} independent samples, "
            f"but this could not be measured: {because}."
        )
    else:
        sentence = (
            f"This run cannot tell how many independent samples a {batch} is worth: {because}."
        )
    return Headline(sentence, " ".join([*details, stats["reason"]]).strip())


def _before_the_end(run: Run) -> Headline:
    """From the last logged row, which holds a figure only if it was trusted then."""
    probe = next(iter(run.logged_probes), None)
    for name, verb in (
        ("effective_batch_size", "was"),
        ("predicted_effective_batch_size", "was predicted to be"),
    ):
        key = f"replay/{probe}/{name}"
        value, low, high = (run.last(f"{key}{end}") for end in ("", "_low", "_high"))
        if value is not None and low is not None and high is not None:
            return Headline(
                f"At step {run.metrics[-1]['step']:,}, a batch of {run.config['batch_size']:,} "
                f"{verb} worth {figure(value)} independent samples.",
                f"This is the latest logged figure for {probe}, with a 95% interval of "
                f"{interval([low, high])}.",
            )
    if run.status == "running":
        return Headline(f"It is too early to tell {_QUESTION}.", "")
    return Headline(f"The run stopped before it could tell {_QUESTION}.", "")
