"""Reports and tables of runs and sweeps, made from their folders alone."""

from pathlib import Path

from jinja2 import UndefinedError

from rbtorch._files import write_text
from rbtorch._run_files import MANIFEST, RunFiles
from rbtorch.report.results import Results, load_results

__all__ = ["Results", "load_results", "write_report"]


def write_report(
    folder: str | Path,
    *others: str | Path,
    out: str | Path | None = None,
    figures: str | Path | None = None,
) -> Path:
    """Write the report of a run or a sweep: one HTML file that needs no network.

    A sweep also gets its table as a CSV file of the same name.

    Args:
        folder: The folder of a run or a sweep.
        *others: More folders, which are joined with the first into one sweep.
        out: The page to write. The default is report.html in the folder, or for several folders
            joined-report.html in the working directory.
        figures: A folder in which to write the plots as PDF and SVG, and the tables as LaTeX.

    Returns:
        The page's path.
    """
    # Imported on use, so that reading a run does not wait for them.
    from rbtorch.report.run_reader import Run, checked_folder

    path, *_ = paths = [checked_folder(each) for each in (folder, *others)]
    page = Path(out or ("joined-report.html" if others else RunFiles(path).report))
    if (page := page.expanduser().resolve()).suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"the report is a web page, so its name must end in .html, not {page.name}"
        )
    is_sweep = bool(others) or (path / MANIFEST).is_file()
    try:
        if is_sweep or figures:
            from rbtorch.report.sweep_page import sweep_page
            from rbtorch.report.sweep_reader import read_sweep
            from rbtorch.report.sweep_table import table_rows, to_csv

            rows = table_rows(sweep := read_sweep(*paths))
        if is_sweep:
            contents = {page: sweep_page(sweep, rows, page.parent)}
            contents[page.with_suffix(".csv")] = to_csv(sweep.keys, rows)
        else:
            from rbtorch.report.run_page import run_page

            contents = {page: run_page(Run(path))}
    except (LookupError, TypeError, AttributeError, UndefinedError) as error:
        cause = f"no entry {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"a file in {' or '.join(map(str, paths))} is damaged: {cause}") from error
    if figures:
        from rbtorch.report.figures import write_figures

        write_figures(sweep.keys, rows, Path(figures).expanduser())
    for file, text in contents.items():
        write_text(file, text)
    return page
