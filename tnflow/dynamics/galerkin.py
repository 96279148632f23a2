"""A step without a backward part: basis updates and Galerkin solutions, pass after pass.

A *pass* updates every basis from the leaves inwards, and then solves the equation at the middle
node over the whole step. The state at the start stays in the frame, so each pass solves the same
problem in better bases. A nonlinear term is taken from the pass before, as a polynomial in time;
each pass then gains one order, as the stages of an exponential Runge-Kutta method do.
"""

import functools
import math
import weakref
from typing import cast

import numpy as np

from tnflow.dynamics.flows import Flow, Forcing, Kind, accuracy_of_field
from tnflow.dynamics.semilinear_flow import RUNAWAY, SemilinearFlow
from tnflow.dynamics.stepping import Span, distance, require_finite, truncated
from tnflow.errors import ConvergenceError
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
# The first `Passes.share`.
BASES = 0.3
# From this stiffness on, modes come and go between the times of a forecast.
_TRANSIENT = 50
# However low the limit on the rank, a nonlinear term is interpolated to this error.
_COARSEST_FIELD = 1e-7
# The share of an error that each local problem may make, and the least that is worth asking for.
SUBSTEPS, _FINEST = 0.02, 1e-12


class Passes:
    """The passes of one step from `state`, with bases that are good to the relative error `tol`.

    A fast mode of tiny weight can still feed the slow ones, unless the operator is Hermitian. What
    is lost that way is held to `tol` as well, or to `least_flux` if that is larger.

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
        least_flux: float = 0.0,
    ) -> None:
        self._flux = share_of_bond(flow.tree, BASES * max(tol, least_flux, _FINEST))
        self._flow, self._span, self._frame = flow, span, flow.like.frame(state)
        self._tol, self._local_tol, self._rank = tol, local_tol, rank
        self._updates, self._middle = schedules.basis_update(flow.tree)
        ranks = [1, *(core.shape[1] for core in state.cores[1:])]
        # Without a cycle, so that the arrays of a step are freed as soon as it is over.
        look_ahead = functools.partial(Passes._look_ahead, weakref.proxy(self))
        self._augmentation = Augmentation(look_ahead, None, ranks, rank)
        self._forcing: Forcing = []
        self._stages: list[Scaled] = []
        self._is_rough, self.share = False, BASES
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

        A nonlinear term is taken on the last pass, and else at the start. It need not be better
        than the relative error `slack`.
        """
        flow, before = self._flow, self._forcing
        if not flow.is_semilinear:
            self._forcing = flow.forcing(self._span, intervals)
            return
        self._forcing = before[:1] or [self._field(0.0, self.ends[0], self._tol)]
        tol = max(self._tol, slack)
        if intervals and len(self._stages) % intervals:
            self._stages = flow.stages(self._frame, self._span, intervals, before, self._local_tol)
        for number in range(1, intervals + 1):
            stage = self._stages[number * len(self._stages) // intervals - 1]
            state, _ = truncated(flow.like, self._state(stage), self._rank, tol)
            self._forcing.append(self._field(number / intervals, state, tol))

    def run(self, parts: int, is_rough: bool = False) -> None:
        """Make one more pass, whose forecast has the ends of so many equal `parts` of the step.

        If the start `is_rough`, the forecast also has its integrals up to those times. They hold
        what dies out early, on which the slow modes depend.
        """
        flow, frame, augmentation = self._flow, self._frame, self._augmentation
        self._is_rough, latest = is_rough, self.ends[-1]
        self._parts = 1 if flow.kind is Kind.CURVE else parts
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
        # From zero, or as a forcing sets in, the norm may jump once.
        jumps = np.diff([max(state.log_norm(), -1e300) for state in self.ends[1:][-3:]])
        if flow.is_semilinear and len(jumps) == 2 and min(jumps) > math.log(RUNAWAY):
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
        return cast(SemilinearFlow, self._flow).field(self._span, fraction, state, accuracy)

    def _look_ahead(self, frame: Frame) -> list[Core]:
        flow = self._flow
        self._stages = []  # frees the last ones
        # What a local solver gets wrong must not pass for a direction.
        tol = min(self._local_tol, max(SUBSTEPS * self.resolution, _FINEST))
        is_rough = self._is_rough and self.stiffness > _TRANSIENT
        found = flow.stages(frame, self._span, self._parts, self._forcing, tol, is_rough)
        self._stages = found[-self._parts :]
        self.stiffness = max(self.stiffness, flow.damping)
        self._augmentation.tol = tol = share_of_bond(flow.tree, self.resolution)
        if self.stiffness > _TRANSIENT and self.stiffness * flow.skewness * tol > self._flux:
            self._augmentation.strain = functools.partial(_strain, flow, self._span, self._flux)
        return [centre for centre, _ in found]

    def _state(self, stage: Scaled) -> Canonical:
        return self._frame.snapshot(stage[0])._replace(exponent=stage[1])


def _strain(flow: Flow, span: Span, allowed: float, frame: Frame, lost: Core) -> float:
    return flow.skewness * flow.flux(frame, span, lost) / allowed
