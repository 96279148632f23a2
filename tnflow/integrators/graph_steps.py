"""The steps of `TEBD` on a graph with loops."""

import dataclasses
import math
from typing import Any

from tnflow.equations.flows import Span
from tnflow.equations.graph_flow import ONLY_GATES, GraphFlow
from tnflow.graphs.update import updated
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.position import Limits, Position
from tnflow.integrators.step import propagators_of
from tnflow.network.rewrites import Gates


class GraphSteps(EqualSteps):
    """Equal steps of a `schedule` of `Gates`, each by the simple update."""

    schedule: list[Gates]
    _flow: Any

    def __init__(
        self, schedule: list[Any], limits: Limits, flow: GraphFlow, span: Span, dt: float
    ) -> None:
        self._gates = propagators_of(flow)
        is_plain = all(type(layer) is Gates and not layer.matrices for layer in schedule)
        if not is_plain or dt == math.inf and not flow.is_idle:
            raise ValueError(ONLY_GATES)
        super().__init__(
            "TEBD", [] if flow.is_idle else schedule, limits, flow, flow.like, span, dt
        )
        self.may_stick = False

    def over(self, position: Position, span: Span) -> Position:
        """Run the schedule once, from `position` over `span`."""
        flow, lattice, length = self._flow, self._flow.tree, span[1] - span[0]
        gates = []
        for edges, step, start in (
            (layer.edges, layer.step, layer.start) for layer in self.schedule
        ):
            times = (span[0] + part * length for part in (start, start + step))
            gates += self._gates.on(lattice.layer(edges), *times)
        limits = self._limits.rank, self._limits.cutoff
        state: Any = position.state
        state, error = updated(lattice, state, gates, *limits, flow.executor)
        after = dataclasses.replace(position, t=span[1], state=state)
        return after.counted(discarded_weight=error**2)

    def review(self, position: Position) -> None:
        """Accept the run, since gates widen every bond."""
