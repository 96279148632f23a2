"""A tree tensor in mixed canonical form: the network on which schedules run."""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from tnflow.arrays.cores import Core, contiguous, join_axes, move_axis, split_site, to_dense
from tnflow.arrays.factor import qr
from tnflow.network.draft import Draft, Labels
from tnflow.network.network import Network
from tnflow.network.planner import contract
from tnflow.network.rewrites import Bond, Pair, Truncate
from tnflow.network.tensor import Tensor, as_tensor
from tnflow.tensors.canonical.gauge import Canonical, share_of_bond, unscaled
from tnflow.tensors.labels import site_labels
from tnflow.tensors.tree import Edge, Ranks, Tree

# The label between an isometry and the matrix that `Split` has taken out of it.
_NEW_BOND = ("bond", "new")


class Region(NamedTuple):
    """Where the centre is: on a bond (no nodes), on a node, or on a pair of nodes.

    `legs` are the directed edges that lead into it, node by node. The axes of a centre are the site
    and then the legs of each of its nodes::

        bond          node            pair

                        0               0   2
                        |               |   |
        0 - S - 1   1 - K - 2       1 - (   ) - 3
    """

    nodes: tuple[int, ...]
    legs: tuple[Edge, ...]

    @classmethod
    def of(cls, tree: Tree, target: Hashable) -> "Region":
        """Return the region of a node, a `Bond` or a `Pair`, given by the user's names."""
        if not isinstance(target, Bond | Pair):
            return cls.of_node(tree, tree.node(target))
        edge = tree.edge(target.first, target.second)
        if isinstance(target, Bond):
            return cls((), (edge, edge[::-1]))
        legs = (leg for node in edge for leg in cls.of_node(tree, node).legs)
        return cls(edge, tuple(leg for leg in legs if leg[0] not in edge))

    @classmethod
    def of_node(cls, tree: Tree, node: int) -> "Region":
        """Return the region of the node with this number."""
        return cls((node,), tuple([(other, node) for other in tree.neighbours[node]]))

    @property
    def axes(self) -> list[int | Edge]:
        """For each axis of a centre, the node whose site it is, or its leg."""
        if not self.nodes:
            return list(self.legs)
        axes: list[int | Edge] = []
        for node in self.nodes:
            axes += [node, *(leg for leg in self.legs if leg[1] == node)]
        return axes


