"""Several axes as one side of a matrix, and two such sides as a block diagonal matrix.

A *combination* is a choice of one sector on each axis. Those with one total charge lie next to each
other, in C order, and make up a *fused sector*. Each stage depends on as little as it can, so that
new charges or new sizes leave the others as they are::

    charges  ->  Grouping  --- both sides, total --->  Matching
                     |
    sizes  ------>  Fusion
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tnflow.arrays.legs import Charge, Leg, Modulo, Sectors, Unique, negated, neutral, pair_sums

# The entries of a cache: enough for the cores of a sweep over some hundred sites.
CACHE_SIZE = 2**12


class Grouping(Unique):
    """Which combinations fuse, as ``Grouping(counts, places)``. A bra has that of its ket.

    Attributes
    ----------
    counts : tuple of int
        The number of sectors on each axis.
    places : ndarray
        For each combination, in C order, its fused sector. The argument is this array as bytes.
    order, members, firsts : ndarray
        The combinations sorted by fused sector; and for each of those, how many it has and where
        in that order they begin.
    """

    def build(self, counts: tuple[int, ...], places: bytes) -> None:
        """Set the attributes."""
        self.counts, self.places = counts, np.frombuffer(places, np.intp)
        self.order, self.members = self.places.argsort(kind="stable"), np.bincount(self.places)
        self.firsts = self.members.cumsum() - self.members


@functools.lru_cache(maxsize=CACHE_SIZE)
def grouping(modulo: Modulo, axes: tuple[Sectors, ...]) -> tuple[Grouping, dict[Charge, int]]:
    """Return the grouping of `axes`, and the fused sector of each total, in order of appearance."""
    if not axes:
        return Grouping((), np.zeros(1, np.intp).tobytes()), {neutral(modulo): 0}
    before, charges = grouping(modulo, axes[:-1])
    count, totals = len(axes[-1].charges), dict[Charge, int]()
    sums = pair_sums(modulo, charges, axes[-1].charges)
    table = np.array([totals.setdefault(total, len(totals)) for total in sums], np.intp)
    places = table.reshape(-1, count).take(before.places, 0)
    return Grouping((*before.counts, count), places.tobytes()), totals


class Fusion:
    """Some axes as one, from their `grouping` and the `sizes` of the sectors on each.

    Attributes
    ----------
    lengths : tuple of int
        The size of each fused sector.
    """

    def __init__(self, grouping: Grouping, sizes: tuple[tuple[int, ...], ...]) -> None:
        self.grouping = grouping
        self._volumes = functools.reduce(np.multiply.outer, sizes, np.ones(1, np.intp)).ravel()
        self._volumes = self._volumes.take(grouping.order)
        self.lengths = tuple(np.add.reduceat(self._volumes, grouping.firsts).tolist())

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """For each combination, its first index within its fused sector."""
        grouping, starts = self.grouping, self._volumes.cumsum() - self._volumes
        offsets = np.empty_like(starts)
        offsets[grouping.order] = starts - starts.take(grouping.firsts).repeat(grouping.members)
        return offsets


fused = functools.lru_cache(maxsize=CACHE_SIZE)(Fusion)


def fused_order(modulo: Modulo, legs: Sequence[Leg]) -> np.ndarray:
    """Return for each index of the fusion of `legs` its place in their C order."""
    combinations = np.zeros(1, np.intp)
    for leg in legs:
        sectors = np.arange(len(leg.sizes)).repeat(leg.lengths)
        combinations = (combinations[:, None] * len(leg.sizes) + sectors).ravel()
    places = grouping(modulo, tuple([leg.sectors for leg in legs]))[0].places
    return np.lexsort((combinations, places.take(combinations)))


class Matching(Unique):
    """The matrices that the groupings `left` and `right` have together, whatever the sizes.

    Attributes
    ----------
    rows, columns : tuple of int
        For each matrix, its fused sector on that side. `rows` ascends.
    """

    def build(
        self, left: Grouping, right: Grouping, rows: tuple[int, ...], columns: tuple[int, ...]
    ) -> None:
        """Set the attributes."""
        self.left, self.right, self.rows, self.columns = left, right, rows, columns

    @functools.cached_property
    def count(self) -> int:
        """The number of allowed blocks."""
        return int(self.left.members.take(self.rows) @ self.right.members.take(self.columns))

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each combination of the rows, its matrix, or -1 if it has none."""
        matrices = np.full(len(self.left.members), -1)
        matrices[list(self.rows)] = range(len(self.rows))
        return matrices.take(self.left.places)

    @functools.cached_property
    def radices(self) -> np.ndarray:
        """The matrix that turns the sectors of a block into its combination on each side."""
        left, right = c_strides(self.left.counts), c_strides(self.right.counts)
        return np.array([left + [0] * len(right), [0] * len(left) + right], np.intp)


@functools.lru_cache(maxsize=CACHE_SIZE)
def matching(
    modulo: Modulo, rows: tuple[Sectors, ...], columns: tuple[Sectors, ...], total: Charge
) -> tuple[Matching, tuple[Charge, ...]]:
    """Return the matrices whose charges add up to `total`, and the charge of the rows of each."""
    left, charges = grouping(modulo, rows)
    right, partners = grouping(modulo, tuple([axis.dual for axis in columns]))
    found = [*map(partners.get, pair_sums(modulo, charges, [negated(modulo, total)]))]
    is_matched = [column is not None for column in found]
    sectors = (tuple(itertools.compress(side, is_matched)) for side in (range(len(found)), found))
    return Matching(left, right, *sectors), tuple(itertools.compress(charges, is_matched))


@functools.lru_cache(maxsize=CACHE_SIZE // 16)  # these are large, and needed only to make a move
def allowed_blocks(matrices: Matching) -> np.ndarray:
    """Return the sectors of the blocks of `matrices`, as (axis, block)."""
    left, right = matrices.left, matrices.right
    partners = np.array([*matrices.columns, 0]).take(matrices.owners)
    widths = right.members.take(partners) * (matrices.owners >= 0)
    columns = (right.firsts.take(partners) - widths.cumsum() + widths).repeat(widths)
    columns = right.order.take(columns + np.arange(len(columns)))
    sides = _sectors(left.counts).repeat(widths, 1), _sectors(right.counts).take(columns, 1)
    return np.concatenate(sides)


def _sectors(counts: tuple[int, ...]) -> np.ndarray:
    return np.indices(counts, np.intp).reshape(len(counts), math.prod(counts))


def c_strides(shape: Sequence[int]) -> list[int]:
    """Return the strides, in entries, of an array of `shape` in C order."""
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
