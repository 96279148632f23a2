"""Give an operator fewer channels, with a bound on the spectral norm of the change.

The identity channels stay. The others fall into *families*, such as all that carry one X, and only
channels of one family are mixed. A core is then a few blocks, each with one family on each bond and
an orthonormal basis of the site matrices in it. Only the weights of those matrices change, so
zeros, identities and diagonal matrices stay exactly what they are.

A channel is a sum ``sum_i v_i S_i`` of products of such matrices, and by Cauchy and Schwarz its
spectral norm is at most ``|v|`` times the root of ``|sum_i S_i S_i^H|``. That *gain* is bounded
block by block; for terms on two sites, it is about the number of sites behind the bond. The bonds
are truncated as in TT-SVD, in the Euclidean norm of v. Each discarded singular value then changes
the operator by at most itself times the roots of the gains on both sides.
"""

import collections
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import from_unfolding, multiply, unfold
from tnflow.arrays.factor import qr, svd
from tnflow.arrays.legs import Charge, add, neutral
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.kernels.channels import Channels
from tnflow.runtime import threads
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.conserved import conserved_charges
from tnflow.tensors.symmetry.elimination import peaks
from tnflow.tensors.tree import Edge

# So few channels are left alone.
_FEW = 6
# So is an operator that would keep a larger share of its widest bond, or that squared of its cores.
_WORTHWHILE = 0.85
# Singular values within this factor are kept or dropped together, since a symmetry may pair them.
_GAP = 1.05
# The factor by which sorting by charge may widen a bond on the way.
_MOST_PARTS = 4
# The cosines beyond which two channels count as orthogonal and as parallel.
_ORTHOGONAL, _PARALLEL = 1e-8, 1 - 1e-8


@threads.managed()
def compressed(operator: TreeData, allowed: float) -> tuple[TreeData, float]:
    """Return an operator with fewer channels, and a bound on the spectral norm of the change.

    It keeps the identity channels, the conserved charges and the tree, and is Hermitian if
    `operator` is. If little can be saved within the bound `allowed`, the result is `operator`
    itself and 0.0. The bound has a margin for rounding errors, which does not cover terms that
    cancel to many digits.
    """
    if operator.patterns or operator.max_rank <= _FEW or not allowed > 0:
        return operator, 0.0
    with np.errstate(all="ignore"):  # what overflows has no bound
        if not _is_promising(operator.dense, allowed):
            return operator, 0.0
        channels = Channels(operator.dense)
        blocks = _Blocks(operator.dense, channels)
        bound = blocks.truncate(allowed)
    if not bound <= allowed:
        return operator, 0.0
    result = TreeData(operator.kind, operator.tree, blocks.cores())
    old, new = (sum(core.size for core in cores) for cores in (channels.stored, result.stored))
    if new > _WORTHWHILE**2 * old or result.max_rank > channels.widest:
        return operator, 0.0
    if not norms.is_hermitian(result) and norms.is_hermitian(operator):
        return operator, 0.0
    result = conversion.like(result, operator, "the compressed operator")
    return result.as_hermitian(operator.counts_as_hermitian), bound


def _is_promising(operator: TreeData, allowed: float) -> bool:
    """Tell from Gram matrices whether enough singular values of the widest bond are small."""
    tree, cores, grams = operator.tree, operator.stored, dict[Edge, np.ndarray]()
    node = max(range(1, len(tree)), key=lambda node: cores[node].shape[1])
    widest = node, tree.parents[node]
    inwards = [(b, a) for a, b, is_outwards in tree.tour(node) if is_outwards][::-1]
    for tail, head in [*inwards, widest]:
        core, axis = cores[tail], tree.axis(tail, head)
        for other in set(tree.neighbours[tail]) - {head}:
            core = multiply(grams[other, tail], core, tree.axis(tail, other))
        grams[tail, head] = unfold(cores[tail], axis).conj().T @ unfold(core, axis)
        grams[tail, head] /= tree.sizes[tail]
    product = grams[widest] @ grams[widest[::-1]].T
    if not np.isfinite(product).all():
        return False
    squares = np.abs(np.linalg.eigvals(product))
    small = max(np.square(allowed / len(tree)), 10 * ROUNDING * squares.max())
    return bool(squares.any() and np.mean(squares > small) <= _WORTHWHILE)


