"""The progress of many jobs as one line. It is read from their folders, so any launcher has it."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from rbtorch.sweeps.jobs import Job
from rbtorch.training.config.keys import Config

#: Seconds between lines: on a terminal, where each replaces the last, and elsewhere.
_ON_A_TERMINAL, _IN_A_LOG = 2, 30


@contextmanager
def showing_progress(jobs: list[Job]) -> Iterator[None]:
    is_over, is_terminal, start = threading.Event(), sys.stderr.isatty(), time.monotonic()

    def show() -> None:
        while not is_over.wait(_ON_A_TERMINAL if is_terminal else _IN_A_LOG):
            with suppress(OSError, ValueError):
                elapsed = timedelta(seconds=round(time.monotonic() - start))
                # Not logged: while a job runs in this process, the logger is that job's.
                line = f"  {progress_line(jobs)}, after {elapsed}"
                print(line, end="\x1b[K\r" if is_terminal else "\n", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
        print("\x1b[K" * is_terminal, end="", file=sys.stderr)


def progress_line(jobs: list[Job]) -> str:
    """A summary is rewritten at each checkpoint."""
    summaries = [job.folder.read_summary() for job in jobs]
    finished = sum(summary.get("status") == "finished" for summary in summaries)
    steps = sum(job.config.steps for job in jobs if isinstance(job.config, Config))
    share = min(sum(summary.get("steps", 0) for summary in summaries) / max(steps, 1), 1)
    return f"{finished} of {len(jobs)} runs finished, {share:.0%} of the steps"
