"""Sparse site matrices, stored as their values on a pattern that they all share.

A core of an operator has the axes (site, *bonds), where the site runs over all n * n entries. With
a pattern it runs only over those that may be nonzero. Whatever treats the site as a mere index,
such as a norm, a multiple or a truncation, works on such a core as it is.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from tnflow.runtime.checks import as_array, require_memory

# On a smaller site, or with more of its entries filled, a dense product is as fast as a sparse one.
LARGE_SITE, _MOST_FILL = 200, 1 / 16


class Pattern:
    """The entries ``row * size + column`` of a square matrix, in order. The diagonal is among them.

    Attributes
    ----------
    places, rows, columns : ndarray
        For each entry.
    """

    def __init__(self, size: int, places: Iterable[np.ndarray] = ()) -> None:
        every = np.sort(np.concatenate([np.arange(size, dtype=np.int64) * (size + 1), *places]))
        self.size, self.places = size, every[np.append(True, every[1:] != every[:-1])]
        self.rows, self.columns = np.divmod(self.places, size)

    @classmethod
    def of(cls, size: int, matrices: Iterable[Any]) -> "Pattern":
        """Return the pattern that holds all of these sparse matrices."""
        return cls(size, map(places_of, matrices))

    def __reduce__(self) -> tuple:
        return Pattern, (self.size, [self.places])

    def __len__(self) -> int:
        return len(self.places)

    @property
    def pays(self) -> bool:
        """Whether this is a better way to store the site than a dense one."""
        return self.size >= LARGE_SITE and len(self) <= _MOST_FILL * self.size**2

    @functools.cached_property
    def on_diagonal(self) -> np.ndarray:
        """Whether each entry is."""
        return self.rows == self.columns

    def matrix(self, values: np.ndarray) -> Any:
        """Return the sparse matrix with these values, without its zeros."""
        used = values != 0
        starts = np.append(0, np.bincount(self.rows[used], minlength=self.size).cumsum())
        return scipy.sparse.csr_array((values[used], self.columns[used], starts), (self.size,) * 2)

    def matrices(self, core: np.ndarray) -> Iterator[tuple[tuple[int, ...], Any]]:
        """Yield each nonzero matrix of a core, after its place on the bonds."""
        for channels in np.argwhere(core.any(axis=0)).tolist():
            yield tuple(channels), self.matrix(np.moveaxis(core, 0, -1)[tuple(channels)])

    def values(self, matrix: Any) -> np.ndarray:
        """Undo `matrix`."""
        return self.embedded(matrix.data, places_of(matrix))

    def embedded(self, core: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return a core that has values at some `places` as one on the whole pattern."""
        wider = np.zeros((len(self), *core.shape[1:]), core.dtype)
        wider[np.searchsorted(self.places, places)] = core
        return wider

    def dense(self, core: np.ndarray) -> np.ndarray:
        """Return a core with all entries of the site."""
        shape = (self.size**2, *core.shape[1:])
        what = f"the dense form of a sparse site of size {self.size}, which this operation needs,"
        require_memory(shape, core.dtype, what)
        full = np.zeros(shape, core.dtype)
        full[self.places] = core
        return full


def places_of(matrix: Any) -> np.ndarray:
    """Return ``row * size + column`` for each stored entry of a CSR matrix."""
    starts = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[0]
    return starts.repeat(np.diff(matrix.indptr)) + matrix.indices


def as_sparse(matrix: Any, name: str) -> Any:
    """Return a finite float64 or complex128 copy in CSR form, with sorted entries and no zeros."""
    dtype = complex if matrix.dtype.kind == "c" else float
    copy = scipy.sparse.csr_array(matrix.astype(dtype), copy=True)
    copy.sum_duplicates()
    copy.data = as_array(copy.data, f"the list of entries of {name}")
    copy.eliminate_zeros()
    return copy


def along(matrix: Any, array: np.ndarray, axis: int) -> np.ndarray:
    """Apply a sparse matrix to one axis of `array`."""
    first = np.moveaxis(array, axis, 0)
    product = matrix @ first.reshape(len(first), -1)
    return np.moveaxis(product.reshape(-1, *first.shape[1:]), 0, axis)
