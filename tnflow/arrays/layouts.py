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
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from tnflow.arrays.legs import Charge, Leg, Modulo, Sectors, Unique, add, combinations
from tnflow.arrays.products import outer_rows
from tnflow.runtime import forks

# Blocks with more entries than this on average are copied one by one, and smaller ones all at once
# through an index, which is faster for them and takes little memory.
_LARGE_BLOCK = 400
# An index of up to so many entries is kept even for a move that is seldom made.
_SMALL_INDEX = 2**15
# The memory for moves that may be needed again.
_CACHE_BYTES = 2**25
_PATTERNS_KEPT = 2**14

Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Addresses(NamedTuple):
    """For each block, the place of its first entry, and its strides as (axis, block)."""

    offsets: np.ndarray
    strides: np.ndarray


class _Pattern(Unique):
    """Which blocks are allowed, as indices into tables of sizes. The charges are left out.

    So a bra has the pattern of its ket, and the sites of a uniform chain share a few. The arguments
    are the sectors on each axis of the rows and of the columns, the `Combinations.places` of both
    as bytes, and for each fused sector of the rows that of the columns, or -1.
    """

    def build(
        self,
        counts: tuple[tuple[int, ...], ...],
        places: tuple[bytes, ...],
        matches: tuple[int, ...],
    ) -> None:
        left, right = (np.frombuffer(side, np.intp) for side in places)
        self.cut, self.counts, partners = len(counts[0]), counts[0] + counts[1], np.array(matches)
        # The combinations of the rows and then of the columns, each sorted by its fused sector.
        fused = np.append(left, len(partners) + right)
        order, self.bounds = fused.argsort(kind="stable"), np.append(0, np.bincount(fused).cumsum())
        # The sizes of the sectors of all axes lie in one table, after a 1.
        firsts = np.cumsum([1, *self.counts])[:-1, None]
        self.factors = np.zeros((max(1, *map(len, counts)), len(order)), np.intp)
        self.factors[: self.cut, : len(left)] = (
            _unravelled(order[: len(left)], counts[0]) + firsts[: self.cut]
        )
        self.factors[: len(counts[1]), len(left) :] = (
            _unravelled(order[len(left) :] - len(left), counts[1]) + firsts[self.cut :]
        )
        self.matrices = [
            (row, len(matches) + column) for row, column in enumerate(matches) if column >= 0
        ]

        # The blocks, in ascending order of their sectors.
        partner = len(partners) + partners[left]
        widths = np.diff(self.bounds)[partner] * (partners[left] >= 0)
        row = np.repeat(np.arange(len(left)), widths)
        column = np.repeat(self.bounds[partner] - widths.cumsum() + widths, widths) + np.arange(
            len(row)
        )
        self._flat = row * len(right) + order[column] - len(left)
        self.blocks = _unravelled(self._flat, self.counts)
        self.sizes, self.fused = self.blocks + firsts, np.array([left[row], partner[row]])
        self.combinations = np.array([order.argsort()[row], column])
        self.owners = np.searchsorted(np.flatnonzero(partners >= 0), left[row])

    def find(self, blocks: np.ndarray) -> np.ndarray:
        """Return the numbers of some allowed blocks, from their sectors."""
        flat = np.ravel_multi_index(tuple(blocks), self.counts) if self.counts else 0
        return np.searchsorted(self._flat, np.atleast_1d(flat))


