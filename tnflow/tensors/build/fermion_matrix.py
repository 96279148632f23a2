"""Site matrices that remember which fermions their site has, if any.

A fermion's c has the entries of a spin's lowering operator, so only its origin can tell that it
needs a Jordan-Wigner string, and only that of other matrices where the string acts.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

# A mode of a site, as its number of fermions in each basis state. A spin or a boson counts in even
# numbers, which tell its states apart and give no sign.
Mode = tuple[int, ...]


class Mark(NamedTuple):
    """The `modes` of a matrix's site, and whether it is made from an operator like c.

    Only then do its odd entries get a string: ``np.asarray(c) @ n`` has modes, but commutes.
    """

    modes: frozenset[Mode] = frozenset()
    anticommutes: bool = False


class FermionMatrix(np.ndarray):
    """An array with a `Mark`, which it hands on in arithmetic. ``np.asarray`` drops that."""

    mark: Mark
    __array_priority__ = 1.0  # for plain.dot(marked)

    def __array_finalize__(self, source: Any) -> None:
        modes, anticommutes = mark_of(source)
        self.mark = Mark(_fitting(modes, self), anticommutes)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        marks: list[Mark] = []
        options = {name: _plain(value, []) for name, value in options.items()}
        return marked(getattr(ufunc, method)(*_plain(inputs, marks), **options), *_joined(marks))

    def __array_function__(self, function: Callable, types: Any, args: Any, options: Any) -> Any:
        marks: list[Mark] = []
        result = super().__array_function__(function, types, _plain(args, marks), options)
        modes, anticommutes = _joined(marks)
        if function is np.kron and len(args) == 2:  # it joins two sites into one
            left, right = (np.ones(np.shape(factor)[-1:], int) for factor in args)
            spread = [np.outer(mode, right) for mode in mark_of(args[0]).modes]
            spread += [np.outer(left, mode) for mode in mark_of(args[1]).modes]
            modes = frozenset(tuple(mode.ravel().tolist()) for mode in spread)
        return marked(result, modes, anticommutes)

    def __reduce__(self) -> tuple:
        return marked, (np.asarray(self), *self.mark)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def dot(self, other: Any, out: Any = None) -> Any:
        """Return ``np.dot``; NumPy's method would forget the mark of `other`."""
        return np.dot(self, other, out)


def marked(value: Any, modes: Iterable[Mode], anticommutes: bool = True) -> Any:
    """Return `value` with those `modes` on whose site it is a matrix."""
    is_numeric = type(value) is np.ndarray and value.dtype.kind in "ifc"
    if not is_numeric or not (fitting := _fitting(modes, value)):
        return value
    matrix = value.view(FermionMatrix)
    matrix.mark = Mark(fitting, anticommutes)
    return matrix


def mark_of(value: Any) -> Mark:
    """Return the mark of a `FermionMatrix`; anything else has an empty one."""
    return value.mark if isinstance(value, FermionMatrix) else Mark()


@functools.lru_cache(maxsize=64)
def parity_of(modes: frozenset[Mode]) -> tuple[int, ...]:
    """Return 1 for each basis state in which the modes hold an odd number of fermions, else 0."""
    return tuple((np.sum([*modes], axis=0) % 2).tolist())


def _joined(marks: list[Mark]) -> Mark:
    modes = frozenset[Mode]().union(*(mark.modes for mark in marks))
    return Mark(modes, any(mark.anticommutes for mark in marks))


def _fitting(modes: Iterable[Mode], array: np.ndarray) -> frozenset[Mode]:
    return frozenset(mode for mode in modes if array.shape[-2:] == (len(mode),) * 2)


def _plain(value: Any, marks: list[Mark]) -> Any:
    """Return `value` without marks, also inside lists, and add these to `marks`."""
    if type(value) in (list, tuple):
        return type(value)(_plain(item, marks) for item in value)
    if not isinstance(value, FermionMatrix):
        return value
    marks.append(value.mark)
    return np.asarray(value)
