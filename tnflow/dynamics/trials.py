"""Take a step in more than one way, to learn how wrong it is and how earlier errors grow."""

import math
from typing import NamedTuple

from tnflow.dynamics.flows import Flow
from tnflow.dynamics.stepping import Span, take_step
from tnflow.formats.frame import truncation
from tnflow.formats.gauge import Canonical
from tnflow.linalg.scaling import LOG_2, ROUNDING
from tnflow.network.rewrites import Evolve
from tnflow.sweep import schedules
from tnflow.sweep.expansion import expand_all

# Shares of a step's allowance. Expansion aims far below the rest, because what lies outside the
# tangent space grows during the step. Errors of substeps show up in the step error.
_EXPANSION, _SUBSTEPS = 0.02, 0.2
# One step differs from two half steps by 2**order - 1 times the error of the latter; with a margin:
_RICHARDSON = {2: 2.0, 4: 8.0}
# The part of a step, at its end, in which F is sampled once more.
_LAST_MOMENT = 1e-6


class Trial(NamedTuple):
    """A step taken in two halves (`fine`) and as a whole (`coarse`)."""

    span: Span
    order: int
    allowance: float
    fine: Canonical
    coarse: Canonical
    # The relative error that a shorter step would reduce, and the one that wider bonds would.
    step_error: float
    projection_error: float


class Trials:
    """The steps of `Adaptive` under one flow; `noise` is the rounding error of one of them."""

    def __init__(self, flow: Flow, rank: int | None) -> None:
        self._flow, self._rank = flow, rank
        sweep = schedules.splitting(flow.tree)
        self._sweeps = {order: schedules.with_order(sweep, order) for order in _RICHARDSON}
        self._truncation = truncation(flow.tree)
        self._root_edges = math.sqrt(max(1, len(flow.tree) - 1))
        self.noise = 30 * ROUNDING * self._root_edges

    def attempt(self, state: Canonical, span: Span, order: int, allowance: float) -> Trial:
        """Take a step that should have about the relative error `allowance`, and measure it."""
        first, second = _halves(span)
        start, _, missed_first = self._expanded(state, first, allowance)
        coarse = self._swept(start, span, order, allowance)
        halfway = self._swept(start, first, order, allowance)
        halfway, found, missed_second = self._expanded(halfway, second, allowance)
        fine = self._swept(halfway, second, order, allowance)
        difference = self._distance(fine, coarse)
        # What had newly left the tangent space halfway is an error of first order. The whole step
        # lacks the second expansion, so the difference bounds that error too.
        escaped = min(found - missed_second, difference)
        error = escaped + (difference - escaped) / _RICHARDSON[order]
        error += self._unseen(fine, span, allowance)
        return Trial(
            span, order, allowance, fine, coarse, error, (missed_first + missed_second) / 2
        )

    def truncated(self, state: Canonical, tol: float) -> tuple[Canonical, float]:
        """Return the state cut to `tol` and to the limit on the rank, and its relative error."""
        limits = self._rank, tol / self._root_edges
        state, weight = take_step(self._flow, self._truncation, state, (0, 0), 0.0, *limits)
        return state, math.sqrt(weight)

    def follow(
        self, state: Canonical, twin: Canonical | None, trial: Trial
    ) -> tuple[float | None, Canonical]:
        """Take the whole step of `trial` from a twin of its start, `state`.

        Returns the factor by which their distance has changed, or None if they were equal, and the
        twin after the step.
        """
        before = 0.0 if twin is None else self._distance(state, twin)
        if twin is None or before <= self.noise:
            return None, trial.coarse
        twin, _, _ = self._expanded(twin, _halves(trial.span)[0], trial.allowance)
        twin = self._swept(twin, trial.span, trial.order, trial.allowance)
        after, own = self._distance(trial.coarse, twin), trial.projection_error
        # The two steps make different errors of their own, which must not count as growth.
        low, high = math.sqrt(max(0, after**2 - own**2)), math.hypot(after, own)
        return min(max(1.0, low / before), high / before), twin

    def _unseen(self, state: Canonical, span: Span, allowance: float) -> float:
        """Return the error from a change of the equation that no substep has sampled."""
        (begin, end), late = span, 0.0
        if self._flow.may_change_direction:
            # The expansions saw F up to three quarters of the step. Has it turned since?
            moment = (
                math.nextafter(end - _LAST_MOMENT * (end - begin), begin),
                math.nextafter(end, begin),
            )
            share = (moment[1] - moment[0]) / (end - begin)
            if share:
                state, found, missed = self._expanded(state, moment, allowance * share)
                late = (found - missed) / (4 * share)
        return late + self._flow.jump_error(state, begin, end)

    def _expanded(
        self, state: Canonical, span: Span, allowance: float
    ) -> tuple[Canonical, float, float]:
        """Return the wider state, and what lay outside its tangent space before and after."""
        tol = _EXPANSION * allowance / self._root_edges
        wider, report = expand_all(self._flow.like, state, self._flow.increment(state, *span), tol)
        return wider, math.hypot(*report.found.values()), math.hypot(*report.missed.values())

    def _swept(self, state: Canonical, span: Span, order: int, allowance: float) -> Canonical:
        sweep = self._sweeps[order]
        local_tol = _SUBSTEPS * allowance / sum(isinstance(rewrite, Evolve) for rewrite in sweep)
        return take_step(self._flow, sweep, state, span, max(local_tol, ROUNDING))[0]

    def _distance(self, first: Canonical, second: Canonical) -> float:
        """Return the distance, relative to the larger norm."""
        larger = max(first, second, key=Canonical.log_norm)
        if larger.log_norm() == -math.inf:
            return 0.0
        base = larger.exponent
        a, b = (self._flow.tensor(s._replace(exponent=s.exponent - base)) for s in (first, second))
        return math.exp((a - b).log_norm() + base * LOG_2 - larger.log_norm())


def _halves(span: Span) -> tuple[Span, Span]:
    middle = span[0] + 0.5 * (span[1] - span[0])
    return (span[0], middle), (middle, span[1])
