"""The steps of a state that is no tree tensor, and those of `TEBD` on it."""

import dataclasses
import math
from typing import Any

from tnflow.arrays.truncation import Between
from tnflow.equations.flows import Span
from tnflow.equations.graph_flow import GraphFlow
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.position import Limits, Position
from tnflow.integrators.step import propagators_of
from tnflow.network.rewrites import Gates
from tnflow.tensors.tree import UNLIMITED


class WeightedSteps(EqualSteps):
    """Equal steps on a graph with loops or on an infinite chain, with one limit for all bonds."""

    def review(self, position: Position) -> None:
        """Accept the run, since no bond can be stuck."""

    def _within(self, rank: int | None) -> Any:
        """Return the limit for a truncation, which also heeds the least rank."""
        least = self._limits.least
        return Between(least[0], rank or UNLIMITED) if least else rank


class GraphSteps(WeightedSteps):
    """Steps of a `schedule` of `Gates`, with the weights of the bonds as their environments."""

    schedule: list[Gates]
    _flow: Any

    def __init__(
        self, schedule: list[Any], limits: Limits, flow: GraphFlow, span: Span, dt: float
    ) -> None:
        like = flow.like
        self._gates = propagators_of(flow)
        is_plain = all(type(layer) is Gates and not layer.matrices for layer in schedule)
        if not is_plain or dt == math.inf and flow.has_only_gates and not flow.is_idle:
            raise ValueError(like.remedy)
        super().__init__("TEBD", [] if flow.is_idle else schedule, limits, flow, like, span, dt)

    def over(self, position: Position, span: Span) -> Position:
        """Run the schedule once, from `position` over `span`."""
        flow, length, gates = self._flow, span[1] - span[0], []
        for layer in self.schedule:
            times = (span[0] + part * length for part in (layer.start, layer.start + layer.step))
            gates += self._gates.on(flow.tree.layer(layer.edges), *times)
        limits = self._within(self._limits.rank), self._limits.cutoff
        state, error = flow.like.updated(position.state, gates, *limits, flow.executor)
        after = dataclasses.replace(position, t=span[1], state=state)
        return after.counted(discarded_weight=error**2)
