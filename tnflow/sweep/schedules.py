"""The sweeps of the built-in methods, as lists of rewrites."""

import math

from tnflow.network.rewrites import (
    Absorb,
    Augment,
    Bond,
    Evolve,
    Expand,
    Merge,
    Pair,
    Repeat,
    Rewrite,
    Split,
    Truncate,
    compose,
    symmetric,
)
from tnflow.tensors.tree import Tree

# Suzuki's five stages keep the clock inside the step, and have a far smaller error than three.
# Rounded to 48 bits, all sums of them are exact, so that equal times compare equal.
_OUTER_STAGE = round(2**48 / (4 - 4 ** (1 / 3))) / 2**48
STAGES = (_OUTER_STAGE, _OUTER_STAGE, 1 - 4 * _OUTER_STAGE, _OUTER_STAGE, _OUTER_STAGE)


def splitting(tree: Tree) -> list[Rewrite]:
    """Return the forward sweep of section 4.2 of the paper; `symmetric` of it is Algorithm 1."""
    sweep: list[Rewrite] = [Evolve(tree.names[0], +1)]  # K' = +P F
    for node, ahead in _edges(tree, outwards=True):
        bond = Bond(node, ahead)
        sweep += [
            Split(node, ahead),  # K = Q R
            Evolve(bond, -1),  # S' = -P F, from S = R
            Absorb(bond, ahead),  # K = S Q
            Evolve(ahead, +1),  # K' = +P F
        ]
    return sweep


def two_site(tree: Tree) -> list[Rewrite]:
    """Return the forward sweep with pairs in the place of nodes, and nodes in that of bonds."""
    sweep: list[Rewrite] = []
    for node, ahead in _edges(tree, outwards=True):
        sweep += [
            Evolve(node, -1),
            Merge(node, ahead),
            Evolve(Pair(node, ahead), +1),
            Truncate(node, ahead),
        ]
    return sweep[1:] or [Evolve(tree.names[0], +1)]


def basis_update(tree: Tree, order: int | None) -> list[Rewrite]:
    """Return a step of BUG, untruncated: new bases from the leaves inwards, and a Galerkin step."""
    # From this node every subtree is the smaller side of its edge, so full ranks are exact.
    middle = tree.median([math.log(size) for size in tree.sizes])
    updates = [Augment(*edge) for edge in _edges(tree, middle, outwards=False)]
    return [Repeat(updates, order), Evolve(tree.names[middle], +1)]


def expansion(tree: Tree) -> list[Rewrite]:
    """Return the sweep that expands every bond, from the leaves to the first node."""
    return [Expand(*edge) for edge in _edges(tree, outwards=False)]


def with_order(sweep: list[Rewrite], order: int) -> list[Rewrite]:
    """Raise a sweep of order 1 to the order 1, 2 or 4."""
    if order == 1:
        return sweep
    return symmetric(sweep) if order == 2 else compose(symmetric(sweep), STAGES)


def _edges(tree: Tree, start: int = 0, *, outwards: bool) -> list[tuple]:
    """Return the named edges in the order in which a tour crosses them in one direction."""
    return [(tree.names[a], tree.names[b]) for a, b, out in tree.tour(start) if out == outwards]
