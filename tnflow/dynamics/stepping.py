"""One step of a schedule under a flow, and the record of where a run stands."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.dynamics.flows import Flow
from tnflow.errors import ConvergenceError
from tnflow.formats.gauge import Scaled
from tnflow.linalg.scaling import LOG_2, norm
from tnflow.sweep import interpreter
from tnflow.sweep.expansion import Expansion
from tnflow.sweep.frame import Frame
from tnflow.sweep.rewrites import Rewrite

Span = tuple[float, float]

# A backward substep undoes a forward one. If it overshoots by this factor, it has amplified noise.
_UNSTABLE = math.log(1e3)


@dataclasses.dataclass(frozen=True)
class Position:
    """All that is needed to go on from the end of a step.

    Attributes
    ----------
    log_factor : float
        The logarithm of what normalisation has divided out.
    error : float or None
        The estimate of the relative error, if the method has one.
    control : dict
        The numbers that an adaptive method carries from step to step.
    twin : Scaled or None
        A cruder solution, on which an adaptive method watches how errors grow.
    """

    t: float
    state: Scaled
    log_factor: float = 0.0
    error: float | None = None
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    control: dict[str, float] = dataclasses.field(default_factory=dict)
    twin: Scaled | None = None

    def counted(self, **amounts: float) -> "Position":
        """Return the position with `amounts` added to its statistics."""
        added = {name: self.stats.get(name, 0) + amount for name, amount in amounts.items()}
        return dataclasses.replace(self, stats=self.stats | added)


def take_step(
    flow: Flow,
    schedule: Sequence[Rewrite],
    state: Scaled,
    span: Span,
    local_tol: float,
    rank: int | None = None,
    cutoff: float = 0.0,
) -> tuple[Scaled, float]:
    """Run `schedule` over the times `span`; return the state and the discarded weight."""
    begin, end = span
    recent = [-math.inf, state.log_norm()]

    def clock(fraction: float) -> float:
        return end if fraction == 1 else begin + fraction * (end - begin)

    def update(frame: Frame, start: float, stop: float) -> None:
        if stop < start and flow.is_too_stiff(frame, clock(start), clock(stop), local_tol):
            raise _unstable(span)
        try:
            flow.advance(frame, clock(start), clock(stop), local_tol)
        except ConvergenceError as error:
            if stop < start:
                raise _unstable(span) from error
            raise
        length = norm(frame.centre)
        if not math.isfinite(length):
            raise ConvergenceError(
                f"the state overflowed in the step from t = {begin:g} to {end:g}"
            )
        level = math.log(length) + frame.exponent * LOG_2 if length else -math.inf
        if stop < start and flow.amplifies and level > max(recent) + _UNSTABLE > -math.inf:
            raise _unstable(span)
        recent[:] = recent[1], level

    frame = Frame(flow.tree, state)
    expand = _LazyExpansion(flow, span, cutoff)
    discarded = interpreter.run(schedule, frame, update, expand=expand, rank=rank, cutoff=cutoff)
    return frame.snapshot(), discarded


class _LazyExpansion:
    """The directions of `Expand` and `Augment`; F is evaluated when it is first needed."""

    def __init__(self, flow: Flow, span: Span, cutoff: float) -> None:
        self._flow, self._span, self._cutoff = flow, span, cutoff
        self._expansion: Expansion | None = None

    def __call__(self, frame: Frame, towards: int, basis: np.ndarray) -> np.ndarray:
        if self._expansion is None:
            increment = self._flow.increment(frame.snapshot(), *self._span)
            self._expansion = Expansion(frame, increment, self._cutoff)
        return self._expansion(frame, towards, basis)


def _unstable(span: Span) -> ConvergenceError:
    return ConvergenceError(
        f"a backward substep blew up in the step of size {abs(span[1] - span[0]):g} from "
        f"t = {span[0]:g}: the equation is too stiff for it. Use a smaller step size dt, or "
        "method=tn.BUG(), which has no backward substep"
    )
