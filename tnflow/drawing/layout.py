"""Place the nodes of a graph in the plane, as complex numbers about one unit apart."""

import cmath
import math
from collections.abc import Hashable, Sequence

import networkx as nx
import numpy as np

Positions = dict[Hashable, complex]

UP, DOWN = 1j, -1j
_ROW_LENGTH, _ROW_HEIGHT = 16, 2.4
_EDGE, _GAP = 1.4, 2.0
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
    levels = nx.bfs_layout(graph, root, align="horizontal")
    spacing = np.ptp([y for _, y in levels.values()]) / nx.eccentricity(graph, root)
    return {node: complex(x, -y) * _EDGE / spacing for node, (x, y) in levels.items()}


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


def _by_springs(graph: nx.Graph) -> Positions:
    """Match distances in the plane to those in the graph, and turn the edges onto the axes."""
    # From the default start, a circle, ladders and lattices end up folded.
    relaxed = nx.kamada_kawai_layout(graph, pos=nx.bfs_layout(graph, nx.periphery(graph)[0]))
    points = {node: complex(*point) for node, point in relaxed.items()}
    edges = np.array([points[a] - points[b] for a, b in graph.edges])
    factor = _EDGE / np.median(np.abs(edges)) * cmath.exp(-1j * np.angle(np.sum(edges**4)) / 4)
    return {node: factor * point for node, point in points.items()}
