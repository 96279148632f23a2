"""Steps that consist of layers of gates, which run side by side and are joined between steps."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Executor

from tnflow.arrays.cores import contiguous
from tnflow.equations.flows import Flow, Span
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.position import Limits, Position
from tnflow.integrators.step import Step
from tnflow.network.rewrites import Gates, Rewrite
from tnflow.runtime import threads
from tnflow.tensors.frame import Frame
from tnflow.tensors.gates import Gate, SchmidtForm, in_schmidt_bases
from tnflow.tensors.gauge import Canonical, reorthogonalised

# In `Position.control`: whether the state is `in_schmidt_bases`; the `log_factor` of the companion.
_IS_SCHMIDT, _LOG_FACTOR = "is_schmidt", "log_factor"


class _ParallelStep(Step):
    """A step from a state `in_schmidt_bases`, which it keeps while the gates are unitary."""

    def __init__(self, flow: Flow, span: Span, limits: Limits, executor: Executor | None) -> None:
        super().__init__(flow, span, limits)
        self._executor, self.is_schmidt = executor, True
        self._form: SchmidtForm | None = None

    def _apply(self, frame: Frame, gates: Sequence[Gate]) -> float:
        if self.is_schmidt and all(gate.is_unitary for gate in gates):
            self._form = self._form or SchmidtForm(frame)
            return self._form.apply(gates, self._limits.ranks, self._limits.cutoff, self._executor)
        if self.is_schmidt:
            frame.restore(reorthogonalised(frame.tree, frame.snapshot()))
        self.is_schmidt = False
        return super()._apply(frame, gates)


class LayeredSteps(EqualSteps):
    """Equal steps that leave their last layer to the next step, except at an output time."""

    @threads.confined()
    def start(self) -> Position:
        """Return the position at the first time. This can be called once."""
        position = super().start()
        return dataclasses.replace(
            position,
            state=in_schmidt_bases(self._flow.like.frame(position.state)),
            control={_IS_SCHMIDT: float(bool(self._layers)), _LOG_FACTOR: 0.0},
        )

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Take one step from `position`, on the way from the time `previous` to `target`."""
        if not (layers := self._layers):  # a subclass has other rewrites too
            return super().step(position, previous, target)
        if companion := position.companion:
            factor = position.control[_LOG_FACTOR]
            position = dataclasses.replace(
                position, state=companion, companion=None, log_factor=factor
            )
        span, last = self._next_span(position.t, previous, target), layers[-1]
        if self._joins and span[0] != previous:
            layers[0] = Gates(last.edges, last.step + layers[0].step, -last.step)
        is_whole = span[1] == target or not self._joins
        layers = layers if is_whole else layers[:-1]
        after, discarded = self._taken(position, layers, span, is_whole, self._flow.executor)
        if self._dt == math.inf:
            self._warn_if_too_long(position, span, after.state)
        return dataclasses.replace(after, t=span[1]).counted(discarded_weight=discarded)

    def completed(self, position: Position, ends: Sequence[float]) -> Position | None:
        """Return a position between two `ends` with the last layer of its step, if that lacks."""
        if not self._joins or position.t in ends or position.companion is not None:
            return None
        last, span = self._layers[-1], self._next_span(position.t, *ends)
        # Without the executor, which may be what has ended the run.
        whole, _ = self._taken(
            position, [Gates(last.edges, last.step, -last.step)], span, True, None
        )
        return dataclasses.replace(
            whole, control=position.control | {_LOG_FACTOR: position.log_factor}
        )

    @property
    def _layers(self) -> list[Gates]:
        layers = [rewrite for rewrite in self.schedule if isinstance(rewrite, Gates)]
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
    ) -> tuple[Position, float]:
        """Return the position after some layers, and the weight that they have discarded."""
        # As a checkpoint has them, so that a resumed run rounds alike.
        state: Canonical = position.state._replace(cores=[*map(contiguous, position.state.cores)])
        arguments = self._flow, span, self._limits
        step = (
            _ParallelStep(*arguments, executor)
            if position.control[_IS_SCHMIDT]
            else Step(*arguments)
        )
        state = step.take(layers, state)
        is_schmidt = isinstance(step, _ParallelStep) and step.is_schmidt
        if is_schmidt and is_whole:
            with threads.confined():
                state = reorthogonalised(self._flow.tree, state)
        control = position.control | {_IS_SCHMIDT: float(is_schmidt)}
        return dataclasses.replace(position, state=state, control=control), step.discarded
