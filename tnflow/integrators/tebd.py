"""Time-evolving block decimation."""

from typing import Any

from tnflow.equations.flows import Flow, Span
from tnflow.graphs.sums import shape_of
from tnflow.graphs.weighted import WeightedState
from tnflow.integrators.graph_steps import GraphSteps
from tnflow.integrators.layered_steps import LayeredSteps
from tnflow.integrators.method import FixedStep, Planned, as_order, tree_of
from tnflow.integrators.position import Stepper
from tnflow.integrators.step import propagators_of
from tnflow.network.rewrites import Rewrite
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.sweep import schedules
from tnflow.tensors.base import TreeTensor


class TEBD(FixedStep):
    """Time-evolving block decimation: layers of gates, for terms on sites and edges.

    A gate is the exponential of the terms on one edge. It costs O(n^3 r^3) on a chain with sites of
    size n and rank r, and is followed by a truncation, whose weight is summed in
    ``solution.stats["discarded_weight"]``. Unitary gates of one layer run side by side, on the
    cores of the process or on the ``executor`` of `evolve`. Other gates are applied in turn, each
    at the centre of the canonical form. Any other term, and a source, `Curve` or `Field`, is a
    ``ValueError`` before the first step.

    On a `GraphState` it is the simple update, and needs a ``dt``. A gate costs O(n^2 r^(z + 1)) on
    nodes with z neighbours. On an `InfiniteMPS` it is iTEBD.

    Parameters
    ----------
    rank : int, optional
        The largest bond.
    cutoff : float
        The relative error, in norm, that each truncation may make.
    order : {1, 2, 4}
        On a chain a step has 2, 3 or 13 layers, and between output times the last is joined to the
        first of the next step. Order 4 has short backward substeps, and is not for stiff equations.
    """

    local_tol = 1e-10  # only for an `Evolve` in the schedule of a subclass
    _steps = LayeredSteps

    def __init__(self, rank: int | None = None, cutoff: float = 1e-10, order: int = 2) -> None:
        self.rank, self.cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        self.order = as_order(order)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        if isinstance(state, WeightedState):
            return schedules.trotter(shape_of(state).layers, self.order)
        return schedules.trotter(schedules.layers(tree_of(state)), self.order)

    def _without_tree(self, flow: Any, span: Span, dt: float) -> Stepper:
        return self._with_weights(GraphSteps, flow, span, dt)

    def _planned(self, flow: Flow) -> dict[str, Planned]:
        propagators_of(flow)
        return {"step": Planned(self.schedule(flow.like.tensor()), states=4)}

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        propagators_of(flow)
        return super()._stepper(flow, span, dt)


def fits(flow: Flow) -> bool:
    """Tell whether `TEBD` takes this equation. Each operator is examined only once."""
    return flow.propagators is not None and flow.propagators.exist
