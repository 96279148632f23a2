"""The steps of `Adaptive`: try a step, accept it or not, and add its errors to the estimate."""

import dataclasses
import functools
import math
from collections.abc import Sequence

from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.equations.flows import Flow, Kind, Span
from tnflow.errors import ConvergenceError, warn
from tnflow.integrators.adaptive import companion
from tnflow.integrators.adaptive.control import Control, Errors
from tnflow.integrators.adaptive.trials import SplittingTrials, StiffTrials, Trial
from tnflow.integrators.controlled_steps import SHORTEST, ControlledSteps
from tnflow.integrators.position import (
    DEFAULT_TOL,
    Change,
    Position,
    distance,
    end_of_step,
    jittered,
    truncated,
)
from tnflow.integrators.spare import cheap_ranks
from tnflow.integrators.step import UnstableStep
from tnflow.network.rewrites import Rewrite
from tnflow.tensors.canonical.gauge import LARGEST_LOG, Canonical, capped_exp, share_of_bond

# The share of a step's error that may go unseen in functions of t.
_UNSEEN = 0.05
# While a state is below this part of what a source has yet to add, its errors count less.
_SWAMPED = 1e-2
# A run that ends above its tolerance is repeated so often at most, aiming at this part of it.
_MOST_REPEATS, _REPEAT_AIM = 2, 0.25
# The accuracy of the local solvers while a run has made no error.
_FINEST_RESOLUTION = 1e-12


