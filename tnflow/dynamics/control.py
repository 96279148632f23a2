"""What `Adaptive` carries from step to step: its budget of errors, and its next size and order.

There are two kinds of error. That of the *step* lies in the tangent space and falls with the step
size. That of the *projection* is normal to it and falls with the ranks. Each kind is summed over
the steps, and the two sums are added in squares. What is left of the tolerance is handed out anew
before each step, so savings are spent and overruns are made up for.
"""

import dataclasses
import math
from typing import NamedTuple

from tnflow.dynamics.galerkin import BASES

# The parts of the tolerance for the step error and for both. The projection error gets what the
# former leaves, and so the most, since rank is dearer than steps.
_STEP_SHARE, _WHOLE = 0.6, 0.97
# The part of the projection budget that is handed out as the square of the time. Ranks grow as a
# rule, so that accuracy is cheap early and dear late.
_LATE = 0.8
# The part of what is left that goes by the number of steps and not by their length. It pays for the
# short steps at a start from low rank.
_RESERVE = 0.25
# The part that goes to where functions of t change. It pays for the short steps within a pulse.
_PULSES = 0.5
# However much has been spent, a step gets this part of an even share of the budget.
_LEAST = 0.1
# A step is accepted at up to this multiple of its allowance, if the budget can bear that.
_OVERRUN = 2.5
# The bounds on `Control.fineness`. At the lower one, only a shorter step cuts the projection error.
_FINEST, _COARSEST = 0.04, 2.0
# A step of order 4 pays if it replaces this many of order 2.
_HIGH_ORDER_COST = 5
# While the error constant changes by less than this factor, it is measured in ever fewer steps.
_STEADY, _MOST_SKIPPED = 1.4, 4
# Passes take over at once if the fastest mode decays by exp(-_STIFF) in a step, and by exp(-_LONG)
# before the next output time. They are tried if it is a tenth of that, and sweeps need so many
# steps. They are kept while they are stiff, and their steps so many times as long as the sweeps'.
_STIFF, _LONG, _MANY_SWEEPS, _PASSES_COST = 4, 300, 12, 2.5
# Their first step is so many times as long, since its cost hardly depends on its length.
_HEAD_START = 8
# The number of passes at which a step is the cheapest per time.
_BEST_PASSES = 5


class Errors(NamedTuple):
    """One relative error of each kind."""

    step: float
    projection: float


