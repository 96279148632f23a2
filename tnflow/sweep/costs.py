"""Run a schedule on shapes alone, to learn what it will cost before anything is allocated."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.factor import qr
from tnflow.blocks.calls import Bank
from tnflow.kernels.compiler import Compiler, Sized
from tnflow.kernels.kernel import kept_name
from tnflow.kernels.routine import PRODUCTS
from tnflow.network.draft import Labels
from tnflow.network.rewrites import Augment, Bond, Rewrite
from tnflow.runtime.workspace import with_room
from tnflow.sweep import interpreter
from tnflow.sweep.local import SINGLE_WORK
from tnflow.tensors.canonical.frame import Frame, Region
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge

# Multiply-adds of a factorisation of a tall m x n matrix with both factors, in units of m n^2.
_QR, _SVD = 2, 8
# The factor by which an expansion typically widens a bond.
_EXPANSION = 1.5
# The usual count of a `Repeat` that goes on until it has converged.
_REPETITIONS = 4


class Costliest(NamedTuple):
    """A local problem: what it costs, where it is, and the product with each operator."""

    work: int
    target: Hashable
    region: Region
    products: list[Sized]


class _Shape(NamedTuple):
    """What is left of an array without its entries."""

    shape: tuple[int, ...]

    @property
    def T(self) -> "_Shape":
        return _Shape(self.shape[::-1])


class _Shapes(Frame):
    """A frame of shapes. It counts its multiply-adds, and calls `leave` for each new basis."""

    def __init__(self, like: TreeData, ranks: Sequence[int], leave: Callable[[Edge], None]) -> None:
        tree, self._leave, self.work, self.largest = like.tree, leave, 0, 0
        cores = [
            _Shape((size**like.legs, *(ranks[max(node, other)] for other in others)))
            for node, (size, others) in enumerate(zip(tree.sizes, tree.neighbours))
        ]
        super().__init__(tree, like.legs, Canonical(cores, 0))

    def factors_of(  # type: ignore[override]
        self, array: _Shape, rows: Any, columns: Any, factorise: Any, places: tuple[int, int]
    ) -> list[_Shape]:
        """Return the shapes of `cores.split`. An expansion gives its new rank as `factorise`."""
        sides = [[array.shape[axis] for axis in axes] for axes in (rows, columns)]
        m, n = map(math.prod, sides)
        if isinstance(factorise, int):
            rank = min(m, factorise)
            self.work += (_QR + _SVD) * m * rank**2
        else:
            rank = min(m, n, getattr(factorise, "rank", n))
            self.work += (_QR if factorise is qr else _SVD) * m * n * min(m, n)
        return [_Shape((*side[:at], rank, *side[at:])) for side, at in zip(sides, places)]

    def product_of(self, matrix: _Shape, array: _Shape, axis: int) -> _Shape:
        """Return the shape of `cores.multiply`."""
        self.work += matrix.shape[0] * math.prod(array.shape)
        return _Shape((*array.shape[:axis], matrix.shape[0], *array.shape[axis + 1 :]))

    def contracted(self, nodes: Sequence[Hashable], output: Labels) -> _Shape:
        """Return the shape of the product of some nodes."""
        sizes = {
            i: n for node in nodes for i, n in zip(self.indices[node], self.arrays[node].shape)
        }
        self.work += math.prod(sizes.values())
        return _Shape(tuple(map(sizes.__getitem__, output)))

    def divide(self, node: Hashable, into: Sequence[Any], *how: Any) -> None:
        """Split a node or a pair, and report the basis that this leaves behind."""
        super().divide(node, into, *how)
        self._leave(self.tree.edge(into[0], into[1].second if type(into[1]) is Bond else into[1]))

    def given_gate(self, matrix: Any, nodes: Labels, *limits: Any) -> float:
        """Count the product of two cores, the gate, the split and the projection."""
        if len(nodes) == 2:
            rank = self.arrays[nodes[0]].shape[self.shared_axes(*nodes)[0]]
            sides = [math.prod(self.arrays[node].shape) // rank for node in nodes]
            sites = math.prod(self.tree.dims.get(node, 1) for node in nodes)
            self.work += math.prod(sides) * (2 * rank + sites + _SVD * min(sides))
            self.largest = max(self.largest, math.prod(sides))
        return 0.0


class Costs(interpreter.Handler):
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
    costliest : Costliest or None
        The local problem with the most work.
    """

    def __init__(
        self,
        like: TreeData,
        ranks: Sequence[int],
        schedule: Iterable[Rewrite],
        compilers: Sequence[Compiler],
        is_complex: bool,
        needs_bridge: bool,
    ) -> None:
        self._ranks, self._widest, self._needs_bridge = ranks, list(ranks), needs_bridge
        self._compilers, self._is_complex, self._tree = compilers, is_complex, like.tree
        self._frame = frame = _Shapes(like, ranks, self._update)
        self.workspace = 0
        self.costliest: Costliest | None = None
        self._works: dict[Sized, int] = {}
        self._capacities: dict[Hashable, int] = {}
        edges = list(enumerate(like.tree.parents))[1:]
        for edge in reversed(edges):  # the first blocks take memory, but only once
            self._update(edge)
        frame.work = 0
        interpreter.run(schedule, frame, self, rank=ranks)
        widest = _Shapes(like, self._widest, self._update).arrays.values()
        nodes = [math.prod(array.shape) for array in widest]
        self.work, self.state, self.centre = frame.work, sum(nodes), max(frame.largest, *nodes)
        self.environments = sum(
            compiler.channels.width(edge) * self._widest[edge[0]] ** 2
            for compiler in compilers
            for edge in edges
        )

    def evolve(self, frame: Frame, start: float, stop: float) -> None:
        """Count the local problem at the centre."""
        region, shape = frame.region, frame.centre.shape
        products = [compiler.product(region).sized(shape) for compiler in self._compilers]
        work = sum(map(self._work, products))
        self._frame.work += work
        self._frame.largest = max(self._frame.largest, math.prod(shape))
        if self.costliest is None or work > self.costliest.work:
            self.costliest = Costliest(work, frame.focus, region, products)

    def gates(self, frame: Frame, edges: Sequence[Sequence[int]], *clock: float) -> float:
        """Count a layer of gates."""
        names = frame.tree.names
        return sum(self._frame.given_gate(None, tuple(names[k] for k in edge)) for edge in edges)

    def expand(self, frame: Frame, node: Hashable, towards: Hashable) -> None:
        """Widen a bond as much as is usual."""
        rank = frame.centre.shape[frame.shared_axes(node, towards)[0]]
        frame.move(node, towards, math.ceil(_EXPANSION * rank))

    def augment(self, frame: Frame, rewrite: Augment) -> None:
        """Solve at a node and double its bond, which drops what an earlier update has added."""
        node, towards = frame.reach(rewrite.node, rewrite), rewrite.towards
        self.evolve(frame, 0, 1)
        frame.move(node, towards, 2 * frame.limit(self._ranks, node, towards))

    def repeat(
        self, frame: Frame, order: int | None, once: Callable[[interpreter.Handler], float]
    ) -> None:
        """Repeat as often as is usual."""
        for _ in range(order or _REPETITIONS):
            once(self)

    def needs_bridge(self) -> bool:
        """Tell whether some term may act beyond a pair of neighbours."""
        return self._needs_bridge

    def _update(self, edge: Edge) -> None:
        """Count the blocks that a new basis at the tail of `edge` calls for."""
        shape = list(self._frame.isometry(edge).shape)
        rank = shape.pop(self._tree.axis(*edge))
        self._widest[max(edge)] = max(rank, self._widest[max(edge)])
        updates = (compiler.update(edge).sized((*shape, rank)) for compiler in self._compilers)
        self._frame.work += sum(map(self._work, updates))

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
