"""Take a step in more than one way, to learn how wrong it is and how earlier errors grow."""

import math
from typing import NamedTuple

from tnflow.dynamics.flows import Flow, equal_parts
from tnflow.dynamics.galerkin import Settled, crude_step, settled_step
from tnflow.dynamics.stepping import Span, distance, take_step, truncated
from tnflow.formats.base import data_of
from tnflow.formats.gauge import Canonical
from tnflow.linalg.scaling import ROUNDING, norm
from tnflow.network.rewrites import Evolve
from tnflow.sweep import schedules
from tnflow.sweep.expansion import expand_all, widest

# The share of a step's error that its local solvers may make.
_SUBSTEPS = 0.2
# One step differs from two half steps by 2**order - 1 times the error of the latter; with a margin:
_RICHARDSON = {2: 2.5, 4: 10.0}
# The part of a step, at its end, in which a field is sampled once more.
_LAST_MOMENT = 1e-6


class Widened(NamedTuple):
    """A state after an expansion. The rates are what F has outside the tangent space, per time."""

    state: Canonical
    rate_before: float
    rate_after: float


class Trials:
    """The operations of `Adaptive` under one flow; `noise` is the rounding error of one step."""

    def __init__(self, flow: Flow, rank: int | None) -> None:
        self._flow, self._rank = flow, rank
        sweep = schedules.splitting(flow.tree)
        self._sweeps = {order: schedules.with_order(sweep, order) for order in _RICHARDSON}
        self._root_edges = math.sqrt(max(1, len(flow.tree) - 1))
        self.noise = 30 * ROUNDING * self._root_edges

    def widened(self, state: Canonical, span: Span, rate: float) -> Widened:
        """Expand the bonds until the mean of F over `span` leaves them at about `rate`."""
        length = abs(span[1] - span[0])
        if length == 0:  # half of a step between neighbouring floats
            return Widened(state, 0.0, 0.0)
        increment, tol = self._flow.increment(state, *span), rate * length / self._root_edges
        wider, report = expand_all(self._flow.like, state, increment, tol, widest(self._rank))
        found, missed = (math.hypot(*own.values()) for own in (report.found, report.missed))
        return Widened(wider, found / length, missed / length)

    def widened_after(self, state: Canonical, span: Span, rate: float) -> Widened:
        """Like `widened` at the end of a step, which shows what has left the bases during it."""
        begin, end = equal_parts(span, 2)[1]
        if self._flow.may_change_direction:
            moment = math.nextafter(end - _LAST_MOMENT * (end - begin), begin)
            if moment != math.nextafter(end, begin):
                begin, end = moment, math.nextafter(end, begin)
        return self.widened(state, (begin, end), rate)

    def outside_after(self, state: Canonical, span: Span) -> float:
        """Return only the first rate of `widened_after`."""
        return self.widened_after(state, span, math.inf).rate_before

    def swept(self, state: Canonical, spans: list[Span], order: int, allowance: float) -> Canonical:
        """Take one step of `Splitting` over each of `spans`."""
        sweep = self._sweeps[order]
        count = len(spans) * sum(isinstance(rewrite, Evolve) for rewrite in sweep)
        local_tol = max(_SUBSTEPS * allowance / count**0.75, ROUNDING)
        for span in spans:
            state, _ = take_step(self._flow, sweep, state, span, local_tol)
        return state

    def in_passes(self, state: Canonical, span: Span, allowance: float, is_first: bool) -> Settled:
        """Take one step that has no backward part."""
        return settled_step(self._flow, state, span, allowance, self._rank, is_first)

    def crudely(self, state: Canonical, span: Span, tol: float) -> Canonical:
        """Take the first passes of `in_passes`, for a semilinear equation."""
        return crude_step(self._flow, state, span, tol, self._rank)

    def step_error(self, halved: Canonical, whole: Canonical, order: int) -> float:
        """Return the error of two half steps, from their distance to one whole step."""
        return distance(self._flow.like, halved, whole) / _RICHARDSON[order]

    def magnified(self, twin: Canonical, state: Canonical, factor: float, tol: float) -> Canonical:
        """Return ``state + factor * (twin - state)``, to the relative error `tol`."""
        base, other = (self._flow.tensor(own.divided(state)) for own in (state, twin))
        result = data_of((1 - factor) * base + factor * other).rounded(None, tol / 4)
        cores = list(result.cores)
        cores[result.centre] = cores[result.centre] * norm(state.cores[state.centre])
        return Canonical(cores, result.exponent + state.exponent, result.centre)

    def truncated(self, state: Canonical, tol: float) -> tuple[Canonical, float]:
        """Return the state cut to `tol` and to the limit on the rank, and its relative error."""
        return truncated(self._flow.like, state, self._rank, tol)
