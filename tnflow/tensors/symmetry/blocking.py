"""Bring dense cores into a gauge in which each index of each bond has a charge, and block them.

In the *standard* labelling, the charge of an index is that of the subtree below its bond. All cores
are then neutral but the root's, which has the charge of the whole tensor.
"""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import from_unfolding, join_axes, move_axis
from tnflow.arrays.factor import svd
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Charge, Leg, add, negated, neutral
from tnflow.arrays.scaling import ROUNDING, norm, split_exponent
from tnflow.tensors.arithmetic.inwards import WHOLE, block_on
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical, finite, spread
from tnflow.tensors.symmetry.elimination import cleaned_unfolding, peaks, reduced
from tnflow.tensors.tree import Edge, Tree

# Parts with other charges up to this relative size are taken for errors, and dropped.
STRAY = 1e-10
# The factor by which the channels of an operator with a definite charge may multiply on the way.
_MOST_COMPONENTS = 16


class Sites:
    """The charge of each basis state on each node, for cores with `legs` indices on a site."""

    def __init__(self, tree: Tree, by_node: Sequence[Leg], legs: int) -> None:
        self.tree, self.modulo, self._by_node, self._legs = tree, by_node[0].modulo, by_node, legs

    def of_rows(self, node: int, below: Sequence[np.ndarray]) -> np.ndarray:
        """Return the charge of each row of the unfolding at the parent, given the children's."""
        kinds = len(self.modulo)
        site = np.array(self._by_node[node].by_index, np.int64).reshape(
            self.tree.sizes[node], kinds
        )
        charges = site
        for other in [-site] * (self._legs - 1) + list(below):
            charges = (charges[:, None] + other).reshape(len(charges) * len(other), kinds)
        periods = np.array(self.modulo, np.int64)
        return np.where(periods, charges % np.maximum(periods, 1), charges)

    def blocked(self, cores: Sequence[np.ndarray]) -> list[ChargedArray] | None:
        """Return the cores in the standard labelling, or None if their gauge does not allow it."""
        tree, result = self.tree, []
        # For each bond: the charges, sorted; the old place of each; and whether any lead nowhere.
        bonds: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        for node in reversed(range(len(tree))):
            core = cores[node] if node else cores[0][:, None]
            below = [bonds.pop(child) for child in tree.children[node]]
            for axis, (_, order, is_used) in enumerate(below, 2):
                core = core.take(order, axis) * is_used.reshape(-1, *[1] * (core.ndim - axis - 1))
            rows = self.of_rows(node, [charges for charges, _, _ in below])
            is_nonzero = move_axis(core, 1, core.ndim - 1).reshape(len(rows), -1) != 0
            kinds, places = _distinct(rows)
            sectors = places[is_nonzero.argmax(axis=0)]
            if (is_nonzero & (places[:, None] != sectors)).any():
                return None
            order = np.argsort(sectors, kind="stable")
            bonds[node] = kinds[sectors[order]], order, is_nonzero.any(axis=0)[order]
            legs = [self._leg(charges) for charges, _, _ in (bonds[node], *below)]
            result.append(self._block(node, core.take(order, 1), legs))
        return result[::-1]

    def _leg(self, charges: np.ndarray) -> Leg:
        return Leg.of_indices(self.modulo, map(tuple, charges.tolist()))

    def _block(self, node: int, core: np.ndarray, bonds: list[Leg]) -> ChargedArray:
        site, (above, *below) = self._by_node[node], bonds
        legs = (site, site.dual)[: self._legs] + (above.dual,) * bool(node) + tuple(below)
        total = neutral(self.modulo) if node else above.charges[0]
        layout = Layout(self.modulo, legs[:-1], legs[-1:], total)
        array = ChargedArray.from_dense(core.reshape([leg.size for leg in legs]), layout)
        return join_axes(array, [self._legs, *[1] * (len(legs) - self._legs)], [0])


def standard_labels(tree: Tree, cores: Sequence[ChargedArray]) -> list[ChargedArray]:
    """Shift the charges on the bonds so that all cores but the root's are neutral."""
    modulo, result = cores[0].modulo, list(cores)

    def shift_of(edge: Edge, behind: list[Charge]) -> Charge:
        node = edge[0]
        legs, total = list(cores[node].legs), cores[node].total
        for axis, shift in enumerate(behind, len(legs) - len(behind)):
            if any(shift):
                legs[axis], total = legs[axis].shifted(shift), add(modulo, total, shift)
        if node and any(total):
            legs[1] = legs[1].shifted(negated(modulo, total))
        result[node] = cores[node].with_legs(legs, neutral(modulo) if node else total)
        return total

    block_on(tree, WHOLE, shift_of)
    return result


