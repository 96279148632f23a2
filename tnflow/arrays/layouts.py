"""The layout of an array with charges, as `blocks.layouts` describes it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.legs import Charge, Leg, Modulo, joined, one_sector
from tnflow.blocks.layouts import blocks_of, matrices_of


class AllowedBlocks(NamedTuple):
    """The allowed blocks of a layout, in any order. All but `starts` are (block, axis)."""

    sectors: np.ndarray
    corners: np.ndarray  # the first index on each axis
    shapes: np.ndarray
    starts: np.ndarray
    strides: np.ndarray

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the strides."""
        return self.starts, self.strides

    def in_dense(self, strides: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the `places` of the blocks in a dense array with these `strides`."""
        steps = np.empty_like(self.strides)
        steps[:] = strides or 0
        return self.corners.dot(steps[0]) if len(steps) else self.starts, steps


class Layout(NamedTuple):
    """The entries whose charges add up to `total`, as one matrix for each charge of the `rows`."""

    modulo: Modulo
    rows: tuple[Leg, ...]
    columns: tuple[Leg, ...]
    total: Charge

    @property
    def legs(self) -> tuple[Leg, ...]:
        """The rows and then the columns."""
        return self.rows + self.columns

    @property
    def with_total(self) -> tuple[Leg, ...]:
        """The total charge and the legs, as `blocks` takes them once they are `joined`."""
        return one_sector(self.modulo, self.total), *self.rows, *self.columns

    @property
    def size(self) -> int:
        """The number of allowed entries."""
        return sum([height * width for height, width in self.matrices()[1].tolist()])

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each charge of the rows, and the shape of its matrix, which may lack columns."""
        return matrices_of(joined(self.with_total), len(self.rows))

    def blocks(self) -> AllowedBlocks:
        """Return the allowed blocks."""
        return AllowedBlocks(*blocks_of(joined(self.with_total), len(self.rows)))


def c_strides(shape: Sequence[int]) -> list[int]:
    """Return the strides, in entries, of an array of `shape` in C order."""
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
