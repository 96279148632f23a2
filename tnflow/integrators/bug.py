"""The basis-update and Galerkin integrator."""

from tnflow.equations.flows import Flow
from tnflow.integrators.method import FixedStep, Planned, as_order, tree_of
from tnflow.network.rewrites import Rewrite
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.sweep import schedules
from tnflow.tensors.base import TreeTensor
from tnflow.tensors.canonical.frame import truncation


class BUG(FixedStep):
    """The rank-adaptive basis-update and Galerkin integrator of Ceruti, Lubich and Sulz.

    A *basis update* goes from the leaves inwards. It solves the equation for one node with the
    others frozen, and adds the result to that node's basis. A step makes one update for each order,
    solves the projected equation at the middle node, and truncates; the weight that is cut off is
    summed in ``solution.stats["discarded_weight"]``. Nothing runs backward in time, so this suits
    stiff dissipative equations. Whenever the bonds grow fast, the update is repeated until the
    bases have caught up. So the start may be discontinuous, or zero.

    Parameters
    ----------
    rank : int, optional
        The largest bond at the end of a step.
    cutoff : float
        The relative error, in norm, that each truncation may make.
    local_tol : float
        The relative error allowed in each substep.
    order : {1, 2, 4}
        The order in the step size. Under a constant linear equation, whose only error is that of
        the bases, it is often higher. With drives it is at most 2.
    """

    cutoff: float

    def __init__(
        self,
        *,
        rank: int | None = None,
        cutoff: float = 1e-10,
        local_tol: float = 1e-10,
        order: int = 1,
    ) -> None:
        self.rank, self.cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        self.local_tol = as_tolerance(local_tol, "local_tol")
        if as_order(order) != 1:  # checkpoints name only the options that are set
            self.order = int(order)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        tree = tree_of(state)
        return [*schedules.basis_update(tree, self.order), *truncation(tree)]

    def _planned(self, flow: Flow) -> dict[str, Planned]:
        return {"step": Planned(self.schedule(flow.like.tensor()), states=3, environments=2)}
