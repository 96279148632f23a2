"""Axes whose indices carry charges.

A *sector* is a stretch of consecutive indices with one charge.
"""

import functools
import itertools
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from tnflow.blocks.bonds import dual_table
from tnflow.blocks.layouts import CHARGES, SIZE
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


def sum_of(modulo: Modulo, charges: Iterable[Charge]) -> Charge:
    """Return the sum of any number of charges."""
    return functools.reduce(functools.partial(add, modulo), charges, neutral(modulo))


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


class Leg:
    """An axis. A charge may have several sectors.

    It is immutable, and only one instance lives of each, so that comparing legs costs nothing.

    Attributes
    ----------
    table : ndarray
        The sectors, as `blocks.layouts` takes them.
    raw : bytes
        The same, to be `joined` with others.
    parts : tuple of Leg
        The legs from which it was fused, if that is to be undone later.
    """

    table: np.ndarray
    raw: bytes
    parts: tuple["Leg", ...]
    modulo: Modulo
    sizes: tuple[int, ...]
    size: int
    _dual: "Leg | None"
    _instances: weakref.WeakValueDictionary = weakref.WeakValueDictionary()

    @classmethod
    def of_table(cls, table: np.ndarray, parts: tuple["Leg", ...] = ()) -> "Leg":
        """Return the leg with this `table`, which must not be changed afterwards."""
        key = table.tobytes(), len(table), parts
        if (leg := cls._instances.get(key)) is None:
            if len(table) < 2:
                raise ValueError("a bond must have at least one sector")
            leg = super().__new__(cls)
            leg.table, leg.raw, leg.parts, leg._dual = table, key[0], parts, None
            leg.modulo = tuple(table[0, CHARGES:].tolist())
            leg.sizes = tuple(table[1:, SIZE].tolist())
            leg.size = sum(leg.sizes)
            with _lock:
                leg = cls._instances.setdefault(key, leg)
        return leg

    def __reduce__(self) -> tuple:
        return Leg.of, (self.modulo, [*zip(self.charges, self.sizes)], self.parts)

    @staticmethod
    def of(
        modulo: Modulo, sizes: Iterable[tuple[Charge, int]], parts: tuple["Leg", ...] = ()
    ) -> "Leg":
        """Return the leg with these charges and sizes, leaving out empty sectors."""
        sectors = [(size, *charge) for charge, size in sizes if size]
        return Leg.of_table(np.array([(len(sectors), *modulo), *sectors], np.int64), parts)

    @staticmethod
    def of_indices(modulo: Modulo, charges: Iterable[Charge]) -> "Leg":
        """Return the leg whose indices have these charges, in this order."""
        return Leg.of(modulo, ((q, len(list(run))) for q, run in itertools.groupby(charges)))

    @staticmethod
    def trivial(modulo: Modulo) -> "Leg":
        """Return the neutral leg of size 1."""
        return one_sector(modulo, neutral(modulo))

    @property
    def dual(self) -> "Leg":
        """The leg with which this one can be contracted."""
        if self._dual is None:
            self._dual = Leg.of_table(
                dual_table(self.table), tuple([part.dual for part in self.parts])
            )
            self._dual._dual = self
        return self._dual

    @functools.cached_property
    def charges(self) -> tuple[Charge, ...]:
        """The charge of each sector."""
        return tuple(map(tuple, self.table[1:, CHARGES:].tolist()))

    @property
    def by_index(self) -> list[Charge]:
        """The charge of each index."""
        return [charge for charge, size in zip(self.charges, self.sizes) for _ in range(size)]

    @property
    def starts(self) -> list[int]:
        """The first index of each sector."""
        return [0, *itertools.accumulate(self.sizes[:-1])]

    def shifted(self, charge: Charge) -> "Leg":
        """Return the leg with `charge` added to every index."""
        charges = (add(self.modulo, old, charge) for old in self.charges)
        return Leg.of(self.modulo, zip(charges, self.sizes))


@functools.lru_cache(maxsize=2**10)
def one_sector(modulo: Modulo, charge: Charge) -> Leg:
    """Return a leg of size 1, which is how `blocks` takes a total charge."""
    return Leg.of(modulo, [(charge, 1)])


def joined(legs: Sequence[Leg]) -> np.ndarray:
    """Return the tables of some legs as one. That is several times as fast from their bytes."""
    raw = bytearray().join([leg.raw for leg in legs])
    return np.frombuffer(raw, np.int64).reshape(-1, CHARGES + len(legs[0].modulo))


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
