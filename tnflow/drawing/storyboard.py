"""Draw a schedule: the network on which it runs, after each rewrite."""

import math
import textwrap
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import networkx as nx

from tnflow.drawing import layout
from tnflow.drawing.diagram import Diagram
from tnflow.drawing.sketch import CENTRE, Sketch
from tnflow.network.rewrites import (
    Augment,
    Bond,
    Evolve,
    Expand,
    Gates,
    Pair,
    Repeat,
    Rewrite,
    Truncate,
)
from tnflow.runtime import threads
from tnflow.sweep import interpreter
from tnflow.tensors.base import DEFAULT_TOL, TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.canonical.frame import Frame

_FORWARD, _BACKWARD, _RESIZED = "#7cc68d", "#ee8f86", "#8a5fc0"
_LARGEST_FIGURE = 40  # inches
_MOST_TENSORS, _LONGEST_TITLE = 3000, 120


def draw_schedule(schedule: Iterable[Rewrite], state: TreeTensor) -> Any:
    """Draw the network after each rewrite of a schedule, in columns from the top left.

    The schedule runs on `state` as it does in an integrator, but under an equation that changes
    nothing. A half-filled disc is an isometry, whose empty half faces the centre. The centre is
    green with a plus after a forward `Evolve`, red with a minus after a backward one, and else
    orange. A bond whose size may just have changed is thick, and under `Gates` green or red. The
    rewrites within a `Repeat` follow it once, marked by a round arrow. This needs matplotlib.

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
    count = len(rewrites) + sum(len(r.rewrites) for r in rewrites if isinstance(r, Repeat))
    if count * len(data.tree) > _MOST_TENSORS:
        raise ValueError(
            f"{count} rewrites on {len(data.tree)} nodes are too many for one figure; "
            "draw the schedule of a state with fewer sites"
        )
    with threads.managed():
        titles, panels = zip(*_panels(data.frame(), rewrites))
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


def _panels(frame: Frame, schedule: list[Rewrite]) -> list[tuple[str, Sketch]]:
    """Run the schedule, and sketch the frame with a title at the start and after each rewrite."""
    graph = nx.empty_graph(frame.tree.names)
    graph.add_edges_from(frame.tree.named_edges)
    places = layout.place(graph)
    panels = [("start", _panel(frame, places, None))]

    def watched() -> Iterator[Rewrite]:
        for number, rewrite in enumerate(schedule, 1):
            if isinstance(rewrite, Repeat):
                title = textwrap.shorten(
                    f"{number}. {rewrite!r}", _LONGEST_TITLE, placeholder=" ..."
                )
                panels.append((title, _panel(frame, places, None)))
                titled: list[tuple[str, Rewrite]] = [
                    (f"\N{CLOCKWISE OPEN CIRCLE ARROW} {r!r}", r) for r in rewrite.rewrites
                ]
            else:
                titled = [(f"{number}. {rewrite!r}", rewrite)]
            for title, single in titled:
                yield single
                panels.append((title, _panel(frame, places, single)))

    interpreter.run(watched(), frame, cutoff=DEFAULT_TOL)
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
    if isinstance(rewrite, Gates):
        for edge in rewrite.edges:
            ends = [places[edge[0]], places[edge[-1]]]
            sketch.line(ends, _FORWARD if rewrite.step >= 0 else _BACKWARD, 3.5)
    return sketch
