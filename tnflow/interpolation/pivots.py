"""The points through which a tree tensor is interpolated.

The *pivots* of a directed edge are parts of points, behind that edge, at which the vectors of its
basis are as independent as can be. They are nested: each extends one pivot of every other edge
into the same node by an index of its site.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from tnflow.arrays.cores import move_axis, multiply
from tnflow.arrays.scaling import shift, split_exponent
from tnflow.interpolation.leaves import SiteLeaves
from tnflow.tensors.measure.entries import behind_of
from tnflow.tensors.tree import Edge

# Pivots are exchanged while that multiplies their volume by more than this.
_GAIN = 1.2


class Grid(Protocol):
    """The function to interpolate, on the tree of `layout`.

    It keeps the *parts* of points behind an edge as the rows of an array, in any form it likes.
    Its `witnesses` are points with large values, which every interpolant must reproduce.
    """

    layout: SiteLeaves
    witnesses: np.ndarray

    def extend(self, edge: Edge, at: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Join indices on the tail of an edge and parts on its other edges, row by row."""

    def fibres(self, node: int, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values for each index of a site and all combinations of parts around it."""

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the values at whole points."""


class Pivots(NamedTuple):
    """The pivots of an edge. Here all nested parts are *candidates*; a basis has any scale.

    Attributes
    ----------
    parts : ndarray
        The pivots, in the form of the `Grid`.
    at_pivots, to_basis : ndarray
        The basis vectors at the pivots, and its inverse, which takes values to coordinates.
    odds : ndarray
        For each candidate, the squared length of the basis there; NaN for the pivots.
    """

    parts: np.ndarray
    at_pivots: np.ndarray
    to_basis: np.ndarray
    odds: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The norm of the function that is 1 on each pivot and 0 on the others."""
        return np.linalg.norm(self.to_basis, axis=0)


def maxvol(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of a wide matrix that have a large volume, and the inverse of those.

    The start is that of Gaussian elimination (DEIM), and exchanges improve it.
    """
    rank, count = vectors.shape
    (factorise,) = scipy.linalg.get_lapack_funcs(["getrf"], [vectors])
    order = np.arange(count)
    for row, other in enumerate(factorise(vectors.T)[1].tolist()):
        order[row], order[other] = order[other], order[row]
    chosen = order[:rank]
    cardinal = _inverse(vectors[:, chosen]) @ vectors
    for _ in range(rank):
        row, column = divmod(int(np.abs(cardinal).argmax()), count)
        if abs(cardinal[row, column]) <= _GAIN:
            break
        new = cardinal[row] / cardinal[row, column]
        cardinal -= cardinal[:, column, None] * new
        cardinal[row], chosen[row] = new, column
    return chosen, _inverse(vectors[:, chosen])


def _inverse(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # basis vectors whose entries differ by more than 1 / epsilon
        return np.linalg.pinv(matrix)


def choose(
    grid: Grid, edge: Edge, vectors: np.ndarray, behind: Sequence[Pivots]
) -> tuple[Pivots, int]:
    """Return pivots for basis vectors given at all candidates, and the exponent of `to_basis`.

    A candidate counts by the part of the grid that it stands for. Otherwise pivots drift, node by
    node, to remote corners, where the basis vectors are large but their errors are larger still.
    """
    weights = np.ones(grid.layout.tree.sizes[edge[0]])
    for pivots in behind:
        weights = np.outer(weights, pivots.weights / pivots.weights.max()).reshape(-1)
    weighted = vectors * weights
    chosen, inverse = maxvol(weighted)
    to_basis, exponent = split_exponent(inverse.T * weights[chosen])
    odds = (np.abs(weighted) ** 2).sum(axis=0)
    odds[chosen] = np.nan
    parts = _nested(grid, edge, behind, chosen)
    return Pivots(parts, shift(vectors[:, chosen].T, exponent), to_basis, odds), exponent


def _nested(grid: Grid, edge: Edge, behind: Sequence[Pivots], chosen: np.ndarray) -> np.ndarray:
    """Return the parts of the candidates with these numbers."""
    shape = (grid.layout.tree.sizes[edge[0]], *(len(pivots.parts) for pivots in behind))
    at, *picks = np.unravel_index(chosen, shape)
    return grid.extend(edge, at, [pivots.parts[pick] for pivots, pick in zip(behind, picks)])


def pivots_of(grid: Grid, bases: Mapping[Edge, np.ndarray]) -> dict[Edge, Pivots]:
    """Return pivots for the isometry at the tail of each directed edge."""
    tree, found = grid.layout.tree, dict[Edge, Pivots]()
    for edge in tree.directed_edges():
        basis, behind = move_axis(bases[edge], tree.axis(*edge), 0), behind_of(tree, edge, found)
        for axis, pivots in enumerate(behind, 2):
            basis = multiply(pivots.at_pivots, basis, axis)
        found[edge] = choose(grid, edge, basis.reshape(len(basis), -1), behind)[0]
    return found


def spare_parts(
    grid: Grid, edge: Edge, pivots: Mapping[Edge, Pivots], count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw candidates that are no pivots: half of the odds go by their size, and half are equal."""
    free = np.flatnonzero(~np.isnan(pivots[edge].odds))
    if not len(free):
        return pivots[edge].parts[:0]
    odds = pivots[edge].odds[free]
    waits = -random.gumbel(size=len(free)) - np.log(odds + (odds.mean() or 1.0))
    behind = behind_of(grid.layout.tree, edge, pivots)
    return _nested(grid, edge, behind, free[np.argsort(waits)[:count]])


def parts_of(grid: Grid, points: np.ndarray) -> dict[Edge, np.ndarray]:
    """Return the parts of whole points behind each directed edge."""
    tree, parts = grid.layout.tree, dict[Edge, np.ndarray]()
    for edge in tree.directed_edges():
        parts[edge] = grid.extend(edge, points[:, edge[0]], behind_of(tree, edge, parts))
    return parts
