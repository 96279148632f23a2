"""The sweeps of the built-in methods, as lists of rewrites."""

import itertools
import math

from tnflow.network.rewrites import (
    Absorb,
    Augment,
    Bond,
    Evolve,
    Expand,
    Gates,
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
# The method S6 of Blanes and Moan (2002), as the first half of twelve passes through the layers,
# forth and back in turn. For TEBD it is far more accurate than those stages, at about their cost.
_PASSES = [
    round(2**48 * fraction) / 2**48
    for fraction in (
        *(0.0792036964311957, 0.1303114101821663, 0.2228614958676077),
        *(-0.3667132690474257, 0.3246481886897062),
    )
]
_PASSES.append(0.5 - sum(_PASSES))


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


def trotter(layers: list[list[tuple]], order: int) -> list[Rewrite]:
    """Return a step of TEBD: passes through the layers, with each turn fused into one layer."""
    clock, steps = 0.0, list[Gates]()
    passes = {1: [1.0], 2: [0.5, 0.5], 4: _PASSES + _PASSES[::-1]}[order]
    for fraction, direction in zip(passes, itertools.cycle((1, -1))):
        for number, edges in enumerate(layers[::direction]):
            before = steps.pop() if steps and not number else Gates(edges, 0.0, clock)
            steps.append(Gates(edges, before.step + fraction, before.start))
        clock += fraction
    return [*steps]


def layers(tree: Tree) -> list[list[tuple]]:
    """Return the named edges in the fewest groups within which no two share a node."""
    layers: list[list[tuple]] = [[] for _ in range(max(map(len, tree.neighbours)))]
    above = {0: -1}
    for node, children in enumerate(tree.children):
        for child, layer in zip(children, (k for k in range(len(layers)) if k != above[node])):
            above[child] = layer
            layers[layer].append((tree.names[node], tree.names[child]))
    return layers or [[tree.names]]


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