@dataclasses.dataclass(eq=False)
class _Family:
    """Channels of one bond, with the gain and the charge on the side where they are orthonormal."""

    width: int
    charge: Charge
    gain: float = 1.0


class _Block(NamedTuple):
    """The part of a core with one family on each bond, and one change of charge on the site."""

    matrices: np.ndarray  # (entry, matrix), each with a mean square singular value of 1
    gain: float
    charge: Charge
    families: tuple[_Family, ...]
    weights: np.ndarray  # (matrix, *bonds)

    def with_bond(self, axis: int, family: _Family, weights: np.ndarray) -> "_Block":
        """Return the block with another family on one axis."""
        families = (*self.families[: axis - 1], family, *self.families[axis:])
        return self._replace(families=families, weights=weights)


class _Blocks:
    """An operator as a list of blocks on each node."""

    def __init__(self, operator: TreeData, channels: Channels) -> None:
        self._tree = tree = operator.tree
        by_node, self._modulo = next(conserved_charges(tree, operator.matrix_cores))
        zero = neutral(self._modulo)
        # The identity below a bond, and that above it, whose channel holds the finished terms.
        self._idle, self._finished = _Family(1, zero), _Family(1, zero)
        changes = [self._changes(charges) for charges in by_node]
        members: dict[int, dict[_Family, np.ndarray]] = {}
        for node, labels in _labels(channels, changes).items():
            named = {-1: self._idle, -2: self._finished}
            places = {label: np.flatnonzero(labels == label) for label in np.unique(labels)}
            members[node] = {named.get(k) or _Family(len(p), zero): p for k, p in places.items()}
        self._widths = [1, *(core.shape[1] for core in channels.stored[1:])]
        self._blocks = [
            [*_blocks_of(core, changes[node], [members[max(node, k)] for k in others])]
            for node, (core, others) in enumerate(zip(channels.stored, tree.neighbours))
        ]

    def truncate(self, allowed: float) -> float:
        """Truncate all bonds, and return the bound, which is above `allowed` if that fails."""
        tree, bound = self._tree, 0.0
        for node in reversed(range(len(tree))):
            bound += self._drop_charged(node)
            if node:
                self._move((node, tree.parents[node]))
                width = sum(f.width for f in {block.families[0] for block in self._blocks[node]})
                if width > _MOST_PARTS * self._widths[node]:
                    return math.inf
        # The bonds share what the earlier ones have left, and the wide ones get most.
        claims = [width**2 for width in self._widths]
        from_here = np.cumsum(claims[::-1])[::-1].tolist()
        for tail, head, is_outwards in tree.sweep():
            if not bound <= allowed:
                break
            share = (allowed - bound) * claims[head] / from_here[head]
            bound += self._move((tail, head), share if is_outwards else None)
        return bound

    def cores(self) -> list[np.ndarray]:
        """Return the dense cores, with the identity channels where `Channels` has them."""
        tree, cores, places, widths = self._tree, [], {}, [1]
        for node, parent in enumerate(tree.parents[1:], 1):
            used = [block.families[0] for block in self._blocks[node]]
            used += [block.families[tree.axis(parent, node) - 1] for block in self._blocks[parent]]
            end = 0
            for family in sorted(dict.fromkeys(used), key=self._position):
                places[node, family] = slice(end, end := end + family.width)
            widths.append(max(end, 1))
        for node, (blocks, size) in enumerate(zip(self._blocks, tree.sizes)):
            bonds = [max(node, other) for other in tree.neighbours[node]]
            parts = [multiply(block.matrices, block.weights, 0) for block in blocks]
            dtype = complex if any(part.imag.any() for part in parts) else float
            core: np.ndarray = np.zeros((size**2, *(widths[bond] for bond in bonds)), dtype)
            for block, part in zip(blocks, parts):
                where = (places[key] for key in zip(bonds, block.families))
                core[:, *where] += part if dtype is complex else part.real
            cores.append(core)
        return cores

    def _position(self, family: _Family) -> int:
        return (family is self._finished) - (family is self._idle)

    def _changes(self, charges: np.ndarray) -> dict[Charge, np.ndarray]:
        """Return for each change of charge which entries of a site make it."""
        periods, entries = np.array(self._modulo, int), collections.defaultdict(list)
        changes = (charges[:, None] - charges).reshape(len(charges) ** 2, len(periods))
        changes = np.where(periods, changes % np.maximum(periods, 1), changes)
        for entry, change in enumerate(changes.tolist()):
            entries[tuple(change)].append(entry)
        return {change: np.array(places) for change, places in entries.items()}

    def _behind(self, block: _Block, axis: int) -> tuple[Charge, float]:
        """Return the charge and the gain of a block with all its bonds but one; 0 for all."""
        charge, gain = block.charge, block.gain
        for other, family in enumerate(block.families, 1):
            if other != axis:
                charge, gain = add(self._modulo, charge, family.charge), gain * family.gain
        return charge, gain

    def _drop_charged(self, node: int) -> float:
        """Drop the terms that end here with a charge, such as those that cancel in XX + YY.

        Return their norm, plus a margin for the rounding errors of the others.
        """
        kept, bound = [], 0.0
        for block in self._blocks[node]:
            charge, gain = self._behind(block, 1 if node else 0)
            # Terms end where the finished channel leads up, unless they came in by one.
            ends = block.families.count(self._finished) == bool(node)
            if ends:
                bound += math.sqrt(gain) * norm(block.weights) * (1 if any(charge) else norms.NOISE)
            if not (ends and any(charge)):
                kept.append(block)
        self._blocks[node] = kept
        return bound

    def _move(self, edge: Edge, allowed: float | None = None) -> float:
        """Make the channels behind `edge` orthonormal; truncate them if an error is `allowed`."""
        tail, head = edge
        near, far = self._tree.axis(tail, head), self._tree.axis(head, tail)
        ahead: dict[_Family, list[_Block]] = collections.defaultdict(list)
        groups: dict[tuple[_Family, Charge], list[_Block]] = collections.defaultdict(list)
        gains: dict[tuple[_Family, Charge], float] = collections.defaultdict(float)
        new: dict[int, list[_Block]] = {tail: [], head: []}
        for block in self._blocks[head]:
            family = block.families[far - 1]
            (new[head] if self._position(family) else ahead[family]).append(block)
        for block in self._blocks[tail]:
            family, (charge, gain) = block.families[near - 1], self._behind(block, near)
            if self._position(family):
                new[tail].append(block)
            elif family in ahead:
                groups[family, charge].append(block)
                gains[family, charge] += gain

        matrices = [np.vstack([unfold(b.weights, near) for b in g]) for g in groups.values()]
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            return math.inf
        if allowed is None:
            factors, bound = [*map(_orthonormalised, matrices)], 0.0
        else:
            scales = [math.sqrt(gains[key] * key[0].gain) for key in groups]
            factors, bound = _truncated(matrices, scales, allowed)
        for ((old, charge), blocks), (basis, factor) in zip(groups.items(), factors):
            family, end = _Family(len(factor), charge, gains[old, charge]), 0
            for block in blocks:
                rows = basis[end : (end := end + block.weights.size // old.width)]
                weights = from_unfolding(rows, block.weights.shape, near)
                new[tail].append(block.with_bond(near, family, weights))
            new[head] += [
                b.with_bond(far, family, multiply(factor, b.weights, far)) for b in ahead[old]
            ]
        self._blocks[tail], self._blocks[head] = new[tail], new[head]
        return bound


def _orthonormalised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a QR factorisation, whose basis is real if each column is real or imaginary."""
    phases = np.where(matrix.real.any(axis=0), 1, 1j)
    if not matrix.imag.any():
        return qr(matrix.real)
    if (turned := matrix * phases.conj()).imag.any():
        return qr(matrix)
    basis, factor = qr(turned.real)
    return basis, factor * phases


def _truncated(
    matrices: list[np.ndarray], scales: list[float], allowed: float
) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
    """Drop singular values that sum to `allowed` when scaled; return the factors and that sum."""
    parts = [svd(matrix if matrix.imag.any() else matrix.real) for matrix in matrices]
    errors = [scale * singular for scale, (_, singular, _) in zip(scales, parts)]
    # Each family keeps one channel, so that no weak kind of term is lost.
    rounding = norms.NOISE * sum(values[0] for values in errors)
    ordered = np.sort(np.concatenate([[0.0], *(values[1:] for values in errors)]))
    is_cut = np.append(ordered[1:] > _GAP * ordered[:-1], True)
    limit = ordered[is_cut & (rounding + ordered.cumsum() <= allowed)].max(initial=0.0)
    ranks = [1 + np.count_nonzero(values[1:] > limit) for values in errors]
    factors = [(u[:, :r], s[:r, None] * v[:r]) for (u, s, v), r in zip(parts, ranks)]
    return factors, float(rounding + ordered[ordered <= limit].sum())


def _labels(channels: Channels, changes: list[dict[Charge, np.ndarray]]) -> dict[int, np.ndarray]:
    """Number the family of each channel above each node; the identities get -1 and -2.

    Two channels are joined if their site matrices overlap, with the same families on the other
    bonds. The bound holds for any choice, but is best if few products can be formed from each.
    """
    tree, random, labels = channels.tree, np.random.default_rng(0), {}
    for node, parent in enumerate(tree.parents[1:], 1):
        labels[node] = np.arange(channels.width((node, parent)))
        for label, edge in ((-1, (node, parent)), (-2, (parent, node))):
            if edge in channels.identity:
                labels[node][channels.identity[edge]] = label
    up, down = np.split(np.array(tree.directed_edges()), 2)
    for tail, head in [*up.tolist(), *down.tolist(), *up.tolist()]:
        core, present = channels.stored[tail], labels[max(tail, head)]
        for other in set(tree.neighbours[tail]) - {head}:
            behind = labels[max(tail, other)]
            # One generic channel stands for each family.
            mixture = (np.unique(behind)[:, None] == behind) * (1 + random.random(len(behind)))
            core = multiply(mixture, core, tree.axis(tail, other))
        is_joined = present[:, None] == present
        # On a leaf, only multiples are joined: else n would join the Z of each string of fermions.
        least = _PARALLEL if core.ndim == 2 else _ORTHOGONAL
        for entries in changes[tail].values():
            columns = unfold(core[entries], tree.axis(tail, head)) * (present >= 0)
            columns = columns / peaks(columns)
            overlaps = np.abs(columns.conj().T @ columns)
            is_joined |= overlaps > least * np.sqrt(np.outer(*[overlaps.diagonal()] * 2))
        while not np.array_equal(
            lowest := np.where(is_joined, present, len(present)).min(1), present
        ):
            present = lowest
        labels[max(tail, head)] = present
    return labels


def _blocks_of(
    core: np.ndarray, changes: dict[Charge, np.ndarray], bonds: list[dict[_Family, np.ndarray]]
) -> Iterator[_Block]:
    """Yield the blocks of a core that are not zero, given the channels of each family."""
    size, parts = math.isqrt(len(core)), {tuple[_Family, ...](): core}
    for axis, members in enumerate(bonds, 1):
        parts = {
            (*families, family): smaller
            for families, part in parts.items()
            for family, places in members.items()
            if (smaller := part.take(places, axis)).any()
        }
    for families, part in parts.items():
        for charge, entries in changes.items():
            if (on_entries := part[entries]).any():
                basis = _basis(on_entries.reshape(len(entries), -1), size)
                matrices = np.zeros((len(core), basis.shape[1]), basis.dtype)
                matrices[entries] = basis
                # Of both orders, so that adjoint families get the same gain.
                stack = matrices.T.reshape(-1, size, size)
                sums = [(m @ m.conj().swapaxes(1, 2)).sum(0) for m in (stack, stack.swapaxes(1, 2))]
                gain = float(np.linalg.eigvalsh(sums).max())
                weights = multiply(basis.conj().T, on_entries, 0) / size
                yield _Block(matrices, gain, charge, families, weights)


def _basis(columns: np.ndarray, size: int) -> np.ndarray:
    """Return an orthogonal basis with squared lengths of `size`; unlike an SVD, keep 1 and 0."""
    rest = columns[:, columns.any(axis=0)]
    rest, basis = rest / peaks(rest), rest[:, :0]
    while basis.shape[1] < len(rest) and (sizes := np.abs(rest)).max() > 2 * ROUNDING:
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        vector = rest[:, column] / rest[row, column]
        vector = vector - basis @ (basis.conj().T @ vector) / size
        vector /= math.sqrt(np.vdot(vector, vector).real / size)
        basis = np.column_stack([basis, vector])
        rest = rest - np.outer(vector, vector.conj() @ rest / size)
    return basis
