"""Random operands of rank one, on which a kernel is tried.

There are two vectors u and v, each an outer product over the axes of a packed centre. A product is
tried by <u|H|v>. An update has one vector on both sides, and at rank one a transpose would pass, so
it is tried by <u + v|H|u + v>, which has four *terms*.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.layouts import Layout, outer_products
from tnflow.arrays.legs import Charge, Leg, add
from tnflow.arrays.products import outer_rows
from tnflow.kernels.packing import ChargedPacking, Packing

# Entries are positive, or lie in one quadrant, so that their sums do not cancel. They are cut from
# this stock, since a new generator costs a good part of a check.
_STOCK = np.random.default_rng(0).random(2**12)
# The places in the stock of two draws for one axis, and of those for two axes, differ by these.
_NEXT_DRAW, _NEXT_AXIS = 701, 59
# Beyond this size, keeping the factors of a vector would take memory and save next to nothing.
_SMALL_VECTOR = 2**14


def positive(count: int, place: int = 0) -> np.ndarray:
    """Return fixed random numbers between 0 and 1, which are others for another `place`."""
    if place + count <= len(_STOCK):
        return _STOCK[place : place + count]
    return _STOCK[np.arange(place, place + count) % len(_STOCK)]


class Factor:
    """The operands on the axis `number`, which has a size or a `Leg`.

    Attributes
    ----------
    vectors : ndarray
        The factors of u and v.
    bras, kets : ndarray
        Those of each term: the conjugate bra as (term, index), and the ket cut into its sectors, as
        (term, index, sector). Without charges an axis is one sector.
    overlaps : ndarray
        Their products, as (term, sector).
    """

    def __init__(self, number: int, space: int | Leg, is_complex: bool, is_update: bool) -> None:
        self._place, self._leg = number * _NEXT_AXIS, space if isinstance(space, Leg) else None
        sizes = space.sizes if isinstance(space, Leg) else (space,)
        self._sector = np.arange(len(sizes)).repeat(sizes)
        count, members = sum(sizes) * (1 + is_complex), np.eye(len(sizes))[self._sector]
        drawn = np.array([positive(count, self._place + k * _NEXT_DRAW) for k in range(4)])
        drawn = drawn.view(complex) if is_complex else drawn
        self.vectors, (self._column, self._row) = drawn[:2], drawn[2:]
        bras, kets = ([0, 0, 1, 1], [0, 1, 0, 1]) if is_update else ([0], [1])
        self.bras, whole = drawn.take(bras, 0).conj(), drawn.take(kets, 0)
        self.kets, self.overlaps = whole[..., None] * members, (self.bras * whole) @ members
        self._left, self._right = (self.bras * self._column) @ members, self._row @ self.kets

    def identity(self) -> np.ndarray:
        """Return the identity as one channel of an environment block."""
        if self._leg is None:
            return np.eye(len(self._sector))
        return np.equal(*self._entries(self._sector)).astype(float)

    def environment(
        self, sizes: np.ndarray, transfers: Sequence[Charge], identity: int | None
    ) -> tuple[Any, np.ndarray]:
        """Return a block, and its elements in each term as (term, channel, sector of the ket).

        Each channel is a multiple of one matrix, or of those entries that its charge allows.
        """
        weights = (sizes + sizes * positive(len(sizes), self._place + 4 * _NEXT_DRAW))[:, None]
        leg = self._leg
        block: Any
        if leg is None:
            matrix = self._column[:, None] * self._row
            block = weights.dot(matrix.view(float).reshape(1, -1))
            block = block.view(matrix.dtype).reshape(-1, *matrix.shape)
            left = self._left[:, None]
        else:
            kinds = {transfer: kind for kind, transfer in enumerate({*transfers})}
            places = {charge: place for place, charge in enumerate(leg.charges)}
            targets = np.array(
                [[places.get(add(leg.modulo, q, t), -1) for q in leg.charges] for t in kinds]
            )
            entries = map(self._entries, targets[:, self._sector])
            allowed = [self._column.take(bra) * self._row.take(ket) for bra, ket in entries]
            block = [weight * allowed[kinds[t]] for weight, t in zip(weights, transfers)]
            targets = targets.take([kinds[t] for t in transfers], 0)
            left = self._left.take(targets, 1) * (targets >= 0)
        elements = left * self._right[:, None] * weights
        if identity is not None:
            block[identity], elements[:, identity] = self.identity(), self.overlaps
        return block, elements

    def _entries(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns of the entries that take each index to a target sector."""
        return np.divmod(np.flatnonzero(self._sector[:, None] == targets), len(targets))


class Operands(NamedTuple):
    """The factor on each axis, u, the kernel's input, and each axis' sector in the blocks."""

    factors: list[Factor]
    bra: np.ndarray
    ket: np.ndarray
    sectors: Any


def operands(packing: Packing | ChargedPacking, is_complex: bool, is_update: bool) -> Operands:
    """Return the operands for a kernel. They may be shared, and must not be changed."""
    space = packing.shape if isinstance(packing, Packing) else packing.layout
    if packing.size <= _SMALL_VECTOR:
        return _kept_operands(space, is_complex, is_update, _kept_factor)
    return _operands(space, is_complex, is_update, Factor)


def _operands(
    space: tuple[int, ...] | Layout, is_complex: bool, is_update: bool, make: Callable[..., Factor]
) -> Operands:
    axes = space.legs if isinstance(space, Layout) else space
    factors = [make(number, axis, is_complex, is_update) for number, axis in enumerate(axes)]
    vectors = [factor.vectors for factor in factors]
    sectors: Any
    if isinstance(space, Layout):
        (u, v), sectors = outer_products(space, vectors), space.blocks
    else:
        (u, v), sectors = outer_rows(vectors), [np.zeros(1, int)] * len(factors)
    return Operands(factors, u, u + v if is_update else v, sectors)


# Neighbours have equal shapes far more often than equal wirings.
_kept_factor = functools.lru_cache(maxsize=64)(Factor)
_kept_operands = functools.lru_cache(maxsize=8)(_operands)
