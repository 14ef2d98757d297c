"""The log on standard error, the progress bar, and the warnings that the `.json` keeps."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

_PACKAGE = logging.getLogger("spa_cli")

# `log.warning(text, extra=QUOTES_IDS)` marks a warning that may name people.
QUOTES_IDS = {"quotes_ids": True}
_IDS_HIDDEN = "A warning about people's IDs is in the log only, as it may name them."


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        # Logging must not lose a result to a closed or full standard error.
        with suppress(OSError):
            tqdm.write(prefix + record.getMessage(), file=sys.stderr)


class _Recorder(logging.Handler):
    def __init__(self, hide_ids: bool) -> None:
        super().__init__(logging.WARNING)
        self._hide_ids = hide_ids
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        hidden = self._hide_ids and getattr(record, "quotes_ids", False)
        self.messages.append(_IDS_HIDDEN if hidden else record.getMessage())


@contextmanager
def logging_to_stderr(quiet: bool) -> Iterator[None]:
    """Warnings are shown even when quiet."""
    printer, level, propagate = _Printer(), _PACKAGE.level, _PACKAGE.propagate
    _PACKAGE.addHandler(printer)
    _PACKAGE.setLevel(logging.WARNING if quiet else logging.INFO)
    _PACKAGE.propagate = False  # cyvcf2 gives the root logger a printer of its own
    try:
        yield
    finally:
        _PACKAGE.removeHandler(printer)
        _PACKAGE.setLevel(level)
        _PACKAGE.propagate = propagate


@contextmanager
def recorded_warnings(hide_ids: bool = False) -> Iterator[list[str]]:
    """With `hide_ids`, they are fit for a file that will be shared."""
    recorder = _Recorder(hide_ids)
    _PACKAGE.addHandler(recorder)
    try:
        yield recorder.messages
    finally:
        _PACKAGE.removeHandler(recorder)


def progress_bar(total: int, unit: str, done: int = 0) -> "tqdm[Any]":
    """Drawn on a terminal only, and never when quiet."""
    shown = _PACKAGE.isEnabledFor(logging.INFO) and sys.stderr.isatty()
    return tqdm(total=total, initial=done, unit=unit, leave=False, disable=not shown, smoothing=0)
