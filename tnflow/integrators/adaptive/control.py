"""What `Adaptive` carries from step to step: its budget of errors, and its next step.

There are two kinds of error. That of the *step* lies in the tangent space and falls with the step
size. That of the *projection* is normal to it and falls with the ranks. Each kind is summed over
the steps, and the two sums are added in squares. What is left of the tolerance is shared out anew
before each step, so savings are spent and overruns are made up for.
"""

import dataclasses
import math
from typing import NamedTuple

from tnflow.local.control import step_factor

# The parts of the tolerance for the two sums. Rank is dearer than steps.
_SHARES = 0.6, 0.75
# The part of the projection budget that is held back for late steps. Ranks grow as a rule, so
# accuracy is cheap early and dear late; see `rules.py late`.
_LATE = 0.8
# The part of what is left that goes by the number of steps and not by their length. It pays for the
# short steps out of a product state; see `rules.py reserve`.
_RESERVE = 0.25
# However much has been spent, a step gets this part of an even share, or the run would stall.
_LEAST = 0.1
# A step may make this multiple of its local tolerance if the budget can bear it, and is then not
# rejected; see `rules.py overrun`.
_OVERRUN = 2.5
# The bounds on `Control.fineness`, at the lower of which only a shorter step cuts the projection
# error; see `rules.py fineness`.
_FINEST, _COARSEST = 0.04, 2.0
# What a step of order 4 and a stiff step cost, in steps of order 2. A first stiff step is so many
# times as long as the last, since its cost hardly depends on its length.
_HIGH_ORDER_COST, _STIFF_COST, _HEAD_START = 5, 2.5, 8
# A step is stiff if its fastest mode decays by exp(-_STIFF). Stiff steps need room for so many of
# those before the next output time; less if the equation only damps, see `rules.py damping`.
_STIFF, _MANY_STEPS, _SOONER = 4, 64, 8
# An equation counts as unstable while errors have grown by more than this factor.
_MARKED_GAIN = 2.0
# The rest of an unstable run may add this part of its estimate, up to an estimate of _LOST.
_AMPLIFIED_SHARE, _LOST = 0.5, 0.1


class Errors(NamedTuple):
    """One relative error of each kind."""

    step: float
    projection: float


