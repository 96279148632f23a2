"""The flows of a field ``f(t, Y)``: alone by Runge-Kutta, with a linear part by collocation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import contiguous, mapped, values
from tnflow.arrays.scaling import LOG_2, Scaled, norm, shift
from tnflow.equations.flows import FIELD, Flow, Forcing, Kind, Span, moment, require_finite
from tnflow.equations.linear_flow import LinearFlow, Operators
from tnflow.equations.terms import FieldTerm
from tnflow.errors import ConvergenceError
from tnflow.expressions.evaluation import Accuracy
from tnflow.local import runge_kutta
from tnflow.local.control import NEAR_ZERO, RUNAWAY, converge, cover
from tnflow.sweep.expansion import Increment
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical, capped_exp
from tnflow.tensors.data import TreeData

# The share of a tolerance that an interpolated term of a field gets, and the least it can reach.
_FIELD_SHARE, _FINEST_FIELD = 0.5, 1e-12
# The intervals between the values of f in each iteration. An odd number would gain no order.
_INTERVALS = (1, 2, 4, 6, 8)


def accuracy_of_field(state: Canonical, span: Span, tol: float) -> Accuracy:
    """Return how well f must be known to change a step by less than the relative `tol`."""
    tol, level = max(tol, _FINEST_FIELD), state.log_norm()
    absolute = level + math.log(tol / abs(span[1] - span[0])) if level > -math.inf else math.inf
    return Accuracy(max(_FIELD_SHARE * tol, _FINEST_FIELD), absolute)


def require_no_runaway(log_norms: Sequence[float]) -> None:
    """Refuse a Picard iteration whose norm has jumped twice in a row. From zero, it may once."""
    jumps = np.diff(np.maximum(log_norms[-3:], -1e300))
    if len(jumps) == 2 and not min(jumps) <= math.log(RUNAWAY):
        raise ConvergenceError("the step is too long for the nonlinear term")


class FieldFlow(Flow):
    """``Y' = f(t, Y)``, by Runge-Kutta substeps (section 6.1 of the paper)."""

    kind = Kind.FIELD

    def __init__(self, like: TreeData, field: Callable[[float, Any], Any]) -> None:
        super().__init__(like)
        self._terms[FIELD] = FieldTerm(field, like, self.is_complex)
        self._largest = 0.0  # of the centre's norms in this step

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        centre = contiguous(frame.centre)

        low, high = sorted(moment((start, stop), end) for end in (0, 1))

        def slope(t: float, x: np.ndarray) -> np.ndarray:
            state = frame.snapshot(mapped(lambda _: x, centre))
            accuracy = accuracy_of_field(state, (start, stop), tol)
            value = _field_at(self, min(max(t, low), high), state, accuracy)
            return values(contiguous(value.at_centre(frame)))

        self._largest = max(self._largest, norm(centre))
        x = runge_kutta.integrate(slope, values(centre), start, stop, tol, self._largest)
        frame.centre = mapped(lambda _: x, centre)

    def backward_substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Like `substep` for a backward substep; raise if that amplifies errors beyond repair."""
        self.substep(frame, start, stop, tol)
        if 0 < RUNAWAY * self._largest < norm(frame.centre):  # it should undo a forward one
            raise ConvergenceError("the norm has blown up")

    def forget(self, keep: float) -> None:
        """Drop what was learnt in the step that has ended at the time `keep`."""
        self._largest = 0.0

    def increment(self, state: Canonical, start: float, stop: float) -> Increment:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        value = _field_at(self, (start + stop) / 2, state, None)
        return Increment(self._combine((stop - start, -state.exponent, value)))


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
        return _field_at(self, moment(span, fraction), state, accuracy)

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


def _field_at(flow: Flow, t: float, state: Canonical, accuracy: Accuracy | None) -> RightHandSide:
    """Return the user's field. In a normalised run it sees the norm 1, and is scaled back."""
    length = norm(state.cores[state.centre])
    if not flow.normalizes or length == 0:
        return flow._call(FIELD, t, flow.like.from_canonical(state), accuracy=accuracy)
    if accuracy:
        accuracy = accuracy._replace(log_absolute=accuracy.log_absolute - state.log_norm())
    value = flow._call(FIELD, t, flow.like.from_canonical(state.divided(state)), accuracy=accuracy)
    return flow._combine((length, state.exponent, value))


def _log_norm(stage: Scaled) -> float:
    return Canonical([stage[0]], stage[1]).log_norm()
