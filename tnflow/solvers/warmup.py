"""Bases that hold the low levels of a Hamiltonian, grown from the leaves without any guess.

Sweeps change one node at a time, so they cannot turn over a domain. Here nothing is decided early.
Each subtree keeps its lowest states under many boundary conditions, which are product states of all
other sites (the combination of boundary conditions of White and Noack). For a classical
Hamiltonian that is dynamic programming, and it gives the ground state if the boundaries that
matter are among those tried and the bonds have room for them.

The work is done on dense cores. With charges, each vector of a basis lies in one sector.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import from_unfolding
from tnflow.arrays.factor import qr, svd
from tnflow.arrays.scaling import split_exponent
from tnflow.network.planner import contract
from tnflow.tensors.build.padding import product_in_sector
from tnflow.tensors.data import TreeData
from tnflow.tensors.gauge import Canonical
from tnflow.tensors.symmetry.blocking import Sites, standard_labels
from tnflow.tensors.symmetry.charges import site_legs
from tnflow.tensors.symmetry.elimination import peaks
from tnflow.tensors.tree import Edge, Tree

_BOUNDARIES = 24
# A basis keeps so many states in a sector. It keeps more if many channels couple it to the rest,
# and for each further level that is sought.
_KEPT, _KEPT_PER_CHANNEL, _KEPT_PER_LEVEL = 16, 5, 2
# With charges, all sectors together get so many times the room of one.
_SECTORS = 4
# The dimension of a node at which diagonalising it for all boundaries costs about a sweep. Ranks
# are chosen to stay below it. Where they cannot, fewer boundaries are tried.
_AFFORDABLE = 128
# Beyond this dimension a node is not diagonalised at all, and gets a random basis.
_LARGEST = 512
# The root is left to the Lanczos iteration, so it may be larger.
_LARGEST_ROOT = 4096
# A bond has a central sector for every so many of its states, besides the middle one.
_CENTRAL = 8
# The weight of each level above those that are sought, relative to the level below it.
_DECAY = 0.25
# The weight of a state that a hop makes, relative to that of the lowest state.
_TRANSFERRED = 0.7


class Bases(NamedTuple):
    """What `grown` returns.

    Attributes
    ----------
    state : Canonical
        The bases, around some root.
    central : dict
        For each bond that had no room for all states: the charges that have had the most room.
    """

    state: Canonical
    central: dict[int, np.ndarray]

    def suit(self, sectors: "Sectors") -> bool:
        """Tell whether bases around the middle of `sectors` would be much the same as these."""
        return all((own == sectors.middle[k]).all(1).any() for k, own in self.central.items())


def grown(h: TreeData, sectors: "Sectors", levels: int) -> Bases:
    """Return bases for the lowest `levels`, with charges near the middle of `sectors`."""
    tree, operator = h.tree, [split_exponent(core)[0] for core in h.dense.matrix_cores]
    random = np.random.default_rng(0)
    outside = boundaries(tree, operator, random)
    couplings = h.max_rank - 2  # two channels hold the terms on either side
    per_sector = max(_KEPT, _KEPT_PER_CHANNEL * couplings) + _KEPT_PER_LEVEL * (levels - 1)
    cores, blocks, labels, central = (dict[int, np.ndarray]() for _ in range(4))
    for node in range(len(tree) - 1, 0, -1):
        behind = [blocks.pop(child) for child in tree.children[node]]
        shape = (tree.sizes[node], -1, *(block.shape[1] for block in behind))
        rank = _rank(tree, tree.parents[node], per_sector, sectors.spread, levels)
        charges = sectors.of_rows(node, [labels.pop(child) for child in tree.children[node]])
        # Even a narrow bond offers a sector on either side, through which the middle can move.
        candidates = sectors.nearest(node, charges, max(min(rank, 3), rank // 2))
        if max(len(rows) for rows, _ in candidates) > _LARGEST:
            ranked = [_random_states(len(rows), per_sector, random) for rows, _ in candidates]
        else:
            weights = outside[tree.parents[node], node]
            ranked = [
                _low_states(operator[node], behind, weights, rows, levels) for rows, _ in candidates
            ]
        if len(candidates) > 1:
            ranked = _with_transfers(operator[node], behind, candidates, ranked, levels)
        basis = _best(candidates, ranked, len(charges), rank, per_sector)
        cores[node] = from_unfolding(basis, shape, 1)
        blocks[node] = _block(operator[node], behind, cores[node])
        labels[node] = charges[np.abs(basis).argmax(axis=0)]
        if basis.shape[1] < len(basis):
            central[node] = charges[[rows[0] for rows, _ in candidates[: 1 + rank // _CENTRAL]]]
    below = [labels[child] for child in tree.children[0]]
    root = (sectors.of_rows(0, below) == sectors.middle[0]).all(axis=1).astype(float)
    cores[0] = root.reshape(tree.sizes[0], *map(len, below))
    return Bases(sectors.state([cores[node] for node in range(len(tree))]), central)


class Sectors:
    """The charges that subtrees can have. Without charges all rows lie in one sector.

    Attributes
    ----------
    middle : ndarray
        The charge of each subtree in the product state `around`, or else in an even spread. These
        are sure to lead to the total charge.
    """

    def __init__(self, like: TreeData, around: Canonical | None = None) -> None:
        self._tree, self.spread, self._sites = like.tree, 1, None
        self.middle = np.zeros((len(like.tree), 0), int)
        if like.charges is not None:
            legs, random = site_legs(like.charges, like.tree), np.random.default_rng(0)
            self.spread, self._sites = _SECTORS, Sites(like.tree, legs, 1)
            own = around.cores if around else product_in_sector(like.tree, legs, like.total, random)
            below = standard_labels(like.tree, own or like.cores)[1:]
            self.middle = np.array([like.total, *(core.legs[1].dual.charges[0] for core in below)])

    def nearest(self, node: int, charges: np.ndarray, count: int) -> list[tuple[np.ndarray, float]]:
        """Return the rows of the `count` sectors nearest to the middle, and their distances."""
        if self._sites is None:
            return [(np.arange(len(charges)), 0.0)]
        kinds, places = np.unique(charges, axis=0, return_inverse=True)
        distances = self.distances(node, kinds)
        order = np.argsort(distances, kind="stable")[:count]
        return [(np.flatnonzero(places.ravel() == kind), distances[kind]) for kind in order]

    def distances(self, node: int, charges: np.ndarray) -> np.ndarray:
        """Return how far each of these charges of a subtree is from the middle."""
        return np.linalg.norm(charges - self.middle[node], axis=1)

    def state(self, cores: list[np.ndarray]) -> Canonical:
        """Return the state of these cores, in blocks if there are charges."""
        blocks = self._sites.blocked(cores) if self._sites else None
        return Canonical(blocks or cores, 0)

    def of_rows(self, node: int, below: Sequence[np.ndarray]) -> np.ndarray:
        """Return the charge of each row of a node, given those of its children."""
        if self._sites is None:
            return np.zeros((self._tree.sizes[node] * math.prod(map(len, below)), 0), int)
        return self._sites.of_rows(node, below)

    def sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Add charges, row by row."""
        periods = np.array(self._sites.modulo if self._sites else (), int)
        return np.where(periods, (first + second) % np.maximum(periods, 1), first + second)


