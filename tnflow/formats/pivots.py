"""The points through which a tree tensor is interpolated.

The *pivots* of a directed edge are parts of points, behind that edge, at which the vectors of its
basis are as independent as can be. They are nested: each extends one pivot of every other edge
into the same node by an index of its site.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from tnflow.formats.leaves import SiteLeaves
from tnflow.formats.tree import Edge
from tnflow.linalg.cores import move_axis, multiply
from tnflow.linalg.scaling import split_exponent

# Pivots are exchanged while that multiplies their volume by more than this.
_GAIN = 1.2


class Grid(Protocol):
    """The function to interpolate, on the tree of `layout`.

    It keeps the *parts* of points behind an edge as the rows of an array, in any form it likes.
    """

    layout: SiteLeaves

    def extend(self, edge: Edge, at: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Join indices on the tail of an edge and parts on its other edges, row by row."""

    def fibres(self, node: int, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values for each index of a site and all combinations of parts around it."""

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the values at whole points."""


class Pivots(NamedTuple):
    """The pivots of an edge, and the matrix that takes values there to coordinates in its basis.

    That matrix has an arbitrary scale. `spare` are other nested parts, in a random order.
    """

    parts: np.ndarray
    to_basis: np.ndarray
    spare: np.ndarray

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


def choose(vectors: np.ndarray, behind: Sequence[Pivots]) -> tuple[np.ndarray, np.ndarray]:
    """Return `maxvol` among all combinations of a site and the pivots `behind`.

    Each counts by the part of the grid that it stands for. Otherwise pivots drift, node by node,
    to remote corners, where the basis vectors are large but their errors are larger still.
    """
    weights = np.ones(1)
    for pivots in behind:
        weights = np.outer(weights, pivots.weights / pivots.weights.max()).reshape(-1)
    weights = np.tile(weights, vectors.shape[1] // len(weights))
    chosen, inverse = maxvol(vectors * weights)
    return chosen, weights[chosen, None] * inverse


def _inverse(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # basis vectors whose entries differ by more than 1 / epsilon
        return np.linalg.pinv(matrix)


def nested(grid: Grid, edge: Edge, behind: Sequence[np.ndarray], chosen: np.ndarray) -> np.ndarray:
    """Return the parts that are `chosen` among all combinations of a site and the parts behind."""
    at, *picks = np.unravel_index(chosen, (grid.layout.tree.sizes[edge[0]], *map(len, behind)))
    return grid.extend(edge, at, [parts[pick] for parts, pick in zip(behind, picks)])


def pivots_of(
    grid: Grid, bases: Mapping[Edge, np.ndarray], spare: int, random: np.random.Generator
) -> dict[Edge, Pivots]:
    """Return pivots for the isometries `bases`, with `spare` parts on edges away from the root."""
    tree, found, at_pivots = grid.layout.tree, dict[Edge, Pivots](), dict[Edge, np.ndarray]()
    for edge in tree.directed_edges():
        node, towards = edge
        inwards = [(other, node) for other in tree.neighbours[node] if other != towards]
        basis = move_axis(bases[edge], tree.axis(*edge), 0)
        for axis, other in enumerate(inwards, 2):
            basis = multiply(at_pivots[other], basis, axis)
        vectors = split_exponent(basis.reshape(len(basis), -1))[0]
        chosen, inverse = choose(vectors, [found[other] for other in inwards])
        at_pivots[edge] = vectors[:, chosen].T
        if towards > node:
            chosen = np.append(chosen, _others(vectors, chosen, spare, random))
        parts = nested(grid, edge, [found[other].parts for other in inwards], chosen)
        found[edge] = Pivots(parts[: len(vectors)], inverse.T, parts[len(vectors) :])
    return found


def _others(
    vectors: np.ndarray, chosen: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw columns that are not `chosen`: half of the odds go by their size, and half are equal."""
    odds = (np.abs(vectors) ** 2).sum(axis=0)
    waits = random.exponential(size=len(odds)) / (odds + (odds.mean() or 1.0))
    waits[chosen] = np.inf
    return np.argsort(waits)[: min(count, len(odds) - len(chosen))]


def parts_of(grid: Grid, points: np.ndarray) -> dict[Edge, np.ndarray]:
    """Return the parts of whole points behind each directed edge."""
    tree, parts = grid.layout.tree, dict[Edge, np.ndarray]()
    for node, towards in tree.directed_edges():
        behind = [parts[other, node] for other in tree.neighbours[node] if other != towards]
        parts[node, towards] = grid.extend((node, towards), points[:, node], behind)
    return parts
