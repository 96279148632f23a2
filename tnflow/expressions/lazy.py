"""Sums and products of tensors that are never multiplied out."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn, Union

import numpy as np

from tnflow.expressions.sparse import Sparse, entrywise
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runtime.checks import as_count, as_scalar, is_function
from tnflow.tensors.build.foreign import as_tensor

Factor = Union[np.ndarray, Sparse, Network, "Product", "Mapped", "Ones"]

_REFLECTED: dict[np.ufunc, str] = {
    np.add: "__radd__",
    np.subtract: "__rsub__",
    np.multiply: "__rmul__",
    np.divide: "__rtruediv__",
    np.power: "__rpow__",
    np.matmul: "__rmatmul__",
}
_DIVISOR = "the divisor must be a number; else multiply by lazy(x).map(np.reciprocal)"


class Product(NamedTuple):
    """An entrywise (``*``) or matrix (``@``) product of two factors."""

    symbol: str
    left: Factor
    right: Factor


class Mapped(NamedTuple):
    """A function of each entry of an expression."""

    function: Callable[[np.ndarray], Any]
    argument: "Expression"


class Ones:
    """The tensor whose entries are all 1, on whichever sites the other terms have."""


class Expression:
    """A linear combination of products, made by `lazy`."""

    def __init__(self, terms: Iterable[tuple[complex, Factor]]) -> None:
        self._terms = tuple(terms)
        # Masked arrays look here and then defer to the reflected methods; NumPy asks the class.
        vars(self)["__array_ufunc__"] = None

    def __repr__(self) -> str:
        return f"lazy({' + '.join(f'{c:g} * {_show(factor)}' for c, factor in self._terms)})"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # An array on the left of an operator arrives here too.
        if method == "__call__" and not options and ufunc in _REFLECTED and inputs[-1] is self:
            return getattr(self, _REFLECTED[ufunc])(inputs[0])
        if ufunc in (np.equal, np.not_equal):  # as for any two objects
            return (inputs[0] is inputs[1]) == (ufunc is np.equal)
        name = f"np.{ufunc.__name__}" if hasattr(np, ufunc.__name__) else ufunc.__name__
        if method != "__call__" or options:
            raise TypeError(f"a lazy expression is no array, so {name} cannot take it in this way")
        raise _needs_map(name if ufunc.nin == 1 else f"lambda v: {name}(...)")

    def __abs__(self) -> NoReturn:
        raise _needs_map("np.abs")

    def __add__(self, other: Any) -> "Expression":
        if _is_number(other):
            number = as_scalar(other, "the constant")
            return Expression([*self._terms, (number, Ones())]) if number else self
        return Expression(self._terms + lazy(other)._terms)

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return self * -1

    def __sub__(self, other: Any) -> "Expression":
        return self + -(as_scalar(other, "the constant") if _is_number(other) else lazy(other))

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __mul__(self, other: Any) -> "Expression":
        if _is_number(other):
            number = as_scalar(other, "the factor")
            return Expression((number * c, factor) for c, factor in self._terms)
        return self._times("*", lazy(other))

    __rmul__ = __mul__

    def __truediv__(self, other: complex) -> "Expression":
        if not _is_number(other):
            raise TypeError(_DIVISOR)
        return self * (1 / as_scalar(other, "the divisor"))

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise TypeError(_DIVISOR)

    def __rpow__(self, other: Any) -> NoReturn:
        raise _needs_map("lambda v: base**v")

    def __pow__(self, power: int) -> "Expression":
        if isinstance(power, float):
            raise TypeError(f"the power must be an integer; else write .map(lambda v: v**{power})")
        return math.prod([self] * (as_count(power, "the power") - 1), start=self)

    def __matmul__(self, other: Any) -> "Expression":
        return self._times("@", lazy(other))

    def __rmatmul__(self, other: Any) -> "Expression":
        return lazy(other) @ self

    def conj(self) -> "Expression":
        """Return the complex conjugate."""
        return Expression((c.conjugate(), _conjugate(factor)) for c, factor in self._terms)

    def map(self, function: Callable[[np.ndarray], Any]) -> "Expression":
        """Return `function` of each entry, such as ``lazy(y).map(np.sin)``.

        `function` gets flat arrays of entries. The term is found by cross interpolation from
        O(d n r^2) of them, as accurately as the method needs it. If that fails, there is a warning.
        """
        if not callable(function):
            raise TypeError(f"function must be one such as np.sin, not {type(function).__name__}")
        return Expression([(1.0, Mapped(function, self))])

    def _times(self, symbol: str, other: "Expression") -> "Expression":
        return Expression(
            (a * b, _product(symbol, left, right))
            for a, left in self._terms
            for b, right in other._terms
        )


def lazy(x: Any) -> Expression:
    """Start an expression that is never multiplied out.

    ``+``, ``-``, ``*`` (by a number, or entrywise), ``**`` and ``@`` on the result give further
    expressions, and so do ``conj()`` and ``map(function)``. A number is added to each entry.
    Integrators, `project` and `retract` contract each term on its own, so ``lazy(y) @ a @ y`` never
    forms cores with the product of three ranks. Where the full grid is cheaper, they use that.

    Parameters
    ----------
    x : state, operator, array_like, Sparse or Network
        The first operand; the others may be of any of these kinds.
    """
    return as_expression(x, "an operand of a lazy expression")


def as_expression(value: Any, name: str) -> Expression:
    """Return any kind of tensor as an expression that its owner can no longer change."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, Sparse):
        return Expression([(1.0, value)])
    if isinstance(value, Network):
        return Expression([(1.0, value.copy())])
    if isinstance(value, Tensor):
        return Expression([(1.0, Network({0: value}))])
    if (
        value is None
        or is_function(value)
        or isinstance(value, numbers.Number)
        or _holds_tensors(value)
    ):
        raise TypeError(
            f"{name} must be a state, an array, a Sparse, a lazy expression or a Network, "
            f"not {type(value).__name__}; write a constant as a product state of ones, and "
            "dependence on time as a function such as lambda t: f(t) * x"
        )
    return Expression([(1.0, as_tensor(value, name))])


