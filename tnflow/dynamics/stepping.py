"""One step of a schedule under a flow, and the record of where a run stands."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.dynamics.flows import Flow
from tnflow.errors import ConvergenceError
from tnflow.formats.frame import Frame
from tnflow.formats.gauge import Canonical
from tnflow.linalg.cores import Matrix, values
from tnflow.network.rewrites import Rewrite
from tnflow.sweep import interpreter
from tnflow.sweep.expansion import Expansion

Span = tuple[float, float]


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
    twin : Canonical or None
        A cruder solution, on which an adaptive method watches how errors grow.
    """

    t: float
    state: Canonical
    log_factor: float = 0.0
    error: float | None = None
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    control: dict[str, float] = dataclasses.field(default_factory=dict)
    twin: Canonical | None = None

    def counted(self, **amounts: float) -> "Position":
        """Return the position with `amounts` added to its statistics."""
        added = {name: self.stats.get(name, 0) + amount for name, amount in amounts.items()}
        return dataclasses.replace(self, stats=self.stats | added)


def take_step(
    flow: Flow,
    schedule: Sequence[Rewrite],
    state: Canonical,
    span: Span,
    local_tol: float,
    rank: int | None = None,
    cutoff: float = 0.0,
) -> tuple[Canonical, float]:
    """Run `schedule` over the times `span`; return the state and the discarded weight."""
    begin, end = span

    def clock(fraction: float) -> float:
        return end if fraction == 1 else begin + fraction * (end - begin)

    def update(frame: Frame, start: float, stop: float) -> None:
        t0, t1 = clock(start), clock(stop)
        if start < stop:
            flow.substep(frame, t0, t1, local_tol)
            return
        try:
            flow.backward_substep(frame, t0, t1, local_tol)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"a backward substep is unstable in the step of size {abs(end - begin):g} from "
                f"t = {begin:g}: the equation is too stiff for it. Use a smaller step size dt, or "
                "method=tn.BUG(), which has no backward substep"
            ) from error

    frame = flow.like.frame(state)
    expand = _LazyExpansion(flow, span, cutoff)
    discarded = interpreter.run(schedule, frame, update, expand=expand, rank=rank, cutoff=cutoff)
    if not np.isfinite(values(frame.centre)).all():
        raise ConvergenceError(f"the state overflowed in the step from t = {begin:g} to {end:g}")
    return frame.snapshot(), discarded


class _LazyExpansion:
    """The directions of `Expand` and `Augment`; F is evaluated when it is first needed."""

    def __init__(self, flow: Flow, span: Span, cutoff: float) -> None:
        self._flow, self._span, self._cutoff = flow, span, cutoff
        self._expansion: Expansion | None = None

    def __call__(self, frame: Frame, towards: int, basis: Matrix) -> Matrix:
        if self._expansion is None:
            increment = self._flow.increment(frame.snapshot(), *self._span)
            self._expansion = Expansion(frame, increment, self._cutoff)
        return self._expansion(frame, towards, basis)
