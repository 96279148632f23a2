"""An immutable array with named axes."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tnflow.runtime.checks import as_array


def as_labels(labels: Any, name: str) -> tuple[Hashable, ...]:
    """Return an ordered collection of hashable labels as a tuple."""
    if isinstance(labels, set | frozenset):
        raise TypeError(f"{name} is a set, which has no order; pass a list or tuple")
    try:
        ordered = tuple(labels)
        hash(ordered)
    except TypeError:
        raise TypeError(f"{name} must be a sequence of hashable labels, not {labels!r}") from None
    return ordered


class Tensor:
    """An immutable array with a label on each axis.

    Parameters
    ----------
    data : array_like
        Finite numbers. They are copied, as float64 or complex128.
    indices : sequence of hashable
        One label for each axis; a string gives one label for each character. In a network, a
        label that a tensor has twice is a trace.

    Examples
    --------
    >>> Tensor([[1, 2, 3], [4, 5, 6]], ["row", "column"])
    <Tensor {'row': 2, 'column': 3}, float64>
    """

    __slots__ = ("_data", "_indices")

    def __init__(self, data: ArrayLike, indices: Iterable[Hashable]) -> None:
        array, labels = as_array(data, "data"), as_labels(indices, "indices")
        if len(labels) != array.ndim:
            raise ValueError(
                f"data has shape {array.shape} but indices is {labels}; "
                "give a list with one label for each axis"
            )
        sizes: dict[Hashable, int] = {}
        for label, size in zip(labels, array.shape):
            if size == 0:
                raise ValueError(f"index {label!r} has size 0; every size must be at least 1")
            if sizes.setdefault(label, size) != size:
                raise ValueError(
                    f"index {label!r} labels axes of sizes {sizes[label]} and {size}; "
                    "a trace needs equal sizes"
                )
        # A view of a read-only owner cannot be made writeable again.
        array.setflags(write=False)
        self._data, self._indices = array.view(), labels

    @classmethod
    def _wrap(cls, array: np.ndarray, indices: Iterable[Hashable]) -> Self:
        tensor = cls.__new__(cls)
        tensor._data, tensor._indices = np.asarray(array).view(), tuple(indices)
        tensor._data.setflags(write=False)
        return tensor

    @property
    def data(self) -> np.ndarray:
        """The entries, as a read-only array."""
        return self._data

    @property
    def indices(self) -> tuple[Hashable, ...]:
        """The label of each axis."""
        return self._indices

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        return self._data.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is None:  # NumPy 1 does not know this value
            return np.asarray(self._data, dtype)
        return np.array(self._data, dtype, copy=copy)

    def __complex__(self) -> complex:
        if self._indices:
            raise TypeError(f"a tensor with indices {self._indices} is not a number; use its .data")
        return complex(self._data)

    def __float__(self) -> float:
        number = complex(self)
        if number.imag:
            raise TypeError(f"the tensor has the complex value {number}; use complex(tensor)")
        return number.real

    def __reduce__(self) -> tuple[Any, ...]:
        return self._wrap, (self._data, self._indices)

    def __repr__(self) -> str:
        if not self._indices:
            return f"<Tensor {self._data.item()!r}>"
        axes = ", ".join(f"{label!r}: {size}" for label, size in zip(self._indices, self.shape))
        return f"<Tensor {{{axes}}}, {self._data.dtype}>"


def as_tensor(array: np.ndarray, indices: Iterable[Hashable]) -> Tensor:
    """Label an array that nobody will change, with no copy and no checks."""
    return Tensor._wrap(array, indices)
