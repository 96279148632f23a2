"""Run a table of calls."""

from typing import Any

import numpy as np

from tnflow.blocks import fortran
from tnflow.blocks.calls import CALL, Bank, Operation
from tnflow.blocks.compiling import (
    ANY_PRECISION,
    Input,
    Integers,
    RealInput,
    Vector,
    compiled,
    entry,
)

# Up to so many multiply-adds, a plain loop is done before BLAS has started.
_TINY_PRODUCT = 64
# BLAS counts in 32 bits, and may have to count twice the columns.
_LONGEST = 2**30


@entry(*ANY_PRECISION)
def run(
    table: Integers,
    source: Input,
    target: Vector,
    scratch: Vector,
    kept: Vector,
    constants: Input,
    reals: RealInput,
) -> None:
    """Carry out the calls of `table` on these banks, which must be as long as it needs them."""
    calls, start = table.view(CALL), 0
    banks = target, scratch, kept, constants, source, source
    while start < len(calls):
        call, stop = calls[start], start + 1
        while stop < len(calls) and calls[stop].stage == call.stage:  # a stage has the same banks
            stop += 1
        out, right = banks[call.out.bank], banks[call.right.bank]
        if call.left.bank == Bank.REALS:
            _products(calls[start:stop], out, reals, right)
        elif call.operation == Operation.MATMUL:
            _products(calls[start:stop], out, banks[call.left.bank], right)
        else:
            _entrywise(calls[start:stop], out, banks[call.left.bank], right)
        start = stop


@compiled
def _row(operand: Any, matrix: int, row: int) -> int:
    return operand.start + matrix * operand.stack + row * operand.row


@compiled
def _at(operand: Any, matrix: int, row: int, column: int) -> np.uint64:
    """Return the place of an entry. An index without a sign needs no test for one."""
    return np.uint64(_row(operand, matrix, row) + column * operand.column)


@compiled
def _entrywise(calls: np.ndarray, out: Vector, left: Input, right: Input) -> None:
    for call in calls:
        operation, adds, columns = call.operation, call.adds, call.columns
        step, left_step, right_step = call.out.column, call.left.column, call.right.column
        for matrix in range(call.stack):
            for row in range(call.rows):
                at, a = _row(call.out, matrix, row), _row(call.left, matrix, row)
                b = _row(call.right, matrix, row)
                if operation == Operation.COPY and not adds:
                    for k in range(columns):
                        out[np.uint64(at + k * step)] = left[np.uint64(a + k * left_step)]
                elif operation == Operation.COPY:
                    for k in range(columns):
                        out[np.uint64(at + k * step)] += left[np.uint64(a + k * left_step)]
                elif operation == Operation.MULTIPLY:
                    for k in range(columns):
                        place, factor = np.uint64(at + k * step), left[np.uint64(a + k * left_step)]
                        value = factor * right[np.uint64(b + k * right_step)]
                        out[place] = out[place] + value if adds else value
                elif operation == Operation.CONJUGATE:
                    for k in range(columns):
                        out[np.uint64(at + k * step)] = left[
                            np.uint64(a + k * left_step)
                        ].conjugate()
                else:
                    for k in range(columns):
                        out[np.uint64(at + k * step)] = operation == Operation.ONE


@compiled
def _products(calls: np.ndarray, out: Vector, left: Input, right: Input) -> None:
    # A real matrix acts on the real and imaginary parts as if they were columns side by side.
    parts, scalar = out.itemsize // left.itemsize, left.dtype.type
    for call in calls:
        rows, columns, inner = call.rows, call.columns, call.inner
        out_form, out_lead = _for_blas(call.out, rows, columns)
        left_form, left_lead = _for_blas(call.left, rows, inner)
        right_form, right_lead = _for_blas(call.right, inner, columns)
        suits_blas = out_form == fortran.PLAIN and min(out_lead, left_lead, right_lead) > 0
        suits_blas &= parts == 1 or right_form == fortran.PLAIN
        for matrix in range(call.stack):
            if suits_blas and rows * columns * inner > _TINY_PRODUCT:
                # A check of bounds cannot follow into BLAS, so it gets the last entries to see.
                out[_at(call.out, matrix, rows - 1, columns - 1)]
                left[_at(call.left, matrix, rows - 1, inner - 1)]
                right[_at(call.right, matrix, inner - 1, columns - 1)]
                a = left[_at(call.left, matrix, 0, 0) :]
                b = right[_at(call.right, matrix, 0, 0) :]
                c = out[_at(call.out, matrix, 0, 0) :]
                fortran.gemm(
                    right_form, left_form, parts * columns, rows, inner, scalar(1),
                    b, parts * right_lead, a, left_lead, scalar(call.adds), c, parts * out_lead,
                )  # fmt: skip
                continue
            for row in range(rows):
                for column in range(columns):
                    at = _at(call.out, matrix, row, column)
                    total = out[at] if call.adds else out.dtype.type(0)
                    for k in range(inner):
                        factor = left[_at(call.left, matrix, row, k)]
                        total += factor * right[_at(call.right, matrix, k, column)]
                    out[at] = total


@compiled
def _for_blas(operand: Any, rows: int, columns: int) -> tuple[np.uint8, int]:
    """Return whether a matrix lies transposed, and its leading dimension; 0 if it has none."""
    if max(rows, columns, operand.row, operand.column) < _LONGEST:
        if (operand.column == 1 or columns == 1) and (operand.row >= columns or rows == 1):
            return fortran.PLAIN, max(operand.row, columns)
        if (operand.row == 1 or rows == 1) and operand.column >= rows:
            return fortran.TRANSPOSED, operand.column
    return fortran.PLAIN, 0
