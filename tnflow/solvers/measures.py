"""Measures that the solvers share: the norm of a residual, and where a spectrum lies."""

import math
from collections.abc import Sequence

import numpy as np

from tnflow.formats.algebra import overlap
from tnflow.formats.base import TreeTensor
from tnflow.formats.operator import TreeOperator
from tnflow.formats.tree import Tree
from tnflow.linalg.scaling import LOG_2, norm, shift, split_exponent
from tnflow.network.planner import contract


def log_residual(a: TreeOperator, y: TreeTensor, b: TreeTensor) -> float:
    """Return the logarithm of the norm of ``a @ y - b``, in O(d n (R r)^3) for the ranks R and r.

    Expanding the square would lose half of the digits. Instead both terms are written in one
    orthonormal basis, from the leaves up. Only their coordinates in it are kept, so neither that
    basis nor the cores of ``a @ y`` are ever stored.
    """
    tree = y._tree
    y_cores, b_cores = (
        [core.reshape(size, -1, *core.shape[1:]) for core, size in zip(x._cores, tree.sizes)]
        for x in (y, b)
    )
    product = _Coordinates(tree, [a._matrix_cores, y_cores], ["om", "mi"])
    target = _Coordinates(tree, [b_cores], ["oi"])
    for node in range(len(tree) - 1, 0, -1):
        first, second = product.unfolding(node), target.unfolding(node)
        triangle = np.asarray(np.linalg.qr(np.hstack([first, second]), mode="r"))
        product.keep(node, triangle[:, : first.shape[1]])
        target.keep(node, triangle[:, first.shape[1] :])
    terms = [(term.unfolding(0), term.exponent) for term in (product, target)]
    common = max((exponent for values, exponent in terms if values.any()), default=0)
    first, second = (shift(values, exponent - common) for values, exponent in terms)
    length = norm(first - second)
    return math.log(length) + common * LOG_2 if length else -math.inf


def log_norm_bound(a: TreeOperator) -> float:
    """Return the logarithm of an upper bound on the largest singular value of a nonzero `a`."""
    # Multiplied out, `a` is a sum of Kronecker products; this is the sum of their norms.
    norms = [np.linalg.norm(core, 2, axis=(0, 1)) for core in a._matrix_cores]
    mantissa, exponent = overlap(a._tree, [norms], [""])
    return min(math.log(mantissa) + exponent * LOG_2, a.log_norm())


def trace_phase(a: TreeOperator) -> complex:
    """Return the direction of the mean eigenvalue in the complex plane, or 1 if that is zero."""
    trace = overlap(a._tree, [[np.trace(core) for core in a._matrix_cores]], [""])[0].item()
    return trace / abs(trace) if trace else 1.0


class _Coordinates:
    """Layers of cores, contracted from the leaves up; `sites` labels the site axes of each."""

    def __init__(
        self, tree: Tree, layers: Sequence[Sequence[np.ndarray]], sites: Sequence[str]
    ) -> None:
        self.exponent = 0
        self._tree, self._layers, self._sites = tree, layers, sites
        self._below: dict[int, np.ndarray] = {}

    def unfolding(self, node: int) -> np.ndarray:
        """Return the subtree of `node` as a matrix, with its bonds to the parent as the columns."""
        tree, layers = self._tree, range(len(self._layers))
        arrays = [self._mantissa(cores[node]) for cores in self._layers]
        labels = [
            [*site, *((layer, other) for other in tree.neighbours[node])]
            for layer, site in enumerate(self._sites)
        ]
        for child in tree.children[node]:
            arrays.append(self._below.pop(child))
            labels.append([child, *((layer, child) for layer in layers)])
        rows = ["o", "i", *tree.children[node]]
        columns = [(layer, tree.parents[node]) for layer in layers if node]
        subtree = self._mantissa(contract(arrays, labels, [*rows, *columns]))
        return subtree.reshape(math.prod(subtree.shape[: len(rows)]), -1)

    def keep(self, node: int, coordinates: np.ndarray) -> None:
        """Let `coordinates` stand for the columns of the unfolding of `node`."""
        bonds = [cores[node].shape[2] for cores in self._layers]
        self._below[node] = coordinates.reshape(-1, *bonds)

    def _mantissa(self, array: np.ndarray) -> np.ndarray:
        mantissa, exponent = split_exponent(array)
        self.exponent += exponent
        return mantissa