class Frame(Draft, Network):
    """Orthonormal bases around a centre, which holds all the weight of the tensor.

    ::

        |    |    |    |    |
        Q -> Q -> K <- Q <- Q       each isometry Q points to the centre K

    Rewrites make new arrays and never write to old ones, so an isometry identifies everything
    behind it. Between any two of them this is a network like any other, to contract or to draw.

    Attributes
    ----------
    exponent : int
        The tensor is that of the arrays times ``2**exponent``.
    """

    def __init__(self, tree: Tree, legs: int, start: Canonical) -> None:
        self.tree, self.legs = tree, legs
        self.restore(start)

    def restore(self, state: Canonical) -> None:
        """Become `state`, which may be an earlier `snapshot`."""
        names, bonds = self.tree.names, self.tree.bond_labels
        indices = {name: (("site", name), *labels) for name, labels in zip(names, bonds)}
        Draft.__init__(self, dict(zip(names, state.cores)), indices, {}, names[state.centre])
        self.exponent = state.exponent

    @property
    def centre(self) -> Core:
        """The one array that is not an isometry, with the axes of its `region`."""
        return self.arrays[self.focus]

    @centre.setter
    def centre(self, array: Core) -> None:
        self.arrays[self.focus] = array

    @property
    def region(self) -> Region:
        """Where the centre is."""
        return Region.of(self.tree, self.focus)

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """The present tensors with the indices of a state or an operator, and with its scale."""
        tree = self.tree
        sites: dict[Hashable, dict[Hashable, int]] = {("site", name): {} for name in tree.names}
        for name, size in tree.dims.items():
            sites["site", name] = dict.fromkeys(site_labels(name, self.legs), size)
        names = [name for name in dict.fromkeys([*tree.dims, *self.arrays]) if name in self.arrays]
        scaled = ((self.arrays[name], self.exponent * (name == self.focus)) for name in names)
        tensors = {}
        for name, array in zip(names, map(to_dense, unscaled(scaled))):
            axes: dict[Hashable, int] = {}
            for index, size in zip(self.indices[name], array.shape):
                axes |= sites.get(index, {index: size})
            tensors[name] = as_tensor(array.reshape(tuple(axes.values())), axes)
        return tensors

    def isometry(self, edge: Edge) -> Core:
        """Return the core at the tail of an edge that points towards the centre."""
        return self.arrays[self.tree.names[edge[0]]]

    def snapshot(self, centre: Core | None = None) -> Canonical:
        """Return the tensor, or what it would be with another `centre`."""
        clone, focus = copy.copy(self), self.focus
        Draft.__init__(clone, dict(self.arrays), dict(self.indices), dict(self.halves), focus)
        clone.centre = self.centre if centre is None else centre
        if isinstance(focus, Bond):
            clone.absorb(focus, focus.second)
        elif isinstance(focus, Pair):
            clone.split_pair(focus, focus.first, qr)
        clone.centre = contiguous(clone.centre)
        cores = [clone.arrays[name] for name in self.tree.names]
        return Canonical(cores, self.exponent, self.tree.node(clone.focus))

    def require_on_node(self) -> None:
        """Refuse a schedule that has ended with the centre on a bond or a pair."""
        if isinstance(self.focus, Bond | Pair):
            raise ValueError(f"the schedule ends on {self.focus!r}; end it with Absorb or Truncate")

    def reach(self, target: Hashable, rewrite: Any) -> Hashable:
        """Carry the centre to a node, or check that it is on a bond or pair."""
        focus, tree = self.focus, self.tree
        if target == focus:
            return focus
        if isinstance(target, Bond | Pair):
            tree.edge(target.first, target.second)
            if focus == type(target)(target.second, target.first):
                return focus
        elif not isinstance(focus, Bond | Pair):
            for node, ahead in tree.path(tree.node(focus), tree.node(target)):
                self.move(tree.names[node], tree.names[ahead])
            return self.focus
        place = repr(focus) if isinstance(focus, Bond | Pair) else f"node {focus!r}"
        raise ValueError(
            f"{rewrite!r} needs the centre on {target!r}, but the schedule has left it on "
            f"{place}; Split and Merge lead onto a bond or pair, Absorb and Truncate off it"
        )

    def new_label(self) -> Hashable:
        """Return the label for a bond that is split, of which there is one at a time."""
        return _NEW_BOND

    def contracted(self, nodes: Sequence[Hashable], output: Labels) -> Core:
        """Return the product of some nodes."""
        return contract([self.arrays[n] for n in nodes], [self.indices[n] for n in nodes], output)

    def rewrite(
        self, rewrites: Iterable[Any], *, rank: int | None = None, cutoff: float = 0.0
    ) -> float:
        """Apply rewrites that need no equation, and return the relative error that they make."""
        return self.apply_all(rewrites, rank, cutoff)

    def site_first(self, node: Hashable) -> tuple[Core, Labels]:
        """Return a core with its site, or the row of that, in front; the column comes last."""
        core = self.arrays[node]
        if self.legs == 2:
            core = move_axis(split_site(core, [self.tree.dims.get(node, 1)] * 2), 1, core.ndim)
        return core, self.indices[node]

    def put(self, node: Hashable, array: Core) -> None:
        """Give a node an array with the axes of `site_first`."""
        if self.legs == 2:
            array = join_axes(
                move_axis(array, array.ndim - 1, 1), [2, *[1] * (array.ndim - 2)], [0]
            )
        self.arrays[node] = array

    def limit(self, rank: Ranks | None, node: Hashable, other: Hashable) -> Any:
        """Return what `rank` means for the bond between two nodes."""
        return rank if rank is None or type(rank) is int else rank[max(self.tree.edge(node, other))]  # type: ignore[index]

    def round(self, rank: Ranks | None, tol: float) -> float:
        """Cut to `rank`, or else to the relative error `tol`, by TT-SVD; return the error."""
        cutoff = share_of_bond(self.tree, tol)
        return math.hypot(*(self.apply(cut, rank, cutoff) for cut in truncation(self.tree)))

    def _keep_form(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError("a frame must stay canonical; change its copy() instead")

    split = merge = replace = rename = _keep_form


def truncation(tree: Tree, start: int = 0) -> list[Truncate]:
    """Return the sweep that truncates every bond, outwards from the node `start`: TT-SVD."""
    return [Truncate(tree.names[a], tree.names[b]) for a, b, out in tree.tour(start) if out]
