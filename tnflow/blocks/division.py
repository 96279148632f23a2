"""Divide a table of calls into pieces that threads can run side by side.

The pieces depend on the table alone, so a result has the same bits on any number of cores.
"""

import numpy as np

from tnflow.blocks.calls import CALL, Operation, work_of
from tnflow.blocks.compiling import Integers, compiled, entry

# BLAS copies the whole other factor for each part of a product. With so many rows or columns in a
# part, that costs a few per cent.
_NARROWEST = 96


@entry()
def divide(table: Integers, least: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the table with its large calls in parts, where each piece ends, and its stage.

    A piece is some consecutive calls of one stage, which have at `least` this work if they can.
    """
    calls, count = table.view(CALL), 0
    for call in calls:
        count += _parts(call, least)[1]
    divided = np.empty(count, CALL)
    ends, stages = np.empty(count, np.int64), np.empty(count, np.int64)
    count, pieces, work = 0, 0, 0.0
    for call in calls:
        loop, parts = _parts(call, least)
        length = (call.stack, call.rows, call.columns)[loop]
        for number in range(parts):
            divided[count], first = call, length * number // parts
            part, size = divided[count], length * (number + 1) // parts - first
            is_product = call.operation == Operation.MATMUL
            for k, operand in enumerate((part.out, part.left, part.right)):
                lacks_loop = is_product and loop and k == 3 - loop  # a factor has the sum there
                stride = (operand.stack, operand.row, operand.column)[loop]
                operand.start += 0 if lacks_loop else first * stride
            part.stack = size if loop == 0 else call.stack
            part.rows = size if loop == 1 else call.rows
            part.columns = size if loop == 2 else call.columns
            if not pieces or work >= least or stages[pieces - 1] != call.stage:
                pieces, work = pieces + 1, 0.0
            count, work = count + 1, work + work_of(part)
            ends[pieces - 1], stages[pieces - 1] = count, call.stage
    return divided.view(np.int64), ends[:pieces], stages[:pieces]


@compiled
def _parts(call: np.record, least: float) -> tuple[int, int]:
    """Return the loop along which to divide a call, and into how many parts: a power of two."""
    loop, most, parts = 0, call.stack, 1
    if call.stack == 1:
        loop, most = 1 + (call.columns > call.rows), max(call.rows, call.columns) // _NARROWEST
    while 2 * parts <= min(most, work_of(call) / least):
        parts *= 2
    return loop, parts
