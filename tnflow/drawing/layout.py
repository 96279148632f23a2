"""Place the nodes of a graph in the plane, as complex numbers about one unit apart."""

import cmath
import math
from collections.abc import Hashable, Sequence

import networkx as nx
import numpy as np

Positions = dict[Hashable, complex]

UP, DOWN = 1j, -1j
_ROW_LENGTH, _ROW_HEIGHT = 16, 2.4
_LEVEL_HEIGHT = 1.2
_GAP = 2.0
_COMPASS = np.exp(2j * np.pi * np.arange(24) / 24)


def place(graph: nx.Graph) -> Positions:
    """Lay out each connected piece by its kind, and put the pieces below one another."""
    positions: Positions = {}
    order, top = {node: at for at, node in enumerate(graph)}, 0.0
    for nodes in nx.connected_components(graph):
        piece = nx.empty_graph(sorted(nodes, key=order.__getitem__))
        piece.add_edges_from(graph.edges(piece))
        placed = _place_piece(piece)
        points = np.array(list(placed.values()))
        offset = complex(-points.real.mean(), top - points.imag.max())
        positions |= {node: point + offset for node, point in placed.items()}
        top -= np.ptp(points.imag) + _GAP
    return positions


def free_direction(taken: Sequence[complex], preferred: complex) -> complex:
    """Return the direction nearest to `preferred` among those that keep best clear of `taken`."""
    if len(taken) == 1 and abs(cmath.phase(taken[0] / preferred)) < 1.5:
        return -taken[0] / abs(taken[0])
    clearance = np.full(len(_COMPASS), math.pi / 2)
    for direction in taken:
        clearance = np.minimum(clearance, np.abs(np.angle(_COMPASS / direction)))
    clear = _COMPASS[clearance > clearance.max() - 0.12]
    # The slight turn breaks ties in the same way at every node.
    return complex(clear[np.abs(clear - preferred * cmath.exp(0.01j)).argmin()])


def _place_piece(graph: nx.Graph) -> Positions:
    degrees = dict(graph.degree)
    if not nx.is_tree(graph):
        return _by_springs(graph)
    if max(degrees.values()) <= 2:
        end = next(node for node in graph if degrees[node] <= 1)
        return _in_rows(list(nx.dfs_preorder_nodes(graph, end)))
    root = max(nx.center(graph, usebounds=True), key=degrees.__getitem__)
    if degrees[root] < len(graph) - 1:
        return _in_levels(graph, root)
    turn = 2 * math.pi / degrees[root]
    radius = max(1.2, 1 / turn)
    return {root: 0j} | {
        leaf: radius * UP * cmath.exp(-1j * turn * at) for at, leaf in enumerate(graph[root])
    }


def _in_rows(path: Sequence[Hashable]) -> Positions:
    """Lay a path along a line, which winds to and fro if it is long."""
    length = max(_ROW_LENGTH, math.ceil(math.sqrt(2 * _ROW_HEIGHT * len(path))))
    positions = {}
    for at, node in enumerate(path):
        row, column = divmod(at, length + 1)
        turning = column == length and len(path) > length + 1
        x = length - 1 - column if row % 2 else column
        positions[node] = complex(x, -_ROW_HEIGHT * (row + turning / 2))
    return positions


def _in_levels(tree: nx.Graph, root: Hashable) -> Positions:
    """Hang a tree from its root, with each leaf in a column of its own."""
    depths, below = nx.shortest_path_length(tree, root), nx.dfs_successors(tree, root)
    columns: dict[Hashable, float] = {}
    leaves = 0
    for node in nx.dfs_postorder_nodes(tree, root):
        if node in below:
            columns[node] = (columns[below[node][0]] + columns[below[node][-1]]) / 2
        else:
            columns[node], leaves = leaves, leaves + 1
    return {node: complex(x, -_LEVEL_HEIGHT * depths[node]) for node, x in columns.items()}


def _by_springs(graph: nx.Graph) -> Positions:
    """Match distances in the plane to those in the graph, and turn the edges onto the axes."""
    distances = nx.floyd_warshall_numpy(graph)
    # Classical scaling is a start from which lattices do not end up folded.
    squares = distances**2 - np.mean(distances**2, axis=0)
    values, vectors = np.linalg.eigh((squares.mean(axis=1, keepdims=True) - squares) / 2)
    start = vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))
    start += np.random.default_rng(0).normal(scale=0.05, size=start.shape)
    relaxed = nx.kamada_kawai_layout(graph, pos=dict(zip(graph, start)))
    points = {node: complex(*point) for node, point in relaxed.items()}
    edges = np.array([points[a] - points[b] for a, b in graph.edges])
    factor = 1.4 / np.median(np.abs(edges)) * cmath.exp(-1j * np.angle(np.sum(edges**4)) / 4)
    turned = np.array(list(points.values())) * factor
    if np.ptp(turned.imag) > 1.1 * np.ptp(turned.real):
        turned *= 1j
    turned -= turned.mean()
    # The first node belongs at the top left.
    turned = -turned if turned[0].real > 0 else turned
    turned = turned.conj() if turned[0].imag < 0 else turned
    return dict(zip(points, turned.tolist()))
