"""The flow that follows a prescribed tensor."""

from collections.abc import Callable
from typing import Any

from tnflow.equations.flows import CURVE, Flow, Kind
from tnflow.equations.terms import Term
from tnflow.sweep.expansion import Increment
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData


class CurveFlow(Flow):
    """``Y' = A'(t)``, whose substeps have a closed form (Theorem 4.1)."""

    kind = Kind.CURVE

    def __init__(self, like: TreeData, curve: Callable[[float], Any]) -> None:
        super().__init__(like)
        self._terms[CURVE] = Term(curve, "a", like)

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Add the projection of ``A(stop) - A(start)`` to the centre of `frame`."""
        before, after = (self._at(t).at_centre(frame) for t in (start, stop))
        frame.centre = frame.centre + (after - before)

    def increment(self, state: Canonical, start: float, stop: float) -> Increment:
        """Return ``A(stop) - A(start)``, on the scale of the cores of `state`."""
        ends = (1, -state.exponent, self._at(stop)), (-1, -state.exponent, self._at(start))
        return Increment(self._combine(*ends))

    def _at(self, t: float) -> RightHandSide:
        return self._sampled(t, lambda t: self._call(CURVE, t))
