"""An operator seen from the centre of a frame: its environments and its local matrix."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.formats.cores import axis_last
from tnflow.formats.tree import Edge
from tnflow.linalg import threads
from tnflow.linalg.krylov import Product
from tnflow.linalg.scaling import norm
from tnflow.linalg.workspace import Workspace
from tnflow.sweep import bonds, folded, staged
from tnflow.sweep.channels import Channels
from tnflow.sweep.environments import Environments
from tnflow.sweep.frame import Frame, Region
from tnflow.sweep.kernel import Kernel
from tnflow.sweep.wiring import Wiring

# Multiply-adds from which single precision repays the second set-up and the conversions.
_ROUGH_WORK = 1e6
# Magnitudes within which single precision is safe from overflow and underflow.
_ROUGH_RANGE = 1e9
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# Equal nodes share a wiring, which so meets several shapes; adaptive ranks bring ever new ones.
_SHAPES_KEPT = 32

# The forms that can serve each purpose, with their costs.
_FORMS = {
    "node": [
        (folded.diagonal_work, folded.diagonal),
        (folded.two_sided_work, folded.two_sided),
        (staged.work, staged.product),
    ],
    "bond": [(bonds.skipping_work, bonds.skipping), (bonds.stacked_work, bonds.stacked)],
    "block": [
        (folded.open_diagonal_work, folded.open_diagonal),
        (folded.one_sided_work, folded.one_sided),
        (staged.open_work, staged.spread_and_mix),
    ],
}

Form = Callable[[Kernel, Wiring, Sequence[int]], None]


class OperatorTerm:
    """The environments of ``<Y|A|Y>``. A block has the axes (channel, bra, ket)."""

    def __init__(self, channels: Channels, counts: Counter[str] | None = None) -> None:
        self._environments = Environments(channels.tree, self, counts)
        self._channels, self._space = channels, Workspace()
        self._plans: dict[tuple[Wiring, str], dict[tuple[int, ...], _Plan]] = {}

    def local(self, frame: Frame) -> "LocalOperator":
        """Return the operator projected onto the centre of `frame`."""
        region = frame.region
        blocks = [self._environments.block(leg, frame.isometry) for leg in region.legs]
        purpose = "node" if region.nodes else "bond"
        return LocalOperator(self._plan(region, purpose, frame.centre.shape), blocks)

    def extend(self, edge: Edge, basis: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Return the block on `edge` from the blocks on the other edges into its tail."""
        (tail, head), tree = edge, self._channels.tree
        legs = [(other, tail) for other in tree.neighbours[tail] if other != head]
        ket = axis_last(basis, tree.axis(tail, head))
        plan = self._plan(Region((tail,), (*legs, (head, tail))), "block", ket.shape)
        dtype = complex if _any_complex(basis, plan.wiring, *behind) else float
        kernel, rank = plan.kernel(dtype), ket.shape[-1]
        kernel.bind(behind)
        kernel.vector.reshape(ket.shape)[...] = ket
        block = np.empty((len(kernel.result), rank, rank), kernel.dtype)
        active, identity = self._channels.active(edge), self._channels.identity.get(edge)
        with threads.widen(basis.size * rank):
            kernel.run()
            np.matmul(
                kernel.vector.reshape(-1, rank).conj().T, kernel.result[active], block[active]
            )
        if identity is not None:
            block[identity] = _eye(rank)
        return block

    def _plan(self, region: Region, purpose: str, shape: tuple[int, ...]) -> "_Plan":
        wiring = self._channels.wiring(region)
        plans = self._plans.setdefault((wiring, purpose), {})
        if shape not in plans:
            if len(plans) == _SHAPES_KEPT:
                del plans[next(iter(plans))]
            work, form = min(
                ((cost(wiring, shape), form) for cost, form in _FORMS[purpose]),
                key=lambda pair: pair[0],
            )
            plans[shape] = _Plan(wiring, shape, form, work, self._space)
        return plans[shape]


