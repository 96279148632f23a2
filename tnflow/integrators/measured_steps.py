"""The steps of a fixed-step method that was given no step: each is taken whole and in two parts."""

import dataclasses
import functools
import math

from tnflow.equations.flows import Flow, Span
from tnflow.equations.signals import GOLDEN, Scan
from tnflow.errors import ConvergenceError, collected
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.position import DEFAULT_TOL, Position, Stepper, distance, step_count
from tnflow.local.control import NEAR_ZERO, step_factor
from tnflow.tensors.canonical.gauge import capped_exp

# The part of a step's error that may go unseen in the functions of t.
_UNSEEN = 0.1
# Half of the tolerance goes by the number of steps and not by their length, since short ones out of
# a rough start have a low order. Half of that goes to the first so many.
_EARLY_STEPS = 10


class MeasuredSteps(Stepper):
    """Steps of this `order` whose errors add up to the default tolerance, relative to the state.

    What a step loses to the method's rank and `cutoff` comes on top.
    """

    def __init__(
        self, steps: EqualSteps, flow: Flow, span: Span, order: int, cutoff: float
    ) -> None:
        self._steps, self._flow, self._span, self._order = steps, flow, span, order
        self._duration = abs(span[1] - span[0])
        # Truncations blur the error of a step. A far larger loss is the fault of a long step.
        self._most_blur = DEFAULT_TOL + cutoff * len(flow.tree)

    def start(self) -> Position:
        """Return the position at the first time. This can be called once."""
        position = self._steps.start()
        control = {"size": self._duration, "log_scale": -math.inf}
        return dataclasses.replace(position, control=position.control | control)

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Try steps from `position` towards `target` until one is accepted."""
        t, control, rejected, failure = position.t, dict(position.control), 0, None
        allowed = functools.partial(self._allowed, position.stats["steps"])
        norm = capped_exp(max(position.state.log_norm(), control["log_scale"])) or math.inf
        while not rejected or control["size"] > 1e-13 * max(abs(t), self._duration):
            count = step_count(target - t, control["size"])
            end = target if count == 1 else t + (target - t) / count
            for scan in self._scans:
                end = scan.resolved((t, end), lambda size: _UNSEEN * allowed(size), norm)[0]
            try:
                after, error, blur = self._attempt(position, end, control)
                excess, failure = error / (allowed(abs(end - t)) + blur), None
            except ConvergenceError as caught:
                excess, failure = math.inf, caught
            factor = step_factor(excess, self._order)
            # A step that was shortened to meet some time says nothing against longer ones.
            control["size"] = max(factor * abs(end - t), control["size"] * (factor > 1))
            if excess <= 1:
                control = after.control | {name: control[name] for name in ("size", "log_scale")}
                return dataclasses.replace(after, control=control).counted(rejected_steps=rejected)
            rejected += 1
        raise ConvergenceError(
            f"no step size is short enough at t = {t:g}; the solution may blow up there"
        ) from failure

    def review(self, position: Position) -> None:
        """Judge the run as if its steps had been given."""
        self._steps.review(position)

    @functools.cached_property
    def _scans(self) -> list[Scan]:
        return self._flow.scans(self._span)

    def _allowed(self, number: int, size: float) -> float:
        early = _EARLY_STEPS / ((number + _EARLY_STEPS) * (number + _EARLY_STEPS + 1))
        return DEFAULT_TOL * (size / self._duration + early) / 2

    def _attempt(
        self, position: Position, end: float, control: dict[str, float]
    ) -> tuple[Position, float, float]:
        """Return the end of two parts, its distance from one whole step, and the blur of that."""
        # Equal halves could both be a period of the gates, and agree with the whole by chance.
        t, inner = position.t, position.t + GOLDEN * (end - position.t)
        with collected([]):  # of steps that are too long
            whole = self._steps.over(position, (t, end))
            after = self._steps.over(self._steps.over(position, (t, inner)), (inner, end))
        level = after.state.log_norm()
        # From zero the relative error need not fall with the step, so the first trial sets a scale.
        if position.state.log_norm() == control["log_scale"] == -math.inf:
            control["log_scale"] = level + math.log(NEAR_ZERO)
        weight = math.exp(level - control["log_scale"]) if level < control["log_scale"] else 1.0
        lost = after.stats["discarded_weight"] - position.stats["discarded_weight"]
        error = weight * distance(self._flow.like, after.state, whole.state)
        return after, error, min(math.sqrt(lost), self._most_blur)
