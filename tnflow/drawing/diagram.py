"""Draw a network as a tensor diagram."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np

from tnflow.arrays.cores import unfold
from tnflow.arrays.scaling import norm
from tnflow.drawing import layout
from tnflow.drawing.layout import DOWN, UP
from tnflow.drawing.sketch import CENTRE, FAINT, INK, ISOMETRY, RADIUS, Sketch
from tnflow.network import labels
from tnflow.network.network import Network
from tnflow.network.rewrites import Bond, Pair
from tnflow.network.tensor import Tensor

_SIZE_COLOUR = "#a23b2a"
_LEG = 0.52
_LARGEST_FIGURE = 14  # inches
_LONGEST_LABEL = 14
# A tensor is shown as an isometry if it misses that by no more than this.
_ORTHONORMAL = 1e-8


@dataclasses.dataclass(frozen=True)
class _Junction:
    """The point at which an index on three or more axes branches."""

    index: Hashable


def draw_network(network: Network, ax: Any = None) -> Any:
    """Draw `network` on the matplotlib axes `ax`, or on new ones, and return them.

    Each line shows the size of its index, and an open one also its label. A tensor that is an
    isometry onto a bond has an arrow on that bond, and its half that faces the bond is empty. It is
    wholly blue if there are several such bonds. Other tensors are orange.
    """
    if ax is not None and not hasattr(ax, "add_collection"):
        raise TypeError(f"ax must be matplotlib axes or None, not {type(ax).__name__}")
    sketch = Diagram(network).sketch
    ax = sketch.new_axes(_LARGEST_FIGURE) if ax is None else ax
    sketch.render(ax)
    return ax


class Diagram:
    """Sketches the bonds of a network, then its traces, open legs and tensors.

    Parameters
    ----------
    places : dict, optional
        The point of each node. By default they are found from the graph.
    centre, colour : optional
        A node to mark. Only isometries towards it are then shown as such, and without arrows.
    """

    def __init__(
        self,
        network: Network,
        places: layout.Positions | None = None,
        centre: Hashable = None,
        colour: str = CENTRE,
    ) -> None:
        self.sketch, self._tensors, self._colour = Sketch(), network.tensors, colour
        self._sizes = {i: n for t in self._tensors.values() for i, n in zip(t.indices, t.shape)}
        # Directions from each node: of its lines, of the sizes of its legs, of its isometries.
        self._taken: dict[Hashable, list[complex]] = collections.defaultdict(list)
        self._sized: dict[Hashable, list[complex]] = collections.defaultdict(list)
        self._onto: dict[Hashable, list[complex]] = collections.defaultdict(list)
        self._legs: dict[Hashable, set[Hashable]] = collections.defaultdict(set)

        carriers, graph = labels.carriers(self._tensors), nx.empty_graph(self._tensors)
        for index, nodes in carriers.items():
            ends = [(node, _Junction(index)) for node in nodes] if len(nodes) > 2 else [nodes]
            for a, b in (pair for pair in ends if len(set(pair)) == 2):
                graph.add_edge(a, b)
                graph.edges[a, b].setdefault("indices", []).append(index)
        self._at = layout.place(graph) if places is None else places
        self._inwards = None if centre is None else dict(nx.bfs_predecessors(graph, centre))

        for a, b, indices in graph.edges(data="indices"):
            for number, index in enumerate(indices):
                self._bond(a, b, index, bulge=0.55 * (number - (len(indices) - 1) / 2))
        for index, nodes in carriers.items():
            if len(nodes) == 1:
                self._leg(nodes[0], index)
        for index, nodes in carriers.items():
            if len(nodes) == 2 and nodes[0] == nodes[1]:
                self._trace(nodes[0], index)
        for node in graph:
            self._node(node)

    def _bond(self, a: Hashable, b: Hashable, index: Hashable, bulge: float) -> None:
        start, end = self._at[a], self._at[b]
        normal = 1j * (end - start) / abs(end - start)
        points = _curve(start, np.linspace(start, end, 4)[1:3] + 0.7 * bulge * normal, end)
        self.sketch.line(points)
        joins_tensors = a in self._tensors and b in self._tensors
        for node, other, path in ((a, b, points), (b, a, points[::-1])):
            self._taken[node].append(path[4] - path[0])
            is_shown = self._inwards is None or self._inwards.get(node) == other
            if joins_tensors and is_shown and _is_isometry(self._tensors[node], index):
                self._onto[node].append(path[4] - path[0])
                if self._inwards is None:
                    clear = max(1, int(np.argmax(np.abs(path - path[0]) > RADIUS + 0.12)))
                    self.sketch.arrow(path[clear], path[clear] - path[clear - 1])
        if joins_tensors:
            side = normal * np.sign(bulge or (normal * (0.1 - 1j)).real)
            middle = points[len(points) // 2]
            self.sketch.text(middle + 0.04 * side, str(self._sizes[index]), side, _SIZE_COLOUR)

    def _leg(self, node: Hashable, index: Hashable) -> None:
        is_out = isinstance(index, tuple) and index[:1] == ("out",)
        preferred = UP if is_out else DOWN
        if isinstance(node, Pair):  # the legs of its two nodes lean towards where those were
            site = index[-1] if isinstance(index, tuple) and index not in self._at else index
            lean = self._at.get(site, self._at[node]) - self._at[node]
            self._taken[node].append((preferred + lean) / (abs(preferred + lean) or 1))
            direction = self._taken[node][-1]
        else:
            direction = self._claim(node, preferred)
        at = self._at[node]
        self._legs[node].add(index)
        self.sketch.line([at, at + _LEG * direction])
        self.sketch.text(at + (_LEG + 0.04) * direction, _label(index), direction, FAINT)
        side = direction * (1j if (direction * (0.1 + 1j)).real > 0 else -1j)
        self._sized[node].append(direction + 0.4 * side)
        self.sketch.text(
            at + 0.78 * _LEG * direction + 0.05 * side, str(self._sizes[index]), side, _SIZE_COLOUR
        )

    def _trace(self, node: Hashable, index: Hashable) -> None:
        at, direction = self._at[node], self._claim(node, UP)
        handles = direction * np.array([0.75 - 0.5j, 0.75 + 0.5j])
        self._taken[node] += handles.tolist()
        self.sketch.line(_curve(at, at + handles, at))
        self.sketch.text(at + 0.6 * direction, str(self._sizes[index]), direction, _SIZE_COLOUR)

    def _node(self, node: Hashable) -> None:
        at, onto = self._at[node], self._onto[node]
        side = layout.free_direction(self._taken[node] + self._sized[node], UP)
        if isinstance(node, _Junction):
            self.sketch.disc(at, INK, 0.045)
            self.sketch.text(at + 0.1 * side, str(self._sizes[node.index]), side, _SIZE_COLOUR)
            return
        if len(onto) == 1:
            self.sketch.isometry(at, onto[0])
        else:
            radius = RADIUS * (0.65 if isinstance(node, Bond) else 1)
            self.sketch.disc(at, ISOMETRY if onto else self._colour, radius)
        # Its leg, or the nodes from which it was made, may name it already.
        if not ({node, ("in", node)} & self._legs[node] or isinstance(node, Bond | Pair)):
            self.sketch.text(at + (RADIUS + 0.02) * side, _label(node), side)

    def _claim(self, node: Hashable, preferred: complex) -> complex:
        self._taken[node].append(layout.free_direction(self._taken[node], preferred))
        return self._taken[node][-1]


def _is_isometry(tensor: Tensor, index: Hashable) -> bool:
    matrix = unfold(tensor.data, tensor.indices.index(index))
    rows, columns = matrix.shape
    # The norm rules most tensors out, and with them all whose products would overflow.
    if columns > rows or abs(norm(matrix) - columns**0.5) > _ORTHONORMAL:
        return False
    return np.allclose(matrix.conj().T @ matrix, np.eye(columns), rtol=0, atol=_ORTHONORMAL)


def _curve(start: complex, handles: np.ndarray, end: complex) -> np.ndarray:
    """Return points on the cubic Bezier curve with two `handles` between its ends."""
    t, (first, second) = np.linspace(0, 1, 41), handles
    return start * (1 - t) ** 3 + 3 * t * (1 - t) * (first * (1 - t) + second * t) + end * t**3


def _label(name: Hashable) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    text = ",".join(f"({_label(part)})" if isinstance(part, tuple) else str(part) for part in parts)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
