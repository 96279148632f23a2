"""Contract layers of cores on a tree from the leaves inwards.

The *block* on the directed edge a -> b is the contraction of all that lies on the side of a::

    x* - x* -            +--
    |    |               |
    A -- A --     =    block --
    |    |               |
    x -- x --            +--
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from tnflow.arrays.cores import Core, values
from tnflow.arrays.scaling import Scaled, shift, split_exponent
from tnflow.network.planner import contract
from tnflow.tensors.tree import Edge, Tree

Block = TypeVar("Block")

# The edge out of the root, behind which the whole tree lies.
WHOLE: Edge = (0, -1)


def block_on(
    tree: Tree,
    edge: Edge,
    extend: Callable[[Edge, list[Block]], Block],
    stored: Callable[[Edge], Block | None] = lambda edge: None,
) -> Block:
    """Return the block on `edge`, building only those behind it that are not `stored`.

    `extend` gives the block on an edge from those on the other edges into its tail.
    """
    missing, blocks = [edge], {}
    for tail, head in missing:  # grows as it is read: a search that needs no recursion
        for other in tree.neighbours[tail]:
            if other != head:
                if (block := stored((other, tail))) is None:
                    missing.append((other, tail))
                else:
                    blocks[other] = block
    for tail, head in reversed(missing):
        behind = [blocks.pop(other) for other in tree.behind(tail, head)]
        blocks[tail] = extend((tail, head), behind)
    return blocks[edge[0]]


class Layers:
    """Layers of cores on one tree; `sites` labels the site axes of each with letters.

    Attributes
    ----------
    exponent : int
        The binary exponent that all products so far have left out.
    """

    def __init__(self, tree: Tree, layers: Sequence[Sequence[Core]], sites: Sequence[str]) -> None:
        self.exponent = 0
        self._tree, self._layers, self._sites = tree, layers, sites

    def extend(self, edge: Edge, behind: Sequence[Core], rows: str = "") -> Core:
        """Return the block on an edge towards the root, with one axis for each layer.

        If the sites `rows` stay open, they come first, and then a further leading axis of each
        block `behind`.
        """
        (node, parent), tree, layers = edge, self._tree, range(len(self._layers))
        arrays = [*(self._mantissa(cores[node]) for cores in self._layers), *behind]
        labels: list[list[Hashable]] = [
            [*site, *((layer, other) for other in tree.neighbours[node])]
            for layer, site in enumerate(self._sites)
        ]
        output: list[Hashable] = [*rows]
        for child in tree.children[node]:
            leading = [child] if rows else []
            labels.append([*leading, *((layer, child) for layer in layers)])
            output += leading
        output += [(layer, parent) for layer in layers if node]
        return self._mantissa(contract(arrays, labels, output))

    def _mantissa(self, array: Core) -> Core:
        mantissa, exponent = split_exponent(array)
        self.exponent += exponent
        return mantissa


def overlap(tree: Tree, layers: Sequence[Sequence[Core]], sites: Sequence[str]) -> Scaled:
    """Return the number to which `Layers` contract."""
    stack = Layers(tree, layers, sites)
    return block_on(tree, WHOLE, stack.extend), stack.exponent


def as_number(result: Scaled) -> float | complex:
    """Return an `overlap` as a number. With charges that do not match it has no entry, and is 0."""
    return shift(np.array(values(result[0]).sum()), result[1]).item()
