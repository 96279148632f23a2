"""The structure of an operator, found from its cores.

A channel is one value of a bond index. If all that lies behind an edge in some channel is the
identity, then so is its environment block, because the bases are orthonormal. Such channels need
no arithmetic, and neither do blocks of a core that are zero.
"""

import hashlib
from collections.abc import Hashable

import numpy as np

from tnflow.formats.operator import TreeOperator
from tnflow.formats.tree import Edge
from tnflow.sweep.frame import Region
from tnflow.sweep.wiring import Wiring


class Channels:
    """An operator in a gauge with at most one identity channel on each directed edge.

    That channel is the first on edges towards the root and the last on edges away from it.

    Parameters
    ----------
    operator : TreeOperator
        The operator.
    on_operator : bool
        Whether it acts, from the left, on an operator rather than on a state.
    """

    def __init__(self, operator: TreeOperator, on_operator: bool) -> None:
        self.tree, self._on_operator = operator._tree, on_operator
        self._cores = operator._matrix_cores
        self.identity: dict[Edge, int] = {}
        self._wirings: dict[Region, Wiring] = {}
        self._distinct: dict[Hashable, Wiring] = {}
        for edge in self.tree.directed_edges():
            self._gather_identities(edge)

    @classmethod
    def of(cls, operator: TreeOperator, on_operator: bool = False) -> "Channels":
        """Return the structure of `operator`, which is analysed once and then remembered."""
        if on_operator not in operator._analyses:
            operator._analyses[on_operator] = cls(operator, on_operator)
        return operator._analyses[on_operator]

    def width(self, edge: Edge) -> int:
        """Return the number of channels on an edge."""
        return self._cores[max(edge)].shape[2]

    def couples_sites(self) -> bool:
        """Tell whether some channel is the identity on neither side of its edge."""
        return bool(self._cores[0].any()) and any(
            self.width(edge) > (edge in self.identity) + (edge[::-1] in self.identity)
            for edge in enumerate(self.tree.parents[1:], 1)
        )

    def active(self, edge: Edge) -> slice:
        """Return the channels whose blocks on `edge` are not the identity."""
        width, identity = self.width(edge), self.identity.get(edge)
        return slice(int(identity == 0), width - (identity is not None and identity > 0))

    def wiring(self, region: Region) -> Wiring:
        """Return the nonzero blocks of the nodes in `region`, for its order of the legs."""
        if region not in self._wirings:
            key = self._content(region)  # the nodes of a uniform chain share one wiring
            if key not in self._distinct:
                self._distinct[key] = self._wire(region)
            self._wirings[region] = self._distinct[key]
        return self._wirings[region]

    def _gather_identities(self, edge: Edge) -> None:
        """Merge the channels of `edge` that hold multiples of the identity into one."""
        tail, head = edge
        near, far = self.tree.axis(tail, head) + 1, self.tree.axis(head, tail) + 1
        core = np.moveaxis(self._cores[tail], near, 0)
        behind = [
            self.identity.get((other, tail))
            for other in self.tree.neighbours[tail]
            if other != head
        ]
        if None in behind:
            return
        ideal = np.zeros_like(core)
        multiples = core[(slice(None), 0, 0, *behind)]
        ideal[(slice(None), slice(None), slice(None), *behind)] = np.multiply.outer(
            multiples, np.eye(core.shape[1])
        )
        found = (core == ideal).reshape(len(core), -1).all(axis=1) & (multiples != 0)
        if edge[::-1] in self.identity:
            found[0] = False  # a constant term; one channel is not skipped from both sides
        if not found.any():
            return
        opposite = np.moveaxis(self._cores[head], far, 0)
        unit = np.zeros_like(core[:1])
        unit[(0, slice(None), slice(None), *behind)] = np.eye(core.shape[1])
        merged = np.tensordot(multiples[None, found], opposite[found], 1)
        order = 1 if tail > head else -1
        self._cores[tail] = np.moveaxis(np.concatenate([unit, core[~found]][::order]), 0, near)
        self._cores[head] = np.moveaxis(np.concatenate([merged, opposite[~found]][::order]), 0, far)
        self.identity[edge] = 0 if tail > head else self.width(edge) - 1

    def _content(self, region: Region) -> Hashable:
        """Return all that the wiring of `region` depends on."""
        cores = [self._cores[node] for node in region.nodes]
        return (
            tuple(
                (core.shape, core.dtype, hashlib.sha256(core.tobytes()).digest()) for core in cores
            ),
            tuple((self.width(leg), self.identity.get(leg)) for leg in region.legs),
            tuple((region.nodes.index(b), self.tree.axis(b, a)) for a, b in region.legs if cores),
        )

    def _wire(self, region: Region) -> Wiring:
        columns: dict[Edge, np.ndarray] = {}
        factors: list[np.ndarray] = []
        if not region.nodes:  # a bond joins each channel to itself
            width = self.width(region.legs[0])
            columns, factors = (
                dict.fromkeys(region.legs, np.arange(width)),
                [np.ones((width, 1, 1))],
            )
        for node in region.nodes:
            core = self._cores[node]
            index = np.argwhere(core.any(axis=(0, 1)))
            blocks = np.moveaxis(core, (0, 1), (-2, -1))[core.any(axis=(0, 1))]
            own = {
                (other, node): index[:, axis]
                for axis, other in enumerate(self.tree.neighbours[node])
            }
            if factors:  # the second node of a pair: join blocks that share the inner channel
                first, second = np.nonzero(
                    columns[node, region.nodes[0]][:, None] == own[region.nodes[0], node]
                )
                columns = {leg: column[first] for leg, column in columns.items()}
                own = {leg: column[second] for leg, column in own.items()}
                factors, blocks = [factor[first] for factor in factors], blocks[second]
            columns |= own
            factors.append(blocks)
            if self._on_operator:
                factors.append(np.broadcast_to(np.eye(len(core)), blocks.shape))
        return Wiring(
            np.array([columns[leg] for leg in region.legs], int).reshape(
                len(region.legs), len(factors[0])
            ),
            factors,
            [self.width(leg) for leg in region.legs],
            [self.identity.get(leg) for leg in region.legs],
            [self.active(leg) for leg in region.legs],
        )
