"""The methods with a fixed step: a schedule, and the limits under which it runs."""

import abc
import dataclasses
import math
from typing import Any, Protocol

from tnflow.dynamics.flows import Flow
from tnflow.dynamics.stepping import Position, Span, take_step
from tnflow.errors import warn
from tnflow.formats.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.formats.data import TreeData
from tnflow.formats.tree import Tree
from tnflow.linalg.checks import as_rank, as_tolerance
from tnflow.network.rewrites import Rewrite
from tnflow.sweep import schedules
from tnflow.sweep.expansion import expand_all


class Stepper(Protocol):
    """A method bound to one run."""

    def start(self) -> Position:
        """Return the position at the first time."""

    def step(self, position: Position, previous: float, target: float) -> Position:
        """Take one step from `position`, on the way from the time `previous` to `target`."""

    def review(self, position: Position, may_repeat: bool) -> Position | None:
        """Judge a finished run: warn, or return a position from which to do it again."""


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

    @property
    def _cutoff(self) -> float:
        return getattr(self, "cutoff", 0.0)

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        return _EqualSteps(self, flow, span, dt)

    def _prepared(self, flow: Flow) -> tuple[TreeData, bool]:
        """Return the start, and whether to watch for bonds that fail to grow from rank 1."""
        return self._within_rank(flow.like), self.rank != 1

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

    Ranks stay fixed. Small singular values do no harm, and under a Hermitian Hamiltonian the norm
    and the energy are conserved. A step costs O(d n w r^3) for d sites of size n, operator rank w
    and rank r. To run a schedule of your own, override `schedule` in a subclass.

    Parameters
    ----------
    rank : int, optional
        The start is padded, or cut, to this rank. By default it keeps its own.
    order : {1, 2, 4}
        One sweep, a sweep forth and back, or five of those.
    local_tol : float
        The relative error allowed in each substep.
    """

    def __init__(
        self, *, rank: int | None = None, order: int = 2, local_tol: float = 1e-10
    ) -> None:
        self.rank, self.order = as_rank(rank), _as_order(order)
        self.local_tol = as_tolerance(local_tol, "local_tol")

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        tree = tree_of(state)
        return schedules.with_order(schedules.splitting(tree), self.order)

    def _ranks(self, y0: TreeData, at_limit: bool) -> list[int]:
        return super()._ranks(y0, at_limit=True)

    def _prepared(self, flow: Flow) -> tuple[TreeData, bool]:
        if self.rank is not None:
            start = self._within_rank(flow.like)
            return data_of(start.tensor().pad(self.rank)), False
        if flow.like.max_rank == 1 and flow.couples_sites():
            warn(
                "Splitting keeps the ranks of y0, which are all 1, but the operator couples sites: "
                "the state will stay a product. Use Splitting(rank=...) or Adaptive(tol)"
            )
            return flow.like, False
        return flow.like, True


class TwoSite(FixedStep):
    """Two-site TDVP: the splitting integrator on pairs of nodes, whose ranks adapt.

    Bonds grow only through terms between neighbours; with long-range terms use `Adaptive`. The
    weight that is cut off is summed in ``solution.stats["discarded_weight"]``. A step costs about
    n times as much as one of `Splitting`, plus an SVD of size n r on each bond.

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


class BUG(FixedStep):
    """The rank-adaptive basis-update and Galerkin integrator of Ceruti, Lubich and Sulz.

    It has order 1 and no backward substep, so it suits stiff dissipative equations. A step doubles
    the ranks and then truncates; the weight that is cut off is summed in
    ``solution.stats["discarded_weight"]``. Since the basis update alone cannot leave a product
    state, a bond of rank 1 also gains the directions that F(t, Y) has outside the tangent space.

    Parameters
    ----------
    rank : int, optional
        The largest bond at the end of a step.
    cutoff : float
        The relative error, in norm, that each truncation may make.
    local_tol : float
        The relative error allowed in each substep.
    """

    def __init__(
        self, *, rank: int | None = None, cutoff: float = 1e-10, local_tol: float = 1e-10
    ) -> None:
        self.rank, self.cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        self.local_tol = as_tolerance(local_tol, "local_tol")

    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""
        return schedules.basis_update(tree_of(state))


class _EqualSteps:
    def __init__(self, method: FixedStep, flow: Flow, span: Span, dt: float) -> None:
        self._method, self._flow, self._span, self._dt = method, flow, span, dt
        self._watch = False
        self._schedule: list[Rewrite] = []

    def start(self) -> Position:
        y0, self._watch = self._method._prepared(self._flow)
        self._schedule = list(self._method.schedule(y0.tensor()))
        # On a copy, so that the start in this form is freed once the run has left it.
        return Position(self._span[0], data_of(y0.tensor().copy()).canonical)

    def step(self, position: Position, previous: float, target: float) -> Position:
        count = step_count(target - previous, self._dt)
        size = (target - previous) / count
        done = round((position.t - previous) / size) + 1
        span = position.t, target if done == count else previous + done * size
        method = self._method
        state, discarded = take_step(
            self._flow,
            self._schedule,
            position.state,
            span,
            method.local_tol,
            method.rank,
            method._cutoff,
        )
        after = dataclasses.replace(position, t=span[1], state=state)
        never_left = position.t == self._span[0] and state.max_rank == 1
        if self._watch and (never_left or after.t == self._span[1]):
            self._warn_if_stuck(after, span)
        return after.counted(discarded_weight=discarded)

    def review(self, position: Position, may_repeat: bool) -> None:
        return None

    def _warn_if_stuck(self, position: Position, span: Span) -> None:
        tree, state = self._flow.tree, position.state
        thin = [node for node in range(1, len(tree)) if state.cores[node].shape[1] == 1]
        if not thin or self._flow.couples_sites() is False:
            return
        threshold = max(1e3 * self._method._cutoff, 1e-7)
        _, expansion = expand_all(
            self._flow.like, state, self._flow.increment(state, *span), threshold
        )
        for node in thin:
            if expansion.found[node, tree.parents[node]] > threshold:
                self._watch = False
                warn(
                    f"{type(self._method).__name__} has left the bond between nodes "
                    f"{tree.names[tree.parents[node]]!r} and {tree.names[node]!r} at rank 1, "
                    "but the equation entangles across it. Use Adaptive(tol) or Splitting(rank=...)"
                )
                return


def as_method(method: Any) -> Method:
    """Return the argument `method`, or its default."""
    if not isinstance(method, Method | None):
        hint = f"; call it, as in {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"method must be one such as tn.Splitting(rank=10), not {method!r}{hint}")
    return method or Splitting()


def tree_of(state: Any) -> Tree:
    """Return the tree of the argument of a `schedule`."""
    return data_of(require_tree_tensor(state, "state")).tree


def step_count(interval: float, dt: float) -> int:
    """Return the least number of steps of at most `dt`, not counting a rounding error as one."""
    return max(1, math.ceil(abs(interval) / dt * (1 - 1e-9)))


def _as_order(order: Any) -> int:
    if isinstance(order, bool) or order not in (1, 2, 4):
        raise ValueError(f"order must be 1, 2 or 4, not {order!r}")
    return int(order)
