"""Bases that hold the low levels of a Hamiltonian, grown from the leaves without any guess.

Sweeps change one node at a time, so they cannot turn over a domain. Here nothing is decided early.
As in the numerical renormalisation group, each node diagonalises its subtree in the bases of its
children and keeps the lowest states. It does so under many boundary conditions (the combination of
boundary conditions of White and Noack). For a classical Hamiltonian in any basis that is dynamic
programming, which is exact if the boundaries that matter are tried and the bonds have room.

The work is done on dense cores. With charges, each vector of a basis lies in one sector.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import from_unfolding, unfold
from tnflow.arrays.factor import qr, svd
from tnflow.arrays.scaling import EPSILON, split_exponent
from tnflow.network.planner import contract
from tnflow.solvers.boundaries import COUNT, Boundaries
from tnflow.solvers.subtree_charges import SubtreeCharges
from tnflow.tensors.arithmetic.inwards import WHOLE, block_on
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.tree import Edge, Tree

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

    def suit(self, sectors: SubtreeCharges) -> bool:
        """Tell whether bases around the middle of `sectors` would be much the same as these."""
        return all(
            (charges == sectors.middle[node]).all(axis=1).any()
            for node, charges in self.central.items()
        )


class _Subtree(NamedTuple):
    """The operator in a subtree's basis, as (channel, bra, ket), and the charge of each vector."""

    block: np.ndarray
    charges: np.ndarray


