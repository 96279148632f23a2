"""Right-hand sides seen from the centre of a frame: the environments of ``<Y|Z>``."""

import collections
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Protocol

import numpy as np

from tnflow.arrays.cores import Core, join_axes, move_axis, split_site
from tnflow.arrays.legs import Charge, Leg, add, fusion, sum_of
from tnflow.arrays.products import outer_rows
from tnflow.arrays.scaling import norm, shift
from tnflow.network.planner import contract
from tnflow.sweep.environments import Bases, Environments, Opposite
from tnflow.tensors.canonical.frame import Frame, Region
from tnflow.tensors.tree import Edge, Tree

# An array and its index labels. The labels of the sites are (node, leg); all others are integers.
Piece = tuple[Core, Sequence[Hashable]]

# Nothing can be divided by a smaller norm, or by its rounding errors.
_UNDERFLOW = 1e-280


def summed(parts: Iterator[Core]) -> Core:
    """Return the sum of projected terms; zero if it underflows, as in the far tail of a pulse."""
    total = sum(parts, start=next(parts))
    return 0.0 * total if norm(total) < _UNDERFLOW else total


def subtree_charges(tree: Tree, arrays: Sequence[Sequence[Core]]) -> list[Charge]:
    """Return for each node the total charge of its `arrays` and of those below it."""
    modulo, totals = arrays[0][0].modulo, dict[int, Charge]()
    for node in reversed(range(len(tree))):
        parts = *(array.total for array in arrays[node]), *(totals[k] for k in tree.children[node])
        totals[node] = sum_of(modulo, parts)
    return [totals[node] for node in range(len(tree))]


def charges_across(totals: Sequence[Charge], edge: Edge, legs: Sequence[Leg]) -> dict[Charge, int]:
    """Return the charges that the sites behind `edge` can have, with the rank in each.

    `totals` are the `subtree_charges`, and `legs` those that cross the edge, as its tail has them.
    """
    (tail, head), modulo = edge, legs[0].modulo
    total = totals[tail] if tail > head else add(modulo, totals[0], totals[head], -1)
    return {add(modulo, total, charge, -1): size for charge, size in fusion(legs).items()}


class Summand(Opposite, Protocol):
    """One summand of a right-hand side."""

    def project(self, region: Region, blocks: Sequence[Core]) -> Core:
        """Return the term projected onto `region`, from the blocks on its legs."""


class RightHandSide:
    """A linear combination of terms, each contracted through its own environments."""

    def __init__(
        self,
        tree: Tree,
        terms: Sequence[tuple[complex, Summand]],
        counts: collections.Counter[str] | None = None,
    ) -> None:
        self.terms = terms
        self.environments = [Environments(tree, counts) for _ in terms]

    def project(self, region: Region, bases: Bases) -> Core:
        """Return the tensor projected onto `region`, with the shape of a centre there."""
        parts = (
            weight * term.project(region, [blocks.block(leg, bases, term) for leg in region.legs])
            for (weight, term), blocks in zip(self.terms, self.environments)
        )
        return summed(parts)

    def at_centre(self, frame: Frame) -> Core:
        """Return the tensor projected onto the centre of `frame`, on the scale of that centre."""
        return shift(self.project(frame.region, frame.isometry), -frame.exponent)


