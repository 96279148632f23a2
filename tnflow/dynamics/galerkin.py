"""A step without a backward part: basis updates and Galerkin solutions, pass after pass.

A *pass* updates every basis from the leaves inwards, and then solves the equation at the middle
node over the whole step. The state at the start stays in the frame, so each pass solves the same
problem in better bases. A nonlinear term is taken from the pass before, as a polynomial in time;
each pass then gains one order, as the stages of an exponential Runge-Kutta method do.
"""

import functools
import itertools
import math
import weakref
from typing import NamedTuple

from tnflow.dynamics.flows import Flow, Forcing, accuracy_of_field
from tnflow.dynamics.semilinear_flow import PARTS
from tnflow.dynamics.stepping import Span, distance, require_finite, truncated
from tnflow.errors import ConvergenceError, warn
from tnflow.formats.base import data_of
from tnflow.formats.frame import Frame
from tnflow.formats.gauge import Canonical, share_of_bond
from tnflow.linalg.cores import Core, unfold
from tnflow.linalg.factor import singular_values
from tnflow.linalg.scaling import ROUNDING, Scaled
from tnflow.sweep import interpreter, schedules
from tnflow.sweep.augmentation import Augmentation
from tnflow.sweep.expansion import Expansion
from tnflow.sweep.given import Given

# The directions of F that a bond gains in one pass. The local problems find the others.
_ENRICHMENT = 4
# The first `Passes.share`, and the factor on it when passes gain little: a matrix that is far from
# normal magnifies what the bases miss.
_BASES, _SHARPER = 0.3, 0.2
# A nonlinear term has run away if it makes the norm grow by this factor from one pass to the next.
_RUNAWAY = 1e3
# From this stiffness on, modes come and go between the times of a forecast.
_TRANSIENT = 50
# A fixed step has at most so many extra passes, until they change it by this part of its error.
_MOST_REPEATS, _SETTLED = 16, 1e-3
# Its bases may lag if a bond grows by more than this factor, or if a later pass changes the result
# by this part of what the first has.
_FAST_GROWTH, _UNSETTLED = 1.5, 0.1
# However low the limit on the rank, a nonlinear term is interpolated to this error.
_COARSEST_FIELD = 1e-7
# A nonlinear term is taken to this part of the error that the next pass is expected to leave.
_FORESIGHT = 0.03
# Two passes that differ by this much say little about the solution.
_FAR_OFF = 0.3
# The share of a step's error that each local problem may make, and the least that is worth it.
_SUBSTEPS, _FINEST = 0.02, 1e-12
# So many passes show well enough how a nonlinear term makes errors grow.
_CRUDE_PASSES = 2
_TOO_LONG = (
    "a step of BUG is far too long for this equation: its last two passes differ by more than "
    f"{_FAR_OFF:.0%}. Use a smaller step size dt, or Adaptive(tol)"
)


