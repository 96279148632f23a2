"""Integration to a tolerance: ranks, steps and order are chosen on the way."""

import dataclasses
import math
from typing import NamedTuple

from tnflow.dynamics.flows import Flow
from tnflow.dynamics.methods import Method, Stepper, step_count
from tnflow.dynamics.stepping import Position, take_step
from tnflow.errors import ConvergenceError, warn
from tnflow.formats.base import TreeTensor, require_tree_tensor
from tnflow.formats.gauge import Scaled
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.sweep import schedules
from tnflow.sweep.expansion import expand_all
from tnflow.sweep.rewrites import Evolve, Rewrite

# Shares of the error that one step may make. Expansion aims well below the rest, because what lies
# outside the tangent space grows during the step.
_STEP, _TRUNCATION, _EXPANSION, _SUBSTEPS = 0.5, 0.4, 0.02, 0.2
# The part of the tolerance that is handed out by the number of steps and not by their length. It
# pays for the short steps at a start from low rank and at a jump in the equation.
_RESERVE = 0.25
# One step differs from two half steps by 2**order - 1 times the error of the latter; with a margin:
_RICHARDSON = {2: 2.0, 4: 8.0}
# A step of order 4 pays if it replaces this many of order 2.
_HIGH_ORDER_COST = 6
_ROUNDING = 1e-15
_MAX_REPEATS = 2