@dataclasses.dataclass
class Control:
    """The numbers of a run. A checkpoint stores them by name."""

    tol: float
    # The next step: its size, its order, and whether it is made of basis updates.
    size: float
    order: int = 2
    stiff: int = 0
    # The steps so far, and the times that the whole run has been repeated.
    steps: int = 0
    repeats: int = 0
    # The direction of (step error, projection error); the length is the estimate of the run.
    angle: float = math.pi / 2
    # An expansion leaves this multiple of the allowed rate outside, since that grows in a step.
    fineness: float = 0.1
    # The rate that the last expansion has left, if its directions are still in the state; else -1.
    outside: float = -1.0
    # A dearer kind of step is tried from step `next_trial` on, and kept while it beats this size.
    next_trial: int = 0
    low_order_size: float = 0.0
    # The last known rate at which modes grow apart.
    fastest: float = 0.0
    # The error that the limit on the rank has forced, in all and per time; and that of rounding.
    forced: float = 0.0
    forced_rate: float = 0.0
    rounding: float = 0.0
    # Whether the state has been zero, and the logarithm of a norm that it is bound to reach.
    from_zero: int = 0
    log_scale: float = 0.0
    # The largest factor by which the errors of any earlier step have grown until now.
    gain: float = 1.0
    # No local solver may be less accurate than this, whatever the tolerance of the step allows.
    resolution: float = 1.0

    @property
    def amplifies(self) -> bool:
        """Whether earlier errors have grown markedly."""
        return self.gain > _MARKED_GAIN

    def spent(self, estimate: float) -> Errors:
        """Return the two sums behind the estimate of the run."""
        return Errors(estimate * math.cos(self.angle), estimate * math.sin(self.angle))

    def left(self, estimate: float) -> Errors:
        """Return what is left of the budget."""
        pairs = zip(_SHARES, self.spent(estimate))
        return Errors(*(max(share * self.tol - spent, 0.0) for share, spent in pairs))

    def local_tolerance(
        self, estimate: float, size: float, remaining: float, duration: float, floor: float
    ) -> Errors:
        """Return the errors that a step may make, with the time `remaining` from its start."""
        by_number = _RESERVE * 10 / ((self.steps + 10) * (self.steps + 11))  # adds up to _RESERVE
        done = 1 - remaining / duration
        later = min(done + size / duration, 1.0)
        late = (_due(later) - _due(done)) / (1 - _due(done)) if _due(done) < 1 else 1.0
        shares = (min(share + by_number, 1.0) for share in (size / remaining, late))
        floor = max(floor, _LEAST * self.tol * (size / duration + by_number))
        # There is no use in being much more accurate than the limit on the rank permits.
        floor = max(floor, self.forced_rate * size / 2)
        # Nor than what has become of earlier errors. So a repeated run is strict only before they
        # grow, and one that is lost soon reaches its end.
        if self.amplifies:
            floor = max(floor, _AMPLIFIED_SHARE * min(estimate, _LOST) * size / duration)
        return Errors(
            *(max(share * left, floor) for share, left in zip(shares, self.left(estimate)))
        )

    def accepts(self, errors: Errors, allowed: Errors, estimate: float) -> bool:
        """Tell whether a step with these errors is good enough."""
        return all(
            error <= max(limit, min(_OVERRUN * limit, (limit + left) / 2))
            for error, limit, left in zip(errors, allowed, self.left(estimate))
        )

    def resize(self, size: float, excess: Errors, power: float, accepted: bool) -> bool:
        """Choose the next fineness and size, from errors in units of their local tolerances.

        The step error goes as ``size**power``. Returns whether it is what limits the step.
        """
        self.fineness *= step_factor(excess.projection, 1.25)
        self.fineness = min(max(self.fineness, _FINEST), _COARSEST)
        # The step may grow by as much as a finer expansion could make up for.
        by_projection = step_factor(excess.projection * math.sqrt(_FINEST / self.fineness), 2)
        by_step = step_factor(excess.step, power)
        factor = min(by_step, by_projection, math.inf if accepted else 0.7)
        # A step that was shortened to meet an output time says nothing against longer ones.
        self.size = max(size * factor, self.size if factor > 1 else 0)
        self.steps += accepted
        return accepted and by_step < 1.3 and by_projection > 2

    def note_decay(self, fastest: float, size: float) -> None:
        """Take in the rate that a step has met, which is 0 if the step was too short to tell."""
        self.fastest = fastest or min(self.fastest, _STIFF / size)

    def choose_kind(self, longest: float, is_limited: bool, is_unstable: bool, damps: bool) -> None:
        """Change the kind of step if another should get further for its cost.

        No step can be longer than `longest`. The last one `is_limited` by its step error, or it
        `is_unstable`. An equation that only `damps` gains from stiff steps before it needs them.
        """
        reach = min(self.size, longest)
        is_slow = is_limited and longest > _HIGH_ORDER_COST * self.size
        is_stiff = is_unstable or self.fastest * reach > _STIFF
        is_stiff = is_stiff or (damps and (is_slow or bool(self.stiff)))
        has_room = self.fastest * longest > _STIFF * _MANY_STEPS / (_SOONER if damps else 1)
        may_try = self.steps >= self.next_trial
        if self.stiff:
            if not (is_stiff and has_room and self._beats_low_order(reach, _STIFF_COST)):
                self._fall_back(reach)
        elif may_try and is_stiff and has_room:
            cost = _HIGH_ORDER_COST if self.order == 4 else 1
            self.low_order_size = min(self.size / cost, _STIFF / self.fastest)
            self.order, self.stiff, self.size = 2, 1, _HEAD_START * self.size
        elif self.order == 4:
            if is_unstable or not self._beats_low_order(reach, _HIGH_ORDER_COST):
                self._fall_back(reach)
        elif may_try and is_slow:
            self.low_order_size = self.size
            self.order, self.size = 4, _HIGH_ORDER_COST * self.size

    def _beats_low_order(self, reach: float, cost: float) -> bool:
        """Tell whether a step of this `cost` gets at least nearly as far as those of order 2."""
        return reach >= 0.8 * cost * self.low_order_size

    def _fall_back(self, reach: float) -> None:
        """Return to order 2, until the run has twice as many steps."""
        self.order, self.stiff, self.size = 2, 0, min(self.low_order_size or reach, reach)
        self.next_trial = 2 * self.steps + 4


def _due(done: float) -> float:
    """Return the part of the projection budget for the first part `done` of a run."""
    return (1 - _LATE) * done + _LATE * done**3
