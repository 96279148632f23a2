"""Choose a tree for an operator from the strengths of its couplings."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import networkx as nx

from tnflow.models.clusters import LEAST_GAIN, MOST_SWEEPS, Clusters
from tnflow.models.couplings import coupling_strengths
from tnflow.tensors.build.terms import Term
from tnflow.tensors.tree import Tree, checked_dims

# Only so many of the strongest couplings of each site are heeded, which bounds the cost.
_MOST_PARTNERS = 32
# A tree of couplings that holds this share of all strength is the shape of the problem.
_DOMINANT = 0.9
# A site with more states than usual ranks is a leaf, whose bond then truncates its basis.
_LARGEST_INNER_SITE = 32
# The farthest that a site of a chain is moved at once.
_LONGEST_MOVE = 32


def arrange(
    terms: Iterable[Term], dims: Mapping[Any, int] | Sequence[int], *, chain: bool = False
) -> nx.Graph:
    """Return a tree that keeps strongly coupled sites close.

    The strength of a coupling is its coefficient times the spread of its matrices, mostly over the
    low levels of each site's own terms. The search lowers the sum of strength times distance. It is
    a heuristic that knows nothing of the state, and gives the same tree for the same input.
    Couplings that form a chain, or a tree of degree 3, come back as just that. The cost is linear
    in the number of terms, and O(n^3) for each distinct matrix of size n.

    Parameters
    ----------
    terms : iterable of (coefficient, {site: matrix, ...})
        As for `TreeOperator.from_terms`.
    dims : dict or list
        ``{site: size}``, or the sizes of the sites 0, 1, ...
    chain : bool
        Return a path of the sites. ``list(graph)`` is then their order.

    Returns
    -------
    networkx.Graph
        A tree with a node for each site, in which no node has more than three neighbours. Nodes
        without a site are named ``("junction", k)``.

    Examples
    --------
    >>> z = np.diag([1, -1])
    >>> terms = [(1.0, {"a": z, "c": z}), (0.5, {"c": z, "b": z})]
    >>> list(tn.models.arrange(terms, {"a": 2, "b": 2, "c": 2}, chain=True))
    ['a', 'c', 'b']
    """
    if not isinstance(dims, Iterable):
        raise TypeError(f"dims must be {{site: size}} or a list of sizes, not {dims!r}")
    sizes = checked_dims(dims if isinstance(dims, Mapping) else dict(enumerate(dims)))
    given = Tree(list(sizes), range(-1, len(sizes) - 1), sizes)
    couplings = nx.empty_graph(len(given))
    strengths = coupling_strengths(given, terms)
    couplings.add_weighted_edges_from((*pair, value) for pair, value in strengths.items())

    junctions = (name for k in itertools.count() if (name := ("junction", k)) not in sizes)
    graph, last = nx.Graph(), list[Any]()
    for nodes in map(sorted, nx.connected_components(couplings)):
        piece = _arranged(_piece(couplings, nodes), [given.sizes[node] for node in nodes], chain)
        names = {k: given.names[nodes[k]] if k < len(nodes) else next(junctions) for k in piece}
        graph.add_nodes_from(names.values())
        graph.add_edges_from((names[a], names[b]) for a, b in piece.edges)
        # Nothing couples the pieces, so they are joined where that costs least: leaf to leaf.
        leaves = [names[k] for k, degree in piece.degree if degree <= 1]
        graph.add_edges_from(zip(last, leaves))
        last = leaves[-1:]
    return graph


def _piece(couplings: nx.Graph, nodes: list[int]) -> nx.Graph:
    """Return the couplings among `nodes`, which are numbered anew from 0."""
    numbers, piece = {node: k for k, node in enumerate(nodes)}, nx.empty_graph(len(nodes))
    edges = couplings.edges(nodes, data="weight")
    piece.add_weighted_edges_from((numbers[a], numbers[b], value) for a, b, value in edges)
    return piece


def _arranged(couplings: nx.Graph, sizes: list[int], chain: bool) -> nx.Graph:
    """Return a tree for connected sites 0, 1, ...; higher numbers are junctions."""
    backbone = nx.maximum_spanning_tree(couplings)
    is_dominant = backbone.size("weight") >= _DOMINANT * couplings.size("weight")
    degree = max(degree for _, degree in backbone.degree)
    if is_dominant and degree <= 2:
        end = min(site for site, degree in backbone.degree if degree <= 1)
        return nx.path_graph(nx.dfs_preorder_nodes(backbone, end))
    if is_dominant and degree == 3 and not chain:
        return backbone
    heeded = nx.Graph(backbone)
    for site in couplings:
        edges = couplings.edges(site, data="weight")
        heeded.add_weighted_edges_from(heapq.nlargest(_MOST_PARTNERS, edges, lambda edge: edge[2]))
    clusters = Clusters(len(sizes), {(a, b): value for a, b, value in heeded.edges(data="weight")})
    if not chain:
        return _compact(clusters, sizes)
    rows = [_improved(row, heeded) for row in (list(couplings), clusters.order())]
    return nx.path_graph(min(rows, key=lambda row: _length(row, couplings)))


def _compact(clusters: Clusters, sizes: list[int]) -> nx.Graph:
    """Return the tree of `clusters`, in which small sites take the places of their junctions."""
    tree = nx.Graph((k, part) for k, parts in clusters.children.items() for part in parts)
    tree.add_edge(*clusters.children[clusters.root])
    tree.remove_node(clusters.root)
    for site in sorted(range(len(sizes)), key=sizes.__getitem__):
        (junction,) = tree[site] if tree.degree[site] == 1 else (site,)
        if junction >= len(sizes) and sizes[site] <= _LARGEST_INNER_SITE:
            tree.add_edges_from((site, other) for other in tree[junction] if other != site)
            tree.remove_node(junction)
    return tree


def _length(row: list[int], couplings: nx.Graph) -> float:
    """Return the sum of strength times distance."""
    place = {site: k for k, site in enumerate(row)}
    return sum(value * abs(place[a] - place[b]) for a, b, value in couplings.edges(data="weight"))


def _improved(row: list[int], couplings: nx.Graph) -> list[int]:
    """Move one site after another to where it lowers `_length` most."""
    row, place = list(row), {site: k for k, site in enumerate(row)}
    partners = [{b: value for _, b, value in couplings.edges(a, data="weight")} for a in couplings]
    # The strength to the right of each site minus that to its left: the rise of the cut across it.
    rises = [
        sum(value if place[b] > place[a] else -value for b, value in strengths.items())
        for a, strengths in enumerate(partners)
    ]

    def moves(site: int, step: int) -> Iterator[tuple[float, int]]:
        """Yield (change of the length, place) as `site` passes one neighbour after another."""
        change, rise = 0.0, step * rises[site]
        for k in range(place[site] + step, place[site] + step * (_LONGEST_MOVE + 1), step):
            if not 0 <= k < len(row):
                return
            between = 2 * partners[site].get(row[k], 0.0)
            change += step * rises[row[k]] + between - rise
            rise -= between
            yield change, k

    for _ in range(MOST_SWEEPS):
        before = list(row)
        for site in before:
            change, target = min(itertools.chain(moves(site, -1), moves(site, 1)))
            if change >= -LEAST_GAIN:
                continue
            step = 1 if target > place[site] else -1
            for k in range(place[site], target, step):
                other = row[k] = row[k + step]
                between = 2 * step * partners[site].get(other, 0.0)
                place[other], rises[other] = k, rises[other] + between
                rises[site] -= between
            row[target], place[site] = site, target
        if row == before:
            break
    return row
