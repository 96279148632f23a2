"""The methods with a fixed step: a schedule, and the limits under which it runs."""

import abc
import math
from typing import Any, NamedTuple

from tnflow.dynamics.fixed_steps import EqualSteps
from tnflow.dynamics.flows import Flow, Kind, Span
from tnflow.dynamics.position import Limits, Stepper
from tnflow.errors import warn
from tnflow.formats.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.formats.data import TreeData
from tnflow.formats.frame import truncation
from tnflow.formats.padding import widths
from tnflow.formats.tree import Tree
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.network.rewrites import Bridge, Fill, Rewrite, Subdivide
from tnflow.sweep import schedules


class Planned(NamedTuple):
    """A kind of step: its schedule, and how often it runs that."""

    schedule: list[Rewrite]
    sweeps: int


class Method(abc.ABC):
    """A way to take steps. It holds only options, and can be used for any number of runs."""

    rank: int | None
    # For `plan`: what a step holds at one time.
    _states_held, _environments_held = 2.0, 1.0

    @abc.abstractmethod
    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""

    @abc.abstractmethod
    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        """Bind the method to a run over `span`, with steps of at most `dt`."""

    def _planned(self, flow: Flow) -> dict[str, Planned]:
        """Return by name the kinds of step that a run may take, the usual one first."""
        return {"step": Planned(self.schedule(flow.like.tensor()), sweeps=1)}

    def _ranks(self, y0: TreeData, at_limit: bool) -> list[int]:
        """Return each node's bond to its parent at the start, or once it has reached `rank`."""
        own = [1, *(core.shape[1] for core in y0.cores[1:])]
        most = y0.tree.capacities([len(core) for core in y0.cores], self.rank or max(own))
        return most if at_limit and self.rank else list(map(min, own, most))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


class FixedStep(Method):
    """A method that runs its schedule on equal steps between the output times."""

    local_tol: float

    def _stepper(self, flow: Flow, span: Span, dt: float) -> EqualSteps:
        start = self._within_rank(flow.like)
        schedule = list(self.schedule(start.tensor()))
        limits = Limits(self.local_tol, self.rank, getattr(self, "cutoff", None) or 0.0)
        start = self._start(start, schedule, flow)
        return EqualSteps(type(self).__name__, schedule, limits, flow, start, span, dt)

    def _start(self, y0: TreeData, schedule: list[Rewrite], flow: Flow) -> TreeData:
        """Return the state on which `schedule` first runs."""
        return y0

    def _within_rank(self, start: TreeData) -> TreeData:
        if self.rank is None or start.max_rank <= self.rank:
            return start
        y0 = start.tensor()
        cut = y0.round(self.rank, tol=0)
        loss = math.exp((y0 - cut).log_norm() - y0.log_norm())
        if loss > DEFAULT_TOL:
            warn(f"y0 was cut to rank {self.rank}, with a relative error of {loss:.1e}")
        return data_of(cut)


