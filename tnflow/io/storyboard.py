"""Draw a schedule, one small diagram for each rewrite."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import networkx as nx

from tnflow.formats.base import TreeTensor, require_tree_tensor
from tnflow.formats.state import TreeState
from tnflow.formats.tree import Tree
from tnflow.io import layout
from tnflow.io.layout import DOWN, UP
from tnflow.io.sketch import CENTRE, FAINT, RADIUS, Sketch
from tnflow.sweep import interpreter
from tnflow.sweep.frame import Frame, Region
from tnflow.sweep.rewrites import Augment, Evolve, Expand, Rewrite, Truncate

_FORWARD, _BACKWARD, _RESIZED = "#7cc68d", "#ee8f86", "#8a5fc0"
_LEG = 0.36
_LARGEST_FIGURE = 40  # inches
_MOST_TENSORS = 3000


def draw_schedule(schedule: Iterable[Rewrite], state: TreeTensor) -> Any:
    """Draw the network after each rewrite of a schedule, in columns from the top left.

    A half-filled disc is an isometry, whose empty half faces the centre. The centre is green
    with a plus after a forward `Evolve`, red with a minus after a backward one, and else orange. A
    bond whose size may just have changed is thick. This needs matplotlib.

    Parameters
    ----------
    schedule : iterable of rewrites
        Such as ``method.schedule(state)``. One that the integrators would refuse is refused.
    state : state or operator
        Only its tree is used.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> x = tn.MPS.random([2] * 4, rank=2)
    >>> tn.draw_schedule(tn.Splitting(order=1).schedule(x), x).savefig("sweep.png")
    """
    if not isinstance(schedule, Iterable):
        raise TypeError("schedule must be a list of rewrites, such as method.schedule(state)")
    rewrites, tree = list(schedule), require_tree_tensor(state, "state")._tree
    if len(rewrites) * len(tree) > _MOST_TENSORS:
        raise ValueError(
            f"{len(rewrites)} rewrites on {len(tree)} nodes are too many for one figure; "
            "draw the schedule of a state with fewer sites"
        )
    regions = _regions(tree, rewrites)
    panel = _Panel(tree, state._legs)
    titles = ["start", *(f"{number}. {rewrite!r}" for number, rewrite in enumerate(rewrites, 1))]
    width = max(panel.width + 0.8, 0.095 * max(map(len, titles)) + 0.3)
    height = panel.height + 0.55
    columns = max(1, round(math.sqrt(len(titles) * height / width)))
    rows = math.ceil(len(titles) / columns)
    sketch = Sketch()
    for number, (title, rewrite, region) in enumerate(zip(titles, [None, *rewrites], regions)):
        column, row = divmod(number, rows)
        corner = complex(column * width, -row * height)
        sketch.text(corner, title, 1 + 1j)
        panel.add_to(sketch, corner, rewrite, region)
    ax = sketch.new_axes(_LARGEST_FIGURE)
    sketch.render(ax)
    return ax.figure


def _regions(tree: Tree, rewrites: list[Rewrite]) -> list[Region]:
    """Run the schedule on a tensor with one entry, and note where the centre is at each stage."""
    bare = Tree(tree.names, tree.parents, dict.fromkeys(tree.dims, 1))
    frame = Frame(bare, TreeState._product(bare, {})._canonical)
    regions = [frame.region]

    def watched() -> Iterator[Rewrite]:
        for rewrite in rewrites:
            yield rewrite
            regions.append(frame.region)

    interpreter.run(
        watched(), frame, lambda frame, start, end: None, expand=lambda _, __, basis: basis[:, :0]
    )
    return regions


class _Panel:
    """The places of a tree's nodes, legs and names, below and to the right of the origin."""

    def __init__(self, tree: Tree, legs: int) -> None:
        graph = nx.empty_graph(len(tree))
        graph.add_edges_from(enumerate(tree.parents[1:], 1))
        at = layout.place(graph)
        self._tree, self._legs, self._names = tree, [], []
        points = [point + RADIUS * side for point in at.values() for side in (-1 - 1j, 1 + 1j)]
        for node, name in enumerate(tree.names):
            taken = [at[other] - at[node] for other in graph[node]]
            # The name stands at the end of the last leg, or beside a node that has none.
            for preferred in (UP, DOWN)[-legs:] if name in tree.dims else (UP,):
                taken.append(side := layout.free_direction(taken, preferred))
                if name in tree.dims:
                    self._legs.append((node, _LEG * side))
                    points.append(at[node] + _LEG * side)
            reach = 0.04 + (_LEG if name in tree.dims else RADIUS)
            self._names.append((reach * side, side))
            points.append(at[node] + (reach + 0.16) * side)
        xs, ys = [point.real for point in points], [point.imag for point in points]
        self._at = [at[node] - complex(min(xs), max(ys) + 0.08) for node in graph]
        self.width, self.height = max(xs) - min(xs), max(ys) - min(ys)

    def add_to(
        self, sketch: Sketch, corner: complex, rewrite: Rewrite | None, region: Region
    ) -> None:
        """Sketch the tree as `rewrite` has left it, with the centre on `region`."""
        tree, at = self._tree, [corner + point for point in self._at]
        for node, parent in enumerate(tree.parents[1:], 1):
            sketch.line([at[node], at[parent]])
        if isinstance(rewrite, Truncate | Augment | Expand):
            sketch.line(
                [at[end] for end in tree.edge(rewrite.node, rewrite.towards)], _RESIZED, 3.5
            )
        for node, leg in self._legs:
            sketch.line([at[node], at[node] + leg])
        for point, name, (offset, side) in zip(at, tree.names, self._names):
            sketch.text(point + offset, str(name), side, FAINT)

        inwards = list(region.legs)
        for node, towards in inwards:
            sketch.isometry(at[node], at[towards] - at[node])
            inwards += [(other, node) for other in tree.neighbours[node] if other != towards]

        ends = [at[node] for node in region.nodes or region.legs[0]]
        middle, colour = (ends[0] + ends[-1]) / 2, CENTRE
        if isinstance(rewrite, Evolve):
            colour, sign = (_FORWARD, "+") if rewrite.step >= 0 else (_BACKWARD, "\N{MINUS SIGN}")
            sketch.text(middle, sign)
        if region.nodes:
            sketch.disc(ends[0], colour, to=ends[-1])
        else:
            sketch.disc(middle, colour, 0.65 * RADIUS)
