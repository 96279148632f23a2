"""Integration to a tolerance: ranks, steps and order are chosen on the way."""

from tnflow.equations.flows import Flow, Span
from tnflow.integrators.adaptive.stepper import Controller
from tnflow.integrators.method import Method, Planned, tree_of
from tnflow.integrators.position import DEFAULT_TOL, Stepper
from tnflow.network.rewrites import Rewrite
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.sweep import schedules
from tnflow.tensors.base import TreeTensor
from tnflow.tensors.canonical.frame import truncation


class Adaptive(Method):
    """Integration to a tolerance, with ranks and steps chosen by the method.

    Each step expands the bonds in the directions that F(t, Y) has outside the tangent space, and
    takes two half steps of `Splitting`, of order 2 or 4. One whole step shows their error, and the
    next expansion what has been lost by projection. The functions of t are searched for
    jumps, pulses and oscillations beforehand. Unless the equation is unitary, a cruder companion
    solution shows how earlier errors grow or decay; if they end above `tol`, the run is repeated
    more strictly. If ``solution.error_estimate`` stays above `tol`, that is a `ConvergenceError`;
    or a warning, if it is within the default tolerance.

    An equation that is not unitary may amplify a component far below `tol`. So bonds then keep all
    directions above rounding noise up to a rank of 8, or of about 4 next to large cores.

    While the equation is stiff, and always for a `Field` with a linear part, a step instead repeats
    the basis update of `BUG` until two results agree. It then has no backward substep.

    Parameters
    ----------
    tol : float
        The relative error of the state at the last time.
    rank : int, optional
        The largest bond between steps. If it puts `tol` out of reach, there is a warning, and the
        estimate tells what was reached.
    """

    def __init__(self, tol: float = DEFAULT_TOL, *, rank: int | None = None) -> None:
        self.tol, self.rank = as_tolerance(tol, "tol"), as_rank(rank)

    def schedule(self, state: TreeTensor, *, stiff: bool = False) -> list[Rewrite]:
        """Return the rewrites of a step of order 2 or of a `stiff` one, without error checks."""
        tree = tree_of(state)
        if stiff:
            return [*schedules.basis_update(tree, None), *truncation(tree)]
        sweep = schedules.with_order(schedules.splitting(tree), 2)
        return [*schedules.expansion(tree), *sweep, *truncation(tree)]

    def _planned(self, flow: Flow) -> dict[str, Planned]:
        y0 = flow.like.tensor()
        plain = {"step": Planned(self.schedule(y0), 3, states=6, environments=3)}
        stiff = {"stiff step": Planned(Adaptive.schedule(self, y0, stiff=True), 1, 6, 3)}
        if flow.is_semilinear:
            return stiff
        return plain if flow.preserves_distances() else plain | stiff

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        y0 = flow.like.tensor()
        plain, stiff = (Adaptive.schedule(self, y0, stiff=stiff) for stiff in (False, True))
        if list(self.schedule(y0)) != plain:
            raise TypeError(
                "Adaptive cannot estimate the error of another schedule; subclass TwoSite"
            )
        return Controller(plain, stiff, self.tol, self.rank, flow, span, dt)
