"""Carry a tensor over to a tree with further nodes, and a state back."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from tnflow.arrays.cores import multiply
from tnflow.tensors.arithmetic.inwards import block_on
from tnflow.tensors.data import TreeData
from tnflow.tensors.kinds import SiteKinds
from tnflow.tensors.tree import Edge, Tree


def with_kinds_of(old: Tree, tree: Tree) -> Tree:
    """Return a larger `tree` with the kinds of the `old` sites, and no fermions on the new ones."""
    (parities, order), numbers = old.kinds, [*map(tree.node, old.names)]
    new = [node for node in tree.sites if tree.names[node] not in old.dims]
    known = {numbers[node]: parity for node, parity in parities.items()}
    known |= {node: (0,) * tree.sizes[node] for node in new}
    return tree.with_kinds(SiteKinds(known, order and (*(numbers[node] for node in order), *new)))


def extended(x: TreeData, tree: Tree, kind: type) -> TreeData:
    """Return `x` on a larger `tree`, times the vacuum or the identity on the new sites."""
    old, cores, patterns = x.tree, [], {}
    known = {name: node for node, name in enumerate(old.names)}
    for node, (name, size) in enumerate(zip(tree.names, tree.sizes)):
        around = [tree.names[other] for other in tree.neighbours[node]]
        if name not in known:
            site = np.eye(size if x.legs == 2 else 1, size)
            cores.append(site.reshape(-1, *[1] * len(around)))
            continue
        kept = [old.axis(known[name], known[other]) for other in around if other in known]
        added = [axis for axis, other in enumerate(around, 1) if other not in known]
        cores.append(np.expand_dims(x.dense.stored[known[name]].transpose(0, *kept), added).copy())
        if known[name] in x.dense.patterns:
            patterns[node] = x.patterns[known[name]]
    return TreeData(kind, tree, cores, None, patterns)


def restricted(x: TreeData, like: TreeData, indices: Mapping[Hashable, int]) -> TreeData:
    """Return the entries of the state `x` that have these `indices`, or else 0, on the new sites.

    The result has the tree and the class of `like`, and no charges.
    """
    tree, old, cores, result = x.tree, like.tree, x.dense.cores, []

    def extend(edge: Edge, behind: Sequence[np.ndarray]) -> np.ndarray:
        entries = cores[edge[0]][indices.get(tree.names[edge[0]], 0)]
        return functools.reduce(np.dot, behind[::-1], np.moveaxis(entries, tree.axis(*edge) - 1, 0))

    for name, neighbours in zip(old.names, old.neighbours):
        node, kept = tree.node(name), [tree.node(old.names[other]) for other in neighbours]
        core, added = cores[node], [other for other in tree.neighbours[node] if other not in kept]
        for other in added:
            core = multiply(
                block_on(tree, (other, node), extend)[None], core, tree.axis(node, other)
            )
        core = core.transpose(0, *(tree.axis(node, other) for other in (*kept, *added)))
        result.append(np.ascontiguousarray(core.reshape(core.shape[: 1 + len(kept)])))
    return TreeData(like.kind, old, result)
