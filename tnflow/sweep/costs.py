"""Follow a schedule on the ranks alone, to learn what it will cost before anything is allocated."""

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tnflow.blocks.calls import Bank
from tnflow.kernels.compiler import Compiler, Sized
from tnflow.kernels.kernel import kept_name
from tnflow.kernels.routine import PRODUCTS
from tnflow.network.rewrites import (
    Absorb,
    Augment,
    Bond,
    Evolve,
    Expand,
    Gates,
    Merge,
    Pair,
    Rewrite,
    Split,
    Truncate,
)
from tnflow.runtime.workspace import with_room
from tnflow.sweep.local import SINGLE_WORK
from tnflow.tensors.canonical.frame import Region
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge

# Multiply-adds of a factorisation of a tall m x n matrix with both factors, in units of m n^2.
_QR, _SVD = 2, 8
# The factor by which an expansion typically widens a bond.
_EXPANSION = 1.5


class Problem(NamedTuple):
    """A local problem: where it is, what it costs, and the product with each operator."""

    work: int
    target: Hashable
    region: Region
    products: list[Sized]


class Costs:
    """The multiply-adds and the entries of one pass through a schedule.

    Parameters
    ----------
    ranks : sequence of int
        For each node, the bond to its parent. Truncations are taken to come back to these.

    Attributes
    ----------
    work : int
        The multiply-adds, with `PRODUCTS` products in each local problem.
    state, environments, centre : int
        The entries of the largest state, of all blocks and of the largest centre.
    workspace : int
        The bytes of the kernels.
    costliest : Problem or None
        The local problem with the most work.
    """

    def __init__(
        self,
        like: TreeData,
        ranks: Sequence[int],
        schedule: Iterable[Rewrite],
        compilers: Sequence[Compiler],
        is_complex: bool,
    ) -> None:
        tree = self._tree = like.tree
        self._sizes = [size**like.legs for size in tree.sizes]
        self._limits, self._ranks, self._widest = ranks, list(ranks), list(ranks)
        self._compilers, self._is_complex = compilers, is_complex
        self.work = self.workspace = self.centre = self._node = 0
        self.costliest: Problem | None = None
        self._works: dict[Sized, int] = {}
        self._capacities: dict[Hashable, int] = {}
        for node in range(len(tree) - 1, 0, -1):  # the first blocks take memory, but only once
            self._update((node, tree.parents[node]))
        self.work = 0
        for rewrite in schedule:
            self._follow(rewrite)
        self._ranks = self._widest
        nodes = [math.prod(self._shape(Region.of_node(tree, node))) for node in range(len(tree))]
        self.state, self.centre = sum(nodes), max(self.centre, *nodes)
        self.environments = sum(
            compiler.channels.width(edge) * self._ranks[edge[0]] ** 2
            for compiler in compilers
            for edge in enumerate(tree.parents[1:], 1)
        )

    def _follow(self, rewrite: Rewrite) -> None:
        match rewrite:
            case Evolve(target):
                self._solve(target)
            case Gates(edges):
                for edge in edges if len(self._tree) > 1 else ():
                    self._gate(self._tree.edge(*edge))
            case Split(node, towards):
                self._leave(self._reach(node, towards), _QR)
            case Absorb(_, into):
                self._node = self._tree.node(into)
            case Merge(node, other):
                edge, pair = self._reach(node, other), Region.of(self._tree, Pair(node, other))
                self.work += math.prod(self._shape(pair)) * self._ranks[max(edge)]
                self._node = -1
            case Truncate(node, towards):
                edge = self._tree.edge(node, towards)
                if self._node < 0:
                    sides = self._rows(edge), self._rows(edge[::-1])
                    self.work += _SVD * math.prod(sides) * min(sides)
                else:
                    self._reach(node, towards)
                self._ranks[max(edge)] = self._limits[max(edge)]
                self._leave(edge, _SVD if self._node == edge[0] and self._node >= 0 else 0)
            case Augment(node, towards) | Expand(node, towards):
                edge = self._reach(node, towards)
                if isinstance(rewrite, Augment):
                    self._solve(node)
                    wider: float = 2 * self._limits[max(edge)]  # it drops what an earlier one added
                else:
                    wider = _EXPANSION * self._ranks[max(edge)]
                self._ranks[max(edge)] = rank = min(math.ceil(wider), self._rows(edge))
                self._widest[max(edge)] = max(rank, self._widest[max(edge)])
                self._leave(edge, _QR + _SVD)

    def _gate(self, edge: Edge) -> None:
        """Count the product of two cores, the gate, the split and the projection."""
        sides = self._rows(edge), self._rows(edge[::-1])
        sites = math.prod(self._tree.sizes[node] for node in edge)
        self.work += math.prod(sides) * (2 * self._ranks[max(edge)] + sites + _SVD * min(sides))
        self.centre = max(self.centre, math.prod(sides))

    def _reach(self, node: Hashable, towards: Hashable) -> Edge:
        edge = self._tree.edge(node, towards)
        self._carry(edge[0])
        return edge

    def _carry(self, node: int) -> None:
        for edge in self._tree.path(max(self._node, 0), node):
            self._leave(edge, _QR)

    def _leave(self, edge: Edge, factorisation: int) -> None:
        """Count the move of the centre over `edge`, and the block that it leaves behind."""
        rank = self._ranks[max(edge)]
        self.work += (factorisation * self._rows(edge) + self._rows(edge[::-1])) * rank**2
        self._update(edge)
        self._node = edge[1]

    def _update(self, edge: Edge) -> None:
        tail, head = edge
        bonds = [self._ranks[max(tail, o)] for o in self._tree.neighbours[tail] if o != head]
        shape = (self._sizes[tail], *bonds, self._ranks[max(edge)])
        self.work += sum(self._work(c.update(edge).sized(shape)) for c in self._compilers)

    def _solve(self, target: Hashable) -> None:
        region = Region.of(self._tree, target)
        if not isinstance(target, Bond | Pair):
            self._carry(region.nodes[0])
        shape = self._shape(region)
        products = [compiler.product(region).sized(shape) for compiler in self._compilers]
        work = sum(map(self._work, products))
        self.work, self.centre = self.work + work, max(self.centre, math.prod(shape))
        if self.costliest is None or work > self.costliest.work:
            self.costliest = Problem(work, target, region, products)

    def _work(self, sized: Sized) -> int:
        """Return the multiply-adds of a local problem or an update, and note its memory."""
        if sized not in self._works:
            family, shape = sized.family, sized.packing.shape
            parts = family.parts(sized.packing, self._is_complex)
            self._works[sized] = sum(
                product.work * (PRODUCTS if product.is_repeated else 1)
                for group, routine in parts
                for product in routine.products(group.sizes(shape))
            )
            structure = sized.assembly(self._is_complex).structure
            dtypes = "DF" if self._is_complex else "df"
            entries = functools.partial(structure.template.entries, structure.sizes(shape))
            has_single = not family.is_open and sized.work >= SINGLE_WORK
            for dtype in map(np.dtype, dtypes[: 1 + has_single]):
                needs = {
                    "scratch": entries(Bank.SCRATCH),
                    kept_name(dtype): entries(Bank.KEPT),
                    "blocks": entries(Bank.ENVIRONMENTS),
                    "converted": 2 * math.prod(shape) * (dtype.char in "fF"),
                }
                for name, count in needs.items():
                    self._reserve((family.space, name), count * dtype.itemsize)
        return self._works[sized]

    def _reserve(self, name: Hashable, size: int) -> None:
        """Grow a buffer as a `Workspace` does."""
        old = self._capacities.get(name, 0)
        if size > old:
            self._capacities[name] = with_room(size)
            self.workspace += with_room(size) - old

    def _shape(self, region: Region) -> tuple[int, ...]:
        return tuple(
            self._ranks[max(axis)] if isinstance(axis, tuple) else self._sizes[axis]
            for axis in region.axes
        )

    def _rows(self, edge: Edge) -> int:
        """Return the entries of the core at the tail of `edge`, for one value of that bond."""
        entries = math.prod(self._shape(Region.of_node(self._tree, edge[0])))
        return entries // self._ranks[max(edge)]
