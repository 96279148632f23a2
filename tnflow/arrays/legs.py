"""Axes whose indices carry charges.

A *sector* is a stretch of consecutive indices with one charge. All orders are defined by the
places of sectors and never by the values of charges, so negating or shifting charges moves no data.
"""

import functools
import itertools
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from tnflow.runtime import forks

# One integer for each conserved quantity.
Charge = tuple[int, ...]
# For each quantity n if it is conserved modulo n, and 0 if it is conserved exactly.
Modulo = tuple[int, ...]

_lock = forks.lock()


@functools.lru_cache(maxsize=2**14)
def add(modulo: Modulo, first: Charge, second: Charge, sign: int = 1) -> Charge:
    """Return ``first + sign * second``."""
    return tuple(
        [(a + sign * b) % n if n else a + sign * b for a, b, n in zip(first, second, modulo)]
    )


def pair_sums(
    modulo: Modulo, firsts: Iterable[Charge], seconds: Sequence[Charge]
) -> Iterable[Charge]:
    """Return the sum of each pair, in C order. A quantity at a time is much quicker than `add`."""
    quantities = [
        [(a + b) % n for a in left for b in right] if n else [a + b for a in left for b in right]
        for left, right, n in zip(zip(*firsts), zip(*seconds), modulo)
    ]
    return zip(*quantities) if modulo else [()] * len(seconds)


def neutral(modulo: Modulo) -> Charge:
    """Return the charge zero."""
    return (0,) * len(modulo)


def negated(modulo: Modulo, charge: Charge) -> Charge:
    """Return ``-charge``."""
    return add(modulo, neutral(modulo), charge, -1)


class Unique:
    """An immutable value of which only one instance lives, so that comparing it costs nothing."""

    _instances: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
    _key: tuple

    def __new__(cls, *key: Any) -> Self:
        """Return the instance for `key`; a new one is set up by `build`."""
        instance = cls._instances.get((cls, key))
        if instance is None:
            instance = super().__new__(cls)
            instance._key = key
            instance.build(*key)
            with _lock:
                instance = cls._instances.setdefault((cls, key), instance)
        return instance

    def build(self, *key: Any) -> None:
        """Set the attributes."""

    def __reduce__(self) -> tuple:
        return type(self), self._key


class Sectors(Unique):
    """The charges of the sectors of an axis. When ranks adapt, these change less than sizes do."""

    def build(self, modulo: Modulo, charges: tuple[Charge, ...]) -> None:
        """Set the attributes."""
        self.modulo, self.charges = modulo, charges

    @functools.cached_property
    def dual(self) -> "Sectors":
        """The sectors with the opposite charges."""
        return Sectors(self.modulo, tuple(negated(self.modulo, q) for q in self.charges))

    @functools.cached_property
    def relative(self) -> "Sectors":
        """The sectors with their charges counted from the first."""
        charges = (add(self.modulo, q, self.charges[0], -1) for q in self.charges)
        return Sectors(self.modulo, tuple(charges))


class Leg(Unique):
    """An axis, as ``Leg(sectors, sizes, parts)``. A charge may have several sectors.

    `parts` are the legs from which it was fused, if that is to be undone later.
    """

    def build(self, sectors: Sectors, sizes: tuple[int, ...], parts: tuple["Leg", ...]) -> None:
        """Set the attributes."""
        self.sectors, self.sizes, self.parts = sectors, sizes, parts
        self.modulo, self.charges, self.size = sectors.modulo, sectors.charges, sum(sizes)
        self.lengths = np.array(sizes, np.intp)

    @staticmethod
    def of(modulo: Modulo, sizes: Iterable[tuple[Charge, int]]) -> "Leg":
        """Return the leg with these charges and sizes, leaving out empty sectors."""
        charges, lengths = zip(*((charge, size) for charge, size in sizes if size))
        return Leg(Sectors(modulo, charges), lengths, ())

    @staticmethod
    def of_indices(modulo: Modulo, charges: Iterable[Charge]) -> "Leg":
        """Return the leg whose indices have these charges, in this order."""
        return Leg.of(modulo, ((q, len(list(run))) for q, run in itertools.groupby(charges)))

    @staticmethod
    def trivial(modulo: Modulo) -> "Leg":
        """Return the neutral leg of size 1."""
        return Leg.of(modulo, [(neutral(modulo), 1)])

    @functools.cached_property
    def dual(self) -> "Leg":
        """The leg with which this one can be contracted."""
        return Leg(self.sectors.dual, self.sizes, tuple(part.dual for part in self.parts))

    @functools.cached_property
    def relative(self) -> "Leg":
        """The leg with its charges counted from the first, and without parts."""
        return Leg(self.sectors.relative, self.sizes, ())

    @property
    def by_index(self) -> list[Charge]:
        """The charge of each index."""
        return [charge for charge, size in zip(self.charges, self.sizes) for _ in range(size)]

    @property
    def starts(self) -> np.ndarray:
        """The first index of each sector."""
        return self.lengths.cumsum() - self.lengths

    def shifted(self, charge: Charge) -> "Leg":
        """Return the leg with `charge` added to every index."""
        charges = (add(self.modulo, old, charge) for old in self.charges)
        return Leg.of(self.modulo, zip(charges, self.sizes))


def fusion(legs: Sequence[Leg]) -> dict[Charge, int]:
    """Return the number of indices of each total charge that `legs` have together."""
    modulo = legs[0].modulo
    counts = {neutral(modulo): 1}
    for leg in legs:
        before, counts = counts, {}
        for (a, count), (b, size) in itertools.product(before.items(), zip(leg.charges, leg.sizes)):
            total = add(modulo, a, b)
            counts[total] = counts.get(total, 0) + count * size
    return counts
