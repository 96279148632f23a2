"""Operators that are kept as their terms: those on graphs, and on infinite chains."""

import copy
import math
from collections.abc import Iterable
from typing import Any, NoReturn, Self

import numpy as np

from tnflow.network.network import Network
from tnflow.runtime.checks import as_coefficient
from tnflow.tensors.base import data_of
from tnflow.tensors.build.factors import changes
from tnflow.tensors.build.fermions import PASS_PARITY
from tnflow.tensors.operator import HasNoTree
from tnflow.tensors.tree import Tree

# A coefficient, and the matrices on the numbered nodes in the order in which they are written.
Written = tuple[complex, list[tuple[int, np.ndarray]]]

NO_FERMIONS = (
    "a GraphState cannot hold fermions; lay the problem on a chain or a tree, with h.on(tree) and "
    "y.on(tree)"
)


class SumOfProducts(Network, HasNoTree):
    """The `terms` on a lattice or a cell. With a `parity`, their strings are still to be added."""

    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__

    def __init__(self, shape: Any, terms: list[Written], parity: Any = None) -> None:
        self._shape, self._terms, self._parity = shape, terms, parity

    def copy(self) -> Self:
        """Return the same operator."""
        return copy.copy(self)

    def __add__(self, other: "SumOfProducts") -> Self:
        if not isinstance(other, SumOfProducts):
            return NotImplemented
        shape = common_shape("the operators of a sum", self, other)
        terms = shape.carried(self._terms, self._shape) + shape.carried(other._terms, other._shape)
        parity = dict(self._parity or {})
        for site, values in (other._parity or {}).items():
            if parity.setdefault(site, values) != values:
                raise ValueError(
                    f"the operators of a sum differ in the parity of site {site!r}; build both "
                    "with the same parity"
                )
        for part in self, other:
            new = {site: parity[site] for site in parity.keys() - (part._parity or {})}
            require_even(shape, (factor for _, q in part._terms for factor in q), new)
        return type(self)(shape, terms, parity or None)

    def __mul__(self, factor: complex) -> Self:
        factor = as_coefficient(factor, "the factor of an operator")
        return type(self)(self._shape, [(factor * c, q) for c, q in self._terms], self._parity)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Self:
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: "SumOfProducts") -> Self:
        return self + -other

    def __repr__(self) -> str:
        return f"{type(self).__name__}(sites={len(self._shape.dims)}, terms={len(self._terms)})"

    def _commit(self, *_: Any) -> NoReturn:
        raise TypeError(
            f"this {type(self).__name__} is its terms, and cannot be changed; use tn.Network(h)"
        )


def shape_of(x: Any) -> Any:
    """Return the tree, the lattice or the cell of any state or operator."""
    return x._shape if isinstance(x, SumOfProducts) else data_of(x).tree


def common_shape(what: str, *tensors: Any) -> Any:
    """Return the shape on which all `tensors` lie, or refuse them by the name `what`."""
    shape, *others = sorted(map(shape_of, tensors), key=lambda shape: isinstance(shape, Tree))
    for other in others:  # a tree knows only its own kind, so it is asked last
        shape = shape.common(other, what)
    return shape


def require_even(shape: Any, plain: Iterable[tuple[int, np.ndarray]], parity: Any) -> None:
    """Refuse `plain` matrices on nodes to which a `parity` would give a string."""
    for node, matrix in plain if parity else ():
        if (site := shape.names[node]) in parity and changes(matrix, parity[site]):
            raise ValueError(
                f"a plain matrix changes the parity of the fermions on site {site!r}, so it is "
                f"unclear whether it has a Jordan-Wigner string. {PASS_PARITY}, to give it one"
            )


def written_terms(h: SumOfProducts) -> tuple[list[Written], Any]:
    """Return the terms and the parity."""
    return h._terms, h._parity


def products_of(h: SumOfProducts, shape: Any) -> list[tuple[complex, dict[int, np.ndarray]]]:
    """Return the terms on a common `shape`, with one matrix for each node."""
    if h._parity:
        raise ValueError(NO_FERMIONS)
    products = []
    for coefficient, factors in shape.carried(h._terms, h._shape):
        product: dict[int, np.ndarray] = {}
        for node, matrix in factors:
            product[node] = product[node] @ matrix if node in product else matrix
        products.append((coefficient, dict(sorted(product.items()))))
    return products


def size_of(h: SumOfProducts) -> float:
    """Return a bound on the norm; of an infinite chain, on that of one cell."""
    return math.fsum(
        abs(c) * math.prod(float(np.linalg.norm(matrix, 2)) for _, matrix in q) for c, q in h._terms
    )
