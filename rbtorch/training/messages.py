"""What a run tells its user: log lines, errors of one line, and the report."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger("rbtorch")

#: Errors whose message is written for the user; any other is shown with its type.
_EXPLAINED = (ValueError, TypeError, OSError, ImportError, FloatingPointError, MemoryError)


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    if text and isinstance(error, _EXPLAINED):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def write_report_or_warn(folder: Path) -> None:
    """The results are safe on disk by now, so a report that fails is only a warning."""
    from rbtorch.report import write_report  # Not at the top, so that --help stays quick.

    try:
        write_report(folder)
    except Exception as error:
        log.warning(f"The report could not be written: {one_line(error)}")
        log.debug("The report failed.", exc_info=True)


@contextmanager
def logging_to_console(prefix: str = "") -> Iterator[None]:
    """Show our messages, and Python's warnings as one line each, on standard error."""
    others = [each for each in log.handlers if isinstance(each, _ConsoleHandler)]
    for handler in others:
        log.removeHandler(handler)
    try:
        with _handling(_ConsoleHandler(prefix)), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning(
                one_line(ValueError(message))
            )
            yield
    finally:
        for handler in others:
            log.addHandler(handler)


@contextmanager
def logging_to_file(path: Path) -> Iterator[None]:
    """Keep every message, and the traceback of a failure, in a file."""
    handler = logging.FileHandler(path, encoding="utf-8", delay=True)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    with _handling(handler):
        yield


@contextmanager
def _handling(handler: logging.Handler) -> Iterator[None]:
    level, propagate = log.level, log.propagate
    log.setLevel(logging.DEBUG)
    log.propagate = propagate and not isinstance(handler, _ConsoleHandler)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
        handler.close()


class _ConsoleHandler(logging.Handler):
    def __init__(self, prefix: str) -> None:
        super().__init__(logging.INFO)
        self._prefix = prefix

    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        # sys.stderr is looked up each time, because a progress bar replaces it.
        print(f"{self._prefix}{label}{record.getMessage()}", file=sys.stderr, flush=True)