def _unravelled(flat: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    places = np.unravel_index(flat, counts) if counts else ()
    return np.array(places, np.intp).reshape(len(counts), len(flat))


@functools.lru_cache(maxsize=_PATTERNS_KEPT)
def _pattern(
    modulo: Modulo, rows: tuple[Sectors, ...], columns: tuple[Sectors, ...], total: Charge
) -> tuple[_Pattern, tuple[Charge, ...], list[Charge]]:
    """Return the pattern, the charges of the rows, and those of them that have columns."""
    left, right = combinations(modulo, rows), combinations(modulo, columns)
    places = {charge: place for place, charge in enumerate(right.charges)}
    partners = tuple([places.get(add(modulo, total, charge, -1), -1) for charge in left.charges])
    counts = tuple(tuple([len(axis.charges) for axis in side]) for side in (rows, columns))
    pattern = _Pattern(counts, (left.places.tobytes(), right.places.tobytes()), partners)
    return pattern, left.charges, [left.charges[row] for row, _ in pattern.matrices]


@functools.lru_cache(maxsize=_PATTERNS_KEPT)
def _same_blocks(target: _Pattern, source: _Pattern, axes: tuple[int, ...]) -> np.ndarray:
    return source.find(target.blocks[sorted(range(len(axes)), key=axes.__getitem__)])


class Geometry(Unique):
    """Where the blocks of a pattern lie, ``Geometry(pattern, sizes)``: a layout without charges.

    Attributes
    ----------
    places : list
        For each matrix, ``(start, stop, shape)`` in the flat vector.
    fused : list of int
        The size of each fused sector of the rows, and then of the columns.
    """

    def build(self, pattern: _Pattern, sizes: tuple[int, ...]) -> None:
        """Set the attributes."""
        self.pattern, self._lengths = pattern, np.array(sizes, np.intp)
        self._ends = np.zeros(pattern.factors.shape[1] + 1, np.intp)
        np.multiply.reduce(self._lengths[pattern.factors]).cumsum(out=self._ends[1:])
        self._firsts = self._ends[pattern.bounds]
        self.fused = fused = (self._firsts[1:] - self._firsts[:-1]).tolist()
        self.places, start = [], 0
        for row, column in pattern.matrices:
            shape = fused[row], fused[column]
            self.places.append((start, start := start + shape[0] * shape[1], shape))
        self.size = start
        self._blocks: tuple[np.ndarray, Addresses] | None = None

    def blocks(self) -> tuple[np.ndarray, Addresses]:
        """Return the size of each block, as (axis, block), and where it lies."""
        if self._blocks is None:
            pattern, shapes = self.pattern, self._lengths[self.pattern.sizes]
            row, column = self._ends[pattern.combinations] - self._firsts[pattern.fused]
            table = np.array([(start, shape[1]) for start, _, shape in self.places], np.intp)
            start, width = table.reshape(-1, 2)[pattern.owners].T
            strides = np.empty_like(shapes)
            for axis in range(len(shapes) - 1, -1, -1):
                if axis in (pattern.cut - 1, len(shapes) - 1):
                    strides[axis] = width if axis < pattern.cut else 1
                else:
                    np.multiply(strides[axis + 1], shapes[axis + 1], strides[axis])
            self._blocks = shapes, Addresses(start + row * width + column, strides)
        return self._blocks


class Layout(Unique):
    """``Layout(modulo, rows, columns, total)``: the entries whose charges add up to `total`.

    Attributes
    ----------
    matrices : dict
        For each charge of the rows that has columns, ``(start, stop, shape)`` in the flat vector.
    size : int
        The number of allowed entries.
    """

    def build(
        self, modulo: Modulo, rows: tuple[Leg, ...], columns: tuple[Leg, ...], total: Charge
    ) -> None:
        """Set the attributes."""
        self.modulo, self.rows, self.columns, self.total = modulo, rows, columns, total
        self.legs = legs = rows + columns
        sectors, cut = tuple([leg.sectors for leg in legs]), len(rows)
        pattern, self._charges, matched = _pattern(modulo, sectors[:cut], sectors[cut:], total)
        self.geometry = Geometry(pattern, sum([leg.sizes for leg in legs], (1,)))
        self.matrices, self.size = dict(zip(matched, self.geometry.places)), self.geometry.size

    @property
    def heights(self) -> dict[Charge, int]:
        """The number of rows of each charge, whether it has columns or not."""
        return dict(zip(self._charges, self.geometry.fused))

    def views(self, data: np.ndarray) -> dict[Charge, np.ndarray]:
        """Return the matrices within the flat vector `data`."""
        return {q: data[a:b].reshape(shape) for q, (a, b, shape) in self.matrices.items()}


class Move:
    """Copies all blocks of a layout from or to their places in another flat vector.

    `far` are those places.
    """

    def __init__(self, layout: Layout, far: Addresses) -> None:
        (self._shapes, self._near), self._far = layout.geometry.blocks(), far
        self._size, self._uses = layout.size, 0
        self._is_small = layout.size <= _LARGE_BLOCK * len(far.offsets)
        self._index: np.ndarray | None = None
        self.nbytes = 2500 + 5 * far.strides.nbytes + 8 * layout.size * self._is_small

    def gather(self, far: np.ndarray) -> np.ndarray:
        """Return the entries of the layout from the other vector."""
        self._uses += 1
        if self._is_small and self._uses > 1:  # an index costs as much as one use
            return far.take(self._indices(len(far)))
        return self._gathered(far)

    def scatter(self, near: np.ndarray, far: np.ndarray) -> None:
        """Write the entries of the layout into the other vector."""
        for source, target in self._views(near, far):
            target[...] = source

    def calls(self, far: np.ndarray, near: np.ndarray, *, is_frequent: bool) -> list[Call]:
        """Return the calls that do `gather` between two fixed buffers.

        Only for a frequent move is it worth keeping a view of each block.
        """
        if self._is_small and (is_frequent or self._size <= _SMALL_INDEX):
            return [(far.take, (self._indices(len(far)), 0, near, "wrap"))]
        if not is_frequent:
            return [(self._gathered, (far, near))]
        pairs = self._views(near, far)
        return [(target.__setitem__, (..., source)) for target, source in pairs]

    def _indices(self, length: int) -> np.ndarray:
        if self._index is None:
            self._index = self._gathered(np.arange(length))
        return self._index

    def _gathered(self, far: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        near = np.empty(self._size, far.dtype) if near is None else near
        for target, source in self._views(near, far):
            target[...] = source
        return near

    def _views(self, near: np.ndarray, far: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        shapes, size, view = self._shapes.T.tolist(), far.itemsize, cast(Any, np.ndarray)
        ours, theirs = (
            map(
                view,
                shapes,
                itertools.repeat(far.dtype),
                itertools.repeat(data),
                (offsets * size).tolist(),
                (strides.T * size).tolist(),
            )
            for data, (offsets, strides) in ((near, self._near), (far, self._far))
        )
        return zip(ours, theirs)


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
    key = near, far, _ = target.geometry, source.geometry, axes
    if move := _cache.get(key):
        return move
    blocks, (offsets, strides) = (
        _same_blocks(near.pattern, far.pattern, axes),
        far.blocks()[1],
    )
    return _cache.put(
        key, Move(target, Addresses(offsets[blocks], strides.take(axes, 0)[:, blocks]))
    )


def inclusion(small: Layout, large: Layout, sectors: Sequence[np.ndarray]) -> Move:
    """Return the move into the leading corners of `large`; `sectors` maps those of each axis."""
    blocks = large.geometry.pattern.find(
        np.array([mapped[b] for mapped, b in zip(sectors, small.geometry.pattern.blocks)])
    )
    offsets, strides = large.geometry.blocks()[1]
    return Move(small, Addresses(offsets[blocks], strides[:, blocks]))


def expansion(layout: Layout, strides: Sequence[int]) -> Move:
    """Return the move into a dense array with these strides, in entries, on the axes."""
    blocks = layout.geometry.pattern.blocks
    starts = (leg.starts[sector] * step for leg, sector, step in zip(layout.legs, blocks, strides))
    offsets = sum(starts, start=np.zeros(blocks.shape[1], np.intp))
    return Move(
        layout, Addresses(offsets, np.zeros_like(blocks) + np.array(strides, np.intp)[:, None])
    )


def outer_products(layout: Layout, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the allowed entries of `outer_rows`, for one matrix (row, index) on each axis."""
    cut, geometry, sides = len(layout.rows), layout.geometry, []
    for legs, matrices in (layout.rows, factors[:cut]), (layout.columns, factors[cut:]):
        choice = np.zeros(1, np.intp)
        for leg in legs:
            sector = np.arange(len(leg.sizes)).repeat(leg.sizes)
            choice = (choice[:, None] * len(leg.sizes) + sector).ravel()
        fused = combinations(layout.modulo, tuple([leg.sectors for leg in legs])).places[choice]
        product = outer_rows([np.ones((len(factors[0]), 1)), *matrices])
        sides.append(product.take(np.lexsort((choice, fused)), 1))
    both, ends = np.hstack(sides), [0, *itertools.accumulate(geometry.fused)]
    pieces = (
        outer_rows([both[:, ends[sector] : ends[sector + 1]] for sector in matrix])
        for matrix in geometry.pattern.matrices
    )
    return np.concatenate([both[:, :0], *pieces], 1)