class Controller(ControlledSteps):
    """The `Stepper` of `Adaptive`, with the schedules of its `plain` and its `stiff` steps."""

    _control = Control

    def __init__(
        self,
        plain: Sequence[Rewrite],
        stiff: Sequence[Rewrite],
        tol: float,
        rank: int | None,
        flow: Flow,
        span: Span,
        dt: float,
    ) -> None:
        super().__init__(flow, span)
        self._tol, self._rank = tol, rank
        may_amplify = flow.kind is not Kind.CURVE and not flow.preserves_distances()
        self._least = [min(n, rank or n) for n in cheap_ranks(flow.like)] if may_amplify else None
        setting = flow, rank, span, self._least
        self._trials = SplittingTrials(plain, *setting), StiffTrials(stiff, *setting)
        # The rounding error of one step.
        self._noise = 30 * ROUNDING / share_of_bond(flow.tree, 1.0)
        # Its typical size, which counts in the estimate where the equation may amplify it.
        self._rounding = self._noise / 10 if self._least else 0.0
        # A curve is not scanned for pulses, and a field only on one state.
        is_scanned = flow.kind in (Kind.OPERATORS, Kind.SOURCE)
        self._dt = dt if is_scanned else min(dt, self._duration / 10)

    def start(self) -> Position:
        """Return the position at the first time."""
        tol, rank, like = self._tol, self._rank, self._flow.like
        state, error = truncated(like, like.canonical, rank, 0.0) if rank else (like.canonical, 0.0)
        # From a start of low rank, the error of the first step is of an order between 2 and 3.
        size = 0.3 * self._duration * tol**0.4
        control = Control(tol, size, stiff=int(self._flow.is_semilinear), forced=error)
        return Position(self._span[0], state, error=error, control=vars(control))

    def kicked(self, position: Position, kick: Change) -> Position:
        """Return the position from which to go on after a sudden change of the state."""
        control = Control(**position.control)  # type: ignore[arg-type]
        state, cut = kick(position.state, self._rank, self._noise)
        cruder = position.companion and kick(position.companion, self._rank, self._noise)[0]
        # A kick that shrinks the state, as a projector does, need not shrink its error.
        growth = 1 / (_ratio(state.log_norm(), position.state.log_norm()) or 1)
        like, old = self._flow.like, position.companion
        if old and cruder and (apart := distance(like, position.state, old)) > self._noise:
            growth = max(distance(like, state, cruder) / apart, 1.0)
        control.outside, control.forced = -1.0, control.forced + cut
        error = growth * (position.error or 0.0) + cut
        after = dataclasses.replace(
            position, state=state, companion=cruder, error=error, control=vars(control)
        )
        return after.counted(discarded_weight=cut**2)

    def review(self, position: Position) -> Position | None:
        """Judge the run up to an output time; return a position from which to do it again."""
        control, tol, error = position.control, self._tol, position.error or 0.0
        is_last = position.t == self._span[1]
        if is_last and (fault := self._flow.left_sector(position.state, tol)):
            raise ConvergenceError(f"Adaptive cannot vouch for its result: {fault}")
        if (error if is_last else self._spent(position, Control(**control))) <= tol:  # type: ignore[arg-type]
            return None
        is_limited = control["forced"] > 0.1 * tol
        if is_limited:
            cause = f"rank = {self._rank} is too low; raise it"
        elif control["gain"] > 10 and control["gain"] * self._rounding > tol:
            cause = (
                f"the equation amplifies even rounding errors, by {control['gain']:.0e}; ask for "
                "a shorter run, or start with a larger perturbation"
            )
        elif control["tol"] < 10 * max(self._noise * position.stats["steps"], control["rounding"]):
            cause = "rounding errors stand in the way; ask for a larger tol, or a shorter run"
        elif control["repeats"] < _MOST_REPEATS:
            start, factor = self.start(), max(_REPEAT_AIM * tol / error, 1e-4)
            # Errors that have grown may have been far within their tolerance when they were made.
            aim = min(control["tol"] * factor, _REPEAT_AIM * tol / control["gain"])
            stricter = {"tol": aim, "repeats": control["repeats"] + 1}
            return dataclasses.replace(
                start, control=start.control | stricter, stats=position.stats
            )
        else:
            cause = "the equation amplifies earlier errors; ask for a smaller tol"
        message = f"Adaptive reached an estimated error of {error:.1e}, not tol = {tol:g}: {cause}"
        if error > DEFAULT_TOL and not is_limited:
            raise ConvergenceError(message)
        if is_last:
            warn(message)
        return None

    def _attempt(
        self, position: Position, control: Control, previous: float, target: float
    ) -> Position | None:
        span, unseen = self._next_span(position, control, target)
        size, after, is_limited, is_unstable = abs(span[1] - span[0]), None, False, False
        try:
            after, is_limited = self._judged(position, control, span, unseen)
        except ConvergenceError as error:
            control.size, is_unstable = size / 3, isinstance(error, UnstableStep)
            raise
        finally:
            control.outside = control.outside if after else -1.0
            if not self._flow.is_semilinear:
                longest = min(self._dt, abs(target - previous), abs(self._span[1] - position.t))
                control.note_decay(self._flow.fastest, size)
                control.choose_kind(longest, is_limited, is_unstable, self._flow.only_damps)
        return after

    def _judged(
        self, position: Position, control: Control, span: Span, unseen: float
    ) -> tuple[Position | None, bool]:
        """Try a step and size the next.

        Returns its end if it is accepted, and whether its step error is what limits it.
        """
        size = abs(span[1] - span[0])
        allowed = self._local_tolerance(position, control, size)
        if self._least:
            control.resolution = self._resolution(position, span, allowed)
        trial = self._trials[control.stiff].attempt(position.state, control, span, allowed)
        trial = trial._replace(errors=trial.errors._replace(step=trial.errors.step + unseen))
        weight = self._weight(position, control, trial)
        avoidable = Errors(
            weight * (trial.errors.step - trial.rounding),
            weight * (trial.errors.projection - trial.forced),
        )
        after = None
        if control.accepts(avoidable, allowed, self._spent(position, control)):
            after = self._after(position, control, trial, allowed)
        excess = Errors(
            weight * (trial.predicted + unseen) / allowed.step,
            avoidable.projection / allowed.projection,
        )
        return after, control.resize(size, excess, trial.power, after is not None)

    def _resolution(self, position: Position, span: Span, allowed: Errors) -> float:
        """Return what the local solvers may get wrong where errors can grow.

        A solver leaves a component below its tolerance as it is, in the companion too. So that
        tolerance must not exceed the errors that are being followed.
        """
        flow, resolution = self._flow, max(position.error or 0.0, _FINEST_RESOLUTION)
        if flow.kind is not Kind.FIELD or resolution >= allowed.step:
            return resolution
        # Runge-Kutta pays dearly for digits. It carries all along if it resolves the step's motion.
        frame = flow.like.frame(position.state)
        length = norm(frame.centre)
        motion = norm(flow.increment(position.state, *span).given.at_centre(frame))
        return max(resolution, allowed.step * (motion / length if motion < length else 1.0))

    def _next_span(self, position: Position, control: Control, target: float) -> tuple[Span, float]:
        """Return the next step, and the error that it may make unseen in functions of t."""

        def tolerance(size: float) -> float:
            return _UNSEEN * self._local_tolerance(position, control, size).step

        t, trials = position.t, self._trials[control.stiff]
        longest = trials.longest(
            position.state, (t, end_of_step(t, target, min(control.size, self._dt)))
        )
        control.size = min(control.size, max(longest, 100 * SHORTEST * max(abs(t), self._duration)))
        level = max(position.state.log_norm(), self._log_scale(control, t), -LARGEST_LOG)
        return self._resolved(t, target, min(control.size, self._dt), tolerance, capped_exp(level))

    def _after(
        self, position: Position, control: Control, trial: Trial, allowed: Errors
    ) -> Position:
        """Return the position after an accepted step, with its errors added to the estimate."""
        growth, cruder = self._growth(position, control, trial, allowed)
        # An error as large as the state is no small perturbation, so it need not decay like one.
        growth = max(growth, 1.0) if self._spent(position, control) >= 1 else growth
        step, projection = control.spent(growth * ((position.error or 0.0) + self._rounding))
        step, projection = step + trial.errors.step, projection + trial.errors.projection
        if control.stiff:  # it leaves only slow modes, along which the two kinds of error add up
            step, projection = step + projection, 0.0
        control.angle, control.outside = math.atan2(projection, step), trial.outside
        control.forced += trial.forced
        control.gain = min(max(growth * control.gain, 1.0), 1e100)
        control.rounding += trial.rounding
        control.forced_rate = trial.forced / abs(trial.span[1] - trial.span[0])
        error = min(math.hypot(step, projection), 1e100)
        after = dataclasses.replace(
            position, t=trial.span[1], state=trial.state, error=error, companion=cruder
        )
        return after.counted(discarded_weight=trial.discarded)

    def _growth(
        self, position: Position, control: Control, trial: Trial, allowed: Errors
    ) -> tuple[float, Canonical | None]:
        """Return the factor by which the step has changed earlier errors, and the companion."""
        like, old = self._flow.like, position.companion
        if old is None and self._flow.preserves_distances():
            return 1.0, None
        follow = functools.partial(self._trials[control.stiff].follow, control, trial, allowed)
        levels = position.state.log_norm(), trial.state.log_norm()
        if old is not None and (apart := distance(like, position.state, old)) > self._noise:
            growth, new = companion.growth(like, position, apart, trial, follow, self._least)
        elif control.from_zero or levels[0] < self._log_scale(control, position.t):
            growth, new = _ratio(*levels), trial.cruder  # early errors fade as a state builds up
        elif (
            not self._least
            or levels[0] == -math.inf
            or distance(like, trial.state, trial.cruder) > self._noise
        ):
            growth, new = 1.0, trial.cruder
        else:  # the step is exact, so what may grow is rounding errors
            old = jittered(like, position.state)
            position = dataclasses.replace(position, companion=old)
            apart = distance(like, position.state, old) or self._noise
            growth, new = companion.growth(like, position, apart, trial, follow, self._least)
            growth = max(growth, 1.0)
        return growth, companion.coarsened(like, new, trial, self._rank, self._least)

    def _local_tolerance(self, position: Position, control: Control, size: float) -> Errors:
        lengths = size, abs(self._span[1] - position.t), self._duration
        return control.local_tolerance(self._spent(position, control), *lengths, self._noise)

    def _spent(self, position: Position, control: Control) -> float:
        """Return the estimate, as it counts against the budget."""
        scale = self._log_scale(control, position.t)
        return (position.error or 0.0) * _ratio(position.state.log_norm(), scale)

    def _log_scale(self, control: Control, t: float) -> float:
        """Return the logarithm of a norm that the state is bound to reach after `t`."""
        to_come = _SWAMPED * sum(scan.yet_to_add(t) for scan in self._scans)
        first = control.log_scale if control.from_zero else -math.inf
        return max(first, math.log(to_come)) if to_come else first

    def _weight(self, position: Position, control: Control, trial: Trial) -> float:
        """Return how much a relative error counts, which is less while a state builds up.

        From zero, its relative error need not fall with the step, so the first trial sets a scale.
        """
        level = trial.state.log_norm()
        if not control.from_zero and position.state.log_norm() == -math.inf < level:
            control.from_zero, control.log_scale = 1, level
        return _ratio(level, self._log_scale(control, trial.span[1])) if level > -math.inf else 1.0


def _ratio(log_part: float, log_whole: float) -> float:
    return math.exp(log_part - log_whole) if log_part < log_whole else 1.0
