"""The shortest loops of a graph, and the edges that join some sites."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import networkx as nx

from tnflow.graphs.lattice import edge_of
from tnflow.tensors.tree import Edge

Edges = frozenset[Edge]


@functools.lru_cache(4)
def loops_at(edges: Edges) -> dict[int, list[Edges]]:
    """Return for each node the loops through it, and those that it hangs on, with the way there."""
    graph = nx.Graph(sorted(edges))
    through: dict[int, list[Edges]] = {node: [] for node in graph}
    for loop in _basis(graph):
        for node in nodes_of(loop):
            through[node].append(loop)
    found, bridges = dict(through), nx.Graph([*nx.bridges(graph)])
    for end in filter(through.__getitem__, bridges):
        for node, path in nx.single_source_shortest_path(bridges, end).items():
            found[node] = found[node] + [
                loop | _along(path) for loop in through[end] if node != end
            ]
    return {node: loops for node, loops in found.items() if loops}


def spanned(graph: nx.Graph, nodes: list[int]) -> Edges:
    """Return edges that join some nodes, each pair by at most twice its shortest way."""
    region, pairs = nx.empty_graph(nodes), itertools.combinations(nodes, 2)
    for path in sorted((nx.shortest_path(graph, *pair) for pair in pairs), key=len):
        near = nx.single_source_shortest_path_length(region, path[0], 2 * (len(path) - 1))
        if path[-1] not in near:
            nx.add_path(region, path)
    return frozenset(itertools.starmap(edge_of, region.edges))


def enclosed(graph: nx.Graph, nodes: list[int]) -> Edges:
    """Return the edges among all nodes on any shortest way between two of `nodes`.

    A string may have no mean at all unless every one of their loops is closed.
    """
    rows = [nx.single_source_shortest_path_length(graph, node) for node in nodes]
    inside = {
        k
        for (first, _), (second, end) in itertools.combinations(zip(rows, nodes), 2)
        for k in graph
        if first[k] + second[k] == first[end]
    }
    return frozenset(itertools.starmap(edge_of, graph.subgraph(inside).edges))


def nodes_of(edges: Iterable[Edge]) -> set[int]:
    """Return the ends of some edges."""
    return {*itertools.chain(*edges)}


def _basis(graph: nx.Graph) -> Iterator[Edges]:
    """Yield shortest loops of which all others are sums, by Horton's method.

    It looks no deeper than it must, and so takes linear time on a lattice, as networkx's does not.
    """
    bits = {edge_of(*edge): 1 << k for k, edge in enumerate(graph.edges)}
    count = len(bits) - len(graph) + nx.number_connected_components(graph)
    pivots, depth = dict[int, int](), 0
    while len(pivots) < count:
        depth += 1
        found = {loop for root in graph for loop in _closed_at(graph, root, depth)}
        for loop in sorted(found, key=lambda loop: (len(loop), sorted(loop))):
            rest = sum(map(bits.__getitem__, loop))
            while rest.bit_length() in pivots:
                rest ^= pivots[rest.bit_length()]
            if rest:
                pivots[rest.bit_length()] = rest
                yield loop


def _closed_at(graph: nx.Graph, root: int, depth: int) -> Iterator[Edges]:
    """Yield the loops that two shortest paths from `root` make with an edge at this `depth`."""
    paths = nx.single_source_shortest_path(graph, root, depth)
    for a, path in paths.items():
        for b in graph[a] if len(path) > depth else ():
            if b in paths and b not in path and set(path[1:]).isdisjoint(paths[b]):
                yield _along([*path, *paths[b][::-1]])


def _along(path: Sequence[int]) -> Edges:
    return frozenset(itertools.starmap(edge_of, itertools.pairwise(path)))
