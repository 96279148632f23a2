"""A user's function of indices, which is called in batches and never twice at one point."""

import cmath
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.interpolation.leaves import SiteLeaves
from tnflow.runtime.checks import as_array
from tnflow.tensors.measure.entries import batches
from tnflow.tensors.tree import Edge, Tree

# So many of the points with the largest values are remembered.
_WITNESSES = 1000


class BlackBox:
    """The `Grid` of a function of indices. The part of a point has zeros on all other nodes.

    Values are stored under a hash of 106 bits, so that one takes 24 bytes for any number of sites.
    Even among 1e9 points, two share a hash with a probability below 1e-13.

    Attributes
    ----------
    evaluations : int
        The points that the function has been given.
    witnesses : ndarray
        Those of them with the largest values, as points of the tree with site leaves.
    """

    def __init__(self, function: Callable[[np.ndarray], Any], tree: Tree) -> None:
        self.layout, self.evaluations = SiteLeaves(tree, tree.sizes), 0
        self._function, self._index = function, np.min_scalar_type(-max(tree.sizes))
        self._multipliers = np.random.default_rng(0).integers(
            2**64, size=(len(tree), 2), dtype="u8"
        )
        self.witnesses, self._heights = np.zeros((0, len(self.layout.tree)), int), np.zeros(0)
        # Pairs of sorted hashes and their values. Each is at most half as long as the one before.
        self._known: list[tuple[np.ndarray, np.ndarray]] = []

    def extend(self, edge: Edge, at: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Join indices on the tail of an edge and parts on its other edges, row by row."""
        parts = np.zeros((len(at), len(self.layout.original)), self._index)
        parts[:, self.layout.owners[edge[0]]] = at
        return sum(behind, parts)

    def fibres(self, node: int, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values for each index of a site and all combinations of parts around it."""
        shape = (self.layout.tree.sizes[node], *map(len, parts))
        flat, values = np.arange(math.prod(shape)), []
        for batch in batches(len(flat), len(self.layout.original)):
            at, *picks = np.unravel_index(flat[batch], shape)
            behind = [part[pick] for part, pick in zip(parts, picks)]
            values.append(self.at(self.extend((node, -1), at, behind)))
        return np.concatenate(values).reshape(shape)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points of the tree with site leaves."""
        return self.at(points[:, self.layout.carriers])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points of the original tree."""
        # NumPy sorts complex numbers by both parts, each of which holds 53 bits.
        words = points.astype(np.uint64) @ self._multipliers >> np.uint64(11)
        hashes = words.astype(float).view(complex)[:, 0]
        hashes, first, slots = np.unique(hashes, return_index=True, return_inverse=True)
        found, is_new = [], np.ones(len(hashes), bool)
        for known, stored in self._known:
            places = np.searchsorted(known, hashes).clip(max=len(known) - 1)
            hits = known[places] == hashes
            found.append((hits, stored[places[hits]]))
            is_new &= ~hits
        if is_new.any():
            found.append((is_new, self._evaluate(points[first[is_new]])))
            self._store(hashes[is_new], found[-1][1])
            self._note(points[first[is_new]], np.abs(found[-1][1]))
        values = np.empty(len(hashes), np.result_type(*(batch for _, batch in found)))
        for where, batch in found:
            values[where] = batch
        return values[slots]

    def _note(self, points: np.ndarray, heights: np.ndarray) -> None:
        is_high = heights > (self._heights[-1] if len(self._heights) == _WITNESSES else 0.0)
        if is_high.any():
            heights = np.append(self._heights, heights[is_high])
            highest = np.argsort(-heights, kind="stable")[:_WITNESSES]
            points = np.vstack([self.witnesses, self.layout.points(points[is_high])])
            self.witnesses, self._heights = points[highest], heights[highest]

    def _store(self, hashes: np.ndarray, values: np.ndarray) -> None:
        while self._known and len(self._known[-1][0]) < 2 * len(hashes):
            hashes, values = map(np.concatenate, zip(self._known.pop(), (hashes, values)))
            order = np.argsort(hashes, kind="stable")
            hashes, values = hashes[order], values[order]
        self._known.append((hashes, values))

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        indices = points[:, self.layout.original.sites]
        result = self._function(np.array(indices, np.int64, order="C"))
        self.evaluations += len(indices)
        if np.ma.is_masked(result):
            result = np.ma.filled(result * 1.0, np.nan)
        values = np.asarray(result)
        if values.shape not in ((len(indices),), (len(indices), 1)):
            raise ValueError(
                f"f returned {'None' if result is None else f'the shape {values.shape}'} for "
                f"indices of shape {indices.shape}; it must return one value for each row"
            )
        if values.dtype.kind not in "biufc":  # NumPy turns numbers beside a string into strings
            values = np.array(result, object)
        if (faults := _faults(values.ravel())).any():
            place = faults.argmax()
            value, point = values.flat[place], tuple(indices[place].tolist())
            if not isinstance(value, numbers.Number):
                raise TypeError(f"f is {value!r} at the point {point}; it must return numbers")
            raise ValueError(
                f"f is {value} at the point {point}; "
                "it must be finite on the whole grid, not NaN or infinity"
            )
        return as_array(values, "the result of f").reshape(-1)


def _faults(values: np.ndarray) -> np.ndarray:
    """Tell which values are no finite numbers."""
    if values.dtype != object:
        return ~np.isfinite(values)
    return np.array([not _is_finite(value) for value in values])


def _is_finite(value: Any) -> bool:
    try:
        return isinstance(value, numbers.Number) and cmath.isfinite(value)  # type: ignore[arg-type]
    except OverflowError:  # an integer beyond the range of floats
        return False