def _rank(tree: Tree, parent: int, per_sector: int, spread: int, levels: int) -> int:
    """Return the size of the bonds below `parent`, which multiply in its dimension."""
    children, size = len(tree.children[parent]), tree.sizes[parent]
    affordable, possible = (
        int((spread * dimension / size) ** (1 / children) + 1e-9)
        for dimension in (_AFFORDABLE, _LARGEST if parent else _LARGEST_ROOT)
    )
    least = 4 if children == 1 else 2 if size * 2**children <= _LARGEST else 1
    # All levels may differ within one subtree, and each may do so in several sectors.
    needed = min(possible, spread * 2 * (levels - 1))
    return max(least, needed, min(affordable, spread * per_sector))


def boundaries(
    tree: Tree, operator: Sequence[np.ndarray], random: np.random.Generator
) -> dict[Edge, np.ndarray]:
    """Return the weights of the channels from behind each edge, with the axes (boundary, channel).

    The even boundaries are basis states, which a classical Hamiltonian usually has as its
    eigenstates. The others are random, and serve in any basis.
    """
    reduced, half = [], _BOUNDARIES // 2
    for core in operator:
        size = len(core)
        vectors = random.standard_normal((_BOUNDARIES, size)).astype(core.dtype)
        if core.dtype == complex:
            vectors += 1j * random.standard_normal(vectors.shape)
        vectors[::2] = 0
        vectors[np.arange(0, _BOUNDARIES, 2), random.permutation(max(half, size))[:half] % size] = 1
        bonds = range(core.ndim - 2)
        labels = ["bo", ["o", "i", *bonds], "bi"]
        reduced.append(contract([vectors.conj(), core, vectors], labels, ["b", *bonds]))
    weights: dict[Edge, np.ndarray] = {}
    for tail, head in tree.directed_edges():
        others = [other for other in tree.neighbours[tail] if other != head]
        own = contract(
            [reduced[tail], *(weights[other, tail] for other in others)],
            [["b", *tree.neighbours[tail]], *(["b", other] for other in others)],
            ["b", head],
        )
        # A positive factor changes no eigenvector.
        weights[tail, head] = own / peaks(own.T)[:, None]
    return weights


