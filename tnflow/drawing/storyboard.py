"""Draw a schedule: the network on which it runs, after each rewrite."""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import networkx as nx

from tnflow.drawing import layout
from tnflow.drawing.diagram import Diagram
from tnflow.drawing.sketch import CENTRE, Sketch
from tnflow.formats.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.formats.frame import Frame
from tnflow.linalg import threads
from tnflow.linalg.factor import no_columns
from tnflow.network.rewrites import Augment, Bond, Evolve, Expand, Pair, Rewrite, Truncate
from tnflow.sweep import interpreter
from tnflow.sweep.augmentation import Augmentation

_FORWARD, _BACKWARD, _RESIZED = "#7cc68d", "#ee8f86", "#8a5fc0"
_LARGEST_FIGURE = 40  # inches
_MOST_TENSORS = 3000


def draw_schedule(schedule: Iterable[Rewrite], state: TreeTensor) -> Any:
    """Draw the network after each rewrite of a schedule, in columns from the top left.

    The schedule runs on `state` as it does in an integrator, but under an equation that changes
    nothing. A half-filled disc is an isometry, whose empty half faces the centre. The centre is
    green with a plus after a forward `Evolve`, red with a minus after a backward one, and else
    orange. A bond whose size may just have changed is thick. This needs matplotlib.

    Parameters
    ----------
    schedule : iterable of rewrites
        Such as ``method.schedule(state)``. One that the integrators would refuse is refused.
    state : state or operator
        It is not changed.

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
    rewrites, data = list(schedule), data_of(require_tree_tensor(state, "state"))
    if len(rewrites) * len(data.tree) > _MOST_TENSORS:
        raise ValueError(
            f"{len(rewrites)} rewrites on {len(data.tree)} nodes are too many for one figure; "
            "draw the schedule of a state with fewer sites"
        )
    with threads.managed():
        panels = _panels(data.frame(), rewrites)
    titles = ["start", *(f"{number}. {rewrite!r}" for number, rewrite in enumerate(rewrites, 1))]
    corners = [corner for panel in panels for corner in panel.bounds()]
    xs, ys = [corner.real for corner in corners], [corner.imag for corner in corners]
    width = max(max(xs) - min(xs) + 0.5, 0.095 * max(map(len, titles)) + 0.3)
    height = max(ys) - min(ys) + 0.3
    columns = max(1, round(math.sqrt(len(titles) * height / width)))
    rows = math.ceil(len(titles) / columns)
    sketch = Sketch()
    for number, (title, panel) in enumerate(zip(titles, panels)):
        column, row = divmod(number, rows)
        corner = complex(column * width, -row * height)
        sketch.text(corner, title, 1 + 1j)
        sketch.include(panel, corner - complex(min(xs) + 0.15, max(ys) - 0.1))
    ax = sketch.new_axes(_LARGEST_FIGURE)
    sketch.render(ax)
    return ax.figure


def _panels(frame: Frame, rewrites: list[Rewrite]) -> list[Sketch]:
    """Run the schedule, and sketch the frame at the start and after each rewrite."""
    names = frame.tree.names
    graph = nx.empty_graph(names)
    graph.add_edges_from((name, names[p]) for name, p in zip(names[1:], frame.tree.parents[1:]))
    places = layout.place(graph)
    panels = [_panel(frame, places, None)]

    def watched() -> Iterator[Rewrite]:
        for rewrite in rewrites:
            yield rewrite
            panels.append(_panel(frame, places, rewrite))

    interpreter.run(
        watched(),
        frame,
        lambda frame, start, end: None,
        cutoff=DEFAULT_TOL,
        expand=lambda _, __, basis: no_columns(basis),
        augment=Augmentation(lambda frame: [frame.centre], None),
    )
    return panels


def _panel(frame: Frame, places: dict[Hashable, complex], rewrite: Rewrite | None) -> Sketch:
    centre, colour, sign = frame.focus, CENTRE, None
    if isinstance(centre, Bond | Pair):
        places = places | {centre: (places[centre.first] + places[centre.second]) / 2}
    if isinstance(rewrite, Evolve):
        colour, sign = (_FORWARD, "+") if rewrite.step >= 0 else (_BACKWARD, "\N{MINUS SIGN}")
    sketch = Diagram(frame, places, centre, colour).sketch
    if sign:
        sketch.text(places[centre], sign)
    if isinstance(rewrite, Truncate | Augment | Expand):
        sketch.line([places[rewrite.node], places[rewrite.towards]], _RESIZED, 3.5)
    return sketch
