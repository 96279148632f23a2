"""Bind routines to dense buffers."""

import collections
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas

from tnflow.arrays.patterns import along
from tnflow.arrays.products import Bound, as_real, product_into
from tnflow.kernels.groups import Group, Selection
from tnflow.kernels.kernel import Kernel, Parts, memory_name
from tnflow.kernels.routine import PART, Buffer, Call, Operation, Role, Routine, View
from tnflow.runtime.workspace import Workspace

# NumPy copies along the last axis. If that is this short, it is faster to take its entries in turn.
_SHORT_AXIS, _LONG_COPY = 4, 512


class DenseKernel(Kernel):
    """A `Kernel` for a dense vector of `shape`.

    With a `width`, the result is the next environment block, as (channel, bra, ket).
    """

    def __init__(
        self, parts: Parts, shape: tuple[int, ...], width: int | None, dtype: Any, space: Workspace
    ) -> None:
        super().__init__(dtype)
        sizes, names = buffer_sizes(parts, shape, width, dtype)
        memory = {name: space.array(name, (size,), dtype) for name, size in sizes.items()}
        self.vector, self.result = memory["vector"], memory["result"]
        if width is not None:
            self.result = self.result.reshape(width, shape[-1], shape[-1])
            self._calls.append((np.conjugate, (self.vector, memory["conjugate"])))
        if width is not None or not parts:
            self._calls.append((self.result.fill, (0,)))
        filled = np.zeros(width or 1, bool)
        for (group, routine), named in zip(parts, names):
            channels = slice(None) if width is None else group.selections[max(group.selections)]
            is_first = isinstance(channels, slice) and not filled[channels].any()
            filled[channels] = True
            target = self.result[channels].reshape(-1) if is_first else memory["term"]
            arrays = {buffer: memory[name] for buffer, name in named.items()}
            arrays[routine.calls[-1].views[-1].buffer] = target
            if group.sparse:
                both = self.vector.reshape(shape), memory["image"].reshape(shape)
                self._calls.append((_sparse_product, (group.sparse, *both)))
            self._record(group, routine, group.sizes(shape) | {PART: 2}, arrays)
            if not is_first:
                self._accumulate(memory["term"], channels)

    def block(self, identity: int | None) -> np.ndarray:
        """Return a copy of the result of an update, with its identity channel filled in."""
        block = self.result.copy()
        if identity is not None:
            block[identity].reshape(-1)[:: block.shape[1] + 1] = 1
        return block

    def _load(self, blocks: Sequence[Any]) -> None:
        for buffer, leg, channels in self._loads:
            buffer[...] = blocks[leg][channels]

    def _record(
        self, group: Group, routine: Routine, sizes: dict[int, int], arrays: dict[Buffer, Any]
    ) -> None:
        def shaped(buffer: Buffer, runs: Sequence[Sequence[int]]) -> np.ndarray:
            stored = [sizes[label] for label in buffer.labels]
            order = [buffer.labels.index(label) for run in runs for label in run]
            array = arrays[buffer][: math.prod(stored)].reshape(stored).transpose(order)
            return array.reshape([math.prod([sizes[label] for label in run]) for run in runs])

        legs, constants = iter(group.legs), iter(group.constants)
        for buffer, (role, labels, _) in zip(routine.inputs, routine.task.operands):
            axes = [(label,) if label in buffer.labels else () for label in labels]
            if role is Role.ENVIRONMENT:
                leg = next(legs)
                self._loads.append((shaped(buffer, axes), leg, group.selections[leg]))
            elif role is Role.CONSTANT:
                constant = next(constants).reshape([sizes[label] for label in labels])
                constant = self._cast(constant, buffer.is_real)
                arrays[buffer] = np.empty(constant.size, constant.dtype)
                shaped(buffer, axes)[...] = constant
        for call in routine.calls:
            calls = self._calls if call.views[-1].buffer.varies else self._setup
            calls += self._bound(call, [shaped(*view) for view in call.views])

    def _bound(self, call: Call, arrays: list[np.ndarray]) -> list[Bound]:
        match call.operation:
            case Operation.COPY:
                return _copy(*arrays)
            case Operation.MULTIPLY:
                return [(np.multiply, tuple(arrays))]
            case Operation.DOUBLE:
                return self._double(call.views[-1], *arrays)
            case Operation.REAL_MATMUL | Operation.DOUBLED_MATMUL:
                arrays = [as_real(array) for array in arrays]
        first, second, out = arrays
        if out.ndim == 2 and out.flags.c_contiguous and first.flags.forc and second.flags.forc:
            return [(product_into(out.size), (first, second, out))]
        return [(np.matmul, (first, second, out))]

    def _double(self, view: View, source: np.ndarray, both: np.ndarray) -> list[Bound]:
        source, both = (np.moveaxis(a, view.runs.index((PART,)), 0) for a in (source, both))
        plain, turned = both[0, ...], both[1, ...]
        turn = np.multiply, (plain, np.array(1j, self._dtype), turned)
        return [*_copy(source[0, ...], plain), turn]

    def _accumulate(self, term: np.ndarray, channels: Selection) -> None:
        total = self.result[channels]
        if isinstance(channels, slice):
            add = blas.get_blas_funcs("axpy", dtype=self._dtype)
            self._calls.append((add, (term[: total.size], total.reshape(-1))))
        else:
            term = term[: total.size].reshape(total.shape)
            self._calls.append((_add_at, (self.result, channels, term)))


def buffer_sizes(
    parts: Parts, shape: Sequence[int], width: int | None, dtype: Any
) -> tuple[dict[Hashable, int], list[dict[Buffer, Hashable]]]:
    """Return the entries of each named stretch of memory, and where its buffers lie."""
    result = math.prod(shape) if width is None else width * shape[-1] ** 2
    sizes: dict[Hashable, int] = {"vector": math.prod(shape), "result": result}
    if width is not None:
        sizes["conjugate"] = sizes["vector"]
    if width is not None or len(parts) > 1:
        sizes["term"] = result
    names, counts = [], collections.Counter[Hashable]()
    for group, routine in parts:
        lengths, named = group.sizes(shape) | {PART: 2}, dict[Buffer, Hashable]()
        for buffer, place in routine.places.items():
            is_image = group.sparse and buffer.role is Role.VECTOR
            name = "image" if is_image else memory_name(place, counts, dtype)
            entries = math.prod([lengths[label] for label in buffer.labels])
            named[buffer], sizes[name] = name, max(sizes.get(name, 0), entries)
        names.append(named)
    return sizes, names


def _copy(source: np.ndarray, out: np.ndarray) -> list[Bound]:
    if out.size >= _LONG_COPY and out.shape[-1] <= _SHORT_AXIS:
        return [(out[..., k].__setitem__, (..., source[..., k])) for k in range(out.shape[-1])]
    return [(out.__setitem__, (..., source))]


def _sparse_product(matrices: dict[int, Any], x: np.ndarray, out: np.ndarray) -> None:
    for axis, matrix in matrices.items():
        x = along(matrix, x, axis)
    out[...] = x


def _add_at(total: np.ndarray, channels: np.ndarray, term: np.ndarray) -> None:
    total[channels] += term