def grown(
    h: Boundaries, sectors: SubtreeCharges, levels: int, known: Sequence[np.ndarray] = ()
) -> Bases:
    """Return bases for the lowest `levels`, with charges near the middle of `sectors`.

    `known` are the dense cores of a low state of low rank, which serves as one more boundary.
    """
    surroundings = _surroundings(h, sectors, known) if known else {}
    tree, spread = h.tree, _SECTORS if sectors.has_charges else 1
    # Two channels hold the terms on either side of a bond.
    couplings = max((weights.shape[1] for weights in h.weights.values()), default=0) - 2
    per_sector = max(_KEPT, _KEPT_PER_CHANNEL * couplings) + _KEPT_PER_LEVEL * (levels - 1)
    cores, central = [np.empty(0)] * len(tree), dict[int, np.ndarray]()

    def extend(edge: Edge, children: list[_Subtree]) -> _Subtree:
        (node, parent), behind = edge, [child.block for child in children]
        charges = sectors.of_rows(node, [child.charges for child in children])
        distances = sectors.distances(node, charges)
        core, bonds = h.cores[node], [len(child.charges) for child in children]
        if edge == WHOLE:
            cores[0] = (distances == 0).astype(float).reshape(len(core), *bonds)
            return _Subtree(cores[0], charges)
        rank = _rank(tree, parent, per_sector, spread, levels)
        # Even a narrow bond offers a sector on either side, through which the middle can move.
        rows = sectors.nearest(node, charges, max(min(rank, 3), rank // 2))
        if max(map(len, rows)) > _LARGEST:
            states = [_random_states(len(sector), per_sector) for sector in rows]
        else:
            outside = h.distinct((parent, node), with_random=True)
            states = _low_states(core, behind, *outside, rows, levels)
        if len(rows) > 1:
            states = _with_hops(core, behind, rows, states, levels)
        if surroundings:
            parts = _embedded(core, behind, charges, surroundings[node], sectors, node, levels)
            states = [_joined(x, parts[sector]) for sector, x in zip(rows, states)]
        basis = _weightiest(rows, [x[:, :per_sector] for x in states], distances, rank)
        if basis.shape[1] < len(basis):
            central[node] = charges[[sector[0] for sector in rows[: 1 + rank // _CENTRAL]]]
        cores[node] = from_unfolding(basis, (len(core), -1, *bonds), 1)
        return _Subtree(_block(core, behind, cores[node]), charges[np.abs(basis).argmax(axis=0)])

    block_on(tree, WHOLE, extend)
    return Bases(sectors.state(cores), central)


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


def _principal(columns: np.ndarray) -> np.ndarray:
    """Return orthogonal columns with the same span, whose lengths are weights that fall from 1."""
    if len(columns) == 1:
        return np.ones((1, 1))
    left, values, _ = svd(columns)
    # No weight may be zero, since a column is also a direction.
    return left * np.maximum(values / values[0], EPSILON)


def _joined(present: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Return the `_principal` directions of two sets of columns."""
    return _principal(np.concatenate([present, more[:, more.any(axis=0)]], axis=1))


def _on_rows(
    core: np.ndarray, behind: Sequence[np.ndarray], rows: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return the operator of each channel on each set of a node's rows, as (channel, bra, ket)."""
    shape, children = (len(core), *(block.shape[1] for block in behind)), range(len(behind))
    # Sectors are many and small, so their entries are found together.
    bras = np.unravel_index(np.concatenate([x.repeat(len(x)) for x in rows]), shape)
    kets = np.unravel_index(np.concatenate([x[None].repeat(len(x), 0) for x in rows], None), shape)
    entries = contract(
        [core[bras[0], kets[0]], *(b[:, o, i] for b, o, i in zip(behind, bras[1:], kets[1:]))],
        [["entry", "up", *children], *([child, "entry"] for child in children)],
        ["up", "entry"],
    )
    ends = itertools.accumulate(len(x) ** 2 for x in rows)
    return [
        entries[:, end - len(x) ** 2 : end].reshape(-1, len(x), len(x))
        for x, end in zip(rows, ends)
    ]


def _low_states(
    core: np.ndarray,
    behind: Sequence[np.ndarray],
    outside: np.ndarray,
    repeats: np.ndarray,
    rows: Sequence[np.ndarray],
    levels: int,
) -> list[np.ndarray]:
    """Return the `_principal` directions of the low states in each sector, under all boundaries."""
    level = np.arange(levels + _KEPT // 2)
    # Equal weights would leave it to chance which levels a narrow bond keeps.
    weights = _DECAY ** np.maximum(0, level + 1 - levels) / np.minimum(level + 1, levels)
    shares, states = np.sqrt(repeats[:, None, None]) * weights, []
    for sector, channels in zip(rows, _on_rows(core, behind, rows)):
        count = max(2, int(COUNT * min(1.0, _AFFORDABLE / len(sector)) ** 3))
        matrices = outside[:count] @ channels.reshape(len(channels), -1)
        vectors = np.linalg.eigh(matrices.reshape(-1, *channels.shape[1:]))[1][:, :, : len(level)]
        columns = (vectors * shares[:count, :, : len(sector)]).swapaxes(0, 1)
        columns = columns.reshape(len(sector), -1)
        states.append(_principal(columns) if len(outside) > 1 else columns / shares[0, 0, 0])
    return states


def _random_states(size: int, count: int) -> np.ndarray:
    """Return what takes the place of `_low_states` on a node that is too large for it."""
    basis = qr(np.random.default_rng(0).standard_normal((size, min(size, count))))[0]
    return _principal(basis * _DECAY ** np.arange(basis.shape[1]))


def _with_hops(
    core: np.ndarray,
    behind: Sequence[np.ndarray],
    rows: Sequence[np.ndarray],
    states: Sequence[np.ndarray],
    levels: int,
) -> list[np.ndarray]:
    """Add to each sector the states that the channels make of the lowest ones of the others.

    A boundary cannot take up charge, so it does not show which states a hop across the bond needs.
    Without them a chain of uncoupled dimers ends in an excited state.
    """
    shape, children = (len(core), *(block.shape[1] for block in behind)), range(len(behind))
    lowest, origins = _side_by_side(rows, [x[:, :levels] for x in states], math.prod(shape))
    bra, ket = ([(layer, child) for child in children] for layer in range(2))
    images = contract(
        [core, lowest.reshape(*shape, -1), *behind],
        [["o", "i", "up", *children], ["i", *ket, "state"], *zip(children, bra, ket)],
        ["o", *bra, "up", "state"],
    ).reshape(len(lowest), -1, len(origins))
    largest = np.linalg.norm(images, axis=0).max(axis=1, keepdims=True)
    images *= 0.7 / np.where(largest, largest, 1)
    result = []
    for index, (sector, present) in enumerate(zip(rows, states)):
        arrivals = images[sector][:, :, origins != index].reshape(len(sector), -1)
        result.append(_joined(present, arrivals))
    return result


def _surroundings(
    h: Boundaries, sectors: SubtreeCharges, cores: Sequence[np.ndarray]
) -> dict[int, _Subtree]:
    """Return the rest of the tree around each subtree, in the bases of a state centred at the root.

    Each vector is labelled with the charge that it leaves to the subtree.
    """
    tree, blocks, charges = h.tree, dict[Edge, np.ndarray](), dict[int, np.ndarray]()
    for node in range(len(tree) - 1, 0, -1):
        below = tree.children[node]
        behind = [blocks[child, node] for child in below]
        blocks[node, tree.parents[node]] = _block(h.cores[node], behind, cores[node])
        peaks = np.abs(unfold(cores[node], 1)).argmax(axis=0)
        charges[node] = sectors.of_rows(node, [charges[child] for child in below])[peaks]
    centres, result = list(cores), dict[int, _Subtree]()
    for node in range(1, len(tree)):
        parent = tree.parents[node]
        at = tree.neighbours[parent].index(node)
        centre = np.moveaxis(centres[parent], 1 + at, 1)
        basis, rest = qr(unfold(centre, 1))
        centres[node] = np.einsum("ab,sb...->sa...", rest, cores[node])
        behind = [blocks[other, parent] for other in tree.behind(parent, node)]
        core = np.moveaxis(h.cores[parent], 2 + at, 2)
        blocks[parent, node] = _block(core, behind, from_unfolding(basis, centre.shape, 1))
        result[node] = _Subtree(blocks[parent, node], charges[node][np.abs(rest).argmax(axis=1)])
    return result


def _embedded(
    core: np.ndarray,
    behind: Sequence[np.ndarray],
    charges: np.ndarray,
    outside: _Subtree,
    sectors: SubtreeCharges,
    node: int,
    levels: int,
) -> np.ndarray:
    """Return as columns the subtree's parts of the lowest states of it and `outside` together.

    A product boundary breaks the bond that it cuts, and so leaves a loose end. The states in which
    that end trades a charge with the interior lie low, and there are more of them the larger the
    subtree is. They crowd out the true excitations. An entangled boundary keeps the bond intact.
    """
    shape = (len(charges), len(outside.charges))
    inner, outer = np.indices(shape).reshape(2, -1)
    shifted = sectors.sums(charges[inner], sectors.middle[node] - outside.charges[outer])
    parts = [np.zeros((len(charges), 0))]
    # A level may also move a unit of any charge into the subtree, or out of it.
    for pairs in sectors.nearest(node, shifted, 1 + 2 * charges.shape[1]):
        if len(pairs) <= _LARGEST:
            rows, at = inner[pairs], outer[pairs]
            (inside,) = _on_rows(core, behind, [rows])
            matrix = (inside * outside.block[:, at[:, None], at]).sum(axis=0)
            lowest = np.linalg.eigh(matrix)[1][:, :levels]
            part = np.zeros((*shape, lowest.shape[1]), lowest.dtype)
            part[rows, at] = lowest
            parts.append(part.reshape(len(charges), -1))
    return np.hstack(parts)


def _weightiest(
    rows: Sequence[np.ndarray], states: Sequence[np.ndarray], distances: np.ndarray, rank: int
) -> np.ndarray:
    """Return an orthonormal basis of up to `rank` of the `states`, with near sectors preferred."""
    columns, origins = _side_by_side(rows, states, len(distances))
    weights = np.linalg.norm(columns, axis=0)
    scores = weights / (1 + distances[[sector[0] for sector in rows]])[origins]
    chosen = np.argsort(-scores, kind="stable")[:rank]
    return columns[:, chosen] / weights[chosen]


def _side_by_side(
    rows: Sequence[np.ndarray], states: Sequence[np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `states` of all sectors as columns of length `size`, and the sector of each."""
    origins = np.repeat(np.arange(len(states)), [x.shape[1] for x in states])
    columns = np.zeros((size, len(origins)), np.result_type(*{x.dtype for x in states}))
    for sector, x, end in zip(rows, states, itertools.accumulate(x.shape[1] for x in states)):
        columns[sector, end - x.shape[1] : end] = x
    return columns, origins


def _block(core: np.ndarray, behind: Sequence[np.ndarray], basis: np.ndarray) -> np.ndarray:
    """Return the operator of each channel in a new basis, with the axes (channel, bra, ket)."""
    bonds = range(1 + len(behind))
    bra, channel, ket = ([(layer, bond) for bond in bonds] for layer in range(3))
    labels = [["o", *bra], ["o", "i", *channel], ["i", *ket], *[*zip(channel, bra, ket)][1:]]
    block = contract([basis.conj(), core, basis, *behind], labels, [channel[0], bra[0], ket[0]])
    return split_exponent(block)[0]
