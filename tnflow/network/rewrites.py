"""The rewrites as immutable values, and the composition of lists of them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tnflow.runtime.checks import as_array, as_count


class _Value:
    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, vars(self).values()))})"


@dataclass(frozen=True, repr=False)
class Bond(_Value):
    """The matrix that `Split` leaves between two neighbouring nodes: S in the paper."""

    first: Hashable
    second: Hashable


@dataclass(frozen=True, repr=False)
class Pair(_Value):
    """The tensor that `Merge` makes of two neighbouring nodes."""

    first: Hashable
    second: Hashable


@dataclass(frozen=True, repr=False)
class Evolve:
    """Solve the equation, projected onto a node, a `Bond` or a `Pair`.

    Parameters
    ----------
    target : node, Bond or Pair
        The tensor that changes.
    step : float
        The time, as a fraction of the whole step. It is negative for a backward substep.
    start : float, optional
        The clock at the beginning, as such a fraction. By default a forward substep begins at 0,
        and a backward substep ends there.
    """

    target: Hashable
    step: float
    start: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.start is None:
            object.__setattr__(self, "start", max(0.0, -self.step))

    def __repr__(self) -> str:
        return f"Evolve({self.target!r}, {self.step:+g}, start={self.start:g})"


@dataclass(frozen=True, repr=False)
class Gates:
    """Apply a matrix to the sites on each of some edges, and truncate that bond: a layer of gates.

    The centre ends on a node. The method's ``rank`` and ``cutoff`` decide what is kept.

    Parameters
    ----------
    edges : sequence of (node, node), or dict
        No two have a node in common, and ``(node,)`` is a single site. Each gate is the exponential
        of the equation's terms on its edge, among which those on a site are shared. With
        ``{edge: matrix}`` the gates are given instead, ordered as by ``np.kron``, and need no
        equation. They act on the first open index of each node, without strings of fermions.
    step, start : float
        As for `Evolve`.
    """

    edges: Sequence[tuple[Hashable, ...]]
    step: float = 1.0
    start: float = None  # type: ignore[assignment]
    # As nested tuples, so that a rewrite stays a value.
    matrices: tuple = field(default=(), init=False)

    def __post_init__(self) -> None:
        if isinstance(self.edges, Mapping):
            given = (np.atleast_2d(as_array(m, f"the gate on {e}")) for e, m in self.edges.items())
            object.__setattr__(self, "matrices", tuple((*map(tuple, m.tolist()),) for m in given))
        if not all(isinstance(edge, Sequence) and len(edge) in (1, 2) for edge in self.edges):
            raise ValueError(f"each edge of Gates must be (node, node) or (node,): {[*self.edges]}")
        object.__setattr__(self, "edges", tuple(map(tuple, self.edges)))
        nodes = [node for edge in self.edges for node in edge]
        if len(set(nodes)) < len(nodes):
            raise ValueError(f"the edges of Gates must have no node in common: {self.edges}")
        if self.start is None:
            object.__setattr__(self, "start", max(0.0, -self.step))

    def __repr__(self) -> str:
        if self.matrices:
            return f"Gates({dict(zip(self.edges, self.matrices))})"
        return f"Gates({list(self.edges)}, {self.step:+g}, start={self.start:g})"


@dataclass(frozen=True, repr=False)
class Split(_Value):
    """Factorise `node` by QR, leaving the triangular factor on the `Bond` to `towards`."""

    node: Hashable
    towards: Hashable


@dataclass(frozen=True, repr=False)
class Absorb(_Value):
    """Multiply the matrix on `bond` into one of its two nodes."""

    bond: Bond
    into: Hashable


@dataclass(frozen=True, repr=False)
class Merge(_Value):
    """Contract `node` with its neighbour `other` into a `Pair`."""

    node: Hashable
    other: Hashable


@dataclass(frozen=True, repr=False)
class Truncate(_Value):
    """Cut the bond between two nodes, or split their `Pair`, by SVD; the centre ends on `towards`.

    The method's ``rank`` and ``cutoff`` decide what is kept.
    """

    node: Hashable
    towards: Hashable


@dataclass(frozen=True, repr=False)
class Augment(_Value):
    """Widen the basis of `node` by what it would be after a whole step: the basis update of BUG.

    The bond also gains what `Expand` would give. The state is unchanged, and the centre ends on
    `towards`. From one `Augment` to the next, the bonds on the way keep what the first has found.
    """

    node: Hashable
    towards: Hashable


@dataclass(frozen=True, repr=False)
class Expand(_Value):
    """Widen the basis of `node` by the directions of F(t, Y) outside the tangent space.

    The state is unchanged, and the centre ends on `towards`.
    """

    node: Hashable
    towards: Hashable


@dataclass(frozen=True)
class Repeat:
    """Apply `rewrites` again and again, until the solution in the bases has converged.

    After each repetition the equation is solved at the centre over the whole step. That predicts
    the solution for the next one. The state is unchanged, and an `Evolve` over the whole step
    that follows, on the node where the list ends, takes the last prediction as its result.

    Parameters
    ----------
    rewrites : sequence of Augment or Expand
        They only widen bases, so every repetition solves the same problem.
    order : int, optional
        Sources and nonlinear terms are taken to this order in the step. There are as many
        repetitions, and more only while the bases lag behind the solution. Without it, each
        repetition raises the order, up to 7, until two agree to the method's ``cutoff`` or stop
        gaining. There are never more than 16 for one order.
    """

    rewrites: Sequence[Augment | Expand]
    order: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rewrites", tuple(self.rewrites))
        for rewrite in self.rewrites:
            if not isinstance(rewrite, Augment | Expand):
                raise ValueError(f"Repeat takes only Augment and Expand, not {rewrite!r}")
        if self.order is not None:
            object.__setattr__(self, "order", as_count(self.order, "order"))

    def __repr__(self) -> str:
        return f"Repeat({list(self.rewrites)}, order={self.order})"


@dataclass(frozen=True, repr=False)
class Fill(_Value):
    """Fill every bond up to the method's ``rank``: with the directions of F, then random ones.

    This acts in the first step. It acts again when a drive sets in, and with charges in the
    next three and then in every fourth; directions of negligible weight then make room.
    """


@dataclass(frozen=True, repr=False)
class Bridge(_Value):
    """`Expand` every bond, unless all terms are known to act on one node or on two neighbours."""


@dataclass(frozen=True, repr=False)
class Subdivide(_Value):
    """Start the step anew in growing parts, if the rewrites before have found bonds far too thin.

    An expansion sees only the first order in the step, and such bonds need several. The whole
    schedule then runs once for each part.
    """


# These prepare the bonds for a whole step, and stand first in its schedule.
Preparation = Fill | Bridge | Subdivide
Substep = Evolve | Gates
Rewrite = Substep | Split | Absorb | Merge | Truncate | Augment | Expand | Repeat | Preparation


def compose(schedule: Sequence[Rewrite], fractions: Sequence[float]) -> list[Rewrite]:
    """Return `schedule` repeated, with each copy taking one of `fractions` of the step.

    `Fill`, `Bridge` and `Subdivide` serve the whole step, so they stand only once, at the front.
    """
    (composed, schedule), clock = _preparations_and_rest(schedule), 0.0
    for fraction in fractions:
        composed += [_rescaled(rewrite, clock, fraction) for rewrite in schedule]
        clock += fraction
    return composed


def symmetric(schedule: Sequence[Rewrite]) -> list[Rewrite]:
    """Return half a step of `schedule`, followed by its reverse: a method of order 2.

    The last `Evolve` or `Gates` and its mirror image are fused into one.
    """
    preparations, schedule = _preparations_and_rest(schedule)
    substeps = [(at, item) for at, item in enumerate(schedule) if isinstance(item, Substep)]
    if not substeps:
        raise ValueError("schedule has no Evolve")
    turn, last = substeps[-1]
    forward = compose(schedule[:turn], [0.5])
    half = _rescaled(last, 0, 0.5)
    if (last.start, last.step) == (0, 1):
        middle: list[Rewrite] = [last]
    else:
        middle = [half, _mirrored(half)]
    return [*preparations, *forward, *middle, *map(_mirrored, reversed(forward))]


def _preparations_and_rest(schedule: Sequence[Rewrite]) -> tuple[list[Rewrite], list[Rewrite]]:
    return (
        [rewrite for rewrite in schedule if isinstance(rewrite, Preparation)],
        [rewrite for rewrite in schedule if not isinstance(rewrite, Preparation)],
    )


def _rescaled(rewrite: Rewrite, clock: float, fraction: float) -> Rewrite:
    if isinstance(rewrite, Gates) and rewrite.matrices:
        raise ValueError("Gates with given matrices take no time, so they cannot be composed")
    if isinstance(rewrite, Substep):
        return replace(
            rewrite, step=fraction * rewrite.step, start=clock + fraction * rewrite.start
        )
    if isinstance(rewrite, Augment | Expand | Repeat):
        raise ValueError(f"{rewrite} looks ahead over a whole step, so it cannot be composed")
    return rewrite


def _mirrored(rewrite: Rewrite) -> Rewrite:
    match rewrite:
        case Evolve(_, step, start) | Gates(_, step, start):
            return replace(rewrite, start=1 - start - step)
        case Split(node, towards):
            return Absorb(Bond(node, towards), node)
        case Absorb(Bond(first, second), into):
            return Split(into, first if into == second else second)
        case Merge(node, other):
            return Truncate(other, node)
        case Truncate(node, towards):
            return Merge(towards, node)
    raise TypeError(f"{rewrite!r} is not a rewrite")
