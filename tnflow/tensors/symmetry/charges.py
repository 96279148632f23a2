"""Conserved quantities that are sums over the sites."""

import collections
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.legs import Charge, Leg, Modulo, add, neutral
from tnflow.tensors.symmetry.conserved import conserved_charges
from tnflow.tensors.tree import Tree

# So that sums over any number of sites fit in 64 bits.
_LARGEST = 2**31


class Charges:
    """The charge of each basis state of each site: U(1) numbers, Z_n parities, or several of them.

    The charge of a product of basis states is the sum over its sites. ``x.with_charges(q)`` stores
    only those blocks of `x` that agree with its total charge.

    Parameters
    ----------
    values : sequence or dict
        For each site, the charge of each of its basis states; on a tree ``{site: charges}``. A
        charge is an integer, or a tuple with one integer for each conserved quantity.
    modulo : int or tuple, optional
        n for a quantity that is conserved only modulo n. In a tuple, None or 0 stands for U(1).

    Examples
    --------
    >>> twice_sz = tn.Charges([[1, -1]] * 10)
    >>> number_and_parity = tn.Charges([[(0, 0), (1, 1), (1, 0)]] * 4, modulo=(None, 2))
    """

    _is_found = False

    def __init__(self, values: Any, *, modulo: Any = None) -> None:
        if not isinstance(values, Iterable):
            raise TypeError("values must list the charges on each site, such as [[1, -1]] * 10")
        self._is_list = not isinstance(values, Mapping)
        given = dict(enumerate(values) if self._is_list else values)
        read = {site: _read_site(listed, site) for site, listed in given.items()}
        shapes = {array.shape[1:] for array in read.values()}
        if len(shapes) != 1:
            raise ValueError(
                "values must give the same number of charges to all basis states of all sites"
                if shapes
                else "values is empty; at least one site is needed"
            )
        (shape,) = shapes
        self._is_scalar, self._modulo = not shape, _read_modulo(modulo, shape[0] if shape else 1)
        self._values = {
            site: tuple(self._reduced(row) for row in array.reshape(len(array), -1).tolist())
            for site, array in read.items()
        }

    @classmethod
    def find(cls, operator: Any) -> "Charges":
        """Return the sums and parities that `operator` conserves and that are diagonal.

        These are all the charges of basis states that no matrix element changes, in whatever way
        the operator was written: XX + YY conserves the number of down spins. The first basis state
        of each site gets the charge 0. If nothing is conserved, each charge is the empty tuple.
        Parts below 1e-11 of the operator count as noise. For a driven equation, pass the sum of
        its operators. The cost is O(d n^2 w^3) on a chain of d sites of size n, for rank w.

        An evolution gains from every charge. A search for low levels is confined by each, so it
        takes found charges only if they are one quantity that is alike on all sites, or the numbers
        of electrons of each spin. Any others must be stated.
        """
        data = getattr(operator, "_data", None)
        if data is None or data.legs != 2:
            raise TypeError(
                f"operator must be an MPO or TreeOperator, not {type(operator).__name__}"
            )
        candidates = [
            from_nodes(data.tree, by_node, modulo, isinstance(operator.dims, dict))
            for by_node, modulo in conserved_charges(data.tree, data.dense.matrix_cores)
        ]
        bold, cautious = candidates[0], candidates[-1]
        found = bold if bold == cautious or _conserves(operator, bold) else cautious
        found._is_found = True
        return found

    @property
    def values(self) -> Any:
        """The charges of the basis states of each site, as a list or a dict like the argument."""
        values = {
            site: [as_public(self, q) for q in on_site] for site, on_site in self._values.items()
        }
        return list(values.values()) if self._is_list else values

    @property
    def modulo(self) -> Any:
        """The period of the charge, or None for U(1); a tuple of those if charges are tuples."""
        periods = tuple(n or None for n in self._modulo)
        return periods[0] if self._is_scalar else periods

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Charges):
            return NotImplemented
        return self is other or (self._modulo, self._values) == (other._modulo, other._values)

    def __hash__(self) -> int:
        return hash((self._modulo, frozenset(self._values.items())))

    def __repr__(self) -> str:
        groups = " x ".join(f"Z{n}" if n else "U(1)" for n in self._modulo) or "nothing"
        return f"<Charges of {groups} on {len(self._values)} sites>"

    def _reduced(self, charge: Iterable[int]) -> Charge:
        return add(self._modulo, neutral(self._modulo), tuple(charge))


