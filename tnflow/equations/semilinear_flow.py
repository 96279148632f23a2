"""The flow of ``Y' = a(t) Y + f(t, Y)``: exact in the linear part, by exponential collocation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.scaling import LOG_2, Scaled, norm, shift
from tnflow.equations.flows import (
    FIELD,
    Forcing,
    Kind,
    Span,
    accuracy_of_field,
    moment,
    require_finite,
)
from tnflow.equations.linear_flow import LinearFlow, Operators
from tnflow.equations.terms import FieldTerm
from tnflow.errors import ConvergenceError
from tnflow.expressions.evaluation import Accuracy
from tnflow.local.control import NEAR_ZERO, RUNAWAY, converge, cover
from tnflow.sweep.expansion import Increment
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical, capped_exp
from tnflow.tensors.data import TreeData

# The intervals between the values of f in each iteration. An odd number would gain no order.
_INTERVALS = (1, 2, 4, 6, 8)


def require_no_runaway(log_norms: Sequence[float]) -> None:
    """Refuse a Picard iteration whose norm has jumped twice in a row. From zero, it may once."""
    jumps = np.diff(np.maximum(log_norms[-3:], -1e300))
    if len(jumps) == 2 and not min(jumps) <= math.log(RUNAWAY):
        raise ConvergenceError("the step is too long for the nonlinear term")


class SemilinearFlow(LinearFlow):
    """A linear flow whose source is a field.

    Over a step, f is replaced by the polynomial through its values on the last approximation, and
    that linear equation is solved exactly. Each iteration raises the degree, and gains one order.
    """

    def __init__(
        self,
        like: TreeData,
        operators: Operators,
        field: Callable[[float, Any], Any],
    ) -> None:
        super().__init__(like, 1.0, operators, None)
        self.kind, self.autonomous = Kind.SEMILINEAR, False
        self._terms[FIELD] = FieldTerm(field, like, self.is_complex)

    def field(
        self, span: Span, fraction: float, state: Canonical, accuracy: Accuracy | None
    ) -> RightHandSide:
        """Return f at a `fraction` of a step."""
        return self._of_state(moment(span, fraction), state, accuracy)

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        damping, log_typical = 0.0, -math.inf

        def attempt(t: float, end: float, tol: float) -> float:
            nonlocal damping, log_typical
            try:
                stage, change = self._collocated(frame, (t, end), tol, log_typical)
            except ConvergenceError:
                return math.inf
            if log_typical == -math.inf and change < 1:  # the first attempt sets the scale
                log_typical = _log_norm(stage)
            if change <= tol:
                (frame.centre, frame.exponent), damping = stage, damping + self.damping
            return change / tol

        remedy = "f is too stiff for this step size dt; pass that part as linear="
        cover(attempt, (start, stop), tol, len(_INTERVALS), remedy)
        self._solver.damping = damping

    def increment(self, state: Canonical, start: float, stop: float) -> Increment:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        value = self.field((start, stop), 0.5, state, None)
        return self._with_operators(state, (start, stop), [value])

    def _collocated(
        self, frame: Frame, span: Span, tol: float, log_typical: float
    ) -> tuple[Scaled, float]:
        """Return the centre at the end of `span`, and its change in the last iteration."""
        accuracy = accuracy_of_field(start := frame.snapshot(), span, tol)
        forcing: Forcing = [self.field(span, 0.0, start, accuracy)]
        typical = max(capped_exp(log_typical - frame.exponent * LOG_2), norm(frame.centre))
        stages: list[Scaled] = []
        ends, log_norms = [frame.centre], []

        def iterate(number: int) -> float:
            states = (frame.snapshot(centre)._replace(exponent=scale) for centre, scale in stages)
            forcing[1:] = [
                self.field(span, k / len(stages), y, accuracy) for k, y in enumerate(states, 1)
            ]
            stages[:] = self.stages(frame, span, _INTERVALS[number], forcing, tol / 10)
            ends.append(shift(stages[-1][0], stages[-1][1] - frame.exponent))
            log_norms.append(_log_norm(stages[-1]))
            require_finite(ends[-1], span)
            require_no_runaway(log_norms)
            return norm(ends[-1] - ends[-2]) / (max(norm(ends[-1]), NEAR_ZERO * typical) or 1)

        # Two iterations have seen only the ends of the step, and a third also its middle.
        progress = converge(
            iterate, lambda last: last.change <= tol or last.contraction == 1, 3, len(_INTERVALS)
        )
        return stages[-1], progress.change


def _log_norm(stage: Scaled) -> float:
    return Canonical([stage[0]], stage[1]).log_norm()
