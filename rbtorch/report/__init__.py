"""HTML reports of runs and sweeps, made from their folders alone."""

from pathlib import Path

from jinja2 import UndefinedError

from rbtorch._files import write_text
from rbtorch._run_files import MANIFEST, RunFiles

__all__ = ["write_report"]


def write_report(folder: str | Path) -> Path:
    """Write report.html in the folder of a run or a sweep, and return its path.

    The page is one file that needs no network. A sweep also gets its table as report.csv.
    """
    files = RunFiles(folder)
    is_sweep = (files.path / MANIFEST).is_file()
    if not files.path.is_dir():
        raise FileNotFoundError(f"there is no folder at {files.path}")
    if not is_sweep and not files.summary.is_file():
        raise ValueError(
            f"{files.path} is not a run or sweep folder: "
            f"it has neither {files.summary.name} nor {MANIFEST}"
        )
    try:
        contents = _sweep_contents(files) if is_sweep else _run_contents(files)
    except (LookupError, TypeError, AttributeError, UndefinedError) as error:
        cause = f"no entry {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"a file in {files.path} is damaged: {cause}") from error
    for path, text in contents.items():
        write_text(path, text)
    return files.report


# The pages are imported on use, so that reading a sweep does not wait for them.
def _run_contents(files: RunFiles) -> dict[Path, str]:
    from rbtorch.report.run_page import run_page
    from rbtorch.report.run_reader import Run

    return {files.report: run_page(Run(files.path))}


def _sweep_contents(files: RunFiles) -> dict[Path, str]:
    from rbtorch.report.sweep_page import sweep_page
    from rbtorch.report.sweep_reader import read_sweep
    from rbtorch.report.sweep_table import table_rows, to_csv

    sweep = read_sweep(files.path)
    rows = table_rows(sweep)
    return {
        files.report: sweep_page(sweep, rows),
        files.report.with_suffix(".csv"): to_csv(sweep.keys, rows),
    }
