"""Bind routines to buffers with charges: each is a `Layout`, and so a set of matrices."""

import collections
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.layouts import Layout, bound_rearrangement
from tnflow.arrays.legs import Charge, Leg, add, negated, neutral
from tnflow.arrays.products import as_real
from tnflow.kernels.groups import Group
from tnflow.kernels.kernel import Bound, Kernel, Parts, matrix_product, memory_name
from tnflow.kernels.packing import ChargedPacking
from tnflow.kernels.routine import Buffer, Call, Operand, Operation, Role, Routine
from tnflow.kernels.wiring import Wiring
from tnflow.runtime.workspace import Workspace


class ChannelRows(list[np.ndarray]):
    """An environment block with charges: for each channel, the allowed entries of its matrix."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return self[0].dtype


class _Channels(NamedTuple):
    """The channels of a group on one leg, sorted by charge: their leg, and the order of them.

    The leg counts charges from `offset`, that of the first channel. So a lone channel is neutral
    and needs no axis, and channels that pass through in pairs have dual legs on the two sides,
    whatever charge the site matrices between them have.
    """

    leg: Leg
    order: np.ndarray
    offset: Charge


class ChargedKernel(Kernel):
    """A `Kernel` for a centre with charges. The result of an update is flat too."""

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
        self._packing, self._wiring, self._modulo = packing, wiring, packing.layout.modulo
        self._space, self._counts = space, collections.Counter[Hashable]()
        size = packing.layout.size
        self.vector, self._stretches = self._memory("vector", size), []
        if is_open:
            bond = packing.layout.legs[-1]
            self._matrices = [
                Layout(self._modulo, (bond.dual,), (bond,), negated(self._modulo, transfer))
                for transfer in wiring.transfers[-1]
            ]
            stops = np.cumsum([layout.size for layout in self._matrices]).tolist()
            self._stretches, size = [*map(slice, [0, *stops], stops)], stops[-1]
            self._conjugate = self._memory("conjugate", len(self.vector))
            self._calls.append((np.conjugate, (self.vector, self._conjugate)))
        self.result = self._memory("result", size)
        if is_open or not parts:
            self._calls.append((self.result.fill, (0,)))
        for number, (group, routine) in enumerate(parts):
            self._record(group, routine, is_first=number == 0 and not is_open)

    def block(self, identity: int | None) -> ChannelRows:
        """Return a copy of the result of an update, with its identity channel filled in."""
        data = self.result.copy()
        rows = ChannelRows(data[stretch] for stretch in self._stretches)
        if identity is not None:
            for matrix in self._matrices[identity].matrices(rows[identity]):
                matrix.reshape(-1)[:: len(matrix) + 1] = 1
        return rows

    def _record(self, group: Group, routine: Routine, is_first: bool) -> None:
        channels = {leg: self._channels(group, leg) for leg in group.selections}
        layouts = self._input_layouts(group, routine, channels)
        for call in routine.calls:
            layouts[call.views[-1].buffer] = self._output_layout(call, layouts)
        result = routine.calls[-1].views[-1].buffer
        arrays = {b: self._memory(name, layouts[b].size) for b, name in routine.places.items()}
        arrays[result] = self.result if is_first else self._memory("term", layouts[result].size)

        legs, constants = iter(group.legs), iter(group.constants)
        for buffer, operand in zip(routine.inputs, routine.task.operands):
            if buffer.role is Role.ENVIRONMENT:
                leg = next(legs)
                rows = self._rows(group, leg, channels[leg], layouts[buffer], arrays[buffer])
                self._loads += [(row, leg, channel) for channel, row in rows]
            elif buffer.role is Role.CONSTANT:
                constant, key = next(constants), (buffer, layouts[buffer])
                if key not in group.packed:
                    group.packed[key] = self._packed(
                        group, constant, operand, buffer, layouts[buffer], channels
                    )
                arrays[buffer] = self._cast(group.packed[key], buffer.is_real)
            else:
                arrays[buffer] = self.vector if buffer.role is Role.VECTOR else self._conjugate
        for call in routine.calls:
            calls = self._calls if call.views[-1].buffer.varies else self._setup
            calls += self._bound(call, layouts, arrays)

        add_to = blas.get_blas_funcs("axpy", dtype=self._dtype)
        if self._stretches:
            leg = max(channels)
            rows = self._rows(group, leg, channels[leg], layouts[result], arrays[result])
            self._calls += [(add_to, (row, self.result[self._stretches[c]])) for c, row in rows]
        elif not is_first and len(self.result):
            self._calls.append((add_to, (arrays[result], self.result)))

    def _memory(self, place: Hashable, size: int) -> np.ndarray:
        return self._space.array(
            memory_name(place, self._counts, self._dtype), (size,), self._dtype
        )

    def _channels(self, group: Group, leg: int) -> _Channels:
        transfers = self._wiring.transfers[leg]
        return _sorted_channels(self._modulo, tuple(transfers[c] for c in group.used[leg]))

    def _rows(
        self, group: Group, leg: int, channels: _Channels, layout: Layout, data: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each channel that has entries, with its place in a buffer of environments."""
        used = group.used[leg][channels.order].tolist()
        if len(used) == 1:
            yield from [(used[0], data)] * bool(len(data))
            return
        views = layout.views(data)
        for charge, start in zip(layout.rows[0].charges, layout.rows[0].starts.tolist()):
            yield from zip(used[start:], views.get(charge, ()))

    def _input_layouts(
        self, group: Group, routine: Routine, channels: dict[int, _Channels]
    ) -> dict[Buffer, Layout]:
        """Return the layouts of the operands."""
        modulo, axes, vector = self._modulo, self._packing.axes, self._packing.layout
        outer = {name(k): leg for k, leg in enumerate(vector.legs) for name in (axes.ket, axes.bra)}
        # What an operator has: the legs of the result, and the duals of those of the vector.
        acting = outer | {axes.ket(k): leg.dual for k, leg in enumerate(vector.legs)}
        on_w = acting | {
            group.channel_labels[leg]: sorted_.leg for leg, sorted_ in channels.items()
        }
        # The total of W makes up for the offsets of the channels and for the other constants.
        offsets = (sorted_.offset for sorted_ in channels.values())
        left_over = functools.reduce(functools.partial(add, modulo), offsets, neutral(modulo))
        layouts, legs, matrices = {}, iter(group.legs), iter(group.shared_matrices)
        for buffer in routine.inputs:
            if buffer.role is Role.VECTOR:
                spaces, total = outer, vector.total
            elif buffer.role is Role.CONJUGATE:
                spaces = {label: leg.dual for label, leg in outer.items()}
                total = negated(modulo, vector.total)
            elif buffer.role is Role.ENVIRONMENT:
                leg = next(legs)
                spaces = acting | {group.channel_labels[leg]: channels[leg].leg.dual}
                total = channels[leg].offset
            elif (matrix := next(matrices, None)) is None:
                spaces, total = on_w, negated(modulo, left_over)
            else:
                site = outer[buffer.labels[0]].by_index
                out, into = np.argwhere(matrix)[0]
                spaces, total = acting, add(modulo, site[out], site[into], -1)
                left_over = add(modulo, left_over, total)
            stored = tuple([spaces[label] for label in buffer.labels])
            layouts[buffer] = Layout(modulo, stored[: buffer.cut], stored[buffer.cut :], total)
        return layouts

    def _output_layout(self, call: Call, layouts: dict[Buffer, Layout]) -> Layout:
        *factors, out = (view.buffer for view in call.views)
        legs = {i: leg for factor in factors for i, leg in zip(factor.labels, layouts[factor].legs)}
        totals = (layouts[factor].total for factor in factors)
        stored = tuple([legs[label] for label in out.labels])
        total = functools.reduce(functools.partial(add, self._modulo), totals)
        return Layout(self._modulo, stored[: out.cut], stored[out.cut :], total)

    def _packed(
        self,
        group: Group,
        constant: np.ndarray,
        operand: Operand,
        buffer: Buffer,
        layout: Layout,
        channels: dict[int, _Channels],
    ) -> np.ndarray:
        """Return the allowed entries of a constant."""
        sizes = group.sizes(self._packing.shape)
        array = constant.reshape([sizes[label] for label in operand.labels])
        for leg, sorted_ in channels.items():
            if group.channel_labels[leg] in operand.labels:
                array = array.take(sorted_.order, operand.labels.index(group.channel_labels[leg]))
        kept = [label for label in operand.labels if label in buffer.labels]
        array = array.reshape([sizes[label] for label in kept])
        return ChargedArray.from_dense(
            array.transpose([*map(kept.index, buffer.labels)]), layout
        ).data

    def _bound(
        self, call: Call, layouts: dict[Buffer, Layout], arrays: dict[Buffer, np.ndarray]
    ) -> list[Bound]:
        *factors, out = (view.buffer for view in call.views)
        if call.operation is Operation.COPY:
            places = tuple(map(factors[0].labels.index, out.labels))
            pair, buffers = (layouts[out], layouts[factors[0]]), (arrays[out], arrays[factors[0]])
            is_frequent = out.varies and not self._stretches
            return [bound_rearrangement(pair, places, *buffers, is_frequent=is_frequent)]
        left, right = (
            self._matrices_of(view.buffer, view.runs[0], layouts[view.buffer], arrays[view.buffer])
            for view in call.views[:2]
        )
        calls: list[Bound] = []
        shift = layouts[factors[0]].total
        for charge, target in layouts[out].views(arrays[out]).items():
            inner = add(self._modulo, charge, shift, -1) if any(shift) else charge
            if charge not in left or inner not in right:
                calls.append((target.fill, (0,)))
            elif call.operation is Operation.REAL_MATMUL:
                calls.append(matrix_product(left[charge], as_real(right[inner]), as_real(target)))
            else:
                calls.append(matrix_product(left[charge], right[inner], target))
        return calls

    def _matrices_of(
        self, buffer: Buffer, rows: Sequence[int], layout: Layout, data: np.ndarray
    ) -> dict[Charge, np.ndarray]:
        """Return the matrices of a buffer with these rows, which may be its columns."""
        views = layout.views(data)
        if buffer.labels[: buffer.cut] == rows:
            return views
        return {add(self._modulo, layout.total, q, -1): view.T for q, view in views.items()}


@functools.lru_cache(maxsize=4096)
def _sorted_channels(modulo: tuple[int, ...], transfers: tuple[Charge, ...]) -> _Channels:
    first = {charge: place for place, charge in reversed(list(enumerate(transfers)))}
    order = np.argsort([first[charge] for charge in transfers], kind="stable")
    charges = (add(modulo, transfers[c], transfers[0], -1) for c in order)
    return _Channels(Leg.of_indices(modulo, charges), order, transfers[0])
