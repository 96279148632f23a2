"""The rewrites as immutable values, and the composition of lists of them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass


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


Rewrite = Evolve | Split | Absorb | Merge | Truncate | Augment | Expand


def compose(schedule: Sequence[Rewrite], fractions: Sequence[float]) -> list[Rewrite]:
    """Return `schedule` repeated, with each pass taking one of `fractions` of the step."""
    composed, clock = [], 0.0
    for fraction in fractions:
        composed += [_rescaled(rewrite, clock, fraction) for rewrite in schedule]
        clock += fraction
    return composed


def symmetric(schedule: Sequence[Rewrite]) -> list[Rewrite]:
    """Return half a step of `schedule`, followed by its reverse: a method of order 2.

    The last `Evolve` and its mirror image are fused into one.
    """
    substeps = [(at, rewrite) for at, rewrite in enumerate(schedule) if isinstance(rewrite, Evolve)]
    if not substeps:
        raise ValueError("schedule has no Evolve")
    turn, last = substeps[-1]
    forward = compose(schedule[:turn], [0.5])
    if (last.start, last.step) == (0, 1):
        middle: list[Rewrite] = [last]
    else:
        half = _rescaled(last, 0, 0.5)
        middle = [half, _mirrored(half)]
    return [*forward, *middle, *map(_mirrored, reversed(forward))]


def _rescaled(rewrite: Rewrite, clock: float, fraction: float) -> Rewrite:
    if isinstance(rewrite, Evolve):
        return Evolve(rewrite.target, fraction * rewrite.step, clock + fraction * rewrite.start)
    if isinstance(rewrite, Augment | Expand):
        raise ValueError(f"{rewrite} looks ahead over a whole step, so it cannot be composed")
    return rewrite


def _mirrored(rewrite: Rewrite) -> Rewrite:
    match rewrite:
        case Evolve(target, step, start):
            return Evolve(target, step, 1 - start - step)
        case Split(node, towards):
            return Absorb(Bond(node, towards), node)
        case Absorb(Bond(first, second), into):
            return Split(into, first if into == second else second)
        case Merge(node, other):
            return Truncate(other, node)
        case Truncate(node, towards):
            return Merge(towards, node)
    raise TypeError(f"{rewrite!r} is not a rewrite")