class Passes:
    """The passes of one step from `state`, with bases that are good to the relative error `tol`.

    Attributes
    ----------
    ends : list of Canonical
        The start, and the result of each pass, not truncated.
    share : float
        The part of the tolerance that the bases may miss of the forecast.
    """

    def __init__(
        self,
        flow: Flow,
        state: Canonical,
        span: Span,
        tol: float,
        local_tol: float,
        rank: int | None,
    ) -> None:
        self._flow, self._span, self._frame = flow, span, flow.like.frame(state)
        self._tol, self._local_tol, self._rank = tol, local_tol, rank
        self._updates, self._middle = schedules.basis_update(flow.tree)
        ranks = [1, *(core.shape[1] for core in state.cores[1:])]
        # Without a cycle, so that the arrays of a step are freed as soon as it is over.
        look_ahead = functools.partial(Passes._look_ahead, weakref.proxy(self))
        self._augmentation = Augmentation(look_ahead, None, ranks, rank)
        self._forcing: Forcing = []
        self._stages: list[Scaled] = []
        self._is_rough, self.share = False, _BASES
        self._parts, self.stiffness, self.ends = 1, 0.0, [state]

    @property
    def change(self) -> float:
        """The relative distance between the last two of `ends`."""
        return distance(self._flow.like, *self.ends[-2:])

    @property
    def missed(self) -> float:
        """The relative error that the bases have left in the forecast."""
        return math.hypot(*self._augmentation.missed.values())

    @property
    def resolution(self) -> float:
        """The relative error to which bases are kept.

        An error e in a basis moves the slow rates by up to e**2 times the fastest one.
        """
        return self.share * min(self._tol, math.sqrt(self._tol / max(self.stiffness, 1.0)))

    def sample(self, intervals: int, slack: float = 0.0) -> None:
        """Take the forcing anew: at the ends of so many `intervals`, or else once for the step.

        A nonlinear term is known only at the start and at the ends of the parts of the last pass.
        If that is good only to the relative error `slack`, the term need not be better.
        """
        flow, first = self._flow, self._forcing[:1]
        if not flow.is_semilinear:
            self._forcing = flow.forcing(self._span, intervals)
            return
        self._forcing = first or [self._field(0.0, self.ends[0], self._tol)]
        tol = max(self._tol, slack)
        for number in range(1, intervals + 1):
            stage = self._stages[number * len(self._stages) // intervals - 1]
            state, _ = truncated(flow.like, self._state(stage), self._rank, tol)
            self._forcing.append(self._field(number / intervals, state, tol))

    def run(self, parts: int, is_rough: bool = False) -> None:
        """Make one more pass, whose forecast has the ends of so many equal `parts` of the step.

        If the start `is_rough`, the forecast also has its integrals up to those times. They hold
        what dies out early, on which the slow modes depend.
        """
        self._is_rough = is_rough
        flow, frame, augmentation, latest = (
            self._flow,
            self._frame,
            self._augmentation,
            self.ends[-1],
        )
        self._parts = 1 if flow.follows_data else parts
        # Of a nonlinear term, the bases already hold all but what is new at the end.
        slope = flow.slope(latest, self._span, self._forcing[-1 if flow.is_semilinear else 0 :])
        tol = max(share_of_bond(flow.tree, self._tol), 10 * ROUNDING)
        augmentation.expand = (
            None
            if slope is None
            else Expansion(flow.like.frame(latest), slope, tol, most=_ENRICHMENT)
        )
        interpreter.run(self._updates, frame, augment=augmentation)
        frame.reach(self._middle.target, self._middle)
        augmentation.forecast.clear()
        augmentation.forecast = self._look_ahead(frame)
        require_finite(self._stages[-1][0], self._span)
        self.ends.append(self._state(self._stages[-1]))
        if flow.is_semilinear and len(self.ends) > 3:
            earlier = max(state.log_norm() for state in self.ends[:-1])
            if self.ends[-1].log_norm() > earlier + math.log(_RUNAWAY):
                raise ConvergenceError("the step is too long for the nonlinear term")

    def _field(self, fraction: float, state: Canonical, tol: float) -> Given:
        if state.max_rank == self._rank and state.log_norm() > -math.inf:
            # There is no use in knowing f much better than the limit on the rank lets Y be known.
            centres = data_of(self._flow.tensor(state.divided(state))).centres[1:]
            full = (
                unfold(own, 1)
                for own in centres
                if own.shape[1] == self._rank < own.size / self._rank
            )
            tol = max([tol, *(min(singular_values(own)[-1] / 10, _COARSEST_FIELD) for own in full)])
        accuracy = accuracy_of_field(state, self._span, tol)._replace(may_round=True)
        return self._flow.field(self._span, fraction, state, accuracy)

    def _look_ahead(self, frame: Frame) -> list[Core]:
        flow = self._flow
        integrals, self._stages = [], []
        # What a local solver gets wrong must not pass for a direction.
        tol = min(self._local_tol, max(_SUBSTEPS * self.resolution, _FINEST))
        if self._is_rough and self.stiffness > _TRANSIENT:
            integrals = flow.integrals(frame, self._span, self._parts, tol)
        self._stages = flow.stages(frame, self._span, self._parts, self._forcing, tol)
        self.stiffness = max(self.stiffness, flow.damping)
        self._augmentation.tol = share_of_bond(flow.tree, self.resolution)
        return [centre for centre, _ in (*integrals, *self._stages)]

    def _state(self, stage: Scaled) -> Canonical:
        return self._frame.snapshot(stage[0])._replace(exponent=stage[1])


def fixed_step(
    flow: Flow,
    state: Canonical,
    span: Span,
    order: int,
    is_first: bool,
    local_tol: float,
    rank: int | None,
    cutoff: float,
) -> tuple[Canonical, float]:
    """Take one step of `BUG`; return the state and the discarded weight.

    It has one pass for each order, and more while the bases lag behind the solution.
    """
    edges = math.sqrt(max(1, len(flow.tree) - 1))
    passes, repeats = Passes(flow, state, span, cutoff * edges, local_tol, rank), 0
    for stage in range(order):
        passes.sample(stage if flow.is_semilinear else order - 1)
        passes.run(4 if repeats else order, is_rough=repeats > 0)
        if stage < order - 1 and not (is_first and flow.is_semilinear):
            continue
        result, error = _cut(flow, passes, rank, cutoff * edges)
        progress, change = distance(flow.like, state, result), passes.change if stage else 0.0
        if flow.is_semilinear and change > _FAR_OFF:
            warn(_TOO_LONG)
        settled = max(_SETTLED * progress ** (order + 1), 10 * local_tol, cutoff)
        pairs = zip(result.cores[1:], state.cores[1:])
        lags = is_first or any(new.shape[1] > _FAST_GROWTH * old.shape[1] for new, old in pairs)
        lags, change = lags or change > max(_UNSETTLED * progress, settled, 3 * error), math.inf
        while lags and repeats < _MOST_REPEATS:
            passes.run(3 + repeats % 2, is_rough=True)
            result, error = _cut(flow, passes, rank, cutoff * edges)
            earlier, change, repeats = change, passes.change, repeats + 1
            is_stuck = earlier / 2 < change < _UNSETTLED * progress
            lags = change > max(settled, 3 * error) and not is_stuck
        if lags and change > _FAR_OFF:
            warn(_TOO_LONG)
    return result, error**2


class Settled(NamedTuple):
    """The last pass of a step, a cruder one, and the estimated error of the last.

    `contraction` is the factor by which a further pass would cut that error, and `stiffness` the
    logarithm of the largest ratio by which two modes have grown apart.
    """

    state: Canonical
    earlier: Canonical
    error: float
    missed: float
    passes: int
    contraction: float
    stiffness: float
    resolution: float


def crude_step(flow: Flow, state: Canonical, span: Span, tol: float, rank: int | None) -> Canonical:
    """Return what `Settled.earlier` would be for a semilinear equation, at little cost."""
    passes = Passes(flow, state, span, tol, max(_SUBSTEPS * tol, ROUNDING), rank)
    for intervals in range(_CRUDE_PASSES):
        passes.sample(intervals)
        passes.run(1 + flow.is_driven * intervals)
    return passes.ends[-1]


def settled_step(
    flow: Flow, state: Canonical, span: Span, tol: float, rank: int | None, is_first: bool
) -> Settled:
    """Make passes until two agree to `tol`, or until a shorter step seems the better way."""
    passes = Passes(flow, state, span, tol, max(_SUBSTEPS * tol, ROUNDING), rank)
    # A nonlinear term starts from one value. Else the first pass can already see the whole step.
    parts = itertools.chain(PARTS[not flow.is_semilinear :], itertools.cycle(PARTS[-2:]))
    change, contraction, intervals = 1.0, 0.0, 0
    for count, own in enumerate(parts, 1):
        passes.sample(
            intervals if flow.is_semilinear else own, _FORESIGHT * change * contraction**2
        )
        passes.run(own, is_rough=count > 1 if is_first else count > 2 and not flow.is_semilinear)
        earlier, change, intervals = change, passes.change, own
        contraction = min(change / (earlier or 1), 1.0)
        # Under a drive, passes differ only in the number of their parts, and so gain slowly.
        error = change * (2 if flow.is_driven else min(max(3 * contraction, 0.3), 1.5))
        if count < (3 if flow.is_semilinear else 2):
            continue
        is_lagging = change > _FAR_OFF and is_first
        is_stuck = count > 4 and (contraction > 0.5 or (flow.is_semilinear and count > 5))
        floor = max(tol, passes.missed)
        if error <= floor or (is_stuck and not is_lagging) or count > _MOST_REPEATS:
            break
        if change < 30 * tol and not (flow.is_semilinear and contraction < 0.3):
            passes.share *= _SHARPER
    measures = passes.missed, count, contraction, passes.stiffness, passes.resolution
    return Settled(
        passes.ends[-1], passes.ends[_CRUDE_PASSES if flow.is_semilinear else -2], error, *measures
    )


def _cut(flow: Flow, passes: Passes, rank: int | None, tol: float) -> tuple[Canonical, float]:
    return truncated(flow.like, passes.ends[-1], rank, min(tol, passes.resolution / passes.share))
