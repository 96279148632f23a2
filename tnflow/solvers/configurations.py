"""The basis states with the lowest diagonal elements, by dynamic programming from the leaves.

The bases of the warm-up multiply on a node and must be diagonalised, so they have little room. A
basis state of a subtree is only one number for each channel. Here there is room for all sectors
and levels, and a node takes in its children one at a time. With the warm-up alone, levels of
classical Hamiltonians on trees are skipped, as `test_classical_levels_on_a_tree` shows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import split_exponent
from tnflow.network.planner import contract
from tnflow.solvers.boundaries import Boundaries
from tnflow.solvers.subtree_charges import SubtreeCharges
from tnflow.tensors.arithmetic.inwards import WHOLE, block_on
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.tree import Edge

# Two tables are joined to about so many rows and entries at most. Far sectors have to give way.
_ROWS, _ENTRIES = 2**15, 2**21


class _Table(NamedTuple):
    """Basis states of a node and some of its subtrees.

    Attributes
    ----------
    values : ndarray
        The diagonal of the operator, with an axis for the state and one for each open bond.
    charges : ndarray
        The charge of each state.
    picks : ndarray
        For each state the index on the site, and the row in the table of each child so far.
    """

    values: np.ndarray
    charges: np.ndarray
    picks: np.ndarray

    def take(self, rows: np.ndarray) -> "_Table":
        return _Table(*(field[rows] for field in self))


def lowest_configurations(h: Boundaries, sectors: SubtreeCharges, count: int) -> Canonical:
    """Return the sum of up to `count` basis states of the total charge, in bases that hold each."""
    tree, picks = h.tree, dict[int, np.ndarray]()

    def extend(edge: Edge, children: list[_Table]) -> _Table:
        node = edge[0]
        diagonal, site = np.einsum("ii...->i...", h.cores[node]), np.arange(tree.sizes[node])
        table = _Table(diagonal, sectors.of_rows(node, []), site[:, None])
        around = [h.weights[other, node][::2] for other in tree.neighbours[node]]
        for done, child in enumerate(children):
            if done:  # the children to come are coupled to the site, so each index on it is kept
                groups = np.column_stack([table.charges, table.picks[:, 0]])
                table = table.take(_lowest(table.values, around, groups, count))
            axis = int(node > 0)
            table = _joined(table, child, axis + 1, sectors)
            del around[axis]
        if node:
            above = h.distinct(edge[::-1], with_random=False)[0]
            rows = _lowest(table.values, [above], table.charges, count)
            order = np.argsort(sectors.distances(node, table.charges[rows]), kind="stable")
        else:
            rows = np.flatnonzero(sectors.distances(0, table.charges) == 0)
            order = np.argsort(table.values[rows].real, kind="stable")[:count]
        table = table.take(rows[order])
        picks[node] = table.picks
        return table

    block_on(tree, WHOLE, extend)
    cores, chosen = [], {0: np.arange(len(picks[0]))}
    for node, children in enumerate(tree.children):
        site, *below = picks[node][chosen[node]].T
        for at, child in enumerate(children):
            chosen[child], below[at] = np.unique(below[at], return_inverse=True)
        core = np.zeros((tree.sizes[node], *(len(chosen[other]) for other in (node, *children))))
        core[(site, np.arange(len(site)), *below)] = 1
        cores.append(core if node else core.sum(axis=1))
    return sectors.state(cores)


def _joined(table: _Table, child: _Table, axis: int, sectors: SubtreeCharges) -> _Table:
    """Combine each state of `table` with the first ones of `child`, whose bond is its `axis`."""
    size, entries = len(table.values), table.values.size // table.values.shape[axis]
    room = min(len(child.values), max(2, min(_ROWS // size, _ENTRIES // entries)))
    values = np.tensordot(child.values[:room], table.values, (1, axis))
    theirs, ours = np.divmod(np.arange(room * size), size)
    return _Table(
        split_exponent(values.reshape(-1, *values.shape[2:]))[0],
        sectors.sums(table.charges[ours], child.charges[theirs]),
        np.column_stack([table.picks[ours], theirs]),
    )


def _lowest(
    values: np.ndarray, around: Sequence[np.ndarray], groups: np.ndarray, count: int
) -> np.ndarray:
    """Return the rows that are among the `count` lowest of their group under some boundary."""
    bonds = range(len(around))
    labels = [["row", *bonds], *(["b", bond] for bond in bonds)]
    energies = contract([values, *around], labels, ["b", "row"]).real
    # As one short integer, a group is sorted in linear time.
    kinds = np.zeros(len(groups), int)
    for key in groups.T:
        kinds = np.unique(kinds * (np.ptp(key) + 1) + key - key.min(), return_inverse=True)[1]
    kinds = kinds.astype(np.min_scalar_type(kinds.max()))
    order = np.lexsort([energies, np.broadcast_to(kinds, energies.shape)])
    ordered = kinds[order[0]]
    is_kept = np.ones(len(ordered), bool)
    is_kept[count:] = ordered[count:] != ordered[:-count]
    return np.unique(order[:, is_kept])
