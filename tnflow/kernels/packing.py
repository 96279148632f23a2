"""The order in which the entries of a centre lie in a flat vector, and the labels of its axes.

With the sites between the first leg and the others, a product on a chain needs no transposition.
Primes mark the indices of the result, and a and b are channels::

    x[l, s, r]  -- L -->  [l', a, s, r]  -- W -->  [l', s', b, r]  -- R -->  y[l', s', r']

The labels are integers, chosen so that sorting them gives each of these orders. If the unknown is
an operator, its `in` indices take no part in a product, and come first.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.formats.frame import Region

# Each axis owns four labels: for a channel before it, its result, itself, and a channel after it.
_LABELS = 4


class Axes(NamedTuple):
    """Where the sites and legs of a region lie among the axes of the vector."""

    ndim: int
    sites: tuple[int, ...]
    legs: tuple[int, ...]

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

    def arranged(self, centre: np.ndarray) -> np.ndarray:
        """Return a view of `centre` with the axes of the vector."""
        return centre.reshape(self.unfused).transpose(self.order)

    def pack(self, centre: np.ndarray, dtype: type) -> np.ndarray:
        """Return `centre` as a flat vector, which may share its memory."""
        return np.ascontiguousarray(self.arranged(centre), dtype).reshape(-1)

    def unpack(self, vector: np.ndarray) -> np.ndarray:
        """Undo `pack`."""
        return vector.reshape(self.shape).transpose(self.inverse).reshape(self.centre)


def site_pattern(region: Region, sizes: Sequence[int]) -> tuple[int, ...]:
    """Return for each axis of a centre the size of its site, or 0 for a leg."""
    return tuple(0 if isinstance(axis, tuple) else sizes[axis] for axis in region.axes)


@functools.lru_cache(maxsize=4096)
def packing(pattern: tuple[int, ...], is_operator: bool, centre: tuple[int, ...]) -> Packing:
    """Return the packing of a centre with this `site_pattern` and shape."""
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
