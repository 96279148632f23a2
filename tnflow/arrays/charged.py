"""Arrays that store only the entries which a conservation law allows."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.fusions import c_strides
from tnflow.arrays.layouts import Layout, expansion, inclusion, rearrangement
from tnflow.arrays.legs import Charge, Leg, Modulo, add, negated, neutral
from tnflow.arrays.products import product_into
from tnflow.runtime import threads

# Most of the work of a contraction lies in about so many of its matrix products.
_TYPICAL_SECTORS = 3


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
        self.axes = tuple(range(len(layout.legs)) if axes is None else axes)

    @staticmethod
    def zeros(legs: Sequence[Leg], total: Charge, dtype: Any) -> "ChargedArray":
        """Return zeros in the `standard` layout."""
        layout = Layout(legs[0].modulo, tuple(legs[:-1]), tuple(legs[-1:]), total)
        return ChargedArray(np.zeros(layout.size, dtype), layout)

    @staticmethod
    def from_dense(array: np.ndarray, layout: Layout) -> "ChargedArray":
        """Return the allowed entries of `array`."""
        move = expansion(layout, c_strides(array.shape))
        return ChargedArray(move.gather(np.ascontiguousarray(array).reshape(-1)), layout)

    def to_dense(self) -> np.ndarray:
        """Return the array with all its zeros. A fused axis has the C order of its parts."""
        for axis, leg in enumerate(self.legs):
            if leg.parts:
                return self.unfused(axis).to_dense().reshape(self.shape)
        dense, strides = np.zeros(self.shape, self.dtype), c_strides(self.shape)
        by_place = [strides[self.axes.index(place)] for place in range(self.ndim)]
        expansion(self.layout, by_place).scatter(self.data, dense.reshape(-1))
        return dense

    @property
    def legs(self) -> tuple[Leg, ...]:
        """The leg of each axis."""
        return tuple([self.layout.legs[place] for place in self.axes])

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
        return tuple([self.layout.legs[place].size for place in self.axes])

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
        order = tuple(order[0]) if len(order) == 1 and isinstance(order[0], Sequence) else order
        return ChargedArray(self.data, self.layout, [self.axes[axis] for axis in order])

    def arranged(self, rows: Sequence[int], columns: Sequence[int]) -> "ChargedArray":
        """Return the array transposed to the axes `rows` and `columns`, and laid out so."""
        old, places = self.layout, tuple([self.axes[axis] for axis in (*rows, *columns)])
        if len(rows) == len(old.rows) and places == tuple(range(len(places))):
            return ChargedArray(self.data, old)
        legs = tuple([old.legs[place] for place in places])
        new = Layout(old.modulo, legs[: len(rows)], legs[len(rows) :], old.total)
        return ChargedArray(rearrangement(new, old, places).gather(self.data), new)

    def standard(self) -> "ChargedArray":
        """Return the array with its last axis as the columns, whatever its layout has been."""
        return self.arranged(range(self.ndim - 1), [self.ndim - 1])

    def blocks(self) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Yield the sectors and a view of each allowed block, by ascending sectors."""
        blocks, order = self.layout.blocks, list(self.axes)
        shapes, addresses = self.layout.addresses(blocks)
        offsets, strides = (part * self.data.itemsize for part in addresses)
        columns = (table[order].T.tolist() for table in (blocks, shapes, strides))
        for sectors, shape, stride, offset in sorted(zip(*columns, offsets.tolist())):
            yield tuple(sectors), np.ndarray(shape, self.dtype, self.data, offset, stride)

    def fused(self, start: int, count: int, *, remember_parts: bool) -> "ChargedArray":
        """Return the array with `count` axes from `start` as one; with 0, it gains an axis."""
        rest = [axis for axis in range(self.ndim) if not start <= axis < start + count]
        array = self.arranged(range(start, start + count), rest)
        parts, leg = array.layout.rows, Leg.of(self.modulo, array.layout.heights.items())
        # Trivial legs fuse to the trivial one.
        if remember_parts and any(part is not Leg.trivial(self.modulo) for part in parts):
            leg = Leg(leg.sectors, leg.sizes, parts)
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
        move = inclusion(small.layout, large.layout, [*map(np.array, sectors)])
        move.scatter(small.data.astype(large.dtype), large.data)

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


