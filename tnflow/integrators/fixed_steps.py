"""Run a schedule on equal steps, which also end where a coefficient jumps."""

import dataclasses
from collections.abc import Sequence

from tnflow.equations.flows import Flow, Span
from tnflow.errors import warn
from tnflow.integrators.position import Change, Limits, Position, Stepper, step_count
from tnflow.integrators.step import Step
from tnflow.network.rewrites import Augment, Bridge, Expand, Fill, Gates, Repeat, Rewrite, Truncate
from tnflow.sweep.expansion import expand_all
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import UNLIMITED

# A step is far too long if its last two basis updates differ by this much.
_UNCONVERGED, TOO_LONG = 0.3, "is far too long for this equation"
# Two times differ only by rounding if they are within this part of a step.
_SAME_TIME = 1e-9
# In `Position.control`: whether a bond that is stuck at rank 1 is only warned of, as it was for
# the runs in checkpoints up to version 4.
MAY_BE_STUCK = "may_be_stuck"
# And the time of the start or of the last kick, after which the bonds are built up anew.
ORIGIN = "origin"


class EqualSteps(Stepper):
    """The `Stepper` of the fixed-step method of this `name`."""

    def __init__(
        self,
        name: str,
        schedule: Sequence[Rewrite],
        limits: Limits,
        flow: Flow,
        start: TreeData,
        span: Span,
        dt: float,
    ) -> None:
        self._name, self.schedule, self._limits = name, schedule, limits
        self._flow, self._span, self._dt, self._starts = flow, span, dt, [start]
        widening = (Expand, Augment, Bridge, Repeat, Gates, *([Fill] if limits.rank else []))
        self._adapts = any(isinstance(rewrite, Truncate | Gates) for rewrite in schedule)
        self._may_stick = limits.rank != 1 and not any(isinstance(r, widening) for r in schedule)

    def start(self) -> Position:
        """Return the position at the first time. This can be called once."""
        # On a copy, so that the start in this form is freed once the run has left it.
        state = data_of(self._starts.pop().tensor().copy()).canonical
        return Position(self._span[0], state, control={MAY_BE_STUCK: 0.0, ORIGIN: self._span[0]})

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Take one step from `position`, on the way from the time `previous` to `target`."""
        return self.over(position, self._until_jump(self._next_span(position.t, previous, target)))

    def over(self, position: Position, span: Span) -> Position:
        """Run the schedule once, from `position` over `span`."""
        (begin, end), origin = span, position.control[ORIGIN]
        earlier = origin if abs(begin - origin) < abs(end - begin) else begin - (end - begin)
        before = None if begin == origin else (earlier, begin)
        step = Step(self._flow, span, self._limits, position.stats["steps"], before)
        state = step.take(self.schedule, position.state)
        if step.updates and step.updates.last_change > _UNCONVERGED:
            warn(
                f"a step of {self._name} {TOO_LONG}: its last two basis "
                f"updates differ by more than {_UNCONVERGED:.0%}. Use a smaller step size dt, or "
                "Adaptive(tol)"
            )
        if not before and state.max_rank == 1:
            self._require_unstuck(state, span)
        error = 0.0
        if self._flow.sum:  # it has widened the bonds
            ranks = position.state.ranks
            state, error = self._flow.sum.cut(
                state, self._limits.ranks or (UNLIMITED if self._adapts else ranks)
            )
        after = dataclasses.replace(position, t=end, state=state)
        return after.counted(discarded_weight=step.discarded + error**2)

    def kicked(self, position: Position, kick: Change) -> Position:
        """Return the position from which to go on after a sudden change of the state."""
        state, error = kick(position.state, self._limits.rank, self._limits.cutoff)
        control = position.control | {ORIGIN: position.t}
        after = dataclasses.replace(position, state=state, control=control)
        return after.counted(discarded_weight=error**2)

    def review(self, position: Position) -> None:
        """Accept the run, unless it has left a bond at rank 1 that should have grown."""
        (begin, end), steps = self._span, position.stats["steps"]
        if position.t == end and steps:
            span = end - (end - begin) / steps, end
            self._require_unstuck(position.state, span, bool(position.control.get(MAY_BE_STUCK)))

    def _next_span(self, t: float, previous: float, target: float) -> Span:
        """Return the rest of that one of the equal steps between two times in which `t` lies."""
        size = self._size(previous, target)
        done = round((t - previous) / size)
        done += (previous + done * size - t) / size <= _SAME_TIME
        return t, target if done >= round((target - previous) / size) else previous + done * size

    def _size(self, previous: float, target: float) -> float:
        return (target - previous) / step_count(target - previous, self._dt)

    def _until_jump(self, span: Span) -> Span:
        begin, end = span
        for coefficient in self._flow.coefficients.values():
            end = coefficient.until_jump(begin, end)
        return begin, end

    def _require_unstuck(self, state: Canonical, span: Span, only_warns: bool = False) -> None:
        flow, tree = self._flow, self._flow.tree
        thin = [node for node in range(1, len(tree)) if state.cores[node].shape[1] == 1]
        if not (self._may_stick and thin) or flow.couples_sites() is False:
            return
        threshold = max(1e3 * self._limits.cutoff, 1e-7)
        _, expansion = expand_all(flow.like, state, flow.increment(state, *span), threshold)
        for node in thin:
            if expansion.found[node, tree.parents[node]] > threshold:
                message = (
                    f"{self._name} leaves the bond between nodes "
                    f"{tree.names[tree.parents[node]]!r} and {tree.names[node]!r} at rank 1, "
                    "but the equation entangles across it. Leave out the method, or give it a "
                    "rank; rank=1 asks for a mean field"
                )
                if not only_warns:
                    raise ValueError(message)
                warn(message)
                return
