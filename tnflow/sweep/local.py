"""An operator seen from the centre of a frame: its environments and its local matrix."""

import functools
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.cores import Core, move_axis, slice_norms, structure
from tnflow.arrays.legs import Charge
from tnflow.kernels.compiler import Compiler, Family, Sized
from tnflow.kernels.packing import Packing, packing, site_pattern
from tnflow.local.kronecker import KroneckerSum, Term
from tnflow.local.maps import MatVec
from tnflow.network.paths import Optimizer
from tnflow.sweep.environments import Environments
from tnflow.sweep.right_hand_side import charges_across, subtree_charges
from tnflow.tensors.canonical.frame import Frame, Region
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge

# Multiply-adds from which single precision repays the second set-up and the conversions.
SINGLE_WORK = 1e6
# Magnitudes within which single precision is safe from overflow and underflow.
_SINGLE_RANGE = 1e9
# Adaptive ranks bring ever new shapes, and with charges each direction of a sweep has its own.
_STRUCTURES_KEPT = 4
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


class ProjectedOperator:
    """The environments of ``<Y|A|Y>``, for an unknown with `legs` indices on each site.

    A block has one matrix (bra, ket) for each channel. With charges, `operator` must have those of
    the unknown.
    """

    def __init__(
        self,
        operator: TreeData,
        legs: int,
        counts: Counter[str] | None = None,
        optimize: Optimizer = "auto",
    ) -> None:
        self.compiler = Compiler(operator, legs == 2, optimize)
        self._operator, self._tree = operator, operator.tree
        self._environments = Environments(operator.tree, counts)
        self._products: dict[Hashable, tuple[Region, _Place]] = {}
        self._updates: dict[Edge, tuple[int, _Place]] = {}

    def local(self, frame: Frame, wider: tuple[Edge, Any, Core] | None = None) -> "LocalOperator":
        """Return the operator projected onto the centre of `frame`.

        `wider` has one of its legs, another block for that, and the centre that fits this block.
        """
        edge, block, centre = wider or (None, None, frame.centre)
        blocks = [
            block if leg == edge else self._environments.block(leg, frame.isometry, self)
            for leg in self._place(frame.focus)[0].legs
        ]
        return self.between(frame.focus, blocks, centre)

    def between(self, target: Hashable, blocks: Sequence[Any], centre: Core) -> "LocalOperator":
        """Return the operator on a node, `Bond` or `Pair`, with these `blocks` on its legs."""
        return LocalOperator(self._place(target)[1][structure(centre)], blocks)

    def extend(self, edge: Edge, basis: Core, behind: Sequence[Any]) -> Any:
        """Return the block on `edge` from the blocks on the other edges into its tail."""
        if edge not in self._updates:
            self._updates[edge] = self._tree.axis(*edge), _Place(self.compiler.update(edge))
        axis, place = self._updates[edge]
        core = move_axis(basis, axis, basis.ndim - 1)
        sized = place[structure(core)]
        is_complex = sized.family.wiring.is_complex or _any_complex(basis, *behind)
        return sized.next_block(core, behind, complex if is_complex else float)

    def charges_behind(self, edge: Edge) -> dict[Charge, int]:
        """Return what the operator can add to the charge behind `edge`, with the rank of each."""
        leg = self._operator.cores[edge[0]].legs[self._tree.axis(*edge)]
        return charges_across(self._totals, edge, [leg])

    def _place(self, target: Hashable) -> tuple[Region, "_Place"]:
        if (known := self._products.get(target)) is None:
            region = Region.of(self._tree, target)
            known = self._products[target] = region, _Place(self.compiler.product(region))
        return known

    @functools.cached_property
    def _totals(self) -> list[Charge]:
        cores = self._operator.cores
        return subtree_charges(self._tree, [[core] for core in cores])


class _Place(dict[Hashable, Sized]):
    """The kernels of one bond, node or pair, for the last few structures of its centre."""

    def __init__(self, family: Family) -> None:
        self._family = family

    def __missing__(self, centre: Hashable) -> Sized:
        if len(self) == _STRUCTURES_KEPT:
            del self[next(iter(self))]
        return self.setdefault(centre, self._family.sized(centre))


