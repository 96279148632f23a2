"""An operator rho as a density operator, whose means are ``tr(rho a) / tr(rho)``.

What the canonical form is to a state, the partial traces are to rho. They stand in for all that
lies beyond the measured sites::

            a         b
            |         |
    block - rho - tr - rho - block
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis, split_site
from tnflow.arrays.scaling import LOG_2, norm, shift
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.arithmetic.inwards import as_number, block_on, overlap
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.traces import PartialTraces
from tnflow.tensors.tree import Edge

# The trace of a density operator is at least its norm, and that of any of its partial traces.
# Below this part of one of those, it is taken for zero.
_TRACELESS = 1e-8


def density_of(rho: TreeData) -> "Density":
    """Return `rho` divided by its trace, which must not be zero. It is computed once."""
    return rho.remembered(Density)


def with_unit_trace(rho: TreeData) -> TreeData:
    """Return `rho` divided by its trace, which need not fit in a float."""
    density_of(rho)  # which refuses a trace of zero
    mantissa, exponent = overlap(rho.tree, [[*map(np.trace, rho.dense.matrix_cores)]], [""])
    cores = algebra.shifted(algebra.scale(1 / mantissa.item(), rho.cores), -exponent)
    return TreeData(rho.kind, rho.tree, cores, rho.charges).as_hermitian(rho.counts_as_hermitian)


class Density:
    """An operator of trace 1, in a scale in which its blocks need no exponents.

    Attributes
    ----------
    blocks : dict
        For each directed edge, the trace of all that lies behind it, as a vector on the bond. The
        two of a bond have the product 1.
    """

    @threads.managed()
    def __init__(self, rho: TreeData) -> None:
        self.tree = tree = rho.tree
        self._kind = rho.kind
        self._cores, traces = rho.dense.cores, PartialTraces(rho.dense)
        on_sites = [traces.onto(node)[0] for node in range(len(tree))]
        mean, exponent = traces.mean(0, on_sites[0]).item(), traces.onto(0)[1]
        log_trace = math.log(abs(mean)) + exponent * LOG_2 if mean else -math.inf
        log_trace += sum(map(math.log, tree.sizes))
        log_norm = rho.log_norm - log_trace
        if log_norm > -math.log(_TRACELESS) or any(
            abs(traces.mean(node, matrix).item()) * tree.sizes[node] <= _TRACELESS * norm(matrix)
            for node, matrix in enumerate(on_sites)
        ):
            raise ValueError(
                "the operator has the trace 0, so it gives no means; a.H.inner(rho) is tr(a rho), "
                "with nothing divided out"
            )
        self.blocks: dict[Edge, np.ndarray] = {}
        self._divisors, self._shifts = [mean * tree.sizes[0], *tree.sizes[1:]], [-exponent]
        for node, parent in enumerate(tree.parents[1:], 1):
            (below, exponent), (above, _) = traces.blocks[node, parent], traces.blocks[parent, node]
            self.blocks[node, parent], self.blocks[parent, node] = below, above / (above @ below)
            self._shifts[parent] += exponent
            self._shifts.append(-exponent)

    def core(self, node: int) -> np.ndarray:
        """Return a core with the axes ``(out, in, *bonds)``."""
        core = shift(self._cores[node], self._shifts[node]) / self._divisors[node]
        return split_site(core, (self.tree.sizes[node],) * 2)

    def traced(self, node: int, matrix: Any = None) -> np.ndarray:
        """Return the trace over the site of a core, or of a core times `matrix`."""
        if matrix is None:
            return np.trace(self.core(node))
        dense = matrix if isinstance(matrix, np.ndarray) else as_array(matrix, "a matrix")
        core = self.core(node)
        return dense.T.ravel().dot(core.reshape(dense.size, -1)).reshape(core.shape[2:])

    def of_operator(self, a: TreeData) -> float | complex:
        """Return the mean of an operator."""
        cores = [*map(self.core, range(len(self.tree)))]
        return as_number(overlap(self.tree, [cores, a.dense.matrix_cores], ["oi", "io"]))

    def of_product(self, matrices: Mapping[int, Any]) -> float | complex:
        """Return the mean of ``{node: matrix}``, touching only the nodes between them."""
        tree, between = self.tree, self.tree.between(matrices or [0])

        def extend(edge: Edge, behind: Sequence[np.ndarray]) -> np.ndarray:
            node, towards = edge
            core = self.traced(node, matrices.get(node))
            if towards >= 0:
                core = move_axis(core, tree.axis(node, towards) - 1, 0)
            return functools.reduce(np.dot, reversed(behind), core)

        def stored(edge: Edge) -> np.ndarray | None:
            return None if edge[0] in between else self.blocks[edge]

        return block_on(tree, (min(between), -1), extend, stored).item()

    @functools.cached_property
    def is_hermitian(self) -> bool:
        """Whether it is, but for rounding errors."""
        cores = (self.core(node) for node in range(len(self.tree)))
        fused = (core.reshape(-1, *core.shape[2:]) for core in cores)
        return norms.is_hermitian(TreeData(self._kind, self.tree, fused))
