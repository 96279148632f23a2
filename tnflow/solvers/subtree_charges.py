"""The charges (quantum numbers) that the subtrees of a state can have."""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.blocking import Sites, standard_labels
from tnflow.tensors.symmetry.charges import site_legs


class SubtreeCharges:
    """Labels the rows of dense cores by charge. Without charges all rows lie in one sector.

    Attributes
    ----------
    middle : ndarray
        The charge of each subtree in the product state `around`. These are sure to lead to the
        total charge.
    """

    def __init__(self, like: TreeData, around: Canonical) -> None:
        self.has_charges, self._tree, self._sites = like.charges is not None, like.tree, None
        self.middle = np.zeros((len(like.tree), 0), int)
        if like.charges is not None:
            self._sites = Sites(like.tree, site_legs(like.charges, like.tree), 1)
            below = standard_labels(like.tree, around.cores)[1:]
            self.middle = np.array([like.total, *(core.legs[1].dual.charges[0] for core in below)])

    def of_rows(self, node: int, below: Sequence[np.ndarray]) -> np.ndarray:
        """Return the charge of each row of a node, given those of its children."""
        if self._sites is None:
            return np.zeros((self._tree.sizes[node] * math.prod(map(len, below)), 0), int)
        return self._sites.of_rows(node, below)

    def distances(self, node: int, charges: np.ndarray) -> np.ndarray:
        """Return how far each of these charges of a subtree is from the middle."""
        return np.linalg.norm(charges - self.middle[node], axis=1)

    def nearest(self, node: int, charges: np.ndarray, count: int) -> list[np.ndarray]:
        """Return the rows of each of the `count` sectors that are nearest to the middle."""
        if self._sites is None:
            return [np.arange(len(charges))]
        kinds, places = np.unique(charges, axis=0, return_inverse=True)
        order = np.argsort(self.distances(node, kinds), kind="stable")[:count]
        return [np.flatnonzero(places.ravel() == kind) for kind in order]

    def sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Add charges, row by row."""
        periods = np.array(self._sites.modulo if self._sites else (), int)
        return np.where(periods, (first + second) % np.maximum(periods, 1), first + second)

    def state(self, cores: list[np.ndarray]) -> Canonical:
        """Return the state of these cores, in blocks if there are charges."""
        blocks = self._sites.blocked(cores) if self._sites else None
        return Canonical(blocks or cores, 0)
