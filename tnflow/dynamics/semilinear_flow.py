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
from tnflow.formats.gauge import Canonical, capped_exp
from tnflow.linalg.scaling import LOG_2, Scaled, norm, shift
from tnflow.sweep.given import Given

# The intervals between the values of f in each round. An odd number would gain no order.
INTERVALS = (1, 2, 4, 6, 8)
# f has run away if two rounds in a row each enlarge the state by this factor.
RUNAWAY = 1e3
_MAX_ATTEMPTS = 10_000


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
        return self._of_state(self._field, moment(span, fraction), state, accuracy)

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        t, h, damping, self._log_typical = start, stop - start, 0.0, -math.inf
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
        last, change, jumps = frame.centre, math.inf, 0
        for number, parts in enumerate(INTERVALS, 1):
            stages = self.stages(frame, span, parts, forcing, tol / 10)
            end = shift(stages[-1][0], stages[-1][1] - frame.exponent)
            jumps = jumps + 1 if number > 1 and norm(end) > RUNAWAY * norm(last) else 0
            if jumps > 1 or not norm(end) < math.inf:
                return None
            earlier, change = change, norm(end - last)
            # Two rounds have seen only the ends of the step, and a third also its middle.
            if number > 2:
                # Near zero the relative error need not fall with the step, so the first attempt
                # at a substep sets a scale.
                if self._log_typical == -math.inf and change < norm(end):
                    self._log_typical = math.log(norm(end)) + frame.exponent * LOG_2
                typical = capped_exp(self._log_typical - frame.exponent * LOG_2)
                if change <= tol * max(norm(end), 1e-3 * max(typical, norm(frame.centre))):
                    return stages[-1]
                if not change < earlier:
                    return None
            states = (frame.snapshot(centre)._replace(exponent=own) for centre, own in stages)
            forcing[1:] = [
                self.field(span, k / parts, y, accuracy) for k, y in enumerate(states, 1)
            ]
            last = end
        return None