def from_nodes(tree: Tree, by_node: Sequence[np.ndarray], modulo: Modulo, is_tree: bool) -> Charges:
    """Return the charges that each node has as (basis state, quantity); a chain lists them."""
    values = {name: by_node[tree.node(name)] for name in tree.dims}
    if len(modulo) == 1:
        values = {name: table[:, 0] for name, table in values.items()}
    return Charges(values if is_tree else values.values(), modulo=modulo)


def as_public(charges: Charges, charge: Charge) -> Any:
    """Return a charge as users write it."""
    return charge[0] if charges._is_scalar else charge


def as_charge(charges: Charges, value: Any) -> Charge:
    """Undo `as_public`, for the argument `charge`."""
    array = _integers(value, "charge")
    if array.ndim > 1 or array.size != len(charges._modulo):
        raise ValueError(f"charge is {value!r}, but it must have {len(charges._modulo)} integer(s)")
    return charges._reduced(array.reshape(-1).tolist())


def require_charges(value: Any, tree: Tree) -> Charges:
    """Return `value`, which must be charges for the sites of `tree`."""
    if not isinstance(value, Charges):
        raise TypeError(
            f"charges must be tn.Charges(values) or tn.Charges.find(h), not {type(value).__name__}"
        )
    for site in dict.fromkeys([*tree.dims, *value._values]):
        count, size = len(value._values.get(site, ())), tree.dims.get(site, 0)
        if count != size:
            raise ValueError(
                f"site {site!r} has {size} basis states, but charges lists {count} for it; "
                "give one charge for each basis state of each site"
            )
    return value


def site_legs(charges: Charges, tree: Tree) -> list[Leg]:
    """Return the leg of each node's site, as a state has it."""
    by_node = [charges._values.get(name, (neutral(charges._modulo),)) for name in tree.names]
    legs = {on_site: Leg.of_indices(charges._modulo, on_site) for on_site in set(by_node)}
    return [legs[on_site] for on_site in by_node]


def sector_dimension(legs: Sequence[Leg], total: Charge) -> int:
    """Count the combinations of indices that have this charge, exactly and without listing them."""
    modulo = legs[0].modulo
    counts = collections.Counter([neutral(modulo)])
    for leg in legs:
        before, counts = counts, collections.Counter()
        for charge, count in before.items():
            for step, size in zip(leg.charges, leg.sizes):
                counts[add(modulo, charge, step)] += count * size
    return counts[total]


def _conserves(operator: Any, charges: Charges) -> bool:
    try:
        return not np.any(operator.with_charges(charges).charge)
    except ValueError:
        return False


def _read_site(values: Any, site: Hashable) -> np.ndarray:
    array = _integers(values, f"the charges of site {site!r}")
    if array.ndim not in (1, 2) or not len(array):
        raise ValueError(
            f"site {site!r} has the charges {values!r}; list one for each of its basis states, "
            "as in tn.Charges([[1, -1]] * 10)"
        )
    return array


def _integers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.array(values)
    except ValueError:
        raise ValueError(f"{name} must all have the same length") from None
    if (
        array.dtype.kind not in "biuf"
        or not (np.abs(array.astype(float)) < _LARGEST).all()
        or (array % 1).any()
    ):
        raise TypeError(
            f"{name} must be integers of moderate size, not {values!r}; for a half-integer spin, "
            "count twice its value"
        )
    return array.astype(np.int64)


def _read_modulo(modulo: Any, count: int) -> Modulo:
    periods = list(modulo) if isinstance(modulo, Iterable) else [modulo] * count
    if len(periods) != count:
        raise ValueError(f"modulo has {len(periods)} entries, but each charge has {count}")
    for period in periods:
        if period is not None and not (
            isinstance(period, numbers.Integral) and 0 <= int(period) < _LARGEST
        ):
            raise ValueError(
                f"modulo must be a positive integer below 2**31, or None for U(1), not {period!r}"
            )
    return tuple(int(period or 0) for period in periods)