def tensordot(
    first: ChargedArray, second: ChargedArray, axes: tuple[Sequence[int], Sequence[int]]
) -> ChargedArray:
    """Contract two arrays as ``np.tensordot`` does, with one matrix product for each charge."""
    modulo, (ours, theirs) = first.modulo, axes
    # Any order of the summed axes will do, so take one in which a factor already lies.
    for array, inner in sorted(((first, ours), (second, theirs)), key=lambda pair: -pair[0].size):
        order = sorted(range(len(inner)), key=lambda k: array.axes[inner[k]])
        if _side(array, [inner[k] for k in order]) is not None:
            ours, theirs = [ours[k] for k in order], [theirs[k] for k in order]
            break
    factors, rows, kept = _as_matrices(first, ours, inner_first=False)
    others, columns, more = _as_matrices(second, theirs, inner_first=True)
    layout = Layout(modulo, rows, columns, add(modulo, first.total, second.total))
    data = np.zeros(layout.size, np.promote_types(first.dtype, second.dtype))
    product = product_into(layout.size / max(1, len(layout.charges)))
    with threads.widen(
        layout.size * first.size / max(1, sum(map(len, factors.values()))) / _TYPICAL_SECTORS
    ):
        for charge, target in zip(layout.charges, layout.matrices(data)):
            inner = add(modulo, charge, first.total, -1)
            if charge in factors and inner in others:
                product(factors[charge], others[inner], target)
    axes_of_result = [*kept, *(len(kept) + place for place in more)]
    return ChargedArray(data, layout, axes_of_result)


def _side(array: ChargedArray, axes: Sequence[int]) -> bool | None:
    """Tell whether `axes` are the rows of the layout or its columns; None if they are neither."""
    places, cut = [array.axes[axis] for axis in axes], len(array.layout.rows)
    if places == [*range(cut)]:
        return True
    return False if places == [*range(cut, array.ndim)] else None


def _as_matrices(
    array: ChargedArray, inner: Sequence[int], inner_first: bool
) -> tuple[dict[Charge, np.ndarray], tuple[Leg, ...], list[int]]:
    """Return the matrices with `inner` as one side, the other legs, and the places of those."""
    rest, are_rows = [axis for axis in range(array.ndim) if axis not in inner], _side(array, inner)
    if are_rows is None:
        array = array.arranged(*((inner, rest) if inner_first else (rest, inner)))
        are_rows, places = inner_first, [*range(len(rest))]
    else:
        places = [array.axes[axis] - len(inner) * are_rows for axis in rest]
    layout, matrices = array.layout, array.layout.views(array.data)
    if are_rows != inner_first:
        matrices = {add(layout.modulo, layout.total, q, -1): m.T for q, m in matrices.items()}
    return matrices, layout.columns if are_rows else layout.rows, places


class BlockDiagonal(dict[Charge, np.ndarray]):
    """An unfolding with charges: for each charge of its rows a matrix, perhaps without columns.

    Attributes
    ----------
    source : Layout
        That of the array from which it was derived. A basis has its rows, and weights its columns.
    """

    def __init__(self, source: Layout, matrices: Any) -> None:
        super().__init__(matrices)
        self.source = source

    @staticmethod
    def of(array: ChargedArray) -> "BlockDiagonal":
        """Return the matrices of the layout of `array`."""
        views, heights = array.layout.views(array.data), array.layout.heights
        matrices = (
            (charge, views[charge] if charge in views else np.empty((height, 0), array.dtype))
            for charge, height in heights.items()
        )
        return BlockDiagonal(array.layout, matrices)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return sum(map(len, self.values())), sum(matrix.shape[1] for matrix in self.values())

    def as_basis(self) -> ChargedArray:
        """Return the neutral array with the rows of `source`, and the columns as a new last leg."""
        modulo = self.source.modulo
        bond = Leg.of(modulo, sorted((q, matrix.shape[1]) for q, matrix in self.items()))
        return self._as_array(Layout(modulo, self.source.rows, (bond.dual,), neutral(modulo)))

    def as_weights(self, bond: Leg) -> ChargedArray:
        """Return the array with the rows as the first leg `bond`, and the columns of `source`."""
        source = self.source
        return self._as_array(Layout(source.modulo, (bond,), source.columns, source.total))

    def _as_array(self, layout: Layout) -> ChargedArray:
        pieces = [self[charge] for charge in layout.charges]
        return ChargedArray(np.concatenate(pieces, None) if pieces else np.zeros(0), layout)
