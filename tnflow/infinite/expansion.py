"""Widen the bonds of an infinite chain by what an operator has outside the tangent space.

Both isometries of each site gain random directions of weight zero. A few products with the operator
turn those into the ones that it needs, as in a subspace iteration. Each round carries a term one
site further, so terms of any range are seen.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import embed, gram, has_charges, mapped, opposite, spaces, split
from tnflow.arrays.legs import Charge, Leg, add, fusion
from tnflow.arrays.scaling import norm
from tnflow.arrays.subspaces import on_unfoldings, outside, polar
from tnflow.arrays.truncation import Between, Truncator
from tnflow.infinite.environments import CellOperator, local_sum
from tnflow.infinite.mixed import Mixed
from tnflow.infinite.transfer import diagonal, rotated
from tnflow.tensors.tree import UNLIMITED

# A bond gains this part of its size, beside one direction for each channel and a few to spare.
_GROWTH, _SPARE = 0.5, 2
# A direction with a smaller share of the squared residual stays random.
_NEGLIGIBLE = 1e-12

Sizes = collections.Counter[Charge]
Terms = Sequence[tuple[complex, CellOperator]]


def widened(y: Mixed, terms: Terms, limit: int | None) -> tuple[Mixed, float]:
    """Return the same state on wider bonds, and the norm that the sum has outside, on any bond."""
    bonds = _wider_bonds(y, [operator for _, operator in terms], limit or UNLIMITED)
    if bonds == [spaces(core)[1] for core in y.centres]:
        return y, 0.0
    shapes = [
        (spaces(core)[0], left, opposite(right))
        for core, left, right in zip(y.centres, bonds, bonds[1:] + bonds[:1])
    ]
    centres, lefts, rights = (
        [*map(embed, cores, shapes)] for cores in (y.centres, y.lefts, y.rights)
    )
    matrices = [embed(matrix, (bond, opposite(bond))) for matrix, bond in zip(y.bonds, bonds)]
    random, old = np.random.default_rng(0), {2: lefts, 1: rights}
    noise = [mapped(lambda x: random.standard_normal(x.shape), core) for core in centres]
    images, new = [0 * core for core in centres], {2: noise, 1: noise}
    for rounds_left in reversed(range(2 + max(operator.reach for _, operator in terms))):
        for axis, bases in old.items():
            new[axis] = [
                on_unfoldings(_completed, axis, *each) for each in zip(bases, new[axis], images)
            ]
        y = Mixed(centres, matrices, new[2], new[1])
        if rounds_left:
            blocks = [(weight, operator.blocks(y)) for weight, operator in terms]
            images = [local_sum(blocks, k, core).image(core) for k, core in enumerate(centres)]
    return y, max(norm(on_unfoldings(_beyond, 2, *pair)) for pair in zip(lefts, images))


def needed(y: Mixed, terms: Terms, limit: Any, tol: float) -> tuple[Mixed, float]:
    """Like `widened`, with just the directions above `tol`, and those only on the right side.

    A sweep to the right finds the others. Random ones would slow it, and fill with its errors.
    """
    wide, found = widened(y, terms, limit.most if isinstance(limit, Between) else limit)
    if wide is y:
        return y, found
    blocks, bases = [(weight, a.blocks(wide)) for weight, a in terms], []
    for site, (bond, old) in enumerate(zip(wide.bonds, y.centres)):
        known = embed(diagonal(np.ones(old.shape[1]), old), spaces(bond))
        new = on_unfoldings(_beyond, 1, known, local_sum(blocks, site, bond).image(bond))
        # The old directions count as far larger than any new one.
        both = known + new / (scale := 1 + 2 * norm(new))
        truncator = Truncator(limit, tol / scale / norm(both))
        bases.append(split(both, [1], [0], truncator, (1, 0))[0])
    lefts = [embed(old, spaces(new)) for old, new in zip(y.lefts, wide.lefts)]
    centres, lefts, rights = (rotated(x, bases) for x in (wide.centres, lefts, wide.rights))
    bonds = [gram(left, centre, 2) for left, centre in zip(lefts, centres)]
    rights = [on_unfoldings(polar, 1, core) for core in rights]
    return Mixed(centres, bonds[-1:] + bonds[:-1], lefts, rights), found


def _beyond(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the part of `matrix` outside both the range and the rows of a partial isometry."""
    return outside(basis.conj().T, outside(basis, matrix + 0 * basis).conj().T).conj().T


def _completed(basis: np.ndarray, last: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Return `basis` with its zero columns in the range of `image`, and near the `last` ones."""
    image, last = _beyond(basis, image), _beyond(basis, last)
    image = image / (norm(image) or 1)
    directions = _beyond(basis, image @ (image.conj().T @ last) + _NEGLIGIBLE * last)
    return polar(basis + directions / (norm(directions) or 1))


def _wider_bonds(y: Mixed, operators: Sequence[CellOperator], limit: int) -> list[Any]:
    """Return the left `spaces` of the cores, with room in each charge that a term can reach."""
    sites, bonds = ([_sizes(spaces(core)[axis]) for core in y.centres] for axis in (0, 1))
    modulo, wanted = y.centres[0].modulo if has_charges(y.centres[0]) else (), []
    for site, sizes in enumerate(bonds):
        changes = [change for a in operators for change in a.transfers(site)[1:-1]]
        demand: Sizes = collections.Counter()
        for change in changes:
            for sign in 1, -1:
                demand.update({add(modulo, q, change, sign): n for q, n in sizes.items()})
        extra = min(_GROWTH * sizes.total() + len(changes) + _SPARE, limit - sizes.total())
        shares = {q: math.ceil(extra * n / demand.total()) for q, n in demand.items()}
        wanted.append(sizes + (+collections.Counter(shares)))
    while wanted != (fitting := _within_capacities(modulo, sites, bonds, wanted)):
        wanted = fitting
    return [
        Leg.of(modulo, sorted(sizes.items())) if has_charges(y.centres[0]) else sizes.total()
        for sizes in wanted
    ]


def _within_capacities(
    modulo: Any, sites: list[Sizes], present: list[Sizes], wanted: list[Sizes]
) -> list[Sizes]:
    """Cut each bond to what the cores beside it can hold, but not below its `present` size."""

    def room(bond: Sizes, site: Sizes, sign: int) -> Sizes:
        total: Sizes = collections.Counter()
        for step, count in site.items():
            total.update({add(modulo, q, step, sign): count * n for q, n in bond.items()})
        return total

    after = wanted[1:] + wanted[:1]
    return [
        present[k]
        | (wanted[k] & room(wanted[k - 1], sites[k - 1], 1) & room(after[k], sites[k], -1))
        for k in range(len(wanted))
    ]


def _sizes(space: Any) -> Sizes:
    return collections.Counter(fusion([space]) if type(space) is Leg else {(): space})
