"""The methods with a fixed step: a schedule, and the limits under which it runs."""

import abc
import math
from typing import Any

from tnflow.dynamics.fixed_steps import EqualSteps, Growth, Limits, Setup
from tnflow.dynamics.flows import Flow, Kind
from tnflow.dynamics.stepping import Span, Stepper
from tnflow.errors import warn
from tnflow.formats.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.formats.data import TreeData
from tnflow.formats.frame import truncation
from tnflow.formats.padding import widths
from tnflow.formats.tree import Tree
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.network.rewrites import Rewrite
from tnflow.sweep import schedules


class Method(abc.ABC):
    """A way to take steps. It holds only options, and can be used for any number of runs."""

    rank: int | None
    # For `plan`: how often a step runs the schedule, and what it holds at one time.
    _sweeps_per_step, _states_held, _environments_held = 1, 2.0, 1.0

    @abc.abstractmethod
    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""

    @abc.abstractmethod
    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        """Bind the method to a run over `span`, with steps of at most `dt`."""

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

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        limits = Limits(
            type(self).__name__, self.local_tol, self.rank, getattr(self, "cutoff", None) or 0.0
        )

        def prepare() -> Setup:
            start, growth, may_stick = self._prepared(flow)
            schedule = list(self.schedule(start.tensor()))
            return Setup(start, schedule, growth, may_stick, getattr(self, "order", 1))

        return EqualSteps(flow, span, dt, limits, prepare)

    def _prepared(self, flow: Flow) -> tuple[TreeData, Growth, bool]:
        """Return the start, how its bonds grow, and whether they may fail to leave rank 1."""
        return self._within_rank(flow.like), Growth.NONE, self.rank != 1

    def _has_own_schedule(self, kind: type["FixedStep"]) -> bool:
        """Tell whether a user has replaced the schedule of `kind`; theirs is run just as it is."""
        return getattr(self.schedule, "__func__", None) is not kind.schedule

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
        if self.cutoff is None:
            return sweeps
        return [*schedules.expansion(tree), *sweeps, *truncation(tree)]

    def _ranks(self, y0: TreeData, at_limit: bool) -> list[int]:
        return super()._ranks(y0, at_limit or self.cutoff is None)

    def _prepared(self, flow: Flow) -> tuple[TreeData, Growth, bool]:
        start, is_own = self._within_rank(flow.like), self._has_own_schedule(Splitting)
        if self.cutoff is not None:
            return start, Growth.NONE if is_own else Growth.SCHEDULED, False
        if self.rank is not None:
            if not is_own and self._needs_filling(start, flow, self.rank):
                return start, Growth.FILLED, False
            return data_of(start.tensor().pad(self.rank)), Growth.NONE, False
        if start.max_rank == 1 and flow.couples_sites():
            warn(
                "Splitting keeps the ranks of y0, which are all 1, but the operator couples sites: "
                "the state will stay a product. Use Splitting(rank=...) or Adaptive(tol)"
            )
            return start, Growth.NONE, False
        return start, Growth.NONE, True

    @staticmethod
    def _needs_filling(start: TreeData, flow: Flow, rank: int) -> bool:
        """Tell whether it matters which directions the bonds get: not if they can hold all."""
        cores = data_of(start.tensor().copy()).canonical.cores
        own = sum(core.shape[1] for core in cores[1:])
        now, more = (
            sum(sum(bond.values()) for bond in widths(start.tree, cores, limit)[1:])
            for limit in (rank, rank + 1)
        )
        if start.charges is not None:
            return rank > 1 and now < more
        return own < now < more and flow.kind is Kind.OPERATORS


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
        return schedules.with_order(schedules.two_site(tree), self.order)

    def _prepared(self, flow: Flow) -> tuple[TreeData, Growth, bool]:
        if self._has_own_schedule(TwoSite) or flow.couples_only_neighbours() or len(flow.tree) < 3:
            return super()._prepared(flow)
        return self._within_rank(flow.like), Growth.EXPANDED, False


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
        updates, galerkin = schedules.basis_update(tree)
        return [*updates * self.order, galerkin, *truncation(tree)]

    def _prepared(self, flow: Flow) -> tuple[TreeData, Growth, bool]:
        start, growth, may_stick = super()._prepared(flow)
        return start, growth if self._has_own_schedule(BUG) else Growth.IN_PASSES, may_stick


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
