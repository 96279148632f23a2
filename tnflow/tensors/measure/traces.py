"""The partial traces of an operator behind every directed edge, from one sweep in and one out."""

import numpy as np

from tnflow.arrays.cores import multiply
from tnflow.arrays.scaling import Scaled, split_exponent
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge


class PartialTraces:
    """The traces of an operator without charges, each divided by the dimension that it sums over.

    Attributes
    ----------
    blocks : dict
        For each directed edge, the mean diagonal entry of all that lies behind it, as a vector on
        the bond.
    """

    def __init__(self, operator: TreeData) -> None:
        self._tree, self._cores = operator.tree, operator.cores
        self.blocks: dict[Edge, Scaled] = {}
        for edge in self._tree.directed_edges():
            core, exponent = self.onto(*edge)
            mean, more = split_exponent(self.mean(edge[0], core))
            self.blocks[edge] = mean, exponent + more

    def onto(self, node: int, towards: int = -1) -> Scaled:
        """Return a core as (site, bond to `towards`), with the blocks on its other bonds."""
        core, exponent = split_exponent(self._cores[node])
        for axis, other in enumerate(self._tree.neighbours[node], 1):
            if other != towards:
                block, more = self.blocks[other, node]
                core, exponent = multiply(block[None], core, axis), exponent + more
        return core.reshape(len(core), -1), exponent

    def mean(self, node: int, core: np.ndarray) -> np.ndarray:
        """Return the mean diagonal entry on the site of `node`, the first axis of `core`."""
        return core[:: self._tree.sizes[node] + 1].mean(axis=0)
