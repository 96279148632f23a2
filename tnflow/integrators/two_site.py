"""Two-site TDVP."""

from tnflow.integrators.method import FixedStep, as_order, tree_of
from tnflow.network.rewrites import Bridge, Rewrite, Subdivide
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.sweep import schedules
from tnflow.tensors.base import TreeTensor


class TwoSite(FixedStep):
    """Two-site TDVP: the splitting integrator on pairs of nodes, whose ranks adapt.

    Pairs let bonds grow through terms between neighbours. If the equation has others, each step
    first expands the bonds. The weight that is cut off is summed in
    ``solution.stats["discarded_weight"]``. A step costs about n times as much as one of
    `Splitting`, plus an SVD of size n r on each bond.

    Parameters
    ----------
    rank : int, optional
        The largest bond.
    cutoff : float
        The relative error, in norm, that each truncation may make.
    order : {1, 2, 4}
        One sweep, a sweep forth and back, or five of those.
    local_tol : float
        The relative error allowed in each substep.
    """

    def __init__(
        self,
        *,
        rank: int | None = None,
        cutoff: float = 1e-10,
        order: int = 2,
        local_tol: float = 1e-10,
    ) -> None:
        self.rank, self.cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        self.order, self.local_tol = as_order(order), as_tolerance(local_tol, "local_tol")

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        tree = tree_of(state)
        return [Bridge(), Subdivide(), *schedules.with_order(schedules.two_site(tree), self.order)]
