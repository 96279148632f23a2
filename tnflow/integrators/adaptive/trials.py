"""The two kinds of step of `Adaptive`, each of which measures its own error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tnflow.arrays.scaling import EPSILON, ROUNDING, norm
from tnflow.equations.flows import Flow, Kind, Span, equal_parts
from tnflow.integrators.adaptive.control import Control, Errors
from tnflow.integrators.basis_updates import SOLVER_SHARE, TRANSIENT, BasisUpdates
from tnflow.integrators.position import LeastRanks, Limits, distance, truncated
from tnflow.integrators.step import Step, UnstableStep
from tnflow.network.rewrites import Evolve, Expand, Repeat, Rewrite, Truncate, compose
from tnflow.sweep import schedules
from tnflow.sweep.expansion import expand_all, widest
from tnflow.tensors.canonical.gauge import Canonical, share_of_bond

# The shares of a step's local tolerances for its local solvers, and for its truncation.
_SUBSTEPS, _TRUNCATION = 0.2, 0.3
# One step differs from two half steps by 2**order - 1 times the error of the latter; with a margin:
_RICHARDSON = {2: 2.5, 4: 10.0}
# The stages of order 4 go back and forth, and make a projection error all the way.
_PATH = {2: 1.0, 4: sum(map(abs, schedules.STAGES))}
# The part of a step, at its end, in which a field is sampled once more.
_LAST_MOMENT = 1e-6
# The number of basis updates at which a stiff step is the cheapest per time.
_BEST_COUNT = 5
# Under an operator that is not Hermitian, such steps grow by about this factor at most. A far
# longer one can have an unstable projection, whose local problems take minutes.
_FRAGILE_GROWTH = 2
# The companion of a semilinear run is resolved to this part of its distance, and more finely in
# short steps, whose growth would otherwise pass for noise.
_COMPANION_NOISE = 0.05
# The norm that the operators may add to the start in the first step, to first order, and the factor
# by which later steps may exceed the time before them.
_FIRST_MOTION, _RAMP = 3, 5


class Trial(NamedTuple):
    """A step that has been taken, but not yet accepted.

    Attributes
    ----------
    state, cruder : Canonical
        The result, and one with a larger step error.
    errors : Errors
        The measured ones. Of these, `forced` and `rounding` would not yield to a shorter step.
    predicted : float
        The step error that decides on the next size, and goes as ``size**power``.
    outside : float
        As in `Control`.
    """

    span: Span
    state: Canonical
    cruder: Canonical
    errors: Errors
    forced: float
    rounding: float
    discarded: float
    predicted: float
    power: float
    outside: float = -1.0


class Followed(NamedTuple):
    """The companion after a step, the result to compare it with, and the error of its own step."""

    companion: Canonical
    partner: Canonical
    error: float


class SplittingTrials:
    """An expansion and two half steps of `Splitting`, checked by a whole step."""

    def __init__(
        self,
        schedule: Sequence[Rewrite],
        flow: Flow,
        rank: int | None,
        run: Span,
        least: LeastRanks,
    ) -> None:
        self._flow, self._rank, self._run, self._least = flow, rank, run, least
        sweep = _motion(schedule)
        self._sweeps = {2: sweep, 4: compose(sweep, schedules.STAGES)}

    def longest(self, state: Canonical, span: Span) -> float:
        """Return the length that a step like `span` must not exceed, whatever its errors seem."""
        return math.inf

    def attempt(self, state: Canonical, control: Control, span: Span, allowed: Errors) -> Trial:
        """Take the step over `span`."""
        flow, size, halves = self._flow, abs(span[1] - span[0]), equal_parts(span, 2)
        rate, before = _rate(control, allowed, size), control.outside
        if not 0 <= before <= 2 * rate:
            state, _, before = self._expanded(state, halves[0], rate)
        is_full = state.max_rank > (self._rank or math.inf) and before > 2 * rate

        whole = self._swept(state, [span], control, allowed)
        state = self._swept(state, halves, control, allowed)
        error = distance(flow.like, state, whole) / _RICHARDSON[control.order]
        if flow.fastest * size > TRANSIENT and flow.couples_sites() is not False:
            raise UnstableStep("what leaves the bases early in the step does not show at its end")

        state, cut = truncated(
            flow.like, state, None, _TRUNCATION * allowed.projection, self._least
        )
        # The expansion that measures the end also serves the next step, if F stays the same.
        is_kept = flow.autonomous and span[1] != self._run[1]
        wider, after, outside = self._expanded(
            state, self._end(span), rate if is_kept else math.inf
        )
        projection = _PATH[control.order] * size * (before + after) / 2 + cut
        forced = max(0.0, projection - allowed.projection) if is_full else 0.0
        if is_kept and wider.max_rank <= (self._rank or math.inf):
            state = wider
        else:
            outside = -1.0
            if state.max_rank > (self._rank or math.inf):
                state, more = truncated(flow.like, state, self._rank, 0.0)
                projection, forced, cut = projection + more, forced + more, math.hypot(cut, more)
        errors, power = Errors(error, projection), control.order + 0.5
        return Trial(span, state, whole, errors, forced, 0.0, cut**2, error, power, outside)

    def follow(
        self, control: Control, trial: Trial, allowed: Errors, companion: Canonical, apart: float
    ) -> Followed:
        """Take the whole step of `trial` from a companion at the distance `apart`."""
        span, size = trial.span, abs(trial.span[1] - trial.span[0])
        rate = _rate(control, allowed, size)
        companion, _, before = self._expanded(companion, equal_parts(span, 2)[0], rate)
        companion = self._swept(companion, [span], control, allowed)
        _, after, _ = self._expanded(companion, self._end(span), math.inf)
        return Followed(companion, trial.cruder, size * (before + after) / 2)

    def _expanded(
        self, state: Canonical, span: Span, rate: float
    ) -> tuple[Canonical, float, float]:
        """Expand until the mean of F over `span` leaves the tangent space at about `rate`.

        Bonds below their least rank go further. Returns the state, and that rate before and after.
        """
        flow, length = self._flow, abs(span[1] - span[0])
        if length == 0:  # half of a step between neighbouring floats
            return state, 0.0, 0.0
        increment, tol = flow.increment(state, *span), share_of_bond(flow.tree, rate * length)
        limit, least = self._rank and widest(self._rank), self._least if rate < math.inf else None
        wider, report = expand_all(flow.like, state, increment, tol, limit, least)
        found, missed = (math.hypot(*norms.values()) for norms in (report.found, report.missed))
        return wider, found / length, missed / length

    def _end(self, span: Span) -> Span:
        """Return the times at which F shows what has left the bases during a step."""
        begin, end = equal_parts(span, 2)[1]
        if self._flow.kind is Kind.FIELD:  # it may turn with the state at any moment
            moment = math.nextafter(end - _LAST_MOMENT * (end - begin), begin)
            if moment != math.nextafter(end, begin):
                return moment, math.nextafter(end, begin)
        return begin, end

    def _swept(
        self, state: Canonical, spans: list[Span], control: Control, allowed: Errors
    ) -> Canonical:
        """Take one step of `Splitting` over each of `spans`."""
        sweep, tol = self._sweeps[control.order], min(allowed.step, control.resolution)
        count = len(spans) * sum(isinstance(rewrite, Evolve) for rewrite in sweep)
        # The errors of the substeps add up more slowly than in line, and faster than in squares.
        limits = Limits(max(_SUBSTEPS * tol / count**0.75, ROUNDING))
        for span in spans:
            state = Step(self._flow, span, limits).take(sweep, state)
        return state


def _motion(schedule: Sequence[Rewrite]) -> list[Rewrite]:
    """Return `schedule` without its expansion and truncation, which a trial runs only once."""
    return [rewrite for rewrite in schedule if not isinstance(rewrite, Expand | Truncate)]


def _rate(control: Control, allowed: Errors, size: float) -> float:
    """Return the rate at which F may leave the tangent space at the start of a step."""
    return control.fineness * allowed.projection / (_PATH[control.order] * size)


class StiffTrials:
    """Basis updates until two agree, which have no backward substep."""

    def __init__(
        self,
        schedule: Sequence[Rewrite],
        flow: Flow,
        rank: int | None,
        run: Span,
        least: LeastRanks,
    ) -> None:
        self._flow, self._rank, self._run, self._least = flow, rank, run, least
        self._updates = _motion(schedule)

    def longest(self, state: Canonical, span: Span) -> float:
        """Return the length that a step like `span` must not exceed, whatever its errors seem.

        f is seen at a few times of a step. It may act only in an initial layer before those, so
        the first steps must follow that.
        """
        flow, size = self._flow, abs(span[1] - span[0])
        if not (flow.is_semilinear and self._is_early(span)) or state.log_norm() == -math.inf:
            return math.inf
        frame = flow.like.frame(state)
        motion = norm(flow.image(frame, span, frame.centre)) / norm(frame.centre)
        if motion <= 2 * _FIRST_MOTION:
            return math.inf
        return max(_FIRST_MOTION * size / motion, _RAMP * abs(span[0] - self._run[0]))

    def attempt(self, state: Canonical, control: Control, span: Span, allowed: Errors) -> Trial:
        """Take the step over `span`."""
        state, updates = self._converged(state, control, span, allowed.step, None)
        progress, missed = updates.progress, math.hypot(*updates.missed.values())
        # Neither a limit on the rank nor the rounding of a stiff matrix yields to shorter steps.
        forced = max(0.0, missed - allowed.projection) if self._rank else 0.0
        error = max(0.0, updates.error(progress) - forced)
        # Iterations in ample bases agree better than that rounding lets them be right. It is only
        # a bound, so it may raise the estimate but not decide the run.
        error = max(error, min(EPSILON * updates.stiffness, _SUBSTEPS * allowed.step))
        rounding = min(error, 4 * EPSILON * updates.stiffness)
        share = _TRUNCATION * allowed.projection
        # The next step needs its bases as finely resolved as this one.
        finer = min(share, updates.bond_tol / share_of_bond(self._flow.tree, 1.0))
        tol = share if span[1] == self._run[1] else finer
        state, cut = truncated(self._flow.like, state, self._rank, tol, self._least)
        errors = Errors(error, forced + cut)
        forced += cut if cut > share else 0.0
        contraction = min(max(progress.contraction, 0.02), 0.7)
        at_best = (error - rounding) * contraction ** (_BEST_COUNT - progress.iterations)
        if updates.is_stiff_non_hermitian:
            at_best = max(at_best, allowed.step / _FRAGILE_GROWTH**_BEST_COUNT)
        cruder = updates.iterates[2 if self._flow.is_semilinear else -2]
        return Trial(span, state, cruder, errors, forced, rounding, cut**2, at_best, _BEST_COUNT)

    def follow(
        self, control: Control, trial: Trial, allowed: Errors, companion: Canonical, apart: float
    ) -> Followed:
        """Take the step of `trial` from a companion at the distance `apart`."""
        span = trial.span
        part = abs((span[1] - span[0]) / (self._run[1] - self._run[0]))
        # Two iterations show that f makes errors grow, but fall short of the rate in a long step.
        if self._flow.is_semilinear and not control.amplifies:
            noise = apart * min(_COMPANION_NOISE, part / 2)
            companion, _ = self._converged(companion, control, span, max(noise, allowed.step), 2)
            return Followed(companion, trial.cruder, noise)
        tol = max(allowed.step, apart * part)
        companion, updates = self._converged(companion, control, span, tol, None)
        return Followed(companion, trial.state, updates.progress.change)

    def _converged(
        self, state: Canonical, control: Control, span: Span, tol: float, order: int | None
    ) -> tuple[Canonical, BasisUpdates]:
        flow = self._flow
        local_tol = max(SOLVER_SHARE * min(tol, control.resolution), ROUNDING)
        limits = Limits(local_tol, self._rank, share_of_bond(flow.tree, tol), least=self._least)
        step = Step(
            flow, span, limits, before=None if self._is_early(span) else (self._run[0], span[0])
        )
        updates = [Repeat(r.rewrites, order) if isinstance(r, Repeat) else r for r in self._updates]
        state = step.take(updates, state)
        assert step.updates
        return state, step.updates

    def _is_early(self, span: Span) -> bool:
        return _RAMP * abs(span[0] - self._run[0]) < abs(span[1] - span[0])
