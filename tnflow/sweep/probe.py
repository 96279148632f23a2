"""Reduce any right-hand side to one number that does not depend on how it is written."""

import functools
from typing import Any

import numpy as np

from tnflow.expressions.lazy import Expression, Factor, summands
from tnflow.sweep.placement import place
from tnflow.tensors.arithmetic.algebra import outer_product
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData

# A contraction through the planner takes as long, on each node, as reading so many entries.
_NODE_COST = 30_000


class Probe:
    """The inner product with one fixed product state of irregular phases, on the tree of `like`."""

    def __init__(self, like: TreeData) -> None:
        self._like, tree, count = like, like.tree, 0
        self._vectors = [np.ones(1, complex)] * len(tree)
        for node in tree.sites:
            size = tree.sizes[node] ** like.legs
            phases = np.arange(count + 1, count + size + 1, dtype=np.int64) ** 2 % 10007
            self._vectors[node], count = np.exp(-1j * phases), count + size

    def __call__(self, value: Any, name: str) -> complex:
        """Return the number for `value`."""
        return sum(weight * self._of(factor, name) for weight, factor in summands(value, name))

    @property
    def cores(self) -> list[np.ndarray]:
        """The cores of the product state, the same on every machine."""
        return outer_product(self._like.tree, map(np.conj, self._vectors))

    def cost(self, value: Any, name: str) -> int:
        """Return about the time that `value` takes, as a number of entries."""
        costs = [1]
        for _, factor in summands(value, name):
            if isinstance(factor, np.ndarray):
                costs.append(factor.size)
            elif self._lies_on_tree(factor):
                costs += [core.size for core in data_of(factor).cores]  # type: ignore[arg-type]
            else:
                costs.append(_NODE_COST * len(self._vectors))
        return sum(costs)

    @functools.cached_property
    def _dense(self) -> np.ndarray:
        return self._like.with_cores(self.cores).to_dense().ravel()

    def _lies_on_tree(self, factor: Factor) -> bool:
        if not isinstance(factor, TreeTensor):
            return False
        data, like = data_of(factor), self._like
        return (
            data.legs == like.legs
            and data.tree.dims == like.tree.dims
            and data.tree.same_graph(like.tree)
        )

    def _of(self, factor: Any, name: str) -> complex:
        tree = self._like.tree
        if isinstance(factor, np.ndarray):
            return complex(np.vdot(self._dense, factor))
        if not self._lies_on_tree(factor):
            frame = self._like.frame(Canonical(self.cores, 0))
            return complex(
                np.vdot(
                    frame.centre,
                    place(Expression([(1.0, factor)]), self._like, name).at_centre(frame),
                )
            )
        # Thousands of these are wanted, so the two common kinds avoid the planner and `block_on`.
        cores, below = data_of(factor).dense.cores, dict[int, np.ndarray]()
        for node in reversed(range(len(tree))):
            block = self._vectors[node].dot(cores[node].reshape(len(cores[node]), -1))
            for child in reversed(tree.children[node]):
                block = block.reshape(-1, len(below[child])).dot(below.pop(child))
            below[node] = block
        return below[0].item()
