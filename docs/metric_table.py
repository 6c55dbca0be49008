"""`python -m docs.metric_table` writes the table that ends metrics.md, from `rbtorch._metrics`."""

from pathlib import Path

from rbtorch._metrics import METRICS

PAGE = Path(__file__).with_name("metrics.md")
HEAD = "| Metric | Unit | Meaning |\n|---|---|---|\n"


def page():
    rows = (
        f"| `{name}`{' ±' * each.has_interval} | {each.unit} | {each.label}. {each.meaning} |\n"
        for name, each in METRICS.items()
    )
    return PAGE.read_text("utf-8").partition(HEAD)[0] + HEAD + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
