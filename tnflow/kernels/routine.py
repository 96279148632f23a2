"""A routine: the path of a small network as a list of instructions, with its cost.

Routines are written in labels alone, so one serves all sizes near those for which it was planned.
"""

import abc
import dataclasses
import enum
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from tnflow.arrays.instructions import Buffer, Instruction
from tnflow.blocks.calls import PASS, Operation
from tnflow.network.paths import Indices, Order

# Costs, in the time of one multiply-add within a large matrix product: one instruction, and one
# further matrix in a stack.
CALL, _MATRIX = 5000, 600
# The products that a local problem typically needs. What does not touch the vector is done once.
PRODUCTS = 6
# The label that counts the products.
REPEAT = -1


class Role(enum.Enum):
    """Where an array comes from."""

    VECTOR = enum.auto()
    CONJUGATE = enum.auto()
    ENVIRONMENT = enum.auto()
    CONSTANT = enum.auto()
    RESULT = enum.auto()

    @property
    def varies(self) -> bool:
        """Whether it depends on the vector."""
        return self not in (Role.ENVIRONMENT, Role.CONSTANT)


class Operand(NamedTuple):
    """A tensor of the network."""

    role: Role
    labels: Indices
    is_real: bool = False


class Task(NamedTuple):
    """A network to be lowered. If it `is_open`, it is contracted once and not for each product.

    With charges, the vector is a set of matrices whose rows are its first `cut` axes.
    """

    operands: tuple[Operand, ...]
    output: Indices
    sizes: tuple[tuple[int, int], ...]
    is_complex: bool
    is_open: bool
    cut: int | None


class Multiplication(NamedTuple):
    """One product of a path: the slots of its factors, its multiply-adds and its entries."""

    factors: tuple[int, int]
    work: int
    entries: int
    is_repeated: bool


class Routine(abc.ABC):
    """The instructions that contract a network along one path.

    Attributes
    ----------
    order : Order
        The path, with the indices of each product.
    inputs : list of Buffer
        For each operand. Environments and constants are to be stored in the order of its labels.
    instructions : list of Instruction
        Those whose output varies belong to each product, and the others to the set-up.
    cost : float
        Of a whole local problem, in multiply-adds.
    """

    def __init__(self, task: Task, order: Order) -> None:
        self.task, self.order, self._sizes = task, order, dict(task.sizes)
        self.instructions: list[Instruction] = []
        self.inputs = [
            self._buffer(role, labels, is_real and task.is_complex)
            for role, labels, is_real in task.operands
        ]
        repeats = 1 if task.is_open else PRODUCTS
        self.cost = repeats * (CALL + PASS * self._entries(task.output))  # to add up the groups
        slots = list(self.inputs)
        for pair, kept in zip(order.pairs, order.indices[len(slots) :]):
            minor, major = sorted((slots[slot] for slot in pair), key=self._weight)
            is_last = len(slots) == len(order.indices) - 1
            result = self._buffer(Role.RESULT, task.output, False) if is_last else None
            slots.append(self._multiply(major, minor, kept - {REPEAT}, result))

    @property
    def buffers(self) -> list[Buffer]:
        """The inputs and all that is written."""
        return [*self.inputs, *(instruction.out for instruction in self.instructions)]

    @abc.abstractmethod
    def _buffer(self, role: Role, labels: Indices, is_real: bool) -> Buffer:
        """Return the buffer of an operand or of the result."""

    @abc.abstractmethod
    def _multiply(
        self, major: Buffer, minor: Buffer, kept: frozenset[int], result: Buffer | None
    ) -> Buffer:
        """Record one product, into `result` if that is given, and return its buffer."""

    def products(self, sizes: Mapping[int, int]) -> list[Multiplication]:
        """Return the products of the path at the true `sizes` of the labels."""
        entries = dataclasses.replace(self.order.einsum, sizes={**sizes, REPEAT: 1}).entries
        indices = self.order.indices
        return [
            Multiplication((a, b), entries(indices[a] | indices[b]), entries(kept), REPEAT in kept)
            for (a, b), kept in zip(self.order.pairs, indices[len(self.inputs) :])
        ]

    def _record(self, instruction: Instruction) -> None:
        self.instructions.append(instruction)
        operation, out, factors, loops, *_ = instruction
        cost = CALL + PASS * sum(self._entries(buffer.labels) for buffer in (out, *factors))
        if operation is Operation.MATMUL:
            work = self._entries(itertools.chain(*loops))
            cost += work // 2 if factors[0].is_real else work
            cost += _MATRIX * self._entries(itertools.chain(*loops[:-3]))
        self.cost += cost * (PRODUCTS if out.varies and not self.task.is_open else 1)

    def _weight(self, buffer: Buffer) -> tuple[bool, bool, int]:
        operands = zip(self.inputs, self.task.operands)
        is_constant = any(b is buffer and operand.role is Role.CONSTANT for b, operand in operands)
        return buffer.varies, not is_constant, self._entries(buffer.labels)

    def _entries(self, labels: Iterable[int]) -> int:
        return math.prod(map(self._sizes.__getitem__, labels))
