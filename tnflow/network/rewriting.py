"""Rewrite a user's network, about whose graph and gauge nothing is known beforehand."""

import functools
import itertools
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from tnflow.errors import ConvergenceError
from tnflow.network import labels
from tnflow.network.contraction import Contraction
from tnflow.network.draft import Draft, Labels
from tnflow.network.rewrites import Bond, Pair, Truncate
from tnflow.network.tensor import Tensor, as_tensor


class History(NamedTuple):
    """What a network remembers between rewrites: `Draft.halves`, `Draft.focus`, and an order.

    `order` lists the nodes and those within pairs, which so get their places back.
    """

    halves: Mapping[Pair, tuple[Labels, Labels]] = {}
    focus: Hashable = None
    order: Labels = ()

    def relabelled(self, indices: Mapping[Any, Any]) -> "History":
        """Return the history of the network after some indices were renamed."""
        halves = {
            pair: tuple(tuple(indices.get(index, index) for index in half) for half in both)
            for pair, both in self.halves.items()
        }
        return self._replace(halves=halves)  # type: ignore[arg-type]


class OpenDraft(Draft):
    """A draft on any graph. Without loops, it moves its centre as a frame of the engine does."""

    def __init__(self, tensors: Mapping[Hashable, Tensor], history: History) -> None:
        super().__init__(
            {name: tensor.data for name, tensor in tensors.items()},
            {name: tensor.indices for name, tensor in tensors.items()},
            {pair: both for pair, both in history.halves.items() if pair in tensors},
            history.focus,
        )
        self._before, self._is_canonical = tensors, False
        order = history.order if self.halves else ()
        self._places = {name: at for at, name in enumerate(dict.fromkeys([*order, *tensors]))}
        carriers = labels.carriers(tensors)
        self._crowded = {index for index, nodes in carriers.items() if len(nodes) > 2}
        self._open = {index for index, nodes in carriers.items() if len(nodes) == 1}
        taken = {*carriers, *itertools.chain(*itertools.chain(*self.halves.values()))}
        candidates = (("bond", number) for number in itertools.count(1))
        self._unused = (label for label in candidates if label not in taken)

    def finished(self, *inheritances: tuple[Hashable, Hashable]) -> tuple[labels.Tensors, History]:
        """Return the tensors, in their old order; `inheritances` are ``(new node, old node)``."""
        self._places |= {new: self._places[old] for new, old in inheritances}
        tensors = {name: self._tensor(name) for name in sorted(self.arrays, key=self._place)}
        return tensors, History(self.halves, self.focus, tuple(self._places))

    def reach(self, target: Hashable, rewrite: Any) -> Hashable:
        """Find the target of `rewrite`. On a tree, carry the centre there."""
        if isinstance(target, Bond | Pair) and target not in self.arrays:
            target = type(target)(target.second, target.first)
        if target not in self.arrays:
            raise ValueError(
                f"the network has no node for {rewrite!r} to act on; its nodes are "
                f"{reprlib.repr(list(self.arrays))}"
            )
        if isinstance(rewrite, Truncate) and not (self._is_canonical and self._can_carry(target)):
            self._orthogonalise(target)
        elif not self._can_carry(target):
            self._is_canonical = False
        elif target != self.focus and self._is_tree:
            way = nx.shortest_path(self._graph(), self.focus, target)
            for node, ahead in itertools.pairwise(way):
                self.move(node, ahead)
        return target

    def new_label(self) -> Hashable:
        """Return a label that no index has."""
        return next(self._unused)

    def contracted(self, nodes: Sequence[Hashable], output: Labels) -> np.ndarray:
        """Return the product of some nodes, with care for memory and the range of floats."""
        return Contraction({node: self._tensor(node) for node in nodes}).run(output).data

    def site_first(self, node: Hashable) -> tuple[np.ndarray, Labels]:
        """Return the array of a node with its first open index in front, and its labels."""
        axis, indices = self._site_axis(node), self.indices[node]
        moved = indices[axis], *indices[:axis], *indices[axis + 1 :]
        return np.moveaxis(self.arrays[node], axis, 0), moved

    def put(self, node: Hashable, array: np.ndarray) -> None:
        """Give a node an array with the axes of `site_first`."""
        self.arrays[node] = np.moveaxis(array, 0, self._site_axis(node))

    def is_elsewhere(self, index: Hashable, nodes: Sequence[Hashable]) -> bool:
        """Tell whether an index that `nodes` share is on a further node as well."""
        return index in self._crowded and any(
            index in indices for node, indices in self.indices.items() if node not in nodes
        )

    @functools.cached_property
    def _is_tree(self) -> bool:
        return not self._crowded and nx.is_tree(self._graph())

    def _site_axis(self, node: Hashable) -> int:
        for axis, index in enumerate(self.indices[node]):
            if index in self._open:
                return axis
        raise ValueError(f"node {node!r} has no open index for a gate to act on")

    def _graph(self) -> nx.Graph:
        graph, first_carrier = nx.empty_graph(self.arrays), dict[Hashable, Hashable]()
        for node, indices in self.indices.items():
            others = [first_carrier.setdefault(index, node) for index in indices]
            graph.add_edges_from((node, other) for other in others if other != node)
        return graph

    def _can_carry(self, target: Hashable) -> bool:
        """Tell whether the centre is on `target`, or both are nodes between which it can travel."""
        ends = self.focus, target
        return self.focus == target or (
            self.focus in self.arrays and not any(isinstance(end, Bond | Pair) for end in ends)
        )

    def _orthogonalise(self, centre: Hashable) -> None:
        """On a tree, make all other nodes isometries, so that a truncation is the best one."""
        if self._is_tree:
            for parent, node in reversed(list(nx.bfs_edges(self._graph(), centre))):
                self.move(node, parent)
            self._is_canonical = True

    def _place(self, name: Any) -> float:
        if name in self._places or not isinstance(name, Bond | Pair):
            return self._places.get(name, len(self._places))
        return min(self._place(name.first), self._place(name.second)) + 0.5

    def _tensor(self, name: Hashable) -> Tensor:
        array, indices, old = self.arrays[name], self.indices[name], self._before.get(name)
        if old is not None and old.data is array and old.indices == indices:
            return old
        if not np.isfinite(array).all():
            raise ConvergenceError(
                f"node {name!r} overflows when it takes the weight of others; scale them down"
            )
        return as_tensor(array, indices)
