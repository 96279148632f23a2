"""Arrays that store only the entries which a conservation law allows."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.contraction import Path, contracted
from tnflow.arrays.layouts import Layout, c_strides
from tnflow.arrays.legs import Charge, Leg, Modulo, negated
from tnflow.arrays.tables import copy_blocks


class ChargedArray:
    """An immutable array that is zero unless the charges of its indices add up to `total`.

    It offers as much of the interface of a NumPy array as cores need. Only `legs` and the values
    have a meaning; the layout is whatever the last operation has left.

    Attributes
    ----------
    data : ndarray
        The allowed entries, in the order of `layout`.
    axes : tuple of int
        For each axis, its place in `layout`.
    """

    __slots__ = ("axes", "data", "layout")
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__

    def __init__(self, data: np.ndarray, layout: Layout, axes: Sequence[int] | None = None) -> None:
        self.data, self.layout = data, layout
        self.axes = tuple(range(len(layout.rows) + len(layout.columns)) if axes is None else axes)

    @staticmethod
    def zeros(legs: Sequence[Leg], total: Charge, dtype: Any) -> "ChargedArray":
        """Return zeros in the `standard` layout."""
        layout = Layout(legs[0].modulo, tuple(legs[:-1]), tuple(legs[-1:]), total)
        return ChargedArray(np.zeros(layout.size, dtype), layout)

    @staticmethod
    def from_dense(array: np.ndarray, layout: Layout) -> "ChargedArray":
        """Return the allowed entries of `array`."""
        if array.shape != tuple([leg.size for leg in layout.legs]):
            raise ValueError(f"an array of shape {array.shape} does not fit its charges")
        flat = np.ascontiguousarray(array, np.promote_types(array.dtype, float)).reshape(-1)
        blocks, data = layout.blocks(), np.empty(layout.size, flat.dtype)
        read = blocks.in_dense(c_strides(array.shape))
        copy_blocks(blocks.shapes, flat, read, data, blocks.places)
        return ChargedArray(data, layout)

    def to_dense(self) -> np.ndarray:
        """Return the array with all its zeros. A fused axis has the C order of its parts."""
        for axis, leg in enumerate(self.legs):
            if leg.parts:
                return self.unfused(axis).to_dense().reshape(self.shape)
        dense, strides = np.zeros(self.shape, self.dtype), c_strides(self.shape)
        blocks = self.layout.blocks()
        write = blocks.in_dense([strides[self.axes.index(place)] for place in range(self.ndim)])
        copy_blocks(blocks.shapes, self.data, blocks.places, dense.reshape(-1), write)
        return dense

    @property
    def legs(self) -> tuple[Leg, ...]:
        """The leg of each axis."""
        return tuple(map(self.layout.legs.__getitem__, self.axes))

    @property
    def total(self) -> Charge:
        """The sum of the charges of the indices of an allowed entry."""
        return self.layout.total

    @property
    def modulo(self) -> Modulo:
        """The period of each conserved quantity."""
        return self.layout.modulo

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        legs = self.layout.rows + self.layout.columns
        return tuple([legs[place].size for place in self.axes])

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def size(self) -> int:
        """The number of entries that are stored."""
        return self.data.size

    @property
    def nbytes(self) -> int:
        """Their memory."""
        return self.data.nbytes

    @property
    def dtype(self) -> np.dtype:
        """Their type."""
        return self.data.dtype

    @property
    def T(self) -> "ChargedArray":
        """The array with its axes reversed."""
        return ChargedArray(self.data, self.layout, self.axes[::-1])

    def __len__(self) -> int:
        return self.layout.legs[self.axes[0]].size

    def __reduce__(self) -> tuple:
        return ChargedArray, (self.data, self.layout, self.axes)

    def any(self) -> bool:
        """Tell whether some entry is not zero."""
        return bool(self.data.any())

    def with_data(self, data: np.ndarray) -> "ChargedArray":
        """Return the array with other values."""
        return ChargedArray(data, self.layout, self.axes)

    def with_legs(self, legs: Sequence[Leg], total: Charge) -> "ChargedArray":
        """Return the same entries under charges that are shifted or negated consistently."""
        stored, cut = [legs[self.axes.index(k)] for k in range(self.ndim)], len(self.layout.rows)
        layout = Layout(self.modulo, tuple(stored[:cut]), tuple(stored[cut:]), total)
        return ChargedArray(self.data, layout, self.axes)

    def conj(self) -> "ChargedArray":
        """Return the complex conjugate as a bra, with all charges negated."""
        dual = self.with_legs([leg.dual for leg in self.legs], negated(self.modulo, self.total))
        return dual.with_data(self.data.conj())

    def transpose(self, *order: Any) -> "ChargedArray":
        """Return the array with its axes in another order. Nothing is copied."""
        order = order[0] if len(order) == 1 and hasattr(order[0], "__len__") else order
        return ChargedArray(self.data, self.layout, [self.axes[axis] for axis in order])

    def arranged(self, rows: Sequence[int], columns: Sequence[int]) -> "ChargedArray":
        """Return the array transposed to the axes `rows` and `columns`, and laid out so."""
        old, places = self.layout, tuple([self.axes[axis] for axis in (*rows, *columns)])
        if len(rows) == len(old.rows) and places == tuple(range(len(places))):
            return self if places == self.axes else ChargedArray(self.data, old, places)
        return contract(Path((tuple(range(self.ndim)),), (*rows, *columns), (), len(rows)), [self])

    def standard(self) -> "ChargedArray":
        """Return the array with its last axis as the columns, whatever its layout has been."""
        return self.arranged(range(self.ndim - 1), [self.ndim - 1])

    def blocks(self) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Yield the sectors and a view of each allowed block, by ascending sectors."""
        blocks, order, size = self.layout.blocks(), list(self.axes), self.data.itemsize
        tables = blocks.sectors, blocks.shapes, blocks.strides * size
        columns = (table[:, order].tolist() for table in tables)
        for sectors, shape, stride, offset in sorted(
            zip(*columns, (blocks.starts * size).tolist())
        ):
            yield tuple(sectors), np.ndarray(shape, self.dtype, self.data, offset, stride)

    def fused(self, start: int, count: int, *, remember_parts: bool) -> "ChargedArray":
        """Return the array with `count` axes from `start` as one; with 0, it gains an axis."""
        rest = [axis for axis in range(self.ndim) if not start <= axis < start + count]
        array = self.arranged(range(start, start + count), rest)
        parts, (charges, shapes) = array.layout.rows, array.layout.matrices()
        leg = Leg.of(self.modulo, zip(charges.tolist(), shapes[:, 0].tolist()))
        # Trivial legs fuse to the trivial one.
        if remember_parts and any(part is not Leg.trivial(self.modulo) for part in parts):
            leg = Leg.of_table(leg.table, parts)
        return array._with_rows((leg,), start)

    def unfused(self, axis: int, parts: tuple[Leg, ...] | None = None) -> "ChargedArray":
        """Undo `fused`. With no `parts`, a neutral axis of size 1 is dropped."""
        array = self.arranged([axis], [other for other in range(self.ndim) if other != axis])
        return array._with_rows(self.legs[axis].parts if parts is None else parts, axis)

    def write_into(self, large: "ChargedArray", sectors: Iterable[Sequence[int]]) -> None:
        """Write the array into the new, `standard` array `large`.

        Each block goes to the leading corner of another: `sectors` maps them for each axis.
        """
        small = self.standard()
        ours, theirs = small.layout.blocks(), large.layout.blocks()
        counts = [len(leg.sizes) for leg in large.legs]
        wanted = [np.take(mapped, sector) for mapped, sector in zip(sectors, ours.sectors.T)]
        numbers = np.ravel_multi_index(tuple(theirs.sectors.T), counts)
        order = numbers.argsort()
        found = order[numbers.searchsorted(np.ravel_multi_index(wanted, counts), sorter=order)]
        if (wanted != theirs.sectors[found].T).any() or (theirs.shapes[found] < ours.shapes).any():
            raise ValueError("an array does not fit into the larger one")
        read, write = ours.places, (theirs.starts[found], theirs.strides[found])
        copy_blocks(
            ours.shapes, small.data.astype(large.dtype, copy=False), read, large.data, write
        )

    def __mul__(self, factor: complex) -> "ChargedArray":
        return self.with_data(self.data * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "ChargedArray":
        return self.with_data(self.data / divisor)

    def __add__(self, other: "ChargedArray") -> "ChargedArray":
        first, second = self.standard(), other.standard()
        if (first.legs, first.total) != (second.legs, second.total):
            raise ValueError("arrays with different charges cannot be added")
        return first.with_data(first.data + second.data)

    def __sub__(self, other: "ChargedArray") -> "ChargedArray":
        return self + other * -1

    def _with_rows(self, rows: tuple[Leg, ...], place: int) -> "ChargedArray":
        """Put other legs with the same fusion for the rows, and move those to `place`."""
        layout = Layout(self.modulo, rows, self.layout.columns, self.total)
        others = range(len(rows), len(layout.legs))
        return ChargedArray(
            self.data, layout, (*others[:place], *range(len(rows)), *others[place:])
        )


def contract(path: Path, arrays: Sequence[ChargedArray]) -> ChargedArray:
    """Contract `arrays` along a path."""
    return ChargedArray(*contracted(path, [(a.data, a.layout, a.axes) for a in arrays]))


def tensordot(
    first: ChargedArray, second: ChargedArray, axes: tuple[Sequence[int], Sequence[int]]
) -> ChargedArray:
    """Contract two arrays as ``np.tensordot`` does. If one has to be moved, it is the second."""
    return contract(_tensordot(first.ndim, second.ndim, *map(tuple, axes)), [first, second])


@functools.cache
def _tensordot(first: int, second: int, ours: tuple[int, ...], theirs: tuple[int, ...]) -> Path:
    shared = dict(zip(theirs, ours))
    inputs = tuple(range(first)), tuple(shared.get(axis, first + axis) for axis in range(second))
    return Path(inputs, tuple(i for i in itertools.chain(*inputs) if i not in ours), ((0, 1),))
