"""Apply a list of rewrites to a frame."""

import math
from collections.abc import Callable, Hashable, Iterable

from tnflow.formats.frame import Frame
from tnflow.linalg.cores import Matrix, unfold
from tnflow.linalg.factor import by_charge, extend_basis, qr, side_by_side, with_zero_weights
from tnflow.network.rewrites import Augment, Evolve, Expand, Rewrite

# Replaces the centre of a frame, given the clock at the start and the end as fractions of a step.
Update = Callable[[Frame, float, float], None]
# Returns the columns to add to a basis of the centre's node, given the neighbour on its bond.
Directions = Callable[[Frame, int, Matrix], Matrix]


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

    `update` gives the meaning of `Evolve`, and `expand` that of `Expand`. The other rewrites are
    those of any network, with `rank` and `cutoff` for `Truncate`.
    """
    errors = []
    for rewrite in schedule:
        match rewrite:
            case Evolve() if update:
                frame.reach(rewrite.target, rewrite)
                update(frame, rewrite.start, rewrite.start + rewrite.step)
            case Augment(node, towards) if update and expand:
                _widen(frame, frame.reach(node, rewrite), towards, _later(update, expand))
            case Expand(node, towards) if expand:
                _widen(frame, frame.reach(node, rewrite), towards, expand)
            case _:
                errors.append(frame.apply(rewrite, rank, cutoff))
    frame.require_on_node()
    return math.hypot(*errors) ** 2


def _widen(frame: Frame, node: Hashable, towards: Hashable, directions: Directions) -> None:
    """Move the centre to `towards`, through a bond that gains `directions` with weight zero."""
    neighbour = frame.tree.edge(node, towards)[1]
    basis, weights = qr(_unfolded(frame, neighbour))
    basis = extend_basis(basis, directions(frame, neighbour, basis))
    frame.move(node, towards, lambda _: (basis, with_zero_weights(weights, basis)))


def _later(update: Update, expand: Directions) -> Directions:
    """Return the directions of `Augment`: those that the centre would have after the step."""

    def directions(frame: Frame, towards: int, basis: Matrix) -> Matrix:
        centre, exponent = frame.centre, frame.exponent
        update(frame, 0.0, 1.0)
        later = _unfolded(frame, towards)
        frame.centre, frame.exponent = centre, exponent
        # Across a bond of rank 1 the update sees only a mean field, which cannot entangle. Nor can
        # it reach a charge that the bond lacks.
        if any(block.shape[1] < 2 for block in by_charge(basis).values()):
            return side_by_side(later, expand(frame, towards, basis))
        return later

    return directions


def _unfolded(frame: Frame, towards: int) -> Matrix:
    return unfold(frame.centre, frame.tree.axis(frame.tree.node(frame.focus), towards))
