"""Steps that consist of layers of gates, which run side by side and are joined between steps."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Executor

from tnflow.arrays.cores import contiguous
from tnflow.equations.flows import Flow, Span
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.position import Change, Limits, Position
from tnflow.integrators.step import Step
from tnflow.network.rewrites import Gates, Rewrite
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gates import Gate, SchmidtForm, in_schmidt_bases
from tnflow.tensors.canonical.gauge import Canonical, reorthogonalised

# In `Position.control`: whether the state is `in_schmidt_bases`, and whether it lacks a layer.
IS_SCHMIDT, LACKS_LAYER = "is_schmidt", "lacks_layer"


class _ParallelStep(Step):
    """A step from a state `in_schmidt_bases`, which it keeps while the gates are unitary."""

    def __init__(self, flow: Flow, span: Span, limits: Limits, executor: Executor | None) -> None:
        super().__init__(flow, span, limits)
        self._executor, self.is_schmidt = executor, True
        self._form: SchmidtForm | None = None

    def _apply(self, frame: Frame, gates: Sequence[Gate]) -> float:
        if self.is_schmidt and all(gate.is_unitary for gate in gates):
            self._form = self._form or SchmidtForm(frame)
            return self._form.apply(gates, self._limits.cuts, self._limits.cutoff, self._executor)
        if self.is_schmidt:
            frame.restore(reorthogonalised(frame.tree, frame.snapshot()))
        self.is_schmidt = False
        return super()._apply(frame, gates)


class LayeredSteps(EqualSteps):
    """Equal steps that leave their last layer to the next, except at an output time or a jump."""

    _whole: Position | None = None

    def start(self) -> Position:
        """Return the position at the first time. This can be called once."""
        return self._prepared(super().start())

    def kicked(self, position: Position, kick: Change) -> Position:
        """Return the position from which to go on after a sudden change of the state."""
        after = super().kicked(position, kick)
        return self._prepared(after) if position.control[IS_SCHMIDT] else after

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Take one step from `position`, on the way from the time `previous` to `target`."""
        planned = self._next_span(position.t, previous, target)
        (begin, end), size = self._until_jump(planned), self._size(previous, target)
        # Only equal steps are joined, and only while no coefficient jumps within the joint gate.
        joins = self._joins and math.isclose(end - begin, size, rel_tol=1e-6)
        if not position.control[LACKS_LAYER]:
            self._whole = position
        else:
            joint = begin - size / 2, begin + size / 2
            if not joins or self._until_jump(joint) != joint:
                position = self._completed(position, previous, target)
        if not joins:
            return self.over(position, (begin, end))
        layers, last = self._layers, self._layers[-1]
        if position.control[LACKS_LAYER]:
            layers[0] = Gates(last.edges, last.step + layers[0].step, -last.step)
        layers = layers if end == target else layers[:-1]
        return self._taken(position, layers, (begin, end), end == target, self._flow.executor)

    def over(self, position: Position, span: Span) -> Position:
        """Apply all layers once, from a whole `position` over `span`."""
        if not self._layers:  # a subclass has other rewrites too
            return super().over(position, span)
        return self._taken(position, self._layers, span, True, self._flow.executor)

    def shown(
        self, position: Position, interval: Sequence[float], at_once: bool
    ) -> Position | None:
        """Return the last position that has all its layers, unless that is `position` itself."""
        if not position.control[LACKS_LAYER]:
            return None
        if self._whole is None:
            self._whole = self._completed(position, *interval)
        elif self._whole.t != position.t and not at_once:
            with contextlib.suppress(Exception):  # what has ended the run may strike again
                self._whole = self._completed(position, *interval)
        return self._whole

    def _prepared(self, position: Position) -> Position:
        frame = self._flow.like.frame(position.state)
        control = position.control | {IS_SCHMIDT: float(bool(self._layers)), LACKS_LAYER: 0.0}
        return dataclasses.replace(position, state=in_schmidt_bases(frame), control=control)

    def _completed(self, position: Position, previous: float, target: float) -> Position:
        span = position.t - self._size(previous, target), position.t
        # Without the executor, which may be what has ended the run.
        after = self._taken(position, self._layers[-1:], span, True, None)
        state = self._flow.with_sum_of(position.state, after.state, span)
        return dataclasses.replace(after, state=state)

    @property
    def _layers(self) -> list[Gates]:
        layers = [
            rewrite for rewrite in self.schedule if type(rewrite) is Gates and not rewrite.matrices
        ]
        return layers if len(layers) == len(self.schedule) else []

    @property
    def _joins(self) -> bool:
        """Whether the last layer of a step and the first of the next are one gate on each edge."""
        if len(self._layers) < 2:
            return False
        first, *_, last = self._layers
        return first.edges == last.edges and (first.start, last.start + last.step) == (0, 1)

    def _taken(
        self,
        position: Position,
        layers: Sequence[Rewrite],
        span: Span,
        is_whole: bool,
        executor: Executor | None,
    ) -> Position:
        """Return the position at the end of `span`, after some of the layers."""
        # As a checkpoint has them, so that a resumed run rounds alike.
        state: Canonical = position.state._replace(cores=[*map(contiguous, position.state.cores)])
        arguments = self._flow, span, self._limits
        step = (
            _ParallelStep(*arguments, executor)
            if position.control[IS_SCHMIDT]
            else Step(*arguments)
        )
        state = step.take(layers, state)
        is_schmidt = isinstance(step, _ParallelStep) and step.is_schmidt
        if is_schmidt and is_whole:
            state = reorthogonalised(self._flow.tree, state)
        control = position.control | {
            IS_SCHMIDT: float(is_schmidt),
            LACKS_LAYER: float(not is_whole),
        }
        after = dataclasses.replace(position, t=span[1], state=state, control=control)
        return after.counted(discarded_weight=step.discarded)
