"""From the structure of an operator to its kernels, with all that is cached on the way.

::

    Wiring  ->  groups  ->  opt_einsum's paths  ->  routines  ->  Kernel
                            for rounded ranks                     for exact ones
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.formats.frame import Region
from tnflow.formats.tree import Edge
from tnflow.kernels.channels import Channels
from tnflow.kernels.groups import Group, cheapest
from tnflow.kernels.kernel import Kernel, Parts
from tnflow.kernels.packing import Packing, packing, site_pattern
from tnflow.kernels.wiring import Wiring
from tnflow.linalg.workspace import Workspace
from tnflow.network.paths import Optimizer

# Equal nodes share a wiring, which so meets several shapes; adaptive ranks bring ever new ones.
_SHAPES_KEPT = 32


class Compiler:
    """Plans the products of one operator, acting from the left on a state or on an operator.

    Its kernels share one workspace, so each run needs a compiler of its own.
    """

    def __init__(self, channels: Channels, on_operator: bool, optimize: Optimizer = "auto") -> None:
        self.channels, self._on_operator, self._optimize = channels, on_operator, optimize
        self._space = Workspace()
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
            self._families[key] = Family(*key, self._on_operator, self._optimize, self._space)
        return self._families[key]


@dataclasses.dataclass(eq=False)
class Family:
    """One product or update for all ranks. An update leaves out the identity channel `skipped`."""

    wiring: Wiring
    pattern: tuple[int, ...]
    skipped: int | None
    is_open: bool
    on_operator: bool
    optimize: Optimizer
    space: Workspace

    def __post_init__(self) -> None:
        self._sized: dict[tuple[int, ...], Sized] = {}

    def sized(self, centre: tuple[int, ...]) -> "Sized":
        """Return the member for a centre of this shape."""
        if centre not in self._sized:
            if len(self._sized) == _SHAPES_KEPT:
                del self._sized[next(iter(self._sized))]
            self._sized[centre] = Sized(self, packing(self.pattern, self.on_operator, centre))
        return self._sized[centre]

    def parts(self, layout: Packing, is_complex: bool) -> Parts:
        """Return the cheapest groups, planned for ranks that are rounded to powers of two."""
        shape = tuple(
            2 ** round(math.log2(size)) if axis in layout.axes.legs else size
            for axis, size in enumerate(layout.shape)
        )
        key = layout.axes, self.skipped, self.is_open
        plans = self.wiring.plans
        if key not in plans:
            blocks = self.wiring.blocks
            if self.skipped is not None:
                blocks = blocks.chosen(blocks.channels[-1] != self.skipped)
            is_zero = not blocks.coefficients.size
            plans[key] = None if is_zero else Group(self.wiring, blocks, layout.axes, self.is_open)
        sized = *key, shape, is_complex, self.optimize
        if sized not in plans:
            whole = plans[key]
            plans[sized] = cheapest(whole, shape, is_complex, self.optimize).parts if whole else []
        return plans[sized]


class Sized:
    """A product or update on one shape, with its kernel for each precision."""

    def __init__(self, family: Family, layout: Packing) -> None:
        self.family, self.packing = family, layout
        self.width = family.wiring.widths[-1] if family.is_open else None
        self._kernels: dict[Any, Kernel] = {}

    @functools.cached_property
    def work(self) -> int:
        """About the multiply-adds of one product, to decide on threads and precision."""
        wiring, layout = self.family.wiring, self.packing
        channels = (w - (i is not None) for w, i in zip(wiring.widths, wiring.identity))
        bonds = sum(count * layout.shape[axis] for count, axis in zip(channels, layout.axes.legs))
        return math.prod(layout.shape) * (bonds + sum(self.family.pattern))

    def kernel(self, dtype: Any) -> Kernel:
        """Return the kernel that computes in `dtype`."""
        if dtype not in self._kernels:
            parts = self.family.parts(self.packing, np.dtype(dtype).kind == "c")
            shape, space = self.packing.shape, self.family.space
            self._kernels[dtype] = Kernel(parts, shape, self.width, dtype, space)
        return self._kernels[dtype]

    def next_block(self, core: np.ndarray, behind: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
        """Return the environment block, with the axes (channel, bra, ket), of an update."""
        kernel = self.kernel(dtype)
        kernel.bind(behind)
        kernel.vector.reshape(self.packing.shape)[...] = self.packing.arranged(core)
        kernel.run()
        block = kernel.result.copy()
        if self.family.skipped is not None:
            block[self.family.skipped].reshape(-1)[:: block.shape[1] + 1] = 1
        return block
