"""A table of calls: the one form in which moves and products are run, with or without charges.

A call acts on stacks of matrices, which lie with any strides in a few flat vectors, the *banks*.
So a table is plain data. It holds no address and no type, and serves both precisions.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from tnflow.blocks.compiling import IntegerRows, Integers, compiled, entry, record


class Bank(enum.IntEnum):
    """The vectors that a table works on. It writes only to the first three."""

    TARGET = 0
    SCRATCH = 1
    # What the set-up of a local problem leaves for all its products.
    KEPT = 2
    CONSTANTS = 3
    SOURCE = 4
    # The set-up reads these in the place of the source.
    ENVIRONMENTS = 5
    # Real constants, which multiply a complex matrix from the left with half the arithmetic.
    REALS = 6


class Operation(enum.IntEnum):
    """What a call writes to `out`. A copy or a product may be added to it instead."""

    ZERO = 0
    ONE = 1
    COPY = 2
    CONJUGATE = 3
    MULTIPLY = 4
    MATMUL = 5


# Where a stack of matrices begins, and its three strides.
OPERAND = record("bank", "start", "stack", "row", "column")
# The sizes are those of `out`, and the one that a matrix product sums over. The calls of one
# `stage` are independent of each other.
CALL = record(
    *("operation", "adds", "stage", "stack", "rows", "columns", "inner"),
    out=OPERAND,
    left=OPERAND,
    right=OPERAND,
)
# Outside compiled code a table is a flat vector of integers, which is quicker to pass than records.
CALL_LENGTH = CALL.itemsize // np.dtype(np.int64).itemsize
# The loops of one call.
_LOOPS = 3
# An inner loop with fewer turns than this spends more time on starting than on its entries.
_SHORT_LOOP = 4
# Reading or writing an entry takes about as long as so many multiply-adds in a large product.
PASS = 4
# Numba would compile a function once more for the literal 0.
NOTHING: Any = np.int64(0)


class Places(NamedTuple):
    """Where some blocks lie: the start of each, and its strides as (block, axis)."""

    starts: np.ndarray
    strides: np.ndarray


@entry()
def copies(
    shapes: IntegerRows,
    target_starts: Integers,
    target_strides: IntegerRows,
    source_starts: Integers,
    source_strides: IntegerRows,
) -> np.ndarray:
    """Return the calls that copy blocks of these `shapes` from the source to the target."""
    target, source = Places(target_starts, target_strides), Places(source_starts, source_strides)
    calls = tabulate(Operation.COPY.value, NOTHING, shapes, NOTHING, target, source, source)
    for call in calls:
        call.stage, call.out.bank = 0, Bank.TARGET
        call.left.bank = call.right.bank = Bank.SOURCE
    return calls.view(np.int64)


@compiled
def work_of(call: np.record) -> float:
    """Return about the time of a call, in multiply-adds."""
    return float(call.stack) * call.rows * call.columns * (call.inner + 2 * PASS)


@compiled
def tabulate(
    operation: int,
    adds: int,
    shapes: np.ndarray,
    inner: int,
    out: Places,
    left: Places,
    right: Places,
) -> np.ndarray:
    """Return the calls for an operation on blocks with any number of axes, without their banks.

    The last two axes of a matrix product are its matrices. Axes for which a call has no loop left
    are written out as several calls.
    """
    sizes, axes = _loops(shapes, operation == Operation.MATMUL, out, left, right)
    first, count = sizes.shape[1] - _LOOPS, 0
    repeats = np.empty(len(shapes), np.int64)
    for block in range(len(shapes)):
        repeats[block] = 1
        for loop in range(first):
            repeats[block] *= sizes[block, loop]
        count += repeats[block]
    calls, count = np.empty(count, CALL), 0
    for block in range(len(shapes)):
        stack, row, column = axes[block, first], axes[block, first + 1], axes[block, first + 2]
        for repeat in range(repeats[block]):
            call, count = calls[count], count + 1
            call.operation, call.adds, call.inner = operation, adds, inner
            call.stack = sizes[block, first]
            call.rows, call.columns = sizes[block, first + 1], sizes[block, first + 2]
            call.out.start, call.left.start = out.starts[block], left.starts[block]
            call.right.start, rest = right.starts[block], repeat
            for loop in range(first if repeat else 0):
                (rest, index), axis = divmod(rest, sizes[block, loop]), axes[block, loop]
                call.out.start += index * out.strides[block, axis]
                call.left.start += index * left.strides[block, axis]
                call.right.start += index * right.strides[block, axis]
            _set_strides(call.out, out.strides, block, stack, row, column)
            _set_strides(call.left, left.strides, block, stack, row, column)
            _set_strides(call.right, right.strides, block, stack, row, column)
    return calls


@compiled
def _set_strides(
    operand: np.record, strides: np.ndarray, block: int, stack: int, row: int, column: int
) -> None:
    operand.stack, operand.row = strides[block, stack], strides[block, row]
    operand.column = strides[block, column]


@compiled
def _loops(
    shapes: np.ndarray, has_matrices: bool, out: Places, left: Places, right: Places
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fewest loops over each block: their sizes, and the axes whose strides they have.

    Loops that are not needed come first and have the size 1.
    """
    count, ndim = shapes.shape
    width = max(ndim, _LOOPS)
    sizes, axes = np.empty((count, width), np.int64), np.empty((count, width), np.int64)
    first, second, third = out.strides, left.strides, right.strides
    pinned = 2 if has_matrices else 0
    for block in range(count):
        for loop in range(width):
            sizes[block, loop], axes[block, loop] = 1, 0
        loop = width
        for axis in range(ndim - 1, -1, -1):
            size = shapes[block, axis]
            if size == 1 and axis < ndim - pinned:
                continue
            if loop < width - pinned:
                within, length = axes[block, loop], sizes[block, loop]
                if (
                    first[block, axis] == length * first[block, within]
                    and second[block, axis] == length * second[block, within]
                    and third[block, axis] == length * third[block, within]
                ):
                    sizes[block, loop] *= size
                    continue
            loop -= 1
            sizes[block, loop], axes[block, loop] = size, axis
        # The shortest loops are the ones to write out. The last stays innermost if it is not short.
        last = width - (pinned if pinned else sizes[block, width - 1] >= _SHORT_LOOP)
        for place in range(loop, width - (_LOOPS if last < width else 1)):
            for other in range(place + 1, last):
                if sizes[block, other] < sizes[block, place]:
                    size, axis = sizes[block, other], axes[block, other]
                    sizes[block, other] = sizes[block, place]
                    axes[block, other] = axes[block, place]
                    sizes[block, place], axes[block, place] = size, axis
    return sizes, axes
