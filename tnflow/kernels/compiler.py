"""From the structure of an operator to its kernels, with all that is cached on the way.

::

    Wiring  ->  groups  ->  opt_einsum's paths  ->  routines  ->  Kernel  ->  Guard
                            for rounded ranks                     for exact ones
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Hashable, MutableMapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import Core
from tnflow.kernels.dense import DenseKernel
from tnflow.kernels.groups import cheapest, first_groups
from tnflow.kernels.guard import Guard, on_trial
from tnflow.kernels.kernel import Kernel, Parts
from tnflow.kernels.packing import ChargedPacking, Packing, packing, site_pattern
from tnflow.kernels.sectors import ChargedKernel
from tnflow.kernels.wiring import Wiring
from tnflow.network.paths import Optimizer
from tnflow.runtime.workspace import Workspace
from tnflow.tensors.data import TreeData
from tnflow.tensors.frame import Region
from tnflow.tensors.tree import Edge


def planned_rank(rank: int) -> int:
    """Round to a power of two, so that ranks which adapt seldom need a new plan."""
    return 2 ** round(math.log2(rank))


class Compiler:
    """Plans the products of one operator, acting from the left on a state or on an operator.

    Its kernels share one workspace, so each run needs a compiler of its own.
    """

    def __init__(self, operator: TreeData, on_operator: bool, optimize: Optimizer = "auto") -> None:
        self._on_operator, self._optimize = on_operator, optimize
        self._guard, self._space = operator.remembered(Guard), Workspace()
        self.channels = self._guard.channels
        self._families: dict[tuple[Wiring, tuple[int, ...], int | None, bool], Family] = {}

    def product(self, region: Region) -> "Family":
        """Return the products with a centre on `region`."""
        return self._family(region, None, is_open=False)

    def update(self, edge: Edge) -> "Family":
        """Return the updates of the environment block on `edge`, for a core with that leg last."""
        (tail, head), tree = edge, self.channels.tree
        legs = [(other, tail) for other in tree.neighbours[tail] if other != head]
        region = Region((tail,), (*legs, (head, tail)))
        return self._family(region, self.channels.identity.get(edge), is_open=True)

    def _family(self, region: Region, skipped: int | None, is_open: bool) -> "Family":
        wiring = self.channels.wiring(region)
        key = wiring, site_pattern(region, self.channels.tree.sizes), skipped, is_open
        if key not in self._families:
            self._families[key] = Family(
                *key, self._on_operator, self._optimize, self._space, self._guard, region
            )
        return self._families[key]


@dataclasses.dataclass(eq=False)
class Family:
    """One product or update for all ranks. An update leaves out the identity channel `skipped`.

    Of the regions that share it, `region` is the one on which `guard` tries its kernels.
    """

    wiring: Wiring
    pattern: tuple[int, ...]
    skipped: int | None
    is_open: bool
    on_operator: bool
    optimize: Optimizer
    space: Workspace
    guard: Guard
    region: Region

    def __post_init__(self) -> None:
        self._sized: MutableMapping[Hashable, Sized] = weakref.WeakValueDictionary()
        self._kernels: MutableMapping[Hashable, _Kernels] = weakref.WeakValueDictionary()

    def sized(self, centre: Hashable) -> "Sized":
        """Return the member for a centre of this `structure`, which is shared while it is held."""
        sized = self._sized.get(centre)
        if sized is None:
            layout = packing(self.pattern, self.on_operator, centre)
            kernels = self._kernels.setdefault(layout.relative, _Kernels())
            sized = self._sized[centre] = Sized(self, layout, kernels)
        return sized

    def parts(self, layout: Packing | ChargedPacking, is_complex: bool) -> Parts:
        """Return the cheapest groups at the `planned_rank` of each leg."""
        shape = tuple(
            planned_rank(size) if axis in layout.axes.legs else size
            for axis, size in enumerate(layout.shape)
        )
        key = layout.axes, self.skipped, self.is_open
        plans = self.wiring.plans
        if key not in plans:
            blocks = self.wiring.blocks
            if self.skipped is not None:
                blocks = blocks.chosen(blocks.channels[-1] != self.skipped)
            plans[key] = first_groups(self.wiring, blocks, layout.axes, self.is_open)
        sized = *key, shape, is_complex, self.optimize
        if sized not in plans:
            choices = (cheapest(group, shape, is_complex, self.optimize) for group in plans[key])
            plans[sized] = [part for choice in choices for part in choice.parts]
        return plans[sized]


class _Kernels:
    """The kernel for each precision. Centres whose charges differ only by shifts share them."""

    def __init__(self) -> None:
        self.by_dtype: dict[Any, Kernel] = {}

    def release(self) -> None:
        """Drop the kernels, whose memory has been outgrown."""
        self.by_dtype.clear()


class Sized:
    """A product or update on one shape, with its kernel for each precision."""

    def __init__(self, family: Family, layout: Packing | ChargedPacking, kernels: _Kernels) -> None:
        self.family, self.packing, self._kernels = family, layout, kernels
        self.width = family.wiring.widths[-1] if family.is_open else None
        centre = zip(layout.centre, family.pattern)
        self.ranks = [size for size, site in centre if not site]
        # With charges, the vector holds this many of its largest matrices.
        self.sectors = max(1.0, layout.size / math.prod(layout.shape) / 2)
        self.largest_product = layout.size * layout.shape[-1] / self.sectors

    @functools.cached_property
    def work(self) -> int:
        """About the multiply-adds of one product, to decide on threads and precision."""
        wiring, layout = self.family.wiring, self.packing
        channels = (w - (i is not None) for w, i in zip(wiring.widths, wiring.identity))
        bonds = sum(count * layout.shape[axis] for count, axis in zip(channels, layout.axes.legs))
        return layout.size * (bonds + sum(self.family.pattern))

    def kernel(self, dtype: Any) -> Kernel:
        """Return the kernel that computes in `dtype`."""
        kernels = self._kernels.by_dtype
        if dtype not in kernels:
            parts = self.family.parts(self.packing, np.dtype(dtype).kind == "c")
            self.family.space.users.add(self._kernels)
            kernels[dtype] = self._checked(parts, dtype)
        return kernels[dtype]

    def next_block(self, core: Core, behind: Sequence[Any], dtype: Any) -> Any:
        """Return the environment block of an update."""
        kernel = self.kernel(dtype)
        kernel.bind(behind)
        self.packing.pack_into(core, kernel.vector)
        kernel.run()
        return kernel.block(self.family.skipped)

    def _checked(self, parts: Parts, dtype: Any) -> Kernel:
        """Build a kernel, and have the guard try it if it is the first of its structure."""
        family, layout = self.family, self.packing
        # A product state has one block, in which most channels are empty, so one check is too few.
        blocks = layout.blocks.bit_length()
        structure = family.wiring, family.skipped, family.is_open, dtype, *parts, blocks
        if structure in family.guard.passed:
            return self._built(parts, dtype)
        with on_trial():
            kernel = self._built(parts, dtype)
            family.guard.check(kernel, layout, family.region, family.is_open)
        family.guard.passed.add(structure)
        return kernel

    def _built(self, parts: Parts, dtype: Any) -> Kernel:
        family, layout = self.family, self.packing
        if isinstance(layout, Packing):
            return DenseKernel(parts, layout.shape, self.width, dtype, family.space)
        return ChargedKernel(parts, layout, family.wiring, family.is_open, dtype, family.space)
