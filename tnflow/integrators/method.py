"""What all methods share: a schedule, and the limits under which it runs."""

import abc
import math
from typing import Any, NamedTuple

from tnflow.equations.flows import Flow, Kind, Span
from tnflow.equations.graph_flow import GraphFlow
from tnflow.errors import warn
from tnflow.integrators.fixed_steps import EqualSteps
from tnflow.integrators.measured_steps import MeasuredSteps
from tnflow.integrators.position import Limits, Stepper
from tnflow.integrators.spare import CHEAP_RANK, cheap_ranks
from tnflow.network.rewrites import Rewrite
from tnflow.tensors.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import UNLIMITED, Tree


class Planned(NamedTuple):
    """A kind of step: its schedule, how often it runs that, and what it holds at one time."""

    schedule: list[Rewrite]
    sweeps: int = 1
    states: int = 2
    environments: int = 1


class Method(abc.ABC):
    """A way to take steps. It holds only options, and can be used for any number of runs."""

    rank: int | None

    @abc.abstractmethod
    def schedule(self, state: TreeTensor) -> list[Rewrite]:
        """Return the rewrites of one step on the tree of `state`."""

    @abc.abstractmethod
    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        """Bind the method to a run over `span`, with steps of at most `dt`."""

    def _without_tree(self, flow: Any, span: Span, dt: float) -> Stepper:
        """Like `_stepper`, for a `WeightedState`."""
        raise ValueError(flow.like.remedy)

    def _planned(self, flow: Flow) -> dict[str, Planned]:
        return {"step": Planned(self.schedule(flow.like.tensor()))}

    def _by_bond(self, tree: Tree) -> list[int] | None:
        """Return for each node the limit on the bond to its parent, unless that is `rank`."""
        return None

    def _ranks(self, y0: TreeData, at_limit: bool) -> list[int]:
        present = [1, *(core.shape[1] for core in y0.cores[1:])]
        limits = self._by_bond(y0.tree) or self.rank or max(present)
        most = y0.capacities(limits)
        return most if at_limit and self.rank else list(map(min, present, most))

    def __repr__(self) -> str:
        options = ", ".join(
            f"{name}={'{...}' if name == 'bond_ranks' else repr(value)}"
            for name, value in vars(self).items()
        )
        return f"{type(self).__name__}({options})"


class FixedStep(Method):
    """A method that runs its schedule on equal steps of at most ``dt`` between the output times.

    Without ``dt`` it measures how long each step may be.

    Attributes
    ----------
    bond_ranks : dict or None
        Limits below `rank` that `Converged` has learnt, as ``{(node, node): limit}``. With
        these, the cutoff spares the first few directions of each bond, which cost next to nothing.
    exchange : bool
        If false, a bond that has reached its limit in `bond_ranks` is expanded and truncated only
        in every fourth step, which saves about half.
    """

    local_tol: float
    order = 1
    cutoff: float | None = None
    bond_ranks: dict[tuple[Any, Any], int] | None = None
    exchange = True
    _steps = EqualSteps

    def _stepper(self, flow: Flow, span: Span, dt: float) -> Stepper:
        start = self._within_rank(flow.like)
        schedule = list(self.schedule(start.tensor()))
        cutoff, by_bond = self.cutoff or 0.0, self._by_bond(flow.tree)
        exchange = self.exchange or not by_bond
        least = by_bond and [*map(min, by_bond, cheap_ranks(flow.like))]
        limits = Limits(self.local_tol, self.rank, cutoff, by_bond, exchange, least)
        start = self._start(start, schedule, flow)
        steps = self._steps(type(self).__name__, schedule, limits, flow, start, span, dt)
        if dt < math.inf or flow.kind is Kind.CURVE:
            return steps
        return MeasuredSteps(steps, flow, span, self.order, cutoff)

    def _with_weights(self, kind: Any, flow: Any, span: Span, dt: float, *options: Any) -> Stepper:
        """Return the steps of this `kind` for a `WeightedState`."""
        cutoff, least = self.cutoff or 0.0, None
        if self.bond_ranks is not None and self.rank and not flow.has_only_gates:
            least = [min(CHEAP_RANK, self.rank)]
        limits = Limits(self.local_tol, self.rank, cutoff, least=least)
        steps = kind(self.schedule(flow.like.tensor()), limits, flow, span, dt, *options)
        if dt < math.inf or flow.is_idle:
            return steps
        return MeasuredSteps(steps, flow, span, self.order, cutoff)

    def _start(self, y0: TreeData, schedule: list[Rewrite], flow: Flow) -> TreeData:
        """Return the state on which `schedule` first runs."""
        return y0

    def _by_bond(self, tree: Tree) -> list[int] | None:
        if not (self.bond_ranks and self.rank):
            return None
        edges = (
            (tree.names[parent], name) for parent, name in zip(tree.parents[1:], tree.names[1:])
        )
        return [1, *(min(self.bond_ranks.get(edge, self.rank), self.rank) for edge in edges)]

    def _within_rank(self, start: TreeData) -> TreeData:
        limits = start.tree.by_bond(self._by_bond(start.tree) or self.rank or UNLIMITED)
        if all(core.shape[1] <= limit for core, limit in zip(start.stored[1:], limits[1:])):
            return start
        y0, cut = start.tensor(), start.from_canonical(start.rounded(limits, 0.0))
        loss = math.exp((y0 - cut).log_norm() - y0.log_norm())
        if loss > DEFAULT_TOL:
            warn(f"y0 was cut to rank {self.rank}, with a relative error of {loss:.1e}")
        return data_of(cut)


def as_method(method: Any) -> Method:
    """Return the argument `method`."""
    if not isinstance(method, Method):
        hint = f"; call it, as in {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"method must be one such as tn.Splitting(rank=10), not {method!r}{hint}")
    return method


def stepper_of(method: Method, flow: Flow, span: Span, dt: float) -> Stepper:
    """Bind `method` to a run over `span`, with steps of at most `dt`."""
    bind = method._without_tree if isinstance(flow, GraphFlow) else method._stepper
    return bind(flow, span, dt)


def steps_of(method: Method, flow: Flow) -> dict[str, Planned]:
    """Return by name the kinds of step that a run may take, the usual one first."""
    return method._planned(flow)


def ranks_of(method: Method, flow: Flow, at_limit: bool) -> list[int]:
    """Return each node's bond to its parent at the start, or once it has reached the limit."""
    return method._ranks(flow.like, at_limit)


def tree_of(state: Any) -> Tree:
    """Return the tree of the argument of a `schedule`."""
    return data_of(require_tree_tensor(state, "state")).tree


def as_order(order: Any) -> int:
    """Return the argument `order`."""
    if isinstance(order, bool) or order not in (1, 2, 4):
        raise ValueError(f"order must be 1, 2 or 4, not {order!r}")
    return int(order)
