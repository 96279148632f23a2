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
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.linalg.legs import Charge, Fusion, Leg, Modulo, Sectors, Unique, add, combinations

# Blocks with more entries than this on average are copied one by one, and smaller ones all at once
# through an index, which is faster for them and takes little memory.
_LARGE_BLOCK = 400
# The memory for moves that may be needed again.
_CACHE_BYTES = 2**25

Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Addresses(NamedTuple):
    """For each block, the place of its first entry and its stride on each axis."""

    offsets: np.ndarray
    strides: np.ndarray


class _Pattern(NamedTuple):
    """What a layout has that does not depend on sizes."""

    partners: np.ndarray  # for each fused sector of the rows that of the columns, or -1
    blocks: np.ndarray  # for each allowed block, its sector on each axis


@functools.lru_cache(maxsize=4096)
def _pattern(
    modulo: Modulo, rows: tuple[Sectors, ...], columns: tuple[Sectors, ...], total: Charge
) -> _Pattern:
    left, right = combinations(modulo, rows), combinations(modulo, columns)
    places = {charge: place for place, charge in enumerate(right.sectors.charges)}
    partners = np.array([places.get(add(modulo, total, q, -1), -1) for q in left.sectors.charges])
    counts = np.append(np.diff(right.bounds), 0)[partners][left.places]
    firsts = np.repeat(right.bounds[partners][left.places] - counts.cumsum() + counts, counts)
    flat = np.repeat(np.arange(len(counts)), counts) * len(right.order)
    flat += right.order[firsts + np.arange(len(flat))]
    shape = [len(axis.charges) for axis in (*rows, *columns)]
    blocks = np.array(np.unravel_index(flat, shape) if shape else (), np.int32)
    return _Pattern(partners, blocks.reshape(len(shape), len(flat)))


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
        self.legs, self.left, self.right = (
            rows + columns,
            Fusion(modulo, rows),
            Fusion(modulo, columns),
        )
        sectors = (tuple([leg.sectors for leg in side]) for side in (rows, columns))
        partners, self.blocks = _pattern(modulo, *sectors, total)
        self._widths = self.right.sizes[partners] * (partners >= 0)
        areas = self.left.sizes * self._widths
        stops = areas.cumsum()
        self._starts, self.size = stops - areas, int(stops[-1])
        shapes = zip(self.left.sizes.tolist(), self._widths.tolist())
        places = zip(self._starts.tolist(), stops.tolist(), shapes)
        charges = self.left.combinations.sectors.charges
        self.matrices = {q: place for q, place in zip(charges, places) if place[2][1]}

    def views(self, data: np.ndarray) -> dict[Charge, np.ndarray]:
        """Return the matrices within the flat vector `data`."""
        return {q: data[a:b].reshape(shape) for q, (a, b, shape) in self.matrices.items()}

    def shapes(self, blocks: np.ndarray) -> np.ndarray:
        """Return the size of some blocks, with the axes (axis, block) as in `blocks`."""
        lengths = [leg.lengths[own] for leg, own in zip(self.legs, blocks)]
        return np.array(lengths, np.intp).reshape(blocks.shape)

    def addresses(self, blocks: np.ndarray, shapes: np.ndarray) -> Addresses:
        """Return where some allowed blocks of these `shapes` lie."""
        cut, strides = len(self.rows), np.empty_like(shapes)
        row, column = _flat(self.rows, blocks[:cut]), _flat(self.columns, blocks[cut:])
        matrix = self.left.combinations.places[row]
        width = self._widths[matrix]
        stride: Any = 1
        for axis in reversed(range(len(shapes))):
            stride = width if axis == cut - 1 else stride
            strides[axis], stride = stride, stride * shapes[axis]
        offsets = self._starts[matrix] + self.left.offsets[row] * width + self.right.offsets[column]
        return Addresses(offsets, strides)


def _flat(legs: Sequence[Leg], sectors: np.ndarray) -> np.ndarray:
    flat = sectors[0] if legs else np.zeros(sectors.shape[1], np.intp)
    for leg, own in zip(legs[1:], sectors[1:]):
        flat = flat * len(leg.sizes) + own
    return flat


