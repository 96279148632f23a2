"""Site matrices that remember that they belong to fermions.

A fermion's c has the entries of a spin's lowering operator, so only its origin can tell that a
product without Jordan-Wigner strings is a mistake. The mark never changes a number.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

# A fermionic mode, as its occupation in each basis state of the site.
Mode = tuple[int, ...]


class FermionMatrix(np.ndarray):
    """An array that knows the fermionic `modes` of its site, and hands them on in arithmetic.

    ``np.asarray`` gives the plain array.
    """

    modes: frozenset[Mode]
    __array_priority__ = 1.0  # for plain.dot(marked)

    def __array_finalize__(self, source: Any) -> None:
        self.modes = _fitting(modes_of(source), self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        modes: set[Mode] = set()
        options = {name: _plain(value, set()) for name, value in options.items()}
        return marked(getattr(ufunc, method)(*_plain(inputs, modes), **options), modes)

    def __array_function__(self, function: Callable, types: Any, args: Any, options: Any) -> Any:
        modes: set[Mode] = set()
        result = super().__array_function__(function, types, _plain(args, modes), options)
        if function is np.kron and len(args) == 2:  # it joins two sites into one
            left, right = (np.ones(np.shape(factor)[-1:], int) for factor in args)
            modes = {tuple(np.kron(mode, right).tolist()) for mode in modes_of(args[0])}
            modes |= {tuple(np.kron(left, mode).tolist()) for mode in modes_of(args[1])}
        return marked(result, modes)

    def __reduce__(self) -> tuple:
        return marked, (np.asarray(self), self.modes)

    def dot(self, other: Any, out: Any = None) -> Any:
        """Return ``np.dot``; NumPy's method would forget the modes of `other`."""
        return np.dot(self, other, out)


def marked(value: Any, modes: Iterable[Mode]) -> Any:
    """Return `value` with those `modes` on whose site it is a matrix. Pickles name this."""
    is_numeric = type(value) is np.ndarray and value.dtype.kind in "ifc"
    if not is_numeric or not (fitting := _fitting(modes, value)):
        return value
    matrix = value.view(FermionMatrix)
    matrix.modes = fitting
    return matrix


def modes_of(value: Any) -> frozenset[Mode]:
    """Return the modes of a `FermionMatrix`; anything else has none."""
    return value.modes if isinstance(value, FermionMatrix) else frozenset()


@functools.lru_cache(maxsize=64)
def odd_entries(modes: frozenset[Mode]) -> np.ndarray:
    """Return the mask of the entries that change the number of fermions by an odd amount."""
    parity = np.sum([*modes], axis=0) % 2
    return parity[:, None] != parity


def _fitting(modes: Iterable[Mode], array: np.ndarray) -> frozenset[Mode]:
    return frozenset(mode for mode in modes if array.shape[-2:] == (len(mode),) * 2)


def _plain(value: Any, modes: set[Mode]) -> Any:
    """Return `value` without marks, also inside lists, and add these to `modes`."""
    if type(value) in (list, tuple):
        return type(value)(_plain(item, modes) for item in value)
    modes |= modes_of(value)
    return np.asarray(value) if isinstance(value, FermionMatrix) else value
