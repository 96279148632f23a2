"""The shape of a tree network: nodes, edges and sites, without any numbers."""

import copy
import functools
import math
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from tnflow.runtime.checks import as_count
from tnflow.tensors.kinds import UNKNOWN, SiteKinds

Edge = tuple[int, int]
# One limit for all bonds, or for each node that on the bond to its parent.
Ranks = int | Sequence[int]
# A rank that no bond reaches.
UNLIMITED = 2**40

# NumPy 1 allows 32 axes, of which an operator's site takes two.
_MAX_NEIGHBOURS = 30


def _sort_key(name: Any) -> tuple:
    """Order names of mixed types, so that a tree does not depend on how its graph was built."""
    if isinstance(name, numbers.Real):
        return (0, name)
    if isinstance(name, tuple):
        return (1, tuple(_sort_key(part) for part in name))
    if isinstance(name, frozenset):  # its repr differs from process to process
        return (4, tuple(sorted(map(_sort_key, name))))
    return (2, name) if isinstance(name, str) else (3, repr(name))


class Tree:
    """An immutable tree whose nodes are numbered depth first from a leaf, the root.

    A core on node ``i`` has the axes ``(site, *neighbours[i])``, with the parent as the first
    neighbour. A node without a site has a site axis of size 1.

    Attributes
    ----------
    names : tuple
        The user's name of each node.
    parents, children, neighbours : tuple
        Node numbers, for each node. The parent of the root is -1.
    sites : tuple of int
        The nodes that have a site, in the order of the dense axes.
    sizes : tuple of int
        The size of each node's site.
    kinds : SiteKinds
        What is known of the fermions on the sites. Trees that differ only in this are the same.
    """

    kinds = UNKNOWN

    def __init__(
        self, names: Sequence[Hashable], parents: Sequence[int], dims: Mapping[Hashable, int]
    ) -> None:
        self.names, self.parents = tuple(names), tuple(parents)
        self._numbers = {name: node for node, name in enumerate(self.names)}
        self.sites = tuple(self.node(name) for name in dims)
        self.dims = {self.names[node]: size for node, size in zip(self.sites, dims.values())}
        self.sizes = tuple(self.dims.get(name, 1) for name in self.names)
        children: list[list[int]] = [[] for _ in self.names]
        for node, parent in enumerate(self.parents[1:], 1):
            children[parent].append(node)
        self.children = tuple(map(tuple, children))
        self.neighbours = tuple(
            (parent, *below) if parent >= 0 else below
            for parent, below in zip(self.parents, self.children)
        )

    @classmethod
    def chain(cls, dims: Iterable[int]) -> "Tree":
        """Return the path with sites 0, 1, ... of the given sizes."""
        if isinstance(dims, Mapping) or not isinstance(dims, Iterable):
            raise TypeError(f"dims must list the size of each site, such as [2] * 10; got {dims!r}")
        sizes = checked_dims(dict(enumerate(dims)))
        return cls(range(len(sizes)), range(-1, len(sizes) - 1), sizes)

    @classmethod
    def from_graph(cls, graph: nx.Graph, dims: Mapping[Any, int]) -> "Tree":
        """Return the tree of a networkx graph, with a site on each node in `dims`."""
        if not isinstance(graph, nx.Graph):
            raise TypeError(f"graph must be a networkx graph, not {type(graph).__name__}")
        if not isinstance(dims, Mapping):
            raise TypeError("dims must be a dictionary {node: size} on a tree")
        dims = checked_dims(dims)
        graph = nx.MultiGraph(graph) if graph.is_multigraph() else nx.Graph(graph)
        if not graph or not nx.is_connected(graph):
            pieces = nx.number_connected_components(graph)
            raise ValueError(f"graph is not a tree: it has {pieces} pieces; connect them")
        if not nx.is_tree(graph):
            cycle = [edge[0] for edge in nx.find_cycle(graph)]
            raise ValueError(f"graph is not a tree: remove an edge from the cycle {cycle}")
        hub, degree = max(graph.degree, key=lambda item: item[1])
        if degree > _MAX_NEIGHBOURS:
            raise ValueError(
                f"node {hub!r} has {degree} neighbours, and a core grows exponentially with their "
                "number; replace it by a tree of nodes without sites"
            )
        root = min((name for name, degree in graph.degree if degree <= 1), key=_sort_key)
        numbering, parents = {root: 0}, [-1]
        in_order = nx.DiGraph({name: sorted(graph[name], key=_sort_key) for name in graph})
        for parent, child in nx.dfs_edges(in_order, root):
            numbering[child] = len(parents)
            parents.append(numbering[parent])
        return cls(list(numbering), parents, dims)

    def __reduce__(self) -> tuple:
        return Tree, (self.names, self.parents, self.dims), {"kinds": self.kinds}

    def with_kinds(self, kinds: SiteKinds) -> "Tree":
        """Return the same tree with other `kinds`."""
        if kinds == self.kinds:
            return self
        tree = copy.copy(self)
        tree.kinds = kinds
        return tree

    def informed_by(self, other: "Tree") -> "Tree":
        """Return this tree with the `kinds` that either knows."""
        return self.with_kinds(self.kinds.joined(other.kinds))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the sites, in the order of the dense axes."""
        return tuple(self.dims.values())

    @property
    def named_edges(self) -> list[tuple[Hashable, Hashable]]:
        """The user's names of the parent and the node, for each node but the root."""
        return [(self.names[k], name) for k, name in zip(self.parents[1:], self.names[1:])]

    @functools.cached_property
    def bond_labels(self) -> list[tuple[Hashable, ...]]:
        """For each node, the index that joins it to each of its neighbours."""
        names = self.names
        above = [("bond", names[parent], name) for name, parent in zip(names, self.parents)]
        return [
            tuple(above[max(node, other)] for other in neighbours)
            for node, neighbours in enumerate(self.neighbours)
        ]

    def node(self, name: Hashable) -> int:
        """Return the number of the node that the user calls `name`."""
        if name not in self._numbers:
            raise ValueError(f"there is no node {name!r}; the nodes are {_some(self.names)}")
        return self._numbers[name]

    def site(self, name: Hashable) -> int:
        """Return the number of the node that carries the site `name`."""
        if name not in self.dims:
            raise ValueError(f"there is no site {name!r}; the sites are {_some(list(self.dims))}")
        return self._numbers[name]

    def edge(self, first: Hashable, second: Hashable) -> Edge:
        """Return the numbers of two named nodes, which must be neighbours."""
        edge = self.node(first), self.node(second)
        if edge[1] not in self.neighbours[edge[0]]:
            raise ValueError(f"nodes {first!r} and {second!r} are not joined by an edge")
        return edge

    def layer(self, edges: Iterable[Sequence[Hashable]]) -> list[tuple[int, ...]]:
        """Return the numbers of named edges, the child first. A lone node stands for an edge."""
        if len(self) == 1:
            return [tuple(map(self.node, edge)) for edge in edges]
        if wrong := [edge for edge in edges if len(edge) != 2]:
            raise ValueError(f"an edge is a pair of neighbouring nodes, not {wrong[0]!r}")
        return [tuple(sorted(self.edge(*edge), reverse=True)) for edge in edges]

    def axis(self, node: int, towards: int) -> int:
        """Return the axis of the core on `node` that leads to a neighbour."""
        return 1 + self.neighbours[node].index(towards)

    def behind(self, node: int, towards: int) -> list[int]:
        """Return the neighbours of `node` other than `towards`, in the order of its axes."""
        return [other for other in self.neighbours[node] if other != towards]

    def path(self, start: int, end: int) -> list[Edge]:
        """Return the directed edges that lead from `start` to `end`."""
        up, down = [], []
        while start != end:  # a parent has a lower number than its descendants
            if start > end:
                up.append((start, self.parents[start]))
                start = self.parents[start]
            else:
                down.append((self.parents[end], end))
                end = self.parents[end]
        return up + down[::-1]

    def between(self, nodes: Collection[int]) -> set[int]:
        """Return the smallest connected set of nodes that has all of `nodes`."""
        found = {min(nodes), *(head for _, head in self.path(min(nodes), max(nodes)))}
        for node in nodes:
            while node not in found:
                found.add(node)
                node = self.parents[node]
        return found

    def tour(self, start: int = 0) -> list[tuple[int, int, bool]]:
        """Walk depth first from `start` and back; each move is (from, to, is it outwards)."""
        moves, stack = [], [(start, iter(self.neighbours[start]))]
        while stack:
            node, remaining = stack[-1]
            behind = stack[-2][0] if len(stack) > 1 else -1
            ahead = next((other for other in remaining if other != behind), None)
            if ahead is not None:
                moves.append((node, ahead, True))
                stack.append((ahead, iter(self.neighbours[ahead])))
            else:
                stack.pop()
                moves += [(node, behind, False)] if stack else []
        return moves

    def sweep(self, start: int = 0) -> list[tuple[int, int, bool]]:
        """Return the `tour` up to the last node that it reaches: on a chain, from end to end."""
        moves = self.tour(start)
        while moves and not moves[-1][2]:
            moves.pop()
        return moves

    def median(self, weights: Sequence[float]) -> int:
        """Return a node that has at most half of all weight beyond each of its edges."""
        below = list(weights)
        for node in range(len(self) - 1, 0, -1):
            below[self.parents[node]] += below[node]
        return max((node for node, mass in enumerate(below) if 2 * mass > below[0]), default=0)

    def directed_edges(self) -> list[Edge]:
        """Return each edge in both directions, each after all that lead into its tail."""
        up = [(node, self.parents[node]) for node in range(len(self) - 1, 0, -1)]
        return up + [(parent, node) for node, parent in reversed(up)]

    def by_bond(self, rank: Ranks) -> Sequence[int]:
        """Return for each node the limit on the bond to its parent."""
        return rank if isinstance(rank, Sequence) else [rank] * len(self)

    def dimensions(self, sizes: Sequence[int], limit: Ranks) -> dict[Edge, int]:
        """Return for each directed edge the dimension of the space behind it, up to `limit`."""
        limits = self.by_bond(limit)
        behind: dict[Edge, int] = {}
        for node, towards in self.directed_edges():
            others = (behind[other, node] for other in self.behind(node, towards))
            behind[node, towards] = min(limits[max(node, towards)], sizes[node] * math.prod(others))
        return behind

    def capacities(self, sizes: Sequence[int], rank: Ranks) -> list[int]:
        """Return for each node the most, up to `rank`, that the bond to its parent can hold."""
        behind = self.dimensions(sizes, rank)
        edges = enumerate(self.parents[1:], 1)
        return [1, *(min(behind[node, parent], behind[parent, node]) for node, parent in edges)]

    def same_graph(self, other: "Tree") -> bool:
        """Tell whether both have the same nodes and edges."""
        return self.names == other.names and self.parents == other.parents

    def common(self, other: "Tree", what: str) -> "Tree":
        """Return the tree of two tensors, with the `kinds` that either knows."""
        self.require_same(other, what)
        return self.informed_by(other)

    def require_same(self, other: "Tree", what: str) -> None:
        """Refuse two trees unless their edges and sites agree; `what` names their owners."""
        if self is other:
            return
        if len(self.dims) != len(other.dims):
            flat = math.prod(self.shape) == math.prod(other.shape)
            raise ValueError(
                f"{what} have {len(self.dims)} and {len(other.dims)} sites; "
                "build both with the same dims"
                + " (reshape a flat vector to dims before from_dense)" * flat
                + " and graph, as by TreeOperator.from_terms(y.graph, terms, y.dims)" * (not flat)
            )
        for name, size in self.dims.items():
            if other.dims.get(name) != size:
                raise ValueError(
                    f"{what} differ at site {name!r}: its size is {size} in the first and "
                    f"{other.dims.get(name, 'missing')} in the second; give both the same dims"
                )
        if not self.same_graph(other):
            raise ValueError(f"{what} lie on different trees; build both on the same graph")


def checked_dims(dims: Mapping[Any, int]) -> dict[Hashable, int]:
    """Return ``{site: size}`` with sizes that are positive Python integers."""
    if not dims:
        raise ValueError("dims is empty; at least one site is needed")
    return {name: as_count(size, f"the size of site {name!r}") for name, size in dims.items()}


def _some(names: Sequence[Hashable]) -> str:
    shown = [*map(repr, names[:4]), "...", repr(names[-1])] if len(names) > 8 else map(repr, names)
    return ", ".join(shown)
