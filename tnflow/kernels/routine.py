"""A routine: the path of a small network as a list of calls, with its cost.

Routines are written in labels alone, so one serves all sizes near those for which it was planned.
"""

import abc
import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from tnflow.network.paths import Indices, Order

# Costs, in the time of one multiply-add within a large matrix product: one call of NumPy, one
# further matrix in a stack, and reading or writing one entry.
CALL, _MATRIX, PASS = 5000, 600, 4
# The products that a local problem typically needs. What does not touch the vector is done once.
PRODUCTS = 6
# The labels that count the products, and the real and imaginary part.
REPEAT, PART = -1, -2
KEPT, LOADED = "kept", "loaded"


class Role(enum.Enum):
    """Where an array comes from."""

    VECTOR = enum.auto()
    CONJUGATE = enum.auto()
    ENVIRONMENT = enum.auto()
    CONSTANT = enum.auto()
    INTERMEDIATE = enum.auto()
    RESULT = enum.auto()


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


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array whose axes have `labels`; it `varies` if it depends on the vector."""

    role: Role
    labels: Indices
    varies: bool
    is_real: bool = False
    cut: int = 0  # with charges, the number of labels that are rows


class View(NamedTuple):
    """A buffer with one axis for each run of its labels; an empty run is an axis of size 1."""

    buffer: Buffer
    runs: tuple[Indices, ...]


class Operation(enum.Enum):
    """What a call does with its views, of which the last is its output."""

    COPY = enum.auto()
    MULTIPLY = enum.auto()
    MATMUL = enum.auto()
    # A real matrix from the left, on the real and imaginary parts side by side.
    REAL_MATMUL = enum.auto()
    # Stack a matrix M on i M along `PART`, so that x M becomes a real product.
    DOUBLE = enum.auto()
    DOUBLED_MATMUL = enum.auto()


class Call(NamedTuple):
    """One call of NumPy."""

    operation: Operation
    views: tuple[View, ...]


class Multiplication(NamedTuple):
    """One product of a path: the slots of its factors, its multiply-adds and its entries."""

    factors: tuple[int, int]
    work: int
    entries: int
    is_repeated: bool


class Routine(abc.ABC):
    """The calls that contract a network along one path.

    Attributes
    ----------
    order : Order
        The path, with the indices of each product.
    inputs : list of Buffer
        For each operand. Environments and constants are to be stored in the order of its labels.
    calls : list of Call
        Those whose output varies belong to each product, and the others to the set-up.
    cost : float
        Of a whole local problem, in multiply-adds.
    """

    def __init__(self, task: Task, order: Order) -> None:
        self.task, self.order, self._sizes = task, order, dict(task.sizes) | {PART: 2}
        self.calls: list[Call] = []
        self.inputs = [
            Buffer(role, self._squeezed(labels), role in (Role.VECTOR, Role.CONJUGATE), is_real)
            for role, labels, is_real in task.operands
        ]
        repeats = 1 if task.is_open else PRODUCTS
        self.cost = repeats * (CALL + PASS * self._entries(task.output))  # to add up the groups
        slots = list(self.inputs)
        for pair, kept in zip(order.pairs, order.indices[len(slots) :]):
            minor, major = sorted((slots[slot] for slot in pair), key=self._weight)
            is_last = len(slots) == len(order.indices) - 1
            result = Buffer(Role.RESULT, self._squeezed(task.output), True) if is_last else None
            slots.append(self._multiply(major, minor, kept - {REPEAT}, result))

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

    @functools.cached_property
    def places(self) -> dict[Buffer, Hashable]:
        """The name of the memory for each buffer but constants and the result.

        Memory is used again as soon as its buffer has been read, which each is just once. Two names
        stand for memory of its own: `KEPT` must last from the set-up through all products, and
        `LOADED` only until the set-up has read it.
        """
        places: dict[Buffer, Hashable] = {}
        busy: set[Hashable] = set()
        is_read_later = {v.buffer for c in self.calls if c.views[-1].buffer.varies for v in c.views}
        for buffer in self.inputs:
            if buffer.role is Role.ENVIRONMENT:
                places[buffer] = KEPT if buffer in is_read_later else LOADED
            elif buffer.varies:
                places[buffer] = buffer.role.name.lower()
        for call in sorted(self.calls[:-1], key=lambda call: call.views[-1].buffer.varies):
            *read, out = (view.buffer for view in call.views)
            free = next(name for name in itertools.count() if name not in busy)
            places[out] = KEPT if out in is_read_later and not out.varies else free
            busy = (busy | {places[out]}) - {places.get(buffer) for buffer in read}
        return places

    def _call(self, operation: Operation, *views: View) -> None:
        self.calls.append(Call(operation, views))
        out = views[-1]
        cost = CALL + PASS * sum(self._entries(view.buffer.labels) for view in views)
        if operation not in (Operation.COPY, Operation.MULTIPLY, Operation.DOUBLE):
            work = self._entries(out.buffer.labels) * self._entries(views[0].runs[-1])
            cost += work // 2 if operation is Operation.REAL_MATMUL else work
            cost += _MATRIX * self._entries(itertools.chain(*out.runs[:-2]))
        self.cost += cost * (PRODUCTS if out.buffer.varies and not self.task.is_open else 1)

    def _weight(self, buffer: Buffer) -> tuple[bool, bool, int]:
        return buffer.varies, buffer.role is not Role.CONSTANT, self._entries(buffer.labels)

    def _entries(self, labels: Iterable[int]) -> int:
        return math.prod(map(self._sizes.__getitem__, labels))

    def _squeezed(self, labels: Indices) -> Indices:
        return tuple(label for label in labels if self._sizes[label] != 1)
