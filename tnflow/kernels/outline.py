"""What a routine with charges needs that depends on neither the sectors nor the sizes of bonds."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Charge, Leg, Modulo, add, negated, neutral
from tnflow.kernels.groups import Group
from tnflow.kernels.packing import ChargedPacking
from tnflow.kernels.routine import Buffer, Operand, Role, Routine
from tnflow.kernels.wiring import Wiring


class _Channels(NamedTuple):
    """The channels of a group on one leg, sorted by charge: their leg, and the order of them.

    The leg counts charges from `offset`, that of the first channel. So a lone channel is neutral
    and needs no axis, and channels that pass through in pairs have dual legs on the two sides,
    whatever charge the site matrices between them have.
    """

    leg: Leg
    order: np.ndarray
    offset: Charge


class _Form(NamedTuple):
    """A layout whose total is `offset` plus `power` times that of the vector.

    Its legs are places in a list: those of the vector and of the channels, each before its dual.
    """

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    offset: Charge
    power: int


class Outline:
    """A routine of `group` with charges, for all centres that have the sites of `packing`.

    Attributes
    ----------
    channels : dict
        For each leg that takes part, its channels in the order in which buffers hold them.
    loads : list
        Each buffer that takes an environment block, with its leg.
    constants : dict
        The allowed entries of each constant.
    """

    def __init__(
        self, group: Group, routine: Routine, wiring: Wiring, packing: ChargedPacking
    ) -> None:
        self._modulo = packing.layout.modulo
        self._sorted = {
            leg: _sorted_channels(self._modulo, tuple(wiring.transfers[leg][c] for c in used))
            for leg, used in group.used.items()
        }
        self.channels = {
            leg: group.used[leg][found.order].tolist() for leg, found in self._sorted.items()
        }
        blocks = (buffer for buffer in routine.inputs if buffer.role is Role.ENVIRONMENT)
        self.loads = list(zip(blocks, group.legs))
        self._forms: dict[Buffer, _Form] = {}
        self._places: dict[Buffer, dict[int, int]] = {}
        self._describe_inputs(group, routine, packing)
        for call in routine.calls:
            *factors, out = (view.buffer for view in call.views)
            places = {i: place for b in factors for i, place in self._places[b].items()}
            forms = [self._forms[factor] for factor in factors]
            offset = self._sum([form.offset for form in forms])
            self._describe(out, places, offset, sum(form.power for form in forms))

        layouts, operands = self.layouts(packing), zip(routine.inputs, routine.task.operands)
        constants = (pair for pair in operands if pair[0].role is Role.CONSTANT)
        self.constants = {
            buffer: self._packed(group, array, operand, buffer, layouts[buffer], packing)
            for (buffer, operand), array in zip(constants, group.constants)
        }

    def layouts(self, packing: ChargedPacking) -> dict[Buffer, Layout]:
        """Return the layout of each buffer, under the `relative` charges of `packing`."""
        (legs, total), modulo = packing.relative, self._modulo
        legs += tuple([found.leg for found in self._sorted.values()])
        at = [end for leg in legs for end in (leg, leg.dual)].__getitem__
        return {
            buffer: Layout(
                modulo, (*map(at, rows),), (*map(at, columns),), add(modulo, offset, total, power)
            )
            for buffer, (rows, columns, offset, power) in self._forms.items()
        }

    def _describe(self, buffer: Buffer, places: dict[int, int], offset: Charge, power: int) -> None:
        self._places[buffer] = {label: places[label] for label in buffer.labels}
        legs = tuple(self._places[buffer].values())
        self._forms[buffer] = _Form(legs[: buffer.cut], legs[buffer.cut :], offset, power)

    def _describe_inputs(self, group: Group, routine: Routine, packing: ChargedPacking) -> None:
        modulo, axes, zero = self._modulo, packing.axes, neutral(self._modulo)
        outer = {name(k): 2 * k for k in range(axes.ndim) for name in (axes.ket, axes.bra)}
        channels = {leg: 2 * k for k, leg in enumerate(self._sorted, axes.ndim)}
        # What an operator has: the legs of the result, and the duals of those of the vector.
        acting = outer | {axes.ket(k): 2 * k + 1 for k in range(axes.ndim)}
        on_w = acting | {group.channel_labels[leg]: place for leg, place in channels.items()}
        # The total of W makes up for the offsets of the channels and for the other constants.
        left_over = self._sum([found.offset for found in self._sorted.values()])
        legs, matrices = dict(self.loads), iter(group.shared_matrices)
        for buffer in routine.inputs:
            if buffer.role is Role.VECTOR:
                self._describe(buffer, outer, zero, 1)
            elif buffer.role is Role.CONJUGATE:
                self._describe(buffer, {i: place + 1 for i, place in outer.items()}, zero, -1)
            elif buffer.role is Role.ENVIRONMENT:
                leg = legs[buffer]
                places = acting | {group.channel_labels[leg]: channels[leg] + 1}
                self._describe(buffer, places, self._sorted[leg].offset, 0)
            elif (matrix := next(matrices, None)) is None:
                self._describe(buffer, on_w, negated(modulo, left_over), 0)
            else:
                site = packing.layout.legs[outer[buffer.labels[0]] // 2].by_index
                out, into = np.argwhere(matrix)[0]
                total = add(modulo, site[out], site[into], -1)
                self._describe(buffer, acting, total, 0)
                left_over = add(modulo, left_over, total)

    def _sum(self, charges: Sequence[Charge]) -> Charge:
        modulo = self._modulo
        return functools.reduce(functools.partial(add, modulo), charges, neutral(modulo))

    def _packed(
        self,
        group: Group,
        constant: np.ndarray,
        operand: Operand,
        buffer: Buffer,
        layout: Layout,
        packing: ChargedPacking,
    ) -> np.ndarray:
        """Return the allowed entries of a constant."""
        sizes = group.sizes(packing.shape)
        array = constant.reshape([sizes[label] for label in operand.labels])
        for leg, found in self._sorted.items():
            if group.channel_labels[leg] in operand.labels:
                array = array.take(found.order, operand.labels.index(group.channel_labels[leg]))
        kept = [label for label in operand.labels if label in buffer.labels]
        array = array.reshape([sizes[label] for label in kept])
        array = array.transpose([*map(kept.index, buffer.labels)])
        return ChargedArray.from_dense(array, layout).data


@functools.lru_cache(maxsize=4096)
def _sorted_channels(modulo: Modulo, transfers: tuple[Charge, ...]) -> _Channels:
    first = {charge: place for place, charge in reversed(list(enumerate(transfers)))}
    order = np.argsort([first[charge] for charge in transfers], kind="stable")
    charges = (add(modulo, transfers[c], transfers[0], -1) for c in order)
    return _Channels(Leg.of_indices(modulo, charges), order, transfers[0])
