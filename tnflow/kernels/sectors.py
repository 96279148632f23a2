"""Bind routines to buffers with charges: each is a `Layout`, and so a set of matrices."""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas

from tnflow.arrays.layouts import Layout, bound_rearrangement
from tnflow.arrays.legs import negated
from tnflow.arrays.products import Bound, for_each, product_into
from tnflow.kernels.kernel import Kernel, Parts, memory_name
from tnflow.kernels.outline import Outline
from tnflow.kernels.packing import ChargedPacking
from tnflow.kernels.routine import Buffer, Call, Operation, Routine, View
from tnflow.kernels.wiring import Wiring
from tnflow.runtime.workspace import Workspace


class ChannelRows(list[np.ndarray]):
    """An environment block with charges: for each channel, the allowed entries of its matrix."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return np.result_type(self[0], self[-1])  # one of them may be the identity


class ChargedKernel(Kernel):
    """A `Kernel` for all centres with the `relative` charges of `packing`.

    The result of an update is flat too: its channels one after another.
    """

    def __init__(
        self,
        parts: Parts,
        packing: ChargedPacking,
        wiring: Wiring,
        is_open: bool,
        dtype: Any,
        space: Workspace,
    ) -> None:
        super().__init__(dtype)
        self._is_open, self._space, self._counts = is_open, space, collections.Counter[Hashable]()
        size, (legs, _), modulo = packing.size, packing.relative, packing.layout.modulo
        self.vector = self._memory("vector", size)
        if is_open:
            sides = (legs[-1].dual,), legs[-1:]
            self._channels = [
                Layout(modulo, *sides, negated(modulo, t)) for t in wiring.transfers[-1]
            ]
            self._stretches = _stretches(self._channels)
            self._calls.append((np.conjugate, (self.vector, self._memory("conjugate", size))))
            size = self._stretches[-1].stop
        self.result = self._memory("result", size)
        if is_open or not parts:
            self._calls.append((self.result.fill, (0,)))
        sites = tuple([legs[axis] for axis in packing.axes.sites])
        for number, (group, routine) in enumerate(parts):
            if (key := (routine, modulo, sites, dtype)) not in group.outlines:
                outline = Outline(group, routine, wiring, packing)
                constants = {b: self._cast(c, b.is_real) for b, c in outline.constants.items()}
                group.outlines[key] = outline, constants
            outline, constants = group.outlines[key]
            is_first = number == 0 and not is_open
            self._record(routine, outline, outline.layouts(packing), dict(constants), is_first)

    def block(self, identity: int | None) -> ChannelRows:
        """Return a copy of the result of an update, with its identity channel filled in."""
        rows = ChannelRows([self.result[stretch].copy() for stretch in self._stretches])
        if identity is not None:
            layout = self._channels[identity]
            row = rows[identity] = np.zeros(layout.size, np.float32)  # exact, in less memory
            for start, stop, (size, _) in zip(layout.starts, layout.starts[1:], layout.shapes):
                row[start : stop : size + 1] = 1
        return rows

    def _load(self, blocks: Sequence[Any]) -> None:
        for buffer, leg, channels in self._loads:
            np.concatenate([blocks[leg][channel] for channel in channels], out=buffer)

    def _record(
        self,
        routine: Routine,
        outline: Outline,
        layouts: dict[Buffer, Layout],
        arrays: dict[Buffer, np.ndarray],
        is_first: bool,
    ) -> None:
        result = routine.calls[-1].views[-1].buffer
        arrays |= {b: self._memory(name, layouts[b].size) for b, name in routine.places.items()}
        term = self.result if is_first else self._memory("term", layouts[result].size)
        arrays[result] = term
        self._loads += [(arrays[b], leg, outline.channels[leg]) for b, leg in outline.loads]
        for call in routine.calls:
            calls = self._calls if call.views[-1].buffer.varies else self._setup
            calls += self._bound(call, layouts, arrays)

        pairs = [] if is_first else [(term, self.result)]
        if self._is_open:
            channels = outline.channels[max(outline.channels)]
            rows = zip(channels, _stretches([self._channels[channel] for channel in channels]))
            pairs = [(term[row], self.result[self._stretches[channel]]) for channel, row in rows]
        add_to = blas.get_blas_funcs("axpy", dtype=self._dtype)
        self._calls += [(add_to, pair) for pair in pairs if len(pair[0])]

    def _memory(self, place: Hashable, size: int) -> np.ndarray:
        name = memory_name(place, self._counts, self._dtype)
        return self._space.array(name, (size,), self._dtype)

    def _bound(
        self, call: Call, layouts: dict[Buffer, Layout], arrays: dict[Buffer, np.ndarray]
    ) -> list[Bound]:
        out = call.views[-1].buffer
        if call.operation is Operation.COPY:
            source = call.views[0].buffer
            pair, buffers = (layouts[out], layouts[source]), (arrays[out], arrays[source])
            axes = tuple(map(source.labels.index, out.labels))
            is_frequent = out.varies and not self._is_open
            return [bound_rearrangement(pair, axes, *buffers, is_frequent=is_frequent)]
        left, right = (_factor(call.views[side], side, layouts, arrays) for side in (0, 1))
        matching, targets = layouts[out].matching, layouts[out].matrices(arrays[out])
        # A matrix of the result has both its factors, or neither.
        is_made = [*map(left.__contains__, matching.rows)]
        zeros = [(target.fill, (0,)) for target, made in zip(targets, is_made) if not made]
        lefts = [*map(left.__getitem__, itertools.compress(matching.rows, is_made))]
        rights = [*map(right.__getitem__, itertools.compress(matching.columns, is_made))]
        targets = [*itertools.compress(targets, is_made)]
        if call.operation is Operation.REAL_MATMUL:
            real = arrays[out].real.dtype
            rights, targets = ([matrix.view(real) for matrix in row] for row in (rights, targets))
        product = product_into(layouts[out].size / max(1, len(is_made)))
        return [*zeros, (for_each, (product, lefts, rights, targets))]


def _factor(
    view: View, side: int, layouts: dict[Buffer, Layout], arrays: dict[Buffer, np.ndarray]
) -> dict[int, np.ndarray]:
    """Return the matrices of the left (0) or right (1) factor, by their sector in the result."""
    buffer, layout = view.buffer, layouts[view.buffer]
    matrices = layout.matrices(arrays[buffer])
    sectors = layout.matching.rows, layout.matching.columns
    if buffer.labels[: buffer.cut] == view.runs[0]:
        return dict(zip(sectors[side], matrices))
    return dict(zip(sectors[1 - side], map(np.ndarray.transpose, matrices)))


def _stretches(layouts: Sequence[Layout]) -> list[slice]:
    """Return the places of `layouts` in a vector that holds one after another."""
    stops = [*itertools.accumulate([layout.size for layout in layouts])]
    return [*map(slice, [0, *stops], stops)]
