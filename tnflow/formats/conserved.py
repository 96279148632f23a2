"""Find the charges that an operator conserves.

Give each basis state an unknown charge. In a gauge where each channel is 1 on its own pair of
product states and 0 on those of the others, a channel changes the charge by just what its pair
does, whatever the symmetry. Each nonzero entry of a core is then one linear relation between the
unknowns, and the conserved charges are the integer solutions.
"""

import collections
from collections.abc import Iterable, Sequence

import numpy as np

from tnflow.formats.elimination import (
    cleaned_unfolding,
    independent_columns,
    moderate_cores,
    peaks,
    reduced,
)
from tnflow.formats.tree import Tree
from tnflow.linalg import threads
from tnflow.linalg.cores import from_unfolding, multiply
from tnflow.linalg.legs import Modulo
from tnflow.linalg.scaling import split_exponent

# An integer combination of unknowns, each of which is (node, basis state).
Combination = dict[tuple[int, int], int]


@threads.managed()
def conserved_charges(tree: Tree, cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], Modulo]:
    """Return the charges on each node, as (basis state, quantity), and the period of each quantity.

    `cores` have the axes (out, in, *bonds).
    """
    relations = _Relations()
    fused = _minimal(tree, [core.reshape(-1, *core.shape[2:]) for core in cores])
    transfers: dict[int, list[Combination]] = {}
    factors: dict[int, np.ndarray] = {}
    for node in reversed(range(len(tree)) if fused else ()):
        children, size = tree.children[node], tree.sizes[node]
        below = {axis: factors.pop(child) for axis, child in enumerate(children, 2)}
        matrix, shape = cleaned_unfolding(fused[node], 1, below)
        pivots, weights = independent_columns((matrix / peaks(matrix)).T)
        rows, behind = (size, size, *shape[2:]), [transfers.pop(child) for child in children]
        used = np.flatnonzero(weights.any(axis=0))
        by_row = {
            row: relations.solved(
                [({(node, out): 1}, 1), ({(node, into): 1}, -1)]
                + [(own[channel], 1) for own, channel in zip(behind, channels)]
            )
            for row, (out, into, *channels) in zip(
                used, np.transpose(np.unravel_index(used, rows)).tolist()
            )
        }
        transfers[node] = [by_row[row] if node else {} for row in pivots]
        for channel, row in np.argwhere(weights):
            relations.add([(by_row[row], 1), (transfers[node][channel], -1)])
        factors[node] = split_exponent(matrix[pivots])[0]
    return relations.solutions(tree)


def _minimal(tree: Tree, cores: list[np.ndarray]) -> list[np.ndarray]:
    """Return a multiple of the operator with no channel to spare; no cores if it is zero."""
    cores, _ = moderate_cores(cores)
    waiting: list[dict[int, np.ndarray]] = [{} for _ in cores]
    for tail, head in tree.directed_edges():
        axis, far = tree.axis(tail, head) + (not tail), tree.axis(head, tail) + (not head)
        matrix, shape = cleaned_unfolding(cores[tail], axis, waiting[tail])
        basis, factor = reduced(matrix, peaks(matrix))
        if not basis.size:
            return []
        cores[tail], waiting[tail] = from_unfolding(basis, shape, axis), {}
        waiting[head][far] = split_exponent(factor)[0]
    for node, factors in enumerate(waiting):
        for axis, factor in factors.items():
            cores[node] = multiply(factor, cores[node], axis)
    return cores


