"""Move wide sites onto leaves of their own.

A core has n r^2 entries, but a smooth function needs only s << n directions on a site. With that
site on a leaf there are n s + s r^2::

                        n
        n               |
        |       ->      o
    r - o - r           | s
                    r - o - r
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis, multiply
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.tree import Tree

# A smaller site is seldom compressed by enough to pay for another bond.
_WIDE = 16


class SiteLeaves:
    """A tree in which each wide site of an inner node has become the first child of that node.

    Attributes
    ----------
    original, tree : Tree
        The tree before and after.
    owners : list of int
        For each new node, the original one from which it comes.
    carriers : list of int
        For each original node, the new one that has its site.
    leaves : set of int
        The nodes that were added.
    """

    def __init__(self, original: Tree, sizes: Sequence[int]) -> None:
        self.original, self.leaves = original, set[int]()
        self.owners: list[int] = []
        self.carriers: list[int] = []
        parents, numbers = list[int](), {-1: -1}
        for node, size in enumerate(sizes):
            numbers[node] = len(parents)
            parents.append(numbers[original.parents[node]])
            self.owners.append(node)
            if size >= _WIDE and len(original.neighbours[node]) > 1:
                self.leaves.add(len(parents))
                parents.append(numbers[node])
                self.owners.append(node)
            self.carriers.append(len(parents) - 1)
        dims: dict[Any, int] = {self.carriers[node]: sizes[node] for node in original.sites}
        self.tree = Tree(range(len(parents)), parents, dims)

    def points(self, original: np.ndarray) -> np.ndarray:
        """Return points of the original tree as points of the new one."""
        points = np.zeros((len(original), len(self.tree)), np.int64)
        points[:, self.carriers] = original
        return points

    def merged(self, state: Canonical) -> Canonical:
        """Return a tensor of the new tree as one of the original tree."""
        cores = [
            multiply(state.cores[node], move_axis(state.cores[node - 1][0], 1, 0), 0)
            if node in self.leaves
            else state.cores[node]
            for node in self.carriers
        ]
        centre = self.owners[state.centre]
        return Canonical([*map(np.ascontiguousarray, cores)], state.exponent, centre)
