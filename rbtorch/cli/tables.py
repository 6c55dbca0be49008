"""The short tables that commands end with."""

import shutil
import sys
import textwrap
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rbtorch.report.reading import findings, reading
from rbtorch.report.run_reader import Run


def print_run(folder: Path, summary: dict[str, Any]) -> None:
    speed = f"{summary['steps_per_second']:,.0f} a second"
    rows = [("Steps", f"{summary['steps']:,} ({speed})"), *_score_rows(summary)]
    run = Run(folder)
    _print_findings(run)
    print_table(rows)
    if summary["replay"]:
        print(reading(run).text(_width()), end="\n\n")
    print_paths("Run", folder)


def print_reading(run: Run) -> None:
    _print_findings(run)
    print(reading(run).text(_width()), end="\n\n")


def print_paragraphs(text: str) -> None:
    for line in text.splitlines():
        print(textwrap.fill(line, _width(), break_long_words=False, break_on_hyphens=False))


def _print_findings(run: Run) -> None:
    for title, message in findings(run):
        print_paragraphs(f"{title}: {message}\n\n")


def _width() -> int:
    return max(min(shutil.get_terminal_size().columns, 100), 40) if sys.stdout.isatty() else 100


def print_score(score: dict[str, Any]) -> None:
    print_table(_score_rows(score))


def _score_rows(score: dict[str, Any]) -> list[tuple[str, ...]]:
    if "average_reward" in score:
        reward, optimum = score["average_reward"], score["optimal_average_reward"]
        share = f"{reward / optimum:.2%} of " if optimum > 0 else ""
        return [("Average reward", f"{reward:.6f} (exact; {share}the optimum, {optimum:.6f})")]
    if "eval_return" in score:
        count = len(score["eval_returns"])
        spread = f"± {score['eval_return_std']:.3g} over {count} episode{'s' * (count > 1)}"
        rows: list[tuple[str, ...]] = [("Return", f"{score['eval_return']:.5g} {spread}")]
        if "eval_success_rate" in score:
            rows.append(("Success rate", f"{score['eval_success_rate']:.0%}"))
            if (at_any_step := score.get("eval_any_success_rate", 0)) > score["eval_success_rate"]:
                rows.append(("Success at any step", f"{at_any_step:.0%}"))
        if score.get("best_step", score.get("eval_step")) != score.get("eval_step"):
            rows.append(
                ("Best return", f"{score['best_score']:.5g} at step {score['best_step']:,}")
            )
        return rows
    return []


def print_table(
    rows: list[tuple[str, ...]], header: tuple[str, ...] = (), *, ruled: bool = False
) -> None:
    table = Table(*header, show_header=bool(header), box=box.SQUARE, show_lines=ruled)
    for row in rows:
        table.add_row(*row)
    for column in table.columns:
        column.overflow = "fold"
    if ruled:  # Each of a setting's values has a line, which is not broken if it can be helped.
        longest = max(len(line) for row in rows for line in row[0].splitlines())
        table.columns[0].width = min(longest, 32)
    # Without markup, brackets in a user's values stay text.
    Console(markup=False, highlight=False, emoji=False).print(table)


def print_paths(kind: str, folder: Path) -> None:
    # Outside the table, so that a long path stays on one line and can be copied.
    print(f"{kind} folder: {folder}")
    if (folder / "report.html").exists():
        print(f"Report: {folder / 'report.html'}")
