"""Lower the path of a small network to matrix products on views, so that little is copied.

This is done on labels alone. One routine serves all sizes near those for which it was planned.
"""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from tnflow.network import planner
from tnflow.network.paths import Einsum, Indices, Optimizer, Order

# Costs, in the time of one multiply-add within a large matrix product: one call of NumPy, one
# further matrix in a stack, and reading or writing one entry.
CALL, _MATRIX, PASS = 5000, 600, 4
# The products that a local problem typically needs. What does not touch the vector is done once.
PRODUCTS = 6
# Below this many multiply-adds, BLAS libraries have fast paths for real matrices alone.
_SMALL_PRODUCT = 500_000
# The labels that count the products, and the real and imaginary part.
_REPEAT, PART = -1, -2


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
    """A network to be lowered. If it `is_open`, it is contracted once and not for each product."""

    operands: tuple[Operand, ...]
    output: Indices
    sizes: tuple[tuple[int, int], ...]
    is_complex: bool
    is_open: bool


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array whose axes have `labels`; it `varies` if it depends on the vector."""

    role: Role
    labels: Indices
    varies: bool
    is_real: bool = False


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


class Routine:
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
            if len(slots) == len(order.indices) - 1:
                out = Buffer(Role.RESULT, self._squeezed(task.output), True)
            elif major.varies:
                out = Buffer(Role.INTERMEDIATE, tuple(sorted(kept - {_REPEAT})), True)
            else:
                natural = dict.fromkeys(i for i in (*minor.labels, *major.labels) if i in kept)
                out = Buffer(Role.INTERMEDIATE, tuple(natural), False)
            self._product(major, minor, out)
            slots.append(out)

    def products(self, sizes: Mapping[int, int]) -> list[Multiplication]:
        """Return the products of the path at the true `sizes` of the labels."""
        einsum = dataclasses.replace(self.order.einsum, sizes={**sizes, _REPEAT: 1})
        indices = self.order.indices
        return [
            Multiplication(
                (a, b),
                einsum.entries(indices[a] | indices[b]),
                einsum.entries(own),
                _REPEAT in own,
            )
            for (a, b), own in zip(self.order.pairs, indices[len(self.inputs) :])
        ]

    @functools.cached_property
    def places(self) -> dict[Buffer, Hashable]:
        """The name of the memory for each buffer but constants and the result; None if its own.

        Memory is used again as soon as its buffer has been read, which each is just once.
        """
        places: dict[Buffer, Hashable] = {}
        busy: set[Hashable] = set()
        for buffer in self.inputs:
            if buffer.role is not Role.CONSTANT:
                places[buffer] = buffer.role.name.lower() if buffer.varies else None
        is_read_later = {v.buffer for c in self.calls if c.views[-1].buffer.varies for v in c.views}
        for call in sorted(self.calls[:-1], key=lambda call: call.views[-1].buffer.varies):
            *read, out = (view.buffer for view in call.views)
            free = next(name for name in itertools.count() if name not in busy)
            places[out] = None if out in is_read_later and not out.varies else free
            busy = (busy | {places[out]}) - {places.get(buffer) for buffer in read}
        return places

    def _product(self, major: Buffer, minor: Buffer, out: Buffer) -> None:
        """Record a product, keeping the layout of `major` if that is possible."""
        inner = tuple(label for label in major.labels if label not in out.labels)
        if not inner:
            major.is_real = minor.is_real = False
            axes = [(label,) for label in out.labels]
            self._call(Operation.MULTIPLY, *(_view(b, axes) for b in (major, minor, out)))
            return
        own, others = (
            [label for label in out.labels if label not in b.labels] for b in (minor, major)
        )
        from_right = bool(others) and out.labels[-1] == others[-1]
        run = self._longest_run(own, out.labels, major.labels)
        if not _is_matrix(major.labels, run, inner):
            run = self._longest_run(own, out.labels, out.labels)
            major = self._arranged(major, (run, inner) if from_right else (inner, run))
        other_run = self._longest_run(others, out.labels, out.labels)
        stack = [(label,) for label in out.labels if label not in (*run, *other_run)]
        sides = (inner, other_run) if from_right else (other_run, inner)

        work, operation = self._entries((*run, *inner, *other_run)), Operation.MATMUL
        is_small = self.task.is_complex and work <= _SMALL_PRODUCT and not self.task.is_open
        if (
            from_right
            and is_small
            and not minor.varies
            and major.varies
            and major.labels[-1] in inner
        ):
            sides, operation = ((*inner, PART), other_run), Operation.DOUBLED_MATMUL
            minor = self._doubled(minor, sides)
        elif self._is_loaded(minor) or not _is_matrix(minor.labels, *sides):
            minor = self._arranged(minor, sides)
        if minor.is_real and not from_right and run[-1:] == major.labels[-1:] == out.labels[-1:]:
            operation = Operation.REAL_MATMUL
        else:
            minor.is_real = False
        major.is_real = False
        views = [
            _view(minor, [*stack, *sides]),
            _view(major, [*stack, *((run, inner) if from_right else (inner, run))]),
        ]
        result = _view(out, [*stack, *((run, other_run) if from_right else (other_run, run))])
        self._call(operation, *views[:: -1 if from_right else 1], result)

    def _arranged(self, buffer: Buffer, sides: tuple[Indices, Indices]) -> Buffer:
        """Return `buffer` as a stack of matrices with these rows and columns."""
        labels = _as_stack(buffer.labels, sides)
        if self._is_loaded(buffer):
            buffer.labels = labels
            return buffer
        copy, axes = Buffer(Role.INTERMEDIATE, labels, buffer.varies), [(i,) for i in labels]
        self._call(Operation.COPY, _view(buffer, axes), _view(copy, axes))
        return copy

    def _doubled(self, buffer: Buffer, sides: tuple[Indices, Indices]) -> Buffer:
        both = Buffer(Role.INTERMEDIATE, _as_stack(buffer.labels, sides), False)
        buffer.is_real, axes = False, [(label,) for label in both.labels]
        self._call(Operation.DOUBLE, _view(buffer, axes), _view(both, axes))
        return both

    def _call(self, operation: Operation, *views: View) -> None:
        self.calls.append(Call(operation, views))
        out = views[-1]
        cost = CALL + PASS * sum(self._entries(view.buffer.labels) for view in views)
        if operation not in (Operation.COPY, Operation.MULTIPLY, Operation.DOUBLE):
            work = self._entries(out.buffer.labels) * self._entries(views[0].runs[-1])
            cost += work // 2 if operation is Operation.REAL_MATMUL else work
            cost += _MATRIX * self._entries(itertools.chain(*out.runs[:-2]))
        self.cost += cost * (PRODUCTS if out.buffer.varies and not self.task.is_open else 1)

    def _longest_run(self, own: list[int], out: Indices, stored: Indices) -> Indices:
        """Return labels of `own` that are adjacent in `out` and `stored`, to be fused in one axis.

        BLAS needs the last axis of `out` within the matrix, so a run that has it comes first.
        """
        runs: list[Indices] = [()]
        for label in own:
            longer = (*runs[-1], label)
            runs.append(longer if _is_run(out, longer) and _is_run(stored, longer) else (label,))
        return max(runs, key=lambda run: (run[-1:] == out[-1:], self._entries(run)))

    @staticmethod
    def _is_loaded(buffer: Buffer) -> bool:
        """Tell whether `buffer` is copied in anyway, so that any order of its axes is free."""
        return buffer.role in (Role.ENVIRONMENT, Role.CONSTANT)

    def _weight(self, buffer: Buffer) -> tuple[bool, bool, int]:
        return buffer.varies, buffer.role is not Role.CONSTANT, self._entries(buffer.labels)

    def _entries(self, labels: Iterable[int]) -> int:
        return math.prod(map(self._sizes.__getitem__, labels))

    def _squeezed(self, labels: Indices) -> Indices:
        return tuple(label for label in labels if self._sizes[label] != 1)


@functools.lru_cache(maxsize=planner.CACHE_SIZE)
def lower(task: Task, optimize: Optimizer) -> Routine:
    """Return the routine along opt_einsum's path.

    The planner sees one more index on the vector and the result, which counts the products. So it
    weighs rightly what can be multiplied once for all of them.
    """
    vector, *others = (operand.labels for operand in task.operands)
    sizes = dict(task.sizes) | {_REPEAT: 1 if task.is_open else PRODUCTS}
    einsum = Einsum(((_REPEAT, *vector), *others), (_REPEAT, *task.output), sizes)
    return Routine(task, planner.order_of(einsum, optimize))


def _view(buffer: Buffer, runs: Iterable[Indices]) -> View:
    """Return the view with these axes; one whose label `buffer` lacks is broadcast."""
    return View(buffer, tuple(tuple(i for i in run if i in buffer.labels) for run in runs))


def _as_stack(labels: Indices, sides: tuple[Indices, Indices]) -> Indices:
    matrix = (*sides[0], *sides[1])
    return (*(label for label in labels if label not in matrix), *matrix)


def _is_run(labels: Indices, run: Indices) -> bool:
    return not run or labels[labels.index(run[0]) :][: len(run)] == run


def _is_matrix(labels: Indices, rows: Indices, columns: Indices) -> bool:
    """Tell whether BLAS can take these axes of an array as they lie."""
    return _is_run(labels, rows) and _is_run(labels, columns) and labels[-1] in (*rows, *columns)
