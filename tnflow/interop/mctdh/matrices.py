"""Turn a table into terms for `from_terms`, with one matrix for each distinct entry."""

import collections
import functools
import itertools
from collections.abc import Container, Hashable

import numpy as np

from tnflow.interop.mctdh.budget import Budget
from tnflow.interop.mctdh.functions import FUNCTIONS, Factor, product_at
from tnflow.interop.mctdh.offdiagonal import OPERATORS, derivative
from tnflow.interop.mctdh.primitives import Primitive, is_time, size_of
from tnflow.interop.mctdh.symbols import MAX_FACTORS
from tnflow.interop.mctdh.tables import Entry, Table
from tnflow.interop.mctdh.text import refusing
from tnflow.models.bases import Basis, FourierBasis, GridBasis
from tnflow.runtime.checks import as_array

Terms = list[tuple[complex, dict[Hashable, np.ndarray]]]
# Where an electronic operator is 1, which is in at most two places.
_Elements = set[tuple[int, int]]
_Sum = dict[tuple[int, ...], complex]

# With fewer electronic operators than this, `from_terms` is quick and finds the best channels.
_MANY_OPERATORS = 64


class Matrices:
    """The site matrices of a job, which all its operators share."""

    def __init__(self, bases: dict[str, Primitive], budget: Budget) -> None:
        self._bases, self._budget = bases, budget
        self._made: dict[tuple[str, tuple[Factor, ...]], np.ndarray] = {}

    def terms(self, table: Table) -> dict[tuple[Factor, ...], Terms]:
        """Return the terms that go with each function of time; the constant ones go with ()."""
        drives: dict[int, tuple[Factor, ...]] = {}
        electronic: dict[int, _Elements] = {}
        for place, entry in enumerate(table.entries):
            basis = self._bases.get(entry.mode)
            if is_time(entry.mode, self._bases):
                _require_kinds(entry, (), "the time")
                drives[place] = entry.factors
            elif basis is None:
                raise entry.line.error(entry.mode, f"has no basis, but {entry.text} acts on it")
            elif isinstance(basis, int):
                electronic[place] = _elements(entry, basis)
            else:
                _require_kinds(entry, OPERATORS, f"the coordinate {entry.mode}")
        sums: dict[tuple[Factor, ...], _Sum] = collections.defaultdict(dict, {(): {}})
        for product, coefficient in table.terms.items():
            if coefficient:
                drive, rest = _without(product, drives)
                sums[drives.get(drive, ())][rest] = coefficient
        return {drive: self._terms(table, part, electronic) for drive, part in sums.items()}

    def _terms(self, table: Table, products: _Sum, electronic: dict[int, _Elements]) -> Terms:
        summed, products = self._sum_over_states(table, products, electronic)
        used = {place for product in itertools.chain(summed, products) for place in product}
        factors = {place: self._factor(table.entries[place]) for place in sorted(used)}
        terms: Terms = [
            (1.0, dict([factor, *map(factors.__getitem__, rest)]))
            for rest, factor in summed.items()
        ]
        return terms + [
            (value if value.imag else value.real, dict(map(factors.__getitem__, product)))
            for product, value in products.items()
        ]

    def _sum_over_states(
        self, table: Table, products: _Sum, electronic: dict[int, _Elements]
    ) -> tuple[dict[tuple[int, ...], tuple[Hashable, np.ndarray]], _Sum]:
        """Add up the electronic operators that share their other factors; return also the rest.

        A model with n states has n^2 operators Si&j, and their matrices would take n^4 numbers.
        """
        if len(electronic) < _MANY_OPERATORS:
            return {}, products
        modes = collections.Counter(table.entries[place].mode for place in electronic)
        mode = modes.most_common(1)[0][0]
        on_mode = {at: ones for at, ones in electronic.items() if table.entries[at].mode == mode}
        parts = [_without(product, on_mode) for product in products]
        by_operator = collections.Counter(place for place, _ in parts)
        by_rest = collections.Counter(rest for place, rest in parts if place in on_mode)
        sums: dict[tuple[int, ...], np.ndarray] = {}
        left, size = {}, size_of(self._bases[mode])
        for (product, coefficient), (place, rest) in zip(products.items(), parts):
            if place not in on_mode or by_rest[rest] <= by_operator[place]:
                left[product] = coefficient
                continue
            if rest not in sums:
                self._budget.matrices(size, table.entries[place].text, table.entries[place].line)
                sums[rest] = np.zeros((size, size), complex)
            for element in on_mode[place]:
                sums[rest][element] += coefficient
        return {rest: (mode, m if m.imag.any() else m.real) for rest, m in sums.items()}, left

    def _factor(self, entry: Entry) -> tuple[Hashable, np.ndarray]:
        mode, basis = entry.mode, self._bases[entry.mode]
        if (mode, entry.factors) not in self._made:
            if isinstance(basis, int):
                self._budget.matrices(basis, entry.text, entry.line)
                matrix = np.zeros((basis, basis))
                for element in _elements(entry, basis):
                    matrix[element] = 1
            else:
                matrix = self._on_coordinate(entry, basis)
            self._made[mode, entry.factors] = matrix
        return mode, self._made[mode, entry.factors]

    def _on_coordinate(self, entry: Entry, basis: Basis) -> np.ndarray:
        """Multiply neighbouring functions pointwise, and all else as matrices."""
        parts: list[tuple[Factor, ...]] = []
        for factor in entry.factors:
            joins = parts and factor.name in FUNCTIONS and parts[-1][0].name in FUNCTIONS
            parts.append((*parts.pop(), factor) if joins else (factor,))
        orders = [factor.power for factor in entry.factors if factor.name in OPERATORS]
        if max(orders, default=0) > MAX_FACTORS:
            raise entry.line.error(entry.text, f"has a derivative of an order above {MAX_FACTORS}")
        # A derivative, or a function off a grid, is transformed from another basis.
        transformed = len(orders) if isinstance(basis, GridBasis) else 2 * len(parts)
        transforms = 0 if isinstance(basis, FourierBasis) else 2 * transformed + sum(orders) / 4
        composites = sum(name in OPERATORS and name != "dq" for name, _, _ in entry.factors)
        products = len(parts) - 1 + transforms + composites
        self._budget.matrices(basis.size, entry.text, entry.line, products=products)
        with refusing(entry.line, entry.text, f"has no matrix on {entry.mode}"):
            matrices = (_simple_matrix(part, basis) for part in parts)
            return as_array(functools.reduce(np.matmul, matrices), "the product")


