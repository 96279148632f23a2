"""Tensors given by their nonzero entries."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from tnflow.runtime.checks import as_array, as_indices, require_memory
from tnflow.tensors.tree import checked_dims


class Sparse:
    """A tensor that is zero but for the listed entries. Entries listed twice add up.

    Parameters
    ----------
    indices : array_like of int, shape (entries, sites)
        The position of each entry.
    values : array_like, shape (entries,)
        The value of each entry.
    dims : sequence of int, or {node: size}
        The size of each site, in the order of the columns of `indices`.

    Attributes
    ----------
    indices, values : ndarray
        Read-only copies of the arguments.
    dims : tuple or dict
        The size of each site.
    """

    def __init__(
        self, indices: Any, values: Any, dims: Iterable[int] | Mapping[Hashable, int]
    ) -> None:
        if not isinstance(dims, Iterable):
            raise TypeError(f"dims must list the size of each site, such as [2] * 10; got {dims!r}")
        sizes = checked_dims(dims if isinstance(dims, Mapping) else dict(enumerate(dims)))
        self._shape = tuple(sizes.values())
        self.dims = sizes if isinstance(dims, Mapping) else self._shape
        self.values, positions = as_array(values, "values"), as_indices(indices, "indices")
        if self.values.ndim != 1:
            raise ValueError(f"values has shape {self.values.shape}; it must have one axis")
        wanted = (len(self.values), len(sizes))
        if positions.shape != wanted and (positions.size or self.values.size):
            raise ValueError(
                f"indices has shape {positions.shape}, not (entries, sites) = {wanted}; "
                "give one row for each value"
            )
        positions = positions.reshape(wanted)
        highest = np.array([min(size, 2**63) - 1 for size in self._shape], np.int64)
        beyond = np.argwhere((positions < 0) | (positions > highest))
        if beyond.size:
            entry, axis = beyond[0]
            raise ValueError(
                f"indices[{entry}, {axis}] is {positions[entry, axis]}, but site "
                f"{list(sizes)[axis]!r} takes indices from 0 to {self._shape[axis] - 1}"
            )
        self.indices = positions
        self.indices.flags.writeable = self.values.flags.writeable = False

    def __reduce__(self) -> tuple:
        return Sparse, (self.indices, self.values, self.dims)

    def __repr__(self) -> str:
        values = self.values
        return f"Sparse(sites={len(self._shape)}, entries={len(values)}, dtype={values.dtype})"

    def to_dense(self) -> np.ndarray:
        """Return the array of shape `dims`."""
        require_memory(self._shape, self.values.dtype, "the dense form")
        dense = np.zeros(self._shape, self.values.dtype)
        np.add.at(dense, tuple(self.indices.T), self.values)
        return dense


def entrywise(first: Sparse, second: Sparse) -> Sparse:
    """Return the entrywise product, at the cost of sorting the entries."""
    if first.dims != second.dims:
        raise ValueError(
            f"sparse factors have the dims {first.dims} and {second.dims}; give both the same"
        )
    theirs = second.indices
    if isinstance(first.dims, dict):  # equal dictionaries may list the sites in another order
        theirs = theirs[:, [list(second.dims).index(name) for name in first.dims]]
    positions, slots = np.unique(np.vstack([first.indices, theirs]), axis=0, return_inverse=True)
    slots = slots.reshape(-1)
    merged = np.zeros(len(positions), second.values.dtype)
    np.add.at(merged, slots[len(first.values) :], second.values)
    return Sparse(first.indices, first.values * merged[slots[: len(first.values)]], first.dims)
