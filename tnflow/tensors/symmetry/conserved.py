"""Find the charges that an operator conserves.

Give each basis state an unknown charge. Each nonzero matrix element between product states is then
one linear relation between the unknowns, and the conserved charges are the integer solutions.

Few elements need be looked at. Behind each directed edge, pick pairs of product states whose
elements span those of all pairs. The operator is the cross interpolation of its elements between
such pairs around each node, so it conserves what they do. The interpolation itself is never formed:
couplings that decay with distance make it so ill-conditioned that noise would pass for a term.
"""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import multiply
from tnflow.arrays.legs import Modulo
from tnflow.arrays.scaling import split_exponent
from tnflow.runtime import threads
from tnflow.tensors.symmetry.elimination import (
    NEGLIGIBLE,
    cleaned_unfolding,
    independent_columns,
    peaks,
)
from tnflow.tensors.tree import Edge, Tree

# An element below this fraction of the largest may stem from rounding the operator.
_FAINT = 1e-11

# An integer combination of unknowns, each of which is (node, basis state).
Combination = dict[tuple[int, int], int]

# The sign of each index of a site in the charge of a state, an operator and a map of operators.
_STATE, _OPERATOR, _MAP = (1,), (1, -1), (1, -1, -1, 1)


class _SiteChanges:
    """The change of charge for each entry of a site. Few are needed, so none is stored."""

    def __init__(self, node: int, size: int, signs: tuple[int, ...]) -> None:
        self._node, self._size, self._signs = node, size, signs

    def __len__(self) -> int:
        return self._size ** len(self._signs)

    def __getitem__(self, entry: int) -> Combination:
        change: Combination = {}
        for place, sign in enumerate(self._signs, 1 - len(self._signs)):
            unknown = self._node, int(entry) // self._size**-place % self._size
            change[unknown] = change.get(unknown, 0) + sign
        return {unknown: count for unknown, count in change.items() if count}


_Changes = _SiteChanges | list[Combination]
# For some nodes: which elements are meant, and the changes along each of their axes.
_Elements = list[tuple[np.ndarray, list[_Changes]]]


class _Pairs(NamedTuple):
    """Some pairs of product states behind a directed edge."""

    elements: np.ndarray  # (pair, channel), up to a common factor
    changes: list[Combination]  # for each pair, the charge of its bra minus that of its ket


def conserved_charges(
    tree: Tree, cores: Sequence[np.ndarray]
) -> Iterator[tuple[list[np.ndarray], Modulo]]:
    """Yield the charges on each node, as (basis state, quantity), and the period of each quantity.

    The first answer overlooks faint elements, which are mostly noise. But very many of them can
    make a large term, such as the projector on a superposition, so the second answer heeds them.
    `cores` have the axes (out, in, *bonds).
    """
    relations = _Relations()
    fused = [core.reshape(-1, *core.shape[2:]) for core in cores]
    yield from _answers(relations, tree, _demand(relations, tree, fused, _OPERATOR))


def shared_charges(
    tree: Tree, operators: Iterable[Sequence[np.ndarray]], unknown: Sequence[np.ndarray]
) -> Iterator[tuple[list[np.ndarray], Modulo]]:
    """Yield ever fewer charges that all `operators` conserve, down to their faint elements.

    The first answer has all of them. The next has those combinations of which `unknown` has a
    definite total, but for its faint elements, and the last heeds these too. All cores have one
    axis for the site, whose length tells a state, an operator and a map of operators apart.
    """

    def signs(cores: Sequence[np.ndarray]) -> tuple[int, ...]:
        node = int(np.argmax(tree.sizes))
        return next(
            s for s in (_STATE, _OPERATOR, _MAP) if tree.sizes[node] ** len(s) == len(cores[node])
        )

    relations = _Relations()
    for cores in operators:
        for elements in _demand(relations, tree, cores, signs(cores)):
            relations.add_each(*elements)
    yield relations.solutions(tree)
    faint = _demand(relations, tree, unknown, signs(unknown), is_neutral=False)
    yield from _answers(relations, tree, faint)


def _answers(
    relations: "_Relations", tree: Tree, faint: _Elements
) -> Iterator[tuple[list[np.ndarray], Modulo]]:
    """Yield the solutions as they are, and again with the `faint` elements if there are any."""
    yield relations.solutions(tree)
    if faint:
        for elements in faint:
            relations.add_each(*elements)
        yield relations.solutions(tree)