class NetworkSummand:
    """Any network whose pieces are shared out among the nodes of the tree.

    A block has the bond of the basis as its first axis, and then each index that crosses its edge.
    That is one bond for a state, three for ``Y A Y``, and sites for a dense array.
    """

    def __init__(self, tree: Tree, legs: int, pieces: Sequence[Sequence[Piece]]) -> None:
        self._tree, self._pieces = tree, pieces
        self._sites = [
            [(node, leg) for leg in range(legs) if name in tree.dims]
            for node, name in enumerate(tree.names)
        ]
        below = [
            collections.Counter(
                dict.fromkeys([*sites, *(i for _, labels in on_node for i in labels)], 1)
            )
            for sites, on_node in zip(self._sites, pieces)
        ]
        total = collections.Counter(label for labels in below for label in labels)
        self._crossing: dict[int, list[Hashable]] = {}
        for node in range(len(tree) - 1, 0, -1):
            crossing = {
                label: count for label, count in below[node].items() if count < total[label]
            }
            below[tree.parents[node]].update(crossing)
            self._crossing[node] = list(crossing)

    def extend(self, edge: Edge, basis: Core, behind: Sequence[Core]) -> Core:
        """Return the block on `edge` from the blocks on the other edges into its tail."""
        (tail, head), tree = edge, self._tree
        neighbours, sites = tree.neighbours[tail], self._sites[tail]
        bra = split_site(basis.conj(), [tree.sizes[tail]] * len(sites))
        pieces = [(bra, [*sites, *(("bra", other) for other in neighbours)]), *self._pieces[tail]]
        legs = [(other, tail) for other in neighbours if other != head]
        return self._contract(pieces, legs, behind, [("bra", head), *self._crossing[max(edge)]])

    def project(self, region: Region, blocks: Sequence[Core]) -> Core:
        """Return the term projected onto `region`, from the blocks on its legs."""
        pieces = [piece for node in region.nodes for piece in self._pieces[node]]
        runs = [[("bra", a[0])] if isinstance(a, tuple) else self._sites[a] for a in region.axes]
        local = self._contract(
            pieces, region.legs, blocks, [label for run in runs for label in run]
        )
        sites = [place for place, axis in enumerate(region.axes) if not isinstance(axis, tuple)]
        return join_axes(local, [*map(len, runs)], sites)

    def charges_behind(self, edge: Edge) -> dict[Charge, int]:
        """Return the charges that the sites behind `edge` can have, with the rank in each."""
        legs, totals = self._charged_bonds
        return charges_across(totals, edge, [legs[edge[0], i] for i in self._crossing[max(edge)]])

    @functools.cached_property
    def _charged_bonds(self) -> tuple[dict[tuple[int, Hashable], Leg], list[Charge]]:
        """The leg of each index at each node, and the total charge of each subtree."""
        legs = {
            (node, label): leg
            for node, pieces in enumerate(self._pieces)
            for array, labels in pieces
            for label, leg in zip(labels, array.legs)
        }
        arrays = [[array for array, _ in pieces] for pieces in self._pieces]
        return legs, subtree_charges(self._tree, arrays)

    def _contract(
        self,
        pieces: list[Piece],
        legs: Sequence[Edge],
        blocks: Sequence[Core],
        output: list[Hashable],
    ) -> Core:
        labelled = [
            (block, [("bra", leg[0]), *self._crossing[max(leg)]])
            for leg, block in zip(legs, blocks)
        ]
        arrays, labels = zip(*pieces, *labelled)
        return contract(arrays, labels, output)


class SparseSummand:
    """A list of entries. A block has the axes (entry, bond of the basis).

    `positions` gives, for each node, the fused site index of each entry.
    """

    def __init__(
        self, tree: Tree, legs: int, positions: Sequence[np.ndarray], values: np.ndarray
    ) -> None:
        self._tree, self._positions, self._values = tree, positions, values
        self._sizes = [size**legs for size in tree.sizes]
        self._groups = [_groups(indices) for indices in positions]

    def extend(self, edge: Edge, basis: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Return the block on `edge` from the blocks on the other edges into its tail."""
        bra = move_axis(basis, self._tree.axis(*edge), basis.ndim - 1).conj()
        rank = bra.shape[-1]
        block = np.empty((len(self._values), rank), np.result_type(bra, *behind))
        for index, entries in self._groups[edge[0]]:
            rows = _row_products(np.ones(len(entries)), behind, entries)
            block[entries] = rows @ bra[index].reshape(-1, rank)
        return block

    def project(self, region: Region, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """Return the term projected onto `region`, from the blocks on its legs."""
        sizes, ranks = [self._sizes[node] for node in region.nodes], [b.shape[1] for b in blocks]
        if len(sizes) == 1:
            groups = self._groups[region.nodes[0]]
        else:
            fused = np.zeros(len(self._values), int)
            for node, size in zip(region.nodes, sizes):
                fused = fused * size + self._positions[node]
            groups = _groups(fused)
        local = np.zeros((math.prod(sizes), *ranks), np.result_type(self._values, *blocks))
        for index, entries in groups:
            rows = _row_products(self._values[entries], blocks[:-1], entries)
            total = rows.T @ blocks[-1][entries] if blocks else rows.sum()
            local[index] = total.reshape(ranks)
        sites_first = [*region.nodes, *region.legs]
        return local.reshape(*sizes, *ranks).transpose([*map(sites_first.index, region.axes)])


def _groups(indices: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each value of `indices` with the entries that have it."""
    order = np.argsort(indices, kind="stable")
    values, starts = np.unique(indices[order], return_index=True)
    return list(zip(values.tolist(), np.split(order, starts[1:])))


def _row_products(
    weights: np.ndarray, blocks: Sequence[np.ndarray], entries: np.ndarray
) -> np.ndarray:
    """Return for each of `entries` its weight times the outer product of its rows in `blocks`."""
    return outer_rows([weights[:, None], *(block[entries] for block in blocks)])
