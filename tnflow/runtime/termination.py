"""Turn SIGTERM, which a batch system sends before it kills a job, into an exception."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

from tnflow.runtime import forks

# The exit status by which a shell reports that signal.
_STATUS = 128 + signal.SIGTERM


class Termination:
    """A context in which SIGTERM waits: for `as_exception`, or else for the end of the context.

    It does nothing unless `is_caught`, in the main thread, and while the user has no handler.
    """

    def __init__(self, is_caught: bool) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        self._is_ours = is_caught and is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        self._is_awaited = self._has_come = False

    def __enter__(self) -> Self:
        if self._is_ours:
            signal.signal(signal.SIGTERM, self)
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if signal.getsignal(signal.SIGTERM) is self:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self._has_come and not isinstance(error, SystemExit):
            raise SystemExit(_STATUS)

    def __call__(self, *_: Any) -> None:
        """Take the signal. A second one must not cut short what the first has set off."""
        self._has_come = True
        if self._is_awaited:
            self._is_awaited = False
            raise SystemExit(_STATUS)

    @contextlib.contextmanager
    def as_exception(self) -> Iterator[None]:
        """Let the signal raise ``SystemExit`` within this context."""
        self._is_awaited = True
        try:
            if self._has_come:
                self()
            yield
        finally:
            self._is_awaited = False


@forks.in_child
def _let_workers_end() -> None:
    if isinstance(signal.getsignal(signal.SIGTERM), Termination):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
