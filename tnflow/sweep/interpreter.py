"""Apply a list of rewrites to a frame."""

import math
from collections.abc import Callable, Hashable, Iterable

from tnflow.formats.frame import Frame
from tnflow.linalg.cores import Matrix, unfold
from tnflow.linalg.factor import extend_basis, qr, with_zero_weights
from tnflow.network.rewrites import Augment, Evolve, Expand, Rewrite
from tnflow.sweep.augmentation import Augmentation, Directions

# Replaces the centre of a frame, given the clock at the start and the end as fractions of a step.
Update = Callable[[Frame, float, float], None]


def run(
    schedule: Iterable[Rewrite],
    frame: Frame,
    update: Update | None = None,
    *,
    expand: Directions | None = None,
    augment: Augmentation | None = None,
    rank: int | None = None,
    cutoff: float = 0.0,
) -> float:
    """Rewrite `frame` in place, and return the relative weight that truncations discarded.

    `update`, `expand` and `augment` give the meaning of `Evolve`, `Expand` and `Augment`. The other
    rewrites are those of any network, with `rank` and `cutoff` for `Truncate`.
    """
    errors = []
    for rewrite in schedule:
        if augment and not isinstance(rewrite, Augment):
            augment.forecast = []  # it belongs to the centre as it was
        match rewrite:
            case Evolve() if update:
                frame.reach(rewrite.target, rewrite)
                update(frame, rewrite.start, rewrite.start + rewrite.step)
            case Augment() if augment:
                augment(frame, rewrite)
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


def _unfolded(frame: Frame, towards: int) -> Matrix:
    return unfold(frame.centre, frame.tree.axis(frame.tree.node(frame.focus), towards))