def state_in_sectors(sites: Sites, frame: Frame) -> tuple[Canonical, float]:
    """Split each bond of a state by one SVD for each charge; return it and the relative error.

    If the state has a definite charge, the parts of different charges on a bond are orthogonal, and
    their ranks add up to that of the bond. So no bond may grow, and what that cuts off tells how
    far the state is from having a charge.
    """
    tree, bonds, lost = sites.tree, dict[int, np.ndarray](), [0.0]
    length = norm(frame.centre) or 1.0
    for node in reversed(range(len(tree))):
        frame.reach(tree.names[node], None)
        kinds, places = _distinct(sites.of_rows(node, [bonds.pop(c) for c in tree.children[node]]))

        def factorise(
            matrix: np.ndarray,
            node: int = node,
            kinds: np.ndarray = kinds,
            places: np.ndarray = places,
        ) -> tuple[np.ndarray, np.ndarray]:
            parts = [svd(matrix[places == place]) for place in range(len(kinds))]
            values = np.concatenate([singular for _, singular, _ in parts])
            order = np.argsort(-values, kind="stable")
            count = np.clip(np.count_nonzero(values > ROUNDING * length), 1, matrix.shape[1])
            lost.append(norm(values[order[count:]]))
            owners = np.repeat(np.arange(len(kinds)), [len(singular) for _, singular, _ in parts])
            owners = np.sort(owners[order[:count]])
            basis = np.zeros((len(matrix), count), matrix.dtype)
            for place in np.unique(owners):
                columns = np.flatnonzero(owners == place)
                basis[np.ix_(places == place, columns)] = parts[place][0][:, : len(columns)]
            bonds[node] = kinds[owners]
            return basis, basis.conj().T @ matrix

        if node:
            frame.move(tree.names[node], tree.names[tree.parents[node]], factorise)
        else:
            basis, weights = factorise(frame.centre.reshape(-1, 1))
            frame.centre = (basis * weights).reshape(frame.centre.shape)
    return frame.snapshot(), math.hypot(*lost) / length


class MixedCharges(ValueError):
    """A state has parts of different charges, or an operator terms that change it differently."""


def operator_in_sectors(sites: Sites, cores: Sequence[np.ndarray], tol: float) -> list[np.ndarray]:
    """Split each channel into parts that change the charge by definite amounts.

    Parts that repeat others, such as those of Y after those of X, are eliminated. That is where
    XX + YY loses the terms that it only seems to have. Identities and zeros stay what they are.
    Parts of the whole operator below `tol` times the largest are dropped.
    """
    (root, *others), exponents = zip(*map(split_exponent, cores))
    tree, cores, exponent = sites.tree, [root[:, None], *others], sum(exponents)
    bonds: dict[int, np.ndarray] = {}
    factors: dict[int, np.ndarray] = {}
    for node in reversed(range(len(tree))):
        children = tree.children[node]
        below = {axis: factors.pop(child) for axis, child in enumerate(children, 2)}
        matrix, shape = cleaned_unfolding(cores[node], 1, below)
        kinds, places = _distinct(sites.of_rows(node, [bonds[child] for child in children]))
        scales, bases, parts, charges = peaks(matrix), [], [], []
        for place in np.unique(places[matrix.any(axis=1)]):
            basis, factor = reduced(matrix * (places == place)[:, None], scales)
            bases.append(basis)
            parts.append(factor)
            charges += [kinds[place]] * len(factor)
        if not charges:
            return [np.zeros((len(c), *[1] * len(o))) for c, o in zip(cores, tree.neighbours)]
        cores[node], bonds[node] = from_unfolding(np.hstack(bases), shape, 1), np.array(charges)
        factors[node], more = split_exponent(np.vstack(parts))
        exponent += more
        if len(charges) > _MOST_COMPONENTS * (shape[1] + shape[0]):
            raise MixedCharges(
                "the terms that cross the bond between the nodes "
                f"{tree.names[tree.parents[node]]!r} and {tree.names[node]!r} change the charge by "
                "many different amounts"
            )

    sizes, is_neutral = np.abs(factors[0][:, 0]), ~bonds[0].any(axis=1)
    main = int(sizes.argmax())
    if np.count_nonzero(sizes > tol * sizes[main]) > 1:
        culprit = int((sizes * ~is_neutral).argmax())
        raise MixedCharges(f"{_describe_term(sites, cores, bonds, culprit)}, but others do not")
    cores[0] = cores[0][:, main] * factors[0][main, 0]
    for node, parent in enumerate(tree.parents[1:], 1):  # drop the channels of the other parts
        axis = tree.axis(parent, node)
        used = np.flatnonzero(
            move_axis(cores[parent], axis, 0).reshape(len(bonds[node]), -1).any(axis=1)
        )
        cores[parent], cores[node] = cores[parent].take(used, axis), cores[node].take(used, 1)
    if not any(core.imag.any() for core in cores):
        cores = [core.real for core in cores]
    return finite(spread(cores, exponent))


def _describe_term(
    sites: Sites, cores: Sequence[np.ndarray], bonds: dict[int, np.ndarray], channel: int
) -> str:
    """Follow the largest entries from a channel of the root, and say where they change charges."""
    tree, waiting, places = sites.tree, [(0, channel)], []
    for node, incoming in waiting:
        block = np.abs(cores[node][:, incoming])
        site, *channels = np.unravel_index(block.argmax(), block.shape)
        waiting += zip(tree.children[node], map(int, channels))
        places += [tree.names[node]] * bool(sites.of_rows(node, [])[site].any())
    change = ", ".join(map(str, bonds[0][channel]))
    sites_named = ", ".join([*map(repr, places[:8]), *["..."] * (len(places) > 8)])
    return f"a term on site{'s' * (len(places) > 1)} {sites_named} changes the charge by {change}"


def _distinct(charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in ascending order, and the place of each row among them."""
    if not charges.size:
        return charges[:1], np.zeros(len(charges), int)
    order = np.lexsort(charges.T[::-1])
    is_new = np.append(True, np.diff(charges[order], axis=0).any(axis=1))
    places = np.empty(len(order), int)
    places[order] = is_new.cumsum() - 1
    return charges[order[is_new]], places
