"""Where the allowed entries of an array with charges lie in a flat vector, and how to move them.

With some axes as rows and the others as columns, such an array is block diagonal::

             columns
            +---+
    rows    | A |             flat:  A, B, C, each in C order
            +---+-----+
                |  B  |
                +-----+-+
                      |C|
                      +-+

So products and factorisations work on a few matrices where they lie. Each of those is made of
*blocks*, one for each choice of a sector on every axis, and a change of layout moves blocks.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Final, NamedTuple, cast

import numpy as np

from tnflow.arrays.fusions import CACHE_SIZE, allowed_blocks, fused, fused_order, grouping, matching
from tnflow.arrays.legs import Charge, Leg, Modulo
from tnflow.arrays.products import Bound, for_each, outer_rows
from tnflow.runtime import forks

# Blocks with more entries than this on average are copied one by one, and smaller ones all at once
# through an index, which is faster for them and takes little memory.
_LARGE_BLOCK = 200
# A kernel holds on to a move of up to so many entries even if it seldom makes it.
_SMALL_INDEX = 2**15
# The memory for moves that may be needed again.
_CACHE_BYTES = 2**24
# In its default mode, `take` writes to a given output through a copy.
_UNBUFFERED: Final = "wrap"


class Addresses(NamedTuple):
    """For each block, the place of its first entry, and its strides as (axis, block)."""

    offsets: np.ndarray
    strides: np.ndarray


class Layout:
    """``Layout(modulo, rows, columns, total)``: the entries whose charges add up to `total`.

    Making one takes a few operations for each matrix, and none for each block.

    Attributes
    ----------
    charges, shapes, starts : tuple
        For each matrix: the charge of its rows, its shape, and its place in the flat vector.
    size : int
        The number of allowed entries, which is also the last of `starts`.
    sides : tuple of Fusion
        The rows and the columns.
    geometry : tuple
        All that decides where the entries lie. It is the same under shifted or negated charges.
    """

    def __new__(cls, *key: Any) -> "Layout":
        """Return the layout, which is immutable and may be shared."""
        return _layout(*key)

    def _build(
        self, modulo: Modulo, rows: tuple[Leg, ...], columns: tuple[Leg, ...], total: Charge
    ) -> None:
        self.modulo, self.rows, self.columns, self.total = modulo, rows, columns, total
        self.legs = rows + columns
        cut, sectors = len(rows), tuple([leg.sectors for leg in self.legs])
        self.matching, self.charges = matching(modulo, sectors[:cut], sectors[cut:], total)
        sizes = tuple([leg.sizes for leg in self.legs])
        left = fused(self.matching.left, sizes[:cut])
        right = fused(self.matching.right, sizes[cut:])
        self.sides, self.geometry = (left, right), (self.matching, sizes)
        heights = [*map(left.lengths.__getitem__, self.matching.rows)]
        self._widths = tuple(map(right.lengths.__getitem__, self.matching.columns))
        self.shapes = tuple(zip(heights, self._widths))
        self.starts = (0, *itertools.accumulate(map(operator.mul, heights, self._widths)))
        self.size: int = self.starts[-1]

    def __reduce__(self) -> tuple:
        return Layout, (self.modulo, self.rows, self.columns, self.total)

    @property
    def heights(self) -> dict[Charge, int]:
        """The number of rows of each charge, whether it has columns or not."""
        charges = grouping(self.modulo, tuple([leg.sectors for leg in self.rows]))[1]
        return dict(zip(charges, self.sides[0].lengths))

    @property
    def blocks(self) -> np.ndarray:
        """The sectors of the allowed blocks, as (axis, block)."""
        return allowed_blocks(self.matching)

    def matrices(self, data: np.ndarray) -> list[np.ndarray]:
        """Return the matrices within the flat vector `data`."""
        places = zip(self.starts, self.starts[1:], self.shapes)
        return [data[start:stop].reshape(shape) for start, stop, shape in places]

    def views(self, data: np.ndarray) -> dict[Charge, np.ndarray]:
        """Return those matrices under the charges of their rows."""
        return dict(zip(self.charges, self.matrices(data)))

    def addresses(self, blocks: np.ndarray) -> tuple[np.ndarray, Addresses]:
        """Return the sizes of some allowed `blocks`, as (axis, block), and where they lie."""
        row, column = self.matching.radices @ blocks
        table = np.array([self.starts[:-1], self._widths], np.intp)
        start, width = table.take(self.matching.owners.take(row), 1)
        shapes, strides = np.empty_like(blocks), np.empty_like(blocks)
        for axis, leg in reversed([*enumerate(self.legs)]):
            shapes[axis] = leg.lengths.take(blocks[axis])
            if axis in (len(self.rows) - 1, len(shapes) - 1):
                strides[axis] = width if axis < len(self.rows) else 1
            else:
                np.multiply(strides[axis + 1], shapes[axis + 1], strides[axis])
        left, right = self.sides
        offsets = start + left.offsets.take(row) * width + right.offsets.take(column)
        return shapes, Addresses(offsets, strides)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _layout(*key: Any) -> Layout:
    layout = object.__new__(Layout)
    layout._build(*key)
    return layout


class Move:
    """Copies all blocks of a layout from or to their places in another flat vector.

    `far` are those places, in the order of `Layout.blocks`.
    """

    def __init__(self, layout: Layout, far: Addresses) -> None:
        shapes, near = layout.addresses(layout.blocks)
        self._size, self._index = layout.size, None
        if layout.legs and layout.size <= _LARGE_BLOCK * len(far.offsets):
            self._index = _index(layout, shapes, near, far)
            self.nbytes = 1000 + self._index.nbytes
        else:
            self._shapes, self._places = shapes, (near, far)
            self.nbytes = 2000 + 4 * shapes.nbytes

    def gather(self, far: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """Return the entries of the layout from the other vector, in `near` if that is given."""
        if self._index is not None:
            return far.take(self._index, 0, near, "raise" if near is None else _UNBUFFERED)
        near = np.empty(self._size, far.dtype) if near is None else near
        targets, sources = self._views(near, far)
        for_each(operator.setitem, targets, itertools.repeat(...), sources)
        return near

    def scatter(self, near: np.ndarray, far: np.ndarray) -> None:
        """Write the entries of the layout into the other vector."""
        if self._index is not None:
            far[self._index] = near
        else:
            sources, targets = self._views(near, far)
            for_each(operator.setitem, targets, itertools.repeat(...), sources)

    def bound(self, far: np.ndarray, near: np.ndarray) -> Bound:
        """Return the call that does `gather` between two fixed buffers."""
        if self._index is not None:
            return far.take, (self._index, 0, near, _UNBUFFERED)
        targets, sources = map(list, self._views(near, far))
        return for_each, (operator.setitem, targets, itertools.repeat(...), sources)

    def _views(self, near: np.ndarray, far: np.ndarray) -> Iterator[Iterator[np.ndarray]]:
        """Yield the blocks within each vector."""
        shapes, size, view = self._shapes.T.tolist(), far.itemsize, cast(Any, np.ndarray)
        for data, (offsets, strides) in zip((near, far), self._places):
            memory = itertools.repeat(far.dtype), itertools.repeat(data)
            yield map(view, shapes, *memory, (offsets * size).tolist(), (strides.T * size).tolist())


def _index(layout: Layout, shapes: np.ndarray, near: Addresses, far: Addresses) -> np.ndarray:
    """Return the place in the other vector of each entry of `layout`, for all blocks at once.

    The blocks are cut into *runs* of adjacent entries, one axis after another. Within a run the
    index rises in equal steps, so it is the running sum of an array that changes only between runs.
    """
    wide = [axis for axis, leg in enumerate(layout.legs) if leg.size > len(leg.sizes)]
    along = wide[-1] if wide and (near.strides[wide[-1]] == 1).all() else len(shapes) - 1
    owners, starts, sources = np.arange(len(near.offsets)), near.offsets, far.offsets
    for axis in (axis for axis in wide if axis != along):
        counts = shapes[axis].take(owners)
        parents = np.arange(len(counts)).repeat(counts)
        within = np.arange(len(parents)) - (counts.cumsum() - counts).take(parents)
        owners = owners.take(parents)
        starts = starts.take(parents) + within * near.strides[axis].take(owners)
        sources = sources.take(parents) + within * far.strides[axis].take(owners)
    lengths, strides = shapes[along].take(owners), far.strides[along].take(owners)
    stops, steps = starts + lengths, np.zeros(layout.size + 1, np.intp)
    steps[starts] = strides
    steps[stops] -= strides
    steps.cumsum(out=steps)
    steps[starts] = sources
    steps[stops] -= sources + (lengths - 1) * strides
    return steps.cumsum(out=steps)[:-1]


class _Cache:
    """The moves that were used last, within a budget of memory."""

    def __init__(self) -> None:
        self._moves: collections.OrderedDict[Hashable, Move] = collections.OrderedDict()
        self._bytes, self._lock = 0, forks.lock()

    def get(self, key: Hashable) -> Move | None:
        with self._lock:
            if move := self._moves.get(key):
                self._moves.move_to_end(key)
        return move

    def put(self, key: Hashable, move: Move) -> Move:
        with self._lock:
            self._bytes += move.nbytes * (self._moves.setdefault(key, move) is move)
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._moves.popitem(last=False)[1].nbytes
        return move


_cache = _Cache()


def rearrangement(target: Layout, source: Layout, axes: tuple[int, ...]) -> Move:
    """Return the move that gathers `target`, whose axis k is the axis ``axes[k]`` of `source`."""
    key = target.geometry, source.geometry, axes
    if move := _cache.get(key):
        return move
    blocks = target.blocks.take([*map(axes.index, range(len(axes)))], 0)
    offsets, strides = source.addresses(blocks)[1]
    return _cache.put(key, Move(target, Addresses(offsets, strides.take(axes, 0))))


def bound_rearrangement(
    layouts: tuple[Layout, Layout],
    axes: tuple[int, ...],
    near: np.ndarray,
    far: np.ndarray,
    *,
    is_frequent: bool,
) -> Bound:
    """Return the call that does a `rearrangement` between two fixed buffers.

    A large move that is seldom made is left to the cache, whose memory is bounded.
    """
    if is_frequent or len(near) <= _SMALL_INDEX:
        return rearrangement(*layouts, axes).bound(far, near)
    return lambda: rearrangement(*layouts, axes).gather(far, near), ()


def inclusion(small: Layout, large: Layout, sectors: Sequence[np.ndarray]) -> Move:
    """Return the move into the leading corners of `large`; `sectors` maps those of each axis."""
    blocks = np.array([mapped[sector] for mapped, sector in zip(sectors, small.blocks)])
    return Move(small, large.addresses(blocks)[1])


def expansion(layout: Layout, strides: Sequence[int]) -> Move:
    """Return the move into a dense array with these strides, in entries, on the axes."""
    blocks = layout.blocks
    starts = (leg.starts[sector] * step for leg, sector, step in zip(layout.legs, blocks, strides))
    offsets = sum(starts, start=np.zeros(blocks.shape[1], np.intp))
    steps = np.zeros_like(blocks) + np.array(strides, np.intp)[:, None]
    return Move(layout, Addresses(offsets, steps))


def outer_products(layout: Layout, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the allowed entries of `outer_rows`, for one matrix (row, index) on each axis."""
    cut, ones, sides = len(layout.rows), np.ones((len(factors[0]), 1)), []
    for axes, fusion in zip((slice(cut), slice(cut, None)), layout.sides):
        order = fused_order(layout.modulo, layout.legs[axes])
        product = outer_rows([ones, *factors[axes]]).take(order, 1)
        ends = itertools.pairwise([0, *itertools.accumulate(fusion.lengths)])
        sides.append([product[:, start:stop] for start, stop in ends])
    pairs = zip(layout.matching.rows, layout.matching.columns)
    pieces = (outer_rows([sides[0][row], sides[1][column]]) for row, column in pairs)
    return np.concatenate([factors[0][:, :0], *pieces], 1)
