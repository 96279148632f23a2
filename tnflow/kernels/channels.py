"""The structure of an operator, found from its cores.

A channel is one value of a bond index. If all that lies behind an edge in some channel is the
identity, then so is its environment block, because the bases are orthonormal. Such channels need
no arithmetic, and neither do blocks of a core that are zero.
"""

import hashlib
from collections.abc import Hashable

import numpy as np

from tnflow.arrays.cores import split_site
from tnflow.arrays.legs import Charge
from tnflow.kernels.wiring import (
    Blocks,
    SiteMatrices,
    Wiring,
    blocks_of_bond,
    blocks_of_core,
    joined,
)
from tnflow.tensors.canonical.frame import Region
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.blocking import standard_labels
from tnflow.tensors.tree import Edge


class Channels:
    """An operator in a gauge with at most one identity channel on each directed edge.

    That channel is the first on edges towards the root and the last on edges away from it.

    Attributes
    ----------
    stored : list of ndarray
        The cores in this gauge, without charges and otherwise as in `TreeData.stored`.
    identity : dict
        For each directed edge that has one, its identity channel.
    transfers : dict
        With charges, what each channel of a directed edge adds to the charge behind that edge. The
        charge of the whole operator is not counted.
    """

    def __init__(self, operator: TreeData) -> None:
        self.tree, self.stored = operator.tree, list(operator.dense.stored)
        self._patterns = operator.patterns
        self.transfers: dict[Edge, tuple[Charge, ...]] = {}
        if operator.charges is not None:
            for node, core in enumerate(standard_labels(self.tree, operator.cores)[1:], 1):
                up = node, self.tree.parents[node]
                self.transfers[up] = tuple(core.legs[1].dual.by_index)
                self.transfers[up[::-1]] = tuple(core.legs[1].by_index)
        self.identity: dict[Edge, int] = {}
        for edge in self.tree.directed_edges():
            self._gather_identities(edge)
        # The nodes of a uniform chain share their blocks and wirings.
        first: dict[Hashable, int] = {}
        contents = (
            (c.shape, c.dtype, hashlib.sha256(c.tobytes()).digest(), self._patterns.get(node))
            for node, c in enumerate(self.stored)
        )
        self._alike = [first.setdefault(content, node) for node, content in enumerate(contents)]
        self._blocks: dict[int, tuple[Blocks, SiteMatrices]] = {}
        self._wirings: dict[Hashable, Wiring] = {}

    @property
    def widest(self) -> int:
        """The largest number of channels on an edge."""
        return max((core.shape[1] for core in self.stored[1:]), default=1)

    @property
    def cores(self) -> list[np.ndarray]:
        """The cores in this gauge, with the axes (out, in, *bonds)."""
        return [
            split_site(self._patterns[node].dense(core) if node in self._patterns else core, (n, n))
            for node, (core, n) in enumerate(zip(self.stored, self.tree.sizes))
        ]

    def width(self, edge: Edge) -> int:
        """Return the number of channels on an edge."""
        return self.stored[max(edge)].shape[1]

    def couples_sites(self) -> bool:
        """Tell whether some channel is the identity on neither side of its edge."""
        return bool(self.stored[0].any()) and any(
            self.width(edge) > (edge in self.identity) + (edge[::-1] in self.identity)
            for edge in enumerate(self.tree.parents[1:], 1)
        )

    def couples_only_neighbours(self) -> bool:
        """Tell whether no block has other channels than the identity on two legs."""
        wirings = {self.wiring(Region.of_node(self.tree, node)) for node in range(len(self.tree))}
        return all((w.is_active(w.blocks).sum(axis=0) <= 1).all() for w in wirings)

    def wiring(self, region: Region) -> Wiring:
        """Return the nonzero blocks of the nodes in `region`, for its order of the legs."""
        nodes, legs = region
        key = (
            tuple(self._alike[node] for node in nodes),
            tuple(
                (self.width(leg), self.identity.get(leg), self.transfers.get(leg)) for leg in legs
            ),
            tuple((nodes.index(b), self.tree.axis(b, a)) for a, b in legs if nodes),
        )
        if key not in self._wirings:
            self._wirings[key] = self._wire(region)
        return self._wirings[key]

    def _gather_identities(self, edge: Edge) -> None:
        """Merge the channels of `edge` that hold multiples of the identity into one."""
        tail, head = edge
        near, far = self.tree.axis(tail, head), self.tree.axis(head, tail)
        core = np.moveaxis(self.stored[tail], near, 0)
        behind = [
            self.identity.get((other, tail))
            for other in self.tree.neighbours[tail]
            if other != head
        ]
        if None in behind:
            return
        ideal, eye = np.zeros_like(core), self._on_diagonal(tail)
        multiples = core[(slice(None), 0, *behind)]
        ideal[(slice(None), slice(None), *behind)] = np.multiply.outer(multiples, eye)
        found = (core == ideal).reshape(len(core), -1).all(axis=1) & (multiples != 0)
        if edge[::-1] in self.identity:
            found[0] = False  # a constant term; one channel is not skipped from both sides
        if not found.any():
            return
        opposite = np.moveaxis(self.stored[head], far, 0)
        unit = np.zeros_like(core[:1])
        unit[(0, slice(None), *behind)] = eye
        merged = np.tensordot(multiples[None, found], opposite[found], 1)
        order = 1 if tail > head else -1
        self.stored[tail] = np.moveaxis(np.concatenate([unit, core[~found]][::order]), 0, near)
        self.stored[head] = np.moveaxis(np.concatenate([merged, opposite[~found]][::order]), 0, far)
        for way in (edge, edge[::-1]) if self.transfers else ():
            old = self.transfers[way]
            others = [charge for charge, is_found in zip(old, found) if not is_found]
            others.insert(0 if order > 0 else len(others), old[found.argmax()])
            self.transfers[way] = tuple(others)
        self.identity[edge] = 0 if tail > head else self.width(edge) - 1

    def _on_diagonal(self, node: int) -> np.ndarray:
        if node in self._patterns:
            return self._patterns[node].on_diagonal
        return np.eye(self.tree.sizes[node], dtype=bool).ravel()

    def _wire(self, region: Region) -> Wiring:
        (nodes, legs), tree = region, self.tree
        widths, identity = [self.width(leg) for leg in legs], [self.identity.get(e) for e in legs]
        outside = widths, identity, [self.transfers.get(leg, ()) for leg in legs]
        if not nodes:
            return Wiring(blocks_of_bond(widths[0]), [], *outside)
        parts, sites = zip(*map(self._blocks_of, nodes))
        if len(nodes) == 2:
            inner = tree.axis(nodes[0], nodes[1]) - 1, tree.axis(nodes[1], nodes[0]) - 1
            return Wiring(joined(parts[0], parts[1], inner), sites, *outside)
        order = [tree.axis(node, other) - 1 for other, node in legs]
        return Wiring(parts[0]._replace(channels=parts[0].channels[order]), sites, *outside)

    def _blocks_of(self, node: int) -> tuple[Blocks, SiteMatrices]:
        alike = self._alike[node]
        if alike not in self._blocks:
            self._blocks[alike] = blocks_of_core(
                self.stored[alike], self._on_diagonal(alike), self._patterns.get(alike)
            )
        return self._blocks[alike]
