"""How the library speaks without printing: warnings and logged progress."""

import inspect
import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_LOGGER = logging.getLogger("cpe_core")
_SECONDS_BETWEEN_REPORTS = 1.0


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def warn(message: str) -> None:
    """Warn at the caller's line, however deep inside the library the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def tracked(items: Sequence[Item], task: str) -> Iterator[Item]:
    """Yield the items, and log how far a slow loop has come."""
    reported = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield item
        if time.monotonic() - reported >= _SECONDS_BETWEEN_REPORTS:
            reported = time.monotonic()
            _LOGGER.info("%s: %d of %d", task, done, len(items))