def summands(value: Any, name: str) -> tuple[tuple[complex, Factor], ...]:
    """Return any kind of tensor as pairs of a weight and a factor, to be added up."""
    return as_expression(value, name)._terms


def _needs_map(function: str) -> TypeError:
    return TypeError(f"for a function of each entry, write lazy(x).map({function})")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (isinstance(value, np.ndarray) and not value.ndim)


def _conjugate(factor: Any) -> Factor:
    if isinstance(factor, Product):
        return Product(factor.symbol, _conjugate(factor.left), _conjugate(factor.right))
    if isinstance(factor, Mapped):
        return Mapped(np.conj, Expression([(1.0, factor)]))
    if isinstance(factor, Sparse):
        return Sparse(factor.indices, factor.values.conj(), factor.dims)
    return factor if isinstance(factor, Ones) else factor.conj()


def _holds_tensors(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(
        isinstance(item, Network) or _holds_tensors(item) for item in value[:2]
    )


def _product(symbol: str, left: Factor, right: Factor) -> Factor:
    if symbol == "*" and (isinstance(left, Ones) or isinstance(right, Ones)):
        return right if isinstance(left, Ones) else left
    # Contracting two lists of entries with each other would cost the product of their lengths.
    if symbol == "*" and isinstance(left, Sparse) and isinstance(right, Sparse):
        return entrywise(left, right)
    return Product(symbol, left, right)


def _show(factor: Factor) -> str:
    if isinstance(factor, Product):
        return f"({_show(factor.left)} {factor.symbol} {_show(factor.right)})"
    if isinstance(factor, Mapped):
        return f"{factor.argument!r}.map(...)"
    return type(factor).__name__
