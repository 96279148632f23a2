"""One pass of cross interpolation, from the leaves to the root.

At each node the function is sampled as a matrix. Its *fibres* run over the site and the pivots of
the children, and there is one for each of some parts of points on the side of the root. The
leading singular vectors of the fibres are the basis of the node, and give its pivots.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tnflow.formats.entries import split_row_exponents
from tnflow.formats.gauge import Canonical, orthogonalise
from tnflow.formats.pivots import Grid, Pivots, choose, nested, parts_of, pivots_of
from tnflow.formats.tree import Edge
from tnflow.linalg.checks import require_memory
from tnflow.linalg.cores import move_axis, multiply
from tnflow.linalg.factor import svd, tail_norms
from tnflow.linalg.scaling import norm, split_exponent

# The columns in a panel of LAPACK's recursive QR, which is the fast one for tall matrices.
_PANEL = 16
_TINY = float(np.finfo(float).tiny)


class Effort(NamedTuple):
    """How much sampling to spend; a cheap function is best done with few, generous passes.

    Attributes
    ----------
    probes : int
        The least number of points at which the error is measured.
    passes : int
        The least number of passes.
    surplus : float
        A bond of rank r is trusted when ``surplus * (r + 16)`` further fibres add nothing to it.
    growth : float
        One pass adds at most ``growth * (r + 8)`` fibres to those of the pivots.
    """

    probes: int
    passes: int
    surplus: float
    growth: float

    def redundant(self, rank: int) -> int:
        """Return how many fibres must add nothing."""
        return math.ceil(self.surplus * (rank + 16))

    def most_added(self, rank: int) -> int:
        """Return how many fibres a pass may add."""
        return math.ceil(self.growth * (rank + 8))


class _Fibres:
    """The fibres of a node as rows, weighted such that they have about the norm of the function.

    Attributes
    ----------
    values, coordinates : ndarray
        At the pivots of the children, and in their orthonormal bases.
    useful : int
        How many of them are distinct, and large enough to matter.
    """

    def __init__(self, grid: Grid, node: int, above: Pivots, below: Sequence[Pivots]) -> None:
        self._grid, self._node, self._below = grid, node, below
        values, self._exponent = split_exponent(self._sample(above.parts))
        values = above.to_basis @ values
        coordinates = self._in_bases(values)
        length = norm(coordinates)
        unit = length if length > _TINY else 1.0
        self.values, self.coordinates, self.useful = values / unit, coordinates / unit, len(values)
        # A new fibre stands for as much of the grid as the pivot that stands for the most.
        heaviest = above.weights.max()
        self._log_weight = math.log2(heaviest) - math.log2(length) if length > _TINY else math.inf

    def add(self, parts: np.ndarray, suspects: int, accuracy: float) -> None:
        """Sample more fibres. The first `suspects` get the full weight, however small they are."""
        values, exponents = split_row_exponents(self._sample(parts))
        coordinates = self._in_bases(values)
        lengths = np.linalg.norm(coordinates, axis=1)
        is_zero = lengths == 0
        lengths[is_zero] = 1.0
        log_sizes = np.log2(lengths) + exponents - self._exponent
        weights = np.exp2(np.minimum(log_sizes + self._log_weight, 0.0))
        weights[:suspects] = 1.0
        self.useful += len(np.unique(log_sizes[(weights > accuracy) & ~is_zero]))
        factors = (weights / lengths)[:, None]
        self.values = np.vstack([self.values, factors * values])
        self.coordinates = np.vstack([self.coordinates, factors * coordinates])

    def principal(self, accuracy: float) -> np.ndarray:
        """Return the combinations of fibres that are an orthonormal basis for all, as rows."""
        tall = self.coordinates.T
        (factorise,) = scipy.linalg.get_lapack_funcs(["geqrt"], [tall])
        packed = factorise(min(_PANEL, *tall.shape), tall)[0]
        _, values, right = svd(np.triu(packed[: tall.shape[1]]))
        rank = np.count_nonzero(tail_norms(values) > accuracy)
        return right[:rank].conj() / values[:rank, None]

    def _sample(self, parts: np.ndarray) -> np.ndarray:
        around = [parts, *(pivots.parts for pivots in self._below)]
        shape = (self._grid.layout.tree.sizes[self._node], *map(len, around))
        require_memory((*shape, 4), float, "the sample of the function around one node")
        return move_axis(self._grid.fibres(self._node, around), 1, 0).reshape(len(parts), -1)

    def _in_bases(self, values: np.ndarray) -> np.ndarray:
        array = values.reshape(len(values), -1, *(len(pivots.parts) for pivots in self._below))
        for axis, pivots in enumerate(self._below, 2):
            array = multiply(pivots.to_basis, array, axis)
        return array.reshape(values.shape)


def skeleton(
    grid: Grid,
    guide: Mapping[Edge, np.ndarray],
    suspects: np.ndarray,
    probes: np.ndarray,
    accuracy: float,
    rank: int | None,
    effort: Effort,
    random: np.random.Generator,
) -> tuple[Canonical, bool]:
    """Return an interpolant, and whether some bond would have grown further.

    Parameters
    ----------
    guide : dict
        The isometries of a tensor that resembles the function. Its pivots give the first fibres.
    suspects, probes : ndarray
        Points for more fibres: some that must be taken in, and random ones.
    accuracy : float
        The relative error allowed on each bond.
    rank : int or None
        The largest bond, but for those of site leaves.
    """
    tree = grid.layout.tree
    most = effort.most_added(max(guide[edge].shape[tree.axis(*edge)] for edge in guide))
    old = pivots_of(grid, guide, most // 2, random)
    pool = parts_of(grid, np.vstack([suspects, probes[:most]]))
    cores, new, exponent, is_cramped = {}, dict[int, Pivots](), 0, False
    for node in range(len(tree) - 1, 0, -1):
        parent, below = tree.parents[node], [new.pop(child) for child in tree.children[node]]
        above, limit = old[parent, node], None if node in grid.layout.leaves else rank
        waiting = _in_turns(above.spare, pool[parent, node], len(suspects))
        waiting = waiting[: len(suspects) + effort.most_added(len(above.parts))]
        fibres, taken = _Fibres(grid, node, above, below), 0
        count = len(suspects) + effort.redundant(len(above.parts)) + len(waiting) // 8
        while True:
            fibres.add(waiting[taken : taken + count], 0 if taken else len(suspects), accuracy)
            mixing, taken = fibres.principal(accuracy), taken + count
            is_full = len(mixing) >= min(fibres.values.shape[1], limit or math.inf)
            if is_full or fibres.useful - len(mixing) >= effort.redundant(len(mixing)):
                break
            if taken >= len(waiting):
                is_cramped |= len(mixing) > len(above.parts) + len(waiting) // 2
                break
            count = len(fibres.values) // 2
        if len(mixing):
            basis, vectors = mixing[:limit] @ fibres.coordinates, mixing[:limit] @ fibres.values
        else:  # the function is zero here, so any direction will do
            basis = vectors = np.eye(1, fibres.values.shape[1])
        chosen, inverse = choose(vectors, below)
        parts = nested(grid, (node, parent), [pivots.parts for pivots in below], chosen)
        to_basis, more = split_exponent(inverse.T)
        new[node], exponent = Pivots(parts, to_basis, parts[:0]), exponent + more
        shape = (len(basis), tree.sizes[node], *(len(pivots.parts) for pivots in below))
        cores[node] = move_axis(basis.reshape(shape), 0, 1)
    (last,) = new.values()
    root, more = split_exponent(grid.fibres(0, [last.parts]))
    state = orthogonalise(tree, [root @ last.to_basis.T, *(cores[k] for k in range(1, len(tree)))])
    return Canonical(state.cores, state.exponent + exponent + more), is_cramped


def _in_turns(spare: np.ndarray, pool: np.ndarray, suspects: int) -> np.ndarray:
    """Return the suspects, and then parts near the pivots and parts of probes in turns."""
    turns = np.append(np.arange(len(spare)), np.arange(len(pool)) - suspects)
    return np.vstack([spare, pool])[np.argsort(turns, kind="stable")]
