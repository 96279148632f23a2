"""Apply a list of rewrites to a frame."""

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from tnflow.linalg.factor import qr
from tnflow.sweep.frame import Frame
from tnflow.sweep.rewrites import (
    Absorb,
    Augment,
    Bond,
    Evolve,
    Expand,
    Merge,
    Pair,
    Rewrite,
    Split,
    Truncate,
)

# Replaces the centre of a frame, given the clock at the start and the end as fractions of a step.
Update = Callable[[Frame, float, float], None]
# Returns the columns to add to a basis of the centre's node, given the neighbour on its bond.
Directions = Callable[[Frame, int, np.ndarray], np.ndarray]


def run(
    schedule: Iterable[Rewrite],
    frame: Frame,
    update: Update | None = None,
    *,
    expand: Directions | None = None,
    rank: int | None = None,
    cutoff: float = 0.0,
) -> float:
    """Rewrite `frame` in place, and return the relative weight that truncations discarded.

    `update` gives the meaning of `Evolve`, `expand` that of `Expand`, and `rank` and `cutoff`
    that of `Truncate`.
    """
    discarded = 0.0
    for rewrite in schedule:
        match rewrite:
            case Evolve(target, step, start) if update:
                _reach(frame, target, rewrite)
                update(frame, start, start + step)
            case Split(node, towards):
                frame.split(_depart(frame, node, towards, rewrite))
            case Absorb(Bond(first, second) as bond, into) if into in (first, second):
                _reach(frame, bond, rewrite)
                frame.absorb(frame.tree.node(into))
            case Merge(node, other):
                frame.merge(_depart(frame, node, other, rewrite))
            case Truncate(node, towards):
                _reach(
                    frame, Pair(node, towards) if len(frame.region.nodes) == 2 else node, rewrite
                )
                discarded += frame.truncate(*frame.tree.edge(node, towards), rank, cutoff) ** 2
            case Augment(node, towards) if update and expand:
                _widen(frame, _depart(frame, node, towards, rewrite), _later(update, expand))
            case Expand(node, towards) if expand:
                _widen(frame, _depart(frame, node, towards, rewrite), expand)
            case _:
                raise ValueError(f"the schedule holds {rewrite!r}, which this method cannot apply")
    if len(frame.region.nodes) != 1:
        raise ValueError(f"the schedule ends on {_centre(frame)}; end it with Absorb or Truncate")
    return discarded


def _widen(frame: Frame, towards: int, directions: Directions) -> None:
    basis, weights = qr(frame.unfolded(towards))
    frame.widen(towards, basis, weights, directions(frame, towards, basis))
    frame.absorb(towards)


def _later(update: Update, expand: Directions) -> Directions:
    """Return the directions of `Augment`: those that the centre would have after the step."""

    def directions(frame: Frame, towards: int, basis: np.ndarray) -> np.ndarray:
        centre, exponent = frame.centre, frame.exponent
        update(frame, 0.0, 1.0)
        later = frame.unfolded(towards)
        frame.centre, frame.exponent = centre, exponent
        # Across a bond of rank 1 the update sees only a mean field, which cannot entangle.
        return later if basis.shape[1] > 1 else np.hstack([later, expand(frame, towards, basis)])

    return directions


def _depart(frame: Frame, node: Hashable, towards: Hashable, rewrite: Rewrite) -> int:
    """Bring the centre to `node`, and return the number of its neighbour `towards`."""
    _reach(frame, node, rewrite)
    return frame.tree.edge(node, towards)[1]


def _reach(frame: Frame, target: Hashable, rewrite: Rewrite) -> None:
    """Bring the centre to a node, or check that it is on a bond or pair."""
    nodes, legs = frame.region
    if isinstance(target, Bond | Pair):
        edge = frame.tree.edge(target.first, target.second)
        if (
            (not nodes and edge in legs)
            if isinstance(target, Bond)
            else nodes in (edge, edge[::-1])
        ):
            return
    elif len(nodes) == 1:
        node = frame.tree.node(target)
        if node != nodes[0]:
            frame.move_to(node)
        return
    raise ValueError(
        f"{rewrite!r} needs the centre on {target!r}, but the schedule has left it on "
        f"{_centre(frame)}; Split and Merge lead onto a bond or pair, Absorb and Truncate off it"
    )


def _centre(frame: Frame) -> str:
    nodes, legs = frame.region
    names = [frame.tree.names[node] for node in nodes or legs[0]]
    return f"node {names[0]!r}" if len(nodes) == 1 else repr((Pair if nodes else Bond)(*names))
