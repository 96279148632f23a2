"""One sweep of cross interpolation, from the leaves to a root, which is any leaf.

At each node the function is sampled as a matrix. Its *fibres* run over the site and the pivots of
the children, and there is one for each of some parts of points on the side of the root. The
leading singular vectors of the fibres are the basis of the node, and give its pivots.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tnflow.arrays.cores import move_axis, multiply
from tnflow.arrays.factor import svd
from tnflow.arrays.scaling import norm, split_exponent
from tnflow.arrays.truncation import tail_norms
from tnflow.interpolation.pivots import Grid, Pivots, choose, parts_of, pivots_of, spare_parts
from tnflow.runtime.checks import require_memory
from tnflow.tensors.canonical.gauge import Canonical, orthogonalise
from tnflow.tensors.measure.entries import split_row_exponents
from tnflow.tensors.tree import Edge

# The columns in a panel of LAPACK's recursive QR, which is the fast one for tall matrices.
_PANEL = 16
# A sample is held so many times while it is weighted and factorised.
_COPIES = 4
# Short fibres cost next to nothing, so a node takes at least so many values, or so many fibres.
_FEW_VALUES, _FEW_FIBRES = 256, 48
_TINY = float(np.finfo(float).tiny)


class Effort(NamedTuple):
    """How much sampling to spend; a cheap function is best done with few, generous sweeps.

    Attributes
    ----------
    probes : int
        The least number of points at which the error is measured.
    confirm : bool
        Whether jumps are sought, and two sweeps in a row must agree.
    surplus : float
        A bond of rank r is trusted when ``surplus * (r + 16)`` further fibres add nothing to it.
    growth : float
        One sweep adds at most ``growth * (r + 8)`` fibres to those of the pivots.
    """

    probes: int
    confirm: bool
    surplus: float
    growth: float

    def redundant(self, rank: int) -> int:
        """Return how many fibres must add nothing."""
        return math.ceil(self.surplus * (rank + 16))

    def most_added(self, rank: int) -> int:
        """Return how many fibres a sweep may add."""
        return math.ceil(self.growth * (rank + 8))


class Leads(NamedTuple):
    """Where a sweep looks.

    Attributes
    ----------
    bases : dict
        The isometries of a tensor that resembles the function. Their pivots give the first fibres.
    candidates, probes : ndarray
        Points for more fibres: candidate pivots, which must be taken in, and random ones.
    """

    bases: Mapping[Edge, np.ndarray]
    candidates: np.ndarray
    probes: np.ndarray


class _Fibres:
    """The fibres on an edge as rows, weighted such that they have about the norm of the function.

    Attributes
    ----------
    values, coordinates : ndarray
        At the pivots `below`, and in their orthonormal bases.
    useful : int
        How many of them are distinct, and large enough to matter.
    """

    def __init__(self, grid: Grid, edge: Edge, above: Pivots, below: Sequence[Pivots]) -> None:
        self._grid, self._edge, self._below = grid, edge, below
        values, self._exponent = split_exponent(self._sample(above.parts))
        values = above.to_basis @ values
        coordinates = self._in_bases(values)
        length = norm(coordinates)
        unit = length if length > _TINY else 1.0
        self.values, self.coordinates, self.useful = values / unit, coordinates / unit, len(values)
        # A new fibre stands for as much of the grid as the pivot that stands for the most.
        heaviest = above.weights.max()
        self._log_weight = math.log2(heaviest) - math.log2(length) if length > _TINY else math.inf

    def grow(
        self, waiting: np.ndarray, required: int, accuracy: float, rank: int | None, effort: Effort
    ) -> tuple[np.ndarray, bool]:
        """Add fibres while that raises their rank. Return `principal`, and if they ran out."""
        start, taken = len(self.values), 0
        few = min(_FEW_VALUES // self.values.shape[1], _FEW_FIBRES)
        waiting = waiting[: required + max(few, effort.most_added(start))]
        count = required + max(few, effort.redundant(start) + effort.most_added(start) // 8)
        while taken < len(waiting):
            self.add(waiting[taken : taken + count], 0 if taken else required, accuracy)
            mixing = self.principal(accuracy)[:rank]
            is_full = len(mixing) in (self.values.shape[1], rank)
            if is_full or self.useful - len(mixing) >= effort.redundant(len(mixing)):
                return mixing, False
            taken, count = taken + count, len(self.values) // 2
        return mixing, len(mixing) > start + len(waiting) // 2

    def add(self, parts: np.ndarray, required: int, accuracy: float) -> None:
        """Sample more fibres. The first `required` get the full weight, however small they are."""
        values, exponents = split_row_exponents(self._sample(parts))
        coordinates = self._in_bases(values)
        lengths = np.linalg.norm(coordinates, axis=1)
        is_zero = lengths == 0
        lengths[is_zero] = 1.0
        log_sizes = np.log2(lengths) + exponents - self._exponent
        weights = np.exp2(np.minimum(log_sizes + self._log_weight, 0.0))
        weights[:required] = 1.0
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
        tree, node = self._grid.layout.tree, self._edge[0]
        axis, around = tree.axis(*self._edge), [pivots.parts for pivots in self._below]
        around.insert(axis - 1, parts)
        shape = (tree.sizes[node], *map(len, around))
        require_memory((*shape, _COPIES), float, "the sample of the function around one node")
        return move_axis(self._grid.fibres(node, around), axis, 0).reshape(len(parts), -1)

    def _in_bases(self, values: np.ndarray) -> np.ndarray:
        array = values.reshape(len(values), -1, *(len(pivots.parts) for pivots in self._below))
        for axis, pivots in enumerate(self._below, 2):
            array = multiply(pivots.to_basis, array, axis)
        return array.reshape(values.shape)


def skeleton(
    grid: Grid,
    root: int,
    leads: Leads,
    accuracy: float,
    rank: int | None,
    effort: Effort,
    random: np.random.Generator,
) -> tuple[Canonical, bool]:
    """Return an interpolant, and whether some bond would have grown further.

    `accuracy` is the relative error allowed on each bond, and `rank` limits all bonds but those of
    site leaves.
    """
    tree, required = grid.layout.tree, len(leads.candidates)
    most = effort.most_added(max(b.shape[tree.axis(*edge)] for edge, b in leads.bases.items()))
    most, old = max(most, _FEW_FIBRES), pivots_of(grid, leads.bases)
    pool = parts_of(grid, np.vstack([leads.candidates, leads.probes[:most]]))
    cores, new, exponent, is_cramped = {}, dict[int, Pivots](), 0, False
    for edge in ((tail, head) for tail, head, outwards in tree.tour(root) if not outwards):
        (node, parent), back = edge, edge[::-1]
        below = [new.pop(other) for other in tree.behind(node, parent)]
        waiting = _in_turns(spare_parts(grid, back, old, most // 2, random), pool[back], required)
        fibres = _Fibres(grid, edge, old[back], below)
        limit = None if node in grid.layout.leaves else rank
        mixing, ran_out = fibres.grow(waiting, required, accuracy, limit, effort)
        if len(mixing):
            basis, vectors = mixing @ fibres.coordinates, mixing @ fibres.values
        else:  # the function is zero here, so any direction will do
            basis = vectors = np.eye(1, fibres.values.shape[1])
        new[node], more = choose(grid, edge, vectors, below)
        exponent, is_cramped = exponent + more, is_cramped or ran_out
        shape = (len(basis), tree.sizes[node], *(len(pivots.parts) for pivots in below))
        cores[node] = move_axis(basis.reshape(shape), 0, tree.axis(*edge))
    (last,) = new.values()
    values, more = split_exponent(grid.fibres(root, [last.parts]))
    cores[root] = values @ last.to_basis.T
    state = orthogonalise(tree, [cores[node] for node in range(len(tree))])
    return Canonical(state.cores, state.exponent + exponent + more), is_cramped


def _in_turns(spare: np.ndarray, pool: np.ndarray, required: int) -> np.ndarray:
    """Return the `required` parts, and then those near the pivots and those of probes in turns."""
    turns = np.append(np.arange(len(spare)), np.arange(len(pool)) - required)
    return np.vstack([spare, pool])[np.argsort(turns, kind="stable")]