def _low_states(
    core: np.ndarray,
    behind: Sequence[np.ndarray],
    outside: np.ndarray,
    rows: np.ndarray,
    levels: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal directions of the low states on `rows`, and their weights."""
    count = max(2, int(_BOUNDARIES * min(1.0, _AFFORDABLE / len(rows)) ** 3))
    site, *bonds = np.unravel_index(rows, (len(core), *(block.shape[1] for block in behind)))
    children = range(len(behind))
    by_channel = contract(
        [core[np.ix_(site, site)], *(b[:, at[:, None], at] for b, at in zip(behind, bonds))],
        [["o", "i", "up", *children], *([child, "o", "i"] for child in children)],
        ["up", "o", "i"],
    )
    vectors = np.linalg.eigh(np.tensordot(outside[:count], by_channel, 1))[1]
    level = np.arange(min(len(rows), levels + _KEPT // 2))
    # Equal weights would leave it to chance which levels a narrow bond keeps.
    weights = _DECAY ** np.maximum(0, level + 1 - levels) / np.minimum(level + 1, levels)
    return svd(np.hstack(vectors[:, :, level] * weights))[:2]


def _random_states(
    size: int, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return what takes the place of `_low_states` on a node that is too large for it."""
    basis = qr(random.standard_normal((size, min(size, count))))[0]
    return basis, _DECAY ** np.arange(basis.shape[1])


def _with_transfers(
    core: np.ndarray,
    behind: Sequence[np.ndarray],
    sectors: Sequence[tuple[np.ndarray, float]],
    ranked: Sequence[tuple[np.ndarray, np.ndarray]],
    levels: int,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Add to each sector the states that the channels make of the lowest ones of the others.

    A boundary cannot take up charge, so it does not show which states a hop across the bond needs.
    """
    shape, children = (len(core), *(block.shape[1] for block in behind)), range(len(behind))
    weighted = [states * weights / weights[0] for states, weights in ranked]
    owners = np.repeat(np.arange(len(ranked)), [own[:, :levels].shape[1] for own in weighted])
    lowest = np.zeros((math.prod(shape), len(owners)), np.result_type(*{x.dtype for x in weighted}))
    for sector, ((rows, _), own) in enumerate(zip(sectors, weighted)):
        lowest[np.ix_(rows, owners == sector)] = own[:, :levels]
    bra, ket = ([(layer, child) for child in children] for layer in range(2))
    images = contract(
        [core, lowest.reshape(*shape, -1), *behind],
        [["o", "i", "up", *children], ["i", *ket, "state"], *zip(children, bra, ket)],
        ["o", *bra, "up", "state"],
    ).reshape(len(lowest), -1, len(owners))
    largest = np.linalg.norm(images, axis=0).max(axis=1, keepdims=True)
    images *= _TRANSFERRED / np.where(largest, largest, 1)
    result = []
    for sector, ((rows, _), own) in enumerate(zip(sectors, weighted)):
        arrivals = images[rows][:, :, owners != sector].reshape(len(rows), -1)
        result.append(svd(np.hstack([own, arrivals[:, arrivals.any(axis=0)]]))[:2])
    return result


def _best(
    sectors: Sequence[tuple[np.ndarray, float]],
    ranked: Sequence[tuple[np.ndarray, np.ndarray]],
    size: int,
    rank: int,
    per_sector: int,
) -> np.ndarray:
    """Return up to `rank` columns of length `size`: the weightiest, with near sectors preferred."""
    scores = [
        weights[:per_sector] / weights[0] / (1 + distance)
        for (_, distance), (_, weights) in zip(sectors, ranked)
    ]
    owners = np.repeat(np.arange(len(scores)), [*map(len, scores)])
    chosen = owners[np.argsort(-np.concatenate(scores), kind="stable")[:rank]]
    basis = np.zeros((size, len(chosen)), np.result_type(*{states.dtype for states, _ in ranked}))
    for sector, ((rows, _), (states, _)) in enumerate(zip(sectors, ranked)):
        columns = np.flatnonzero(chosen == sector)
        basis[np.ix_(rows, columns)] = states[:, : len(columns)]
    return basis


def _block(core: np.ndarray, behind: Sequence[np.ndarray], basis: np.ndarray) -> np.ndarray:
    """Return the operator of each channel in a new basis, with the axes (channel, bra, ket)."""
    bonds = range(1 + len(behind))
    bra, channel, ket = ([(layer, bond) for bond in bonds] for layer in range(3))
    labels = [["o", *bra], ["o", "i", *channel], ["i", *ket], *[*zip(channel, bra, ket)][1:]]
    block = contract([basis.conj(), core, basis, *behind], labels, [channel[0], bra[0], ket[0]])
    return split_exponent(block)[0]