class Adaptive(Method):
    """Integration to a tolerance, with ranks and steps chosen by the method.

    Each step expands the bonds in the directions that F(t, Y) has outside the tangent space, takes
    two half steps of `Splitting` (of order 2 or 4), checks them against one whole step, and
    truncates. ``solution.error_estimate`` sums the errors of projection, step and truncation.
    Unless the equation is unitary, a cruder second solution shows how earlier errors grow or
    decay; if they have grown beyond twice `tol` at the end, `evolve` repeats the run more strictly.

    Parameters
    ----------
    tol : float
        The relative error of the state at the last time.
    rank : int, optional
        The largest bond between steps. If it puts `tol` out of reach, there is a warning, and the
        estimate tells what was reached.
    """

    def __init__(self, tol: float, *, rank: int | None = None) -> None:
        self.tol, self.rank = as_tolerance(tol, "tol"), as_rank(rank)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step of order 2, without those that estimate its error."""
        tree = require_tree_tensor(state, "state")._tree
        sweep = schedules.with_order(schedules.splitting(tree), 2)
        return [*schedules.expansion(tree), *sweep, *schedules.truncation(tree)]

    def _stepper(self, flow: Flow, span: tuple[float, float], dt: float) -> Stepper:
        if type(self).schedule is not Adaptive.schedule:
            raise TypeError(
                "Adaptive cannot estimate the error of another schedule; subclass TwoSite"
            )
        return _Controller(self, flow, span, dt)


@dataclasses.dataclass
class _Control:
    """What is carried from step to step."""

    size: float
    tol: float
    order: int = 2
    steps: int = 0
    repeats: int = 0
    # What earlier steps have left of their allowances.
    savings: float = 0.0
    # Order 4 is tried at step `next_trial`, and kept while it beats the size `low_order_size`.
    next_trial: int = 4
    low_order_size: float = 0.0
    # The error beyond the allowance that the limit on the rank has forced: in all, and per time.
    forced: float = 0.0
    forced_rate: float = 0.0


class _Attempt(NamedTuple):
    fine: Scaled
    coarse: Scaled
    order: int
    # The error that a shorter step would reduce, and the one that wider bonds would.
    step_error: float
    projection_error: float


class _Controller:
    def __init__(self, method: Adaptive, flow: Flow, span: tuple[float, float], dt: float) -> None:
        self._method, self._flow, self._span = method, flow, span
        self._duration = abs(span[1] - span[0])
        # A long step could pass over a pulse without sampling it.
        self._dt = dt if flow.autonomous else min(dt, self._duration / 10)
        sweep = schedules.splitting(flow.tree)
        self._sweeps = {order: schedules.with_order(sweep, order) for order in _RICHARDSON}
        self._truncation = schedules.truncation(flow.tree)
        self._root_edges = math.sqrt(max(1, len(flow.tree) - 1))

    def start(self) -> Position:
        # From a start of low rank, the error of the first step is of an order between 2 and 3.
        tol = self._method.tol
        control = _Control(size=0.3 * self._duration * tol**0.4, tol=tol)
        state = self._flow.like._canonical
        state, error = self._truncated(state, 0.0) if self._method.rank else (state, 0.0)
        control.forced = error
        return Position(self._span[0], state, error=error, control=vars(control))

    def step(self, position: Position, previous: float, target: float) -> Position:
        control = _Control(**position.control)  # type: ignore[arg-type]
        longest, rejected = min(self._dt, abs(target - previous)), 0
        while True:
            count = step_count(target - position.t, min(control.size, self._dt))
            span = position.t, target if count == 1 else position.t + (target - position.t) / count
            size = abs(span[1] - span[0])
            allowance = self._allowance(control, size)
            try:
                attempt, failure = (
                    self._attempt(position.state, span, control.order, allowance),
                    None,
                )
                error = attempt.step_error
            except ConvergenceError as caught:
                error, failure = math.inf, caught
            # Errors jump when a bond gains a direction. Savings absorb that without a rejection.
            accepted = error <= _STEP * allowance + control.savings / 2
            _adjust(control, size, error / (_STEP * allowance), accepted, longest)
            if accepted:
                break
            rejected += 1
            if control.size < 1e-13 * max(abs(position.t), self._duration):
                raise ConvergenceError(
                    f"Adaptive cannot meet tol = {self._method.tol:g} at t = {position.t:g} "
                    "with any step size; the solution may blow up there"
                ) from failure

        state, cut = self._truncated(attempt.fine, _TRUNCATION * allowance)
        forced = cut if cut > _TRUNCATION * allowance else 0.0
        control.forced, control.forced_rate = control.forced + forced, forced / size
        growth, twin = self._follow_twin(position, attempt, span, allowance)
        error += attempt.projection_error + cut
        control.savings = max(0.0, control.savings + allowance - error)
        estimate = growth * (position.error or 0.0) + error
        after = dataclasses.replace(
            position, t=span[1], state=state, error=estimate, control=vars(control), twin=twin
        )
        return after.counted(rejected_steps=rejected, discarded_weight=cut**2)

    def review(self, position: Position, may_repeat: bool) -> Position | None:
        control, tol, error = position.control, self._method.tol, position.error or 0.0
        if error > tol and control["forced"] > 0.1 * tol:
            cause = f"rank = {self._method.rank} is too low"
        elif error <= 2 * tol:
            return None
        elif control["tol"] < 1e3 * _ROUNDING * position.stats["steps"]:
            cause = "rounding errors stand in the way"
        elif may_repeat and control["repeats"] < _MAX_REPEATS:
            start = self.start()
            stricter = {
                "tol": control["tol"] * tol / (2 * error),
                "repeats": control["repeats"] + 1,
            }
            return dataclasses.replace(
                start, control=start.control | stricter, stats=position.stats
            )
        else:
            cause = "the equation amplifies earlier errors; ask for a smaller tol"
        warn(f"Adaptive reached an estimated error of {error:.1e}, not tol = {tol:g}: {cause}")
        return None

    def _allowance(self, control: _Control, size: float) -> float:
        """Return the relative error that a step of this size may make."""
        by_length = (1 - _RESERVE) * size / self._duration
        by_number = _RESERVE * 10 / ((control.steps + 10) * (control.steps + 11))
        # There is no use in being much more accurate than the limit on the rank permits.
        floor = max(0.5 * control.forced_rate * size, 30 * _ROUNDING * self._root_edges)
        return max(control.tol * (by_length + by_number), floor)

    def _attempt(
        self, state: Scaled, span: tuple[float, float], order: int, allowance: float
    ) -> _Attempt:
        """Take the step in two halves, and as a whole."""
        begin, end = span
        middle = begin + 0.5 * (end - begin)
        start, _, missed_first = self._expanded(state, (begin, middle), allowance)
        coarse = self._swept(start, span, order, allowance)
        halfway = self._swept(start, (begin, middle), order, allowance)
        halfway, found, missed_second = self._expanded(halfway, (middle, end), allowance)
        fine = self._swept(halfway, (middle, end), order, allowance)
        difference = self._distance(fine, coarse)
        # What had newly left the tangent space halfway is an error of first order. The whole step
        # lacks the second expansion, so the difference bounds that error too.
        escaped = min(found - missed_second, difference)
        step_error = escaped + (difference - escaped) / _RICHARDSON[order]
        step_error += self._flow.jump_error(fine, begin, end)
        return _Attempt(fine, coarse, order, step_error, (missed_first + missed_second) / 2)

    def _follow_twin(
        self, position: Position, attempt: _Attempt, span: tuple[float, float], allowance: float
    ) -> tuple[float, Scaled | None]:
        """Return the factor by which the step has changed earlier errors, and the new twin."""
        if position.twin is None and self._flow.preserves_distances():
            return 1.0, None
        growth, twin = 1.0, attempt.coarse
        before = 0.0 if position.twin is None else self._distance(position.state, position.twin)
        if position.twin is not None and before > 30 * _ROUNDING * self._root_edges:
            half = span[0], span[0] + 0.5 * (span[1] - span[0])
            twin = self._swept(
                self._expanded(position.twin, half, allowance)[0], span, attempt.order, allowance
            )
            after, noise = self._distance(attempt.coarse, twin), attempt.projection_error
            # The two steps make different errors of their own, which must not count as growth.
            low, high = math.sqrt(max(0, after**2 - noise**2)), math.hypot(after, noise)
            growth = min(max(1.0, low / before), high / before)
        return growth, self._truncated(twin, 2 * _TRUNCATION * allowance)[0]

    def _expanded(
        self, state: Scaled, span: tuple[float, float], allowance: float
    ) -> tuple[Scaled, float, float]:
        """Return the wider state, and what lay outside its tangent space before and after."""
        tol = _EXPANSION * allowance / self._root_edges
        wider, report = expand_all(self._flow.tree, state, self._flow.increment(state, *span), tol)
        return wider, math.hypot(*report.found.values()), math.hypot(*report.missed.values())

    def _swept(
        self, state: Scaled, span: tuple[float, float], order: int, allowance: float
    ) -> Scaled:
        sweep = self._sweeps[order]
        local_tol = _SUBSTEPS * allowance / sum(isinstance(rewrite, Evolve) for rewrite in sweep)
        return take_step(self._flow, sweep, state, span, max(local_tol, _ROUNDING))[0]

    def _truncated(self, state: Scaled, tol: float) -> tuple[Scaled, float]:
        limits = self._method.rank, tol / self._root_edges
        state, weight = take_step(self._flow, self._truncation, state, self._span, 0.0, *limits)
        return state, math.sqrt(weight)

    def _distance(self, reference: Scaled, other: Scaled) -> float:
        """Return the distance, relative to the larger norm."""
        scale = max(reference.log_norm(), other.log_norm())
        if scale == -math.inf:
            return 0.0
        base = max(reference.exponent, other.exponent)
        a, b = (
            self._flow.tensor(s._replace(exponent=s.exponent - base)) for s in (reference, other)
        )
        return math.exp((a - b).log_norm() + base * math.log(2) - scale)


def _adjust(control: _Control, size: float, excess: float, accepted: bool, longest: float) -> None:
    """Choose the next size and order, from the error of a step in units of its allowance."""
    factor = 0.9 * excess ** (-1 / (control.order + 1)) if excess else math.inf
    factor = min(max(factor, 0.5), 2.5) if accepted else min(max(factor, 0.1), 0.7)
    # A step that was shortened to meet an output time says nothing against longer ones.
    control.size = max(size * factor, control.size if factor > 1 else 0)
    control.steps += accepted
    if control.order == 4 and control.size < 0.8 * _HIGH_ORDER_COST * control.low_order_size:
        control.order, control.size = 2, min(control.low_order_size, control.size)
        control.next_trial = 2 * control.steps + 4
    elif (
        control.order == 2
        and accepted
        and factor < 1.3
        and control.steps >= control.next_trial
        and _HIGH_ORDER_COST * control.size <= longest
    ):
        control.order, control.low_order_size = 4, control.size
        control.size *= _HIGH_ORDER_COST
