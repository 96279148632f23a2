"""The steps of a fixed-step method that was given no step: each is taken whole and in two parts."""

import dataclasses
import math

from tnflow.equations.flows import Flow, Span
from tnflow.equations.signals import GOLDEN
from tnflow.errors import collected
from tnflow.integrators.controlled_steps import ControlledSteps
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.position import DEFAULT_TOL, Change, Position, distance
from tnflow.integrators.step import propagators_of
from tnflow.local.control import NEAR_ZERO, step_factor
from tnflow.network.rewrites import Gates
from tnflow.tensors.canonical.gauge import capped_exp

# The part of a step's error that may go unseen in the functions of t.
_UNSEEN = 0.1
# Half of the tolerance goes by the number of steps and not by their length, since short ones out of
# a rough start have a low order. Half of that goes to the first so many.
_EARLY_STEPS = 10


@dataclasses.dataclass
class _Control:
    """The next step, and the logarithm of a norm that a state from zero is bound to reach."""

    size: float
    log_scale: float = -math.inf


class MeasuredSteps(ControlledSteps):
    """Steps of this `order` whose errors add up to the default tolerance, relative to the state.

    What a step loses to the method's rank and `cutoff` comes on top.
    """

    _control = _Control

    def __init__(
        self, steps: EqualSteps, flow: Flow, span: Span, order: int, cutoff: float
    ) -> None:
        super().__init__(flow, span)
        self._steps, self._order = steps, order
        # Truncations blur the error of a step. A far larger loss is the fault of a long step.
        self._most_blur = DEFAULT_TOL + cutoff * len(flow.tree)

    def start(self) -> Position:
        """Return the position at the first time. This can be called once."""
        position, size = self._steps.start(), self._duration
        if size and any(type(rewrite) is Gates for rewrite in self._steps.schedule):
            # Layers of longer gates would multiply the ranks before the step can be rejected.
            size /= max(1.0, size * propagators_of(self._flow).strength(*self._span))
        control = _Control(size)
        return dataclasses.replace(position, control=position.control | vars(control))

    def kicked(self, position: Position, kick: Change) -> Position:
        """Return the position from which to go on after a sudden change of the state."""
        return self._steps.kicked(position, kick)

    def review(self, position: Position) -> None:
        """Judge the run as if its steps had been given."""
        self._steps.review(position)

    def _attempt(
        self, position: Position, control: _Control, previous: float, target: float
    ) -> Position | None:
        def allowed(size: float) -> float:
            later = position.stats["steps"] + _EARLY_STEPS
            return DEFAULT_TOL * (size / self._duration + _EARLY_STEPS / later / (later + 1)) / 2

        norm = capped_exp(max(position.state.log_norm(), control.log_scale)) or math.inf
        span, _ = self._resolved(
            position.t, target, control.size, lambda h: _UNSEEN * allowed(h), norm
        )
        size, excess = abs(span[1] - span[0]), math.inf
        try:
            after, error, blur = self._compared(position, span, control)
            excess = error / (allowed(size) + blur)
        finally:
            factor = step_factor(excess, self._order)
            # A step that was shortened to meet some time says nothing against longer ones.
            control.size = max(factor * size, control.size * (factor > 1))
        return after if excess <= 1 else None

    def _compared(
        self, position: Position, span: Span, control: _Control
    ) -> tuple[Position, float, float]:
        """Return the end of two parts, its distance from one whole step, and the blur of that."""
        # Equal halves could both be a period of the gates, and agree with the whole by chance.
        (t, end), over = span, self._steps.over
        inner = t + GOLDEN * (end - t)
        with collected([]):  # of steps that are too long
            whole, after = over(position, span), over(over(position, (t, inner)), (inner, end))
        level = after.state.log_norm()
        # From zero the relative error need not fall with the step, so the first trial sets a scale.
        if position.state.log_norm() == control.log_scale == -math.inf:
            control.log_scale = level + math.log(NEAR_ZERO)
        weight = math.exp(level - control.log_scale) if level < control.log_scale else 1.0
        lost = after.stats["discarded_weight"] - position.stats["discarded_weight"]
        error = weight * distance(self._flow.like, after.state, whole.state)
        return after, error, min(math.sqrt(lost), self._most_blur)
