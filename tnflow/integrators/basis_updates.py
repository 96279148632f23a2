"""What `Repeat` means: basis updates and a Galerkin solution, until that has converged.

The state at the start stays in the frame, so each iteration solves the same problem in better
bases, and nothing runs backward in time. A nonlinear term is taken from the iteration before, as a
polynomial in time: a Picard iteration, which gains one order each time.

Most of the care here is for stiff operators that are not Hermitian, as in master equations. There a
fast mode of tiny weight still feeds the slow ones, so what the bases miss is multiplied by the
stiffness, and the projected operator may be unstable.
"""

import math
from collections.abc import Callable
from typing import cast

from tnflow.arrays.cores import Core, Matrix
from tnflow.arrays.scaling import ROUNDING, Scaled, norm, shift
from tnflow.blocks.truncation import NOISE
from tnflow.equations.field_flows import SemilinearFlow, accuracy_of_field, require_no_runaway
from tnflow.equations.flows import Flow, Forcing, Kind, Span, require_finite
from tnflow.integrators.position import Limits, distance, thin_bonds, truncated
from tnflow.local.control import Progress, converge
from tnflow.sweep.augmentation import Augmentation
from tnflow.sweep.expansion import Expansion
from tnflow.sweep.interpreter import Handler
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical, share_of_bond

# The equal parts into which each iteration cuts the step. They end by alternating, so that no
# iteration repeats the errors of the one before. f is sampled at their ends, where an odd number
# would gain no order.
_MOST_ITERATIONS = 16
_PARTS, _PICARD_PARTS = (2, 3), (1, 2)
_LATER_PARTS = 4, 6
# Picard iterations gain steadily, so the last is taken to be up to this much better than the one
# before; see `rules.py picard`.
_PICARD_GAIN = 0.3
# The directions of F that a bond gains in one iteration. The local problems find the others.
_ENRICHMENT = 4
# The part of the tolerance that the bases may miss, and the part of that for each local problem.
_BASES_SHARE, SOLVER_SHARE = 0.3, 0.02
# No tolerance for a local problem or a residual is set below this.
_FINEST = 1e-12
# From this stiffness on, modes come and go between the times of the predictor.
TRANSIENT = 50
# A normal component that changes nothing in so many iterations ends in modes that just decay.
_LONGEST_CHAIN = 6
# At a fixed order, the bases lag if one grows by this factor, or if the last iteration has made
# this part of the step's change. Iterations then go on, down to the last part of the step's error.
# Without that, a discontinuous start is left with a thousand times the error.
_FAST_GROWTH, _UNCONVERGED, _CONVERGED = 1.5, 0.1, 1e-3