class Splitting(FixedStep):
    """The projector-splitting integrator of Lubich, Oseledets and Vandereycken: one-site TDVP.

    Without a `cutoff` ranks stay fixed. Small singular values then do no harm, and under a
    Hermitian Hamiltonian the norm and the energy are conserved. A step costs O(d n w r^3) for d
    sites of size n, operator rank w and rank r. To run a schedule of your own, override `schedule`
    in a subclass.

    With a `cutoff`, each step first expands the bonds in the directions that the equation takes,
    under terms of any range, and truncates them afterwards. That costs two to three plain steps.
    The weight that is cut off is summed in ``solution.stats["discarded_weight"]``.

    Parameters
    ----------
    rank : int, optional
        The start is cut to this rank, or filled up: first with the directions that the equation
        takes, and then with random ones. By default it keeps its own. With charges, directions of
        negligible weight are exchanged for those in other sectors throughout the run. With a
        `cutoff`, this is the largest bond.
    order : {1, 2, 4}
        One sweep, a sweep forth and back, or five of those.
    local_tol : float
        The relative error allowed in each substep.
    cutoff : float, optional
        The relative error, in norm, that each expansion and each truncation may make.
    """

    cutoff: float | None = None

    def __init__(
        self,
        *,
        rank: int | None = None,
        order: int = 2,
        local_tol: float = 1e-10,
        cutoff: float | None = None,
    ) -> None:
        self.rank, self.order = as_rank(rank), _as_order(order)
        self.local_tol = as_tolerance(local_tol, "local_tol")
        if cutoff is not None:
            self.cutoff = as_tolerance(cutoff, "cutoff", or_zero=True)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        tree = tree_of(state)
        sweeps = schedules.with_order(schedules.splitting(tree), self.order)
        if self.cutoff is not None:
            return [*schedules.expansion(tree), Subdivide(), *sweeps, *truncation(tree)]
        return sweeps if self.rank is None else [Fill(), Subdivide(), *sweeps]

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
        # Any directions will do if the bonds can hold all. Those of a given tensor are random too.
        is_left_to_fill = now < more and (flow.kind is Kind.OPERATORS or y0.charges is not None)
        return y0 if is_left_to_fill and Fill() in schedule else data_of(y0.tensor().pad(self.rank))

    def _stepper(self, flow: Flow, span: Span, dt: float) -> EqualSteps:
        stepper = super()._stepper(flow, span, dt)
        keeps_ranks = self.rank is None and stepper.may_stick
        if keeps_ranks and flow.like.max_rank == 1 and flow.couples_sites():
            stepper.may_stick = False
            warn(
                "Splitting keeps the ranks of y0, which are all 1, but the operator couples sites: "
                "the state will stay a product. Use Splitting(rank=...) or Adaptive(tol)"
            )
        return stepper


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
        self.order, self.local_tol = _as_order(order), as_tolerance(local_tol, "local_tol")

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        tree = tree_of(state)
        return [Bridge(), Subdivide(), *schedules.with_order(schedules.two_site(tree), self.order)]


class BUG(FixedStep):
    """The rank-adaptive basis-update and Galerkin integrator of Ceruti, Lubich and Sulz.

    It has no backward substep, so it suits stiff dissipative equations. A step updates the bases
    once for each order, solves the equation in them, and truncates; the weight that is cut off is
    summed in ``solution.stats["discarded_weight"]``. In a stiff first step, and whenever the bonds
    grow fast, the update is repeated until the bases have caught up. So the start may be rough data
    or zero.

    Parameters
    ----------
    rank : int, optional
        The largest bond at the end of a step.
    cutoff : float
        The relative error, in norm, that each truncation may make.
    local_tol : float
        The relative error allowed in each substep.
    order : {1, 2}
        The order in the step size. Under a constant linear equation, whose only error is that of
        the bases, it is often higher.
    """

    order = 1
    _states_held, _environments_held = 3.0, 3.0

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
        if _as_order(order, (1, 2)) != 1:  # checkpoints name only the options that are set
            self.order = int(order)

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        tree = tree_of(state)
        return [*schedules.basis_update(tree, self.order), *truncation(tree)]


def as_method(method: Any) -> Method:
    """Return the argument `method`, or its default."""
    if not isinstance(method, Method | None):
        hint = f"; call it, as in {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"method must be one such as tn.Splitting(rank=10), not {method!r}{hint}")
    return method or Splitting()


def tree_of(state: Any) -> Tree:
    """Return the tree of the argument of a `schedule`."""
    return data_of(require_tree_tensor(state, "state")).tree


def _as_order(order: Any, known: tuple[int, ...] = (1, 2, 4)) -> int:
    if isinstance(order, bool) or order not in known:
        choices = f"{', '.join(map(str, known[:-1]))} or {known[-1]}"
        raise ValueError(f"order must be {choices}, not {order!r}")
    return int(order)
