"""Put the routines of a local product, or of an environment update, together as one template.

Its legs are the total charge of the vector, the axes of the vector, and then some `fixed` ones: the
channels, and the charges of constants. An operator without charges is the case of no quantities.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.instructions import Buffer, Instruction, Labels, each
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Charge, Leg, Modulo, add, negated, one_sector, sum_of
from tnflow.arrays.templates import End, Given, Template
from tnflow.blocks.calls import Bank, Operation
from tnflow.kernels.packing import Axes
from tnflow.kernels.routine import Role, Routine

_TOTAL = End(0)
# The slot that all groups of an update read the conjugate from. A template numbers its own from 0.
_CONJUGATE = -1


class _Channels(NamedTuple):
    """The channels of a group on one leg, sorted by charge: their leg, and the order of them.

    The leg counts charges from `offset`, that of the first channel. So a lone channel is neutral
    and needs no axis, and channels that pass through in pairs have dual legs on the two sides,
    whatever charge the site matrices between them have.
    """

    leg: Leg
    order: np.ndarray
    offset: Charge


class Part(NamedTuple):
    """All of a group and its routine on which a template depends; that is none of its numbers."""

    routine: Routine
    # For each leg that takes part: its number, the label of its channels, and those that are used.
    used: tuple[tuple[int, int, tuple[int, ...]], ...]
    legs: tuple[int, ...]
    # What each shared matrix adds to the charge, and which image of the vector is read, if any.
    changes: tuple[Charge, ...]
    image: int


class _Constant(NamedTuple):
    """An operand with the axes `labels`, which `buffer` holds with its channels in `orders`."""

    labels: Labels
    orders: dict[int, np.ndarray]
    buffer: Buffer
    total: Charge


@dataclasses.dataclass
class Constants:
    """The bank of the constants in some type, and that of those which stay real."""

    entries: np.ndarray
    reals: np.ndarray


class Structure:
    """The template for some `parts`. An update fills in the identity channel `skipped`.

    Attributes
    ----------
    template : Template
    fixed : list of Leg
    channels : list of Leg
        For each leg of the region, with one sector for each channel.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        transfers: Sequence[Sequence[Charge]],
        axes: Axes,
        sites: Sequence[Leg],
        modulo: Modulo,
        is_open: bool,
        skipped: int | None,
    ) -> None:
        self._axes, self._modulo, self._is_open = axes, modulo, is_open
        self._has_charges, self._transfers = axes.cut is not None, transfers
        self._sites, self.fixed = dict(zip(axes.sites, sites)), list[Leg]()
        self.channels = [Leg.of(modulo, [(q, 1) for q in on_leg]) for on_leg in transfers]
        self._given: dict[Buffer, Given] = {}
        self._constants: list[_Constant] = []
        # A vector or a result has the legs of the centre. An operator has their duals on its kets.
        self._outer = {
            name(axis): End(1 + axis) for axis in range(axes.ndim) for name in (axes.ket, axes.bra)
        }
        self._acting = self._outer | {axes.ket(k): End(1 + k, -1) for k in range(axes.ndim)}
        self._todo = self._opening(skipped) if is_open or not parts else []
        for leg in range(len(axes.legs) - is_open):  # even one that no group reads has its slot
            self._whole_block(leg, axes.channel(leg))
        for part in parts:
            self._add(part)
        self.template = Template(self._todo, self._given, self._has_charges)

    def sizes(self, shape: Sequence[int]) -> list[int]:
        """Return the size of each leg of the template, for a dense vector of this shape."""
        return [1, *shape, *[leg.size for leg in self.fixed]]

    def constants(self, arrays: Sequence[np.ndarray], dtype: Any) -> Constants:
        """Return the constant operands of all parts as their banks."""
        banks = [np.zeros(0, dtype)], [np.zeros(0, np.finfo(dtype).dtype)]
        for array, constant in zip(arrays, self._constants):
            bank, entries = banks[constant.buffer.is_real], self._packed(array, constant)
            bank.append(entries if bank[0].dtype.kind == "c" else entries.real)
        return Constants(*(np.concatenate(bank, dtype=bank[0].dtype) for bank in banks))

    def _opening(self, skipped: int | None) -> list[Instruction]:
        """Return what comes before all groups: a result of zeros, and an update's conjugate."""
        axes = self._axes
        kets = tuple(map(axes.ket, range(axes.ndim)))
        vector = self._like_vector(Buffer(kets, axes.cut or 0), Role.VECTOR)
        loops = each(kets)
        if not self._is_open:
            result = self._like_vector(dataclasses.replace(vector), Role.RESULT)
            return [Instruction(Operation.ZERO, result, (), loops)]
        conjugate = self._like_vector(dataclasses.replace(vector), Role.CONJUGATE)
        block = self._whole_block(len(axes.legs) - 1, axes.channel(len(axes.legs) - 1))
        todo = [
            Instruction(Operation.CONJUGATE, conjugate, (vector,), loops),
            Instruction(Operation.ZERO, block, (), each(block.labels)),
        ]
        if skipped is not None:
            channel, _, ket = block.labels
            diagonal = block if self._has_charges else Buffer((channel, ket, ket))
            self._given[diagonal], loops = self._given[block], ((channel,), (ket,))
            todo.append(
                Instruction(Operation.ONE, diagonal, (), loops, channels=(skipped,), scatters=True)
            )
        return todo

    def _add(self, part: Part) -> None:
        """Add the instructions of a routine, on buffers of their own, since it may serve others."""
        routine, sorts, picked = part.routine, {}, {}
        for leg, _, used in part.used:
            sorts[leg] = _sorted_channels(self._modulo, [self._transfers[leg][c] for c in used])
            picked[leg] = tuple([used[k] for k in sorts[leg].order])
        copies = {buffer: dataclasses.replace(buffer) for buffer in routine.buffers}
        inputs, legs = [copies[buffer] for buffer in routine.inputs], iter(part.legs)
        is_first = not self._todo
        for buffer, (role, labels, _) in zip(inputs, routine.task.operands):
            if role is Role.ENVIRONMENT:
                leg = next(legs)
                ends = self._acting | {labels[0]: self._end(sorts[leg].leg).dual}
                self._given[buffer] = Given(ends, self._total(sorts[leg].offset))
                whole, loops = self._whole_block(leg, labels[0]), each(labels)
                self._todo.append(
                    Instruction(Operation.COPY, buffer, (whole,), loops, channels=picked[leg])
                )
            elif role is not Role.CONSTANT:
                self._like_vector(buffer, role, part.image)
        self._add_constants(part, inputs, sorts)
        self._todo += [
            todo._replace(
                out=copies[todo.out], factors=tuple(map(copies.__getitem__, todo.factors))
            )
            for todo in routine.instructions
        ]
        result = self._todo[-1].out
        if self._is_open:
            last, loops = max(picked), each(routine.task.output)
            block = self._whole_block(last, routine.task.output[0])
            self._todo.append(
                Instruction(
                    Operation.COPY,
                    block,
                    (result,),
                    loops,
                    adds=True,
                    channels=picked[last],
                    scatters=True,
                )
            )
        else:
            self._like_vector(result, Role.RESULT)
            self._todo[-1] = self._todo[-1]._replace(adds=not is_first)

    def _add_constants(
        self, part: Part, inputs: Sequence[Buffer], sorts: dict[int, _Channels]
    ) -> None:
        modulo, names = self._modulo, {leg: label for leg, label, _ in part.used}
        ends = self._acting | {names[leg]: self._end(found.leg) for leg, found in sorts.items()}
        orders = {names[leg]: found.order for leg, found in sorts.items()}
        # The total of W makes up for the offsets of the channels and for the other constants.
        others = [*(found.offset for found in sorts.values()), *part.changes]
        of_w = negated(modulo, sum_of(modulo, others))
        operands = zip(inputs, part.routine.task.operands)
        constants = ((b, o.labels) for b, o in operands if o.role is Role.CONSTANT)
        for (buffer, labels), total in zip(constants, [*part.changes, of_w]):
            bank = Bank.REALS if buffer.is_real else Bank.CONSTANTS
            self._given[buffer] = Given(ends, self._total(total), bank, len(self._constants))
            self._constants.append(_Constant(labels, orders, buffer, total))

    def _packed(self, array: np.ndarray, constant: _Constant) -> np.ndarray:
        """Return the entries of a constant as its buffer holds them."""
        labels, orders, buffer, total = constant
        legs = {label: self._leg(self._given[buffer].legs[label]) for label in labels}
        array = array.reshape([leg.size for leg in legs.values()])
        for axis, label in enumerate(labels if self._has_charges else ()):
            array = array.take(orders[label], axis) if label in orders else array
        kept = [label for label in labels if label in buffer.labels]
        array = array.reshape([legs[label].size for label in kept])
        array = array.transpose([*map(kept.index, buffer.labels)])
        if not self._has_charges:
            return array.reshape(-1)
        rows, columns = (tuple(legs[label] for label in side) for side in buffer.sides)
        return ChargedArray.from_dense(array, Layout(self._modulo, rows, columns, total)).data

    def _like_vector(self, buffer: Buffer, role: Role, image: int = 0) -> Buffer:
        """Describe the vector or an `image` of it, its conjugate or the result."""
        if role is Role.CONJUGATE:
            duals = {label: end.dual for label, end in self._outer.items()}
            self._given[buffer] = Given(duals, (_TOTAL.dual,), Bank.KEPT, _CONJUGATE)
        elif role is Role.RESULT:
            self._given[buffer] = Given(self._outer, (_TOTAL,), Bank.TARGET)
        else:
            self._given[buffer] = Given(self._outer, (_TOTAL,), Bank.SOURCE, image)
            if image:  # the vector has its slot even if no group reads it
                self._like_vector(dataclasses.replace(buffer), role)
        return buffer

    def _whole_block(self, leg: int, label: int) -> Buffer:
        """Return the environment block on a leg, or the result of an update on its last."""
        axis, is_result = self._axes.legs[leg], self._is_open and leg == len(self._axes.legs) - 1
        labels = label, self._axes.bra(axis), self._axes.ket(axis)
        ends = self._end(self.channels[leg]).dual, End(1 + axis), End(1 + axis, -1)
        buffer = Buffer(labels, 1, varies=is_result)
        self._given[buffer] = (
            Given({i: end.dual for i, end in zip(labels, ends)}, (), Bank.TARGET)
            if is_result
            else Given(dict(zip(labels, ends)), (), Bank.ENVIRONMENTS, leg)
        )
        return buffer

    def _end(self, leg: Leg) -> End:
        if leg not in self.fixed:
            self.fixed.append(leg)
        return End(1 + self._axes.ndim + self.fixed.index(leg))

    def _leg(self, end: End) -> Leg:
        """Undo `_end`, also for a site."""
        leg = self._sites.get(end.leg - 1) or self.fixed[end.leg - 1 - self._axes.ndim]
        return leg if end.sign > 0 else leg.dual

    def _total(self, charge: Charge) -> tuple[End, ...]:
        return (self._end(one_sector(self._modulo, charge)),) if any(charge) else ()


def _sorted_channels(modulo: Modulo, transfers: Sequence[Charge]) -> _Channels:
    first = {charge: place for place, charge in reversed(list(enumerate(transfers)))}
    order = np.argsort([first[charge] for charge in transfers], kind="stable")
    charges = (add(modulo, transfers[c], transfers[0], -1) for c in order)
    return _Channels(Leg.of_indices(modulo, charges), order, transfers[0])
