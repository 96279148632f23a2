"""The exception for numerical failures, and warnings that point at the caller."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

_INSIDE = ("tnflow.", "contextlib")
_collector: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collector")


class ConvergenceError(RuntimeError):
    """A numerical method failed to reach the accuracy that it was asked for."""


class Doubt(ConvergenceError):
    """A state shows that its run is wrong. In a series, that matters only for the best run."""


@contextlib.contextmanager
def collected(messages: list[str]) -> Iterator[list[str]]:
    """Add what this thread would `warn` of to `messages` instead."""
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Issue a ``UserWarning`` attributed to the first caller outside tnflow."""
    if (messages := _collector.get(None)) is not None:
        if message not in messages:
            messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
