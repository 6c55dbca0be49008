"""What a run tells its user: log lines, errors of one line, and the report."""

import logging
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from rbtorch._files import naming_the_file

log = logging.getLogger("rbtorch")

#: Errors whose message is written for the user; any other is shown with its type.
_EXPLAINED = (ValueError, TypeError, OSError, ImportError, FloatingPointError, MemoryError)
_PACKAGE = Path(__file__).parents[1]


def one_line(error: BaseException) -> str:
    """The error's message, with the file and line if it arose in code that is not ours."""
    text = " ".join(str(error).split())
    frame = _users_frame(error) or _library_frame(error)
    if not text or not isinstance(error, _EXPLAINED):
        text = f"{type(error).__name__}: {text}" if text else type(error).__name__
    return f"{text} ({frame.filename}, line {frame.lineno}, in {frame.name})" if frame else text


def _users_frame(error: BaseException) -> traceback.FrameSummary | None:
    """The innermost call in the user's own files, here or in the error that caused this one."""
    ours_or_pythons = {_PACKAGE, Path(sysconfig.get_path("stdlib"))}
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        if file.is_file() and not (is_installed or ours_or_pythons & set(file.parents)):
            return frame
    cause = error.__cause__
    return _users_frame(cause) if cause and cause is not error else None


def _library_frame(error: BaseException) -> traceback.FrameSummary | None:
    """Where an installed package, such as an environment, raised what its message cannot place."""
    for frame in traceback.extract_tb(error.__traceback__)[-1:]:
        needs_place = frame.name in ("step", "reset") or not isinstance(error, _EXPLAINED)
        if needs_place and not Path(frame.filename).is_relative_to(_PACKAGE):
            return frame
    return None


def write_report_or_warn(folder: Path) -> None:
    """The results are safe on disk by now, so a report that fails is only a warning."""
    from rbtorch.report import write_report  # Not at the top, so that --help stays quick.

    try:
        write_report(folder)
    except Exception as error:
        log.warning(f"The report could not be written: {one_line(error)}")
        log.debug("The report failed.", exc_info=True)


@contextmanager
def logging_to_console(level: int = logging.INFO) -> Iterator[None]:
    """Show our messages, and Python's warnings as one line each, on standard error."""
    others = [each for each in log.handlers if not isinstance(each, _ConsoleHandler)]
    with _handled_by([*others, _ConsoleHandler(level)]), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        yield


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    # Gymnasium colours its warnings and gives them a prefix of their own.
    log.warning(one_line(ValueError(re.sub(r"\x1b\[[\d;]*m(WARN: )?", "", str(message)))))


class RunLog(logging.Handler):
    """One run's messages. It passes them on as our logger would have when this was made.

    On the console they follow the run's `name`, if it has one.
    """

    def __init__(self, name: str = "") -> None:
        super().__init__()
        self._prefix = f"[{name}] " if name else ""
        self._file: logging.Handler | None = None
        self._callers = logging.Logger(log.name, log.getEffectiveLevel())
        self._callers.parent, self._callers.propagate = log.parent, log.propagate
        self._callers.handlers = log.handlers

    def listening(self) -> AbstractContextManager[None]:
        return _handled_by([self])

    def take_over(self) -> None:
        """Far quicker than `listening`, but only for use inside another's."""
        log.handlers = [self]

    @contextmanager
    def kept_in(self, path: Path) -> Iterator[None]:
        """Keep every message, and the traceback of a failure, in a file."""
        file = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace", delay=True)
        file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._file = file
        try:
            yield
        finally:
            self._file = None
            with naming_the_file(path):
                file.close()

    def emit(self, record: logging.LogRecord) -> None:
        if self._file:
            self._file.handle(record)
        if record.levelno >= self._callers.level:
            record.prefix = self._prefix
            self._callers.callHandlers(record)


@contextmanager
def _handled_by(handlers: list[logging.Handler]) -> Iterator[None]:
    """Send all of our messages to these handlers, and to no other."""
    before, level, propagate = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = handlers, False
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.handlers, log.propagate = before, propagate
        log.setLevel(level)


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        prefix = getattr(record, "prefix", "")
        # sys.stderr is looked up each time, because a progress bar replaces it.
        print(f"{prefix}{label}{record.getMessage()}", file=sys.stderr, flush=True)