def _simple_matrix(factors: tuple[Factor, ...], basis: Basis) -> np.ndarray:
    """Return the matrix of one operator, or of a product of functions."""
    name, arguments, power = factors[0]
    if name == "dq":
        return derivative(basis, int(power))
    if name in OPERATORS:
        return OPERATORS[name].formula(basis, *arguments)
    if (name, arguments, len(factors)) == ("q", (0.0,), 1) and power in range(1, MAX_FACTORS):
        return basis.position(int(power))  # in oscillator levels, this has exact zeros
    return basis.potential(lambda q: product_at(factors, q))


def _without(product: tuple[int, ...], places: dict) -> tuple[int, tuple[int, ...]]:
    """Return the factor that is among `places`, or -1, and the other factors."""
    if places:
        for at, place in enumerate(product):
            if place in places:
                return place, product[:at] + product[at + 1 :]
    return -1, product


def _require_kinds(entry: Entry, others: Container[str], what: str) -> None:
    if any(name not in FUNCTIONS and name not in others for name, _, _ in entry.factors):
        raise entry.line.error(entry.text, f"cannot act on {what}")


def _elements(entry: Entry, states: int) -> _Elements:
    """Return a product of ``Si&j`` and ``Zi&j``."""
    product: _Elements | None = None
    for name, arguments, _ in entry.factors:
        if name not in ("S", "Z"):
            raise entry.line.error(entry.text, f"cannot act on the electronic mode {entry.mode}")
        i, j = (int(state) - 1 for state in arguments)
        if not (0 <= i < states and 0 <= j < states):
            raise entry.line.error(
                entry.text, f"is beyond the states 1 to {states} of {entry.mode}"
            )
        factor = {(i, j), (j, i)} if name == "S" else {(i, j)}
        if product is not None:
            factor = {(a, d) for a, b in product for c, d in factor if b == c}
        product = factor
    return product or set()