class Move:
    """Copies all blocks of a layout from or to their places in another flat vector.

    `locate` returns those places, given the sectors and the shapes of the blocks.
    """

    def __init__(
        self, layout: Layout, locate: Callable[[np.ndarray, np.ndarray], Addresses]
    ) -> None:
        shapes = layout.shapes(layout.blocks)
        self.layout, self._shapes, self._uses = layout, shapes, 0
        self._near, self._far = (
            layout.addresses(layout.blocks, shapes),
            locate(layout.blocks, shapes),
        )
        self._is_small = layout.size <= _LARGE_BLOCK * shapes.shape[1]
        self._index: np.ndarray | None = None
        self.nbytes = 4000 + 6 * shapes.nbytes + 8 * layout.size * self._is_small

    def gather(self, far: np.ndarray) -> np.ndarray:
        """Return the entries of the layout from the other vector."""
        self._uses += 1
        if self._is_small and self._uses > 1:  # an index costs as much as one use
            return far.take(self._indices(len(far)))
        return self._gathered(far)

    def scatter(self, near: np.ndarray, far: np.ndarray) -> None:
        """Write the entries of the layout into the other vector."""
        for source, target in zip(self._views(near, self._near), self._views(far, self._far)):
            target[...] = source

    def calls(self, far: np.ndarray, near: np.ndarray) -> list[Call]:
        """Return the calls that do `gather` between two fixed buffers."""
        if self._is_small:
            return [(far.take, (self._indices(len(far)), 0, near, "wrap"))]
        pairs = zip(self._views(near, self._near), self._views(far, self._far))
        return [(target.__setitem__, (..., source)) for target, source in pairs]

    def _indices(self, length: int) -> np.ndarray:
        if self._index is None:
            self._index = self._gathered(np.arange(length))
        return self._index

    def _gathered(self, far: np.ndarray) -> np.ndarray:
        near = np.empty(self.layout.size, far.dtype)
        for target, source in zip(self._views(near, self._near), self._views(far, self._far)):
            target[...] = source
        return near

    def _views(self, data: np.ndarray, addresses: Addresses) -> Iterator[np.ndarray]:
        offsets, strides = ((part * data.itemsize).T.tolist() for part in addresses)
        count = len(offsets)
        return map(
            np.ndarray,
            self._shapes.T.tolist(),
            [data.dtype] * count,
            [data] * count,
            offsets,
            strides,
        )


class _Cache:
    """The moves that were used last, within a budget of memory."""

    def __init__(self) -> None:
        self._moves: collections.OrderedDict[Hashable, Move] = collections.OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, key: Hashable) -> Move | None:
        move = self._moves.get(key)
        if move is not None:
            with self._lock:
                if key in self._moves:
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

    def locate(blocks: np.ndarray, shapes: np.ndarray) -> Addresses:
        inverse = sorted(range(len(axes)), key=axes.__getitem__)
        offsets, strides = source.addresses(blocks[inverse], shapes[inverse])
        return Addresses(offsets, strides[list(axes)])

    key = target, source, axes
    return _cache.get(key) or _cache.put(key, Move(target, locate))


def inclusion(small: Layout, large: Layout, sectors: Sequence[np.ndarray]) -> Move:
    """Return the move into the leading corners of `large`; `sectors` maps those of each axis."""

    def locate(blocks: np.ndarray, shapes: np.ndarray) -> Addresses:
        theirs = np.array([own[block] for own, block in zip(sectors, blocks)])
        return large.addresses(theirs, large.shapes(theirs))

    return Move(small, locate)


def expansion(layout: Layout, strides: Sequence[int]) -> Move:
    """Return the move into a dense array with these strides, in entries, on the axes."""

    def locate(blocks: np.ndarray, shapes: np.ndarray) -> Addresses:
        starts = (leg.starts[own] * step for leg, own, step in zip(layout.legs, blocks, strides))
        offsets = sum(starts, start=np.zeros(blocks.shape[1], np.intp))
        return Addresses(offsets, np.zeros_like(shapes) + np.array(strides, np.intp)[:, None])

    return Move(layout, locate)