@threads.managed()
def _demand(
    relations: "_Relations",
    tree: Tree,
    cores: Sequence[np.ndarray],
    signs: tuple[int, ...],
    is_neutral: bool = True,
) -> _Elements:
    """Demand that all clear elements have the charge 0, or else the same; return the faint ones."""
    cores = [split_exponent(core)[0] for core in cores]
    sites = [_SiteChanges(node, size, signs) for node, size in enumerate(tree.sizes)]
    if (pairs := _spanning_pairs(tree, cores, sites)) is None:
        return []
    faint, total = [], None
    for node, core in enumerate(cores):
        around = [pairs[other, node] for other in tree.neighbours[node]]
        is_clear, is_faint = _nonzero_elements(core, around)
        changes: list[_Changes] = [sites[node], *(side.changes for side in around)]
        if not is_neutral and is_clear.any():
            if total is None:
                total = _sum(options[k] for options, k in zip(changes, np.argwhere(is_clear)[0]))
            changes.append([{unknown: -count for unknown, count in total.items()}])
            is_clear, is_faint = is_clear[..., None], is_faint[..., None]
        relations.add_each(is_clear, changes)
        faint += [(is_faint, changes)] * bool(is_faint.any())
    return faint


def _spanning_pairs(
    tree: Tree, cores: Sequence[np.ndarray], sites: Sequence[_SiteChanges]
) -> dict[Edge, _Pairs] | None:
    """Return the pairs behind each directed edge, or None if the operator is zero."""
    pairs: dict[Edge, _Pairs] = {}
    for tail, head in tree.directed_edges():
        behind = {tree.axis(tail, k): pairs[k, tail] for k in tree.behind(tail, head)}
        factors = {axis: side.elements for axis, side in behind.items()}
        matrix, _ = cleaned_unfolding(cores[tail], tree.axis(tail, head), factors)
        rows, _ = independent_columns((matrix / peaks(matrix)).T)
        if not rows.size:
            return None
        axes: list[_Changes] = [sites[tail], *(side.changes for side in behind.values())]
        chosen = zip(*np.unravel_index(rows, [len(options) for options in axes]))
        changes = [_sum(options[k] for options, k in zip(axes, indices)) for indices in chosen]
        pairs[tail, head] = _Pairs(split_exponent(matrix[rows])[0], changes)
    return pairs


def _nonzero_elements(core: np.ndarray, around: Sequence[_Pairs]) -> tuple[np.ndarray, np.ndarray]:
    """Tell which elements are clearly not zero, and which are faint without having cancelled."""
    bound = np.abs(core)
    for axis, (elements, _) in enumerate(around, 1):
        core, bound = multiply(elements, core, axis), multiply(np.abs(elements), bound, axis)
    is_left = np.abs(core) > NEGLIGIBLE * bound
    is_large = np.abs(core) > _FAINT * np.abs(core).max()
    return is_left & is_large, is_left & ~is_large


def _sum(combinations: Iterable[Combination]) -> Combination:
    """Add combinations that lie on different nodes."""
    total: Combination = {}
    for combination in combinations:
        total.update(combination)
    return total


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

    def add_each(self, is_nonzero: np.ndarray, changes: Sequence[_Changes]) -> None:
        """Demand for each nonzero entry that the `changes` of its indices add up to zero."""
        firsts = []  # indices with equal changes give equal relations
        for indices, options in zip(np.nonzero(is_nonzero), changes):
            seen, first = dict[frozenset, int](), np.zeros(len(options), int)
            for k in np.unique(indices):
                first[k] = seen.setdefault(frozenset(self.solved([(options[k], 1)]).items()), k)
            firsts.append(first[indices])
        for entry in np.unique(np.transpose(firsts), axis=0):
            self.add((options[k], 1) for options, k in zip(changes, entry))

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
            as_matrix([dict(relation) for relation in sorted(map(sorted, self._remaining))]), values
        )
        finite = np.flatnonzero(periods > 1)
        charges = np.hstack(
            [_echelon(values[:, periods == 0]), values[:, finite] % periods[finite]]
        )
        by_node = [np.zeros((1, charges.shape[1]), np.int64)] * len(tree)
        for node, on_site in zip(tree.sites, np.split(charges, np.cumsum(tree.shape)[:-1])):
            by_node[node] = on_site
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
