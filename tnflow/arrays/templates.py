"""From instructions to a table of calls, in two steps.

::

    instructions  ->  Template  -- sizes or legs -->  Table  -- vectors -->  result
                      once                            once for each local problem

A template gives each buffer its legs and its memory, and is written down in integers. Lowering it
is compiled, and does all the bookkeeping of charges anew.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.instructions import Buffer, Instruction
from tnflow.arrays.tables import Table
from tnflow.blocks import templates
from tnflow.blocks.calls import CALL_LENGTH, Bank, Operation
from tnflow.blocks.charged import lower_charged
from tnflow.blocks.dense import lower_dense
from tnflow.blocks.layouts import AXIS


class End(NamedTuple):
    """A leg, by its number among those for which a template is lowered; with -1, its dual."""

    leg: int
    sign: int = 1

    @property
    def dual(self) -> "End":
        """The other end."""
        return End(self.leg, -self.sign)


@dataclasses.dataclass(frozen=True)
class Given:
    """The leg of each label of a buffer, and the legs of size 1 that add up to its total charge.

    With a `bank`, it lies there in the slot with this `number`. Slots follow each other closely.
    """

    legs: Mapping[int, End]
    total: tuple[End, ...] = ()
    bank: Bank | None = None
    number: int = 0


class Needs(NamedTuple):
    """A number of entries for each `Bank`."""

    target: int
    scratch: int
    kept: int
    constants: int
    source: int
    environments: int
    reals: int


class Lowered(NamedTuple):
    """The tables for the set-up and for each product, and the entries that each bank must have."""

    setup: Table
    product: Table
    needs: Needs


class Template:
    """Some instructions, in which all legs follow from those that are `given`.

    Those whose output does not vary are the set-up. A buffer without a bank is kept if it has to
    last from there through all products. Otherwise it is scratch, which is used again as soon as
    the buffer has been read for the last time.

    Attributes
    ----------
    known : dict
        For each buffer, what is `Given` or follows from that.
    """

    def __init__(
        self, instructions: Iterable[Instruction], given: Mapping[Buffer, Given], has_charges: bool
    ) -> None:
        todo = sorted(instructions, key=lambda instruction: instruction.out.varies)
        self._setup, self._has_charges = sum(not i.out.varies for i in todo), has_charges
        self.known = _described(todo, given)
        slots = sorted({(known.bank, known.number) for known in self.known.values()})
        self._slots = {slot: number for number, slot in enumerate(slots)}
        self._numbers = {buffer: number for number, buffer in enumerate(self.known)}
        self._axes, self._labels, self._channels = list[Any](), list[Any](), list[int]()
        self._sides: dict[Hashable, tuple[int, tuple[int, int]]] = {}
        buffers, lines = [*map(self._buffer, self.known)], [*map(self._instruction, todo)]
        self._arrays = (
            np.array(self._axes, AXIS),
            np.array(buffers, templates.BUFFER),
            np.array(lines, templates.INSTRUCTION),
            np.array(self._channels, np.int64),
            np.array([span for _, span in self._sides.values()], templates.SPAN)
            if has_charges
            else np.array(self._labels, templates.LABEL),
        )

    def lower(self, legs: np.ndarray) -> Lowered:
        """Return the tables for `legs`: their sizes, or with charges their joined tables."""
        lower = lower_charged if self._has_charges else lower_dense
        calls, firsts, needs, work = lower(legs, *self._arrays)
        cut = CALL_LENGTH * firsts.item(self._setup)
        return Lowered(Table(calls[:cut], work), Table(calls[cut:], work), Needs(*needs.tolist()))

    def entries(self, sizes: Sequence[int], bank: Bank) -> int:
        """Return what dense arrays need of a bank, even if they are far too large to be lowered."""
        slots: dict[int, int] = {}
        for buffer, known in self.known.items():
            if known.bank is bank:
                entries = math.prod([sizes[known.legs[label].leg] for label in buffer.labels])
                slots[known.number] = max(entries, slots.get(known.number, 0))
        return sum(slots.values())

    def _buffer(self, buffer: Buffer) -> tuple:
        known = self.known[buffer]
        ends, sides = [known.legs[label] for label in buffer.labels], [0] * 5
        if self._has_charges:
            rows, columns = ends[: buffer.cut], ends[buffer.cut :]
            sides = [*self._signed_side(rows), *self._signed_side(columns), self._side(known.total)]
        axes = _appended(self._axes, [(label, *end) for label, end in zip(buffer.labels, ends)])
        return known.bank, self._slots[known.bank, known.number], *sides, axes

    def _signed_side(self, ends: Sequence[End]) -> tuple[int, int]:
        """Return a side and its sign, so that it is fused only once together with its dual."""
        sign = ends[0].sign if ends else 1
        return self._side(tuple(end if sign > 0 else end.dual for end in ends)), sign

    def _side(self, ends: tuple[End, ...]) -> int:
        if ends not in self._sides:
            self._sides[ends] = len(self._sides), _appended(self._axes, [(0, *e) for e in ends])
        return self._sides[ends][0]

    def _instruction(self, todo: Instruction) -> tuple:
        factors = todo.factors or (todo.out,)
        operands = todo.out, factors[0], factors[-1]
        legs = {label: self.known[b].legs[label] for b in operands for label in b.labels}
        labels = [(i, legs[i].leg, loop) for loop, run in enumerate(todo.loops) for i in run]
        turns = [False, False]
        if todo.operation is Operation.MATMUL:
            *_, rows, columns, inner = todo.loops
            turns = [factors[0].sides != (rows, inner), factors[1].sides != (inner, columns)]
        return (
            *(todo.operation, todo.adds, *map(self._numbers.__getitem__, operands), todo.scatters),
            *(max(1, len(todo.loops)), *turns),
            _appended(self._channels, todo.channels),
            _appended(self._labels, labels),
        )


def _described(todo: Sequence[Instruction], given: Mapping[Buffer, Given]) -> dict[Buffer, Given]:
    """Find the legs, the total charge and the memory of each buffer."""
    known, busy, kept = dict(given), set[int](), itertools.count()
    last_reader = {factor: instruction for instruction in todo for factor in instruction.factors}
    for instruction in todo:
        out, factors = instruction.out, [known[factor] for factor in instruction.factors]
        if out not in known:
            legs = {i: known[b].legs[i] for b in instruction.factors for i in b.labels}
            total = tuple(sorted(end for factor in factors for end in factor.total))
            known[out] = Given({label: legs[label] for label in out.labels}, total)
        if known[out].bank is None:
            if not out.varies and last_reader[out].out.varies:
                bank, number = Bank.KEPT, next(kept)
            else:
                bank, number = Bank.SCRATCH, next(k for k in itertools.count() if k not in busy)
                busy.add(number)
            known[out] = Given(known[out].legs, known[out].total, bank, number)
        for buffer, factor in zip(instruction.factors, factors):
            if factor.bank is Bank.SCRATCH and last_reader[buffer] is instruction:
                busy.discard(factor.number)
    return known


def _appended(table: list[Any], rows: Sequence[Any]) -> tuple[int, int]:
    """Add `rows` to a table, and return their span."""
    table += rows
    return len(table) - len(rows), len(table)
