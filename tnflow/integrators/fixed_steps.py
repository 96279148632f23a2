"""Run a schedule on equal steps, and warn where that plainly goes wrong."""

import dataclasses
import functools
import math
from collections.abc import Sequence

from tnflow.equations.flows import Flow, Kind, Span, equal_parts
from tnflow.equations.signals import Scan
from tnflow.errors import ConvergenceError, warn
from tnflow.integrators.position import Limits, Position, Stepper, distance, step_count
from tnflow.integrators.step import Step
from tnflow.network.rewrites import Augment, Evolve, Expand, Fill, Gates, Repeat, Rewrite
from tnflow.sweep.expansion import expand_all
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.gauge import Canonical

# Without `dt`, a step is far too long if halving it changes the state by this much. That is tried
# when its local problems have needed so many products each, or when a drive swings by as much.
_FAR_TOO_LONG, _MANY_PRODUCTS = 0.05, 12
# It is also far too long if its last two basis updates differ by this much.
_UNCONVERGED = 0.3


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
        widening = (Expand, Augment, Repeat, Gates, *([Fill] if limits.rank else []))
        self.may_stick = limits.rank != 1 and not any(isinstance(r, widening) for r in schedule)
        # The longest step and the largest swing of a drive that have been tried by halving.
        self._vouched, self._vouched_swing = 0.0, 0.0

    def start(self) -> Position:
        """Return the position at the first time. This can be called once."""
        # On a copy, so that the start in this form is freed once the run has left it.
        return Position(self._span[0], data_of(self._starts.pop().tensor().copy()).canonical)

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Take one step from `position`, on the way from the time `previous` to `target`."""
        span = self._next_span(position.t, previous, target)
        step = self._step(span, position.stats["steps"])
        state = step.take(self.schedule, position.state)
        self._warn_if_unconverged(step)
        if self._dt == math.inf:
            self._warn_if_too_long(position, span, state)
        is_first, is_last = span[0] == self._span[0], span[1] == self._span[1]
        if self.may_stick and ((is_first and state.max_rank == 1) or is_last):
            self._warn_if_stuck(state, span)
        after = dataclasses.replace(position, t=span[1], state=state)
        return after.counted(discarded_weight=step.discarded)

    def review(self, position: Position, may_repeat: bool) -> None:
        """Accept the run: a fixed step has no estimate by which to judge it."""

    def _next_span(self, t: float, previous: float, target: float) -> Span:
        count = step_count(target - previous, self._dt)
        size = (target - previous) / count
        done = round((t - previous) / size) + 1
        return t, target if done == count else previous + done * size

    def _step(self, span: Span, number: int) -> Step:
        (begin, end), origin = span, self._span[0]
        earlier = origin if abs(begin - origin) < abs(end - begin) else begin - (end - begin)
        before = None if begin == origin else (earlier, begin)
        return Step(self._flow, span, self._limits, number, before)

    @functools.cached_property
    def _scans(self) -> list[Scan]:
        return [Scan(signal, self._span, False) for signal in self._flow.signals(self._span[0])]

    def _warn_if_unconverged(self, step: Step) -> None:
        if step.updates and step.updates.last_change > _UNCONVERGED:
            warn(
                f"a step of {self._name} is far too long for this equation: its last two basis "
                f"updates differ by more than {_UNCONVERGED:.0%}. Use a smaller step size dt, or "
                "Adaptive(tol)"
            )

    def _warn_if_too_long(self, position: Position, span: Span, state: Canonical) -> None:
        flow, length = self._flow, abs(span[1] - span[0])
        if flow.kind is not Kind.OPERATORS or self._vouched == math.inf:
            return
        problems = sum(isinstance(rewrite, Evolve) for rewrite in self.schedule)
        # Gates count as products, and are no local problems, so they are always suspect.
        is_suspect = not flow.autonomous or flow.counts["products"] > _MANY_PRODUCTS * problems
        swing, reason = sum(scan.swing(span) for scan in self._scans), None
        is_wilder = swing > max(2 * self._vouched_swing, _FAR_TOO_LONG)
        if is_wilder or (is_suspect and length > 2 * self._vouched):
            self._vouched = max(length, self._vouched)
            self._vouched_swing = max(swing, self._vouched_swing)
            if (change := self._change_by_halving(position, span, state)) > _FAR_TOO_LONG:
                reason = f"halving it changes the state by {change:.2g}"
        if not reason and swing > _FAR_TOO_LONG:
            ends = (scan.resolved(span, lambda _: _FAR_TOO_LONG, 1.0)[0] for scan in self._scans)
            if any(end != span[1] for end in ends):
                reason = "a coefficient has a pulse, a jump or many oscillations within it"
        if reason:
            self._vouched = math.inf
            warn(
                f"without dt, {self._name} goes from t = {span[0]:g} to {span[1]:g} in one "
                f"step, which is far too long: {reason}. Pass a step size dt, or use Adaptive(tol)"
            )

    def _change_by_halving(self, position: Position, span: Span, state: Canonical) -> float:
        """Return the distance of `state` from the result of two half steps, which count no work."""
        flow, halved, counts = self._flow, position.state, self._flow.counts.copy()
        try:
            for number, half in enumerate(equal_parts(span, 2), position.stats["steps"]):
                halved = self._step(half, number).take(self.schedule, halved)
            return distance(flow.like, state, halved)
        except ConvergenceError:
            return 0.0
        finally:
            flow.counts.clear()
            flow.counts.update(counts)

    def _warn_if_stuck(self, state: Canonical, span: Span) -> None:
        flow, tree = self._flow, self._flow.tree
        thin = [node for node in range(1, len(tree)) if state.cores[node].shape[1] == 1]
        if not thin or flow.couples_sites() is False:
            return
        threshold = max(1e3 * self._limits.cutoff, 1e-7)
        _, expansion = expand_all(flow.like, state, flow.increment(state, *span), threshold)
        for node in thin:
            if expansion.found[node, tree.parents[node]] > threshold:
                self.may_stick = False
                warn(
                    f"{self._name} has left the bond between nodes "
                    f"{tree.names[tree.parents[node]]!r} and {tree.names[node]!r} at rank 1, "
                    "but the equation entangles across it. Use Adaptive(tol) or Splitting(rank=...)"
                )
                return