@dataclasses.dataclass
class Control:
    """The numbers of a run. A checkpoint stores them by name."""

    size: float
    tol: float
    order: int = 2
    steps: int = 0
    repeats: int = 0
    # The direction of (step error, projection error); the length is the estimate of the run.
    angle: float = math.pi / 4
    # The expansions leave this multiple of the allowed rate outside, since that grows in a step.
    fineness: float = 0.3
    # The rate that the last expansion has left, if its directions are still in the state; else -1.
    outside: float = -1.0
    # The last measured step error, its size, the steps to take on trust, and how many are left.
    measured: float = 0.0
    measured_size: float = 0.0
    trusted: int = 0
    unchecked: int = 0
    # Order 4 is tried at step `next_trial`, and kept while it beats the size `low_order_size`.
    # Once it is given up, it is tried sooner if order 2 falls well below the size that it matched.
    next_trial: int = 4
    low_order_size: float = 0.0
    # Below the size of the last step that has failed; 0 if none has.
    ceiling: float = 0.0
    # The error beyond the allowance that the limit on the rank has forced: in all, and per time.
    forced: float = 0.0
    forced_rate: float = 0.0
    # Whether the state has been zero, and the logarithm of a norm that it is bound to reach.
    from_zero: int = 0
    log_scale: float = 0.0
    # Whether steps are made of passes, the first step at which they may be again, and the error
    # beyond the allowance that rounding has forced on them.
    in_passes: int = 0
    next_passes: int = 0
    rounding: float = 0.0
    # The last known rate at which modes grow apart, and the step that sweeps could take.
    fastest: float = 0.0
    sweep_size: float = 0.0
    # The part of their error that the bases of passes may miss.
    share: float = BASES

    def spent(self, estimate: float) -> Errors:
        """Return the two sums behind the estimate of the run."""
        return Errors(estimate * math.cos(self.angle), estimate * math.sin(self.angle))

    def left(self, estimate: float, done: float) -> Errors:
        """Return what is left of the budget when the fraction `done` of the run is over."""
        step, projection = self.spent(estimate / self.tol)
        step_left = max(min(_STEP_SHARE - step, 2 * _STEP_SHARE * (1 - done)), 0.0)
        most = math.sqrt(max(_WHOLE**2 - (step + step_left) ** 2, 0.0))
        return Errors(step_left * self.tol, max(most - projection, 0.0) * self.tol)

    def allowance(
        self,
        estimate: float,
        size: float,
        remaining: float,
        duration: float,
        activity: float,
        floor: float,
    ) -> Errors:
        """Return the errors that a step may make, with the time `remaining` from its start.

        `activity` is the part of all change in functions of t that happens in this step.
        """
        by_number = _RESERVE * 10 / ((self.steps + 10) * (self.steps + 11))
        done, part = 1 - remaining / duration, min(size / remaining, 1.0)
        later = done + part * (1 - done)
        evenly, late = 1 - _LATE, _LATE * (1 + done + done**2)
        weighted = part * (evenly + _LATE * (later**2 + later * done + done**2)) / (evenly + late)
        for_pulses = _PULSES * max(activity - size / duration, 0.0)
        shares = (min(1.0, own + by_number + for_pulses) for own in (part, weighted))
        floor = max(floor, _LEAST * self.tol * (size / duration + by_number))
        # There is no use in being much more accurate than the limit on the rank permits.
        floor = max(floor, 0.5 * self.forced_rate * size)
        left = self.left(estimate, done)
        return Errors(*(max(share * own, floor) for share, own in zip(shares, left)))

    def accepts(self, errors: Errors, allowed: Errors, estimate: float, done: float) -> bool:
        """Tell whether a step with these errors is good enough."""
        return all(
            error <= max(own, min(_OVERRUN * own, (own + left) / 2))
            for error, own, left in zip(errors, allowed, self.left(estimate, done))
        )

    def predicted(self, size: float) -> float:
        """Return the step error that the last measurement implies, with room for its drift."""
        power = self.order + 1 if size > self.measured_size else self.order
        return math.sqrt(_STEADY) * self.measured * (size / self.measured_size) ** power

    def may_skip(self, size: float) -> bool:
        """Tell whether a step of this size can be taken without measuring its error."""
        return self.unchecked > 0 and size <= _STEADY * self.measured_size

    def note(self, error: float, size: float, allowed: float) -> None:
        """Take in a measured step error, and decide when to measure again."""
        expected = self.predicted(size) / math.sqrt(_STEADY) if self.measured_size else math.inf
        is_steady = expected / _STEADY <= error <= expected * _STEADY
        is_negligible = max(error, expected) < allowed / 20
        self.trusted = min(self.trusted + 1, _MOST_SKIPPED) if is_steady or is_negligible else 0
        self.measured, self.measured_size, self.unchecked = error, size, self.trusted

    def adjust(self, size: float, excess: Errors, accepted: bool, longest: float) -> None:
        """Choose the next fineness, size and order, from errors in units of their allowances.

        No step can be longer than `longest`.
        """
        by_step = 0.95 * excess.step ** (-1 / (self.order + 0.5)) if excess.step else math.inf
        wanted = self.fineness * min(max(0.9 / (excess.projection or 1e-9), 0.2), 4) ** 0.8
        self.fineness = min(max(wanted, _FINEST), _COARSEST)
        # The step may grow by as much as a finer expansion could make up for.
        room = math.sqrt(self.fineness / _FINEST) / (excess.projection or 1e-9)
        factor = min(by_step, 0.95 * math.sqrt(room))
        factor = (
            min(max(factor, 0.5), 3 if max(excess) > 1e-3 else 10)
            if accepted
            else min(max(factor, 0.1), 0.9 if excess.step < 1 else 0.7)
        )
        # A step that was shortened to meet an output time says nothing against longer ones.
        self.size = max(size * factor, self.size if factor > 1 else 0)
        if self.ceiling:
            self.ceiling *= 1.03
            self.size, longest = min(self.size, self.ceiling), min(longest, self.ceiling)
        self.steps += accepted
        if (
            self.order == 4
            and min(self.size, longest) < 0.8 * _HIGH_ORDER_COST * self.low_order_size
        ):
            even = min(self.size, longest) / _HIGH_ORDER_COST
            self._change_order(2, min(self.low_order_size, self.size))
            self.low_order_size = even
            self.next_trial = 2 * self.steps + 4
        elif (
            self.order == 2
            and accepted
            and by_step < 1.3
            and room > _HIGH_ORDER_COST
            and (self.steps >= self.next_trial or self.size < 0.6 * self.low_order_size)
            # Longer steps need larger ranks, unless there is hardly any projection error.
            and _HIGH_ORDER_COST * self.size * (1 if room > 50 else 8) <= longest
        ):
            self.low_order_size = self.size
            self._change_order(4, _HIGH_ORDER_COST * self.size)
            self.fineness = max(self.fineness / _HIGH_ORDER_COST, _FINEST)

    def adjust_passes(
        self, size: float, excess: float, passes: int, contraction: float, accepted: bool
    ) -> None:
        """Choose the next size after so many `passes`, whose error was `excess` allowances."""
        at_best = max(excess, 1e-9) * min(max(contraction, 0.02), 0.7) ** (_BEST_PASSES - passes)
        factor = 0.9 * at_best ** (-1 / _BEST_PASSES)
        factor = min(max(factor, 0.7), 4) if accepted else min(max(factor, 0.2), 0.6)
        self.size = max(size * factor, self.size if factor > 1 else 0)
        self.steps += accepted

    def notice_stiffness(self, fastest: float, size: float, longest: float, failed: bool) -> None:
        """Change to passes or back, after a step whose modes grew apart at the rate `fastest`."""
        if self.in_passes:
            reach = min(self.size, longest)
            if reach < _PASSES_COST * self.sweep_size or fastest * reach < _STIFF:
                self.in_passes, self.next_passes, self.fastest = 0, 2 * self.steps + 4, fastest
                self._change_order(2, min(self.sweep_size, size))
            return
        self.fastest = fastest or self.fastest  # short steps do not measure it
        horizon = self.fastest * longest
        is_limited = horizon > _LONG and (failed or fastest * size > _STIFF)
        is_slow = horizon > _LONG / 10 and longest > _MANY_SWEEPS * self.size and self.steps > 3
        is_due = self.steps >= self.next_passes or (is_limited and horizon > 100 * _LONG)
        if is_due and (is_limited or is_slow):
            self.in_passes, self.ceiling, self.outside = 1, 0.0, -1.0
            cost = _HIGH_ORDER_COST if self.order == 4 else 1
            self.sweep_size = min(self.size / cost, _STIFF / self.fastest)
            self._change_order(2, _HEAD_START * max(self.size, size))

    def failed(self, size: float) -> None:
        """Shorten a step that a local solver has given up on, and stay below it for a while."""
        self.size, self.ceiling, self.unchecked = size / 3, 0.7 * size, 0
        if self.order == 4:
            self._change_order(2, self.size)
            self.next_trial, self.low_order_size = 2 * self.steps + 4, 0.0

    def _change_order(self, order: int, size: float) -> None:
        self.order, self.size = order, size
        self.measured_size, self.trusted, self.unchecked = 0.0, 0, 0