@dataclasses.dataclass
class _Plan:
    """The cheapest form of a product on one shape, and its kernel for each precision."""

    wiring: Wiring
    shape: tuple[int, ...]
    form: Form
    work: float
    space: Workspace
    kernels: dict[Any, Kernel] = dataclasses.field(default_factory=dict)

    def kernel(self, dtype: Any) -> Kernel:
        if dtype not in self.kernels:
            blocks = [
                (width, rank, rank) for width, rank in zip(self.wiring.widths, self.shape[1:])
            ]
            kernel = Kernel(blocks, dtype, self.space)
            self.form(kernel, self.wiring, self.shape)
            self.kernels[dtype] = kernel
        return self.kernels[dtype]


class LocalOperator:
    """An operator on the centre of a frame; one product takes `work` multiply-adds."""

    def __init__(self, plan: _Plan, blocks: Sequence[np.ndarray]) -> None:
        self._plan, self._blocks, self.work = plan, blocks, plan.work

    @property
    def is_complex(self) -> bool:
        """Whether the operator or the bases are complex."""
        return _any_complex(self._plan.wiring, *self._blocks)

    def product(self, dtype: Any) -> Product:
        """Return the product, computed in `dtype`, with flat vectors."""
        kernel = self._plan.kernel(dtype)
        kernel.bind(self._blocks)
        return kernel.apply

    def rough_error(self) -> float:
        """Estimate the absolute error of a product with a unit vector in single precision."""
        if self.work < _ROUGH_WORK:
            return math.inf
        wiring = self._plan.wiring
        sizes, largest = wiring.magnitudes, wiring.magnitudes.max(initial=0)
        for block, channels in zip(self._blocks, wiring.index):
            by_channel = np.array([norm(matrix) for matrix in block]) / math.sqrt(block.shape[1])
            largest = max(largest, by_channel.max())
            if largest > _ROUGH_RANGE:
                return math.inf
            sizes = sizes * by_channel[channels]
        size = float(sizes.sum())
        return size * _SINGLE_EPSILON if size > 1 / _ROUGH_RANGE else math.inf


class LocalSum:
    """A weighted sum of local operators, as the linear map that the Krylov methods take."""

    def __init__(
        self,
        terms: Sequence[tuple[complex, LocalOperator]],
        centre: np.ndarray,
        is_complex: bool = False,
    ) -> None:
        self._terms, self._size = terms, centre.size
        is_complex = is_complex or centre.dtype.kind == "c"
        self.work = self.rough_error = 0.0
        for weight, term in terms:
            is_complex = is_complex or isinstance(weight, complex) or term.is_complex
            self.work += term.work
            self.rough_error += abs(weight) * term.rough_error()
        self.dtype = complex if is_complex else float
        self.apply = self._product(self.dtype)

    def flatten(self, centre: np.ndarray) -> np.ndarray:
        """Return an array of the centre's shape as a vector for `apply`."""
        return centre.astype(self.dtype, copy=False).ravel()

    @functools.cached_property
    def apply_roughly(self) -> Product:
        """The product in single precision."""
        return self._product(np.complex64 if self.dtype is complex else np.float32)

    def _product(self, dtype: Any) -> Product:
        if not self._terms:
            return lambda x, out: out.fill(0)
        (first_weight, first), *others = self._terms
        lead = first.product(dtype)
        if first_weight == 1 and not others:
            return lead
        rest = [(weight, term.product(dtype)) for weight, term in others]
        scratch = np.empty(self._size, self.dtype)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            lead(x, out)
            out *= first_weight
            for weight, product in rest:
                product(x, scratch)
                out += np.multiply(scratch, weight, scratch)

        return apply


def _any_complex(*parts: np.ndarray | Wiring) -> bool:
    return any(part.dtype.kind == "c" for part in parts)


@functools.lru_cache(maxsize=16)
def _eye(size: int) -> np.ndarray:
    return np.eye(size)
