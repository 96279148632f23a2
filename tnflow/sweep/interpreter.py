"""Apply a list of rewrites to a frame."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence

from tnflow.arrays.cores import Matrix, unfold
from tnflow.arrays.factor import qr
from tnflow.arrays.subspaces import extend_basis, no_columns, with_zero_weights
from tnflow.network.rewrites import (
    Augment,
    Bridge,
    Evolve,
    Expand,
    Fill,
    Gates,
    Repeat,
    Rewrite,
    Subdivide,
    Truncate,
)
from tnflow.sweep import schedules
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.tree import Ranks


class Handler:
    """What the rewrites that need an equation do. In this base class the equation is ``Y' = 0``."""

    def evolve(self, frame: Frame, start: float, stop: float) -> None:
        """Replace the centre, given the clock at the start and the end as fractions of a step."""

    def gates(
        self, frame: Frame, edges: Sequence[Sequence[int]], start: float, stop: float
    ) -> float:
        """Apply `Gates` on the edges with these numbers, and return the relative error."""
        return 0.0

    def expand(self, frame: Frame, node: Hashable, towards: Hashable) -> None:
        """Move the centre from `node` to `towards`, through a bond that gains the `directions`."""
        edge = frame.tree.edge(node, towards)
        basis, weights = qr(unfold(frame.centre, frame.tree.axis(*edge)))
        basis = extend_basis(basis, self.directions(frame, edge[1], basis))
        frame.move(node, towards, lambda _: (basis, with_zero_weights(weights, basis)))

    def directions(self, frame: Frame, towards: int, basis: Matrix) -> Matrix:
        """Return the columns that `basis`, of the centre's node, gains on its bond to `towards`."""
        return no_columns(basis)

    def keeps_bond(self, frame: Frame, rewrite: Expand | Truncate) -> bool:
        """Tell whether the rewrite can be skipped, which keeps the environments on its way."""
        return False

    def augment(self, frame: Frame, rewrite: Augment) -> None:
        """Apply `Augment`."""
        frame.move(frame.reach(rewrite.node, rewrite), rewrite.towards)

    def repeat(self, frame: Frame, order: int | None, once: Callable[["Handler"], float]) -> None:
        """Apply `Repeat`, whose rewrites `once` runs with the handler that it is given."""
        once(self)

    def fill(self, frame: Frame) -> float:
        """Apply `Fill`, and return the relative error that it makes."""
        return 0.0

    def needs_bridge(self) -> bool:
        """Tell whether some term may act beyond a pair of neighbours."""
        return False

    def subdivided(self, frame: Frame) -> Sequence["Handler"]:
        """Return the parts of the step, with `frame` set back to its start; or none, to go on."""
        return ()


class Update(Handler):
    """The handler in which only `Evolve` does anything: it calls `evolve`."""

    def __init__(self, evolve: Callable[[Frame, float, float], None]) -> None:
        self.evolve = evolve  # type: ignore[assignment, method-assign]


def run(
    schedule: Iterable[Rewrite],
    frame: Frame,
    handler: Handler = Handler(),  # noqa: B008 - it has no state
    *,
    rank: Ranks | None = None,
    cutoff: float = 0.0,
) -> float:
    """Rewrite `frame` in place, and return the relative weight that truncations discarded.

    The rewrites that `handler` does not define are those of any network, with `rank` and `cutoff`
    for `Truncate`.
    """
    errors = []
    for rewrite in schedule:
        match rewrite:
            case Evolve(target, step, start):
                frame.reach(target, rewrite)
                handler.evolve(frame, start, start + step)
            case Gates(edges, step, start, matrices=()):
                frame.require_on_node()
                errors.append(handler.gates(frame, frame.tree.layer(edges), start, start + step))
            case Expand() | Truncate() if handler.keeps_bond(frame, rewrite):
                pass
            case Expand(node, towards):
                handler.expand(frame, frame.reach(node, rewrite), towards)
            case Augment():
                handler.augment(frame, rewrite)
            case Repeat(rewrites, order):
                frame.require_on_node()
                handler.repeat(frame, order, functools.partial(run, rewrites, frame))
            case Fill():
                errors.append(handler.fill(frame))
            case Bridge() if handler.needs_bridge():
                run(schedules.expansion(frame.tree), frame, handler)
            case Subdivide() if parts := handler.subdivided(frame):
                return sum(run(schedule, frame, part, rank=rank, cutoff=cutoff) for part in parts)
            case _:
                errors.append(frame.apply(rewrite, rank, cutoff))
    frame.require_on_node()
    return math.hypot(*errors) ** 2