class _Relations:
    """Linear relations over the integers. The first basis state of each site has the charge 0."""

    def __init__(self) -> None:
        # Each eliminated unknown in terms of free ones, and for each free one where it occurs.
        self._solved: dict[tuple[int, int], Combination] = {}
        self._users: dict[tuple[int, int], set[tuple[int, int]]] = collections.defaultdict(set)
        self._remaining: set[frozenset] = set()

    def solved(self, summands: Iterable[tuple[Combination, int]]) -> Combination:
        """Return a weighted sum of combinations in terms of the unknowns that are still free."""
        total: Combination = collections.defaultdict(int)
        for combination, weight in summands:
            for unknown, count in combination.items():
                for free, times in self._solved.get(unknown, {unknown: 1}).items():
                    total[free] += weight * count * times
        return {unknown: count for unknown, count in total.items() if count and unknown[1]}

    def add(self, summands: Iterable[tuple[Combination, int]]) -> None:
        """Demand that a weighted sum of combinations is zero."""
        relation = self.solved(summands)
        units = [unknown for unknown, count in relation.items() if abs(count) == 1]
        if not units:
            self._remaining.add(frozenset(relation.items()))
            return
        unknown = min(units, key=lambda unknown: len(self._users[unknown]))
        sign = -relation.pop(unknown)
        self._solved[unknown] = {other: sign * count for other, count in relation.items()}
        users = self._users.pop(unknown)
        for user in users:
            self._solved[user] = self.solved([(self._solved[user], 1)])
        for other in relation:
            self._users[other] |= users | {unknown}

    def solutions(self, tree: Tree) -> tuple[list[np.ndarray], Modulo]:
        """Return a basis of the solutions, with the U(1) charges first."""
        states = [(node, state) for node in tree.sites for state in range(tree.sizes[node])]
        free = [state for state in states if state[1] and state not in self._solved]
        places = {unknown: place for place, unknown in enumerate(free)}

        def as_matrix(combinations: Sequence[Combination]) -> np.ndarray:
            matrix = np.zeros((len(combinations), len(free)), np.int64)
            for row, combination in zip(matrix, combinations):
                for unknown, count in self.solved([(combination, 1)]).items():
                    row[places[unknown]] = count
            return matrix

        values = as_matrix([{state: 1} for state in states])
        periods = _diagonalise(
            as_matrix([dict(own) for own in sorted(map(sorted, self._remaining))]), values
        )
        finite = np.flatnonzero(periods > 1)
        charges = np.hstack(
            [_echelon(values[:, periods == 0]), values[:, finite] % periods[finite]]
        )
        by_node = [np.zeros((1, charges.shape[1]), np.int64)] * len(tree)
        for node, own in zip(tree.sites, np.split(charges, np.cumsum(tree.shape)[:-1])):
            by_node[node] = own
        return by_node, (*[0] * np.count_nonzero(periods == 0), *periods[finite].tolist())


def _diagonalise(relations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Change the unknowns, in place in `values` too, until each has its own period; 0 for none."""
    periods = np.zeros(relations.shape[1], np.int64)
    while relations.any():
        smallest = np.where(relations, np.abs(relations), np.abs(relations).max() + 1).argmin()
        row, column = np.unravel_index(smallest, relations.shape)
        pivot = relations[row, column]
        across, down = relations[row] // pivot, relations[:, column] // pivot
        across[column] = down[row] = 0
        relations -= np.outer(down, relations[row])
        for matrix in (relations, values):
            matrix -= np.outer(matrix[:, column], across)
        if np.count_nonzero(relations[row]) == np.count_nonzero(relations[:, column]) == 1:
            periods[column], relations[row, column] = abs(pivot), 0
    return periods


def _echelon(values: np.ndarray) -> np.ndarray:
    """Recombine U(1) charges so that each is positive on a state where the later ones are 0."""
    done = 0
    for row in values:
        while (candidates := done + np.flatnonzero(row[done:])).size:
            column = candidates[np.abs(row[candidates]).argmin()]
            values[:, [done, column]] = values[:, [column, done]]
            values[:, done] *= np.sign(row[done])
            others = np.flatnonzero(row // row[done] * (np.arange(len(row)) != done))
            values[:, others] -= np.outer(values[:, done], row[others] // row[done])
            if not row[done + 1 :].any():
                done += 1
                break
    return values