class LocalOperator(NamedTuple):
    """An operator on the centre of a frame."""

    sized: Sized
    blocks: Sequence[Any]

    @property
    def is_complex(self) -> bool:
        """Whether the operator or the bases are complex."""
        return self.sized.family.wiring.is_complex or _any_complex(*self.blocks)

    def product(self, dtype: Any) -> MatVec:
        """Return the product, computed in `dtype`, with flat vectors."""
        return self.sized.kernel(self.blocks, dtype)

    def terms(self) -> Iterator[Term]:
        """Yield each block as a Kronecker product on the axes of the packed vector."""
        wiring, axes = self.sized.family.wiring, self.sized.packing.axes
        channels, coefficients, numbers = wiring.blocks
        by_channel = [list(block) for block in self.blocks]
        for c, on_legs, on_sites in zip(coefficients.tolist(), channels.T, numbers.T):
            legs = zip(axes.legs, by_channel, on_legs, wiring.identity)
            factors = {axis: block[k] for axis, block, k, identity in legs if k != identity}
            sites = zip(axes.sites, wiring.sites, on_sites)
            factors |= {axis: site.matrices[k] for axis, site, k in sites if k}
            yield (c if c.imag else c.real), factors

    def single_error(self) -> float:
        """Estimate the absolute error of a product with a unit vector in single precision."""
        if self.sized.work < SINGLE_WORK:
            return math.inf
        wiring = self.sized.family.wiring
        sizes, largest = wiring.magnitudes, wiring.magnitudes.max(initial=0)
        for block, channels, rank in zip(self.blocks, wiring.blocks.channels, self.sized.ranks):
            by_channel = slice_norms(block, 0) / math.sqrt(rank)
            largest = max(largest, by_channel.max())
            if largest > _SINGLE_RANGE:
                return math.inf
            sizes = sizes * by_channel[channels]
        size = float(sizes.sum())
        return size * _SINGLE_EPSILON if size > 1 / _SINGLE_RANGE else math.inf


class LocalSum:
    """A weighted sum of local operators, as the `LinearMap` that local solvers take.

    Without a `frame` there must be terms, and `is_complex` tells that of the centre.

    Attributes
    ----------
    work : float
        About the multiply-adds of one product in one charge sector, to choose a solver.
    """

    def __init__(
        self,
        terms: Sequence[tuple[complex, LocalOperator]],
        frame: Frame | None,
        is_complex: bool = False,
    ) -> None:
        self._terms = terms
        self._apply: MatVec | None = None
        is_complex = is_complex or bool(frame and frame.centre.dtype.kind == "c")
        self.work = self.single_error = 0.0
        for weight, term in terms:
            is_complex = is_complex or isinstance(weight, complex) or term.is_complex
            self.work += term.sized.work / term.sized.sectors
            self.single_error += abs(weight) * term.single_error()
        if terms or not frame:
            self._packing = terms[0][1].sized.packing
        else:
            pattern = site_pattern(frame.region, frame.tree.sizes)
            self._packing = packing(pattern, frame.legs == 2, structure(frame.centre))
        self.dtype = complex if is_complex else float

    def pack(self, centre: Core) -> np.ndarray:
        """Return an array like the centre as a flat vector for `apply`."""
        return self._packing.pack(centre, self.dtype)

    def unpack(self, vector: np.ndarray) -> Core:
        """Undo `pack`."""
        return self._packing.unpack(vector)

    def image(self, centre: Core) -> Core:
        """Return the product with an array like the centre."""
        x = self.pack(centre)
        self.apply(x, image := np.empty_like(x))
        return self.unpack(image)

    @property
    def apply(self) -> MatVec:
        """The product. Its kernel is bound when it is first asked for."""
        if self._apply is None:
            self._apply = self._product(self.dtype)
        return self._apply

    @functools.cached_property
    def structure(self) -> KroneckerSum | None:
        """The matrix term by term, unless there are charges."""
        if not isinstance(self._packing, Packing):
            return None
        terms = ((w * c, factors) for w, term in self._terms for c, factors in term.terms())
        return KroneckerSum(self._packing.shape, terms)

    @functools.cached_property
    def apply_single(self) -> MatVec:
        """The product in single precision."""
        return self._product(np.complex64 if self.dtype is complex else np.float32)

    def _product(self, dtype: Any) -> MatVec:
        if not self._terms:
            return lambda x, out: out.fill(0)
        (first_weight, first), *others = self._terms
        lead = first.product(dtype)
        if first_weight == 1 and not others:
            return lead
        rest = [(weight, term.product(dtype)) for weight, term in others]
        scratch = np.empty(self._packing.size, self.dtype)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            lead(x, out)
            out *= first_weight
            for weight, product in rest:
                product(x, scratch)
                out += np.multiply(scratch, weight, scratch)

        return apply


def _any_complex(*arrays: Any) -> bool:
    return "c" in [array.dtype.kind for array in arrays]
