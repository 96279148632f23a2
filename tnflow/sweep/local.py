"""An operator seen from the centre of a frame: its environments and its local matrix."""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.formats.cores import axis_last
from tnflow.formats.tree import Edge
from tnflow.linalg import threads
from tnflow.linalg.krylov import Product
from tnflow.linalg.workspace import Workspace
from tnflow.sweep import folded, staged
from tnflow.sweep.channels import Channels
from tnflow.sweep.environments import Environments
from tnflow.sweep.frame import Frame, Region
from tnflow.sweep.wiring import Wiring

# Multiply-adds from which single precision repays the second set-up and the conversions.
_ROUGH_WORK = 1e6
# Magnitudes within which single precision is safe from overflow and underflow.
_ROUGH_RANGE = 1e9


class OperatorTerm:
    """The environments of ``<Y|A|Y>``. A block has the axes (channel, bra, ket)."""

    def __init__(self, channels: Channels, counts: Counter[str] | None = None) -> None:
        self._environments = Environments(channels.tree, self, counts)
        self._channels, self._space = channels, Workspace()

    def local(self, frame: Frame) -> "LocalOperator":
        """Return the operator projected onto the centre of `frame`."""
        blocks = [self._environments.block(leg, frame.isometry) for leg in frame.region.legs]
        wiring = self._channels.wiring(frame.region)
        return LocalOperator(
            wiring, blocks, frame.centre.shape, not frame.region.nodes, self._space
        )

    def extend(self, edge: Edge, basis: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Return the block on `edge` from the blocks on the other edges into its tail."""
        (tail, head), tree = edge, self._channels.tree
        legs = [(other, tail) for other in tree.neighbours[tail] if other != head]
        wiring = self._channels.wiring(Region((tail,), (*legs, (head, tail))))
        ket = axis_last(basis, tree.axis(tail, head))
        dtype, rank = np.result_type(basis, wiring.dtype, *behind), ket.shape[-1]
        vector, mixed, calls = staged.spread_and_mix(wiring, behind, ket.shape, dtype, self._space)
        vector.reshape(ket.shape)[:] = ket
        block = np.empty((len(mixed), rank, rank), dtype)
        active = self._channels.active(edge)
        with threads.widen(basis.size * rank):
            staged.run(calls)
            np.matmul(vector.reshape(-1, rank).conj().T, mixed[active], block[active])
        if edge in self._channels.identity:
            block[self._channels.identity[edge]] = np.eye(rank)
        return block


class LocalOperator:
    """An operator on the centre of a frame, in whichever form costs least.

    Attributes
    ----------
    swapped : bool
        Whether its vectors have the site and the first leg exchanged.
    work : float
        The multiply-adds of one product.
    """

    def __init__(
        self,
        wiring: Wiring,
        blocks: Sequence[np.ndarray],
        shape: tuple[int, ...],
        on_bond: bool,
        space: Workspace,
    ) -> None:
        self._wiring, self._blocks, self._shape, self._space = wiring, blocks, shape, space
        self.work, self._form = _cheapest_form(wiring, shape, on_bond)
        self.swapped = self._form is folded.two_sided
        self.dtype = np.result_type(wiring.dtype, *blocks)

    def product(self, dtype: Any) -> Product:
        """Return the product with flat vectors of `dtype`."""
        return self._form(self._wiring, self._blocks, self._shape, dtype, self._space)

    def rough_error(self) -> float:
        """Estimate the absolute error of a product with a unit vector in single precision."""
        if self.work < _ROUGH_WORK:
            return math.inf
        sizes = largest = self._wiring.magnitudes
        for block, channels in zip(self._blocks, self._wiring.index):
            parts = block.reshape(len(block), -1).view(float)
            by_channel = np.sqrt(np.einsum("ij,ij->i", parts, parts) / block.shape[1])
            sizes, largest = sizes * by_channel[channels], np.append(largest, by_channel)
        size = sizes.sum()
        if size < 1 / _ROUGH_RANGE or largest.max() > _ROUGH_RANGE:
            return math.inf
        return float(size * np.finfo(np.float32).eps)


class LocalSum:
    """A weighted sum of local operators, as the linear map that the Krylov methods take."""

    def __init__(
        self,
        terms: Sequence[tuple[complex, LocalOperator]],
        centre: np.ndarray,
        is_complex: bool = False,
    ) -> None:
        self._terms, self._swapped = terms, terms[0][1].swapped
        self._shape = self._arrange(centre).shape
        self.dtype = np.dtype(complex) if is_complex else centre.dtype
        self.work = self.rough_error = 0.0
        for weight, term in terms:
            if isinstance(weight, complex) or term.dtype.kind == "c":
                self.dtype = np.dtype(complex)
            self.work += term.work
            self.rough_error += abs(weight) * term.rough_error() if weight else 0
        self.apply = self._product(self.dtype)

    def flatten(self, centre: np.ndarray) -> np.ndarray:
        """Return an array of the centre's shape as a vector for `apply`."""
        return np.ascontiguousarray(self._arrange(centre), self.dtype).reshape(-1)

    def restore(self, vector: np.ndarray) -> np.ndarray:
        """Undo `flatten`."""
        return self._arrange(vector.reshape(self._shape))

    @functools.cached_property
    def apply_roughly(self) -> Product:
        """The product in single precision, between vectors in double precision."""
        single = np.complex64 if self.dtype.kind == "c" else np.float32
        product, (vector, result) = (
            self._product(single),
            np.empty((2, math.prod(self._shape)), single),
        )

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            vector[:] = x
            product(vector, result)
            out[:] = result

        return apply

    def _arrange(self, centre: np.ndarray) -> np.ndarray:
        return centre.swapaxes(0, 1) if self._swapped else centre

    def _product(self, dtype: Any) -> Product:
        (first_weight, first), *others = self._terms
        lead = first.product(dtype)
        if first_weight == 1 and not others:
            return lead
        rest = [(weight, self._in_own_layout(term, dtype)) for weight, term in others]
        scratch = np.empty(math.prod(self._shape), dtype)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            lead(x, out)
            out *= first_weight
            for weight, product in rest:
                product(x, scratch)
                out += np.multiply(scratch, weight, scratch)

        return apply

    def _in_own_layout(self, term: LocalOperator, dtype: Any) -> Product:
        product, shape = term.product(dtype), self._shape
        if term.swapped == self._swapped:
            return product
        vector, result = np.empty((2, shape[1], shape[0], *shape[2:]), dtype)

        def apply(x: np.ndarray, out: np.ndarray) -> None:
            vector[:] = x.reshape(shape).swapaxes(0, 1)
            product(vector.reshape(-1), result.reshape(-1))
            out.reshape(shape)[:] = result.swapaxes(0, 1)

        return apply


def _cheapest_form(wiring: Wiring, shape: tuple[int, ...], on_bond: bool) -> tuple[float, Any]:
    if on_bond:
        return folded.bond_work(wiring, shape), folded.bond
    forms = [
        (folded.diagonal_work(wiring, shape), folded.diagonal),
        (folded.two_sided_work(wiring, shape), folded.two_sided),
    ]
    if len(shape) > 1:
        forms.append((staged.work(wiring, shape), staged.product))
    return min(forms, key=lambda form: form[0])
