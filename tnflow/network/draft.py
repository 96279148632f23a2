"""What `Split`, `Absorb`, `Merge`, `Truncate` and `Gates` do, on any graph.

::

    Split(a, b)             --a--b--         ->   --a--Bond--b--    a is an isometry
    Absorb(Bond(a, b), b)   --a--Bond--b--   ->   --a--b--
    Merge(a, b)             --a--b--         ->   --Pair--
    Truncate(a, b)          --Pair--         ->   --a--b--          a is an isometry
"""

import abc
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays import cores
from tnflow.arrays.factor import qr
from tnflow.arrays.gates import as_gate
from tnflow.arrays.truncation import Truncator
from tnflow.network.gates import apply_gate, gate_work
from tnflow.network.rewrites import (
    Absorb,
    Bond,
    Bridge,
    Fill,
    Gates,
    Merge,
    Pair,
    Split,
    Subdivide,
    Truncate,
)
from tnflow.runtime.checks import as_rank, as_tolerance
from tnflow.runtime.parallel import Call

Labels = tuple[Hashable, ...]


class Draft(abc.ABC):
    """The arrays and index labels of a network, while it is rewritten in place.

    Attributes
    ----------
    arrays, indices : dict
        For each node. A rewrite makes new arrays and never writes to old ones.
    halves : dict
        For each `Pair`, the indices that its two nodes had.
    focus : hashable
        The node on which the last rewrite has left the weight of the network.
    """

    # All that the rewrites do to arrays, but for `contracted` and gates.
    factors_of, product_of = staticmethod(cores.split), staticmethod(cores.multiply)

    def __init__(
        self,
        arrays: dict[Hashable, cores.Core],
        indices: dict[Hashable, Labels],
        halves: dict[Pair, tuple[Labels, Labels]],
        focus: Hashable,
    ) -> None:
        self.arrays, self.indices, self.halves, self.focus = arrays, indices, halves, focus

    @abc.abstractmethod
    def reach(self, target: Hashable, rewrite: Any) -> Hashable:
        """Prepare for `rewrite` to act on a node, `Bond` or `Pair`; return the name that it has."""

    @abc.abstractmethod
    def new_label(self) -> Hashable:
        """Return a label that no index has."""

    @abc.abstractmethod
    def contracted(self, nodes: Sequence[Hashable], output: Labels) -> cores.Core:
        """Return the product of some nodes."""

    @abc.abstractmethod
    def site_first(self, node: Hashable) -> tuple[cores.Core, Labels]:
        """Return the array of a node with the axis first on which gates act, and its labels."""

    @abc.abstractmethod
    def put(self, node: Hashable, array: cores.Core) -> None:
        """Give a node an array with the axes of `site_first`."""

    def limit(self, rank: Any, node: Hashable, other: Hashable) -> Any:
        """Return what `rank` means for the bond between two nodes."""
        return rank

    def is_elsewhere(self, index: Hashable, nodes: Sequence[Hashable]) -> bool:
        """Tell whether an index that `nodes` share is on a further node as well."""
        return False

    def apply_all(self, rewrites: Iterable[Any], rank: Any, cutoff: Any) -> float:
        """Check a user's arguments and apply each rewrite; return the relative error in all."""
        rank, cutoff = as_rank(rank), as_tolerance(cutoff, "cutoff", or_zero=True)
        if not isinstance(rewrites, Iterable):
            raise TypeError(f"rewrites must be a list of them, such as [{rewrites!r}]")
        with np.errstate(over="ignore", invalid="ignore"):  # the result is checked instead
            return math.hypot(*(self.apply(rewrite, rank, cutoff) for rewrite in rewrites))

    def apply(self, rewrite: Any, rank: Any = None, cutoff: float = 0.0) -> float:
        """Apply one rewrite, and return the relative error that it makes."""
        match rewrite:
            case Split(node, towards):
                self.split_off(self.reach(node, rewrite), towards)
            case Absorb(Bond(first, second) as bond, into) if into in (first, second):
                self.absorb(self.reach(bond, rewrite), into)
            case Merge(node, other):
                self.shared_axes(self.reach(node, rewrite), other)
                pair = Pair(node, other)
                self.halves[pair] = self.indices[node], self.indices[other]
                self.join((node, other), pair)
            case Truncate(node, towards):
                truncator = Truncator(self.limit(rank, node, towards), cutoff)
                pair = Pair(node, towards)
                if pair in self.halves or Pair(towards, node) in self.halves:
                    self.split_pair(self.reach(pair, rewrite), node, truncator)
                else:
                    self.move(self.reach(node, rewrite), towards, truncator)
                return truncator.error
            case Gates(edges, matrices=matrices) if len(edges) == len(matrices):
                pairs = zip(map(np.array, matrices), edges)
                return math.hypot(*(self.given_gate(*pair, rank, cutoff) for pair in pairs))
            case Fill() | Bridge() | Subdivide():
                pass  # without an equation there is nothing to prepare for
            case _:
                raise ValueError(
                    f"cannot apply {rewrite!r} here. Without an equation the rewrites are Split, "
                    "Merge, Truncate, Gates({edge: matrix}), and Absorb of a Bond into its node"
                )
        return 0.0

    def given_gate(self, matrix: np.ndarray, nodes: Labels, rank: Any, cutoff: float) -> float:
        """Check a user's gate, carry the centre to it, and apply it."""
        self.reach(nodes[0], Truncate(nodes[0], nodes[-1]))
        if nodes[1:] and len(self.shared_axes(*nodes)) > 1:
            raise ValueError(f"a gate needs a single bond between {nodes}; Merge and Truncate them")
        arrays = [self.site_first(node)[0] for node in nodes]
        if matrix.shape != (size := math.prod(map(len, arrays)),) * 2:
            raise ValueError(f"the gate on {nodes} has shape {matrix.shape}, not {(size, size)}")
        gate = as_gate(matrix, [cores.spaces(array)[0] for array in arrays])
        if not np.array_equal(cores.to_dense(gate).ravel(), matrix.ravel()):
            raise ValueError(f"the gate on {nodes} changes the charges; use x.without_charges()")
        return self.gate(gate, nodes, rank, cutoff)

    def gate(self, gate: cores.Core, nodes: Labels, rank: Any, cutoff: float) -> float:
        """Apply a gate from the first of `nodes`; the last gets the weight. Return the error."""
        self.focus = nodes[-1]
        if len(nodes) == 1:
            self.put(self.focus, cores.multiply(gate, self.site_first(self.focus)[0], 0))
            return 0.0
        halves = self.gate_call(gate, *nodes, rank=rank, cutoff=cutoff)()
        self.put(nodes[0], halves.isometry)
        self.put(nodes[1], halves.rest)
        return halves.error

    def gate_call(
        self,
        gate: cores.Core,
        near: Hashable,
        far: Hashable,
        *,
        rank: Any,
        cutoff: float,
        weights: Mapping[int, np.ndarray] | None = None,
    ) -> Call:
        """Return the `apply_gate` on two neighbours, which may run elsewhere."""
        (first, ours), (second, theirs) = self.site_first(near), self.site_first(far)
        (bond,) = {*ours} & {*theirs}
        pair = first, second, (ours.index(bond), theirs.index(bond))
        arguments = gate, *pair, self.limit(rank, near, far), cutoff, weights or {}
        return Call(apply_gate, arguments, gate_work(*pair))

    def move(self, node: Hashable, towards: Hashable, factorise: cores.Factorise = qr) -> None:
        """Make `node` an isometry, and multiply its weights into a neighbour."""
        self.absorb(self.split_off(node, towards, factorise), towards)

    def split_off(self, node: Hashable, towards: Hashable, factorise: cores.Factorise = qr) -> Bond:
        """Make `node` an isometry, and leave its weights on the bond to a neighbour."""
        columns, bond = self.shared_axes(node, towards), Bond(node, towards)
        rows = [axis for axis in range(len(self.indices[node])) if axis not in columns]
        self.divide(node, (node, bond), rows, columns, self.new_label(), factorise, (columns[0], 0))
        return bond

    def absorb(self, bond: Any, into: Hashable) -> None:
        """Multiply the tensor on a `Bond` into one of its nodes."""
        ends, first, second = self.indices[bond], bond.first, bond.second
        if not self._is_matrix_between(bond, first, second):
            self.join((into, bond), into)
            return
        matrix, end = (self.arrays[bond], 1) if into == second else (self.arrays[bond].T, 0)
        axis = self.indices[into].index(ends[end])
        self.arrays[into] = self.product_of(matrix, self.arrays[into], axis)
        # The index gets back the label that it had before the split.
        labels = self.indices[first]
        axis = labels.index(ends[0])
        self.indices[first] = (*labels[:axis], ends[1], *labels[axis + 1 :])
        del self.arrays[bond], self.indices[bond]
        self.focus = into

    def split_pair(self, pair: Any, node: Hashable, factorise: cores.Factorise) -> None:
        """Divide a `Pair` into its nodes, with their old axes; `node` becomes an isometry."""
        joint, order = self.indices[pair], 1 if node == pair.first else -1
        near, far = self.halves.pop(pair)[::order]
        summed = [index for index in near if index in far and index not in joint]
        bond = summed[0] if summed else self.new_label()
        # What the old nodes did not have alone goes with the weights.
        first = [i for i in near if (i in joint and i not in far) or i == bond] + [bond]
        second = [i for i in (*far, *joint) if (i in joint and i not in first) or i == bond]
        second.append(bond)
        rows, columns = (
            [axis for i in dict.fromkeys(labels) for axis, j in enumerate(joint) if i == j]
            for labels in (first, second)
        )
        names, places = (pair.first, pair.second)[::order], (first.index(bond), second.index(bond))
        self.divide(pair, names, rows, columns, bond, factorise, places)

    def divide(
        self,
        node: Hashable,
        into: Sequence[Hashable],
        rows: Sequence[int],
        columns: Sequence[int],
        bond: Hashable,
        factorise: cores.Factorise,
        places: tuple[int, int],
    ) -> None:
        """Replace a node by the two factors of `cores.split`, joined by the index `bond`."""
        old_labels, array = self.indices.pop(node), self.arrays.pop(node)
        factors = self.factors_of(array, rows, columns, factorise, places)
        for name, factor, axes, place in zip(into, factors, (rows, columns), places):
            labels = [old_labels[axis] for axis in axes]
            labels.insert(place, bond)
            self._add(name, factor, tuple(labels))

    def join(self, nodes: Sequence[Hashable], into: Hashable) -> None:
        """Replace some nodes by their product. Indices that lead to other nodes are kept."""
        labels = [index for node in nodes for index in self.indices[node]]
        kept = tuple(
            index
            for index in dict.fromkeys(labels)
            if labels.count(index) == 1 or self.is_elsewhere(index, nodes)
        )
        product = self.contracted(nodes, kept)
        for node in nodes:
            del self.arrays[node], self.indices[node]
        self._add(into, product, kept)

    def shared_axes(self, node: Hashable, other: Hashable) -> list[int]:
        """Return the axes of `node` that join it to a neighbour."""
        theirs = self.indices.get(other, ()) if other != node else ()
        axes = [axis for axis, index in enumerate(self.indices[node]) if index in theirs]
        if not axes:
            if other not in self.indices:
                raise ValueError(f"there is no node {other!r}")
            raise ValueError(f"nodes {node!r} and {other!r} are not joined by an edge")
        return axes

    def _is_matrix_between(self, bond: Bond, first: Hashable, second: Hashable) -> bool:
        ends = self.indices[bond]
        return (
            len(ends) == 2
            and self.indices.get(first, ()).count(ends[0]) == 1
            and self.indices.get(second, ()).count(ends[1]) == 1
            and not self.is_elsewhere(ends[0], (bond, first))
            and not self.is_elsewhere(ends[1], (bond, second))
        )

    def _add(self, name: Hashable, array: cores.Core, indices: Labels) -> None:
        if name in self.arrays:
            raise ValueError(f"there is already a node {name!r}; choose another name")
        self.arrays[name], self.indices[name], self.focus = array, indices, name
