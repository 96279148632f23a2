"""The shape of a network on any graph: its nodes, its edges, and layers of those."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from tnflow.tensors.tree import Edge, Tree, checked_dims

# NumPy 1 allows 32 axes, and a core that large could hardly have bonds.
_MOST_NEIGHBOURS = 30


class Lattice:
    """A connected graph with a site on each node. It has the attributes of a `Tree` that fit.

    Nodes are numbered in the order of `dims`. A core has the axes ``(site, *neighbours[node])``.

    Attributes
    ----------
    edges : list of (int, int)
        With the lower number first.
    chain : Tree
        The same sites in a row, against which matrices and gates are checked.
    """

    def __init__(self, graph: nx.Graph, dims: Mapping[Hashable, int]) -> None:
        if not isinstance(graph, nx.Graph):
            raise TypeError(f"graph must be a networkx graph, not {type(graph).__name__}")
        if not isinstance(dims, Mapping):
            raise TypeError("each node needs its site, in a dictionary {node: ...}")
        if odd := [
            name for name in {**graph.nodes, **dims} if name not in dims or name not in graph
        ]:
            raise ValueError(f"each node of the graph needs one site, but {odd[0]!r} is only one")
        if not graph or not nx.is_connected(graph := nx.Graph(graph)):
            raise ValueError("graph must be in one piece; evolve each piece by itself")
        if loops := [*nx.nodes_with_selfloops(graph)]:
            raise ValueError(f"node {loops[0]!r} is its own neighbour; remove that edge")
        self.chain = chain = Tree([*dims], range(-1, len(dims) - 1), checked_dims(dims))
        self.names, self.dims, self.sizes = chain.names, chain.dims, chain.sizes
        self.sites, self.shape = chain.sites, chain.shape
        self.neighbours = [tuple(sorted(map(chain.node, graph[name]))) for name in self.names]
        self.edges = [(a, b) for a, others in enumerate(self.neighbours) for b in others if a < b]
        if max(map(len, self.neighbours)) > _MOST_NEIGHBOURS:
            raise ValueError(f"a node has over {_MOST_NEIGHBOURS} neighbours; use a TreeState")

    def __len__(self) -> int:
        return len(self.names)

    @property
    def named_edges(self) -> list[tuple[Hashable, Hashable]]:
        """The user's names for `edges`."""
        return [(self.names[a], self.names[b]) for a, b in self.edges]

    @property
    def graph(self) -> nx.Graph:
        """A new graph with the user's names."""
        graph = nx.empty_graph(self.names)
        graph.add_edges_from(self.named_edges)
        return graph

    @functools.cached_property
    def numbered(self) -> nx.Graph:
        """The graph of the numbers."""
        return nx.Graph(dict(enumerate(self.neighbours)))

    def name_of(self, node: int) -> Hashable:
        """Return the user's name of a node."""
        return self.names[node]

    def axis(self, node: int, other: int) -> int:
        """Return the axis of the core on `node` that leads to `other`."""
        return 1 + self.neighbours[node].index(other)

    def layer(self, edges: Iterable[Sequence[Hashable]]) -> list[tuple[int, ...]]:
        """Return the numbers of named edges."""
        return [tuple(sorted(map(self.chain.node, edge))) for edge in edges]

    def same_graph(self, other: Any) -> bool:
        """Tell whether two lattices have the same sites in the same order, and the same edges."""
        is_alike = isinstance(other, Lattice) and [*self.dims.items()] == [*other.dims.items()]
        return is_alike and self.edges == other.edges

    def common(self, other: Any, what: str) -> "Lattice":
        """Return the lattice of two tensors, which must be the same."""
        if not self.same_graph(other):
            raise ValueError(
                f"{what} must lie on the same graph, with the same sites; h.on(tree) and "
                "y.on(tree) carry them from a graph to a tree"
            )
        return self

    def carried(self, terms: list, _: "Lattice") -> list:
        """Return the terms of an operator on the same lattice."""
        return terms

    def places(self, nodes: Sequence[int]) -> list[tuple[int, ...]]:
        """Return some nodes as the one place of a gate, if they are a site or an edge."""
        return [(*nodes,)] * (len(nodes) <= 2 and {*nodes[1:]} <= {*self.neighbours[nodes[0]]})

    @functools.cached_property
    def layers(self) -> list[list[tuple]]:
        """The named edges in few groups, within which no two share a node."""
        layers: list[list[tuple]] = []
        taken: list[set[int]] = [set() for _ in self.names]
        for (a, b), edge in zip(self.edges, self.named_edges):
            colour = next(k for k in itertools.count() if k not in taken[a] and k not in taken[b])
            layers += [[]] * (colour == len(layers))
            layers[colour].append(edge)
            taken[a].add(colour)
            taken[b].add(colour)
        return layers or [[self.names]]


def edge_of(a: int, b: int) -> Edge:
    """Return an edge with the lower number first."""
    return (a, b) if a < b else (b, a)
