"""Integration to a tolerance: ranks, steps and order are chosen on the way."""

import dataclasses
import math

from tnflow.dynamics.flows import Flow
from tnflow.dynamics.methods import Method, Stepper, step_count, tree_of
from tnflow.dynamics.stepping import Position, Span
from tnflow.dynamics.trials import Trial, Trials
from tnflow.errors import ConvergenceError, warn
from tnflow.formats.base import TreeTensor
from tnflow.formats.frame import truncation
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.network.rewrites import Rewrite
from tnflow.sweep import schedules

# Shares of the error that one step may make, its allowance.
_STEP, _TRUNCATION = 0.5, 0.4
# The part of the tolerance that is handed out by the number of steps and not by their length. It
# pays for the short steps at a start from low rank and at a jump in the equation.
_RESERVE = 0.25
# A step of order 4 pays if it replaces this many of order 2.
_HIGH_ORDER_COST = 6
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

    _sweeps_per_step, _states_held, _environments_held = 3, 10.0, 4.0

    def __init__(self, tol: float, *, rank: int | None = None) -> None:
        self.tol, self.rank = as_tolerance(tol, "tol"), as_rank(rank)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step of order 2, without those that estimate its error."""
        tree = tree_of(state)
        sweep = schedules.with_order(schedules.splitting(tree), 2)
        return [*schedules.expansion(tree), *sweep, *truncation(tree)]

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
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
    # Whether the state has been zero, and the logarithm of a norm that it is bound to reach.
    from_zero: int = 0
    log_scale: float = 0.0


class _Controller:
    def __init__(self, method: Adaptive, flow: Flow, span: Span, dt: float) -> None:
        self._method, self._flow, self._span = method, flow, span
        self._trials, self._duration = Trials(flow, method.rank), abs(span[1] - span[0])
        # A long step could pass over a pulse without sampling it.
        self._dt = dt if flow.autonomous else min(dt, self._duration / 10)

    def start(self) -> Position:
        tol, state = self._method.tol, self._flow.like.canonical
        state, error = self._trials.truncated(state, 0.0) if self._method.rank else (state, 0.0)
        # From a start of low rank, the error of the first step is of an order between 2 and 3.
        control = _Control(size=0.3 * self._duration * tol**0.4, tol=tol, forced=error)
        return Position(self._span[0], state, error=error, control=vars(control))

    def step(self, position: Position, previous: float, target: float) -> Position:
        control = _Control(**position.control)  # type: ignore[arg-type]
        trial, rejected = self._first_accepted(position, control, previous, target)
        share = _TRUNCATION * trial.allowance
        state, cut = self._trials.truncated(trial.fine, share)
        forced = cut if cut > share else 0.0
        control.forced += forced
        control.forced_rate = forced / abs(trial.span[1] - trial.span[0])
        error = trial.step_error + trial.projection_error + cut
        control.savings = max(0.0, control.savings + trial.allowance - error)

        growth, twin = None, None
        if position.twin is not None or not self._flow.preserves_distances():
            growth, twin = self._trials.follow(position.state, position.twin, trial)
            twin, _ = self._trials.truncated(twin, 2 * share)
        if growth is None:  # after a start from zero, early errors fade as the state builds up
            growth = _ratio(position.state.log_norm(), state.log_norm()) if control.from_zero else 1
        estimate = growth * (position.error or 0.0) + error
        after = dataclasses.replace(
            position, t=trial.span[1], state=state, error=estimate, control=vars(control), twin=twin
        )
        return after.counted(rejected_steps=rejected, discarded_weight=cut**2)

    def review(self, position: Position, may_repeat: bool) -> Position | None:
        control, tol, error = position.control, self._method.tol, position.error or 0.0
        if error > tol and control["forced"] > 0.1 * tol:
            cause = f"rank = {self._method.rank} is too low"
        elif error <= 2 * tol:
            return None
        elif control["tol"] < 10 * self._trials.noise * position.stats["steps"]:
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
        floor = max(0.5 * control.forced_rate * size, self._trials.noise)
        return max(control.tol * (by_length + by_number), floor)

    def _first_accepted(
        self, position: Position, control: _Control, previous: float, target: float
    ) -> tuple[Trial, int]:
        """Try ever shorter steps; return the one that is good enough, and how many were not."""
        t, longest, rejected, failure = position.t, min(self._dt, abs(target - previous)), 0, None
        while not rejected or control.size > 1e-13 * max(abs(t), self._duration):
            count = step_count(target - t, min(control.size, self._dt))
            span = t, target if count == 1 else t + (target - t) / count
            size = abs(span[1] - span[0])
            allowance = self._allowance(control, size)
            try:
                trial = self._trials.attempt(position.state, span, control.order, allowance)
                error = trial.step_error * _weight(control, position, trial)
            except ConvergenceError as caught:
                error, failure = math.inf, caught
            # Errors jump when a bond gains a direction. Savings absorb that without a rejection.
            accepted = error <= _STEP * allowance + control.savings / 2
            _adjust(control, size, error / (_STEP * allowance), accepted, longest)
            if accepted:
                return trial, rejected
            rejected += 1
        raise ConvergenceError(
            f"Adaptive cannot meet tol = {self._method.tol:g} at t = {t:g} with any step size; "
            "the solution may blow up there"
        ) from failure


def _weight(control: _Control, position: Position, trial: Trial) -> float:
    """Return how much a relative error counts, which is less while a state builds up from zero.

    Its relative error need not fall with the step then, so the first trial sets the scale.
    """
    level = trial.fine.log_norm()
    if not control.from_zero and position.state.log_norm() == -math.inf and level > -math.inf:
        control.from_zero, control.log_scale = 1, level
    return _ratio(level, control.log_scale) if control.from_zero and level > -math.inf else 1.0


def _ratio(log_part: float, log_whole: float) -> float:
    return math.exp(log_part - log_whole) if log_part < log_whole else 1.0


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
