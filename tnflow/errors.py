"""The exceptions for numerical failures and for bugs, and warnings that point at the caller."""

import sys
import warnings
from types import FrameType

_INSIDE = ("tnflow.", "contextlib")


class ConvergenceError(RuntimeError):
    """A numerical method failed to reach the accuracy that it was asked for."""


class InternalError(AssertionError):
    """One of tnflow's checks on itself has failed. Nothing is meant to catch this."""

    def __str__(self) -> str:
        return (
            f"{super().__str__()}. This is a bug in tnflow and no fault of your input; please "
            "report it, with the operator and the state that led to it"
        )


def warn(message: str) -> None:
    """Issue a ``UserWarning`` attributed to the first caller outside tnflow."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
