"""Contract a region of a state with its conjugate, with messages on the bonds that leave it.

Three things keep that cheap. Leaves are absorbed one by one. A long path forgets most of what
enters it, and is replaced by two factors of low rank. opt_einsum orders what is left.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import opt_einsum

from tnflow.arrays.cores import multiply
from tnflow.graphs.gauge import Gauged, weighted
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.graphs.loops import Edges
from tnflow.network.paths import Einsum, Order, Path, find_path
from tnflow.network.planner import contract

# The entries of the largest array in a contraction.
_MOST_ENTRIES = 2**26
# The orders that are tried, by opt_einsum's seeded random search.
_TRIALS = 24
# From so many nodes and entries of a bond's matrix on, a path may repay the search for factors.
_LONG, _WIDE = 5, 64

Operand = tuple[np.ndarray, Sequence[Hashable]]


class TooCostly(Exception):
    """A contraction would take more memory or time than any is allowed."""


class _Node(NamedTuple):
    """The ket and the bra, with one axis for all that they share, and one for each of `legs`."""

    ket: np.ndarray
    bra: np.ndarray
    legs: list[int]


def bracket(
    lattice: Lattice,
    y: Gauged,
    edges: Edges,
    product: Mapping[int, np.ndarray],
    root: int,
    tol: float,
    work: float,
) -> complex:
    """Return ``<y|product|y>`` on the connected region of some `edges` and the node `root`.

    It has the scale 1, and the factors of a path may have the error `tol`. It is `TooCostly` if it
    takes more than `work`.
    """
    graph = nx.empty_graph([root])
    graph.add_edges_from(sorted(edges))
    nodes = {k: _node(lattice, y, k, sorted(graph[k]), product.get(k)) for k in sorted(graph)}
    return _value(graph, nodes, root, tol, work)


def _value(graph: nx.Graph, nodes: dict[int, _Node], root: int, tol: float, work: float) -> complex:
    """Return the contraction of a region, whose `graph` and `nodes` are used up."""
    leaves = [k for k in graph if len(graph[k]) == 1]
    while leaves and len(graph) > 1:
        ket, bra, (other,) = nodes.pop(leaf := leaves.pop())
        nodes[other] = _closed(nodes[other], leaf, bra.T @ ket)
        graph.remove_node(leaf)
        leaves += [other] * (len(graph[other]) == 1)
    paths = ((path, _factors(nodes, path, tol)) for path in _long_paths(graph, root))
    cuts = sorted(((path, pair) for path, pair in paths if pair), key=lambda cut: len(cut[1][0]))
    operands: list[Operand] = [
        (factor, [path[1], *_bonds(*end)])
        for path, pair in cuts
        for factor, end in zip(pair, (path[:2], path[-2:]))
    ]
    for k in sorted(nodes.keys() - {k for path, _ in cuts for k in path[1:-1]}):
        *sides, legs = nodes[k]
        operands += [(x, [k, *(_bonds(k, j)[n] for j in legs)]) for n, x in enumerate(sides)]
    try:
        return complex(contracted(operands, [], work))
    except TooCostly:
        if not cuts:
            raise
    # Term by term the shortest sum opens its loop, and so makes other paths longer.
    (path, pair), total = cuts[0], 0j
    for first, last in zip(*pair):
        rest = {k: node for k, node in nodes.items() if k not in path[1:-1]}
        rest[path[0]] = _closed(rest[path[0]], path[1], first.T)
        rest[path[-1]] = _closed(rest[path[-1]], path[-2], last.T)
        total += _value(nx.Graph(graph.subgraph(rest)), rest, root, tol, work / len(pair[0]))
    return total


def contracted(operands: Sequence[Operand], output: Sequence[Hashable], work: float) -> np.ndarray:
    """Return an einsum, within that `work` in multiply-adds. Similar sizes share one order."""
    numbers: dict[Hashable, int] = {}
    arrays = [array for array, _ in operands]
    inputs = tuple(tuple(numbers.setdefault(i, len(numbers)) for i in x) for _, x in operands)
    sizes = {i: n for array, labels in zip(arrays, inputs) for i, n in zip(labels, array.shape)}
    result = tuple(map(numbers.__getitem__, output))
    path = _path(inputs, result, tuple(1 << (n - 1).bit_length() for n in sizes.values()))
    order = Order(einsum := Einsum(inputs, result, sizes), path)
    if max(map(einsum.entries, order.indices)) > _MOST_ENTRIES or sum(order.work()) > work:
        raise TooCostly
    return contract(arrays, inputs, result, path)


@functools.lru_cache(4096)
def _path(inputs: tuple[tuple[int, ...], ...], output: tuple[int, ...], sizes: tuple) -> Path:
    einsum = Einsum(inputs, output, dict(enumerate(sizes)))
    paths = (
        find_path(einsum, search)
        for search in ("auto", opt_einsum.RandomGreedy(max_repeats=_TRIALS))
    )
    return min(paths, key=lambda path: sum(Order(einsum, path).work()))


def _bonds(a: int, b: int) -> list[Hashable]:
    return [("ket", edge_of(a, b)), ("bra", edge_of(a, b))]


def _node(lattice: Lattice, y: Gauged, node: int, legs: list[int], matrix: Any) -> _Node:
    axes = [lattice.axis(node, other) for other in legs]
    core = weighted(lattice, y, node, legs)
    ket = core if matrix is None else multiply(matrix, core, 0)
    ket, bra = (
        np.moveaxis(x, axes, range(-len(axes), 0)).reshape(-1, *(x.shape[axis] for axis in axes))
        for x in (ket, core.conj())
    )
    return _Node(ket, bra, legs)


def _closed(node: _Node, leaf: int, message: np.ndarray) -> _Node:
    """Return `node` with the `message` (bra, ket) of a leaf in the place of its leg."""
    axis, legs = 1 + node.legs.index(leaf), [k for k in node.legs if k != leaf]
    ket, bra = (np.moveaxis(x, axis, 0) for x in (multiply(message, node.ket, axis), node.bra))
    return _Node(ket.reshape(-1, *ket.shape[2:]), bra.reshape(-1, *bra.shape[2:]), legs)


def _long_paths(graph: nx.Graph, root: int) -> list[list[int]]:
    """Return the long paths between junctions, with their ends; a ring is cut at one node."""
    ends = {k for k in graph if len(graph[k]) != 2} or {root if root in graph else min(graph)}
    paths = []
    for path in ([end, first] for end in sorted(ends) for first in graph[end]):
        while path[-1] not in ends:
            path.append(next(k for k in graph[path[-1]] if k != path[-2]))
        paths += [path] * (len(path) - 2 >= _LONG and path[1] < path[-2])
    return paths


def _factors(
    nodes: Mapping[int, _Node], path: list[int], tol: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the inside of a path as a sum of products of a matrix on each end, if few will do."""

    def through(x: np.ndarray, path: list[int]) -> np.ndarray:
        for before, k in zip(path, path[1:-1]):
            ket, bra, legs = nodes[k]
            labels = ("sac", "sbd") if legs[0] == before else ("sca", "sdb")
            x = contract([x, ket, bra], ["kab", *labels], "kcd")
        return x

    first, random = nodes[path[1]], np.random.default_rng(0)
    size, images = first.ket.shape[1 + first.legs.index(path[0])], list[np.ndarray]()
    while size**2 >= _WIDE and (count := max(2, len(images))) <= size**2 / 8:
        images += [*through(random.standard_normal((count, size, size)), path)]
        basis, values, _ = np.linalg.svd(
            np.reshape(images, (len(images), -1)).T, full_matrices=False
        )
        if (rank := max(1, int(np.count_nonzero(values > tol)))) < len(images):
            last = basis[:, :rank].T.reshape(rank, *images[0].shape)
            return through(last.conj(), path[::-1]), last
    return None
