"""Steps that are tried, and shortened until their measured error is small enough."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from tnflow.equations.flows import Flow, Span
from tnflow.equations.signals import Scan
from tnflow.errors import ConvergenceError
from tnflow.integrators.position import Position, Stepper, end_of_step

# The shortest step, as a part of the times.
SHORTEST = 1e-13


class ControlledSteps(Stepper):
    """The loop that `Adaptive` shares with a fixed-step method that was given no step.

    What either carries from step to step is a dataclass, whose `size` is that of the next try.
    """

    _control: Any

    def __init__(self, flow: Flow, span: Span) -> None:
        self._flow, self._span, self._duration = flow, span, abs(span[1] - span[0])

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Try steps from `position` towards `target` until one is accepted."""
        names = (field.name for field in dataclasses.fields(self._control))
        control = self._control(**{name: position.control[name] for name in names})
        rejected, failure = 0, None
        while not rejected or control.size > SHORTEST * max(abs(position.t), self._duration):
            try:
                after, failure = self._attempt(position, control, previous, target), None
            except ConvergenceError as error:
                after, failure = None, error
            if after:
                after = dataclasses.replace(after, control=after.control | vars(control))
                return after.counted(rejected_steps=rejected)
            rejected += 1
        raise ConvergenceError(
            f"no step size is short enough at t = {position.t:g}; the solution may blow up there"
        ) from failure

    @abc.abstractmethod
    def _attempt(
        self, position: Position, control: Any, previous: float, target: float
    ) -> Position | None:
        """Try a step, and return its end if it is good. Size the next, also if it fails."""

    def _resolved(
        self,
        t: float,
        target: float,
        size: float,
        tolerance: Callable[[float], float],
        scale: float,
    ) -> tuple[Span, float]:
        """Return a step of at most `size`, and the error that it may make unseen in functions."""
        end, unseen = end_of_step(t, target, size), 0.0
        for scan in self._scans:
            end, missed = scan.resolved((t, end), tolerance, scale)
            unseen += missed
        return (t, end), unseen

    @functools.cached_property
    def _scans(self) -> list[Scan]:
        return self._flow.scans(self._span)
