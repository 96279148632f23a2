"""An array with charges as a matrix, which is block diagonal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Leg, joined, neutral
from tnflow.blocks.bonds import bond_table, by_ascending_charge
from tnflow.blocks.layouts import scale_columns


class BlockDiagonal(NamedTuple):
    """For each of the `charges` of the rows a matrix, perhaps without columns, in a flat vector.

    `source` is the layout from which it was derived. A basis has its rows, and weights its columns.
    """

    source: Layout
    charges: np.ndarray
    shapes: np.ndarray
    data: np.ndarray

    @staticmethod
    def of(array: ChargedArray) -> "BlockDiagonal":
        """Return the matrices of the layout of `array`."""
        return BlockDiagonal(array.layout, *array.layout.matrices(), array.data)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows and of columns."""
        return tuple(map(sum, self.shapes.T.tolist()))

    def blocks(self) -> list[np.ndarray]:
        """Return a view of each matrix."""
        matrices, start = [], 0
        for height, width in self.shapes.tolist():
            matrices.append(self.data[start : start + height * width].reshape(height, width))
            start += height * width
        return matrices

    def with_blocks(self, blocks: Sequence[np.ndarray]) -> "BlockDiagonal":
        """Return other matrices for the same charges."""
        shapes = np.array([block.shape for block in blocks], np.int64)
        entries = [block for block in blocks if block.size] or [self.data[:0]]
        return self.with_data(np.concatenate(entries, None), shapes)

    def with_data(self, data: np.ndarray, shapes: np.ndarray) -> "BlockDiagonal":
        """Return other matrices for the same charges, from a flat vector."""
        return BlockDiagonal(self.source, self.charges, shapes, data)

    def scale_columns(self, axis: int, factors: np.ndarray, scales: np.ndarray) -> None:
        """Multiply `scales`, one for each column, by `factors` on one axis of the columns."""
        legs = joined(self.source.with_total)
        scale_columns(legs, len(self.source.rows), axis, factors, scales)

    def as_basis(self, axes: Sequence[int] | None = None) -> ChargedArray:
        """Return the neutral array with the rows of `source`, and the columns as a new last leg."""
        modulo, rows, columns, _ = self.source
        bond = Leg.of_table(bond_table((rows + columns)[0].table, self.charges, self.shapes))
        return ChargedArray(self.data, Layout(modulo, rows, (bond.dual,), neutral(modulo)), axes)

    def as_weights(self, bond: Leg, axes: Sequence[int] | None = None) -> ChargedArray:
        """Return the array with the rows as the first leg `bond`, and the columns of `source`."""
        modulo, _, columns, total = self.source
        data = by_ascending_charge(self.charges, self.shapes, self.data)
        return ChargedArray(data, Layout(modulo, (bond,), columns, total), axes)
