"""Instructions on whole arrays, as tables of integers that do not depend on any size.

`dense` and `charged` lower them to calls once the sizes are known. Both return the calls, where
those of each instruction begin, the number of entries that they need in each bank, and their work.
"""

from typing import Annotated

import numpy as np

from tnflow.blocks.calls import CALL, Bank, work_of
from tnflow.blocks.compiling import Array, compiled, record
from tnflow.blocks.layouts import AXIS

# Some consecutive rows of another table.
SPAN = record("first", "stop")
# Buffers with one `slot` share their memory, and the slots of a bank lie there in their order. With
# charges, the `rows` and `columns` are sides, or their duals. The `total` is a side of one sector.
BUFFER = record("bank", "slot", "rows", "row_sign", "columns", "column_sign", "total", axes=SPAN)
# The operands are buffers. With `channels`, only these values of the first axis take part: those of
# `out` if it `scatters`, and else those of `left`. Dense arrays have their `labels` in `depth`
# loops. With charges, a product `turns` a factor whose matrices lie transposed.
INSTRUCTION = record(
    *(
        "operation",
        "adds",
        "out",
        "left",
        "right",
        "scatters",
        "depth",
        "turns_left",
        "turns_right",
    ),
    channels=SPAN,
    labels=SPAN,
)
# Labels with one `loop` are adjacent in memory, and taken as one axis. The last loops of a matrix
# product are its rows, its columns and the sum.
LABEL = record("label", "leg", "loop")

Axes = Annotated[np.ndarray, Array(AXIS)]
Buffers = Annotated[np.ndarray, Array(BUFFER)]
Instructions = Annotated[np.ndarray, Array(INSTRUCTION)]
Labels = Annotated[np.ndarray, Array(LABEL)]
Spans = Annotated[np.ndarray, Array(SPAN)]
Lowered = tuple[np.ndarray, np.ndarray, np.ndarray, float]
_BANKS = len(Bank)


@compiled
def assemble(
    stages: list[np.ndarray], instructions: np.ndarray, buffers: np.ndarray, entries: np.ndarray
) -> Lowered:
    """Give each buffer its place, and join the calls of all instructions.

    In `stages`, these count from the beginning of each buffer.
    """
    lengths, starts = np.zeros(len(buffers), np.int64), np.zeros(len(buffers), np.int64)
    banks, needed = np.zeros(len(buffers), np.int64), np.zeros(_BANKS, np.int64)
    for k, buffer in enumerate(buffers):
        lengths[buffer.slot] = max(lengths[buffer.slot], entries[k])
        banks[buffer.slot] = buffer.bank
    for slot, bank in enumerate(banks):
        starts[slot] = needed[bank]
        needed[bank] += lengths[slot]
    firsts = np.zeros(len(stages) + 1, np.int64)
    for stage, calls in enumerate(stages):
        firsts[stage + 1] = firsts[stage] + len(calls)
    table, work = np.empty(firsts[-1], CALL), 0.0
    for stage, calls in enumerate(stages):
        todo = instructions[stage]
        out, left, right = buffers[todo.out], buffers[todo.left], buffers[todo.right]
        for k, call in enumerate(calls):
            call.stage = stage
            call.out.bank, call.left.bank, call.right.bank = out.bank, left.bank, right.bank
            call.out.start += starts[out.slot]
            call.left.start += starts[left.slot]
            call.right.start += starts[right.slot]
            table[firsts[stage] + k], work = call, work + work_of(call)
    return table.view(np.int64), firsts, needed, work
