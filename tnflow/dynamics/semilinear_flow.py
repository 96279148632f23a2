"""The flow of ``Y' = a(t) Y + f(t, Y)``: exact in the linear part, by exponential collocation."""

import math
from collections.abc import Callable
from typing import Any

from tnflow.dynamics.flows import Forcing, Kind, Span, accuracy_of_field, moment
from tnflow.dynamics.linear_flow import LinearFlow, Operators
from tnflow.errors import ConvergenceError
from tnflow.formats.data import TreeData
from tnflow.formats.evaluation import Accuracy
from tnflow.formats.frame import Frame
from tnflow.formats.gauge import Canonical
from tnflow.linalg.scaling import LOG_2, Scaled, norm, shift
from tnflow.sweep.given import Given

# The intervals between the values of f in each round. An odd number would gain no order.
INTERVALS = (1, 2, 4, 6, 8)
# The most attempts at a part of one substep, and the most by which a round may enlarge the state.
_MAX_ATTEMPTS, _RUNAWAY = 10_000, 1e3


class SemilinearFlow(LinearFlow):
    """A linear flow whose source is a field.

    Over a step, f is replaced by the polynomial through its values on the last approximation, and
    that linear equation is solved exactly. Each round raises the degree, and gains one order.
    """

    def __init__(
        self,
        like: TreeData,
        operators: Operators,
        field: Callable[[float, Any], Any],
    ) -> None:
        super().__init__(like, 1.0, operators, None)
        self._field, self.kind, self.autonomous = field, Kind.SEMILINEAR, False

    def field(
        self, span: Span, fraction: float, state: Canonical, accuracy: Accuracy | None
    ) -> Given:
        """Return f at a `fraction` of a step."""
        t, y = moment(span, fraction), self.tensor(state)
        return self._call(self._field, "f", t, y, accuracy=accuracy)

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        t, h, damping = start, stop - start, 0.0
        for _ in range(_MAX_ATTEMPTS):
            if t == stop:
                self._solver.damping = damping
                return
            end = stop if abs(h) >= abs(stop - t) else t + h
            if end == t:
                break
            # The floor lets a step pass over a jump, where the error is only of first order.
            stage = self._collocated(frame, (t, end), tol * max((end - t) / (stop - start), 0.01))
            h = (end - t) * (1.5 if stage else 0.4)
            if stage:
                t, (frame.centre, frame.exponent), damping = end, stage, damping + self.damping
        raise ConvergenceError(
            f"the substep from t = {start:g} to {stop:g} got no further than {t:g}: the solution "
            "blows up there, or f is too stiff for this step size dt; pass that part as linear="
        )

    def increment(self, state: Canonical, start: float, stop: float) -> Given:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        value = self.field((start, stop), 0.5, state, None)
        return self._with_operators(state, (start, stop), [value])

    def _collocated(self, frame: Frame, span: Span, tol: float) -> Scaled | None:
        """Return the centre at the end of `span`, or None if the rounds do not settle."""
        accuracy = accuracy_of_field(start := frame.snapshot(), span, tol)
        forcing: Forcing = [self.field(span, 0.0, start, accuracy)]
        last, change = frame.centre, math.inf
        for number, parts in enumerate(INTERVALS, 1):
            stages = self.stages(frame, span, parts, forcing, tol / 10)
            if (stages[-1][1] - frame.exponent) * LOG_2 > 300:
                return None
            end = shift(stages[-1][0], stages[-1][1] - frame.exponent)
            scale, earlier, change = (
                max(norm(end), 1e-3 * norm(frame.centre)),
                change,
                norm(end - last),
            )
            # Two rounds have seen only the ends of the step, and a third also its middle.
            if number > 2 and change <= tol * scale:
                return stages[-1]
            if number > 2 and not change < earlier or 0 < _RUNAWAY * norm(last) < norm(end):
                return None
            states = (frame.snapshot(centre)._replace(exponent=own) for centre, own in stages)
            forcing[1:] = [
                self.field(span, k / parts, y, accuracy) for k, y in enumerate(states, 1)
            ]
            last = end
        return None
