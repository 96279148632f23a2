"""The order in which the entries of a centre lie in a flat vector, and the labels of its axes.

With the sites between the first leg and the others, a product on a chain needs no transposition.
Primes mark the indices of the result, and a and b are channels::

    x[l, s, r]  -- L -->  [l', a, s, r]  -- W -->  [l', s', b, r]  -- R -->  y[l', s', r']

The labels are integers, chosen so that sorting them gives each of these orders. If the unknown is
an operator, its `in` indices take no part in a product, and come first.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import join_axes
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Charge, Leg
from tnflow.tensors.canonical.frame import Region

# Each axis owns four labels: for a channel before it, its result, itself, and a channel after it.
_LABELS = 4
# Smaller sectors would tempt the planner to join the blocks of both legs in one matrix, whose size
# grows with the square of the number of sectors.
_LEAST_SECTOR = 16


class Axes(NamedTuple):
    """Where the sites and legs of a region lie among the axes of the vector.

    With charges, the vector is a set of matrices whose rows are its first `cut` axes.
    """

    ndim: int
    sites: tuple[int, ...]
    legs: tuple[int, ...]
    cut: int | None = None

    @staticmethod
    def ket(axis: int) -> int:
        """Return the label of an axis of the vector."""
        return _LABELS * axis + 2

    @staticmethod
    def bra(axis: int) -> int:
        """Return the label that an axis has after something has acted on it."""
        return _LABELS * axis + 1

    def channel(self, leg: int) -> int:
        """Return the label for the channels of a leg, on the side that faces the sites."""
        return _LABELS * self.legs[leg] + (3 if leg == 0 and len(self.legs) > 1 else 0)

    def sizes(self, shape: Sequence[int]) -> dict[int, int]:
        """Return the size of each label that is no channel."""
        return {name(axis): n for axis, n in enumerate(shape) for name in (self.ket, self.bra)}


class Packing(NamedTuple):
    """Turns a centre of the shape `centre` into a flat vector with the axes `axes`, and back."""

    centre: tuple[int, ...]
    axes: Axes
    unfused: tuple[int, ...]
    order: tuple[int, ...]
    shape: tuple[int, ...]
    inverse: tuple[int, ...]

    @property
    def size(self) -> int:
        """The length of the vector."""
        return math.prod(self.shape)

    @property
    def sites(self) -> tuple[int, ...]:
        """The size of each site."""
        return tuple([self.shape[axis] for axis in self.axes.sites])

    def pack(self, centre: np.ndarray, dtype: type) -> np.ndarray:
        """Return `centre` as a flat vector, which may share its memory."""
        return np.ascontiguousarray(
            centre.reshape(self.unfused).transpose(self.order), dtype
        ).ravel()

    def unpack(self, vector: np.ndarray) -> np.ndarray:
        """Undo `pack`."""
        return vector.reshape(self.shape).transpose(self.inverse).reshape(self.centre)


class ChargedPacking:
    """A `Packing` for a centre with charges, whose vector is the data of `layout`.

    In `shape`, which is for the planner, a leg has the size of a typical sector.
    """

    def __init__(
        self,
        pattern: tuple[int, ...],
        is_operator: bool,
        legs: tuple[Leg, ...],
        total: Charge,
        size: int,
    ) -> None:
        dense = _dense_packing(pattern, is_operator, tuple([leg.size for leg in legs]))
        self.centre, self._order, self._inverse = dense.centre, dense.order, dense.inverse
        self._sites = [axis for axis, site in enumerate(pattern) if site] if is_operator else []
        unfused = [*legs]
        for axis in reversed(self._sites):
            unfused[axis : axis + 1] = legs[axis].parts or (legs[axis],) * 2
        stored, axes = tuple(map(unfused.__getitem__, dense.order)), dense.axes
        # Between the sites of a pair, so that neither side's product needs a move.
        self._cut = axes.sites[1] if len(axes.sites) == 2 else axes.ndim - 1
        self.axes = Axes(axes.ndim, axes.sites, axes.legs, self._cut)
        self.layout = Layout(legs[0].modulo, stored[: self._cut], stored[self._cut :], total)
        self.size, self.sites = size, tuple([stored[axis] for axis in axes.sites])
        shape = [*dense.shape]
        for axis in axes.legs:
            sizes = stored[axis].sizes
            shape[axis] = max(_LEAST_SECTOR, sum(map(operator.mul, sizes, sizes)) // shape[axis])
        self.shape = tuple(shape)

    def pack(self, centre: ChargedArray, dtype: Any) -> np.ndarray:
        """Return `centre` as a flat vector, which may share its memory."""
        for axis in reversed(self._sites):
            is_fused = bool(centre.legs[axis].parts)
            centre = (
                centre.unfused(axis) if is_fused else centre.fused(axis, 0, remember_parts=False)
            )
        packed = centre.arranged(self._order[: self._cut], self._order[self._cut :])
        return np.ascontiguousarray(packed.data, dtype)

    def unpack(self, vector: np.ndarray) -> ChargedArray:
        """Undo `pack`."""
        centre = ChargedArray(vector, self.layout, self._inverse)
        counts = [1 + (axis in self._sites) for axis in range(len(self.centre))]
        return join_axes(centre, counts, self._sites) if self._sites else centre


def packing(pattern: tuple[int, ...], is_operator: bool, centre: Any) -> Packing | ChargedPacking:
    """Return the packing of a centre with this `site_pattern` and `structure`."""
    if isinstance(centre[0], tuple):
        return ChargedPacking(pattern, is_operator, *centre)
    return _dense_packing(pattern, is_operator, centre)


def site_pattern(region: Region, sizes: Sequence[int]) -> tuple[int, ...]:
    """Return for each axis of a centre the size of its site, or 0 for a leg."""
    return tuple(0 if isinstance(axis, tuple) else sizes[axis] for axis in region.axes)


@functools.lru_cache(maxsize=4096)
def _dense_packing(pattern: tuple[int, ...], is_operator: bool, centre: tuple[int, ...]) -> Packing:
    unfused: list[int] = []
    sites, legs, passive = list[int](), list[int](), list[int]()
    for site, size in zip(pattern, centre):
        (sites if site else legs).append(len(unfused))
        unfused.append(site or size)
        if site and is_operator:
            passive.append(len(unfused))
            unfused.append(site)
    leading = int(len(legs) > 1)
    order = (*passive, *legs[:leading], *sites, *legs[leading:])
    inverse = tuple(map(order.index, range(len(order))))
    axes = Axes(len(order), tuple(inverse[a] for a in sites), tuple(inverse[a] for a in legs))
    return Packing(centre, axes, tuple(unfused), order, tuple(unfused[a] for a in order), inverse)