class BasisUpdates(Augmentation):
    """The iterations of one step from the state in `frame`.

    Attributes
    ----------
    iterates : list of Canonical
        The start, and the result of each iteration, not truncated.
    changes : list of float
        Their relative distances from one to the next.
    progress : Progress
        How the iteration has ended.
    stiffness : float
        The logarithm of the largest ratio by which two modes grow apart in the step.
    """

    progress: Progress

    def __init__(self, flow: Flow, frame: Frame, span: Span, limits: Limits, is_first: bool):
        # The bases hold the start, and need as much room again for its directions to turn.
        doubled = [2 * n if n > 1 else 1 for n in limits.least or ()]
        self._widened_least = flow.like.capacities(doubled) if doubled else None
        super().__init__(frame, limits.rank, self._widened_least)
        self._flow, self._span, self._limits, self._is_first = flow, span, limits, is_first
        self._tol = limits.cutoff / share_of_bond(flow.tree, 1.0)
        self.iterates, self.stiffness = [frame.snapshot()], 0.0
        self._forcing: Forcing = []
        self._stages: list[Scaled] = []
        self._expansion: Expansion | None = None
        # The predicted end plus the mean over the step, which shows what has left the bases early.
        self._with_mean: Scaled | None = None
        # The number of centres, at the front of the predictor, that the last iteration has left.
        self._kept = 0
        self._parts, self.changes = 1, list[float]()

    def converge(self, frame: Frame, order: int | None, once: Callable[[Handler], float]) -> None:
        """Iterate as `Repeat` says; `once` updates the bases of `frame`."""

        def iterate(number: int) -> float:
            self.prepare(frame, order, resample=order is None or number == 0)
            once(self)
            self.renew(frame)
            return self._finish(frame)

        self.progress = self._to_order(iterate, order) if order else self._to_tolerance(iterate)

    def _to_tolerance(self, iterate: Callable[[int], float]) -> Progress:
        """Raise the order in each iteration, until two of them agree."""

        def is_enough(progress: Progress) -> bool:
            return self._is_closed(progress) and self.error(progress) <= self._floor

        # Only the fourth iteration sees f at more than three times, which a pulse could escape.
        return converge(iterate, is_enough, 4 if self._flow.is_semilinear else 2, _MOST_ITERATIONS)

    def _to_order(self, iterate: Callable[[int], float], order: int) -> Progress:
        """Take one iteration for each order, and more while the bases lag."""

        def is_enough(progress: Progress) -> bool:
            return self._is_closed(progress) and progress.change <= self._goal(progress, order)

        # In the first step, the next values of f wait until the bases have caught up.
        most = _MOST_ITERATIONS if self._flow.is_semilinear and self._is_first else 1
        for _ in range(order - 1):
            converge(iterate, is_enough, 1, most)
        return converge(iterate, is_enough, 1, _MOST_ITERATIONS)

    def error(self, progress: Progress) -> float:
        """Return the estimated error of the last iterate."""
        if not self._flow.is_semilinear or self._flow.is_driven:
            return progress.change
        return progress.change * min(max(3 * progress.contraction, _PICARD_GAIN), 1.0)

    @property
    def last_change(self) -> float:
        """The change in the last iteration or from the last values of f, whichever is larger."""
        changes = [0.0, *self.changes[1:]]  # the first is the step's own
        by_field = changes[-self.progress.iterations] if self._flow.is_semilinear else 0.0
        # While a state builds up from zero, later values of f may rightly make all of it.
        builds_up = self.iterates[0].log_norm() < self.iterates[-1].log_norm() - 1 and by_field <= 1
        return max(changes[-1], 0.0 if builds_up else by_field)

    @property
    def solution(self) -> Scaled:
        """The centre at the end of the step."""
        return self._stages[-1]

    @property
    def _floor(self) -> float:
        """The tolerance, or what the limit on the rank makes the bases miss if that is more."""
        return max(self._tol, math.hypot(*self.missed.values()))

    @property
    def bond_tol(self) -> float:
        """The relative error that a bond may leave in the predictor.

        An error e in a basis moves the slow rates by up to e**2 times the fastest one. Without
        regard to that, the heat equation on 2**20 points does not converge.
        """
        tol = min(self._tol, math.sqrt(self._tol / max(self.stiffness, 1.0)))
        return share_of_bond(self._flow.tree, _BASES_SHARE * tol)

    def residual_ratio(self, frame: Frame, lost: Callable[[], Core]) -> float:
        """Return by what factor the operator makes too much of the part that a bond has `lost`.

        Without this, master equations take half as long again, or end beyond their tolerance.
        """
        if not self.is_stiff_non_hermitian:
            return 0.0
        image = self._flow.image(frame, self._span, lost())
        return self._flow.non_hermitian_part * norm(image) / (_BASES_SHARE * self._residual_tol)

    @property
    def _residual_tol(self) -> float:
        """What F may carry out of one bond in the step, as far as rounding lets that be seen."""
        return max(self._limits.cutoff, _FINEST, ROUNDING * self.stiffness)

    def prepare(self, frame: Frame, order: int | None, resample: bool) -> None:
        """Take F on the last iterate for the next iteration, and perhaps the forcing anew."""
        flow, span = self._flow, self._span
        first = _PICARD_PARTS if flow.is_semilinear else (1, 3) if order == 1 else _PARTS
        number = len(self.changes)
        parts = (first if number < 2 else _LATER_PARTS)[number % 2]
        if not flow.is_semilinear:
            self._forcing = flow.forcing(span, order - 1 if order else parts)
        elif not self._forcing:
            self._forcing = [self._field(0.0, self.iterates[0])]
        elif resample:
            stages = self._stages[-1:] if order == 2 else self._stages
            self._forcing[1:] = [
                self._field(k / len(stages), _state(frame, stage))
                for k, stage in enumerate(stages, 1)
            ]
        self._parts = 1 if flow.kind is Kind.CURVE else parts
        latest = _state(frame, self._with_mean) if self._with_mean else self.iterates[-1]
        # Of a nonlinear term, the bases already hold all but what is new at the end.
        slope = flow.slope(latest, span, self._forcing[-1 if flow.is_semilinear else 0 :])
        is_thin = thin_bonds(latest, self._widened_least)
        tol = NOISE if is_thin else max(self._limits.cutoff, NOISE)
        self._expansion = None
        if slope is not None:
            self._expansion = Expansion(flow.like.frame(latest), slope, tol, most=_ENRICHMENT)

    def directions(self, frame: Frame, towards: int, basis: Matrix) -> Matrix:
        """Return the directions that F of the predicted end has outside the tangent space."""
        if not self._expansion:
            return super().directions(frame, towards, basis)
        centre = (
            (self._with_mean or self.solution)[0] if self.is_at(frame) and self._stages else None
        )
        return self._expansion.directions(frame, towards, basis, centre)

    def predict(self, frame: Frame) -> None:
        """Solve the equation at the centre of `frame`."""
        flow, span, kept = self._flow, self._span, self.predictor[: self._kept]
        self.predictor, self._stages, self._with_mean = kept, [], None  # frees the last ones
        # What a local solver gets wrong must not pass for a direction.
        tol = min(self._limits.local_tol, max(SOLVER_SHARE * self.bond_tol, _FINEST))
        # The integrals hold the initial layer, which dies out before the first stage. See
        # `rules.py layer` for a discontinuous start.
        with_integrals = self._has_layer or self.is_stiff_non_hermitian
        found = flow.stages(frame, span, self._parts, self._forcing, tol, with_integrals)
        self._stages, self.stiffness = found[-self._parts :], max(self.stiffness, flow.damping)
        if self.is_stiff_non_hermitian and len(found) > self._parts:
            self._with_mean = _sum(found[-1], found[self._parts - 1])
            found.insert(0, self._with_mean)
        images = [flow.image(frame, span, centre) for centre in kept]
        self.predictor = [*kept, *images, *(centre for centre, _ in found)]

    @property
    def _has_layer(self) -> bool:
        return self._is_first and self.stiffness > TRANSIENT and bool(self._flow.couples_sites())

    @property
    def is_stiff_non_hermitian(self) -> bool:
        """Whether the step is stiff and the operator not Hermitian."""
        return self.stiffness * self._flow.non_hermitian_part > TRANSIENT

    def _is_closed(self, progress: Progress) -> bool:
        """Tell whether F carries no weight out of the bases that may come back in slow modes.

        If that goes through a chain of short-lived modes, each iteration takes in one more, and
        all agree until the last is in. While bonds are built up, a mode within the tangent space
        shows only by their growth. Without this test, master equations lose probability.
        """
        if (
            not (self._expansion and self.is_stiff_non_hermitian)
            or progress.iterations >= _LONGEST_CHAIN
        ):
            return True
        if self._is_first and _has_grown(*self.iterates[-2:]):
            return False
        normal_component = max(self._expansion.found.values(), default=0.0)
        return self._flow.non_hermitian_part * normal_component <= self._residual_tol

    def _finish(self, frame: Frame) -> float:
        """Note the result of an iteration, and return how much it has changed."""
        require_finite(self.solution[0], self._span)
        self.iterates.append(_state(frame, self.solution))
        if self._flow.is_semilinear:
            require_no_runaway([state.log_norm() for state in self.iterates[1:]])
        self.changes.append(distance(self._flow.like, *self.iterates[-2:]))
        if self._with_mean:
            # The next bases hold this result and its image, and so its residual. Without that, two
            # iterations can agree on the same error, or on a spurious mode that grows.
            self.predictor[: self._kept], self._kept = [self._with_mean[0]], 1
        return self.changes[-1]

    def _goal(self, progress: Progress, order: int) -> float:
        """Return the change at which a step of fixed `order` has had enough iterations."""
        like, start = self._flow.like, self.iterates[0]
        end, error = truncated(like, self.iterates[-1], self._limits.ranks, self._tol)
        is_single = len(self.changes) == 1
        motion = progress.change if is_single else distance(like, start, end)
        lags = (
            progress.iterations > 1
            or _has_grown(start, end)
            # Here most of the step's change may be spurious, so it is no measure.
            or (not is_single and self.is_stiff_non_hermitian and self._flow.autonomous)
        )
        floor = max(10 * self._limits.local_tol, self._limits.cutoff, 3 * error)
        if lags:  # go on until the bases add little to the step's own error
            return max(_CONVERGED * motion ** (order + 1), floor)
        return math.inf if is_single else max(_UNCONVERGED * motion, floor)

    def _field(self, fraction: float, state: Canonical) -> RightHandSide:
        """Return the nonlinear term, as accurately as the state is known."""
        flow, tol, limits = cast(SemilinearFlow, self._flow), self._tol, self._limits
        error = 0.0
        if fraction:
            state, error = truncated(flow.like, state, limits.ranks, tol, limits.least)
        if limits.least:  # f must act on the small directions as well as the local solvers do
            tol = min(tol, limits.local_tol / SOLVER_SHARE)
        tol = max(tol, error)
        accuracy = accuracy_of_field(state, self._span, tol)._replace(may_round=True)
        return flow.field(self._span, fraction, state, accuracy)


def _has_grown(before: Canonical, after: Canonical) -> bool:
    pairs = zip(before.cores[1:], after.cores[1:])
    return any(new.shape[1] > _FAST_GROWTH * old.shape[1] for old, new in pairs)


def _state(frame: Frame, stage: Scaled) -> Canonical:
    return frame.snapshot(stage[0])._replace(exponent=stage[1])


def _sum(first: Scaled, second: Scaled) -> Scaled:
    top = max(first[1], second[1])
    return shift(first[0], first[1] - top) + shift(second[0], second[1] - top), top
