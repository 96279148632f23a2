"""From the structure of an operator to its kernels, with all that is cached on the way.

::

    Wiring  ->  groups  ->  opt_einsum's paths  ->  routines  ->  template  ->  table of calls
                            for rounded ranks                                   for exact ones
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Hashable, MutableMapping, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import Core
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import joined, neutral
from tnflow.arrays.templates import Lowered
from tnflow.kernels.assembly import Assembly, Parts
from tnflow.kernels.channels import Channels
from tnflow.kernels.groups import cheapest, first_groups
from tnflow.kernels.kernel import Kernel
from tnflow.kernels.packing import ChargedPacking, Packing, packing, site_pattern
from tnflow.kernels.structure import Constants
from tnflow.kernels.wiring import Wiring
from tnflow.network.paths import Optimizer
from tnflow.runtime.workspace import Workspace
from tnflow.tensors.canonical.frame import Region
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge

# A table of up to so many bytes is kept for the next sweep. Longer ones would outweigh the state.
_SHORT_TABLE = 2**15


def planned_rank(rank: int) -> int:
    """Round to a power of two, so that ranks which adapt seldom need a new plan."""
    return 2 ** round(math.log2(rank))


class Compiler:
    """Plans the products of one operator, acting from the left on a state or on an operator.

    Its kernels share one workspace, so each run needs a compiler of its own.
    """

    def __init__(self, operator: TreeData, on_operator: bool, optimize: Optimizer = "auto") -> None:
        self._on_operator, self._optimize = on_operator, optimize
        self.channels, self._space = operator.remembered(Channels), Workspace()
        self._families: dict[tuple[Wiring, tuple[int, ...], int | None, bool], Family] = {}

    def product(self, region: Region) -> "Family":
        """Return the products with a centre on `region`."""
        return self._family(region, None, is_open=False)

    def update(self, edge: Edge) -> "Family":
        """Return the updates of the environment block on `edge`, for a core with that leg last."""
        (tail, head), tree = edge, self.channels.tree
        legs = [(other, tail) for other in tree.behind(tail, head)]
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
        self._sized: MutableMapping[Hashable, Sized] = weakref.WeakValueDictionary()
        self._constants: MutableMapping[Hashable, Constants] = weakref.WeakValueDictionary()

    def sized(self, centre: Hashable) -> "Sized":
        """Return the member for a centre of this `structure`, which is shared while it is held."""
        sized = self._sized.get(centre)
        if sized is None:
            layout = packing(self.pattern, self.on_operator, centre)
            sized = self._sized[centre] = Sized(self, layout)
        return sized

    def parts(self, layout: Packing | ChargedPacking, is_complex: bool) -> Parts:
        """Return the cheapest groups at the `planned_rank` of each leg."""
        shape = [*layout.shape]
        for axis in layout.axes.legs:
            shape[axis] = planned_rank(shape[axis])
        key = layout.axes, self.skipped, self.is_open
        plans = self.wiring.plans
        if key not in plans:
            blocks = self.wiring.blocks
            if self.skipped is not None:
                blocks = blocks.chosen(blocks.channels[-1] != self.skipped)
            plans[key] = first_groups(self.wiring, blocks, layout.axes, self.is_open)
        sized = *key, *shape, is_complex, self.optimize
        if sized not in plans:
            choices = (cheapest(group, shape, is_complex, self.optimize) for group in plans[key])
            plans[sized] = [part for choice in choices for part in choice.parts]
        return plans[sized]

    def assembly(self, layout: Packing | ChargedPacking, is_complex: bool) -> Assembly:
        """Return those `parts` as one template."""
        parts, plans = self.parts(layout, is_complex), self.wiring.plans
        modulo = () if isinstance(layout, Packing) else layout.layout.modulo
        options = layout.axes, layout.sites, modulo, self.is_open, self.skipped
        if (key := (*options, *parts)) not in plans:
            plans[key] = Assembly(parts, self.wiring, *options)
        return plans[key]

    def constants(self, assembly: Assembly, dtype: Any) -> Constants:
        """Return the constants of an assembly, which are shared while they are held."""
        if (constants := self._constants.get((assembly, dtype))) is None:
            constants = self._constants[assembly, dtype] = assembly.constants(dtype)
        return constants


class Sized:
    """A product or update on one shape."""

    def __init__(self, family: Family, layout: Packing | ChargedPacking) -> None:
        self.family, self.packing = family, layout
        self._assemblies: dict[bool, Assembly] = {}
        self._lowered: dict[Assembly, Lowered] = {}
        self._constants: dict[Any, Constants] = {}
        centre = zip(layout.centre, family.pattern)
        self.ranks = [size for size, site in centre if not site]
        # With charges, the vector holds this many of its largest matrices.
        self.sectors = max(1.0, layout.size / math.prod(layout.shape) / 2)

    @functools.cached_property
    def work(self) -> int:
        """About the multiply-adds of one product, to decide on the solver and the precision."""
        wiring, layout = self.family.wiring, self.packing
        channels = (w - (i is not None) for w, i in zip(wiring.widths, wiring.identity))
        bonds = sum(count * layout.shape[axis] for count, axis in zip(channels, layout.axes.legs))
        return layout.size * (bonds + sum(self.family.pattern))

    def assembly(self, is_complex: bool) -> Assembly:
        """Return the template and what goes with it."""
        if is_complex not in self._assemblies:
            self._assemblies[is_complex] = self.family.assembly(self.packing, is_complex)
        return self._assemblies[is_complex]

    def kernel(self, blocks: Sequence[Core], dtype: Any) -> Kernel:
        """Return the product in `dtype`, for these environment blocks."""
        family, layout = self.family, self.packing
        assembly = self.assembly(dtype is complex or dtype is np.complex64)
        if (lowered := self._lowered.get(assembly)) is None:
            structure = assembly.structure
            if isinstance(layout, Packing):
                legs = np.array(structure.sizes(layout.shape), np.int64)
            else:
                legs = joined([*layout.layout.with_total, *structure.fixed])
            lowered = structure.template.lower(legs)
            if lowered.setup.calls.nbytes + lowered.product.calls.nbytes <= _SHORT_TABLE:
                self._lowered[assembly] = lowered
        if (constants := self._constants.get(dtype)) is None:
            constants = self._constants[dtype] = family.constants(assembly, dtype)
        return Kernel(lowered, constants, blocks, family.space, assembly.sparse, layout.shape)

    def next_block(self, core: Core, behind: Sequence[Core], dtype: Any) -> Core:
        """Return the environment block of an update, with the axes (channel, bra, ket)."""
        kernel, layout = self.kernel(behind, dtype), self.packing
        block = np.empty(kernel.size, dtype)
        kernel(layout.pack(core, dtype), block)
        if isinstance(layout, Packing):
            return block.reshape(-1, layout.shape[-1], layout.shape[-1])
        channels = self.assembly(dtype is complex).structure.channels[-1]
        bond = layout.layout.columns[-1]
        sides = (channels,), (bond.dual, bond)
        return ChargedArray(block, Layout(bond.modulo, *sides, neutral(bond.modulo)))
