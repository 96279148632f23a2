"""Write an operator as terms on sites and on edges, if it is such a sum.

The terms are partial traces, so they do not depend on how the operator was built. That of an edge
has no trace on either of its sites.
"""

import bisect
import functools
import math
from collections.abc import Callable, Container, Hashable

import numpy as np

from tnflow.arrays.cores import direct_sum
from tnflow.arrays.scaling import ROUNDING, norm, shift
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.traces import PartialTraces
from tnflow.tensors.operator import operator_from_terms
from tnflow.tensors.tree import Edge

# The relative error that each node adds to a rounded operator and to its partial traces.
_NOISE = 10 * ROUNDING


class NeighbourTerms:
    """The terms of an operator on the sites and the edges of its tree. Use `of`.

    `is_plain` tells whether the zeros in its cores already rule out all other terms.
    """

    def __init__(self, operator: TreeData, is_plain: Callable[[], bool]) -> None:
        self._operator, self._tree, self._is_plain = operator, operator.tree, is_plain

    @staticmethod
    def of(operator: TreeData, is_plain: Callable[[], bool]) -> "NeighbourTerms":
        """Return the terms, which all runs with this operator share."""
        return operator.dense.remembered(lambda a: NeighbourTerms(a, is_plain), NeighbourTerms)

    @functools.cached_property
    def sites(self) -> dict[int, np.ndarray]:
        """The matrix on each site. All have an equal share of the constant term."""
        tree, matrices = self._tree, {}
        for node in tree.sites:
            size = tree.sizes[node]
            matrix = shift(*self._traces.onto(node)).reshape(size, size)
            others = np.trace(matrix) / size * (1 - 1 / len(tree.sites))
            matrices[node] = matrix - others * np.eye(size)
        return matrices

    @functools.cached_property
    def edges(self) -> dict[Edge, tuple[np.ndarray, np.ndarray]]:
        """For each (child, parent) that is coupled, two stacks of matrices: the factors."""
        edges = {}
        for edge in enumerate(self._tree.parents[1:], 1):
            (below, m), (above, n) = self._traces.onto(*edge), self._traces.onto(*edge[::-1])
            scale = np.linalg.norm(below, axis=0) @ np.linalg.norm(above, axis=0)
            below, above = map(self._traceless, edge, (below, above))
            if norm(np.linalg.qr(below, mode="r") @ above.T) > ROUNDING * scale:
                first, second = (self._tree.sizes[node] for node in edge)
                edges[edge] = (
                    shift(below, m + n).T.reshape(-1, first, first),
                    above.T.reshape(-1, second, second),
                )
        return edges

    def coupling(self, edge: Edge) -> np.ndarray:
        """Return the term on one of `edges` as a matrix."""
        size = math.prod(self._tree.sizes[node] for node in edge)
        return np.tensordot(*self.edges[edge], (0, 0)).swapaxes(1, 2).reshape(size, size)

    @functools.cached_property
    def are_all(self) -> bool:
        """Whether the terms add up to the operator, but for rounding errors."""
        return self._is_plain() or not self._lacks_term_on(range(len(self._tree)))

    def other_term(self) -> tuple[Hashable, Hashable]:
        """Return the first and the last node of a term that is missing, if not `are_all`."""
        nodes = range(len(self._tree))
        last = bisect.bisect(nodes[:-1], False, key=lambda k: self._lacks_term_on(nodes[: k + 1]))
        first = bisect.bisect(
            nodes[1:last], False, key=lambda k: not self._lacks_term_on(nodes[k : last + 1])
        )
        return self._tree.names[first], self._tree.names[last]

    def _lacks_term_on(self, nodes: Container[int]) -> bool:
        """Compare by matrix elements, which see a term even if it acts on few states."""
        rest, tree, mean = self._rest, self._tree, self._traces.mean
        cores = [
            core if node in nodes else np.multiply.outer(self._unit(node), mean(node, core))
            for node, core in enumerate(rest.stored)
        ]
        noise = norms.log_size(self._operator) + math.log(_NOISE * len(tree))
        return norms.log_size(TreeData(rest.kind, tree, cores)) > noise

    @functools.cached_property
    def _rest(self) -> TreeData:
        """The operator minus the terms."""
        names, operator = self._tree.names, self._operator
        terms = [(1, {names[node]: matrix}) for node, matrix in self.sites.items()]
        for (child, parent), factors in self.edges.items():
            terms += [(1, {names[child]: a, names[parent]: b}) for a, b in zip(*factors)]
        found = data_of(operator_from_terms(self._tree, terms))
        cores = map(direct_sum, operator.cores, algebra.scale(-1.0, found.cores))
        return TreeData(operator.kind, self._tree, cores)

    @functools.cached_property
    def _traces(self) -> PartialTraces:
        return PartialTraces(self._operator)

    def _unit(self, node: int) -> np.ndarray:
        return np.eye(self._tree.sizes[node]).ravel()

    def _traceless(self, node: int, core: np.ndarray) -> np.ndarray:
        return core - np.outer(self._unit(node), self._traces.mean(node, core))
