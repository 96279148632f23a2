"""The projector-splitting integrator: one-site TDVP."""

from typing import Any

from tnflow.equations.flows import Flow, Kind, Span
from tnflow.infinite.state import InfiniteMPS
from tnflow.integrators.cell_steps import CellSteps, uniform_schedule
from tnflow.integrators.method import FixedStep, as_order, tree_of
from tnflow.integrators.position import Stepper
from tnflow.network.rewrites import Fill, Rewrite, Subdivide
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.sweep import schedules
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.padding import widths
from tnflow.tensors.canonical.frame import truncation
from tnflow.tensors.data import TreeData


class Splitting(FixedStep):
    """The projector-splitting integrator of Lubich, Oseledets and Vandereycken: one-site TDVP.

    Without a `cutoff` ranks stay fixed. Small singular values then do no harm, and under a
    Hermitian Hamiltonian the norm and the energy are conserved. A step costs O(d n w r^3) for d
    sites of size n, operator rank w and rank r. To run a schedule of your own, override `schedule`
    in a subclass.

    With a `cutoff`, each step first expands the bonds in the directions that the equation takes,
    under terms of any range, and truncates them afterwards. That costs two to three plain steps.
    The weight that is cut off is summed in ``solution.stats["discarded_weight"]``.

    On an `InfiniteMPS`, each sweep goes on from cell to cell until it repeats itself. Bonds grow up
    to `rank`, with or without a `cutoff`.

    Parameters
    ----------
    rank : int, optional
        The start is cut to this rank, or filled up: first with the directions that the equation
        takes, and then with random ones. By default it keeps its own. Directions of negligible
        weight are exchanged when a drive sets in, and with charges throughout the run. With a
        `cutoff`, this is the largest bond.
    order : {1, 2, 4}
        One sweep, a sweep forth and back, or five of those.
    local_tol : float
        The relative error allowed in each substep.
    cutoff : float, optional
        The relative error, in norm, that each expansion and each truncation may make.
    """

    def __init__(
        self,
        *,
        rank: int | None = None,
        order: int = 2,
        local_tol: float = 1e-10,
        cutoff: float | None = None,
    ) -> None:
        self.rank, self.order = as_rank(rank), as_order(order)
        self.local_tol = as_tolerance(local_tol, "local_tol")
        if cutoff is not None:
            self.cutoff = as_tolerance(cutoff, "cutoff", or_zero=True)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        if isinstance(state, InfiniteMPS):
            return uniform_schedule(
                len(state.dims), self.order, self.rank is not None or self.cutoff is not None
            )
        tree = tree_of(state)
        sweeps = schedules.with_order(schedules.splitting(tree), self.order)
        if self.cutoff is not None:
            return [*schedules.expansion(tree), Subdivide(), *sweeps, *truncation(tree)]
        return sweeps if self.rank is None else [Fill(), Subdivide(), *sweeps]

    def _without_tree(self, flow: Any, span: Span, dt: float) -> Stepper:
        if flow.has_only_gates:
            return super()._without_tree(flow, span, dt)
        return self._with_weights(CellSteps, flow, span, dt, self.order)

    def _ranks(self, y0: TreeData, at_limit: bool) -> list[int]:
        return super()._ranks(y0, at_limit or self.cutoff is None)

    def _start(self, y0: TreeData, schedule: list[Rewrite], flow: Flow) -> TreeData:
        if self.rank is None or self.cutoff is not None:
            return y0
        cores = data_of(y0.tensor().copy()).canonical.cores
        now, more = (
            sum(sum(bond.values()) for bond in widths(y0.tree, cores, rank)[1:])
            for rank in (self.rank, self.rank + 1)
        )
        # Random directions will do if the bonds can hold all, or if F is more than operators.
        is_left_to_fill = now < more and (flow.kind is Kind.OPERATORS or y0.charges is not None)
        return y0 if is_left_to_fill and Fill() in schedule else data_of(y0.tensor().pad(self.rank))
